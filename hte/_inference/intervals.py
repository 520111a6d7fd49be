"""Estimates with their standard errors, and the intervals and p-values that follow.

They hold for one estimate at a time (`Estimates`), jointly over several (`Joint`), or test that
several are equal (`interaction_pvalue`).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtr, ndtri, stdtr, stdtrit

from hte._numerics import tuning
from hte._numerics.resampling import batches
from hte._options import Options

# A p-value that underflows is reported as this, never as 0.
SMALLEST = float(np.finfo(float).tiny)


class Limits(NamedTuple):
    """The lowest and highest value that a quantity can have."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def of_effects(self) -> "Limits":
        """Those of a difference between two such quantities."""
        return Limits(self.low - self.high, self.high - self.low)

    def clip(self, values: Any) -> Any:
        return np.clip(values, self.low, self.high)

    def means(self, treated: Any, effect: Any) -> tuple[Any, Any]:
        """Two means within the limits that differ by `effect`, moved together as little as can be.

        A regression's fitted means can stray outside, as below zero where events are few.
        """
        effect = self.of_effects.clip(effect)
        lowest, highest = self.low + np.maximum(effect, 0), self.high + np.minimum(effect, 0)
        treated = np.clip(treated, lowest, highest)
        return self.clip(treated), self.clip(treated - effect)


UNLIMITED = Limits()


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

    def columns(
        self, alpha: float, unit: float | np.ndarray = 1.0, limits: Limits = UNLIMITED
    ) -> dict[str, np.ndarray]:
        """A table with ordinary intervals. Too few units for one are too few for a p-value."""
        estimate, margins = limits.clip(unit * self.estimate), unit * self.margins(alpha)
        pvalues = Estimates(estimate / unit, self.std_error, self.df).pvalues()
        return {
            "estimate": estimate,
            "std_error": unit * self.std_error,
            "conf_low": limits.clip(estimate - margins),
            "conf_high": limits.clip(estimate + margins),
            "pvalue": np.where(np.isnan(margins), np.nan, pvalues),
        }

    def pvalues(self) -> np.ndarray:
        """Two-sided, one estimate at a time."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.nan_to_num(self.estimate / self.std_error, posinf=np.inf, neginf=np.inf)
        return np.maximum(2 * stdtr(self.df, -np.abs(t)), SMALLEST)


class Covariance(NamedTuple):
    matrix: np.ndarray
    # Σ a a' over the units, where a is a unit's expected part in each estimate's variance.
    common_units: np.ndarray

    def take(self, which: np.ndarray) -> "Covariance":
        return Covariance(*(each[np.ix_(which, which)] for each in self))


@dataclass(frozen=True)
class Effects(Estimates):
    """For joint inference, `by_group` has rows whose outer products add up to the covariance."""

    by_group: np.ndarray
    residual_variance: float
    covariance: Covariance | None = None  # of the leading estimates, if that was asked for
    effective_rows: np.ndarray | None = None  # arms by estimates: Kish's, of the errors' weights

    def take(self, which: np.ndarray) -> "Effects":
        arrays = (self.estimate, self.std_error, self.df, self.by_group)
        estimate, std_error, df, by_group = (values[..., which] for values in arrays)
        return Effects(estimate, std_error, df, by_group, self.residual_variance)

    def halves(self) -> tuple["Effects", "Effects"]:
        first, second = np.split(np.arange(len(self.estimate)), 2)
        return self.take(first), self.take(second)

    @property
    def directions(self) -> np.ndarray:
        """Groups by estimates, scaled so that its Gram matrix holds the correlations."""
        norms = np.linalg.norm(self.by_group, axis=0)
        return self.by_group / np.where(norms > 0, norms, 1)


@dataclass(frozen=True)
class Average:
    """One estimate, in the user's units."""

    estimate: float
    std_error: float
    df: float
    estimator: str = "doubly robust"
    limits: Limits = UNLIMITED
    effective_rows: tuple[float, ...] = ()  # untreated and treated, where they are known

    @classmethod
    def of(cls, found: Effects, scale: float = 1.0, limits: Limits = UNLIMITED) -> "Average":
        estimate, error = limits.clip(scale * found.estimate[0]), scale * found.std_error[0]
        rows = () if found.effective_rows is None else tuple(found.effective_rows[:, 0].tolist())
        return cls(
            float(estimate), float(error), float(found.df[0]), limits=limits, effective_rows=rows
        )

    @property
    def statistic(self) -> float:
        return self.estimate / self.std_error

    @property
    def pvalue(self) -> float:
        return float(2 * stdtr(self.df, -abs(self.statistic)))

    def interval(self, alpha: float) -> tuple[float, float]:
        margin = -float(stdtrit(self.df, alpha / 2)) * self.std_error
        low, high = self.limits.clip([self.estimate - margin, self.estimate + margin]).tolist()
        return low, high


