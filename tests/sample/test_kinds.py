"""Clusters from two columns, pooled arms, products with gaps, sizes, and advice that fits."""

import time
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import hte
from hte import DataError, FormulaError, hte_test


@pytest.mark.parametrize("cluster", ["site:village", "village : I(site.str.upper())"])
def test_clusters_from_two_columns(frame, same, cluster):
    data = frame.assign(site=(frame.c // 10).map(dict(enumerate("pqrs"))), village=frame.c % 10)
    data.loc[0, "village"] = None
    expected = hte_test("y ~ w | b || c + e", frame[1:], ["average", "exposure"])
    for table in (data, dd.from_pandas(data, npartitions=2)):
        result = hte_test(f"y ~ w | b || {cluster} + e", table, ["average", "exposure"])
        same(result, expected)
        assert result.n_clusters == 40


@pytest.mark.parametrize(
    "cluster, message",
    [("g:", "joined by colons"), ("g/c", "joined by colons"), ("g:w", "both the treatment")],
)
def test_bad_joined_clusters(read, frame, cluster, message):
    with pytest.raises(FormulaError, match=message):
        read(f"y ~ w || {cluster}", frame)


@pytest.mark.parametrize("driver", [None, "g", "b"])
def test_a_pooled_arm_whose_mix_changes_is_noted(read, frame, driver):
    chance = {None: 0.5, "g": 0.2 + 0.6 * (frame.g == "west"), "b": 0.2 + 0.6 * (frame.b**2 > 1)}
    low = np.random.default_rng(0).random(400) < chance[driver]
    data = frame.assign(w=np.where(frame.w, np.where(low, "low", "high"), "none"))
    notes = read("y ~ w | a + b + g", data, treated=["low", "high"]).about.notes
    assert [f"'high' changes with {driver}." in note for note in notes] == [True] * bool(driver)


def test_thousands_of_labels_are_pooled_quickly(read):
    labels = [f"a{k}" for k in range(8_000)]
    data, start = {"y": np.arange(8_000.0), "arm": labels}, time.process_time()
    assert read("y ~ arm", data, treated=labels[::2], control=labels[1::2]).n_treated == 4_000
    assert time.process_time() - start < 2


@pytest.mark.parametrize(
    "terms", ["f0:f1:f2:f3:f4:f5:f6:f7", "+ (f0 + f1 + f2 + f3 + f4 + f5 + f6 + f7)**9"]
)
def test_wide_terms_are_refused_before_they_are_built(read, frame, terms):
    data = frame.assign(**{f"f{k}": np.roll(frame.g, k) for k in range(8)})
    read("y ~ w | f0:f1", data)
    tracemalloc.start()
    try:
        with pytest.raises(FormulaError, match="the limit is 300"):
            read(f"y ~ w | {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_an_exposure_has_at_most_fifty_levels(read, frame):
    assert len(read("y ~ w || c + C(k)", frame.assign(k=frame.index % 50)).about.exposure.levels)
    with pytest.raises(DataError, match="the limit is 50"):
        read("y ~ w || c + C(k)", frame.assign(k=frame.index % 51))


def test_foreign_text_columns(read, frame):
    plain = {"y": frame.y.to_numpy(), "w": frame.w.to_numpy()}
    encoded = pa.array([None, *frame.g[1:]]).dictionary_encode(null_encoding="encode")
    raw = frame.g.to_numpy().astype("S")
    for data, rows in ((pa.table(plain | {"g": encoded}), 399), (plain | {"g": raw}, 400)):
        sample = read("y ~ w | g", data)
        assert sample.n == rows
        assert sample.about.covariates.variables[0].levels == ("north", "south", "west")


@pytest.mark.parametrize(
    "style, clear",
    [("%Y/%m/%d", True), ("%Y.%m.%d %H:%M", True), ("%Y/%d/%m", False), ("%d %b %Y", False),
     ("%B %d, %Y", False), ("%d%b%Y", False), ("%m/%d/%Y", False)],
)  # fmt: skip
def test_dates_as_text_are_read_or_refused_as_dates(read, frame, style, clear):
    data = frame.assign(day=pd.to_datetime(frame.index, unit="D").strftime(style))
    if clear:
        assert sorted(read("y ~ w | day", data).pilot.x[0]) == list(range(400))
    else:
        with pytest.raises(DataError, match="holds dates"):
            read("y ~ w | day", data)


@pytest.mark.parametrize(
    "formula, options, advice",
    [
        ("y ~ a", {}, r"dose.*I\(a > 38\)"),
        ("y ~ c", {}, r"dose.*I\(c > 0\)"),
        ("y ~ e:w", {}, "difference in differences.*panel="),
        ("y ~ w", {"strata": ["b", "c"]}, "two-way fixed effects.*panel="),
    ],
)
def test_advice_fits_the_design(read, frame, formula, options, advice):
    with pytest.raises(hte.HTEError, match=advice):
        read(formula, frame, **options)


@pytest.mark.parametrize("rare, binary", [(7, False), (0.5, False), (np.nan, True)])
def test_all_rows_say_whether_a_number_is_a_dummy(read, frame, monkeypatch, rare, binary):
    monkeypatch.setattr("hte._limits.PILOT_ROWS", 30)
    data = frame.assign(e=frame.e.mask(frame.index == 398, rare))
    for table in (data, dd.from_pandas(data, npartitions=2)):
        sample = read("y ~ w | e", table, missing="keep")
        row = sample.about.covariates.variables[0].row
        assert set(sample.pilot.x[row]) == {0, 1} and sample.x_binary[row] == binary
