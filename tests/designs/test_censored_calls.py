"""Surv(time, event), as a user meets it."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.survfunc import SurvfuncRight

import hte

PLAIN, FORMULA = "Surv(days, died) ~ w", "Surv(days, died) ~ w | x + g"


def trial(n=400, seed=0, effect=lambda d: 0.5, lost=lambda d: 900):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"w": rng.permutation(n) % 2, "x": rng.normal(size=n), "g": rng.choice(["a", "b"], n)}
    )
    due = np.ceil(300 * np.exp(0.5 * data.x + data.w * effect(data) + 0.7 * rng.normal(size=n)))
    left = np.ceil(rng.exponential(lost(data), n))
    return data.assign(days=np.minimum(due, left), died=1 * (due <= left), due=due)


def run(formula, data, null="average", **options):
    return hte.hte_test(formula, data, null, n_boot=199, **{"horizon": 600} | options)


def facts(result):
    return result._record.context.design_facts


def counts(result):
    """Events and censored rows, each for the treated and then the controls."""
    return result._record.followups.get("events")


def flat(result):
    return " ".join(str(result).split())


@pytest.fixture(scope="module")
def data():
    return trial()


@pytest.fixture(scope="module")
def result(data):
    return run(FORMULA, data, "all", better="higher")


def restricted_mean(arm, horizon=600, weights=None):
    """The area under the curve, and Greenwood's standard error for it."""
    curve = SurvfuncRight(arm.days, arm.died, freq_weights=weights)
    kept = curve.surv_times <= horizon
    areas = np.diff([0, *curve.surv_times[kept], horizon]) * [1, *curve.surv_prob[kept]]
    later, n, d = np.cumsum(areas[::-1])[::-1][1:], curve.n_risk[kept], curve.n_events[kept]
    return areas.sum(), np.sqrt(np.sum(later**2 * d / (n * (n - d))))


def test_without_covariates_everything_is_kaplan_meiers(data):
    found = run(PLAIN, data)
    ax = found.plot("distribution")
    for arm, mean, line in zip(
        (1, 0), (found.mean_treated, found.mean_control), ax.lines[:2], strict=True
    ):
        own = data[data.w == arm]
        area, error = restricted_mean(own)
        assert mean.estimate == pytest.approx(area)
        assert mean.std_error == pytest.approx(error, rel=0.01)
        curve = SurvfuncRight(own.days, own.died)
        at = np.searchsorted(curve.surv_times, line.get_xdata(), side="right")
        np.testing.assert_allclose(line.get_ydata(), np.append(1, curve.surv_prob)[at], atol=1e-9)
        assert f"{line.get_ydata()[-1]:.1%} with" in flat(found)
        assert f"{((own.days <= 600) & own.died).sum()} of 200" in flat(found)
    assert found.ratio.estimate == pytest.approx(
        found.mean_treated.estimate / found.mean_control.estimate
    )
    plt.close("all")


def test_weights_give_the_weighted_curves(data):
    weighted = data.assign(s=1.0 + 2 * (data.x > 0))
    own = weighted[weighted.w == 1]
    found = run(PLAIN, weighted, weights="s").mean_treated.estimate
    assert found == pytest.approx(restricted_mean(own, weights=own.s)[0])


@pytest.mark.parametrize(
    ("rest", "options"),
    [
        ("", {"by": "x", "target": "treated"}),
        (" || c", {"weights": "s", "strata": "site"}),
        ("", {"instrument": "z"}),
        ("", {"trim": 0.47}),
        ("", {"missing": "keep"}),
    ],
)
@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_with_no_censoring_it_is_the_analysis_of_the_capped_time(data, rest, options):
    rows = np.arange(400)
    whole = data.assign(
        died=1, days=data.due, c=rows // 4, site=rows // 100, s=1 + rows % 3
    ).assign(z=np.where(rows % 7, 1 - data.w, data.w), x=data.x.mask(rows % 20 == 0))
    found = run(FORMULA + rest, whole, **options)
    capped = hte.hte_test("np.minimum(days, 600) ~ w | x + g" + rest, whole, "average", **options)
    assert vars(found.ate) == pytest.approx(vars(capped.ate))
    pd.testing.assert_series_equal(found.scores(), capped.scores())
    used = whole[found.scores().notna()]
    assert counts(found)["events"][0] == ((used.days <= 600) & (used.w == 1)).sum()
    assert counts(found)["censored"] == [0, 0] and "Censored none" in flat(found)


