"""Local polynomials on the two sides of a cut-off: the bandwidth, and tests for a jump.

Each side has its own polynomial in x, the running variable less the cut-off. It is fitted by least
squares with the triangular weights 1 - |x| / width, so each coefficient is linear in the outcomes:
Σ l y, for *loadings* l. Its variance is Σ (l e)², after summing within clusters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtr

SIGNS = (-1, 1)  # a jump is above less below
FEWEST_ROWS = 10  # on each side, in any window that is chosen for the user
DENSITY_BINS = 20  # on each side


@dataclass(frozen=True, eq=False)
class Side:
    """The rows on one side, from the cut-off outwards."""

    x: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray | None

    @cached_property
    def distance(self) -> np.ndarray:
        return np.abs(self.x)

    @cached_property
    def distinct(self) -> np.ndarray:
        """The distances that occur."""
        return self.distance[np.diff(self.distance, prepend=-1) > 0]

    def within(self, width: float) -> "Side":
        end = int(np.searchsorted(self.distance, width))
        cluster = None if self.cluster is None else self.cluster[:end]
        return Side(self.x[:end], self.y[:end], self.weight[:end], cluster)

    def reach(self, values: int, rows: int = FEWEST_ROWS) -> float:
        """The least width that gives weight to so many distinct values and rows, or to all."""
        furthest = self.distance[min(rows, len(self.x)) - 1]
        count = max(values, int(np.searchsorted(self.distinct, furthest, "right")))
        if count < len(self.distinct):
            return float(self.distinct[count])
        return float(self.distinct[-1] * (1 + 1 / len(self.distinct)))


class Fit:
    """One side's polynomial of some `order`, in u = x / width."""

    def __init__(self, side: Side, order: int, width: float) -> None:
        self.side = side = side.within(width)
        self.u = side.x / width
        self._powers = np.polynomial.polynomial.polyvander(self.u, order).T
        self.weight = side.weight * (1 - np.abs(self.u))
        self._inverse = np.linalg.pinv((self._powers * self.weight) @ self._powers.T)
        self.coefficients = (side.y * self.weight) @ self._powers.T @ self._inverse

    def loadings(self, power: int) -> np.ndarray:
        return self._inverse[power] @ self._powers * self.weight

    @property
    def residuals(self) -> np.ndarray:
        rows, terms = len(self.u), len(self._powers)
        left = self.side.y - self.coefficients @ self._powers
        return np.asarray(left * np.sqrt(rows / max(rows - terms, 1)))


def _variance(fits: list[Fit], parts: list[np.ndarray]) -> float:
    """Of the sum of the rows' `parts`, given for each side. A cluster may lie on both."""
    every = np.hstack(parts)
    if fits[0].side.cluster is not None:
        every = np.bincount(np.hstack([np.asarray(fit.side.cluster) for fit in fits]), every)
    return float(every @ every)


def _contrast(fits: list[Fit], power: int, factors: np.ndarray) -> tuple[float, float]:
    """Σ factor · coefficient over the two sides, and its variance."""
    parts = [c * fit.loadings(power) * fit.residuals for c, fit in zip(factors, fits, strict=True)]
    estimate = factors @ [fit.coefficients[power] for fit in fits]
    return float(estimate), _variance(fits, parts)


def jump(sides: list[Side], width: float) -> tuple[float, float]:
    """The jump between two local lines, and its standard error."""
    estimate, variance = _contrast([Fit(side, 1, width) for side in sides], 0, np.array(SIGNS))
    return estimate, float(np.sqrt(variance))


# The bandwidth


def mse_bandwidth(sides: list[Side]) -> float:
    """The width at which the local linear jump has the least mean squared error.

    It is the plug-in rule of Calonico, Cattaneo and Titiunik (2014, Lemma 1 and section S.2.6).
    The jump's bias follows the second derivatives, whose own best width follows the third, and so
    on. A quartic through all the rows starts the chain.
    """
    everything = max(side.reach(len(side.x)) for side in sides)
    if min(len(side.distinct) for side in sides) <= 5:  # a quartic would leave nothing to spare
        return everything
    x = np.hstack([side.x for side in sides])
    spread = min(x.std(), np.subtract(*np.quantile(x, [0.75, 0.25])) / 1.349 or np.inf)
    pilot = 2.58 * spread * sum(len(side.distinct) for side in sides) ** -0.2
    pilot = float(np.clip(pilot, max(side.reach(5) for side in sides), everything))
    width = everything
    for power, order, caution in ((3, 3, 0), (2, 2, 3), (0, 1, 3)):
        width = _best_width(sides, power, order, pilot, width, caution)
        width = float(np.clip(width, max(side.reach(order + 3) for side in sides), everything))
    return width


