"""What each row says of its effect's departure from the constant that the series test fits.

For any function f of the compared covariates, Σ f · score has the mean Σ f · mass · departure(x).
So a regression of score / mass, with the weights `mass`, estimates the departure. With u the
null model's residual and ω the precision weight (times any sampling weight):

    over all the covariates    score = ω (z - p) u        mass = ω (z - p)²
    with by=                   score = ω ψ                mass = ω g, for the target's tilt g

The first is Robinson's regression, as in Nie and Wager's R-learner. In the second, ψ is the doubly
robust score of the outcome less the constant effect.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._inference.scores import Score
from hte._inference.study import Study
from hte._methods.null_models import fit_nulls, free_columns
from hte._nuisance.ladder import Ladder
from hte._nuisance.precision import Prediction
from hte._nuisance.propensity import Target


class Terms(NamedTuple):
    score: np.ndarray
    mass: np.ndarray


@dataclass(frozen=True, eq=False)
class Departures:
    null: Score
    omega: Columns | None  # unless the score holds it
    ladder: Ladder
    free_columns: np.ndarray

    def __call__(self, block: Block) -> Terms:
        null, propensity = self.null, self.null.propensity
        if not isinstance(null.form, Target):
            mass = null.factors(block).representer * block.memo(propensity.residuals)
            return Terms(null(block)[0], mass)
        omega = 1 if self.omega is None else block.memo(self.omega)
        mass = omega * block.weights * block.memo(null.basis.comparable)
        mass = mass * null.form.tilt(propensity, block)
        return Terms(omega * null(block)[0], mass)

    def free(self, block: Block) -> np.ndarray:
        """The columns in which the null lets the effect vary: the constant, and the exposure's."""
        return block.memo(self.ladder)[self.free_columns]


def departures(study: Study) -> tuple[list[Departures], Prediction | None]:
    """Under each of the test's weightings; and its predicted outcome, if new rows can have one."""
    family = fit_nulls(study, "constant", None)
    free = free_columns(family.ladder, family.columns, "constant", None)
    nulls = [models.restrict(study.rows, free) for models in family.weightings]
    found = [Departures(n.score, getattr(n, "omega", None), family.ladder, free) for n in nulls]
    return found, None if family.ladder.exposures.any() else family.baseline
