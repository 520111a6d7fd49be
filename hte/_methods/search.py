"""The series test's statistic: the Bayes factor of many patterns against the null.

A pattern of k terms has the score statistic Q, which is chi-squared under the null. Were its
coefficients normal with g times their sampling variance, the likelihood ratio would be

    ln ratio = (Q g / (1 + g) - k ln(1 + g)) / 2,        g = (6 + 3 √k) / k.

The Bayes factor is Σ prior · ratio. By Neyman and Pearson's lemma, no test has more power on
average over the patterns than the one that rejects when it is large. `Search` scores every pattern
under each weighting, and flips the same signs for them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._errors import Unsupported
from hte._inference.bootstrap import (
    Influence,
    WorkingVariance,
    joint_scale,
    squared_scale,
    thinned,
)
from hte._inference.features import Dense
from hte._inference.study import Study
from hte._input.ranks import Span
from hte._methods.alternatives import Alternatives
from hte._methods.base import upper_half
from hte._methods.null_models import Interactions, Projections
from hte._nuisance.precision import Prediction
from hte._nuisance.sieve import Sieve
from hte._numerics import tuning
from hte._numerics.regression import take, whitener
from hte._numerics.resampling import Multipliers, pvalue


def log_ratio(statistic: np.ndarray, terms: int) -> np.ndarray:
    g = (tuning.SIGNAL + tuning.SIGNAL_A_ROOT_TERM * terms**0.5) / terms
    return (statistic * (g / (1 + g)) - float(terms * np.log1p(g))) / 2


@dataclass(frozen=True)
class Pattern:
    """A pattern in words, with its statistic. `spans`, or else `index`, give its two sides."""

    words: str
    statistic: float
    orders: Sequence[int]  # of the sieve, one for each term
    spans: tuple[Span, ...] = ()
    index: Columns | None = None
    indexed: str = "fitted effect"  # what the index is


@dataclass(frozen=True)
class BayesFactor:
    """Of some patterns together. Adding two pools their patterns."""

    log_sums: np.ndarray  # ln Σ prior · ratio: observed, then in each draw
    prior: float  # Σ prior
    strongest: Pattern
    log_largest: float  # the strongest pattern's term of the sum
    pvalue_by_df: dict[int, float] = field(default_factory=dict)  # of the quadratic forms

    def __add__(self, other: "BayesFactor") -> "BayesFactor":
        stronger = other if other.log_largest > self.log_largest + 1e-9 else self
        return BayesFactor(
            np.logaddexp(self.log_sums, other.log_sums),
            self.prior + other.prior,
            stronger.strongest,
            stronger.log_largest,
            dict(sorted((other.pvalue_by_df | self.pvalue_by_df).items())),
        )

    @property
    def log_means(self) -> np.ndarray:
        """ln of the average likelihood ratio: observed, then in each draw."""
        return self.log_sums - np.log(self.prior)

    @property
    def pvalue(self) -> float:
        return pvalue(self.log_means[0], self.log_means[1:])


def pooled(parts: Sequence[BayesFactor]) -> BayesFactor | None:
    return sum(parts[1:], parts[0]) if parts else None


@dataclass(frozen=True)
class Scores:
    """The scores of some features, with each group's influence on them."""

    total: np.ndarray
    by_group: np.ndarray  # groups by features

    @classmethod
    def joined(cls, parts: Sequence[Influence]) -> "Scores":
        totals = np.hstack([each.total[:, 0] for each in parts])
        return cls(totals, np.hstack([each.by_group[:, :, 0] for each in parts]))


def quadratic_form(
    scores: Scores, at: np.ndarray, metric: np.ndarray, signs: Multipliers
) -> np.ndarray:
    """S' V⁻¹ S for the columns `at`: observed, then in each draw. No flip of signs changes V."""
    root = whitener(metric[np.ix_(at, at)])
    white = scores.by_group[:, at] @ root.T
    if np.sum(white * white) < 1e-20:
        raise Unsupported("the outcome has no variation left once this null is fitted")
    turn = whitener(joint_scale(white))
    draws = [np.einsum("ij,ij->i", totals, totals) for _, totals in signs.flip(white @ turn.T)]
    return np.concatenate([[np.sum((turn @ root @ scores.total[at]) ** 2)], *draws])


