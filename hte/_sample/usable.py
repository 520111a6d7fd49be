"""Select the usable rows and cast their columns, counting every row that is left out."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, cast

import numpy as np
import pandas as pd

from hte._engine.parts import Parts
from hte._errors import DataError, counted
from hte._formula import engines
from hte._formula.roles import Roles
from hte._sample import arms, columns
from hte._sample.evaluate import Evaluator, check_finite
from hte._sample.frames import Columns

TREATED = "treated"  # the key under which the parts carry the 0/1 treatment


@dataclass(frozen=True)
class Usable:
    parts: Parts[Columns]
    sizes: list[int]
    labels: tuple[Any, Any]
    dropped: list[tuple[int, str]]  # how many rows, and why
    dates: frozenset[str]  # the columns that now hold days since 1970


def select(
    raw: Parts[Columns], roles: Roles, treated: Any, control: Any, missing: str, notes: list[str]
) -> Usable:
    """Drop rows with a missing value, a zero weight or another arm, under one mask each."""
    evaluate = Evaluator.of(roles)
    uses = _uses(roles)
    seen = raw.collect(_inspect)
    rows = sum(part[0] for part in seen)
    if rows == 0:
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    roles.names.check_values(rows)
    absent = sum((part[1] for part in seen), Counter())
    incomplete = absent.pop("", 0)
    detail = ", ".join(f"{evaluate.name(key)} {count:,}" for key, count in absent.items())
    if incomplete == rows or (incomplete and missing == "raise"):
        remedy = "Leave out the emptiest columns" if incomplete == rows else 'Pass missing="drop"'
        raise DataError(
            f"{incomplete:,} of {counted(rows)} have missing values ({detail}). "
            f"{remedy}, or fill the values in."
        )
    kinds = {
        key: columns.decide(evaluate.name(key), reduce(add, (s[2][key] for s in seen)), use, notes)
        for key, use in uses.items()
    }
    parts = raw.apply(lambda part: _complete(part, kinds, list(absent)))
    dropped = [(incomplete, f"with missing values ({detail})")]

    if weights := roles.single.get("weights"):
        signs = parts.collect(lambda part: [(part[weights] < 0).sum(), (part[weights] == 0).sum()])
        negative, zero = (int(count) for count in np.sum(signs, axis=0))
        if negative or zero == rows - incomplete:
            raise DataError(
                f"The weights {roles.label('weights')!r} are negative in {counted(negative)} and "
                f"zero in {zero:,}. Sampling weights must be positive; set a row's to 0 to drop it."
            )
        parts = parts.apply(lambda part: _keep(part, part[weights].to_numpy() != 0))
        dropped.append((zero, "with zero weight"))

    code = roles.single["treatment"]
    counts = parts.collect(lambda part: _count_labels(evaluate.series(code, part)))
    labels = arms.choose(roles.label("treatment"), list(sum(counts, Counter())), treated, control)
    parts = parts.apply(lambda part: _two_arms(part, evaluate.series(code, part), labels))
    _refuse_infinities(parts, roles)
    sizes = [count[labels[0]] + count[labels[1]] for count in counts]
    dropped.append((rows - sum(count for count, _ in dropped) - sum(sizes), "in other arms"))
    dates = frozenset(key for key, kind in kinds.items() if kind == "date")
    return Usable(parts, sizes, labels, [reason for reason in dropped if reason[0]], dates)


def _uses(roles: Roles) -> dict[str, set[columns.Use]]:
    """For each column, what each of its appearances needs it to be."""
    numeric = ("outcome", "weights", "propensity", "instrument")
    uses: dict[str, set[columns.Use]] = {key: set() for key in roles.used}
    for role, code in [*roles.single.items(), *(("covariate", code) for code in roles.factors)]:
        call = engines.unwrap_factor(code)
        inner, use = call[0] if call else code, "either"
        if inner in uses and (call or role == "cluster"):
            use = "label"
        elif inner in uses and role in numeric:
            use = "number"
        elif re.search(r"""['"]|\.(dt|str)\.""", inner):
            use = "stored"
        for key in roles.names.used(code):
            uses[key].add(cast(columns.Use, use))
    return uses


def _inspect(part: Columns) -> tuple[int, Counter[str], dict[str, columns.Survey]]:
    """The rows, the missing values by column ("" for any), and what each column holds."""
    gaps = {key: columns.is_missing(column) for key, column in part.items()}
    gaps[""] = reduce(np.logical_or, gaps.values())
    absent = Counter({key: int(np.count_nonzero(mask)) for key, mask in gaps.items()})
    return len(gaps[""]), absent, {key: columns.survey(column) for key, column in part.items()}


def _refuse_infinities(parts: Parts[Columns], roles: Roles) -> None:
    """In columns inside a call, which could hide them. Bare columns are checked once encoded."""
    calls = [c for c in (*roles.single.values(), *roles.factors) if c not in roles.names.columns]
    if keys := roles.names.used(" ".join(calls)):
        counts = parts.collect(
            lambda part: [part[key].isin((np.inf, -np.inf)).sum() for key in keys]
        )
        for key, count in zip(keys, np.sum(counts, axis=0), strict=True):
            check_finite(roles.names.restore(key), int(count))


def _complete(part: Columns, kinds: dict[str, columns.Kind], gappy: list[str]) -> Columns:
    if gappy:
        part = _keep(part, ~np.any([columns.is_missing(part[key]) for key in gappy], axis=0))
    return {key: columns.cast(column, kinds[key]) for key, column in part.items()}


def _keep(part: Columns, keep: np.ndarray) -> Columns:
    if keep.all():
        return part
    return {key: pd.Series(column.array[keep], copy=False) for key, column in part.items()}


def _count_labels(treatment: pd.Series) -> Counter[Any]:
    if treatment.dtype == float:  # the usual 0/1 column needs no hashing
        values = treatment.to_numpy()
        ones, zeros = np.count_nonzero(values == 1), np.count_nonzero(values == 0)
        if ones + zeros == len(values):
            return +Counter({1: int(ones), 0: int(zeros)})
    counts = treatment.value_counts(sort=False, dropna=False)
    return +Counter({columns.plain(label): int(count) for label, count in counts.items()})


def _two_arms(part: Columns, treatment: pd.Series, labels: tuple[Any, Any]) -> Columns:
    values = np.asarray(treatment)
    treated = values == labels[0]
    return _keep({**part, TREATED: pd.Series(treated)}, treated | (values == labels[1]))
