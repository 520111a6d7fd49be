"""The scores' weights: whose effect is meant, and treatments that are quantities."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from hte import HTEError, hte_test


def confounded(rows=4_000, seed=0, strength=2.0):
    """Rows with a high x are nearly all treated, and gain the most."""
    rng = np.random.default_rng(seed)
    x, v, e = rng.normal(size=(3, rows))
    p = expit(strength * (x - 0.7))
    w = 1 * (rng.random(rows) < p)
    data = pd.DataFrame({"y": 10 + x + w * (1 + x) + e, "w": w, "x": x, "v": v, "p": p})
    return data.assign(g=np.digitize(x, [0, 0.7, 1.4]), c=np.arange(rows) // 10, s=1 + (v > 0))


def test_the_overlap_effect_is_its_formula():
    data = confounded()
    result = hte_test("y ~ w | C(g)", data, "average", propensity="p", target="overlap")
    means = data.groupby(["w", "g"]).y.mean()
    effect, r = (means[1] - means[0])[data.g].to_numpy(), data.w - data.p
    cell = data.groupby(["w", "g"]).y
    e, size = data.y - cell.transform("mean"), cell.transform("size")
    estimate = np.sum(r**2 * effect + r * e) / np.sum(r**2)
    # An error also moves its cell's mean, and with it the effects and residuals of its group.
    through_fit = (2 * data.w - 1) * (r**2).groupby(data.g).transform("sum")
    through_fit -= r.groupby([data.w, data.g]).transform("sum")
    influence = r**2 * (effect - estimate) + (r + through_fit / size) * e / np.sqrt(1 - 1 / size)
    assert result.ate.estimate == pytest.approx(estimate, rel=1e-9)
    assert result.ate.std_error == pytest.approx(np.linalg.norm(influence) / np.sum(r**2), rel=1e-9)


@pytest.mark.parametrize("formula, strata", [("y ~ w | C(g)", None), ("y ~ w", "g")])
def test_with_a_linear_propensity_it_is_the_regressions_coefficient(formula, strata):
    data = confounded()
    fit = smf.ols("y ~ w + C(g)", data).fit(cov_type="HC2")
    ate = hte_test(formula, data, "average", strata=strata, target="overlap").ate
    assert ate.estimate == pytest.approx(fit.params["w"], rel=1e-4)
    cells, p = data.groupby(["w", "g"]).y.sem(), data.groupby("g").w.mean()
    tilt = data.groupby("g").size() * p * (1 - p)
    neyman = np.sqrt(tilt**2 @ (cells[1] ** 2 + cells[0] ** 2)) / tilt.sum()
    assert ate.std_error == pytest.approx(neyman if strata else fit.bse["w"], rel=0.05)


@pytest.mark.parametrize(
    "tail, options",
    [
        ("", {}),
        (" || c", {}),
        ("", {"by": "x"}),
        ("", {"weights": "s"}),
        ("", {"strata": "s"}),
        ("", {"propensity": "p"}),
        ("", {"instrument": "z"}),
    ],
)
def test_overlap_finds_the_true_values_with_every_option(tail, options):
    data = confounded().assign(z=lambda d: d.w)
    if "instrument" in options:  # a tenth never take it
        refuses = (np.arange(len(data)) % 10 == 0) * data.w
        data = data.assign(w=data.w - refuses, y=data.y - refuses * (1 + data.x))
    result = hte_test("y ~ w | x + v" + tail, data, target="overlap", n_boot=199, **options)
    result = pickle.loads(pickle.dumps(result))
    tilt = data.p * (1 - data.p)
    x = np.average(data.x, weights=tilt)
    for found, truth in [(result.ate, 1 + x), (result.mean_control, 10 + x)]:
        assert abs(found.estimate - truth) < 3 * found.std_error < 0.3
    slope = result.slopes().set_index("term").loc["x"]
    assert abs(slope.estimate - 1) < 3 * slope.std_error
    assert result["constant"].reject and result["zero"].reject
    assert result.subgroups("x").estimate.is_monotonic_increasing
    text = " ".join(str(result).split())
    assert "who could be in either arm" in text and "Poor overlap" not in text


def test_overlap_predicts_targets_and_runs_on_dask():
    data = confounded()
    result = hte_test("y ~ w | x + v", data, "average", target="overlap")
    centre = np.average(result.predict(), weights=data.p * (1 - data.p))
    assert centre == pytest.approx(result.ate.estimate, abs=0.05)
    assert result.scores().mean() == pytest.approx(result.ate.estimate)
    targeting = result.targeting()
    assert targeting.pvalue < 0.01 and "could be in either arm" in " ".join(str(targeting).split())
    lazy = hte_test("y ~ w | x + v", dd.from_pandas(data, 3), "average", target="overlap")
    assert lazy.ate.estimate == pytest.approx(result.ate.estimate)


@pytest.mark.parametrize(
    "method, null", [("crump", "zero"), ("maier", "dominance"), ("hsu", "nonnegative")]
)
def test_the_published_methods_refuse_overlap_by_name(method, null):
    with pytest.raises(HTEError, match='cannot take target="overlap"'):
        hte_test("y ~ w | x", confounded(300), null, method=method, target="overlap")


def test_a_panel_refuses_overlap_by_name():
    data = confounded(300).assign(unit=np.arange(300) // 2, year=np.arange(300) % 2)
    with pytest.raises(HTEError, match='target="overlap"'):
        hte_test(
            "y ~ w", data.assign(w=data.w * data.year), panel=("unit", "year"), target="overlap"
        )
