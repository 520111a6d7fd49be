"""Doubly robust effects in weighted subpopulations, with standard errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from hte._engine.blocks import Block, Columns
from hte._engine.groups import ClusterSums, Groups, sum_by
from hte._engine.plans import Plan
from hte._inference import corrections, influence
from hte._inference.blocked import StratumCentring
from hte._inference.scores import Score
from hte._numerics import tuning
from hte._sample.strata import Strata

# A p-value that underflows is reported as this, never as 0.
SMALLEST = float(np.finfo(float).tiny)


def everyone(block: Block) -> np.ndarray:
    return np.ones((1, len(block)))


@dataclass(frozen=True)
class Estimates:
    """Estimates whose ratios to their standard errors are t with `df` degrees of freedom."""

    estimate: np.ndarray
    std_error: np.ndarray
    df: np.ndarray

    def margins(self, level: float) -> np.ndarray:
        """Half-widths with the two-sided tail probability `level`; NaN on too few units."""
        critical = -stdtrit(self.df, level / 2)
        return np.where(critical <= tuning.WIDEST_INTERVAL, critical, np.nan) * self.std_error

    def pvalues(self) -> np.ndarray:
        """Two-sided, one estimate at a time."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.nan_to_num(self.estimate / self.std_error, posinf=np.inf, neginf=np.inf)
        return np.maximum(2 * stdtr(self.df, -np.abs(t)), SMALLEST)


@dataclass(frozen=True)
class Effects(Estimates):
    """`by_group` holds the groups' influence on the estimates, if joint inference was asked for."""

    skew: np.ndarray
    by_group: np.ndarray
    residual_variance: float

    def take(self, which: np.ndarray) -> "Effects":
        *arrays, residual_variance = vars(self).values()
        estimate, std_error, df, skew, by_group = (values[..., which] for values in arrays)
        return Effects(estimate, std_error, df, skew, by_group, residual_variance)

    @property
    def directions(self) -> np.ndarray:
        """Groups by estimates, scaled so that its Gram matrix holds the correlations."""
        norms = np.linalg.norm(self.by_group, axis=0)
        return self.by_group / np.where(norms > 0, norms, 1)


@dataclass(frozen=True)
class Shape:
    """The residuals' spread, arms by responses, and their skewness."""

    sd: np.ndarray
    skew: np.ndarray
    variance: float  # of the first response, over both arms

    @staticmethod
    def sums(block: Block, e: np.ndarray) -> np.ndarray:
        powers = np.array([np.ones_like(e), e * e, e * e * e])
        return np.stack([powers[..., arm] @ block.weights[arm] for arm in block.arms], axis=1)

    @classmethod
    def of(
        cls, mass: np.ndarray, squares: np.ndarray, cubes: np.ndarray, one_armed: bool = False
    ) -> "Shape":
        """A `one_armed` response, such as w·y, may be constant in an arm."""
        sd = np.sqrt(squares / mass) + 1e-12
        # Both arms inform the skewness: a small arm's own estimate fails when it matters.
        skew = (cubes / sd**3).sum(axis=0) / mass.sum(axis=0)
        if one_armed:
            skew = cubes.sum(axis=0) / (mass * sd**3).sum(axis=0)
        return cls(sd, skew, float(squares[:, 0].sum() / mass[:, 0].sum()))


