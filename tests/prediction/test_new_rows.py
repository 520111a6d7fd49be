"""One path: new rows, and a stored predictor, give what the fitted rows gave."""

import pickle
import pickletools
import random
import subprocess
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hte
from hte import _limits

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")

START = pd.Timestamp("2024-01-01")
CHOSEN = ["b", "c"]

# For each kind of column: how it is made from whole numbers k in 0 to 5, how it may be stored, and
# some terms in it.
KINDS = {
    "fraction": (
        lambda k: (k + 1) / 10,
        ["float64", "float32", "Float32", "Float64", "float32[pyarrow]", "object"],
        ["u", "I(u > 0.3)", "C(u)", "log(u)", "bs(u / (2 + x**2), df=4)", "center(u) * x"],
    ),
    "whole": (
        lambda k: 20 * k,
        ["int8", "uint8", "int64", "Int16", "int32[pyarrow]", "float32", "str"],
        ["u", "I(u**2)", "C(u):x", "I(u // 30)", "scale(u)", "cr(u, df=3)", "np.minimum(u, 50)"],
    ),
    "truth": (
        lambda k: k > 2,
        ["bool", "boolean", "bool[pyarrow]", "object", "int8"],
        ["u", "I(~u)", "I(u & (x > 0))", "u * x", "C(u)"],
    ),
    "label": (
        lambda k: k.map(dict(enumerate("abcdef"))),
        ["object", "str", "string", "category", pd.CategoricalDtype(list("abcdefz"), True)],
        ["u", "u * x", "I(u.isin(CHOSEN))", "I(u == 'f')", "C(u, Sum)", "I(u.str.upper())"],
    ),
    "date": (
        lambda k: START + pd.to_timedelta(41 * k, "D"),
        ["datetime64[s]", "datetime64[ns]", "timestamp[us][pyarrow]"],
        ["u", "I(u >= '2024-04-01')", "C(u.dt.quarter)", "bs(u, df=4)", "C(u)"],
    ),
    "zoned": (
        lambda k: START.tz_localize("UTC") + pd.to_timedelta(4 * k, "h"),
        ["datetime64[us, UTC]", "datetime64[ns, Asia/Tokyo]"],
        ["u", "I(u.dt.hour >= 12)"],
    ),
    "period": (lambda k: k.map(lambda m: pd.Period("2024-01") + m), ["period[M]"], ["u", "C(u)"]),
    "duration": (
        lambda k: pd.to_timedelta(k, "h"),
        ["timedelta64[s]", "timedelta64[ns]"],
        ["u", "I(u.dt.total_seconds())"],
    ),
}


def trial(kind="fraction", n=360, seed=0):
    rng = np.random.default_rng(seed)
    k, x, w = pd.Series(rng.integers(0, 6, n)), rng.normal(size=n), rng.integers(0, 2, n)
    y = x + w * (k + x) + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"y": y, "w": w, "x": x, "u": KINDS[kind][0](k)})


def fitted(terms, data, **options):
    return hte.hte_test(f"y ~ w | {terms}", data, "average", progress=False, **options)


