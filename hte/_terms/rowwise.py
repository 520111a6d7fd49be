"""A term such as ``I(x - x.mean())`` would mean something else in each Dask partition."""

from typing import Any

import numpy as np
import pandas as pd

from hte._errors import FormulaError
from hte._input.formula import engines
from hte._input.formula.roles import Roles
from hte._input.frames.tables import Table, length, take
from hte._terms.evaluate import Evaluator

_LABELS_TRIED = 5


def check(evaluate: Evaluator, learning: Table, roles: Roles) -> None:
    """Such a term gives itself away when a few telling rows are evaluated alone."""
    codes = []
    for role, code in roles.codes:
        # Only among the covariates, and outside C(), does an engine keep a transform's state.
        if call := engines.unwrap_factor(code):
            codes.append(call[0])
        else:
            codes += evaluate.stateless_pieces(code) if role == "covariate" else [code]
    for code in dict.fromkeys(codes):
        if code in learning or not (keys := roles.names.used(code)):
            continue
        rows, _ = evaluate.observed(code, {key: learning[key] for key in keys})
        if length(rows) and not is_row_wise(evaluate, code, rows):
            raise FormulaError(
                f"{evaluate.name(code)} depends on other rows, so it would differ between Dask "
                "partitions. Compute it as a column or a constant first. Among the covariates, "
                "C(), center(), scale() and bs() also work, written just so."
            )


def is_row_wise(evaluate: Evaluator, code: str, rows: Table) -> bool:
    def table(part: Table) -> pd.DataFrame:
        value = engines.bare(evaluate(code, part))
        return pd.DataFrame(value if np.iterable(value) else []).astype(object)

    whole = table(rows)
    if len(whole) != length(rows):
        return False
    for row in _telling(rows):
        try:
            alone = table(take(rows, np.array([row])))
        except FormulaError:
            return False
        if alone.shape != (1, whole.shape[1]) or not all(
            map(_alike, alone.iloc[0], whole.iloc[row])
        ):
            return False
    return True


def _telling(rows: Table) -> set[int]:
    """The first and last rows, each number's extremes, and some of each column's labels."""
    found = {0, length(rows) - 1}
    for column in rows.values():
        if column.dtype.kind in "fiumM":
            found |= {int(column.argmin()), int(column.argmax())}
        found.update(np.flatnonzero(~column.duplicated())[:_LABELS_TRIED].tolist())
        found.update(np.flatnonzero(column.duplicated())[:1].tolist())
    return found


def _alike(first: Any, second: Any) -> bool:
    if pd.isna(first) or pd.isna(second):
        return bool(pd.isna(first) and pd.isna(second))
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-9, atol=0))
    return bool(first == second)
