"""Sums over blocks of rows: the one way the default methods and Crump's test read the data."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from hte._engine.parts import Parts

T = TypeVar("T")

BLOCK_ROWS = 14_000  # not a power of two, which would make rows of a matrix collide in the cache
# A stripe's blocks are summed in order by one thread, and stripes are added in order, so the
# rounding does not depend on the number of threads.
STRIPE_ROWS = 4 * BLOCK_ROWS
MOST_THREADS = 8


@dataclass
class Block:
    """Some rows, as clean numbers.

    `z` is the arm that was assigned and `w` the treatment taken; they differ only with an
    instrument. `x` is terms by rows. `position` numbers the rows within the whole sample.
    """

    y: np.ndarray
    w: np.ndarray
    z: np.ndarray
    x: np.ndarray
    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None
    propensity: np.ndarray | None = None
    position: np.ndarray | None = None
    stratum: np.ndarray | None = None
    source: np.ndarray | None = None  # each row's place in the caller's frame, if any were dropped
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.y)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}

    def take(self, rows: np.ndarray | slice) -> "Block":
        if isinstance(rows, slice):
            return Block(**{name: v[..., rows] for name, v in self.arrays().items()})
        return Block(**{name: _gather(v, rows) for name, v in self.arrays().items()})

    def by_arm(self, start: int = 0) -> "Block":
        """The rows with the untreated first, numbered from `start` in their present order."""
        order = np.argsort(self.z, kind="stable")
        block = self.take(order)
        block.position = start + order
        return block

    @property
    def arms(self) -> tuple[slice, slice]:
        """The untreated and the treated rows of a block that `by_arm` has ordered."""
        untreated = len(self) - int(np.count_nonzero(self.z))
        return slice(0, untreated), slice(untreated, len(self))

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def unit(self) -> np.ndarray:
        """The independent unit of each row: its cluster, else itself."""
        unit = self.position if self.cluster is None else self.cluster
        assert unit is not None
        return unit

    def memo(self, function: Callable[["Block"], T]) -> T:
        """``function(self)``, computed once for as long as the block lives."""
        if function not in self._memo:
            self._memo[function] = function(self)
        return self._memo[function]

    def forget(self) -> None:
        self._memo.clear()


def _gather(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if values.ndim == 1 or values.flags.c_contiguous:
        return values.take(rows, axis=-1)
    out = np.empty((len(values), len(rows)))
    for source, target in zip(values, out, strict=True):
        source.take(rows, out=target, mode="clip")  # "clip" skips the bounds check and a buffer
    return out


def concatenate(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    arrays = [block.arrays() for block in blocks]
    return Block(**{name: np.concatenate([a[name] for a in arrays], axis=-1) for name in arrays[0]})


Summand = Callable[[Block], Iterable[Any]]
# A computation in several passes: it yields each summand, is sent its totals, and returns.
Passes = Generator[Summand, list[Any], T]


class Job(Generic[T]):
    """A computation in several passes, and how far it has come."""

    def __init__(self, passes: Passes[T]) -> None:
        self._passes = passes
        self.summand: Summand | None = next(passes)

    def advance(self, totals: list[Any]) -> None:
        try:
            self.summand = self._passes.send(totals)
        except StopIteration as end:
            self.summand = None
            self.result: T = end.value


class _Totals(list[Any]):
    """One summand's values as a single value that adds."""

    def __add__(self, other: Any) -> "_Totals":
        return _Totals(_added(self, other))

    __iadd__ = __add__


@dataclass(frozen=True)
class Rows:
    """All the rows of a sample. `whole` is set when they fit one block that is kept."""

    parts: Parts[Block]
    sizes: Sequence[int]
    whole: Block | None = None
    tick: Callable[[], None] = lambda: None
    riders: list[Job[Any]] = field(default_factory=list)

    def total(self, summand: Summand) -> list[Any]:
        """Add up, over all blocks, each of the values that `summand` yields.

        Unfinished `riders` take their next pass on the same blocks, sharing the work of reading
        the rows and building the basis.
        """
        jobs = [job for job in self.riders if job.summand is not None]
        extras = [job.summand for job in jobs if job.summand is not None]

        def together(block: Block) -> Iterator[Any]:
            yield from (_Totals(extra(block)) for extra in extras)
            yield from summand(block)

        totals = self._total(together)
        for job in jobs:
            job.advance(totals.pop(0))
        return totals

    def finish(self, job: Job[T]) -> T:
        while job.summand is not None:
            job.advance(self._total(job.summand))
        return job.result

    def _total(self, summand: Summand) -> list[Any]:
        self.tick()
        if self.whole is not None:
            return list(summand(self.whole))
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

    def _stripes(self, summand: Summand) -> Iterator[list[Any]]:
        (part,) = self.parts.items
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        threads = min(MOST_THREADS, len(usable) if usable else os.cpu_count() or 1)
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[list[Any]]] = deque()
            for start in range(0, len(part), STRIPE_ROWS):
                stripe = part.take(slice(start, start + STRIPE_ROWS))
                waiting.append(pool.submit(_sum_blocks, summand, stripe, start))
                if len(waiting) > threads:  # one spare keeps the threads busy, in bounded memory
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()


def _sum_blocks(summand: Summand, part: Block, start: int) -> list[Any]:
    total: list[Any] = []
    for low in range(0, len(part), BLOCK_ROWS):
        block = part.take(slice(low, low + BLOCK_ROWS)).by_arm(start + low)
        total = _accumulate(total, summand(block))
    return total


def _accumulate(total: list[Any], values: Iterable[Any]) -> list[Any]:
    """Add in place, one value at a time, so that a generator's values never pile up."""
    if not total:
        return [value.copy() if isinstance(value, np.ndarray) else value for value in values]
    for index, value in enumerate(values):
        total[index] += value
    return total


def _added(first: list[Any], second: list[Any]) -> list[Any]:
    if not (first and second):  # an empty partition
        return first or second
    return [a + b for a, b in zip(first, second, strict=True)]
