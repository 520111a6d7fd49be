"""Turn any table into the rows of x that a sample's compared covariates have."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd

from hte._errors import DataError, FormulaError, counted, listed, nearest
from hte._input.formula import engines
from hte._input.formula.names import aliases
from hte._input.frames.columns import cast, is_missing
from hte._input.frames.tables import Table, length, take_rows
from hte._input.sample import Sample
from hte._input.terms.evaluate import check_finite, is_row_wise, missing_in
from hte._input.terms.spec import ModelSpec, as_level

Range = tuple[float, float]


@dataclass
class _Bounded(ModelSpec):
    """An engine is given no number outside the range that it learned: a spline would refuse it."""

    ranges: dict[str, Range] = field(default_factory=dict)  # by code

    def _inputs(self, part: Table, formula: str) -> engines.Inputs:
        rows, values = super()._inputs(part, formula)
        for key in values:
            if (ends := self.ranges.get(self.inputs.get(key, ""))) and _holds_numbers(values[key]):
                values[key] = values[key].clip(*ends)
        return rows, values


def _holds_numbers(column: object) -> bool:
    return isinstance(column, pd.Series) and column.dtype.kind in "fiu"


def _restricted(recipe: ModelSpec, rows: set[int], x_range: np.ndarray) -> _Bounded:
    """The part of a recipe that makes these rows of x."""
    numbers = {code: row for code, row in recipe.numbers.items() if row in rows}
    built = [each for each in recipe.built if each.start in rows]
    inputs = {key for each in built for key in aliases(each.formula)}
    whole = _Bounded(**{each.name: getattr(recipe, each.name) for each in fields(recipe)})
    return replace(
        whole,
        numbers=numbers,
        filled={code: each for code, each in recipe.filled.items() if each[0] in rows},
        indicators={gaps: row for gaps, row in recipe.indicators.items() if row in rows},
        factors={code: each for code, each in recipe.factors.items() if each[0] in rows},
        dummy_rows={code: own for code, own in recipe.dummy_rows.items() if own[0] in rows},
        crossed={key: row for key, row in recipe.crossed.items() if row in rows},
        inputs={key: code for key, code in recipe.inputs.items() if key in inputs},
        built=built,
        ranges={code: tuple(x_range[row]) for code, row in numbers.items()},
    )


class Encoder:
    """It keeps no reference to the sample, so it can travel to Dask's workers."""

    def __init__(self, sample: Sample) -> None:
        coding, design = sample.about.coding, sample.about.compared
        assert coding is not None
        self._rows = sorted({*design.rows, *(variable.row for variable in design.variables)})
        self._recipe = recipe = _restricted(coding.spec, set(self._rows), sample.x_range)
        self._evaluate = evaluate = recipe.evaluate
        codes = [*recipe.numbers, *recipe.factors, *recipe.inputs.values()]
        self.columns = {key: evaluate.name(key) for key in self._keys(codes)}
        for code in codes:
            self._check_row_wise((engines.unwrap_factor(code) or (code,))[0], coding.examples)
        # A column that a term computes with is bounded first, so that the term stays level too.
        examples = {key: each for key, each in coding.examples.items() if key in self.columns}
        self._dtypes = {key: column.dtype for key, column in examples.items()}
        self._ranges = {
            key: recipe.ranges.get(key) or (column.min(), column.max())
            for key, column in examples.items()
            if _holds_numbers(column) and key not in self._keys(recipe.factors)
            if key in recipe.ranges or not sample.large
        }

    def _keys(self, codes: Iterable[str]) -> list[str]:
        return [key for code in codes for key in aliases(code) if key in self._evaluate.readings]

    def _check_row_wise(self, code: str, examples: Table) -> None:
        if code not in self.columns and (keys := self._keys([code])):
            rows, _ = self._evaluate.observed(code, {key: examples[key] for key in keys})
            if length(rows) and not is_row_wise(self._evaluate, code, rows):
                raise FormulaError(
                    f"{self._evaluate.name(code)} depends on other rows, so it would mean "
                    "something else in new data. Compute it as a column in both tables, or use "
                    "center(), scale() or bs(), which remember the sample; then rerun hte_test."
                )

    def check_columns(self, names: list[str]) -> None:
        if absent := [name for name in self.columns.values() if name not in names]:
            raise DataError(
                f"The data lack {listed(absent)}, which the effect is predicted from."
                + (nearest(absent[0], set(names) - set(self.columns.values())) or "")
                + " Add the column, or rerun hte_test with by= naming only those that you have."
            )
        if twice := [name for name in self.columns.values() if names.count(name) > 1]:
            raise DataError(f"The data have two columns called {twice[0]!r}. Drop or rename one.")

    def __call__(self, part: Table, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Which rows can be predicted, and their x. Unless `strict`, an unseen level cannot be."""
        known = ~missing_in(self.columns.keys() - self._evaluate.with_missing, part)
        part = {key: self._as_learned(key, each) for key, each in take_rows(part, known).items()}
        for code, (_, levels) in self._recipe.factors.items():
            unseen = self._unseen(code, levels, part, strict)
            known[np.flatnonzero(known)[unseen]], part = False, take_rows(part, ~unseen)
        x = self._recipe(part)
        x[np.setdiff1d(np.arange(len(x)), self._rows)] = 0
        gaps = {row: self._evaluate.gaps_in(code) for code, row in self._recipe.numbers.items()}
        for row in self._rows:
            if (bad := ~np.isfinite(x[row])).any():
                bad &= ~missing_in(gaps.get(row, ()), part)
                check_finite(self._recipe.names[row], int(np.count_nonzero(bad)))
        return known, x

    def _as_learned(self, key: str, column: pd.Series) -> pd.Series:
        """The column, once it is known to hold what the sample's did."""
        reading, name, dtype = self._evaluate.readings[key], self.columns[key], column.dtype
        measured = reading.alone in ("number", "date", "duration")
        plain = reading.alone == "number" and _holds_numbers(column)
        if measured and not plain and key not in self._recipe.factors:
            unread = np.isnan(cast(column, reading.alone).to_numpy(float))
            unread |= reading.alone != "number" and dtype.kind in "fiub"
            if (unread := unread & ~is_missing(column)).any():
                raise DataError(
                    f"Column {name!r} held {reading.alone}s in the sample, but here holds "
                    f"{listed(column[unread].drop_duplicates().tolist(), 3)}. Convert it."
                )
        if key in self._ranges:
            numbers = cast(column, "number").astype(float)
            bounded = numbers.clip(*self._ranges[key]).where(np.isfinite(numbers), numbers)
            whole = self._dtypes[key].kind in "iu" and bool((bounded % 1 == 0).all())
            return bounded.astype(np.int64) if whole else bounded
        if isinstance(learned := self._dtypes.get(key), pd.CategoricalDtype):
            # A term can read the categories' order or codes, so they must be the sample's.
            codes = learned.categories.get_indexer(column.astype(object))
            if (unseen := (codes < 0) & ~is_missing(column)).any():
                raise _unseen_level(name, column[unseen], list(learned.categories))
            return pd.Series(pd.Categorical.from_codes(codes, dtype=learned))
        return column

    def _unseen(self, code: str, levels: list[object], part: Table, strict: bool) -> np.ndarray:
        """The rows whose level the sample did not have."""
        (read, known), unseen = self._evaluate.observed(code, part), np.zeros(length(part), bool)
        if length(read):
            levels = levels[:-1] if self._evaluate.gaps_in(code) else levels
            values = self._evaluate.series(code, read)
            local, seen = pd.factorize(values)
            unseen[known] = np.array([as_level(v) not in levels for v in seen] + [True])[local]
            if strict and unseen.any():
                name = self._recipe.names[self._recipe.factors[code][0]]
                raise _unseen_level(name, values[unseen[known]], levels)
        return unseen


def _unseen_level(name: str, values: pd.Series, levels: list[object]) -> DataError:
    return DataError(
        f"{name!r} is {listed(values.drop_duplicates().tolist())} in {counted(len(values))}, a "
        f"level that the sample did not have; it had {listed(levels)}. Nothing is known of the "
        "effect there: recode those rows, or leave them out."
    )
