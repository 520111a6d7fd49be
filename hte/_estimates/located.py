"""Where a rejected null fails, and the effect there."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._engine.plans import Plan, together
from hte._engine.rows import Rows
from hte._errors import Unsupported
from hte._estimates.subgroups import usable
from hte._hypotheses import SIDE, response_order
from hte._inference import corrections, influence
from hte._inference.cells import Cells
from hte._inference.effects import effects
from hte._inference.scores import fitted_score
from hte._inference.study import Study
from hte._methods.base import Finding
from hte._nuisance.responses import shortfall
from hte._sample.cells import Family


def most_striking(study: Study, nulls: Sequence[str]) -> dict[str, dict[str, Any]]:
    """For each rejected series null, the subgroup furthest from it, and on which side it lies.

    Only the pilot is read. It gives each subgroup's fitted effect, which rests on all the rows,
    and its own share of the correction that the residuals make to that fit.
    """
    pilot, score = Rows.of(study.sample.pilot), study.effect_score
    chosen = pilot.run(usable(study)).chosen
    if len(chosen.cells) == 1:
        return {}

    cells = Cells(list(dict.fromkeys(family for family, _ in chosen.cells)))
    places = {cell: place for place, cell in enumerate(cells.cells)}
    keep = [places[cell] for cell in chosen.cells]

    def sums(block: Block) -> Iterator[np.ndarray]:
        yield cells.total(block, block.memo(score.model.effects), score.factors(block).target)

    fit: Plan[np.ndarray] = Plan(sums, cells.finish)
    totals, fitted = pilot.run(together(influence.by_group(score, cells, study.groups()), fit))
    blend = fitted + len(study.sample.pilot) / study.sample.n * (totals.total - fitted)
    outcome, taken = blend[keep].T
    effect, parts = outcome / taken, totals.by_group[:, keep]
    errors = (parts[:, :, 0] - effect * parts[:, :, 1]) / taken
    own = np.sum(errors**2, axis=0)
    usual = own[0] * np.abs(taken[0] / taken)  # were the subgroup as noisy as everyone
    floor = corrections.variance_floor(np.ones_like(own), own, usual, 0 * own)[1:]
    from_zero = effect[1:] / np.sqrt(floor * own[1:] + 1e-24)
    apart = np.sum((errors[:, 1:] - errors[:, :1]) ** 2, axis=0)
    from_average = (effect[1:] - effect[0]) / np.sqrt(floor * apart + 1e-24)
    found = {}
    for null in nulls:
        departure = from_zero if null == "zero" else from_average
        relevant = np.array([_bears_on(study, null, family) for family, _ in chosen.cells[1:]])
        if relevant.any():
            best = int(np.argmax(np.where(relevant, np.abs(departure), -1)))
            family, cell = chosen.cells[1 + best]
            direction = "above" if departure[best] > 0 else "below"
            found[null] = {"subgroup": family.label(cell), "direction": direction}
    return found


def _bears_on(study: Study, null: str, family: Family) -> bool:
    """With an exposure, a pair of cuts would mix the two sources of variation."""
    exposure, variables = study.about.exposure, [cut.ranks.variable for cut in family.cuts]
    if null == "zero" or exposure is None:
        return True
    return len(variables) == 1 and (variables[0] == exposure) == (null == "exposure")


def where(study: Study, null: str, finding: Finding) -> dict[str, Any]:
    """The effect in each of a finding's places: on the mean, or on the shortfall at a level.

    The intervals are ordinary ones, which do not allow for the search.
    """
    places, score, unit = finding.places, study.effect_score, study.outcome.scale
    labels, threshold = [each.label for each in places], finding.details.get("threshold", math.inf)

    def inside(block: Block) -> np.ndarray:
        return np.array([place(block) for place in places], dtype=float)

    def counts(block: Block) -> Iterator[np.ndarray]:
        arms = np.array([~block.z, block.z]) & block.memo(score.model.basis.comparable)
        yield block.memo(inside) @ arms.T

    (rows,) = study.rows.total(counts)
    if rows.min() < 2:
        raise Unsupported(f'"{labels[rows.min(axis=1).argmin()]}" has too few rows in one arm')
    if not (moved := study.moved_by_instrument(inside)).all():
        raise Unsupported(f'the instrument is too weak for "{labels[moved.argmin()]}"')
    sign = SIDE.get(null, 0)
    if math.isfinite(threshold):
        order = response_order(null, study.options.order)
        scale, unit = unit, unit ** (order - 1) * math.factorial(order - 1)
        upper = study.options.upper_tail(order)
        sign *= 1 if upper else -1

        def response(block: Block) -> np.ndarray:
            beyond = shortfall(block.y, np.array([threshold]), order, scale, upper)
            return np.vstack([beyond, block.w])

        score = study.rows.run(fitted_score(study.propensity, response, study.target))
    found = study.rows.run(effects(score, inside, study.groups()))
    if sign * found.estimate[0] < 0:
        raise Unsupported("the evidence comes from weighted rows, and no one subgroup shows it")
    estimate, margin = unit * found.estimate, unit * found.margins(study.options.alpha)
    return {
        "subgroup": labels,
        "nobs": rows.sum(axis=1).round().astype(int).tolist(),
        "estimate": estimate.tolist(),
        "std_error": (unit * found.std_error).tolist(),
        "conf_low": (estimate - margin).tolist(),
        "conf_high": (estimate + margin).tolist(),
        "threshold": threshold if math.isfinite(threshold) else None,
    }
