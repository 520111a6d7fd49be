"""A term gives what pandas gives on the user's own columns."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hte

N = 60
RNG = np.random.default_rng(7)


def pick(values, dtype=None):
    return pd.Series([values[k] for k in RNG.permutation(np.arange(N) % len(values))], dtype=dtype)


DAYS = list(pd.date_range("2020-01-01", periods=5, freq="40D"))
DATA = pd.DataFrame(
    {
        "y": np.arange(N) / 7,
        "w": np.arange(N) % 2,
        "a": pick([0, 1]),
        "b": pick([0, 1]),
        "f": pick([0.0, 1.0]),
        "p": pick([True, False]),
        "q": pick([True, False], object),
        "i8": pick([-100, 3, 120], "int8"),
        "u8": pick([0, 7, 250], "uint8"),
        "big": pick([10**17 + k for k in range(4)]),
        "pay": pick([20_000, 90_000, 150_000]),
        "f32": pick([0, 0.1, 0.2, 0.3], "float32"),
        "f64": RNG.normal(size=N),
        "masked": pick([1, 2, 90], "Int16"),
        "floats": pick([0.1, 2.5], "Float32"),
        "flag": pick([True, False], "boolean"),
        "arrow": pick([1, 5, 100], "int8[pyarrow]"),
        "exact": pick([Decimal("0.1"), Decimal("2.5")], object),
        "word": pick(["n", "s", "w"]),
        "zip": pick(["02139", "10001", "1.1", "1.10"], "string"),
        "digits": pick(["9", "10", "200"]),
        "more": pick(["8", "11"], object),
        "kind": pick(["n", "s"], "category"),
        "grade": pick([1, 2, 3], pd.CategoricalDtype([3, 2, 1], ordered=True)),
        "day": pick(DAYS),
        "end": pick([day + pd.Timedelta(days=300) for day in DAYS]),
        "iso": pick([str(day.date()) for day in DAYS]),
        "span": pick([pd.Timedelta(hours=h) for h in (5, 200, 900)]),
    }
)
NUMBERS = [
    "a",
    "f",
    "i8",
    "u8",
    "f32",
    "f64",
    "masked",
    "floats",
    "arrow",
    "day.dt.month",
    "span.dt.days",
    "zip.str.len()",
]
NUMBERS += ["grade.cat.codes", "(big % 10)", "(end - day).dt.days"]
CONDITIONS = ["p", "flag", "(f32 > 0.1)", "(floats <= 0.1)", "(word == 'n')", "(kind != 's')"]
CONDITIONS += ["zip.isin(['02139', '1.10'])", "(grade > 2)", "(day < '2020-03-01')", "(exact > 1)"]
CONDITIONS += ["(big == 100000000000000001)", "(iso >= '2020-03')", "(digits == '10')"]


def number(rng, depth):
    if not depth:
        return rng.choice(NUMBERS)
    x, y, when = number(rng, depth - 1), number(rng, depth - 1), condition(rng, depth - 1)
    forms = [f"({x} + {y})", f"({x} - {y})", f"({x} * {when})", f"({x} / 4)", f"({x} // 3)"]
    return rng.choice([*forms, f"np.abs({x})", f"{x}.where({when}, 2)", f"({x} ** 2)"])


def condition(rng, depth):
    if not depth:
        return rng.choice(CONDITIONS)
    x, y = condition(rng, depth - 1), condition(rng, depth - 1)
    return rng.choice([f"({x} & {y})", f"({x} | {y})", f"(~{x})", f"({number(rng, 0)} > 1)"])


def columns(read, terms, data=DATA, **options):
    sample = read(f"y ~ w | {terms}", data, **options)
    return sample.pilot.x[sample.about.covariates.rows][:, np.argsort(sample.pilot.y)]


@pytest.mark.parametrize("seed", range(6))
def test_random_terms_give_what_pandas_gives(read, seed):
    rng = np.random.default_rng(seed)
    own = dict(DATA.astype(dict.fromkeys(["i8", "u8", "masked", "arrow"], "int64")).items())
    own["zip"] = DATA.zip.astype(object)
    for _ in range(15):
        code = (number if rng.random() < 0.7 else condition)(rng, 2)
        # By itself, and through an engine beside a factor.
        terms = f"I({code})" + " + word" * int(rng.integers(2))
        expected = eval(code, {"np": np, **own}).to_numpy(dtype=float)
        np.testing.assert_allclose(columns(read, terms)[0], expected, 1e-6, 1e-6, err_msg=code)


D = DATA.assign(n=DATA.digits.astype(int), m=DATA.more.astype(int))
ELAPSED = (D.end - D.day).dt.days


@pytest.mark.parametrize(
    "term, expected",
    [
        ("I(~a)", 1 - D.a),
        ("I(~q)", D.q.map({True: 0, False: 1})),
        ("I(a & f)", D.a * D.f),
        ("I(~a + ~b)", 2 - D.a - D.b),
        ("I(p + q)", 1 * D.p + D.q.astype(int)),
        ("I(a + b) + I(~f) + word", D.a + D.b),
        ("I(pay ** 4)", (1.0 * D.pay) ** 4),
        ("np.power(pay, 4)", (1.0 * D.pay) ** 4),
        ("I(pay ** -1)", 1 / D.pay),
        ("I(u8 - 9)", D.u8.astype(int) - 9),
        ("I(exact * 2)", 2 * D.exact.astype(float)),
        ("log(digits)", np.log(D.n)),
        ("center(digits)", D.n - D.n.mean()),
        ("I(digits * 2)", 2 * D.n),
        ("I(digits == 10)", D.n == 10),
        ("I(digits.isin([9, 10]))", D.n < 11),
        ("I(digits + more)", D.n + D.m),
        ("I(digits > more)", D.n > D.m),
        ("I(zip.isin(['1.1']) * digits)", D.n.where(D.zip == "1.1", 0)),
        ("I(end - day)", ELAPSED),
        ("I(end - iso)", (D.end - pd.to_datetime(D.iso)).dt.days),
        ("log(end - day)", np.log(ELAPSED)),
        ("I((end - day) // 7)", ELAPSED // 7),
        ("center(day)", (D.day - D.day.mean()) / pd.Timedelta(days=1)),
        ("day:f64", (D.day - pd.Timestamp(0)).dt.days * D.f64),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_where_pandas_fails_or_misleads_the_meant_number_is_given(read, term, expected):
    for data in (DATA, dd.from_pandas(DATA.drop(columns=["q", "exact"]), npartitions=2)):
        if data is DATA or ("q" not in term and "exact" not in term):
            np.testing.assert_allclose(columns(read, term, data)[0], expected.astype(float), 1e-9)


@pytest.mark.parametrize(
    "term, advice",
    [
        ("I(~i8)", "only true and false"),
        ("I(a & i8 > 3)", "own brackets"),
        ("I(i8 ^ 2)", r"i8 \*\* 2"),
        ("I(word == 1)", "text with numbers"),
    ],
)
def test_what_cannot_be_meant_is_refused(read, term, advice):
    with pytest.raises(hte.FormulaError, match=advice):
        read(f"y ~ w | {term}", DATA)


@pytest.mark.parametrize(
    "term, said",
    [
        ("log(digits)", "read as numbers"),
        ("scale(digits)", "read as numbers"),
        ("I(end - day)", "in days"),
        ("I((a > 0) + (b > 0))", '"or"'),
        ("I(digits.rank())", "sees the text"),
        ("I(digits == '9')", None),
        ("I(digits.astype(float))", None),
    ],
)
def test_a_conversion_is_noted(read, term, said):
    notes = read(f"y ~ w | {term}", DATA).about.notes
    assert [said in note for note in notes] == [True] * bool(said)


def test_a_term_that_fails_on_a_spoilt_column_names_the_option(read):
    with pytest.raises(hte.DataError, match="thousands"):
        read("y ~ w | log(digits)", DATA.replace({"digits": {"200": "2,000"}}))


def test_every_role_sees_the_own_column(read):
    assert read("y ~ I(f32 > 0.1)", DATA).n_treated == (DATA.f32 > 0.1).sum() == 30
    assert read("y ~ w || I(big // 1)", DATA).n_clusters == 4
    joined = (DATA.digits + DATA.more).nunique()
    assert read("y ~ w || I(digits + more)", DATA).n_clusters == joined


def test_codes_that_would_merge_as_numbers_stay_labels(read):
    sample = read("y ~ w | zip", DATA, strata="zip")
    assert len(sample.strata) == len(sample.about.covariates.variables[0].levels) == 4
    assert read("y ~ zip", DATA, treated="1.1", control="1.10").arm_rows == (15, 15)


@pytest.mark.parametrize("lazy", [False, True])
def test_one_id_in_two_types_is_one(read, lazy):
    ids = [k % 6 for k in range(30)] + [str(k % 6) for k in range(28)] + ["A7"] * 2
    data = DATA[["y", "w"]].assign(v=pd.Series(ids, dtype=object))
    halves = [data[:30].astype({"v": int}), data[30:]]
    table = dd.from_map(lambda k: halves[k], [0, 1], enforce_metadata=False) if lazy else data
    sample = read("y ~ w | C(v) || v", table)
    assert sample.n_clusters == len(sample.about.covariates.variables[0].levels) == 7
    assert "dtype={'v': str}" in sample.about.notes[0]
    shares = hte.treated_share(data.assign(w=data.index < 30), "w", "v")
    assert shares[0] == shares[30] == 0.5


@pytest.mark.parametrize("labels", [[3, 2, 1], ["3", "2", "1"], [2, 3, 1]])
def test_an_outcome_keeps_its_declared_order(read, labels):
    data = DATA.assign(v=DATA.grade.cat.rename_categories(labels))
    sample = read("v ~ w", data)
    np.testing.assert_array_equal(sample.pilot.y, data.v.cat.codes[sample.pilot.source])
    assert sample.about.ordinal and f"{labels[0]} = 0" in sample.about.notes[0]
    with pytest.raises(hte.FormulaError, match="cat.codes"):
        read("I(v) ~ w", data)


@pytest.mark.parametrize("label", ["Prefer not to say", "I don't know", "Not stated", "Unsure"])
def test_a_non_answer_does_not_top_a_scale(read, label):
    with pytest.raises(hte.DataError, match="no place on a scale"):
        read("v ~ w", DATA.assign(v=DATA.grade.cat.rename_categories(["no", "yes", label])))
    middle = DATA.grade.cat.rename_categories(["no", "Unsure", "yes"])
    assert read("v ~ w", DATA.assign(v=middle)).outcome_range == (0, 2)


def test_an_exposure_of_dates_is_shown_as_dates(read):
    exposure = read("y ~ w || I(y // 1) + day", DATA).about.exposure
    assert exposure.levels == tuple(str(day.date()) for day in DAYS)
