"""Products of simple functions of the covariates: the terms that `selection` chooses among."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._input.ranks import Ranks
from hte._input.terms.spec import Variable
from hte._numerics.regression import standardiser


class Value:
    """A number in standard units; zero where it is missing."""

    def __init__(self, variable: Variable, pilot: Block) -> None:
        self.variable, x = variable, pilot.x[variable.row]
        x = x[~np.isnan(x)] if variable.gaps else x
        self._centre, self._scale = (
            v.item() for v in standardiser(x[None] if len(x) else np.zeros((1, 1)))
        )

    def __call__(self, block: Block) -> np.ndarray:
        value = (block.x[self.variable.row] - self._centre) * self._scale
        return np.nan_to_num(value) if self.variable.gaps else value


@dataclass(frozen=True, eq=False)
class OfRank:
    """A function of a variable's rank, given as a table."""

    ranks: Ranks
    table: np.ndarray

    @classmethod
    def standardised(cls, ranks: Ranks, table: np.ndarray) -> "OfRank":
        table = table - ranks.shares @ table
        return cls(ranks, table / (np.sqrt(ranks.shares @ table**2) or 1))

    def __call__(self, block: Block) -> np.ndarray:
        return self.table.take(block.memo(self.ranks))


class Product:
    """The product of two columns, in standard units."""

    def __init__(self, first: Columns, second: Columns, pilot: Block) -> None:
        self._factors = first, second
        self._centre, self._scale = (
            v.item() for v in standardiser((first(pilot) * second(pilot))[None])
        )

    def __call__(self, block: Block) -> np.ndarray:
        first, second = (block.memo(factor) for factor in self._factors)
        return (first * second - self._centre) * self._scale


def values(variables: Sequence[Variable], pilot: Block) -> list[Value]:
    """Of the numbers that have more than two values; a dummy says all there is of the others."""
    numbers = (v for v in variables if v.levels is None)
    return [Value(v, pilot) for v in numbers if len(np.unique(pilot.x[v.row])) > 2]


def dummies(ranks: Ranks) -> dict[int, np.ndarray]:
    """Tables for each level of a factor or a two-valued variable, and for "missing"."""
    codes = np.arange(len(ranks))
    if len(ranks) == 2:
        marked = codes[1:]
    else:
        marked = codes if ranks.variable.levels is not None else codes[ranks.observed :]
    return {int(code): 1.0 * (codes == code) for code in marked}


def is_ordered(ranks: Ranks) -> bool:
    return ranks.variable.levels is None and ranks.observed > 2


def step(ranks: Ranks, edge: int) -> np.ndarray:
    """The table that is -1 below `edge` and 1 from it on, so that for "missing" it can be zero."""
    codes = np.arange(len(ranks))
    return np.where(codes < edge, -1.0, codes < ranks.observed)
