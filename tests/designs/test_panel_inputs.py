"""panel=: what it reads, counts, says and refuses."""

import re

import numpy as np
import pandas as pd
import pytest
from panels import KEYS, staggered

import hte

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")
DATA = staggered(units=120)
SEASONS = ["winter", "spring", "summer", "autumn", "fall", "end"]


def average(data=DATA, formula="y ~ treat", null="average", **options):
    return hte.hte_test(formula, data, null, **{"panel": KEYS} | options)


def facts(result):
    return result._record.context.design_facts


def flat(result):
    return " ".join(str(result).split())


def years(values):
    return DATA.assign(year=pd.Series(values).iloc[DATA["year"] - 2001].array)


@pytest.mark.parametrize(
    ("data", "first"),
    [
        (years([-3, 0.5, 9, 10, 200, 201]), "0.5"),
        (years(["8", "9", "10", "11", "12", "100"]), "9"),
        (years(pd.date_range("2020-11-01", periods=6, freq="MS")), "2020-12-01"),
        (years(pd.date_range("2020-11-01", periods=6, tz="Asia/Tokyo")), "2020-11-02"),
        (years(pd.date_range("2020-11-01", periods=6).date), "2020-11-02"),
        (years([f"2020-{month}-01" for month in range(7, 13)]), "2020-8-01"),
        (years(["2019-10", "2019-11", "2019-12", "2020-1", "2020-02", "2020-10"]), "2019-11"),
        (years(["2019Q3", "2019Q4", "2020Q1", "2020-Q2", "2020 q3", "2020Q4"]), "2019Q4"),
        (years([f"2019m{month}" for month in range(7, 13)]), "2019m8"),
        (years(["Q4 2018", "Q1 2019", "Q2 2019", "Q3 2019", "Q4 2019", "Q1 2020"]), "Q1 2019"),
        (years(pd.date_range("2019-10", periods=6, freq="MS").strftime("%b %Y")), "Nov 2019"),
        (years(pd.period_range("2020Q3", periods=6, freq="Q")), "2020Q4"),
        (years(pd.Categorical(SEASONS, ["unused", *SEASONS], ordered=True)), "spring"),
        (years(pd.Categorical(range(6), range(5, -1, -1))), "1"),
        (DATA.astype({"unit": "category", "year": "int16", "treat": bool}), "2002"),
        (DATA.convert_dtypes(), "2002"),
        (DATA.assign(unit=[u if i % 2 else str(u) for i, u in enumerate(DATA["unit"])]), "2002"),
        (DATA.to_dict("list"), "2002"),
    ],
)
def test_any_kind_of_key_gives_the_same(data, first):
    result = average(data)
    assert vars(result.ate) == pytest.approx(vars(average().ate))
    assert facts(result)["cohorts"][0][0] == first


def test_labels_of_the_treatment_and_a_dot():
    data = DATA[["unit", "year", "y", "x"]].assign(law=np.where(DATA["treat"], "on", "off"))
    assert average(data, "y ~ law | .", treated="on").ate == average(formula="y ~ treat | x").ate


def test_the_data_are_left_alone():
    data = DATA.copy()
    average(data, "y ~ treat | x || state", weights="size")
    pd.testing.assert_frame_equal(data, DATA)


def test_every_lost_unit_is_counted():
    data = DATA.astype({"unit": float})
    early, never = (data.query(f"first == {g}")["unit"].unique() for g in (2004, "inf"))
    data.loc[data["unit"] == early[0], "treat"] = 1
    data.loc[(data["unit"] == early[1]) & (data["year"] == 2003), "y"] = np.nan
    data.loc[(data["unit"] == early[2]) & (data["year"] == 2001), "unit"] = np.nan  # not needed
    data.loc[data["unit"] == early[3], "x"] = np.nan
    data.loc[data["unit"] == never[0], "size"] = 0
    # It enters the panel already treated.
    data = data[(data["unit"] != early[4]) | (data["year"] >= 2005)]
    result = average(data, "y ~ treat | x", weights="size")
    assert (
        "Dropped 2 with missing values (y 1, unit 1); 8 belonging to 2 units treated from the "
        "start; 5 belonging to 1 unit without a needed period; 6 belonging to 1 unit missing 'x' "
        "just before adoption; 6 belonging to 1 unit with zero weight" in flat(result)
    )
    assert (result.n_dropped, result.n_clusters) == (27, 115)
    assert average(data, "y ~ treat | x", weights="size", missing="keep").n_clusters == 116


def test_a_period_without_outcomes_is_no_period():
    data = DATA.assign(y=DATA["y"].mask(DATA["year"] == 2003))
    assert average(data).ate == average(DATA.query("year != 2003")).ate
    assert average(data).n_treated == average().n_treated


