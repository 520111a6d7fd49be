"""The ladder of nested bases on which the default tests regress (docs/methods.md)."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._input.ranks import Ranks
from hte._input.terms.spec import TermList, Variable
from hte._numerics.regression import standardiser, take

PAIRS = 4  # the rung of products of pairs; a rung r above it adds the power r - 1
TOP = 9
CHOSEN = TOP + 1  # the rung of the terms chosen from the data, which only adjust


def legendre(u: np.ndarray, degree: int) -> np.ndarray:
    """Legendre polynomials of u from degree 0, which stay far from collinear on [-1, 1]."""
    return np.polynomial.legendre.legvander(u, degree).T


def linear_table(ranks: Ranks) -> np.ndarray:
    """A variable's centred rank or its centred dummies, by rank: its factors in products."""
    if ranks.variable.levels is None:
        return ranks.centred[None]
    return (np.eye(len(ranks)) - ranks.shares[:, None])[1:]


@dataclass(frozen=True)
class Column:
    rung: int
    variables: tuple[Variable, ...] = ()
    term: int | None = None  # for a column of the formula itself, its term's place
    name: str = ""


class Ladder:
    """A basis of the covariates, times a small basis of the exposure if there is one.

    Rung 0 is the constant, 1 the formula's columns, 2 the squares of ranks, 3 their cubes and
    the ranks themselves, 4 the products of pairs, and 5 to 9 the powers 4 to 8. `fits` says
    whether the data can carry the columns so far, when the given rung is added.
    """

    def __init__(
        self,
        design: TermList,
        ranks: Sequence[Ranks],
        pilot: Block,
        fits: Callable[[list[Column], int], bool],
        exposure: "ExposureBasis | None" = None,
    ) -> None:
        self._rows, self._ranks, self._exposure = design.rows, ranks, exposure
        self._centre, self._scale = standardiser(pilot.x[self._rows])
        places = [place for place, term in enumerate(design.terms) for _ in term.rows]
        columns = [Column(0)] + [
            Column(1, design.terms[place].variables, place, name)
            for place, name in zip(places, design.columns, strict=True)
        ]
        self._chosen: Sequence[Columns] = ()
        self._powers: list[tuple[int, int, list[int]]] = []  # first row, power, variables
        self._pairs: int | None = None  # their first row
        self._factors = [linear_table(rank) for rank in ranks]
        self._ends = np.cumsum([0, *map(len, self._factors)]).tolist()
        for rung in range(2, TOP + 1):
            if not self._add(rung, columns, fits) and rung != PAIRS:
                break
        copies = 1 if exposure is None else exposure.width
        self.columns = [column for column in columns for _ in range(copies)]
        self.rungs = np.array([column.rung for column in self.columns])
        # Which column of the exposure's basis multiplies each column; 0 is the constant.
        self.exposures = np.tile(np.arange(copies), len(columns))

    def __len__(self) -> int:
        return len(self.columns)

    def _add(
        self, rung: int, columns: list[Column], fits: Callable[[list[Column], int], bool]
    ) -> bool:
        ranks, new = self._ranks, list[Column]()
        powers = []
        if rung == PAIRS:
            if len(columns) + sum(self._ends[-1] - end for _, end in self._partners()) > 1_000:
                return False
            owners = [r.variable for r, f in zip(ranks, self._factors, strict=True) for _ in f]
            for row, end in self._partners():
                new += [Column(rung, (owners[row], other)) for other in owners[end:]]
        else:
            for power in {2: (2,), 3: (3, 1)}.get(rung, (rung - 1,)):
                # m distinct values carry m - 1 columns, the formula's own among them.
                needed = {1: 5, 2: 3, 3: 4}.get(power, power + 2)
                which = [
                    i for i, r in enumerate(ranks) if not r.variable.levels and r.observed >= needed
                ]
                powers.append((len(columns) + len(new), power, [self._ends[i] for i in which]))
                new += [Column(rung, (ranks[i].variable,)) for i in which]
        if not fits(columns + new, rung):
            return False
        self._pairs = len(columns) if rung == PAIRS else self._pairs
        self._powers += [each for each in powers if each[2]]
        columns += new
        return True

    def _partners(self) -> Iterator[tuple[int, int]]:
        """Each row of the stacked factors, and the first row of the next variable."""
        for start, end in zip(self._ends, self._ends[1:], strict=False):
            yield from ((row, end) for row in range(start, end))

    def extended(self, chosen: Sequence[Columns]) -> "Ladder":
        """With some terms chosen from the data as its last columns."""
        if not chosen:
            return self
        longer = copy(self)
        longer._chosen, longer.columns = chosen, self.columns + [Column(CHOSEN)] * len(chosen)
        longer.rungs = np.append(self.rungs, [CHOSEN] * len(chosen))
        longer.exposures = np.append(self.exposures, [0] * len(chosen))
        return longer

    def __call__(self, block: Block) -> np.ndarray:
        return self._up_to(block, TOP)

    def some(self, block: Block, columns: np.ndarray) -> np.ndarray:
        """These columns, without the work of higher rungs."""
        chosen = self.rungs[columns] == CHOSEN
        built = self._up_to(block, self.rungs[columns[~chosen]].max(initial=1))
        return take(built, columns - chosen * (len(self) - len(built)))

    def _up_to(self, block: Block, top: int) -> np.ndarray:
        """The rungs up to `top`, then the chosen terms."""
        count = np.count_nonzero(self.rungs <= top)
        built = np.empty((count + len(self._chosen), len(block)))
        copies = 1 if self._exposure is None else self._exposure.width
        out = built[:count:copies]
        out[0] = 1
        own = out[1 : 1 + len(self._rows)]
        np.subtract(block.x[self._rows], self._centre, out=own)
        own *= self._scale
        if top > 1:
            self._fill_higher(block, out)
        for k in range(1, copies):
            assert self._exposure is not None
            np.multiply(out, block.memo(self._exposure)[k], out=built[k:count:copies])
        for row, term in zip(built[count:], self._chosen, strict=True):
            row[:] = block.memo(term)
        return built

    def _fill_higher(self, block: Block, out: np.ndarray) -> None:
        u = np.empty((self._ends[-1], len(block)))
        for table, rank, start in zip(self._factors, self._ranks, self._ends, strict=False):
            table.take(block.memo(rank), axis=1, out=u[start : start + len(table)], mode="clip")
        for row, power, which in self._powers:
            if row >= len(out):
                break
            base, target = u if len(which) == len(u) else u[which], out[row : row + len(which)]
            np.multiply(base, base if power > 1 else 1, out=target)
            for _ in range(power - 2):
                target *= base
        if (at := self._pairs) is not None and at < len(out):
            for row, end in self._partners():
                np.multiply(u[row], u[end:], out=out[at : at + len(u) - end])
                at += len(u) - end


class ExposureBasis:
    """The constant, then the levels' dummies, or the number and low powers of its rank."""

    def __init__(self, ranks: Ranks, pilot: Block, degree: int) -> None:
        self._ranks = ranks
        self.numeric = ranks.variable.levels is None
        self.width = degree + 1 if self.numeric else len(ranks)
        self._table = legendre(ranks.centred, degree) if self.numeric else np.eye(len(ranks))
        self._table[0] = 1
        self._centre, self._scale = standardiser(pilot.x[[ranks.variable.row]])

    def __call__(self, block: Block) -> np.ndarray:
        out = self._table.take(block.memo(self._ranks), axis=1)
        if self.numeric:
            out[1] = (block.x[self._ranks.variable.row] - self._centre[0]) * self._scale[0]
        return out
