"""How many threads sum the rows, and the limit on BLAS while they do."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

MOST_THREADS = 8
CGROUP = Path("/sys/fs/cgroup")


def thread_count() -> int:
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


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_lock = threading.Lock()
_limits: list[Any] = []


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
