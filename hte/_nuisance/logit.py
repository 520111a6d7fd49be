"""Logistic regression by Newton's method, from sums over blocks."""

from collections.abc import Callable, Iterator

import numpy as np

from hte._engine.blocks import Block
from hte._engine.rows import Rows
from hte._numerics.regression import expit, weighted_gram


def fit_logit(
    rows: Rows,
    basis: Callable[[Block], np.ndarray],
    weights: Callable[[Block], np.ndarray],
    start: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """The coefficients of the arm on `basis`.

    Stops after a step whose Newton decrement, per unit of weight, is below `tolerance`. Under
    separation the coefficients stop growing once the probabilities reach the edge.
    """
    best, step, lowest = start, np.zeros_like(start), np.inf
    for _ in range(60):
        trial = best + step

        def sums(block: Block, trial: np.ndarray = trial) -> Iterator[np.ndarray]:
            p, weight = basis(block), weights(block)
            chance = expit(trial @ p)
            yield weight.sum()
            yield -weight @ np.log(np.where(block.z, chance, 1 - chance))
            yield p @ (weight * (block.z - chance))
            yield weighted_gram(p, weight * chance * (1 - chance))

        total, loss, gradient, hessian = rows.total(sums)
        if loss > lowest + 1e-12 * total:
            step = step / 2
            if np.abs(step).max() < 1e-6:
                break
            continue
        stalled = lowest - loss < 1e-10 * total
        best, lowest = trial, loss
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-14)[0]
        if gradient @ step < tolerance * total:
            return best + step
        if stalled:
            break
    return best