def assert_same(first, second):
    pd.testing.assert_series_equal(first, second, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind, term", [(k, term) for k in KINDS for term in KINDS[k][2]])
@settings(max_examples=2, derandomize=True, deadline=None)
@given(st.integers(0, 999))
def test_the_same_rows_get_the_same_predictions(kind, term, seed):
    """Whatever the dtypes of the sample and of the new rows, with gaps, and past the pilot."""
    clean, draw = trial(kind, seed=seed), random.Random(f"{kind} {term} {seed}")
    data, other = (clean.astype({"u": draw.choice(KINDS[kind][1])}) for _ in range(2))
    options = {"engine": draw.choice(["formulaic", "patsy"])}
    if draw.random() < 0.4 and data.u.dtype.name not in ("bool", "int8", "uint8", "int64"):
        options["missing"] = draw.choice(["keep", "drop"])
        data["u"] = other["u"] = data.u.mask(clean.index % 7 == 0)
    with mock.patch.object(_limits, "PILOT_ROWS", draw.choice([200, 20_000])):
        result = fitted(f"x + {term}", data, **options)
        own, predictor = result.predict(), pickle.loads(pickle.dumps(result.predictor()))
    assert own.std() > 0.5
    assert_same(result.predict(data), own)
    assert_same(predictor.predict(data), own)
    assert_same(predictor.predict(data[3:4]), own[3:4])
    if "object" not in (data.u.dtype, other.u.dtype) and data.u.dtype != "str" or kind == "label":
        pd.testing.assert_series_equal(predictor.predict(other), own, rtol=0, atol=1e-5)


def test_past_twenty_thousand_rows():
    data = trial(n=21_000).astype({"u": "float32"})
    result = fitted("bs(x, df=4) + I(u > 0.3) + exp(x):u", data)
    assert_same(result.predict(data), result.predict())


@pytest.mark.parametrize(
    "kind, term, change",
    [
        ("fraction", "C(u)", lambda u: u.astype(str)),
        ("fraction", "I(u > 0.3)", lambda u: u.astype("float32")),
        ("whole", "C(u)", lambda u: u.astype(str)),
        ("whole", "I(u.astype(str) == '20')", lambda u: u.astype(float)),
        ("label", "I(u <= 'b')", lambda u: pd.Categorical(u, list("fedcba"), ordered=True)),
        ("date", "I(u >= '2024-04-01')", lambda u: u.dt.strftime("%Y/%m/%d")),
        ("date", "C(u.dt.month)", lambda u: u.dt.date),
        ("zoned", "I(u.dt.hour >= 12)", lambda u: u.dt.tz_convert("America/New_York")),
        ("zoned", "u", lambda u: u.dt.tz_convert("Asia/Tokyo").astype(str)),
        ("period", "C(u)", lambda u: u.dt.to_timestamp()),
    ],
)
def test_the_same_values_stored_another_way(kind, term, change):
    data = trial(kind)
    result = fitted(term, data)
    assert_same(result.predict(data.assign(u=change(data.u))), result.predict())


@pytest.mark.parametrize(
    "kind, change, message",
    [
        ("date", lambda u: u.dt.strftime("%d/%m/%Y"), r"held dates .* '\d\d/\d\d/2024'.*format="),
        ("date", lambda u: u.dt.tz_localize("UTC"), "had no time zone"),
        ("zoned", lambda u: u.dt.tz_localize(None), "had the time zone UTC"),
        ("duration", lambda u: u.astype(str).str[7:], "held durations"),
        ("whole", lambda u: START, "held numbers"),
    ],
)
def test_what_would_need_a_guess_is_refused(kind, change, message):
    data = trial(kind)
    with pytest.raises(hte.DataError, match=message):
        fitted("u", data).predict(data.assign(u=change(data.u)))


def test_codes_that_were_text_are_said_to_be():
    data = trial("whole")
    with pytest.raises(hte.DataError, match="were text and these are numbers"):
        fitted("C(u)", data.astype({"u": str})).predict(data)


def test_the_callers_later_changes_do_not_move_a_prediction():
    data, east, cut = trial("label"), ["a"], [0]

    def above(x):
        return x > cut[0]

    listed = hte.hte_test("y ~ w | I(u.isin(east))", data, "average", progress=False)
    called = hte.hte_test("y ~ w | above(x)", data, "average", progress=False)
    assert_same(called.predict(data), called.predict())
    east.append("f")
    cut[0] = 1
    assert_same(listed.predict(data), listed.predict())
    with pytest.raises(hte.FormulaError, match=r"above\(x\) no longer gives"):
        called.predict(data)


def halved(x):
    return x / 2


def test_a_term_that_cannot_be_stored_is_refused_by_name():
    with pytest.raises(hte.FormulaError, match=r"halved\(x\) cannot be stored.*'halved'"):
        fitted("u + bs(halved(x), df=4)", trial()).predictor()
    assert "from u>" in repr(fitted("u + halved(x)", trial(), by="u").predictor())


def test_a_predictor_holds_no_rows_and_works_in_a_new_process(tmp_path):
    data = trial("label", n=6_000)
    result = fitted("bs(x, df=4) + u + np.abs(x) + I(u.isin(CHOSEN)):x", data)
    stored = pickle.dumps(result.predictor())
    held = {arg for _, arg, _ in pickletools.genops(stored)}
    assert len(stored) < 20_000 and not held & set(data.y)
    assert len(held & set(data.x)) < 10  # the ends of ranges, and knots
    assert not [v for v in held if isinstance(v, str) and v.startswith(("hte.", "numpy", "pandas"))]
    (tmp_path / "predictor").write_bytes(stored)
    code = "import pickle; print(pickle.load(open('predictor', 'rb')).predict(%r)[0])"
    person = {"x": [0.5], "u": ["c"]}
    run = subprocess.run(
        [sys.executable, "-c", code % person], cwd=tmp_path, capture_output=True, check=True
    )
    assert float(run.stdout) == pytest.approx(result.predict(person)[0], abs=1e-12)


@pytest.mark.filterwarnings("error::hte.HTEWarning")
def test_other_units_or_codes_bring_a_warning():
    data = trial("truth").assign(day=START + pd.to_timedelta(np.arange(360) % 7, "D"))
    model = pickle.loads(pickle.dumps(fitted("u + x + day", data).predictor()))
    near = model.predict(data.assign(u=1, x=data.x.max() + 1, day=START + pd.Timedelta(days=900)))
    with pytest.warns(hte.HTEWarning, match=r"u ran from 0 to 1, but here has 2 \(360 rows"):
        model.predict(data.assign(u=2))
    with pytest.warns(hte.HTEWarning, match=r"x ran from .* has 50,000 \(1 row far"):
        far = model.predict({"u": True, "x": 50_000, "day": "2027-01-01"})
    assert far.tolist() == [near[0]]


def test_the_advice_on_a_column_fits_its_case():
    data = trial("truth")
    result = fitted("u + x", data)
    with pytest.raises(hte.DataError, match=r"'u' is in the index.*reset_index"):
        result.predict(data.set_index("u"))
    with pytest.raises(hte.DataError, match="held True and False .* holds 'yes'. Recode"):
        result.predict(data.assign(u="yes"))


def test_a_pipelines_last_step_gets_the_weights():
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    result = fitted("u + x", trial())
    piped = result.targeting(learner=make_pipeline(StandardScaler(), LinearRegression()))
    pd.testing.assert_frame_equal(piped.groups, result.targeting(learner=LinearRegression()).groups)


def test_codes_that_lost_their_zeros_must_be_read_again():
    data = trial("whole")
    result = fitted("C(u)", data.assign(u=data.u.map("{:05}".format)))
    with pytest.raises(hte.DataError, match=r"read_csv\(dtype=str\)"):
        result.predict(data)
