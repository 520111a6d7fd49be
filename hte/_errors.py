"""The errors and the warning that hte raises."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral
from types import FrameType
from typing import NamedTuple

import numpy as np

# Control characters, those that reorder or break lines, and those that XML forbids.
_OBEYED = r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"


class HTEError(ValueError):
    """The request cannot be answered; the message names the cause and the remedy."""

    __module__ = "hte"


class FormulaError(HTEError):
    """The formula cannot be read, or names something that is not there."""

    __module__ = "hte"


class DataError(HTEError):
    """The data cannot support the analysis as they stand."""

    __module__ = "hte"


class HTEWarning(UserWarning):
    """The analysis ran, but something in the data weakens its p-values."""

    __module__ = "hte"


class Unsupported(DataError):
    """These data cannot support one test: a row with the reason under ``null="all"``."""


class TooThin(DataError):
    """These rows can support no test: a row with the reason among several arms or outcomes."""


class Note(NamedTuple):
    """A note or a warning. Code goes by its `code`, so that its `text` is free to change."""

    code: str
    text: str


class Dropped(NamedTuple):
    """Rows that were not used. The parts stay apart, since a comparison prints only some."""

    rows: int
    reason: str
    detail: str = ""  # such as the columns with gaps
    by_arm: str = ""

    @property
    def why(self) -> str:
        detail, by_arm = self.detail and f" ({self.detail})", self.by_arm and f": {self.by_arm}"
        return self.reason + detail + by_arm


def warn(message: str) -> None:
    """Issue an HTEWarning that points at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("hte."):
        frame, level = frame.f_back, level + 1
    warnings.warn(visible(message), HTEWarning, stacklevel=level)


def visible(text: str) -> str:
    """`text` on one line, with each character that a terminal or a file would obey spelt out."""
    text = re.sub("[\t\n\r]", " ", text)
    return re.sub(_OBEYED, lambda found: ascii(found[0])[1:-1], text)


def listed(values: Iterable[object], most: int = 6) -> str:
    """The first few values, as they would be typed."""
    shown = [repr(value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(count: int, noun: str = "row") -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence suggesting the closest known name, or nothing."""
    plain = {other.strip("\ufeff \t\xa0").lower(): other for other in known}
    match = difflib.get_close_matches(name.strip().lower(), plain, n=1)
    return f" Did you mean {plain[match[0]]!r}?" if match else ""


def check_choice(option: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise unless `value` is one of `choices`."""
    value = value.item() if isinstance(value, np.generic) else value
    for choice in choices:
        if isinstance(value, type(choice)) and value == choice:
            return
    hint = nearest(value, map(str, choices)) if isinstance(value, str) else ""
    raise HTEError(f"{option} must be one of {listed(choices, 12)}; got {value!r}.{hint}")


def check_count(option: str, value: object, low: int, high: int, auto: bool = False) -> None:
    """Raise unless `value` is a whole number in [low, high], or "auto" where that is allowed."""
    if auto and isinstance(value, str) and value == "auto":
        return
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (whole and low <= int(value) <= high):  # type: ignore[call-overload]
        either = '"auto" or ' if auto else ""
        raise HTEError(
            f"{option} must be {either}a whole number from {low} to {high:,}; got {value!r}."
        )
