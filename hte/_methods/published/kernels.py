"""Kernel sums on a grid, and the moments of L1 statistics built on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from hte._numerics.resampling import batches

ROUGHNESS = 1.2  # the integral of the kernel's square
MEAN_ABSOLUTE = float(np.sqrt(2 / np.pi))  # E|Z|


def kernel(u: np.ndarray) -> np.ndarray:
    """1.5 (1 - 4u²) on |u| ≤ 1/2."""
    return np.maximum(1.5 - 6 * u * u, 0)


def correlation(t: np.ndarray) -> np.ndarray:
    """∫K(u)K(u + t)du / ∫K²: the correlation of estimates t bandwidths apart."""
    t = np.minimum(np.abs(t), 1)
    return (1 - t) ** 3 * (1 + 3 * t + t * t)


def covariance(rho: np.ndarray, one_sided: bool) -> np.ndarray:
    """Cov(|Z1|, |Z2|), or Cov(Z1+, Z2+), for standard normals with correlation rho."""
    absolute = 2 / np.pi * (np.sqrt(1 - rho**2) + rho * np.arcsin(rho) - 1)
    return (absolute + rho) / 4 if one_sided else absolute


def integrated_covariance(r: np.ndarray | float, dimension: int, one_sided: bool) -> np.ndarray:
    """∫ covariance(r · correlation(t)) dt over [-1, 1]^dimension."""
    return np.interp(r, *_covariance_table(dimension, one_sided))


@cache
def _covariance_table(dimension: int, one_sided: bool) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(24)
    rho = np.prod(np.meshgrid(*[correlation((nodes + 1) / 2)] * dimension), axis=0)
    dt = np.prod(np.meshgrid(*[weights] * dimension), axis=0).ravel()
    r = np.linspace(-1, 1, 1_001)
    return r, covariance(np.outer(r, rho), one_sided) @ dt


@dataclass(frozen=True)
class Grid:
    """An even grid over a box, with a bandwidth for each axis."""

    axes: list[np.ndarray]
    bandwidths: np.ndarray

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def volume(self) -> float:
        """h to the power d."""
        return float(np.prod(self.bandwidths))

    @property
    def dx(self) -> np.ndarray:
        """Each point's weight in the trapezoid rule."""
        steps = [np.convolve(np.diff(axis), [0.5, 0.5]) for axis in self.axes]
        return reduce(np.kron, steps)

    def correlations(self) -> np.ndarray:
        """Between the estimates at each pair of points."""
        pairs = zip(self.axes, self.bandwidths, strict=True)
        return reduce(np.kron, [correlation((axis[:, None] - axis) / h) for axis, h in pairs])

    def blocks(self, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """K((point - row) / h), rows by points, for a few rows at a time."""
        for rows in batches(x.shape[1], 512):
            k = np.ones((rows.stop - rows.start, 1))
            for values, axis, h in zip(x[:, rows], self.axes, self.bandwidths, strict=True):
                k = (k[:, :, None] * kernel((axis - values[:, None]) / h)[:, None]).reshape(
                    len(k), -1
                )
            # A row exactly on a window's edge is outside it, whatever the rounding.
            yield rows, np.where(k > 1e-9, k, 0)
