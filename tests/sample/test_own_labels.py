"""Labels and dates stay the user's own, and a term that pandas refuses is refused."""

import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import hte
from hte._engine import parallel


def run(formula, data, **options):
    return hte.hte_test(formula, data, "average", **options)


@pytest.fixture
def dated(frame):
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.a * 5, "D")
    return frame.assign(
        day=day,
        zoned=day.dt.tz_localize("Asia/Tokyo"),
        berlin=day.dt.tz_localize("Europe/Berlin"),
        iso=day.dt.strftime("%Y-%m-%d"),
        plain=day.dt.date,
        quarter=day.dt.to_period("Q"),
        span=pd.to_timedelta(frame.c, "D"),
    )


@pytest.mark.parametrize(
    "term",
    ["day >= a", "day == 2024", "iso > 2023", "2024 <= plain", "quarter > 2024", "day - a > 0"]
    + ["day + span > 2024", "(day >= 2024) & (b > 0)"],
)
def test_a_date_is_never_set_against_a_number(read, dated, term):
    with pytest.raises(hte.FormulaError, match=r"mixes a .*number.*\.dt\.year"):
        read(f"y ~ w | I({term})", dated)


@pytest.mark.parametrize("term", ["zoned >= day", "zoned == day", "log(iso - zoned)"])
def test_a_zoned_date_is_never_set_against_a_naive_one(read, dated, term):
    with pytest.raises(hte.FormulaError, match="time zone.*tz_localize"):
        read(f"y ~ w | I({term})", dated)


def test_the_time_between_two_zones_is_elapsed_time(read, dated):
    x = read("y ~ w | log(berlin - zoned)", dated).pilot.x[0]
    assert set(np.round(24 * np.exp(x), 6)) == {7, 8}


@pytest.mark.parametrize(
    "form", [lambda d: d.zoned, lambda d: d.berlin, lambda d: d.zoned.map(str)]
)
def test_zoned_dates_are_labelled_on_their_own_clock(dated, form):
    local = run("y ~ w | day", dated.assign(day=form(dated))).subgroups()
    pd.testing.assert_frame_equal(local, run("y ~ w | day", dated).subgroups())


def test_arrow_keeps_pandas_periods(read, dated):
    data = dated[["y", "w", "quarter"]]
    for term in ("quarter", "C(quarter)"):
        arrow, own = (read(f"y ~ w | {term}", each) for each in (pa.table(data), data))
        assert arrow.about.covariates == own.about.covariates
        np.testing.assert_array_equal(arrow.pilot.x, own.pilot.x)


@pytest.mark.parametrize(
    ("form", "label"),
    [
        (lambda day: day, "2024-04-10"),
        (lambda day: day.dt.date, "2024-04-10"),
        (lambda day: day.dt.tz_localize("Asia/Tokyo"), "2024-04-10"),
        (lambda day: day.dt.to_period("Q"), "2024Q2"),
    ],
)
def test_dates_can_be_arms(read, frame, form, label):
    data = frame.assign(wave=form(pd.Timestamp("2024-01-01") + pd.to_timedelta(100 * frame.w, "D")))
    for treated in (data.wave.max(), label):
        sample = read("y ~ wave", data, treated=treated)
        assert (sample.n_treated, sample.about.labels[0]) == (frame.w.sum(), label)
    with pytest.raises(hte.DataError, match=f"treated='{label}'"):
        read("y ~ wave", data)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_labels_are_as_pandas_prints_them(read, frame, dtype):
    data = frame.assign(mg=(0.3 + 0.3 * (frame.c % 3)).round(1).astype(dtype))
    for control in (0.3, data.mg.min()):
        sample = read("y ~ mg", data, treated=0.9, control=control)
        assert sample.about.labels == (0.9, 0.3) and sample.arm_rows[0] == (frame.c % 3 == 0).sum()
    (variable,) = read("y ~ w | C(mg)", data).about.covariates.variables
    assert variable.levels == ("0.3", "0.6", "0.9")