def test_a_nearly_empty_period_is_named():
    data = DATA[(DATA["year"] != 2003) | (DATA["unit"] < 20)]
    with pytest.warns(hte.HTEWarning, match="treated units were dropped.* year = 2003"):
        average(data)


@pytest.mark.parametrize("year", [2009, 2003.5, 1990])
@pytest.mark.parametrize("rows", [1, 5])
def test_a_stray_period_costs_its_own_rows(year, rows):
    stray = DATA.query("year == 2003").head(rows).assign(year=year, y=50.0)
    stray["treat"] = 1 * (stray["year"] >= stray["first"])
    result = average(pd.concat([DATA, stray]))
    assert vars(result.ate) == pytest.approx(vars(average().ate))
    assert result.n_dropped == rows and f"year = {year}" in flat(result)


def test_a_gap_costs_one_change_and_not_the_unit():
    unit = DATA.query("first == 2002")["unit"].iloc[0]
    result, whole = average(DATA.query(f"unit != {unit} or year != 2005")), average()
    assert (result.nobs, result.n_dropped) == (whole.nobs, 0)
    assert (whole.events()["nobs"] - result.events()["nobs"]).tolist() == [0] * 8 + [1, 0]
    assert "Gaps take 1 of" in flat(result)


def test_a_period_that_a_cohort_lacks_is_left_out_and_named():
    result = average(DATA.query("first != 2002 or year != 2006"))
    assert result.events()["time"].max() == 3 and "2006 for 2002" in flat(result)
    cut = average(DATA.query("year < 2006 and first != 2006")).cohorts()["estimate"][0]
    assert result.cohorts()["estimate"][0] == pytest.approx(cut)


def test_a_covariate_that_is_recorded_once_is_not_lost_quietly():
    with pytest.warns(hte.HTEWarning, match="changes were dropped for missing 'x'.*ffill"):
        average(DATA.assign(x=DATA["x"].where(DATA["year"] == 2001)), "y ~ treat | x")


def test_few_units_are_called_by_their_name():
    with pytest.warns(hte.HTEWarning, match="Few clusters: unit has 16,"):
        average(DATA.query("unit < 16"))


def test_units_are_counted_by_cohort():
    *sizes, never = DATA.groupby("first")["unit"].nunique().tolist()
    result = average(formula="y ~ treat | x")
    found = facts(result)
    assert dict(found["cohorts"]) == dict(zip(["2002", "2004", "2006"], sizes, strict=True))
    assert (result.n_treated, result.n_control) == (sum(sizes), 3 * never)
    assert (found["untreated"], found["adopt_later"]) == (never, False)
    assert found["placebo"]["treated"] == sum(sizes[1:])


def test_diverging_trends_warn():
    data = DATA.assign(y=DATA["y"] + 2 * DATA["year"] * (DATA["first"] < 3000))
    with pytest.warns(hte.HTEWarning, match="trends were not parallel"):
        result = average(data)
    assert result.placebo.conf_low < 2 < result.placebo.conf_high
    assert result.pretrends.reject


def test_a_placebo_that_cannot_be_had_costs_only_itself():
    data = staggered(units=120, starts=[2004])
    result = average(data.assign(y=data["y"] * (data["year"] >= 2004)))
    assert result.placebo is None and result.pretrends is None
    assert result.events()["estimate"][:3].tolist() == [0, 0, 0]


def test_the_period_as_a_covariate_compares_cohorts():
    result = average(staggered(), "y ~ treat | C(year)")
    assert "compares the cohorts' effects" in flat(result)
    assert result.subgroups()["estimate"].tolist() == pytest.approx([0.9, 0.6, 0.3], abs=0.35)


NEVER = DATA["first"] > 3000
LONE = DATA.loc[~NEVER, "unit"].iloc[0]


