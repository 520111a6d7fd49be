"""Decide how to read each column: as numbers, labels or dates.

`describe` counts what a part of a column holds, and those counts add over the parts. `decide`
then weighs them against the formula's uses of the column. A column of numbers or dates with a few
stray words in it is refused, with the option of ``read_csv`` that would read it, and never turned
into a factor.
"""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Number
from typing import Any, Literal

import numpy as np
import pandas as pd

from hte._errors import DataError, listed
from hte._input.formula import engines
from hte._input.formula.names import typed
from hte._input.formula.roles import Roles
from hte._input.frames.columns import Kind, means_missing, out_of_order, to_days, to_number

# What one appearance of a column in the formula needs it to be. Inside a "term" it is as stored.
Use = Literal["number", "outcome", "event", "label", "arm", "exposure", "either", "term"]
_NUMERIC: set[Use] = {"number", "outcome", "event"}
_ARMS: set[Use] = {"arm", "exposure"}

_TIME = r"([T ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?(Z|[AP]M|[-+]\d\d(:?\d\d)?)?)?"
_YEAR_FIRST = re.compile(r"[1-9]\d{3}([-/.])(0?[1-9]|1[0-2])\1\d\d?" + _TIME)
_KEPT_WORDS = 1_000
FEW_LEVELS = 12  # a scale has at most this many points; more numbers than this are a measurement

# Levels of an ordered outcome that have no place on its scale.
_NO_ANSWER = re.compile(
    r"\b(refus(ed?|al)|declined? to|(prefer|rather) not|do(n['’]?t| not) (know|wish|want)|dk"
    r"|no (answer|response|reply)|not (applicable|answered|asked|stated|reported|ascertained)"
    r"|does(n['’]?t| not) apply|inapplicable|skipped)\b|^(missing|unknown|declined$)",
    re.I,
)
# These may be a scale's midpoint, but not its end.
_NO_OPINION = re.compile(
    r"(not sure|unsure|undecided|no opinion|can['’]?(no)?t (say|choose)|other)$", re.I
)

# The use of a column that stands alone in a role. Any other role needs a number.
_ALONE: dict[str, Use] = {
    "outcome": "outcome",
    "event": "event",
    "treatment": "arm",
    "exposure": "exposure",
    "cluster": "label",
    "strata": "label",
    "covariate": "either",
}

# Numbers with marks in them, and dates whose order would have to be guessed.
_FORMATTED = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+−]?\d[\d,.'’\s]*([eE][-+]?\d+)?\s*[-%$€£¥)]?")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_OTHER_DATE = re.compile(
    r"([A-Za-z]+,? )?"  # a weekday
    rf"(\d\d?(\d\d)?([-/.]\d\d?[-/.]|[-/. ]?{_MONTH}[-/., ]*)|{_MONTH} \d\d?,? )\d\d(\d\d)?" + _TIME
)


# What a column holds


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


def contents_of(column: pd.Series, present: int, uses: set[Use]) -> Contents:
    """What one part of a column holds; `present` counts the values that are not missing."""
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
        elif not np.isnan(to_number(value)):
            found.numbers += count
            kind = "number" if coded and isinstance(value, Number | np.bool_) else "text"
            if len(found.numerals) < _KEPT_WORDS:
                found.numerals.add(value)
        elif _YEAR_FIRST.fullmatch(str(value).strip()) and not np.isnan(to_days(value)):
            kind, found.dates = "text", found.dates + count
        else:
            kind = "text"
            if len(found.words) < _KEPT_WORDS:
                found.words[str(value)] += count
        found.kinds.add(kind)
    return found


# How it is read


@dataclass(frozen=True)
class Reading:
    """How a column is read in each place where it can stand."""

    alone: Kind  # as a term by itself
    labels: Kind  # as a cluster or stratum, inside C(), and in a term's Python
    number: Kind | None = None  # in a term's Python that needs a number; None if it is none
    note: str = field(default="", compare=False)  # to be said if it is read as `number`
    fault: str = field(default="", compare=False)  # the likely cause, if a term fails on it


def uses_of(roles: Roles) -> dict[str, set[Use]]:
    """For each column, what each of its appearances needs it to be."""
    uses: dict[str, set[Use]] = {key: set() for key in roles.used}
    for role, code in roles.codes:
        inner = engines.inside_factor(code)
        alone = _ALONE.get(role, "number") if inner == code else "label"
        for key in roles.names.used(code):
            uses[key].add(alone if key == inner else "term")
    return uses


def compared_with_labels(roles: Roles) -> list[str]:
    """The columns that a term matches against values, as in ``status == 'dead'``."""
    codes = " ".join(code for _, code in roles.codes)
    match = r"{0}\s*[=!]=|[=!]=\s*{0}(?![.\[])|{0}\.(isin|eq|ne)\("
    return [key for key in roles.used if re.search(match.format(key), codes)]


