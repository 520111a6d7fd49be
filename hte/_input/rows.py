"""The first pass: what the columns hold, which rows are usable, and why the others are not.

`inspect` reads the data once and gives a `Frame` for each outcome. A frame knows how to read each
column, and how many rows of each treatment label are usable, incomplete or weightless. From those
counts `select` picks the rows of any two arms, and says what was dropped, with no further reading.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._engine.parallel import Parts
from hte._errors import DataError, Dropped, HTEError, counted
from hte._input import arms
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.frames.columns import is_missing, note_labels, plain
from hte._input.frames.kinds import (
    Contents,
    Reading,
    Use,
    compared_with_labels,
    contents_of,
    decide,
    uses_of,
)
from hte._input.frames.tables import Fingerprint, Table, length, take_rows
from hte._input.terms.evaluate import Evaluator, check_finite

MOST_LOST = 0.1  # of the rows, to missing covariates, before missing="keep" is suggested
# Missing outcomes differ clearly between the arms when both of these are passed.
ATTRITION_Z = 2.58  # a two-sided test at 1%
ATTRITION_GAP = 0.02  # so that a trifle in a huge sample raises no alarm
MOST_NAMED = 8  # columns, in a list of missing values
OTHER_ARMS = "in other arms"

# Keys under which the parts carry the 0/1 treatment, and each row's place in the caller's frame.
TREATED, SOURCE = "treated", "source"
Masks = Mapping[str, np.ndarray]  # where values are missing, for the columns that have gaps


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


@dataclass(frozen=True)
class _Inspection:
    """One part's findings. Its counts rest on `readings`, its own view of a few columns."""

    rows: int
    incomplete: int
    gaps: Counter[str]
    contents: dict[str, Contents]
    readings: dict[str, Reading]
    counts: RowCounts | None


