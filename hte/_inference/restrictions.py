"""Scores for the null that the effect lies in the span of some `free` columns of a ladder."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block
from hte._engine.groups import Groups
from hte._engine.plans import Plan
from hte._inference import influence
from hte._inference.scores import Score, score_of
from hte._inference.study import Study
from hte._nuisance.basis import Basis, build_ladder
from hte._nuisance.ladder import Ladder
from hte._nuisance.models import NullModels
from hte._numerics.regression import independent, partial_out, take, weighted_gram


@dataclass(frozen=True)
class Departure:
    """The score of the tested columns. Its mean is zero under the null."""

    total: np.ndarray
    by_group: np.ndarray  # groups by tested columns
    working: np.ndarray  # its variance, up to scale, were the errors independent and alike


@dataclass(frozen=True)
class Interactions:
    """Effects compared over all the covariates: interactions added to the outcome's regression."""

    models: NullModels

    @property
    def ladder(self) -> Ladder:
        return self.models.basis.terms

    @property
    def columns(self) -> np.ndarray:
        return self.models.basis.both

    def departure(self, free: np.ndarray, tested: np.ndarray, groups: Groups) -> Plan[Departure]:
        """Σ (z - p) P[tested] u, where u is the null model's residual."""
        basis = self.models.basis
        gram = basis.regression(np.concatenate([free, tested])).gram
        working = partial_out(gram, len(basis.shared) + len(free))
        features = influence.Dense(lambda block: take(basis(block), tested))
        return (
            score_of(self.models.fit(free), self.models.propensity, "overlap")
            .then(lambda score: influence.by_group(score, features, groups))
            .then(lambda found: Departure(found.total[:, 0], found.by_group[:, :, 0], working))
        )


@dataclass(frozen=True)
class Projections:
    """Effects compared over some covariates only: the doubly robust score regressed on them.

    For the ladder's columns b, the arrays are sums of b times: b' and the score's usual variance;
    the outcome's score; b' and the treatment's score.
    """

    score: Score
    ladder: Ladder
    columns: np.ndarray
    gram: np.ndarray
    y: np.ndarray
    w: np.ndarray

    def departure(self, free: np.ndarray, tested: np.ndarray, groups: Groups) -> Plan[Departure]:
        """Σ b (outcome's score - effect(x) · treatment's score), the effect fitted on `free`."""
        ladder, inverse = self.ladder, np.linalg.pinv(self.w[np.ix_(free, free)])
        effect = inverse @ self.y[free]
        contrast = np.eye(len(ladder))[tested]  # the tested columns, net of the free ones
        contrast[:, free] = -self.w[np.ix_(tested, free)] @ inverse

        def columns(block: Block) -> np.ndarray:
            b = contrast @ block.memo(ladder)
            return np.vstack([b, b * (effect @ block.memo(ladder)[free])])

        def finish(found: influence.Influence) -> Departure:
            by_group = found.by_group[:, : len(tested), 0] - found.by_group[:, len(tested) :, 1]
            return Departure(contrast @ self.y, by_group, contrast @ self.gram @ contrast.T)

        return influence.by_group(self.score, influence.Dense(columns), groups).then(finish)


def projections(study: Study, degree: int | None) -> Plan[Projections]:
    sample, score = study.sample, study.effect_score
    ladder = build_ladder(sample, study.about.compared, sample.compared_ranks, degree)
    usable = Basis(sample, ladder, study.outcome, fixed=degree is not None).both

    def sums(block: Block) -> Iterator[np.ndarray]:
        b, (outcome, taken) = block.memo(ladder), score(block)
        yield weighted_gram(b, score.factors(block).typical ** 2)
        yield b @ outcome
        yield (b * taken) @ b.T

    def finish(gram: np.ndarray, y: np.ndarray, w: np.ndarray) -> Projections:
        return Projections(score, ladder, independent(gram, usable), gram, y, w)

    return Plan(sums, finish)
