"""Choosing subgroups, their intervals, and the one that a rejection points to."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hte
from hte import hte_test


def reach(table):
    return (table.conf_high - table.estimate) / table.std_error


def test_by_is_joint_over_its_own_rows_and_survives_storage(frame):
    result = hte_test("y ~ w | I(a + 1) + b + C(g)", frame, "average")
    every, own, plain = result.subgroups(), result.subgroups("g"), result.subgroups("g", False)
    assert own.level.tolist() == ["north", "south", "west"]
    assert own.estimate.tolist() == every.estimate[every.variable == "g"].tolist()
    np.testing.assert_allclose(reach(own), stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2), rtol=0.08)
    np.testing.assert_allclose(reach(plain), 1.98, rtol=0.02)
    t = plain.estimate / plain.std_error
    np.testing.assert_allclose(plain.pvalue_zero, 2 * stats.norm.sf(abs(t)), atol=0.01)
    assert reach(every).min() > reach(own).max()
    both = result.subgroups("I(a+1) + C(g)")
    assert set(both.variable) == {"I(a + 1)", "g"}
    stored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(stored.subgroups(["g", "I(a + 1)"]), both)


@pytest.mark.parametrize(
    "by, message",
    [
        ("aa", "'aa', which is not a covariate. There are subgroups of 'a', 'g'. Did you mean 'a'"),
        ("a + b", "only adjusted for"),
        ("same", "repeats another covariate"),
        ("", "takes formula terms"),
    ],
)
def test_a_bad_by_says_what_there_is(frame, by, message):
    frame["same"] = 1
    result = hte_test("y ~ w | a + b + g + same", frame, "average", by="a + g + same")
    with pytest.raises(hte.HTEError, match=message):
        result.subgroups(by)


def test_unequal_clusters_give_usable_intervals_or_none():
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(46), [600, *[15] * 5, *rng.integers(15, 120, 40)])
    data = pd.DataFrame({"school": school, "w": rng.random(len(school)) < 0.4})
    data["kind"] = np.where(school < 6, "lopsided", np.where(school % 2, "odd", "even"))
    data["y"] = rng.normal(size=len(data)) + rng.normal(size=46)[school] / 3
    table = hte_test("y ~ w | kind || school", data, "average").subgroups().set_index("level")
    assert table.conf_low.isna().to_dict() == {"even": False, "lopsided": True, "odd": False}
    assert reach(table).max() < 3 and table.estimate.notna().all()


def test_a_small_subgroup_without_events_is_not_certain():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"w": np.arange(1_000) % 2, "small": 1 * (np.arange(1_000) < 30)})
    data["y"] = (rng.random(1_000) < 0.05 + 0.1 * data.w) & (data.small == 0)
    result = hte_test("y ~ w | small", data, "average")
    assert result.subgroups().conf_high[1] > 0.1 and result.slopes().pvalue[0] > 0.05


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_the_effect_on_the_treated_is_cut_and_counted_on_them():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=6_000), "y": rng.normal(size=6_000)})
    data["w"] = rng.logistic(size=6_000) < 1.5 * data.x - 3.5
    result = hte_test("y ~ w | x", data, "average", target="treated")
    table = result.subgroups()
    assert table.nobs.equals(table.n_treated) and np.ptp(table.nobs) <= 1
    assert table.n_control.sum() == result.n_control
    cut = float(table.level[0].removeprefix("< "))
    assert table.n_control[0] == np.sum((data.x < cut) & ~data.w)
    x = result.plot().lines[0].get_xdata()
    assert x[0] == pytest.approx(data.x[data.w].quantile(0.025), abs=0.1)


@pytest.mark.parametrize("rows", [20_000, 20_001, 60_000])
def test_the_side_named_is_the_one_estimated_at_every_size(rows):
    rng = np.random.default_rng(0)
    x1, x2, noise = rng.normal(size=(3, rows))
    data = {"x1": x1, "x2": x2, "w": rng.integers(0, 2, rows)}
    data["y"] = data["w"] * np.sign(x1 * x2) + noise
    result = hte_test("y ~ w | x1 + x2", data, "constant")
    details, sides = result["constant"].details, result.where().set_index("subgroup").estimate
    assert sides[details["subgroup"]] * {"above": 1, "below": -1}[details["direction"]] > 0.5


@pytest.mark.parametrize("rows", [1_000, 40_000])
@pytest.mark.parametrize("sign, direction", [(1, "above"), (-1, "below")])
def test_the_details_name_the_tests_own_place(rows, sign, direction):
    rng = np.random.default_rng(0)
    (x, noise), w = rng.normal(size=(2, rows)), rng.integers(0, 2, rows)
    data = {"y": sign * 2 * w * (x > 0.7) + noise, "w": w, "x": x}
    result = hte_test("y ~ w | x", data, ["zero", "constant"], progress=False)
    for test in result:
        sides = result.where(test.null).set_index("subgroup").estimate
        assert test.details["subgroup"] == sides.abs().idxmax()
        assert test.details["direction"] == direction


def test_cut_points_are_short():
    x = np.concatenate([np.linspace(-2, -0.694, 100), np.linspace(-0.686, 2, 300)])
    data = {"x": x, "w": np.arange(400) % 2, "y": np.random.default_rng(0).normal(size=400)}
    labels = hte_test("y ~ w | x", data, "average").subgroups().subgroup
    assert labels[0] == "x < -0.69" and not any(re.search(r"\d{5}", label) for label in labels)


@pytest.mark.parametrize("x", ["a", "few"])
def test_missing_values_are_a_subgroup_and_stay_off_the_curve(frame, x):
    data = frame.assign(a=frame.a.where(frame.b < 0.5))
    data = data.assign(few=data.a // 30, y=data.y + 50 * data.w * data.a.isna())
    result = hte_test(f"y ~ w | {x}", data, "average", missing="keep")
    assert result.subgroups().set_index("level").estimate["missing"] == pytest.approx(50, abs=1)
    assert result.slopes().set_index("term").estimate[f"{x} missing"] == pytest.approx(50, abs=1)
    assert np.abs(result.plot().lines[0].get_ydata()[:2]).max() < 3
