"""The series test for spillovers: in each arm, is the mean outcome the same at every exposure?

1. The null model is each arm's regression on the ladder, without the exposure.
2. The same regression predicts the exposure's columns. What is left of them is as good as random.
3. The features are those remainders times the rungs: first in both arms alike, then in each.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._engine.plans import Plan, together
from hte._inference import influence
from hte._inference.restrictions import Departure
from hte._inference.scores import score_of
from hte._inference.study import Study
from hte._methods.patterns import Pattern, quadratic_form, testable
from hte._nuisance.models import least_squares
from hte._numerics.regression import independent, weighted_gram


def spillover_patterns(study: Study, degree: int | None) -> Plan[list[Pattern]]:
    exposure, groups = study.about.exposure, study.groups()
    assert exposure is not None
    propensity = study.propensity if degree is None else study.fit(study.ladder(degree), fixed=True)
    basis = propensity.basis
    ladder = basis.terms
    fit = basis.regression(*(c[ladder.exposures[c] == 0] for c in (basis.both, basis.shared)))
    own = np.flatnonzero((ladder.rungs == 0) & (ladder.exposures > 0))
    outcome = least_squares(basis, basis.outcome, fit, basis.moments[:, :, :1])
    predicted = least_squares(basis, lambda block: basis(block)[own], fit, basis.moments_of(own))
    # The ladder's columns that hold the exposure, rung by rung, each without and then with the arm.
    tested = np.flatnonzero(
        (ladder.exposures > 0) & (ladder.rungs <= (2 if degree is None else np.inf))
    )
    by_arm, tested = np.repeat([False, True], len(tested)), np.tile(tested, 2)
    steps = 2 * ladder.rungs[tested] + by_arm
    if exposure.levels is None:  # first of all a straight line
        steps[0] = -1
    order = np.argsort(steps, kind="stable")
    by_arm, tested, steps = by_arm[order], tested[order], steps[order]
    which = ladder.exposures[tested]

    def features(block: Block) -> np.ndarray:
        f = basis(block)[tested - which] * block.memo(predicted.residuals)[which - 1]
        f[by_arm] *= block.z
        return f

    def gram(block: Block) -> Iterator[np.ndarray]:
        yield weighted_gram(block.memo(features), block.weight)

    def patterns(found: list[Any]) -> list[Pattern]:
        sums, working = found
        # An exposure that the covariates or strata determine leaves only rounding error.
        left = np.diag(working) > 1e-8 * np.diag(basis.grams.sum(axis=0))[tested]
        usable = independent(working, np.flatnonzero(left))
        nested = [usable[steps[usable] <= step] for step in np.unique(steps)]
        departure, signs = (
            Departure(sums.total[:, 0], sums.by_group[:, :, 0]),
            study.signs(groups.count),
        )
        made = []
        for at in testable(study, nested if degree is None else nested[-1:]):
            rungs, words = ladder.rungs[tested[at]], f"a change with {exposure.name}"
            words += ", by subgroup" if rungs.max() else ", in each arm" if by_arm[at].any() else ""
            statistics = quadratic_form(departure, at, working, signs)
            made.append(Pattern("curves" if rungs.max() else "slopes", words, statistics, rungs))
        return made

    score = score_of(outcome, propensity, "residual")
    sums = score.then(lambda fitted: influence.by_group(fitted, influence.Dense(features), groups))
    return together(sums, Plan(gram, lambda working: working)).then(patterns)
