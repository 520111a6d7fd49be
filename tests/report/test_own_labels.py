"""``labels=``, and the labels that a frame carries."""

import pickle

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.text import Text

import hte
from hte import hte_test
from hte._report.labels import Labels, read_labels

LABELS = {"y_v": "Birth weight (g)", "w_v": "Smoking", "a_v": "Age", "g_v": "Region"}
LABELS |= {"c_v": "Clinic", "e_v": "Coverage", "t_v": "Days", "seen_v": "Relapse", "b_v": "Unused"}
LABELS |= {("g_v", 1): "north", ("g_v", 2.0): "south", ("g_v", "3"): "west"}
LABELS |= {("e_v", False): "low", ("e_v", True): "high"}


@pytest.fixture
def coded(frame):
    """Every raw name ends in _v, and no label does."""
    data = frame.assign(g=frame.g.map({"north": 1, "south": 2, "west": 3}), seen=frame.b < 1)
    data = data.assign(y=data.y + 3 * data.w * (data.g == 3), t=data.s * (1 + data.w))
    return data.assign(a=data.a.mask(data.index < 3)).add_suffix("_v")


def run(formula, data, null="average", labels=LABELS, **options):
    return hte_test(formula, data, null, n_boot=39, labels=labels, **options)


def drawn(ax):
    plt.close(ax.figure)
    return " ".join(" ".join(each.get_text() for each in ax.figure.findobj(Text)).split())


def test_labels_reach_every_table_and_plot_and_no_dataframe(coded):
    formula = "y_v ~ w_v | a_v + C(g_v) || c_v + e_v"
    fresh, raw = (run(formula, coded, ["average", "constant"], each) for each in (LABELS, None))
    result = pickle.loads(pickle.dumps(fresh))
    texts = {name: result.summary(table=name) for name in ("tests", "subgroups", "slopes")}
    texts |= {"spillovers": result.summary(table="spillovers"), "ranked": str(fresh.targeting())}
    for kind in ("effect", "subgroups", "slopes", "distribution", "overlap"):
        texts[f"{kind} plot"] = drawn(result.plot(kind))
    texts["balance"], texts["line"] = (
        fresh.summary(table="balance"),
        drawn(fresh.plot(shape="line")),
    )
    texts["cuts"] = fresh.summary(table="subgroups", by="a_v", cuts={"a_v": [30, 45]})
    texts["levels"] = drawn(result.plot("effect", "g_v"))
    for name, text in texts.items():
        assert "_v" not in text, name
    for name in ("tests", "subgroups", "slopes", "ranked", "subgroups plot", "levels"):
        assert "west" in texts[name] and "Birth weight (g)" in " ".join(texts[name].split()), name
    assert "Coverage = high vs low" in texts["spillovers"] and "Coverage = low" in texts["levels"]
    assert "Unused" not in str(pickle.dumps(result))
    for table in ("subgroups", "slopes", "where", "spillovers", "tidy"):
        pd.testing.assert_frame_equal(getattr(result, table)(), getattr(raw, table)())


def test_a_comparison_prints_labels_and_is_indexed_by_raw_names(coded):
    found = run("y_v + Surv(t_v, seen_v) ~ g_v | a_v", coded, control=1)
    assert list(found)[:2] == ["y_v: 2", "y_v: 3"] == found.effects().label[:2].tolist()
    texts = [str(found), found.summary(table="subgroups"), drawn(found.plot("a_v"))]
    texts += [drawn(found.plot()), drawn(found[list(found)[-1]].plot("distribution"))]
    assert all("_v" not in text and "west" in text for text in texts)
    assert "Birth weight (g): south" in texts[0]
    assert run("y_v ~ g_v", coded, treated=[2, 3], control=1)._record.context.arms == [
        "south or west",
        "north",
    ]


@pytest.mark.parametrize(
    "term, words",
    [
        ("I(a > 30)", "Age > 30"),
        ("I((a >= 30) & (g == 'n'))", "(Age ≥ 30) and (g = north)"),
        ("I(g != 's')", "g ≠ s"),
        ("I(g.isin(['x', 'y']))", "g in (x, y)"),
        ("np.log(a)", "log(Age)"),
        ("I(a**2)", "Age^2"),
        ("C(a, Treatment(2))", "Age"),
        ("a:area", "Age:area"),
        ("I(area / 100)", "Acres"),
        ("I(a|b)", "I(a|b)"),
        ("log(a|c)", "log(a|c)"),
    ],
)
def test_a_term_is_put_in_words(term, words):
    columns = ["a", "area", "g", "I(a|b)", "a|c"]
    given = {"a": "Age", ("g", "n"): "north", "I(area/100)": "Acres"}
    assert (
        read_labels(given, None, columns, columns, "y ~ w | I(area / 100)")[0].name(term) == words
    )


def test_a_condition_is_said_and_not_set_equal_to_one():
    labels, term = Labels(), "I(a > 30)"
    assert [labels.condition(term, "=", value) for value in "10"] == ["a > 30", "not (a > 30)"]
    assert labels.contrast(term, "1", "0") == "a > 30 vs not"
    assert not labels.is_condition("I((a > 30) * b)")


def test_a_frames_own_labels_are_used_unless_replaced_or_refused(coded):
    # As pandas.read_spss leaves them. A label that two columns share tells them apart no more.
    coded.attrs["column_names_to_labels"] = {"y_v": "Pay", "w_v": None, "a_v": "x", "b_v": "x"}
    coded.attrs["variable_value_labels"] = {"w_v": {0.0: "placebo", 1.0: "drug"}}
    titles = [
        run("y_v ~ w_v | a_v + b_v", coded, labels=labels)._document().title
        for labels in (None, {"y_v": "Wage"}, False)
    ]
    arms = "Effect of w_v (drug vs placebo) on"
    assert titles == [f"{arms} Pay", f"{arms} Wage", "Effect of w_v on y_v"]
    assert "a_v and b_v" in str(run("y_v ~ w_v | a_v + b_v", coded, labels=None))


@pytest.mark.parametrize(
    "labels, error",
    [
        (["Pay"], "takes a dict"),
        ({"y_v": 3}, "needs some text for 'y_v'"),
        ({"g_v": {1: "north"}}, r"as in \{\('g_v', 1\): 'north'\}"),
        ({("g_v", 1): "north", ("g_v", 2): "north"}, "2 levels of 'g_v'"),
    ],
)
def test_bad_labels_are_refused(coded, labels, error):
    with pytest.raises(hte.HTEError, match=error):
        run("y_v ~ w_v | g_v", coded, labels=labels)


@pytest.mark.parametrize("name, hint", [("yv", "Did you mean 'y_v'"), ("log(y_v)", "no term")])
def test_a_label_for_nothing_in_the_call_brings_a_warning(coded, name, hint):
    with pytest.warns(hte.HTEWarning, match=hint):
        result = run("y_v ~ w_v", coded, labels={name: "Pay"})
    assert [note.code for note in result._record.notes] == ["labels"]


def test_a_label_stays_text_in_every_format(coded):
    result = run("y_v ~ w_v | a_v", coded, labels={"y_v": "<b>{y}$", "a_v": "<i>%_"})
    for table in ("tests", "subgroups"):
        page, markdown, latex = (result.summary(f, table) for f in ("html", "markdown", "latex"))
        assert "<b>" not in page + markdown and "<i>" not in page + markdown
        assert r"$<$b$>$\{y\}\$" in latex and r"$<$i$>$\%\_" in latex
