"""Rows that move between a Dask input's readings change nothing; changed values are refused."""

import dask.dataframe as dd
import numpy as np
import pytest

from hte import DataError, hte_test


def redone(data, change):
    lazy = dd.from_pandas(data, npartitions=3)
    return lazy.map_partitions(change, meta=lazy._meta)


def shuffler(seed):
    rng = np.random.default_rng(seed)
    return lambda part: part.iloc[rng.permutation(len(part))]


@pytest.mark.parametrize("options", [{"strata": "c"}, {"strata": "g", "weights": "s"}, {}])
def test_a_merge_gives_what_pandas_gives(frame, same, options):
    data = frame.assign(id=frame.index)
    sides = (data[["id", "y", "w", "s"]], data[["id", "b", "c", "g"]])
    left, right = (dd.from_pandas(side, npartitions=3) for side in sides)
    found, expected = (
        hte_test("y ~ w | b", each, ["average", "constant"], **options)
        for each in (left.merge(right, on="id"), frame)
    )
    same(found, expected)


@pytest.mark.parametrize("groups, strata", [("", None), ("", "c"), (" || c", "g")])
def test_no_order_of_the_rows_matters_past_the_pilot(frame, same, monkeypatch, groups, strata):
    monkeypatch.setattr("hte._limits.PILOT_ROWS", 300)
    first, second = (
        hte_test("y ~ w | b" + groups, redone(frame, shuffler(seed)), "constant", strata=strata)
        for seed in (0, 1)
    )
    same(first, second, rtol=1e-12)
    assert first.ate == second.ate
    assert first.ate.estimate == pytest.approx(
        hte_test("y ~ w | b" + groups, frame, "constant", strata=strata).ate.estimate, abs=0.05
    )


@pytest.mark.parametrize("name", ["w", "y", "g", "c"])
def test_a_column_permuted_at_each_reading_is_refused(read, frame, name):
    rng = np.random.default_rng(0)
    lazy = redone(frame, lambda p: p.assign(**{name: p[name].array[rng.permutation(len(p))]}))
    with pytest.raises(DataError, match="persist"):
        read("y ~ w | g || c", lazy)


def test_rounding_may_differ_between_readings(read, frame):
    rng = np.random.default_rng(0)
    lazy = redone(frame, lambda p: p.assign(b=np.nextafter(p.b, rng.choice([-9, 9]))))
    assert read("y ~ w | b", lazy).n == 400
