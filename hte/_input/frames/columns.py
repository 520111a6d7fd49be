"""The values of one column: casts to numbers, days or labels, and labels that look like mistakes.

A missing value stays missing in every cast. Which cast a column needs is decided in `kinds`.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd

from hte._errors import listed

# A "label" stays as it is stored. "uncoded" labels lose their categories, which differed between
# partitions. Among "mixed" labels some are numbers and some text, and 7 and "7" become one.
# A "date" is read on its own clock, so that it prints as the user's does. An "instant" is read on
# UTC's, so that two can be subtracted. A date that is only a label is "written" as text.
Kind = Literal[
    "number", "ordinal", "date", "instant", "duration", "label", "uncoded", "mixed", "written"
]
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64(0, "D")

MISSING_WORDS = {"", ".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>"}
ALIKE = "differ only by case, spaces or the way they are typed"


def is_missing(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        return np.isnan(as_floats(column))  # nullable floats can hold NaN beside NA
    return np.asarray(pd.isna(column.array))


def as_floats(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(), dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def cast(column: pd.Series, kind: Kind) -> pd.Series:
    """`column` as float64 (days, for dates and durations), or as plain labels."""
    dtype = column.dtype
    if kind == "label" or (kind == "number" and dtype in (np.float64, np.int64)):
        return column
    if kind == "uncoded":
        return column.astype(object)
    if kind in ("mixed", "written"):
        codes, distinct = pd.factorize(column.astype(object))
        label = _one_type if kind == "mixed" else written
        labels = pd.Series([*map(label, distinct), None], dtype=object)
        return labels[codes].reset_index(drop=True)
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Series(dtype.categories)
        values = np.arange(len(levels)) if kind == "ordinal" else cast(levels, kind).to_numpy()
        return pd.Series(np.append(values, np.nan)[column.array.codes], copy=False)
    if kind in ("date", "instant", "duration"):
        return pd.Series(_days(column, utc=kind == "instant"), copy=False)
    numeric = dtype.kind in "fiub"
    return pd.Series(as_floats(column) if numeric else _per_value(to_number, column), copy=False)


def _one_type(label: Any) -> Any:
    """Text as the number that ``read_csv`` made of it in the column's other stretches."""
    if not isinstance(label, str) or np.isnan(to_number(label)):
        return label
    return int(label) if label.strip().isdecimal() else to_number(label)


def _per_value(read: Callable[[Any], float], column: pd.Series) -> np.ndarray:
    """``read(value)`` for every row, computed once for each distinct value."""
    codes, distinct = pd.factorize(column.astype(object))
    return np.array([*map(read, distinct), np.nan])[codes]


def to_number(value: Any) -> float:
    """NaN for anything but a plain number."""
    if isinstance(value, str) and not value.isascii():  # wide digits, a typeset minus
        wide = (unicodedata.normalize("NFKC", c) if "\uff00" < c < "\uff5f" else c for c in value)
        value = "".join(wide).replace("−", "-")
    try:
        return np.nan if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def to_days(value: Any, utc: bool = False) -> float:
    """A duration in days, or a date in days since 1970; NaN for anything else."""
    try:
        if isinstance(value, pd.Period):
            return float(value.asfreq("s", "start").ordinal / 86_400)
        if pd.api.types.infer_dtype([value]).startswith("timedelta"):
            return float(pd.Timedelta(value).asm8 / _DAY)
        time = pd.Timestamp(value)
        return float(((time if utc else time.tz_localize(None)).asm8 - _EPOCH) / _DAY)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _days(column: pd.Series, utc: bool) -> np.ndarray:
    """In the column's own unit of time, since nanoseconds end in the year 2262."""
    if column.dtype.kind not in "mM":
        return _per_value(lambda value: to_days(value, utc), column)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None) if utc else column.dt.tz_localize(None)
    values = column.to_numpy()
    return np.asarray((values - _EPOCH if column.dtype.kind == "M" else values) / _DAY)


def widened(column: pd.Series) -> pd.Series:
    """A copy of a column without gaps, in which small integers have room to grow."""
    column = column.infer_objects()
    if column.dtype.kind in "iu" and (column.dtype.itemsize < 8 or column.max() < 2**63):
        column = column.astype(np.int64)
    elif column.dtype.kind in "fb" and not isinstance(column.dtype, np.dtype):
        column = column.astype(column.dtype.numpy_dtype)
    elif isinstance(column.dtype, pd.StringDtype):  # Arrow's booleans cannot be multiplied
        column = column.astype(object)
    return column.copy()


def kind_of(result: pd.Series) -> Kind:
    """How a term's result is read. Text stays text: a term can make its own numbers."""
    held = pd.api.types.infer_dtype(result) if result.dtype == object else result.dtype.kind
    if held in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return "number"
    return "date" if held == "M" else "duration" if held in ("m", "timedelta") else "label"


def out_of_order(dtype: Any) -> bool:
    """Whether categories declare an order that is not that of their values as numbers."""
    if not getattr(dtype, "ordered", False):
        return False
    levels = pd.Series(dtype.categories)
    values = cast(levels, "date" if levels.dtype.kind in "mM" else "number").dropna()
    return values.empty or not values.is_monotonic_increasing


# Labels


def plain(label: Any) -> Any:
    """A label as the user would type it: 2 for numpy's 2.0, and 0.3 for float32's nearest to it."""
    if isinstance(label, np.generic) and label.dtype.kind not in "mM":
        label = label.item()
    if not isinstance(label, float):
        return label
    if label.is_integer():
        return int(label)
    single = np.float32(label)
    return float(str(single)) if float(single) == label else label


def written(label: Any) -> Any:
    """A date or a period as text, on its own clock and without a midnight; else `label`."""
    if isinstance(label, datetime.date | np.datetime64):
        return str(pd.Timestamp(label).tz_localize(None)).removesuffix(" 00:00:00")
    return str(label) if isinstance(label, pd.Period) else label


def lookalikes(labels: Iterable[Any]) -> list[str]:
    """Labels that differ from another only by case, spaces, a final stop or their encoding."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(folded(label), []).append(label)
    return [label for same in spellings.values() if len(same) > 1 for label in same]


def folded(label: str) -> str:
    """`label` without the differences that `lookalikes` ignores."""
    if not label.isascii():
        label = re.sub("[\u200b-\u200f\ufeff\xad]", "", unicodedata.normalize("NFKC", label))
    label = " ".join(label.split()).casefold()
    return label.removesuffix(".") if label.strip(".") else label


def means_missing(word: str) -> bool:
    return word.strip().lower() in MISSING_WORDS


def note_labels(name: str, labels: Iterable[Any], notes: list[str]) -> None:
    """Add a note on labels that look alike, and one on those that may mean missing."""
    words = [label for label in labels if isinstance(label, str)]
    if alike := lookalikes(words):
        notes.append(
            f"{name} has labels that {ALIKE} ({listed(alike, 4)}); they were kept apart. If they "
            "are the same, merge them with .replace() or .str.strip().str.lower()."
        )
    if blank := [word for word in words if means_missing(word)]:
        notes.append(
            f"{name} has the label {listed(blank, 3)}, which was kept as a group of its own. "
            "Replace it with NaN if it means missing."
        )
