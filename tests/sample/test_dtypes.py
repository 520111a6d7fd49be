"""Every dtype, in every frame library, in every role: pandas' sample, or an error that names it."""

import datetime as dt
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hte

N = 48
RNG = np.random.default_rng(0)
K = RNG.permutation(np.arange(N) % 4)
BASE = pd.DataFrame({"y": RNG.normal(size=N), "w": RNG.permutation(np.arange(N) % 2)})
BASE["c"] = np.arange(N) % 12
WORDS = ["low", "mid", "high", "top"]
TOKYO = dt.timezone(dt.timedelta(hours=9))


def column(values, dtype=None, gap=True):
    picked = [values[k] for k in K]
    return pd.Series([None, *picked[1:]] if gap else picked, dtype=dtype)


def ordered(values):
    return column(values, pd.CategoricalDtype(values, ordered=True))


DAYS = [dt.datetime(2020, month, 1, 3) for month in (1, 2, 3, 4)]
COLUMNS = {
    "int8": column([1, 2, 3, 120], "int8", gap=False),
    "uint64": column([1, 2, 3, 2**63], "uint64", gap=False),
    "float32": column([0.5, 0.25, 0.125, 0.75], "float32"),
    "bool": column([True, False] * 2, bool, gap=False),
    "boolean": column([True, False] * 2, "boolean"),
    "Int64": column([1, 2, 3, 4], "Int64"),
    "large ids": column([2**62 + k for k in range(4)], "Int64"),
    "text": column(WORDS, "string"),
    "digits": column(["1", "2", "3", "10"], "string"),
    "ISO dates": column([str(day.date()) for day in DAYS], "string"),
    "category": column(WORDS, "category"),
    "category of digits": column(["1", "2", "3", "10"], "category"),
    "ordered": ordered(WORDS),
    "time": column(DAYS, "datetime64[us]"),
    "far time": column([*DAYS[:3], dt.datetime(9999, 12, 31)], "datetime64[us]"),
    "zoned time": column(DAYS, "datetime64[us]").dt.tz_localize("Asia/Tokyo"),
    "date": column([day.date() for day in DAYS], object),
    "duration": column([dt.timedelta(hours=h) for h in (1, 5, 30, 90)], "timedelta64[us]"),
    "clock": column([dt.time(h) for h in (1, 5, 9, 20)], object),
    "decimal": column([Decimal(k) / 4 for k in (1, 2, 3, 5)], object),
    "bytes": column([word.encode() for word in WORDS], object),
    "list": column([[1], [2], [3], [4]], object),
    "struct": column([{"k": k} for k in range(4)], object),
    "null": pd.Series([None] * N, dtype=object),
}
PANDAS_ONLY = {
    "period": column([pd.Period(day, "M") for day in DAYS], "period[M]"),
    "interval": column([pd.Interval(k, k + 1) for k in range(4)], "interval"),
    "sparse": column([0.0, 0.0, 1.0, 2.0], float).astype("Sparse[float]"),
    "float16": column([0.5, 0.25, 0.125, 0.75], "float16"),
    "complex": column([1j, 2j, 3j, 4j], complex, gap=False),
    "mixed": column([1, "a", DAYS[0], 2.5], object),
    "tuples": column([(k, k) for k in range(4)], object),
    "zoned objects": column([day.replace(tzinfo=TOKYO) for day in DAYS], object),
}


def as_polars(data):
    frame = pl.from_pandas(data)
    if getattr(data.v.dtype, "ordered", False):
        frame = frame.with_columns(pl.col("v").cast(pl.String).cast(pl.Enum(WORDS)))
    return frame


def as_dask(data):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([dask.delayed(data[:20]), dask.delayed(data[20:])], data[:0])


