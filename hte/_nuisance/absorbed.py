"""Strata as fixed effects: every column of a regression is taken net of its stratum's mean.

The means stay in tables, and regressions correct their sums of squares by them. A trace of each
mean is left in, so that a column which is constant within strata stays harmless, not singular.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hte._engine.blocks import BLOCK_ROWS, Block
from hte._engine.groups import ClusterSums
from hte._numerics.resampling import batches
from hte._sample.strata import numbers

TRACE = 1e-3  # of a column's stratum mean; of its square, TRACE²


def stratum_sums(block: Block, values: np.ndarray, weight: np.ndarray | None) -> Any:
    """A block's weighted sums by stratum and arm; `table` finishes their total."""
    return ClusterSums.of(2 * numbers(block) + block.z, values.T, weight)


def table(total: ClusterSums) -> np.ndarray:
    """Arms by strata by values."""
    values = total.values
    return values.reshape(len(values) // 2, 2, values.shape[1]).transpose(1, 0, 2)


@dataclass(frozen=True, eq=False)
class Absorbed:
    """`sums` are those of the basis P, whose first column is the constant."""

    sums: np.ndarray

    @cached_property
    def mass(self) -> np.ndarray:
        return self.sums[:, :, :1].sum(axis=0)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What absorbing takes from the cross-product of two sets of columns, given their sums."""
        if first.shape[1] < second.shape[1]:
            return self.between(second, first).T
        return (1 - TRACE**2) * (first.T @ (second / self.mass))

    @cached_property
    def grams(self) -> np.ndarray:
        """`between` for each pair of arms."""
        size = self.sums.shape[2]
        found = np.zeros((2 * size, 2 * size))
        for some in batches(len(self.mass), BLOCK_ROWS):
            both = np.hstack(list(self.sums[:, some])) / np.sqrt(self.mass[some])
            found += both.T @ both
        return (1 - TRACE**2) * found.reshape(2, size, 2, size).transpose(0, 2, 1, 3)

    def means(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """What is taken from each row's P, and from its z P."""
        untreated, treated = (self.removed(block, each) for each in self.sums)
        return np.add(untreated, treated, out=untreated), treated

    def removed(self, block: Block, sums: np.ndarray) -> np.ndarray:
        """What is taken from each row of some columns, given their sums by stratum."""
        found = sums[numbers(block)]
        found *= (1 - TRACE) / self.mass[numbers(block)]
        return found.T
