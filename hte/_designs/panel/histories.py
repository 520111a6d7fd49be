"""Each unit's outcomes and treatment over time, checked to be those of an adoption.

Units and periods become whole numbers, and the rows are put in their order. The same reading
notices a panel whose units were passed as strata.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._designs.arms import Call
from hte._errors import DataError, Dropped, HTEError, counted, listed
from hte._input import arms
from hte._input.encode import distinct_ids, group_labels, id_codes
from hte._input.formula.names import typed
from hte._input.frames import tables
from hte._input.frames.columns import as_floats, cast, is_missing, note_labels, plain
from hte._input.frames.kinds import contents_of, decide
from hte._input.frames.tables import Table
from hte._input.rows import Frame, by_column
from hte._input.sample import Sample
from hte._input.terms.evaluate import check_finite, conversion_notes, missing_in

_TIME = re.compile(r"year|yr|period|time|date|wave|month|quarter|week|day|round|visit|^t$", re.I)
# A year, and the number of one of its parts: 2019-07, 2019m7, 2019Q1, 2019-W05, Q1 2019, Jul 2019.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PARTS_OF_A_YEAR = [
    re.compile(pattern, re.I)
    for pattern in (
        r"(?P<year>\d{4})(?P<kind>[-/_]|[-/_ ]?[qmwh])(?P<part>\d{1,2})",
        r"(?P<kind>[qh])(?P<part>\d)[-/_ ]?(?P<year>\d{4})",
        rf"(?P<kind>)(?P<part>{'|'.join(_MONTHS)})[a-z]*[-/_ ]?(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})(?P<kind>)[-/_ ]?(?P<part>{'|'.join(_MONTHS)})[a-z]*",
    )
]
MOST_ROWS = 20_000  # that are looked at
FEWEST_ADOPTERS = 3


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

    def value(self, code: int) -> float | str:
        """The label as a built-in value: a number stays one."""
        label = plain(self.labels[code])
        return label if isinstance(label, int | float) else self.label(code)

    def at(self, row: int) -> str:
        return f"{self.name} = {self.label(self.codes[row])}"


def unit_key(name: str, column: pd.Series, notes: list[str]) -> Key:
    """Read as a cluster's ids are."""
    contents = contents_of(column, column.count(), {"label"})
    column = cast(column, decide(name, contents, {"label"}, notes).labels)
    codes, labels = pd.factorize(column)
    if labels.dtype.kind == "O":
        note_labels(name, labels, notes)
    return Key(name, np.where(is_missing(column), -1, codes), labels)


def period_key(name: str, column: pd.Series) -> Key:
    """Numbered from the earliest. Only their order matters, not their spacing."""
    decide(name, contents_of(column, column.count(), {"label"}), {"label"}, [])  # refuses lists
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
    found = contents_of(values, len(values), {"term"})
    if found.dates == len(values):
        return cast(values, "date").to_numpy()
    if found.numbers == len(values):
        numbers = cast(values, "number").to_numpy()
        if "text" not in found.kinds or (numbers % 1 == 0).all():  # "2003.10" may be October
            return numbers
    texts = [str(value).strip().lower() for value in values]
    if parts := _parts_of_years(texts):
        return parts
    if set(texts) in ({"pre", "post"}, {"before", "after"}):
        return [text in ("post", "after") for text in texts]
    raise DataError(
        f"The period {name!r} holds text ({listed(found.words or values, 4)}), and its order in "
        "time is never guessed. Make it numbers, dates with pandas.to_datetime(), or ordered "
        f"labels with pandas.Categorical(data[{name!r}], [first, second, ...], ordered=True). "
        "The period is the second of the two names."
    )


