"""What a block of rows adds to a statistic, and how such sums are added up.

Sums are arrays, numbers or `ClusterSums`; or lists and named tuples of sums; or None for a sum
that is not needed. They must add over any split of the rows.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Protocol, TypeVar

import numpy as np

from hte._engine.blocks import Block

T = TypeVar("T", covariant=True)
Summand = Callable[[Block], Any]


class Statistic(Protocol[T]):
    """Once fitted, it says what a block adds, and then concludes from the totals."""

    def sums(self, block: Block, /) -> Any: ...

    def conclude(self, totals: Any, /) -> T: ...


class Pieces:
    """Values that add end to end."""

    def __init__(self, *values: Any) -> None:
        self.values = values

    def __add__(self, other: "Pieces") -> "Pieces":
        return Pieces(*self.values, *other.values)


def accumulate(total: Any, sums: Any) -> Any:
    """``total += sums``, where a `total` of None is the start."""
    if isinstance(sums, list | tuple):
        parts = map(accumulate, total or [None] * len(sums), sums)
        return _like(sums, parts)
    if total is None:
        # A copy keeps its layout, so that later values are added in the order of memory.
        return sums.copy(order="K") if isinstance(sums, np.ndarray) else copy(sums)
    total += sums
    return total


def added(first: Any, second: Any) -> Any:
    """``first + second``, changing neither."""
    if first is None or second is None:  # an empty partition
        return second if first is None else first
    if isinstance(first, list | tuple):
        return _like(first, map(added, first, second))
    return first + second


def _like(model: Any, parts: Any) -> Any:
    return model._make(parts) if hasattr(model, "_make") else list(parts)
