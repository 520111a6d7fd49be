"""Hsu (2012), Consistent tests for conditional treatment effects.

A conditional effect that is never negative has a mean of zero or more in every cube of the
covariates. The test takes the largest violation, and simulates its critical value by multipliers.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hte import _limits
from hte._errors import HTEError, Unsupported, check_choice, check_count
from hte._inference.study import Study
from hte._methods.base import Finding, Findings, Method, by_order
from hte._methods.published.power_series import SeriesLogit, series_logit
from hte._nuisance import responses
from hte._numerics.regression import by_label
from hte._numerics.resampling import batches, pvalue
from hte._options import SIDE, is_number

THRESHOLDS = 100  # quantiles of the outcome that stand for its support in (8.1)
WORKING_SIZE = 2_000_000  # numbers in any one array of draws


@dataclass(frozen=True)
class Hsu(Method):
    """The moment-inequality test of Hsu (2012), as published.

    Parameters
    ----------
    resolution : int
        Each covariate's range is cut into 1, 2, ... up to this many equal lengths.
    degree : "auto" or int
        Of the power series for the propensity and the regressions.
    estimator : {"aipw", "ipw", "imputation"}
        ``"ipw"`` is the paper's moment, which depends on the outcome's origin. ``"aipw"`` uses
        its influence function (Lemma 3.1), which does not. ``"imputation"`` is the difference
        of the arms' series regressions (section 2.2), and is only as good as their fit.
    statistic : {"ks", "cvm"}
        The supremum (2.4), or a Cramér-von Mises sum of squares.
    a_n, b_n : float, optional
        For one-sided nulls, a moment whose scaled estimate is below ``a_n < 0`` has its draws
        lowered by ``b_n >= 0`` (4.3). Both are in standard deviations of the outcome, or for
        first-order dominance in probabilities. By default ``-sqrt(0.3 ln N)`` and
        ``sqrt(0.4 ln N / ln ln N)``; ``b_n=0`` gives the least favourable case.
    eta : float
        The critical value is the draws' ``1 - alpha + eta`` quantile, plus `eta` (section 4.3).
        The paper uses 1e-6, and reports similar results with 0.
    """

    resolution: int = 8
    degree: int | str = "auto"
    estimator: str = "aipw"
    statistic: str = "ks"
    a_n: float | None = None
    b_n: float | None = None
    eta: float = 0.0

    _name = "hsu"
    _nulls = tuple(null for null in SIDE if null != "constant")
    _honours = frozenset({"by", "instrument", "order"})
    _needs_matches = True

    def __post_init__(self) -> None:
        check_count("resolution", self.resolution, 1, 100)
        check_count("degree", self.degree, 0, 30, auto=True)
        check_choice("estimator", self.estimator, ("aipw", "ipw", "imputation"))
        check_choice("statistic", self.statistic, ("ks", "cvm"))
        if self.a_n is not None and not (is_number(self.a_n) and self.a_n < 0):
            raise HTEError(f"a_n must be a negative number, such as -1.5; got {self.a_n!r}.")
        if self.b_n is not None and not (is_number(self.b_n) and self.b_n >= 0):
            raise HTEError(f"b_n must be a number from 0 up, such as 1.2; got {self.b_n!r}.")
        if not (is_number(self.eta) and 0 <= self.eta < 0.5):
            raise HTEError(f"eta must be from 0 to below 0.5, such as 1e-6; got {self.eta!r}.")

    def _test(self, nulls: list[str], study: Study) -> Findings:
        logit = series_logit(study, self.degree)
        return by_order(nulls, study, partial(self._at_order, study, logit))

    def _at_order(self, study: Study, logit: SeriesLogit, order: int, nulls: list[str]) -> Findings:
        n = study.sample.n
        cubes = _Cubes(study, self.resolution)
        moment, influence = self._scores(study, logit, order)
        nu = cubes.sums(moment.T) / n  # section 2.2, with the sign of a benefit
        observed = np.sqrt(n) * nu[:, :, None]
        a_n = -np.sqrt(0.3 * np.log(n)) if self.a_n is None else self.a_n
        b_n = np.sqrt(0.4 * np.log(n) / np.log(np.log(n))) if self.b_n is None else self.b_n

        def functional(values: np.ndarray, side: int) -> np.ndarray:
            if self.statistic == "ks":
                return (values if side else np.abs(values)).max(axis=(0, 1))
            return cubes.weights @ np.mean((np.maximum(values, 0) if side else values) ** 2, axis=1)

        rng, total = study.options.rng(3), study.options.n_boot
        draws = {side: np.empty(total) for side in (-1, 0, 1)}
        by_bin = by_label(cubes.bins, cubes.members.shape[1], influence).T
        for batch in batches(total, max(1, WORKING_SIZE // max(n, nu.size))):
            study.rows.tick()
            u = rng.standard_normal((batch.stop - batch.start, n)).T
            sums = cubes.members @ (by_bin @ u).reshape(cubes.members.shape[1], -1)
            centred = sums.reshape(*nu.shape, -1) - nu[:, :, None] * u.sum(axis=0)
            psi = centred / np.sqrt(n)  # (4.1)
            draws[0][batch] = functional(psi, 0)
            for side in (-1, 1):
                slack = side * observed < a_n  # (4.3)
                draws[side][batch] = functional(side * psi - b_n * slack, side)

        details = {"n_cubes": len(nu), "degree": logit.degree}
        notes, findings = self._notes(study, logit, order), {}
        for side, drawn in draws.items():
            statistic = float(functional((side or 1) * observed, side)[0])
            # The least alpha at which the statistic passes the critical value of section 4.3.
            p = min(pvalue(statistic - self.eta, drawn) + self.eta, 1.0)
            findings[side] = Finding(statistic, p, None, details, notes, drawn)
        return {null: findings[SIDE[null]] for null in nulls}

    def _notes(self, study: Study, logit: SeriesLogit, order: int) -> tuple[str, ...]:
        off_centre = order or abs(study.outcome.centre) > study.outcome.scale / 2
        if self.estimator == "ipw" and off_centre:
            return (
                'With estimator="ipw" Hsu\'s test rejects too often when the quantity compared is '
                'not centred near zero, as here. Use estimator="aipw" or the default, "scan".',
            )
        if self.estimator == "imputation" and logit.varies:
            return (
                'Treatment depends on the covariates. With estimator="imputation" Hsu\'s test then '
                f"rejects too often unless a series of degree {logit.degree} fits each arm's "
                'outcome. Use estimator="aipw" or the default, "scan".',
            )
        return ()

    def _scores(
        self, study: Study, logit: SeriesLogit, order: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows' moments and their influence functions: responses by rows.

        With an instrument, z is the instrument (section 8.3).
        """
        block, outcome = study.sample.whole, study.outcome
        d, p, r = block.z, logit.propensity, logit.basis
        if order:  # section 8.1
            at = responses.thresholds(block.y, THRESHOLDS, order, study.sample.outcome_range)
            y = responses.shortfall(block.y, at, order, outcome.scale)
        else:  # a_N and B_N presume unit variance
            y = block.y[None] / outcome.scale if self.estimator == "ipw" else outcome(block)
        treated, untreated = d * y / p, ~d * y / (1 - p)
        if self.estimator == "imputation":
            mu1, mu0 = (_fitted_in_arm(y, r, arm) for arm in (d, ~d))
        else:  # (4.2)
            mu1, mu0 = (weighted @ r.T @ r / len(p) for weighted in (treated, untreated))
        if order == 1:  # footnote 21: estimates of a distribution function must rise
            mu1, mu0 = (np.maximum.accumulate(np.clip(mu, 0, 1)) for mu in (mu1, mu0))
        benefit = -1 if order else 1
        ipw = benefit * (treated - untreated)
        influence = ipw - benefit * (d - p) * (mu1 / p + mu0 / (1 - p))
        if self.estimator == "imputation":
            return benefit * (mu1 - mu0), influence
        return influence if self.estimator == "aipw" else ipw, influence


