"""Count the rows of each treatment label by their fate, and say what the losses mean."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hte._input.frames.columns import plain

MOST_LOST = 0.1  # of the rows, to missing covariates, before missing="keep" is suggested
# Missing outcomes differ clearly between the arms when both of these are passed.
ATTRITION_Z = 2.58  # a two-sided test at 1%
ATTRITION_GAP = 0.02  # so that a trifle in a huge sample raises no alarm
MOST_NAMED = 8
OTHER_ARMS = "in other arms"


@dataclass
class RowCounts:
    """Rows by label of the treatment; `assigned` and `unmeasured` go by any instrument."""

    usable: Counter[Any] = field(default_factory=Counter)
    incomplete: Counter[Any] = field(default_factory=Counter)
    recoverable: Counter[Any] = field(default_factory=Counter)  # lack only covariates
    weightless: Counter[Any] = field(default_factory=Counter)
    assigned: Counter[Any] = field(default_factory=Counter)
    unmeasured: Counter[Any] = field(default_factory=Counter)  # lack the outcome
    weights: Counter[str] = field(default_factory=Counter)  # "negative" and "zero"

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(*(mine + vars(other)[name] for name, mine in vars(self).items()))


def count_labels(labels: pd.Series) -> Counter[Any]:
    """Rows by label; those without one are under None."""
    if labels.dtype.kind in "fiub" and isinstance(labels.dtype, np.dtype):
        values = labels.to_numpy()  # the usual 0/1 column needs no hashing
        ones, zeros = np.count_nonzero(values == 1), np.count_nonzero(values == 0)
        if ones + zeros == len(values):
            one, zero = (True, False) if labels.dtype == bool else (1, 0)
            return +Counter({one: int(ones), zero: int(zeros)})
    counts = labels.value_counts(sort=False)
    found = Counter({plain(label): int(count) for label, count in counts.items()})
    found[None] = len(labels) - found.total()
    return +found


def among(counts: Counter[Any], labels: Iterable[Any]) -> int:
    return sum(counts[label] for label in labels)


def by_column(gaps: Mapping[str, int]) -> str:
    """Missing values by column; of many columns, the emptiest."""
    shown = list(gaps.items())
    if len(shown) > MOST_NAMED:
        shown = Counter(gaps).most_common(MOST_NAMED - 2)
    text = ", ".join(f"{name} {count:,}" for name, count in shown)
    rest = len(gaps) - len(shown)
    return text + (f", and fewer in {rest} other columns" if rest else "")


def by_arm(counts: Counter[Any], treated: Iterable[Any], control: Iterable[Any]) -> str:
    first, second = among(counts, treated), among(counts, control)
    rest = counts.total() - first - second  # in the arms that are not compared
    neither = f", {rest:,} in neither" if rest else ""
    return f": {first:,} treated, {second:,} control{neither}" if first or second else ""


def attrition_warnings(
    tally: RowCounts, arms: Mapping[str, Iterable[Any]], outcome: str
) -> Iterator[str]:
    """The two-proportion z test of whether the outcome is missing, between two named arms."""
    lost = [among(tally.unmeasured, labels) for labels in arms.values()]
    sizes = [among(tally.assigned, labels) for labels in arms.values()]
    if not (any(lost) and all(sizes)):
        return
    rates, pooled = np.divide(lost, sizes), sum(lost) / sum(sizes)
    error = math.sqrt(pooled * (1 - pooled) * (1 / sizes[0] + 1 / sizes[1]))
    if abs(rates[0] - rates[1]) > max(ATTRITION_GAP, ATTRITION_Z * error):
        first, second = (f"{rate:.1%} of {arm}" for rate, arm in zip(rates, arms, strict=True))
        yield (
            f"Uneven attrition: {outcome} is missing for {first} and {second}. The rows that "
            "remain may not be comparable, which would bias every test. Find out why the values "
            "are missing, or bound the effect by filling in low and high ones."
        )


def keep_notes(tally: RowCounts, labels: Iterable[Any]) -> Iterator[str]:
    labels = list(labels)
    lost = among(tally.recoverable, labels)
    if (share := lost / (lost + among(tally.usable, labels))) > MOST_LOST:
        yield (
            f"{lost:,} rows ({share:.0%}) were dropped only for missing covariates. Pass "
            'missing="keep" to keep them, with "missing" as a value of its own.'
        )
