"""Turn the covariates' terms into the rows of x, alike in every part of the data."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._errors import DataError, FormulaError
from hte._formula import engines
from hte._formula.roles import Roles
from hte._sample.columns import as_floats, note_labels, plain
from hte._sample.evaluate import Evaluator, check_finite, for_code
from hte._sample.frames import Columns
from hte._sample.layout import Design, Term, Variable
from hte._sample.usable import Usable

# A numeric exposure with more values than this enters as a number.
EXPOSURE_LEVELS = 8


@dataclass
class Recipe:
    """How to make each row of x from a part's columns."""

    evaluate: Evaluator
    dates: frozenset[str]
    names: list[str] = field(default_factory=list)
    numbers: dict[str, int] = field(default_factory=dict)  # code -> row
    factors: dict[str, tuple[int, list[Any]]] = field(default_factory=dict)  # code -> row, levels
    matrices: list[tuple[int, engines.Matrix, str]] = field(default_factory=list)

    def reserve(self, names: Sequence[str]) -> int:
        self.names += names
        return len(self.names) - len(names)

    def number(self, code: str) -> Variable:
        name = self.evaluate.name(code)
        if code not in self.numbers:
            self.numbers[code] = self.reserve([name])
        return Variable(name, self.numbers[code], date=code in self.dates)

    def factor(self, code: str, levels: list[Any]) -> Variable:
        name = self.evaluate.name(code)
        if code not in self.factors:
            self.factors[code] = self.reserve([name]), levels
        return Variable(name, self.factors[code][0], tuple(map(str, levels)))

    def frame(self, part: Columns, formula: str) -> pd.DataFrame:
        """What an engine reads: the columns, and each factor with the whole sample's levels."""
        columns: dict[str, Any] = for_code(
            {key: part[key] for key in part if key in formula}, formula
        )
        for code, (row, levels) in self.factors.items():
            if factor_key(row) in formula:
                codes = self._codes(code, levels, part)
                columns[factor_key(row)] = pd.Categorical.from_codes(codes, pd.Index(levels))
        return pd.DataFrame(columns, copy=False)

    def _codes(self, code: str, levels: list[Any], part: Columns) -> np.ndarray:
        codes, seen = pd.factorize(self.evaluate.series(code, part))
        place = {level: index for index, level in enumerate(levels)}
        return np.array([place.get(_level(value), -1) for value in seen] + [-1])[codes]

    def __call__(self, part: Columns) -> np.ndarray:
        x = np.empty((len(self.names), len(next(iter(part.values())))))
        if x.size == 0:
            return x
        for code, row in self.numbers.items():
            x[row] = as_floats(self.evaluate.series(code, part))
        for code, (row, levels) in self.factors.items():
            codes = self._codes(code, levels, part)
            x[row] = np.where(codes < 0, np.nan, codes)
        for start, matrix, formula in self.matrices:
            with self.evaluate.guard(formula):
                for row, column in enumerate(matrix(self.frame(part, formula)), start):
                    x[row] = column
        return x


def factor_key(row: int) -> str:
    """The alias of a factor's column, out of the range of the formula's own aliases."""
    return f"_hte{10**6 + row}_"


def _level(value: Any) -> Any:
    value = plain(value)
    return value if isinstance(value, int | float | str) else str(value)