def _fitted_in_arm(y: np.ndarray, basis: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Every row's prediction from the least-squares fit of each response in one arm."""
    coefficients, _, rank, _ = np.linalg.lstsq(basis[:, arm].T, y[:, arm].T, rcond=1e-7)
    if rank < len(basis):
        raise Unsupported(
            "the series is collinear within one arm, which cannot then predict the other's "
            'outcomes; use a lower degree or estimator="aipw"'
        )
    return coefficients.T @ basis


class _Cubes:
    """The cubes of side 1/r that hold any rows, over the covariates compared (section 8.2).

    `members` is cubes by bins; a bin is a set of rows that share all their cubes.
    """

    def __init__(self, study: Study, resolution: int) -> None:
        x = study.sample.whole.x
        variables = [rank.variable for rank in study.sample.compared_ranks]
        numeric = sum(variable.levels is None for variable in variables)
        resolution = resolution if numeric else min(resolution, 1 + len(variables), 2)
        cubes, weights = [], []
        for r in range(1, resolution + 1):
            cut = variables if r > 1 else []
            cubes.append(_numbered([_side(x[v.row], v.levels, r) for v in cut], x.shape[1]))
            possible = math.prod(r if v.levels is None else len(v.levels) for v in cut)
            # Andrews and Shi's weights, which Hsu's Cramér-von Mises variant inherits.
            weights.append(np.full(cubes[-1].max() + 1, 1 / (r * r + 100) / possible))
        total = sum(1 / (r * r + 100) for r in range(1, resolution + 1))
        self.weights = np.concatenate(weights) / total
        if len(self.weights) > _limits.CELLS:
            raise Unsupported(
                f"Hsu's test would need {len(self.weights):,} cubes, past the limit of "
                f'{_limits.CELLS:,}; lower resolution, use by=, or use method="scan"'
            )
        self.bins = _numbered(cubes, x.shape[1])
        first = np.unique(self.bins, return_index=True)[1]
        self.members: Any = sparse.vstack([_indicators(cube[first]) for cube in cubes], "csr")

    def sums(self, values: np.ndarray) -> np.ndarray:
        return self.members @ (_indicators(self.bins) @ values)


def _side(x: np.ndarray, levels: tuple[str, ...] | None, r: int) -> np.ndarray:
    """Which of r equal lengths each value lies in; a factor keeps its levels."""
    if levels is not None:
        return x.astype(np.intp)
    return np.minimum((r * (x - x.min()) / np.ptp(x) + 1e-9).astype(np.intp), r - 1)


def _numbered(columns: list[np.ndarray], rows: int) -> np.ndarray:
    """A number for each distinct combination of the columns' values."""
    numbers = np.zeros(rows, dtype=np.intp)
    for column in columns:
        numbers = np.unique(numbers * (column.max() + 1) + column, return_inverse=True)[1]
    return numbers


def _indicators(labels: np.ndarray) -> sparse.csc_array:
    return sparse.csc_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
