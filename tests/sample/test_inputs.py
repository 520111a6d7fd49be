import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hte
from hte import DataError, HTEWarning, hte_test

FORMULA = "y ~ w | a + I(a**2) + center(b) + g || c + e"


def run(data, **options):
    return hte_test(FORMULA, data, weights="s", n_boot=99, **options)


def arrow(data):
    return data.convert_dtypes(dtype_backend="pyarrow")


HARMLESS = {
    "float treatment": lambda d: d.assign(w=d.w.astype(float)),
    "boolean treatment": lambda d: d.assign(w=d.w == 1),
    "categorical treatment": lambda d: d.assign(w=pd.Categorical(d.w, [2, 1, 0])),
    "categorical booleans": lambda d: d.assign(w=(d.w == 1).astype("category")),
    "categorical digits": lambda d: d.assign(w=d.w.astype(str).astype("category")),
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "shuffled rows": lambda d: d.sample(frac=1, random_state=0),
    "MultiIndex": lambda d: d.set_index([d.g.rename("one"), d.c.rename("two")]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": arrow,
    "object text": lambda d: d.assign(g=d.g.astype(object)),
    "int8": lambda d: d.astype({"a": "int8", "w": "int8"}),
    "float32": lambda d: d.astype({"a": "float32"}),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, ["east", "west", "south", "north"])),
    "text clusters": lambda d: d.assign(c="v" + (99 - d.c).astype(str)),
    "64-bit clusters": lambda d: d.assign(c=2**62 + 3 * d.c),
    "text exposure": lambda d: d.assign(e=d.e.map({0: "low", 1: "high"})),
    "weights times 1000": lambda d: d.assign(s=1000 * d.s),
    "gaps in an unused column": lambda d: d.assign(unused=np.nan),
    "huge units": lambda d: d.assign(y=d.y * 1e200),
    "tiny units": lambda d: d.assign(y=d.y * 1e-200, b=d.b * 1e-200),
    "dict": lambda d: d.to_dict("list"),
    "polars": pl.from_pandas,
    "lazy polars": lambda d: pl.from_pandas(d.astype({"g": "category"})).lazy(),
    "pyarrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("change", HARMLESS.values(), ids=HARMLESS)
def test_harmless_forms_give_the_same(frame, same, change):
    same(run(change(frame)), run(frame))


@pytest.mark.parametrize("form", [pd.DataFrame, pd.DataFrame.convert_dtypes, arrow, pl.from_pandas])
def test_one_mask_for_missing_values(frame, same, form):
    data = frame.astype(dict.fromkeys("wace", float))
    for row, name in enumerate("ywabgces"):
        data.loc[row, name] = None
    data.loc[8] = None
    result = run(form(data))
    same(result, run(frame.iloc[9:]))
    assert result.n_dropped == 9 and "y 2" in str(result)
    with pytest.raises(DataError, match=r"9 of 400 rows.*missing=\"drop\""):
        run(form(data), missing="raise")


def test_polars_nan_and_null_are_both_missing(frame, same):
    b = [float("nan"), None, *frame.b[2:]]
    c = [2**62, 2**62, None, *(2**62 + frame.c[3:])]
    data = pl.from_pandas(frame).with_columns(pl.Series("b", b), pl.Series("c", c))
    same(run(data), run(frame.iloc[3:]))


