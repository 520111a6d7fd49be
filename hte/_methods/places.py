"""Where a test's evidence lies: the rows that a rejection points at, and their names."""

from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._input.ranks import Ranks, Region, Span

EVERYONE_ELSE = "everyone else"


@dataclass(frozen=True, eq=False)
class Outside:
    region: "Region | Above"
    label: str = EVERYONE_ELSE

    def __call__(self, block: Block) -> np.ndarray:
        return ~self.region(block)


@dataclass(frozen=True, eq=False)
class Above:
    """The rows where some function of the covariates exceeds `cut`."""

    index: Columns
    cut: float
    label: str

    def __call__(self, block: Block) -> np.ndarray:
        return self.index(block) > self.cut


Place = Region | Outside | Above


def sides_of(*spans: Span) -> tuple[Place, Place]:
    """A region and the rest, which is named by its own ranks if it is one span of them."""
    region, (ranks, first, end) = Region(spans), vars(spans[0]).values()
    ordered = ranks.variable.levels is None and end <= ranks.observed
    if len(spans) == 1 and (ordered or len(ranks) == 2):
        last = ranks.observed if ordered else 2
        if first == 0 and end < last:
            return region, Region((Span(ranks, end, last),))
        if first > 0 and end == last:
            return Region((Span(ranks, 0, first),)), region
    return region, Outside(region)


def upper_half(ranks: Ranks) -> Span:
    middle = int(np.clip(ranks.edges(2)[1], 1, ranks.observed - 1))
    return Span(ranks, middle, ranks.observed)


def halves_of(index: Columns, pilot: Block, labels: tuple[str, str]) -> tuple[Place, Place]:
    """The rows below and above the index's median. Tied rows stay together."""
    values, counts = np.unique(np.round(index(pilot), 9), return_counts=True)
    below = np.argmin(np.abs(np.cumsum(counts)[: max(len(values) - 1, 1)] - len(pilot) / 2))
    above = Above(index, values[below : below + 2].mean(), labels[1])
    return Outside(above, labels[0]), above
