"""What the calls in a term's Python will do, learned from the functions before they run."""

import ast
import math
from collections.abc import Callable, Mapping, Sized
from numbers import Real
from typing import Any

# Transforms whose second argument, or one of the keywords, sets their number of columns.
_SIZED = {"bs", "BS", "basis_spline", "cr", "CR", "cc", "CC", "cs", "poly"}
_SIZES = {"df", "degree", "knots", "levels"}


def _parse(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def fault(code: str) -> str | None:
    """Why `code` is not a Python expression that can be examined, if it is not."""
    try:
        ast.unparse(_parse(code))
    except (SyntaxError, ValueError) as error:
        return str(getattr(error, "msg", error))
    except (RecursionError, MemoryError):
        return "it is too long"
    return None


def _lookup(node: ast.expr, scope: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Attribute):
        return getattr(_lookup(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def _keeps_state(node: ast.AST, scope: Mapping[str, Any], engine: str) -> bool:
    """Each engine marks the transforms whose state it keeps; patsy sees only bare names."""
    if not isinstance(node, ast.Call):
        return False
    function = _lookup(node.func, scope)
    if engine == "patsy":
        return isinstance(node.func, ast.Name) and hasattr(function, "__patsy_stateful_transform__")
    return hasattr(function, "__is_stateful_transform__")


def is_stateful(code: str, scope: Mapping[str, Any], engine: str) -> bool:
    """Whether `code` calls a transform that learns from some rows and then applies to any."""
    return "(" in code and any(_keeps_state(n, scope, engine) for n in ast.walk(_parse(code)))


def operands(code: str) -> list[str]:
    """The expressions that `code` is directly made from; of a method, its object."""

    def inside(node: ast.AST) -> list[str]:
        found = []
        for child in ast.iter_child_nodes(node):
            whole = isinstance(child, ast.expr) and child is not getattr(node, "func", None)
            found += [ast.unparse(child)] if whole else inside(child)
        return found

    return inside(_parse(code))


def stateless_pieces(code: str, scope: Mapping[str, Any], engine: str) -> list[str]:
    """The largest pieces of `code` that call no stateful transform."""
    if not is_stateful(code, scope, engine):
        return [code]
    return [piece for each in operands(code) for piece in stateless_pieces(each, scope, engine)]


def with_pieces(
    code: str, scope: Mapping[str, Any], engine: str, rename: Callable[[str], str]
) -> str:
    """`code` with ``rename(piece)`` in the place of each of its stateless pieces."""
    if not is_stateful(code, scope, engine):
        return rename(code)

    class Pieces(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            whole = isinstance(node, ast.expr) and not isinstance(node, ast.Starred | ast.Slice)
            if not whole or any(_keeps_state(n, scope, engine) for n in ast.walk(node)):
                return self.generic_visit(node)
            return _parse(rename(ast.unparse(node)))

    return ast.unparse(Pieces().visit(_parse(code)))


def adds_conditions(code: str) -> bool:
    """Whether `code` holds a sum such as ``(a > 0) + (b > 0)``."""
    sums = [n for n in ast.walk(_parse(code)) if isinstance(getattr(n, "op", None), ast.Add)]
    return any(
        all(isinstance(x, ast.Compare) for x in (n.left, n.right))
        for n in sums
        if isinstance(n, ast.BinOp)
    )


def width(code: str, scope: Mapping[str, Any], run: Callable[[str], Any]) -> int:
    """The most columns that a call in `code` asks for; `run` evaluates an argument."""

    def size(argument: ast.expr) -> int:
        value = run(ast.unparse(argument))
        if isinstance(value, Real):
            return int(min(float(value), 1e15))
        return len(value) if isinstance(value, Sized) else 1

    def asked(node: ast.Call) -> int:
        called = getattr(_lookup(node.func, scope), "__name__", "")
        names = {called, getattr(node.func, "attr", None) or getattr(node.func, "id", "")}
        if names & {"te", "TE"}:
            return math.prod(map(widest, node.args))
        sizes = [keyword.value for keyword in node.keywords if keyword.arg in _SIZES]
        sizes += node.args[1:4] if names & _SIZED else []
        return max(map(size, sizes), default=1) if names & {*_SIZED, "C"} else 1

    def widest(tree: ast.AST) -> int:
        return max((asked(n) for n in ast.walk(tree) if isinstance(n, ast.Call)), default=1)

    return widest(_parse(code))