def test_the_callers_data_and_random_state_are_untouched(frame):
    frame.loc[3, "b"] = np.nan
    before, state = frame.copy(deep=True), np.random.get_state()[1].copy()  # noqa: NPY002
    run(frame).subgroups()
    pd.testing.assert_frame_equal(frame, before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.parametrize("labels", [("control", "drug"), ("z", "a"), (1, 2)])
def test_other_labels_must_be_named(frame, same, labels):
    data = frame.assign(w=frame.w.map(dict(enumerate(labels))))
    with pytest.raises(DataError, match=f"'w'.*{labels[0]}.*treated="):
        run(data)
    same(run(data, treated=labels[1]), run(frame))
    same(run(data, control=labels[0]), run(frame))
    with pytest.raises(DataError, match="treated='nope' is not a label"):
        run(data, treated="nope")


def test_a_contrast_from_three_arms(frame, same):
    data = frame.assign(w=np.where(frame.index < 50, 2, frame.w))
    for options in ({}, {"treated": 1}):
        with pytest.raises(DataError, match="0, 1, 2.*treated= and control="):
            run(data, **options)
    result = run(data, treated=1, control=0)
    same(result, run(frame.iloc[50:]))
    assert result.n_dropped == 50 and "50 in other arms" in str(result)


def test_lookalike_labels(frame):
    words = frame.w.map({0: "control", 1: "Treated"}).where(frame.index > 3, "treated ")
    with pytest.raises(DataError, match="'Treated', 'treated '"):
        run(frame.assign(w=words), treated="Treated", control="control")
    for name in "gce":
        labels = np.where(frame.c < 20, "North", "north ").astype(object)
        if name == "c":
            labels = np.where(frame.c < 2, np.where(frame.c == 0, "X", "x "), frame.c.astype(str))
        notes = run(frame.assign(**{name: labels}), null="average").notes
        assert any(note.startswith(f"{name} has labels that differ") for note in notes)


def test_true_is_one(frame, same):
    expected = hte_test("y ~ w | a", frame.assign(y=1.0 * (frame.y > 2)))
    for result in (
        hte_test("y ~ w | a", frame.assign(y=frame.y > 2)),
        hte_test("I(y > 2) ~ w | a", frame, engine="patsy"),
    ):
        same(result, expected)
        assert result.ate == expected.ate


@pytest.mark.parametrize("name", "ywabs")
@pytest.mark.parametrize("kind", [str, object])
def test_numbers_stored_as_text(frame, same, name, kind):
    result = run(frame.astype({name: kind}))
    same(result, run(frame))
    assert any(f"{name} holds numbers stored as text" in note for note in result.notes)


@pytest.mark.parametrize("name", "ya")
@pytest.mark.parametrize(
    "value, option",
    [
        ("1,234", "thousands"),
        ("12,5", "decimal"),
        ("$300", "converters"),
        (".", "na_values"),
        ("n/a", "na_values"),
    ],
)
def test_spoilt_numbers(frame, name, value, option):
    data = frame.astype({name: str})
    data.loc[5, name] = value
    with pytest.raises(DataError) as caught:
        run(data)
    assert all(part in str(caught.value) for part in (repr(name), repr(value), option))


def test_infinities_are_never_dropped(nsw):
    with pytest.raises(DataError, match=r"log\(earnings\) is infinite or undefined in 137 rows"):
        hte_test("log(earnings) ~ treat | age", nsw)
    with pytest.raises(DataError, match=r"log\(re75\).*289 rows"):
        hte_test("earnings ~ treat | log(re75)", nsw)
    for term in ("re74", "center(re74)", "bs(re74, df=4)", "I(re74 > 0)"):
        with pytest.raises(DataError, match="re74 is infinite or undefined in 1 row"):
            hte_test(f"earnings ~ treat | {term}", nsw.assign(re74=[np.inf, *nsw.re74[1:]]))


@pytest.mark.parametrize(
    "form", [lambda d: d, lambda d: d.dt.date, lambda d: d.dt.tz_localize("UTC")]
)
def test_dates_are_elapsed_time(frame, same, form):
    dates = form(pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.a, "D"))
    result = hte_test("y ~ w | when", frame.assign(when=dates))
    same(result, hte_test("y ~ w | a", frame))
    assert "elapsed" in result.notes[0]
    assert "when ≤ 2020-0" in result.subgroups().subgroup[0]


@pytest.mark.parametrize("method", ["series", "crump"])
def test_constant_and_collinear_covariates(frame, same, method):
    data = frame.assign(flat=0.1, twice=2 * frame.a + 1)
    result = hte_test("y ~ w | a + flat + twice + b", data, method=method)
    same(result, hte_test("y ~ w | a + b", data, method=method))
    assert "'flat', 'twice'" in result.notes[0]


@pytest.mark.parametrize("level", ["aaa", "zzz"])
def test_a_level_in_one_arm_is_adjusted_for_and_named(frame, level):
    lone = (frame.w == 0) & (frame.index < 60)
    data = frame.assign(g=frame.g.mask(lone, level))
    result, shifted = (
        hte_test("y ~ w | b + g", data.assign(y=data.y + shift * lone), method=hte.Series(1))
        for shift in (0, 100)
    )
    assert result["constant"].df == 3 and f"g = {level}" in result.notes[0]
    assert shifted["zero"].statistic == pytest.approx(result["zero"].statistic)
    assert shifted.ate.estimate == pytest.approx(result.ate.estimate)


def test_zero_and_negative_weights(frame, same):
    result = run(frame.assign(s=frame.s.where(frame.index >= 10, 0)))
    same(result, run(frame.iloc[10:]))
    assert result.n_dropped == 10
    with pytest.raises(DataError, match="'s' are negative in 1 row"):
        run(frame.assign(s=frame.s.where(frame.index > 0, -1)))


@pytest.mark.parametrize("method", ["auto", "crump"])
@pytest.mark.parametrize(
    "change, message",
    [
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.assign(b=np.nan), r"400 of 400 rows.*b 400"),
        (lambda d: d[d.w == 1], "one arm"),
        (lambda d: d.assign(c=1), "single cluster"),
        (lambda d: d.assign(y=3), "'y' is 3 in every row"),
        (lambda d: d.assign(y=d.g), "'y' must hold numbers"),
        (lambda d: d.groupby("w").head(3), "terms"),
        (lambda d: d.assign(y=d.a + 2 * d.w), "exact function"),
        (lambda d: d.assign(w=d.a > 40), "determined by a"),
        (lambda d: d.assign(w=d.a / 10 + d.b > 4), "determined by"),
        (lambda d: d.assign(w=d.g == "south"), "determined by"),
        (lambda d: d.assign(w=d.c % 2, g=pd.Categorical(d.c)), "determined by"),
        (lambda d: pd.concat([d, d.a], axis=1), "2 columns called 'a'"),
        (lambda d: d.assign(a=[[1]] * len(d)), "'a' holds a list"),
        (lambda d: d.to_numpy(), "DataFrame"),
        (lambda d: d.to_dict("list") | {"a": [1]}, "differ in length"),
    ],
)
def test_hopeless_data_are_refused(frame, method, change, message):
    with pytest.raises(DataError, match=message):
        hte_test("y ~ w | a + b + g || c", change(frame), method=method)


