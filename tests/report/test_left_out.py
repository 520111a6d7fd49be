"""What a table or plot cannot give, it names with the reason; its advice fits the cause."""

import copy
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test


def flat(text):
    return " ".join(str(text).split())


def footnote(ax):
    plt.close(ax.figure)
    return flat(ax.texts[-1].get_text())


def test_a_level_of_one_arm_is_named_everywhere(frame):
    frame.loc[:5, ["g", "w"]] = "tiny", 0
    result = hte_test("y ~ w | g + a + I(2 * a)", frame, "average")
    said = '"2 * a" (it repeats another covariate'
    for text in (flat(result.summary(table="subgroups")), footnote(result.plot("subgroups"))):
        assert 'No estimate for "g = tiny" (no rows in one arm)' in text and said in text
    assert footnote(result.plot(x="g")) == 'Left out: "g = tiny" (no rows in one arm).'
    with pytest.warns(hte.HTEWarning, match=r'^No estimate for "g = tiny" \(no rows in one arm'):
        assert result.subgroups("g").n_control.tolist()[2] == 6


@pytest.mark.filterwarnings("ignore:Weak|The instrument")
def test_a_weak_first_stage_is_the_reason_given():
    rng, n = np.random.default_rng(2), 2_000
    data = pd.DataFrame({"g": rng.choice(["a", "b"], n), "z": rng.integers(0, 2, n)})
    data["w"] = 1 * (rng.random(n) < 0.3 + 0.4 * data.z * (data.g == "a"))
    data["y"], data["age"] = rng.normal(size=n), rng.uniform(size=n)
    with pytest.warns(hte.HTEWarning, match=r'"g = b" \(a weak instrument'):
        table = hte_test("y ~ w | g", data, "average", instrument="z").subgroups("g")
    assert table.estimate.isna().tolist() == [False, True] and table.nobs.sum() == n
    weak = hte_test("y ~ w | age", data[data.g == "b"], "average", instrument="z")
    with pytest.warns(hte.HTEWarning, match="a weak instrument"):
        assert weak.subgroups("age").estimate.isna().all()


def test_everyones_counts_are_the_rows_behind_the_effect(frame):
    frame.loc[frame.g == "west", "w"] = 0
    result, used = hte_test("y ~ w | g", frame, "average"), frame.w[frame.g != "west"]
    text = flat(result.summary(table="subgroups"))
    assert re.search(rf"Everyone \S+ \({used.sum()}\) \S+ \({len(used) - used.sum()}\) ", text)
    assert f"{len(frame) - len(used)} of the rows are of a kind seen in one arm" in text
    ax = result.plot("subgroups")
    assert ax.texts[1].get_text().endswith(f" ({used.sum()})")
    assert '"g = west"' in footnote(ax)


def test_by_tells_names_apart_by_their_spaces(frame):
    data = frame.rename(columns={"a": "x 1", "b": "x1"})
    result = hte_test("y ~ w | `x 1` + x1 + I(s + c)", data, "average")
    for by, name in {"x 1": "x 1", "`x 1`": "x 1", " x1": "x1", "I(s+c)": "I(s + c)"}.items():
        assert set(result.subgroups(by).variable) == {name}


def test_advice_names_the_cause(frame):
    with pytest.raises(hte.HTEError, match=r"has only within 'log\(a\)'; ask for that"):
        hte_test("y ~ w | log(a) + b", frame, "average").subgroups("a")
    result = hte_test("y ~ w | a", frame, "average", by="1")
    for ask in (result.slopes, result.drivers, result.plot):
        with pytest.raises(hte.DataError, match='with by="1"'):
            ask()


def test_a_result_outlives_its_dask_source(tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    rng, n, file = np.random.default_rng(0), 20_500, tmp_path / "rows.csv"
    data = pd.DataFrame({"w": rng.integers(0, 2, n), "y": rng.integers(1, 9, n)})
    data.to_csv(file, index=False)
    result = hte_test("y ~ w", dd.read_csv(file), "average")
    file.unlink()
    assert result._record.with_interval(result.ate) in flat(
        result
    ) and "could not be read again" in flat(result)
    with pytest.raises(hte.HTEError, match="could not be read again"):
        result.subgroups()
    with pytest.warns(hte.HTEWarning, match="stored result lacks"):
        assert pickle.loads(pickle.dumps(result)).ate == result.ate
    data.to_csv(file, index=False)
    assert result.mean_treated.estimate == pytest.approx(data.y[data.w == 1].mean())
    assert "could not be read" not in flat(result)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_is_whole(frame, duplicate):
    result = hte_test("y ~ w | a", frame, "average")
    pd.testing.assert_series_equal(duplicate(result).scores(), result.scores())


@pytest.mark.parametrize("keys, first", [("g", "north"), (["g", "e"], "north, 0")])
def test_compare_takes_what_groupby_gives(frame, keys, first):
    groups = frame.groupby(keys)[["y", "w"]]
    results = groups.apply(lambda rows: hte_test("y ~ w", rows, "average"))
    table = hte.compare(results).tidy()
    assert table.label[0] == first and table.nobs.tolist() == groups.size().tolist()
