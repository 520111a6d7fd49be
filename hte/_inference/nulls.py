"""Scores for the null that the effect lies in the span of some `free` columns of a sieve.

For a feature f of the covariates, the score is Σ ω f · h · residual, with the residual of
the null model and f net of the free columns. Its mean is zero under the null. Over all the
covariates the null is fitted within the outcome's regression; with by=, to the scores afterwards.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import Groups
from hte._engine.passes import Rows, Statistic
from hte._inference.features import Dense, Products
from hte._inference.scores import (
    GroupInfluence,
    Influence,
    InfluenceSums,
    Score,
    fitted_score,
    partialled_out,
)
from hte._inference.totals import NormalEquations
from hte._nuisance.basis import Basis
from hte._nuisance.models import NullModels
from hte._nuisance.propensity import Propensity
from hte._nuisance.sieve import Sieve
from hte._numerics.regression import independent, partial_out, take, weighted_gram


class Interactions:
    """Nulls as interactions in the outcome's regression."""

    def __init__(self, basis: Basis, models: NullModels, propensity: Propensity) -> None:
        self.basis, self._models, self._propensity = basis, models, propensity
        self.sieve, self.columns = self.basis.terms, self.basis.both

    def restrict(self, rows: Rows, free: np.ndarray) -> "WithinRegression":
        return WithinRegression(
            Score(rows, self._models.fit(free), self._propensity, partialled_out)
        )

    def working(self, free: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """The tested columns' variance, up to scale, were the errors independent and as ω says."""
        gram = self.basis.regression(np.concatenate([free, tested])).gram
        return partial_out(gram, len(self.basis.shared) + len(free))


@dataclass(frozen=True)
class WithinRegression:
    """The score already allows for the null's fit."""

    score: Score
    omega: None = None  # the score holds any precision weights

    def scores(self, features: Dense | Products, groups: Groups) -> Statistic[Influence]:
        return GroupInfluence(self.score, features, groups)


class Projections:
    """Nulls as regressions of a doubly robust score on the compared covariates' sieve.

    The score's responses are the outcome and the regressor. `omega` may depend on the compared
    variables only, or it would change the average.
    """

    def __init__(
        self, rows: Rows, score: Score, sieve: Sieve, usable: np.ndarray, omega: Columns | None
    ) -> None:
        self._score, self.sieve, self._omega = score, sieve, omega
        equations = partial(NormalEquations.of, score, sieve, omega)
        self._equations, self._gram = rows.totals([equations, self._variance])
        self.columns = independent(self._gram, usable)

    def _variance(self, block: Block) -> np.ndarray:
        usual = self._score.factors(block).representer_sd ** 2
        if self._omega:
            usual = block.memo(self._omega) * block.weights * (usual > 0)
        return weighted_gram(block.memo(self.sieve), usual)

    def restrict(self, rows: Rows, free: np.ndarray) -> "AfterProjection":
        """The doubly robust score of y - effect(x) · w, the effect being fitted on `free`."""
        inverse = self._equations.inverse(free)
        net = partial(self._net_of, inverse @ self._equations.outcome)
        score = fitted_score(rows, self._score.propensity, net, self._score.form)
        return AfterProjection(score, self.sieve, free, self._omega, inverse[np.ix_(free, free)])

    def _net_of(self, effect: np.ndarray, block: Block) -> np.ndarray:
        y, w = self._score.responses(block)
        return np.array([y - w * (effect @ block.memo(self.sieve)), w])

    def working(self, free: np.ndarray, tested: np.ndarray) -> np.ndarray:
        net = (np.eye(len(self.sieve)) - self._equations.m @ self._equations.inverse(free))[tested]
        return net @ self._gram @ net.T


@dataclass(frozen=True)
class AfterProjection:
    """The score knows nothing of the null's fit, so features are taken net of the free columns."""

    score: Score
    sieve: Sieve
    free: np.ndarray
    omega: Columns | None
    inverse: np.ndarray  # of the free columns' cross-products

    def scores(self, features: Dense | Products, groups: Groups) -> Statistic[Influence]:
        return _NetOfFree(self, features, groups)


class _NetSums(NamedTuple):
    influence: InfluenceSums
    cross: np.ndarray  # of the free columns and the features, with the free columns


class _NetOfFree:
    def __init__(self, null: AfterProjection, features: Dense | Products, groups: Groups) -> None:
        self._null, self._features = null, features
        self._influence = GroupInfluence(null.score, Dense(self._weighted), groups)

    def _free(self, block: Block) -> np.ndarray:
        return take(block.memo(self._null.sieve), self._null.free)

    def _weighted(self, block: Block) -> np.ndarray:
        f, omega = np.vstack([self._free(block), self._features.columns(block)]), self._null.omega
        return f if omega is None else f * block.memo(omega)

    def sums(self, block: Block) -> _NetSums:
        cross = block.memo(self._weighted) @ (self._free(block) * self._null.score(block)[1]).T
        return _NetSums(self._influence.sums(block), cross)

    def conclude(self, sums: _NetSums) -> Influence:
        found, free = self._influence.conclude(sums.influence), len(self._null.free)
        net = np.hstack([-sums.cross[free:] @ self._null.inverse, np.eye(len(sums.cross) - free)])
        return Influence(net @ found.total[:, :1], (found.by_group[:, :, 0] @ net.T)[:, :, None])
