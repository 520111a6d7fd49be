"""What a column holds, counted part by part."""

import datetime
import re
from collections import Counter
from dataclasses import dataclass, field
from numbers import Number
from typing import Any, Literal

import numpy as np
import pandas as pd

from hte._frames import casts

# What one appearance of a column in the formula needs it to be. Inside a "term" it is as stored.
Use = Literal["number", "outcome", "event", "label", "arm", "either", "term"]

TIME = r"([T ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?(Z|[AP]M|[-+]\d\d(:?\d\d)?)?)?"
_YEAR_FIRST = re.compile(r"[1-9]\d{3}([-/.])(0?[1-9]|1[0-2])\1\d\d?" + TIME)
_KEPT_WORDS = 1_000
FEW_LEVELS = 12  # a scale has at most this many points; more numbers than this are a measurement


@dataclass
class Contents:
    """What one part of a column holds. Contents of parts add up to that of the whole."""

    kinds: set[str] = field(default_factory=set)
    numbers: int = 0  # rows that hold a number, or text that is one
    dates: int = 0  # rows that hold a date, or text that is a date with the year first
    words: Counter[str] = field(default_factory=Counter)  # the other rows
    declared: list[Any] = field(default_factory=list)  # the different categorical dtypes met
    numerals: set[Any] = field(default_factory=set)  # some of the text and categories in `numbers`
    types: set[type] = field(default_factory=set)  # str and Number, if any values are stored so

    def __add__(self, other: "Contents") -> "Contents":
        new = [d for d in other.declared if not any(_same(d, old) for old in self.declared)]
        return Contents(
            self.kinds | other.kinds,
            self.numbers + other.numbers,
            self.dates + other.dates,
            self.words + other.words,
            (self.declared + new)[:2],
            self.numerals | other.numerals,
            self.types | other.types,
        )


def _same(first: Any, second: Any) -> bool:
    return first.ordered == second.ordered and first.categories.equals(second.categories)


def describe(column: pd.Series, present: int, uses: set[Use]) -> Contents:
    """`present` counts the values that are not missing."""
    dtype = column.dtype
    if not present:
        return Contents()
    if dtype.kind in "fiub":
        return Contents({"number"}, present, types={Number})
    if dtype.kind in "Mm" or isinstance(dtype, pd.PeriodDtype):
        return Contents({"duration" if dtype.kind == "m" else "date"}, dates=present)
    if dtype.kind == "c":
        return Contents({"complex number"})
    try:
        distinct: Any = column.dropna().unique() if column.dtype == object else []
    except TypeError:
        return Contents({"list"})
    found = Contents({"text"}) if uses == {"label"} else _describe_values(column)
    found.types = {
        kind for kind in (str, Number) for own in set(map(type, distinct)) if issubclass(own, kind)
    }
    if isinstance(dtype, pd.StringDtype):
        found.types.add(str)
    if len(distinct) and isinstance(distinct[0], tuple) and "label" not in uses:
        found.kinds.add("list")
    if isinstance(dtype, pd.CategoricalDtype):
        found.kinds.add("category")
        found.declared.append(dtype)
    return found


def _describe_values(column: pd.Series) -> Contents:
    found = Contents()
    counts = column.value_counts(sort=False)
    coded = isinstance(column.dtype, pd.CategoricalDtype)
    for value, count in zip(counts.index, counts.tolist(), strict=True):
        if not count:
            continue
        if isinstance(value, datetime.date | pd.Period | np.datetime64):
            kind, found.dates = "date", found.dates + count
        elif isinstance(value, datetime.timedelta | np.timedelta64):
            kind, found.dates = "duration", found.dates + count
        elif not np.isnan(casts.number(value)):
            found.numbers += count
            kind = "number" if coded and isinstance(value, Number | np.bool_) else "text"
            if len(found.numerals) < _KEPT_WORDS:
                found.numerals.add(value)
        elif _YEAR_FIRST.fullmatch(str(value).strip()) and not np.isnan(casts.day(value)):
            kind, found.dates = "text", found.dates + count
        else:
            kind = "text"
            if len(found.words) < _KEPT_WORDS:
                found.words[str(value)] += count
        found.kinds.add(kind)
    return found
