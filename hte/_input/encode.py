"""From the user's data to blocks of numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._engine.blocks import Block
from hte._errors import DataError, FormulaError, counted
from hte._input import arms
from hte._input.formula import engines
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.frames.columns import cast, is_missing, note_labels
from hte._input.frames.tables import ROWS_CHANGED, Reordered, Table, length, take
from hte._input.rows import SOURCE, TREATED, Selection, by_column, inspect, select
from hte._input.sample import Metadata, Sample, build_sample, count_rows, pilot_positions
from hte._input.terms.builder import Builder, Levels
from hte._input.terms.evaluate import (
    Evaluator,
    check_finite,
    check_row_wise,
    conversion_notes,
    is_column,
)
from hte._input.terms.spec import Coding, Labels, ModelSpec, labels_in, source


class Dataset:
    """The caller's data, inspected once. Any outcome's sample of any two arms can be taken from it.

    A Dask input is read once for what its columns hold, then twice for each sample: for the
    codebook, and to check and count its numbers. Strata, and each factor that a term computes,
    need more readings.
    """

    def __init__(self, data: Any, outcomes: Sequence[Roles], missing: str) -> None:
        self._lazy = data.copy() if tables.is_dask(data) else None
        self._inspect = partial(inspect, data, outcomes, missing)
        try:
            self.frames = self._inspect()
        except Reordered:
            self.frames = self._inspect(sort=True)

    def sample(self, outcome: int, treated: Any, control: Any) -> Sample:
        roles = self.frames[outcome].roles
        with suppress(Reordered):
            return encode(select(self.frames[outcome], treated, control), roles, self._lazy)
        self.frames = self._inspect(sort=True)
        return encode(select(self.frames[outcome], treated, control), roles, self._lazy)


def encode(kept: Selection, roles: Roles, lazy_data: Any = None) -> Sample:
    """Learn the terms from the usable rows, turn those into numbers, and count them."""
    notes, rows, lazy = list(kept.notes), sum(kept.sizes), kept.parts.lazy
    codebook = read_codebook(kept, roles)
    recipe = ModelSpec(replace(kept.evaluate, with_missing=frozenset(codebook.gaps)))
    refuse_ids(roles, recipe.evaluate, codebook.learning, rows)
    refuse_dates(roles, recipe.evaluate, codebook.learning)
    if lazy:
        check_row_wise(recipe.evaluate, codebook.learning, roles)

    levels = Levels(roles, recipe, kept.parts, codebook.learning, codebook.labels, notes)
    builder = Builder(levels)
    covariates = builder.design(roles.covariates)
    by = None if roles.by is None else builder.design(roles.by)
    exposure = levels.exposure(roles.single["exposure"]) if "exposure" in roles.single else None
    notes += _notes(roles, codebook, recipe.evaluate, rows)

    to_block = _Encoder(recipe, roles.single, roles.groups, _ids(roles, codebook, notes))
    blocks = kept.parts.apply(to_block)
    names = {role: roles.label(role) for role in roles.single}
    if roles.strata:
        names["strata"] = ", ".join(map(roles.names.restore, roles.strata))
    found, counts = zip(*blocks.collect(lambda b: (flaws(b), count_rows(b))), strict=True)
    refuse_flaws(found, names, recipe)

    pilot = tables.take(codebook.learning, slice(_limits.PILOT_ROWS))
    if kept.arms.pooled:
        labels = recipe.evaluate.series(roles.single["treatment"], pilot)
        notes += arms.mix_notes(kept.arms, labels, recipe(pilot), covariates if by is None else by)
    ordinal = any(reading.alone == "ordinal" for reading in kept.evaluate.readings.values())
    notes, warnings = list(dict.fromkeys(notes)), kept.warnings
    about = Metadata(
        names,
        covariates,
        by,
        exposure,
        kept.arms.shown,
        kept.dropped,
        notes,
        warnings,
        kept.index,
        ordinal,
        coding=Coding.of(recipe, codebook.learning, lazy_data),
    )
    return build_sample(blocks, about, counts, to_block(pilot) if lazy else None)


def _notes(roles: Roles, codebook: "Codebook", evaluate: Evaluator, rows: int) -> list[str]:
    notes: list[str] = []
    for role, code in roles.codes:
        code = f"C({code})" if role in roles.groups and not code.startswith("C(") else code
        notes += conversion_notes(evaluate, code, codebook.learning)
    if rows > _limits.PILOT_ROWS and any(map(evaluate.is_stateful, roles.factors)):
        notes.append(
            f"Knots, centres and scales were learned from {_limits.PILOT_ROWS:,} random rows."
        )
    if gaps := {evaluate.name(k): codebook.gaps[k] for k in roles.used if k in codebook.gaps}:
        notes.append(
            f"Rows with missing covariates were kept ({by_column(gaps)}), with "
            '"missing" as a value of its own. That is sound in an experiment. Otherwise it assumes '
            "that the values that are missing did not affect who was treated."
        )
    return notes


def _ids(roles: Roles, codebook: "Codebook", notes: list[str]) -> dict[str, pd.Index]:
    found = {role: merged_ids(parts) for role, parts in codebook.ids.items()}
    for role, codes in roles.groups.items():
        for place, code in enumerate(codes):
            name, labels = roles.names.restore(code), found[role].get_level_values(place)
            check_finite(name, int(labels.isna().sum()))
            if labels.dtype.kind == "O":
                note_labels(name, labels.unique(), notes)
    return found


@dataclass(frozen=True)
class _Encoder:
    recipe: ModelSpec
    single: dict[str, str]
    groups: dict[str, tuple[str, ...]]
    ids: dict[str, pd.Index]

    def __call__(self, part: Table) -> Block:
        evaluate = self.recipe.evaluate

        def numbers(role: str) -> Any:
            if role not in self.single or not length(part):
                return np.zeros(0) if role in self.single else None
            # A copy, so that a result never changes with the caller's frame.
            return evaluate.numbers(self.single[role], part).copy()

        def codes(role: str) -> np.ndarray | None:
            if role not in self.ids:
                return None
            return id_codes(self.ids[role], group_labels(evaluate, self.groups[role], part))

        w = part[TREATED].to_numpy(dtype=bool)
        return Block(
            y=numbers("outcome"),
            w=w,
            z=numbers("instrument") if "instrument" in self.single else w,
            x=self.recipe(part),
            weight=numbers("weights"),
            cluster=codes("cluster"),
            propensity=numbers("propensity"),
            carried=numbers("event")[None] if "event" in self.single else None,
            stratum=codes("strata"),
            source=part[SOURCE].to_numpy() if SOURCE in part else None,
        )


# The second pass: all that must be known about the usable rows before they can be encoded.


Ids = dict[str, pd.Index]  # "cluster" and "strata": the ids in one part


@dataclass(frozen=True)
class Codebook:
    """`learning` is the pilot's rows, then any rows that hold a transform's extreme inputs."""

    learning: Table
    ids: dict[str, list[pd.Index]]  # "cluster" and "strata": the ids in each part
    gaps: Counter[str]  # missing values by column
    labels: dict[str, list[Labels]]  # those of plain factors in each part, fetched ahead on Dask


@dataclass(frozen=True)
class _Answer:
    pilot: Table
    extremes: dict[tuple[str, int], tuple[float, Table]]
    ids: Ids
    gaps: Counter[str]
    infinities: Counter[str]
    labels: dict[str, Labels]


def read_codebook(kept: Selection, roles: Roles) -> Codebook:
    evaluate, lazy = kept.evaluate, kept.parts.lazy
    large = sum(kept.sizes) > _limits.PILOT_ROWS
    # `read` is sent to the workers, so it must not close over `kept`, which holds the data's graph.
    groups, gappy = roles.groups, evaluate.with_missing
    codes = [code for _, code in roles.codes]
    # A call could hide an infinity. Bare columns are checked once they are encoded.
    finite = roles.names.used(" ".join(c for c in codes if c not in roles.names.columns))
    ahead = _plain_factors(roles, evaluate) if lazy else []
    # A spline refuses values outside the range that it learned.
    stateful = [code for code in roles.factors if large and evaluate.is_stateful(code)]
    ranged = [p for c in stateful for p in evaluate.stateless_pieces(c) if roles.names.used(p)]

    def read(part: Table, rows: np.ndarray) -> _Answer:
        own = {role: distinct_ids(group_labels(evaluate, of, part)) for role, of in groups.items()}
        return _Answer(
            take(part, rows) if large else part,
            {(c, s): end for c in ranged for s, end in _extremes(evaluate, c, part).items()},
            own,
            Counter({key: int(is_missing(part[key]).sum()) for key in gappy}),
            Counter({key: _infinities(evaluate, key, part) for key in finite}),
            {code: labels_in(evaluate, code, part) for code in ahead},
        )

    answers = kept.parts.collect(read, pilot_positions(kept.sizes))
    for key, count in sum((answer.infinities for answer in answers), Counter()).items():
        check_finite(evaluate.name(key), count)
    ends: dict[tuple[str, int], tuple[float, Table]] = {}
    for answer in answers:
        ends |= {
            k: end for k, end in answer.extremes.items() if k not in ends or end[0] > ends[k][0]
        }
    return Codebook(
        _joined([*(answer.pilot for answer in answers), *(ends[k][1] for k in sorted(ends))]),
        {role: [answer.ids[role] for answer in answers] for role in groups},
        sum((answer.gaps for answer in answers), Counter()),
        {code: [answer.labels[code] for answer in answers] for code in ahead},
    )


def _infinities(evaluate: Evaluator, key: str, part: Table) -> int:
    if evaluate.readings[key].number != "number" and part[key].dtype.kind != "f":
        return 0
    return int(np.isinf(cast(part[key], "number")).sum())


def group_labels(evaluate: Evaluator, codes: tuple[str, ...], part: Table) -> list[pd.Series]:
    return [evaluate.labels(code, part) if length(part) else pd.Series() for code in codes]


def _plain_factors(roles: Roles, evaluate: Evaluator) -> list[str]:
    """The columns that are factors by themselves or inside ``C()``, or are the exposure."""
    found = []
    for role, code in roles.codes:
        call = engines.unwrap_factor(code)
        if reading := evaluate.readings.get(call[0] if call else code):
            labels = role == "covariate" and (call or reading.alone == reading.labels)
            found += [source(evaluate, code)] if labels or role == "exposure" else []
    return list(dict.fromkeys(found))


def _extremes(evaluate: Evaluator, code: str, part: Table) -> dict[int, tuple[float, Table]]:
    """For each sign, the largest value of sign × `code`, and the row that has it."""
    part = take(part, evaluate.observed(code, part)[1])
    value = engines.bare(evaluate.argument(code, part)) if length(part) else None
    if not is_column(value, length(part)) or np.asarray(value).dtype.kind not in "fiu":
        return {}
    values = np.asarray(value, dtype=float)
    rows = {-1: values.argmin(), 1: values.argmax()}
    return {sign: (sign * values[row], take(part, np.array([row]))) for sign, row in rows.items()}


def _joined(parts: list[Table]) -> Table:
    parts = [part for part in parts if length(part)]
    if len(parts) == 1:
        return parts[0]
    return {key: pd.concat([part[key] for part in parts], ignore_index=True) for key in parts[0]}


# Number the clusters or the strata by first appearance, which does not depend on their names.


def _index(columns: Sequence[pd.Series]) -> pd.Index:
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns)
    return pd.Index(columns[0], dtype=columns[0].dtype, tupleize_cols=False)


def distinct_ids(columns: Sequence[pd.Series]) -> pd.Index:
    """The combinations of labels that occur."""
    return _index(columns).unique()


def merged_ids(found: Sequence[pd.Index]) -> pd.Index:
    """The distinct combinations over all the parts."""
    found = [ids for ids in found if len(ids)]
    if len(found) == 1:
        return found[0]
    levels = range(found[0].nlevels)
    pieces = ([pd.Series(ids.get_level_values(k)) for ids in found] for k in levels)
    return distinct_ids([pd.concat(column, ignore_index=True) for column in pieces])


def id_codes(ids: pd.Index, columns: Sequence[pd.Series]) -> np.ndarray:
    """Each row's place among `ids`."""
    if not len(columns[0]):
        return np.zeros(0, dtype=np.intp)
    if len(columns) == 1 and columns[0].dtype.kind == "O":  # look each text up only once
        local, seen = pd.factorize(columns[0], use_na_sentinel=False)
        codes = ids.get_indexer(seen)[local]
    else:
        codes = ids.get_indexer(_index(columns))
    if (codes < 0).any():
        raise DataError(ROWS_CHANGED)
    return np.asarray(codes)


