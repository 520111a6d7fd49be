"""The series test's null models: y = baseline + effect · regressor, with a few free effects.

A null says that the effect lies in the span of some `free` columns of the sieve. For a feature f of
the covariates, the score is Σ ω f h u, with the null model's residual u and f net of the free
columns. Its mean is zero under the null. Over all the covariates the null is fitted within the
outcome's regression (`Interactions`); with by=, to the scores afterwards (`Projections`).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import BootstrapClusters
from hte._engine.passes import Rows, Statistic
from hte._errors import Unsupported
from hte._inference.bootstrap import GroupInfluence, Influence, InfluenceSums
from hte._inference.features import Dense, Products
from hte._inference.scores import Score, fitted_score, partialled_out
from hte._inference.study import Study
from hte._inference.totals import NormalEquations
from hte._nuisance.basis import Basis
from hte._nuisance.models import NullModels, assigned, backward_eliminated, taken
from hte._nuisance.precision import Prediction, fit_precision
from hte._nuisance.propensity import Propensity
from hte._nuisance.sieve import Sieve, build_sieve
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

    def metric(self, free: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """The tested columns' variance, up to scale, were the errors independent and as ω says."""
        gram = self.basis.regression(np.concatenate([free, tested])).gram
        return partial_out(gram, len(self.basis.shared) + len(free))


@dataclass(frozen=True)
class WithinRegression:
    """The score already allows for the null's fit."""

    score: Score
    omega: None = None  # the score holds any precision weights

    def scores(self, features: Dense | Products, groups: BootstrapClusters) -> Statistic[Influence]:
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

    def metric(self, free: np.ndarray, tested: np.ndarray) -> np.ndarray:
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

    def scores(self, features: Dense | Products, groups: BootstrapClusters) -> Statistic[Influence]:
        return _NetOfFree(self, features, groups)


class _NetSums(NamedTuple):
    influence: InfluenceSums
    cross: np.ndarray  # of the free columns and the features, with the free columns


class _NetOfFree:
    def __init__(
        self, null: AfterProjection, features: Dense | Products, groups: BootstrapClusters
    ) -> None:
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


# Which columns each null frees, and its fit under each weighting


class NullFamily(NamedTuple):
    weightings: list[Interactions] | list[Projections]  # by precision, if that varies; unweighted
    baseline: Prediction | None  # the outcome predicted from the covariates

    @property
    def sieve(self) -> Sieve:
        return self.weightings[0].sieve

    @property
    def columns(self) -> np.ndarray:
        """Those of the sieve whose interactions with the arm can be estimated."""
        return self.weightings[0].columns


def free_columns(sieve: Sieve, columns: np.ndarray, null: str, degree: int | None) -> np.ndarray:
    """`constant` allows one effect for each exposure, and `exposure` any function of x.

    `zero` allows none; by default it leaves the overall level to the average's test. The drivers
    may free any column.
    """
    order, exposure = sieve.orders[columns], sieve.exposures[columns]
    level = (order == 0) & (exposure == 0) & (degree is None)
    special = {"zero": level, "exposure": exposure == 0, "drivers": order >= 0}
    return columns[special.get(null, order == 0)]


def fit_nulls(study: Study, null: str, degree: int | None) -> NullFamily:
    """A fixed degree is unweighted."""
    regressor = _regressor(study, null)
    # Averaging over other covariates would confound them with the exposure.
    if study.about.by is not None and null != "exposure":
        return _projections(study, null, degree, regressor)
    if degree is None:
        propensity, bases, baseline = study.propensity, study.weighted_bases, study.precision_fit[1]
    else:
        propensity, baseline = study.fit(study.sieve(degree), fixed=True), None
        bases = [propensity.basis]
    free = free_columns(bases[0].terms, bases[0].both, null, degree)
    adjusted = bases
    small = degree is None and study.basis.leverage_matters
    if small and null not in ("drivers", "exposure") and study.experimental:
        adjusted = [backward_eliminated(basis, study.sample.pilot) for basis in bases]
        propensity = propensity.without_covariates()
    models = [NullModels(basis, free, regressor, propensity.representer) for basis in adjusted]
    totals = study.rows.totals([each.sums for each in models])
    fits = zip(bases, map(NullModels.conclude, models, totals), strict=True)
    return NullFamily([Interactions(basis, each, propensity) for basis, each in fits], baseline)


def _regressor(study: Study, null: str) -> Columns:
    """For `zero` it is the arm assigned, so that an instrument's weakness does not matter.

    For `proportional` it is w y: with the effect 1 - 1/θ, what is left is y / θ^w.
    """
    if null != "proportional":
        return assigned if null == "zero" else taken
    if not study.sample.has_ratios:
        low = study.sample.outcome_range[0]
        fault = f"goes down to {low:g}" if low < 0 else "is a scale of labels"
        raise Unsupported(
            f"{study.about.names['outcome']!r} {fault}, and a ratio needs an amount that is never "
            'negative; use null="constant"'
        )
    return partial(_treated_outcome, study.outcome.scale)


def _treated_outcome(scale: float, block: Block) -> np.ndarray:
    return block.w * block.y / scale


def _projections(study: Study, null: str, degree: int | None, regressor: Columns) -> NullFamily:
    sample, pilot, outcome = study.sample, study.sample.pilot, study.outcome
    if null == "proportional":
        score = study.score(lambda block: np.vstack([outcome(block), regressor(block)]))
    else:
        score = study.reduced_score if null == "zero" else study.effect_score
    sieve = build_sieve(sample, study.about.compared, sample.compared_ranks, degree)
    usable = Basis(sample, sieve, outcome, fixed=degree is not None).both
    precision = baseline = None
    if degree is None:
        errors = score.factors(pilot).representer_sd / pilot.weights * pilot.memo(score.errors)[0]
        ranks = sample.compared_ranks
        precision, baseline = fit_precision(pilot, sieve, ranks, study.untreated, errors)
    omegas = [None] if precision is None else [precision, None]
    weightings = [Projections(study.rows, score, sieve, usable, each) for each in omegas]
    return NullFamily(weightings, baseline)
