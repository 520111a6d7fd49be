"""Passes over all the rows: in one block, on threads, or on Dask's workers."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from hte._engine.blocks import BLOCK_ROWS, WIDE_VALUES, Block
from hte._engine.parts import Parts
from hte._engine.plans import Plan, Summand
from hte._engine.threads import thread_count
from hte._numerics.resampling import batches

T = TypeVar("T")

# A stripe's blocks are summed in order by one thread, and stripes are added in order, so the
# rounding does not depend on the number of threads.
STRIPE_ROWS = 4 * BLOCK_ROWS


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

    def run(self, plan: Plan[T]) -> T:
        """Make the plan's passes, and give its result."""
        while plan.sums is not None:
            plan = plan.advance(self.total(plan.sums))
        return plan.result

    def total(self, summand: Summand) -> list[Any]:
        """One pass: add up, over all blocks, each of the values that `summand` yields."""
        self.tick()
        if self.whole is not None:
            return _sum_wide(summand, self.whole) if self.whole.wide else list(summand(self.whole))
        if self.parts.lazy:
            starts = np.cumsum([0, *self.sizes[:-1]]).tolist()
            sums = self.parts.apply(lambda part, at: _sum_blocks(summand, part, at), starts)
            return sums.reduce(_added)
        total: list[Any] = []
        for stripe in self._stripes(summand):
            total = _accumulate(total, stripe)
            stripe.clear()
            self.tick()
        return total

    def gathered(self) -> Block:
        """The rows of a sample held in memory as one block, untreated first."""
        return self.parts.items[0].by_arm() if self.whole is None else self.whole

    def _stripes(self, summand: Summand) -> Iterator[list[Any]]:
        (part,), threads = self.parts.items, thread_count()
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[list[Any]]] = deque()
            for start in range(0, len(part), STRIPE_ROWS):
                stripe = part.take(slice(start, start + STRIPE_ROWS))
                waiting.append(pool.submit(_sum_blocks, summand, stripe, start))
                if len(waiting) > threads:  # one spare keeps the threads busy, in bounded memory
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()


def _slices(part: Block) -> Iterator[slice]:
    return batches(len(part), min(BLOCK_ROWS, WIDE_VALUES // max(len(part.x), 1)))


def _sum_wide(summand: Summand, whole: Block) -> list[Any]:
    """In slices, so that what is computed for each row is never held for all of them."""
    whole.forget()
    total: list[Any] = []
    for rows in _slices(whole):
        total = _accumulate(total, summand(whole.take(rows)))
    return total


def _sum_blocks(summand: Summand, part: Block, start: int) -> list[Any]:
    total: list[Any] = []
    for rows in _slices(part):
        total = _accumulate(total, summand(part.take(rows).by_arm(start + rows.start)))
    return total


def _accumulate(total: list[Any], values: Iterable[Any]) -> list[Any]:
    """Add in place, one value at a time, so that a generator's values never pile up."""
    if not total:
        # A copy keeps its layout, so that later values are added in the order of memory.
        return [v.copy(order="K") if isinstance(v, np.ndarray) else v for v in values]
    for index, value in enumerate(values):
        total[index] += value
    return total


def _added(first: list[Any], second: list[Any]) -> list[Any]:
    if not (first and second):  # an empty partition
        return first or second
    return [a + b for a, b in zip(first, second, strict=True)]


def filtered(part: Block, keep: Callable[[Block], np.ndarray]) -> Block:
    """The rows of a part for which `keep` holds, judged a block at a time."""
    starts = range(0, len(part), BLOCK_ROWS)
    masks = [keep(part.take(slice(start, start + BLOCK_ROWS))) for start in starts]
    rows = np.flatnonzero(np.concatenate([np.zeros(0, dtype=bool), *masks]))
    return part.numbered().take(rows)