def decide(name: str, found: Contents, uses: set[Use], notes: list[str]) -> Reading:
    """How to read a column, given what it holds and how the formula uses it."""
    if odd := found.kinds & {"list", "complex number"}:
        raise DataError(f"Column {name!r} holds a {odd.pop()} in each row. Give it plain values.")
    labels: Kind = "uncoded" if len(found.declared) > 1 else "label"
    if len(found.types) > 1:
        labels = "mixed"
    number, note = (None, "") if uses == {"label"} else _as_number(name, found)
    fault = differ = ""
    if not number:
        fault = _value_labels(name, found) or _bad_dates(name, found)
        fault = fault or _bad_numbers(name, found, uses)
    if labels == "uncoded" and uses != {"label"}:
        differ = (
            f"The categories of {name!r} differ between Dask partitions, and so would their codes "
            f"and order. Give them one list first, with data.categorize([{name!r}]) or "
            "astype(pd.CategoricalDtype([...]))."
        )
        if found.declared[0].ordered:
            raise DataError(differ)
    alone = number
    if uses - {"label", "term"}:
        alone = _alone(name, found, uses, number, fault, notes)
        notes += [note] if note and alone == number else []
    if labels == "mixed" and ("label" in uses or alone is None):
        notes.append(
            f"{name} holds both numbers and text, as read_csv can leave in a long column. Text "
            "that spells a number, such as '7', was taken for that number. To keep each label as "
            f"it was written, use read_csv(..., dtype={{{name!r}: str}})."
        )
    return Reading(alone or labels, labels, number, note, differ or fault)


def _as_number(name: str, found: Contents) -> tuple[Kind | None, str]:
    """The cast that makes numbers of the column, if one does, and the note that says so."""
    if found.kinds <= {"number", "category"}:
        return "number", ""
    if found.words or (found.dates and found.numbers):
        return None, ""
    if found.numbers:
        return (
            "number",
            f"{name} holds numbers stored as text or objects; they were read as numbers.",
        )
    kind: Kind = "duration" if "duration" in found.kinds else "date"
    stored = " stored as text" if "text" in found.kinds else ""
    return kind, f"{name} holds {kind}s{stored}; it is used as elapsed time, in days."


def _alone(
    name: str, found: Contents, uses: set[Use], number: Kind | None, fault: str, notes: list[str]
) -> Kind | None:
    """How to read a column that is a term by itself; None for labels."""
    needs_number = bool(uses & _NUMERIC)
    if found.declared:
        dtype, measured = found.declared[0], _is_measured(found)
        if measured and fault and (needs_number or "either" in uses):
            raise DataError(fault)
        if "outcome" in uses and dtype.ordered and (found.words or out_of_order(dtype)):
            notes.append(_ordinal_note(name, found))
            return "ordinal"
        if measured and "either" in uses and not needs_number:
            notes.append(
                f"{name} holds numbers stored as ordered categories, as value labels leave them; "
                f"they were read as numbers. Write C({typed(name)}) for a factor."
                if dtype.ordered
                else f"{name} holds numbers stored as categories; each is a level of its own. If "
                "they measure something, convert them with astype(float)."
            )
            return number if dtype.ordered else None
        if not needs_number:
            return None
    if number is None:
        # Arms may be called "$10" and "$20".
        named_arms = (
            uses <= {*_ARMS, "term"} and not found.numbers and len(found.words) <= FEW_LEVELS
        )
        if fault and not named_arms:
            raise DataError(fault)
        if needs_number:
            raise _not_numbers(name, found, uses)
    elif "text" in found.kinds and not needs_number:
        few = len(found.numerals) <= FEW_LEVELS or bool(uses & {"label", *_ARMS})
        if (found.dates and uses & _ARMS) or (few and _are_codes(found)):
            return None
    return "written" if number == "date" and "arm" in uses else number


def _are_codes(found: Contents) -> bool:
    """Whether different texts, such as "1.1" and "1.10", would become one number."""
    texts = {text.strip().removesuffix(".0") for text in found.numerals if isinstance(text, str)}
    return len(set(map(to_number, texts))) < len(texts)


def _is_measured(found: Contents) -> bool:
    """Whether categories hold more numbers than a scale would."""
    numbers = [level for level in found.numerals if not isinstance(level, str)]
    return "category" in found.kinds and len(numbers) > FEW_LEVELS


