"""Run a formula's Python on the user's own columns, and convert the result.

A term sees each column as pandas holds it, and gives what pandas would give. The `Evaluator` runs
it, and reports any failure with its likely cause. After it come the few operators whose meaning
differs from pandas', the notes on columns that could be read two ways, and the check that a term
depends only on its own row.
"""

import ast
import operator
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, FormulaError, HTEError, counted
from hte._input.formula import engines
from hte._input.formula.names import aliases, restore, typed
from hte._input.formula.roles import Roles
from hte._input.frames.columns import as_floats, cast, is_missing, kind_of, out_of_order, widened
from hte._input.frames.kinds import FEW_LEVELS, Reading
from hte._input.frames.tables import Table, length, take_rows

# What leaves a term without a value, and the way out. The first that matches is the likely cause.
_CAUSES = {
    r"\b(lag|shift|diff|rolling)\(": "the first rows have nothing before them, so compute it as a "
    "column of the data, whose missing values are dropped and counted",
    r"\blog(2|10)?\(": "a log needs values above zero; for zeros, use log1p()",
    r"\blog1p\(": "log1p() needs values above -1",
    r"\bsqrt\(": "a square root needs values of zero or more",
    r"\b(scale|standardize|poly)\(": "it needs a column that varies enough",
    r"\b(cut|map)\(": "some values fall outside its bins or keys",
    r"\(.*/": "a divisor may be zero",
}

_NAIVE, _ZONED = "a date without a time zone", "a date with a time zone"
_WITH_NUMBERS = "Take a part of the date, as with .dt.year, or write the other as a date"

_LABELS_TRIED = 5  # of each column, in the check that a term is row-wise

# The operators that `_apply` takes over, by their names in the operator module.
_LOGIC = {"and_": "&", "or_": "|", "xor": "^", "invert": "~"}
_ORDER: dict[type, str] = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_NAMES: dict[type, str] = {
    **{ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"},
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.USub: "neg"},
    **{ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.Eq: "eq", ast.NotEq: "ne", **_ORDER},
}


