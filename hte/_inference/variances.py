"""Standard errors and degrees of freedom, from each row's influence on some estimates."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hte._engine.blocks import Block
from hte._engine.grouped import ClusterSums, Groups, sum_by
from hte._inference import corrections
from hte._inference.blocked import StratumCentring
from hte._inference.estimates import Effects
from hte._input.sample import Strata


class ResidualSums(NamedTuple):
    """Weighted sums of the residuals to the powers 0, 2 and 3: arms by responses."""

    mass: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray

    @classmethod
    def of(cls, block: Block, e: np.ndarray) -> "ResidualSums":
        powers = np.array([np.ones_like(e), e * e, e * e * e])
        return cls(*np.stack([powers[..., arm] @ block.weights[arm] for arm in block.arms], axis=1))


@dataclass(frozen=True)
class Shape:
    """The residuals' standard deviation, arms by responses, and their skewness."""

    sd: np.ndarray
    skew: np.ndarray
    variance: float  # of the first response, over both arms

    @classmethod
    def of(cls, sums: ResidualSums, one_armed: bool = False) -> "Shape":
        """A `one_armed` response, such as w·y, may be constant in an arm."""
        mass, squares, cubes = sums
        sd = np.sqrt(squares / mass) + 1e-12
        # Both arms inform the skewness: a small arm's own estimate fails when it matters.
        skew = (cubes / sd**3).sum(axis=0) / mass.sum(axis=0)
        if one_armed:
            skew = cubes.sum(axis=0) / (mass * sd**3).sum(axis=0)
        return cls(sd, skew, float(squares[:, 0].sum() / mass[:, 0].sum()))

    def by_row(self, block: Block) -> np.ndarray:
        """Responses by rows: the standard deviation of each row's arm."""
        return self.sd[block.z.astype(np.intp)].T


class Linearised(Protocol):
    """Estimates whose errors are, to first order, sums over the rows."""

    estimate: np.ndarray
    shape: Shape  # with a column for each estimate, or one for all

    def influence(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Estimates by rows; and what it would be with an error of the arm's usual size."""


class _RowSums(NamedTuple):
    """Arms by estimates: of the squared influence, and of powers of its expected size."""

    squares: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray


class _ClusterTotals(NamedTuple):
    influence: ClusterSums
    together: ClusterSums  # its expected size, were a cluster's rows to move as one
    alone: ClusterSums | None  # its expected square, were they independent


class VarianceSums(NamedTuple):
    rows: _RowSums
    clusters: _ClusterTotals | None
    strata: ClusterSums | None
    by_group: np.ndarray


class StandardErrors:
    """A variance is the sum of the units' squared influence. `groups` ask for joint inference."""

    def __init__(self, found: Linearised, strata: Strata | None, groups: Groups | None = None):
        self._found, self._groups = found, groups
        centred = strata is not None and np.isfinite(strata.cells).any()
        self._centring = StratumCentring(strata) if centred and strata else None

    def sums(self, block: Block) -> VarianceSums:
        (own, expected), groups, centring = (
            self._found.influence(block),
            self._groups,
            self._centring,
        )
        own, second = centring.scaled(block, own) if centring else own, expected * expected
        factors = [(own, own), (expected, expected), (second, expected), (second, second)]
        rows = _RowSums(*(_dot_by_arm(block, *pair) for pair in factors))
        clusters = None
        if (cluster := block.cluster) is not None:
            total, together = (ClusterSums.of(cluster, v.T) for v in (own, np.abs(expected)))
            alone = ClusterSums.of(cluster, second.T) if groups else None
            clusters = _ClusterTotals(total, together, alone)
        by_group = sum_by(block.memo(groups), groups.count, own.T) if groups else np.zeros(0)
        return VarianceSums(
            rows, clusters, centring.sums(block, own) if centring else None, by_group
        )

    def conclude(self, sums: VarianceSums) -> Effects:
        shape = self._found.shape
        squares, second, third, fourth = (each.sum(axis=0) for each in sums.rows)
        second = np.maximum(second, 1e-100)
        variance, inverse_df = squares, corrections.satterthwaite(second, fourth)
        if sums.clusters:
            variance, inverse_df = _clustered(sums.clusters, squares)
        if self._centring and sums.strata:
            explained = self._centring.explained(sums.strata, sums.clusters is not None)
            variance = np.maximum(variance - explained, 0)
        skew = shape.skew * third / np.maximum(second, variance) ** 1.5
        penalty = corrections.skew_penalty(shape.skew * third / second**1.5)
        if self._groups:
            events = second**2 / np.maximum(fourth, 1e-200) / (1 + shape.skew**2)
            variance = corrections.variance_floor(variance, squares, second, events)
            penalty = corrections.joint_skew_penalty(penalty)
        else:
            penalty = corrections.skew_floor(penalty, _skew_at_equal_variances(sums.rows, shape))
        error, df = np.sqrt(variance), 1 / (inverse_df + penalty)
        return Effects(self._found.estimate, error, df, skew, sums.by_group, shape.variance)


def _dot_by_arm(block: Block, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([np.einsum("ij,ij->i", first[:, arm], second[:, arm]) for arm in block.arms])


def _clustered(clusters: _ClusterTotals, unclustered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cluster-robust variance, and 1 / df."""
    variance, shares = np.sum(clusters.influence.values**2, axis=0), clusters.together.values**2
    # One estimate cannot tell how far rows move together, and assumes the worst.
    if clusters.alone:
        shares = corrections.cluster_shares(clusters.alone.values, shares, variance - unclustered)
    return variance, corrections.satterthwaite(shares.sum(axis=0), np.sum(shares**2, axis=0))


def _skew_at_equal_variances(rows: _RowSums, shape: Shape) -> np.ndarray:
    second, third = (rows.second / shape.sd**2).sum(axis=0), (rows.third / shape.sd**3).sum(axis=0)
    return shape.skew * third / np.maximum(second, 1e-100) ** 1.5
