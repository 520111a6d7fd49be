"""What the default tests resample: totals, each group's influence on them, and their scale.

A total is S = Σ l e, for loadings l and errors e. A draw flips the sign of each group's influence,
which is exact when that influence is symmetric. It is not when one arm's errors are skewed: a
subgroup that missed the long tail then has a low mean and a low variance together. So a total's
squared scale is the larger of two variances (docs/methods.md, "The scale"):

    its own,       Σ (a group's influence)²;
    a working one, Σ l² σ²(arm), where σ² comes from the whole arm.

Neither changes when signs are flipped, so symmetric errors still give an exact test. A scan's cells
can hold most of an arm, whose σ² then shares their luck. `LongTail` allows for that.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import WIDE_VALUES, Block, Columns
from hte._engine.grouped import BootstrapClusters, sum_by
from hte._inference.features import Cells, Features
from hte._inference.scores import Derivative, Score
from hte._numerics import tuning
from hte._numerics.resampling import batches

BATCH_VALUES = 500_000  # features times rows that are worked on at once


class InfluenceSums(NamedTuple):
    total: np.ndarray
    own: np.ndarray  # the influence's first term, by group
    derivative: Derivative
    equations: list[np.ndarray]  # Z weight e by group: the baseline's columns, then the effect's


@dataclass(frozen=True)
class Influence:
    """Totals, features by responses, and in front of those each group's influence on them."""

    total: np.ndarray
    by_group: np.ndarray


