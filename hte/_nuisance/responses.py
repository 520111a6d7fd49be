"""The functions of the outcome whose means are compared between the arms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._input.sample import Sample
from hte._numerics.regression import standardiser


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


def shortfall(
    y: np.ndarray, thresholds: np.ndarray, order: int, scale: float = 1.0, upper: bool = False
) -> np.ndarray:
    """(t - y)^(j-1) 1(y <= t) / (j-1)! for order j: thresholds by rows.

    With `upper`, the excess of y over t, which is the shortfall of -y below -t.
    """
    if upper:
        return shortfall(-y, -thresholds, order, scale)
    if order == 1:
        return (y <= thresholds[:, None]).astype(float)
    gap = np.maximum(thresholds[:, None] - y, 0) / scale
    return gap ** (order - 1) / math.factorial(order - 1)


def thresholds(
    y: np.ndarray, count: int, order: int, ends: tuple[float, float], upper: bool = False
) -> np.ndarray:
    """Values of y at `count` evenly spaced quantiles, or all its values if they are as few."""
    if upper:
        return -thresholds(-y, count, order, (-ends[1], -ends[0]))
    values = np.unique(y)
    if len(values) > count + 1:
        values = np.quantile(y, np.arange(1, count + 1) / (count + 1), method="inverted_cdf")
    values = np.union1d(values, ends if values.min() == ends[1] else ends[1:])
    # Everyone is at or below the top; nobody falls short of the bottom.
    return values[:-1] if order == 1 else values[values > ends[0]]


def thresholds_of(sample: Sample, count: int, order: int, upper: bool = False) -> np.ndarray:
    if latent := sample.about.latent:
        return latent.thresholds(count, order, upper)
    return thresholds(sample.pilot.y, count, order, sample.outcome_range, upper)


def shortfalls_of(
    sample: Sample, at: np.ndarray, order: int = 1, scale: float = 1.0, upper: bool = False
) -> Columns:
    """The `shortfall` of the sample's outcome or, if that is not always seen, its stand-in."""
    function = partial(shortfall, thresholds=at, order=order, scale=scale, upper=upper)
    latent = sample.about.latent
    return latent.responses(function) if latent else partial(_of_outcome, function)


def _of_outcome(function: Callable[[np.ndarray], np.ndarray], block: Block) -> np.ndarray:
    return function(block.y)


@dataclass(frozen=True, eq=False)
class Shortfalls:
    """Minus the shortfalls or, with `upper`, the excesses: either way each rises with the outcome.

    Third-order dominance also needs the means in order: the limit of a large threshold.
    """

    outcome: Outcome
    gaps: Columns  # from `shortfalls_of`
    order: int
    upper: bool = False

    def __call__(self, block: Block) -> np.ndarray:
        values = self.gaps(block)
        if not self.upper:
            np.negative(values, out=values)
        return np.vstack([values, self.outcome(block)]) if self.order == 3 else values
