"""Strata as fixed effects: every column of a regression is taken net of its stratum's mean.

The means stay in tables, and sums of squares are corrected by them. A trace of each mean is left
in, so that a column which is constant within strata stays harmless, not singular. Without strata
the tables are empty and nothing is taken out, so no fit needs to ask whether there are any.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hte._engine.blocks import BLOCK_ROWS, Block
from hte._engine.grouped import ClusterSums
from hte._numerics import tuning
from hte._numerics.resampling import batches


def stratum_sums(block: Block, values: np.ndarray, weight: np.ndarray | None) -> ClusterSums | None:
    """A block's weighted sums by stratum and arm; `table` finishes their total."""
    if block.stratum is None:
        return None
    return ClusterSums.of(2 * block.stratum + block.z, values.T, weight)


def table(total: ClusterSums | None, width: int) -> np.ndarray:
    """Arms by strata by values."""
    if total is None:
        return np.zeros((2, 0, width))
    values = total.values
    return values.reshape(len(values) // 2, 2, width).transpose(1, 0, 2)


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """`sums` are those of the basis P, whose first column is the constant."""

    sums: np.ndarray

    def __len__(self) -> int:
        return self.sums.shape[1]

    @cached_property
    def mass(self) -> np.ndarray:
        return self.sums[:, :, :1].sum(axis=0)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What the means take from the cross-product of two sets of columns, given their sums."""
        if first.shape[1] < second.shape[1]:
            return self.between(second, first).T
        return (1 - tuning.TRACE**2) * (first.T @ (second / self.mass))

    @cached_property
    def grams(self) -> np.ndarray | None:
        """`between` for each pair of arms."""
        if not len(self):
            return None
        size = self.sums.shape[2]
        found = np.zeros((2 * size, 2 * size))
        for some in batches(len(self), BLOCK_ROWS):
            both = np.hstack(list(self.sums[:, some])) / np.sqrt(self.mass[some])
            found += both.T @ both
        return (1 - tuning.TRACE**2) * found.reshape(2, size, 2, size).transpose(0, 2, 1, 3)

    def demeaned(self, block: Block, columns: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """`columns` net of their means, given their `sums` in each row's own stratum."""
        sums *= (tuning.TRACE - 1) / self.mass[block.stratum]
        return np.add(sums.T, columns, out=sums.T)