# Refuse values that no test can use.


def refuse_ids(roles: Roles, evaluate: Evaluator, learning: Table, rows: int) -> None:
    """A numeric id that ``.`` brought in would be taken for a covariate."""
    for key in sorted(roles.dotted):
        name, column = evaluate.name(key), evaluate(key, learning)
        if column.dtype.kind not in "fi":
            continue
        # The rows of extremes that follow the pilot may be repeats.
        values = column.to_numpy()[: _limits.PILOT_ROWS]
        values = values[np.isfinite(values)]
        if len(values) < 20 or (values != np.round(values)).any():
            continue
        named = re.search(r"(?i:^id$|[_. ]id$|^id[_. ]|^index$|^unnamed)|[a-z]I[dD]$", name)
        if len(pd.unique(values)) == len(values) and (named or np.ptp(values) < 2 * rows):
            raise FormulaError(
                f"`.` takes in {name!r}, which has a different whole number in every row, like an "
                f"id. Write '. - `{name}`' to leave it out, or '. + `{name}`' to keep it."
            )


def refuse_dates(roles: Roles, evaluate: Evaluator, learning: Table) -> None:
    """A date in Surv() would be taken for the days since 1970."""
    for role in ("outcome", "event") if "event" in roles.single else ():
        if evaluate.is_date(roles.single[role], learning):
            raise FormulaError(
                f"{roles.label(role)!r} holds dates, but Surv() takes the time since follow-up "
                "began, and a 0/1 event. Subtract the start, as in Surv(end - start, event)."
            )


