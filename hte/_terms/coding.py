"""What a sample keeps of its formula, so that new rows can be turned into the same numbers."""

from dataclasses import dataclass
from typing import Any

from hte._input.formula.names import aliases
from hte._input.frames.tables import Table
from hte._terms.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Coding:
    recipe: Recipe
    examples: Table  # a copy of the pilot's columns that some term computes with
    lazy: Any  # the caller's table, if it is Dask's

    @classmethod
    def of(cls, recipe: Recipe, learning: Table, lazy: Any) -> "Coding":
        codes = [*recipe.numbers, *recipe.factors, *recipe.inputs.values()]
        keys = {key for code in codes if code not in learning for key in aliases(code)}
        return cls(recipe, {key: learning[key].copy() for key in learning if key in keys}, lazy)
