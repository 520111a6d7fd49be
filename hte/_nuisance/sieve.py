"""Functions of the covariates: the sieve basis on which every regression runs (docs/methods.md).

The sieve is a sequence of nested bases, of orders 0 to 9, and a sample takes as many orders as it
can carry. The simple functions at the end are what the selection of further terms, the precision
weights and the series test's alternatives are built from.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from hte import _limits
from hte._engine.blocks import Block, Columns
from hte._engine.grouped import scramble
from hte._errors import DataError
from hte._input.ranks import Ranks
from hte._input.sample import Sample
from hte._input.terms.spec import TermList, Variable
from hte._numerics import tuning
from hte._numerics.regression import standardiser, take

PAIRS = 4  # the order of products of pairs; an order r above it adds the power r - 1
TOP = 9
CHOSEN = TOP + 1  # the order of the terms chosen from the data, which only adjust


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
    order: int
    variables: tuple[Variable, ...] = ()
    term: int | None = None  # for a column of the formula itself, its term's place
    name: str = ""


class Sieve:
    """A basis of the covariates, times a small basis of the exposure if there is one.

    Order 0 is the constant, 1 the formula's columns, 2 the squares of ranks, 3 their cubes and
    the ranks themselves, 4 the products of pairs, and 5 to 9 the powers 4 to 8. `fits` says
    whether the data can carry the columns so far, when the given order is added.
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
        self.chosen: Sequence[Columns] = ()
        self._powers: list[tuple[int, int, list[int]]] = []  # first row, power, variables
        self._pairs: int | None = None  # their first row
        self._factors = [linear_table(rank) for rank in ranks]
        self._ends = np.cumsum([0, *map(len, self._factors)]).tolist()
        for order in range(2, TOP + 1):
            if not self._add(order, columns, fits) and order != PAIRS:
                break
        copies = 1 if exposure is None else exposure.width
        self.columns = [column for column in columns for _ in range(copies)]
        self.orders = np.array([column.order for column in self.columns])
        # Which column of the exposure's basis multiplies each column; 0 is the constant.
        self.exposures = np.tile(np.arange(copies), len(columns))

    def __len__(self) -> int:
        return len(self.columns)

    def _add(
        self, order: int, columns: list[Column], fits: Callable[[list[Column], int], bool]
    ) -> bool:
        ranks, new = self._ranks, list[Column]()
        powers = []
        if order == PAIRS:
            if len(columns) + sum(self._ends[-1] - end for _, end in self._partners()) > 1_000:
                return False
            owners = [r.variable for r, f in zip(ranks, self._factors, strict=True) for _ in f]
            for row, end in self._partners():
                new += [Column(order, (owners[row], other)) for other in owners[end:]]
        else:
            for power in {2: (2,), 3: (3, 1)}.get(order, (order - 1,)):
                # m distinct values carry m - 1 columns, the formula's own among them.
                needed = {1: 5, 2: 3, 3: 4}.get(power, power + 2)
                which = [
                    i for i, r in enumerate(ranks) if not r.variable.levels and r.observed >= needed
                ]
                powers.append((len(columns) + len(new), power, [self._ends[i] for i in which]))
                new += [Column(order, (ranks[i].variable,)) for i in which]
        if not fits(columns + new, order):
            return False
        self._pairs = len(columns) if order == PAIRS else self._pairs
        self._powers += [each for each in powers if each[2]]
        columns += new
        return True

    def _partners(self) -> Iterator[tuple[int, int]]:
        """Each row of the stacked factors, and the first row of the next variable."""
        for start, end in zip(self._ends, self._ends[1:], strict=False):
            yield from ((row, end) for row in range(start, end))

    def extended(self, chosen: Sequence[Columns]) -> "Sieve":
        """With some terms chosen from the data as its last columns."""
        if not chosen:
            return self
        longer = copy(self)
        longer.chosen, longer.columns = chosen, self.columns + [Column(CHOSEN)] * len(chosen)
        longer.orders = np.append(self.orders, [CHOSEN] * len(chosen))
        longer.exposures = np.append(self.exposures, [0] * len(chosen))
        return longer

    def __call__(self, block: Block) -> np.ndarray:
        return self._up_to(block, TOP)

    def some(self, block: Block, columns: np.ndarray) -> np.ndarray:
        """These columns, without the work of higher orders."""
        chosen = self.orders[columns] == CHOSEN
        built = self._up_to(block, self.orders[columns[~chosen]].max(initial=1))
        return take(built, columns - chosen * (len(self) - len(built)))

    def _up_to(self, block: Block, top: int) -> np.ndarray:
        """The orders up to `top`, then the chosen terms."""
        count = np.count_nonzero(self.orders <= top)
        built = np.empty((count + len(self.chosen), len(block)))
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
        for row, term in zip(built[count:], self.chosen, strict=True):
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


