"""The dictionary of basis functions that a predicted effect is a sum of.

It starts as the series test's one-df alternatives, and grows near the functions that are found.
`stored` turns a fitted sum of them into the plain pieces of effect_model.py.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._estimates.effect_model import Curve, Line, Piece, Steps, Sum
from hte._inference.study import Study
from hte._input.ranks import Ranks, Region, Span
from hte._input.terms.spec import Variable
from hte._methods.alternatives import Alternative, Alternatives
from hte._nuisance.precision import prior_shares
from hte._nuisance.sieve import OfRank, Product, Value, dummy_tables, is_ordered
from hte._numerics import tuning
from hte._numerics.regression import standardiser, weighted_gram


@dataclass(frozen=True, eq=False)
class Factor:
    """A function of one variable or, without `ranks`, of several."""

    column: Columns
    ranks: Ranks | None = None


# A product of factors.
BasisFunction = tuple[Factor, ...]


def evaluate_functions(functions: Sequence[BasisFunction], block: Block) -> np.ndarray:
    """Functions by rows."""
    out = np.empty((len(functions), len(block)))
    for row, (first, *others) in zip(out, functions, strict=True):
        value = block.memo(first.column) if others else first.column(block)
        for other in others:
            value = value * block.memo(other.column)
        row[:] = value
    return out


def _line(variable: Variable, pilot: Block) -> Line:
    """A number in standard units."""
    x = pilot.x[variable.row]
    centre, scale = standardiser(x[None, ~np.isnan(x)])
    return Line(variable.row, centre.item(), scale.item(), variable.gaps)


@dataclass(frozen=True, eq=False)
class Regressors:
    """Some functions, on which an `Index` can be fitted."""

    functions: Sequence[BasisFunction]

    def __call__(self, block: Block) -> np.ndarray:
        return evaluate_functions(self.functions, block)

    def fit(self, pilot: Block, responses: np.ndarray, weights: np.ndarray) -> list["Index"]:
        """Each response's least-squares fit, less its constant."""
        x = pilot.memo(self)
        x = x - (x @ weights / weights.sum())[:, None]
        gram = weighted_gram(x, weights)
        gram += 1e-9 * weights.sum() * np.eye(len(x))  # a factor's levels sum to the constant
        slopes = np.linalg.solve(gram, x @ (responses * weights).T)
        return [Index(self, each) for each in slopes.T]


@dataclass(frozen=True, eq=False)
class Index:
    """A weighted sum of functions, such as the predicted outcome."""

    regressors: Regressors
    coefficients: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        return self.coefficients @ block.memo(self.regressors)

    def line(self, pilot: Block) -> list[BasisFunction]:
        """The index in standard units, unless it is constant."""
        t = pilot.memo(self)
        ends = np.array([t.min(), t.max()])
        return [(Factor(_OfIndex(self, ends, (ends - t.mean()) / t.std())),)] if _varies(t) else []

    def bends(self, pilot: Block) -> list[BasisFunction]:
        """A hinge at each of some quantiles, and a ramp between each two, net of the line.

        The line was fitted to these same rows, so it would look better than it is.
        """
        t, found = pilot.memo(self), list[BasisFunction]()
        if not _varies(t):
            return found
        knots = np.quantile(t, [0, *tuning.INDEX_KNOTS, 1])
        knots = knots[np.append(True, np.diff(knots) > 1e-6 * t.std())]
        line, standard = (knots - t.mean()) / t.std(), (t - t.mean()) / t.std()
        hinges = [np.maximum(line - knot, 0) for knot in line[1:-1]]
        ramps = [1.0 * (line > knot) for knot in line[1:-2]]
        for values in hinges + ramps:
            f = np.interp(t, knots, values)
            slope = f @ standard / len(t)
            if _varies(f - slope * standard):
                found.append((Factor(_OfIndex(self, knots, values - slope * line)),))
        return found


def _varies(values: np.ndarray) -> bool:
    return bool(values.std() > 1e-6)


@dataclass(frozen=True, eq=False)
class _OfIndex:
    """Straight lines through the `values` at some `knots`, and level beyond them."""

    index: Index
    knots: np.ndarray
    values: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        return np.interp(block.memo(self.index), self.knots, self.values)


