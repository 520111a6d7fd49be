"""Sums within groups of rows: clusters, or the random pools that stand in for many units."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hte._engine.blocks import BLOCK_ROWS, Block
from hte._numerics.regression import by_label, gram_matrix

SLAB = 8  # columns of a block that fit a core's own cache


def scramble(values: np.ndarray, salt: int = 0) -> np.ndarray:
    """A well-mixed 64-bit hash of whole numbers (the SplitMix64 finaliser)."""
    mixed = values.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(salt)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@dataclass(frozen=True)
class BootstrapClusters:
    """Each unit its own group or, past `most` units, units pooled at random.

    Pooling by row number would make groups alike in outcome or arm on sorted data.
    """

    units: int
    salt: int
    most: int

    @property
    def count(self) -> int:
        return min(self.units, self.most)

    def __call__(self, block: Block) -> np.ndarray:
        if self.units <= self.most:
            return block.unit
        return (scramble(block.unit, self.salt) % np.uint64(self.most)).astype(np.intp)


def sum_by(
    labels: np.ndarray, count: int, values: np.ndarray, scale: np.ndarray | None = None
) -> np.ndarray:
    """Sums of ``scale * values`` (rows by columns) within each of `count` labels."""
    rows = len(labels)
    scale = np.ones(rows, dtype=values.dtype) if scale is None else scale
    pointers = np.arange(rows + 1, dtype=np.int32)
    summing = sparse.csc_array(
        (scale, labels.astype(np.int32, copy=False), pointers), (count, rows)
    )
    return _times(summing, values)


def products_by(
    labels: np.ndarray, count: int, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """``first @ second.T`` within each of `count` labels, which come first in the result."""
    if len(first) > len(second):
        return products_by(labels, count, second, first).swapaxes(1, 2)
    if len(first) == 1:
        return sum_by(labels, count, second.T, first[0])[:, None]
    sums = _times(by_label(labels, count, first).T, second.T)
    return sums.reshape(count, len(first), len(second))


def pair_sums_by(
    labels: np.ndarray,
    count: int,
    marks: np.ndarray,
    by_rows: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray],
    values: np.ndarray,
) -> np.ndarray:
    """Σ values over the rows that have both of a pair's `marks`: pairs by labels by values.

    A pair's first is among `marks`, and its second among the columns of `by_rows`. A row has few
    marks, so the work is sparse.
    """
    counts, (width, rows) = marks.sum(axis=0, dtype=np.int32), marks.shape
    # A mark's place is row * width + mark; its label is group * width + mark.
    shifts = (labels - np.arange(rows)) * width
    places = (np.flatnonzero(marks.T) + shifts.repeat(counts)).astype(np.int32)
    pointers = np.append(0, np.cumsum(counts)).astype(np.int32)
    shape, wanted = (count * width, rows), pairs[0] * by_rows.shape[1] + pairs[1]
    out = np.empty((len(values), count, len(wanted)))
    for own, each in zip(out, values, strict=True):
        sums = sparse.csc_array((each.repeat(counts), places, pointers), shape) @ by_rows
        sums.reshape(count, -1).take(wanted, axis=1, out=own, mode="clip")
    return out.T


def _times(summing: sparse.csc_array, values: np.ndarray) -> np.ndarray:
    if values.flags.c_contiguous or values.size <= SLAB * BLOCK_ROWS:
        return summing @ values
    # The product first copies `values` into row order. A slab at a time, the copy stays in cache.
    sums = np.empty((summing.shape[0], values.shape[1]), np.result_type(summing.dtype, values))
    for at in range(0, values.shape[1], SLAB):
        sums[:, at : at + SLAB] = summing @ values[:, at : at + SLAB]
    return sums


class ClusterSums:
    """Per-cluster sums. A block holds only its own clusters; a total of many holds a full table."""

    def __init__(self, pieces: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._pieces = pieces  # not yet in the table: some clusters, and their sums
        self._table = np.zeros((0, pieces[0][1].shape[1]))
        self._seen = np.zeros(0, dtype=bool)

    @classmethod
    def of(
        cls, cluster: np.ndarray, values: np.ndarray, scale: np.ndarray | None = None
    ) -> "ClusterSums":
        present, labels = np.unique(cluster, return_inverse=True)
        return cls([(present, sum_by(labels, len(present), values, scale))])

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        return ClusterSums(self._as_pieces()).__iadd__(other)

    def __iadd__(self, other: "ClusterSums") -> "ClusterSums":
        self._pieces = self._pieces + other._as_pieces()
        if len(self._table) or sum(len(present) for present, _ in self._pieces) > self._size() / 2:
            self._settle()
        return self

    def _size(self) -> int:
        return max([len(self._table), *(present[-1] + 1 for present, _ in self._pieces)])

    def _as_pieces(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(self.labels, self.values)] if len(self._table) else self._pieces

    def _settle(self) -> None:
        if more := self._size() - len(self._table):
            self._table = np.pad(self._table, ((0, more), (0, 0)))
            self._seen = np.append(self._seen, np.zeros(more, dtype=bool))
        for present, sums in self._pieces:
            self._table[present] += sums
            self._seen[present] = True
        self._pieces = []

    @property
    def labels(self) -> np.ndarray:
        self._settle()
        return np.flatnonzero(self._seen)

    @property
    def values(self) -> np.ndarray:
        """Clusters by columns, in the order of the clusters' numbers."""
        self._settle()
        return self._table if self._seen.all() else self._table[self._seen]


def outer_sum(block: Block, scores: np.ndarray) -> "np.ndarray | ClusterSums":
    """A block's share of the sandwich's middle; `meat` finishes the total."""
    return gram_matrix(scores) if block.cluster is None else ClusterSums.of(block.cluster, scores.T)


def meat(total: "np.ndarray | ClusterSums") -> np.ndarray:
    """The sum over independent units of the outer products of their scores."""
    if isinstance(total, ClusterSums):
        sums = total.values
        return sums.T @ sums
    return total