@dataclass(frozen=True)
class Evaluator:
    """Holds only the caller's values that the formula names, so it can travel to Dask workers.

    `with_missing` names the columns that have missing values. Code never sees those values.
    """

    engine: str
    values: dict[str, Any]
    shown: dict[str, str]
    readings: Mapping[str, Reading]
    with_missing: frozenset[str] = frozenset()

    @classmethod
    def of(cls, roles: Roles, readings: Mapping[str, Reading]) -> "Evaluator":
        return cls(roles.engine, roles.names.values, roles.names.shown, readings)

    def name(self, code: str) -> str:
        return restore(code, self.shown)

    @property
    def scope(self) -> dict[str, Any]:
        return {**engines.transforms(self.engine), **self.values}

    def __call__(self, code: str, columns: Table) -> Any:
        """Whatever `code` gives: a column, a table or a constant."""
        if code in columns:
            return cast(columns[code], self.readings[code].alone)
        self.check_size(code, columns)
        return self.run(code, columns)[0]

    def own(self, key: str, columns: Table) -> pd.Series:
        """A column as code sees it: a copy, which a function may change in place."""
        return widened(cast(columns[key], self.readings[key].labels))

    def run(self, code: str, columns: Table, labels: bool = False) -> tuple[Any, set[str]]:
        """The value, and the columns that had to be read as numbers for it.

        Those are none if pandas can compute it. Otherwise, as for the log of numbers stored as
        text, each column that can be read so is tried, and then all of them. A term that sets
        a date against a number, or against a date on another clock, is refused first.
        """
        keys = [key for key in aliases(code) if key in columns]
        kinds = {key: kind for key in keys if (kind := self.readings[key].number)}
        text = {k for k in kinds if kinds[k] == "number" and columns[k].dtype.kind == "O"}
        text -= {key for key in text if getattr(columns[key].dtype, "ordered", False)}
        pairs = _compared_or_added(code, not labels)
        least = set().union(*(pair for pair in pairs if pair <= text))

        def attempt(numbers: set[str]) -> Any:
            read = {key: self.own(key, columns) for key in keys if key not in numbers}
            for key in numbers:
                kind = "instant" if kinds[key] == "date" else kinds[key]
                read[key] = cast(columns[key], kind).astype(float) + 0
            return eval(_compiled(code), self.scope | read | {"_hte_apply": _apply})

        with self.guard(code):
            if "date" in kinds.values():
                _check_clocks(code, {k: _clock(columns[k], kinds[k]) for k in kinds}, self.values)
            try:
                value = attempt(least)
            except Exception:
                others = [key for key in kinds if columns[key].dtype != float]
                for more in [*({key} for key in others), *[set(others)] * (len(others) > 1)]:
                    with suppress(Exception):
                        return attempt(least | more), least | more
                if faults := [fault for key in keys if (fault := self.readings[key].fault)]:
                    raise DataError(faults[0]) from None
                raise
            # Integers this large may have overflowed inside a function.
            if getattr(value, "dtype", None) == np.int64 and np.any(np.abs(value) > 2**60):
                with suppress(Exception):
                    value = _unless_overflowed(value, attempt(set(kinds)))
            return value, least

    def check_size(self, code: str, columns: Table) -> None:
        """Refuse a call that asks for too many columns, before it makes them."""
        with self.guard(code):
            engines.check_width(
                engines.requested_width(code, self.scope, lambda c: self.run(c, columns)[0])
            )

    def is_stateful(self, code: str) -> bool:
        return engines.is_stateful(code, self.scope, self.engine)

    def stateless_pieces(self, code: str) -> list[str]:
        return engines.stateless_pieces(code, self.scope, self.engine)

    def series(self, code: str, columns: Table) -> pd.Series:
        """One value a row, with dates and durations in days; ``C(x)`` is the labels of x."""
        if engines.unwrap_factor(code):
            return self.labels(code, columns)
        values = self._column(code, self(code, columns), columns)
        return values if code in columns else cast(values, kind_of(values))

    def labels(self, code: str, columns: Table) -> pd.Series:
        """One value a row, of any type, to be compared only with the others."""
        code = engines.inside_factor(code)
        if code in columns:
            return cast(columns[code], self.readings[code].labels)
        self.check_size(code, columns)
        return self._column(code, self.run(code, columns, labels=True)[0], columns)

    def numbers(self, code: str, columns: Table) -> np.ndarray:
        """One float a row."""
        values = self.series(code, columns)
        if out_of_order(values.dtype):
            raise FormulaError(
                f"{self.name(code)} gives ordered labels, not numbers. Make it a column of the "
                "data, or end it with .cat.codes."
            )
        with self.guard(code):
            return as_floats(values)

    def argument(self, code: str, columns: Table) -> Any:
        """What an engine or a transform is given for `code`: floats, if it gives numbers."""
        if code in columns:
            value = cast(columns[code], self.readings[code].number or self.readings[code].labels)
            return pd.Series(as_floats(value), copy=True) if value.dtype.kind in "fi" else value
        value = self(code, columns)
        if not is_column(value, length(columns)) or engines.is_categorical(value):
            return value
        value = self._column(code, value, columns)
        value = cast(value, kind_of(value))
        return pd.Series(as_floats(value)) if value.dtype.kind in "fiu" else value

    def is_date(self, code: str, columns: Table) -> bool:
        if code in columns:
            return self.readings[code].alone == "date"
        if engines.unwrap_factor(code) or not self.convertible(code):
            return False
        return kind_of(self.labels(code, self.observed(code, columns)[0])) == "date"

    def convertible(self, code: str) -> list[str]:
        """The columns of `code` that are not stored as numbers, but can be read so."""
        return [key for key in aliases(code) if key in self.readings and self.readings[key].note]

    def _column(self, code: str, value: Any, columns: Table) -> pd.Series:
        value = engines.bare(value)
        if not is_column(value, length(columns)):
            raise FormulaError(f"{self.name(code)} must give one value a row, as a column does.")
        if not isinstance(value, pd.Series):
            return pd.Series(value)
        if not value.index.equals(pd.RangeIndex(len(value))):
            raise FormulaError(
                f"{self.name(code)} reorders the rows. Compute it as a column first."
            )
        return value

    def gaps_in(self, code: str) -> tuple[str, ...]:
        """The columns with missing values that `code` reads."""
        return tuple(sorted(self.with_missing.intersection(aliases(code))))

    def observed(self, code: str, columns: Table) -> tuple[Table, np.ndarray | slice]:
        """What `code` reads, in the rows where all of it is known, and which rows those are."""
        if not (keys := self.gaps_in(code)):
            return columns, slice(None)
        known = ~missing_in(keys, columns)
        return take_rows(
            {key: columns[key] for key in aliases(code) if key in columns}, known
        ), known

    @contextmanager
    def guard(self, code: str) -> Iterator[None]:
        """Report any failure of the user's code as a FormulaError."""
        try:
            # Infinities and NaNs are counted and reported afterwards.
            with np.errstate(all="ignore"):
                yield
        except HTEError:
            raise
        except Exception as error:
            reason = self.name(str(error).partition("\n")[0]).rstrip(".")
            advice = _operator_advice(self.name(code), reason) or (
                f"{type(error).__name__}: {reason}. Correct the term, or compute it as a column "
                "first."
            )
            raise FormulaError(f"Cannot compute {self.name(code)}: {advice}") from None


