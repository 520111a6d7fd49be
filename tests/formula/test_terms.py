"""A term is what its engine says it is, and advice fits the case."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import hte
from hte import FormulaError, hte_test

limit = 20  # a global that a local of the same name must hide


@pytest.mark.parametrize(
    "term, variables",
    [
        ("pd.get_dummies(g)", {"g": 3}),
        ("pd.get_dummies(g.str.upper(), drop_first=True)", {"g.str.upper()": 3}),
        ("center(g == 'west')", {"g == 'west'": 0}),
        ("hashed(a, levels=4)", {"hashed(a, levels=4)": 4}),
        ("I(C(e))", {"I(C(e))": 2}),
        ("bs(I(a - b), df=4)", {"a": 0, "b": 0}),
    ],
)
def test_every_term_defines_subgroups(read, frame, term, variables):
    found = read(f"y ~ w | {term}", frame).about.covariates.variables
    assert {v.name: len(v.levels or ()) for v in found} == variables


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_a_spline_of_an_expression_covers_rows_outside_the_pilot(read, frame, monkeypatch, engine):
    monkeypatch.setattr("hte._limits.PILOT_ROWS", 40)
    sample = read("y ~ w | bs(I(a * b - s), df=4)", frame, engine=engine)
    assert sample.n == 400 and len(sample.about.covariates.columns) == 4


def test_a_transform_keeps_its_state_under_any_name(frame, same):
    import dask.dataframe as dd
    from formulaic.transforms import center as centred  # noqa: F401

    lazy = dd.from_pandas(frame.sort_values("b"), npartitions=3)
    same(hte_test("y ~ w | centred(b)", lazy, "zero"), hte_test("y ~ w | b", frame, "zero"))


def test_exp10_is_ten_to_the_power(read, frame):
    assert read("exp10(b) ~ w", frame).outcome_range[1] == pytest.approx(10 ** frame.b.max())


def test_code_that_works_in_place_leaves_the_data_alone(frame):
    def spoil(x):
        x.array[0] = 0.0
        return x

    before = frame.copy()
    hte_test("y ~ w | spoil(b) + spoil(s):g", frame, "average")
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "term, engine",
    [
        ("cr(b, 3000)", "formulaic"),
        ("bs(b, df=many)", "formulaic"),
        ("bs(b, knots=np.sort(b))", "formulaic"),
        ("center(poly(log(s), many))", "formulaic"),
        ("C(e, levels=range(many))", "formulaic"),
        ("pd.get_dummies(b)", "formulaic"),
        ("cc(b, df=many)", "patsy"),
        ("te(cr(b, 60), cr(s, 60))", "patsy"),
    ],
)
def test_width_is_refused_before_the_memory(frame, term, engine):
    many, data = 3000, pd.concat([frame] * 10).assign(b=np.arange(4000) / 7)  # noqa: F841
    tracemalloc.start()
    try:
        with pytest.raises(FormulaError, match="the limit is 300"):
            hte_test(f"y ~ w | {term}", data, engine=engine)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "term, advice",
    [
        ("I(a^2)", r"Did you mean I\(a \*\* 2\)"),
        ("scale(0 * a)", "varies enough"),
        ("lag(b)", "nothing before them"),
        ("I(1 / e)", "divisor"),
        ("sqrt(b)", "zero or more"),
        ("C(g, levels=['north', 'south'])", "omits 'west'"),
        ("I(b.sort_values())", "reorders"),
        ("b.groupby(g).transform('mean')", "wrap the whole term in I"),
        ("b.values", "wrap the whole term in I"),
        ("factor(g)", r"written C\(x\)"),
        ("as.factor(g)", r"written C\(x\)"),
        ("i.g", r"written C\(g\)"),
        ("I(a > 0 & b > 0)", "each in its own brackets"),
        ("I(a > 0 or b > 0)", "each in its own brackets"),
    ],
)
def test_advice_fits_the_term(read, frame, term, advice):
    with pytest.raises(hte.HTEError, match=advice) as caught:
        read(f"y ~ w | {term}", frame)
    assert "log1p" not in str(caught.value) and "xor" not in str(caught.value)


def test_a_column_in_the_index_or_under_two_headers_is_explained(frame):
    with pytest.raises(hte.FormulaError, match="reset_index"):
        hte_test("y ~ w | a || g", frame.set_index("g"))
    with pytest.raises(hte.FormulaError, match="droplevel"):
        hte_test("y ~ w | a", pd.concat({"wave 1": frame}, axis=1))


@pytest.mark.parametrize(
    "terms, noted", [("a + a^2", True), ("a ** 2", True), ("I(a**2)", False), ("(a + b)**2", False)]
)
def test_a_bare_power_is_noted(read, frame, terms, noted):
    notes = read(f"y ~ w | {terms}", frame).about.notes
    assert any("write I(a**2)" in note for note in notes) == noted


def test_a_local_is_seen_from_comprehensions_lambdas_and_pipes(frame, same):
    limit, formula = 40, "y ~ w | I(a > limit)"  # noqa: F841
    results = [
        *[hte_test(formula, frame, "zero") for _ in "a"],
        *(hte_test(formula, frame, "zero") for _ in "a"),
        *[[hte_test(formula, frame, "zero") for _ in "a"] for _ in "a"][0],
        frame.pipe(lambda data: hte_test(formula, data, "zero")),
        frame.pipe((hte_test, "data"), formula, null="zero"),
    ]
    expected = hte_test("y ~ w | I(a > 40)", frame, "zero")
    for result in results:
        same(result, expected)
    with ThreadPoolExecutor(1) as pool, pytest.raises(FormulaError, match="'limit'.*f-string"):
        list(pool.map(partial(hte_test, formula), [frame]))


def test_numpy_scalars_are_as_pythons_own(frame):
    options = {"order": 2, "alpha": 0.1, "n_boot": 99, "seed": 3, "trim": 0.01, "treated": 1}
    options |= {"propensity": 0.5, "weights": "s", "target": "all", "progress": False}
    scalars = {name: np.array(value)[()] for name, value in options.items()}
    found, expected = (hte_test("y ~ w | a", frame, **each) for each in (scalars, options))
    assert str(found) == str(expected) and b"numpy" not in pickle.dumps(found)


@pytest.mark.parametrize("term", ["g", "C(g)", "C(e)", "C(s > 1)", "C(c // 10 / 2)"])
def test_a_plain_factor_has_the_columns_that_the_engine_gives(frame, read, term):
    quick, built = (read(f"y ~ w | {term}{more}", frame) for more in ("", " + a:b"))
    first, second = (each.about.covariates for each in (quick, built))
    assert first.columns == second.columns[:-1]
    sums = [s.pilot.x[d.rows] @ s.pilot.y for s, d in ((quick, first), (built, second))]
    assert sums[0] == pytest.approx(sums[1][:-1])


@pytest.mark.parametrize("words", [["no", "yes"], ["yes", "no"]])
def test_the_remedy_for_a_yes_or_no_outcome_counts_yes(words):
    data = pd.DataFrame({"call": words * 50, "w": [0, 0, 1, 1] * 25, "x": np.arange(100)})
    with pytest.raises(hte.DataError, match=r"I\(call == 'yes'\)"):
        hte.hte_test("call ~ w | x", data)
