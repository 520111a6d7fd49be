"""From the user's data to blocks of numbers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._engine.blocks import Block
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.frames.columns import note_labels
from hte._input.frames.tables import Reordered, Table, length
from hte._input.terms.builder import Builder, Levels
from hte._input.terms.evaluate import Evaluator, check_finite, check_row_wise, conversion_notes
from hte._input.terms.spec import Coding, ModelSpec
from hte._sample import arms, checks, exclusions, ids, usable
from hte._sample.codebook import Codebook, group_labels, read_codebook
from hte._sample.reader import SOURCE, TREATED
from hte._sample.sample import About, Sample, census, count_rows


class Dataset:
    """The caller's data, inspected once. Any outcome's sample of any two arms can be taken from it.

    A Dask input is read once for what its columns hold, then twice for each sample: for the
    codebook, and to check and count its numbers. Strata, and each factor that a term computes,
    need more readings.
    """

    def __init__(self, data: Any, outcomes: Sequence[Roles], missing: str) -> None:
        self._lazy = data.copy() if tables.is_dask(data) else None
        self._inspect = partial(usable.inspect, data, outcomes, missing)
        try:
            self.frames = self._inspect()
        except Reordered:
            self.frames = self._inspect(sort=True)

    def sample(self, outcome: int, treated: Any, control: Any) -> Sample:
        roles = self.frames[outcome].roles
        with suppress(Reordered):
            return encode(usable.select(self.frames[outcome], treated, control), roles, self._lazy)
        self.frames = self._inspect(sort=True)
        return encode(usable.select(self.frames[outcome], treated, control), roles, self._lazy)


def encode(kept: usable.Usable, roles: Roles, lazy_data: Any = None) -> Sample:
    """Learn the terms from the usable rows, turn those into numbers, and count them."""
    notes, rows, lazy = list(kept.notes), sum(kept.sizes), kept.parts.lazy
    codebook = read_codebook(kept, roles)
    recipe = ModelSpec(replace(kept.evaluate, with_missing=frozenset(codebook.gaps)))
    checks.refuse_ids(roles, recipe.evaluate, codebook.learning, rows)
    checks.refuse_dates(roles, recipe.evaluate, codebook.learning)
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
    flaws, counts = zip(*blocks.collect(lambda b: (checks.flaws(b), count_rows(b))), strict=True)
    checks.refuse_flaws(flaws, names, recipe)

    pilot = tables.take(codebook.learning, slice(_limits.PILOT_ROWS))
    if kept.arms.pooled:
        labels = recipe.evaluate.series(roles.single["treatment"], pilot)
        notes += arms.mix_notes(kept.arms, labels, recipe(pilot), covariates if by is None else by)
    ordinal = any(reading.alone == "ordinal" for reading in kept.evaluate.readings.values())
    notes, warnings = list(dict.fromkeys(notes)), kept.warnings
    about = About(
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
    return census(blocks, about, counts, to_block(pilot) if lazy else None)


def _notes(roles: Roles, codebook: Codebook, evaluate: Evaluator, rows: int) -> list[str]:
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
            f"Rows with missing covariates were kept ({exclusions.by_column(gaps)}), with "
            '"missing" as a value of its own. That is sound in an experiment. Otherwise it assumes '
            "that the values that are missing did not affect who was treated."
        )
    return notes


def _ids(roles: Roles, codebook: Codebook, notes: list[str]) -> dict[str, pd.Index]:
    found = {role: ids.merged(parts) for role, parts in codebook.ids.items()}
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
            return ids.numbered(self.ids[role], group_labels(evaluate, self.groups[role], part))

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