class _VariableFactors:
    """One variable's factors."""

    def __init__(self, ranks: Ranks, share: float, pilot: Block) -> None:
        self.ranks, self.share, self.ordered = ranks, share, is_ordered(ranks)
        self._spans: dict[tuple[int, int], Factor] = {}
        self.line = [Factor(_line(ranks.variable, pilot), ranks)] if self.ordered else []
        codes = dummy_tables(ranks) if self.ordered else range(len(ranks))
        self.levels = [self.span(code, code + 1) for code in codes]

    def span(self, first: int, end: int) -> Factor:
        """The same object for the same span, so that no function is listed twice."""
        if (first, end) not in self._spans:
            self._spans[first, end] = Factor(Span(self.ranks, first, end), self.ranks)
        return self._spans[first, end]

    def edges(self, parts: int) -> list[int]:
        inner = set(self.ranks.edges(parts)) - {0, self.ranks.observed}
        return sorted(inner) if self.ordered else []

    def factors(self, parts: int) -> list[Factor]:
        """Its slope, its levels, and both sides of each edge between some equal parts."""
        ends = [end for e in self.edges(parts) for end in ((0, e), (e, self.ranks.observed))]
        return [*self.line, *self.levels, *(self.span(*end) for end in ends)]

    def bands(self, parts: int) -> list[Factor]:
        edges = self.edges(parts)
        return [self.span(low, high) for low in edges for high in edges if low < high]

    def moved(self, factor: Factor) -> Iterator[Factor]:
        """A span with one of its edges moved a little."""
        span, edges = factor.column, self.edges(tuning.EDGE_PARTS)
        if not isinstance(span, Span) or span.end > self.ranks.observed:
            return
        for edge in {span.first, span.end} - {0, self.ranks.observed}:
            at = int(np.searchsorted(edges, edge))
            for new in edges[max(at - tuning.EDGE_MOVES, 0) : at + tuning.EDGE_MOVES + 1]:
                first, end = (new, span.end) if edge == span.first else (span.first, new)
                yield from [self.span(first, end)] if first < end else []

    @cached_property
    def ramps(self) -> list[Factor]:
        """Steps up and down that take two of some equal parts to climb; zero where missing."""
        parts = tuning.FINE_PARTS
        starts = np.arange(parts - 1 if self.ranks.observed > parts and self.ordered else 0)
        up = np.clip((parts * self.ranks.middles - starts[:, None]) / 2, 0, 1)
        return self._of_tables(np.vstack([up, 1 - up]))

    def _of_tables(self, tables: np.ndarray) -> list[Factor]:
        if self.ranks.variable.gaps:
            tables = np.column_stack([tables, np.zeros(len(tables))])
        return [Factor(OfRank(self.ranks, table), self.ranks) for table in tables]

    def powers(self) -> list[Factor]:
        """The first three of its centred rank."""
        k = np.arange(1, 1 + min(3, self.ranks.observed - 2) * self.ordered)
        return self._of_tables(self.ranks.centred[: self.ranks.observed] ** k[:, None])

    @cached_property
    def cosines(self) -> list[Factor]:
        """cos(k π rank) for k = 1, 2, ...; zero where the number is missing."""
        k = np.arange(1, 1 + min(tuning.COSINES, self.ranks.observed - 1) * self.ordered)
        return self._of_tables(np.cos(np.pi * np.outer(k, self.ranks.middles)))


