"""Effects in a few readable subgroups."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hte._engine.blocks import Block
from hte._engine.rows import Rows
from hte._estimates.base import Estimator
from hte._inference.cells import CellCounts, Cells
from hte._inference.effects import Ratios
from hte._inference.estimates import Effects, Estimates
from hte._inference.joint import Joint, largest_draws
from hte._inference.population import target_ranks
from hte._inference.study import Study
from hte._numerics import tuning
from hte._sample import cells
from hte._sample.cells import Family


@dataclass(frozen=True, eq=False)
class Chosen:
    """Some cells, as features."""

    cells: list[tuple[Family, int]]

    def __call__(self, block: Block) -> np.ndarray:
        return np.array(
            [family.members[cell].take(block.memo(family)) for family, cell in self.cells]
        )


def families(study: Study) -> list[Family]:
    """Everyone; quarters, or thirds or halves in a small sample; then pairs of halves."""
    ranks = [target_ranks(study, rank.variable) for rank in study.sample.subgroup_ranks]
    for each in ranks:
        each.reach(*study.sample.x_range[each.variable.row])
    parts = int(
        np.clip(min(study.sample.arm_rows) // (2 * tuning.CELL_ROWS), 2, tuning.SUBGROUP_PARTS)
    )
    return cells.families(ranks, [parts], [2] if len(ranks) <= tuning.PAIRED_SUBGROUPS else [])


class Usable(NamedTuple):
    """Everyone, and the subgroups whose effect can be estimated."""

    chosen: Chosen
    taken: np.ndarray  # their untreated and treated rows
    left_out: list[tuple[tuple[Family, int], str]]  # each other subgroup, with the reason


def usable(study: Study, rows: Rows) -> Usable:
    """A subgroup needs enough of both arms and, with an instrument, a first stage."""
    candidates, basis = Cells(families(study)), study.basis

    def taken_sums(block: Block) -> np.ndarray:
        arms = np.array([1.0 - block.w, block.w])
        return candidates.total(block, arms * block.memo(basis.comparable))

    counts = CellCounts(candidates, basis, study.groups())
    assigned, taken = rows.totals([counts.sums, taken_sums])
    kept = large = counts.conclude(assigned).usable
    if study.instrumented:
        cells = Chosen([candidates.cells[k] for k in large])
        kept = large[study.moved_by_instrument(cells, rows) | (large == 0)]
    few = f"fewer than {tuning.CELL_ROWS} rows"
    few += f" or {tuning.CELL_CLUSTERS} clusters" * bool(study.sample.n_clusters) + " in an arm"
    weak = f"a weak instrument (first-stage F under {tuning.WEAK_F:g})"
    taken = candidates.finish(taken)
    left_out = [
        (candidates.cells[k], weak if k in large else few)
        for k in np.setdiff1d(np.arange(len(taken)), kept)
        if taken[k].any() or len(candidates.cells[k][0].cuts) == 1  # a pair may be empty
    ]
    return Usable(Chosen([candidates.cells[k] for k in kept]), taken[kept], left_out)


class Subgroups(Estimator):
    """All that `table` needs: each subgroup's effect, and its difference from everyone's."""

    def __init__(self, study: Study) -> None:
        self._study, (chosen, taken, self._left_out) = study, usable(study, study.rows)
        if len(chosen.cells) == 1:  # everyone is then the only row, besides being the reference
            chosen, taken = Chosen(chosen.cells * 2), taken[[0, 0]]
        self._chosen, self._taken, identity = chosen, taken, np.eye(len(chosen.cells))
        contrast = np.vstack([identity[1:], identity[1:] - identity[0]])
        self.errors = Ratios(study.rows, study.effect_score, chosen, contrast).errors(
            study.groups()
        )

    def describe(self, found: Effects) -> dict[str, Any]:
        own, differences = map(found.take, np.split(np.arange(len(found.estimate)), 2))
        left_out = [
            ([cut.ranks.variable.name for cut in family.cuts], family.printed(cell), reason)
            for (family, cell), reason in self._left_out
        ]
        described = _described(self._study, self._chosen, self._taken, own, differences)
        return described | {"left_out": left_out}


def _described(
    study: Study, chosen: Chosen, taken: np.ndarray, own: Effects, differences: Effects
) -> dict[str, Any]:
    found, (control, treated) = chosen.cells[1:], taken[1:].T.round().astype(int)
    names = [[cut.ranks.variable.name for cut in family.cuts] for family, _ in found]
    # A variable's own groups are one set. The pairs, which `table` keeps all or none of, are one.
    sets = [each[0] if len(each) == 1 else "" for each in names]
    members = {name: np.flatnonzero(np.array(sets) == name) for name in sets}

    def stored(these: Effects) -> dict[str, Any]:
        largest = largest_draws(these, study.options, list(members.values()))
        return {
            "estimate": (study.outcome.scale * these.estimate).tolist(),
            "std_error": (study.outcome.scale * these.std_error).tolist(),
            "df": these.df.tolist(),
            "largest": dict(zip(members, largest.tolist(), strict=True)),
        }

    return {
        "subgroup": [family.label(cell) for family, cell in found],
        "printed": [family.printed(cell) for family, cell in found],
        "variable": [":".join(each) for each in names],
        "level": [family.level(cell) for family, cell in found],
        "set": sets,
        "nobs": (treated if study.target == "treated" else treated + control).tolist(),
        "n_treated": treated.tolist(),
        "n_control": control.tolist(),
        "own": stored(own),
        "differences": stored(differences),
    }


def table(
    found: dict[str, Any], variables: Collection[str] | None, joint: bool, alpha: float
) -> dict[str, Any]:
    """The rows of `subgroups` for some variables, or all; if `joint`, over just those rows."""
    sets = set(found["set"] if variables is None else variables)
    rows = [row for row, name in enumerate(found["set"]) if name in sets]

    def inference(stored: dict[str, Any]) -> tuple[Estimates, Estimates | Joint]:
        each = Estimates(*(np.array(stored[key])[rows] for key in ("estimate", "std_error", "df")))
        largest = np.max([stored["largest"][name] for name in sets], axis=0)
        return each, Joint(each, largest) if joint else each

    def columns(*names: str) -> dict[str, Any]:
        return {name: [found[name][row] for row in rows] for name in names}

    (own, against_zero), (_, against_average) = map(inference, (found["own"], found["differences"]))
    margins, alone = against_zero.margins(alpha), found["variable"] == [""]
    return {
        **columns("subgroup", "nobs"),
        "estimate": own.estimate,
        "std_error": own.std_error,
        "conf_low": own.estimate - margins,
        "conf_high": own.estimate + margins,
        "pvalue_zero": against_zero.pvalues(),
        "pvalue_average": [1.0] if alone else against_average.pvalues(),
        **columns("variable", "level", "n_treated", "n_control", "printed"),
    }
