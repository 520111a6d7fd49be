"""The only module that touches formulaic and patsy. Its formulas hold aliases, not user names.

An engine expands the terms, codes factors and keeps the state of transforms such as splines. The
second half of the module reads a term's Python without running it, to learn which of its calls
keep state and how many columns they will ask for.
"""

import ast
import math
import re
from collections.abc import Callable, Mapping, Sized
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._errors import FormulaError
from hte._input.formula.syntax import scan

TermCodes = tuple[str, ...]  # the code of each factor
Inputs = tuple[int, dict[str, Any]]  # a number of rows, and the value of each alias

_SUM_OF_COLUMNS = re.compile(r"\(?\s*_hte\d+_(\s*\+\s*_hte\d+_)*\s*\)?")

# Transforms whose second argument, or one of the keywords, sets their number of columns.
_SIZED = {"bs", "BS", "basis_spline", "cr", "CR", "cc", "CC", "cs", "poly"}
_SIZES = {"df", "degree", "knots", "levels"}


def parse(code: str, engine: str) -> list[TermCodes]:
    """The terms of one part of a formula, without the constant."""
    if code.strip() == "1":
        return []
    if _SUM_OF_COLUMNS.fullmatch(code.strip()):
        terms: list[TermCodes] = [(alias,) for alias in dict.fromkeys(re.findall(r"\w+", code))]
        check_width(len(terms))
        return terms
    _check_expansion(code)
    if engine == "patsy":
        import patsy

        parsed = patsy.ModelDesc.from_formula(code).rhs_termlist
        terms = [tuple(factor.code for factor in term.factors) for term in parsed]
    else:
        import formulaic

        terms = [tuple(factor.expr for factor in term.factors) for term in formulaic.Formula(code)]
    return [term for term in terms if term not in ((), ("1",))]


def _check_expansion(code: str) -> None:
    """Bound the number of terms before the engine spells them out."""
    skeleton, floor = "", None
    for token, depth in scan(code):
        if floor is None and token == "(" and re.search(r"\w$", skeleton):
            floor = depth  # a call: its arguments are Python, not terms
        elif floor is None:
            skeleton += {":": "@", "^": "**"}.get(token, token)
        elif depth == floor:
            floor = None
    check_width(len(set(re.findall(r"_hte\d+_", skeleton))))
    try:
        count = _count_terms(_expression(skeleton.replace("%in%", "@")))
    except SyntaxError:
        return  # the engine has the better message
    # The bound is loose, since it counts repeats; the exact width is checked later.
    if count > 20 * _limits.COLUMNS:
        check_width(count)


def _count_terms(node: ast.expr) -> int:
    """An upper bound on the terms of a formula whose colons are written @."""
    if not isinstance(node, ast.BinOp):
        return _count_terms(node.operand) if isinstance(node, ast.UnaryOp) else 1
    left, right = _count_terms(node.left), _count_terms(node.right)
    if isinstance(node.op, ast.Pow):
        powers = [n.value for n in ast.walk(node.right) if isinstance(n, ast.Constant)]
        return max(left, 2) ** min(math.prod(p for p in powers if isinstance(p, int)), 64)
    if isinstance(node.op, ast.Mult):
        return left + right + left * right
    return left * right if isinstance(node.op, ast.MatMult) else left + right


def check_width(columns: int) -> None:
    if columns > _limits.COLUMNS:
        raise FormulaError(
            f"The formula expands to {columns:,} columns or more; the limit is {_limits.COLUMNS}. "
            "Use fewer covariates, interactions, levels or spline terms."
        )