def test_the_default_horizon_follows_its_rule(data):
    horizon = data.groupby("w").days.nlargest(20).min()
    found = run(PLAIN, data, horizon=None)
    assert found.ate == run(PLAIN, data, horizon=horizon).ate
    assert (facts(found)["horizon"], facts(found)["chosen"]) == (horizon, False)


def test_several_arms_share_one_horizon_and_count_each_arm_once():
    data = trial(600, lost=lambda d: np.where(d.g == "a", 250, 2_000))
    data["arm"] = np.where(data.w == 0, "none", data.g)
    arms, formula = data.groupby("arm"), "Surv(days, died) ~ arm"
    horizon = min(own.days.nlargest(-(-len(own) // 10)).min() for _, own in arms)
    found = run(formula, data, control="none", horizon=None)
    for arm, own in arms:
        line = f"{arm}: {((own.days <= horizon) & own.died).sum()} of {len(own)}"
        assert flat(found).count(line) == 1
        if arm != "none":
            alone = run(formula, data, treated=arm, control="none", horizon=horizon)
            assert found[arm].ate == alone.ate


def test_the_horizon_that_a_refusal_offers_is_accepted(data):
    years = data.assign(days=data.days / 365.25)
    with pytest.raises(hte.DataError, match="at most") as refusal:
        run(PLAIN, years, horizon=1_825)
    offered = float(str(refusal.value).split("at most ")[1].split(",")[0])
    assert run(PLAIN, years, horizon=offered).ate.estimate > 0


def test_units_and_the_order_of_rows_do_not_matter(data, result, same):
    weeks = data.assign(days=data.days / 8).sample(frac=1, random_state=0)
    same(result, run(FORMULA, weeks, "all", horizon=75, better="higher"))


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(days, code == 2)",
        "Surv(event=flag, time=days)",
        "Surv(`to end`, ~alive, type='right')",
        "Surv(end - start, fate == 'dead')",
        "Surv(span, I(code - 1))",
        "Surv(days, code == dead)",
    ],
)
def test_ways_to_write_it(data, outcome):
    dead, span = 2, pd.to_timedelta(data.days, "D")
    more = data.assign(
        code=data.died + dead - 1,
        flag=data.died.astype("boolean"),
        alive=data.died == 0,
        fate=np.where(data.died, "dead", "alive"),
        span=span,
        start=pd.Timestamp("2020-01-01"),
        end=pd.Timestamp("2020-01-01") + span,
        **{"to end": data.days},
    )
    found = hte.hte_test(f"{outcome} ~ w", more, "average", horizon=600)
    assert vars(found.ate) == pytest.approx(vars(run(PLAIN, data).ate))


def test_a_callers_own_surv_wins(data):
    def Surv(time, event):
        return time * event

    found = hte.hte_test(PLAIN, data, "average")
    assert found.ate == hte.hte_test("I(days * died) ~ w", data, "average").ate
    assert Surv(2, 0) == 0


def test_missing_times_and_events_are_counted(data):
    gappy = data.assign(days=data.days.mask(data.index < 3), died=data.died.mask(data.index > 394))
    found = run("Surv(days, died == 1) ~ w | . - due", gappy)
    assert found.n_dropped == 8 and found._record.context.dropped[0].detail == "days 3, died 5"
    assert found._record.context.covariates == ["x", "g"]


def test_times_of_zero_are_kept(data):
    early = data.assign(days=data.days.mask(data.index < 12, 0))
    found = run(PLAIN, early)
    assert found.mean_control.estimate == pytest.approx(restricted_mean(early[early.w == 0])[0])


def test_censoring_that_follows_a_covariate_is_allowed_for():
    data = trial(6_000, effect=lambda d: 0, lost=lambda d: 700 * np.exp(0.8 * d.w * d.x))
    found, naive = run(FORMULA, data), run(PLAIN, data)
    whole = hte.hte_test("np.minimum(due, 600) ~ w | x + g", data, "average").ate
    assert abs(found.ate.estimate - whole.estimate) < 1.5 * found.ate.std_error
    assert naive.ate.estimate - whole.estimate > 3 * found.ate.std_error
    assert facts(found)["predictors"] == ["x"] and facts(naive)["predictors"] == []


def test_with_an_instrument_censoring_may_follow_the_treatment_taken():
    """The frail refuse treatment, and those who refuse are soon lost."""
    data, rng = trial(8_000, effect=lambda d: 0), np.random.default_rng(1)
    refuses = (data.w == 1) & (np.log(data.due / 300) + rng.normal(0, 0.7, 8_000) < -0.5)
    left = np.ceil(rng.exponential(np.where(refuses, 300, 3_000)))
    data = data.assign(
        z=data.w, w=data.w * ~refuses, days=np.minimum(data.due, left), died=data.due <= left
    )
    found, blind = run(PLAIN, data, instrument="z"), run("Surv(days, died) ~ z", data).ate
    whole = hte.hte_test("np.minimum(due, 600) ~ w", data, "average", instrument="z").ate
    assert abs(found.ate.estimate - whole.estimate) < found.ate.std_error
    assert blind.conf_low > 0 and facts(found)["predictors"] == ["w"]


def test_censoring_that_follows_the_strata_is_found_and_a_short_one_warns():
    data = trial(1_000, lost=lambda d: np.where(d.g == "a", 100, 3_000))
    with pytest.warns(hte.HTEWarning, match="Short follow-up: given their g, .* earlier horizon="):
        assert facts(run(PLAIN, data, strata="g"))["predictors"] == ["g"]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_equal_curves_are_not_told_apart_by_their_censoring(order):
    """One arm is the other with more of its rows censored, so their pseudo-values differ widely."""
    both = trial(1_500, effect=lambda d: 0, lost=lambda d: 400)
    data = pd.concat([both.assign(w=1), both.assign(w=0, days=both.due, died=1)])
    found = run(PLAIN, data, ["equal", "dominance", "reverse-dominance"], order=order)
    assert found.tidy().pvalue.min() > 0.2


@pytest.mark.parametrize("order", [1, 2])
def test_early_harm_is_found_and_measured_on_the_curves(order):
    data = trial(1_200, effect=lambda d: np.where(d.x > -0.8, 0.6, -2), lost=lambda d: 2_000)
    found = run(PLAIN, data, ["average", "dominance"], order=order, better="higher")
    (place,) = found.where("dominance").itertuples()
    arms = [data[data.w == arm] for arm in (1, 0)]
    if order == 1:
        curves = [SurvfuncRight(arm.days, arm.died) for arm in arms]
        kept = [c.surv_prob[c.surv_times <= place.threshold][-1] for c in curves]
    else:
        kept = [restricted_mean(arm, place.threshold)[0] for arm in arms]
    assert found.ate.conf_low > 0 and place.estimate == pytest.approx(kept[1] - kept[0])
    measure = "chance of the event" if order == 1 else "mean time lost to the event"
    assert f"the {measure} by days = {place.threshold:g} changes by" in flat(found)


def test_where_sooner_is_better_order_two_weighs_the_long_waits():
    slower = trial(effect=lambda d: 0.8)
    found = run(PLAIN, slower, "reverse-dominance", order=2, better="lower")
    (place,) = found.where("reverse-dominance").itertuples()
    late = [
        restricted_mean(arm)[0] - restricted_mean(arm, place.threshold)[0]
        for _, arm in slower.groupby("w")
    ]
    assert place.estimate == pytest.approx(late[1] - late[0])
    assert "sooner is better" in flat(found) and "Time added" in found.summary(statistics=True)


def test_ratios_survive_negative_pseudo_values():
    data = trial(lost=lambda d: 500)
    found = run(FORMULA, data, "proportional")
    assert found._record.followups.source.sample.outcome_range[0] < 0
    means = np.minimum(data.due, 600).groupby(data.w).mean()
    assert (
        found.pvalue > 0.05 and found.ratio.conf_low < means[1] / means[0] < found.ratio.conf_high
    )


def test_a_subgroups_means_and_ratio_are_near_its_own_curves():
    data = trial(2_000)
    table = run("Surv(days, died) ~ w | g", data).subgroups("g", scale="ratio").set_index("level")
    for level, own in data.groupby("g"):
        control, treated = (restricted_mean(arm)[0] for _, arm in own.groupby("w"))
        found = table.loc[level, ["mean_treated", "mean_control", "estimate"]].tolist()
        assert found == pytest.approx([treated, control, treated / control], rel=0.005)


def test_every_estimate_and_plot_works_and_is_stored(result):
    stored = pickle.loads(pickle.dumps(result))
    assert str(stored) == str(result) and len(str(result).splitlines()) <= 45
    assert list(stored.drivers().term) == ["x", "g"] and len(stored.slopes()) == 2
    for kind in ("effect", "subgroups", "slopes", "distribution", "overlap", "null"):
        assert stored.plot(kind).has_data()
    plt.close("all")


def test_rare_events_bring_their_own_warning_and_no_other():
    data = trial(2_000, lost=lambda d: 3_000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(FORMULA, data, horizon=90)
    with pytest.warns(hte.HTEWarning) as caught:
        run(FORMULA, data.assign(died=data.died * (1 - data.w)), horizon=90)
    assert [str(each.message)[:30] for each in caught] == ["Few events: one arm of w has 0"]


def test_a_small_arm_without_events_is_not_tested(data):
    small = data[(data.w == 0) | (data.index < 40)]
    with pytest.raises(hte.DataError, match="smaller arm has 0 events"):
        run(PLAIN, small.assign(died=small.died * (1 - small.w)), "dominance", horizon=200)


@pytest.mark.parametrize("flag", ["CNSR", "PFS_CNSR", "isCensored", "alive"])
def test_a_flag_named_for_censoring_warns(data, flag):
    with pytest.warns(hte.HTEWarning, match=rf"write Surv\(days, {flag} == 0\)"):
        found = run(f"Surv(days, {flag}) ~ w", data.assign(**{flag: 1 - data.died}))
    assert dict(found._document().facts)["Event"] == f"{flag} = 1"


@pytest.mark.parametrize("event", ["uncensored", "not_censored", "CNSR == 0", "1 - CNSR"])
def test_a_flag_that_marks_the_event_does_not(data, event):
    more = data.assign(uncensored=data.died, not_censored=data.died, CNSR=1 - data.died)
    assert not run(f"Surv(days, {event}) ~ w", more).notes


@pytest.mark.parametrize(
    ("blank", "message"),
    [
        (lambda d: {"days": d.days.where(d.died == 1)}, "censored rows.*last time"),
        (lambda d: {"died": d.died.where(d.died == 1)}, "seem to be the censored.*last time"),
        (lambda d: d[["days", "died"]].where(d.died == 1), "seem to be the censored"),
        (lambda d: {"days": d.days.where(d.died == 0)}, "in one column"),
    ],
)
def test_blanks_that_are_the_censoring_are_refused(data, blank, message):
    with pytest.raises(hte.DataError, match=message):
        run(PLAIN, data.assign(**blank(data)))


def test_other_blanks_are_dropped_and_uneven_ones_warn(data):
    some = data.index % 3 == 0
    with pytest.warns(hte.HTEWarning, match="'days' is missing in .* censored rows, and in 0 of"):
        run(PLAIN, data.assign(days=data.days.mask(some & (data.died == 0))))
    with pytest.warns(hte.HTEWarning, match="attrition: died is missing"):
        run(PLAIN, data.assign(died=data.died.mask(some & (data.w == 1))))
    assert not run(PLAIN, data.assign(days=data.days.mask(some))).notes


@pytest.mark.parametrize("horizon", [0.5, None])
def test_times_that_differ_by_rounding_are_tied(data, horizon):
    exact = data.assign(days=np.ceil(data.days / 100) / 10, entry=data.x.round(1) + 9)
    near = exact.assign(leave=(exact.entry + exact.days).round(1))
    assert (near.leave - near.entry).nunique() > exact.days.nunique()
    found = run("Surv(leave - entry, died) ~ w", near, horizon=horizon)
    assert vars(found.ate) == pytest.approx(vars(run(PLAIN, exact, horizon=horizon).ate))


def test_once_everyone_has_died_any_horizon_will_do(data):
    found = run(PLAIN, data.assign(days=data.due, died=1), "all", horizon=1e6)
    assert vars(found.ate) == pytest.approx(vars(hte.hte_test("due ~ w", data, "average").ate))
    assert found["dominance"].pvalue > 0.5 and "nan" not in flat(found).split()


@pytest.mark.parametrize(("term", "advice"), [("strata", "strata="), ("cluster", r"\|\| x")])
def test_the_special_terms_of_r_point_to_their_roles(data, term, advice):
    with pytest.raises(hte.FormulaError, match=advice):
        run(f"{PLAIN} | x + {term}(g)", data)


def dropout(risk, w, rng, **columns):
    """No effect. The treated leave sooner where their risk is higher."""
    due = rng.exponential(600 * np.exp(-risk))
    left = rng.exponential(np.where(w, 700 * np.exp(-risk), 5_000))
    return pd.DataFrame({"days": np.minimum(due, left), "died": due <= left, "w": w} | columns)


@pytest.mark.parametrize("through", ["x0:x1", "the covariates together"])
def test_censoring_that_no_single_column_shows_is_allowed_for(through):
    rng, w = np.random.default_rng(0), np.arange(3_000) % 2
    x = rng.choice([-1, 1], (60 if " " in through else 3, 3_000))
    risk = x.sum(axis=0) / np.sqrt(len(x)) if " " in through else x[0] * x[1]
    data = dropout(risk, w, rng, **{f"x{j}": column for j, column in enumerate(x)})
    found = run(PLAIN + " | .", data)
    assert through in facts(found)["predictors"]
    assert found.ate.conf_low < 0 < found.ate.conf_high and run(PLAIN, data).ate.conf_low > 0


def test_censoring_that_follows_small_strata_is_reduced_and_named():
    rng, (site, place) = np.random.default_rng(0), np.divmod(np.arange(3_000), 10)
    data = dropout(rng.normal(size=300)[site], place % 2, rng, site=site)
    with pytest.warns(hte.HTEWarning, match="Both censoring and the event depend on site"):
        found = run(PLAIN, data, strata="site")
    assert abs(found.ate.estimate) < run(PLAIN, data).ate.estimate / 2


@pytest.fixture(scope="module")
def late_site():
    """Eight patients of a site that opened late, and was followed for a sixth of the horizon."""
    data = trial(lost=lambda d: 1e5)
    late = data.index < 8
    return data.assign(
        g=data.g.mask(late, "late"), days=data.days.mask(late, 100), died=data.died * ~late
    )


def test_a_level_that_was_not_followed_has_no_effect_however_small(late_site):
    with pytest.warns(hte.HTEWarning, match="nobody with g = late was followed.*days = 100"):
        found = run(FORMULA, late_site)
    for scale in ("difference", "ratio"):
        with pytest.warns(hte.HTEWarning, match="g = late.*not followed to the horizon"):
            table = found.subgroups("g", scale=scale).set_index("level")
        assert table.estimate.isna().to_dict() == {"a": False, "b": False, "late": True}
    assert table.nobs["late"] == 8
    assert not any("follow" in note for note in run(FORMULA, late_site, horizon=100).notes)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("Surv(days, code)", {}, r"'code' holds 1, 2.*code == 1\) or Surv\(days, code == 2\)"),
        ("Surv(days, 1 - cause)", {}, r"holds -1, 0, 1.*\(1 - cause\).isin\(\[...\]\)"),
        ("Surv(days, cause)", {}, r"'cause' holds 0, 1, 2.*cause.isin.*several causes"),
        ("Surv(days, fate)", {}, r"'fate' must hold numbers.*fate == 'alive'.*fate == 'dead'"),
        ("Surv(died, days)", {}, r"time comes first.*Surv\(days, died\)"),
        ("Surv(days - 30, died)", {}, "'days - 30' is negative in .* NaN"),
        ("Surv(end, died)", {}, "'end' holds dates.*Subtract the start"),
        ("Surv(days, fate == 'Dead')", {}, "no events: .*fate"),
        ("Surv(days, died)", {"horizon": 1}, "no events before the horizon.*later horizon="),
        ("Surv(days, died)", {"horizon": 9e3}, r"past the follow-up of w = .*at most \d+"),
        ("Surv(days, few)", {"horizon": 1_200}, "too late for w = .*under 5%.*at most"),
        ("Surv(days, died)", {"horizon": -1}, "one positive number"),
        ("Surv(days, died)", {"horizon": pd.Timedelta(9, "D")}, "durations are read as days"),
        ("days", {}, r"horizon= is for a censored time.*Surv\(days, event\)"),
        ("Surv(days)", {}, "needs a time and an event"),
        ("Surv(x, days, died)", {}, "a start and a stop"),
        ("Surv(x, days, type='interval2')", {}, "of another type"),
        ("Surv(days, died, origin=3)", {}, "leave origin= out"),
        ("Surv(days, days)", {}, "both the outcome and the event"),
        ("log(Surv(days, died))", {}, "only be the whole outcome"),
        *(
            ("Surv(days, died)", {"method": name, "null": "all"}, f"{name}.* a censored time")
            for name in ("crump", "hsu", "lee-whang", "maier", "owusu")
        ),
    ],
)
def test_refusals_name_the_column_and_the_remedy(data, outcome, options, message):
    more = data.assign(
        code=data.died + 1,
        cause=data.died * (1 + (data.g == "a")),
        fate=np.where(data.died, "dead", "alive"),
        end=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.days, "D"),
        few=data.died * (data.days < 60),
    )
    with pytest.raises(hte.HTEError, match=message):
        run(f"{outcome} ~ w | x", more, **options)


def test_the_event_cannot_be_a_covariate_and_dask_is_refused(data):
    with pytest.raises(hte.FormulaError, match="event 'died' is also among the covariates"):
        run(FORMULA + " + died", data)
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(hte.HTEError, match="Surv.*Dask.*compute"):
        run(FORMULA, dd.from_pandas(data, npartitions=2))


@given(st.integers(0, 10**6), st.sampled_from([30, 60, 120]), st.sampled_from([None, 2, 10]))
@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_the_censoring_model_ignores_units_and_the_order_of_rows(seed, n, size):
    rng, w = np.random.default_rng(seed), np.arange(n) % 2
    x, site = rng.normal(size=(2, n)), np.arange(n) // (size or n)
    risk = x[0] * x[1] + x[0] + rng.normal(size=n)[site] * bool(size)
    data = dropout(risk, w, rng, a=x[0], b=x[1], site=site)
    other = data.assign(a=5 - 100 * data.a, site=-data.site).sample(frac=1, random_state=0)
    options = {"horizon": None, "strata": "site" if size else None}
    first, second = (run(PLAIN + " | a + b", each, **options) for each in (data, other))
    assert facts(first) == facts(second)
    assert vars(first.ate) == pytest.approx(vars(second.ate), rel=1e-5)
