"""What the first pass does to each part of the data."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import HTEError
from hte._input.formula.roles import Roles
from hte._input.frames.columns import is_missing, plain
from hte._input.frames.kinds import Contents, Reading, Use, decide, describe, uses_of
from hte._input.frames.tables import Fingerprint, Table, fingerprint, length, take
from hte._input.terms.evaluate import Evaluator
from hte._sample import arms
from hte._sample.exclusions import RowCounts, count_labels

# Keys under which the parts carry the 0/1 treatment, and each row's place in the caller's frame.
TREATED, SOURCE = "treated", "source"
Masks = Mapping[str, np.ndarray]  # where values are missing, for the columns that have gaps


@dataclass(frozen=True)
class Seen:
    """One part's answers. Its counts rest on `readings`, the part's own view of a few columns."""

    rows: int
    incomplete: int
    gaps: Counter[str]
    contents: dict[str, Contents]
    readings: dict[str, Reading]
    counts: RowCounts | None
    fingerprint: Fingerprint | None


def gaps_of(part: Table, keys: Iterable[str]) -> Masks:
    return {key: mask for key in keys if (mask := is_missing(part[key])).any()}


def _present(masks: Masks, keys: Iterable[str], rows: int) -> np.ndarray:
    """The rows that have a value in each of the columns `keys`."""
    absent = np.zeros(rows, dtype=bool)
    for key in masks.keys() & keys:
        absent |= masks[key]
    return ~absent


class Survey:
    """What the columns of one part hold. Each is examined once, for all the outcomes."""

    def __init__(self, table: Table, lazy: bool) -> None:
        self.table, self.masks = table, gaps_of(table, table)
        self.gaps = Counter({name: int(np.count_nonzero(m)) for name, m in self.masks.items()})
        self.fingerprint = fingerprint(table) if lazy else None
        self._contents: dict[tuple[str, frozenset[Use]], Contents] = {}

    def contents(self, name: str, uses: set[Use]) -> Contents:
        if (key := (name, frozenset(uses))) not in self._contents:
            present = length(self.table) - self.gaps[name]
            self._contents[key] = describe(self.table[name], present, uses)
        return self._contents[key]


@dataclass(frozen=True)
class Reader:
    """It holds no reference to the caller's scope or data, so it can travel to Dask's workers."""

    evaluate: Evaluator
    single: dict[str, str]
    reads: dict[str, list[str]]  # the columns of each role in `single`
    uses: dict[str, set[Use]]
    optional: set[str]  # the columns that are covariates and nothing else
    required: list[str]  # those in which a missing value costs the row

    @classmethod
    def of(cls, roles: Roles, keep: bool) -> "Reader":
        reads = {role: roles.names.used(code) for role, code in roles.single.items()}
        optional = set(roles.used).difference(roles.strata, *reads.values())
        required = [key for key in roles.used if not (keep and key in optional)]
        return cls(Evaluator.of(roles, {}), roles.single, reads, uses_of(roles), optional, required)

    def reading(self, readings: Mapping[str, Reading]) -> "Reader":
        return replace(self, evaluate=replace(self.evaluate, readings=readings))

    def own(self, table: Table) -> Table:
        """Its columns of a table that has the caller's names, under their aliases."""
        return {key: table[self.evaluate.name(key)] for key in self.uses}

    def inspect(self, survey: Survey) -> Seen:
        part, name = self.own(survey.table), self.evaluate.name
        rows, masks = length(part), {k: survey.masks[name(k)] for k in part if survey.gaps[name(k)]}
        gaps = Counter({key: survey.gaps[name(key)] for key in masks})
        contents = {key: survey.contents(name(key), use) for key, use in self.uses.items()}
        incomplete = rows - int(np.count_nonzero(_present(masks, self.required, rows)))
        counted = ("treatment", "weights", "instrument")
        keys = [key for role in counted for key in self.reads.get(role, ())]
        readings, counts = {}, None
        with suppress(HTEError):  # raised again, and better, once the whole column is known
            readings = {key: decide(key, contents[key], self.uses[key], []) for key in keys}
            counts = self.reading(readings).count(part, masks)
        readings = {key: reading for key, reading in readings.items() if contents[key].kinds}
        return Seen(rows, incomplete, gaps, contents, readings, counts, survey.fingerprint)

    def count(self, part: Table, masks: Masks) -> RowCounts:
        rows, evaluate = length(part), self.evaluate

        def labels(role: str, among: np.ndarray) -> pd.Series:
            read = take({key: part[key] for key in self.reads[role]}, among)
            return evaluate.series(self.single[role], read) if among.any() else pd.Series()

        def by_label(role: str, *groups: np.ndarray) -> list[Counter[Any]]:
            """Rows that are dropped need not have a label, so a failure here is no error."""
            known = _present(masks, self.reads[role], rows)
            with suppress(HTEError):
                found = labels(role, known)
                return [count_labels(found[group[known]]) for group in groups]
            return [Counter() for _ in groups]

        complete, weighted = _present(masks, self.required, rows), np.ones(rows, dtype=bool)
        found = RowCounts()
        if key := self.single.get("weights"):
            weights = evaluate.numbers(key, part)
            weighted = weights != 0
            signs = {"negative": complete & (weights < 0), "zero": complete & ~weighted}
            found.weights.update({k: int(np.count_nonzero(mask)) for k, mask in signs.items()})
        found.usable = count_labels(labels("treatment", complete & weighted))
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
        keep = _present(gaps_of(part, fatal), fatal, length(part))
        if weights := self.single.get("weights"):
            keep &= evaluate.numbers(weights, part) != 0
        part = dict(take(part, keep))
        if sourced:
            part[SOURCE] = pd.Series(np.flatnonzero(keep), copy=False)
        labels = pd.Series()
        if keep.any():
            labels = evaluate.series(self.single["treatment"], part)
        treated, control = _in_pools(labels, chosen)
        return take({**part, TREATED: pd.Series(treated, copy=False)}, treated | control)


def _in_pools(labels: pd.Series, chosen: arms.Arms) -> list[np.ndarray]:
    """Which rows are treated, and which are controls."""
    pools = (set(chosen.treated), set(chosen.control))
    numeric = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "fiub"
    if numeric and len(pools[0]) == len(pools[1]) == 1:  # the usual 0/1 column needs no hashing
        return [labels.to_numpy() == label for pool in pools for label in pool]
    codes, distinct = pd.factorize(labels)
    return [np.array([plain(v) in pool for v in distinct] + [False])[codes] for pool in pools]