@dataclass(frozen=True)
class Reader:
    """Inspects, counts and cleans one part of the data, for one outcome.

    It holds no reference to the caller's scope or data, so it can travel to Dask's workers.
    """

    evaluate: Evaluator
    single: dict[str, str]
    reads: dict[str, list[str]]  # the columns of each role in `single`
    uses: dict[str, set[Use]]
    optional: set[str]  # the columns that are covariates and nothing else
    required: list[str]  # those in which a missing value costs the row
    dose: bool  # whether the treatment is a quantity. It has no arms, so every row's label is 1.

    @classmethod
    def of(cls, roles: Roles, keep: bool) -> "Reader":
        reads = {role: roles.names.used(code) for role, code in roles.single.items()}
        optional = set(roles.used).difference(roles.strata, *reads.values())
        required = [key for key in roles.used if not (keep and key in optional)]
        evaluate, uses = Evaluator.of(roles, {}), uses_of(roles)
        return cls(evaluate, roles.single, reads, uses, optional, required, roles.dose)

    def reading(self, readings: Mapping[str, Reading]) -> "Reader":
        return replace(self, evaluate=replace(self.evaluate, readings=readings))

    def own(self, table: Table) -> Table:
        """Its columns of a table that has the caller's names, under their aliases."""
        return {key: table[self.evaluate.name(key)] for key in self.uses}

    def inspect(self, table: Table, masks: Masks, held: Callable[..., Contents]) -> _Inspection:
        """`table`, `masks` and ``held(column, uses)`` all go by the caller's names."""
        part, name = self.own(table), self.evaluate.name
        rows, masks = length(part), {key: masks[name(key)] for key in part if name(key) in masks}
        gaps = Counter({key: int(np.count_nonzero(mask)) for key, mask in masks.items()})
        contents = {key: held(name(key), frozenset(uses)) for key, uses in self.uses.items()}
        incomplete = rows - int(np.count_nonzero(_present(masks, self.required, rows)))
        roles = ("treatment", "weights", "instrument")
        keys = [key for role in roles for key in self.reads.get(role, ())]
        readings, counts = {}, None
        with suppress(HTEError):  # raised again, and better, once the whole column is known
            readings = {key: decide(key, contents[key], self.uses[key], []) for key in keys}
            counts = self.reading(readings).count(part, masks)
        readings = {key: reading for key, reading in readings.items() if contents[key].kinds}
        return _Inspection(rows, incomplete, gaps, contents, readings, counts)

    def count(self, part: Table, masks: Masks) -> RowCounts:
        """The rows of each treatment label, by their fate."""
        rows, evaluate = length(part), self.evaluate

        def labels(role: str, among: np.ndarray) -> pd.Series:
            if self.dose:
                return pd.Series(among[among])
            read = take_rows({key: part[key] for key in self.reads[role]}, among)
            return evaluate.series(self.single[role], read) if among.any() else pd.Series()

        def by_label(role: str, *groups: np.ndarray) -> list[Counter[Any]]:
            """Rows that are dropped need not have a label, so a failure here is no error."""
            known = _present(masks, self.reads[role], rows)
            with suppress(HTEError):
                found = labels(role, known)
                return [_count_labels(found[group[known]]) for group in groups]
            return [Counter() for _ in groups]

        complete, weighted = _present(masks, self.required, rows), np.ones(rows, dtype=bool)
        found = RowCounts()
        if key := self.single.get("weights"):
            weights = evaluate.numbers(key, part)
            weighted = weights != 0
            signs = {"negative": complete & (weights < 0), "zero": complete & ~weighted}
            found.weights.update({k: int(np.count_nonzero(mask)) for k, mask in signs.items()})
        found.usable = _count_labels(labels("treatment", complete & weighted))
        if found.usable.total() == rows:
            found.assigned = found.usable
            if "instrument" not in self.single:
                return found
        else:
            spared = _present(masks, set(self.uses) - self.optional, rows) & weighted & ~complete
            fates = by_label("treatment", ~complete, spared, complete & ~weighted)
            found.incomplete, found.recoverable, found.weightless = fates
        measured = self.reads["outcome"] + self.reads.get("event", [])
        unmeasured = weighted & ~_present(masks, measured, rows)
        role = "instrument" if "instrument" in self.single else "treatment"
        found.assigned, found.unmeasured = by_label(role, weighted, unmeasured)
        return found

    def clean(self, part: Table, fatal: list[str], chosen: arms.Arms, sourced: bool) -> Table:
        """The usable rows of the `chosen` arms; `fatal` names the required columns with gaps."""
        evaluate = self.evaluate
        keep = _present(_gaps_of(part, fatal), fatal, length(part))
        if weights := self.single.get("weights"):
            keep &= evaluate.numbers(weights, part) != 0
        part = dict(take_rows(part, keep))
        if sourced:
            part[SOURCE] = pd.Series(np.flatnonzero(keep), copy=False)
        labels = pd.Series(keep[keep])
        if keep.any() and not self.dose:
            labels = evaluate.series(self.single["treatment"], part)
        treated, control = _in_pools(labels, chosen)
        return take_rows({**part, TREATED: pd.Series(treated, copy=False)}, treated | control)


def _gaps_of(part: Table, keys: Iterable[str]) -> Masks:
    return {key: mask for key in keys if (mask := is_missing(part[key])).any()}


def _present(masks: Masks, keys: Iterable[str], rows: int) -> np.ndarray:
    """The rows that have a value in each of the columns `keys`."""
    absent = np.zeros(rows, dtype=bool)
    for key in masks.keys() & keys:
        absent |= masks[key]
    return ~absent


def _count_labels(labels: pd.Series) -> Counter[Any]:
    """Rows by label; those without one are under None."""
    if labels.dtype.kind in "fiub" and isinstance(labels.dtype, np.dtype):
        values = labels.to_numpy()  # the usual 0/1 column needs no hashing
        ones, zeros = np.count_nonzero(values == 1), np.count_nonzero(values == 0)
        if ones + zeros == len(values):
            one, zero = (True, False) if labels.dtype == bool else (1, 0)
            return +Counter({one: int(ones), zero: int(zeros)})
    found: Counter[Any] = Counter()
    for label, count in labels.value_counts(sort=False).items():
        found[plain(label)] += int(count)
    found[None] = len(labels) - found.total()
    return +found


def _in_pools(labels: pd.Series, chosen: arms.Arms) -> list[np.ndarray]:
    """Which rows are treated, and which are controls."""
    pools = (set(chosen.treated), set(chosen.control))
    numeric = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "fiub"
    if numeric and pools in (({1}, {0}), ({0}, {1})):  # the usual column needs no hashing
        return [labels.to_numpy() == label for pool in pools for label in pool]
    codes, distinct = pd.factorize(labels)
    return [np.array([plain(v) in pool for v in distinct] + [False])[codes] for pool in pools]


