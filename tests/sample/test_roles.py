"""Pooled arms, ordered outcomes, strata, and the count of what is dropped."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hte
from hte import DataError, HTEWarning, hte_test

SCALE = ["never", "rarely", "sometimes", "often", "always"]


@pytest.fixture
def three(frame):
    return frame.assign(w=np.where(frame.w, "small", np.where(frame.e, "regular", "aide")))


@pytest.mark.parametrize(
    "arms",
    [
        {"treated": "small", "control": ["regular", "aide"]},
        {"treated": ["small"], "control": np.array(["regular", "aide"])},
        {"control": ("regular", "aide", "aide")},
    ],
)
def test_lists_pool_arms(frame, three, same, arms):
    result = hte_test("y ~ w | a", three, "zero", **arms)
    same(result, hte_test("y ~ w | a", frame, "zero"))
    assert "small" in str(result) and "regular or aide" in str(result)


@pytest.mark.parametrize(
    "arms, message",
    [
        ({"treated": ["small", "aide"], "control": ["regular", "aide"]}, "both name 'aide'.*'w'"),
        ({"treated": "small", "control": "small"}, "both name 'small'"),
        ({"treated": "small", "control": ["regular", "aid"]}, "control='aid' is not a label"),
        ({"treated": ["small", "regular", "aide"]}, "leave some for the other"),
        ({"treated": []}, "treated= is empty"),
        ({"treated": ["small"]}, "a list pools labels"),
    ],
)
def test_bad_pools(read, three, arms, message):
    with pytest.raises(DataError, match=message):
        read("y ~ w", three, **arms)


def test_pooling_settles_two_spellings(read, frame):
    data = frame.assign(w=np.where(frame.w, np.where(frame.e, "Drug", "drug "), "none"))
    assert read("y ~ w", data, treated=["Drug", "drug "]).n_treated == frame.w.sum()
    with pytest.raises(DataError, match="differ only by case"):
        read("y ~ w", data, treated="Drug", control=["drug ", "none"])


def test_an_ordered_outcome_is_its_codes(frame, same, read):
    data = frame.assign(y=pd.qcut(frame.y, 5, labels=SCALE))
    result = hte_test("y ~ w | a", data, n_boot=99)
    same(result, hte_test("y ~ w | a", data.assign(y=data.y.cat.codes), n_boot=99))
    assert any("never = 0" in note and "always = 4" in note for note in result.notes)
    assert result.ratio is None
    with pytest.raises(DataError, match="'y' is a scale of labels"):
        hte_test("y ~ w | a", data, "proportional")
    with pytest.raises(DataError, match="'y' must hold numbers.*ordered=True"):
        read("y ~ w", data.assign(y=data.y.cat.as_unordered()))
    with pytest.raises(DataError, match="'y' has the level 'Refused'.*remove_categories"):
        read("y ~ w", data.assign(y=data.y.cat.rename_categories({"always": "Refused"})))
    doses = data.assign(y=data.y.cat.rename_categories([1, 2, 5, 10, 20]))
    assert read("y ~ w", doses).outcome_range == (1, 20)


@pytest.mark.parametrize("form", [pd.DataFrame, lambda data: dd.from_pandas(data, npartitions=3)])
def test_dropped_rows_are_counted_by_arm(read, frame, form):
    data = frame.assign(b=frame.b.mask(frame.index < 30), s=frame.s.mask(frame.index >= 390, 0))
    data["w"] = data.w.mask(data.index < 2)
    lost, weightless = frame.w[2:30].sum(), frame.w[390:].sum()
    about = read("y ~ w | b", form(data), weights="s").about
    assert about.dropped == [
        (30, "with missing values", "w 2, b 30", f"{lost} treated, {28 - lost} control"),
        (10, "with zero weight", "", f"{weightless} treated, {10 - weightless} control"),
    ]
    assert about.notes == about.warnings == []


def test_many_gappy_columns_are_abbreviated(read, frame):
    gappy = {f"x{k}": frame.b.mask(frame.index <= k) for k in range(12)}
    (lost,) = read("y ~ w | .", frame.assign(**gappy)).about.dropped
    assert lost.detail.startswith("x11 12, x10 11, ") and "fewer in 6 other columns" in lost.detail


def test_uneven_attrition_warns(read, frame):
    data = frame.assign(y=frame.y.mask((frame.w == 1) & (frame.index % 4 == 0)))
    rate = data.y[data.w == 1].isna().mean()
    with pytest.warns(
        HTEWarning, match=f"y is missing for {rate:.1%} of treated.* 0.0% of control"
    ):
        result = hte_test("y ~ w", data, "average")
    assert any(note.startswith("Uneven attrition") for note in result.notes)
    assert read("y ~ w", frame.assign(y=frame.y.mask(frame.index % 4 == 0))).about.warnings == []
    (warning,) = read("y ~ e", data, instrument="w").about.warnings
    assert f"{rate:.1%} of rows with w = 1" in warning


@pytest.mark.parametrize("name, rows, noted", [("b", 41, True), ("b", 40, False), ("y", 90, False)])
def test_losing_a_tenth_to_covariates_names_keep(read, frame, name, rows, noted):
    frame.loc[: rows - 1, name] = np.nan
    assert any('missing="keep"' in note for note in read("y ~ w | b", frame).about.notes) == noted


def test_rows_remember_their_place_in_the_frame(read, frame):
    frame = frame.set_axis(frame.index[::-1] * 2)
    whole = read("y ~ w", frame)
    assert whole.about.index is frame.index
    data = frame.assign(y=frame.y.mask(frame.a < 22), w=frame.w.mask(frame.a > 55, 2))
    for table in (data, data.to_dict("list")):
        sample = read("y ~ w", table, treated=1, control=0)
        np.testing.assert_array_equal(data.y.iloc[sample.pilot.source], sample.pilot.y)
    assert sample.about.index.equals(pd.RangeIndex(400))
    lazy = read("y ~ w", dd.from_pandas(data, npartitions=2), treated=1, control=0)
    assert lazy.about.index is None and lazy.pilot.source is None


@pytest.mark.parametrize("strata", [["g"], ["g", "e"], ["c"], ["a"]])
@pytest.mark.parametrize("form", [pd.DataFrame, lambda data: dd.from_pandas(data, npartitions=3)])
def test_strata_number_each_combination(read, frame, strata, form):
    frame = frame[frame.groupby(strata).w.transform(lambda w: w[w.index > 4].nunique()) == 2]
    frame = frame.reset_index(drop=True)
    frame.loc[:4, strata[0]] = None
    sample = read("y ~ w | a + b || c", form(frame), strata=strata)
    expected = frame[5:].groupby(strata, sort=False).ngroup().to_numpy()
    found = sample.pilot.stratum[np.argsort(sample.pilot.y)]
    np.testing.assert_array_equal(
        pd.factorize(found)[0], pd.factorize(expected[frame.y[5:].argsort()])[0]
    )
    assert set(found) == set(expected) and sample.about.dropped[0][0] == 5
    assert sample.about.names["strata"] == ", ".join(strata)


def test_a_hundred_thousand_strata_on_dask(read):
    rows = np.arange(200_000)
    data = pd.DataFrame({"y": 1.0 * rows, "w": rows % 2, "pair": 2**62 + rows // 2})
    sample = read("y ~ w | .", dd.from_pandas(data, npartitions=7), strata="pair")
    np.testing.assert_array_equal(sample.pilot.stratum, sample.pilot.y // 2)
    assert sample.about.covariates.terms == ()


@pytest.mark.parametrize(
    "strata, message",
    [
        ("site", "no column 'site'"),
        (["g", "w"], "'w', which is the treatment"),
        ("y", "'y', which is the outcome"),
        ("e", "'e', which is the instrument"),
        ([], "strata= takes"),
        (np.arange(400), "strata= takes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_strata(read, frame, strata, message):
    with pytest.raises(hte.HTEError, match=message):
        read("y ~ w", frame, strata=strata, instrument="e")


def test_a_factor_of_pairs_points_to_strata(read, frame):
    data = pd.concat([frame, frame], ignore_index=True).assign(pair=np.arange(800) // 2)
    with pytest.raises(DataError, match="strata='pair'") as caught:
        read("y ~ w | C(pair)", data)
    assert "convert" not in str(caught.value)
    with pytest.raises(DataError, match="strata= already adjusts"):
        read("y ~ w | C(pair)", data, strata="pair")


@pytest.mark.parametrize("firm", [np.arange(400) % 30, [f"f{k % 30}" for k in range(400)]])
def test_a_second_cluster_is_not_silently_an_exposure(read, frame, firm):
    (note,) = read("y ~ w || c + firm", frame.assign(firm=firm)).about.notes
    assert note.startswith("firm is the exposure") and "second cluster" in note
    assert read("y ~ w || c + s", frame).about.notes == []


def test_arms_may_be_named_like_amounts(read, frame):
    data = frame.assign(w=np.where(frame.w, "$20", "$10"))
    assert read("y ~ w", data, treated="$20").n_treated == frame.w.sum()
