"""The functions of the outcome whose means are compared between the arms."""

import math
from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block
from hte._numerics.regression import standardiser
from hte._sample.sample import Sample


@dataclass(frozen=True)
class Outcome:
    """The outcome in standard units, as a matrix of one row."""

    centre: float
    scale: float

    @classmethod
    def of(cls, sample: Sample) -> "Outcome":
        centre, inverse = standardiser(sample.pilot.y[None])
        scale = 1 / inverse.item() if np.ptp(sample.pilot.y) else np.ptp(sample.outcome_range)
        return cls(centre.item(), float(scale))

    def __call__(self, block: Block) -> np.ndarray:
        return (block.y[None] - self.centre) / self.scale

    def with_treatment(self, block: Block) -> np.ndarray:
        return np.vstack([self(block), block.w])


def shortfall(y: np.ndarray, thresholds: np.ndarray, order: int, scale: float = 1.0) -> np.ndarray:
    """(t - y)^(j-1) 1(y <= t) / (j-1)! for order j: thresholds by rows."""
    if order == 1:
        return (y <= thresholds[:, None]).astype(float)
    gap = np.maximum(thresholds[:, None] - y, 0) / scale
    return gap ** (order - 1) / math.factorial(order - 1)


def thresholds(y: np.ndarray, count: int, order: int, ends: tuple[float, float]) -> np.ndarray:
    """Values of y at `count` evenly spaced quantiles, or all its values if they are as few."""
    values = np.unique(y)
    if len(values) > count + 1:
        values = np.quantile(y, np.arange(1, count + 1) / (count + 1), method="inverted_cdf")
    values = np.union1d(values, ends if values.min() == ends[1] else ends[1:])
    # Everyone is at or below the top; nobody falls short of the bottom.
    return values[:-1] if order == 1 else values[values > ends[0]]


@dataclass(frozen=True, eq=False)
class Shortfalls:
    """Minus the shortfalls, so that a beneficial treatment raises every response.

    Third-order dominance also needs the means in order: the limit of a large threshold.
    """

    outcome: Outcome
    thresholds: np.ndarray
    order: int

    def __call__(self, block: Block) -> np.ndarray:
        values = shortfall(block.y, self.thresholds, self.order, self.outcome.scale)
        np.negative(values, out=values)
        return np.vstack([values, self.outcome(block)]) if self.order == 3 else values
