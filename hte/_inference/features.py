"""Features: functions of the covariates, in whatever form is quickest to sum over.

They are dense columns, products of pairs of 0/1 columns, or the cells of some grids.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import BootstrapClusters, pair_sums_by, products_by, sum_by
from hte._input.ranks import CellFamily, bundled
from hte._nuisance.basis import Basis
from hte._numerics import tuning
from hte._numerics.regression import FEW_VECTORS, cross_products


class Features(Protocol):
    """Functions of the covariates. Their sums have the features, or their bins, first."""

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        """Σ f · scale · values."""

    def by_group(self, block: Block, groups: BootstrapClusters, values: np.ndarray) -> Any:
        """The same within each group: features by groups by values."""

    def finish(self, sums: Any) -> np.ndarray:
        """The features' sums, from the total over all blocks of either of the above."""


@dataclass(frozen=True, eq=False)
class Dense:
    """Features given as columns."""

    columns: Columns

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        f = block.memo(self.columns)
        if scale is not None and not scale[block.arms[0]].any():  # only the treated add anything
            f, values, scale = (each[..., block.arms[1]] for each in (f, values, scale))
        if len(f) > len(values):
            return cross_products(f, values if scale is None else values * scale)
        return cross_products(values, f if scale is None else f * scale).T

    def by_group(self, block: Block, groups: BootstrapClusters, values: np.ndarray) -> Any:
        sums = products_by(block.memo(groups), groups.count, values, block.memo(self.columns))
        return sums.transpose(2, 0, 1)

    def finish(self, sums: Any) -> np.ndarray:
        return sums


@dataclass(frozen=True, eq=False)
class Products:
    """Products of pairs of 0/1 columns, summed from the columns themselves.

    Twenty columns have 190 products, and a row is in few of them.
    """

    marks: Columns  # boolean
    first: np.ndarray
    second: np.ndarray

    def columns(self, block: Block) -> np.ndarray:
        marks = block.memo(self.marks)
        return (marks[self.first] & marks[self.second]).astype(float)

    def _by_rows(self, block: Block) -> np.ndarray:
        return np.ascontiguousarray(block.memo(self.marks).T).astype(float)

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        if len(values) > FEW_VECTORS:
            return Dense(self.columns).total(block, values, scale)
        marks, f = block.memo(self.marks), block.memo(self._by_rows).T
        values = values if scale is None else values * scale
        leading = marks[: self.first.max() + 1]
        sums = [cross_products(f, leading * each)[self.second, self.first] for each in values]
        return np.reshape(sums, (len(values), len(self.first))).T

    def by_group(self, block: Block, groups: BootstrapClusters, values: np.ndarray) -> Any:
        marks, f = block.memo(self.marks), block.memo(self._by_rows)
        labels, pairs = block.memo(groups), (self.first, self.second)
        return pair_sums_by(labels, groups.count, marks[: self.first.max() + 1], f, pairs, values)

    def finish(self, sums: Any) -> np.ndarray:
        return sums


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

    def columns(self, block: Block) -> Iterator[np.ndarray]:
        """The cells as 0/1 columns, a family at a time."""
        return (family.members.astype(bool)[:, family(block)] for family in self._families)

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        sums = np.empty((self._starts[-1], len(values)))
        if len(values) == 0:
            return sums
        values = np.ascontiguousarray(values.T)
        for bundle, start in zip(self._bundles, self._starts, strict=False):
            bins = block.memo(bundle)
            sums[start : start + bundle.bins] = sum_by(bins, bundle.bins, values, scale)
        return sums

    def by_group(self, block: Block, groups: BootstrapClusters, values: np.ndarray) -> Any:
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
    groups: BootstrapClusters

    def sums(self, block: Block) -> np.ndarray:
        arms = np.array([~block.z, block.z]) * (1.0 * block.memo(self.basis.in_common_support))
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
