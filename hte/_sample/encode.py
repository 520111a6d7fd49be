"""From the user's data to blocks of numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._engine.blocks import Block
from hte._engine.parts import Parts
from hte._errors import DataError, FormulaError, counted
from hte._formula import engines
from hte._formula.roles import Roles
from hte._sample import frames, terms, usable
from hte._sample.columns import as_floats, note_labels
from hte._sample.evaluate import Evaluator, check_finite
from hte._sample.frames import Columns
from hte._sample.sample import About, Sample, census, pilot_positions


def prepare(data: Any, roles: Roles, treated: Any, control: Any, missing: str) -> Sample:
    """The sample that `roles` describe."""
    notes: list[str] = []
    raw = frames.select(data, {key: roles.names.columns[key] for key in roles.used})
    kept = usable.select(raw, roles, treated, control, missing, notes)
    rows = sum(kept.sizes)
    learning = _learning_rows(kept, roles)
    terms.refuse_ids(roles, learning, rows)
    if rows > _limits.PILOT_ROWS and any(map(engines.is_stateful, roles.factors)):
        notes.append(
            f"Knots, centres and scales were learned from {_limits.PILOT_ROWS:,} random rows."
        )
    builder = terms.Builder(roles, kept, learning, notes)
    covariates = builder.design(roles.covariates)
    by = None if roles.by is None else builder.design(roles.by)
    exposure = builder.exposure(roles.single["exposure"]) if "exposure" in roles.single else None
    encode = _Encoder(builder.recipe, roles.single, _cluster_ids(kept.parts, roles, notes))
    if kept.parts.lazy:
        _check_row_wise(builder.recipe.evaluate, learning, roles)
    blocks = kept.parts.apply(encode)
    names = {role: roles.label(role) for role in roles.single}
    _check_values(blocks, names, builder.recipe.names)
    about = About(names, covariates, by, exposure, kept.labels, kept.dropped, notes)
    return census(blocks, about)


def _learning_rows(kept: usable.Usable, roles: Roles) -> Columns:
    """All the rows or, of a large sample, the pilot rows and each column's extremes."""
    if sum(kept.sizes) <= _limits.PILOT_ROWS and not kept.parts.lazy:
        return kept.parts.items[0]
    # A spline refuses values outside the range that it learned.
    splined = roles.names.used(" ".join(filter(engines.is_stateful, roles.factors)))

    def pick(part: Columns, rows: np.ndarray) -> tuple[Columns, dict[str, list[float]]]:
        numeric = [key for key in splined if part[key].dtype.kind == "f" and len(part[key])]
        extremes = {key: [part[key].min(), part[key].max()] for key in numeric}
        return {key: column.take(rows) for key, column in part.items()}, extremes

    picked = kept.parts.collect(pick, pilot_positions(kept.sizes))
    learning = {}
    for key in picked[0][0]:
        pieces = [part[key] for part, _ in picked if len(part[key])]
        if sum(kept.sizes) > _limits.PILOT_ROWS:
            ends = [value for _, extremes in picked for value in extremes.get(key, ())]
            pieces.append(pd.Series([min(ends), max(ends)]) if ends else pieces[0].iloc[[0, 0]])
        column = pd.concat(pieces, ignore_index=True)
        # Partitions with different categories must stay labels when they are joined.
        labelled = isinstance(pieces[0].dtype, pd.CategoricalDtype)
        learning[key] = column.astype("category") if labelled else column
    return learning


def _cluster_ids(parts: Parts[Columns], roles: Roles, notes: list[str]) -> pd.Index | None:
    """The clusters in order of first appearance, which does not depend on how they are named."""
    if "cluster" not in roles.single:
        return None
    evaluate, code = Evaluator.of(roles), roles.single["cluster"]
    found = parts.collect(lambda part: np.asarray(evaluate.series(code, part).unique()))
    ids = pd.Index(np.concatenate([ids for ids in found if len(ids)])).unique()
    check_finite(roles.label("cluster"), int(ids.isna().sum()))
    if ids.dtype.kind not in "fiub":
        note_labels(roles.label("cluster"), ids, notes)
    return ids


