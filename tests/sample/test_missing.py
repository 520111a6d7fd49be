"""missing="keep": rows that lack covariates stay, and no fill value matters."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import hte
from hte import hte_test

ENGINES = pytest.mark.parametrize("engine", ["formulaic", "patsy"])


@pytest.fixture
def gappy(frame):
    rows = frame.index
    return frame.assign(
        a=frame.a.mask(rows % 5 == 0) + 2000,
        b=frame.b.mask(rows % 7 == 0),
        g=frame.g.mask(rows % 6 == 0),
    )


def columns(sample):
    """The design's columns, with the rows in the order of their outcomes."""
    design, pilot = sample.about.covariates, sample.pilot
    return pd.DataFrame(pilot.x[design.rows].T[np.argsort(pilot.y)], columns=design.columns)


def test_a_number_gets_an_indicator_and_a_row_of_its_own(read, gappy):
    sample = read("y ~ w | a + s", gappy, missing="keep")
    design, a = sample.about.covariates, gappy.sort_values("y").a.to_numpy()
    assert design.columns == ("a", "a missing", "s") and sample.n == 400
    assert [len(term.rows) for term in design.terms] == [2, 1]
    assert [(v.gaps, v.row in design.rows) for v in design.variables] == [
        (True, False),
        (False, True),
    ]
    np.testing.assert_array_equal(
        sample.pilot.x[design.variables[0].row][sample.pilot.y.argsort()], a
    )
    np.testing.assert_allclose(columns(sample).a, np.nan_to_num(a, nan=np.nanmean(a)))
    np.testing.assert_array_equal(columns(sample)["a missing"], np.isnan(a))
    assert "kept (a 80)" in sample.about.notes[0] and sample.about.dropped == []


@pytest.mark.parametrize(
    "term, levels",
    [
        ("g", ("north", "south", "west", "missing")),
        ("C(a > 2040)", ("False", "True", "missing")),
        ("I(g.str.replace('west', 'missing'))", ("missing", "north", "south", "(missing)")),
    ],
)
def test_missing_is_a_factors_last_level(read, gappy, term, levels):
    sample = read(f"y ~ w | {term}", gappy, missing="keep")
    (variable,) = sample.about.covariates.variables
    assert variable.levels == levels and not variable.gaps
    absent = gappy["a" if "2040" in term else "g"].isna().sum()
    assert (sample.pilot.x[variable.row] == len(levels) - 1).sum() == absent


@ENGINES
@pytest.mark.parametrize(
    "terms", ["bs(a, df=5)", "center(a) + I(a > 2040)", "log(a) + a:s", "a + a:C(e)"]
)
def test_terms_are_learned_from_the_observed_and_constant_elsewhere(read, gappy, engine, terms):
    kept, dropped = (
        columns(read(f"y ~ w | {terms}", gappy, missing=missing, engine=engine))
        for missing in ("keep", "drop")
    )
    absent = kept.pop("a missing") == 1
    np.testing.assert_allclose(kept[~absent], dropped)
    assert (kept[absent].nunique() == 1).all() and absent.sum() == 80


@ENGINES
def test_crump_equals_a_regression_with_indicators(gappy, engine):
    result = hte_test(
        "y ~ w | a * b + g", gappy, "constant", method="crump", missing="keep", engine=engine
    )
    made = gappy.assign(no_a=1.0 * gappy.a.isna(), no_b=1.0 * gappy.b.isna(), a=gappy.a - 2000)
    made = made.fillna({"a": 0, "b": 0, "g": "none"})
    fit = smf.ols("y ~ w * ((a + no_a) * (b + no_b) + g)", made).fit(cov_type="HC0")
    tested = np.eye(len(fit.params))[fit.params.index.str.startswith("w:")]
    assert result.df == 11
    assert result.statistic == pytest.approx(fit.wald_test(tested, scalar=True).statistic, 1e-4)


@pytest.mark.parametrize("terms", ["a * e", "a + e + I(a * e)", "a * g", "a * b * e"])
def test_a_products_slope_is_that_of_the_rows_that_have_it(read, gappy, terms):
    slopes = []
    for missing in ("keep", "drop"):
        data = gappy.assign(g=gappy.g.fillna("none"))
        sample = read(f"y ~ w | {terms}", data, missing=missing)
        x = columns(sample)
        fit = np.linalg.lstsq(x.assign(one=1), np.sort(sample.pilot.y), rcond=None)
        assert fit[2] == x.shape[1] + 1
        slopes.append(dict(zip(x, fit[0], strict=False)))
    assert {name: slopes[0][name] for name in slopes[1]} == pytest.approx(slopes[1], rel=1e-4)


def test_other_roles_are_still_dropped(read, gappy):
    gappy.loc[gappy.a.isna(), "y"] = np.nan
    sample = read("y ~ w | a + b + g || g", gappy, missing="keep")
    assert sample.n == len(gappy.dropna(subset=["y", "g"]))
    assert sample.about.covariates.columns == ("a", "b", "b missing", "g[T.south]", "g[T.west]")


def test_by_has_its_own_indicator(read, gappy):
    assert read("y ~ w | a + b", gappy, missing="keep", by="b").about.by.columns == (
        "b",
        "b missing",
    )


@pytest.mark.parametrize("terms", ["a + b + g", "bs(a, df=4) + log(a):g + C(b > 0)"])
def test_dask_keeps_the_same(read, gappy, terms):
    gappy.loc[:99, ["a", "g"]] = None  # a whole partition
    lazy = dd.from_pandas(gappy, npartitions=4)
    found, expected = (read(f"y ~ w | {terms}", data, missing="keep") for data in (lazy, gappy))
    pd.testing.assert_frame_equal(columns(found), columns(expected))


@pytest.mark.parametrize(
    "terms, change, message",
    [
        ("b", {"b": np.nan}, "'b' is missing in all"),
        (
            "b",
            {"b": lambda d: d.b.mask(d.index == 1, np.inf)},
            "b is infinite or undefined in 1 row",
        ),
        ("log(b)", {}, r"log\(b\) is infinite or undefined"),
    ],
)
def test_undefined_is_not_missing(read, gappy, terms, change, message):
    with pytest.raises(hte.DataError, match=message):
        read(f"y ~ w | {terms}", gappy.assign(**change), missing="keep")
