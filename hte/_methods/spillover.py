"""The series test for spillovers: in each arm, is the mean outcome the same at every exposure?

1. The null model is each arm's regression on the sieve, without the exposure.
2. The same regression predicts the exposure's columns. What is left of them is as good as random.
3. The features are those remainders times the orders: first in both arms alike, then in each.
"""

from typing import Any, NamedTuple

import numpy as np

from hte._engine.blocks import Block
from hte._inference.features import Dense
from hte._inference.scores import GroupInfluence, Score, regression_residual
from hte._inference.study import Study
from hte._methods import evidence
from hte._methods.evidence import Evidence, Pattern, Scores
from hte._methods.search import nested_forms
from hte._nuisance.models import least_squares
from hte._numerics.regression import independent, weighted_gram


class _Sums(NamedTuple):
    influence: Any
    working: np.ndarray


class SpilloverSearch:
    def __init__(self, study: Study, degree: int | None) -> None:
        self._study, self._degree, exposure = study, degree, study.about.exposure
        assert exposure is not None
        propensity = study.fit(study.sieve(degree), fixed=True) if degree else study.propensity
        self._name, self._basis = exposure.name, propensity.basis
        basis, sieve = self._basis, self._basis.terms
        fit = basis.regression(*(c[sieve.exposures[c] == 0] for c in (basis.both, basis.shared)))
        own = np.flatnonzero((sieve.orders == 0) & (sieve.exposures > 0))
        outcome = least_squares(basis, basis.outcome, fit, basis.outcome_moments)
        self._exposure = least_squares(basis, lambda b: basis(b)[own], fit, basis.own_moments(own))
        # The columns that hold the exposure, order by order, each without and then with the arm.
        tested = np.flatnonzero((sieve.exposures > 0) & (sieve.orders <= (np.inf if degree else 2)))
        by_arm, tested = np.repeat([False, True], len(tested)), np.tile(tested, 2)
        steps = 2 * sieve.orders[tested] + by_arm
        if exposure.levels is None:  # first of all a straight line
            steps[0] = -1
        ranking = np.argsort(steps, kind="stable")
        self._by_arm, self._tested, self._steps = by_arm[ranking], tested[ranking], steps[ranking]
        score = Score(study.rows, outcome, propensity, regression_residual)
        self._influence = GroupInfluence(score, Dense(self._features), study.groups())

    def _features(self, block: Block) -> np.ndarray:
        which = self._basis.terms.exposures[self._tested]
        f = (
            self._basis(block)[self._tested - which]
            * block.memo(self._exposure.residuals)[which - 1]
        )
        f[self._by_arm] *= block.z
        return f

    def sums(self, block: Block) -> _Sums:
        working = weighted_gram(block.memo(self._features), block.weight)
        return _Sums(self._influence.sums(block), working)

    def conclude(self, sums: _Sums) -> Evidence | None:
        study, working, steps = self._study, sums.working, self._steps
        # An exposure that the covariates or strata determine leaves only rounding error.
        left = np.diag(working) > 1e-8 * np.diag(self._basis.grams.sum(axis=0))[self._tested]
        usable = independent(working, np.flatnonzero(left))
        nested = [usable[steps[usable] <= step] for step in np.unique(steps)]
        scores = Scores.joined([self._influence.conclude(sums.influence)])
        signs, found = study.signs(len(scores.by_group)), []
        orders = self._basis.terms.orders[self._tested]
        nested = nested[-1:] if self._degree else nested
        for form in nested_forms(study, nested, [not orders[at].any() for at in nested]):
            at, words = form.columns, f"a change with {self._name}"
            in_arms = ", in each arm" if self._by_arm[at].any() else ""
            words += ", by subgroup" if orders[at].any() else in_arms
            statistics = evidence.quadratic_form(scores, at, working, signs)
            pattern = Pattern(words, statistics[0], orders[at].tolist())
            found.append(evidence.of_form(pattern, statistics, form.prior))
        return evidence.pooled(found)
