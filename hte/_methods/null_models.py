"""The series test's null models: y = baseline + effect · regressor, with a few free effects."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._errors import Unsupported
from hte._inference.nulls import Interactions, Projections
from hte._inference.study import Study
from hte._nuisance.basis import Basis
from hte._nuisance.ladder import Ladder
from hte._nuisance.ladder_length import build_ladder
from hte._nuisance.models import assigned, taken
from hte._nuisance.precision import Prediction, fit_precision


class NullFamily(NamedTuple):
    models: Interactions | Projections
    baseline: Prediction | None  # the outcome expected without treatment


def free_columns(ladder: Ladder, columns: np.ndarray, null: str, degree: int | None) -> np.ndarray:
    """`constant` allows one effect for each exposure, and `exposure` any function of x.

    `zero` allows none; by default it leaves the overall level to the average's test. The drivers
    may free any column.
    """
    rung, exposure = ladder.rungs[columns], ladder.exposures[columns]
    level = (rung == 0) & (exposure == 0) & (degree is None)
    special = {"zero": level, "exposure": exposure == 0, "drivers": rung >= 0}
    return columns[special.get(null, rung == 0)]


def fit_nulls(study: Study, null: str, degree: int | None) -> NullFamily:
    """By default weighted by precision."""
    regressor = _regressor(study, null)
    # Averaging over other covariates would confound them with the exposure.
    if study.about.by is not None and null != "exposure":
        return _projections(study, null, degree, regressor)
    if degree is None:
        propensity, (basis, baseline) = study.propensity, study.precise
    else:
        propensity, baseline = study.fit(study.ladder(degree), fixed=True), None
        basis = propensity.basis
    free = free_columns(basis.terms, basis.both, null, degree)
    return NullFamily(Interactions(study.rows, basis, propensity, free, regressor), baseline)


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
    ladder = build_ladder(sample, study.about.compared, sample.compared_ranks, degree)
    usable = Basis(sample, ladder, outcome, fixed=degree is not None).both
    precision = baseline = None
    if degree is None:
        errors = score.factors(pilot).typical / pilot.weights * pilot.memo(score.errors)[0]
        ranks = sample.compared_ranks
        precision, baseline = fit_precision(pilot, ladder, ranks, study.untreated, errors)
    return NullFamily(Projections(study.rows, score, ladder, usable, precision), baseline)
