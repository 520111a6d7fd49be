"""The means, ratio, slopes, spread, spillovers and scores, against statsmodels and formulas."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import hte
from hte import hte_test
from hte.datasets import simulate


def run(formula, data, **options):
    return hte_test(formula, data, "average", progress=False, **options)


@pytest.fixture
def trial(frame):
    """With a binary covariate, an instrument and an outcome that is never negative."""
    flipped = np.random.default_rng(0).random(len(frame)) < 0.15
    return frame.assign(d=1 * (frame.a > 45), z=1 * (frame.w ^ flipped), y=frame.y + 10)


def test_means_and_ratio_without_covariates(nsw):
    result = run("earnings ~ treat", nsw)
    treated, control = (nsw.earnings[nsw.treat == arm] for arm in (1, 0))
    for found, arm in ((result.mean_treated, treated), (result.mean_control, control)):
        assert (found.estimate, found.std_error) == pytest.approx((arm.mean(), arm.sem()))
    ratio = result.ratio
    log_error = np.hypot(treated.sem() / treated.mean(), control.sem() / control.mean())
    assert ratio.estimate == pytest.approx(treated.mean() / control.mean())
    assert ratio.std_error == pytest.approx(ratio.estimate * log_error)
    assert ratio.conf_low * ratio.conf_high == pytest.approx(ratio.estimate**2)
    assert np.log(ratio.conf_high / ratio.estimate) == pytest.approx(1.96 * log_error, rel=0.02)
    assert result.spread is None


@pytest.mark.parametrize(
    "tail, options",
    [
        ("", {}),
        (" || c + e", {"weights": "s"}),
        ("", {"target": "treated", "by": "a"}),
        (" || c", {"instrument": "z", "target": "treated", "weights": "s"}),
        ("", {"trim": 0.45}),
    ],
)
def test_the_means_differ_by_the_average_effect_and_the_scores_average_to_it(trial, tail, options):
    trial.loc[::17, "b"] = np.nan
    result = run("y ~ w | a + b + g" + tail, trial.set_axis(trial.index[::-1] // 2), **options)
    treated, control, scores = result.mean_treated, result.mean_control, result.scores()
    assert treated.estimate - control.estimate == pytest.approx(result.ate.estimate)
    assert result.ratio.estimate == pytest.approx(treated.estimate / control.estimate)
    used = scores.notna().to_numpy()
    assert scores.index.equals(trial.index[::-1] // 2) and used.sum() == result.nobs
    assert not used[::17].any()
    weights = trial.s[used] if "weights" in options else None
    assert np.average(scores[used], weights=weights) == pytest.approx(result.ate.estimate)


def test_the_treated_mean_is_observed_and_crumps_means_are_plain(trial):
    plain = trial.groupby("w").y.mean()
    treated = run("y ~ w | a + b", trial, target="treated").mean_treated
    crump = run("y ~ w | a + b", trial, method="crump")
    assert [treated.estimate, crump.mean_treated.estimate] == pytest.approx([plain[1]] * 2)
    assert crump.mean_control.estimate == pytest.approx(plain[1] - crump.ate.estimate)


def test_the_compliers_means_are_abadies(trial):
    def wald(values):
        return values.groupby(trial.z).mean().diff()[1] / trial.w.groupby(trial.z).mean().diff()[1]

    result = run("y ~ w", trial, instrument="z")
    assert result.mean_treated.estimate == pytest.approx(wald(trial.w * trial.y))
    assert result.mean_control.estimate == pytest.approx(wald((trial.w - 1) * trial.y))


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_no_ratio_for_a_negative_outcome_or_a_mean_near_zero(frame):
    assert run("y ~ w", frame).ratio is None
    assert run("I(w * (b > 0)) ~ w", frame).ratio is None
    assert run("I((b > 0) & ((w == 1) | (b > 2.3))) ~ w", frame).ratio is None


@pytest.mark.parametrize("rows, trim", [(400, None), (30_000, None), (30_000, 0.2)])
def test_scores_are_the_formula_row_by_row(rows, trim):
    rng = np.random.default_rng(rows)
    data = pd.DataFrame({"g": rng.integers(0, 3, rows), "y": rng.normal(size=rows)})
    data["w"] = rng.random(rows) < np.array([0.1, 0.4, 0.6])[data.g]
    p = data.groupby("g").w.transform("mean")
    mu = data.groupby(["w", "g"]).y.mean()
    treated, control = data.g.map(mu[True]), data.g.map(mu[False])
    residual = data.y - np.where(data.w, treated, control)
    expected = (treated - control + (data.w - p) / (p * (1 - p)) * residual).where(p > (trim or 0))
    np.testing.assert_allclose(run("y ~ w | C(g)", data, trim=trim).scores(), expected, atol=0.02)


def test_scores_need_the_rows(frame):
    with pytest.raises(hte.HTEError, match="stored result keeps no rows"):
        pickle.loads(pickle.dumps(run("y ~ w", frame))).scores()
    with pytest.raises(hte.HTEError, match=r"data.compute\(\)"):
        run("y ~ w", dd.from_pandas(frame, npartitions=2)).scores()


@pytest.mark.parametrize("term", ["d", "g"])
def test_slopes_of_dummies_are_the_interacted_regression(trial, term):
    # The small group is much steadier than the rest, and its standard error must say so.
    trial["y"] = np.where(trial.d, trial.y / 5, trial.y)
    table = run(f"y ~ w | {term}", trial).slopes()
    fit = smf.ols(f"y ~ w * {term}", trial).fit(cov_type="HC2")
    names = "w:" + table.term
    columns = "term estimate std_error conf_low conf_high pvalue pvalue_adjusted"
    assert list(table) == columns.split()
    np.testing.assert_allclose(table.estimate, fit.params[names])
    np.testing.assert_allclose(table.std_error, fit.bse[names])
    np.testing.assert_allclose(table.pvalue, fit.pvalues[names], atol=0.01)
    assert (table.pvalue_adjusted >= table.pvalue).all()


@pytest.mark.parametrize("options", [{}, {"weights": "s"}, {"instrument": "z"}])
@pytest.mark.parametrize("tail", ["", " || c"])
def test_a_dummys_slope_is_the_difference_between_its_subgroups(trial, tail, options):
    result = run("y ~ w | d + b" + tail, trial, by="d", **options)
    slope, groups = result.slopes().iloc[0], result.subgroups(joint=False)
    assert slope.estimate == pytest.approx(groups.estimate.diff()[1])
    assert slope.pvalue == pytest.approx(groups.pvalue_average[1], abs=0.02)


def test_slopes_regress_the_scores_in_the_users_units(trial):
    trial["b"] = 1e4 + 50 * trial.b + trial.a
    result = run("y ~ w | a + b + g", trial, weights="s")
    trial["score"] = result.scores()

    def fit(terms):
        return smf.wls(f"score ~ {terms}", trial, weights=trial.s).fit(cov_type="HC2")

    table, alone = (result.slopes(each).set_index("term") for each in (False, True))
    np.testing.assert_allclose(table.estimate, fit("a + b + g").params[table.index])
    # Ours are larger: the scores' own spread is shrunk by the leverage of the outcome's model.
    assert (table.std_error / fit("a + b + g").bse[table.index]).between(1, 1.15).all()
    separate = pd.concat([fit(term).params.iloc[1:] for term in "abg"])
    np.testing.assert_allclose(alone.estimate, separate[alone.index])


def test_slopes_on_the_treated_fit_the_treated():
    data = simulate("confounded", 15_000, effect=lambda d: 8 * d.x1**2)
    treated = data[data.treat == 1]
    expected = np.polyfit(treated.x1, 8 * treated.x1**2, 1)[0]
    slope = run("y ~ treat | x1 + x2", data, target="treated").slopes().iloc[0]
    assert 8 < slope.conf_low < expected < slope.conf_high


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_a_slope_that_the_data_cannot_give_is_nan(frame):
    table = run("y ~ w | a + I(2 * a) + b", frame).slopes()
    assert table.estimate.isna().tolist() == [False, True, False]
    # With the reference level in one arm only, no level can be measured from it.
    table = run("y ~ w | g + b", frame[(frame.g != "north") | (frame.w == 1)]).slopes()
    assert table.term[table.estimate.notna()].tolist() == ["b"]
    with pytest.raises(hte.DataError, match="no covariates"):
        run("y ~ w", frame).slopes()


@pytest.mark.parametrize("size", [0, 1, 3, 1e4])
def test_the_spread_of_one_slope_inverts_a_folded_normal(trial, size):
    result = run("I(y + size * w * d) ~ w | d", trial.assign(size=size))
    slope, spread, sd = result.slopes().iloc[0], result.spread, trial.d.std(ddof=0)
    t, unit = abs(slope.estimate / slope.std_error), sd * slope.std_error
    tail = stats.norm.sf((slope.conf_high - slope.estimate) / slope.std_error)

    def end(t, chance):
        def gap(s):
            return stats.norm.cdf(t - s) - stats.norm.cdf(-t - s) - chance

        return unit * optimize.brentq(gap, 0, t + 9) if gap(0) > 0 else 0

    assert spread.estimate == pytest.approx(unit * np.sqrt(max(t * t - 1, 0)))
    assert spread.std_error == pytest.approx(unit)
    assert spread.conf_low == pytest.approx(end(t, 1 - tail))
    assert spread.conf_high == pytest.approx(end(max(t, 1), tail))


def test_the_spread_ignores_how_the_terms_are_written(trial):
    trial["y"] += trial.w * trial.b
    first = run("y ~ w | a + b + g", trial).spread
    second = run("y ~ w | g + I(3 - 9 * b) + a", trial).spread
    assert vars(first) == pytest.approx(vars(second), rel=1e-5)
    assert 0.4 < first.conf_low < trial.b.std() < first.conf_high


@pytest.mark.parametrize("exposure", ["C(e)", "share"])
def test_spillovers_are_each_arms_regression(trial, exposure):
    trial = trial.assign(e=trial.c % 3, share=np.sqrt(trial.c))
    table = run(f"y ~ w | d || c + {exposure}", trial).spillovers()
    assert " ".join(table) == "arm contrast estimate std_error conf_low conf_high pvalue"
    for arm, rows in table.groupby("arm"):
        own = trial[trial.w == (arm == "treated")]
        model = smf.ols(f"y ~ d + {exposure}", own)
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": own.c})
        names = fit.params.index.difference(["Intercept", "d"])
        np.testing.assert_allclose(rows.estimate, fit.params[names])
        np.testing.assert_allclose(rows.std_error, fit.bse[names], rtol=0.06)
    assert table.contrast[0] == ("e = 1 vs 0" if exposure == "C(e)" else "slope in share")


def test_spillovers_with_clusters_in_which_nobody_is_treated(trial):
    trial = trial.assign(e=trial.c % 3, w=trial.w * (trial.c % 3 > 0))
    table, means = run("y ~ w || c + e", trial).spillovers(), trial.groupby(["w", "e"]).y.mean()
    assert table.contrast.tolist() == ["e = 2 vs 1", "e = 1 vs 0", "e = 2 vs 0"]
    expected = [means[1, 2] - means[1, 1], means[0, 1] - means[0, 0], means[0, 2] - means[0, 0]]
    np.testing.assert_allclose(table.estimate, expected)


def test_spillovers_that_cannot_be_had(trial):
    with pytest.raises(hte.HTEError, match="need an exposure"):
        run("y ~ w | a || c", trial).spillovers()
    with pytest.raises(hte.DataError, match="e does not vary within an arm, given the covariates"):
        run("y ~ w | copy || c + e", trial.assign(copy=trial.e)).spillovers()
