"""A panel's units and periods as whole numbers, and its rows in their order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, counted, listed
from hte._input.frames.columns import cast, is_missing, note_labels, plain
from hte._input.frames.kinds import decide, describe


@dataclass(frozen=True)
class Key:
    """Each row's place among the `labels`, or -1 where it has none."""

    name: str
    codes: np.ndarray
    labels: pd.Index

    def label(self, code: int) -> str:
        label = plain(self.labels[code])
        midnight = isinstance(label, pd.Timestamp) and label == label.normalize()
        return str(label.date() if midnight else label)

    def at(self, row: int) -> str:
        return f"{self.name} = {self.label(self.codes[row])}"


def units(name: str, column: pd.Series, notes: list[str]) -> Key:
    """Read as a cluster's ids are."""
    contents = describe(column, column.count(), {"label"})
    column = cast(column, decide(name, contents, {"label"}, notes).labels)
    codes, labels = pd.factorize(column)
    if labels.dtype.kind == "O":
        note_labels(name, labels, notes)
    return Key(name, np.where(is_missing(column), -1, codes), labels)


def periods(name: str, column: pd.Series) -> Key:
    """Numbered from the earliest. Only their order matters, not their spacing."""
    decide(name, describe(column, column.count(), {"label"}), {"label"}, [])  # refuses lists
    codes, labels = pd.factorize(column.mask(is_missing(column)))
    _, first, rank = np.unique(_times(name, labels), return_index=True, return_inverse=True)
    return Key(name, np.append(rank, -1)[codes], labels[first])


def _times(name: str, labels: pd.Index) -> Any:
    """Something that sorts the distinct labels in time."""
    if getattr(labels.dtype, "ordered", False):
        return labels.codes
    values = pd.Series(np.asarray(labels) if labels.dtype == "category" else labels)
    if values.dtype.kind in "fiub":
        return values.to_numpy()
    found = describe(values, len(values), {"term"})
    if found.dates == len(values):
        return cast(values, "date").to_numpy()
    if found.numbers == len(values):
        numbers = cast(values, "number").to_numpy()
        if "text" not in found.kinds or (numbers % 1 == 0).all():  # "2003.10" may be October
            return numbers
    raise DataError(
        f"The period {name!r} holds text ({listed(found.words or values, 4)}), and its order in "
        "time is never guessed. Make it numbers, dates with pandas.to_datetime(), or ordered "
        f"labels with pandas.Categorical(data[{name!r}], [first, second, ...], ordered=True). "
        "panel= names the unit first, then the period."
    )


def in_order(unit: Key, period: Key) -> np.ndarray:
    """The positions of the rows that have both keys, by unit and then by period."""
    rows = np.flatnonzero((unit.codes >= 0) & (period.codes >= 0))
    if not len(rows):
        raise DataError(
            f"No row has both {unit.name!r} and {period.name!r}. Check how they were read."
        )
    cells = unit.codes[rows] * len(period.labels) + period.codes[rows]
    order = np.argsort(cells, kind="stable")
    rows = rows[order]
    if len(repeats := rows[1:][np.diff(cells[order]) == 0]):
        both = [unit.name, period.name]
        raise DataError(
            f"A panel has one row for each unit and period, but {unit.at(repeats[0])} with "
            f"{period.at(repeats[0])} comes again ({counted(len(repeats), 'repeat')} in all). "
            f"Remove copies with data.drop_duplicates({both}), or name a finer unit. If different "
            "people are seen in each period (repeated cross-sections), average them first: "
            f"data.groupby({both}, as_index=False).mean(numeric_only=True)."
        )
    return rows