class Dictionary:
    """The functions with their priors, and the sets of them that are fitted by ridge regression.

    `curved` says that the outcome is not linear in the covariates.
    """

    def __init__(self, study: Study, curved: bool) -> None:
        pilot, shares = study.sample.pilot, prior_shares(study.main_effects)
        pairs = zip(study.sample.compared_ranks, shares.tolist(), strict=True)
        self._variables = {ranks: _VariableFactors(ranks, share, pilot) for ranks, share in pairs}
        alternatives = Alternatives(study, None)
        self._first = {
            self._function(alternatives[k]): prior
            for k, prior in enumerate(alternatives.prior.tolist())
        }
        written = list(_written(study))
        for function in written:
            self._first[function] = tuning.SLOPE_PRIOR / (len(written) + len(shares))
        for each in self._variables.values():
            for wave in (f for k, f in enumerate(each.cosines, 1) if k in tuning.WAVES):
                self._first[wave,] = tuning.WAVE_PRIOR * each.share / len(each.cosines)
        self.slopes = [(f,) for v in self._variables.values() for f in v.line + v.levels] + written
        # The adjustment's chosen terms: what moves the outcome often moves the effect.
        chosen = (self._of_chosen(term) for term in study.basis.terms.chosen)
        self.chosen = list(dict.fromkeys(filter(None, chosen)))
        self.linear = self.for_baseline = Regressors(self.slopes)
        if curved:
            best = sorted(self._variables.values(), key=_by_share)[: tuning.BEST_MANY]
            powers = [(power,) for each in best for power in each.powers()]
            self.for_baseline = Regressors([*self.slopes, *powers, *self.chosen])
        self._near_of: dict[tuple[BasisFunction, ...], list[dict[BasisFunction, float]]] = {}

    def _function(self, single: Alternative) -> BasisFunction:
        own = self._variables[single.spans[0].ranks]
        if isinstance(single.column, Value):
            return (own.line[0],)
        if isinstance(single.column, OfRank):
            return (Factor(single.column, own.ranks),)
        return tuple(self._variables[s.ranks].span(s.first, s.end) for s in single.spans)

    def _of_chosen(self, term: Columns) -> BasisFunction:
        """A term of selection.py, up to its centring; none if not all of it is compared."""
        if isinstance(term, Product):
            first, second = map(self._of_chosen, term.factors)
            return first + second if first and second else ()
        named = {ranks.variable: each for ranks, each in self._variables.items()}
        if isinstance(term, Value):
            own = named.get(term.variable)
            return (own.line[0],) if own and own.line else ()
        assert isinstance(term, Region | OfRank)
        parts: Sequence[Span | OfRank] = term.spans if isinstance(term, Region) else [term]
        if any(part.ranks.variable not in named for part in parts):
            return ()
        return tuple(Factor(part, named[part.ranks.variable].ranks) for part in parts)

    def curves(self, found: Sequence[BasisFunction]) -> list[list[BasisFunction]]:
        """The cosines of each ordered variable that was found."""
        return [[(f,) for f in each.cosines] for each in self._in(found) if each.cosines]

    def priors(
        self,
        baseline: Sequence[BasisFunction],
        found: Sequence[BasisFunction] = (),
        bends: Sequence[BasisFunction] = (),
    ) -> dict[BasisFunction, float]:
        """They sum to 1. The `baseline` is the predicted outcome, if that is to be listed.

        Once some functions are `found`, those near them and the `bends` share a part of the sum.
        """
        first = self._first | dict.fromkeys(baseline, tuning.BASELINE_PRIOR)
        if not found:
            return _normalised(first)
        if (key := tuple(found)) not in self._near_of:  # targeting finds the same ones many times
            self._near_of[key] = list(self._near(found))
        families = [each for each in (*self._near_of[key], dict.fromkeys(bends, 1.0)) if each]
        priors = _normalised(first, 1 - tuning.GROWN_SHARE * bool(families))
        for family in families:
            for function, prior in _normalised(family, tuning.GROWN_SHARE / len(families)).items():
                priors[function] = priors.get(function, 0) + prior
        return priors

    def _in(self, found: Sequence[BasisFunction]) -> list[_VariableFactors]:
        ranks = dict.fromkeys(
            f.ranks for function in found for f in function if f.ranks is not None
        )
        return [self._variables[each] for each in ranks][: tuning.MOST_REFINED]

    def _near(self, found: Sequence[BasisFunction]) -> Iterator[dict[BasisFunction, float]]:
        """Moved edges; finer steps, ramps; bands; products with found variables, and others."""
        known = self._in(found)
        yield {
            (*function[:k], moved, *function[k + 1 :]): 1.0
            for function in found
            for k, factor in enumerate(function)
            if factor.ranks is not None
            for moved in self._variables[factor.ranks].moved(factor)
        }
        fine = {each: each.factors(tuning.FINE_PARTS) + each.ramps for each in known}
        yield {(f,): 1 / len(fine[each]) for each in known for f in fine[each]}
        yield {(band,): 1.0 for each in known for band in each.bands(tuning.FINE_PARTS)}
        parents = [*found, *((f,) for each in known for f in each.line)]
        parents += [tuple(f for f in s if f is not out) for s in found if len(s) > 1 for out in s]
        yield _products(parents, fine)
        others = sorted((v for v in self._variables.values() if v not in known), key=_by_share)
        yield _products(found, {v: v.factors(2) for v in others[: tuning.BEST_MANY]})


