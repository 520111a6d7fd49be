"""Scores for the null that the effect lies in the span of some `free` columns of a ladder.

For a feature f of the covariates, the score is Σ ω f · loading · residual, with the residual of
the null model and f net of the free columns. Its mean is zero under the null.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.groups import Groups
from hte._engine.plans import Plan, together
from hte._inference import influence
from hte._inference.influence import Dense, Products
from hte._inference.scores import Score, fitted_score, score_of
from hte._inference.study import Study
from hte._nuisance.basis import Basis, build_ladder
from hte._nuisance.ladder import Ladder
from hte._nuisance.models import NullModels, null_models
from hte._nuisance.precision import Precision, Prediction, fit_precision
from hte._numerics.regression import independent, partial_out, take, weighted_gram


@dataclass(frozen=True)
class Departure:
    """The scores of some features, with each group's influence on them."""

    total: np.ndarray
    by_group: np.ndarray  # groups by features

    @classmethod
    def joined(cls, parts: list["Departure"]) -> "Departure":
        return cls(np.hstack([p.total for p in parts]), np.hstack([p.by_group for p in parts]))


@dataclass(frozen=True)
class Restricted:
    """A null fitted within the outcome's regression, so that `score` allows for the fit."""

    score: Score

    def departure(self, features: Dense | Products, groups: Groups) -> Plan[Departure]:
        found = influence.by_group(self.score, features, groups)
        return found.then(lambda each: Departure(each.total[:, 0], each.by_group[:, :, 0]))


@dataclass(frozen=True)
class RestrictedApart:
    """A null fitted to a score afterwards, so that features are taken net of the free columns.

    `score`'s responses are the residual and the regressor.
    """

    score: Score
    free: Columns
    omega: Columns | None
    inverse: np.ndarray  # of the free columns' cross-products

    def departure(self, features: Dense | Products, groups: Groups) -> Plan[Departure]:
        def weighted(block: Block) -> np.ndarray:
            f = np.vstack([self.free(block), features.columns(block)])
            return f if self.omega is None else f * block.memo(self.omega)

        def cross(block: Block) -> Iterator[np.ndarray]:
            yield block.memo(weighted) @ (self.free(block) * self.score(block)[1]).T

        def net_of_free(found: list[Any]) -> Departure:
            (sums, products), k = found, len(self.inverse)
            net = np.hstack([-products[k:] @ self.inverse, np.eye(len(products) - k)])
            return Departure(net @ sums.total[:, 0], sums.by_group[:, :, 0] @ net.T)

        sums = influence.by_group(self.score, Dense(weighted), groups)
        return together(sums, Plan(cross, lambda products: products)).then(net_of_free)


@dataclass(frozen=True)
class Interactions:
    """Effects compared over all the covariates: interactions added to the outcome's regression."""

    models: NullModels
    baseline: Prediction | None

    @property
    def ladder(self) -> Ladder:
        return self.models.basis.terms

    @property
    def columns(self) -> np.ndarray:
        return self.models.basis.both

    def restrict(self, free: np.ndarray) -> Plan[Restricted]:
        score = score_of(self.models.fit(free), self.models.propensity, "overlap")
        return score.then(Restricted)

    def working(self, free: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """The tested columns' variance, up to scale, were the errors independent and as ω says."""
        basis = self.models.basis
        gram = basis.regression(np.concatenate([free, tested])).gram
        return partial_out(gram, len(basis.shared) + len(free))


def interactions(
    study: Study, degree: int | None, free: Callable[[Basis], np.ndarray], regressor: Columns
) -> Plan[Interactions]:
    """By default weighted by precision. `free` gives the columns that any of the nulls frees."""
    if degree is None:
        propensity, (basis, baseline) = study.propensity, study.precise
    else:
        propensity, baseline = study.fit(study.ladder(degree), fixed=True), None
        basis = propensity.basis
    models = null_models(basis, propensity, free(basis), regressor)
    return models.then(lambda found: Interactions(found, baseline))


@dataclass(frozen=True)
class Projections:
    """Effects compared over some covariates only: the doubly robust score regressed on them.

    For the ladder's columns b, the arrays are sums of ω b times: ω b' and the score's variance;
    the outcome's score; b' and the regressor's score.
    """

    score: Score
    ladder: Ladder
    columns: np.ndarray
    precision: Precision | None
    baseline: Prediction | None
    gram: np.ndarray
    y: np.ndarray
    w: np.ndarray

    def restrict(self, free: np.ndarray) -> Plan[RestrictedApart]:
        """The doubly robust score of y - effect(x) · w, the effect being fitted on `free`."""
        ladder, responses = self.ladder, self.score.model.responses
        inverse = np.linalg.pinv(self.w[np.ix_(free, free)])
        effect = inverse @ self.y[free]

        def columns(block: Block) -> np.ndarray:
            return take(block.memo(ladder), free)

        def net(block: Block) -> np.ndarray:
            y, w = responses(block)
            return np.array([y - w * (effect @ columns(block)), w])

        score = fitted_score(self.score.propensity, net, self.score.target)
        return score.then(lambda fitted: RestrictedApart(fitted, columns, self.precision, inverse))

    def working(self, free: np.ndarray, tested: np.ndarray) -> np.ndarray:
        net = np.eye(len(self.ladder))[tested]
        net[:, free] = -self.w[np.ix_(tested, free)] @ np.linalg.pinv(self.w[np.ix_(free, free)])
        return net @ self.gram @ net.T


def projections(study: Study, degree: int | None, score: Score) -> Plan[Projections]:
    """Weights may depend on the compared variables only, or they would change the average."""
    sample, pilot = study.sample, study.sample.pilot
    ladder = build_ladder(sample, study.about.compared, sample.compared_ranks, degree)
    usable = Basis(sample, ladder, study.outcome, fixed=degree is not None).both
    precision = baseline = None
    if degree is None:
        errors = score.factors(pilot).typical / pilot.weights * pilot.memo(score.errors)[0]
        precision, baseline = fit_precision(
            pilot, ladder, sample.compared_ranks, study.untreated, errors
        )

    def sums(block: Block) -> Iterator[np.ndarray]:
        b, (outcome, regressor) = block.memo(ladder), score(block)
        omega = 1 if precision is None else block.memo(precision)
        usual = score.factors(block).typical ** 2
        yield weighted_gram(b, usual if precision is None else omega * block.weights * (usual > 0))
        yield b @ (omega * outcome)
        yield (b * (omega * regressor)) @ b.T

    def finish(gram: np.ndarray, y: np.ndarray, w: np.ndarray) -> Projections:
        columns = independent(gram, usable)
        return Projections(score, ladder, columns, precision, baseline, gram, y, w)

    return Plan(sums, finish)
