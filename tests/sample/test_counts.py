"""counts=: a table of counts gives just what its rows would."""

import numpy as np
import pandas as pd
import pytest
from panels import GROUPS, sections

import hte

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")
TABLE = pd.DataFrame(
    [
        (dept, w, y, round(60 * (risk if y else 1 - risk)))
        for dept in "abc"
        for w in (0, 1)
        for risk in [0.4 + 0.6 * w * (dept == "a")]  # so that one cell is empty
        for y in (0, 1)
    ],
    columns=["dept", "w", "y", "n"],
).set_axis(list("ABCDEFGHIJKL"))


def run(data=TABLE, formula="y ~ w | dept", null=("average", "constant"), **options):
    return hte.hte_test(formula, data, list(null), **{"counts": "n", "n_boot": 99} | options)


def rows(table):
    return table.loc[table.index.repeat(table["n"])].drop(columns="n")


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ w | ."},
        {"formula": "y ~ w", "null": ["average"], "strata": "dept"},
        {"formula": "y ~ Dose(I(w * 2.5)) | dept"},
        {"null": ["constant"], "method": "crump"},
    ],
)
def test_a_table_is_its_rows(options):
    counted, written = run(**options), run(rows(TABLE), counts=None, **options)
    pd.testing.assert_frame_equal(counted.tidy(), written.tidy())
    pd.testing.assert_series_equal(counted.scores(), written.scores())
    assert (counted.ate, counted.nobs) == (written.ate, 360)
    assert "The table's 12 rows stand for 360, by the counts in n." in counted.notes


def test_counts_in_cross_sections_with_weights_and_gaps():
    data = sections(rows=300).assign(n=lambda d: d.index % 4, x=lambda d: d["x"].shift(2))
    options = {"formula": "y ~ treat | x", "null": ["average"], "weights": "size"}
    options["cross_sections"] = GROUPS
    counted, written = run(data, **options), run(rows(data), counts=None, **options)
    assert (counted.ate, counted.n_dropped) == (written.ate, 1)
    assert counted.events().equals(written.events())


@pytest.mark.parametrize(
    "n", [TABLE["n"] / 49 * 49, TABLE["n"].astype(str), TABLE["n"].astype("UInt8")]
)
def test_any_kind_of_whole_number_will_do(n):
    data = TABLE.assign(n=n).to_dict("series")
    assert run(data, null=["average"]).ate == run(null=["average"]).ate


@pytest.mark.parametrize(
    ("n", "says"),
    [
        (TABLE["n"] + 0.5, "'n' must be whole numbers from 0, but 12 rows .* 36.5.*weights='n'"),
        (TABLE["n"] - 1, "1 row has others, such as -1"),
        (TABLE["n"].replace(0, np.inf), "such as inf"),
        (TABLE["n"].replace(0, np.nan), r"missing in 1 row.*fillna\(0\)"),
        (TABLE["dept"], "'n'.*'a'"),
        (0, "0 in every row"),
        (10**17, "would not fit in memory"),
    ],
)
def test_counts_that_cannot_be_used(n, says):
    with pytest.raises(hte.DataError, match=says):
        run(TABLE.assign(n=n))


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"counts": TABLE["n"]}, "name of one column"),
        ({"counts": "N"}, "Did you mean 'n'"),
        ({"formula": "y ~ w | n"}, "also has another role"),
        ({"weights": "n"}, "also has another role"),
        ({"formula": "y ~ w", "panel": ("dept", "y")}, "panel= cannot take counts="),
    ],
)
def test_misuse(options, says):
    with pytest.raises(hte.HTEError, match=says):
        run(**options)


def test_counts_passed_as_weights_are_told_how():
    def told(data, name):
        return f"counts={name!r}" in " ".join(
            run(data, "y ~ w | dept", ["average"], counts=None, weights=name).notes
        )

    assert told(TABLE, "n") and told(TABLE.assign(admitted=TABLE["n"]), "admitted")
    survey = rows(TABLE).assign(factor=lambda d: 1 + np.arange(len(d)) % 3)
    assert not told(survey, "factor") and not told(TABLE.assign(n=TABLE["n"] + 0.5), "n")
