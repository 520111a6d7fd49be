"""The patterns of variation that the series test looks for, and each one's statistic."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._errors import Unsupported
from hte._inference import corrections
from hte._inference.features import Dense
from hte._inference.nulls import Interactions, Projections
from hte._inference.scores import Influence
from hte._inference.study import Study
from hte._methods.places import Place, halves_of, sides_of, upper_half
from hte._methods.singles import Singles
from hte._nuisance.ladder import Ladder
from hte._nuisance.precision import Prediction
from hte._numerics import tuning
from hte._numerics.regression import take, whitener
from hte._numerics.resampling import Signs, pvalue, tail_shares


@dataclass(frozen=True)
class Departure:
    """The scores of some features, with each group's influence on them."""

    total: np.ndarray
    by_group: np.ndarray  # groups by features

    @classmethod
    def joined(cls, parts: Sequence[Influence]) -> "Departure":
        totals = np.hstack([each.total[:, 0] for each in parts])
        return cls(totals, np.hstack([each.by_group[:, :, 0] for each in parts]))


@dataclass(frozen=True)
class Pattern:
    """A pattern in words, with its statistic: observed, then in each draw."""

    kind: str
    words: str
    statistics: np.ndarray
    rungs: np.ndarray | None = None  # of the columns in a quadratic form
    sides: tuple[Place, ...] = ()

    @property
    def df(self) -> int:
        return 1 if self.rungs is None else len(self.rungs)

    @cached_property
    def pvalues(self) -> np.ndarray:
        return rank_pvalues(self.statistics)


def rank_pvalues(statistics: np.ndarray) -> np.ndarray:
    """Each statistic's rank among them all.

    Ranks cannot tell how far ahead the largest is, so its p-value falls further, as a chi-squared
    tail would.
    """
    pvalues, (second, first) = tail_shares(statistics), np.sort(statistics)[-2:]
    pvalues[np.argmax(statistics)] *= np.exp(-min(round(first - second, 2), 500) / 2)
    return pvalues


def quadratic_form(
    departure: Departure, at: np.ndarray, working: np.ndarray, signs: Signs
) -> np.ndarray:
    """S' V⁻¹ S for the columns `at`: observed, then in each draw. No flip of signs changes V."""
    root = whitener(working[np.ix_(at, at)])
    white = departure.by_group[:, at] @ root.T
    if np.sum(white * white) < 1e-20:
        raise Unsupported("the outcome has no variation left once this null is fitted")
    turn = whitener(corrections.shrunk_variance(white))
    draws = [np.einsum("ij,ij->i", totals, totals) for _, totals in signs.flip(white @ turn.T)]
    return np.concatenate([[np.sum((turn @ root @ departure.total[at]) ** 2)], *draws])


def largest_t(singles: Singles, departure: Departure, signs: Signs) -> list[Pattern]:
    """For each kind of single column, the largest squared t ratio."""
    own = np.einsum("gf,gf->f", departure.by_group, departure.by_group)
    scale = np.sqrt(own)
    found = []
    for kind in dict.fromkeys(singles.kinds.tolist()):
        # A column that the null already frees, or that no row has, leaves only rounding error.
        at = np.flatnonzero((singles.kinds == kind) & (own > 1e-14 * own.max()))
        if len(at):
            observed = (departure.total[at] / scale[at]) ** 2
            flips = signs.flip(departure.by_group[:, at] / scale[at])
            draws = [np.square(totals).max(axis=1) for _, totals in flips]
            best = at[np.argmax(observed > observed.max() * (1 - 1e-9))]
            statistics = np.concatenate([[observed.max()], *draws])
            found.append(Pattern(kind, singles.words(best), statistics, None, singles.sides(best)))
    return found


def harmonic_mean(patterns: Sequence[Pattern]) -> np.ndarray:
    """Of the p-values, observed and in each draw. Patterns of one kind share that kind's weight."""
    kinds = [pattern.kind for pattern in patterns]
    weights = np.array(
        [(tuning.SLOPES_WEIGHT if k == "slopes" else 1) / kinds.count(k) for k in kinds]
    )
    return weights.sum() / (weights @ [1 / pattern.pvalues for pattern in patterns])


def combined(patterns: Sequence[Pattern]) -> tuple[np.ndarray, Pattern]:
    """The evidence, -2 ln of the harmonic mean, and the pattern that gives the most of it."""

    def weakness(p: Pattern) -> tuple[float, int, float]:
        """Of patterns with the same p-value, the simplest."""
        return pvalue(p.statistics[0], p.statistics[1:]), p.df, -p.statistics[0]

    best = min(patterns, key=weakness)
    return -2 * np.log(harmonic_mean(patterns)), best


