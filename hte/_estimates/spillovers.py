"""How each arm's mean outcome changes with the exposure, covariates held fixed.

In each arm the outcome is regressed on the covariates' basis and on the exposure: its levels'
dummies, or the number itself. A spillover is a coefficient of the exposure, or a difference of two.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hte._errors import Unsupported
from hte._estimates.base import Estimator
from hte._estimates.slopes import coefficient_columns
from hte._inference.estimates import Effects
from hte._inference.study import Study
from hte._inference.variances import StandardErrors
from hte._inference.wald import Combinations
from hte._input.terms.spec import Variable
from hte._numerics import tuning
from hte._numerics.regression import Regression, independent, standardiser


@dataclass(frozen=True)
class _Contrast:
    arm: int
    name: str
    change: np.ndarray  # what it does to the columns of the basis


class Spillovers(Estimator):
    def __init__(self, study: Study) -> None:
        self._study, exposure, basis = study, study.about.exposure, study.basis
        assert exposure is not None
        own = np.flatnonzero((basis.terms.rungs == 0) & (basis.terms.exposures > 0))
        own = own[:1] if exposure.levels is None else own
        columns = np.concatenate([np.flatnonzero(basis.terms.exposures == 0), own])
        contrasts = [each for arm in (1, 0) for each in _contrasts(study, exposure, own, arm)]
        known = np.array([_estimable(basis.grams[c.arm], columns, c.change) for c in contrasts])
        fit = basis.regression(*_each_arms_columns(basis.grams, columns))
        combinations = np.array([fit.selectors[c.arm] @ c.change for c in contrasts])
        if basis.strata:  # a contrast that the strata absorb rests only on the trace left of them
            plain = Regression(basis.grams, fit.shared, fit.interacted)
            within, overall = (np.sum((combinations @ f.root.T) ** 2, axis=1) for f in (fit, plain))
            known &= within * tuning.TRACE < overall
        if not known.any():
            raise Unsupported(
                f"{exposure.name} does not vary within an arm, given the covariates"
                + " and strata" * bool(basis.strata)
            )
        self._contrasts, self._known, self._unit = contrasts, known, study.outcome.scale
        if exposure.levels is None:
            self._unit *= standardiser(study.sample.pilot.x[[exposure.row]])[1].item()
        self.errors = StandardErrors(
            Combinations(study.rows, basis, fit, combinations[known]), None
        )

    def describe(self, found: Effects) -> dict[str, Any]:
        numbers = coefficient_columns(found, np.array(self._unit), self._study.options.alpha)
        table = np.full((len(numbers), len(self._contrasts)), np.nan)
        table[:, self._known] = list(numbers.values())
        encouraged = self._study.instrumented
        arms = ("not encouraged", "encouraged") if encouraged else ("control", "treated")
        return {
            "arm": [arms[each.arm] for each in self._contrasts],
            "contrast": [each.name for each in self._contrasts],
            **dict(zip(numbers, table.tolist(), strict=True)),
        }


def _contrasts(study: Study, exposure: Variable, own: np.ndarray, arm: int) -> list[_Contrast]:
    """The slope, or each level against the first that the arm reaches."""
    gram = study.basis.grams[arm]
    steps = np.eye(len(gram))[own]
    if exposure.levels is None:
        return [_Contrast(arm, f"slope in {exposure.name}", steps[0])]
    dummies = np.vstack([np.zeros(len(gram)), steps])
    mass = np.append(gram[0, 0] - gram[0, own].sum(), gram[0, own])
    first, *others = np.flatnonzero(mass > 1e-12 * gram[0, 0])
    names = [f"{exposure.name} = {level} vs {exposure.levels[first]}" for level in exposure.levels]
    return [_Contrast(arm, names[k], dummies[k] - dummies[first]) for k in others]


def _estimable(gram: np.ndarray, columns: np.ndarray, change: np.ndarray) -> bool:
    """Whether the change keeps every linear relation that holds among the arm's columns."""
    kept = independent(gram, columns)
    lost = np.setdiff1d(columns, kept)
    relations = np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, lost)])
    return bool(np.allclose(change[kept] @ relations, change[lost], atol=1e-6))


def _each_arms_columns(grams: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns whose products with the arm add something, and the columns themselves."""
    shared = independent(grams.sum(axis=0), columns)
    pooled, treated = (gram[np.ix_(shared, shared)] for gram in (grams.sum(axis=0), grams[1]))
    kept = independent(np.block([[pooled, treated], [treated, treated]]))[len(shared) :]
    return shared[kept - len(shared)], shared
