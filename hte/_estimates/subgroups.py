"""Effects in a few readable subgroups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._inference.cells import Cells
from hte._inference.effects import Effects, effects
from hte._inference.joint import Joint
from hte._inference.study import Study
from hte._numerics import tuning
from hte._sample import cells
from hte._sample.cells import Family
from hte._sample.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Chosen:
    """Some cells, as features: everyone first."""

    cells: list[tuple[Family, int]]

    def __call__(self, block: Block) -> np.ndarray:
        return np.array(
            [family.members[cell].take(block.memo(family)) for family, cell in self.cells]
        )


def _families(study: Study, paired: bool) -> list[Family]:
    """Quarters, or thirds or halves in a small sample; then pairs of halves."""
    # Exact ranks, so that a label's cut points are the ones used.
    ranks = [Ranks(rank.variable, study.sample.pilot) for rank in study.sample.subgroup_ranks]
    parts = int(
        np.clip(min(study.sample.arm_rows) // (2 * tuning.CELL_ROWS), 2, tuning.SUBGROUP_PARTS)
    )
    return cells.families(
        ranks, [parts], [2] if paired and len(ranks) <= tuning.PAIRED_SUBGROUPS else []
    )


def _estimate(study: Study) -> tuple[Chosen, np.ndarray, Effects, Effects]:
    """The subgroups after everyone, their sizes, effects and differences from the average."""
    candidates = Cells(_families(study, paired=True))
    counts = study.rows.run(candidates.counts(study.basis, study.groups()))
    found = [candidates.cells[k] for k in counts.usable]
    sizes = counts.rows[counts.usable].sum(axis=1)
    keep = np.flatnonzero(study.moved_by_instrument(Chosen(found)) | (np.arange(len(found)) == 0))
    # Everyone is the only row when there are no subgroups, and otherwise the reference.
    keep = np.append(keep, 0) if len(keep) == 1 else keep
    chosen, identity = Chosen([found[k] for k in keep]), np.eye(len(keep))
    contrast = np.vstack([identity[1:], identity[1:] - identity[0]])
    both = study.rows.run(effects(study.effect_score, chosen, study.groups(), contrast))
    own, differences = (both.take(half) for half in np.split(np.arange(len(contrast)), 2))
    return replace(chosen, cells=chosen.cells[1:]), np.take(sizes, keep[1:]), own, differences


def subgroups(study: Study) -> dict[str, Any]:
    chosen, sizes, own, differences = _estimate(study)
    joint, scale = Joint.of(own, study.options), study.outcome.scale
    margins = joint.margins(study.options.alpha)
    alone = not chosen.cells[0][0].cuts
    return {
        "subgroup": [family.label(cell) for family, cell in chosen.cells],
        "nobs": sizes.astype(int).tolist(),
        "estimate": (scale * own.estimate).tolist(),
        "std_error": (scale * own.std_error).tolist(),
        "conf_low": (scale * (own.estimate - margins)).tolist(),
        "conf_high": (scale * (own.estimate + margins)).tolist(),
        "pvalue_zero": joint.pvalues().tolist(),
        "pvalue_average": [1.0] if alone else Joint.of(differences, study.options).pvalues().tolist(),
    }


def most_striking(study: Study, null: str) -> dict[str, Any]:
    """The subgroup furthest from a rejected series null, and on which side it lies."""
    if not study.sample.large:
        chosen, _, own, differences = _estimate(study)
        judged = own if null == "zero" else differences
        found, departure = chosen.cells, judged.estimate / np.maximum(judged.std_error, 1e-12)
    else:
        found, departure = _fitted_departures(study, null)
    exposure = study.about.exposure

    def bears_on_null(family: Family) -> bool:
        """With an exposure, a pair of cuts would mix the two sources of variation."""
        variables = [cut.ranks.variable for cut in family.cuts]
        if null == "zero" or exposure is None:
            return bool(variables)
        return len(variables) == 1 and (variables[0] == exposure) == (null == "exposure")

    relevant = np.array([bears_on_null(family) for family, _ in found])
    if not relevant.any():
        return {}
    best = int(np.argmax(np.where(relevant, np.abs(departure), -1)))
    family, cell = found[best]
    return {
        "subgroup": family.label(cell),
        "direction": "above" if departure[best] > 0 else "below",
    }


def _fitted_departures(study: Study, null: str) -> tuple[list[tuple[Family, int]], np.ndarray]:
    """In a large sample the fitted effects on the pilot rows tell, without another pass."""
    pilot, scores = study.sample.pilot, study.effect_score
    target = scores.factors(pilot)[0]
    outcome, taken = target * scores.model.effects(pilot)
    if null != "zero":
        outcome = outcome - taken * outcome.sum() / taken.sum()
    found, departure = [], []
    for family in _families(study, paired=False):
        total, size = (
            family.members @ np.bincount(family(pilot), v, family.atoms) for v in (outcome, target)
        )
        spread = size if null == "zero" else size * (1 - size / target.sum())
        found += [(family, cell) for cell in range(family.size)]
        departure += list(total / np.sqrt(np.maximum(spread, 1e-9)))
    return found, np.array(departure)
