"""Row scores whose sum, over any set of covariate values, measures an effect."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.plans import Plan, planned
from hte._inference import corrections
from hte._nuisance.basis import Basis
from hte._nuisance.models import Model, least_squares, response_moments
from hte._nuisance.propensity import Propensity
from hte._numerics.regression import NO_COLUMNS

# Whose effect a score measures. "overlap" weights each row by p(1 - p).
Target = Literal["all", "treated", "overlap", "residual"]


class Factors(NamedTuple):
    """Each times the row's weight."""

    target: np.ndarray  # t
    loading: np.ndarray  # h
    typical: np.ndarray  # the root of the expected h², given x


@dataclass(frozen=True, eq=False)
class Score:
    """The score t · effect(x) + h · residual of each of a model's responses.

    target     t    h
    all        1    (z - p) / (p (1 - p))
    treated    z    (z - p) / (1 - p)
    overlap    0    z - p
    residual   0    1

    The first two are doubly robust. The third has the mean p(1 - p) times whatever effect the
    model leaves out, and needs no inverse weights. The last is a regression's own score.
    `errors` are the residuals, corrected for leverage.
    """

    model: Model
    propensity: Propensity
    target: Target
    errors: Columns

    def factors(self, block: Block) -> Factors:
        return block.memo(self._factors)

    def _factors(self, block: Block) -> Factors:
        p, basis = self.propensity(block), self.model.basis
        weight = basis.weights(block) * block.memo(basis.comparable)
        if self.target == "residual":
            return Factors(0 * weight, weight, weight)
        if self.target == "overlap":
            target, scale = 0 * weight, weight * self.propensity.rescale(block)
        elif self.target == "treated":
            target, scale = weight * block.z, weight / (1 - p)
        else:
            target, scale = weight, weight / (p * (1 - p))
        centred = block.memo(self.propensity.residuals)
        return Factors(target, scale * centred, scale * np.sqrt(p * (1 - p)))

    def __call__(self, block: Block, residuals: Columns | None = None) -> np.ndarray:
        """Responses by rows, with the model's own residuals unless others are given."""
        t, h, _ = self.factors(block)
        scores = h * block.memo(residuals or self.model.residuals)
        return scores if self.target == "overlap" else scores + t * block.memo(self.model.effects)

    @property
    def refits_baseline(self) -> bool:
        """z - p is orthogonal to the baseline, so in a large sample that fit's error drops out."""
        return self.target != "overlap" or self.model.basis.leverage_matters


def score_of(model: Model, propensity: Propensity, target: Target) -> Plan[Score]:
    corrected = corrections.leverage_corrected(model)
    return corrected.then(lambda errors: Score(model, propensity, target, errors))


def fitted_score(
    propensity: Propensity,
    responses: Columns,
    target: Target,
    moments: np.ndarray | None = None,
    basis: Basis | None = None,
) -> Plan[Score]:
    """The score with a regression in each arm or, for "overlap", one for both."""
    basis = basis or propensity.basis
    fit = basis.regression(NO_COLUMNS if target == "overlap" else basis.both)
    sums = response_moments(basis, responses) if moments is None else planned(moments)
    return sums.then(
        lambda m: score_of(least_squares(basis, responses, fit, m), propensity, target)
    )
