"""Lee and Whang (2009), Nonparametric tests of conditional treatment effects.

The estimators of ρ2 are those of Hsu (2012), Appendix B.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import ndtr

from hte._engine.plans import Plan
from hte._errors import Unsupported, check_choice
from hte._hypotheses import SIDE
from hte._inference.study import Study
from hte._methods.base import Finding, Findings, Method, by_order, one_by_one
from hte._methods.published import kernels
from hte._methods.published.windows import (
    ROWS_A_WINDOW,
    Bandwidth,
    Support,
    Windows,
    check_tuning,
    open_windows,
)
from hte._nuisance.responses import shortfall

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
    weight : {"uniform", "inverse-se"}
    contact_set : bool
        For one-sided nulls, centre and scale only where the null may bind.
    """

    bandwidth: Bandwidth = field(default=None, hash=False)
    support: Support = field(default=None, hash=False)
    weight: str = "uniform"
    contact_set: bool = False

    _name = "lee-whang"
    _nulls = tuple(null for null in SIDE if null != "constant")
    _honours = frozenset({"order"})

    def __post_init__(self) -> None:
        check_tuning(self.bandwidth, self.support)
        check_choice("weight", self.weight, ("uniform", "inverse-se"))
        check_choice("contact_set", self.contact_set, (False, True))

    def _test(self, nulls: list[str], study: Study) -> Plan[Findings]:
        def at_order(order: int, some: list[str]) -> Plan[Findings]:
            fit = self._estimate(study, order)
            return one_by_one(some, partial(self._one, study.sample.n, order, fit))

        return by_order(nulls, study, at_order)

    def _one(self, n: int, order: int, fit: "_Estimates", null: str) -> Finding:
        side = SIDE[null]
        if self.contact_set and not side:
            raise Unsupported("contact_set=True is for one-sided nulls; leave it out")
        grid, one_sided = fit.windows.grid, side != 0
        se = np.sqrt(np.einsum("xyy->xy", fit.rho))  # the root of ρ2(y, x)
        w = fit.usable * (1 / np.where(fit.usable, se, 1) if self.weight == "inverse-se" else 1)
        used = grid.dx @ fit.usable.any(axis=1) / grid.dx.sum()
        notes = fit.windows.notes(used, "distributions" if order else "means")

        departure = np.maximum(side * fit.benefit, 0) if side else np.abs(fit.benefit)
        t = np.sqrt(n) * grid.dx @ (departure * w) @ fit.dy

        if self.contact_set:  # η_n is √(ln n) standard errors
            contact = np.abs(fit.benefit) <= se * np.sqrt(np.log(n) / (n * grid.volume))
            w = w * contact if (w * contact).any() else w
        mass = se * w * fit.dy
        a_n = (
            grid.dx
            @ mass.sum(axis=1)
            * kernels.MEAN_ABSOLUTE
            / (1 + one_sided)
            / np.sqrt(grid.volume)
        )
        correlation = fit.rho / np.maximum(se[:, :, None] * se[:, None], 1e-300)
        covariance = kernels.integrated_covariance(correlation, grid.dimension, one_sided)
        sigma = np.sqrt(grid.dx @ np.einsum("xy,xyz,xz->x", mass, covariance, mass))

        s = float((t - a_n) / sigma)
        return Finding(s, float(ndtr(-s)), None, fit.windows.details, notes, reference="normal")

    def _estimate(self, study: Study, order: int) -> "_Estimates":
        block, n = study.sample.whole, study.sample.n
        windows = open_windows(
            study,
            self._name,
            (self.bandwidth, self.support),
            factors=(3 * n ** (-2 / 7), 3 * n ** (-1 / 7)),
            tail=0.05,
            points=(200, 25) if order else (500, 60),
        )
        at, dy = _outcome_grid(block.y, order)
        y = study.outcome(block)
        means, usable = [], np.ones(len(windows.grid.dx), dtype=bool)
        rho = np.zeros((len(usable), len(dy), len(dy)))
        for arm in block.arms:
            count, mass, first, second = 0, 0.0, 0.0, 0.0
            for rows, k in windows.grid.blocks(windows.x[:, arm]):
                study.rows.tick()
                g = (
                    -shortfall(block.y[arm][rows], at, order, study.outcome.scale)
                    if order
                    else y[:, arm][:, rows]
                )
                count += np.count_nonzero(k, axis=0)
                mass += k.sum(axis=0)
                first += g @ k
                second += (g[:, None] * g).reshape(-1, g.shape[1]) @ k
            usable &= count >= ROWS_A_WINDOW
            mass = np.maximum(mass, 1e-9)
            mean = (first / mass).T
            spread = (second / mass).T.reshape(-1, len(dy), len(dy)) - mean[:, :, None] * mean[
                :, None
            ]
            density = mass / (n * windows.grid.volume)  # p_j(x)
            spread = np.where(np.abs(spread) > 1e-12, spread, 0)
            rho += kernels.ROUGHNESS**windows.grid.dimension * spread / density[:, None, None]
            means.append(mean)
        varies = np.einsum("xyy->xy", rho) > 0
        return _Estimates(windows, dy, means[1] - means[0], rho, usable[:, None] & varies)


@dataclass(frozen=True)
class _Estimates:
    """On the grid of x (first axis) and of y."""

    windows: Windows
    dy: np.ndarray
    benefit: np.ndarray  # minus the slides' τ(y, x)
    rho: np.ndarray  # ρ1(y, y', x, 0)
    usable: np.ndarray


def _outcome_grid(y: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and widths for the integral over y: all its values, or its inner quantiles."""
    if order == 0:
        return np.zeros(1), np.ones(1)
    edges = np.unique(y)
    if len(edges) > STEPS + 1:
        inner = np.unique(
            np.quantile(y, np.linspace(0.025, 0.975, STEPS + 1), method="inverted_cdf")
        )
        edges = inner if len(inner) > 1 else edges[[0, -1]]
    # A distribution function holds from the left edge; a shortfall is zero at the lowest value.
    return edges[:-1] if order == 1 else edges[1:], np.diff(edges) / np.ptp(edges)
