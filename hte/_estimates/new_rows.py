"""Turn any table into the rows of x that a sample's compared covariates have.

New rows take the fitted rows' own path, `ModelSpec.__call__`. A term gives what pandas gives, and
that depends on how a column is stored. So each new column is first stored as the sample's was.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, FormulaError, counted, listed, nearest
from hte._input.formula import engines
from hte._input.formula.names import aliases
from hte._input.frames.columns import cast, is_missing, plain, to_number
from hte._input.frames.kinds import contents_of
from hte._input.frames.tables import Table, length, take_rows
from hte._input.sample import Sample
from hte._input.terms.evaluate import Evaluator, check_finite, is_row_wise, missing_in
from hte._input.terms.spec import Coding, ModelSpec, Range, digest


@dataclass(frozen=True)
class Storage:
    """How the sample held a column."""

    holds: str  # "number", "date", "duration", or "label" for anything else
    dtype: str  # of its values or, if it has them, its categories
    computed: bool  # whether a term's Python reads it
    zone: Any = None  # a name, where it has one
    categories: list[Any] | None = None  # only if a term computes with them
    ordered: bool = False

    @classmethod
    def of(cls, dtype: Any, computed: bool) -> "Storage":
        coded = isinstance(dtype, pd.CategoricalDtype)
        categories = dtype.categories.tolist() if coded and computed else None
        values = dtype.categories.dtype if coded else dtype
        kinds = dict.fromkeys("fiub", "number") | {"M": "date", "m": "duration"}
        holds = "date" if isinstance(values, pd.PeriodDtype) else kinds.get(values.kind, "label")
        zone = getattr(values, "tz", None)
        zone = getattr(zone, "key", None) or getattr(zone, "zone", None) or zone
        return cls(holds, str(values), computed, zone, categories, coded and bool(dtype.ordered))

    def convert(self, name: str, column: pd.Series) -> pd.Series:
        """A `column` that is known to hold the same kind of value."""
        labels_only = self.holds == "label" and not self.computed
        if isinstance(column.dtype, pd.CategoricalDtype) and not labels_only:
            column = column.astype(object).infer_objects()
        if self.holds == "number":
            column = self._numbers(column)
        elif self.holds == "date":
            column = self._dates(name, column)
        elif self.holds == "duration":
            column = pd.to_timedelta(column)
        if self.categories is None:
            return column
        # A term can read the categories' order or codes, so they must be the sample's.
        categories = pd.Index(self.categories, dtype=self.dtype if self.holds == "number" else None)
        codes = categories.astype(object).get_indexer(column.astype(object))
        if (unseen := (codes < 0) & ~is_missing(column)).any():
            raise _unseen_level(name, column[unseen], self.categories)
        return pd.Series(pd.Categorical.from_codes(codes, categories, self.ordered))

    def _numbers(self, column: pd.Series) -> pd.Series:
        """A 0.1 stays the sample's 0.1 in either precision, and whole numbers stay whole."""
        dtype, integers = self.dtype.lower(), column.dtype.kind in "iu"
        if dtype == str(column.dtype).lower() or ("int" in dtype and integers):
            return column
        if "int" in dtype and column.dtype.kind == "O":
            with suppress(ValueError, TypeError):  # floats would round long ids
                return pd.to_numeric(column, dtype_backend="numpy_nullable")
        numbers = cast(column, "number").astype(float)
        if str(column.dtype).lower() == "float32":
            codes, distinct = pd.factorize(numbers)
            numbers = pd.Series(np.array([*map(plain, distinct.tolist()), np.nan], float)[codes])
        known = numbers.dropna()
        if dtype == "float32":
            largest = np.finfo(np.float32).max
            return numbers.clip(-largest, largest).astype(np.float32)
        if "bool" in dtype and known.isin([0, 1]).all():
            return numbers.astype("boolean")
        if "int" in dtype and ((known % 1 == 0) & (known.abs() < 2**53)).all():
            return numbers.astype("Int64")
        return numbers

    def _dates(self, name: str, column: pd.Series) -> pd.Series:
        """On the sample's clock."""
        if str(column.dtype) == self.dtype:
            return column
        if column.dtype == object:
            column = column.infer_objects()
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        elif column.dtype.kind != "M":
            codes, distinct = pd.factorize(column)
            times = [pd.Timestamp(each) for each in distinct]
            self._check_zones(name, [time.tz for time in times])
            parsed = pd.to_datetime([*times, pd.NaT], utc=self.zone is not None)
            column = pd.Series(parsed[codes])
        self._check_zones(name, [column.dt.tz])
        if self.dtype.startswith("period"):
            return column.dt.to_period(pd.api.types.pandas_dtype(self.dtype).freq)
        return column if self.zone is None else column.dt.tz_convert(self.zone)

    def _check_zones(self, name: str, zones: Iterable[Any]) -> None:
        if any((zone is None) != (self.zone is None) for zone in zones):
            zone = None if self.zone is None else str(self.zone)
            raise DataError(
                f"Column {name!r} had {'the time zone ' + zone if zone else 'no time zone'} in the "
                f"sample, but here has {'none' if zone else 'one'}. Put it on the sample's clock, "
                f"as with .dt.tz_localize({zone!r})."
            )


