"""A Dask input gives pandas' sample or a refusal, in few readings."""

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import patsy  # noqa: F401
import pytest

import hte
from hte import DataError, FormulaError, hte_test
from hte._engine.parallel import Parts


def test_categories_that_differ_between_partitions(read, frame):
    data = frame.sort_values("g", ignore_index=True)
    lazy = dd.from_pandas(data, npartitions=5).astype({"g": "category", "c": "category"})
    found, expected = (read("y ~ w | g + I(g == 'west') || c", each) for each in (lazy, data))
    np.testing.assert_equal(*(s.pilot.arrays() | {"source": 0} for s in (found, expected)))
    with pytest.raises(DataError, match=r"categories of 'g' differ.*categorize\(\['g'\]\)"):
        read("y ~ w | I(g.cat.codes)", lazy)


def test_a_partition_may_misjudge_a_column(read, frame):
    """Alone, the first partition holds numbers stored as text."""
    data = frame.assign(w=frame.w.astype(str).mask(frame.index >= 300, "other"))
    sample = read("y ~ w", dd.from_pandas(data, npartitions=4), treated="1", control="0")
    assert (sample.n, sample.n_treated) == (300, frame.w[:300].sum())


@pytest.mark.parametrize(
    "term",
    [
        "patsy.center(b)",
        "bs(b, df=4, lower_bound=b.min())",
        "pd.get_dummies(g)",
        "I(pd.factorize(g)[0])",
        "pd.qcut(b, 3)",
        "C(center(b) > 0)",
        "I(b.groupby(g).transform('mean'))",
    ],
)
def test_terms_that_would_differ_are_refused(frame, term):
    with pytest.raises(FormulaError, match="depends on other rows"):
        hte_test(f"y ~ w | {term}", dd.from_pandas(frame, npartitions=2))


@pytest.mark.parametrize("change", ["rows", "values", "labels"])
def test_partitions_that_change_are_refused(read, frame, change):
    rng = np.random.default_rng(0)

    def draw():
        if change == "labels":
            return frame.assign(w=rng.choice(["0", "1"], 400))
        return frame[rng.random(400) < 0.8] if change == "rows" else frame.assign(b=rng.random(400))

    lazy = dd.from_delayed([dask.delayed(draw)() for _ in range(3)], frame[:0], verify_meta=False)
    with pytest.raises(DataError, match=r"different rows.*persist\(\)"):
        read("y ~ w | b", lazy)


@pytest.mark.parametrize("name, message", [("b", "b is inf"), ("y", "y is inf"), ("s", "s is inf")])
def test_values_are_checked_outside_the_pilot(read, frame, monkeypatch, name, message):
    monkeypatch.setattr("hte._limits.PILOT_ROWS", 30)
    frame.loc[399, name] = np.inf
    with pytest.raises(hte.DataError, match=message):
        read("y ~ w | b + g", dd.from_pandas(frame, npartitions=3), weights="s")


@pytest.mark.parametrize("pilot", [100, 400])
@pytest.mark.parametrize(
    "formula, options, readings",
    [
        ("y ~ w | a + b", {}, 3),
        ("y ~ w | a + g + C(e) || c + s", {"weights": "s"}, 3),
        # Strata take a tally, and then a count of the rows and units that are left.
        ("y ~ w | a + g + C(e) || c + s", {"weights": "s", "strata": "g"}, 6),
        ("log(a) ~ I(b > 0) | g || c + e", {"instrument": "w"}, 3),
        ("y ~ w | b + g || c", {"missing": "keep"}, 3),
        ("y ~ w | log(a) * g", {}, 3),
    ],
)
def test_few_readings_give_the_in_memory_sample(
    read, frame, monkeypatch, pilot, formula, options, readings
):
    monkeypatch.setattr("hte._limits.PILOT_ROWS", pilot)
    frame.loc[::9, "b"] = np.nan
    opened = []

    def load(rows):
        opened.append(rows)
        return frame[rows]

    slices = [slice(0, 150), slice(0, 0), slice(150, 170), slice(170, 400)]
    lazy = dd.from_delayed([dask.delayed(load)(rows) for rows in slices], frame[:0])
    found, expected = (read(formula, data, **options) for data in (lazy, frame))
    assert len(opened) == readings * len(slices)
    np.testing.assert_equal(
        found.pilot.arrays() | {"source": 0}, expected.pilot.arrays() | {"source": 0}
    )
    for name in ("about", "arm_rows", "arm_units", "n_treated", "n_clusters", "outcome_range"):
        assert getattr(found, name) == getattr(expected, name)


def test_what_is_sent_to_workers_holds_no_rows(read, frame, monkeypatch):
    sizes, apply = [], Parts.apply

    def measured(parts, function, *per_part):
        sizes.append(len(cloudpickle.dumps(function)))
        return apply(parts, function, *per_part)

    monkeypatch.setattr(Parts, "apply", measured)
    read("y ~ w | a + b || c", dd.from_pandas(frame, npartitions=2))
    assert max(sizes) < frame.memory_usage().sum() / 3
