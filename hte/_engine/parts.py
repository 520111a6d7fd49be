"""A table in parts: one held in memory, or the partitions of a Dask DataFrame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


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
    function: Callable[..., Any]


def _call(boxed: _Boxed, *arguments: Any) -> Any:
    return boxed.function(*arguments)