def test_a_match_that_misses_another_spelling_is_noted(read, frame):
    data = frame.assign(g=frame.g.mask(frame.index < 9, "North"))
    for formula in ("y ~ w | I(g == 'north')", "I('north' != g) ~ w", "y ~ I(g.isin(['north']))"):
        assert "'North', 'north'" in read(formula, data).about.notes[0]
    assert not read("y ~ w | I(g.str.lower() == 'north')", data).about.notes


@pytest.mark.parametrize("empty", [np.nan, None])
def test_an_empty_outcome_costs_only_itself(frame, empty):
    data = frame.assign(later=empty)
    with pytest.warns(hte.HTEWarning, match="Not tested"):
        found = run("y + later ~ w | b", data, weights="s")
    assert list(found) == ["y"] and found.effects().estimate.isna().tolist() == [False, True]
    assert any("later 400" in note for note in found.notes)
    with pytest.raises(hte.DataError, match="400 of 400 rows have missing values"):
        run("y + later ~ w | b", data, missing="raise")


@pytest.mark.parametrize("starts", [0, 1])
def test_work_goes_on_where_no_thread_can_start(monkeypatch, starts):
    start, allowed = threading.Thread.start, iter(range(starts))

    def limited(thread):
        if next(allowed, None) is None:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", limited)
    monkeypatch.setattr(parallel, "thread_count", lambda: 4)
    assert list(parallel.threaded_map(abs, range(0, -9, -1))) == list(range(9))


def test_a_lone_gap_is_called_missing(frame):
    data = frame.assign(b=frame.b.mask(frame.index == frame.w.idxmax()))
    notes = " ".join(run("y ~ w | a + I(b > 0)", data, missing="keep").notes)
    assert "Seen in one arm only: I(b > 0) missing." in notes


def test_rows_that_are_left_out_are_not_called_extrapolated(frame):
    data = frame.assign(other=(1 - frame.w) * frame.e)
    (note,) = run("y ~ w | a + other", data).notes
    assert "other = 1" in note and "about the other rows" in note


@pytest.mark.parametrize("n", [6_000, 21_000])
def test_outcomes_share_one_copy_of_the_covariates(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x").assign(w=np.arange(n) % 2)
    both = run("x0 + x1 ~ w | .", data)
    blocks = [both[y]._record.followups.source.sample.rows.parts.items[0] for y in ("x0", "x1")]
    first, second = (vars(block).get("_loan", [block.x])[0] for block in blocks)
    assert first is second
    alone = run("x1 ~ w | . - x0", data)
    assert (both["x1"].ate, both["x1"].mean_control) == (alone.ate, alone.mean_control)


def test_a_crossovers_period_is_refused_for_the_true_reason(frame):
    data = frame.assign(id=frame.index // 2, period=frame.index % 2)
    found = run("y ~ w | C(period)", data.assign(w=data.period ^ (data.id < 100)), strata="id")
    for ask in (found.slopes, found.drivers, lambda: found.subgroups("period")):
        with pytest.raises(hte.DataError, match="within id the arm fixes it; make id the cluster"):
            ask()


@pytest.mark.filterwarnings("error::hte.HTEWarning")
@pytest.mark.parametrize("missing", [False, True])
def test_a_number_in_single_precision_is_labelled_as_in_double(frame, missing):
    data = frame.assign(f=((1 + frame.c % 3) / 10).mask(missing & (frame.a < 24)))
    data["y"] += 3 * data.w * (data.f > 0.15)

    def words(data):
        found = hte.hte_test("y ~ w | f", data, "constant", n_boot=99, missing="keep")
        found.effect_at("f", [0.1, 0.3], shape="line")  # neither is outside the range
        ticks = found.plot("effect", "f").figure.axes[0].get_xticklabels()
        return (
            str(found),
            found.subgroups("f")["subgroup"].tolist(),
            found.effect_at("f")["value"].tolist(),
            [tick.get_text() for tick in ticks],
        )

    single = words(data.astype({"f": "float32"}))
    assert single == words(data) and single[1][:3] == ["f = 0.1", "f = 0.2", "f = 0.3"]
