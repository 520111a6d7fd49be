"""A table of counts, in which each row stands for many identical ones.

The rows are written out, so that everything downstream is just as for the data that were counted.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._errors import DataError, HTEError, counted, listed
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.frames.columns import cast, is_missing, plain
from hte._input.frames.kinds import contents_of, decide
from hte._input.rows import Frame
from hte._input.sample import Sample

_NAMED_AS_COUNT = re.compile(r"(?i)n|num(ber)?|cases|people|(.*[\W_])?(count|freq(uency)?)s?")
FEW_VALUES = 20  # an outcome in a table of counts has at most about this many


def counts_column(counts: Any) -> dict[str, tuple[str, ...]]:
    """The column that ``counts=`` names, as a role for the formula."""
    if counts is not None and not isinstance(counts, str):
        raise HTEError(
            'counts= takes the name of one column, as in counts="n". Add the values to the data '
            "first, as in data.assign(n=values)."
        )
    return {} if counts is None else {"counts": (str(counts),)}


def written_out(data: Any, name: str, outcomes: Sequence[Roles]) -> pd.DataFrame:
    """The columns in use, with each row repeated as often as the column `name` says."""
    if tables.is_dask(data):
        raise HTEError("counts= cannot take a Dask DataFrame. Pass data.compute().")
    used = [roles.names.columns[key] for roles in outcomes for key in (*roles.used, *roles.keys)]
    if name in used:
        raise HTEError(
            f"counts= names {name!r}, which also has another role in the call. It only says how "
            "many rows each row stands for: take it out of the formula and the other options."
        )
    (table,) = tables.select_columns(data, {each: each for each in (*used, name)}).items
    counts = _whole_numbers(name, table.pop(name))
    if (total := counts.sum()) * (len(table) + 1) > _limits.COUNTED_VALUES:
        raise DataError(
            f"The counts {name!r} add up to {total:,.0f} rows, which would not fit in memory: with "
            f"these columns the limit is {_limits.COUNTED_VALUES // (len(table) + 1):,}. If they "
            "are a survey's weights, pass them as weights=. Otherwise analyse a random share of "
            f"the people, as in data[{name!r}] = numpy.random.default_rng(0).binomial("
            f"data[{name!r}], {10 ** np.floor(np.log10(1e6 / total)):g})."
        )
    rows = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
    for roles in outcomes:
        roles.names.notes.append(
            f"The table's {counted(len(counts))} stand for {len(rows):,}, by the counts in {name}."
        )
    found = pd.DataFrame(tables.take_rows(table, rows), copy=False)
    index = tables.index(data, len(counts))
    return found if index is None else found.set_axis(index.take(rows))


def _whole_numbers(name: str, column: pd.Series) -> np.ndarray:
    if not len(column):
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    if gaps := int(np.count_nonzero(is_missing(column))):
        raise DataError(
            f"The counts {name!r} are missing in {counted(gaps)}. If nobody is in those cells, "
            f"write data[{name!r}].fillna(0); otherwise remove them."
        )
    reading = decide(name, contents_of(column, len(column), {"number"}), {"number"}, [])
    if reading.number != "number" and column.dtype.kind not in "fiub":
        raise DataError(
            f"The counts {name!r} must be whole numbers, but hold "
            f"{listed(map(plain, column.unique()), 3)}. Name the column that counts the rows."
        )
    counts = np.asarray(cast(column, "number"), dtype=float)
    # A count that was computed, such as 100 * 0.07, may be off by its rounding.
    whole = np.isfinite(counts) & (counts >= 0) & np.isclose(counts, np.round(counts), 0, 1e-6)
    if not whole.all():
        raise DataError(
            f"The counts {name!r} must be whole numbers from 0, but {counted(int(np.sum(~whole)))} "
            f"{'has' if np.sum(~whole) == 1 else 'have'} others, such as {counts[~whole][0]:g}. "
            f"If they are sampling weights, pass weights={name!r}. If they are shares, multiply "
            "them by the number of people, and round."
        )
    if not counts.any():
        raise DataError(f"The counts {name!r} are 0 in every row. Check how they were read.")
    return np.round(counts)


def counts_advice(sample: Sample, frame: Frame) -> Iterator[str]:
    """A note, if the sampling weights look like a table's counts."""
    roles, pilot = frame.roles, sample.pilot
    if "weights" not in roles.single or frame.parts.lazy or roles.panel:
        return
    name, weights = roles.label("weights"), frame.parts.items[0][roles.single["weights"]]
    if weights.dtype.kind not in "fiu" or (weights.dropna() % 1).any() or weights.max() <= 1:
        return
    columns = [pilot.y, pilot.w, pilot.z, *pilot.x]
    coarse = all(len(np.unique(column)) <= FEW_VALUES for column in columns)
    if _NAMED_AS_COUNT.fullmatch(name) or (
        coarse and np.unique(columns, axis=1).shape[1] == sample.n
    ):
        yield (
            f"{name} was taken for sampling weights, so the evidence is that of {sample.n:,} rows. "
            f"If each row stands for {name} people, pass counts={name!r} in place of weights=."
        )
