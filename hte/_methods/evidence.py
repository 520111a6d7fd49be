"""The series test's statistic: the likelihood ratio, averaged over patterns.

A pattern of k terms has the score statistic Q, which is chi-squared under the null. Were its
coefficients normal with g times their sampling variance, the likelihood ratio would be

    ln ratio = (Q g / (1 + g) - k ln(1 + g)) / 2,        g = (6 + 3 √k) / k.

By Neyman and Pearson's lemma, no test has more power on average over the patterns than the one
that rejects when Σ prior · ratio is large.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hte._engine.blocks import Columns
from hte._errors import Unsupported
from hte._inference import corrections
from hte._inference.scores import Influence
from hte._input.ranks import Span
from hte._methods.singles import Singles
from hte._numerics import tuning
from hte._numerics.regression import whitener
from hte._numerics.resampling import Signs, pvalue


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
class Evidence:
    """Of some patterns together. Adding two pools their patterns."""

    log_sums: np.ndarray  # ln Σ prior · ratio: observed, then in each draw
    prior: float  # Σ prior
    strongest: Pattern
    log_largest: float  # the strongest pattern's term of the sum
    pvalue_by_df: dict[int, float] = field(default_factory=dict)  # of the quadratic forms

    def __add__(self, other: "Evidence") -> "Evidence":
        stronger = other if other.log_largest > self.log_largest + 1e-9 else self
        return Evidence(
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


def pooled(parts: Sequence[Evidence]) -> Evidence | None:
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


def quadratic_form(scores: Scores, at: np.ndarray, working: np.ndarray, signs: Signs) -> np.ndarray:
    """S' V⁻¹ S for the columns `at`: observed, then in each draw. No flip of signs changes V."""
    root = whitener(working[np.ix_(at, at)])
    white = scores.by_group[:, at] @ root.T
    if np.sum(white * white) < 1e-20:
        raise Unsupported("the outcome has no variation left once this null is fitted")
    turn = whitener(corrections.shrunk_variance(white))
    draws = [np.einsum("ij,ij->i", totals, totals) for _, totals in signs.flip(white @ turn.T)]
    return np.concatenate([[np.sum((turn @ root @ scores.total[at]) ** 2)], *draws])


def of_form(pattern: Pattern, statistics: np.ndarray, prior: float) -> Evidence:
    logs, terms = np.log(prior) + log_ratio(statistics, len(pattern.orders)), len(pattern.orders)
    return Evidence(logs, prior, pattern, logs[0], {terms: pvalue(statistics[0], statistics[1:])})


def of_singles(
    singles: Singles, scores: Scores, working: np.ndarray, signs: Signs
) -> list[Evidence]:
    """Each single column's statistic is its squared t ratio, on the larger of two variances."""
    own = np.einsum("gf,gf->f", scores.by_group, scores.by_group)
    variance = np.maximum(own, working)
    # A column that the null already frees, or that no row has, leaves only rounding error.
    at = np.flatnonzero(own > 1e-14 * max(own.max(), 1))
    if not len(at):
        return []
    prior, observed = singles.prior[at], scores.total[at] ** 2 / variance[at]
    logs = np.log(prior) + log_ratio(observed, 1)
    sums = [[np.logaddexp.reduce(logs)]]
    for _, t in signs.flip(scores.by_group[:, at] / np.sqrt(variance[at])):
        ratios = np.exp(np.minimum(log_ratio(t * t, 1), 80))  # in single precision
        sums.append(np.log(ratios @ prior.astype(np.float32)))
    # The prediction holds half of any interaction. It is not named if some column fits better.
    named = np.where((at == singles.baseline) & (observed < observed.max()), -np.inf, logs)
    best = int(np.argmax(named > named.max() - 1e-9))
    single = singles[at[best]]
    pattern = Pattern(
        single.described,
        observed[best],
        [single.degree],
        single.spans,
        single.column,
        "predicted outcome",
    )
    return [Evidence(np.concatenate(sums), prior.sum(), pattern, logs.max())]
