import subprocess
import sys
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

import hte
from hte.datasets import DESIGNS

ROWS = {"nsw": 445, "insurance": 1410, "401k": 9275, "gbsg2": 686, "castle": 550}
ROWS |= {"transfers": 1948, "injury": 5626, "card": 3010}


@pytest.mark.parametrize("name", ROWS)
def test_bundled_data_are_described(name):
    data, text = hte.datasets.load(name), hte.datasets.describe(name)
    assert len(data) == ROWS[name] and all(column in text for column in data)
    assert "Collectors" in text and "Terms" in text
    assert f"{name}.csv" in (files("hte.datasets") / "data" / "NOTICE").read_text()


@pytest.mark.parametrize("name", ROWS)
def test_the_call_that_a_description_suggests_runs(name):
    line = hte.datasets.describe(name).split("Try: ")[1].splitlines()[0]
    formula, _, options = line.partition(", with ")
    result = hte.hte_test(formula, hte.datasets.load(name), "average", **eval(f"dict({options})"))
    assert result.ate.conf_low < result.ate.estimate < result.ate.conf_high


def test_bundled_data_give_their_textbook_figures():
    trial, injury, card, transfers = map(
        hte.datasets.load, ("gbsg2", "injury", "card", "transfers")
    )
    assert (trial.event.sum(), trial.hormone.sum()) == (299, 246)
    cells = np.log(injury.durat).groupby([injury.highearn, injury.afchnge]).mean()
    assert cells @ [1, -1, -1, 1] == pytest.approx(0.1906, abs=5e-5)
    regions = pd.get_dummies(card.region)
    controls = card[["exper", "black", "south", "smsa", "smsa66"]].assign(square=card.exper**2)
    x, z = (np.column_stack([card[v], controls, regions]).astype(float) for v in ("educ", "nearc4"))
    assert np.linalg.solve(z.T @ x, z.T @ np.log(card.wage))[0] == pytest.approx(0.1315, abs=5e-5)
    assert (transfers.transfer == (transfers.income < 0)).all()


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
