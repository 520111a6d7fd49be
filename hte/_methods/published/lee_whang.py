"""Lee and Whang (2009), Nonparametric tests of conditional treatment effects.

The estimators of ρ2 are those of Hsu (2012), Appendix B.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hte._errors import HTEError, Unsupported, check_choice, listed
from hte._inference.study import Study
from hte._methods.base import Finding, Findings, Method, by_order, one_by_one
from hte._methods.published import kernels
from hte._methods.published.kernels import (
    ROWS_A_WINDOW,
    Bandwidth,
    Support,
    Windows,
    check_tuning,
    kernel_curves,
    open_windows,
)
from hte._nuisance.responses import shortfall
from hte._options import SIDE, is_number, is_range

STEPS = 30  # intervals of the outcome, in the integral over y


@dataclass(frozen=True)
class LeeWhang(Method):
    """The L1 kernel tests of Lee and Whang (2009), as published, for one or two covariates.

    Parameters
    ----------
    bandwidth : float or dict, optional
        The window's full width, in the covariate's units. By default ``3 sd n^(-2/7)``, or
        ``3 sd n^(-1/7)`` with two covariates.
    support : (low, high) or dict, optional
        The range integrated over. By default the 5th to the 95th percentile.
    weight : {"uniform", "inverse-se"} or callable
        The slides' w(y, x). A function is given a DataFrame of grid points, and returns a weight
        of 0 or more for each. The frame has a column for each covariate and, when distributions
        are compared, one for the outcome: ``lambda grid: 40 - grid["age"]``.
    contact_set : bool
        For one-sided nulls, centre and scale only where the null may bind.
    outcome_range : (low, high), optional
        The outcomes over which distributions are compared; tests of means do not use it. By
        default all of up to 31 values, or else the 2.5th to the 97.5th percentile.
    contact_threshold : float, optional
        The contact set is where the estimate is within this of zero. It is in the units of what
        is compared: the outcome's for means, and for dominance a probability, or at order s the
        outcome's to the power s - 1. By default ``sqrt(ln n)`` standard errors at each point.
    """

    bandwidth: Bandwidth = field(default=None, hash=False)
    support: Support = field(default=None, hash=False)
    weight: str | Callable[[pd.DataFrame], Any] = field(default="uniform", hash=False)
    contact_set: bool = False
    outcome_range: tuple[float, float] | None = field(default=None, hash=False)
    contact_threshold: float | None = None

    _name = "lee-whang"
    _nulls = tuple(null for null in SIDE if null != "constant")
    _honours = frozenset({"order"})

    def __post_init__(self) -> None:
        check_tuning(self.bandwidth, self.support)
        if not callable(self.weight):
            check_choice("weight", self.weight, ("uniform", "inverse-se"))
        check_choice("contact_set", self.contact_set, (False, True))
        if self.outcome_range is not None and not is_range(self.outcome_range):
            raise HTEError(f"outcome_range must be (low, high); got {self.outcome_range!r}.")
        if (eta := self.contact_threshold) is not None:
            if not (is_number(eta) and eta > 0):
                raise HTEError(f"contact_threshold must be a positive number; got {eta!r}.")
            if not self.contact_set:
                raise HTEError("contact_threshold is for the contact set. Add contact_set=True.")

    def _test(self, nulls: list[str], study: Study) -> Findings:
        def at_order(order: int, some: list[str]) -> Findings:
            fit = self._estimate(study, order)
            return one_by_one(some, partial(self._one, study.sample.n, order, fit))

        return by_order(nulls, study, at_order)

    def _one(self, n: int, order: int, fit: "_Estimates", null: str) -> Finding:
        """S = (T - a_n) / σ, where T is the weighted L1 norm of the departure from the null."""
        side = SIDE[null]
        if self.contact_set and not side:
            raise Unsupported("contact_set=True is for one-sided nulls; leave it out")
        grid, one_sided = fit.windows.grid, side != 0
        se = np.sqrt(np.einsum("xyy->xy", fit.rho))  # the root of ρ2(y, x)
        w = fit.usable * fit.weight
        if self.weight == "inverse-se":
            w = w / np.where(fit.usable, se, 1)
        used = grid.dx @ w.any(axis=1) / (grid.dx @ fit.weight.any(axis=1))
        notes = fit.windows.notes(used, "distributions" if order else "means")

        departure = np.maximum(side * fit.benefit, 0) if side else np.abs(fit.benefit)
        t = np.sqrt(n) * grid.dx @ (departure * w) @ fit.dy

        if self.contact_set:
            eta = se * np.sqrt(np.log(n) / (n * grid.volume))  # √(ln n) standard errors
            if self.contact_threshold is not None:
                eta = self.contact_threshold / fit.unit
            contact = np.abs(fit.benefit) <= eta
            w = w * contact if (w * contact).any() else w
        mass = se * w * fit.dy
        expected = kernels.MEAN_ABSOLUTE / (1 + one_sided)  # E|Z|, or E max(Z, 0)
        a_n = grid.dx @ mass.sum(axis=1) * expected / np.sqrt(grid.volume)
        correlation = fit.rho / np.maximum(se[:, :, None] * se[:, None], 1e-300)
        covariance = kernels.integrated_covariance(correlation, grid.dimension, one_sided)
        sigma = np.sqrt(grid.dx @ np.einsum("xy,xyz,xz->x", mass, covariance, mass))

        s = float((t - a_n) / sigma)
        p, details = float(ndtr(-s)), fit.windows.details
        return Finding(s, p, None, details, notes, reference="normal", curves=fit.curves)

    def _estimate(self, study: Study, order: int) -> "_Estimates":
        """Each arm's Nadaraya-Watson estimates of E[G(Y, y) | x], and their covariances."""
        block, n = study.sample.whole, study.sample.n
        windows = open_windows(
            study,
            self._name,
            (self.bandwidth, self.support),
            factors=(3 * n ** (-2 / 7), 3 * n ** (-1 / 7)),
            tail=0.05,
            points=(200, 25) if order else (500, 60),
        )
        at, dy = _outcome_grid(block.y, order, self.outcome_range)
        y = study.outcome(block)
        means, usable = [], np.ones(len(windows.grid.dx), dtype=bool)
        rho = np.zeros((len(usable), len(dy), len(dy)))
        for arm in block.arms:
            count, mass, first, second = 0, 0.0, 0.0, 0.0
            for rows, k in windows.grid.blocks(windows.x[:, arm]):
                study.rows.tick()
                g = y[:, arm][:, rows]  # G(Y, y), with the sign of a benefit
                if order:
                    g = -shortfall(block.y[arm][rows], at, order, study.outcome.scale)
                count += np.count_nonzero(k, axis=0)
                mass += k.sum(axis=0)
                first += g @ k
                second += (g[:, None] * g).reshape(-1, g.shape[1]) @ k
            usable &= count >= ROWS_A_WINDOW
            mass = np.maximum(mass, 1e-9)
            mean = (first / mass).T
            products = (second / mass).T.reshape(-1, len(dy), len(dy))
            spread = products - mean[:, :, None] * mean[:, None]
            density = mass / (n * windows.grid.volume)  # p_j(x)
            spread = np.where(np.abs(spread) > 1e-12, spread, 0)
            rho += kernels.ROUGHNESS**windows.grid.dimension * spread / density[:, None, None]
            means.append(mean)
        varies = np.einsum("xyy->xy", rho) > 0
        weight = np.ones(varies.shape)
        if callable(self.weight):
            outcome = {study.about.names["outcome"]: at} if order else {}
            weight = _own_weights(self.weight, windows.axes | outcome).reshape(varies.shape)
        scale = study.outcome.scale
        unit = math.factorial(order - 1) * scale ** (order - 1) if order else scale
        benefit, usable, curves = means[1] - means[0], usable[:, None] & varies, {}
        if not order:
            variance = np.where(usable, rho[:, 0], np.nan)
            curves = kernel_curves(study, windows, benefit.T, variance.T, [""])
        return _Estimates(windows, dy, benefit, unit, rho, usable, weight, curves)