def flaws(block: Block) -> Counter[str | int]:
    """The number of unusable values in each role, and in each row of x."""
    good: dict[str | int, np.ndarray] = {"outcome": np.isfinite(block.y)}
    if block.weight is not None:
        good["weights"] = np.isfinite(block.weight)
    if block.propensity is not None:
        good["propensity"] = (block.propensity > 0) & (block.propensity < 1)
    if block.z is not block.w:
        good["instrument"] = (block.z == 0) | (block.z == 1)
    masks = chain(good.items(), enumerate(map(np.isfinite, block.x)))
    return Counter({key: len(block) - int(np.count_nonzero(mask)) for key, mask in masks})


def refuse_flaws(
    found: Sequence[Counter[str | int]], names: dict[str, str], recipe: ModelSpec
) -> None:
    total = sum(found, Counter())
    for role in ("outcome", "weights"):
        check_finite(names.get(role, ""), total[role])
    open_rows = recipe.open_rows
    for row, name in enumerate(recipe.names):
        check_finite(name, 0 if row in open_rows else total[row])
    if improper := total["propensity"]:
        raise DataError(
            f"The propensity {names['propensity']!r} is not strictly between 0 and 1 in "
            f"{counted(improper)}. Give probabilities, and drop rows whose arm was certain."
        )
    if not_binary := total["instrument"]:
        raise DataError(
            f"The instrument {names['instrument']!r} is neither 0 nor 1 in {counted(not_binary)}. "
            "Recode it as 0/1 or boolean, with 1 for the value that encourages treatment."
        )
