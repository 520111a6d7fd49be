"""The levels of a factor."""

from typing import Any

from hte import _limits
from hte._input.formula import engines
from hte._input.frames.columns import plain
from hte._input.frames.tables import Table, length
from hte._terms.evaluate import Evaluator

Labels = tuple[list[Any], int]  # more than the limit of distinct values at most; rows without one


def source(evaluate: Evaluator, code: str) -> str:
    """The code whose labels a factor has: ``C(x)`` without its options, or x if that is as good."""
    if not (call := engines.unwrap_factor(code)):
        return code
    reading = evaluate.readings.get(call[0])
    return call[0] if reading and reading.alone == reading.labels else f"C({call[0]})"


def level(value: Any) -> Any:
    value = plain(value)
    return value if isinstance(value, int | float | str) else str(value)


def labels_in(evaluate: Evaluator, code: str, part: Table) -> Labels:
    read, _ = evaluate.observed(code, part)
    if not length(read):
        return [], 0
    values = evaluate.series(code, read)
    with evaluate.guard(code):
        return list(values.dropna().unique()[: _limits.LEVELS + 1]), int(values.isna().sum())
