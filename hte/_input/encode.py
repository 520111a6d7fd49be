"""From the user's data to a `Sample`, in three passes.

1. `rows.inspect` finds what the columns hold and which rows are usable.
2. The codebook collects what must be known of the usable rows before any can be encoded: the
   pilot rows that transforms learn from, the ids of clusters and strata, and the levels.
3. Each part is turned into a block of numbers, which is checked and counted.

In memory there is one part. A Dask input is computed anew for each pass, and again for strata and
for each factor that a term computes.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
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
from hte._input.formula.names import typed
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.frames.columns import cast, is_missing, note_labels
from hte._input.frames.tables import ROWS_CHANGED, Reordered, Table, length, take_rows
from hte._input.rows import SOURCE, TREATED, KeptRows, by_column, inspect, select_rows
from hte._input.sample import Metadata, Sample, build_sample, count_rows, pilot_positions
from hte._input.terms.builder import Builder, Labels, label_source, labels_in
from hte._input.terms.evaluate import (
    Evaluator,
    check_finite,
    check_row_wise,
    conversion_notes,
    is_column,
)
from hte._input.terms.spec import Coding, ModelSpec, Range

# Takes what `build_sample` does. A design passes its own, to change the rows before that.
Build = Callable[..., Sample]


class Dataset:
    """The caller's data, inspected once; any outcome's sample of two arms can be taken from it."""

    def __init__(self, data: Any, outcomes: Sequence[Roles], missing: str) -> None:
        self._lazy = data.copy() if tables.is_dask(data) else None
        self._inspect = partial(inspect, data, outcomes, missing)
        try:
            self.frames = self._inspect()
        except Reordered:
            self.frames = self._inspect(sort=True)

    def sample(
        self, outcome: int, treated: Any, control: Any, *, build: Build = build_sample
    ) -> Sample:
        def attempt() -> Sample:
            frame = self.frames[outcome]
            return encode(select_rows(frame, treated, control), frame.roles, self._lazy, build)

        with suppress(Reordered):
            return attempt()
        self.frames = self._inspect(sort=True)
        return attempt()


def encode(
    kept: KeptRows, roles: Roles, lazy_data: Any = None, build: Build = build_sample
) -> Sample:
    """Learn the terms from the usable rows, turn those into numbers, and count them."""
    rows, lazy = sum(kept.sizes), kept.parts.lazy
    books = _read_codebooks(kept, roles)
    learning, gaps = _learning_rows(books), sum((book.gaps for book in books), Counter())
    evaluate = replace(kept.evaluate, with_missing=frozenset(gaps))
    _refuse_ids(roles, evaluate, learning, rows)
    roles.refuse_dates(lambda code: evaluate.is_date(code, learning))
    if lazy:
        check_row_wise(evaluate, learning, roles)

    spec = ModelSpec(evaluate)
    labels = {code: [book.labels[code] for book in books] for code in books[0].labels}
    builder = Builder(roles, spec, kept.parts, learning, labels)
    covariates = builder.term_list(roles.covariates)
    by = None if roles.by is None else builder.term_list(roles.by)
    exposure = builder.exposure(roles.single["exposure"]) if "exposure" in roles.single else None
    notes = [*kept.notes, *builder.notes, *_notes(roles, evaluate, learning, gaps, rows)]

    ids = _merge_ids(roles, books, notes)
    to_block = partial(_to_block, spec, roles.single, roles.dose, roles.carried, roles.groups, ids)
    blocks = kept.parts.apply(to_block)
    names = {role: roles.label(role) for role in roles.single}
    if roles.strata:
        names["strata"] = ", ".join(map(roles.names.restore, roles.strata))
    flaws, counts = zip(*blocks.collect(lambda b: (_flaws(b), count_rows(b))), strict=True)
    _refuse_flaws(sum(flaws, Counter()), names, spec)

    pilot = take_rows(learning, slice(_limits.PILOT_ROWS))
    if kept.arms.pooled:
        treatment = evaluate.series(roles.single["treatment"], pilot)
        notes += arms.mix_notes(kept.arms, treatment, spec(pilot), covariates if by is None else by)
    outcomes = min(count.low for count in counts), max(count.high for count in counts)
    about = Metadata(
        names,
        covariates,
        by,
        exposure,
        labels=kept.arms.shown,
        dropped=kept.dropped,
        notes=list(dict.fromkeys(notes)),
        warnings=kept.warnings,
        index=kept.index,
        ordinal=any(reading.alone == "ordinal" for reading in evaluate.readings.values()),
        coding=Coding.of(spec, learning, _ranges(books), outcomes, lazy_data),
    )
    return build(blocks, about, counts, to_block(pilot) if lazy else None)


def _notes(
    roles: Roles, evaluate: Evaluator, learning: Table, gaps: Counter[str], rows: int
) -> list[str]:
    """On columns that were converted, transforms learned from the pilot, and gaps kept."""
    notes: list[str] = []
    for role, code in roles.codes:
        code = f"C({code})" if role in roles.groups and not code.startswith("C(") else code
        notes += conversion_notes(evaluate, code, learning)
    if rows > _limits.PILOT_ROWS and any(map(evaluate.is_stateful, roles.factors)):
        notes.append(
            f"Knots, centres and scales were learned from {_limits.PILOT_ROWS:,} random rows."
        )
    if named := {evaluate.name(key): gaps[key] for key in roles.used if key in gaps}:
        notes.append(
            f"Rows with missing covariates were kept ({by_column(named)}), with "
            '"missing" as a value of its own. That is sound in an experiment. Otherwise it assumes '
            "that the values that are missing did not affect who was treated."
        )
    return notes


def _to_block(
    spec: ModelSpec,
    single: dict[str, str],
    dose: bool,
    carried: list[str],
    groups: dict[str, tuple[str, ...]],
    ids: dict[str, pd.Index],
    part: Table,
) -> Block:
    """A part's numbers. It takes no `Roles`, whose scope must not travel to Dask's workers."""

    def numbers(role: str) -> Any:
        if role not in single:
            return None
        # A copy, so that a result never changes with the caller's frame.
        return spec.evaluate.numbers(single[role], part).copy() if length(part) else np.zeros(0)

    def codes(role: str) -> np.ndarray | None:
        if role not in ids:
            return None
        return id_codes(ids[role], group_labels(spec.evaluate, groups[role], part))

    w = numbers("treatment") if dose else part[TREATED].to_numpy(dtype=bool)
    return Block(
        y=numbers("outcome"),
        w=w,
        z=numbers("instrument") if "instrument" in single else w,
        x=spec(part),
        weight=numbers("weights"),
        cluster=codes("cluster"),
        propensity=numbers("propensity"),
        carried=np.array([numbers(role) for role in carried]) if carried else None,
        stratum=codes("strata"),
        source=part[SOURCE].to_numpy() if SOURCE in part else None,
    )


# The codebook


@dataclass(frozen=True)
class _Codebook:
    """What one part's usable rows hold."""

    pilot: Table
    extremes: dict[tuple[str, int], tuple[float, Table]]  # by code and sign: see `_extremes`
    ids: dict[str, pd.Index]  # of "cluster" and "strata"
    gaps: Counter[str]  # missing values by column
    infinities: Counter[str]
    labels: dict[str, Labels]  # of plain factors, fetched ahead on Dask to save a pass
    ranges: dict[str, Range]  # of the numeric columns that some term computes with