@dataclass(frozen=True)
class _Encoder:
    recipe: terms.Recipe
    single: dict[str, str]
    clusters: pd.Index | None

    def __call__(self, part: Columns) -> Block:
        evaluate = self.recipe.evaluate

        def numbers(role: str) -> Any:
            if role not in self.single:
                return None
            with evaluate.guard(self.single[role]):
                # A copy, so that a result never changes with the caller's frame.
                return as_floats(evaluate.series(self.single[role], part)).copy()

        w = part[usable.TREATED].to_numpy(dtype=bool)
        cluster = None
        if self.clusters is not None:
            cluster = self.clusters.get_indexer(
                pd.Index(evaluate.series(self.single["cluster"], part))
            )
        z = numbers("instrument") if "instrument" in self.single else w
        x = self.recipe(part)
        return Block(
            numbers("outcome"), w, z, x, numbers("weights"), cluster, numbers("propensity")
        )


def _check_row_wise(evaluate: Evaluator, learning: Columns, roles: Roles) -> None:
    """A term such as ``I(x - x.mean())`` would mean something else in each partition.

    Such a term gives itself away when a column's extreme rows are evaluated alone.
    """

    def values(code: str, part: Columns) -> pd.DataFrame:
        value = evaluate((engines.unwrap_factor(code) or (code,))[0], part)
        return pd.DataFrame(getattr(value, "__wrapped__", value)).astype(object)

    learned = [engines.without_stateful(factor) for factor in roles.factors]
    for code in dict.fromkeys([*roles.single.values(), *(c for codes in learned for c in codes)]):
        keys = roles.names.used(code)
        if code in learning or not keys:
            continue
        whole = values(code, learning)
        numeric = [learning[key] for key in keys if learning[key].dtype.kind == "f"]
        ends = [int(row) for column in numeric for row in (column.argmin(), column.argmax())]
        for row in {0, len(whole) - 1, *ends}:
            alone = values(
                code, {key: learning[key].iloc[[row]].reset_index(drop=True) for key in keys}
            )
            if not all(map(_alike, alone.iloc[0], whole.iloc[row])):
                raise FormulaError(
                    f"{evaluate.name(code)} depends on other rows, so it would differ between Dask "
                    "partitions. Compute it as a column first; among the covariates, center(), "
                    "scale() and bs() also work."
                )


def _alike(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-9, atol=0, equal_nan=True))
    return bool(first == second)


def _check_values(blocks: Parts[Block], names: dict[str, str], columns: list[str]) -> None:
    def not_finite(values: np.ndarray | None) -> int:
        return 0 if values is None else len(values) - int(np.count_nonzero(np.isfinite(values)))

    def count(block: Block) -> list[int]:
        p = block.propensity
        return [
            0 if p is None else int(np.count_nonzero(~((p > 0) & (p < 1)))),
            0 if block.z is block.w else int(np.count_nonzero((block.z != 0) & (block.z != 1))),
            *map(not_finite, (block.y, block.weight, *block.x)),
        ]

    improper, not_binary, *bad = (int(total) for total in np.sum(blocks.collect(count), axis=0))
    for name, total in zip(
        [names["outcome"], names.get("weights", ""), *columns], bad, strict=True
    ):
        check_finite(name, total)
    if improper:
        raise DataError(
            f"The propensity {names['propensity']!r} is not strictly between 0 and 1 in "
            f"{counted(improper)}. Give probabilities, and drop rows whose arm was certain."
        )
    if not_binary:
        raise DataError(
            f"The instrument {names['instrument']!r} is neither 0 nor 1 in {counted(not_binary)}. "
            "Recode it as 0/1 or boolean, with 1 for the value that encourages treatment."
        )
