import dataclasses
import html
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import hte
from hte import hte_test

FIXTURES = Path(__file__).parent.parent / "fixtures"
FORMATS = ["text", "markdown", "latex", "html"]


@pytest.fixture(scope="module")
def result():
    return hte_test("earnings ~ treat | age + educ", hte.datasets.load("nsw"))


def test_members(result):
    assert [t.null for t in result] == ["average", "zero", "constant", "nonnegative", "dominance"]
    assert list(result.tidy()) == ["null", "method", "statistic", "df", "pvalue", "reject", "nobs"]
    counts = (result.nobs, result.n_treated, result.n_control, result.n_clusters, result.n_dropped)
    assert counts == (445, 185, 260, None, 0) and result.source is None
    assert repr(result) == str(result) == result.summary()
    assert result._repr_html_() == result.summary("html")
    with pytest.raises(hte.HTEError, match="holds 5 tests"):
        _ = result.pvalue
    with pytest.raises(KeyError, match="no test 'equal'"):
        result["equal"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.nobs = 1
    with pytest.raises(TypeError):
        result["zero"].details["form"] = "x"


@pytest.mark.parametrize("method", ["auto", "crump", "owusu"])
def test_every_summary_fits_and_survives_pickling(frame, method):
    name = "an_outcome_with_a_very_long_name_" * 4
    tail = " || c + e" if method in ("auto", "owusu") else ""
    data = frame.assign(**{name: frame.y + 3 * frame.w * frame.b})
    result = hte_test(f"{name} ~ w | b{tail}", data, method=method, n_boot=99)
    compared = hte.compare({name: result, "b": result})
    assert max(map(len, f"{result}\n{compared}".splitlines())) <= 80
    for shown in (result, compared):
        again = pickle.loads(pickle.dumps(shown))
        assert all(again.summary(each) == shown.summary(each) for each in FORMATS)


def test_a_pvalue_is_never_zero(frame):
    huge = hte_test("y ~ w | a", frame.assign(y=frame.y + 100 * frame.w), method="crump")
    assert huge["zero"].pvalue > 0 and "<0.001" in str(huge) and "0.000" not in str(huge)
    assert hte_test("y ~ w", frame, n_boot=9)._record.notes[0].code == "few draws"


def test_names_stay_text_in_every_format(frame):
    name, label = r"<b>a_1 & 5% #|$\x{", "<i>x|y_"
    data = frame.rename(columns={"a": name}).astype({name: str})
    data["w"] = data.w.map({0: "no", 1: label})
    result = hte_test(f"y ~ w | `{name}`", data, treated=label)
    for shown in (result, hte.compare({name: result})):
        page, markdown, latex = (shown.summary(each) for each in ("html", "markdown", "latex"))
        assert "<b>" not in page + markdown and "<i>" not in page + markdown
        assert f"{name} holds numbers" in html.unescape(re.sub("<[^>]*>", "", page))
        table = [line for line in markdown.splitlines() if line.startswith("|")]
        assert len({len(re.findall(r"(?<!\\)\|", line)) for line in table[:7]}) == 1
        assert r"$<$b$>$a\_1 \& 5\% \#$|$\$\textbackslash{}x\{ holds numbers" in latex


def test_a_pickle_holds_no_rows_and_opens_in_a_new_process(frame, tmp_path):
    def local(x):
        return x**2

    result = hte_test("y ~ w | a + local(b)", frame)
    stored = pickle.dumps(result)
    assert b"numpy" not in stored and b"pandas" not in stored and b"hte._" not in stored
    (tmp_path / "r.pkl").write_bytes(stored)
    code = "import pickle, sys; r = pickle.load(open(sys.argv[1], 'rb')); print(r, r.drivers())"
    printed = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-c", code, tmp_path / "r.pkl"]
    )
    assert printed.decode().strip() == f"{result} {result.drivers()}"


def test_format_1_still_opens():
    stored = pickle.loads((FIXTURES / "format-1.pickle").read_bytes())
    result = stored["result"]
    pd.testing.assert_frame_equal(result.tidy(), pd.DataFrame(stored["tidy"]))
    pd.testing.assert_frame_equal(result.subgroups(), pd.DataFrame(stored["subgroups"]))
    assert result.drivers().term.tolist() == ["x1"] and result.source == "both"
    assert stored["test"] == result["zero"] and stored["method"] == hte.Owusu(0.2)
    assert len(stored["comparison"].tidy()) == 6 and all(map(result.summary, FORMATS))
    for kind in ("effect", "subgroups", "distribution", "overlap", "null"):
        assert result.plot(kind).has_data()


def test_a_later_format_is_refused(result):
    with pytest.raises(hte.HTEError, match="Upgrade"):
        object.__new__(hte.Result).__setstate__(result.__getstate__() | {"format": 99})


def test_a_result_does_not_follow_the_callers_arrays(frame):
    data = {name: frame[name].to_numpy(float, copy=True) for name in "ywa"}
    result, expected = (hte_test("y ~ w | a", d, "average") for d in (data, frame))
    for values in data.values():
        values[:] = 0
    pd.testing.assert_frame_equal(result.subgroups(), expected.subgroups())


@pytest.mark.parametrize("adjust", ["holm", "bonferroni"])
def test_compare_adjusts_within_each_null(nsw, adjust):
    results = {y: hte_test(f"{y} ~ treat | age", nsw) for y in ("earnings", "re74", "re75")}
    results["no covariates"] = hte_test("earnings ~ treat", nsw)
    table = hte.compare(results, adjust).tidy()
    assert len(table) == 20 and table.pvalue_adjusted.isna().sum() == 1
    for _, rows in table.dropna(subset="pvalue").groupby("null"):
        reject, adjusted, *_ = multipletests(rows.pvalue, method=adjust)
        np.testing.assert_allclose(rows.pvalue_adjusted, adjusted)
        assert rows.reject.tolist() == reject.tolist()
    with pytest.raises(hte.HTEError, match="dict of results"):
        hte.compare(list(results.values()))


def test_progress(frame, capsys, monkeypatch):
    def shown(progress):
        hte_test("y ~ w | a", frame, progress=progress)
        out, err = capsys.readouterr()
        return not out and "hte:" in err

    assert [shown(True), shown("auto")] == [True, False]
    monkeypatch.setattr("hte._progress.PATIENCE", 0)
    assert [shown("auto"), shown(False)] == [True, False]


def test_constant_is_not_located_by_the_exposures_own_effect():
    data = hte.datasets.simulate(
        "interference", effect=lambda d: 3 * (d.exposure == 0.3) + d.x1 * (d.exposure == 0.4)
    )
    result = hte_test("y ~ treat | x1 || cluster + exposure", data)
    assert "exposure" not in result["constant"].details["subgroup"]
    assert result["exposure"].details["subgroup"] in set(result.where("exposure").subgroup)