def _ordinal_note(name: str, found: Contents) -> str:
    """The note on an ordered outcome, once it is known that each level has a place on it."""
    levels = found.declared[0].categories
    off = [w for w in found.words if means_missing(w) or _NO_ANSWER.search(w.strip())]
    rest = [str(level) for level in levels if str(level) not in off]
    off += [
        w for w in rest[:1] + rest[1:][-1:] if w in found.words and _NO_OPINION.match(w.strip())
    ]
    if off:
        raise DataError(
            f"The ordered outcome {name!r} has the level {listed(off)}, which has no place on "
            f"a scale. Make it missing, with data[{name!r}].cat.remove_categories({off!r}); "
            "or, if it does belong, use .cat.codes as the outcome."
        )
    steps = [f"{level} = {code}" for code, level in enumerate(levels)]
    shown = steps if len(steps) <= 7 else [*steps[:3], "...", steps[-1]]
    return (
        f"{name} is ordered: distributions use its order, and means use its codes "
        f"({', '.join(shown)}), as if the steps were equal."
    )


# Why a column that seems meant as numbers or dates cannot be read so


def _value_labels(name: str, found: Contents) -> str:
    """One value label on a number makes Stata's and SPSS's readers return categories."""
    if not (_is_measured(found) and found.words):
        return ""
    return (
        f"Column {name!r} holds numbers mixed with the value labels {listed(found.words, 3)}. "
        f'If those mean missing, use pd.to_numeric(data[{name!r}], errors="coerce"); for the '
        "numbers under them, read the file with convert_categoricals=False. If these are all "
        f"categories, write C({typed(name)})."
    )


def _bad_dates(name: str, found: Contents) -> str:
    """Dates that cannot all be read must not turn into a factor, nor be guessed at."""
    unclear = [word for word in found.words if _OTHER_DATE.fullmatch(word.strip())]
    strays = [word for word in found.words if word not in unclear]
    dated = found.dates + sum(found.words[word] for word in unclear)
    odd = found.numbers + sum(found.words[w] for w in strays if not means_missing(w))
    if odd > 0.1 * dated or not (found.dates or len(unclear) > FEW_LEVELS):
        return ""
    remedies = [f"na_values={strays[:4]!r}"] if strays else []
    remedies += [f"parse_dates=[{name!r}]"] + ['date_format="..."'] * bool(unclear)
    shown = listed(strays + unclear, 3) or "plain numbers"
    return (
        f"Column {name!r} holds dates, but some cannot be read without guessing: {shown}. Mend it "
        f"with read_csv(..., {', '.join(remedies)}) or pd.to_datetime(). If these are categories, "
        f"write C({typed(name)})."
    )


def _bad_numbers(name: str, found: Contents, uses: set[Use]) -> str:
    """Numbers with a few stray marks among them must not turn into a factor."""
    blank = [word for word in found.words if means_missing(word)]
    formatted = [word.strip() for word in found.words if _FORMATTED.fullmatch(word.strip())]
    other = [w for w in found.words if not (means_missing(w) or _FORMATTED.fullmatch(w.strip()))]
    stray = sum(found.words[word] for word in other) + found.dates
    numeric = found.numbers + sum(found.words[w] for w in found.words.keys() - {*blank, *other})
    if numeric == 0 or stray > 0.1 * numeric:
        return ""
    remedies = _read_csv_options(name, formatted)
    if name in other:
        other.remove(name)
        remedies.append(f"data[data[{name!r}] != {name!r}], since the header is repeated")
    if blank or other:
        remedies.insert(0, f"read_csv(..., na_values={(blank + other)[:4]!r}) if they mean missing")
    shown = listed([*blank, *formatted, *other] or found.words, 4) or "dates"
    factor = "" if uses & _NUMERIC else f" For categories, write C({typed(name)})."
    return (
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


def _not_numbers(name: str, found: Contents, uses: set[Use]) -> DataError:
    if not found.words:
        return DataError(f"Column {name!r} mixes numbers with dates. Give it one or the other.")
    # Outside the formula, == would turn a missing value into False.
    remedy = "Recode it first, with .map()."
    if "event" in uses:
        remedy = which_event("time", typed(name), sorted(found.words))
    elif "outcome" in uses:
        remedy = f"For yes and no, write I({typed(name)} == {max(found.words)!r}) in the formula."
    if "outcome" in uses and len(found.words) > 2:
        remedy += " For a scale, use pd.Categorical(values, [lowest, ..., highest], ordered=True)."
    return DataError(
        f"Column {name!r} must hold numbers, but has {listed(found.words, 3)}. {remedy}"
    )


def which_event(time: str, status: str, values: Sequence[Any]) -> str:
    """Advice that favours none of the `values`, since the wrong one would reverse every result."""
    if len(values) == 2:
        first, second = (f"Surv({time}, {status} == {value!r})" for value in values)
        return f"Say which value is the event: {first} or {second}."
    return (
        f"Say which values are the event, as in Surv({time}, {status}.isin([...])); all the others "
        "then count as censored."
    )
