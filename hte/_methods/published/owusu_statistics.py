"""Owusu's S1 and S2, from kernel sums on a grid."""

from functools import cached_property

import numpy as np

from hte._errors import Unsupported
from hte._methods.published import kernels
from hte._methods.published.kernels import MEAN_ABSOLUTE, Grid
from hte._methods.published.windows import ROWS_A_WINDOW


class Statistic:
    """The integral of |difference| / standard error over some pairs of estimates."""

    def __init__(self, grid: Grid, n: int, levels: int) -> None:
        self.grid, self.n, self.levels, self.dx = grid, n, levels, grid.dx

    def estimates(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """τ(x; π) of (10) and its scaled variance ρ2, which is NaN where a window is too thin."""
        count, mass, squared, first, second = np.moveaxis(sums, -2, 0)
        mass = np.where(count >= ROWS_A_WINDOW, mass, np.nan)
        mean = first / mass
        scale = self.n * self.grid.volume * kernels.ROUGHNESS**self.grid.dimension
        rho = scale * ((second / mass - mean * mean) * squared / (mass * mass)).sum(axis=-2)
        return mean[..., 1, :] - mean[..., 0, :], np.where(rho > 1e-9, rho, np.nan)

    def _excess(self, ratio: np.ndarray, measure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """T - a for each draw, and the share of the integral that could be used.

        `ratio` is the nodes of the integral, by the terms summed at each, by draws.
        """
        measure = np.repeat(measure, ratio.shape[1]).astype(ratio.dtype)
        ratio = ratio.reshape(len(measure), -1)
        total, used = measure @ ratio, np.full(ratio.shape[1], measure.sum())
        if np.isnan(total).any():
            total, used = measure @ np.fmax(ratio, 0), measure @ (ratio >= 0)
        bias = MEAN_ABSOLUTE / np.sqrt(self.grid.volume) * used
        return np.sqrt(self.n) * total - bias, used / measure.sum()


class S1(Statistic):
    """Across exposure levels, at each x."""

    @property
    def size(self) -> int:
        return self.levels * 10 * len(self.dx)

    def excess(self, tau: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(9) less (13)."""
        k, j = np.triu_indices(self.levels, 1)
        if len(k) == 0:
            raise Unsupported("only one exposure level is left")
        ratio = np.abs(tau[:, k] - tau[:, j]) / np.sqrt(rho[:, k] + rho[:, j])
        return self._excess(ratio.T, self.dx)

    def sigma(self, rho: np.ndarray) -> float:
        """(16). Two differences are correlated through the level they share (15)."""
        k, j = np.triu_indices(self.levels, 1)
        contrast = np.eye(self.levels)[k] - np.eye(self.levels)[j]
        # Points by pairs by levels. A pair with a thin window is zero, and adds nothing.
        pairs = np.isfinite(rho[k] + rho[j]).T[:, :, None] * contrast
        shared = np.einsum("xpl,lx,xql->xpq", pairs, np.nan_to_num(rho), pairs)
        se = np.sqrt(np.einsum("xpp->xp", shared))
        r = shared / np.maximum(se[:, :, None] * se[:, None], 1e-300)
        covariance = kernels.integrated_covariance(r, self.grid.dimension, False)
        return float(np.sqrt(self.dx @ covariance.sum(axis=(1, 2))))


class S2(Statistic):
    """Across pairs of x, at each exposure level."""

    def __init__(self, grid: Grid, n: int, levels: int, covariances: bool) -> None:
        super().__init__(grid, n, levels)
        self.covariances = covariances

    @property
    def size(self) -> int:
        return self.levels * len(self.dx) ** 2 // 2

    def excess(self, tau: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(12) less a2. Estimates within a bandwidth of each other are correlated."""
        a, b, near = self._pairs
        # Points first, so that picking pairs copies whole rows; draws need only single precision.
        kind = np.float32 if len(tau) > 1 else np.float64
        tau, rho = (np.ascontiguousarray(values.T, dtype=kind) for values in (tau, rho))
        variance, close, se = rho[a] + rho[b], slice(len(near)), np.sqrt(rho)
        first, second = se[a[close]], se[b[close]]
        variance[close] = (first - second) ** 2 + near.astype(kind) * first * second
        ratio = np.abs(tau[a] - tau[b])
        ratio /= np.sqrt(variance, out=variance)
        return self._excess(ratio, self.dx[a] * self.dx[b])

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs of points, the correlated ones first, and 2 - 2 correlation for those."""
        a, b = np.triu_indices(len(self.dx), 1)
        gap = 2 - 2 * (self.grid.correlations()[a, b] if self.covariances else np.zeros(len(a)))
        order = np.argsort(gap, kind="stable")
        return a[order], b[order], np.maximum(gap[order][gap[order] < 2], 1e-12)[:, None, None]

    def sigma(self, rho: np.ndarray) -> float:
        """(17), with the weights in the form of footnote 5."""
        weights = np.nan_to_num(np.sqrt(rho[:, :, None] / (rho[:, :, None] + rho[:, None])))
        covariance = kernels.integrated_covariance(1.0, self.grid.dimension, False)
        return float(np.sqrt(covariance * np.sum((weights @ self.dx) ** 2 @ self.dx)))
