"""panel=: the estimates, against Callaway and Sant'Anna's formulas and statsmodels."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from panels import KEYS, staggered

import hte

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")


def average(formula, data, **options):
    return hte.hte_test(formula, data, "average", panel=KEYS, **options)


def cells(data, weights=None):
    """Each ATT(g, t) against the never treated, from the units that are seen in g - 1 and in t.

    With it come its cohort's units, and each unit's influence on it.
    """
    wide = data.pivot(index="unit", columns="year", values="y")
    units = data.groupby("unit").first()
    seen_treated = data.query("year >= first")["unit"]
    first, years = units["first"].where(units.index.isin(seen_treated), np.inf), list(wide.columns)
    weight = units[weights] if weights else pd.Series(1.0, units.index)
    for g in sorted(set(first) & set(years[1:])):
        at = years.index(g)
        changes = wide.sub(wide[years[at - 1]], axis=0)
        own = changes[(first == g) & changes[g].notna()]
        other = changes[(first == np.inf) & changes[years[at:]].notna().any(axis=1)]
        for time, year in enumerate(years, -at):
            effect, influence = 0, pd.Series(0.0, units.index)
            for sign, arm in ((1, own[year].dropna()), (-1, other[year].dropna())):
                share = weight[arm.index] / weight[arm.index].sum()
                effect += sign * share @ arm
                influence[arm.index] += sign * share * (arm - share @ arm)
            yield g, time, effect, influence, weight[own.index]


def pooled(parts):
    """The mean over cohorts by their size, whose influence includes that of their shares."""
    total = sum(own.sum() for *_, own in parts)
    effect = sum(own.sum() * part for part, _, own in parts) / total
    influence = sum(own.sum() * each for _, each, own in parts) / total
    for part, _, own in parts:
        influence[own.index] += own * (part - effect) / total
    return effect, influence


def by_cohort(data, weights=None):
    found = {}
    for g, time, *cell in cells(data, weights):
        if time >= 0:
            found.setdefault(g, []).append(cell)
    return {
        g: (np.mean([c[0] for c in own]), sum(c[1] for c in own) / len(own), own[0][2])
        for g, own in found.items()
    }


def literal(data, weights=None):
    return pooled(list(by_cohort(data, weights).values()))


def assert_matches(found, effect, influence):
    assert found.estimate == pytest.approx(effect, abs=1e-5)
    assert found.std_error == pytest.approx(np.linalg.norm(influence), rel=0.03)


@pytest.mark.parametrize("gaps", [0, 0.05])
@pytest.mark.parametrize("weights", [None, "size"])
def test_the_effect_events_and_cohorts_are_callaway_and_santannas(gaps, weights):
    data = staggered(gaps=gaps)
    result, found = average("y ~ treat", data, weights=weights), list(cells(data, weights))
    assert_matches(result.ate, *literal(data, weights=weights))
    events, cohorts = result.events().set_index("time"), result.cohorts().set_index("cohort")
    assert list(events.index) == list(range(-5, 5)) and list(cohorts.index) == [2002, 2004, 2006]
    assert list(events) == list(cohorts) == [*vars(result.ate), "nobs"]
    for time, row in events.iterrows():
        assert_matches(row, *pooled([cell for _, at, *cell in found if at == time]))
    for g, (effect, influence, own) in by_cohort(data, weights).items():
        assert_matches(cohorts.loc[g], effect, influence)
        assert cohorts.loc[g, "nobs"] == len(own)
    assert result.placebo.estimate == -events.loc[-2, "estimate"]
    assert result.placebo.conf_low < result.placebo.estimate < result.placebo.conf_high


def test_a_coarser_cluster_sums_its_units_influence():
    data = staggered()
    effect, influence = literal(data)
    result = average("y ~ treat || state", data)
    assert_matches(result.ate, effect, influence.groupby(influence.index // 4).sum())
    assert result.n_clusters == 100


def test_two_periods_give_the_regression_of_the_change():
    data = staggered(starts=[2002]).query("year <= 2002")
    wide = data.pivot(index="unit", columns="year", values=["y", "treat"])
    changes = pd.DataFrame({"d": wide["y"].diff(axis=1)[2002], "w": wide["treat"][2002]})
    fit = smf.ols("d ~ w", changes).fit(cov_type="HC2")
    two_way = smf.ols("y ~ treat + C(unit) + C(year)", data).fit()
    result = average("y ~ treat", data)
    assert result.ate.estimate == pytest.approx(two_way.params["treat"])
    assert result.ate.std_error == pytest.approx(fit.bse["w"])
    assert result.mean_treated.estimate == pytest.approx(changes.query("w == 1")["d"].mean())
    assert result.mean_control.estimate == pytest.approx(fit.params["Intercept"])
    assert (result.placebo, result.nobs, result.n_clusters) == (None, 400, None)


def test_one_cohort_is_the_plain_call_on_the_changes():
    data = staggered(starts=[2004], trend=0.3)
    wide = data.pivot(index="unit", columns="year", values="y")
    units = data.query("year == 2003").set_index("unit")
    units = units.assign(
        d=wide[[2004, 2005, 2006]].mean(axis=1) - wide[2003], w=units["first"] < 3e3
    )
    plain = hte.hte_test("d ~ w | x + z", units, ["average", "constant"], target="treated")
    result = hte.hte_test("y ~ treat | x + z", data, ["average", "constant"], panel=KEYS)
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy())


def test_each_cohort_has_its_own_trend_in_the_covariates():
    """Early adopters have high x and late ones low, so that one slope for all would be biased."""
    data = staggered(units=1500, starts=[2002, 2006], trend=1.0, effect=0.0, noise=0.05)
    rank = data["x"] + np.random.default_rng(1).normal(size=1500)[data["unit"]]
    first = np.select([rank > 1, rank < -1], [2002, 2006], np.inf)
    data = data.assign(treat=data["year"] >= first)
    result = average("y ~ treat | x", data)
    assert abs(result.ate.estimate) < 3 * result.ate.std_error < 0.02
    wide, first = data.pivot(index="unit", columns="year", values="y"), first[::6]
    changes = [(wide.loc[:, g:].mean(axis=1) - wide[g - 1])[first == g] for g in (2002, 2006)]
    assert result.mean_treated.estimate == pytest.approx(pd.concat(changes).mean())


def test_each_cohort_has_its_own_propensity():
    """High x adopts early and low x late, by logits that statsmodels fits one cohort at a time."""
    data, rng = staggered(units=1500, effect=0.0), np.random.default_rng(1)
    x = data["x"][::6].to_numpy()
    place = np.argmax(np.column_stack([x, -x, 0 * x + 1]) + rng.gumbel(size=(1500, 3)), axis=1)
    data["treat"] = data["year"] >= np.array([2002, 2006, np.inf])[place][data["unit"]]
    study = average("y ~ treat | x", data)._record.followups.source.study(lambda: None)
    pilot = study.sample.pilot
    rows = pd.DataFrame({"z": 1 * pilot.z, "x": pilot.x[0], "p": study.propensity(pilot)})
    for _, own in rows.groupby(pilot.carried[0]):
        assert np.mean(abs(smf.logit("z ~ x", own).fit(disp=0).predict() - own["p"])) < 0.02


def test_gaps_that_follow_a_covariate_do_not_tilt_the_effect():
    """Adopters with high x gain most, and are often missing late on."""
    data = staggered(units=1000, starts=[2002], trend=0.5, effect=0.0, noise=0.1)
    data["y"] += data["treat"] * data["x"] * (data["year"] - 2001)
    lost = (data["year"] > 2003) & (data["x"] > 0) & (data["z"] > 0)
    whole, gappy = average("y ~ treat | x", data), average("y ~ treat | x", data[~lost])
    assert gappy.nobs == whole.nobs
    assert gappy.ate.estimate == pytest.approx(whole.ate.estimate, abs=0.02)
    np.testing.assert_allclose(gappy.events()["estimate"], whole.events()["estimate"], atol=0.03)


@pytest.mark.parametrize(
    ("shift", "part"),
    [("0.4 * x * (year - 2001)", "pvalue_trend"), ("1.0 * (year == 2003)", "pvalue_periods")],
)
def test_earlier_trends_are_tested_in_subgroups_and_in_each_period(shift, part):
    data = staggered(units=200, starts=[2006])
    data["y"] += (data["first"] < 3000) * data.eval(shift)
    result = average("y ~ treat | x", data, n_boot=199)
    test, other = result.pretrends, ({"pvalue_trend", "pvalue_periods"} - {part}).pop()
    assert test.reject and test.pvalue == 2 * test.details[part] < 0.05 < test.details[other]
    assert result.placebo.conf_low < 0 < result.placebo.conf_high  # which misses both


def test_an_estimate_of_one_treated_unit_has_no_error():
    data = staggered(units=80, starts=[2004])
    lone = data.query("first > 3000")["unit"].min()
    result = average(
        "y ~ treat", data.assign(treat=data.eval(f"treat + (unit == {lone}) * (year > 2001)"))
    )
    for table in (result.events(), result.cohorts()):
        assert table["std_error"].isna().tolist() == (table["nobs"] == 1).tolist()
        assert table["estimate"].notna().all() and (table["nobs"] == 1).any()
    assert "none where" in " ".join(result.plot("events").get_title().split())
    plt.close("all")


def test_nor_has_a_time_at_which_gaps_leave_one():
    data = staggered(units=80, starts=[2004])
    first, *others = data.query("first == 2004")["unit"].unique()[:3]
    data = data.query(
        f"first > 3000 or unit == {first} or (unit in {[*map(int, others)]} and year < 2006)"
    )
    events = average("y ~ treat", data).events()
    assert events["nobs"].tolist() == [3, 3, 3, 3, 3, 1]
    assert events["std_error"].isna().tolist() == [False] * 5 + [True]


def test_strata_compare_within_groups_of_units():
    data = staggered().assign(region=lambda d: d["unit"] % 2)
    data["y"] += 3 * data["region"] * data["year"]
    halves = [part for _, part in data.groupby("region")]
    sizes = [part.query("treat == 1")["unit"].nunique() for part in halves]
    effect = np.average([literal(part)[0] for part in halves], weights=sizes)
    result = average("y ~ treat", data, strata="region")
    assert result.ate.estimate == pytest.approx(effect, abs=1e-4)
    assert result.ate.std_error == pytest.approx(
        average("y ~ treat", staggered()).ate.std_error, 0.05
    )
    assert ("Strata", "region") in result._document().facts


def test_with_nobody_left_untreated_the_last_cohort_compares():
    data = staggered().query("first < 3000")
    result = average("y ~ treat", data)
    cut = data.query("year < 2006").assign(first=lambda d: d["first"].replace(2006, np.inf))
    assert_matches(result.ate, *literal(cut))
    assert result.n_dropped == len(data) - len(cut)
    assert "not yet treated" in str(result) and "after year = 2005" in str(result)


def test_cohorts_of_one_unit_keep_their_variance():
    data = staggered(units=200, starts=range(2002, 2021), periods=20, effect=0.0)
    lone = data.query("first < 3000").groupby("first")["unit"].first()
    data = data[data["unit"].isin(lone) | (data["first"] > 3000)]
    effect, influence = literal(data)
    result = average("y ~ treat", data)
    assert result.n_treated == len(lone)
    assert result.ate.estimate == pytest.approx(effect, abs=1e-5)
    assert 1 < result.ate.std_error / np.linalg.norm(influence) < 1.1


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_levels_of_units_and_periods_and_the_order_of_rows_do_not_matter(seed):
    data, rng = staggered(units=80, gaps=0.03), np.random.default_rng(seed)
    levels = 100 * rng.normal(size=80)[data["unit"]] + rng.normal(size=6)[data["year"] - 2001]
    moved = data.assign(y=data["y"] + levels, unit=rng.permutation(80)[data["unit"]].astype(str))
    first, second = (
        average("y ~ treat | x", d) for d in (data, moved.sample(frac=1, random_state=rng))
    )
    for name in ("ate", "placebo"):
        assert vars(getattr(second, name)) == pytest.approx(vars(getattr(first, name)), rel=1e-4)


def test_covariates_come_from_before_treatment():
    data = staggered()
    spoilt = data.assign(z=np.where(data["treat"], np.nan, data["z"]))
    first, second = (average("y ~ treat | z", d) for d in (data, spoilt))
    assert (first.ate, first.placebo, 0) == (second.ate, second.placebo, second.n_dropped)


def test_a_varying_effect_is_found_over_the_terms_of_by():
    data = staggered(trend=0.3)
    data["y"] += data["treat"] * data["x"]
    result = hte.hte_test(
        "y ~ treat | x + z", data, panel=KEYS, by="x", better="higher", n_boot=199
    )
    assert [test.null for test in result] == ["average", "zero", "constant", "nonnegative"]
    assert result["constant"].reject
    assert result.slopes()["estimate"].tolist() == pytest.approx([1], abs=0.3)


def test_scores_stand_on_the_rows_before_treatment():
    data = staggered().sample(frac=1, random_state=0).set_axis(np.arange(2400)[::-1] * 2)
    result = average("y ~ treat | x", data)
    scores = result.scores()
    scored = data[scores.notna()]
    assert scores.index.equals(data.index) and len(scored) == result.nobs
    assert scores.mean() == pytest.approx(result.ate.estimate)
    assert (scored.query("first < 3000").eval("year - first") == -1).all()
    assert set(scored["year"]) == {2001, 2003, 2005}


def test_only_a_logged_outcome_has_a_ratio():
    data = staggered().assign(y=lambda d: d["y"] + 20 * (d["year"] - 2000))  # every change is > 0
    plain = average("y ~ treat", data)
    assert plain.mean_control.conf_low > 0 and plain.ratio is None
    logged = average("log(level) ~ I(year >= first)", data.assign(level=np.exp(data["y"])))
    assert logged.ratio.estimate == pytest.approx(np.exp(plain.ate.estimate))


def test_trim_drops_only_units_that_are_nearly_sure_to_adopt():
    data = staggered(starts=[2004], effect=0.0)
    chance = np.random.default_rng(2).random(400)[data["unit"]]
    first = np.where(chance < 0.03, 2002, np.where(data["x"] + chance > 1.2, 2004, np.inf))
    data["treat"] = data["year"] >= first
    result = average("y ~ treat | x", data, trim=0.1)
    used = data[result.scores().notna()]
    assert used.query("year == 2003")["x"].max() < data["x"].max()
    assert result.n_dropped == 6 * (400 - used["unit"].nunique()) > 0
    rare = data[(first == 2002) & (data["x"] < 0)]  # a small cohort, whose propensities are low
    assert set(rare["unit"]) <= set(used["unit"]) and len(rare)


def test_a_large_panel_gives_the_same_estimate():
    data = staggered(units=16_000)
    result = average("y ~ treat", data)
    assert result.nobs > 20_000
    assert_matches(result.ate, *literal(data))


def test_a_stored_panel_is_whole():
    result = hte.hte_test("y ~ treat | x", staggered(units=120), panel=KEYS, n_boot=99)
    stored = pickle.loads(pickle.dumps(result))
    assert (str(stored), stored.placebo) == (str(result), result.placebo)
    assert b"numpy" not in pickle.dumps(result)
    assert hte.hte_test("y ~ treat", staggered(), "average").placebo is None
