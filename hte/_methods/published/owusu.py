"""Owusu's kernel tests for heterogeneous effects under clustered interference.

The effect τ(x; π) is estimated on a grid of x at each exposure level π. S1 integrates its
standardised differences across levels, and S2 those across pairs of x. Each is referred to the
normal distribution, or to a cluster bootstrap.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from hte._engine.grouped import sum_by
from hte._errors import DataError, HTEError, Unsupported, check_choice, counted
from hte._inference.study import Study
from hte._methods.base import Finding, Findings, Method, one_by_one
from hte._methods.published import kernels
from hte._methods.published.kernels import (
    ROWS_A_WINDOW,
    Bandwidth,
    Grid,
    Support,
    check_tuning,
    kernel_curves,
    open_windows,
)
from hte._methods.published.power_series import series_logit
from hte._numerics.resampling import Multipliers, batches, pvalue, resample_counts

WORKING_SIZE = 200_000  # numbers in any one array of draws
MOST_CLUSTERS = 20_000  # for the bootstraps, which keep every cluster's kernel sums
# The normal law takes each window's variance as known. With fewer rows an arm than this in the
# median window, S1 rejects too often (docs/replication.md).
ROWS_FOR_NORMAL = 30
# With two covariates, the default window holds about this many rows of the smallest arm. Fewer
# take S1's size to 8% or more; more add to the bias of smoothing.
ROWS_BY_DEFAULT = 60


@dataclass(frozen=True)
class Owusu(Method):
    """Owusu's kernel tests under clustered interference, as published: S1 and S2.

    Parameters
    ----------
    bandwidth : float or dict, optional
        The window's full width, in the covariate's units. By default ``5 sd N^(-2/7)``. With two
        covariates it is ``3 sd N^(-1/7)``, widened until a window would hold about 60 rows of
        the smallest arm at any exposure.
    support : (low, high) or dict, optional
        The range integrated over. By default the 10th to the 90th percentile.
    inference : {"asymptotic", "bootstrap"}
        Normal critical values, or the cluster bootstraps of section 3.3.
    covariances : bool
        Whether S2 allows for the covariance of estimates within a bandwidth of each other.
        ``False`` is the paper's Table 8, and rejects less often. S1 is the same either way.
    """

    bandwidth: Bandwidth = field(default=None, hash=False)
    support: Support = field(default=None, hash=False)
    inference: str = "asymptotic"
    covariances: bool = True

    _name = "owusu"
    _nulls = ("constant", "exposure")
    _honours = frozenset({"cluster", "exposure"})

    def __post_init__(self) -> None:
        check_tuning(self.bandwidth, self.support)
        check_choice("inference", self.inference, ("asymptotic", "bootstrap"))
        check_choice("covariances", self.covariances, (True, False))

    def _check(self, asked: set[str]) -> None:
        super()._check(asked)
        if self.inference == "bootstrap" and "cluster" not in asked:
            raise HTEError("Owusu's bootstraps resample clusters. Add || cluster to the formula.")

    def _test(self, nulls: list[str], study: Study) -> Findings:
        return one_by_one(nulls, partial(self._one, study, _Data(study, self)))

    def _one(self, study: Study, data: "_Data", null: str) -> Finding:
        shape = data.windows.grid, study.sample.n, data.levels
        statistic = S1(*shape) if null == "exposure" else S2(*shape, self.covariances)
        observed = data.sums(data.y, data.level, data.levels)
        tau, rho = statistic.estimates(observed)
        excess, used = statistic.excess(tau[None], rho[None])
        notes = data.windows.notes(float(used[0]), null) + data.smoothing_notes
        sigma = statistic.sigma(rho)
        s = float(excess[0] / sigma)
        details = data.windows.details | {"normal_pvalue": float(ndtr(-s))}
        curves = kernel_curves(study, data.windows, tau, rho, data.labels)
        if self.inference == "asymptotic":
            notes += data.cluster_notes() + _thin_notes(observed)
            p = details["normal_pvalue"]
            return Finding(s, p, None, details, notes, reference="normal", curves=curves)
        if study.sample.units > MOST_CLUSTERS:
            raise Unsupported(
                f'the bootstraps take up to {MOST_CLUSTERS:,} clusters; use method="series"'
            )
        draws = []
        bootstrap = _pairs_bootstrap if null == "exposure" else _wild_bootstrap
        for sums in bootstrap(study, data, statistic.size):
            study.rows.tick()
            draws.append(statistic.excess(*statistic.estimates(sums))[0])
        # The draws are not studentised (step 2), so all share the sample's scale.
        drawn = np.concatenate(draws) / sigma
        return Finding(s, pvalue(s, drawn), None, details, notes, drawn, curves=curves)


class _Data:
    """The sample as the kernel estimates read it: outcomes, levels, weights and windows."""

    def __init__(self, study: Study, tuning: Owusu) -> None:
        block, exposure, n = study.sample.whole, study.about.exposure, study.sample.n
        if exposure is not None and exposure.levels is None:
            raise DataError(
                f'method="owusu" needs an exposure with a few levels, and {exposure.name!r} has '
                f'many values. Split it, as in I({exposure.name} > 0.5), or use method="series".'
            )
        self.y = study.outcome(block)[0]
        self.arm, self.cluster = block.z.astype(np.intp), block.unit
        level = np.zeros(n) if exposure is None else block.x[exposure.row]
        present, self.level = np.unique(level, return_inverse=True)
        self.labels = [""]
        if exposure is not None and exposure.levels is not None:
            self.labels = [f"{exposure.name} = {exposure.levels[int(k)]}" for k in present]
        self.levels, self.clusters = int(self.level.max()) + 1, study.sample.units
        # (10) gives every cluster the same weight.
        self.weight = n / self.clusters / np.bincount(self.cluster)[self.cluster]
        # Of two uniform covariates, a window c standard deviations wide holds the share c² / 12.
        fewest = np.unique(2 * self.level + self.arm, return_counts=True)[1].min()
        wide_enough = np.sqrt(12 * ROWS_BY_DEFAULT / fewest)
        self.windows = open_windows(
            study,
            "owusu",
            (tuning.bandwidth, tuning.support),
            factors=(5 * n ** (-2 / 7), max(3 * n ** (-1 / 7), wide_enough)),
            tail=0.1,
            points=(60, 20),
        )
        self.smoothing_notes: tuple[str, ...] = ()
        if self.windows.grid.dimension == 2 and series_logit(study, 1).varies:
            self.smoothing_notes = (
                "Treatment depends on the covariates. A window over two covariates is wide, so it "
                "compares unlike rows, and Owusu's tests can reject too often; the default, "
                'method="series", adjusts for that.',
            )

    def sums(self, y: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        """Kernel sums, labels by arms by (rows, weight, weight², y, y²) by grid points."""
        total, w = np.zeros((5, 2 * count, len(self.windows.grid.dx))), self.weight
        for rows, k in self.windows.grid.blocks(self.windows.x):
            present, cell = np.unique(2 * labels[rows] + self.arm[rows], return_inverse=True)
            total[0, present] += sum_by(cell, len(present), 1.0 * (k > 0))
            scales = w[rows], w[rows] ** 2, w[rows] * y[rows], w[rows] * y[rows] ** 2
            for out, scale in zip(total[1:], scales, strict=True):
                out[present] += sum_by(cell, len(present), k, scale)
        return total.transpose(1, 0, 2).reshape(count, 2, 5, -1)

    def cluster_notes(self) -> tuple[str, ...]:
        """Whether treated-minus-untreated residuals agree within clusters more than by chance."""
        cell, x = 2 * self.level + self.arm, self.windows.x
        u = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
        basis, score = np.vstack([np.ones(len(cell)), u, u * u, u * u * u]).T, np.zeros(len(cell))
        for rows in (cell == each for each in np.unique(cell)):
            fitted = basis[rows] @ np.linalg.lstsq(basis[rows], self.y[rows], rcond=None)[0]
            score[rows] = (self.y[rows] - fitted) * (2 * self.arm[rows] - 1) / rows.sum()
        cross = np.bincount(self.cluster, score) ** 2 - np.bincount(self.cluster, score**2)
        if cross.sum() <= 2 * np.linalg.norm(cross) + 1e-12 * (score @ score):
            return ()
        return (
            "Effects seem to differ at random between clusters. Owusu's normal critical values "
            'ignore that and reject too often; the default, method="series", allows for it.',
        )


def _thin_notes(sums: np.ndarray) -> tuple[str, ...]:
    rows, *_ = np.moveaxis(sums, -2, 0)
    if (typical := np.median(rows)) >= ROWS_FOR_NORMAL:
        return ()
    return (
        f"A typical kernel window holds only {counted(int(typical))} of an arm, and Owusu's normal "
        'critical values then reject too often. Widen bandwidth, or use method="series".',
    )


# The two statistics


class _L1Statistic:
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
        bias = kernels.MEAN_ABSOLUTE / np.sqrt(self.grid.volume) * used
        return np.sqrt(self.n) * total - bias, used / measure.sum()


class S1(_L1Statistic):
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


class S2(_L1Statistic):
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


# Their bootstraps


def _pairs_bootstrap(study: Study, data: _Data, size: int) -> Iterator[np.ndarray]:
    """Section 3.3.1: each level is given clusters drawn from all of them."""
    present = np.unique(data.cluster * data.levels + data.level)
    if len(present) > data.clusters:
        raise Unsupported(
            "Owusu's bootstrap of S1 needs one exposure level in each cluster; use "
            'inference="asymptotic" or method="series"'
        )
    ends = np.cumsum(np.bincount(present % data.levels))[:-1]
    sums, rng = data.sums(data.y, data.cluster, data.clusters), study.options.rng(5)
    for batch in batches(study.options.n_boot, max(1, WORKING_SIZE // max(size, data.clusters))):
        drawn = rng.integers(0, data.clusters, (batch.stop - batch.start, data.clusters))
        counts = [resample_counts(part, data.clusters) for part in np.hsplit(drawn, ends)]
        yield np.tensordot(np.stack(counts, 1), sums, 1)


def _wild_bootstrap(study: Study, data: _Data, size: int) -> Iterator[np.ndarray]:
    """Section 3.3.2: residuals from the mean at the average x change sign by cluster.

    That mean cancels from every difference across x, and the squares do not change.
    """
    x, cell = data.windows.x, 2 * data.level + data.arm
    centre = Grid(list(x.mean(axis=1, keepdims=True)), data.windows.grid.bandwidths)
    # The trace added falls back on the plain mean where the window at the centre is empty.
    k = data.weight * (np.concatenate([k[:, 0] for _, k in centre.blocks(x)]) + 1e-14)
    residuals = data.y - np.bincount(cell, k * data.y)[cell] / np.bincount(cell, k)[cell]
    fixed = data.sums(residuals, data.level, data.levels)
    pieces, piece = np.unique(data.cluster * data.levels + data.level, return_inverse=True)
    by_cluster = np.zeros((data.clusters * data.levels, 2, fixed.shape[-1]))
    by_cluster[pieces] = data.sums(residuals, piece, len(pieces))[:, :, 3]
    signs = Multipliers(study.options.rng(6), study.options.n_boot, data.clusters)
    for _, flipped in signs.flip(by_cluster.reshape(data.clusters, -1), np.float64):
        for batch in batches(len(flipped), max(1, WORKING_SIZE // size)):
            sums = np.repeat(fixed[None], batch.stop - batch.start, axis=0)
            sums[:, :, :, 3] = flipped[batch].reshape(len(sums), data.levels, 2, -1)
            yield sums
