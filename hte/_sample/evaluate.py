"""Run a formula's Python on some columns, with errors in the user's own names."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, FormulaError, HTEError, counted
from hte._formula import engines
from hte._formula.names import restore
from hte._formula.roles import Roles
from hte._sample.frames import Columns


@dataclass(frozen=True)
class Evaluator:
    """Holds only the caller's values that the formula names, so it can travel to Dask workers."""

    engine: str
    values: dict[str, Any]
    shown: dict[str, str]

    @classmethod
    def of(cls, roles: Roles) -> "Evaluator":
        return cls(roles.engine, roles.names.values, roles.names.shown)

    def name(self, code: str) -> str:
        return restore(code, self.shown)

    def __call__(self, code: str, columns: Columns) -> Any:
        if code in columns:
            return columns[code]
        read = {key: column for key, column in columns.items() if key in code}
        with self.guard(code):
            scope = {**engines.transforms(self.engine), **self.values, **for_code(read, code)}
            return eval(code, scope)

    def series(self, code: str, columns: Columns) -> pd.Series:
        """One value a row; ``C(x)`` is x itself."""
        code = (engines.unwrap_factor(code) or (code,))[0]
        value = self(code, columns)
        value = getattr(value, "__wrapped__", value)
        rows = len(next(iter(columns.values())))
        if isinstance(value, dict) or np.shape(value) != (rows,):
            raise FormulaError(f"{self.name(code)} must give one value a row, as a column does.")
        return value if isinstance(value, pd.Series) else pd.Series(value)

    @contextmanager
    def guard(self, code: str) -> Iterator[None]:
        """Report any failure of the user's code as a FormulaError."""
        try:
            # Infinities and NaNs are counted and reported afterwards.
            with np.errstate(all="ignore"):
                yield
        except HTEError:
            raise
        except Exception as error:
            reason = self.name(str(error).partition("\n")[0])
            raise FormulaError(
                f"Cannot compute {self.name(code)}: {type(error).__name__}: {reason}. "
                "Correct the term, or compute it as a column first."
            ) from None


def for_code(columns: Columns, code: str) -> Columns:
    """Columns of 0 and 1 in a type on which ``&``, ``|`` and ``~`` mean and, or and not."""
    if not re.search(r"[&|~]", code):
        return columns
    # Booleans would turn a + b into "a or b", so they are used only where ~ needs them.
    logical = bool if "~" in code else np.int64
    return {
        key: column.astype(logical)
        if column.dtype == float and column.isin((0, 1)).all()
        else column
        for key, column in columns.items()
    }


def check_finite(name: str, bad: int) -> None:
    if bad:
        raise DataError(
            f"{name} is infinite or undefined in {counted(bad)}. Dropping them would select the "
            "sample, so mend the values or the term: for zeros under a log, use log1p()."
        )
