"""Cells of the covariates as features, and which of them hold enough of both arms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hte._engine.blocks import Block
from hte._engine.grouped import Groups, sum_by
from hte._input.ranks import CellFamily, bundled
from hte._nuisance.basis import Basis
from hte._numerics import tuning


class Cells:
    """The cells of some families. Rows are summed within disjoint bins, and bins into cells."""

    def __init__(self, families: Sequence[CellFamily], dtype: type = np.float64) -> None:
        self._families, self._bundle_of, self._dtype = families, bundled(families), dtype
        self._bundles = list(dict.fromkeys(self._bundle_of))
        self._starts = np.cumsum([0, *(bundle.bins for bundle in self._bundles)])

    @cached_property
    def cells(self) -> list[tuple[CellFamily, int]]:
        return [(family, cell) for family in self._families for cell in range(family.size)]

    @cached_property
    def _members(self) -> sparse.csr_array:
        start = dict(zip(self._bundles, self._starts, strict=False))
        bins, sizes = [], []
        for family, bundle in zip(self._families, self._bundle_of, strict=True):
            members = family.within(bundle)
            bins.append(start[bundle] + members.nonzero()[1])
            sizes.append(np.count_nonzero(members, axis=1))
        columns, pointers = np.concatenate(bins), np.cumsum(np.concatenate([[0], *sizes]))
        ones = np.ones(len(columns), dtype=np.float32)
        return sparse.csr_array((ones, columns, pointers), (len(self.cells), self._starts[-1]))

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        sums = np.empty((self._starts[-1], len(values)))
        if len(values) == 0:
            return sums
        values = np.ascontiguousarray(values.T)
        for bundle, start in zip(self._bundles, self._starts, strict=False):
            bins = block.memo(bundle)
            sums[start : start + bundle.bins] = sum_by(bins, bundle.bins, values, scale)
        return sums

    def by_group(self, block: Block, groups: Groups, values: np.ndarray) -> Any:
        labels, count = block.memo(groups).astype(np.int32), groups.count
        sums = np.empty((self._starts[-1], count, len(values)), self._dtype)
        values = np.ascontiguousarray(values.T, dtype=self._dtype)
        for bundle, start in zip(self._bundles, self._starts, strict=False):
            own = sum_by(block.memo(bundle) * count + labels, bundle.bins * count, values)
            sums[start : start + bundle.bins] = own.reshape(bundle.bins, count, -1)
        return sums

    def finish(self, sums: np.ndarray) -> np.ndarray:
        flat = sums.reshape(len(sums), sums.size // len(sums))
        return (self._members @ flat).reshape(len(self.cells), *sums.shape[1:])


@dataclass(frozen=True)
class Counts:
    rows: np.ndarray  # cells by arms
    usable: np.ndarray  # the cells with enough of both arms; everyone's always stays


@dataclass(frozen=True, eq=False)
class CellCounts:
    """Each cell's rows that have a match in the other arm."""

    cells: Cells
    basis: Basis
    groups: Groups

    def sums(self, block: Block) -> np.ndarray:
        arms = np.array([~block.z, block.z]) * (1.0 * block.memo(self.basis.comparable))
        if self.basis.clusters is None:
            return self.cells.total(block, arms)[:, None]
        return self.cells.by_group(block, self.groups, arms)

    def conclude(self, total: np.ndarray) -> Counts:
        counts = self.cells.finish(total)
        rows = counts.sum(axis=1, dtype=float)
        usable = rows.min(axis=1) >= tuning.CELL_ROWS
        if self.basis.clusters is not None:
            usable &= np.count_nonzero(counts, axis=1).min(axis=1) >= tuning.CELL_CLUSTERS
        return Counts(rows, np.flatnonzero(usable | [not f.cuts for f, _ in self.cells.cells]))
