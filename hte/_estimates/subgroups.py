"""Effects in a few readable subgroups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._inference.effects import Effects, Joint, Ratios, moved_by_instrument
from hte._inference.study import Study
from hte._models.moments import Counts
from hte._models.scores import effect_scores
from hte._sample import cells
from hte._sample.cells import Family
from hte._sample.ranks import Ranks

MOST_PAIRED = 6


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
    ranks = [Ranks(rank.variable, study.sample.pilot) for rank in study.subgroup_ranks()]
    parts = int(np.clip(min(study.sample.arm_rows) // 20, 2, 4))
    return cells.families(ranks, [parts], [2] if paired and len(ranks) <= MOST_PAIRED else [])


def _estimate(study: Study) -> tuple[Chosen, np.ndarray, Effects, Effects]:
    """The subgroups after everyone, their sizes, effects and differences from the average."""
    families, scores = _families(study, paired=True), effect_scores(study)
    counts = Counts(study.groups(), study.sample.n_clusters is not None)

    def count(block: Block) -> Iterator[np.ndarray]:
        return (
            counts.of(block, f, f(block), block.memo(scores.basis.comparable)) for f in families
        )

    found, sizes = [], []
    for family, counted in zip(families, study.rows.total(count), strict=True):
        usable = counts.usable(counted, family, family.members)
        found += [(family, int(cell)) for cell in usable]
        sizes += (family.members[usable] @ counted.sum(axis=(0, 1))).tolist()
    keep = np.flatnonzero(moved_by_instrument(study, Chosen(found)) | (np.arange(len(found)) == 0))
    # Everyone is the only row when there are no subgroups, and otherwise the reference.
    keep = np.append(keep, 0) if len(keep) == 1 else keep
    chosen, identity = Chosen([found[k] for k in keep]), np.eye(len(keep))
    contrast = np.vstack([identity[1:], identity[1:] - identity[0]])
    effects = Ratios(scores, chosen).effects(study, joint=True, contrast=contrast)
    own, differences = (effects.take(half) for half in np.split(np.arange(len(contrast)), 2))
    return replace(chosen, cells=chosen.cells[1:]), np.take(sizes, keep[1:]), own, differences


def subgroups(study: Study) -> dict[str, Any]:
    chosen, sizes, own, differences = _estimate(study)
    joint, scale = Joint(study, own), study.outcome.scale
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
        "pvalue_average": [1.0] if alone else Joint(study, differences).pvalues().tolist(),
    }


def most_striking(study: Study, null: str) -> dict[str, Any]:
    """The subgroup furthest from a rejected series null, and on which side it lies."""
    if study.rows.whole is not None:
        chosen, _, own, differences = study.shared("subgroups", lambda: _estimate(study))
        effects = own if null == "zero" else differences
        found, departure = chosen.cells, effects.estimate / np.maximum(effects.std_error, 1e-12)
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
    pilot, scores = study.sample.pilot, effect_scores(study)
    target = scores.factors(pilot)[0]
    outcome, taken = target * scores.effects(pilot)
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
