"""Arms that differ in shape, while every subgroup's mean is the same in both.

The runs are few, so these catch only a large fault. studies/shapes.py measures the rates.
"""

import numpy as np
import pytest

from hte import hte_test

RUNS, MOST = 40, 6  # a 5% test rejects more than 6 times in 40 with a chance of 0.003


def lottery(rng, n=400):
    """The treated get 10 with chance 0.1, and else nothing; everyone else gets about 1."""
    w, (a, b, e) = rng.random(n) < 0.5, rng.normal(size=(3, n))
    y = np.where(w, 10.0 * (rng.random(n) < 0.1), 1 + 0.3 * e)
    offer = np.where(rng.random(n) < 0.9, w, ~w)
    roles = {"site": np.arange(n) % 4, "pair": np.arange(n) // 2, "s": rng.uniform(1, 3, n)}
    return {"y": y, "w": w, "a": a, "b": b, "offer": offer, **roles}


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
@pytest.mark.parametrize(
    ("tail", "options"),
    [
        ("", {}),
        (" || pair", {"weights": "s"}),
        ("", {"strata": "site", "by": "a"}),
        ("", {"instrument": "offer"}),
    ],
)
def test_a_lottery_with_the_same_mean_is_not_called_harm_or_variation(tail, options):
    nulls = ["zero", "constant", "nonnegative"]
    results = [
        hte_test("y ~ w | a + b" + tail, lottery(rng), nulls, n_boot=99, **options)
        for rng in np.random.default_rng(0).spawn(RUNS)
    ]
    assert np.sum([[test.reject for test in each] for each in results], axis=0).max() <= MOST


def test_a_large_sample_scales_its_cells_as_a_small_one_does(monkeypatch):
    """There the loadings' shares come from the pilot, and the units are pooled."""
    data = lottery(np.random.default_rng(0), 6_000)
    data["y"] -= 0.5 * data["w"] * (data["a"] > 1)
    whole = hte_test("y ~ w | a", data, ["constant", "nonnegative"])
    monkeypatch.setattr("hte._limits.PILOT_ROWS", 3_000)
    piloted = hte_test("y ~ w | a", data, ["constant", "nonnegative"])
    for test in whole:
        assert piloted[test.null].statistic == pytest.approx(test.statistic, rel=0.25)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_the_weights_moves_no_pvalue(unit):
    data = lottery(np.random.default_rng(1))
    data["y"] += data["w"] * (data["a"] > 0.4) * (data["b"] > 0.4)
    usual, scaled = (
        hte_test("y ~ w | a + b", data | {"s": data["s"] * each}, weights="s").tidy()["pvalue"]
        for each in (1, unit)
    )
    assert list(scaled) == pytest.approx(list(usual), abs=0.0011)
