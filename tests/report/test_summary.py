"""What the summary says, and what it must not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test
from hte._report import words
from hte._report.tables import slopes_document


def said(formula, data, null="all", **options):
    result = hte_test(formula, data, null, n_boot=199, progress=False, **options)
    return result, " ".join(str(result).split())


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(3), 2_000
    data = pd.DataFrame({name: rng.integers(0, 2, n) for name in ("w", "sex")})
    data = data.assign(age=rng.integers(20, 60, n), village=rng.integers(0, 60, n))
    return data.assign(y=10 + rng.normal(size=n), high=data.village % 2, s=rng.uniform(1, 2, n))


def test_variation_suggests_a_test_in_percent_only_where_that_has_a_meaning(trial):
    for outcome, suggested in [("I(y", True), ("I(y - 10", False), ("log(y", False)]:
        result, text = said(f"{outcome} + w * sex) ~ w | sex", trial, "constant")
        assert result["constant"].reject and ('null="proportional"' in text) == suggested


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_failure_of_dominance_comes_with_the_change_at_that_level(trial, order):
    data = trial.assign(y=10 + (trial.y - 10) * (1 + trial.w))
    result, text = said("y ~ w", data, "dominance", order=order)
    level = result["dominance"].details["threshold"]
    shortfall = (data.y <= level) * (level - data.y) ** (order - 1)
    (change,) = result.where("dominance").estimate
    assert change == pytest.approx(shortfall.groupby(data.w).mean().diff()[1], rel=0.02)
    assert words.with_interval(next(result.where("dominance").itertuples()), 0.05) in text


def test_two_tests_of_one_null_that_disagree_are_explained(trial):
    for outcome, same in [("I(y > 10)", True), ("y", False)]:
        result, text = said(f"{outcome} ~ w | age", trial, ["nonnegative", "dominance"])
        assert "binary" not in text
        assert ("binary" in with_tests(result, dominance={"reject": True})) == same


def test_many_covariates_are_abbreviated(trial):
    extra = np.random.default_rng(0).normal(size=(30, len(trial)))
    data = trial[["y", "w"]].assign(**{f"covariate_{j}": x for j, x in enumerate(extra)})
    result, text = said("y ~ w | .", data, "average")
    assert "covariate_5 and 24 more" in text and len(str(result).splitlines()) <= 25


def test_a_table_says_what_it_cannot_give(frame):
    result = hte_test("y ~ w | a + b + I(2 * b)", frame, "average")
    result._record.followups.get("slopes")["conf_low"][0] = np.nan  # as when it is withheld
    thin, _, repeat = slopes_document(result._record).tables[0].rows
    assert words.WITHHELD in thin and "not estimable" in repeat and "nan" not in thin + repeat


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


def test_holms_rule_is_mentioned_only_when_it_takes_a_finding_back(trial):
    result, text = said("y ~ w | age || village + high", trial, ["constant", "exposure"])
    assert result.source == "neither" and "Holm" not in text
    assert "Holm" in with_tests(result, exposure={"reject": True})


def test_a_statistic_is_printed_for_a_published_test_or_when_asked(trial):
    default, published = (
        said("y ~ w | age", trial, "constant", method=m)[0] for m in ("auto", "crump")
    )
    cells = [f"{each.statistic:.2f} ({each.df} df)" for each in (default, published)]
    for wrap in (lambda each: each, lambda each: hte.compare({"a": each})):
        assert cells[0] not in wrap(default).summary() and cells[1] in wrap(published).summary()
        asked = wrap(default).summary(statistics=True)
        assert cells[0] in asked and "series" in asked
        assert default._record.number(default.ate.std_error) in asked
        with pytest.raises(hte.HTEError, match='statistics= is for table="tests"'):
            wrap(default).summary(table="slopes", statistics=True)