def _read_codebooks(kept: KeptRows, roles: Roles) -> list[_Codebook]:
    evaluate, lazy = kept.evaluate, kept.parts.lazy
    large = sum(kept.sizes) > _limits.PILOT_ROWS
    # `read` is sent to the workers, so it must not close over `kept`, which holds the data's graph.
    groups, with_missing = roles.groups, evaluate.with_missing
    # A period of adoption is infinite for never.
    codes = [code for role, code in roles.codes if not (roles.keys and role == "treatment")]
    # A call could hide an infinity. Bare columns are checked once they are encoded.
    finite = roles.names.used(" ".join(c for c in codes if c not in roles.names.columns))
    ahead = _plain_factors(roles, evaluate) if lazy else []
    # A spline refuses values outside the range that it learned.
    stateful = [code for code in roles.factors if large and evaluate.is_stateful(code)]
    ranged = [p for c in stateful for p in evaluate.stateless_pieces(c) if roles.names.used(p)]

    def read(part: Table, rows: np.ndarray) -> _Codebook:
        own = {role: distinct_ids(group_labels(evaluate, of, part)) for role, of in groups.items()}
        return _Codebook(
            take_rows(part, rows) if large else part,
            {(c, s): end for c in ranged for s, end in _extremes(evaluate, c, part).items()},
            own,
            Counter({key: int(is_missing(part[key]).sum()) for key in with_missing}),
            Counter({key: _infinities(evaluate, key, part) for key in finite}),
            {code: labels_in(evaluate, code, part) for code in ahead},
            {key: ends for key in finite if (ends := _range(evaluate, key, part))},
        )

    books = kept.parts.collect(read, pilot_positions(kept.sizes))
    for key, count in sum((book.infinities for book in books), Counter()).items():
        check_finite(evaluate.name(key), count)
    return books


def _plain_factors(roles: Roles, evaluate: Evaluator) -> list[str]:
    """The columns that are factors by themselves or inside ``C()``, or are the exposure."""
    found = []
    for role, code in roles.codes:
        call = engines.unwrap_factor(code)
        if reading := evaluate.readings.get(call[0] if call else code):
            labels = role == "covariate" and (call or reading.alone == reading.labels)
            found += [label_source(evaluate, code)] if labels or role == "exposure" else []
    return list(dict.fromkeys(found))


def _infinities(evaluate: Evaluator, key: str, part: Table) -> int:
    if evaluate.readings[key].number != "number" and part[key].dtype.kind != "f":
        return 0
    return int(np.isinf(cast(part[key], "number")).sum())


def _range(evaluate: Evaluator, key: str, part: Table) -> Range | None:
    values = cast(part[key], "number") if evaluate.readings[key].number == "number" else pd.Series()
    return (float(values.min()), float(values.max())) if values.count() else None


