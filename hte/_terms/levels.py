"""The levels of a factor."""

from typing import Any

from hte import _limits
from hte._frames.tables import Columns, length
from hte._terms.evaluate import Evaluator

Labels = tuple[list[Any], int]  # more than the limit of distinct values at most; rows without one


def labels_in(evaluate: Evaluator, code: str, part: Columns) -> Labels:
    read, _ = evaluate.observed(code, part)
    if not length(read):
        return [], 0
    values = evaluate.series(code, read)
    with evaluate.guard(code):
        return list(values.dropna().unique()[: _limits.LEVELS + 1]), int(values.isna().sum())
