"""The series test's null models: y = baseline + effect · regressor, with a few free effects."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._errors import Unsupported
from hte._inference.nulls import Interactions, Projections
from hte._inference.study import Study
from hte._nuisance.basis import Basis
from hte._nuisance.models import NullModels, assigned, backward_eliminated, taken
from hte._nuisance.precision import Prediction, fit_precision
from hte._nuisance.sieve import Sieve, build_sieve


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
