"""Regions of the covariates: spans of ranks, and the rows that lie in several at once."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from hte._engine.blocks import Block
from hte._sample.cells import Cuts, Family
from hte._sample.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Span:
    """A variable's ranks from `first` up to `end`."""

    ranks: Ranks
    first: int
    end: int

    def __call__(self, block: Block) -> np.ndarray:
        codes = block.memo(self.ranks)
        return (codes >= self.first) & (codes < self.end)

    @property
    def label(self) -> str:
        return Cuts(self.ranks, ()).printed((self.first, self.end))


@dataclass(frozen=True, eq=False)
class Region:
    """The rows inside all of some spans. With no spans, everyone."""

    spans: tuple[Span, ...] = ()

    @classmethod
    def of_cell(cls, family: Family, cell: int) -> "Region":
        ends = list(product(*(cut.spans for cut in family.cuts)))[cell]
        return cls(tuple(Span(cut.ranks, *end) for cut, end in zip(family.cuts, ends, strict=True)))

    def __call__(self, block: Block) -> np.ndarray:
        inside = np.ones(len(block), dtype=bool)
        for span in self.spans:
            inside &= span(block)
        return inside

    @property
    def label(self) -> str:
        return " and ".join(span.label for span in self.spans) or "everyone"
