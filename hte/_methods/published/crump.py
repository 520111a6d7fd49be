"""Crump, Hotz, Imbens and Mitnik (2008), Nonparametric tests for treatment effect heterogeneity.

A power series is fitted in each arm, and a Wald test compares the two sets of coefficients. The
tests are followed by the paper's selection of covariates, and then by our own notes, which say
when the data resemble those on which the tests reject too often.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from hte._diagnostics import collinear_note, range_warnings
from hte._engine.blocks import Block
from hte._engine.passes import Rows
from hte._errors import HTEError, Note, Unsupported, check_choice, check_count, listed
from hte._inference.intervals import Average
from hte._inference.study import Study
from hte._inference.variance import Contrast, Sandwich
from hte._methods.base import Analysis, Finding, StandAlone, one_by_one
from hte._methods.published.power_series import PowerSeries
from hte._nuisance.basis import Basis, arm_grams
from hte._nuisance.propensity import Logit, fit_logit
from hte._numerics.regression import Regression, independent, partial_out

NORMAL = 1e12  # degrees of freedom at which t is the normal
CONSTANT = np.zeros(1, dtype=np.intp)

_REMEDY = 'The defaults (method="auto": doubly robust and series) allow for this.'


@dataclass(frozen=True)
class Crump(StandAlone):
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
    _honours = frozenset({"cluster", "weights", "dask", "keep"})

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

    def _analyse(self, nulls: list[str], study: Study) -> Analysis:
        fit = self._regress(study)
        warnings, notes = self._review(study, fit)
        if fit.means.wald() is None:
            raise study.exact_fit()
        estimate, error = fit.means.estimate[0], np.sqrt(fit.means.variance[0, 0])
        estimate, error = (float(study.outcome.scale * value) for value in (estimate, error))
        average = Average(estimate, error, NORMAL, estimator="difference in means")
        findings = one_by_one(nulls, partial(self._one, fit, average))
        return Analysis(findings, average, warnings, notes)

    def _regress(self, study: Study) -> "_Fit":
        sample, design = study.sample, study.about.covariates
        rows, names = design.rows, list(design.columns)
        if self.select:
            kept = _select(study, PowerSeries(rows, names, sample.pilot, 1), self.select)
            rows, names = [rows[j - 1] for j in kept], [names[j - 1] for j in kept]
        series = PowerSeries(rows, names, sample.pilot, self.degree)
        basis = Basis(sample, series, study.outcome, fixed=False)
        # A regression in each arm (section III.B), and the same on the constant alone.
        fits = basis.regression(basis.both), Regression(basis.grams, CONSTANT, CONSTANT)
        both = [Sandwich(sample, basis, fit, len(fit.interacted), self.vcov) for fit in fits]
        totals = study.rows.totals([each.sums for each in both])
        return _Fit(names, series, basis, *map(Sandwich.conclude, both, totals))

    def _one(self, fit: "_Fit", average: Average, null: str) -> Finding:
        if null == "average":
            t = average.statistic
            p = float(2 * ndtr(-abs(t)))
            return Finding(t * t, p, 1, {"normal": t, "normal_pvalue": p}, reference="chi2")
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

    def _review(self, study: Study, fit: "_Fit") -> tuple[list[Note], list[str]]:
        basis, names, notes = fit.basis, fit.series.names, []
        if self.select:
            notes.append(
                f"Selected {self.select} on the controls: {listed(fit.names, 30) or 'none'}."
            )
        linear = np.arange(1 + len(fit.names))
        if lost := [names[j] for j in np.setdiff1d(linear, basis.shared)]:
            notes.append(collinear_note(lost))
        if lost := [names[j] for j in np.setdiff1d(basis.shared, basis.both)]:
            notes.append(
                f"Not tested, being constant or collinear within one arm: {listed(lost, 8)}."
            )
        if np.trace(fit.slopes.variance) < 1e-18 * np.trace(fit.slopes.metric):
            raise study.exact_fit()
        index = _arm_index(study, basis)
        warnings = list(range_warnings(study, index))
        return warnings, notes + _size_notes(study, basis, len(fit.names), index)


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

    def sums(block: Block) -> np.ndarray:
        return arm_grams(block, np.vstack([linear(block), outcome(block)]), block.weight)[0]

    gram = study.rows.total(sums)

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


# Signs that the tests will reject too often. These are not in the paper.


def _size_notes(study: Study, basis: Basis[Any], linear: int, index: np.ndarray) -> list[str]:
    """Notes on few clusters, a small arm, confounding and a curved outcome.

    `linear` counts the basis's first-degree columns; `index` stands in for the propensity.
    """
    sample, terms, risks = study.sample, len(basis.both), []
    if terms == 1:
        return []
    skewed = abs(np.mean(study.outcome(sample.pilot) ** 3)) > 2
    if sample.n_clusters is not None and sample.n_clusters < 15 * terms:
        risks.append(
            f"With {sample.n_clusters} clusters for {terms} terms, Crump's test rejects too often."
        )
    elif min(sample.arm_rows) < terms * (30 if skewed else 15):
        risks.append(
            f"With {min(sample.arm_rows)} rows in an arm for {terms} terms, Crump's test rejects "
            "too often, above all for a skewed outcome."
        )
    share = sample.arm_rows[1] / sample.n
    if chdtrc(terms - 1, sample.assigned_units * index.var() / (share * (1 - share))) < 0.01:
        risks.append(
            "Treatment depends on the covariates, so this average, a plain difference in means, "
            "is confounded and should not be read as an effect."
        )
        if _is_nonlinear(study, basis, linear):
            risks.append(
                "The outcome also curves in the covariates more than this degree allows. "
                "Crump's test can mistake that for an effect."
            )
    return [f"{risk} {_REMEDY}" for risk in risks]


def _arm_index(study: Study, basis: Basis[Any]) -> np.ndarray:
    """A quick stand-in for the propensity on the pilot rows, for a method that fits none."""
    pilot, columns = study.sample.pilot, basis.shared
    p = basis(pilot)[columns]
    gram = basis.grams.sum(axis=0)[np.ix_(columns, columns)]
    index = np.linalg.solve(gram, basis.grams[1, 0, columns]) @ p
    if index.var() < 0.3 * pilot.z.var():
        return index
    # Only a logit finds the direction that separates the arms, if there is one.
    start = Logit(lambda _: p, np.zeros(len(p)))
    return fit_logit(Rows.of(pilot), start, lambda block: block.weights, 1e-8).coefficients @ p


def _is_nonlinear(study: Study, basis: Basis[Any], linear: int) -> bool:
    """Whether squares and cubes add to the two arms' regressions, on the pilot rows."""
    pilot = study.sample.pilot
    p = basis(pilot)
    fitted = np.vstack([p[basis.shared], p[basis.both] * pilot.z])
    u = np.clip(p[1 : 1 + linear], -3, 3)
    columns = np.vstack([fitted, u * u, u * u * u, study.outcome(pilot)])
    gram = columns @ columns.T
    kept = independent(gram)
    own, last = int(np.sum(kept < len(fitted))), len(kept) - 1
    if kept[-1] != len(gram) - 1 or last == own:
        return False
    before, after = (partial_out(gram[np.ix_(kept, kept)], k)[-1, -1] for k in (own, last))
    return bool(chdtrc(last - own, len(pilot) * (1 - after / before)) < 0.01)