@dataclass(frozen=True, eq=False)
class Encoder:
    """It holds no rows, so it can be stored, and can travel to Dask's workers."""

    spec: ModelSpec  # only the part that makes the compared covariates
    rows: list[int]  # which those are
    storage: dict[str, Storage]  # by the columns' aliases

    @classmethod
    def of(cls, sample: Sample) -> "Encoder":
        coding, design = sample.about.coding, sample.about.compared
        assert coding is not None
        rows = sorted({*design.rows, *(variable.row for variable in design.variables)})
        spec = coding.spec.for_new_rows(set(rows), sample.x_range, coding.ranges)
        for code in spec.codes:
            _check_repeatable(spec.evaluate, code, coding)
        keys, computed = spec.columns(), spec.columns(computed=True)
        return cls(spec, rows, {k: Storage.of(coding.dtypes[k], k in computed) for k in keys})

    @property
    def columns(self) -> dict[str, str]:
        """Their names, by alias."""
        return {key: self.spec.evaluate.name(key) for key in self.storage}

    def check_columns(self, names: list[str], indexed: list[str]) -> None:
        wanted = self.columns.values()
        if absent := [name for name in wanted if name not in names]:
            if absent[0] in indexed:
                raise DataError(
                    f"{absent[0]!r} is in the index, and the effect is predicted from columns. "
                    "Pass data.reset_index()."
                )
            raise DataError(
                f"The data lack {listed(absent)}, which the effect is predicted from."
                + (nearest(absent[0], set(names) - set(wanted)) or "")
                + " Add the column, or rerun hte_test with by= naming only those that you have."
            )
        if twice := [name for name in wanted if names.count(name) > 1]:
            raise DataError(f"The data have two columns called {twice[0]!r}. Drop or rename one.")

    def __call__(self, part: Table, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Which rows can be predicted, and their x. Unless `strict`, an unseen level cannot be."""
        spec, evaluate = self.spec, self.spec.evaluate
        known = ~missing_in(self.storage.keys() - evaluate.with_missing, part)
        if not known.any():
            return known, np.zeros((len(spec.names), 0))
        part = {key: self._as_learned(key, each) for key, each in take_rows(part, known).items()}
        for code, (row, levels) in spec.factors.items():
            if (unseen := spec.level_codes(code, part) < 0).any():
                if strict:
                    values = evaluate.series(code, take_rows(part, unseen))
                    levels = levels[:-1] if evaluate.gaps_in(code) else levels
                    raise _unseen_level(spec.names[row], values, levels)
                known[np.flatnonzero(known)[unseen]], part = False, take_rows(part, ~unseen)
        x = spec(part)
        x[np.setdiff1d(np.arange(len(x)), self.rows)] = 0
        gaps = {row: evaluate.gaps_in(code) for code, row in spec.numbers.items()}
        for row in self.rows:
            if (undefined := np.isnan(x[row])).any():
                undefined &= ~missing_in(gaps.get(row, ()), part)
                check_finite(spec.names[row], int(np.count_nonzero(undefined)))
        return known, x

    def far_out(self, x: np.ndarray, ranges: dict[int, Range]) -> Iterator[tuple[int, np.ndarray]]:
        """Each row of x with values a whole range's width past its ends, and those values.

        Other units or codes put them there: dollars for thousands, 2 for a 0/1 variable, or 999.
        """
        readings = self.spec.evaluate.readings
        for code, row in self.spec.numbers.items():
            low, high = ranges.get(row, (0, 0))
            kinds = {readings[key].alone for key in readings.keys() & aliases(code)}
            if low < high and "date" not in kinds:  # new rows are expected to have later dates
                far = (x[row] <= 2 * low - high) | (x[row] >= 2 * high - low)
                if (far := far & np.isfinite(x[row])).any():
                    yield row, x[row][far]

    def _as_learned(self, key: str, column: pd.Series) -> pd.Series:
        spec, storage, name = self.spec, self.storage[key], self.spec.evaluate.name(key)
        # Text, or Python's own objects, may have been read as numbers or dates.
        bare = key in spec.numbers or key in spec.inputs.values()
        holds = spec.evaluate.readings[key].alone if bare else storage.holds
        holds = holds if storage.holds == "label" else storage.holds
        if holds in ("number", "date", "duration"):
            _check_holds(name, column, holds, "bool" in storage.dtype)
        if holds == "number":
            check_finite(name, int(np.isinf(cast(column, "number").to_numpy()).sum()))
        return storage.convert(name, column)

    def state(self) -> dict[str, Any]:
        storage = {key: vars(each) for key, each in self.storage.items()}
        return {"spec": self.spec.state(), "rows": self.rows, "storage": storage}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Encoder":
        storage = {key: Storage(**each) for key, each in state["storage"].items()}
        return cls(ModelSpec.restored(state["spec"]), state["rows"], storage)


def _check_repeatable(evaluate: Evaluator, code: str, coding: Coding) -> None:
    """Refuse a term that would not give a row what it gave in the sample."""
    inner = engines.inside_factor(code)
    if inner in evaluate.readings or not evaluate.readings.keys() & aliases(inner):
        return
    rows, _ = evaluate.observed(inner, {k: v for k, v in coding.examples.items() if k in inner})
    if length(rows) and not is_row_wise(evaluate, inner, rows):
        raise FormulaError(
            f"{evaluate.name(inner)} depends on other rows, so it would mean something else in new "
            "data. Compute it as a column in both tables, or use center(), scale() or bs(), which "
            "remember the sample; then rerun hte_test."
        )
    if code in coding.digests and digest(evaluate, code, coding.examples) != coding.digests[code]:
        raise FormulaError(
            f"{evaluate.name(inner)} no longer gives what it gave in the sample: something that it "
            "reads has changed since. Restore that, or rerun hte_test."
        )


def _check_holds(name: str, column: pd.Series, kind: str, boolean: bool) -> None:
    """By the rules that read the sample's columns, so that no date's order is guessed."""
    if kind == "number" and column.dtype.kind in "fiub":
        return
    found = contents_of(column, int(np.count_nonzero(~is_missing(column))), {"term"})
    others = {"list", "complex number", "date", "duration"} - {kind}
    wrong = found.numbers if kind != "number" else found.dates
    if (
        found.words
        or wrong
        or found.kinds & others
        or (kind == "duration" and "text" in found.kinds)
    ):
        shown = list(found.words) or column.dropna().iloc[:100].astype(str).unique().tolist()
        if boolean:
            raise DataError(
                f"Column {name!r} held True and False in the sample, but here holds "
                f"{listed(shown, 3)}. Recode it to those, as with .map()."
            )
        call = {"number": "to_numeric()", "date": "to_datetime(..., format=...)"}
        raise DataError(
            f"Column {name!r} held {kind}s in the sample, but here holds {listed(shown, 3)}. "
            f"Convert it, as with pd.{call.get(kind, 'to_timedelta()')}."
        )


def _unseen_level(name: str, values: pd.Series, levels: list[Any]) -> DataError:
    new = [plain(each) for each in values.drop_duplicates().tolist()]
    remedy = "Nothing is known of the effect there: recode those rows, or leave them out."
    if not isinstance(new[0], str) and new[0] in map(to_number, levels):
        remedy = "Those were text and these are numbers: convert them, as with .astype(str)."
        if str(new[0]) not in levels:  # a leading zero is already lost
            remedy = "Those were text and these are numbers: read them with read_csv(dtype=str)."
    return DataError(
        f"{name!r} is {listed(new)} in {counted(len(values))}, a level that the sample did not "
        f"have; it had {listed(levels)}. {remedy}"
    )