class Builder:
    """Learns the levels and transforms of a formula's terms, and writes their Recipe."""

    def __init__(self, roles: Roles, kept: Usable, learning: Columns, notes: list[str]) -> None:
        self._roles, self._parts, self._learning, self._notes = roles, kept.parts, learning, notes
        self._evaluate = Evaluator.of(roles)
        self._read: dict[str, tuple[str, int, tuple[Variable, ...]]] = {}
        self.recipe = Recipe(self._evaluate, kept.dates)

    def design(self, terms: list[engines.Term]) -> Design:
        for factor in {
            factor: None for term in terms for factor in term if factor not in self._read
        }:
            self._read[factor] = self._read_factor(factor)
        read = [[self._read[factor] for factor in term] for term in terms]
        engines.check_width(sum(math.prod(width for _, width, _ in term) for term in read))
        variables = [tuple(v for _, _, made in term for v in made) for term in read]
        names = [self._evaluate.name(":".join(term)) for term in terms]
        if all(len(term) == 1 and term[0] in self.recipe.numbers for term in terms):
            rows = [[self.recipe.numbers[term[0]]] for term in terms]  # no engine is needed
        else:
            rows = self._matrix([tuple(code for code, _, _ in term) for term in read])
        built = tuple(map(Term, names, map(tuple, rows), variables))
        return Design(built, tuple(self.recipe.names[row] for term in rows for row in term))

    def exposure(self, code: str) -> Variable:
        """A factor if it is labels or a few numbers, else a number."""
        inner = engines.unwrap_factor(code)
        code = inner[0] if inner else code
        numeric = not inner and self._evaluate.series(code, self._learning).dtype.kind in "fiub"
        levels = self._levels(code, EXPOSURE_LEVELS if numeric else _limits.LEVELS)
        if numeric and (levels is None or (len(levels) > 2 and self._has_lone_cluster(code))):
            return self.recipe.number(code)
        variable = self._factor(code, levels)
        if len(variable.levels or ()) < 2:
            raise DataError(
                f"The exposure {variable.name!r} has one value, so effects cannot be compared "
                "across it. Remove it from the formula."
            )
        return variable

    def _has_lone_cluster(self, code: str) -> bool:
        """Whether a value lies in one cluster, so that as a level it could not be tested."""
        values, clusters = (
            self._evaluate.series(each, self._learning).iloc[: _limits.PILOT_ROWS]
            for each in (code, self._roles.single["cluster"])
        )
        return bool(clusters.groupby(values).nunique().min() == 1)

    def _matrix(self, terms: list[engines.Term]) -> list[list[int]]:
        formula = " + ".join(":".join(term) for term in terms)
        with self._evaluate.guard(formula):
            frame = self.recipe.frame(self._learning, formula)
            matrix = engines.Matrix(terms, self._roles.engine, self._evaluate.values, frame)
        engines.check_width(len(matrix.names))
        start = self.recipe.reserve([self._evaluate.name(name) for name in matrix.names])
        self.recipe.matrices.append((start, matrix, formula))
        return [[start + index for index in span] for span in matrix.spans]

    def _read_factor(self, code: str) -> tuple[str, int, tuple[Variable, ...]]:
        """A factor's code for the engine, its number of columns, and its variables."""
        call = engines.unwrap_factor(code)
        if not call:
            value = self._evaluate(code, self._learning)
            value = getattr(value, "__wrapped__", value)
            width = len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])
            if engines.is_stateful(code) or isinstance(value, dict) or np.ndim(value) == 2:
                # A spline or a rescaling is cut into cells by the column underneath it.
                under = self._roles.names.used(code)
                numeric = [key for key in under if self._learning[key].dtype.kind == "f"]
                return code, width, tuple(map(self.recipe.number, numeric))
            if self._evaluate.series(code, self._learning).dtype.kind in "fiub":
                return code, 1, (self.recipe.number(code),)
        inner = call[0] if call else code
        variable = self._factor(inner, self._levels(inner, _limits.LEVELS))
        key = factor_key(variable.row)
        self._evaluate.shown[key] = variable.name
        width = max(1, len(variable.levels or ()) - 1)
        return (f"C({key}{call[1]})" if call else key), width, (variable,)

    def _factor(self, code: str, levels: list[Any] | None) -> Variable:
        name = self._evaluate.name(code)
        rows = len(next(iter(self._learning.values())))
        if levels is None or (len(levels) > 20 and len(levels) > rows / 2):
            count = f"more than {_limits.LEVELS}" if levels is None else len(levels)
            remedy = f"write '. - {name}'" if code in self._roles.swept else "leave it out"
            raise DataError(
                f"{name!r} has {count} different labels, like an id or free text: {remedy}, put "
                "it after || if it is the cluster, or convert it to numbers or dates."
            )
        if code not in self.recipe.factors:
            note_labels(name, levels, self._notes)
        return self.recipe.factor(code, levels)

    def _levels(self, code: str, most: int) -> list[Any] | None:
        """The labels in use across all parts, or None if there are more than `most`."""
        evaluate = self._evaluate

        def distinct(part: Columns) -> tuple[list[Any], int]:
            values = evaluate.series(code, part)
            return list(values.dropna().unique()[: most + 1]), int(values.isna().sum())

        found = self._parts.collect(distinct)
        check_finite(evaluate.name(code), sum(gaps for _, gaps in found))
        levels = {_level(value) for values, _ in found for value in values}
        if len(levels) > most:
            return None
        dtype = evaluate.series(code, self._learning).dtype
        declared = [_level(value) for value in getattr(dtype, "categories", ())]
        if getattr(dtype, "ordered", False) and levels <= set(declared):
            return [level for level in declared if level in levels]
        return sorted(levels, key=lambda level: (isinstance(level, str), level))


def refuse_ids(roles: Roles, learning: Columns, rows: int) -> None:
    """A numeric id that ``.`` swept in would be taken for a covariate."""
    for key in sorted(roles.swept):
        name, column = roles.names.restore(key), learning[key]
        if column.dtype.kind != "f" or rows < 20:
            continue
        # The two rows of extremes that a large sample appends are repeats.
        values = column.to_numpy()[: _limits.PILOT_ROWS]
        named = re.search(r"(?i:^id$|[_. ]id$|^id[_. ]|^index$|^unnamed)|[a-z]I[dD]$", name)
        distinct = (values == np.round(values)).all() and len(np.unique(values)) == len(values)
        if distinct and (named or np.ptp(values) < 2 * rows):
            raise FormulaError(
                f"`.` takes in {name!r}, which has a different whole number in every row, like an "
                f"id. Write '. - `{name}`' to leave it out, or '. + `{name}`' to keep it."
            )
