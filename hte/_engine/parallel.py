"""Where the work runs: the partitions of a Dask DataFrame, and this process's threads.

`Parts` lets one piece of code serve a table in memory, which is one part, and a Dask DataFrame.
Statistics never import this module; they reach the rows through `passes.Rows`.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")

MOST_THREADS = 8
CGROUP = Path("/sys/fs/cgroup")

_lock = threading.Lock()
_limits: list[Any] = []  # on BLAS, one for each call that is running


@dataclass(frozen=True)
class Parts(Generic[T]):
    """`items` are the parts themselves, or Dask's promises of them when `lazy`."""

    items: Sequence[Any]
    lazy: bool = False

    def apply(self, function: Callable[..., U], *per_part: Sequence[Any]) -> "Parts[U]":
        """New parts, ``function(part, *arguments)``; nothing runs yet when lazy."""
        arguments = list(zip(self.items, *per_part, strict=True))
        if not self.lazy:
            return Parts([function(*each) for each in arguments])
        import dask

        # One node for the function, so that what it closes over is sent once a worker.
        shared = dask.delayed(_Boxed(function), traverse=False)
        return Parts([dask.delayed(_call)(shared, *each) for each in arguments], lazy=True)

    def collect(self, function: Callable[..., U], *per_part: Sequence[Any]) -> list[U]:
        """A small answer from every part."""
        answers = self.apply(function, *per_part).items
        if not self.lazy:
            return list(answers)
        import dask

        return list(dask.compute(*answers))

    def reduce(self, combine: Callable[[T, T], T]) -> T:
        """Combine the parts pairwise, in a fixed order, where they live."""
        items = list(self.items)
        if self.lazy:
            import dask

            combine = dask.delayed(combine)
        while len(items) > 1:
            pairs = [combine(a, b) for a, b in zip(items[::2], items[1::2], strict=False)]
            items = pairs + items[2 * len(pairs) :]
        return items[0].compute() if self.lazy else items[0]


@dataclass(frozen=True)
class _Boxed:
    """A function as data, so that Dask makes a node of it and does not call it."""

    function: Callable[..., Any]


def _call(boxed: _Boxed, *arguments: Any) -> Any:
    return boxed.function(*arguments)


# Threads


def threaded_map(function: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """The answers in order. Where no thread can start, as in a browser, this one does the work."""
    threads, started = min(thread_count(), len(items)), 0
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[U]] = deque()
            for item in items:
                try:
                    waiting.append(pool.submit(function, item))
                except RuntimeError:
                    break
                started += 1
                if len(waiting) > threads:  # one spare keeps the threads busy, in bounded memory
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    yield from map(function, items[started:])


def thread_count() -> int:
    """The cores that this process may use, up to MOST_THREADS."""
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return min(MOST_THREADS, len(usable) if usable else os.cpu_count() or 1, _quota())


def _quota() -> int:
    """The cores' worth of time that a container allows, under cgroups version 2 or 1."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, " ".join((CGROUP / f).read_text() for f in files).split())
            if quota > 0:
                return -(-quota // period)
    return MOST_THREADS


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread, restored when the last concurrent call ends.

    Threads go to stripes of rows, which is faster than threading small products and makes the
    rounding independent of the thread count.
    """
    with _lock:
        _limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