# How many orders a sample can carry


def build_sieve(
    sample: Sample, design: TermList, ranks: Sequence[Ranks], degree: int | None
) -> Sieve:
    """The sieve up to a fixed degree or, by default, as far as the smaller arm can carry."""
    rows, units = min(distinct_rows(sample)), min(sample.arm_units)
    exposure = sample.about.exposure
    basis = None
    if exposure is not None:
        room = min(
            rows // (tuning.ROWS_A_TERM * (1 + len(design.rows))),
            sample.units // tuning.ROWS_A_TERM,
        )
        powers = min(max(room - 1, 1), tuning.EXPOSURE_DEGREE)
        basis = ExposureBasis(Ranks(exposure, sample.pilot), sample.pilot, powers)
    copies = 1 if basis is None else basis.width
    coarse = _cluster_level(sample, design.variables)

    def fits(columns: list[Column], order: int) -> bool:
        terms, power = copies * len(columns), order - (order > PAIRS)
        if degree is not None:
            return power <= degree and (order != PAIRS or terms <= _limits.COLUMNS)
        # A term that is constant within clusters is estimated from the clusters alone.
        between = copies * sum(set(column.variables) <= coarse for column in columns[1:])
        return (
            terms <= min(tuning.MOST_TERMS, rows / tuning.ROWS_A_TERM)
            and between <= units / tuning.CLUSTERS_A_TERM
            and (order <= PAIRS or units >= tuning.UNITS_A_POWER**power)
        )

    sieve = Sieve(design, ranks, sample.pilot, fits, basis)
    if len(sieve) > 2 * _limits.COLUMNS:
        raise DataError(
            f"The basis would have {len(sieve):,} columns; the limit is {2 * _limits.COLUMNS}. "
            "Use fewer covariates or exposure levels, or a lower degree."
        )
    return sieve


def distinct_rows(sample: Sample) -> tuple[int, ...]:
    """Each arm's rows. Those of one cluster with the same covariates count once."""
    pilot = sample.pilot
    if pilot.cluster is None or not len(pilot.x) or not min(pilot.arm_sizes):
        return sample.arm_rows
    keys = scramble(pilot.cluster)
    for x in pilot.x:
        keys = scramble(keys + (x + 0.0).view(np.uint64))
    shares = [len(np.unique(keys[arm])) / len(keys[arm]) for arm in pilot.arms]
    return tuple(round(share * rows) for share, rows in zip(shares, sample.arm_rows, strict=True))


def _cluster_level(sample: Sample, variables: Sequence[Variable]) -> set[Variable]:
    """The variables that hardly vary within a cluster."""
    cluster = sample.pilot.cluster
    if cluster is None:
        return set()
    found = set()
    for variable in variables:
        seen = ~np.isnan(sample.pilot.x[variable.row])
        x, labels = sample.pilot.x[variable.row, seen], cluster[seen]
        sizes = np.bincount(labels)
        within = x - (np.bincount(labels, x) / np.maximum(sizes, 1))[labels]
        spare = len(x) - np.count_nonzero(sizes)
        if spare and within @ within < tuning.WITHIN_CLUSTER_SHARE * spare * x.var():
            found.add(variable)
    return found


# Simple functions of one covariate, and their products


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
        self.factors = first, second
        self._centre, self._scale = (
            v.item() for v in standardiser((first(pilot) * second(pilot))[None])
        )

    def __call__(self, block: Block) -> np.ndarray:
        first, second = (block.memo(factor) for factor in self.factors)
        return (first * second - self._centre) * self._scale


def standard_values(variables: Sequence[Variable], pilot: Block) -> list[Value]:
    """Of the numbers that have more than two values; a dummy says all there is of the others."""
    numbers = (v for v in variables if v.levels is None)
    return [Value(v, pilot) for v in numbers if len(np.unique(pilot.x[v.row])) > 2]


def dummy_tables(ranks: Ranks) -> dict[int, np.ndarray]:
    """Tables for each level of a factor or a two-valued variable, and for "missing"."""
    codes = np.arange(len(ranks))
    if len(ranks) == 2:
        marked = codes[1:]
    else:
        marked = codes if ranks.variable.levels is not None else codes[ranks.observed :]
    return {int(code): 1.0 * (codes == code) for code in marked}


def is_ordered(ranks: Ranks) -> bool:
    return ranks.variable.levels is None and ranks.observed > 2


def step_table(ranks: Ranks, edge: int) -> np.ndarray:
    """The table that is -1 below `edge` and 1 from it on, so that for "missing" it can be zero."""
    codes = np.arange(len(ranks))
    return np.where(codes < edge, -1.0, codes < ranks.observed)