@pytest.mark.parametrize("method", ["auto", "crump"])
def test_nobody_treated_above_some_age(frame, method):
    with pytest.warns(HTEWarning, match="overlap.*trim=") as caught:
        result = hte_test("y ~ w | a", frame.assign(w=frame.w * (frame.a < 50)), method=method)
    assert caught[0].filename == __file__ and str(caught[0].message) in result.notes


@pytest.mark.filterwarnings("error::hte.HTEWarning")
@pytest.mark.parametrize("method", ["auto", "crump"])
def test_a_sloping_propensity_is_not_poor_overlap(method):
    for seed in range(20):
        data = hte.datasets.simulate("confounded", seed=seed)
        notes = hte_test("y ~ treat | x1 + x2", data, "average", method=method).notes
        assert not any("overlap" in note for note in notes)


@pytest.mark.parametrize("name", "yb")
def test_a_code_for_missing_is_pointed_out(frame, name):
    frame.loc[0, name] = -99999
    with pytest.warns(HTEWarning, match=f"{name} has the extreme value -99999"):
        hte_test("y ~ w | b", frame)


@pytest.mark.parametrize("clusters", [6, 15])
def test_few_clusters_warn(frame, clusters):
    start = time.perf_counter()
    with pytest.warns(HTEWarning, match="Few clusters"):
        result = hte_test("y ~ w | a || c", frame.assign(c=frame.c % clusters))
    assert result.tidy().pvalue.between(0, 1).all() and time.perf_counter() - start < 10


@pytest.mark.parametrize(
    "options",
    [
        {"null": "constnat"}, {"null": []}, {"method": "krump"}, {"method": hte.Crump},
        {"order": 4}, {"order": True}, {"alpha": 5}, {"n_boot": 0}, {"n_boot": 10**9},
        {"seed": -1}, {"seed": "x"}, {"trim": 0.7}, {"target": "control"}, {"missing": "fill"},
        {"engine": "R"}, {"progress": "yes"}, {"propensity": 1}, {"propensity": "a"},
        {"weights": [1, 2]}, {"weights": "nope"}, {"instrument": "a"}, {"by": "b"}, {"by": 1},
        {"null": "exposure"},
    ],
    ids=str,
)  # fmt: skip
def test_bad_options_name_themselves(frame, options):
    ((option, value),) = options.items()
    with pytest.raises(hte.HTEError, match=f"{option}|'nope'"):
        hte_test("y ~ w | a", frame, **options)


@pytest.mark.parametrize("method", ["hsu", "maier"])
def test_weighting_methods_drop_a_level_seen_in_one_arm(frame, same, method):
    data = frame.assign(w=frame.w.mask(frame.g == "north", 1))
    result = hte_test("y ~ w | g + b", data, "equal", method=method, n_boot=99)
    expected = hte_test("y ~ w | g + b", data[data.g != "north"], "equal", method=method, n_boot=99)
    same(result, expected)
    assert result.n_dropped == (data.g == "north").sum() and "g = north" in str(result)


def test_one_heavy_weight_is_refused(frame):
    frame.loc[1, "s"] = 300
    with pytest.warns(HTEWarning, match="Lopsided weights.*clip"):
        result = hte_test("y ~ w | b", frame, weights="s")
    assert result.tidy().pvalue.isna().all()


def test_code_sees_text_and_dates_as_stored(frame, same):
    data = frame.assign(
        code=frame.e.astype(str), day=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.a, "D")
    )
    expected = hte_test("y ~ w | e + I(a > 30)", frame)
    same(hte_test('y ~ w | I(code == "1") + I(day > "2020-01-31")', data), expected)
    same(hte_test("y ~ w | code + I(day.dt.month)", data), expected)
    same(hte_test("y ~ w | day + I(day.dt.month)", data), hte_test("y ~ w | a + I(a > 30)", frame))


def test_filling_gaps_inside_the_formula_is_refused(frame):
    with pytest.raises(hte.FormulaError, match="dropped before"):
        hte_test("y ~ w | I(b.fillna(0))", frame)


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
@pytest.mark.parametrize("size", [4, 5, 8, 10])
def test_the_usual_exposure_can_be_tested_in_small_clusters(frame, size):
    data = frame.assign(c=frame.index // size)
    data["e"] = hte.treated_share(data, "w", "c")
    assert 0 < hte_test("y ~ w | b || c + e", data, "exposure").pvalue <= 1
