"""The moments that a scan compares: a score's totals in cells, and what it takes to scale them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block
from hte._inference import corrections
from hte._inference.cells import CellCounts, Cells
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
    # The total's second and third moments, from both arms' residuals as if rows were independent.
    pooled: np.ndarray
    variance: np.ndarray  # the same, with a small cell's drawn towards everyone's
    third: np.ndarray


class _Sums(NamedTuple):
    """By cell. With weights w, the last two give Kish's factor."""

    rows: np.ndarray
    influence: InfluenceSums
    signal: np.ndarray  # w ω v
    squares: np.ndarray  # w ω² v u²
    cubes: np.ndarray
    twice_weighted: np.ndarray | None  # w² ω² v
    once_weighted: np.ndarray | None  # w ω² v


class CellMoments:
    """The first family's cells must make up everyone."""

    def __init__(self, study: Study, score: Score, families: Sequence[CellFamily]) -> None:
        self._score, self._everyone = score, slice(families[0].size)
        sums_a_group = (sum(f.bins for f in families) + score.n_parameters) * score.width
        most = np.clip(tuning.SCAN_SUMS // sums_a_group, tuning.FEWEST_GROUPS, tuning.MOST_GROUPS)
        # Single precision will do for sums that only make draws.
        single = score.width > 2 and not score.basis.clusters
        self._cells = Cells(families, np.float32 if single else np.float64)
        self._counts = CellCounts(self._cells, score.basis, study.groups(int(most)))
        self._influence = GroupInfluence(score, self._cells, self._counts.groups)

    def sums(self, block: Block) -> _Sums:
        score, total, p = self._score, self._cells.total, self._score.propensity(block)
        u, sd = block.memo(score.errors), score.factors(block).representer_sd[None]
        if score.doubly_robust:  # the residual from one regression for both arms
            u = u + block.memo(score.propensity.residuals) * block.memo(score.effects)
        pooled, square, weighted = sd * u, sd * sd, block.weight is not None
        cubes = pooled * pooled * pooled if score.refits_baseline else pooled[:0]  # else negligible
        return _Sums(
            self._counts.sums(block),
            self._influence.sums(block),
            total(block, square / score.basis.weights(block)),
            total(block, pooled * pooled, 1 / block.weights),
            total(block, cubes, (1 - 2 * p) / np.sqrt(p * (1 - p))),
            total(block, square) if weighted else None,
            total(block, square / block.weights) if weighted else None,
        )

    def conclude(self, sums: _Sums) -> Moments:
        counts, influence = (
            self._counts.conclude(sums.rows),
            self._influence.conclude(sums.influence),
        )
        finish, keep, everyone = self._cells.finish, counts.usable, self._everyone
        signal = noise = finish(sums.signal)  # as ω σ² = 1
        squares = finish(sums.squares)
        if sums.twice_weighted is not None and sums.once_weighted is not None:
            # Squared weights would make the scale move with the moment when sampling depends on
            # y. So each row is weighted once, and the cell's sum by the cell's own Kish factor.
            twice = finish(sums.twice_weighted)
            squares *= twice / np.maximum(finish(sums.once_weighted), 1e-300)
            noise = signal if self._score.basis.precision else twice
        information = signal**2 / np.maximum(noise, 1e-300)
        expected = noise[keep] / noise[everyone].sum() * squares[everyone].sum(axis=0)
        return Moments(
            [self._cells.cells[k] for k in keep],
            np.minimum(information[keep] / information[everyone].sum(), 1),
            influence.total[keep],
            influence.by_group if len(keep) == len(signal) else influence.by_group[:, keep],
            squares[keep],
            corrections.pulled_variance(squares[keep], expected, counts.rows[keep].min(axis=1)),
            finish(sums.cubes)[keep] if self._score.refits_baseline else 0 * expected,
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
    share, variance = m.total[inner, 1:] / m.total[at, 1:], m.variance[inner, :1]
    return Moments(
        cells,
        m.share[inner],
        m.total[inner, :1] - share * m.total[at, :1],
        m.by_group[:, inner, :1] - share * m.by_group[:, at, :1],
        0 * share,
        np.maximum(
            (1 - 2 * share) * variance + share**2 * m.variance[at, :1], tuning.LEAST_PULL * variance
        ),
        0 * share,
    )
