"""Run a formula's Python on the user's own columns, and convert the result."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, FormulaError, HTEError, counted
from hte._input.formula import engines
from hte._input.formula.engines import is_stateful, requested_width, stateless_pieces
from hte._input.formula.names import aliases, operator_advice, restore
from hte._input.formula.roles import Roles
from hte._input.frames.columns import as_floats, cast, is_missing, kind_of, out_of_order, widened
from hte._input.frames.kinds import Reading
from hte._input.frames.tables import Table, length, take
from hte._terms import operators


@dataclass(frozen=True)
class Evaluator:
    """Holds only the caller's values that the formula names, so it can travel to Dask workers.

    `gappy` names the columns that have missing values. Code never sees those values.
    """

    engine: str
    values: dict[str, Any]
    shown: dict[str, str]
    readings: Mapping[str, Reading]
    gappy: frozenset[str] = frozenset()

    @classmethod
    def of(cls, roles: Roles, readings: Mapping[str, Reading]) -> "Evaluator":
        return cls(roles.engine, roles.names.values, roles.names.shown, readings)

    def name(self, code: str) -> str:
        return restore(code, self.shown)

    @property
    def scope(self) -> dict[str, Any]:
        return {**engines.transforms(self.engine), **self.values}

    def __call__(self, code: str, columns: Table) -> Any:
        """Whatever `code` gives: a column, a table or a constant."""
        if code in columns:
            return cast(columns[code], self.readings[code].alone)
        self.check_size(code, columns)
        return self.run(code, columns)[0]

    def own(self, key: str, columns: Table) -> pd.Series:
        """A column as code sees it: a copy, which a function may change in place."""
        return widened(cast(columns[key], self.readings[key].labels))

    def run(self, code: str, columns: Table, labels: bool = False) -> tuple[Any, set[str]]:
        """The value, and the columns that had to be read as numbers for it.

        Those are none if pandas can compute it. Otherwise, as for the log of numbers stored as
        text, each column that can be read so is tried, and then all of them.
        """
        keys = [key for key in aliases(code) if key in columns]
        kinds = {key: kind for key in keys if (kind := self.readings[key].number)}
        text = {k for k in kinds if kinds[k] == "number" and columns[k].dtype.kind == "O"}
        text -= {key for key in text if getattr(columns[key].dtype, "ordered", False)}
        least = set().union(*(pair for pair in operators.pairs(code, not labels) if pair <= text))

        def attempt(numbers: set[str]) -> Any:
            read = {key: self.own(key, columns) for key in keys if key not in numbers}
            read |= {key: cast(columns[key], kinds[key]).astype(float) + 0 for key in numbers}
            return operators.run(code, self.scope | read)

        with self.guard(code):
            try:
                value = attempt(least)
            except Exception:
                others = [key for key in kinds if columns[key].dtype != float]
                for more in [*({key} for key in others), *[set(others)] * (len(others) > 1)]:
                    with suppress(Exception):
                        return attempt(least | more), least | more
                if faults := [fault for key in keys if (fault := self.readings[key].fault)]:
                    raise DataError(faults[0]) from None
                raise
            if _may_have_overflowed(value):  # inside a function
                with suppress(Exception):
                    value = operators.unwrapped(value, attempt(set(kinds)))
            return value, least

    def check_size(self, code: str, columns: Table) -> None:
        """Refuse a call that asks for too many columns, before it makes them."""
        with self.guard(code):
            engines.check_width(
                requested_width(code, self.scope, lambda c: self.run(c, columns)[0])
            )

    def is_stateful(self, code: str) -> bool:
        return is_stateful(code, self.scope, self.engine)

    def stateless_pieces(self, code: str) -> list[str]:
        return stateless_pieces(code, self.scope, self.engine)

    def series(self, code: str, columns: Table) -> pd.Series:
        """One value a row, with dates and durations in days; ``C(x)`` is the labels of x."""
        if engines.unwrap_factor(code):
            return self.labels(code, columns)
        values = self._column(code, self(code, columns), columns)
        return values if code in columns else cast(values, kind_of(values))

    def labels(self, code: str, columns: Table) -> pd.Series:
        """One value a row, of any type, to be compared only with the others."""
        code = (engines.unwrap_factor(code) or (code,))[0]
        if code in columns:
            return cast(columns[code], self.readings[code].labels)
        self.check_size(code, columns)
        return self._column(code, self.run(code, columns, labels=True)[0], columns)

    def numbers(self, code: str, columns: Table) -> np.ndarray:
        values = self.series(code, columns)
        if out_of_order(values.dtype):
            raise FormulaError(
                f"{self.name(code)} gives ordered labels, not numbers. Make it a column of the "
                "data, or end it with .cat.codes."
            )
        with self.guard(code):
            return as_floats(values)

    def argument(self, code: str, columns: Table) -> Any:
        """What an engine or a transform is given for `code`: floats, if it gives numbers."""
        if code in columns:
            value = cast(columns[code], self.readings[code].number or self.readings[code].labels)
            return pd.Series(as_floats(value), copy=True) if value.dtype.kind in "fi" else value
        value = self(code, columns)
        if not is_column(value, length(columns)) or engines.is_categorical(value):
            return value
        value = self._column(code, value, columns)
        value = cast(value, kind_of(value))
        return pd.Series(as_floats(value)) if value.dtype.kind in "fiu" else value

    def is_date(self, code: str, columns: Table) -> bool:
        if code in columns:
            return self.readings[code].alone == "date"
        if engines.unwrap_factor(code) or not self.convertible(code):
            return False
        return kind_of(self.labels(code, self.observed(code, columns)[0])) == "date"

    def convertible(self, code: str) -> list[str]:
        """The columns of `code` that are not stored as numbers, but can be read so."""
        return [key for key in aliases(code) if key in self.readings and self.readings[key].note]

    def _column(self, code: str, value: Any, columns: Table) -> pd.Series:
        value = engines.bare(value)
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

    def observed(self, code: str, columns: Table) -> tuple[Table, np.ndarray | slice]:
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
            advice = operator_advice(self.name(code), reason) or (
                f"{type(error).__name__}: {reason}. Correct the term, or compute it as a column "
                "first."
            )
            raise FormulaError(f"Cannot compute {self.name(code)}: {advice}") from None


def is_column(value: Any, rows: int) -> bool:
    if isinstance(value, list):
        return len(value) == rows and all(map(pd.api.types.is_scalar, value))
    return getattr(value, "shape", None) == (rows,)


def missing_in(keys: Iterable[str], columns: Table) -> np.ndarray:
    """The rows that lack a value in any of the columns `keys`."""
    absent = np.zeros(length(columns), dtype=bool)
    for key in keys:
        absent |= is_missing(columns[key])
    return absent


def _may_have_overflowed(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.int64 and bool(np.any(np.abs(value) > 2**60))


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