# All the parts together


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
        return by_column({self.roles.names.restore(k): self.gaps[k] for k in fatal})


def inspect(data: Any, outcomes: Sequence[Roles], missing: str, sort: bool = False) -> list[Frame]:
    """A frame for each outcome, from one reading of the data.

    `sort` says that the rows of a Dask partition come in no fixed order.
    """
    columns = [roles.names.columns[key] for roles in outcomes for key in roles.used]
    table = tables.select_columns(data, {name: name for name in columns})
    if sort or tables.is_shuffled(table):
        table = table.apply(tables.by_content)
    readers = [Reader.of(roles, missing == "keep") for roles in outcomes]
    answers = table.collect(partial(_inspect_part, readers, lazy=table.lazy))
    seen, fingerprints = zip(*answers, strict=True)
    if table.lazy:
        table = table.apply(tables.unchanged, fingerprints)
    # An outcome without a complete row costs only its own results, if another has one.
    spared = any(each.incomplete < each.rows for part in seen for each in part)
    return [
        _frame(data, table.apply(reader.own), roles, reader, own, missing, spared)
        for roles, reader, own in zip(outcomes, readers, zip(*seen, strict=True), strict=True)
    ]


def _inspect_part(
    readers: list[Reader], part: Table, lazy: bool
) -> tuple[list[_Inspection], Fingerprint | None]:
    """Each reader's findings. A column that several outcomes use is examined once."""
    masks = _gaps_of(part, part)

    @cache
    def held(name: str, uses: frozenset[Use]) -> Contents:
        present = length(part) - int(np.count_nonzero(masks.get(name, 0)))
        return contents_of(part[name], present, set(uses))

    found = [reader.inspect(part, masks, held) for reader in readers]
    return found, tables.fingerprint(part) if lazy else None


def _frame(
    data: Any,
    parts: Parts[Table],
    roles: Roles,
    reader: Reader,
    seen: Sequence[_Inspection],
    missing: str,
    spared: bool,
) -> Frame:
    """Decide how each column is read, and count the rows of each treatment label by their fate."""
    notes = list(roles.names.notes)
    rows, incomplete = sum(part.rows for part in seen), sum(part.incomplete for part in seen)
    gaps = sum((part.gaps for part in seen), Counter())
    frame = Frame(parts, roles, reader, [], rows, incomplete, gaps, notes, tables.index(data, rows))
    _check_rows(frame, missing, spared)
    roles.names.check_values(rows)

    readings, scale, matched = {}, [], compared_with_labels(roles)
    for key, uses in reader.uses.items():
        contents = reduce(add, (part.contents[key] for part in seen))
        readings[key] = decide(roles.names.restore(key), contents, uses, notes)
        if key in matched:
            note_labels(roles.names.restore(key), sorted(contents.words), notes)
        if key == roles.single["treatment"] and contents.declared and contents.declared[0].ordered:
            scale = [plain(label) for label in contents.declared[0].categories]
    reader = reader.reading(readings)
    counts = [s.counts for s in seen if s.counts and s.readings.items() <= readings.items()]
    if len(counts) < len(seen):  # a part misjudged a column
        counts = parts.collect(lambda part: reader.count(part, _gaps_of(part, gaps)))
    frame = replace(frame, reader=reader, counts=counts, scale=scale)
    if incomplete < rows:
        _check_weights(frame.total, roles)
    check_finite(roles.label("treatment"), frame.total.usable[None])
    return frame


def _check_rows(frame: Frame, missing: str, spared: bool) -> None:
    rows, incomplete = frame.rows, frame.incomplete
    optional = frame.gaps.keys() & frame.reader.required <= frame.reader.optional
    if rows == 0:
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    if (incomplete == rows and not spared) or (incomplete and missing == "raise"):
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


# The rows of two arms, and what was lost


@dataclass(frozen=True)
class KeptRows:
    """The complete rows of two arms, still in the caller's own columns."""

    parts: Parts[Table]
    sizes: list[int]
    arms: arms.Arms
    evaluate: Evaluator
    dropped: list[Dropped]
    notes: list[str]
    warnings: list[str]
    index: pd.Index | None


