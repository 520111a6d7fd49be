"""From the user's data to blocks of numbers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._engine.blocks import Block
from hte._errors import DataError, FormulaError, counted
from hte._formula.roles import Roles
from hte._frames import tables
from hte._frames.labels import note_labels
from hte._frames.tables import Columns, length
from hte._sample import exclusions, ids, usable
from hte._sample.codebook import Codebook, group_labels, read_codebook
from hte._sample.sample import About, Count, Sample, census, count_rows
from hte._terms import rowwise
from hte._terms.builder import Builder
from hte._terms.evaluate import Evaluator, check_finite
from hte._terms.recipe import Recipe


def prepare(data: Any, roles: Roles, treated: Any, control: Any, missing: str) -> Sample:
    """The sample that `roles` describe.

    With plain columns, factors and clusters a Dask input is read twice: by `select`, and by
    `read_codebook`. Terms that are computed need more readings, for their levels and their values.
    """
    notes = list(roles.names.notes)
    raw = tables.select(data, {key: roles.names.columns[key] for key in roles.used})
    kept = usable.select(raw, roles, treated, control, missing, notes)
    rows, lazy = sum(kept.sizes), kept.parts.lazy
    bare = _Encoder(Recipe(kept.evaluate), roles.single, roles.groups, {})
    codebook = read_codebook(kept, roles, bare.preview if lazy else lambda *_: None)
    recipe = Recipe(replace(kept.evaluate, gappy=frozenset(codebook.gaps)))
    _refuse_ids(roles, recipe.evaluate, codebook.learning, rows)
    builder = Builder(roles, recipe, kept.parts, codebook.learning, codebook.labels, notes)
    if lazy:
        rowwise.check(recipe.evaluate, codebook.learning, roles)
    covariates = builder.design(roles.covariates)
    by = None if roles.by is None else builder.design(roles.by)
    exposure = builder.exposure(roles.single["exposure"]) if "exposure" in roles.single else None
    notes += _notes(roles, codebook, recipe.evaluate, rows)
    encode = replace(bare, recipe=recipe, ids=_ids(roles, codebook, notes))
    blocks = kept.parts.apply(encode)
    names = {role: roles.label(role) for role in roles.single}
    if roles.strata:
        names["strata"] = ", ".join(map(roles.names.restore, roles.strata))
    if lazy and _is_plain(roles):
        _refuse([flaws for flaws, _ in codebook.extras], names, recipe)
    else:
        _refuse(blocks.collect(_flaws), names, recipe)
    index = tables.index(data, rows + sum(count for count, _ in kept.dropped))
    about = About(
        names,
        covariates,
        by,
        exposure,
        kept.labels,
        kept.dropped,
        list(dict.fromkeys(notes)),
        kept.warnings,
        index,
        any(reading.alone == "ordinal" for reading in kept.evaluate.readings.values()),
    )
    if not lazy:
        return census(blocks, about)
    pilot = encode(tables.take(codebook.learning, slice(_limits.PILOT_ROWS)))
    return census(blocks, about, _counts(codebook, encode.ids.get("cluster")), pilot)


def _refuse_ids(roles: Roles, evaluate: Evaluator, learning: Columns, rows: int) -> None:
    """A numeric id that ``.`` brought in would be taken for a covariate."""
    for key in sorted(roles.swept):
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


def _counts(codebook: Codebook, clusters: pd.Index | None) -> list[Count]:
    """Each part's count, with its clusters numbered as in the whole sample."""
    counts = [count for _, count in codebook.extras]
    for place, own in enumerate(codebook.ids["cluster"] if clusters is not None else ()):
        numbers = ids.numbered(clusters, [pd.Series(own)])
        in_arm = [numbers[codes] for codes in counts[place].clusters]
        counts[place] = replace(counts[place], clusters=in_arm)
    return counts


def _is_plain(roles: Roles) -> bool:
    """Whether x holds only columns and dummies, whose values the codebook has checked."""
    every = [*roles.covariates, *(roles.by or [])]
    plain = set(roles.names.columns)
    plain |= {f"C({key})" for key in plain}
    exposure = [(roles.single["exposure"],)] if "exposure" in roles.single else []
    return all(len(term) == 1 and term[0] in plain for term in every + exposure)


def _notes(roles: Roles, codebook: Codebook, evaluate: Evaluator, rows: int) -> list[str]:
    notes = [note for _, code in roles.codes for note in evaluate.notes(code, codebook.learning)]
    if rows > _limits.PILOT_ROWS and any(map(evaluate.is_stateful, roles.factors)):
        notes.append(
            f"Knots, centres and scales were learned from {_limits.PILOT_ROWS:,} random rows."
        )
    if gaps := {
        evaluate.name(key): codebook.gaps[key] for key in roles.used if key in codebook.gaps
    }:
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
    recipe: Recipe
    single: dict[str, str]
    groups: dict[str, tuple[str, ...]]
    ids: dict[str, pd.Index]

    def __call__(self, part: Columns) -> Block:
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

        w = part[usable.TREATED].to_numpy(dtype=bool)
        return Block(
            y=numbers("outcome"),
            w=w,
            z=numbers("instrument") if "instrument" in self.single else w,
            x=self.recipe(part),
            weight=numbers("weights"),
            cluster=codes("cluster"),
            propensity=numbers("propensity"),
            stratum=codes("strata"),
            source=part[usable.SOURCE].to_numpy() if usable.SOURCE in part else None,
        )

    def preview(self, part: Columns, own: dict[str, pd.Index]) -> tuple[Counter[str | int], Count]:
        """A part's flaws and count, before its covariates can be encoded; `own` are its ids."""
        block = replace(self, ids=own)(part)
        return _flaws(block), count_rows(block)


def _flaws(block: Block) -> Counter[str | int]:
    """The number of unusable values in each role, and in each row of x."""
    p, z = block.propensity, block.z
    tests: dict[str | int, Callable[[], np.ndarray]] = {"outcome": lambda: np.isfinite(block.y)}
    if block.weight is not None:
        tests["weights"] = lambda: np.isfinite(block.weights)
    if p is not None:
        tests["propensity"] = lambda: (p > 0) & (p < 1)
    if z is not block.w:
        tests["instrument"] = lambda: (z == 0) | (z == 1)
    good = {key: np.count_nonzero(test()) for key, test in tests.items()}
    good |= {row: np.count_nonzero(np.isfinite(x)) for row, x in enumerate(block.x)}
    return Counter({key: len(block) - int(count) for key, count in good.items()})


def _refuse(flaws: Sequence[Counter[str | int]], names: dict[str, str], recipe: Recipe) -> None:
    total = sum(flaws, Counter())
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
