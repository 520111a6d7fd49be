"""Passes over all the rows: in one block, on threads, or on Dask's workers.

A pass applies a summand to each block, and adds up what it returns. Such sums are arrays, numbers
or `ClusterSums`; or lists and named tuples of sums; or None for a sum that is not needed. They
must add over any split of the rows.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from hte._engine.blocks import BLOCK_ROWS, WIDE_VALUES, Block
from hte._engine.parallel import Parts, threaded_map
from hte._numerics.resampling import batches

T_co = TypeVar("T_co", covariant=True)
Summand = Callable[[Block], Any]
# A computation of several passes. It yields what it needs of the next pass, and is sent the answer:
# a summand's total, a statistic's conclusion, or for a tuple of those a list.
Steps = Generator[Any, Any, T_co]

T = TypeVar("T")
K = TypeVar("K")
E = TypeVar("E", bound=Exception)

# A stripe's blocks are summed in order by one thread, and stripes are added in order, so the
# rounding does not depend on the number of threads.
STRIPE_ROWS = 4 * BLOCK_ROWS


class Statistic(Protocol[T_co]):
    """Once fitted, it says what a block adds, and then concludes from the totals."""

    def sums(self, block: Block, /) -> Any: ...

    def conclude(self, totals: Any, /) -> T_co: ...


@dataclass(frozen=True)
class Rows:
    """All the rows of a sample. `whole` is set when they fit one block that is kept."""

    parts: Parts[Block]
    sizes: Sequence[int]
    whole: Block | None = None
    tick: Callable[[], None] = lambda: None

    @classmethod
    def of(cls, block: Block) -> "Rows":
        return cls(Parts([block]), [len(block)], block)

    @classmethod
    def in_blocks(cls, part: Block) -> "Rows":
        """Rows that are too many to keep as one block."""
        return cls(Parts([part]), [len(part)])

    def run(self, statistic: Statistic[T] | Steps[T]) -> T:
        found: Any = self.run_all({None: lambda: statistic}, ())[None]
        return found

    def run_all(
        self,
        fits: Mapping[K, Callable[[], Statistic[T] | Steps[T]]],
        refusal: type[E] | tuple[()],
    ) -> dict[K, T | E]:
        """Run each statistic, or each computation's steps, in passes that they all share.

        One that raises `refusal` gives that error, and the others go on.
        """
        running, found = {key: _steps(fit) for key, fit in fits.items()}, dict[K, T | E]()
        totals: dict[K, Any] = dict.fromkeys(fits)
        while totals:
            wanted = {}
            for key in list(totals):
                try:
                    wanted[key] = running[key].send(totals.pop(key))
                except StopIteration as stop:
                    found[key] = stop.value
                except refusal as error:
                    found[key] = error
            if wanted:
                totals = dict(zip(wanted, self.totals(list(wanted.values())), strict=True))
        return {key: found[key] for key in fits}

    def total(self, summand: Callable[[Block], T]) -> T:
        return self.totals([summand])[0]

    def collect(self, function: Callable[[Block], T]) -> Sequence[T]:
        """What `function` gives for each block."""
        return self.total(lambda block: _Pieces(function(block))).values

    def totals(self, summands: Sequence[Summand]) -> list[Any]:
        """One pass: each summand's sums, added up over all the blocks.

        Summands are sent to Dask's workers. They may hold coefficients, but never the rows.
        """
        self.tick()
        if self.whole is not None and not self.whole.wide:
            return [summand(self.whole) for summand in summands]
        if self.whole is not None:  # in slices, so that nothing is held for all the rows at once
            self.whole.forget()
            return _sum_blocks(summands, map(self.whole.take, _slices(self.whole)))
        if self.parts.lazy:
            starts = np.cumsum([0, *self.sizes[:-1]]).tolist()
            sums = self.parts.apply(lambda part, at: _sum_part(summands, part, at), starts)
            return sums.reduce(_added)
        total: list[Any] = []
        for stripe in self._stripes(summands):
            total = _accumulate(total, stripe)
            stripe.clear()
            self.tick()
        return total

    def gathered(self) -> Block:
        """The rows of a sample held in memory as one block, untreated first."""
        return self.parts.items[0].by_arm() if self.whole is None else self.whole

    def _stripes(self, summands: Sequence[Summand]) -> Iterator[list[Any]]:
        """The sums of each stripe of rows, in order, computed on threads."""
        (part,) = self.parts.items

        def stripe(start: int) -> list[Any]:
            return _sum_part(summands, part.take(slice(start, start + STRIPE_ROWS)), start)

        return threaded_map(stripe, range(0, len(part), STRIPE_ROWS))


def filtered(part: Block, keep: Callable[[Block], np.ndarray]) -> Block:
    """The rows of a part for which `keep` holds, judged a block at a time."""
    starts = range(0, len(part), BLOCK_ROWS)
    masks = [keep(part.take(slice(start, start + BLOCK_ROWS))) for start in starts]
    rows = np.flatnonzero(np.concatenate([np.zeros(0, dtype=bool), *masks]))
    return part.numbered().take(rows)


def _steps(fit: Callable[[], Statistic[T] | Steps[T]]) -> Steps[T]:
    """The computation, as one that yields a summand for each pass and is sent its total."""
    steps = fit()
    if not isinstance(steps, Generator):
        return steps.conclude((yield steps.sums))
    answer = None
    while True:
        try:
            wanted = steps.send(answer)
        except StopIteration as stop:
            return stop.value
        several: tuple[Any, ...] = wanted if isinstance(wanted, tuple) else (wanted,)
        summands = [each.sums if hasattr(each, "sums") else each for each in several]
        totals = yield partial(_each, summands)
        answers = [
            each.conclude(totals.pop(0)) if hasattr(each, "conclude") else totals.pop(0)
            for each in several
        ]
        answer = answers if several is wanted else answers[0]


def _each(summands: Sequence[Summand], block: Block) -> list[Any]:
    return [summand(block) for summand in summands]


def _slices(part: Block) -> Iterator[slice]:
    return batches(len(part), min(BLOCK_ROWS, WIDE_VALUES // max(len(part.x), 1)))


def _sum_part(summands: Sequence[Summand], part: Block, start: int) -> list[Any]:
    blocks = (part.take(rows).by_arm(start + rows.start) for rows in _slices(part))
    return _sum_blocks(summands, blocks)


def _sum_blocks(summands: Sequence[Summand], blocks: Iterable[Block]) -> list[Any]:
    totals: list[Any] = [None] * len(summands)
    for block in blocks:
        for place, summand in enumerate(summands):  # one at a time, so that sums never pile up
            totals[place] = _accumulate(totals[place], summand(block))
    return totals


# Adding sums


def _accumulate(total: Any, sums: Any) -> Any:
    """``total += sums``, where a `total` of None is the start."""
    if isinstance(sums, list | tuple):
        parts = map(_accumulate, total or [None] * len(sums), sums)
        return _like(sums, parts)
    if total is None:
        # A copy keeps its layout, so that later values are added in the order of memory.
        return sums.copy(order="K") if isinstance(sums, np.ndarray) else copy(sums)
    total += sums
    return total


def _added(first: Any, second: Any) -> Any:
    """``first + second``, changing neither."""
    if first is None or second is None:  # an empty partition
        return second if first is None else first
    if isinstance(first, list | tuple):
        return _like(first, map(_added, first, second))
    return first + second


def _like(model: Any, parts: Any) -> Any:
    """The `parts` in a named tuple of `model`'s type, or else in a list."""
    return model._make(parts) if hasattr(model, "_make") else list(parts)


class _Pieces:
    """Values that add end to end."""

    def __init__(self, *values: Any) -> None:
        self.values = values

    def __add__(self, other: "_Pieces") -> "_Pieces":
        return _Pieces(*self.values, *other.values)
