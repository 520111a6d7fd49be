"""What the tests learn from the outcome: its variance, its mean, and the variables that predict it.

Any weights that depend on x alone keep a score centred under the null. The precision weights,
ω(x) = 1 / Var(Y | x), give it the most power. They are fitted on the pilot, and serve only tests.

Fitted weights also depend on the errors e. If the arms' errors differ in spread or skewness, then e
and e² are correlated with the rows' scores (z - p) e, and a fit to them would favour the places
where the score happens to be extreme. So the score serves as a control variate in both fits. Its
mean is zero at every x under the null, so that changes neither fit's target.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import scramble, sum_by
from hte._input.ranks import Ranks
from hte._nuisance.sieve import CHOSEN, OfRank, Sieve, dummy_tables, is_ordered, linear_table
from hte._numerics import tuning
from hte._numerics.regression import independent, take, weighted_gram, whitener


class Untreated(NamedTuple):
    """The pilot's outcomes without a constant effect, from which the tests learn where to look."""

    y: np.ndarray
    decorrelated: np.ndarray  # y less the part of its error that moves with the scores
    arm_residuals: np.ndarray  # z - p


def along(scores: np.ndarray, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """The part of `values` that a regression on the rows' `scores` explains: a control variate."""
    weighted = weights * scores
    return scores * (weighted @ values) / (weighted @ scores + 1e-300)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Some of a sieve's columns times coefficients: one row of them, or one for each fold."""

    sieve: Sieve
    columns: np.ndarray
    coefficients: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        fitted = self.coefficients @ take(block.memo(self.sieve), self.columns)
        return fitted[0] if len(fitted) == 1 else fitted[_fold(block), np.arange(len(block))]


@dataclass(frozen=True, eq=False)
class Precision:
    """log Var = a quadratic in each covariate's rank + a quadratic in the squashed prediction."""

    by_rank: Sequence[OfRank]
    squashed: Columns
    by_prediction: np.ndarray
    centre: float = 0.0

    def log_variance(self, block: Block) -> np.ndarray:
        rank = self.squashed(block)
        curve = rank * (self.by_prediction[0] + rank * self.by_prediction[1])
        return sum((each(block) for each in self.by_rank), curve) - self.centre

    def __call__(self, block: Block) -> np.ndarray:
        most = np.log(tuning.MOST_WEIGHT)
        return np.exp(np.clip(-self.log_variance(block), -2 * most, most))


def fit_precision(
    pilot: Block,
    sieve: Sieve,
    ranks: Sequence[Ranks],
    untreated: Untreated,
    errors: np.ndarray | None = None,
) -> tuple[Precision | None, Prediction | None]:
    """The weights, if the variance varies; and the prediction, if it predicts.

    The variance is that of `errors`, by default the prediction's own. Weights make the prediction
    better where the variance is small, so both are fitted again.
    """
    precision, weights = None, pilot.weights
    for _ in range(tuning.PRECISION_ROUNDS):
        prediction = _predict(pilot, sieve, untreated.decorrelated, weights)
        e = np.sqrt(pilot.weights) * (untreated.y - prediction(pilot) if errors is None else errors)
        precision = _fit_variance(pilot, ranks, prediction, e, untreated.arm_residuals * e)
        if precision is None:
            break
        weights = pilot.weights * precision(pilot)
    return precision, _out_of_fold(pilot, prediction, untreated.decorrelated, weights)


def _predict(pilot: Block, sieve: Sieve, y: np.ndarray, weights: np.ndarray) -> Prediction:
    """y on order 1, the chosen terms, and the further orders that Akaike's criterion picks."""
    orders = np.where(sieve.orders == CHOSEN, 1, np.maximum(sieve.orders, 1))
    p = pilot.memo(sieve)
    gram = weighted_gram(p, weights)
    columns = independent(gram, np.argsort(orders, kind="stable"))
    root = whitener(gram[np.ix_(columns, columns)])
    explained = root @ (p @ (weights * y))[columns]
    noise = max(weights @ y**2 - explained @ explained, 1e-12) / max(len(y) - len(columns), 1)
    ends = 1 + np.flatnonzero(np.diff(orders[columns], append=np.inf))
    size = ends[np.argmax(np.cumsum(explained**2 / noise - tuning.AKAIKE)[ends - 1])]
    return Prediction(sieve, columns[:size], explained[None, :size] @ root[:size, :size])


def _squashed(prediction: Prediction, pilot: Block) -> Columns:
    """A smooth stand-in for the prediction's rank: d / (|d| + scale), d from the median."""
    fitted = prediction(pilot)
    median = np.median(fitted)
    scale = np.mean(np.abs(fitted - median)) + 1e-6

    def squashed(block: Block) -> np.ndarray:
        d = prediction(block) - median
        return d / (np.abs(d) + scale)

    return squashed


def _fit_variance(
    pilot: Block,
    ranks: Sequence[Ranks],
    prediction: Prediction,
    errors: np.ndarray,
    scores: np.ndarray,
) -> Precision | None:
    squashed = _squashed(prediction, pilot)
    rank, tables = squashed(pilot), [np.array(_tables(each)) for each in ranks]
    ends = np.cumsum([3, *(len(t) for t in tables)])
    x = np.empty((ends[-1], len(pilot)))
    x[0], x[1], x[2] = 1, rank, rank * rank
    for each, table, end in zip(ranks, tables, ends[1:], strict=True):
        x[end - len(table) : end] = table[:, pilot.memo(each)]
    gram = x @ x.T
    kept = independent(gram)
    root = whitener(gram[np.ix_(kept, kept)])
    explained, noise = _gamma_regression(root, take(x, kept), errors**2 + 1e-18, scores)
    explained[0] = 0
    for part in ((kept == 1) | (kept == 2), kept > 2):  # the prediction's terms, then the rest
        explained[part] *= _shrinkage(explained[part], noise)
    if not explained.any():
        return None
    coefficients = np.zeros(len(x))
    coefficients[kept] = explained @ root
    slopes = np.split(coefficients, ends)[1:]
    by_rank = [OfRank(r, s @ t) for r, s, t in zip(ranks, slopes, tables, strict=False) if s.any()]
    centre = float(np.median(coefficients[1:] @ x[1:]))
    return Precision(by_rank, squashed, coefficients[1:3], centre)


def _gamma_regression(
    root: np.ndarray, x: np.ndarray, squares: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, float]:
    """log E(squares) on the orthonormal ``root @ x``: the coefficients, and the variance of each.

    A few steps of Fisher's scoring, from a regression on logarithms that outliers cannot sway.
    """
    working = np.log(squares + tuning.GAMMA_START * squares.mean())
    working -= along(scores, working - working.mean())
    for _ in range(tuning.GAMMA_STEPS):
        fitted = root @ (x @ working) @ root @ x
        fitted += np.log(np.mean(squares * np.exp(-fitted)))
        excess = squares * np.exp(-fitted) - 1
        working = fitted + excess - along(scores * np.exp(-fitted / 2), excess)
    explained = root @ (x @ working)
    return explained, (working @ working - explained @ explained) / max(len(squares) - len(x), 1)


def _shrinkage(explained: np.ndarray, noise: float) -> float:
    """1 - 2/F, so that a fit no better than twice chance is dropped."""
    return max(0, 1 - tuning.AKAIKE * noise * len(explained) / (explained @ explained + 1e-12))


def _tables(ranks: Ranks) -> list[np.ndarray]:
    powers = [ranks.centred, ranks.centred**2] if is_ordered(ranks) else []
    return [*powers, *dummy_tables(ranks).values()]


def _fold(block: Block) -> np.ndarray:
    return (scramble(block.unit) % np.uint64(tuning.FOLDS)).astype(np.intp)


def _out_of_fold(
    pilot: Block, fitted: Prediction, y: np.ndarray, weights: np.ndarray
) -> Prediction | None:
    """The prediction refitted without each unit's fold, so that it holds none of its own error.

    None unless it predicts y clearly: a prediction that is mostly noise would give false alarms.
    """
    fold, p = _fold(pilot), take(pilot.memo(fitted.sieve), fitted.columns)
    x = np.vstack([p, y]) * np.sqrt(weights)
    grams = np.array([weighted_gram(x[:, fold == k], None) for k in range(tuning.FOLDS)])
    rest = grams.sum(axis=0) - grams
    ridge = 1e-8 * np.diag(np.diag(grams.sum(axis=0))[:-1] + 1e-9)  # a fold can hold a whole level
    coefficients = np.linalg.solve(rest[:, :-1, :-1] + ridge, rest[:, :-1, -1:])[:, :, 0]
    prediction = Prediction(fitted.sieve, fitted.columns, coefficients)
    centred = [v - np.average(v, weights=weights) for v in (prediction(pilot), y)]
    parts = np.bincount(pilot.unit, weights * centred[0] * centred[1])
    return prediction if parts.sum() > tuning.BASELINE_T * np.linalg.norm(parts) else None


# Which variables the search should favour: those that predict the outcome. One that modifies an
# effect usually does, and half of an interaction shows as a main effect. With the control variate,
# main effects are uncorrelated with the interactions' scores, so favouring them costs no size.


def prior_shares(t_squared: np.ndarray) -> np.ndarray:
    """Part of the prior is spread evenly, and the rest goes by the chance of being a predictor."""
    count, even = max(len(t_squared), 1), tuning.EVEN_SHARE
    predicts = expit((t_squared - 2 * np.log(count) - tuning.AKAIKE) / 2)
    return even / count + (1 - even) * predicts / max(1, predicts.sum())


def main_effects(pilot: Block, variables: Sequence[Ranks], y: np.ndarray) -> np.ndarray:
    """Each variable's robust t², in the regression of y on all their ranks and dummies.

    The columns are first turned to be uncorrelated, each as little as it can be. Two variables
    that nearly repeat each other then share the credit, where partial t ratios would give neither
    any. A factor with k dummies has its Wald statistic less k - 1, which noise would add.
    """
    weights = pilot.weights / pilot.weights.sum()
    blocks = [_uncorrelated(linear_table(v)[:, pilot.memo(v)], weights) for v in variables]
    x = _uncorrelated(np.vstack([np.zeros((0, len(y))), *blocks]), weights)
    coefficients = x @ (weights * y)
    parts = x * (weights * (y - weights @ y - coefficients @ x))
    if pilot.cluster is not None and len(x):
        units = np.unique(pilot.cluster, return_inverse=True)[1]
        parts = sum_by(units, units.max() + 1, parts.T).T
    variances = np.einsum("ij,ij->i", parts, parts) * len(y) / max(len(y) - len(x) - 1, 1)
    sizes = np.array([len(block) for block in blocks], dtype=np.intp)
    owners = np.repeat(np.arange(len(blocks)), sizes)
    squares, variances = (np.bincount(owners, each) for each in (coefficients**2, variances))
    return sizes * squares / (variances + 1e-24) - (sizes - 1)


def _uncorrelated(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The centred rows of x times the symmetric inverse root of their covariance."""
    x = x - (x @ weights)[:, None]
    sizes, axes = np.linalg.eigh(weighted_gram(x, weights))
    axes, sizes = axes[:, sizes > 1e-10], sizes[sizes > 1e-10]
    return (axes / np.sqrt(sizes)) @ axes.T @ x
