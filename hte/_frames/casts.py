"""Cast a column to float64 or to plain labels. A missing value stays missing."""

import unicodedata
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

# An "id" is only ever compared with others, so any dtype serves. No code computes on it.
# "uncoded" labels have lost their categories, which differed between partitions.
Kind = Literal["number", "id", "label", "uncoded", "ordinal", "date", "duration"]
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64(0, "D")


def is_missing(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        return np.isnan(as_floats(column))  # nullable floats can hold NaN beside NA
    return np.asarray(pd.isna(column.array))


def as_floats(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(), dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def cast(column: pd.Series, kind: Kind) -> pd.Series:
    dtype = column.dtype
    if kind == "id" or (kind == "number" and dtype == np.float64):
        return column
    if kind == "label" and isinstance(dtype, _KEPT_AS_LABELS):
        return column
    if kind in ("label", "uncoded"):
        return column.astype(object)
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Series(dtype.categories)
        values = np.arange(len(levels)) if kind == "ordinal" else cast(levels, kind).to_numpy()
        return pd.Series(np.append(values, np.nan)[column.array.codes], copy=False)
    if kind in ("date", "duration"):
        return pd.Series(_days(column), copy=False)
    numeric = dtype.kind in "fiub"
    return pd.Series(as_floats(column) if numeric else each(number, column), copy=False)


_KEPT_AS_LABELS = (np.dtype, pd.CategoricalDtype, pd.DatetimeTZDtype, pd.PeriodDtype)


def each(read: Callable[[Any], float], column: pd.Series) -> np.ndarray:
    """``read(value)`` for every row, computed once for each distinct value."""
    codes, distinct = pd.factorize(column.astype(object))
    return np.array([*map(read, distinct), np.nan])[codes]


def number(value: Any) -> float:
    """NaN for anything but a plain number."""
    if isinstance(value, str) and not value.isascii():  # wide digits, a typeset minus
        wide = (unicodedata.normalize("NFKC", c) if "\uff00" < c < "\uff5f" else c for c in value)
        value = "".join(wide).replace("−", "-")
    try:
        return np.nan if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def day(value: Any) -> float:
    """A duration in days, or a date in days since 1970; NaN for anything else."""
    try:
        if isinstance(value, pd.Period):
            return float(value.asfreq("s", "start").ordinal / 86_400)
        if pd.api.types.infer_dtype([value]).startswith("timedelta"):
            return float(pd.Timedelta(value).asm8 / _DAY)
        return float((pd.Timestamp(value).asm8 - _EPOCH) / _DAY)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _days(column: pd.Series) -> np.ndarray:
    """In the column's own unit of time, since nanoseconds end in the year 2262."""
    if column.dtype.kind not in "mM":
        return each(day, column)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    values = column.to_numpy()
    return np.asarray((values - _EPOCH if column.dtype.kind == "M" else values) / _DAY)