def _by_share(variable: _VariableFactors) -> float:
    return -round(variable.share, 9)


def _products(
    parents: Sequence[BasisFunction], of: dict[_VariableFactors, list[Factor]]
) -> dict[BasisFunction, float]:
    return {
        (*parent, factor): variable.share / len(factors)
        for parent in parents
        for variable, factors in of.items()
        if len(parent) < tuning.MOST_FACTORS and all(f.ranks is not variable.ranks for f in parent)
        for factor in factors
    }


def _written(study: Study) -> Iterator[BasisFunction]:
    """The columns of the formula's own products and splines."""
    for term in study.about.compared.terms:
        plain = len(term.variables) == 1 and (
            term.variables[0].levels is not None or len(term.rows) <= 1 + term.variables[0].gaps
        )
        for row in () if plain else term.rows:
            yield (Factor(_line(Variable(term.name, row), study.sample.pilot)),)


def _normalised(priors: dict[BasisFunction, float], to: float = 1.0) -> dict[BasisFunction, float]:
    total = sum(priors.values()) / to
    return {function: prior / total for function, prior in priors.items()}


# From a fit to a function of x alone


def stored(functions: Sequence[BasisFunction], coefficients: np.ndarray) -> Sum:
    """Their weighted sum, with one step function for all that depends on one variable's rank."""
    indexes: dict[Index, Sum] = {}

    @cache
    def piece(factor: Factor) -> Piece:
        column = factor.column
        if isinstance(column, _OfIndex):
            if (index := column.index) not in indexes:
                indexes[index] = stored(index.regressors.functions, index.coefficients)
            return Curve(
                indexes[index], *(tuple(v.tolist()) for v in (column.knots, column.values))
            )
        if isinstance(column, Line):
            return column
        assert isinstance(column, Span | OfRank)
        ranks, table = column.ranks, _table(column)
        return _steps(ranks, _coarse(ranks, table) if _is_smooth(table) else table)

    terms: list[tuple[float, Sequence[Piece]]] = []
    tables: dict[tuple[Ranks, bool], np.ndarray] = {}  # the smooth ones apart from the others
    for function, coefficient in zip(functions, coefficients.tolist(), strict=True):
        column = function[0].column
        if len(function) == 1 and isinstance(column, Span | OfRank):
            table = _table(column)
            key = column.ranks, _is_smooth(table)
            tables[key] = tables.get(key, 0) + coefficient * table
        else:
            terms.append((coefficient, [piece(factor) for factor in function]))
    merged: dict[Ranks, np.ndarray] = {}
    for (ranks, smooth), table in tables.items():
        merged[ranks] = merged.get(ranks, 0) + (_coarse(ranks, table) if smooth else table)
    return Sum([*terms, *((1.0, [_steps(ranks, table)]) for ranks, table in merged.items())])


def _table(column: Span | OfRank) -> np.ndarray:
    """Its value at each rank."""
    if isinstance(column, OfRank):
        return column.table
    table = np.zeros(len(column.ranks))
    table[column.first : column.end] = 1
    return table


def _is_smooth(table: np.ndarray) -> bool:
    return bool(np.count_nonzero(table[1:] != table[:-1]) >= tuning.STORED_PARTS)


def _coarse(ranks: Ranks, table: np.ndarray) -> np.ndarray:
    """Averaged within equal parts, so that it needs no edge at each of the sample's values."""
    if ranks.variable.levels is not None:
        return table
    edges = np.unique(ranks.edges(tuning.STORED_PARTS))  # the last begins "missing"
    part = edges.searchsorted(np.arange(len(ranks)), side="right") - 1
    sums, counts = (np.bincount(part, ranks.counts * v) for v in (table, 1))
    return (sums / np.maximum(counts, 1))[part]


def _steps(ranks: Ranks, table: np.ndarray) -> Steps:
    last = np.flatnonzero(np.diff(table[: ranks.observed]))  # of each step but the top one
    edges, values = (ranks.highs[last] + ranks.lows[last + 1]) / 2, table[np.append(0, last + 1)]
    if_missing = float(table[-1]) if ranks.variable.gaps else None
    return Steps(ranks.variable.row, tuple(edges.tolist()), tuple(values.tolist()), if_missing)
