"""The dictionary of basis functions that a predicted effect is a sum of.

It starts as the series test's one-df alternatives, and grows near the functions that are found.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._inference.study import Study
from hte._input.ranks import Ranks, Span
from hte._input.terms.spec import Variable
from hte._methods.alternatives import Alternative, Alternatives
from hte._nuisance.precision import Prediction, prior_shares
from hte._nuisance.sieve import OfRank, Value, dummy_tables, is_ordered
from hte._numerics import tuning


@dataclass(frozen=True, eq=False)
class Factor:
    """A function of one variable or, without `ranks`, of several."""

    column: Columns
    ranks: Ranks | None = None


# A product of factors, each of a different variable.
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


class _VariableFactors:
    """One variable's factors."""

    def __init__(self, ranks: Ranks, share: float, pilot: Block) -> None:
        self.ranks, self.share, self.ordered = ranks, share, is_ordered(ranks)
        self._spans: dict[tuple[int, int], Factor] = {}
        self.line = [Factor(Value(ranks.variable, pilot), ranks)] if self.ordered else []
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
        tables = np.pad(tables, [(0, 0), (0, len(self.ranks) - self.ranks.observed)])
        return [Factor(OfRank(self.ranks, table), self.ranks) for table in tables]

    @cached_property
    def cosines(self) -> list[Factor]:
        """cos(k π rank) for k = 1, 2, ...; zero where the number is missing."""
        k = np.arange(1, 1 + min(tuning.COSINES, self.ranks.observed - 1) * self.ordered)
        return self._of_tables(np.cos(np.pi * np.outer(k, self.ranks.middles)))


class Dictionary:
    """The functions with their priors, and the sets of them that are fitted by ridge regression."""

    def __init__(self, study: Study, baseline: Prediction | None) -> None:
        pilot, shares = study.sample.pilot, prior_shares(study.main_effects)
        pairs = zip(study.sample.compared_ranks, shares.tolist(), strict=True)
        self._variables = {ranks: _VariableFactors(ranks, share, pilot) for ranks, share in pairs}
        if baseline is not None:  # a new row is in no fold, so it gets the folds' mean
            baseline = replace(baseline, coefficients=baseline.coefficients.mean(axis=0)[None])
        alternatives = Alternatives(study, baseline)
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
        self._first = _normalised(self._first)
        self.slopes = [(f,) for v in self._variables.values() for f in v.line + v.levels] + written

    def _function(self, single: Alternative) -> BasisFunction:
        if not single.spans:
            return (Factor(single.column),)
        own = self._variables[single.spans[0].ranks]
        if isinstance(single.column, Value):
            return (own.line[0],)
        if isinstance(single.column, OfRank):
            return (Factor(single.column, own.ranks),)
        return tuple(self._variables[s.ranks].span(s.first, s.end) for s in single.spans)

    def curves(self, found: Sequence[BasisFunction]) -> list[list[BasisFunction]]:
        """The cosines of each ordered variable that was found."""
        return [[(f,) for f in each.cosines] for each in self._in(found) if each.cosines]

    def priors(self, found: Sequence[BasisFunction]) -> dict[BasisFunction, float]:
        """They sum to 1. Once some functions are `found`, those near them share a part of that."""
        families = [_normalised(each) for each in self._near(found) if each]
        if not families:
            return self._first
        priors = {
            function: prior * (1 - tuning.GROWN_SHARE) for function, prior in self._first.items()
        }
        for family in families:
            for function, prior in family.items():
                priors[function] = priors.get(function, 0) + prior * tuning.GROWN_SHARE / len(
                    families
                )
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
            yield (Factor(Value(Variable(term.name, row), study.sample.pilot)),)


def _normalised(priors: dict[BasisFunction, float]) -> dict[BasisFunction, float]:
    total = sum(priors.values())
    return {function: prior / total for function, prior in priors.items()}
