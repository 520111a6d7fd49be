"""Neyman's variance for a blocked experiment: what large strata take from an estimate's variance.

A cell is one arm of one stratum. Two things about it are fixed by the design or by the fit.

1. Its share of the stratum's weight is the propensity. So a unit of weight w loses w (m - m̄) of
   its influence, where m is the cell's influence per unit of weight and m̄ the stratum's.
2. Its number of units does not vary. So what is left is centred within the cell.

With equal weights the second step includes the first.
"""

import numpy as np

from hte._engine.blocks import Block
from hte._engine.grouped import ClusterSums, sum_by
from hte._input.sample import Strata


class StratumCentring:
    def __init__(self, strata: Strata) -> None:
        self._strata = strata
        # The residuals already make up for the stratum's mean.
        undo = np.where(np.isfinite(strata.cells), np.repeat(strata.restore, 2), 1)
        self._scale = np.sqrt(1 / (1 - 1 / strata.cells) / undo)

    def scaled(self, block: Block, influence: np.ndarray) -> np.ndarray:
        """Times √(u / (u - 1)) for a cell of u units, which centring will take back."""
        return influence * self._scale[self._strata.cell(block)]

    def sums(self, block: Block, influence: np.ndarray) -> ClusterSums:
        """By cell where rows are the units; else by cluster, with its cell."""
        cell, w = self._strata.cell(block), block.weights
        if block.cluster is None:
            return ClusterSums.of(cell, _moments(w, influence.T))
        return ClusterSums.of(block.cluster, np.vstack([w, w * cell, influence]).T)

    def explained(self, sums: ClusterSums, clustered: bool) -> np.ndarray:
        """How much the two steps lower the sum of the units' squared influence."""
        units, values = self._strata.cells[:, None], sums.values
        cell = sums.labels
        if clustered:
            w, weighted_cell, influence = np.hsplit(values, [1, 2])
            cell, values = np.rint(weighted_cell / w)[:, 0], _moments(w[:, 0], influence)
        w, w_squared, rest = np.hsplit(sum_by(cell, len(units), values), [1, 2])
        total, w_total = np.hsplit(rest, 2)
        of_stratum = [np.repeat(each[::2] + each[1::2], 2, axis=0) for each in (total, w)]
        gap = total / np.where(w > 0, w, 1) - of_stratum[0] / np.maximum(of_stratum[1], 1e-300)
        gap *= np.isfinite(np.repeat(units[::2] + units[1::2], 2, axis=0))
        share_step = 2 * gap * w_total - gap**2 * w_squared
        return np.sum(share_step + (total - w * gap) ** 2 / units, axis=0)


def _moments(w: np.ndarray, influence: np.ndarray) -> np.ndarray:
    """For each unit: w, w², its influence, and w times that."""
    return np.column_stack([w, w * w, influence, w[:, None] * influence])