LIBRARIES = {
    "polars": as_polars,
    "pyarrow": lambda data: pa.Table.from_pandas(data).replace_schema_metadata(),
    "Arrow dtypes": lambda data: pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda data: {name: values.array for name, values in data.items()},
    "dask": as_dask,
}
ROLES = [
    ("v ~ w", {}),
    ("y ~ v", {"treated": 1, "control": 2}),
    ("y ~ w | v", {"missing": "keep"}),
    ("y ~ w || v", {}),
    ("y ~ w || c + v", {}),
    ("y ~ w", {"weights": "v"}),
    ("y ~ w", {"instrument": "v"}),
    ("y ~ w", {"propensity": "v"}),
    ("y ~ w", {"strata": ["v", "c"]}),
]


def outcome(read, formula, data, options):
    try:
        sample = read(formula, data, **options)
    except hte.HTEError as error:
        assert "'v'" in str(error) or "(v " in str(error)
        return "refused"
    arrays = sample.pilot.arrays()
    arrays.pop("source", None)  # Dask has none
    return arrays, sample.about.dropped, sample.about.covariates.columns


@pytest.mark.parametrize("name", COLUMNS)
def test_every_library_reads_as_pandas_does(read, name):
    data = BASE.assign(v=COLUMNS[name])
    tables = {library: make(data) for library, make in LIBRARIES.items()}
    with dask.config.set(scheduler="sync"):
        for formula, options in ROLES:
            expected = outcome(read, formula, data, options)
            for library, table in tables.items():
                if library == "dask" and formula == "y ~ w" and "strata" not in options:
                    continue  # slow, and read as the outcome is
                found = outcome(read, formula, table, options)
                np.testing.assert_equal(found, expected, f"{library}, {formula}, {options}")


@pytest.mark.parametrize("name", PANDAS_ONLY)
def test_rarer_dtypes_give_the_right_groups_or_a_refusal(read, name):
    data = BASE.assign(v=PANDAS_ONLY[name])
    for formula, options in ROLES:
        found = outcome(read, formula, data, options)
        if formula == "y ~ w || v" and name != "complex":
            assert len(set(found[0]["cluster"])) == data.v.astype(object).nunique()


@pytest.mark.parametrize("library", ["pandas", *LIBRARIES])
@pytest.mark.parametrize(
    "name, term, expected",
    [
        ("ordered", "I(v >= 'mid')", K >= 1),
        ("ordered", "I(v.cat.codes)", K),
        ("zoned time", "I(v.dt.hour + v.dt.month)", K + 4),
        ("time", "I(v.dt.month)", K + 1),
        ("Int64", "I(v ** 2)", (K + 1) ** 2),
        ("far time", "v", np.array([18262.125, 18293.125, 18322.125, 2932896])[K]),
        ("ISO dates", "v", np.array([18262, 18293, 18322, 18353])[K]),
        ("duration", "v", np.array([1, 5, 30, 90])[K] / 24),
        ("category of digits", "v", np.array([0, 2, 3, 1])[K]),
    ],
)
def test_a_columns_meaning_survives(read, library, name, term, expected):
    data = LIBRARIES.get(library, pd.DataFrame)(BASE.assign(v=COLUMNS[name]))
    sample = read(f"y ~ w | {term}", data)
    values = sample.pilot.x[sample.about.covariates.variables[0].row]
    np.testing.assert_allclose(
        values[np.argsort(sample.pilot.y)], expected[1:][BASE.y[1:].argsort()]
    )


def test_periods_and_the_widest_integers(read):
    data = BASE.assign(v=PANDAS_ONLY["period"])
    assert set(read("y ~ w | I(v.dt.month)", data).pilot.x[0]) == {1, 2, 3, 4}
    assert set(read("y ~ w | v", data).pilot.x[0]) == {18262, 18293, 18322, 18353}
    for start in (0, 2**100):
        wide = pl.Series("v", [None, *(start + int(k) for k in K[1:])], dtype=pl.Int128)
        sample = read("y ~ w || v", pl.from_pandas(BASE).with_columns(wide).lazy())
        assert (sample.n, sample.n_clusters) == (N - 1, 4)


def test_a_polars_name_is_not_a_pattern(read):
    data = pl.from_pandas(BASE).rename({"c": "^y$"}).lazy()
    assert read("y ~ w || `^y$`", data).n_clusters == 12
