"""The default test of zero, constant and exposure-free effects: Crump et al.'s, sharpened.

1. Each null leaves the effect free in some columns of the sieve. Fit it (null_models.py).
2. List the patterns: nested sets of the other columns, and single columns (alternatives.py).
3. Score them all, with and without precision weights. Draws flip the groups' signs (search.py).
4. Average their likelihood ratios, and rank that average among its draws.
5. For `zero`, the average effect is one more thing that may differ from the null (average.py).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from hte._diagnostics import clusters_by_exposure
from hte._engine.blocks import Block
from hte._errors import Unsupported, check_count
from hte._inference.bootstrap import GroupInfluence
from hte._inference.features import Dense
from hte._inference.intervals import SMALLEST, Average
from hte._inference.scores import Score, regression_residual
from hte._inference.study import Study
from hte._inference.variance import Sandwich
from hte._input.ranks import Region
from hte._methods.alternatives import Alternatives
from hte._methods.average import Level
from hte._methods.base import EVERYTHING, Finding, Findings, Method, Place, halves_of, sides_of
from hte._methods.null_models import Interactions, NullFamily, fit_nulls, free_columns
from hte._methods.search import (
    BayesFactor,
    JointTest,
    Pattern,
    Scores,
    Search,
    log_ratio,
    nested_tests,
    of_form,
    pooled,
    quadratic_form,
)
from hte._nuisance.models import least_squares
from hte._nuisance.sieve import PAIRS, TOP
from hte._numerics.regression import independent, weighted_gram


@dataclass(frozen=True)
class Series(Method):
    """Test whether interactions of the treatment with a basis of the covariates vanish.

    By default the likelihood ratio is averaged over many patterns of variation, and ranked among
    the draws of a wild bootstrap. With a fixed degree the statistic is the robust Wald statistic
    of Crump, Hotz, Imbens and Mitnik (2008), and the bootstrap is of its score form.

    Parameters
    ----------
    degree : "auto" or int
        A number from 1 to 8 fixes the highest power; 1 is the formula's columns alone.
    """

    degree: int | str = "auto"

    _name = "series"
    _nulls = ("zero", "constant", "exposure", "spillover", "proportional")
    _honours = EVERYTHING - {"order"}
    _calibrated = True

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, TOP - 1, auto=True)

    def _sharing(self, nulls: list[str], study: Study) -> list[list[str]]:
        """Without an instrument or an exposure, the default `zero` and `constant` fit one null."""
        alike = self.degree == "auto" and not (study.instrumented or study.about.exposure)
        shared = [null for null in nulls if alike and null in ("zero", "constant")]
        return [shared] * bool(shared) + [[null] for null in nulls if null not in shared]

    def _fit(self, nulls: list[str], study: Study) -> "SeriesTest | FixedDegree":
        if nulls[0] in ("exposure", "spillover"):
            _check_levels(study)
        degree = None if isinstance(self.degree, str) else int(self.degree)
        if degree is None or nulls == ["spillover"]:
            return SeriesTest(study, nulls, degree)
        return FixedDegree(study, nulls[0], degree)


class _SeriesSums(NamedTuple):
    patterns: Any
    level: Any
    wald: Any = None


class SeriesTest:
    def __init__(self, study: Study, nulls: list[str], degree: int | None) -> None:
        self._study, self._nulls, null = study, nulls, nulls[0]
        self._search: Search | SpilloverSearch
        if null == "spillover":
            self._search = SpilloverSearch(study, degree)
        else:
            family = fit_nulls(study, null, None)
            free = free_columns(family.sieve, family.columns, null, None)
            forms = _forms(study, null, family, free)
            alternatives = None if null == "exposure" else Alternatives(study, family.baseline)
            self._search = Search(study, family.weightings, free, forms, alternatives)
        self._level = Level(study) if "zero" in nulls else None

    def sums(self, block: Block) -> _SeriesSums:
        return _SeriesSums(self._search.sums(block), self._level and self._level.sums(block))

    def conclude(self, sums: _SeriesSums) -> Findings:
        found = self._search.conclude(sums.patterns)
        findings = {
            null: _finding(self._study, null, found) for null in self._nulls if null != "zero"
        }
        if self._level and found:
            found = _with_level(
                found, self._level.conclude(sums.level), self._level.statistics(sums.level)
            )
            findings["zero"] = _finding(self._study, "zero", found)
        elif self._level:
            findings["zero"] = _of_the_average(self._level.conclude(sums.level))
        return findings


def _forms(study: Study, null: str, family: NullFamily, free: np.ndarray) -> list[JointTest]:
    """Nested sets of columns, from those where power is cheapest."""
    order, exposure = family.sieve.orders[family.columns], family.sieve.exposures[family.columns]
    lowest = 0 if null == "exposure" else 1  # the order of the classical test
    steps = [order <= r for r in range(lowest, TOP + 1)]
    if null != "exposure":  # the same slopes at every exposure
        steps.insert(0, (order == 0) | ((order == 1) & (exposure == 0)))
    if null in ("zero", "exposure") and study.about.exposure:
        steps.insert(0, (order == 0) & ((exposure <= 1) | bool(study.about.exposure.levels)))
    nested = [np.setdiff1d(family.columns[step], free) for step in steps]
    return nested_tests(study, nested, [order[step].max(initial=0) <= lowest for step in steps])


def _with_level(varying: BayesFactor, average: Average, statistics: np.ndarray) -> BayesFactor:
    """The level alone, the variation alone and both at once are equally likely."""
    level, patterns = log_ratio(statistics, 1), varying.log_means
    log_sums = np.logaddexp.reduce([level, patterns, level + patterns])
    pattern = _level_pattern(average) if level[0] > patterns[0] else varying.strongest
    return replace(varying, log_sums=log_sums, prior=3, strongest=pattern)


def _level_pattern(average: Average) -> Pattern:
    return Pattern("the average effect", average.statistic**2, [0])


def _of_the_average(average: Average) -> Finding:
    """With no subgroups, `zero` is the average's test."""
    details = _details(_level_pattern(average), {})
    return Finding(average.statistic**2, average.pvalue, 1, details, reference="chi2")


