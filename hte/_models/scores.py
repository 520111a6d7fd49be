"""Row scores whose mean, over any set of covariate values, is an effect."""

from collections.abc import Iterator

import numpy as np

from hte._engine.blocks import Block
from hte._inference.study import Study
from hte._nuisance import regression
from hte._nuisance.regression import NO_COLUMNS, Basis, Pair
from hte._numerics import products


class Scores:
    """The score ``t * effect(x) + h * residual`` of each of some responses.

    Doubly robust: each arm has its own regression, t marks the target population, and h is
    z/p - (1 - z)/(1 - p), or z - (1 - z) p/(1 - p) for the treated.

    Pooled: one regression for both arms, t = 0 and h = z - p. Its conditional mean is
    p(1 - p) times the effect, which has the effect's sign and needs no inverse weights.
    """

    def __init__(
        self,
        study: Study,
        responses: Basis,
        pooled: bool = False,
        moments: np.ndarray | None = None,
    ) -> None:
        self._assignment = study.assignment()
        self._responses = responses
        self._treated_only = study.options.target == "treated"
        self.pooled, self.basis = pooled, self._assignment.basis
        self.fit = self.basis.regression(NO_COLUMNS if pooled else self.basis.both)
        if moments is None:
            (moments,) = study.rows.total(self._moments)
        self._coefficients = self.fit.solve(moments)
        self.unshrunk = study.unshrunk(self.basis, self.fit, self.residuals)

    def _moments(self, block: Block) -> Iterator[np.ndarray]:
        yield regression.arm_moments(block, self.basis(block), self._responses(block))

    def residuals(self, block: Block) -> np.ndarray:
        fitted = regression.predict(block, self.basis(block), self._coefficients)
        return np.subtract(self._responses(block), fitted, out=fitted)

    def effects(self, block: Block) -> np.ndarray:
        """The difference between the arms' regressions at each row."""
        return products.combine(self._coefficients[1] - self._coefficients[0], self.basis(block))

    def factors(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """t, h and the root of the expected h² given x, each times the sampling weight."""
        p, surprise = self._assignment.chance(block), block.memo(self._assignment.surprise)
        weight = block.weights * block.memo(self.basis.comparable)
        if self.pooled:
            target, divisor = 0 * weight, np.ones(1)
        elif self._treated_only:
            target, divisor = weight * block.z, 1 - p
        else:
            target, divisor = weight, p * (1 - p)
        return target, weight * surprise / divisor, weight * np.sqrt(p * (1 - p)) / divisor

    def __call__(self, block: Block) -> np.ndarray:
        """The weighted scores: responses by rows."""
        t, h, _ = block.memo(self.factors)
        scores = h * block.memo(self.residuals)
        return scores if self.pooled else scores + t * block.memo(self.effects)

    def imbalance(self, block: Block, features: np.ndarray) -> np.ndarray:
        """How ``features @ scores`` moves with each arm's fit: arms by terms by features."""
        t, h, _ = block.memo(self.factors)
        p = self.basis(block)
        target = products.moments(p, features * t)
        own = [products.moments(p[:, arm], features[:, arm] * h[arm]) for arm in block.arms]
        return np.array([-target - own[0], target - own[1]])

    def loadings(self, block: Block, features: np.ndarray, refit: Pair) -> np.ndarray:
        """The weight of each row's error in ``features @ scores``, the regression's part included.

        `refit` is ``fit.solve`` of the total imbalance.
        """
        through_fit = block.weights * regression.predict(block, self.basis(block), refit)
        return features * block.memo(self.factors)[1] + through_fit


def outcome_and_treatment(outcome: Basis) -> Basis:
    return lambda block: np.vstack([outcome(block), block.w])


def effect_scores(study: Study) -> Scores:
    """The doubly robust scores of the outcome (row 0) and of the treatment taken (row 1)."""
    responses, moments = outcome_and_treatment(study.outcome), study.assignment().basis.moments
    return study.shared("effect scores", lambda: Scores(study, responses, moments=moments))


def first_stage_scores(study: Study) -> Scores:
    """The doubly robust scores of the treatment taken and of the instrument."""
    return study.shared(
        "first stage", lambda: Scores(study, lambda b: np.array([b.w, b.z], dtype=float))
    )
