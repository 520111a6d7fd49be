"""cross_sections=: the estimates against statsmodels, and what it reads, says and refuses."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from panels import GROUPS, sections

import hte

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")
DATA = sections()
TWO = sections(states=2, rows=600, starts=[2002], periods=2)
NEVER = DATA["first"] > 3000


def run(data=DATA, formula="y ~ treat", null="average", **options):
    return hte.hte_test(formula, data, null, **{"cross_sections": GROUPS, "n_boot": 99} | options)


def flat(result):
    return " ".join(str(result).split())


def imputed(data, formula="y ~ C(state) + C(year)", weights=None):
    """The treated rows, each with its excess over a regression that is fitted to the others."""
    data = data.assign(weight=data[weights] if weights else 1.0)
    untreated, treated = data.query("treat == 0"), data.query("treat == 1")
    fit = smf.wls(formula, untreated, weights=untreated["weight"]).fit()
    return treated.assign(excess=treated["y"] - fit.predict(treated))


def test_kentucky_is_the_textbooks_regression():
    data = hte.datasets.load("injury")
    result = run(data, "log(durat) ~ I(highearn * afchnge)", cross_sections=("highearn", "afchnge"))
    fit = smf.ols("np.log(durat) ~ highearn * afchnge", data).fit(cov_type="HC2")
    assert round(result.ate.estimate, 4) == 0.1906
    assert result.ate.estimate == pytest.approx(fit.params.iloc[-1])
    assert result.ate.std_error == pytest.approx(fit.bse.iloc[-1])
    event = result.events().iloc[1]
    assert [event["estimate"], event["std_error"]] == pytest.approx([0.1906, 0.0690], abs=1e-4)
    assert result.cohorts().iloc[0].tolist() == pytest.approx([1, *vars(result.ate).values(), 1161])
    assert (result.n_clusters, result.pretrends, result.placebo) == (None, None, None)
    assert "rows are taken as independent" in result.notes[0]


@pytest.mark.parametrize("weights", [None, "size"])
def test_the_effects_are_the_imputation_estimators(weights):
    data = DATA.query("not (state == 1 and year == 2001) and not (state == 8 and year == 2004)")
    result, rows = run(data, weights=weights), imputed(data, weights=weights)

    def mean(rows, name="excess"):
        return np.average(rows[name], weights=rows["weight"])

    assert result.ate.estimate == pytest.approx(mean(rows), abs=1e-5)
    assert result.mean_treated.estimate == pytest.approx(mean(rows, "y"), abs=1e-5)
    assert result.mean_control.estimate == pytest.approx(mean(rows, "y") - mean(rows), abs=1e-5)
    expected = [[first, mean(own), len(own)] for first, own in rows.groupby("first")]
    np.testing.assert_allclose(result.cohorts()[["cohort", "estimate", "nobs"]], expected)
    assert (result.n_clusters, result.n_treated, result.nobs) == (12, len(rows), len(data))


def test_a_covariates_slope_differs_by_cohort_and_period():
    data = DATA.assign(big=1.0 * (DATA["x"] + (DATA["first"] < 3000) > 0))
    data["y"] += data["big"] * data["year"] % 2001
    rows = imputed(
        data, "y ~ C(state) + C(year) * big + I(first == 2003):big + I(first == 2005):big"
    )
    assert run(data, "y ~ treat | big").ate.estimate == pytest.approx(rows.excess.mean(), abs=1e-5)


def test_one_date_gives_the_regressions_event_study_and_its_clustered_errors():
    cells = sections(states=40, rows=6000, starts=[2004]).groupby(list(GROUPS))
    data = cells.head(8)
    assert (data.groupby(list(GROUPS)).size() == 8).all()
    result, clustered = run(data), {"cov_type": "cluster", "cov_kwds": {"groups": data["state"]}}
    data = data.assign(time=(data["year"] - data["first"]).replace(-np.inf, -1), ever=data["first"])
    fit = smf.ols("y ~ C(time, Treatment(-1)) + C(ever) + C(year)", data).fit(**clustered)
    events = result.events().query("time != -1")
    assert events["time"].tolist() == [-3, -2, 0, 1, 2] and set(events["nobs"]) == {160}
    np.testing.assert_allclose(events["estimate"], fit.params[1:6])
    np.testing.assert_allclose(events["std_error"], fit.bse[1:6], rtol=0.02)
    assert result.placebo.estimate == pytest.approx(-fit.params.iloc[2])
    fit = smf.ols("y ~ treat + C(ever) + C(year)", data).fit(**clustered)
    assert result.ate.estimate == pytest.approx(fit.params["treat"], abs=1e-5)
    assert result.ate.std_error == pytest.approx(fit.bse["treat"], rel=0.03)
    width = (result.ate.conf_high - result.ate.estimate) / result.ate.std_error
    assert width == pytest.approx(2.024, abs=0.03)  # t with 38 degrees of freedom


def test_a_varying_effect_is_found_estimated_drawn_and_stored():
    data = sections(states=24, rows=2500, effect=0.0)
    data = data.assign(
        y=data["y"] + data["treat"] * data["x"], z=data["z"].mask(data.index % 9 == 0)
    )
    result = run(data, "y ~ treat | x + z", "all", missing="keep", better="higher")
    assert [test.null for test in result] == ["average", "zero", "constant", "nonnegative"]
    assert result["constant"].reject and result["nonnegative"].reject and result.nobs == len(data)
    assert not (result["average"].reject or result.pretrends.reject)
    assert result.slopes()["estimate"][0] == pytest.approx(1, abs=0.25)
    assert result.drivers().set_index("term")["pvalue"].idxmin() == "x"
    quarters = result.subgroups("x")
    assert quarters["estimate"].tolist() == pytest.approx([-1.27, -0.32, 0.32, 1.27], abs=0.45)
    assert quarters["nobs"].sum() == result.n_treated
    assert result.scores().mean() == pytest.approx(result.ate.estimate)

    stored = pickle.loads(pickle.dumps(result))
    assert (str(stored), stored.pretrends) == (str(result), result.pretrends)
    assert stored.cohorts().equals(result.cohorts()) and b"numpy" not in pickle.dumps(result)
    points = [each.lines[0].get_xydata() for each in stored.plot("events").containers]
    np.testing.assert_allclose(np.vstack(points), result.events().query("time != -1").iloc[:, :2])
    plt.close("all")
    for kind in ("overlap", "distribution"):
        with pytest.raises(hte.DataError, match=f'cross_sections= there is no plot."{kind}'):
            stored.plot(kind)


@pytest.mark.parametrize("drift", ["1", "x"])
def test_earlier_trends_are_tested_on_average_and_in_subgroups(drift):
    data = sections(states=24, rows=2000, starts=[2005])
    data["y"] += 0.6 * (data["year"] - 2001) * (data["first"] < 3000) * data.eval(drift)
    with pytest.warns(hte.HTEWarning, match="trends were not parallel"):
        result = run(data, "y ~ treat | x + z", by="x")
    assert result.pretrends.reject
    assert (result.pretrends.details["pvalue_periods"] < 0.05) == (drift == "1")


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_levels_names_and_the_order_of_rows_do_not_matter(seed):
    rng, data = np.random.default_rng(seed), sections(rows=500)
    levels = 10 * rng.normal(size=12)[data["state"]] + rng.normal(size=6)[data["year"] - 2001]
    moved = data.assign(y=data["y"] + levels, state=rng.permutation(12)[data["state"]].astype(str))
    moved = moved.assign(year="2019Q" + (data["year"] - 2000).astype(str)).sample(
        frac=1, random_state=1
    )
    first, second = run(data), run(moved)
    assert vars(second.ate) == pytest.approx(vars(first.ate), rel=1e-3)
    np.testing.assert_allclose(second.events().iloc[:, :3], first.events().iloc[:, :3], atol=1e-8)
    assert second.cohorts()["cohort"].tolist() == ["2019Q3", "2019Q5"]


def test_two_earlier_periods_are_enough_to_test():
    data = sections(states=2, rows=600, starts=[2003], periods=3)
    test = run(data).pretrends
    fit = smf.ols("y ~ C(state) * C(year)", data.query("year < 2003")).fit(cov_type="HC2")
    assert test.details["pvalue_trend"] == pytest.approx(fit.pvalues.iloc[-1], abs=0.01)
    assert test.details["pvalue_periods"] == pytest.approx(fit.pvalues.iloc[-1], abs=0.01)


def test_a_large_sample_gives_the_same_estimate():
    data = sections(rows=21_000, starts=[2002], periods=3)
    assert run(data).ate.estimate == pytest.approx(imputed(data)["excess"].mean(), abs=1e-5)


def test_every_lost_row_is_counted():
    data = DATA.query("first < 3000").astype({"state": float})
    early = DATA.query("state == 7").assign(treat=1)
    extra = [
        early,
        data.head(3).assign(state=np.nan),
        DATA.query("state == 1").head(1).assign(year=1990, treat=0),
    ]
    result, late = run(pd.concat([data, *extra])), data["year"] >= 2005
    assert result.ate.estimate == pytest.approx(imputed(data[~late])["excess"].mean(), abs=1e-5)
    assert (
        f"3 without a group or a period (state 3); {len(early)} in 1 group treated from the start; "
        f"1 in year = 1990, when almost no group is seen; {late.sum()} in year = 2005, 2006, when "
        "no group is untreated" in flat(result)
    )
    assert "3 not yet treated" in flat(result)


def test_which_units_are_taken_as_independent():
    with pytest.warns(hte.HTEWarning, match=r"too few to cluster \(1 treated, 6 not\)"):
        assert run(DATA[NEVER | (DATA["state"] == 0)]).n_clusters is None
    with pytest.warns(hte.HTEWarning, match="split the groups of state.*Leave the cluster out"):
        assert run(DATA.assign(town=DATA.index % 90), "y ~ treat || town").n_clusters == 90
    coarser = run(DATA.assign(region=DATA["state"] // 2), "y ~ treat || region")
    assert coarser.n_clusters == 6 and "split" not in flat(coarser)


def test_a_few_groups_with_one_row_a_period_are_a_panel():
    means = DATA.groupby(list(GROUPS), as_index=False)[["y", "treat", "first"]].mean()
    never, adopters = means["first"] > 3000, means.query("treat > 0")["state"].unique()
    with pytest.raises(hte.DataError, match=r"one row a period.*\(1 treated, 6 not\).*lone group"):
        run(means[never | (means["state"] == adopters[0])])
    few = means[means["state"].isin([*adopters[:3], *means["state"][never].unique()[:3]])]
    with pytest.raises(hte.DataError, match=r"Pass panel=\('state', 'year'\) in place"):
        run(few)
    assert run(few, cross_sections=None, panel=GROUPS).n_clusters == 6
    assert run(means).n_clusters == 12


def test_several_outcomes_and_words_for_the_periods():
    data = TWO.assign(year=TWO["year"].map({2001: "Before", 2002: "After"}))
    both = run(data, "y + z ~ treat | x")
    assert both["z"].ate == run(TWO, "z ~ treat | x").ate
    assert both["y"].cohorts()["cohort"].tolist() == ["After"]


@pytest.mark.parametrize(
    ("data", "formula", "says"),
    [
        (DATA.query("state != 3 or year == 2002"), "", "only one period, such as state = 3"),
        (DATA.assign(state=DATA.index), "", "1,500 groups .* only one period"),
        (DATA, "y ~ I(treat * (x > 0))", "differs among the rows of state = 3 at year = 2005"),
        (DATA, "y ~ I(first < 3000)", r"never changes within a group.*I\(group \* post\)"),
        (DATA, "y ~ I(treat * (year != 2004))", "switches off in 3 groups.*year = 2004"),
        (DATA.query("first == 2003"), "", "has an untreated comparison"),
        (DATA[(DATA["year"] > 2003) == NEVER].query("first != 2005"), "", "untreated comparison"),
        (DATA.replace(np.inf, 0), "y ~ I(year >= first)", "If 0 means never"),
        (DATA.replace(np.inf, np.nan), "y ~ I(year >= first)", "'first' is missing"),
        (DATA.assign(year=DATA.index), "", "1,500 periods; the limits"),
        (DATA.assign(year=np.nan), "", "1,500 of 1,500 rows lack"),
        (DATA, "y ~ treat | C(state)", "group 'state' is among the covariates"),
        (DATA, "y ~ treat | x + year", "period 'year' is among the covariates"),
        (DATA.assign(g=DATA["treat"] * (DATA["x"] > 1)), "y ~ treat | g", "cannot tell what 'g'"),
        (DATA, "y ~ treat || state + x", "cross_sections= cannot take an exposure"),
        (DATA, "Surv(size, x > 0) ~ treat", "cross_sections= cannot take Surv"),
    ],
)
def test_data_that_cannot_be_analysed(data, formula, says):
    with pytest.raises(hte.HTEError, match=says):
        run(data, formula or "y ~ treat")


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"cross_sections": "state"}, "two columns, the group and then"),
        ({"cross_sections": ("state", "Year")}, "Did you mean 'year'"),
        ({"cross_sections": ("year", "state")}, "names the group first"),
        ({"panel": GROUPS}, "panel= cannot take cross_sections="),
        ({"null": "dominance"}, 'cross_sections= cannot test null="dominance"'),
        ({"null": "proportional"}, "log(y)"),
        ({"method": "crump"}, 'method="crump" cannot take cross_sections='),
        ({"formula": "y ~ I(treat * year)", "control": 0}, "cannot take several arms"),
        ({"data": DATA.assign(year=DATA["year"].shift()), "missing": "raise"}, "1 of 1,500 rows"),
        *(
            ({option: value}, f"cross_sections= cannot take {option}=")
            for option, value in [
                ("order", 2),
                ("instrument", "z"),
                ("propensity", 0.5),
                ("trim", 0.1),
                ("strata", "first"),
                ("target", "overlap"),
            ]
        ),
    ],
)
def test_options_that_cannot_be_honoured(options, says):
    with pytest.raises(hte.HTEError, match=re.escape(says)):
        run(**options)


def test_older_errors_offer_a_call_that_runs():
    data = TWO.assign(group=1 - TWO["state"], post=TWO["year"] - 2001, period=TWO["year"])
    for formula, options in [
        ("y ~ treat", {"panel": GROUPS}),
        ("y ~ group * post", {}),
        ("y ~ treat | group * post", {}),
    ]:
        with pytest.raises(hte.HTEError) as error:
            hte.hte_test(formula, data, **options)
        keys = re.search(r"""cross_sections=\(.(\w+)., .(\w+).\)""", str(error.value)).groups()
        found = run(data, "y ~ I(group * post)", cross_sections=keys)
        assert found.ate.estimate == pytest.approx(imputed(data)["excess"].mean())


def test_other_designs_have_no_event_study():
    result = hte.hte_test("y ~ treat", TWO, "average")
    assert result.pretrends is None
    for member in (result.events, result.cohorts):
        with pytest.raises(hte.HTEError, match="panel=.*cross_sections="):
            member()