def effects(
    score: Score,
    columns: Columns,
    groups: Groups | None = None,
    contrast: np.ndarray | None = None,
    one_armed: bool = False,
) -> Plan[Effects]:
    """For each feature f and response, Σ f · (the response's score) / Σ f · (the divisor's score).

    The divisor is the last response. For the treatment taken, its score sums to the size of the
    target population, or with an instrument to the number of compliers, so one ratio serves for
    the average effect, the effect on the treated and the effects on compliers.

    The estimates are features by responses in one vector, or ``contrast @`` them. With `groups`
    they are ready for joint inference.
    """
    features = influence.Dense(columns)

    def sums(block: Block) -> Iterator[np.ndarray]:
        yield features.total(block, score(block))
        yield Shape.sums(block, block.memo(score.model.residuals)[:-1])
        yield from influence.derivative(score, features, block)

    def finish(totals: np.ndarray, powers: np.ndarray, *derivatives: np.ndarray) -> Plan[Effects]:
        s, shape, divisors = (
            influence.sensitivity(score, *derivatives),
            Shape.of(powers[0], powers[1], powers[2], one_armed),
            totals[:, -1:],
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = totals[:, :-1] / divisors

        def parts(block: Block) -> tuple[np.ndarray, np.ndarray]:
            own, loadings = influence.by_row(score, block, block.memo(columns), s)
            own = own[:, :-1] - ratios[:, :, None] * own[:, -1:]  # the delta method for a ratio
            expected = loadings[:, None] * shape.sd[block.z.astype(np.intp)].T
            own, expected = (
                (v / divisors[:, None]).reshape(-1, len(block)) for v in (own, expected)
            )
            return (own, expected) if contrast is None else (contrast @ own, contrast @ expected)

        estimate, response = ratios.ravel(), np.tile(np.arange(ratios.shape[1]), len(ratios))
        if contrast is not None:
            estimate, response = contrast @ estimate, response[np.argmax(contrast, axis=1)]
        errors = Shape(shape.sd[:, response], shape.skew[response], shape.variance)
        return with_errors(estimate, parts, errors, groups, score.model.basis.strata)

    return Plan(sums, finish)


def with_errors(
    estimate: np.ndarray, parts: Any, shape: Shape, groups: Groups | None, strata: Strata | None
) -> Plan[Effects]:
    """Standard errors and degrees of freedom, in one pass.

    `parts` gives each row's influence on each estimate, and what it would be with an error of
    its arm's usual size.
    """
    blocked = StratumCentring(strata) if strata and np.isfinite(strata.cells).any() else None

    def sums(block: Block) -> Iterator[Any]:
        own, expected = parts(block)
        own = blocked.scaled(block, own) if blocked else own
        yield blocked.sums(block, own) if blocked else 0
        squares = expected * expected
        rowwise = (own * own, squares, squares * expected, squares * squares)
        yield np.array([[v[:, arm].sum(axis=1) for v in rowwise] for arm in block.arms])
        yield sum_by(block.memo(groups), groups.count, own.T) if groups else np.zeros(0)
        if block.cluster is not None:
            by_cluster = [own, np.abs(expected), *([squares] if groups else [])]
            yield ClusterSums.of(block.cluster, np.vstack(by_cluster).T)

    def finish(
        by_cell: Any, by_arm: np.ndarray, by_group: np.ndarray, clusters: Any = None
    ) -> Effects:
        own, second, third, fourth = by_arm.sum(axis=0)
        second = np.maximum(second, 1e-100)
        variance, inverse_df = own, corrections.satterthwaite(second, fourth)
        if clusters is not None:
            totals, sizes, *alone = np.hsplit(clusters.values, 3 if groups else 2)
            variance, sizes = (totals**2).sum(axis=0), sizes**2
            if groups:  # one estimate cannot tell how far rows move together, and assumes the worst
                sizes = corrections.cluster_shares(alone[0], sizes, variance - own)
            inverse_df = corrections.satterthwaite(sizes.sum(axis=0), (sizes**2).sum(axis=0))
        if blocked:
            variance = np.maximum(variance - blocked.explained(by_cell, clusters is not None), 0)
        skew = shape.skew * third / np.maximum(second, variance) ** 1.5
        penalty = corrections.skew_penalty(shape.skew * third / second**1.5)
        if groups:
            penalty = corrections.joint_skew_penalty(penalty)
            events = second**2 / np.maximum(fourth, 1e-200) / (1 + shape.skew**2)
            variance = corrections.variance_floor(variance, own, second, events)
        else:
            second, third = ((by_arm[:, k - 1] / shape.sd**k).sum(axis=0) for k in (2, 3))
            alike = shape.skew * third / np.maximum(second, 1e-100) ** 1.5
            penalty = corrections.skew_floor(penalty, alike)
        df = 1 / (inverse_df + penalty)
        return Effects(estimate, np.sqrt(variance), df, skew, by_group, shape.variance)

    return Plan(sums, finish)


@dataclass(frozen=True)
class Average:
    """One estimate, in the user's units."""

    estimate: float
    std_error: float
    df: float
    skew: float = 0.0
    estimator: str = "doubly robust"

    @classmethod
    def of(cls, found: Effects, scale: float = 1.0) -> "Average":
        estimate, error = scale * found.estimate[0], scale * found.std_error[0]
        return cls(float(estimate), float(error), float(found.df[0]), float(found.skew[0]))

    @property
    def statistic(self) -> float:
        return self.estimate / self.std_error

    @property
    def pvalue(self) -> float:
        return float(2 * stdtr(self.df, -abs(self.statistic)))

    def interval(self, alpha: float) -> tuple[float, float]:
        margin = -float(stdtrit(self.df, alpha / 2)) * self.std_error
        return self.estimate - margin, self.estimate + margin