@dataclass(frozen=True)
class _Estimates:
    """On the grid of x (first axis) and of y."""

    windows: Windows
    dy: np.ndarray
    benefit: np.ndarray  # minus the slides' τ(y, x), in standard units
    unit: float  # one of those, in the units of the slides' G(Y, y)
    rho: np.ndarray  # ρ1(y, y', x, 0)
    usable: np.ndarray
    weight: np.ndarray  # the user's w(y, x), or ones
    curves: dict[str, dict[str, Any]]  # of the mean effect, for the plot


def _own_weights(w: Callable[[pd.DataFrame], Any], axes: dict[str, np.ndarray]) -> np.ndarray:
    """The user's function at every combination of the axes' values, the last moving fastest."""
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    grid = pd.DataFrame({name: each.ravel() for name, each in zip(axes, mesh, strict=True)})
    try:
        given = w(grid)
    except (KeyError, AttributeError) as error:
        raise Unsupported(
            f"the weight function raised {error!r}; its grid has the columns {listed(axes)}, and "
            "holds the outcome only when distributions are compared"
        ) from error
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or values.shape not in ((), (mesh[0].size,)):
        raise HTEError(
            f"The weight function must return a number for each of its grid's {mesh[0].size:,} "
            f"rows; it returned {values.dtype} values of shape {values.shape}."
        )
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise HTEError(
            "The weight function must be finite and never negative, and positive somewhere on the "
            f"support; its values run from {values.min():g} to {values.max():g}."
        )
    return np.broadcast_to(values / values.max(), mesh[0].size)


def _outcome_grid(
    y: np.ndarray, order: int, ends: tuple[float, float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Points and widths for the integral over y: all its values, or some of its quantiles."""
    if order == 0:
        return np.zeros(1), np.ones(1)
    edges = np.unique(y)
    if ends is not None:
        if ends[1] <= edges[0] or ends[0] >= edges[-1]:
            raise Unsupported(
                f"the outcome runs from {edges[0]:g} to {edges[-1]:g}, outside outcome_range; "
                "give a range in the outcome's units"
            )
        inside = y[(ends[0] < y) & (y < ends[1])]
        if len(np.unique(inside)) >= STEPS:
            inside = np.quantile(inside, np.arange(1, STEPS) / STEPS, method="inverted_cdf")
        # Below the lowest outcome G is 0, and above the highest 1(Y ≤ y) is 1: no step spans those.
        edges = np.union1d(inside, [*ends, *np.clip(ends, edges[0], edges[-1])])
    elif len(edges) > STEPS + 1:
        levels = np.linspace(0.025, 0.975, STEPS + 1)
        inner = np.unique(np.quantile(y, levels, method="inverted_cdf"))
        edges = inner if len(inner) > 1 else edges[[0, -1]]
    # A distribution function holds from the left edge; a shortfall is zero at the lowest value.
    return edges[:-1] if order == 1 else edges[1:], np.diff(edges) / np.ptp(edges)