def of_form(pattern: Pattern, statistics: np.ndarray, prior: float) -> BayesFactor:
    logs, terms = np.log(prior) + log_ratio(statistics, len(pattern.orders)), len(pattern.orders)
    return BayesFactor(
        logs, prior, pattern, logs[0], {terms: pvalue(statistics[0], statistics[1:])}
    )


def of_alternatives(
    alternatives: Alternatives, scores: Scores, working: np.ndarray, signs: Multipliers
) -> list[BayesFactor]:
    """Each single column's statistic is its squared t ratio, on the larger of two variances."""
    own = np.einsum("gf,gf->f", scores.by_group, scores.by_group)
    variance = squared_scale(scores.by_group, working)
    # A column that the null already frees, or that no row has, leaves only rounding error.
    at = np.flatnonzero(own > 1e-14 * max(own.max(), 1))
    if not len(at):
        return []
    prior, observed = alternatives.prior[at], scores.total[at] ** 2 / variance[at]
    logs = np.log(prior) + log_ratio(observed, 1)
    sums = [[np.logaddexp.reduce(logs)]]
    for _, t in signs.flip(scores.by_group[:, at] / np.sqrt(variance[at])):
        ratios = np.exp(np.minimum(log_ratio(t * t, 1), 80))  # in single precision
        sums.append(np.log(ratios @ prior.astype(np.float32)))
    # The prediction holds half of any interaction. It is not named if some column fits better.
    named = np.where((at == alternatives.baseline) & (observed < observed.max()), -np.inf, logs)
    best = int(np.argmax(named > named.max() - 1e-9))
    single = alternatives[at[best]]
    pattern = Pattern(
        single.described,
        observed[best],
        [single.degree],
        single.spans,
        single.column,
        "predicted outcome",
    )
    return [BayesFactor(np.concatenate(sums), prior.sum(), pattern, logs.max())]


@dataclass(frozen=True, eq=False)
class JointTest:
    """Some of a sieve's columns that are tested together, and their prior."""

    columns: np.ndarray
    prior: float


def nested_tests(
    study: Study, nested: Sequence[np.ndarray], simple: Sequence[bool]
) -> list[JointTest]:
    """The distinct sets of columns. The `simple` ones share the slopes' prior, and the rest the
    curves'. With clusters, each after the first needs enough clusters a term.
    """
    distinct = {len(c): (c, kind) for c, kind in reversed(list(zip(nested, simple, strict=True)))}
    sizes, clusters = sorted(set(distinct) - {0}), study.sample.n_clusters
    if clusters is not None and sizes:
        if sizes[0] + 1 >= clusters:
            raise Unsupported(
                f"{clusters} clusters of {study.about.grouping!r} are too few to test "
                f"{sizes[0]} terms; compare over fewer covariates with by="
            )
        sizes = sizes[:1] + [k for k in sizes[1:] if tuning.CLUSTERS_A_TERM * k <= clusters]
    kinds = [bool(distinct[k][1]) for k in sizes]
    priors = {True: tuning.SLOPES_PRIOR, False: tuning.CURVES_PRIOR}
    return [
        JointTest(distinct[k][0], priors[kind] / kinds.count(kind))
        for k, kind in zip(sizes, kinds, strict=True)
    ]