def _parts_of_years(labels: list[str]) -> list[int] | None:
    """100 × the year + the part, if all the labels are written alike."""
    for pattern in _PARTS_OF_A_YEAR:
        found = [match for label in labels if (match := pattern.fullmatch(label))]
        if len(found) == len(labels) and len({match["kind"][-1:] for match in found}) == 1:
            parts = (match["part"] for match in found)
            numbers = [int(part) if part.isdigit() else _MONTHS.index(part) for part in parts]
            return [100 * int(m["year"]) + n for m, n in zip(found, numbers, strict=True)]
    return None


def _in_order(unit: Key, period: Key) -> np.ndarray:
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
            f"people are seen in each period, pass cross_sections={tuple(both)} in place of panel=."
        )
    return rows


# Each unit's history.


@dataclass(frozen=True)
class Histories:
    """`y` and `treated` have a value for each row of the caller's frame."""

    unit: Key
    period: Key
    assigned: np.ndarray  # the rows with a unit, period and treatment, by unit and then period
    rows: np.ndarray  # those of them that have an outcome
    y: np.ndarray
    treated: np.ndarray
    always: np.ndarray  # for each unit, whether it is treated when first seen
    labels: tuple[object, object]  # treated, control
    dropped: list[Dropped]
    notes: list[str]


def read_histories(frame: Frame, keys: Table, call: Call) -> Histories:
    """`keys` holds the unit's column and the period's."""
    roles, notes = frame.roles, list(frame.notes)
    (unit_name, unit_column), (period_name, period_column) = keys.items()
    unit = unit_key(unit_name, unit_column, notes)
    period = period_key(period_name, period_column)
    placed = _in_order(unit, period)
    _check_clusters(frame, unit)

    assigned, part = _known(frame, frame.reader.reads["treatment"])
    check_assigned(frame, unit, placed)
    history = placed[assigned[placed]]
    treated, chosen = _treated(frame, part, assigned, unit, period, history, call)
    first = np.append(True, np.diff(unit.codes[history]) != 0)
    _check_stays_on(roles.label("treatment"), unit, period, history, treated, first)
    always = np.zeros(len(unit.labels), dtype=bool)
    always[unit.codes[history[first]]] = treated[history[first]]
    notes += check_code_for_never(frame, unit, period, history, always[unit.codes[history]])

    measured, part = _known(frame, frame.reader.reads["outcome"])
    evaluate, y = frame.reader.evaluate, np.full(frame.rows, np.nan)
    y[measured] = evaluate.numbers(roles.single["outcome"], part)
    check_finite(roles.label("outcome"), int(np.count_nonzero(measured & ~np.isfinite(y))))

    rows = history[measured[history]]
    pilot = tables.take_rows(frame.parts.items[0], rows[: _limits.PILOT_ROWS])
    for role in ("outcome", "treatment"):
        notes += conversion_notes(evaluate, roles.single[role], pilot)
    read_here = frame.reader.reads["outcome"] + frame.reader.reads["treatment"]
    gaps = {roles.names.restore(key): frame.gaps[key] for key in read_here}
    gaps |= {key.name: int(np.count_nonzero(key.codes < 0)) for key in (unit, period)}
    detail = by_column({name: count for name, count in gaps.items() if count})
    dropped = [Dropped(frame.rows - len(rows), "with missing values", detail)]
    return Histories(unit, period, history, rows, y, treated, always, chosen.shown, dropped, notes)


def _known(frame: Frame, keys: list[str]) -> tuple[np.ndarray, Table]:
    """Which rows have a value in each of the columns `keys`, and those values."""
    (part,) = frame.parts.items
    known = ~missing_in(frame.gaps.keys() & keys, part)
    if not known.any():
        names = listed(map(frame.roles.names.restore, keys))
        raise DataError(f"No row has a value of {names}. Check how the data were read.")
    return known, tables.take_rows({key: part[key] for key in keys}, known)