def select_rows(frame: Frame, treated: Any, control: Any) -> KeptRows:
    """Drop rows with a missing value, a zero weight or another arm."""
    roles, reader, total = frame.roles, frame.reader, frame.total
    chosen = arms.Arms((1,), (0,))
    if not roles.dose:
        chosen = arms.choose(roles.label("treatment"), list(total.usable), treated, control)
    labels = chosen.treated + chosen.control
    sizes = [_among(each.usable, labels) for each in frame.counts]

    def by_arm(counts: Counter[Any]) -> str:
        return "" if roles.dose else _by_arm(chosen, counts)

    dropped = [
        Dropped(frame.incomplete, "with missing values", frame.detail, by_arm(total.incomplete)),
        Dropped(total.weights["zero"], "with zero weight", by_arm=by_arm(total.weightless)),
        Dropped(total.usable.total() - sum(sizes), OTHER_ARMS),
    ]
    fatal = [key for key in reader.required if frame.gaps[key]]
    # A small sample's rows are put in another order.
    moved = sum(sizes) < frame.rows or frame.rows <= _limits.PILOT_ROWS
    sourced = moved and not frame.parts.lazy
    return KeptRows(
        frame.parts.apply(lambda part: reader.clean(part, fatal, chosen, sourced)),
        sizes,
        chosen,
        replace(reader.evaluate, with_missing=frozenset(frame.gaps) - set(fatal)),
        [each for each in dropped if each.rows],
        [*frame.notes, *_keep_notes(total, labels)],
        list(_attrition_warnings(frame, chosen)),
        frame.index,
    )


def _among(counts: Counter[Any], labels: Iterable[Any]) -> int:
    return sum(counts[label] for label in labels)


def _by_arm(chosen: arms.Arms, counts: Counter[Any]) -> str:
    first, second = _among(counts, chosen.treated), _among(counts, chosen.control)
    rest = counts.total() - first - second  # in the arms that are not compared
    neither = f", {rest:,} in neither" if rest else ""
    return f"{first:,} treated, {second:,} control{neither}" if first or second else ""


def by_column(gaps: Mapping[str, int]) -> str:
    """Missing values by column; of many columns, the emptiest."""
    shown = list(gaps.items())
    if len(shown) > MOST_NAMED:
        shown = Counter(gaps).most_common(MOST_NAMED - 2)
    text = ", ".join(f"{name} {count:,}" for name, count in shown)
    rest = len(gaps) - len(shown)
    return text + (f", and fewer in {rest} other columns" if rest else "")


def clearly_uneven(lost: Sequence[int], sizes: Sequence[int]) -> bool:
    """The two-proportion z test of whether two groups of these `sizes` lose the same share."""
    if not (any(lost) and all(sizes)):
        return False
    rates, pooled = np.divide(lost, sizes), sum(lost) / sum(sizes)
    error = math.sqrt(pooled * (1 - pooled) * (1 / sizes[0] + 1 / sizes[1]))
    return bool(abs(rates[0] - rates[1]) > max(ATTRITION_GAP, ATTRITION_Z * error))


def _attrition_warnings(frame: Frame, chosen: arms.Arms) -> Iterator[str]:
    """Whether the outcome is missing more often in one of the assigned arms."""
    tally, roles = frame.total, frame.roles
    groups = {"treated rows": chosen.treated, "control rows": chosen.control}
    if "instrument" in roles.single:
        groups = {f"rows with {roles.label('instrument')} = {z}": (z,) for z in (1, 0)}
    lost = [_among(tally.unmeasured, labels) for labels in groups.values()]
    sizes = [_among(tally.assigned, labels) for labels in groups.values()]
    if clearly_uneven(lost, sizes):
        rates = np.divide(lost, sizes)
        first, second = (f"{rate:.1%} of {arm}" for rate, arm in zip(rates, groups, strict=True))
        outcome = " or ".join(
            roles.label(role)
            for role in ("outcome", "event")
            if any(frame.gaps[key] for key in frame.reader.reads.get(role, ()))
        )
        yield (
            f"Uneven attrition: {outcome} is missing for {first} and {second}. The rows that "
            "remain may not be comparable, which would bias every test. Find out why the values "
            "are missing, or bound the effect by filling in low and high ones."
        )


def _keep_notes(tally: RowCounts, labels: Sequence[Any]) -> Iterator[str]:
    lost = _among(tally.recoverable, labels)
    if (share := lost / (lost + _among(tally.usable, labels))) > MOST_LOST:
        yield (
            f"{lost:,} rows ({share:.0%}) were dropped only for missing covariates. Pass "
            'missing="keep" to keep them, with "missing" as a value of its own.'
        )
