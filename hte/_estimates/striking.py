"""The subgroup that a series test's ``details`` name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hte._engine.passes import Rows
from hte._estimates.subgroups import table_rows
from hte._inference import corrections
from hte._inference.cells import Cells
from hte._inference.scores import GroupInfluence
from hte._inference.study import Study
from hte._input.ranks import CellFamily


def most_striking(study: Study, nulls: Sequence[str]) -> dict[str, dict[str, Any]]:
    """For each rejected series null, the subgroup furthest from it, and on which side it lies.

    Only the pilot is read. It gives each subgroup's fitted effect, which rests on all the rows,
    and its own share of the correction that the residuals make to that fit.
    """
    pilot, score = Rows.of(study.sample.pilot), study.effect_score
    chosen = pilot.run(table_rows(study)).indicators
    if not chosen.cells[1][0].cuts:
        return {}

    cells = Cells(list(dict.fromkeys(family for family, _ in chosen.cells)))
    places = {cell: place for place, cell in enumerate(cells.cells)}
    keep = [places[cell] for cell in chosen.cells]
    totals = pilot.run(GroupInfluence(score, cells, study.groups()))
    fitted = cells.finish(
        pilot.total(lambda b: cells.total(b, b.memo(score.effects), score.factors(b).target))
    )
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
            found[null] = {"subgroup": family.region(cell).key, "direction": direction}
    return found


def _bears_on(study: Study, null: str, family: CellFamily) -> bool:
    """With an exposure, a pair of cuts would mix the two sources of variation."""
    exposure, variables = study.about.exposure, [cut.ranks.variable for cut in family.cuts]
    if null == "zero" or exposure is None:
        return True
    return len(variables) == 1 and (variables[0] == exposure) == (null == "exposure")