def _treated(
    frame: Frame,
    part: Table,
    assigned: np.ndarray,
    unit: Key,
    period: Key,
    history: np.ndarray,
    call: Call,
) -> tuple[np.ndarray, arms.Arms]:
    name, codes = frame.roles.label("treatment"), np.full(frame.rows, -1)
    values = frame.reader.evaluate.series(frame.roles.single["treatment"], part)
    codes[assigned], distinct = pd.factorize(values)
    check_finite(name, int(np.count_nonzero(codes[assigned] < 0)))
    if not np.diff(codes[history])[np.diff(unit.codes[history]) == 0].any():
        raise DataError(
            f"The treatment {name!r} never changes within a unit of {unit.name!r}. In a panel it "
            "is 0 before a unit adopts and 1 from then on. From a column `first` of first treated "
            f"periods, with 0 for never, write I((first > 0) & ({typed(period.name)} >= first)). "
            "From a group and a later period, write I(group * post). panel= names the unit first, "
            "then the period."
        )
    labels = [plain(label) for label in distinct]
    pooled = (call.treated, call.control)
    named = sum(len(each) if pd.api.types.is_list_like(each) else 1 for each in pooled)
    if len(labels) > named:
        raise DataError(
            f"The treatment {name!r} has the labels {listed(sorted(labels, key=str), 8)}, but "
            "panel= takes a treatment that is off or on, not several arms or doses. Write a "
            "condition, as in I(dose > 0), pool every label with lists in treated= and control=, "
            "or keep the units of one treatment and the untreated."
        )
    chosen = arms.choose(name, labels, *pooled)
    return np.array([*(label in chosen.treated for label in labels), False])[codes], chosen


def check_assigned(frame: Frame, unit: Key, placed: np.ndarray) -> None:
    """A date of adoption is often left empty for the very units that make the comparison."""
    if not (keys := [key for key in frame.reader.reads["treatment"] if frame.gaps[key]]):
        return
    assigned = ~missing_in(keys, frame.parts.items[0])
    present, known = (
        np.bincount(unit.codes[rows], minlength=len(unit.labels)) > 0
        for rows in (placed, placed[assigned[placed]])
    )
    if len(unknown := np.flatnonzero(present & ~known)):
        raise DataError(
            f"The treatment {frame.roles.label('treatment')!r} is unknown in every period for "
            f"{counted(len(unknown), 'unit')}, such as {unit.name} = {unit.label(unknown[0])}, "
            f"because {listed(map(frame.roles.names.restore, keys))} is missing. If they were "
            "never treated, fill it in: with 0 for a 0/1 column, or for a period of adoption with "
            "one after the panel ends, such as numpy.inf. Otherwise remove those units."
        )


def _check_stays_on(
    name: str, unit: Key, period: Key, history: np.ndarray, treated: np.ndarray, first: np.ndarray
) -> None:
    on = treated[history]
    if len(off := history[1:][on[:-1] & ~on[1:] & ~first[1:]]):
        raise DataError(
            f"The treatment {name!r} switches off in "
            f"{counted(len(np.unique(unit.codes[off])), 'unit')}, as for {unit.at(off[0])} at "
            f"{period.at(off[0])}. panel= needs a treatment that stays on. Remove those units, or "
            "count a unit as treated from its first time on: sort by period and use "
            f"data.groupby({unit.name!r})[column].cummax(). If the labels are reversed, say which "
            "is treated with treated=. panel= names the unit first, then the period."
        )


