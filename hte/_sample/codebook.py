"""The second pass: all that must be known about the usable rows before they can be encoded."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hte import _limits
from hte._input.formula import engines
from hte._input.formula.roles import Roles
from hte._input.frames.columns import cast, is_missing
from hte._input.frames.tables import Table, length, take
from hte._input.terms.evaluate import Evaluator, check_finite, is_column
from hte._input.terms.spec import Labels, labels_in, source
from hte._sample import ids
from hte._sample.sample import pilot_positions
from hte._sample.usable import Usable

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


def read_codebook(kept: Usable, roles: Roles) -> Codebook:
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
        own = {role: ids.distinct(group_labels(evaluate, of, part)) for role, of in groups.items()}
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