class Search:
    """Every pattern under every weighting, each weighting with the same prior."""

    def __init__(
        self,
        study: Study,
        weightings: Sequence[Interactions | Projections],
        free: np.ndarray,
        forms: Sequence[JointTest],
        alternatives: Alternatives | None = None,
    ) -> None:
        self._study, self._sieve, self._forms = study, weightings[0].sieve, forms
        self._alternatives, self._tested = alternatives, forms[-1].columns if forms else free[:0]
        self._free, groups = free, study.groups()
        precision = study.precision_fit[0] if alternatives else None
        features = [Dense(self._columns), *(alternatives.features if alternatives else ())]
        # By weighting. The joint tests' working variance is a matrix, their `metric`.
        self._scores, self._metrics, self._variances = [], [], []
        for models in weightings if forms else ():
            null = models.restrict(study.rows, free)
            self._scores.append([null.scores(each, groups) for each in features])
            self._metrics.append(models.metric(free, self._tested))
            self._variances.append(WorkingVariance(null.score, groups, precision, null.omega))

    def _columns(self, block: Block) -> np.ndarray:
        return take(block.memo(self._sieve), self._tested)

    def sums(self, block: Block) -> list[list[Any]]:
        return [
            [variance.sums(block), *(each.sums(block) for each in scores)]
            for variance, scores in zip(self._variances, self._scores, strict=True)
        ]

    def conclude(self, totals: list[list[Any]], level_kept: float = 1.0) -> BayesFactor | None:
        """If the first tested column is the constant, its score may be shrunk by `level_kept`."""
        found, signs = [], self._study.signs(self._study.groups().count)
        pilot = thinned(self._study.sample.pilot)
        for k, (in_arms, *sums) in enumerate(totals):
            sieve, *alternatives = (
                s.conclude(t) for s, t in zip(self._scores[k], sums, strict=True)
            )
            if self._alternatives and alternatives:
                columns = (pilot.memo(each.columns) for each in self._alternatives.features)
                free = take(pilot.memo(self._sieve), self._free)
                variances = self._variances[k].of_columns(in_arms, pilot, columns, free)[:, 0]
                scores = Scores.joined(alternatives)
                found += of_alternatives(self._alternatives, scores, variances, signs)
            of_sieve, metric = Scores.joined([sieve]), self._metrics[k]
            if level_kept != 1:  # only for `zero` at a fixed degree
                move = (level_kept - 1) * of_sieve.total[0] * metric[0] / metric[0, 0]
                of_sieve = replace(of_sieve, total=of_sieve.total + move)
            found += [self._of_form(form, of_sieve, metric, signs) for form in self._forms]
        return pooled(found)

    def _of_form(
        self, form: JointTest, scores: Scores, metric: np.ndarray, signs: Multipliers
    ) -> BayesFactor:
        at, sieve = np.searchsorted(self._tested, form.columns), self._sieve
        statistics = quadratic_form(scores, at, metric, signs)
        fitted = np.linalg.solve(metric[np.ix_(at, at)], scores.total[at])
        index = Prediction(sieve, form.columns, fitted[None] / (np.linalg.norm(fitted) or 1))
        words, orders = _in_words(self._study, sieve, form.columns), sieve.orders[form.columns]
        # A line in one variable has that variable's halves as its sides.
        variables = {v for j in form.columns for v in sieve.columns[j].variables}
        halves = tuple(
            upper_half(ranks)
            for ranks in self._study.sample.subgroup_ranks
            if {ranks.variable} == (variables or {self._study.about.exposure})
            and orders.max() <= 1
            and (ranks.variable.levels is None or len(ranks) == 2)
        )
        pattern = Pattern(words, statistics[0], orders.tolist(), halves, index)
        return of_form(pattern, statistics, form.prior)


def _in_words(study: Study, sieve: Sieve, tested: np.ndarray) -> str:
    top, exposure = sieve.orders[tested].max(), study.about.exposure
    names = list(dict.fromkeys(v.name for j in tested for v in sieve.columns[j].variables))
    if exposure and top == 0:
        return f"a change with {exposure.name}"
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    subject = listed if len(names) <= 3 else "the covariates together"
    words = f"{'slopes' if top == 1 else 'curves'} in {subject}"
    if top == 1 and len(names) == 1:
        words = f"a slope in {subject}" if len(tested) == 1 else f"differences by {subject}"
    moved = exposure and sieve.exposures[tested].any()
    return words + (f", changing with {exposure.name}" if exposure and moved else "")
