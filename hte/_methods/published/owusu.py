"""Owusu's kernel tests for heterogeneous effects under clustered interference."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import ndtr

from hte._engine.grouped import sum_by
from hte._errors import DataError, HTEError, Unsupported, check_choice, counted
from hte._inference.study import Study
from hte._methods.base import Finding, Findings, Method, one_by_one
from hte._methods.published.kernel_curves import kernel_curves
from hte._methods.published.kernels import Grid
from hte._methods.published.owusu_statistics import S1, S2
from hte._methods.published.series_logit import series_logit
from hte._methods.published.windows import (
    Bandwidth,
    Support,
    check_tuning,
    open_windows,
)
from hte._numerics.resampling import Signs, batches, pvalue, resample_counts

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
        for sums in (_pairs if null == "exposure" else _wild)(study, data, statistic.size):
            study.rows.tick()
            draws.append(statistic.excess(*statistic.estimates(sums))[0])
        # The draws are not studentised (step 2), so all share the sample's scale.
        drawn = np.concatenate(draws) / sigma
        return Finding(s, pvalue(s, drawn), None, details, notes, drawn, curves=curves)


class _Data:
    def __init__(self, study: Study, tuning: Owusu) -> None:
        block, exposure, n = study.sample.whole, study.about.exposure, study.sample.n
        if exposure is not None and exposure.levels is None:
            raise DataError(
                f'method="owusu" needs an exposure with a few levels, and {exposure.name!r} has '
                f'many values. Split it, as in I({exposure.name} > 0.5), or use method="series".'
            )
        self.y, self.arm, self.cluster = (
            study.outcome(block)[0],
            block.z.astype(np.intp),
            block.unit,
        )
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
            for out, scale in zip(
                total[1:],
                (w[rows], w[rows] ** 2, *(w[rows] * y[rows] ** j for j in (1, 2))),
                strict=True,
            ):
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


def _pairs(study: Study, data: _Data, size: int) -> Iterator[np.ndarray]:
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
        counts = np.stack(
            [resample_counts(part, data.clusters) for part in np.hsplit(drawn, ends)], 1
        )
        yield np.tensordot(counts, sums, 1)


def _wild(study: Study, data: _Data, size: int) -> Iterator[np.ndarray]:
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
    signs = Signs(study.options.rng(6), study.options.n_boot, data.clusters)
    for _, flipped in signs.flip(by_cluster.reshape(data.clusters, -1), np.float64):
        for batch in batches(len(flipped), max(1, WORKING_SIZE // size)):
            sums = np.repeat(fixed[None], batch.stop - batch.start, axis=0)
            sums[:, :, :, 3] = flipped[batch].reshape(len(sums), data.levels, 2, -1)
            yield sums
