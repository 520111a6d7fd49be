"""What the rows of ``Block.x`` mean, and how they are made from a table's columns.

`Variable`, `Term` and `TermList` describe the rows of x for the statistics. `ModelSpec` makes
them. It holds all that was learned from the sample, such as levels, knots and fills, and so gives
the same numbers for a row in any part of the data, or in new data.
"""

import importlib
import io
import pickle
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import FormulaError
from hte._input.formula import engines
from hte._input.formula.engines import with_pieces
from hte._input.formula.names import aliases
from hte._input.frames.columns import cast, plain
from hte._input.frames.kinds import Reading
from hte._input.frames.tables import Table, length, take_rows
from hte._input.terms.evaluate import Evaluator, check_finite, missing_in

Gaps = tuple[str, ...]  # columns; a row that lacks any of them is a gap
Range = tuple[float, float]

# A stored term may call on these and on Python's own library, which any session that opens it has.
_LIBRARIES = {"numpy", "scipy", "pandas", "formulaic", "patsy"}


@dataclass(frozen=True)
class Variable:
    """Something that can be ranked or cut into cells; a factor's row holds its level numbers."""

    name: str
    row: int
    levels: tuple[str, ...] | None = None
    date: bool = False  # whether the values are days since 1970
    gaps: bool = False  # whether the row holds NaN where the number is missing; no Term has it


@dataclass(frozen=True)
class Term:
    """A term of the formula: its columns, as rows of x, and the variables it is made from."""

    name: str
    rows: tuple[int, ...]
    variables: tuple[Variable, ...]


@dataclass(frozen=True)
class TermList:
    """Some terms, and the name of each of their columns."""

    terms: tuple[Term, ...] = ()
    columns: tuple[str, ...] = ()

    @property
    def rows(self) -> list[int]:
        return [row for term in self.terms for row in term.rows]

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(v for term in self.terms for v in term.variables))


