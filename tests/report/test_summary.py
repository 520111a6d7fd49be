"""What the summary says, and what it must not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test
from hte._report import words


def said(formula, data, null="all", **options):
    result = hte_test(formula, data, null, n_boot=199, progress=False, **options)
    return result, " ".join(str(result).split())


def quoted(found, joint=False):
    return words.with_interval(found, 0.05, joint)


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(3), 2_000
    data = pd.DataFrame({name: rng.integers(0, 2, n) for name in ("w", "sex")})
    data = data.assign(age=rng.integers(20, 60, n), village=rng.integers(0, 60, n))
    return data.assign(y=10 + rng.normal(size=n), high=data.village % 2, s=rng.uniform(1, 2, n))


def test_it_answers_in_order_and_names_nobody_without_variation(nsw):
    result, text = said("earnings ~ treat | age + educ", nsw, seed=11)
    parts = [
        "Covariates age, educ",
        f"{result.mean_treated.estimate:,.0f} with treatment, {result.mean_control.estimate:,.0f}",
        f"Average effect {result.ate.estimate:,.0f}",
        f"Ratio of means {result.ratio.estimate:.2f}",
        "Null hypothesis",
        "Effects are differences in mean earnings",
        "(seed 11)",
        f"is at most {result.spread.conf_high:,.0f}.",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places) and len(str(result).splitlines()) <= 45
    assert result["zero"].reject and not result["constant"].reject
    assert not any(phrase in text for phrase in ('"age', '"educ', "too small", "proportional"))


def test_variation_suggests_a_test_in_percent_only_where_that_has_a_meaning(trial):
    for outcome, suggested in [("I(y", True), ("I(y - 10", False), ("log(y", False)]:
        result, text = said(f"{outcome} + w * sex) ~ w | sex", trial, "constant")
        assert result["constant"].reject and ('null="proportional"' in text) == suggested


def test_harm_is_located_with_the_effect_there(trial):
    data = trial.assign(y=trial.y + trial.w * (1.5 * trial.sex - 0.5))
    result, text = said("y ~ w | sex", data, "nonnegative", better="higher")
    women = next(result.subgroups(joint=False).itertuples())
    assert "evidence of harm" in text and result["nonnegative"].details["subgroup"] == "not sex"
    assert f"the effect is {women.estimate:.3f} (95% interval" in text and 'for "sex = 0"' in text


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_failure_of_dominance_comes_with_the_change_at_that_level(trial, order):
    data = trial.assign(y=10 + (trial.y - 10) * (1 + trial.w))
    result, text = said("y ~ w", data, "dominance", order=order)
    level = result["dominance"].details["threshold"]
    shortfall = (data.y <= level) * (level - data.y) ** (order - 1)
    shown = float(text.split("changes by ")[1].split()[0])
    assert shown == pytest.approx(shortfall.groupby(data.w).mean().diff()[1], rel=0.02)


def test_no_subgroup_is_blamed_for_a_uniform_fall(trial):
    result, text = said("I(y - w) ~ w | sex + age", trial)
    assert result["nonnegative"].reject and "lowers" in text
    assert not any(word in text for word in ("clearest", "harm", "benefit", "wors"))


@pytest.mark.parametrize(
    "better, nulls, verdict",
    [
        ("lower", ["nonpositive", "reverse-dominance"], "evidence of a benefit"),
        ("higher", ["nonnegative", "dominance"], "evidence of harm"),
    ],
)
def test_better_says_which_side_is_harm(trial, better, nulls, verdict):
    result, text = said("I(y - w) ~ w | age", trial, better=better)
    assert [test.null for test in result] == ["average", "zero", "constant", *nulls]
    assert f"{verdict}: the treatment lowers I(y - w) on average" in text
    assert ("find no harm" in text) == (better == "lower")
    with pytest.raises(hte.HTEError, match="better must be one of None, 'higher', 'lower'"):
        hte_test("y ~ w", trial, better="low")


def test_binary_outcomes_and_wald_statistics_are_explained(trial):
    result, text = said("I(y > 10) ~ w | age", trial, weights="s")
    disagreeing = with_tests(result, dominance={"reject": True})
    assert "same null" not in text and "dominance is the same null as nonnegative" in disagreeing
    assert "same null" not in with_tests(said("y ~ w | age", trial)[0], dominance={"reject": True})
    assert "not the one that was resampled" in said("y ~ w | age", trial, method=hte.Series(1))[1]


def test_many_covariates_are_abbreviated(trial):
    extra = np.random.default_rng(0).normal(size=(30, len(trial)))
    data = trial[["y", "w"]].assign(**{f"covariate_{j}": x for j, x in enumerate(extra)})
    result, text = said("y ~ w | .", data)
    assert "covariate_5 and 24 more" in text and len(str(result).splitlines()) <= 45


def test_spillovers_are_shown_whenever_there_is_an_exposure(trial):
    result, text = said("I(y + 5 * high + w * high) ~ w | age || village + high", trial)
    for row in result.spillovers().itertuples():
        assert f"{row.arm} {quoted(row)}" in text and row.conf_low > 4
    assert result["exposure"].reject and "the effect depends on high" in text


@pytest.mark.parametrize("format", ["text", "markdown", "latex", "html"])
def test_each_table_stands_alone(trial, format):
    result = hte_test("I(y + w * sex) ~ w | sex + age || village + high", trial, "average")
    cells = {
        "slopes": ("sex = 1 vs 0", result.slopes().estimate[0]),
        "subgroups": ("sex = 0", result.subgroups().estimate[1]),
        "spillovers": ("treated: high = 1 vs 0", result.spillovers().conf_high[0]),
    }
    for table, (label, number) in cells.items():
        text = result.summary(format, table=table)
        assert label in text and "Null hypothesis" not in text and "not sex" not in text
        assert any(f"{number:.{digits}f}" in text for digits in (2, 3))
        assert "60 clusters" in " ".join(text.split())
    assert max(map(len, result.summary(table="subgroups").splitlines())) <= 80
    with pytest.raises(hte.HTEError, match="table must be one of 'tests', 'slopes'"):
        result.summary(format, "slope")


def test_a_table_says_what_it_cannot_give(frame):
    frame["rare"] = 1 * (frame.groupby("w").cumcount() < 1)
    lines = hte_test("y ~ w | rare + b + I(2 * b)", frame, "average").summary(table="slopes")
    rows = {line.split()[0]: line for line in lines.splitlines() if line}
    assert "too few units" in rows["rare"] and "not estimable" in rows["I(2"]
    assert "nan" not in lines


def test_printing_is_what_reads_the_rows_again(frame, monkeypatch):
    def refuse(*_):
        raise AssertionError("computed too early")

    monkeypatch.setattr("hte._result.followups.RowSource.study", refuse)
    result = hte_test("y ~ w | a", frame)
    comparison = hte.compare({"only": result})
    assert comparison.effects()["estimate"].tolist() == [result.ate.estimate]
    for printed in (result, comparison):  # both show the arms' means
        with pytest.raises(AssertionError, match="too early"):
            str(printed)


def with_tests(result, **changes):
    """The result as it would be had some tests come out otherwise."""
    tests = [replace(test, **changes.get(test.null, {})) for test in result]
    return " ".join(str(hte.Result(replace(result._record, tests=tuple(tests)))).split())


def test_a_silent_test_is_no_comfort_once_harm_is_found(trial):
    result, text = said("y ~ w | age", trial, better="higher")
    assert "find no harm" in text
    assert "no harm" not in with_tests(result, dominance={"reject": True})


def test_holms_rule_is_mentioned_only_when_it_takes_a_finding_back(trial):
    result, text = said("y ~ w | age || village + high", trial, ["constant", "exposure"])
    assert result.source == "neither" and "Holm" not in text
    assert "by Holm's rule for both tests together, neither" in with_tests(
        result, exposure={"reject": True}
    )