def check_code_for_never(
    frame: Frame, unit: Key, period: Key, history: np.ndarray, always: np.ndarray
) -> Iterator[str]:
    """R's did and Stata's csdid code "never" as 0, which ``year >= first`` takes for "always".

    The sign is a column that is fixed within units, and 0 or less only in units that are always
    treated. Where its value is also a period it may mean what it says, and gets a note.
    """
    (part,), restore = frame.parts.items, frame.roles.names.restore
    for key in frame.reader.reads["treatment"] if always.any() else ():
        if part[key].dtype.kind not in "fiu":
            continue
        values = as_floats(part[key])[history]
        code, within = values.min(), np.diff(unit.codes[history]) == 0
        fixed = (values[1:] == values[:-1])[within].all()
        if not (fixed and -np.inf < code <= 0 and always[values == code].all()):
            continue
        first = typed(restore(key))
        found = (
            f"{frame.roles.label('treatment')} makes the units with {first} = {code:g} treated in "
            f"every period. If {code:g} means never, write I(({first} > {code:g}) & "
            f"({typed(period.name)} >= {first}))."
        )
        if period.labels.dtype.kind not in "fiu" or code < period.labels.min():
            raise DataError(f"{found} If they were always treated, remove them.")
        yield found


def _check_clusters(frame: Frame, unit: Key) -> None:
    if not (codes := frame.roles.groups.get("cluster")):
        return
    known, part = _known(frame, frame.reader.reads["cluster"])
    labels = group_labels(frame.reader.evaluate, codes, part)
    cluster, own = id_codes(distinct_ids(labels), labels), unit.codes[known]
    last = np.zeros(len(unit.labels) + 1, dtype=np.intp)
    last[own] = cluster
    if len(movers := np.unique(own[(cluster != last[own]) & (own >= 0)])):
        raise DataError(
            f"The cluster {frame.roles.label('cluster')!r} changes within "
            f"{counted(len(movers), 'unit')}, such as {unit.name} = {unit.label(movers[0])}. A "
            "cluster must hold whole units: give each unit one, such as its first, or leave the "
            f"cluster out, since panel= already clusters by {unit.name}."
        )


# A panel whose units were passed as strata.


def strata_advice(sample: Sample, data: Any, frame: Frame) -> Iterator[str]:
    """A note, if a column that is named like a time makes the strata a panel."""
    roles = frame.roles
    names = dict.fromkeys(filter(_TIME.search, tables.column_names(data)))
    if len(roles.strata) != 1 or frame.parts.lazy or not names:
        return
    (part,), reads = frame.parts.items, frame.reader.reads["treatment"]
    codes, labels = pd.factorize(part[roles.strata[0]])
    # Whole strata, so that the order of the rows hides nothing.
    rows = np.flatnonzero(
        (codes * len(codes) < MOST_ROWS * len(labels))
        & ~missing_in(frame.gaps.keys() & reads, part)
    )
    unit = Key(roles.names.restore(roles.strata[0]), codes[rows], labels)
    with suppress(HTEError):
        own = tables.take_rows({key: part[key] for key in reads}, rows)
        arm, arms = pd.factorize(frame.reader.evaluate.series(roles.single["treatment"], own))
        treated = np.array([plain(a) == sample.about.labels[0] for a in arms] + [False])[arm]
        for name in names:
            if _is_period(data, name, rows, unit, treated):
                yield (
                    f"These data look like a panel: in each {unit.name}, treatment starts at some "
                    f"{name} and stays on. strata= takes treatment to be as good as random within "
                    f"each {unit.name}, so it can mistake a trend for an effect. "
                    f"Pass panel={(unit.name, name)!r} instead."
                )
                return


def _is_period(data: Any, name: str, rows: np.ndarray, unit: Key, treated: np.ndarray) -> bool:
    try:
        (column,) = tables.take_rows(
            tables.select_columns(data, {name: name}).items[0], rows
        ).values()
        period = period_key(name, column)
        order = _in_order(unit, period)
    except (HTEError, ValueError):  # no order, or a repeat
        return False
    steps = np.diff(treated[order].astype(int))[np.diff(unit.codes[order]) == 0]
    seen, share = (np.bincount(period.codes[order], w) for w in (None, treated[order]))
    return bool(
        (steps >= 0).all()
        and steps.sum() >= FEWEST_ADOPTERS
        and np.median(seen) > FEWEST_ADOPTERS  # the units share their periods
        and ((share > 0) & (share < seen)).any()  # it is not just the arm by another name
    )