class Search:
    """Fit a null, score the rungs and the single columns, and flip the same signs for all."""

    def __init__(
        self,
        study: Study,
        models: Interactions | Projections,
        free: np.ndarray,
        rungs: Sequence[np.ndarray],
        singles: Singles | None = None,
    ) -> None:
        self._study, self._ladder, self._singles = study, models.ladder, singles
        self._rungs, self._scores = testable(study, rungs), []
        if self._rungs:
            null, self._tested = models.restrict(study.rows, free), self._rungs[-1]
            self._working = models.working(free, self._tested)
            features = [Dense(self._columns), *(singles.features if singles else ())]
            self._scores = [null.scores(each, study.groups()) for each in features]

    def _columns(self, block: Block) -> np.ndarray:
        return take(block.memo(self._ladder), self._tested)

    def sums(self, block: Block) -> list[Any]:
        return [each.sums(block) for each in self._scores]

    def conclude(self, totals: list[Any], skew: float | None = None) -> list[Pattern]:
        """`skew` is the average effect's, if that is the first of the tested columns."""
        if not self._rungs:
            return []
        forms, *singles = (each.conclude(t) for each, t in zip(self._scores, totals, strict=True))
        study, ladder, working = self._study, self._ladder, self._working
        scores, signs, found = Departure.joined([forms]), study.signs(len(forms.by_group)), []
        if skew is not None:  # the one direction in which skewed errors pile up
            move = corrections.hall_shift(scores.total[0], scores.by_group[:, 0], skew)
            scores = replace(scores, total=scores.total + move * working[0] / working[0, 0])
        for rung in self._rungs:
            at = np.searchsorted(self._tested, rung)
            statistics = quadratic_form(scores, at, working, signs)
            fitted = np.linalg.solve(working[np.ix_(at, at)], scores.total[at])
            sides = _sides(study, ladder, rung, fitted)
            found.append(
                Pattern(*_named(study, ladder, rung), statistics, ladder.rungs[rung], sides)
            )
        if self._singles and singles:
            found += largest_t(self._singles, Departure.joined(singles), signs)
        return found


def testable(study: Study, rungs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The distinct rungs. With clusters, those after the first need enough clusters a term."""
    sizes, clusters = {len(rung): rung for rung in rungs if len(rung)}, study.sample.n_clusters
    if clusters is None or not sizes:
        return list(sizes.values())
    if min(sizes) + 1 >= clusters:
        raise Unsupported(
            f"{clusters} clusters of {study.about.grouping!r} are too few to test "
            f"{min(sizes)} terms; compare over fewer covariates with by="
        )
    return [sizes[k] for k in sizes if k == min(sizes) or tuning.CLUSTERS_A_TERM * k <= clusters]


def _sides(
    study: Study, ladder: Ladder, tested: np.ndarray, fitted: np.ndarray
) -> tuple[Place, Place]:
    """A quadratic form's two sides: halves of its one number, or of the effect that it fits."""
    variables = {v for j in tested for v in ladder.columns[j].variables}
    variables = variables or set(filter(None, [study.about.exposure]))
    for ranks in study.sample.subgroup_ranks if ladder.rungs[tested].max() <= 1 else ():
        if variables == {ranks.variable} and (ranks.variable.levels is None or len(ranks) == 2):
            return sides_of(upper_half(ranks))
    index = Prediction(ladder, tested, fitted[None] / (np.linalg.norm(fitted) or 1))
    labels = "low on this pattern", "high on this pattern"
    return halves_of(index, study.sample.pilot, labels)


def _named(study: Study, ladder: Ladder, tested: np.ndarray) -> tuple[str, str]:
    """A quadratic form's kind and words."""
    top, exposure = ladder.rungs[tested].max(), study.about.exposure
    names = list(dict.fromkeys(v.name for j in tested for v in ladder.columns[j].variables))
    if exposure and top == 0:
        return "level", f"a change with {exposure.name}"
    kind = "slopes" if top == 1 else "curves"
    subject = " and ".join(names) if len(names) <= 3 else "the covariates together"
    words = f"{kind} in {subject}"
    if top == 1 and len(names) == 1:
        words = f"a slope in {subject}" if len(tested) == 1 else f"differences by {subject}"
    moved = exposure and ladder.exposures[tested].any()
    return kind, words + (f", changing with {exposure.name}" if exposure and moved else "")
