"""The first pass: select the usable rows, counting every row left out."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._engine.parts import Parts
from hte._errors import DataError, HTEError, counted
from hte._formula.roles import Roles
from hte._frames import casts, fingerprints
from hte._frames.contents import Contents, describe
from hte._frames.kinds import Reading, decide, uses_of
from hte._frames.labels import plain
from hte._frames.tables import Columns, length, take
from hte._sample import arms, exclusions
from hte._sample.exclusions import RowCounts, count_labels
from hte._terms.evaluate import Evaluator, check_finite

# Keys under which the parts carry the 0/1 treatment, and each row's place in the caller's frame.
TREATED, SOURCE = "treated", "source"
Masks = Mapping[str, np.ndarray]  # where values are missing, for the columns that have gaps


@dataclass(frozen=True)
class Usable:
    parts: Parts[Columns]
    sizes: list[int]
    labels: tuple[Any, Any]
    dropped: list[tuple[int, str]]  # how many rows, and why
    evaluate: Evaluator
    warnings: list[str]


@dataclass(frozen=True)
class _Seen:
    """One part's answers. Its tally rests on `kinds`, the part's own view of a few columns."""

    rows: int
    incomplete: int
    gaps: Counter[str]
    contents: dict[str, Contents]
    kinds: dict[str, Reading]
    tally: RowCounts | None
    fingerprint: np.ndarray | None


def select(
    raw: Parts[Columns], roles: Roles, treated: Any, control: Any, missing: str, notes: list[str]
) -> Usable:
    """Drop rows with a missing value, a zero weight or another arm."""
    reader = _Reader(roles, missing == "keep", raw.lazy)
    name = roles.names.restore
    seen = raw.collect(reader.inspect)
    if raw.lazy:
        raw = raw.apply(fingerprints.unchanged, [part.fingerprint for part in seen])
    rows, incomplete = sum(part.rows for part in seen), sum(part.incomplete for part in seen)
    gaps = sum((part.gaps for part in seen), Counter())
    fatal = [key for key in reader.required if gaps[key]]
    detail = exclusions.by_column({name(key): gaps[key] for key in fatal})
    _check_rows(rows, incomplete, detail, missing, optional=set(fatal) <= reader.optional)
    roles.names.check_values(rows)
    kinds = {
        key: decide(name(key), reduce(add, (s.contents[key] for s in seen)), uses, notes)
        for key, uses in reader.uses.items()
    }
    tallies = [s.tally for s in seen if s.tally and s.kinds.items() <= kinds.items()]
    if len(tallies) < len(seen):
        tallies = raw.collect(lambda part: reader.tally(part, _masks(part, gaps), kinds))
    total = reduce(add, tallies)
    _check_weights(total, roles)
    check_finite(roles.label("treatment"), total.usable[None])
    chosen = arms.choose(roles.label("treatment"), list(total.usable), treated, control)
    pools = (chosen.treated, chosen.control)
    sizes = [exclusions.among(each.usable, pools[0] + pools[1]) for each in tallies]
    dropped = [
        (
            incomplete,
            f"with missing values ({detail}){exclusions.by_arm(total.incomplete, *pools)}",
        ),
        (total.weights["zero"], f"with zero weight{exclusions.by_arm(total.weightless, *pools)}"),
        (total.usable.total() - sum(sizes), "in other arms"),
    ]
    notes += exclusions.keep_notes(total, pools[0] + pools[1])
    # A small sample's rows are put in another order.
    sourced = (sum(sizes) < rows or rows <= _limits.PILOT_ROWS) and not raw.lazy
    parts = raw.apply(lambda part: reader.clean(part, fatal, kinds, chosen, sourced))
    if raw.lazy:
        ones = [exclusions.among(each.usable, chosen.treated) for each in tallies]
        parts = parts.apply(fingerprints.as_counted, [TREATED] * len(sizes), sizes, ones)
    return Usable(
        parts,
        sizes,
        chosen.shown,
        [reason for reason in dropped if reason[0]],
        replace(Evaluator.of(roles, kinds), gappy=frozenset(gaps) - set(fatal)),
        list(
            exclusions.attrition_warnings(total, _assigned(roles, chosen), roles.label("outcome"))
        ),
    )


def _assigned(roles: Roles, chosen: arms.Arms) -> dict[str, tuple[Any, ...]]:
    if "instrument" in roles.single:
        return {f"rows with {roles.label('instrument')} = {z}": (z,) for z in (1, 0)}
    return {"treated rows": chosen.treated, "control rows": chosen.control}


def _check_rows(rows: int, incomplete: int, detail: str, missing: str, optional: bool) -> None:
    if rows == 0:
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    if incomplete == rows or (incomplete and missing == "raise"):
        remedy = 'Pass missing="drop"'
        if incomplete == rows:
            remedy = "Leave out the emptiest columns" if optional else "Check how they were read"
        remedy += ', pass missing="keep"' * optional
        raise DataError(
            f"{incomplete:,} of {counted(rows)} have missing values ({detail}). "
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


def _masks(part: Columns, keys: Iterable[str]) -> Masks:
    return {key: mask for key in keys if (mask := casts.is_missing(part[key])).any()}


def _present(masks: Masks, keys: Iterable[str], rows: int) -> np.ndarray:
    """The rows that have a value in each of the columns `keys`."""
    absent = np.zeros(rows, dtype=bool)
    for key in masks.keys() & keys:
        absent |= masks[key]
    return ~absent


class _Reader:
    """What is done to each part. It holds no reference to the caller's scope, so it can travel."""

    def __init__(self, roles: Roles, keep: bool, lazy: bool) -> None:
        self._evaluate, self._single, self._lazy = Evaluator.of(roles, {}), roles.single, lazy
        self._reads = {role: roles.names.used(code) for role, code in roles.single.items()}
        self.uses = uses_of(roles)
        # The columns that are covariates and nothing else.
        self.optional = set(self.uses).difference(roles.strata, *self._reads.values())
        self.required = [key for key in self.uses if not (keep and key in self.optional)]
        roles_counted = ("treatment", "weights", "instrument")
        self._counted = [key for role in roles_counted for key in self._reads.get(role, ())]

    def inspect(self, part: Columns) -> _Seen:
        rows, masks = length(part), _masks(part, self.uses)
        gaps = Counter({key: int(np.count_nonzero(mask)) for key, mask in masks.items()})
        contents = {k: describe(part[k], rows - gaps[k], use) for k, use in self.uses.items()}
        incomplete = rows - int(np.count_nonzero(_present(masks, self.required, rows)))
        kinds: dict[str, Reading] = {}
        counts = None
        with suppress(HTEError):  # raised again, and better, once the whole column is known
            read = {k: decide(k, contents[k], self.uses[k], []) for k in self._counted}
            counts = self.tally(part, masks, read)
            kinds = {key: kind for key, kind in read.items() if contents[key].kinds}
        mark = fingerprints.fingerprint(part) if self._lazy else None
        return _Seen(rows, incomplete, gaps, contents, kinds, counts, mark)

    def tally(self, part: Columns, masks: Masks, kinds: Mapping[str, Reading]) -> RowCounts:
        rows, evaluate = length(part), replace(self._evaluate, readings=kinds)

        def labels(role: str, among: np.ndarray) -> pd.Series:
            read = take({key: part[key] for key in self._reads[role]}, among)
            return evaluate.series(self._single[role], read) if among.any() else pd.Series()

        def count(role: str, *groups: np.ndarray) -> list[Counter[Any]]:
            """Rows that are dropped need not have a label, so a failure here is no error."""
            known = _present(masks, self._reads[role], rows)
            with suppress(HTEError):
                found = labels(role, known)
                return [count_labels(found[group[known]]) for group in groups]
            return [Counter() for _ in groups]

        complete, weighted = _present(masks, self.required, rows), np.ones(rows, dtype=bool)
        found = RowCounts()
        if key := self._single.get("weights"):
            weights = evaluate.numbers(key, part)
            weighted = weights != 0
            signs = {"negative": complete & (weights < 0), "zero": complete & ~weighted}
            found.weights.update({k: int(np.count_nonzero(mask)) for k, mask in signs.items()})
        found.usable = count_labels(labels("treatment", complete & weighted))
        if found.usable.total() == rows:
            found.assigned = found.usable
            if "instrument" not in self._single:
                return found
        else:
            spared = _present(masks, set(self.uses) - self.optional, rows) & weighted & ~complete
            fates = count("treatment", ~complete, spared, complete & ~weighted)
            found.incomplete, found.recoverable, found.weightless = fates
        unmeasured = weighted & ~_present(masks, self._reads["outcome"], rows)
        role = "instrument" if "instrument" in self._single else "treatment"
        found.assigned, found.unmeasured = count(role, weighted, unmeasured)
        return found

    def clean(
        self,
        part: Columns,
        fatal: list[str],
        kinds: Mapping[str, Reading],
        chosen: arms.Arms,
        sourced: bool,
    ) -> Columns:
        evaluate = replace(self._evaluate, readings=kinds)
        keep = _present(_masks(part, fatal), fatal, length(part))
        if weights := self._single.get("weights"):
            keep &= evaluate.numbers(weights, part) != 0
        part = dict(take(part, keep))
        if sourced:
            part[SOURCE] = pd.Series(np.flatnonzero(keep), copy=False)
        labels = pd.Series()
        if keep.any():
            labels = evaluate.series(self._single["treatment"], part)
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