def is_column(value: Any, rows: int) -> bool:
    if isinstance(value, list):
        return len(value) == rows and all(map(pd.api.types.is_scalar, value))
    return getattr(value, "shape", None) == (rows,)


def missing_in(keys: Iterable[str], columns: Table) -> np.ndarray:
    """The rows that lack a value in any of the columns `keys`."""
    absent = np.zeros(length(columns), dtype=bool)
    for key in keys:
        absent |= is_missing(columns[key])
    return absent


def check_finite(name: str, bad: int) -> None:
    """Refuse a term that is infinite or undefined in `bad` rows."""
    if not bad:
        return
    cause = next((text for call, text in _CAUSES.items() if re.search(call, name)), None)
    remedy = f"mend the term: {cause}" if cause else "mend the values or the term"
    raise DataError(
        f"{name} is infinite or undefined in {counted(bad)}. Dropping them would select the "
        f"sample, so {remedy}."
    )


def _operator_advice(term: str, reason: str) -> str:
    """What is wrong with the operators of a `term` whose Python failed; empty if not they."""
    if "^" in term and re.search(r"xor|\^", reason):
        return f"inside a call, a power is written **. Did you mean {term.replace('^', '**')}?"
    if re.search(r"[&|~]|\b(and|or)\b", term) and re.search(r"for [&|~]|truth value", reason):
        return (
            "conditions are joined by & or |, each in its own brackets: I((a > 0) & (b > 0)). "
            "They and ~ take only true and false, or 0 and 1; for bits, use np.bitwise_and()."
        )
    return ""


# Operators are as in pandas, except where its answer cannot be the one meant. ~, &, | and ^ are
# logic, never bits. A column of true and false counts in a sum. Integers that would overflow
# become floats. Text beside a number is an error, not "unequal".


