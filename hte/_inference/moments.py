"""The moments that a scan compares: a score's totals in cells, and what it takes to scale them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._inference.bootstrap import ArmSums, LongTail, WorkingVariance, thinned
from hte._inference.features import CellCounts, Cells
from hte._inference.scores import GroupInfluence, InfluenceSums, Score
from hte._inference.study import Study
from hte._input.ranks import CellFamily
from hte._numerics import tuning


@dataclass(frozen=True)
class Moments:
    """A score's totals in the usable cells. Arrays end in cells by responses."""

    cells: list[tuple[CellFamily, int]]
    share: np.ndarray  # of everyone's information, were all errors alike
    total: np.ndarray
    by_group: np.ndarray
    working: np.ndarray  # the total's working variance
    missed: np.ndarray  # what a long tail may have taken from that


class _Sums(NamedTuple):
    rows: np.ndarray
    influence: InfluenceSums
    in_arms: ArmSums
    information: np.ndarray  # by cell: Σ w ω v and, with sampling weights w, Σ w² ω² v
    tail: np.ndarray


class CellMoments:
    """The first family's cells must make up everyone."""

    def __init__(
        self, study: Study, score: Score, families: Sequence[CellFamily], precision: Columns | None
    ) -> None:
        self._study, self._score, self._everyone = study, score, slice(families[0].size)
        sums_a_group = (sum(f.bins for f in families) + score.n_parameters) * score.width
        most = np.clip(tuning.SCAN_SUMS // sums_a_group, tuning.FEWEST_GROUPS, tuning.MOST_GROUPS)
        # Single precision will do for sums that only make draws.
        single = score.width > 2 and not score.basis.clusters
        self._cells = Cells(families, np.float32 if single else np.float64)
        self._counts = CellCounts(self._cells, score.basis, study.groups(int(most)))
        self._influence = GroupInfluence(score, self._cells, self._counts.groups)
        self._working = WorkingVariance(score, self._counts.groups, precision)

    def sums(self, block: Block) -> _Sums:
        score, basis = self._score, self._score.basis
        sd = score.factors(block).representer_sd
        squares = [sd * sd / basis.weights(block)]
        if block.weight is not None and basis.precision is None:  # else ω undoes the weights
            squares.append(sd * sd)
        return _Sums(
            self._counts.sums(block),
            self._influence.sums(block),
            self._working.sums(block),
            self._cells.total(block, np.array(squares)),
            LongTail.sums(score, block),
        )

    def conclude(self, sums: _Sums) -> Moments:
        keep, everyone = self._counts.conclude(sums.rows).usable, self._everyone
        influence, pilot = self._influence.conclude(sums.influence), self._study.sample.pilot
        signal, noise = self._cells.finish(sums.information).T[[0, -1], :, None]
        information = signal**2 / np.maximum(noise, 1e-300)
        share = np.minimum(information[keep] / information[everyone].sum(), 1)
        tail = LongTail.of(sums.tail, influence.by_group[:, everyone].sum(axis=1, dtype=float))
        # A cell moves its arms' variances by its part in them.
        missed = signal[keep] / signal[everyone].sum() * tail.missed(influence.total[keep])
        return Moments(
            [self._cells.cells[k] for k in keep],
            share,
            influence.total[keep],
            influence.by_group if len(keep) == len(signal) else influence.by_group[:, keep],
            self._working.of_cells(sums.in_arms, thinned(pilot), self._cells)[keep],
            missed,
        )


def side_by_side(parts: list[Moments]) -> Moments:
    """The same cells under several weightings, each as a response of its own."""
    if len(parts) == 1:
        return parts[0]
    arrays = zip(*(list(vars(each).values())[1:] for each in parts), strict=True)
    return Moments(parts[0].cells, *(np.concatenate(each, axis=-1) for each in arrays))


def net_of_level(m: Moments, levels: CellFamily) -> Moments:
    """Allow for the estimated effect: take from each cell its share of its level's moment."""
    whole = {cell: k for k, (family, cell) in enumerate(m.cells) if family is levels}
    inner = np.arange(len(whole), len(m.cells) if whole else 0)
    cells = [m.cells[k] for k in inner]
    at = np.array([whole[cell // (family.size // levels.size)] for family, cell in cells], np.intp)
    share, variance = m.total[inner, 1:] / m.total[at, 1:], m.working[inner, :1]
    return Moments(
        cells,
        m.share[inner],
        m.total[inner, :1] - share * m.total[at, :1],
        m.by_group[:, inner, :1] - share * m.by_group[:, at, :1],
        (1 - 2 * share) * variance + share**2 * m.working[at, :1],
        0 * share,  # a contrast does not move the whole arm's variance
    )
