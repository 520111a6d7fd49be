import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import hte
from hte.datasets import DESIGNS


@pytest.mark.parametrize("name, rows", [("nsw", 445), ("insurance", 1410), ("401k", 9275)])
def test_bundled_data_are_described(name, rows):
    data, text = hte.datasets.load(name), hte.datasets.describe(name)
    assert len(data) == rows and all(column in text for column in data)
    assert "Collectors" in text and "Terms" in text
    formula = text.split("Try: ")[1].splitlines()[0].split(",")[0]
    assert hte.hte_test(formula, data, "average").nobs > 0.99 * rows


def test_nsw_gives_dehejia_and_wahbas_benchmark(nsw):
    assert hte.hte_test("earnings ~ treat", nsw).ate.estimate == pytest.approx(1794, abs=0.5)
    assert "non-commercial" in hte.datasets.describe("nsw")


@pytest.mark.parametrize("design", DESIGNS)
def test_designs_are_seeded_and_take_an_effect(design):
    plain, shifted = (hte.datasets.simulate(design, 600, 3, effect=e) for e in (0, 2))
    np.testing.assert_allclose(shifted.y - plain.y, 2 * plain.treat, atol=1e-9)
    assert len(plain) == pytest.approx(600, rel=0.25)
    assert not plain.equals(hte.datasets.simulate(design, 600, 4))


def test_unknown_names():
    with pytest.raises(hte.HTEError, match="'nsw', 'insurance', '401k'"):
        hte.datasets.load("lalonde")
    with pytest.raises(hte.HTEError, match="no setting 'beta0'"):
        hte.datasets.simulate("rare", beta0=1)


def test_treated_share():
    data = pd.DataFrame(
        {"w": [1, 0, 1, np.nan, 1, 0], "v": ["a", "a", "a", "a", "b", None]},
        index=[5, 5, 3, 2, 1, 0],
    )
    share, others = (hte.treated_share(data, "w", "v", leave) for leave in (False, True))
    assert share.index.equals(data.index)
    np.testing.assert_allclose(share, [2 / 3] * 4 + [1, np.nan])
    np.testing.assert_allclose(others, [0.5, 1, 0.5, 2 / 3, np.nan, np.nan])
    with pytest.raises(hte.DataError, match="0/1"):
        hte.treated_share(data, "v", "w")


def test_import_leaves_heavy_libraries_alone():
    heavy = {"matplotlib", "dask", "scipy.stats", "patsy", "tqdm", "tabulate", "polars"}
    loaded = subprocess.check_output([sys.executable, "-c", "import hte, sys; print(*sys.modules)"])
    assert heavy.isdisjoint(loaded.decode().split())
