"""Strata: which are kept, each one's treated share, and the units that they are resampled in.

The variance is Pashley and Miratrix's hybrid. A stratum with few units in either arm cannot
give its own variance, so it becomes one unit. In larger strata the units stay as they were.
"""

from dataclasses import dataclass, replace

import numpy as np

from hte._engine.blocks import Block
from hte._engine.parallel import Parts
from hte._errors import TooThin
from hte._numerics import tuning


@dataclass(frozen=True, eq=False)
class Strata:
    share: np.ndarray  # of each stratum's weight that is treated
    restore: np.ndarray  # the variance lost to its mean, u / (u - 1) for u units; 1 if it is whole
    # The units in each of its two cells, within which influence is centred; infinite for none.
    cells: np.ndarray
    by_arm: bool  # whether those cells are the arms; else the first holds every unit
    assignments: int  # the number of separate assignments to an arm
    clusters: int | None  # the user's, before any were merged

    def __len__(self) -> int:
        return len(self.share)

    def cell(self, block: Block) -> np.ndarray:
        return 2 * numbers(block) + self.by_arm * block.z


def numbers(block: Block) -> np.ndarray:
    assert block.stratum is not None
    return block.stratum


def stratified(
    parts: Parts[Block], name: str, clustered: bool
) -> tuple[Parts[Block], Strata, tuple[int, str]]:
    """The rows with `cluster` set to their unit, the strata, and the rows dropped and why."""
    tallies = parts.collect(lambda part: _tally(part, clustered))
    mass, rows = (_padded_sum([tally[k] for tally in tallies]) for k in (0, 1))
    kept = rows.min(axis=1) > 0
    if not kept.any():
        remedy = f"If treatment was assigned by {name}, put it after || as the cluster instead."
        if ", " in name:
            remedy = (
                "Each combination is one stratum; these are not two-way fixed effects. For units "
                'followed over periods, pass panel=("unit", "period") in place of strata=.'
            )
        raise TooThin(
            f"No stratum of {name!r} has both arms, so no effect can be estimated within one. "
            + remedy
        )
    renumbered, units = np.cumsum(kept) - 1, rows[kept]
    size, by_arm, nested, clusters = units.sum(axis=1), True, True, None
    assignments = int(size.sum())
    if clustered:
        cluster, cell = _distinct_pairs(*np.hstack([tally[2] for tally in tallies]))
        cluster, cell = cluster[kept[cell // 2]], cell[kept[cell // 2]]
        stratum, clusters = renumbered[cell // 2], len(np.unique(cluster))
        units = np.bincount(2 * stratum + cell % 2, minlength=units.size).reshape(-1, 2)
        size = np.bincount(_distinct_pairs(cluster, stratum)[1])
        nested, by_arm = size.sum() == clusters, units.sum() == clusters
        assignments = clusters if by_arm else assignments
    # Clusters that contain or cross strata stay the units. A lone stratum is no stratum.
    whole = (units.min(axis=1) < tuning.CELL_CLUSTERS) & nested & (len(units) > 1)
    cells = units if by_arm else np.column_stack([size, size])
    strata = Strata(
        mass[kept, 1] / mass[kept].sum(axis=1),
        np.where(whole | (size == 1), 1, size / np.maximum(size - 1, 1)),
        np.where((whole | (not nested))[:, None] | (cells < 2), np.inf, cells).ravel(),
        by_arm,
        assignments,
        clusters,
    )

    def recoded(part: Block, start: int) -> Block:
        given = _clusters(part) if clustered else None
        part = replace(part, cluster=start + np.arange(len(part)) if given is None else given)
        part = replace(part, given_cluster=given)
        if not kept.all():
            part = part.numbered().take(np.flatnonzero(kept[numbers(part)]))
        stratum = renumbered[numbers(part)] if not kept.all() else numbers(part)
        unit = np.where(whole[stratum], stratum, len(whole) + part.unit)
        return replace(part, stratum=stratum, cluster=unit if clustered or whole.any() else None)

    starts = np.cumsum([0, *(int(tally[1].sum()) for tally in tallies[:-1])]).tolist()
    lost = int(np.count_nonzero(rows[~kept].sum(axis=1)))
    reason = f"in {lost:,} {'stratum' if lost == 1 else 'strata'} with one arm only"
    return parts.apply(recoded, starts), strata, (int(rows[~kept].sum()), reason)


def _clusters(part: Block) -> np.ndarray | None:
    return part.cluster if part.given_cluster is None else part.given_cluster


def _tally(part: Block, clustered: bool) -> tuple[np.ndarray, ...]:
    """Weight and rows by stratum and arm, and each cluster's distinct such cells."""
    cell = 2 * numbers(part).astype(np.intp) + part.z.astype(np.intp)
    pairs = _distinct_pairs(np.asarray(_clusters(part)), cell) if clustered else cell[:0]
    return np.bincount(cell, part.weights), np.bincount(cell), pairs


def _distinct_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In two rows, sorted. As one number a pair sorts many times faster than as a column."""
    width = int(second.max(initial=0)) + 1
    keys = np.sort(first.astype(np.int64) * width + second)
    return np.array(np.divmod(keys[np.diff(keys, prepend=-1) != 0], width))


def _padded_sum(counts: list[np.ndarray]) -> np.ndarray:
    length = max(map(len, counts))
    padded = [np.pad(each, (0, length + length % 2 - len(each))) for each in counts]
    return np.sum(padded, axis=0).reshape(-1, 2)
