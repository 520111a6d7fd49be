"""Estimates with their standard errors, and the intervals and p-values that follow."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from hte._numerics import tuning

# A p-value that underflows is reported as this, never as 0.
SMALLEST = float(np.finfo(float).tiny)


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
