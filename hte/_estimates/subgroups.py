"""Effects in a few readable subgroups."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hte._engine.blocks import Block
from hte._engine.passes import Rows
from hte._estimates.subgroup_tests import SubgroupTests, TestSums
from hte._inference.cells import CellCounts, Cells
from hte._inference.effects import Ratios
from hte._inference.features import Dense
from hte._inference.population import target_ranks
from hte._inference.study import Study
from hte._input.ranks import CellFamily, families_of
from hte._numerics import tuning


@dataclass(frozen=True, eq=False)
class Chosen:
    """Some cells, as features."""

    cells: list[tuple[CellFamily, int]]

    def __call__(self, block: Block) -> np.ndarray:
        return np.array(
            [family.members[cell].take(block.memo(family)) for family, cell in self.cells]
        )


def families(study: Study) -> list[CellFamily]:
    """Everyone; quarters, or thirds or halves in a small sample; then pairs of halves."""
    ranks = [target_ranks(study, rank.variable) for rank in study.sample.subgroup_ranks]
    for each in ranks:
        each.reach(*study.sample.x_range[each.variable.row])
    parts = int(
        np.clip(min(study.sample.arm_rows) // (2 * tuning.CELL_ROWS), 2, tuning.SUBGROUP_PARTS)
    )
    return families_of(ranks, [parts], [2] if len(ranks) <= tuning.PAIRED_SUBGROUPS else [])


class Usable(NamedTuple):
    """Everyone, and the subgroups whose effect can be estimated."""

    chosen: Chosen
    taken: np.ndarray  # their untreated and treated rows
    events: np.ndarray  # those of them whose outcome is not zero
    treated_mean: np.ndarray  # the treated rows' own, in standard units
    left_out: list[tuple[tuple[CellFamily, int], str]]  # each other subgroup, with the reason

    @property
    def families(self) -> list[CellFamily]:
        """Each subgroup's."""
        return [family for family, _ in self.chosen.cells[1:]]


class _Observed(NamedTuple):
    taken: np.ndarray
    events: np.ndarray
    treated: np.ndarray  # their weighted outcomes, and their weights


def usable(study: Study, rows: Rows) -> Usable:
    """A subgroup needs enough of both arms and, with an instrument, a first stage."""
    candidates, basis, outcome = Cells(families(study)), study.basis, study.outcome

    def observed_sums(block: Block) -> _Observed:
        arms = np.array([1.0 - block.w, block.w]) * block.memo(basis.comparable)
        weights = arms[1] * block.weights
        values = np.vstack([arms, arms * (block.y != 0), weights * outcome(block), weights])
        return _Observed(*np.hsplit(candidates.total(block, values), 3))

    counts = CellCounts(candidates, basis, study.groups())
    assigned, observed = rows.totals([counts.sums, observed_sums])
    kept = large = counts.conclude(assigned).usable
    if study.instrumented:
        cells = Chosen([candidates.cells[k] for k in large])
        kept = large[study.moved_by_instrument(cells, rows) | (large == 0)]
    few = f"fewer than {tuning.CELL_ROWS} rows"
    few += f" or {tuning.CELL_CLUSTERS} clusters" * bool(study.sample.n_clusters) + " in an arm"
    weak = f"a weak instrument (first-stage F under {tuning.WEAK_F:g})"
    taken, events, treated = map(candidates.finish, observed)
    left_out = [
        (candidates.cells[k], weak if k in large else few)
        for k in np.setdiff1d(np.arange(len(taken)), kept)
        if taken[k].any() or len(candidates.cells[k][0].cuts) == 1  # a pair may be empty
    ]
    total, weight = treated[kept].T
    return Usable(
        Chosen([candidates.cells[k] for k in kept]),
        taken[kept].round().astype(int),
        events[kept].round().astype(int),
        total / np.where(weight > 0, weight, np.nan),
        left_out,
    )


def table_rows(study: Study) -> Usable:
    """Where there is no subgroup, everyone is the only row, besides being the reference."""
    found = usable(study, study.rows)
    if len(found.chosen.cells) > 1:
        return found
    twice = (each[[0, 0]] for each in (found.taken, found.events, found.treated_mean))
    return Usable._make([Chosen(found.chosen.cells * 2), *twice, found.left_out])


def arm_means(study: Study, cells: Usable, effect: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Control and treated by cells, in the user's units, from the effects on y and on w·y."""
    if study.target == "treated" and not study.instrumented:
        treated = cells.treated_mean  # which is observed
    return study.outcome.centre + study.outcome.scale * np.array([treated - effect, treated])


class _Sums(NamedTuple):
    tests: TestSums
    scores: np.ndarray  # cells by the responses y, w·y and w


class Subgroups:
    """Each subgroup's counts, means and effect, and the tests on the scale of differences."""

    def __init__(self, study: Study) -> None:
        self._study, self._cells, self._score = study, table_rows(study), study.treated_score
        self._effects = Ratios(study.rows, study.effect_score, self._cells.chosen)
        self._tests = SubgroupTests(study, self._effects, self._cells.families)

    def sums(self, block: Block) -> _Sums:
        scores = Dense(self._cells.chosen).total(block, self._score(block))
        return _Sums(self._tests.sums(block), scores)

    def conclude(self, totals: _Sums) -> dict[str, Any]:
        study, cells, (_, on_wy, on_w) = self._study, self._cells, totals.scores.T
        means = arm_means(study, cells, self._effects.estimate, on_wy / on_w)[:, 1:]
        found, (control, treated) = cells.chosen.cells[1:], cells.taken[1:].T
        names = [_names(family) for family in cells.families]
        effects = self._tests.effects(totals.tests)
        return {
            "subgroup": [family.region(cell).key for family, cell in found],
            "printed": [family.region(cell).label for family, cell in found],
            "variable": [":".join(each) for each in names],
            "level": [family.region(cell).level for family, cell in found],
            "set": [each[0] if len(each) == 1 else "" for each in names],  # what by= can name
            "nobs": (treated if study.target == "treated" else treated + control).tolist(),
            "n_treated": treated.tolist(),
            "n_control": control.tolist(),
            "mean_treated": means[1].tolist(),
            "mean_control": means[0].tolist(),
            "events": cells.events[:, ::-1].tolist(),  # treated and control; everyone's first
            "left_out": [
                (_names(family), family.region(cell).label, reason)
                for (family, cell), reason in cells.left_out
            ],
            **self._tests.stored(totals.tests, effects, study.outcome.scale, "<f8"),
        }


def _names(family: CellFamily) -> list[str]:
    return [cut.ranks.variable.name for cut in family.cuts]
