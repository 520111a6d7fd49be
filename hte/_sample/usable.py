"""The first pass: what the columns hold, which rows are usable, and why the others are not."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import pandas as pd

from hte import _limits
from hte._engine.parallel import Parts
from hte._errors import DataError, counted
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.frames.columns import plain
from hte._input.frames.kinds import decide
from hte._input.frames.tables import Table, by_content, unchanged
from hte._input.terms.evaluate import Evaluator, check_finite
from hte._sample import arms, exclusions
from hte._sample.exclusions import RowCounts
from hte._sample.reader import Reader, Seen, Survey, gaps_of


@dataclass(frozen=True)
class Frame:
    """The caller's table after one reading. Any two of its arms can be selected without another."""

    parts: Parts[Table]
    roles: Roles
    reader: Reader
    counts: list[RowCounts]  # of each part
    rows: int
    incomplete: int
    gaps: Counter[str]  # missing values by column
    notes: list[str]
    index: pd.Index | None
    scale: Sequence[Any] = ()  # the treatment's labels, if it is an ordered categorical

    @property
    def total(self) -> RowCounts:
        return reduce(add, self.counts)

    @property
    def detail(self) -> str:
        """The missing values that cost a row, by column."""
        fatal = (key for key in self.reader.required if self.gaps[key])
        return exclusions.by_column({self.roles.names.restore(k): self.gaps[k] for k in fatal})


@dataclass(frozen=True)
class Usable:
    """The complete rows of two arms, still in the caller's own columns."""

    parts: Parts[Table]
    sizes: list[int]
    arms: arms.Arms
    evaluate: Evaluator
    dropped: list[tuple[int, str]]  # how many rows, and why
    notes: list[str]
    warnings: list[str]
    index: pd.Index | None


def inspect(data: Any, outcomes: Sequence[Roles], missing: str, sort: bool = False) -> list[Frame]:
    """A frame for each outcome, from one reading of the data.

    `sort` says that the rows of a Dask partition come in no fixed order.
    """
    columns = [roles.names.columns[key] for roles in outcomes for key in roles.used]
    table = tables.select(data, {name: name for name in columns})
    if sort or tables.is_shuffled(table):
        table = table.apply(by_content)
    readers = [Reader.of(roles, missing == "keep") for roles in outcomes]
    seen = table.collect(partial(_inspect_part, readers, lazy=table.lazy))
    if table.lazy:
        table = table.apply(unchanged, [part[0].fingerprint for part in seen])
    return [
        _frame(data, table.apply(reader.own), roles, reader, own, missing)
        for roles, reader, own in zip(outcomes, readers, zip(*seen, strict=True), strict=True)
    ]


def _inspect_part(readers: list[Reader], part: Table, lazy: bool) -> list[Seen]:
    survey = Survey(part, lazy)
    return [reader.inspect(survey) for reader in readers]


def _frame(
    data: Any,
    parts: Parts[Table],
    roles: Roles,
    reader: Reader,
    seen: Sequence[Seen],
    missing: str,
) -> Frame:
    """Decide how each column is read, and count the rows of each treatment label by their fate."""
    notes = list(roles.names.notes)
    rows, incomplete = sum(part.rows for part in seen), sum(part.incomplete for part in seen)
    gaps = sum((part.gaps for part in seen), Counter())
    frame = Frame(parts, roles, reader, [], rows, incomplete, gaps, notes, tables.index(data, rows))
    _check_rows(frame, missing)
    roles.names.check_values(rows)

    readings, scale = {}, []
    for key, uses in reader.uses.items():
        contents = reduce(add, (part.contents[key] for part in seen))
        readings[key] = decide(roles.names.restore(key), contents, uses, notes)
        if key == roles.single["treatment"] and contents.declared and contents.declared[0].ordered:
            scale = [plain(label) for label in contents.declared[0].categories]
    reader = reader.reading(readings)
    counts = [s.counts for s in seen if s.counts and s.readings.items() <= readings.items()]
    if len(counts) < len(seen):  # a part misjudged a column
        counts = parts.collect(lambda part: reader.count(part, gaps_of(part, gaps)))
    frame = replace(frame, reader=reader, counts=counts, scale=scale)
    _check_weights(frame.total, roles)
    check_finite(roles.label("treatment"), frame.total.usable[None])
    return frame


def select(frame: Frame, treated: Any, control: Any) -> Usable:
    """Drop rows with a missing value, a zero weight or another arm."""
    roles, reader, total = frame.roles, frame.reader, frame.total
    chosen = arms.choose(roles.label("treatment"), list(total.usable), treated, control)
    labels = chosen.treated + chosen.control
    sizes = [exclusions.among(each.usable, labels) for each in frame.counts]

    def by_arm(counts: Counter[Any]) -> str:
        return exclusions.by_arm(counts, chosen.treated, chosen.control)

    dropped = [
        (frame.incomplete, f"with missing values ({frame.detail}){by_arm(total.incomplete)}"),
        (total.weights["zero"], f"with zero weight{by_arm(total.weightless)}"),
        (total.usable.total() - sum(sizes), exclusions.OTHER_ARMS),
    ]
    fatal = [key for key in reader.required if frame.gaps[key]]
    # A small sample's rows are put in another order.
    moved = sum(sizes) < frame.rows or frame.rows <= _limits.PILOT_ROWS
    sourced = moved and not frame.parts.lazy
    uneven = exclusions.attrition_warnings(total, _assigned(roles, chosen), roles.label("outcome"))
    return Usable(
        frame.parts.apply(lambda part: reader.clean(part, fatal, chosen, sourced)),
        sizes,
        chosen,
        replace(reader.evaluate, with_missing=frozenset(frame.gaps) - set(fatal)),
        [reason for reason in dropped if reason[0]],
        [*frame.notes, *exclusions.keep_notes(total, labels)],
        list(uneven),
        frame.index,
    )


def _assigned(roles: Roles, chosen: arms.Arms) -> dict[str, tuple[Any, ...]]:
    if "instrument" in roles.single:
        return {f"rows with {roles.label('instrument')} = {z}": (z,) for z in (1, 0)}
    return {"treated rows": chosen.treated, "control rows": chosen.control}


def _check_rows(frame: Frame, missing: str) -> None:
    rows, incomplete = frame.rows, frame.incomplete
    optional = frame.gaps.keys() & frame.reader.required <= frame.reader.optional
    if rows == 0:
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    if incomplete == rows or (incomplete and missing == "raise"):
        remedy = 'Pass missing="drop"'
        if incomplete == rows:
            remedy = "Leave out the emptiest columns" if optional else "Check how they were read"
        remedy += ', pass missing="keep"' * optional
        raise DataError(
            f"{incomplete:,} of {counted(rows)} have missing values ({frame.detail}). "
            f"{remedy}, or fill the values in."
        )


def _check_weights(total: RowCounts, roles: Roles) -> None:
    if negative := total.weights["negative"]:
        raise DataError(
            f"The weights {roles.label('weights')!r} are negative in {counted(negative)}. "
            "Sampling weights must be positive; set a row's to 0 to drop it."
        )
    if not total.usable:
        raise DataError(
            f"The weights {roles.label('weights')!r} are zero in every complete row. Sampling "
            "weights must be positive."
        )
