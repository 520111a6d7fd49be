"""Decide what each column holds: numbers, labels or dates."""

import datetime
import re
from collections import Counter
from dataclasses import dataclass, field
from numbers import Number
from typing import Any, Literal

import numpy as np
import pandas as pd

from hte._errors import DataError, listed
from hte._sample import casts
from hte._sample.casts import Kind
from hte._sample.labels import MISSING_WORDS

# What one appearance of a column in the formula needs it to be. "stored" is for code that treats
# it as text or as a date, such as ``x == "1"``, and "coded" for code that reads its categories.
Use = Literal["number", "outcome", "label", "arm", "either", "stored", "coded"]

_FORMATTED = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+−]?\d[\d,.'’\s]*([eE][-+]?\d+)?\s*[-%$€£¥)]?")
_TIME = r"([T ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?(Z|[AP]M|[-+]\d\d(:?\d\d)?)?)?"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d" + _TIME)
_OTHER_DATE = re.compile(r"\d\d?([-/.])(\d\d?|[A-Za-z]{3})\1(\d\d|\d{4})" + _TIME)
_NO_ANSWER = re.compile(
    r"(refused|refusal|do(n['’]?t| not) know|dk|no answer|not applicable|missing|unknown)\b", re.I
)
_KEPT_WORDS = 1_000
FEW_LEVELS = 12  # a scale has at most this many points; more numbers than this are a measurement


@dataclass
class Survey:
    """What one part of a column holds. Surveys of parts add up to that of the whole."""

    kinds: set[str] = field(default_factory=set)
    numbers: int = 0  # rows that hold a number, or text that is one
    dates: int = 0  # rows that hold a date, or text that is an ISO date
    words: Counter[str] = field(default_factory=Counter)  # the other rows
    declared: list[Any] = field(default_factory=list)  # the different categorical dtypes met
    numeric_levels: set[Any] = field(default_factory=set)  # the categories in use that are numbers

    def __add__(self, other: "Survey") -> "Survey":
        new = [d for d in other.declared if not any(_same(d, old) for old in self.declared)]
        return Survey(
            self.kinds | other.kinds,
            self.numbers + other.numbers,
            self.dates + other.dates,
            self.words + other.words,
            (self.declared + new)[:2],
            self.numeric_levels | other.numeric_levels,
        )


def _same(first: Any, second: Any) -> bool:
    return first.ordered == second.ordered and first.categories.equals(second.categories)


def survey(column: pd.Series, present: int, uses: set[Use]) -> Survey:
    """`present` counts the values that are not missing."""
    dtype = column.dtype
    if not present:
        return Survey()
    if dtype.kind in "fiub":
        return Survey({"number"}, present)
    if dtype.kind in "Mm" or isinstance(dtype, pd.PeriodDtype):
        return Survey({"duration" if dtype.kind == "m" else "date"}, dates=present)
    if dtype.kind == "c":
        return Survey({"complex number"})
    try:
        distinct: Any = column.dropna().unique() if column.dtype == object else []
    except TypeError:
        return Survey({"list"})
    found = Survey({"text"}) if uses == {"label"} else _survey_values(column)
    if len(distinct) and isinstance(distinct[0], tuple) and "label" not in uses:
        found.kinds.add("list")
    if isinstance(dtype, pd.CategoricalDtype):
        found.kinds.add("category")
        found.declared.append(dtype)
    return found


def _survey_values(column: pd.Series) -> Survey:
    found = Survey()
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
            if kind == "number" and len(found.numeric_levels) < _KEPT_WORDS:
                found.numeric_levels.add(value)
        elif _ISO_DATE.fullmatch(str(value).strip()) and not np.isnan(casts.day(value)):
            kind, found.dates = "text", found.dates + count
        else:
            kind = "text"
            if len(found.words) < _KEPT_WORDS:
                found.words[str(value)] += count
        found.kinds.add(kind)
    return found


def decide(name: str, found: Survey, uses: set[Use], notes: list[str]) -> Kind:
    """How to read a column, given how the formula uses it."""
    if odd := found.kinds & {"list", "complex number"}:
        raise DataError(f"Column {name!r} holds a {odd.pop()} in each row. Give it plain values.")
    if "category" in found.kinds and (kind := _categories(name, found, uses, notes)):
        return kind
    if uses == {"label"}:
        return "label"
    if found.kinds <= {"number", "category"}:
        return "number"
    if "stored" in uses or "coded" in uses:
        if uses <= {"stored", "coded", "label"}:
            return "label"
        if not found.words:
            raise DataError(
                f"The formula uses {name!r} both as a number and as text or a date. Compute one "
                "of those terms as a column first."
            )
    if found.dates and not (found.numbers or found.words):
        if "arm" in uses and "text" in found.kinds:
            return "label"
        kind = "duration" if "duration" in found.kinds else "date"
        stored = " stored as text" if "text" in found.kinds else ""
        notes.append(f"{name} holds {kind}s{stored}; it is used as elapsed time, in days.")
        return kind
    if not (found.words or found.dates):
        notes.append(f"{name} holds numbers stored as text or objects; they were read as numbers.")
        return "number"
    # Arms may be called "$10" and "$20".
    named_arms = uses == {"arm"} and not found.numbers and len(found.words) <= FEW_LEVELS
    if "stored" not in uses and not named_arms:
        _refuse_spoilt_dates(name, found)
        _refuse_spoilt_numbers(name, found, uses)
    if uses & {"number", "outcome"}:
        raise _not_numbers(name, found, uses)
    return "label"


def _categories(name: str, found: Survey, uses: set[Use], notes: list[str]) -> Kind | None:
    """How to read a categorical column, or None to go by its values."""
    dtype, agreed = found.declared[0], len(found.declared) == 1
    labels: Kind = "label" if agreed else "uncoded"
    if uses == {"label"}:
        return labels
    if not agreed and (dtype.ordered or "coded" in uses):
        raise DataError(
            f"The categories of {name!r} differ between Dask partitions, and so would their codes "
            f"and order. Give them one list first, with data.categorize([{name!r}]) or "
            "astype(pd.CategoricalDtype([...]))."
        )
    # One value label on a number makes Stata's and SPSS's readers return categories.
    measured = len(found.numeric_levels) > FEW_LEVELS and uses & {"either", "number", "outcome"}
    if measured and found.words:
        raise DataError(
            f"Column {name!r} holds numbers mixed with the value labels {listed(found.words, 3)}. "
            f'If those mean missing, use pd.to_numeric(data[{name!r}], errors="coerce"); for the '
            "numbers under them, read the file with convert_categoricals=False. If these are all "
            f"categories, write C({typed(name)})."
        )
    if "outcome" in uses and dtype.ordered and found.words:
        if off := [w for w in found.words if _means_missing(w) or _NO_ANSWER.match(w.strip())]:
            raise DataError(
                f"The ordered outcome {name!r} has the level {listed(off)}, which has no place on "
                f"a scale. Make it missing, with data[{name!r}].cat.remove_categories({off!r}); "
                "or, if it does belong, use .cat.codes as the outcome."
            )
        ladder = [f"{level} = {code}" for code, level in enumerate(dtype.categories)]
        shown = ladder if len(ladder) <= 7 else [*ladder[:3], "...", ladder[-1]]
        notes.append(
            f"{name} is ordered: distributions use its order, and means use its codes "
            f"({', '.join(shown)}), as if the steps were equal."
        )
        return "ordinal"
    if uses & {"number", "outcome"}:
        return None
    if measured and dtype.ordered and "coded" not in uses:
        notes.append(
            f"{name} holds numbers stored as ordered categories, as value labels leave them; they "
            f"were read as numbers. Write C({typed(name)}) for a factor."
        )
        return "number"
    if measured:
        notes.append(
            f"{name} holds numbers stored as categories; each is a level of its own. If they "
            "measure something, convert them with astype(float)."
        )
    return labels


def typed(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def _not_numbers(name: str, found: Survey, uses: set[Use]) -> DataError:
    if not found.words:
        return DataError(f"Column {name!r} mixes numbers with dates. Give it one or the other.")
    # Outside the formula, == would turn a missing value into False.
    remedy = "Recode it first, with .map()."
    if "outcome" in uses:
        remedy = (
            f"For yes and no, write I({typed(name)} == {next(iter(found.words))!r}) in the formula."
        )
    if "outcome" in uses and len(found.words) > 2:
        remedy += " For a scale, use pd.Categorical(values, [lowest, ..., highest], ordered=True)."
    return DataError(
        f"Column {name!r} must hold numbers, but has {listed(found.words, 3)}. {remedy}"
    )


def _refuse_spoilt_dates(name: str, found: Survey) -> None:
    """Dates that cannot all be read must not turn into a factor, nor be guessed at."""
    unclear = [word for word in found.words if _OTHER_DATE.fullmatch(word.strip())]
    strays = [word for word in found.words if word not in unclear]
    dated = found.dates + sum(found.words[word] for word in unclear)
    odd = found.numbers + sum(found.words[w] for w in strays if not _means_missing(w))
    if odd > 0.1 * dated or not (found.dates or len(unclear) > FEW_LEVELS):
        return
    remedies = [f"na_values={strays[:4]!r}"] if strays else []
    remedies += [f"parse_dates=[{name!r}]"] + ['date_format="..."'] * bool(unclear)
    shown = listed(strays + unclear, 3) or "plain numbers"
    raise DataError(
        f"Column {name!r} holds dates, but some cannot be read without guessing: {shown}. Mend it "
        f"with read_csv(..., {', '.join(remedies)}) or pd.to_datetime(). If these are categories, "
        f"write C({typed(name)})."
    )


def _means_missing(word: str) -> bool:
    return word.strip().lower() in MISSING_WORDS


def _refuse_spoilt_numbers(name: str, found: Survey, uses: set[Use]) -> None:
    """Numbers with a few stray marks among them must not turn into a factor."""
    blank = [word for word in found.words if _means_missing(word)]
    formatted = [word.strip() for word in found.words if _FORMATTED.fullmatch(word.strip())]
    other = [w for w in found.words if not (_means_missing(w) or _FORMATTED.fullmatch(w.strip()))]
    stray = sum(found.words[word] for word in other) + found.dates
    numeric = found.numbers + sum(found.words[w] for w in found.words.keys() - {*blank, *other})
    if numeric == 0 or stray > 0.1 * numeric:
        return
    remedies = _read_csv_options(name, formatted)
    if name in other:
        other.remove(name)
        remedies.append(f"data[data[{name!r}] != {name!r}], since the header is repeated")
    if blank or other:
        remedies.insert(0, f"read_csv(..., na_values={(blank + other)[:4]!r}) if they mean missing")
    shown = listed([*blank, *formatted, *other] or found.words, 4) or "dates"
    factor = "" if uses & {"number", "outcome"} else f" For categories, write C({typed(name)})."
    raise DataError(
        f"Column {name!r} holds numbers mixed with text such as {shown}. Mend it with "
        f"{', or '.join(remedies) or 'pd.to_numeric()'}.{factor}"
    )


def _read_csv_options(name: str, words: list[str]) -> list[str]:
    """The options under which numbers written as `words` are read."""

    def seen(pattern: str) -> bool:
        return any(re.search(pattern, word) for word in words)

    grouped = seen(r"\d,\d{3}(\D|$)") and not seen(r",(\d\d?|\d{4,})(?![\d,])")
    decimal = seen(r"\d,\d+(?![\d,.])") and not seen(r",\d+[,.]\d")
    dotted = seen(r"\d\.\d{3}[,.]\d")
    marks = {mark for word in words for mark in re.findall(r"\d(['’\s])\d{3}", word)}
    custom = [f"read_csv(..., converters={{{name!r}: f}}), where f(text) gives the number"]
    if seen(r"[−(]|-$"):
        return custom
    if seen(r"[$€£¥%]"):
        if dotted or marks or (decimal and not grouped):
            return custom
        clean = "s.strip('$€£¥% ')" + ".replace(',', '')" * grouped
        return [f"read_csv(..., converters={{{name!r}: lambda s: pd.to_numeric({clean})}})"]
    if dotted:
        return ['read_csv(..., thousands=".", decimal=",")']
    if marks:
        return [f"read_csv(..., thousands={min(marks)!r}" + ', decimal=","' * decimal + ")"]
    options = ['read_csv(..., thousands=",") if the commas mark thousands'] * grouped
    options += ['read_csv(..., decimal=",") if the commas mark decimals'] * decimal
    return options or custom * bool(words)
