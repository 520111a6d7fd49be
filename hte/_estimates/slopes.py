"""How the effect changes with each compared column."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.plans import Plan, together
from hte._errors import Unsupported
from hte._estimates import labels
from hte._estimates.spread import spread
from hte._inference import projection
from hte._inference.effects import Effects, Estimates
from hte._inference.joint import Joint
from hte._inference.study import Study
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


def slopes(study: Study, alone: bool = False) -> Plan[dict[str, Any]]:
    """The best linear fit in all the compared terms with its `spread`, or each term's own fit."""
    design, score = study.about.compared, study.effect_score
    if not design.terms:
        raise Unsupported("there are no covariates to compare over; add some after the bar")
    columns = _Standardised(design.rows, *standardiser(study.sample.pilot.x[design.rows]))
    every = np.arange(1, 1 + len(design.rows))
    terms = np.split(every, np.cumsum([len(term.rows) for term in design.terms])[:-1])
    wanted = [np.append(0, some) for some in (terms if alone else [every])]

    def solve(sums: list[Any]) -> Plan[dict[str, Any]]:
        (m, v), (whole, target) = sums
        fits, muddled = zip(*(_estimable(whole, target, some) for some in wanted), strict=True)
        used = np.concatenate([fit[1:] for fit in fits]) - 1
        if len(used) == 0:
            raise Unsupported("no covariate varies within both arms")
        if any(np.linalg.eigvalsh(m[np.ix_(fit, fit)])[0] <= 1e-12 * m[0, 0] for fit in fits):
            raise Unsupported(
                "the instrument is too weak at some values of the covariates; compare over fewer "
                "with by="
            )
        covariance = partial_out(target, 1)[np.ix_(used, used)] / target[0, 0]

        def finish(found: Effects) -> dict[str, Any]:
            numbers = _in_users_units(study, found, covariance, columns.inverse_scale[used, 0])
            table = np.full((len(numbers), 1 + len(every)), np.nan)  # with the constant's column
            table[:, 1 + used] = list(numbers.values())
            table[:, np.concatenate(muddled)] = np.nan
            size = None if alone else spread(found, covariance, study.options.alpha, study.outcome)
            return {
                "term": list(design.columns),
                **labels.of_columns(design, study.sample),
                **dict(zip(numbers, table[:, 1:].tolist(), strict=True)),
                "spread": size,
            }

        coefficients = projection.solved(m, v, list(fits))
        return projection.with_influence(score, columns, coefficients, study.groups()).then(finish)

    return together(projection.normal_equations(score, columns), _grams(study, columns)).then(solve)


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


def _grams(study: Study, columns: Columns) -> Plan[tuple[np.ndarray, np.ndarray]]:
    """The columns' sums of squares over all the rows, and over those that the effect is about."""
    score = study.effect_score

    def sums(block: Block) -> Iterator[np.ndarray]:
        yield weighted_gram(block.memo(columns), block.weight)
        yield weighted_gram(block.memo(columns), score.factors(block).target)

    return Plan(sums, lambda whole, target: (whole, target))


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
