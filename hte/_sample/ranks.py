"""Ranks of a variable, learned from the pilot rows and applied to any block."""

import hashlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hte._engine.blocks import Block
from hte._input.terms.spec import TermList, Variable
from hte._numerics import tuning


class Ranks:
    """Numbers a variable's distinct values 0, 1, ...; a factor's levels keep their numbers.

    Missing values, where they are kept, take the last number and a centred rank of zero.

    With `fast`, nearby values share a number, found by table look-up and not by search. That is
    ten times quicker, and is used only where no bin merges more than 1% of the rows.
    """

    def __init__(self, variable: Variable, pilot: Block, fast: bool = False) -> None:
        self.variable = variable
        self._table: np.ndarray | None = None
        x = pilot.x[variable.row]
        if variable.levels is not None:
            self.lows = self.highs = np.arange(len(variable.levels), dtype=float)
            counts = np.bincount(x.astype(np.intp), minlength=len(self.lows))
        else:
            x = x[~np.isnan(x)] if variable.gaps else x
            self.lows, counts = np.unique(x if len(x) else [0.0], return_counts=True)
            self.highs = self.lows
            if fast and len(counts) > 2:
                counts = self._tabulate(np.repeat(self.lows, counts), counts)
        self.observed = len(counts)
        self.counts = np.append(counts, len(pilot) - len(x)) if variable.gaps else counts
        # Which way the long tail points: breaks exact ties the same way for x and for -x.
        mean = counts @ self.lows / counts.sum()
        self.left_skewed = bool(mean < np.interp(0.5, _middles(counts), self.lows))
        self._rows = len(pilot)

    @property
    def middles(self) -> np.ndarray:
        """Each observed value's middle rank, between 0 and 1."""
        return _middles(self.counts[: self.observed])

    @cached_property
    def shares(self) -> np.ndarray:
        return self.counts / self._rows

    @cached_property
    def centred(self) -> np.ndarray:
        return np.append(2 * self.middles - 1, [0] * self.variable.gaps)

    def __len__(self) -> int:
        return len(self.counts)

    def __call__(self, block: Block) -> np.ndarray:
        x = block.x[self.variable.row]
        if self.variable.levels is not None:
            return x.astype(np.intp)
        if not self.variable.gaps:
            return self._number(x)
        missing = np.isnan(x)
        return np.where(missing, self.observed, self._number(np.where(missing, self.lows[0], x)))

    def _number(self, x: np.ndarray) -> np.ndarray:
        if self._table is not None:
            return self._table.take(self._bin(x))
        return np.searchsorted((self.highs[:-1] + self.lows[1:]) / 2, x)

    def reach(self, low: float, high: float) -> None:
        """Let the outer ranks stand for the values, out to these, that the pilot missed."""
        self.lows = np.append(min(low, self.lows[0]), self.lows[1:])
        self.highs = np.append(self.highs[:-1], max(high, self.highs[-1]))

    def edges(self, parts: int) -> list[int]:
        """Where equal parts begin. Tied values stay on the side where their middle rank falls."""
        nudged = self.middles + (1e-9 if self.left_skewed else -1e-9)
        return list(np.searchsorted(nudged, np.arange(parts + 1) / parts).tolist())

    def _bin(self, x: np.ndarray) -> np.ndarray:
        """Equal steps in d / (|d| + spread), which squeezes any tail into a bounded range."""
        d = x - self._median
        d /= np.abs(d) + self._spread
        d *= tuning.RANK_BINS
        d += tuning.RANK_BINS + 0.5
        return d.astype(np.intp)

    def _tabulate(self, ordered: np.ndarray, counts: np.ndarray) -> np.ndarray:
        self._median = np.median(ordered)
        distance = np.abs(ordered - self._median)
        # An irrational multiple keeps whole numbers off the bins' edges.
        self._spread = np.sqrt(2) * np.median(distance[distance > 0])
        used, first = np.unique(self._bin(self.lows), return_index=True)
        merged = np.add.reduceat(counts, first)
        if (merged - np.maximum.reduceat(counts, first)).max() > 0.01 * len(ordered):
            return counts
        # An empty bin joins its nearest neighbour; on a tie, the one towards the median.
        middles = tuning.RANK_BINS + ((used[:-1] + used[1:]) / 2 - tuning.RANK_BINS) * (1 + 1e-9)
        self._table = np.searchsorted(middles, np.arange(2 * tuning.RANK_BINS + 1))
        self.lows, self.highs = self.lows[first], np.maximum.reduceat(self.lows, first)
        return merged


def _middles(counts: np.ndarray) -> np.ndarray:
    return (np.cumsum(counts) - counts / 2) / max(counts.sum(), 1)


def rank_all(design: TermList, pilot: Block, fast: bool = False) -> Iterator[Ranks]:
    """Ranks for each variable, but for constants and repeats of an earlier one's order."""
    seen: set[tuple[bool, bytes]] = set()
    for variable in design.variables:
        ranks = Ranks(variable, pilot, fast)
        if len(ranks) > 1:
            codes = pilot.memo(ranks)
            mirrored = np.where(codes < ranks.observed, ranks.observed - 1 - codes, codes)
            order = hashlib.sha256(min(codes.tobytes(), mirrored.tobytes())).digest()
            if (key := (variable.levels is None, order)) not in seen:
                seen.add(key)
                yield ranks
