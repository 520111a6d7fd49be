"""Features: functions of the covariates, in whatever form is quickest to sum over."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import Groups, pair_sums_by, products_by
from hte._numerics import products


class Features(Protocol):
    """Functions of the covariates. Their sums have the features, or their bins, first."""

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        """Σ f · scale · values."""

    def by_group(self, block: Block, groups: Groups, values: np.ndarray) -> Any:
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
            return products.moments(f, values if scale is None else values * scale)
        return products.moments(values, f if scale is None else f * scale).T

    def by_group(self, block: Block, groups: Groups, values: np.ndarray) -> Any:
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
        if len(values) > products.FEW:
            return Dense(self.columns).total(block, values, scale)
        marks, f = block.memo(self.marks), block.memo(self._by_rows).T
        values = values if scale is None else values * scale
        leading = marks[: self.first.max() + 1]
        sums = [products.moments(f, leading * each)[self.second, self.first] for each in values]
        return np.reshape(sums, (len(values), len(self.first))).T

    def by_group(self, block: Block, groups: Groups, values: np.ndarray) -> Any:
        marks, f = block.memo(self.marks), block.memo(self._by_rows)
        labels, pairs = block.memo(groups), (self.first, self.second)
        return pair_sums_by(labels, groups.count, marks[: self.first.max() + 1], f, pairs, values)

    def finish(self, sums: Any) -> np.ndarray:
        return sums