@dataclass(frozen=True, eq=False)
class GroupInfluence:
    """Some features' totals, and the influence summed within groups, for draws.

    The influence is linear in S, so S can be applied after the rows are summed: one pass will do.
    """

    score: Score
    features: Features
    groups: BootstrapClusters

    def sums(self, block: Block) -> InfluenceSums:
        score, features = self.score, self.features
        own = features.by_group(block, self.groups, score(block, score.errors))
        # With uncorrected residuals, the groups' sums already hold the total.
        uncorrected = score.errors == score.residuals and own.dtype == float
        total = own.sum(axis=1) if uncorrected else features.total(block, score(block))
        equations = block.memo(_Equations(score, self.groups))
        return InfluenceSums(total, own, score.derivative(block, features), equations)

    def conclude(self, sums: InfluenceSums) -> Influence:
        s = self.score.sensitivity(self.features, sums.derivative)
        by_group = self.features.finish(sums.own).transpose(1, 0, 2)
        equations = np.concatenate(sums.equations, axis=1)
        for some in batches(self.groups.count if s.size else 0, 1 + 2**20 // by_group[0].size):
            by_group[some] += np.tensordot(s, equations[some], (1, 1)).transpose(1, 0, 2)
        return Influence(self.features.finish(sums.total), by_group)


@dataclass(frozen=True)
class _Equations:
    """A key under which all the features of one score share its equations."""

    score: Score
    groups: BootstrapClusters

    def __call__(self, block: Block) -> list[np.ndarray]:
        return self.score.equations(block, self.groups)


class ArmSums(NamedTuple):
    """Of a score's error term u = h e, for each response."""

    squares: np.ndarray  # Σ u²: arms by responses
    by_group: np.ndarray | None  # Σ u, if there are clusters: groups by arms by responses


@dataclass(frozen=True, eq=False)
class WorkingVariance:
    """The variances of some features' totals, were each arm's errors alike at every x.

    Everyone's total, Σ h e, has a variance of two *components*, one from each arm's rows. Clusters
    add three, from the pairs of rows that share a cluster: both untreated, both treated, or one of
    each. A feature f takes the *share* of each component that its loadings f h have of h:

        variance(f) = Σ over the components c of  c(h e) · c(f h) / c(h).

    Without clusters that is Σ (f h)² σ²(arm), with σ² = Σ (h e)² / Σ h² in each arm.

    If the outcome's variance follows x, errors are first standardised by the root of their
    `precision`, and loadings divided by it. The shares do not involve the outcome, and are read
    from the pilot.
    """

    score: Score
    groups: BootstrapClusters
    precision: Columns | None
    omega: Columns | None = None  # precision weights of the totals that the score does not hold

    def sums(self, block: Block) -> ArmSums:
        u = self._unweighted(block) * self._root(block) * block.memo(self.score.errors)
        labels = None if block.cluster is None else block.memo(self.groups)
        return _arm_sums(block, u, labels, self.groups.count)

    def of_columns(
        self, sums: ArmSums, pilot: Block, columns: Iterable[np.ndarray], free: np.ndarray
    ) -> np.ndarray:
        """Features by responses. Each feature is taken net of the `free` ones, as its score is."""
        h = self._loadings(pilot)
        axes, sizes, _ = np.linalg.svd((free * h).T, full_matrices=False)
        axes, labels = axes[:, sizes > 1e-8 * sizes.max(initial=0)], _cluster_numbers(pilot)
        count, found = 0 if labels is None else labels.max() + 1, []
        for f in columns:
            for some in batches(len(f), 1 + BATCH_VALUES // len(pilot)):
                loadings = f[some] * h
                loadings -= loadings @ axes @ axes.T
                found.append(_components(_arm_sums(pilot, loadings, labels, count)))
        everyone = _components(_arm_sums(pilot, self._unweighted(pilot)[None], labels, count))
        return _shared_out(sums, np.hstack(found), everyone)

    def of_cells(self, sums: ArmSums, pilot: Block, cells: Cells) -> np.ndarray:
        """The same for cells. Without clusters, their bins' sums are enough."""
        if pilot.cluster is not None:
            return self.of_columns(sums, pilot, cells.columns(pilot), pilot.x[:0])
        squares = np.array([~pilot.z, pilot.z]) * self._loadings(pilot) ** 2
        everyone = _arm_sums(pilot, self._unweighted(pilot)[None], None, 0).squares
        return _shared_out(sums, cells.finish(cells.total(pilot, squares)).T, everyone)

    def _root(self, block: Block) -> np.ndarray | float:
        return 1.0 if self.precision is None else np.sqrt(block.memo(self.precision))

    def _unweighted(self, block: Block) -> np.ndarray:
        h, omega = self.score.factors(block).representer, self.score.basis.precision
        return h if omega is None else h / block.memo(omega)

    def _loadings(self, pilot: Block) -> np.ndarray:
        h = self.score.factors(pilot).representer / self._root(pilot)
        return h if self.omega is None else h * pilot.memo(self.omega)


def thinned(pilot: Block) -> Block:
    """The pilot or, if its covariates are too many to expand at once, evenly spaced rows of it."""
    step = 1 + (pilot.x.size - 1) // WIDE_VALUES
    return pilot.take(slice(None, None, step)) if step > 1 else pilot


def _cluster_numbers(pilot: Block) -> np.ndarray | None:
    return None if pilot.cluster is None else np.unique(pilot.cluster, return_inverse=True)[1]


def _arm_sums(block: Block, u: np.ndarray, labels: np.ndarray | None, count: int) -> ArmSums:
    squares = np.array([np.einsum("ij,ij->i", u[:, arm], u[:, arm]) for arm in block.arms])
    if labels is None:
        return ArmSums(squares, None)
    return ArmSums(squares, sum_by(2 * labels + block.z, 2 * count, u.T).reshape(count, 2, -1))


def _components(sums: ArmSums) -> np.ndarray:
    """The parts of Σ (a group's total)², for each column."""
    if sums.by_group is None:
        return sums.squares
    products = np.einsum("gaf,gbf->abf", sums.by_group, sums.by_group)
    within_arms = products[[0, 1], [0, 1]] - sums.squares
    return np.vstack([sums.squares, within_arms, 2 * products[0, 1]])


def _shared_out(sums: ArmSums, features: np.ndarray, everyone: np.ndarray) -> np.ndarray:
    """`features` and `everyone` are the components of the loadings."""
    present = np.abs(everyone) > 1e-10 * everyone[:2].sum()
    shares = features / np.where(present, everyone, np.inf)
    return np.maximum(shares.T @ _components(sums), 0)


def squared_scale(by_group: np.ndarray, working: np.ndarray) -> np.ndarray:
    """The larger of each total's own variance and its `working` one."""
    own = np.einsum("g...,g...->...", by_group, by_group, dtype=float)
    return np.maximum(own, working) + 1e-24


class LongTail(NamedTuple):
    """How much variance a sample lacks if it missed some of a long tail.

    The variance estimate of a skewed total rises with the total, with the slope κ = (its third
    moment) / (its second). So a total S on the short side of zero has a variance about κ |S| under
    what it would have at zero. Putting that back judges S by its variance under the null, as
    Wilson's interval does a share. There are two readings of κ, each by responses.
    """

    own: np.ndarray  # from the groups' influence on everyone's total
    pooled: np.ndarray  # were both arms' errors alike, which a small arm cannot rule out

    @staticmethod
    def sums(score: Score, block: Block) -> np.ndarray:
        """Squares and cubes, of the loadings and of the errors: 2 by 2 by responses."""
        precision = score.basis.precision
        root = 1.0 if precision is None else np.sqrt(block.memo(precision))
        h, e = score.factors(block).representer / root, block.memo(score.errors) * root
        squares, ones = e * e * block.weights, np.ones(len(e))
        of_errors = [squares.sum(axis=1), np.einsum("ij,ij->i", squares, e)]
        return np.array([[h @ h * ones, h * h @ h * ones], of_errors])

    @classmethod
    def of(cls, sums: np.ndarray, influence: np.ndarray) -> "LongTail":
        """`influence` is groups by responses."""
        u = influence - influence.mean(axis=0)
        own = np.sum(u * u * u, axis=0) / (np.sum(u * u, axis=0) + 1e-24)
        return cls(own, np.prod(sums[:, 1] / (sums[:, 0] + 1e-24), axis=0))

    def missed(self, total: np.ndarray) -> np.ndarray:
        own, pooled = tuning.OWN_TAIL * self.own, tuning.POOLED_TAIL * self.pooled
        return np.maximum(np.maximum(-own * total, -pooled * total), 0)


def joint_scale(white: np.ndarray) -> np.ndarray:
    """`squared_scale` for several totals at once: the larger of two variances along every axis.

    `white` is the groups' influence, groups by totals, turned so that the working variance is a
    sphere. That sphere is given the mean size of the totals' own variance.
    """
    own, axes = np.linalg.eigh(white.T @ white)
    return axes * np.maximum(own, own.mean()) @ axes.T
