"""Logistic regression by Newton's method, from sums over blocks."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import ClusterSums
from hte._engine.passes import Rows
from hte._input.sample import stratum_of
from hte._numerics.regression import expit, weighted_gram


@dataclass(frozen=True, eq=False)
class Logit:
    """P(z = 1) = expit(coefficients · columns + the stratum's intercept, if there are strata)."""

    columns: Columns
    coefficients: np.ndarray
    intercepts: np.ndarray | None = None

    def __call__(self, block: Block) -> np.ndarray:
        index = self.coefficients @ block.memo(self.columns)
        return expit(
            index if self.intercepts is None else index + self.intercepts[stratum_of(block)]
        )

    def moved(self, step: np.ndarray) -> "Logit":
        """`step` holds the coefficients' changes, then the intercepts'."""
        slopes, levels = np.split(step, [len(self.coefficients)])
        intercepts = None if self.intercepts is None else self.intercepts + levels
        return Logit(self.columns, self.coefficients + slopes, intercepts)


class _NewtonSums(NamedTuple):
    weight: float
    loss: float
    gradient: np.ndarray
    hessian: np.ndarray
    by_stratum: ClusterSums | None  # the intercepts' gradient, curvature and cross terms


def _newton_sums(logit: Logit, weights: Columns, block: Block) -> _NewtonSums:
    p, weight, chance = block.memo(logit.columns), weights(block), logit(block)
    residual, variance = weight * (block.z - chance), weight * chance * (1 - chance)
    by_stratum = None
    if logit.intercepts is not None:
        by_stratum = ClusterSums.of(
            stratum_of(block), np.vstack([residual, variance, p * variance]).T
        )
    loss = -float(weight @ np.log(np.where(block.z, chance, 1 - chance)))
    return _NewtonSums(weight.sum(), loss, p @ residual, weighted_gram(p, variance), by_stratum)


def fit_logit(rows: Rows, start: Logit, weights: Columns, tolerance: float) -> Logit:
    """Stops after a step whose Newton decrement, per unit of weight, is below `tolerance`.

    Under separation the coefficients stop growing once the probabilities reach the edge.
    """
    best, trial, step, lowest = start, start, np.zeros(0), np.inf
    for _ in range(60):
        sums = rows.total(partial(_newton_sums, trial, weights))
        total, loss = sums.weight, sums.loss
        if loss > lowest + 1e-12 * total:
            step = step / 2
            if np.abs(step).max() < 1e-6:
                break
        else:
            stalled = lowest - loss < 1e-10 * total
            best, lowest = trial, loss
            step, decrement = _newton_step(sums.gradient, sums.hessian, sums.by_stratum)
            if decrement < tolerance * total:
                return best.moved(step)
            if stalled:
                break
        trial = best.moved(step)
    return best


def _newton_step(
    gradient: np.ndarray, hessian: np.ndarray, by_stratum: ClusterSums | None
) -> tuple[np.ndarray, float]:
    """The step and its decrement. The intercepts' block is diagonal, so it is solved out."""
    if by_stratum is None:
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-14)[0]
        return step, gradient @ step
    residual, variance, cross = np.hsplit(by_stratum.values, [1, 2])
    variance = variance + 1e-12 * variance.mean()  # a stratum may have no row with a match
    means = cross / variance
    within, net = hessian - cross.T @ means, gradient - means.T @ residual[:, 0]
    step = np.linalg.lstsq(within, net, rcond=1e-14)[0]
    levels = (residual / variance)[:, 0] - means @ step
    return np.append(step, levels), gradient @ step + residual[:, 0] @ levels
