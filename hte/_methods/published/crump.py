"""Crump, Hotz, Imbens and Mitnik (2008), Nonparametric tests for treatment effect heterogeneity."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from hte._diagnostics import checks
from hte._engine.blocks import Block
from hte._errors import HTEError, Unsupported, check_choice, check_count, listed
from hte._inference.study import Study
from hte._methods.base import Finding, Method
from hte._methods.published.power_series import PowerSeries
from hte._methods.published.wald_risks import wald_risks
from hte._models.average import NORMAL, Average, exact_fit
from hte._models.sandwich import Contrast, contrasts
from hte._nuisance.basis import Basis
from hte._nuisance.regression import Regression, arm_grams, independent

CONSTANT = np.zeros(1, dtype=np.intp)


@dataclass(frozen=True)
class Crump(Method):
    """The Wald tests of Crump, Hotz, Imbens and Mitnik (2008), as published.

    Parameters
    ----------
    degree : int
        The total degree of the power series in the formula's columns.
    select : {None, "top-down", "bottom-up"}
        Keep only the columns that predict the controls' outcome with ``|t| >= 2`` (section IV.A).
    vcov : {"HC0", "HC1", "HC2", "HC3"}
        The paper's is HC0; Stata's ``test_condate`` uses HC1. With clusters, HC0 or HC1.
    """

    degree: int = 1
    select: str | None = None
    vcov: str = "HC0"

    _name = "crump"
    _nulls = ("average", "zero", "constant")
    _honours = frozenset({"cluster", "weights", "dask"})

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, 30)
        check_choice("select", self.select, (None, "top-down", "bottom-up"))
        check_choice("vcov", self.vcov, ("HC0", "HC1", "HC2", "HC3"))

    def _check(self, asked: set[str]) -> None:
        super()._check(asked)
        if "cluster" in asked and self.vcov in ("HC2", "HC3"):
            raise HTEError(
                f'vcov="{self.vcov}" is for independent rows. With clusters use "HC0" or "HC1".'
            )

    def _fit(self, study: Study) -> "_Fit":
        def fit() -> _Fit:
            design, pilot = study.about.covariates, study.sample.pilot
            rows, names = design.rows, list(design.columns)
            if self.select:
                kept = _select(study, PowerSeries(rows, names, pilot, 1), self.select)
                rows, names = [rows[j - 1] for j in kept], [names[j - 1] for j in kept]
            series = PowerSeries(rows, names, pilot, self.degree)
            basis = Basis(study.sample, series, study.outcome, fixed=False)
            # A regression in each arm (section III.B), and the same on the constant alone.
            fits = [
                (basis.regression(basis.both), basis.both),
                (Regression(basis.grams, CONSTANT, CONSTANT), CONSTANT),
            ]
            return _Fit(names, series, basis, *contrasts(study, basis, fits, self.vcov))

        return study.shared(self, fit)

    def _average(self, study: Study) -> Average:
        means, scale = self._fit(study).means, study.outcome.scale
        if means.wald() is None:
            raise exact_fit(study)
        estimate, error = scale * means.estimate[0], scale * np.sqrt(means.variance[0, 0])
        return Average(float(estimate), float(error), NORMAL, estimator="difference in means")

    def _test(self, null: str, study: Study) -> Finding:
        if null == "average":
            t = self._average(study).statistic
            p = float(2 * ndtr(-abs(t)))
            return Finding(t * t, p, 1, {"normal": t, "normal_pvalue": p}, reference="chi2")
        fit = self._fit(study)
        first = int(null == "constant")  # (3.16) leaves the intercept free
        k = len(fit.basis.both) - first
        if k == 0:
            raise Unsupported("no covariate is left that varies within both arms")
        q = fit.slopes.wald(first)  # (3.12) and (3.13)
        if q is None or fit.slopes.wald() is None:
            raise Unsupported(
                f"the robust variance of the {k} terms is singular (too few clusters, a level "
                'with one row, or no residual variation); use fewer terms or method="series"'
            )
        t = (q - k) / np.sqrt(2 * k)
        details = {
            "normal": float(t),
            "normal_pvalue": float(ndtr(-t)),
            "terms": [fit.series.names[j] for j in fit.basis.both[1:]],
        }
        return Finding(q, float(chdtrc(k, q)), k, details, reference="chi2")

    def _review(self, study: Study) -> tuple[list[str], list[str]]:
        fit = self._fit(study)
        basis, names, notes = fit.basis, fit.series.names, []
        if self.select:
            notes.append(
                f"Selected {self.select} on the controls: {listed(fit.names, 30) or 'none'}."
            )
        linear = np.arange(1 + len(fit.names))
        if lost := [names[j] for j in np.setdiff1d(linear, basis.shared)]:
            notes.append(checks.collinear_note(lost))
        if lost := [names[j] for j in np.setdiff1d(basis.shared, basis.both)]:
            notes.append(
                f"Not tested, being constant or collinear within one arm: {listed(lost, 8)}."
            )
        if np.trace(fit.slopes.variance) < 1e-18 * np.trace(fit.slopes.metric):
            raise exact_fit(study)
        index = checks.arm_index(study, basis)
        warnings = list(checks.range_warnings(study, index))
        return warnings, notes + wald_risks(study, basis, len(fit.names), index)


@dataclass(frozen=True)
class _Fit:
    names: list[str]
    series: PowerSeries
    basis: Basis
    slopes: Contrast
    means: Contrast


def _select(study: Study, linear: PowerSeries, rule: str) -> list[int]:
    """Section IV.A, with classical t statistics from the controls' sums of squares."""
    outcome, n = study.outcome, study.sample.arm_rows[0]

    def sums(block: Block) -> Iterator[np.ndarray]:
        yield arm_grams(block, np.vstack([linear(block), outcome(block)]), block.weight)[0]

    (gram,) = study.rows.total(sums)

    def t_statistics(columns: list[int]) -> np.ndarray:
        at = [0, *columns]
        if len(at) >= n or len(independent(gram, np.array(at))) < len(at):
            return np.zeros(len(columns))
        inverse = np.linalg.inv(gram[np.ix_(at, at)])
        slopes = inverse @ gram[at, -1]
        variance = max(gram[-1, -1] - slopes @ gram[at, -1], 1e-300) / (n - len(at))
        return np.abs(slopes / np.sqrt(variance * np.diag(inverse)))[1:]

    if rule == "top-down":
        kept = independent(gram[:-1, :-1])[1:].tolist()
        while kept and (t := t_statistics(kept)).min() < 2:
            kept.pop(int(t.argmin()))
        return kept
    kept, left = [], list(range(1, len(linear)))
    while left and max(gains := [t_statistics([*kept, j])[-1] for j in left]) >= 2:
        kept.append(left.pop(int(np.argmax(gains))))
    return sorted(kept)