def _best_width(
    sides: list[Side], power: int, order: int, pilot: float, wider: float, caution: float
) -> float:
    """For the jump in the coefficient of x^ν (the `power`), from polynomials of `order` p.

    At the width h, the variance is V / h^(2ν+1) and the bias is B h^(p+1-ν). So the best has

        h^(2p+3) = (2ν + 1) V / (2 (p + 1 - ν) B²).

    V is measured at the `pilot` width, which is also the unit of x here. B comes from the next
    coefficient, fitted at the `wider` one. As in Imbens and Kalyanaraman (2012), `caution` times
    its variance is added to B², so that a curvature near zero by chance gives no huge width.
    """
    fits = [Fit(side, order, pilot) for side in sides]
    _, variance = _contrast(fits, power, np.array(SIGNS))
    # What a unit of the next coefficient would add to this one.
    leaks = np.array([fit.loadings(power) @ fit.u ** (order + 1) for fit in fits])
    factors = leaks * SIGNS * (pilot / wider) ** (order + 1)
    bias, noise = _contrast([Fit(side, order + 1, wider) for side in sides], order + 1, factors)
    squared = 2 * (order + 1 - power) * (bias**2 + caution * noise)
    if not (squared and variance):  # the outcome is flat near the cut-off, so look no further
        return pilot
    return float(pilot * ((2 * power + 1) * variance / squared) ** (1 / (2 * order + 3)))


# What should not jump


def jump_ratio(sides: list[Side], width: float) -> float:
    """The t ratio of the jump between two local quadratics.

    The variance is from the residuals without a jump, so a rare level cannot look too precise.
    """
    fits = [Fit(side, 2, width) for side in sides]
    loadings = [sign * fit.loadings(0) for sign, fit in zip(SIGNS, fits, strict=True)]
    size = fits[1].coefficients[0] - fits[0].coefficients[0]
    # Without the jump, its part of the fit returns to the residuals: loading / weight, to scale.
    shapes = [each / fit.weight for each, fit in zip(loadings, fits, strict=True)]
    scale = size / sum(each @ shape for each, shape in zip(loadings, shapes, strict=True))
    parts = [
        each * (fit.residuals + scale * shape)
        for each, fit, shape in zip(loadings, fits, shapes, strict=True)
    ]
    return float(size / np.sqrt(_variance(fits, parts) + 1e-18))


def density_jump(sides: list[Side], width: float) -> tuple[float, float]:
    """McCrary's (2008) t ratio and p-value, that rows are as dense just above as just below.

    It fits local lines to the counts in equal bins or, if the values are few, at each value.
    Counts are taken to vary as Poisson's do, or more if they scatter more about the fits, as they
    do with clusters and with heaps at round numbers.
    """
    inside = [side.within(width) for side in sides]
    by_value = all(len(side.distinct) <= min(5 * DENSITY_BINS, len(side.x) / 3) for side in inside)
    step = min(side.distance[-1] for side in sides)  # a side may end before the window does
    step, fits = min(step, width) / DENSITY_BINS, []
    for side in inside:
        if by_value:
            at, counts = np.unique(side.distance, return_counts=True)
        else:
            at = step * (np.arange(DENSITY_BINS) + 0.5)
            counts = np.histogram(side.distance, step * np.arange(DENSITY_BINS + 1))[0]
        binned = replace(side, x=at, y=1.0 * counts, weight=np.ones(len(at)), cluster=None)
        fits.append(Fit(binned, 1, width))
    below, above = (float(fit.coefficients[0]) for fit in fits)
    expected = [np.full(len(fit.u), fit.side.y.mean()) / 2 + fit.side.y / 2 for fit in fits]
    pairs = list(zip(fits, expected, strict=True))
    scatter = np.hstack([fit.residuals**2 / np.maximum(mean, 1e-9) for fit, mean in pairs])
    variance = sum(fit.loadings(0) ** 2 @ mean for fit, mean in pairs) * max(scatter.mean(), 1)
    df = len(scatter) - 4 if scatter.mean() > 1 else np.inf
    t = float((above - below) / np.sqrt(variance))
    return t, float(2 * stdtr(df, -abs(t)))
