"""A fitted effect as a function of x, in a form that holds no rows.

It is a `Sum` of products of three kinds of piece: a line, a step function, and a curve in another
sum. Each holds only built-in numbers, so a stored model does not depend on how it was fitted. Every
operation is on one row at a time, so equal rows get equal predictions, to the last bit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hte._engine.blocks import BLOCK_ROWS, Block
from hte._numerics.resampling import batches

_FEW_EDGES = 64  # up to which comparing with each is quicker than a search


@dataclass(frozen=True, eq=False)
class Line:
    """(x - centre) · scale, for one row of x; zero where it is missing."""

    row: int
    centre: float
    scale: float
    gaps: bool

    def __call__(self, block: Block) -> np.ndarray:
        value = (block.x[self.row] - self.centre) * self.scale
        return np.nan_to_num(value) if self.gaps else value

    def state(self) -> tuple[Any, ...]:
        return "line", self.row, self.centre, self.scale, self.gaps


@dataclass(frozen=True)
class Steps:
    """The k-th of the `values`, where x is above k of the `edges`."""

    row: int
    edges: tuple[float, ...]
    values: tuple[float, ...]
    if_missing: float | None  # None if x never is

    def __call__(self, block: Block) -> np.ndarray:
        x = block.x[self.row]
        if len(self.edges) > _FEW_EDGES:
            passed = np.searchsorted(self.edges, x)
        else:
            passed = np.zeros(len(x), dtype=np.uint8)
            for edge in self.edges:
                passed += (x > edge).view(np.uint8)
        value = np.array(self.values).take(passed)
        return value if self.if_missing is None else np.where(np.isnan(x), self.if_missing, value)

    def state(self) -> tuple[Any, ...]:
        return "steps", self.row, self.edges, self.values, self.if_missing


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight lines through the `values` at some `knots` of an index, and level beyond them."""

    index: "Sum"
    knots: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, block: Block) -> np.ndarray:
        return np.interp(block.memo(self.index), self.knots, self.values)

    def state(self) -> tuple[Any, ...]:
        return "curve", self.index.state(), self.knots, self.values


Piece = Line | Steps | Curve


@dataclass(frozen=True, eq=False)
class Sum:
    """Σ coefficient · the product of some pieces. The product of none is 1."""

    terms: Sequence[tuple[float, Sequence[Piece]]]

    def __call__(self, block: Block) -> np.ndarray:
        total = np.zeros(len(block))
        for coefficient, pieces in self.terms:
            product: Any = coefficient
            for piece in pieces:
                product = product * block.memo(piece)
            total += product
        return total

    def state(self) -> list[Any]:
        return [(c, [piece.state() for piece in pieces]) for c, pieces in self.terms]

    @classmethod
    def restored(cls, state: Iterable[Any]) -> "Sum":
        def piece(kind: str, first: Any, *rest: Any) -> Piece:
            if kind == "curve":
                return Curve(cls.restored(first), *rest)
            return Line(first, *rest) if kind == "line" else Steps(first, *rest)

        return cls([(c, [piece(*each) for each in pieces]) for c, pieces in state])


def is_nonzero(values: np.ndarray) -> np.ndarray:
    """Beyond rounding, for a function whose root mean square over the sample is at most 1."""
    return np.abs(values) > 1e-4


@dataclass(frozen=True, eq=False)
class EffectModel:
    """level + variation(x), in the outcome's units, and at most `limit` either way."""

    level: float
    variation: Sum
    limit: float
    ranges: dict[int, tuple[float, float]]  # the sample's, within which rows of x are first brought
    # Sums that are zero wherever the sample had both arms, each with any words for where it is not.
    unmatched: Sequence[tuple[str, Sum]] = ()

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The predictions, with NaN where no effect can be estimated; and where that was."""
        predicted, places = np.empty(x.shape[1]), dict[str, None]()
        for rows in batches(len(predicted), BLOCK_ROWS):
            inside = x[:, rows].copy()
            for row, ends in self.ranges.items():
                inside[row].clip(*ends, out=inside[row])
            blank = np.zeros(inside.shape[1])
            block = Block(blank, blank, blank, inside)
            values = np.clip(self.level + self.variation(block), -self.limit, self.limit)
            for place, relation in self.unmatched:
                if (alone := is_nonzero(relation(block)) & ~np.isnan(values)).any():
                    values[alone], places[place] = np.nan, None
            predicted[rows] = values
        return predicted, list(places)

    def state(self) -> dict[str, Any]:
        unmatched = [(place, relation.state()) for place, relation in self.unmatched]
        return vars(self) | {"variation": self.variation.state(), "unmatched": unmatched}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "EffectModel":
        unmatched = [(place, Sum.restored(each)) for place, each in state["unmatched"]]
        sums: dict[str, Any] = {
            "variation": Sum.restored(state["variation"]),
            "unmatched": unmatched,
        }
        return cls(**state | sums)
