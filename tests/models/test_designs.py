"""by=, instrument=, weights=, propensity=, target= and trim=."""

from itertools import combinations

import causaldata
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.sandbox.regression.gmm import IV2SLS

import hte
from hte import HTEWarning, hte_test
from hte.datasets import simulate

TWO = "y ~ treat | x1 + x2"


def test_without_covariates_the_average_is_welchs(nsw):
    fit = smf.ols("earnings ~ treat", nsw).fit(cov_type="HC2")
    ate = hte_test("earnings ~ treat", nsw).ate
    assert (ate.estimate, ate.std_error) == pytest.approx((fit.params["treat"], fit.bse["treat"]))


def test_the_cluster_standard_error_is_cr2(frame):
    x, y = np.column_stack([np.ones(400), frame.w]), frame.y.to_numpy()
    bread = np.linalg.inv(x.T @ x)
    e, scores = y - x @ bread @ x.T @ y, []
    for rows in frame.groupby("c").indices.values():
        values, axes = np.linalg.eigh(np.eye(len(rows)) - x[rows] @ bread @ x[rows].T)
        scores.append((bread @ x[rows].T @ axes / np.sqrt(values) @ axes.T @ e[rows])[1])
    assert hte_test("y ~ w || c", frame).ate.std_error == pytest.approx(np.linalg.norm(scores))


@pytest.mark.parametrize("target", ["all", "treated"])
@pytest.mark.parametrize("weights", [None, "s"])
def test_with_a_factor_the_average_is_the_stratified_difference(frame, target, weights):
    data = frame if weights else frame.assign(s=1.0)
    sums = data.assign(sy=data.s * data.y).groupby(["w", "g"])[["sy", "s"]].sum()
    gap = (sums.sy / sums.s)[1] - (sums.sy / sums.s)[0]
    mass = sums.s[1] + (target == "all") * sums.s[0]
    result = hte_test("y ~ w | g", frame, "average", target=target, weights=weights)
    assert result.ate.estimate == pytest.approx(np.average(gap, weights=mass))


def test_an_instrument_without_covariates_is_two_stage_least_squares():
    data = hte.datasets.load("401k").assign(one=1.0)
    fit = IV2SLS(data.nettfa, data[["one", "p401k"]], data[["one", "e401k"]]).fit()
    result = hte_test("nettfa ~ p401k", data, instrument="e401k")
    z = data.e401k - data.e401k.mean()
    assert result.ate.estimate == pytest.approx(fit.params["p401k"])
    assert result.ate.std_error == pytest.approx(
        np.linalg.norm(z * fit.resid) / (z @ data.p401k), rel=1e-3
    )
    assert result._record.context.first_stage and result.n_treated == data.p401k.sum()


@pytest.mark.parametrize("by", [None, "x1"])
def test_varying_compliance_is_not_a_varying_effect(by):
    options = {"null": "constant", "instrument": "offer", "by": by}
    constant = simulate("instrument", 8_000, effect=3)
    assert hte_test("y ~ offer | x1 + x2", constant, "constant").pvalue == 0.001
    assert hte_test(TWO, constant, **options).pvalue > 0.01
    assert (
        hte_test(TWO, simulate("instrument", 8_000, effect=lambda d: 2 * d.x1), **options).pvalue
        < 0.01
    )


def test_a_discouraging_instrument_keeps_the_signs(same):
    data = simulate("instrument", effect=-1)
    result = hte_test(TWO, data.assign(offer=1 - data.offer), instrument="offer")
    same(result, hte_test(TWO, data, instrument="offer"))
    assert result["nonnegative"].reject and "encouragement" in result.notes[0]


def test_a_weak_first_stage_warns(frame):
    with pytest.warns(HTEWarning, match='Weak first stage.*null="zero"'):
        hte_test("y ~ w | a", frame, instrument="e")


def test_by_averages_over_the_other_covariates():
    data = simulate("modifier", 3_000)
    over_x1, over_x2 = (hte_test(TWO, data, "constant", by=by) for by in ("x1", "x2"))
    assert over_x1.pvalue > 0.01 and over_x2.pvalue == 0.001
    assert ("Subgroups", "by x1") in over_x1._document().facts
    assert hte_test(TWO, data, by="x2 + x1").tidy().equals(hte_test(TWO, data).tidy())


def test_weights_undo_sampling_on_the_outcome():
    data = simulate("weighted", 10_000)
    assert hte_test(TWO, data, "zero").pvalue == 0.001
    assert hte_test(TWO, data, "zero", weights="weight").pvalue > 0.01


def test_a_known_propensity(frame, same):
    result = hte_test("y ~ w | a", frame, propensity=0.5)
    same(result, hte_test("y ~ w | a", frame.assign(p=0.5), propensity="p"))
    assert result.ate != hte_test("y ~ w | a", frame).ate
    with pytest.warns(HTEWarning, match="propensity= averages 0.2"):
        hte_test("y ~ w | a", frame, propensity=0.2)


def test_trim_drops_and_counts(same):
    data = simulate("confounded")
    data["p"] = 0.15 + 0.7 * data.x1
    kept = data[data.p.between(0.3, 0.7)]
    result = hte_test(TWO, data, propensity="p", trim=0.3)
    same(result, hte_test(TWO, kept, propensity="p"))
    assert result.n_dropped == len(data) - len(kept) and "outside 0.3 to 0.7" in str(result)


def test_nsw_against_the_cps():
    nsw, cps = (d.load_pandas().data for d in (causaldata.nsw_mixtape, causaldata.cps_mixtape))
    data = pd.concat([nsw[nsw.treat == 1], cps])
    formula = "re78 ~ treat | age + educ + black + hisp + marr + nodegree + re74 + re75"
    with pytest.warns(HTEWarning, match='Poor overlap.*trim=.*target="treated"'):
        hte_test(formula, data, "average")
    ate = hte_test(formula, data, "average", target="treated").ate
    assert ate.conf_low < 1794 < ate.conf_high  # the experiment's answer


def test_the_scan_cuts_where_the_treated_are():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.random(1_200), 1 + 9 * rng.random(15_000)])
    w = np.arange(len(x)) < 400
    data = {"x": x, "w": w, "y": w * np.where(x < 0.25, -1.5, 1) + rng.normal(size=len(x))}
    test = hte_test("y ~ w | x", data, "nonnegative", target="treated")["nonnegative"]
    assert test.reject and test.details["subgroup"].startswith("x < 0.2")


OPTIONS = {
    "by": "x1",
    "instrument": "offer",
    "weights": "s",
    "propensity": "p",
    "target": "treated",
    "trim": 0.4,
}


@pytest.mark.parametrize("tail", ["", " || c", " || c + e"])
@pytest.mark.parametrize("names", [*combinations(OPTIONS, 2), tuple(OPTIONS)], ids="+".join)
def test_options_combine(names, tail):
    data = simulate("instrument", 1_200, effect=2)
    data = data.assign(
        c=data.index % 60, e=data.index % 60 / 60, s=1 + data.x1, p=0.35 + 0.3 * data.x2
    )
    data["treat"] = data.treat if "instrument" in names else data.offer
    data["y"] = simulate("instrument", 1_200).y + 2 * data.treat
    result = hte_test(TWO + tail, data, n_boot=199, **{name: OPTIONS[name] for name in names})
    assert abs(result.ate.estimate - 2) < 4 * result.ate.std_error
    assert result["zero"].reject and result["nonnegative"].pvalue > 0.2
    assert result.tidy().pvalue.between(0, 1).all()
