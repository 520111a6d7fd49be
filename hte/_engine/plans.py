"""A plan says which sums over the rows it needs, and what to make of their totals.

Plans read no rows. `together` merges several, so that `Rows.run` serves them all in each pass.
A summand is sent to Dask's workers, so it must hold coefficients and never the sample.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from hte._engine.blocks import Block

T = TypeVar("T")
U = TypeVar("U")

Summand = Callable[[Block], Iterable[Any]]


@dataclass(frozen=True)
class Plan(Generic[T]):
    """`finish` takes the totals of `sums`, and gives the result or the plan of a further pass."""

    sums: Summand | None
    finish: Callable[..., Any]

    @property
    def result(self) -> T:
        """Of a plan that needs no more sums."""
        return self.finish()

    def advance(self, totals: Sequence[Any]) -> "Plan[T]":
        return planned(self.finish(*totals))

    def then(self, step: Callable[[T], Any]) -> "Plan[Any]":
        """This plan, with `step` applied to its result. A step may give another plan."""
        if self.sums is None:
            return planned(step(self.result))
        return Plan(self.sums, lambda *totals: self.advance(totals).then(step))


def planned(value: Any) -> Plan[Any]:
    """`value` if it is a plan, else the finished plan whose result it is."""
    return value if isinstance(value, Plan) else Plan(None, lambda: value)


def guarded(start: Callable[[], Any], error: type[Exception], rescue: Callable[..., T]) -> Plan[T]:
    """The plan ``start()``, whose result is ``rescue(caught)`` if any step raises `error`."""
    try:
        plan = planned(start())
    except error as caught:
        return planned(rescue(caught))
    if plan.sums is None:
        return plan
    return Plan(plan.sums, lambda *totals: guarded(lambda: plan.advance(totals), error, rescue))


def together(*plans: Plan[Any]) -> Plan[list[Any]]:
    """The plans' results, from passes that they share."""
    summands = [plan.sums for plan in plans if plan.sums is not None]
    if not summands:
        return planned([plan.result for plan in plans])

    def sums(block: Block) -> Iterator[Any]:
        for summand in summands:
            count = _Count()
            for value in summand(block):
                count.values += 1
                yield value
            yield count

    def finish(*totals: Any) -> Plan[list[Any]]:
        own, end = [], len(totals)
        while end:
            start = end - 1 - totals[end - 1].values
            own.append(totals[start : end - 1])
            end = start
        return together(*(each if each.sums is None else each.advance(own.pop()) for each in plans))

    return Plan(sums, finish)


@dataclass
class _Count:
    """Follows a summand's values, to say how many they are. It is the same in every block."""

    values: int = 0

    def __add__(self, other: "_Count") -> "_Count":
        return self