def _finding(study: Study, null: str, found: BayesFactor | None) -> Finding:
    if found is None:
        of_exposure = null in ("exposure", "spillover")
        compared = "the exposure does not vary" if of_exposure else "no covariate varies"
        return Finding.refused(f"{compared} within both arms, so there is nothing to compare")
    best = found.strongest
    return Finding(
        float(best.statistic),
        found.pvalue,
        len(best.orders),
        _details(best, found.pvalue_by_df),
        draws=found.log_means[1:],
        observed=float(found.log_means[0]),
        axis="evidence: ln of the likelihood ratio, averaged over the patterns",
        places=_sides(study, best),
    )


def _details(best: Pattern, pvalue_by_df: dict[int, float]) -> dict[str, Any]:
    top = max(best.orders)
    return {
        "form": "score",
        "score_statistic": float(best.statistic),
        "degree": 3 if top == PAIRS else top - (top > PAIRS),
        "pairs": PAIRS in best.orders,
        "pvalue_by_df": pvalue_by_df,
        "pattern": best.words,
    }


def _sides(study: Study, pattern: Pattern) -> tuple[Place, ...]:
    if pattern.spans:
        return sides_of(*pattern.spans)
    if pattern.index is None:
        return (Region(),)
    labels = f"lower {pattern.indexed}", f"higher {pattern.indexed}"
    return halves_of(pattern.index, study.sample.pilot, labels)


class FixedDegree:
    """One unweighted quadratic form in all the columns that the null does not free."""

    def __init__(self, study: Study, null: str, degree: int) -> None:
        self._study, self._null, family = study, null, fit_nulls(study, null, degree)
        free = free_columns(family.sieve, family.columns, null, degree)
        tested, (models,) = np.setdiff1d(family.columns, free), family.weightings
        self._search = Search(study, [models], free, nested_tests(study, [tested], [True]))
        self._level, self._alone = (
            Level(study) if null == "zero" else None,
            len(family.columns) == 1,
        )
        self._wald = None
        has_wald = null != "proportional" and len(tested) and not (study.instrumented and len(free))
        if has_wald and isinstance(models, Interactions):
            fit = models.basis.regression(np.concatenate([free, tested]))
            self._wald = Sandwich(study.sample, models.basis, fit, len(tested))

    def sums(self, block: Block) -> _SeriesSums:
        level, wald = (each and each.sums(block) for each in (self._level, self._wald))
        return _SeriesSums(self._search.sums(block), level, wald)

    def conclude(self, sums: _SeriesSums) -> Findings:
        average = self._level.conclude(sums.level) if self._level else None
        evidence = self._search.conclude(sums.patterns, _level_kept(average))
        found = _finding(self._study, self._null, evidence)
        if self._wald and (wald := self._wald.conclude(sums.wald).wald()) is not None:
            found = replace(found, statistic=wald, details=found.details | {"form": "Wald"})
        if average and self._alone:  # the average's test, which allows for skewness
            found = Finding(found.statistic, average.pvalue, 1, found.details, reference="chi2")
        return {self._null: found}