@dataclass
class ModelSpec:
    """The rows of x. Most methods add some, as the `Builder` asks; a call computes them all.

    Where a number is missing, its own row holds NaN and each column made from it a constant.
    Beside an indicator of those rows the constant cannot matter. It is the column's mean, which
    keeps the column from being nearly a copy of the indicator.
    """

    evaluate: Evaluator
    names: list[str] = field(default_factory=list)
    numbers: dict[str, int] = field(default_factory=dict)  # code -> row
    filled: dict[str, tuple[int, float]] = field(default_factory=dict)  # code -> row, fill
    indicators: dict[Gaps, int] = field(default_factory=dict)
    factors: dict[str, tuple[int, list[Any]]] = field(default_factory=dict)  # code -> row, levels
    dummy_rows: dict[str, list[int]] = field(default_factory=dict)  # by a plain factor's code
    crossed: dict[tuple[int, Gaps, Gaps], int] = field(default_factory=dict)  # see `in_gaps`
    inputs: dict[str, str] = field(default_factory=dict)  # an engine's alias -> code
    built: list["_Built"] = field(default_factory=list)
    # Only for new rows: the sample's range of each numeric column that a term computes with.
    column_ranges: dict[str, Range] | None = None

    def _reserve(self, names: Sequence[str]) -> int:
        """Add rows of x with these names, and give the place of the first."""
        self.names += names
        return len(self.names) - len(names)

    def number(self, code: str, learning: Table) -> Variable:
        name, gaps = self.evaluate.name(code), bool(self.evaluate.gaps_in(code))
        if code not in self.numbers:
            self.numbers[code] = self._reserve([name])
        return Variable(
            name, self.numbers[code], date=self.evaluate.is_date(code, learning), gaps=gaps
        )

    def column(self, code: str, learning: Table) -> int:
        """The row that stands for a number in a term."""
        if not self.evaluate.gaps_in(code):
            return self.numbers[code]
        if code not in self.filled:
            fill = _mean(self._values(code, learning))
            self.filled[code] = self._reserve([self.evaluate.name(code)]), fill
        return self.filled[code][0]

    def indicator(self, gaps: Gaps) -> int:
        if gaps not in self.indicators:
            name = " or ".join(map(self.evaluate.name, gaps))
            self.indicators[gaps] = self._reserve([f"{name} missing"])
        return self.indicators[gaps]

    def in_gaps(self, row: int, own: Gaps, others: Gaps) -> int:
        """A row of x where its `own` columns are known and one of the `others` is not; else 0."""
        if (row, own, others) not in self.crossed:
            name = f"{' or '.join(map(self.evaluate.name, others))} missing:{self.names[row]}"
            self.crossed[row, own, others] = self._reserve([name])
        return self.crossed[row, own, others]

    def factor(self, code: str, name: str, levels: list[Any]) -> Variable:
        """With gaps, "missing" is the last level, under a name that no label has."""
        if code not in self.factors:
            if self.evaluate.gaps_in(code):
                word = "missing"
                while word in levels:
                    word = f"({word})"
                levels = [*levels, word]
            self.factors[code] = self._reserve([name]), levels
        row, levels = self.factors[code]
        return Variable(name, row, tuple(map(str, levels)))

    @property
    def plain_factors(self) -> dict[str, tuple[int, list[Any]]]:
        """The row and levels of each factor, by its codes as a term: bare, and inside C()."""
        varying = (each for each in self.factors.values() if len(each[1]) > 1)
        return {
            form.format(factor_key(each[0])): each for each in varying for form in ("{}", "C({})")
        }

    def dummies(self, code: str) -> list[int]:
        """A row for each level but the first, named as the engines name them."""
        if code not in self.dummy_rows:
            name, levels = self.evaluate.name(code), pd.Index(self.plain_factors[code][1])
            names = [f"{name}[T.{each}]" for each in levels]
            self.dummy_rows[code] = [self._reserve([name]) for name in names[1:]]
        return self.dummy_rows[code]

    def matrix(
        self, terms: list[engines.TermCodes], gaps: Gaps, learning: Table
    ) -> list[list[int]]:
        """Each term's rows. The engine learns from, and is applied to, no row in the `gaps`."""
        terms = [tuple(map(self._for_engine, term)) for term in terms]
        formula = " + ".join(":".join(term) for term in terms)
        with self.evaluate.guard(formula):
            frame = self._inputs(take_rows(learning, ~missing_in(gaps, learning)), formula)
            matrix = engines.Matrix(terms, self.evaluate.engine, self.evaluate.values, frame)
            engines.check_width(len(matrix.names))
            fill = [_mean(column) for column in matrix(frame)] if gaps else []
        start = self._reserve([self.evaluate.name(name) for name in matrix.names])
        ranges = {k: (float(v.min()), float(v.max())) for k, v in frame[1].items() if _is_floats(v)}
        self.built.append(_Built(start, matrix, formula, gaps, fill, ranges))
        return [[start + index for index in span] for span in matrix.spans]

    @property
    def open_rows(self) -> set[int]:
        """The rows in which NaN means missing."""
        return {row for code, row in self.numbers.items() if self.evaluate.gaps_in(code)}

    def _for_engine(self, code: str) -> str:
        """An engine only multiplies, codes factors and keeps state. All else is computed for it."""
        evaluate = self.evaluate

        def alias(piece: str) -> str:
            if not evaluate.readings.keys() & aliases(piece):
                return piece
            known = {code: key for key, code in self.inputs.items()}
            key = known.get(piece, f"_hte{2 * 10**6 + len(known)}_")
            self.inputs[key], evaluate.shown[key] = piece, evaluate.name(piece)
            return key

        if any(factor_key(row) in code for row, _ in self.factors.values()):
            return code
        return with_pieces(code, evaluate.scope, evaluate.engine, alias)

    def _inputs(self, part: Table, formula: str) -> engines.Inputs:
        """The values of a formula's aliases. Each factor has the whole sample's levels."""
        keys, evaluate = aliases(formula), self.evaluate
        values = {key: evaluate.own(key, part) for key in keys if key in part}
        for key in (key for key in keys if key in self.inputs):
            values[key] = evaluate.argument(self.inputs[key], part)
            if _is_floats(values[key]):
                values[key] = pd.Series(self._defined(self.inputs[key], part, values[key].array))
        for code, (row, levels) in self.factors.items():
            if factor_key(row) in keys:
                labels = pd.Categorical.from_codes(self.level_codes(code, part), pd.Index(levels))
                values[factor_key(row)] = pd.Series(labels)
        return length(part), values

    def _values(self, code: str, part: Table) -> np.ndarray:
        read, known = self.evaluate.observed(code, part)
        if isinstance(known, slice):
            return self._defined(code, read, self.evaluate.numbers(code, read))
        values = np.full(len(known), np.nan)
        if known.any():
            values[known] = self._defined(code, read, self.evaluate.numbers(code, read))
        return values

    def _defined(self, code: str, part: Table, values: Any) -> np.ndarray:
        """Where a term has no value in a new row, its columns are brought within their range.

        So the log of a negative income is that of the lowest one.
        """
        values = np.asarray(values)
        if self.column_ranges is None or not (undefined := np.isnan(values)).any():
            return values
        inside, values = dict(take_rows(part, undefined)), values.copy()
        for key in self.column_ranges.keys() & aliases(code):
            inside[key] = cast(inside[key], "number").clip(*self.column_ranges[key])
        values[undefined] = self.evaluate.numbers(code, inside)
        check_finite(self.evaluate.name(code), int(np.isnan(values).sum()))
        return values

    def level_codes(self, code: str, part: Table) -> np.ndarray:
        """Each row's place among a factor's levels: the last if missing, and -1 if unknown."""
        (read, known), levels = self.evaluate.observed(code, part), self.factors[code][1]
        codes = np.full(length(part), len(levels) - 1)
        if length(read):
            local, seen = pd.factorize(self.evaluate.series(code, read))
            place = {name: index for index, name in enumerate(levels)}
            codes[known] = np.array([place.get(as_level(value), -1) for value in seen] + [-1])[
                local
            ]
        return codes

    def __call__(self, part: Table) -> np.ndarray:
        """x for the rows of `part`. A level that the sample did not have is NaN."""
        x = np.empty((len(self.names), length(part)))
        if x.size == 0:
            return x
        for code, row in self.numbers.items():
            x[row] = self._values(code, part)
        for code, (row, fill) in self.filled.items():
            absent = missing_in(self.evaluate.gaps_in(code), part)
            x[row] = np.where(absent, fill, x[self.numbers[code]])
        for gaps, row in self.indicators.items():
            x[row] = missing_in(gaps, part)
        for code, (row, _) in self.factors.items():
            codes = self.level_codes(code, part)
            x[row] = np.where(codes < 0, np.nan, codes)
        factors = self.plain_factors
        for code, rows in self.dummy_rows.items():
            x[rows] = x[factors[code][0]] == np.arange(1, 1 + len(rows))[:, None]
        for built in self.built:
            self._build(built, part, x[built.start : built.start + len(built.matrix.names)])
        for (row, own, others), made in self.crossed.items():
            x[made] = np.where(missing_in(others, part) & ~missing_in(own, part), x[row], 0)
        return x

    def _build(self, built: "_Built", part: Table, out: np.ndarray) -> None:
        known: np.ndarray | slice = slice(None)
        if built.gaps:
            known = ~missing_in(built.gaps, part)
            part, out[:] = take_rows(part, known), np.reshape(built.fill, (-1, 1))
        if length(part):
            with self.evaluate.guard(built.formula):
                rows, values = self._inputs(part, built.formula)
                if self.column_ranges is not None:  # a spline would refuse a value past its ends
                    values |= {k: values[k].clip(*ends) for k, ends in built.ranges.items()}
                for row, column in zip(out, built.matrix((rows, values)), strict=True):
                    row[known] = column

    # New rows, and storing

    @property
    def codes(self) -> list[str]:
        """All the Python that is run on the columns, bare names included."""
        return list(dict.fromkeys([*self.numbers, *self.factors, *self.inputs.values()]))

    def columns(self, computed: bool = False) -> list[str]:
        """The columns that it reads; or only those that some term has `computed` with."""
        known = self.evaluate.readings
        codes = [c for c in self.codes if not (computed and engines.inside_factor(c) in known)]
        return [key for key in aliases(" ".join(codes)) if key in known]

    def for_new_rows(
        self, rows: set[int], x_range: np.ndarray, column_ranges: dict[str, Range]
    ) -> "ModelSpec":
        """The part that makes these `rows` of x. Its engines' inputs stay within range."""

        def widened(key: str, ends: Range) -> Range:
            """The engine saw only the pilot of a large sample, and each transform's extremes."""
            row = self.numbers.get(self.inputs.get(key, ""))
            low, high = ends if row is None else x_range[row].tolist()
            return min(low, ends[0]), max(high, ends[1])

        built = [each for each in self.built if each.start in rows]
        inputs = {key for each in built for key in aliases(each.formula)}
        return replace(
            self,
            numbers={code: row for code, row in self.numbers.items() if row in rows},
            filled={code: each for code, each in self.filled.items() if each[0] in rows},
            indicators={gaps: row for gaps, row in self.indicators.items() if row in rows},
            factors={code: each for code, each in self.factors.items() if each[0] in rows},
            dummy_rows={code: own for code, own in self.dummy_rows.items() if own[0] in rows},
            crossed={key: row for key, row in self.crossed.items() if row in rows},
            inputs={key: code for key, code in self.inputs.items() if key in inputs},
            built=[
                replace(b, ranges={k: widened(k, v) for k, v in b.ranges.items()}) for b in built
            ],
            column_ranges=column_ranges,
        )

    def state(self) -> dict[str, Any]:
        """As built-in values. The caller's own are pickled, or else their term is refused."""
        evaluate, values = self.evaluate, {}
        terms = [term for each in self.built for codes in each.matrix.terms for term in codes]
        for code in self.codes + terms:
            for key in evaluate.values.keys() & aliases(code):
                try:
                    _LibraryPickler(file := io.BytesIO(), 4).dump(evaluate.values[key])
                except Exception:  # an object's own pickling may raise anything
                    raise FormulaError(
                        f"{evaluate.name(code)} cannot be stored, since {evaluate.name(key)!r} is "
                        "your own code and another session would lack it. Write the term with "
                        "numpy and pandas alone, or compute it as a column; then rerun hte_test."
                    ) from None
                values[key] = file.getvalue()
        readings = {key: evaluate.readings[key] for key in self.columns()}
        return vars(self) | {
            "evaluate": {
                "engine": evaluate.engine,
                "values": values,
                "shown": dict(evaluate.shown),
                "readings": {k: (r.alone, r.labels, r.number) for k, r in readings.items()},
                "with_missing": sorted(evaluate.with_missing),
            },
            "built": [vars(each) | {"matrix": each.matrix.state()} for each in self.built],
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "ModelSpec":
        held = state["evaluate"]
        values = {key: pickle.loads(each) for key, each in held["values"].items()}
        readings = {key: Reading(*each) for key, each in held["readings"].items()}
        engine, gaps = held["engine"], frozenset(held["with_missing"])
        objects: dict[str, Any] = {
            "evaluate": Evaluator(engine, values, held["shown"], readings, gaps),
            "built": [
                _Built(**each | {"matrix": engines.StoredMatrix(engine, values, **each["matrix"])})
                for each in state["built"]
            ],
        }
        return cls(**state | objects)


class _LibraryPickler(pickle.Pickler):
    """Stores a module by its name, and refuses any function or class of the caller's own."""

    def reducer_override(self, value: Any) -> Any:
        module = isinstance(value, ModuleType)
        home = value.__name__ if module else getattr(value, "__module__", None) or "builtins"
        if home.partition(".")[0] not in _LIBRARIES | sys.stdlib_module_names - {"__main__"}:
            raise pickle.PicklingError(home)
        return (importlib.import_module, (home,)) if module else NotImplemented


@dataclass(frozen=True)
class _Built:
    """Rows that an engine makes. In the `gaps`, each holds its `fill`."""

    start: int
    matrix: engines.Matrix | engines.StoredMatrix
    formula: str
    gaps: Gaps
    fill: Sequence[float]
    ranges: dict[str, Range]  # of the numbers that the engine learned from, by alias


def _is_floats(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype == float


def _mean(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]  # the others are refused once they have been counted
    if not len(finite) or finite.min() == finite.max():
        return float(finite[0]) if len(finite) else 0.0  # exactly, so that a constant stays one
    return float(np.sum(finite / len(finite)))


def as_level(value: Any) -> Any:
    """A label as a built-in number or text."""
    value = plain(value)
    return value if isinstance(value, int | float | str) else str(value)


def factor_key(row: int) -> str:
    """The alias of a factor's column, out of the range of the formula's own aliases."""
    return f"_hte{10**6 + row}_"


@dataclass(frozen=True, eq=False)
class Coding:
    """What a sample keeps of its formula, so that new rows can be turned into the same numbers."""

    spec: ModelSpec
    dtypes: dict[str, Any]  # of the columns
    ranges: dict[str, Range]  # of the numeric ones that some term computes with
    examples: Table  # a copy of those that it computes with, in the pilot's rows
    digests: dict[str, int]  # of what a term gave there, if it calls code that could change
    outcome_range: Range  # before any design has changed the outcome
    lazy: Any  # the caller's table, if it is Dask's

    @classmethod
    def of(
        cls, spec: ModelSpec, learning: Table, ranges: dict[str, Range], outcome: Range, lazy: Any
    ) -> "Coding":
        evaluate, computed = spec.evaluate, spec.columns(computed=True)
        examples = {key: learning[key].copy() for key in computed}
        live = {key for key, value in evaluate.values.items() if not _is_settled(value)}
        digests = {c: digest(evaluate, c, examples) for c in spec.codes if live & set(aliases(c))}
        dtypes = {key: learning[key].dtype for key in spec.columns()}
        ranges = {key: ends for key, ends in ranges.items() if key in computed}
        return cls(spec, dtypes, ranges, examples, digests, outcome, lazy)


def _is_settled(value: Any) -> bool:
    """Whether a value of the caller's cannot change after the call, which copies collections."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    return isinstance(value, int | float | str | list | set | np.ndarray | np.ufunc)


def digest(evaluate: Evaluator, code: str, rows: Table) -> int:
    """A hash of what `code` gives."""
    code = engines.inside_factor(code)
    value = engines.bare(evaluate(code, evaluate.observed(code, rows)[0]))
    table = pd.DataFrame(value if np.iterable(value) else [value])
    return int(pd.util.hash_pandas_object(table).sum())