@lru_cache(maxsize=512)
def _compiled(code: str) -> CodeType:
    tree: Any = _Applied().visit(ast.parse(code.strip(), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<term>", "eval")


class _Applied(ast.NodeTransformer):
    """Rewrites each operator of ours as a call to `_apply`."""

    def visit(self, node: ast.AST) -> ast.AST:
        name, operands = _parts(node)
        if name is None:
            return self.generic_visit(node)
        counts = name in ("add", "sub", "neg") and any(map(_is_dummy, operands))
        arguments = [ast.Constant(name), ast.Constant(counts), *map(self.visit, operands)]
        return ast.Call(ast.Name("_hte_apply", ast.Load()), arguments, [])  # type: ignore[arg-type]


def _parts(node: ast.AST) -> tuple[str | None, list[ast.expr]]:
    """The name of a node's operator, if it is one of ours, and its operands."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return _NAMES.get(type(op)), [left, right]
        case ast.UnaryOp(sign, operand):
            return _NAMES.get(type(sign)), [operand]
        case ast.Call(ast.Attribute(column, "isin"), [values], []):
            return "isin", [column, values]
    return None, []


def _is_dummy(node: ast.expr) -> bool:
    """Whether a node is a column, or logic on one."""
    name, operands = _parts(node)
    return isinstance(node, ast.Name) or (name in _LOGIC and any(map(_is_dummy, operands)))


def _compared_or_added(code: str, sums: bool) -> list[set[str]]:
    """The names that `code` ranks against each other, or adds. Text allows both, in its own way."""
    wanted = [*_ORDER.values(), *["add"] * sums]
    found = map(_parts, ast.walk(ast.parse(code.strip(), mode="eval")))
    return [set(map(ast.unparse, operands)) for name, operands in found if name in wanted]


def _clock(column: pd.Series, kind: str) -> str | None:
    """What a column that can be read as numbers holds, in the words of `_check_clocks`."""
    if kind != "date":
        return "a number" if kind == "number" else "a duration"
    if isinstance(column.dtype, pd.PeriodDtype):
        return "a period"
    first = column.iloc[:100].dropna()
    if first.empty or isinstance(first.iloc[0], pd.Period):
        return None
    return _NAIVE if pd.Timestamp(first.iloc[0]).tz is None else _ZONED


def _check_clocks(code: str, held: Mapping[str, str | None], values: Mapping[str, Any]) -> None:
    """Refuse what pandas does. As days since 1970, ``date >= 1982`` would run, and mean nothing."""

    def measure(node: ast.expr) -> str | None:
        """None where it cannot be told, as for a call."""
        if isinstance(node, ast.Name) and node.id in held:
            return held[node.id]
        if isinstance(node, ast.Name | ast.Constant):
            value = values.get(node.id) if isinstance(node, ast.Name) else node.value
            return "a number" if isinstance(value, Real) else None
        name, operands = _parts(node)
        if name not in ("add", "sub", "eq", "ne", *_ORDER.values()):
            return None
        sides = {measure(operand) for operand in operands}
        dates, shift = sides & {_NAIVE, _ZONED, "a period"}, name in ("add", "sub")
        against_number = dates and "a number" in sides and not (shift and "a period" in sides)
        if against_number or {_NAIVE, _ZONED} <= dates:
            raise TypeError(
                f"it mixes {' with '.join(sorted(map(str, sides)))}, as pandas cannot. "
                + (_WITH_NUMBERS if against_number else "Use .dt.tz_localize() on one of them")
            )
        return dates.pop() if shift and dates and "a duration" in sides else None

    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        if isinstance(node, ast.BinOp | ast.Compare):
            measure(node)


def _apply(name: str, counts: bool, *operands: Any) -> Any:
    """The operator `name`; `counts` says that true and false are to be added as 1 and 0."""
    function = (lambda x, values: x.isin(values)) if name == "isin" else getattr(operator, name)
    if not any(isinstance(x, pd.Series | np.ndarray) for x in operands):
        return function(*operands)
    kinds = {_kind(x) for x in operands}
    if name in _LOGIC:
        if not all(_kind(x) == "b" or np.isin(x, (0, 1)).all() for x in operands):
            raise TypeError(f"unsupported values for {_LOGIC[name]}")
        to = bool if name == "invert" else np.int64
        return function(*(x if _kind(x) == "b" else _as(x, to) for x in operands))
    if kinds & set("fiub") and ("text" in kinds or ("m" in kinds and name in ("floordiv", "mod"))):
        raise TypeError(f"it mixes {'text' if 'text' in kinds else 'a duration'} with numbers")
    if counts and kinds == {"b"}:
        return function(*(_as(x, np.int64) for x in operands))
    result = function(*operands)
    if name in ("add", "sub", "mul", "pow") and kinds <= set("iu"):
        return _unless_overflowed(result, function(*(_as(x, float) for x in operands)))
    return result


def _unless_overflowed(integers: Any, floats: Any) -> Any:
    """Of two results, `floats` if the `integers` have overflowed."""
    return floats if np.any(np.abs(floats - integers) > 2.0**62) else integers


def _as(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if hasattr(value, "astype") else dtype(value)


def _kind(value: Any) -> str:
    """numpy's letter for the type of a value or of its items, or "text"."""
    if isinstance(value, str | Real):
        return "text" if isinstance(value, str) else np.asarray(value).dtype.kind
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = value.dtype.categories
        if len(value) > FEW_LEVELS and value.inferred_type.startswith("mixed"):
            return "text"  # a measurement with value labels
    if isinstance(value, list | tuple | set | frozenset | range):
        value = pd.Index(list(value), tupleize_cols=False)
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return "text" if kind in ("O", "U") and pd.api.types.infer_dtype(value) == "string" else kind


# Notes and checks on the terms


def conversion_notes(evaluate: Evaluator, code: str, columns: Table) -> Iterator[str]:
    """Say how a term's Python read the text and dates that could be taken two ways."""
    call = engines.unwrap_factor(code)
    if (code := call[0] if call else code) in columns or not evaluate.convertible(code):
        return
    rows, _ = evaluate.observed(code, columns)
    for piece in filter(evaluate.convertible, evaluate.stateless_pieces(code)):
        value, converted = evaluate.run(piece, rows, labels=bool(call))
        for key in evaluate.convertible(piece):
            if key in converted or key == piece:
                yield evaluate.readings[key].note
            elif not call and _differs_as_number(evaluate, piece, key, rows, value):
                name = evaluate.name(key)
                yield (
                    f"{name} holds numbers stored as text, and {evaluate.name(piece)} sees the "
                    f"text. For the numbers, write {typed(name)}.astype(float)."
                )
        elapsed = getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")
        if elapsed and not call and piece not in columns:
            yield f"{evaluate.name(piece)} is used as elapsed time, in days."


def _differs_as_number(
    evaluate: Evaluator, code: str, key: str, rows: Table, value: object
) -> bool:
    """As ``x.rank()`` does, which puts "10" before "9"."""
    if evaluate.readings[key].number != "number" or evaluate.own(key, rows).dtype != object:
        return False
    with suppress(HTEError, TypeError, ValueError):
        other = evaluate(code, rows | {key: cast(rows[key], "number")})
        return bool(np.any(np.asarray(other) != np.asarray(value)))
    return False


def check_row_wise(evaluate: Evaluator, learning: Table, roles: Roles) -> None:
    """A term such as ``I(x - x.mean())`` would mean something else in each Dask partition."""
    codes = []
    for role, code in roles.codes:
        # Only among the covariates, and outside C(), does an engine keep a transform's state.
        if call := engines.unwrap_factor(code):
            codes.append(call[0])
        else:
            codes += evaluate.stateless_pieces(code) if role == "covariate" else [code]
    for code in dict.fromkeys(codes):
        if code in learning or not (keys := roles.names.used(code)):
            continue
        rows, _ = evaluate.observed(code, {key: learning[key] for key in keys})
        if length(rows) and not is_row_wise(evaluate, code, rows):
            raise FormulaError(
                f"{evaluate.name(code)} depends on other rows, so it would differ between Dask "
                "partitions. Compute it as a column or a constant first. Among the covariates, "
                "C(), center(), scale() and bs() also work, written just so."
            )


def is_row_wise(evaluate: Evaluator, code: str, rows: Table) -> bool:
    """Whether a few rows, each evaluated alone, give what they give among the others."""

    def table(part: Table) -> pd.DataFrame:
        value = engines.bare(evaluate(code, part))
        return pd.DataFrame(value if np.iterable(value) else []).astype(object)

    whole = table(rows)
    if len(whole) != length(rows):
        return False
    for row in _probe_rows(rows):
        try:
            alone = table(take_rows(rows, np.array([row])))
        except FormulaError:
            return False
        if alone.shape != (1, whole.shape[1]) or not all(
            map(_alike, alone.iloc[0], whole.iloc[row])
        ):
            return False
    return True


def _probe_rows(rows: Table) -> set[int]:
    """The first and last rows, each number's extremes, and some of each column's labels."""
    found = {0, length(rows) - 1}
    for column in rows.values():
        if column.dtype.kind in "fiumM":
            found |= {int(column.argmin()), int(column.argmax())}
        found.update(np.flatnonzero(~column.duplicated())[:_LABELS_TRIED].tolist())
        found.update(np.flatnonzero(column.duplicated())[:1].tolist())
    return found


def _alike(first: Any, second: Any) -> bool:
    if pd.isna(first) or pd.isna(second):
        return bool(pd.isna(first) and pd.isna(second))
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-9, atol=0))
    return bool(first == second)
