"""hte.power against the t test's formula, and the studies that it simulates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import hte
from hte._power import read_pilot


@pytest.fixture(scope="module")
def pilot():
    rng, n = np.random.default_rng(0), 3_000
    data = pd.DataFrame({"x": rng.normal(size=n), "y": stats.zscore(rng.normal(size=n))})
    data["c"], data["site"] = np.arange(n) // 20, np.arange(n) % 3
    data["sick"] = 1 * (rng.random(n) < 0.4 + 0.15 * np.tanh(data.x))
    data["spreads"] = 1 * (rng.random(n) < rng.beta(3, 6, 150)[data.c])
    return data


def study(formula, data, effect, n, **options):
    made = read_pilot(formula, data, effect, {}, options).study(n, np.random.default_rng(1))
    return made.rename(columns=lambda name: name.removeprefix("simulated_"))


@pytest.mark.parametrize("effect", [0, 0.5])
def test_the_average_has_the_t_tests_power(pilot, effect):
    (row,) = hte.power("y ~ w", pilot, effect, 64, "average", reps=120).itertuples()
    formula = TTestIndPower().power(effect, 32, 0.05)
    assert abs(row.power - formula) < 3 * np.sqrt(formula * (1 - formula) / 120)
    exact = stats.binomtest(round(120 * row.power), 120).proportion_ci()
    assert (row.conf_low, row.conf_high) == pytest.approx(tuple(exact))


def test_a_row_for_each_size_and_null_whatever_the_other_sizes(pilot, capsys):
    slope, before = 2, pilot.copy()  # noqa: F841
    options = {"null": ["average", "constant"], "reps": 4, "n_boot": 39}
    both = hte.power("y ~ w | x", pilot, "slope * x", [40, 200], progress=True, **options)
    assert list(both) == ["n", "null", "power", "conf_low", "conf_high"]
    assert both.n.tolist() == [40, 40, 200, 200] and both.power.iloc[-1] == 1
    assert "studies of 40 rows" in capsys.readouterr().err and pilot.equals(before)
    alone = hte.power("y ~ w | I(x * slope)", pilot, "2 * x", 200, **options)
    pd.testing.assert_frame_equal(alone, both[2:].reset_index(drop=True))


def test_only_controls_are_drawn_and_the_effect_is_added_as_written(nsw):
    nsw["arm"] = np.where(nsw.treat, np.where(nsw.age > 25, "a", "b"), "none")
    nsw["before"] = nsw.earnings
    made = study("log1p(earnings) ~ arm | before + age", nsw, "age / 100", 999, control="none")
    assert made.before.isin(nsw.before[nsw.treat == 0]).all() and made.treatment.sum() in (499, 500)
    plain = study("log1p(earnings) ~ arm | before + age", nsw, 0, 999, control="none")
    np.testing.assert_allclose(
        made.outcome - plain.outcome, made.treatment * made.age / 100, 0, 1e-9
    )
    assert plain.outcome.mean() == pytest.approx(np.log1p(made.before).mean(), rel=0.05)
    assert len(read_pilot("earnings ~ treat", nsw[nsw.treat == 0], 0, {}, {}).table) == 260


def test_copies_of_a_small_pilot_do_not_make_the_study_look_precise():
    small = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 6))).add_prefix("x")
    made = study("x0 ~ w | .", small, 0, 1_000)
    found = hte.hte_test("outcome ~ treatment | .", made, "average").ate.std_error
    assert found == pytest.approx(2 * small.x0.std() / np.sqrt(1_000), rel=0.1)


def test_an_outcome_keeps_its_fit_its_spread_and_its_clusters(pilot):
    data = pilot.assign(y=pilot.y + 2 * pilot.x + np.sin(pilot.c))
    made = study("y ~ w | x || c", data, 0, 100_000).rename(
        columns={"outcome": "y", "cluster": "c"}
    )
    for measure in (
        lambda d: d.y.var(),
        lambda d: d.y.cov(d.x),
        lambda d: (d.y - 2 * d.x).groupby(d.c).mean().var(),
    ):
        assert measure(made) == pytest.approx(measure(data), rel=0.06)


def test_the_dot_does_not_take_in_the_old_outcome(pilot):
    made = study("y ~ w | . - site || c", pilot[["y", "x", "c", "site"]], "0.1 * x", 100)
    assert sorted(made) == ["cluster", "outcome", "site", "treatment", "x"]


def test_the_share_is_kept_within_strata(pilot):
    made = study("y ~ w", pilot, 0, 600, strata="site", propensity=0.25)
    arms = made.groupby("site").treatment
    assert (abs(arms.sum() - arms.size() / 4) < 1).all()


def test_clusters_are_drawn_whole_and_assigned_as_in_the_pilot(pilot):
    arms = study("y ~ w || c", pilot, 0, 400).groupby("cluster").treatment
    assert arms.size().tolist() == [20] * 20 and sorted(arms.mean()) == [0] * 10 + [1] * 10
    arms = study("y ~ w || c", pilot.assign(w=pilot.index % 2), 0, 400).groupby("cluster").treatment
    assert arms.mean().tolist() == [0.5] * 40


def test_a_risk_moves_by_the_effect_at_every_baseline(pilot):
    made = study("sick ~ w | x", pilot, "-0.1 - 0.1 * (x > 0)", 400_000)
    risks = made.groupby([made.x > 0, "treatment"]).outcome.mean().unstack()
    np.testing.assert_allclose(risks[1] - risks[0], [-0.1, -0.2], atol=0.008)
    np.testing.assert_allclose(risks[0], pilot.groupby(pilot.x > 0).sick.mean(), atol=0.025)


def test_a_risk_keeps_its_correlation_within_clusters(pilot):
    made = study("spreads ~ w || c", pilot, 0, 200_000)
    between = made.groupby("cluster").outcome.mean().var()
    assert between == pytest.approx(pilot.groupby("c").spreads.mean().var(), rel=0.1)


@pytest.mark.parametrize(
    "formula, changes, message",
    [
        ("y ~ w | x", {"effect": "2 * xx"}, "Cannot read effect='2 \\* xx'.*no column 'xx'"),
        ("y ~ w | x", {"effect": [1, 2]}, "effect must be a number"),
        ("y ~ w | x", {"effect": "log(x)"}, "log"),
        ("sick ~ w | x", {"effect": 5}, "five percentage points"),
        ("sick ~ w | x", {"effect": -0.5}, "outside 0 to 1"),
        ("y ~ w | x", {"n": []}, "n must be a whole number"),
        ("y ~ w | x", {"n": 50.5}, "n must be a whole number"),
        ("y ~ w | x", {"instrument": "sick"}, "not instrument="),
        ("y ~ w | x", {"alfa": 0.1}, "Did you mean 'alpha'"),
        ("y ~ w | x", {"propensity": "x"}, "the share to treat"),
        ("y ~ w | x", {"null": "konstant"}, "Did you mean 'constant'"),
        ("y ~ w", {}, "needs a covariate"),
        ("y + x ~ w", {}, "one outcome at a time"),
        ("Surv(c, sick) ~ w", {}, "not a censored time"),
        ("y ~ w | x || site", {}, "3 untreated clusters"),
        ("y ~ w | x", {"strata": "x"}, "as pairs do"),
    ],
)
def test_refusals(pilot, formula, changes, message):
    with pytest.raises(hte.HTEError, match=message):
        hte.power(formula, pilot, **{"effect": 0.1, "n": 100, "reps": 1} | changes)


def test_warnings(nsw, pilot):
    with pytest.warns(hte.HTEWarning, match="taken as untreated. Did you mean 'treat'"):
        hte.power("earnings ~ treet", nsw, 0, 50, "average", reps=1)
    with pytest.warns(hte.HTEWarning, match="of the 12 studies of 8 rows could not be tested"):
        hte.power("I(x > 1.5) ~ w", pilot, 0, 8, "average", reps=12)


@pytest.mark.parametrize("effect", ["1000 * treat", "0.2 * earnings"])
def test_an_effect_may_not_use_what_is_simulated(nsw, effect):
    """The controls' treat is 0, so the first would add nothing."""
    with pytest.raises(hte.HTEError, match="draws anew"):
        hte.power("earnings ~ treat | age", nsw, effect, 100, reps=1)


def test_a_stray_by_is_refused_in_the_callers_terms(nsw):
    with pytest.raises(hte.FormulaError, match="'age', which is not among the covariates"):
        hte.power("I(earnings - re75) ~ treat | re75", nsw, "0.1 * re75", 50, by="age")
    made = study("I(earnings - re75) ~ treat | re75", nsw, "0.1 * re75", 50, by="re75")
    assert set(made) == {"re75", "outcome", "treatment"}
