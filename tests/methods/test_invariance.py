"""Results depend on what the data say, not on how they are laid out."""

import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test


@pytest.mark.parametrize("tail", ["", " + g", " || c"])
def test_the_order_of_rows_with_a_binary_outcome(same, tail):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.random(400) < 0.4, "w": np.arange(400) % 2})
    data = data.assign(x=rng.normal(size=400), g=list("aabb") * 100, c=np.arange(400) // 2)
    expected = hte_test("y ~ w | x" + tail, data, n_boot=199)
    for seed in range(3):
        same(
            hte_test("y ~ w | x" + tail, data.sample(frac=1, random_state=seed), n_boot=199),
            expected,
        )


def test_the_order_of_collinear_terms(nsw, same):
    data = nsw.assign(exper=nsw.age - nsw.educ - 6)
    orders = ["age + educ + exper", "exper + educ + age"]
    same(*(hte_test(f"earnings ~ treat | {terms}", data) for terms in orders))


def test_a_kept_gap_has_no_place_among_the_values(frame, same):
    data = frame.assign(b=frame.b.where(frame.index % 5 > 0))
    result = hte_test("y ~ w | a + b", data, missing="keep")
    same(result, hte_test("y ~ w | a + b", data.assign(b=1e3 - 7 * data.b), missing="keep"))
    sizes = result.subgroups().set_index("subgroup").nobs
    assert result.nobs == 400 and sizes["b missing"] == 80
    with pytest.raises(hte.HTEError, match='cannot take missing="keep"'):
        hte_test("y ~ w | b", data, missing="keep", method="lee-whang")


def test_an_effect_among_the_missing_is_found(frame):
    data = frame.assign(b=frame.b.where(frame.index % 4 > 0))
    result = hte_test(
        "I(y - 3 * w * gone) ~ w | a + b", data.assign(gone=data.b.isna()), missing="keep"
    )
    assert result["constant"].reject and result["nonnegative"].details["subgroup"] == "b missing"
