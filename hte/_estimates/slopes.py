"""How the effect changes with each compared column."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._errors import Unsupported
from hte._estimates import labels
from hte._estimates.base import Estimator
from hte._estimates.spread import spread
from hte._inference.estimates import Effects, Estimates
from hte._inference.joint import Joint
from hte._inference.projection import Coefficients, NormalEquations
from hte._inference.study import Study
from hte._inference.variances import StandardErrors
from hte._numerics.regression import independent, partial_out, standardiser, weighted_gram


@dataclass(frozen=True, eq=False)
class _Standardised:
    """The constant, then some rows of x in standard units."""

    rows: list[int]
    centre: np.ndarray
    inverse_scale: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        x = (block.x[self.rows] - self.centre) * self.inverse_scale
        return np.vstack([np.ones(len(block)), x])


class Slopes(Estimator):
    """The best linear fit in all the compared terms with its `spread`, or each term's own fit."""

    def __init__(self, study: Study, alone: bool = False) -> None:
        self._study, self._alone = study, alone
        design, score = study.about.compared, study.effect_score
        if not design.terms:
            raise Unsupported("there are no covariates to compare over; add some after the bar")
        columns = _Standardised(design.rows, *standardiser(study.sample.pilot.x[design.rows]))
        equations, whole, target = study.rows.totals(
            [
                partial(NormalEquations.of, score, columns, None),
                lambda block: weighted_gram(block.memo(columns), block.weight),
                lambda block: weighted_gram(block.memo(columns), score.factors(block).target),
            ]
        )
        every = np.arange(1, 1 + len(design.rows))
        terms = np.split(every, np.cumsum([len(term.rows) for term in design.terms])[:-1])
        wanted = [np.append(0, some) for some in (terms if alone else [every])]
        fits, muddled = zip(*(_estimable(whole, target, some) for some in wanted), strict=True)
        used, m = np.concatenate([fit[1:] for fit in fits]) - 1, equations.m
        if len(used) == 0:
            raise Unsupported("no covariate varies within both arms")
        if any(np.linalg.eigvalsh(m[np.ix_(fit, fit)])[0] <= 1e-12 * m[0, 0] for fit in fits):
            raise Unsupported(
                "the instrument is too weak at some values of the covariates; compare over fewer "
                "with by="
            )
        self._used, self._muddled = used, np.concatenate(muddled)
        self._covariance = partial_out(target, 1)[np.ix_(used, used)] / target[0, 0]
        self._inverse_scale = columns.inverse_scale[used, 0]
        coefficients = Coefficients(study.rows, score, columns, equations, list(fits))
        self.errors = StandardErrors(coefficients, study.sample.strata, study.groups())

    def describe(self, found: Effects) -> dict[str, Any]:
        study, covariance, design = self._study, self._covariance, self._study.about.compared
        numbers = _in_users_units(study, found, covariance, self._inverse_scale)
        table = np.full((len(numbers), 1 + len(design.rows)), np.nan)  # with the constant's column
        table[:, 1 + self._used] = list(numbers.values())
        table[:, self._muddled] = np.nan
        size = (
            None if self._alone else spread(found, covariance, study.options.alpha, study.outcome)
        )
        return {
            "term": list(design.columns),
            **labels.of_columns(design, study.sample),
            **dict(zip(numbers, table[:, 1:].tolist(), strict=True)),
            "spread": size,
        }


def _in_users_units(
    study: Study, found: Effects, covariance: np.ndarray, inverse_scale: np.ndarray
) -> dict[str, np.ndarray]:
    numbers = coefficient_columns(found, study.outcome.scale * inverse_scale, study.options.alpha)
    adjusted = Joint.of(found, study.options).pvalues()
    return numbers | {
        "pvalue_adjusted": np.where(np.isnan(numbers["pvalue"]), np.nan, adjusted),
        "sd": np.sqrt(np.diag(covariance)) / inverse_scale,
    }


def coefficient_columns(found: Estimates, unit: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
    """Ordinary intervals and p-values. Too few units for the one are too few for the other."""
    margins = found.margins(alpha)
    return {
        "estimate": unit * found.estimate,
        "std_error": unit * found.std_error,
        "conf_low": unit * (found.estimate - margins),
        "conf_high": unit * (found.estimate + margins),
        "pvalue": np.where(np.isnan(margins), np.nan, found.pvalues()),
    }


def _estimable(
    whole: np.ndarray, target: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns to fit, and those among them whose coefficient is not what its name says.

    A column that repeats earlier ones is left out, as in any regression. But if it does so only
    among the rows that the effect is about, as when a factor's reference level lies in one arm,
    the columns that it repeats are measured from it and not from the reference.
    """
    distinct = independent(whole, wanted)
    fit = independent(target, distinct)
    lost = np.setdiff1d(distinct, fit)
    relations = np.linalg.solve(target[np.ix_(fit, fit)], target[np.ix_(fit, lost)])
    return fit, fit[np.any(np.abs(relations) > 1e-6, axis=1)]