class GaussianDraws:
    """Draws of some estimates' errors, made by giving each group a normal multiplier.

    Every table of a result uses the same multipliers, so they are kept unless they are many.
    """

    _MOST_KEPT = 2**22

    def __init__(self, options: Options) -> None:
        self._options, self._count = options, max(options.n_boot, tuning.JOINT_DRAWS)
        self._kept: dict[int, list[np.ndarray]] = {}

    def _multipliers(self, groups: int) -> Iterable[np.ndarray]:
        """Draws by groups, in batches."""
        rng = self._options.rng(2)
        fresh = (
            rng.standard_normal((b.stop - b.start, groups), np.float32)
            for b in batches(self._count)
        )
        if groups not in self._kept and self._count * groups <= self._MOST_KEPT:
            self._kept[groups] = list(fresh)
        return self._kept.get(groups, fresh)

    def largest(self, effects: Effects, sets: Sequence[np.ndarray]) -> np.ndarray:
        """Sets by draws: the largest standardised error in each set of estimates."""
        directions = effects.directions
        errors = (np.abs(each @ directions) for each in self._multipliers(len(directions)))
        return np.hstack([[each[:, at].max(axis=1) for at in sets] for each in errors])


class Joint:
    """Some estimates, and draws of the `largest` of their standardised errors."""

    def __init__(self, estimates: Estimates, largest: np.ndarray) -> None:
        self._estimates, self._largest = estimates, np.sort(largest)

    @classmethod
    def of(cls, effects: Effects, draws: GaussianDraws) -> "Joint":
        (largest,) = draws.largest(effects, [np.arange(len(effects.estimate))])
        return cls(effects, largest)

    def pvalues(self) -> np.ndarray:
        single, draws = self._estimates.pvalues(), len(self._largest)
        above = draws - np.searchsorted(self._largest, -ndtri(single / 2))
        return np.maximum((1 + above) / (1 + draws), single)

    def margins(self, alpha: float) -> np.ndarray:
        """Half-widths of intervals that exclude zero just when `pvalues` is at most alpha."""
        allowed = max(int(alpha * (1 + len(self._largest)) + 1e-9), 1)
        return self._estimates.margins(min(2 * ndtr(-self._largest[-allowed]), alpha))


def interaction_pvalue(found: Estimates, covariance: Covariance) -> float:
    """Wald's test that k estimates are equal, referred to Hotelling's law.

    With q = k - 1 differences d, whose variance is V:

        Q = d' V⁻¹ d,        Q (η - q + 1) / (η q)  ~  F(q, η - q + 1).

    NaN for a single estimate, or with too few units to estimate V.
    """
    q, matrix = len(found.estimate) - 1, covariance.matrix
    # A standard error that was raised to its floor raises the diagonal.
    variances = np.maximum(np.diag(matrix), found.std_error**2)
    if q < 1 or not variances.min() > 0:
        return math.nan
    matrix = matrix + np.diag(variances - np.diag(matrix))
    eta = _hotelling_df(variances, found.df, covariance.common_units)
    contrast = np.eye(q + 1)[1:] - np.eye(q + 1)[0]
    spreads, axes = np.linalg.eigh(contrast @ matrix @ contrast.T)
    if eta < q or spreads[0] <= 1e-12 * spreads[-1]:
        return math.nan
    wald = np.sum((axes.T @ contrast @ found.estimate) ** 2 / spreads)
    return max(float(fdtrc(q, eta - q + 1, wald * (eta - q + 1) / (eta * q))), SMALLEST)


def _hotelling_df(variances: np.ndarray, df: np.ndarray, common: np.ndarray) -> float:
    """The η at which a Wishart matrix is as noisy as V:

        η = q (q + 1) / Σ_jl (M_jj M_ll + M_jl²) c_jl / √(df_j df_l).

    M = I - √h √h', where h holds the subgroups' shares of the precision. The cosine c_jl says how
    far two subgroups rest on the same units. If they share none and q = 1, η is Welch's degrees of
    freedom. If every cluster is in all of them alike, η is their common df.
    """
    k, root = len(variances), np.sqrt(1 / variances / np.sum(1 / variances))
    m = np.eye(k) - np.outer(root, root)
    unit = 1 / np.sqrt(np.diag(common) * df)
    noise = (np.outer(np.diag(m), np.diag(m)) + m**2) * common * np.outer(unit, unit)
    return k * (k - 1) / noise.sum()
