"""Each name, number and sign in a summary is in a table that the user can ask for."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test


@pytest.fixture(scope="module")
def harmful():
    rng, n = np.random.default_rng(0), 1_000
    data = pd.DataFrame({"w": rng.integers(0, 2, n), "sex": rng.choice(["female", "male"], n)})
    data["y"] = data.w * np.where(data.sex == "male", 1, -0.7) + rng.normal(size=n)
    return hte_test("y ~ w | sex", data, better="higher"), data


def test_where_gives_each_sides_difference_in_means(harmful):
    result, data = harmful
    means = data.groupby(["sex", "w"]).y.mean().unstack()
    for each in (result, pickle.loads(pickle.dumps(result))):
        sides = each.where().set_index("subgroup").sort_index()
        assert sides.index.tolist() == ["sex = female", "sex = male"]
        np.testing.assert_allclose(sides.estimate, means[1] - means[0])
        assert each.where("nonnegative").subgroup.tolist() == ["sex = female"]
    assert "confounding" not in str(result)


def test_where_says_why_it_has_nothing(harmful):
    result, data = harmful
    with pytest.raises(hte.HTEError, match="was not rejected"):
        hte_test("y ~ w | sex", data[data.sex == "male"], "nonnegative").where("nonnegative")
    with pytest.raises(hte.HTEError, match="Only a default test"):
        hte_test("y ~ w | sex", data, "constant", method="crump").where()