def _ranges(books: list[_Codebook]) -> dict[str, Range]:
    """Over all the parts."""
    found: dict[str, Range] = {}
    for key, (low, high) in (each for book in books for each in book.ranges.items()):
        lowest, highest = found.get(key, (low, high))
        found[key] = min(low, lowest), max(high, highest)
    return found


def _extremes(evaluate: Evaluator, code: str, part: Table) -> dict[int, tuple[float, Table]]:
    """For each sign, the largest value of sign × `code`, and the row that has it."""
    part = take_rows(part, evaluate.observed(code, part)[1])
    value = engines.bare(evaluate.argument(code, part)) if length(part) else None
    if not is_column(value, length(part)) or np.asarray(value).dtype.kind not in "fiu":
        return {}
    values = np.asarray(value, dtype=float)
    rows = {-1: values.argmin(), 1: values.argmax()}
    return {
        sign: (sign * values[row], take_rows(part, np.array([row]))) for sign, row in rows.items()
    }


def _learning_rows(books: list[_Codebook]) -> Table:
    """The pilot's rows, then any rows that hold a transform's extreme inputs."""
    ends = []
    for key in sorted({key for book in books for key in book.extremes}):
        found = (book.extremes[key] for book in books if key in book.extremes)
        ends.append(max(found, key=lambda end: end[0])[1])
    parts = [part for part in [*(book.pilot for book in books), *ends] if length(part)]
    if len(parts) == 1:
        return parts[0]
    return {key: pd.concat([part[key] for part in parts], ignore_index=True) for key in parts[0]}


# Clusters and strata are numbered by first appearance, which does not depend on their names.


def group_labels(evaluate: Evaluator, codes: tuple[str, ...], part: Table) -> list[pd.Series]:
    return [evaluate.labels(code, part) if length(part) else pd.Series() for code in codes]


def distinct_ids(columns: Sequence[pd.Series]) -> pd.Index:
    """The combinations of labels that occur."""
    return _index(columns).unique()


def _merge_ids(roles: Roles, books: list[_Codebook], notes: list[str]) -> dict[str, pd.Index]:
    """The ids of the clusters and of the strata, over all the parts."""
    merged = {}
    for role, codes in roles.groups.items():
        found = [book.ids[role] for book in books if len(book.ids[role])]
        merged[role] = found[0]
        if len(found) > 1:
            levels = range(len(codes))
            columns = ([pd.Series(ids.get_level_values(k)) for ids in found] for k in levels)
            merged[role] = distinct_ids([pd.concat(each, ignore_index=True) for each in columns])
        for place, code in enumerate(codes):
            name, labels = roles.names.restore(code), merged[role].get_level_values(place)
            check_finite(name, int(labels.isna().sum()))
            if labels.dtype.kind == "O":
                note_labels(name, labels.unique(), notes)
    return merged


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


def _index(columns: Sequence[pd.Series]) -> pd.Index:
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns)
    return pd.Index(columns[0], dtype=columns[0].dtype, tupleize_cols=False)


# Values that no test can use


def _refuse_ids(roles: Roles, evaluate: Evaluator, learning: Table, rows: int) -> None:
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


def _flaws(block: Block) -> Counter[str | int]:
    """The number of unusable values in each role, and in each row of x."""
    good: dict[str | int, np.ndarray] = {"outcome": np.isfinite(block.y)}
    if block.weight is not None:
        good["weights"] = np.isfinite(block.weight)
    if block.propensity is not None:
        good["propensity"] = (block.propensity > 0) & (block.propensity < 1)
    if block.w.dtype != bool:  # a dose, whose instrument may be any number too
        good |= {"treatment": np.isfinite(block.w), "quantity assigned": np.isfinite(block.z)}
    elif block.z is not block.w:
        good["instrument"] = (block.z == 0) | (block.z == 1)
    masks = chain(good.items(), enumerate(map(np.isfinite, block.x)))
    return Counter({key: len(block) - int(np.count_nonzero(mask)) for key, mask in masks})


def _refuse_flaws(total: Counter[str | int], names: dict[str, str], spec: ModelSpec) -> None:
    for role in ("outcome", "weights", "treatment"):
        check_finite(names.get(role, ""), total[role])
    check_finite(names.get("instrument", ""), total["quantity assigned"])
    open_rows = spec.open_rows
    for row, name in enumerate(spec.names):
        check_finite(name, 0 if row in open_rows else total[row])
    if improper := total["propensity"]:
        raise DataError(
            f"The propensity {names['propensity']!r} is not strictly between 0 and 1 in "
            f"{counted(improper)}. Give probabilities, and drop rows whose arm was certain."
        )
    if not_binary := total["instrument"]:
        raise DataError(
            f"The instrument {names['instrument']!r} is neither 0 nor 1 in {counted(not_binary)}. "
            "Recode it as 0/1 or boolean, with 1 for the value that encourages treatment. Or "
            f"write the treatment as Dose({typed(names['treatment'])}), which takes any instrument."
        )
