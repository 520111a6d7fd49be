"""Decide what each column holds (numbers, labels or dates) and cast it to that."""

import datetime
import re
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from hte._errors import DataError, listed

Kind = Literal["number", "text-number", "label", "date", "duration"]
# "stored" is for code that treats the column as text or as a date, such as ``x == "1"``.
Use = Literal["number", "label", "either", "stored"]

MISSING_WORDS = {"", ".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>"}
_FORMATTED = re.compile(r"[-+(]?\s*[$€£¥]?\s*[-+]?\d[\d,.'\s]*\s*[%$€£¥)]?")
_KEPT_WORDS = 1_000


@dataclass
class Survey:
    """What one part of a column holds. Surveys of parts add up to that of the whole."""

    kinds: set[str] = field(default_factory=set)
    numbers: int = 0
    words: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            self.kinds | other.kinds, self.numbers + other.numbers, self.words + other.words
        )


def survey(column: pd.Series) -> Survey:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        inner = survey(pd.Series(column.dropna().unique().astype(dtype.categories.dtype)))
        return Survey({"category"} | inner.kinds, inner.numbers, inner.words)
    if dtype.kind in "Mm":
        return Survey({"date" if dtype.kind == "M" else "duration"})
    if types.is_complex_dtype(dtype):
        return Survey({"complex number"})
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        return Survey({"number"})
    present = column.dropna().astype(object)
    if present.empty:
        return Survey()
    if isinstance(present.iloc[0], datetime.date | pd.Period):
        return Survey({"date"})
    if not all(isinstance(value, Hashable) for value in present.iloc[:100]):
        return Survey({"list"})
    counts = present.value_counts(sort=False)
    parsed = _parse(pd.Series(counts.index, dtype=object)).notna().to_numpy()
    words = counts[~parsed].iloc[:_KEPT_WORDS]
    found = Counter({str(word): int(count) for word, count in words.items()})
    return Survey({"text"}, int(counts[parsed].sum()), found)


def _parse(values: pd.Series) -> pd.Series:
    """Objects as floats, NaN where they are not plain numbers."""

    def number(value: Any) -> float:
        try:
            return np.nan if isinstance(value, str) and "_" in value else float(value)
        except (TypeError, ValueError):
            return np.nan

    codes, distinct = pd.factorize(values.astype(object))
    return pd.Series(np.array([*map(number, distinct), np.nan])[codes])


def decide(name: str, found: Survey, uses: set[Use], notes: list[str]) -> Kind:
    """How to read a column, given how the formula uses it."""
    if odd := found.kinds & {"list", "complex number"}:
        raise DataError(f"Column {name!r} holds a {odd.pop()} in each row. Give it plain values.")
    if uses == {"label"} or ("category" in found.kinds and "number" not in uses):
        return "label"
    if "stored" in uses and found.kinds != {"number"}:
        if uses & {"number", "either"} and not found.words:
            raise DataError(
                f"The formula uses {name!r} both as a number and as text or a date. Compute one "
                "of those terms as a column first."
            )
        if uses <= {"stored", "label"}:
            return "label"
    if times := found.kinds & {"date", "duration"}:
        notes.append(f"{name} holds {min(times)}s; it is used as elapsed time, in days.")
        return "date" if "date" in times else "duration"
    if "text" not in found.kinds:
        return "number"
    if not found.words:
        notes.append(f"{name} holds numbers stored as text or objects; they were read as numbers.")
        return "text-number"
    _refuse_spoilt_numbers(name, found)
    if "number" in uses:
        raise DataError(
            f"Column {name!r} must hold numbers, but has {listed(found.words, 3)}. Recode it "
            f"first; for yes and no, data[{name!r}] == {next(iter(found.words))!r} will do."
        )
    return "label"


def _refuse_spoilt_numbers(name: str, found: Survey) -> None:
    """Numbers with a few stray marks among them must not turn into a factor."""
    blank = [word for word in found.words if word.strip().lower() in MISSING_WORDS]
    formatted = [word for word in found.words if _FORMATTED.fullmatch(word.strip())]
    other = [word for word in found.words if word not in blank and word not in formatted]
    numeric = found.numbers + sum(found.words[word] for word in formatted)
    if numeric == 0 or sum(found.words[word] for word in other) > 0.1 * numeric:
        return
    remedies = []
    if blank or other:
        remedies.append(f"read_csv(..., na_values={(blank + other)[:4]!r})")
    if any(re.search(r"\d,\d{3}(\D|$)", word) for word in formatted):
        remedies.append('read_csv(..., thousands=",") if the commas mark thousands')
    if any(re.search(r"\d,\d+$", word) for word in formatted):
        remedies.append('read_csv(..., decimal=",") if the commas mark decimals')
    if any(re.search(r"[^\d,.+-]", word.strip()) for word in formatted) or not remedies:
        remedies.append(
            f"read_csv(..., converters={{{name!r}: lambda s: float(s.strip('$€£% '))}})"
        )
    raise DataError(
        f"Column {name!r} holds numbers mixed with text such as "
        f"{listed(blank + formatted + other, 4)}. Mend it with {', or '.join(remedies)}. "
        f"If these are categories, write C({name})."
    )


def is_missing(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f":  # nullable and Arrow floats can hold NaN beside NA
        return np.isnan(as_floats(column))
    return column.isna().to_numpy()


def as_floats(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(), dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def cast(column: pd.Series, kind: Kind) -> pd.Series:
    """A column without missing values as float64, or as plain labels."""
    if kind == "label":
        if isinstance(column.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype | np.dtype):
            return column
        return column.astype(object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if kind in ("date", "duration"):
        return _days(column)
    if kind == "text-number" or column.dtype == object:
        return _parse(column)
    return column if column.dtype == np.float64 else pd.Series(as_floats(column), copy=False)


def _days(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind != "m":
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    return pd.Series(as_floats(column.dt.total_seconds()) / 86_400)


def plain(label: Any) -> Any:
    """A label as the user would type it: 2 for numpy's 2.0."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def lookalikes(labels: Iterable[Any]) -> list[str]:
    """Labels that differ from another only by case or spaces."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(" ".join(label.split()).casefold(), []).append(label)
    return [label for same in spellings.values() if len(same) > 1 for label in same]


def note_labels(name: str, labels: Iterable[Any], notes: list[str]) -> None:
    words = [label for label in labels if isinstance(label, str)]
    if alike := lookalikes(words):
        notes.append(
            f"{name} has labels that differ only by case or spaces ({listed(alike, 4)}); they "
            "were kept apart. Merge them with .str.strip().str.lower() if they are the same."
        )
    if blank := [word for word in words if word.strip().lower() in MISSING_WORDS]:
        notes.append(
            f"{name} has the label {listed(blank, 3)}, which was kept as a group of its own. "
            "Replace it with NaN if it means missing."
        )
