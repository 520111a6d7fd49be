"""The series test's alternatives of one degree of freedom: slopes, steps, bends and corners."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._inference.features import Dense, Products
from hte._inference.study import Study
from hte._input.ranks import Ranks, Region, Span
from hte._input.terms.spec import Variable
from hte._methods.base import upper_half
from hte._nuisance.precision import prior_shares
from hte._nuisance.sieve import OfRank, Value, dummy_tables, is_ordered, step_table
from hte._numerics import tuning


@dataclass(frozen=True, eq=False)
class Alternative:
    """A column and its prior. `spans` mark one side of it, which `words` name if `at`."""

    words: str
    prior: float
    column: Columns
    spans: tuple[Span, ...] = ()
    degree: int = 1
    at: bool = False

    @property
    def described(self) -> str:
        return f"{self.words} at {Region(self.spans).label}" if self.at else self.words


class Alternatives:
    """Each family's prior is shared among the variables, and a variable's among its columns.

    `only` keeps some variables' own columns, and leaves out the corners.
    """

    def __init__(
        self, study: Study, baseline: Columns | None, only: Collection[Variable] | None = None
    ) -> None:
        pilot, variables = study.sample.pilot, study.sample.compared_ranks
        shares = prior_shares(study.main_effects) if only is None else np.ones(len(variables))
        self._listed = [
            single
            for ranks, share in zip(variables, shares, strict=True)
            if only is None or ranks.variable in only
            for single in _of_variable(ranks, share, pilot)
        ]
        self.baseline = None if baseline is None else len(self._listed)  # its place
        if baseline is not None:
            words = "a slope in the predicted outcome"
            self._listed.append(Alternative(words, tuning.BASELINE_PRIOR, baseline))
        self.features: list[Dense | Products] = [Dense(self._dense)] * bool(self._listed)
        self.prior = np.array([single.prior for single in self._listed])
        if only is None:
            self._add_corners(variables, shares, study.main_effects)

    def _add_corners(
        self, variables: Sequence[Ranks], shares: np.ndarray, t_squared: np.ndarray
    ) -> None:
        """The four corners of a pair have the product of its two shares between them."""
        ended = [k for k, r in enumerate(variables) if r.variable.levels is None or len(r) == 2]
        best = sorted(ended, key=lambda k: -round(t_squared[k], 6))[: tuning.BEST_MANY]
        leading = len(best) if len(best) <= tuning.ALL_CORNERS else tuning.BEST_FEW
        self._ends = [end for k in best for end in _ends(variables[k], tuning.CORNER_PARTS)]
        self._owners = np.repeat(best, 2).astype(np.intp)
        pair = np.arange(len(self._ends)) // 2
        self._first, self._second = np.nonzero(pair[: 2 * leading, None] < pair)
        if len(self._first):
            both = shares[self._owners[self._first]] * shares[self._owners[self._second]]
            self.prior = np.append(self.prior, tuning.CORNER_PRIOR * both / both.sum())
            self.features.append(Products(self._at_ends, self._first, self._second))

    def __getitem__(self, place: int) -> Alternative:
        """In the order of `prior`, and of the columns of `features`."""
        if place < len(self._listed):
            return self._listed[place]
        ends = (each[place - len(self._listed)] for each in (self._first, self._second))
        spans = tuple(self._ends[k] for k in sorted(ends, key=self._owners.__getitem__))
        return Alternative("a corner", self.prior[place], Region(spans), spans, 2, at=True)

    def _dense(self, block: Block) -> np.ndarray:
        out = np.empty((len(self._listed), len(block)))
        for row, single in zip(out, self._listed, strict=True):
            row[:] = single.column(block)
        return out

    def _at_ends(self, block: Block) -> np.ndarray:
        return np.array([end(block) for end in self._ends])


def _of_variable(ranks: Ranks, share: float, pilot: Block) -> Iterator[Alternative]:
    name, ordered = ranks.variable.name, is_ordered(ranks)
    codes = dummy_tables(ranks) if ordered or len(ranks) == 2 else range(len(ranks))
    levels = [Span(ranks, code, code + 1) for code in codes]
    slope = tuning.SLOPE_PRIOR * share / (len(levels) + ordered)
    yield from (Alternative("a difference", slope, level, (level,), at=True) for level in levels)
    if not ordered:
        return
    halves, value = (upper_half(ranks),), Value(ranks.variable, pilot)
    yield Alternative(f"a slope in {name}", slope, value, halves)
    low, high = _ends(ranks, tuning.STEP_PATTERN_PARTS)
    inner = sorted({e for e in ranks.edges(tuning.STEP_PATTERN_PARTS) if low.end < e < high.first})
    prior = tuning.STEP_PRIOR * share / (3 + len(inner))
    yield Alternative(f"a slope in {name}", prior, OfRank(ranks, ranks.centred), halves)
    yield from (Alternative("a step", prior, end, (end,), 2, at=True) for end in (low, high))
    for edge in inner:
        step, above = OfRank(ranks, step_table(ranks, edge)), Span(ranks, edge, ranks.observed)
        yield Alternative("a step", prior, step, (above,), 2, at=True)
    middle = Span(ranks, low.end, high.first) if low.end < high.first else low
    for bend in (OfRank(ranks, ranks.centred**2), middle):
        yield Alternative(f"a bend in {name}", tuning.BEND_PRIOR * share / 2, bend, (middle,), 2)


def _ends(ranks: Ranks, parts: int) -> tuple[Span, Span]:
    """The lowest and the highest of some equal parts, ties and all."""
    _, low, *_, high, end = ranks.edges(parts)
    low, high = np.clip([low, high], 1, max(end - 1, 1)).tolist()
    return Span(ranks, 0, low), Span(ranks, high, end if end > 1 else len(ranks))