@pytest.mark.parametrize(
    ("data", "formula", "says"),
    [
        (
            pd.concat([DATA, DATA[7:9]]),
            "",
            "unit = 1 with year = 2002 .*2 repeats.*cross_sections=",
        ),
        (
            DATA.assign(treat=DATA["treat"] * (DATA["year"] != 2005)),
            "",
            "switches off.*year = 2005",
        ),
        (DATA.query("first == 2004"), "", "'treat' has an untreated comparison"),
        (DATA.assign(x=DATA["x"].mask(NEVER)), "y ~ treat | x", "comparison.*missing 'x' just"),
        (DATA[NEVER | (DATA["unit"] == LONE)], "", f"Only one unit, unit = {LONE}, takes up"),
        (DATA[~NEVER | (DATA["unit"] == DATA["unit"][NEVER].max())], "", "stays without 'treat'"),
        (DATA, "y ~ first", "'first' never changes within a unit.*first > 0"),
        (DATA, "y ~ I(treat * (year - 2000))", "not several arms or doses"),
        (DATA.replace(np.inf, 0), "y ~ I(year >= first)", r"If 0 means never, write I\(\(first"),
        (DATA.replace(np.inf, 0).eval("first = first * 0.9999"), "y ~ I(year > first)", "0 means"),
        (DATA.replace(np.inf, -1), "y ~ I(year >= first)", "If -1 means never"),
        (DATA.replace(np.inf, 0), "y ~ treat | C(first)", r"which cohort.*cohorts\(\).*C\(year\)"),
        (DATA, "y ~ treat || unit + state", "keep only the coarser"),
        (years(["2019Q3", "2019Q4", "2020-01", "2020-2", "2020-3", "2020-4"]), "", "holds text"),
        (DATA.replace(np.inf, np.nan), "y ~ I(year >= first)", "'first' is missing. If they were"),
        (years(SEASONS), "", "'year' holds text.*ordered=True"),
        (years(pd.Categorical(SEASONS)), "", "'year' holds text"),
        (years([f"2020.{month}" for month in range(6, 12)]), "", "'year' holds text"),
        (years([f"01/0{month}/2020" for month in range(1, 7)]), "", "'year' holds text"),
        (DATA.set_index(["unit", "year"]), "", "in the index.*reset_index"),
        (DATA, "y ~ treat || year", "'year' changes within 120 units"),
        (DATA, "y ~ treat | C(unit)", "'unit' is among the covariates"),
        (DATA, "y ~ treat || state + x", "panel= cannot take an exposure"),
        (DATA, "Surv(size, x > 0) ~ treat", "panel= cannot take Surv"),
        (DATA, "log(y) ~ treat", r"log\(y\) is infinite or undefined"),
        (DATA, "x ~ treat", "'the change in x' is 0 in every row"),
    ],
)
def test_a_panel_that_cannot_be_analysed(data, formula, says):
    with pytest.raises(hte.HTEError, match=says):
        average(data, formula or "y ~ treat")


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"panel": "unit"}, "two columns"),
        ({"panel": ("unit", "unit")}, "two columns"),
        ({"panel": ("unit", "Year")}, "Did you mean 'year'"),
        ({"panel": ("year", "unit")}, "unit first"),
        ({"null": "dominance"}, 'null="dominance": parallel trends'),
        ({"null": ["all", "equal"]}, 'null="equal": parallel trends'),
        ({"null": "proportional"}, "log(y)"),
        ({"order": 2}, "order="),
        ({"instrument": "state"}, "instrument="),
        ({"propensity": 0.5}, "propensity="),
        ({"propensity": "size"}, "propensity="),
        ({"method": "crump"}, 'method="crump" cannot take panel='),
        ({"strata": "unit"}, "strata= names 'unit'"),
        ({"weights": "x"}, "'x' are negative"),
        ({"data": DATA[:-1], "missing": "raise"}, "The panel has gaps: 1 outcome"),
    ],
)
def test_options_that_a_panel_cannot_honour(options, says):
    with pytest.raises(hte.HTEError, match=re.escape(says)):
        average(**options)


def test_dask_and_the_distributions_are_refused():
    with pytest.raises(hte.HTEError, match="parallel trends"):
        average().plot("distribution")
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(hte.HTEError, match="panel= cannot take a Dask"):
        average(dd.from_pandas(DATA, npartitions=2))


def test_several_outcomes_are_the_single_calls():
    data = DATA.assign(z=DATA["z"].mask(DATA.index % 50 == 0))
    both = average(data, "y + z ~ treat | x")
    for name in ("y", "z"):
        alone = average(data, f"{name} ~ treat | x")
        assert (both[name].ate, both[name].placebo) == (alone.ate, alone.placebo)


@pytest.mark.parametrize("starts", [[2004], [2002, 2004, 2006]])
def test_units_passed_as_strata_get_a_note(starts):
    data = staggered(units=60, starts=starts).sample(frac=1, random_state=0)
    assert "Pass panel=('unit', 'year')" in flat(average(data, panel=None, strata="unit"))
    with pytest.raises(hte.DataError, match="determined by.*panel="):
        average(data, "y ~ treat | year", panel=None, strata="unit")


@pytest.mark.parametrize("order", ["crossover", "control first"])
def test_pairs_are_not_taken_for_a_panel(order):
    data = DATA.query("year <= 2002")
    data = data.assign(treat=(data["year"] + data["unit"] * (order == "crossover")) % 2 == 0)
    assert "panel=" not in flat(average(data, panel=None, strata="unit"))