def _level_kept(average: Average | None) -> float:
    """Skewed errors pile up in one direction, the level's. So its score is shrunk by the factor
    that takes the average's t ratio to the normal deviate of the same p-value.
    """
    if not (average and average.statistic and average.pvalue > SMALLEST):
        return 1.0
    return float(-ndtri(average.pvalue / 2) / abs(average.statistic))


def _check_levels(study: Study) -> None:
    for level, clusters in clusters_by_exposure(study.sample).items():
        if clusters == 1:
            raise Unsupported(
                f"{level} lies in one cluster, whose own effect cannot be told from the "
                "exposure's; merge that level with another"
            )


class _SpilloverSums(NamedTuple):
    influence: Any
    working: np.ndarray


class SpilloverSearch:
    """In each arm, is the mean outcome the same at every exposure?

    1. The null model is each arm's regression on the sieve, without the exposure.
    2. The same regression predicts the exposure's columns. What is left is as good as random.
    3. The features are those remainders times the sieve: first in both arms alike, then in each.
    """

    def __init__(self, study: Study, degree: int | None) -> None:
        self._study, self._degree, exposure = study, degree, study.about.exposure
        assert exposure is not None
        propensity = study.fit(study.sieve(degree), fixed=True) if degree else study.propensity
        self._name, self._basis = exposure.name, propensity.basis
        basis, sieve = self._basis, self._basis.terms
        fit = basis.regression(*(c[sieve.exposures[c] == 0] for c in (basis.both, basis.shared)))
        own = np.flatnonzero((sieve.orders == 0) & (sieve.exposures > 0))
        outcome = least_squares(basis, basis.outcome, fit, basis.outcome_moments)
        self._exposure = least_squares(basis, lambda b: basis(b)[own], fit, basis.own_moments(own))
        # The columns that hold the exposure, order by order, each without and then with the arm.
        tested = np.flatnonzero((sieve.exposures > 0) & (sieve.orders <= (np.inf if degree else 2)))
        by_arm, tested = np.repeat([False, True], len(tested)), np.tile(tested, 2)
        steps = 2 * sieve.orders[tested] + by_arm
        if exposure.levels is None:  # first of all a straight line
            steps[0] = -1
        ranking = np.argsort(steps, kind="stable")
        self._by_arm, self._tested, self._steps = by_arm[ranking], tested[ranking], steps[ranking]
        score = Score(study.rows, outcome, propensity, regression_residual)
        self._influence = GroupInfluence(score, Dense(self._features), study.groups())

    def _features(self, block: Block) -> np.ndarray:
        which = self._basis.terms.exposures[self._tested]
        f = (
            self._basis(block)[self._tested - which]
            * block.memo(self._exposure.residuals)[which - 1]
        )
        f[self._by_arm] *= block.z
        return f

    def sums(self, block: Block) -> _SpilloverSums:
        working = weighted_gram(block.memo(self._features), block.weight)
        return _SpilloverSums(self._influence.sums(block), working)

    def conclude(self, sums: _SpilloverSums) -> BayesFactor | None:
        study, working, steps = self._study, sums.working, self._steps
        # An exposure that the covariates or strata determine leaves only rounding error.
        left = np.diag(working) > 1e-8 * np.diag(self._basis.grams.sum(axis=0))[self._tested]
        usable = independent(working, np.flatnonzero(left))
        nested = [usable[steps[usable] <= step] for step in np.unique(steps)]
        scores = Scores.joined([self._influence.conclude(sums.influence)])
        signs, found = study.signs(len(scores.by_group)), []
        orders = self._basis.terms.orders[self._tested]
        nested = nested[-1:] if self._degree else nested
        for form in nested_tests(study, nested, [not orders[at].any() for at in nested]):
            at, words = form.columns, f"a change with {self._name}"
            in_arms = ", in each arm" if self._by_arm[at].any() else ""
            words += ", by subgroup" if orders[at].any() else in_arms
            statistics = quadratic_form(scores, at, working, signs)
            pattern = Pattern(words, statistics[0], orders[at].tolist())
            found.append(of_form(pattern, statistics, form.prior))
        return pooled(found)
