"""A Comparison: its tables, its words, its plots and its pickles."""

import pickle
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import hte
from hte import hte_test
from hte._errors import Note

FORMATS = ("text", "markdown", "latex", "html")


def said(comparison):
    return " ".join(comparison.summary().split())


@pytest.fixture(scope="module")
def trial():
    """`same` does nothing, `up` adds 1, and `mixed` helps men and harms women."""
    rng, n = np.random.default_rng(5), 1200
    arm = rng.choice(["control", "mixed", "same", "up"], n)
    data = pd.DataFrame({"arm": arm, "age": rng.normal(50, 9, n), "sex": rng.choice(["f", "m"], n)})
    effect = (arm == "up") + (arm == "mixed") * np.where(data.sex == "m", 1, -1)
    return data.assign(y=5 + effect + rng.normal(size=n), other=rng.normal(size=n))


@pytest.fixture(scope="module")
def arms(trial):
    return hte_test("y ~ arm | age + sex", trial, control="control", better="higher", n_boot=199)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_members(arms):
    assert list(arms) == ["mixed", "same", "up"] and len(arms) == 3 and "up" in arms
    assert dict(arms) == {label: arms[label] for label in arms}
    table = arms.effects()
    assert list(table) == ["label", "estimate", "std_error", "conf_low", "conf_high", "nobs"]
    assert table.iloc[2].tolist() == ["up", *vars(arms["up"].ate).values(), arms["up"].nobs]
    with pytest.raises(KeyError, match="Did you mean 'mixed'"):
        arms["mixd"]
    assert hte.compare({2020: arms["up"]})[2020.0] is arms["up"]


@pytest.mark.parametrize("adjust", ["holm", "bonferroni", None])
def test_pvalues_are_holms_smallest(arms, adjust):
    found = hte.compare(arms, adjust).pvalues
    assert list(found.index) == [test.null for test in arms["up"]]
    for null, pvalue in found.items():
        own = [arms[label][null].pvalue for label in arms]
        assert pvalue == pytest.approx(multipletests(own, method="holm")[1].min())


def test_the_verdict_follows_the_adjusted_pvalues(arms):
    def with_average(pvalue):
        test = replace(arms["up"]["average"], pvalue=pvalue, reject=pvalue <= 0.05)
        return hte.Result(replace(arms["up"]._record, tests=(test,)))

    results = {"a": with_average(0.04), "b": with_average(0.5)}
    many = results | {"c": results["b"], "d": results["b"]}
    for adjusted in (hte.compare(results), hte.compare(many)):
        (answer,) = adjusted._document().answer
        assert "raises" not in answer and answer.count("the number of results") == 1
    assert said(hte.compare(results, adjust=None)).count("raises") == 1


def test_notes_and_warnings_come_once(trial):
    data = trial.assign(village=trial.index % 12, age=trial.age.round().astype(str))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = hte_test("y + other ~ arm | age || village", data, "average", control="control")
    assert len(caught) == 1 and "village has 12" in str(caught[0].message)
    assert caught[0].filename == __file__ and said(found).count("age holds numbers") == 1


def test_notes_of_one_code_share_a_line(arms):
    notes = {
        "a": (Note("outlier", "One of 3."), Note("input", "Read x1.")),
        "b": (Note("outlier", "One of 1,204."), Note("input", "Read x2.")),
    }
    found = hte.compare(
        {k: hte.Result(replace(arms["up"]._record, notes=v)) for k, v in notes.items()}
    )
    assert found.notes == (
        'For "a": One of 3. Likewise, with other figures, for "b".',
        'For "a": Read x1.',
        'For "b": Read x2.',
    )


def test_too_few_draws_bring_a_warning(trial):
    with pytest.warns(hte.HTEWarning, match="adjusting for 3 results.*n_boot=600"):
        hte_test("y ~ arm | sex", trial, "constant", control="control", n_boot=58)
    enough = hte_test("y ~ arm | sex", trial, "constant", control="control", n_boot=59)
    assert enough.tidy().reject.any() and not enough.notes


def test_a_note_says_when_the_arms_hold_different_people(trial):
    data = trial[(trial.arm != "up") | (trial.age + 9 * trial.other > 50)]
    found = hte_test("y ~ arm | age", data, "average", control="control")
    assert found.notes[0].startswith('The covariates predict the arm in "up". Each contrast')
    assert "confounding could" in said(found)


def test_dropped_rows_are_counted_for_each_outcome(trial):
    data = trial.assign(y=trial.y.mask(trial.index < 30), other=trial.other.mask(trial.index < 7))
    one = hte_test("y ~ arm", data, "average", control="control")
    assert dict(one._document().facts)["Dropped"] == "30 with missing values (y 30)"
    two = hte_test("y + other ~ arm", data, "average", treated="up", control="control")
    assert '30 with missing values for "y"; 7 with missing values for "other"' in said(two)
    assert "Effect of arm (up vs control) on y and other" in said(two)


def test_plots_draw_the_tables(arms):
    ax = arms.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(arms)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), arms.effects().estimate)
    curves = {line.get_label(): line.get_ydata() for line in arms.plot(x="age").lines}
    for label in arms:
        np.testing.assert_allclose(curves[label], arms[label].plot(x="age").lines[0].get_ydata())
    assert [text.get_text() for text in arms.plot("sex").get_legend().texts] == list(arms)
    with pytest.raises(hte.HTEError, match="x must be one of 'age', 'sex'"):
        arms.plot(x="height")
    with pytest.raises(hte.HTEError, match="9 curves"):
        hte.compare(dict.fromkeys(range(9), arms["up"])).plot(x="age")


def test_an_untested_arm_is_named_everywhere_and_pickles(trial):
    data = trial.assign(arm=trial.arm.mask(trial.index == 0, "<b>_1"))
    with pytest.warns(hte.HTEWarning, match="Not tested"):
        found = hte_test("y ~ arm | sex", data, "average", control="control")
    stored = pickle.dumps(found)
    assert b"numpy" not in stored and b"pandas" not in stored and b"hte._" not in stored
    again = pickle.loads(stored)
    for format in FORMATS:
        assert again.summary(format) == found.summary(format)
        assert "Not tested" in again.summary(format)
    assert "<b>" not in again.summary("html") + again.summary("markdown")
    assert again["up"].subgroups().equals(found["up"].subgroups())
    assert "not tested" in [text.get_text() for text in again.plot().texts]
    assert '"<b>_1" (not tested)' in " ".join(again.plot("sex").texts[0].get_text().split())


def test_it_gives_each_results_table_or_says_why_not(arms, trial):
    text = arms.summary("markdown", "subgroups", by="sex", joint=False)
    for label in arms:
        assert arms[label].summary("markdown", "subgroups", by="sex", joint=False) in text
    mixed = hte.compare({"a": arms["up"], "b": hte_test("y ~ I(arm == 'up')", trial, "average")})
    assert "no covariates" in " ".join(mixed.summary(table="slopes").split())
    with pytest.raises(hte.HTEError, match="Spillovers need an exposure"):
        arms.summary(table="spillovers")