def transforms(engine: str) -> dict[str, Any]:
    """The functions that a formula may call without defining them."""
    from formulaic.transforms import TRANSFORMS

    known = {"sqrt": np.sqrt, "log1p": np.log1p, "pd": pd, **TRANSFORMS}
    known["exp10"] = _exp10  # formulaic's own raises x to the tenth power
    if engine == "patsy":
        import patsy.builtins

        known = {
            name: f for name, f in known.items() if not hasattr(f, "__is_stateful_transform__")
        }
        known |= {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    return known


def _exp10(x: Any) -> Any:
    return 10.0**x


class Matrix:
    """The columns of some terms. Transforms learn from some inputs and then apply to any.

    The inputs are the values of the terms' aliases in some rows.
    """

    def __init__(
        self, terms: list[TermCodes], engine: str, values: Mapping[str, Any], learning: Inputs
    ) -> None:
        self._recipe = (terms, engine, values, learning)
        self.terms, self._engine = terms, engine
        self._context = {**transforms(engine), **values}
        formula = " + ".join(["1", *(":".join(term) for term in terms)])
        if engine == "patsy":
            import patsy

            keep = patsy.NAAction(NA_types=[])
            environment = patsy.EvalEnvironment([self._context])
            self._spec = patsy.dmatrix(formula, learning[1], environment, keep).design_info
            terms = [tuple(patsy.EvalFactor(code).code for code in term) for term in terms]
            spans = {
                frozenset(factor.code for factor in term.factors): range(span.start, span.stop)
                for term, span in self._spec.term_slices.items()
            }
        else:
            import formulaic

            rows, context = pd.DataFrame(index=range(learning[0])), self._context | learning[1]
            built = formulaic.model_matrix(formula, rows, context=context, na_action="ignore")
            self._spec = built.model_spec
            spans = {
                frozenset(factor.expr for factor in term.factors): indices
                for term, indices in self._spec.term_indices.items()
            }
        # Column 0 is the constant, which the numerics add themselves.
        self.names: list[str] = list(self._spec.column_names)[1:]
        self.spans = [[index - 1 for index in spans[frozenset(term)]] for term in terms]

    def __call__(self, inputs: Inputs) -> list[np.ndarray]:
        rows, values = inputs
        if self._engine == "patsy":
            import patsy

            keep = patsy.NAAction(NA_types=[])
            return list(
                np.asarray(patsy.build_design_matrices([self._spec], values, keep)[0]).T[1:]
            )
        built = self._spec.get_model_matrix(
            pd.DataFrame(index=range(rows)), context=self._context | values
        )
        return [column.to_numpy(dtype=float) for _, column in built.items()][1:]

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's objects do not pickle, so a Dask worker learns again from the same inputs.
        return Matrix, self._recipe

    def state(self) -> dict[str, Any]:
        """For a `StoredMatrix`: the knots, centres and scales, without the rows behind them."""
        if self._engine == "patsy":
            learned = {
                factor.code: {name: vars(each) for name, each in info.state["transforms"].items()}
                for factor, info in self._spec.factor_infos.items()
            }
        else:
            learned = self._spec.transform_state
        return {"terms": self.terms, "names": self.names, "learned": _built_in(learned)}


class StoredMatrix:
    """The same columns as a `Matrix`, from what its transforms learned."""

    def __init__(
        self,
        engine: str,
        values: Mapping[str, Any],
        terms: list[TermCodes],
        names: list[str],
        learned: dict[str, Any],
    ) -> None:
        self._engine, self._values = engine, values
        self.terms, self.names, self._learned = terms, names, learned

    def state(self) -> dict[str, Any]:
        return {"terms": self.terms, "names": self.names, "learned": self._learned}

    def __call__(self, inputs: Inputs) -> list[np.ndarray]:
        (rows, values), learned = inputs, _with_arrays(self._learned)
        context = {**transforms(self._engine), **self._values}
        formula = " + ".join(["1", *(":".join(term) for term in self.terms)])
        if self._engine == "patsy":
            built = _patsy_matrix(formula, values, context, learned)
            names, columns = built.design_info.column_names, np.asarray(built).T
        else:
            import formulaic

            spec = formulaic.ModelSpec(formula, na_action="ignore", transform_state=learned)
            built = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context | values)
            names, columns = list(built.columns), built.to_numpy(dtype=float).T
        if names[1:] != self.names:  # as when a transform's labels depend on the rows
            raise ValueError("it gives other columns than it gave in the sample")
        return list(columns[1:])


def _patsy_matrix(formula: str, values: Any, context: Any, learned: dict[str, Any]) -> Any:
    import patsy

    class Taught(patsy.EvalFactor):
        def memorize_passes_needed(self, state: dict[str, Any], environment: Any) -> int:
            super().memorize_passes_needed(state, environment)
            for name, transform in state["transforms"].items():
                vars(transform).update(learned[self.code][name])
            return 0

    parsed = patsy.ModelDesc.from_formula(formula).rhs_termlist
    terms = [patsy.Term([Taught(factor.code) for factor in term.factors]) for term in parsed]
    environment, keep = patsy.EvalEnvironment([context]), patsy.NAAction(NA_types=[])
    return patsy.dmatrix(patsy.ModelDesc([], terms), values, environment, keep)


