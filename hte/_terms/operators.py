"""Python's operators on columns: as in pandas, except where its answer cannot be the one meant.

``~``, ``&``, ``|`` and ``^`` are logic, never bits. A column of true and false counts in a sum.
Integers that would overflow become floats. Text beside a number is an error, not "unequal".
"""

import ast
import operator
from collections.abc import Mapping
from functools import lru_cache
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from hte._input.frames.kinds import FEW_LEVELS

_LOGIC = {"and_": "&", "or_": "|", "xor": "^", "invert": "~"}
_ORDER: dict[type, str] = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_NAMES: dict[type, str] = {
    **{ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"},
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.USub: "neg"},
    **{ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.Eq: "eq", ast.NotEq: "ne", **_ORDER},
}


def run(code: str, scope: Mapping[str, Any]) -> Any:
    return eval(_compiled(code), {**scope, "_hte_apply": _apply})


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


def pairs(code: str, sums: bool) -> list[set[str]]:
    """The names that `code` ranks against each other, or adds. Text allows both, in its own way."""
    wanted = [*_ORDER.values(), *["add"] * sums]
    found = map(_parts, ast.walk(ast.parse(code.strip(), mode="eval")))
    return [set(map(ast.unparse, operands)) for name, operands in found if name in wanted]


def _is_dummy(node: ast.expr) -> bool:
    """Whether a node is a column, or logic on one."""
    name, operands = _parts(node)
    return isinstance(node, ast.Name) or (name in _LOGIC and any(map(_is_dummy, operands)))


class _Applied(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> ast.AST:
        name, operands = _parts(node)
        if name is None:
            return self.generic_visit(node)
        counts = name in ("add", "sub", "neg") and any(map(_is_dummy, operands))
        arguments = [ast.Constant(name), ast.Constant(counts), *map(self.visit, operands)]
        return ast.Call(ast.Name("_hte_apply", ast.Load()), arguments, [])  # type: ignore[arg-type]


@lru_cache(maxsize=512)
def _compiled(code: str) -> CodeType:
    tree: Any = _Applied().visit(ast.parse(code.strip(), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<term>", "eval")


def _apply(name: str, counts: bool, *operands: Any) -> Any:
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
        return unwrapped(result, function(*(_as(x, float) for x in operands)))
    return result


def unwrapped(integers: Any, floats: Any) -> Any:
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
