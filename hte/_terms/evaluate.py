"""Run a formula's Python on some columns, with errors in the user's own names."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, FormulaError, HTEError, counted
from hte._formula import calls, engines, habits
from hte._formula.names import aliases, restore
from hte._formula.roles import Roles
from hte._frames.casts import is_missing
from hte._frames.tables import Columns, length, take


@dataclass(frozen=True)
class Evaluator:
    """Holds only the caller's values that the formula names, so it can travel to Dask workers.

    `gappy` names the columns that have missing values. Code never sees those values.
    """

    engine: str
    values: dict[str, Any]
    shown: dict[str, str]
    gappy: frozenset[str] = frozenset()

    @classmethod
    def of(cls, roles: Roles, gappy: frozenset[str] = frozenset()) -> "Evaluator":
        return cls(roles.engine, roles.names.values, roles.names.shown, gappy)

    def name(self, code: str) -> str:
        return restore(code, self.shown)

    @property
    def scope(self) -> dict[str, Any]:
        return {**engines.transforms(self.engine), **self.values}

    def __call__(self, code: str, columns: Columns) -> Any:
        if code in columns:
            return columns[code]
        self.check_size(code, columns)
        return self._run(code, columns)

    def _run(self, code: str, columns: Columns) -> Any:
        # Copies, so that a function that works in place cannot change the caller's data.
        read = {key: columns[key].copy() for key in aliases(code) if key in columns}
        with self.guard(code):
            return eval(code, self.scope | for_code(read, code))

    def check_size(self, code: str, columns: Columns) -> None:
        """Refuse a call that asks for too many columns, before it makes them."""
        with self.guard(code):
            engines.check_width(calls.width(code, self.scope, lambda c: self._run(c, columns)))

    def is_stateful(self, code: str) -> bool:
        return calls.is_stateful(code, self.scope, self.engine)

    def stateless_pieces(self, code: str) -> list[str]:
        return calls.stateless_pieces(code, self.scope, self.engine)

    def series(self, code: str, columns: Columns) -> pd.Series:
        """One value a row; ``C(x)`` is x itself."""
        code = (engines.unwrap_factor(code) or (code,))[0]
        value = engines.bare(self(code, columns))
        if not is_column(value, length(columns)):
            raise FormulaError(f"{self.name(code)} must give one value a row, as a column does.")
        if not isinstance(value, pd.Series):
            return pd.Series(value)
        if not value.index.equals(pd.RangeIndex(len(value))):
            raise FormulaError(
                f"{self.name(code)} reorders the rows. Compute it as a column first."
            )
        return value

    def gaps_in(self, code: str) -> tuple[str, ...]:
        """The columns with missing values that `code` reads."""
        return tuple(sorted(self.gappy.intersection(aliases(code))))

    def observed(self, code: str, columns: Columns) -> tuple[Columns, np.ndarray | slice]:
        """What `code` reads, in the rows where all of it is known, and which rows those are."""
        if not (keys := self.gaps_in(code)):
            return columns, slice(None)
        known = ~missing_in(keys, columns)
        return take({key: columns[key] for key in aliases(code) if key in columns}, known), known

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
            reason = self.name(str(error).partition("\n")[0]).rstrip(".")
            advice = habits.for_failure(self.name(code), reason) or (
                f"{type(error).__name__}: {reason}. Correct the term, or compute it as a column "
                "first."
            )
            raise FormulaError(f"Cannot compute {self.name(code)}: {advice}") from None


def is_column(value: Any, rows: int) -> bool:
    if isinstance(value, list):
        return len(value) == rows and all(map(pd.api.types.is_scalar, value))
    return getattr(value, "shape", None) == (rows,)


def missing_in(keys: Iterable[str], columns: Columns) -> np.ndarray:
    """The rows that lack a value in any of the columns `keys`."""
    absent = np.zeros(length(columns), dtype=bool)
    for key in keys:
        absent |= is_missing(columns[key])
    return absent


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


# What leaves a term without a value, and the way out. The first that matches is the likely cause.
_CAUSES = {
    r"\b(lag|shift|diff|rolling)\(": "the first rows have nothing before them, so compute it as a "
    "column of the data, whose missing values are dropped and counted",
    r"\blog(2|10)?\(": "a log needs values above zero; for zeros, use log1p()",
    r"\blog1p\(": "log1p() needs values above -1",
    r"\bsqrt\(": "a square root needs values of zero or more",
    r"\b(scale|standardize|poly)\(": "it needs a column that varies enough",
    r"\b(cut|map)\(": "some values fall outside its bins or keys",
    r"\(.*/": "a divisor may be zero",
}


def check_finite(name: str, bad: int) -> None:
    if not bad:
        return
    cause = next((text for call, text in _CAUSES.items() if re.search(call, name)), None)
    remedy = f"mend the term: {cause}" if cause else "mend the values or the term"
    raise DataError(
        f"{name} is infinite or undefined in {counted(bad)}. Dropping them would select the "
        f"sample, so {remedy}."
    )