def _built_in(value: Any) -> Any:
    """With numpy's numbers as Python's, and an array as ``{"array": its list}``."""
    if isinstance(value, dict):
        return {key: _built_in(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_built_in, value))
    if isinstance(value, np.ndarray):
        return {"array": value.astype(float).tolist()}
    if isinstance(value, np.generic):
        return float(value) if isinstance(value, np.floating) else value.item()
    return value


def _with_arrays(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if value.keys() == {"array"}:
        return np.array(value["array"])
    return {key: _with_arrays(each) for key, each in value.items()}


def bare(value: Any) -> Any:
    """The data inside what a transform returns."""
    if type(value).__name__ == "_CategoricalBox":
        value = value.data
    return getattr(value, "__wrapped__", value)


def is_categorical(value: Any) -> bool:
    """Whether a transform, such as ``hashed``, has marked its result as labels."""
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    return getattr(kind, "value", "") == "categorical" or type(value).__name__ == "_CategoricalBox"


# Reading a term's Python before it runs


def _expression(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def syntax_fault(code: str) -> str | None:
    """Why `code` is not a Python expression that can be examined, if it is not."""
    try:
        ast.unparse(_expression(code))
    except (SyntaxError, ValueError) as error:
        return str(getattr(error, "msg", error))
    except (RecursionError, MemoryError):
        return "it is too long"
    return None


def adds_conditions(code: str) -> bool:
    """Whether `code` holds a sum such as ``(a > 0) + (b > 0)``."""
    sums = [n for n in ast.walk(_expression(code)) if isinstance(getattr(n, "op", None), ast.Add)]
    return any(
        all(isinstance(x, ast.Compare) for x in (n.left, n.right))
        for n in sums
        if isinstance(n, ast.BinOp)
    )


def unwrap_factor(code: str) -> tuple[str, str] | None:
    """For ``C(inner, options)``, the inner code and the text of the options."""
    if not code.startswith("C("):
        return None
    call = _expression(code)
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.args):
        return None
    options = [*call.args[1:], *call.keywords]
    return ast.unparse(call.args[0]), "".join(f", {ast.unparse(option)}" for option in options)


def inside_factor(code: str) -> str:
    """The inner code of ``C(inner, options)``; any other code as it is."""
    call = unwrap_factor(code)
    return call[0] if call else code


def listed_levels(code: str) -> str | None:
    """For ``C(inner, levels=...)``, the code of the levels."""
    keywords = getattr(_expression(code), "keywords", ())
    return next((ast.unparse(each.value) for each in keywords if each.arg == "levels"), None)


def operands(code: str) -> list[str]:
    """The expressions that `code` is directly made from; of a method, its object."""

    def inside(node: ast.AST) -> list[str]:
        found = []
        for child in ast.iter_child_nodes(node):
            whole = isinstance(child, ast.expr) and child is not getattr(node, "func", None)
            found += [ast.unparse(child)] if whole else inside(child)
        return found

    return inside(_expression(code))


def is_stateful(code: str, scope: Mapping[str, Any], engine: str) -> bool:
    """Whether `code` calls a transform that learns from some rows and then applies to any."""
    return "(" in code and any(_keeps_state(n, scope, engine) for n in ast.walk(_expression(code)))


def _keeps_state(node: ast.AST, scope: Mapping[str, Any], engine: str) -> bool:
    """Each engine marks the transforms whose state it keeps; patsy sees only bare names."""
    if not isinstance(node, ast.Call):
        return False
    function = _lookup(node.func, scope)
    if engine == "patsy":
        return isinstance(node.func, ast.Name) and hasattr(function, "__patsy_stateful_transform__")
    return hasattr(function, "__is_stateful_transform__")


def _lookup(node: ast.expr, scope: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Attribute):
        return getattr(_lookup(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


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
            return _expression(rename(ast.unparse(node)))

    return ast.unparse(Pieces().visit(_expression(code)))


def requested_width(code: str, scope: Mapping[str, Any], run: Callable[[str], Any]) -> int:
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

    return widest(_expression(code))
