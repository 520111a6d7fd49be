"""Adjustment terms chosen from the data, by double selection on the pilot rows.

Each model gets every term that predicts either the outcome or the arm, so a confounder that is
missed must be weak in both. The candidates are products of a dictionary's entries, and boxes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import sum_by
from hte._input.ranks import Ranks, Region, Span
from hte._input.sample import Sample
from hte._nuisance.basis import WithControls
from hte._nuisance.models import assigned
from hte._nuisance.propensity import effective_assignments
from hte._nuisance.sieve import (
    OfRank,
    Product,
    Sieve,
    Value,
    distinct_rows,
    dummy_tables,
    is_ordered,
    standard_values,
    step_table,
)
from hte._numerics import tuning
from hte._numerics.regression import independent, whitener


@dataclass(frozen=True)
class Selection:
    """The sieve with the chosen terms, and two signs that the search left something behind."""

    sieve: Sieve
    room_used: float = 0.0  # the share of the terms allowed
    movement: float = 0.0  # of the arm's coefficient as the terms went in, in standard errors
    confounded: bool = False  # whether the sieve was seen to predict what was assigned


def select_terms(sample: Sample, sieve: Sieve, y: np.ndarray, arm_too: bool) -> Selection:
    """Terms beyond the sieve that predict `y` given the arm, then those that predict it."""
    pilot, simple = sample.pilot, _dictionary(sample)
    rows = np.minimum(pilot.arm_sizes, distinct_rows(sample))
    room = min(tuning.MOST_CHOSEN, rows.min() // tuning.ROWS_A_TERM)
    if not simple or not room:
        return Selection(sieve)
    p = pilot.memo(sieve)
    if controls := sample.about.controls:
        p = WithControls(sieve, replace(controls, curve=None), pilot)(pilot)
    fit, candidates = _Residuals(pilot, p, y), _Candidates(pilot, simple, rows.sum())
    chosen: list[Columns] = []
    confounded = arm_too and fit.predicts_the_arm(sample)
    if confounded:  # then a term too many costs less than one too few
        candidates.add_boxes(sample.covariate_ranks, fit)
        chosen += _squares(pilot, simple, fit, room // 2)
    path, start = [fit.effect()], len(chosen)
    for residuals in (fit.outcome_residuals, fit.arm_residuals)[: 1 + arm_too]:
        while len(chosen) < start + room and (pair := candidates.best(fit, residuals())):
            term = pair[0] if len(pair) == 1 else Product(pair[0], pair[1], pilot)
            # A product comes with its factors, so that no result depends on where they are centred.
            chosen += [each for each in dict.fromkeys([*pair, term]) if fit.add(1.0 * each(pilot))]
            if len(pair) == 2:
                candidates.add_parent(term)
            path.append(fit.effect())
    used = (len(chosen) - start) / room
    return Selection(sieve.extended(chosen), used, np.ptp(path) / fit.std_error(), confounded)


def _squares(pilot: Block, simple: list[Columns], fit: "_Residuals", room: int) -> list[Columns]:
    """The values' squares that Akaike's criterion keeps. The sieve's, of ranks, miss tails."""
    squares = [Product(each, each, pilot) for each in simple if isinstance(each, Value)]
    columns = np.array([each(pilot) for each in squares]).reshape(-1, len(pilot))
    t_squared, _ = fit.judge(columns, fit.outcome_residuals())
    best = np.argsort(-t_squared, kind="stable")[:room]
    return [squares[k] for k in best if t_squared[k] > tuning.AKAIKE and fit.add(columns[k])]


def _dictionary(sample: Sample) -> list[Columns]:
    """Each covariate's value, rank and steps, or its dummies. Wide data get fewer steps."""
    variables = sample.covariate_ranks
    parts = int(np.clip(tuning.MOST_ENTRIES // max(len(variables), 1) - 1, 1, tuning.STEP_PARTS))
    found: list[Columns] = list(standard_values(sample.about.covariates.variables, sample.pilot))
    for ranks in variables:
        found += [OfRank.standardised(ranks, table) for table in _tables(ranks, parts)]
    return found


def _tables(ranks: Ranks, parts: int) -> list[np.ndarray]:
    tables = list(dummy_tables(ranks).values())
    if is_ordered(ranks):
        edges = sorted(set(ranks.edges(parts)) - {0, ranks.observed})
        tables += [ranks.centred, *(step_table(ranks, edge) for edge in edges)]
    return tables


class _Residuals:
    """The outcome and the arm, regressed on a growing set of columns. Rows carry root weights."""

    def __init__(self, pilot: Block, p: np.ndarray, y: np.ndarray) -> None:
        self.root = np.sqrt(pilot.weights / pilot.weights.mean())
        self._cluster = (
            None if pilot.cluster is None else np.unique(pilot.cluster, return_inverse=True)[1]
        )
        self._stratum = (
            None if pilot.stratum is None else np.unique(pilot.stratum, return_inverse=True)[1]
        )
        p = self._prepared(p)
        p = p[np.einsum("ij,ij->i", p, p) > 1e-12]
        gram = p @ p.T
        kept = independent(gram)
        self.axes = whitener(gram[np.ix_(kept, kept)]) @ p[kept]
        z = assigned(pilot)
        both = self._prepared(np.array([y, z - np.average(z, weights=pilot.weights)]))
        self._y, self._z = self.net(both)
        self._arm_squares = both[1] @ both[1]

    def predicts_the_arm(self, sample: Sample) -> bool:
        explained = 1 - self._z @ self._z / (self._arm_squares + 1e-12)
        statistic = explained * effective_assignments(sample) * len(self.root) / sample.n
        return bool(chdtrc(len(self.axes), max(statistic, 0)) < tuning.CONFOUNDING_LEVEL)

    def _prepared(self, columns: np.ndarray) -> np.ndarray:
        """Net of their strata's means, and times the root weights."""
        if (stratum := self._stratum) is not None:
            sums = sum_by(stratum, stratum.max() + 1, columns.T, self.root**2)
            columns = columns - (sums / np.bincount(stratum, self.root**2)[:, None])[stratum].T
        return columns * self.root

    def net(self, columns: np.ndarray) -> np.ndarray:
        fitted = columns @ self.axes.T @ self.axes
        return np.subtract(columns, fitted, out=fitted)

    def add(self, column: np.ndarray) -> bool:
        """False if the column is a combination of those already in."""
        axis = self.net(self._prepared(column[None])[0])
        if axis @ axis < 1e-6 * len(axis):
            return False
        axis /= np.linalg.norm(axis)
        self.axes = np.vstack([self.axes, axis])
        self._y, self._z = (v - (v @ axis) * axis for v in (self._y, self._z))
        return True

    def effect(self) -> float:
        return float(self._z @ self._y / (self._z @ self._z + 1e-12))

    def std_error(self) -> float:
        parts = self._by_unit((self._z * self.outcome_residuals())[None])
        return float(np.linalg.norm(parts) / (self._z @ self._z + 1e-12) + 1e-12)

    def outcome_residuals(self) -> np.ndarray:
        return self._y - self.effect() * self._z

    def arm_residuals(self) -> np.ndarray:
        return self._z

    def _by_unit(self, parts: np.ndarray) -> np.ndarray:
        cluster = self._cluster
        return parts if cluster is None else sum_by(cluster, cluster.max() + 1, parts.T).T

    def judge(self, columns: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's robust t², which no one unit can make large, and its gain in fit."""
        net = self.net(self._prepared(columns))
        parts, sizes = self._by_unit(net * residuals), np.einsum("ij,ij->i", net, net)
        squares = (sizes > 1e-5 * len(residuals)) * parts.sum(axis=1) ** 2
        return squares / (np.einsum("ij,ij->i", parts, parts) + 1e-12), squares / (sizes + 1e-12)


class _Candidates:
    """Each parent times each entry. The parents are 1, the entries and the chosen products."""

    def __init__(self, pilot: Block, simple: list[Columns], rows: int) -> None:
        self._pilot, self._terms, self._rows = pilot, list(simple), rows
        self._boxes: Boxes | None = None
        # Single precision does for the screen; the shortlist is judged in double.
        self._parents = np.ones((1 + len(simple), len(pilot)), dtype=np.float32)
        for row, entry in zip(self._parents[1:], simple, strict=True):
            row[:] = entry(pilot)
        self._entries = self._parents[1:]
        squares = self._parents**2
        self._sizes = (squares @ squares.T)[:, 1:] + 1e-9
        self._sizes[1:][np.triu_indices(len(simple), 1)] = np.inf  # b·a repeats a·b

    def add_boxes(self, variables: list[Ranks], fit: _Residuals) -> None:
        numbers = [each for each in variables if each.variable.levels is None or len(each) == 2]
        if 2 <= len(numbers) <= tuning.BEST_MANY:
            self._boxes = Boxes(self._pilot, numbers, fit.root)

    def add_parent(self, term: Columns) -> None:
        values = term(self._pilot).astype(np.float32)
        self._terms.append(term)
        self._parents = np.vstack([self._parents, values])
        self._sizes = np.vstack([self._sizes, self._entries**2 @ values**2 + 1e-9])

    def best(self, fit: _Residuals, residuals: np.ndarray) -> list[Columns]:
        """The factors of the best-fitting candidate whose t² beats the search's own luck."""
        scores = self._parents @ (self._entries * (residuals * fit.root).astype(np.float32)).T
        screen, count = (scores**2 / self._sizes).ravel(), np.isfinite(self._sizes).sum()
        size = min(tuning.SHORTLIST, count)
        shortlist = np.sort(np.argpartition(-screen, size - 1)[:size])
        pairs = [
            [self._terms[k] for k in (parent - 1, entry) if k >= 0]
            for parent, entry in zip(*np.divmod(shortlist, len(self._entries)), strict=True)
        ]
        bars = [tuning.SELECTION_BAR * np.log(max(count, self._rows))] * len(pairs)
        if self._boxes:
            pairs.append([self._boxes.best(residuals, fit.axes)])
            bars.append(tuning.BOX_BAR * np.log(len(self._boxes)))
        exact = {
            term: 1.0 * term(self._pilot) for term in {term for pair in pairs for term in pair}
        }
        columns = np.array(
            [exact[p[0]] if len(p) == 1 else exact[p[0]] * exact[p[1]] for p in pairs]
        )
        t_squared, gain = fit.judge(columns, residuals)
        gain *= t_squared > np.array(bars)
        return pairs[int(np.argmax(gain > gain.max() * (1 - 1e-9)))] if gain.any() else []


class Boxes:
    """Candidates that are a span of one variable's ranks, crossed with a span of another's.

    Products of steps at the deciles leave slivers of a region unadjusted, and a sliver can pass for
    an effect. So a box's four edges are fitted. `root` holds the rows' root weights, which the
    residuals and axes given to it carry too.
    """

    def __init__(self, pilot: Block, variables: Sequence[Ranks], root: np.ndarray) -> None:
        self._pilot, self._variables, self._root = pilot, variables, root
        self._edges, parts = (
            [v.edges(tuning.STEP_PARTS) for v in variables],
            range(tuning.STEP_PARTS),
        )
        deciles = np.array(list(map(self._bins, variables, self._edges))) - 1
        marks = deciles[:, None] == np.array(parts)[:, None]
        self._marks = marks.reshape(-1, len(pilot)).astype(np.float32)
        self._ends = np.transpose(np.triu_indices(len(parts) + 1, 1))  # of each span of deciles
        self._spans = np.float32((self._ends[:, :1] <= parts) & (self._ends[:, 1:] > parts))
        self._pairs = np.triu_indices(len(variables), 1)
        mass = self._in_boxes(root**2)
        self._sizes = mass * (1 - mass / len(pilot)) + 1

    def __len__(self) -> int:
        """The number of boxes with their edges at the deciles."""
        return int(self._sizes.size)

    def _bins(self, ranks: Ranks, edges: Sequence[int] | np.ndarray) -> np.ndarray:
        return np.searchsorted(edges, np.arange(len(ranks)), "right")[self._pilot.memo(ranks)]

    def _in_boxes(self, values: np.ndarray) -> np.ndarray:
        """Σ values in each box with its edges at the deciles: pairs by spans by spans."""
        grid = (self._marks * values.astype(np.float32)) @ self._marks.T
        grid = grid.reshape(2 * [len(self._variables), tuning.STEP_PARTS]).transpose(0, 2, 1, 3)
        return self._spans @ grid[self._pairs] @ self._spans.T

    def best(self, residuals: np.ndarray, axes: np.ndarray) -> Region:
        """The best box of deciles, with its spans then moved in turn to fit better."""
        screen = self._in_boxes(residuals * self._root) ** 2 / self._sizes
        pair, *at = np.unravel_index(np.argmax(screen), screen.shape)
        spans = []
        for k, (first, end) in zip(np.transpose(self._pairs)[pair], self._ends[at], strict=True):
            spans.append(Span(self._variables[k], self._edges[k][first], self._edges[k][end]))
        values = np.ascontiguousarray((np.vstack([self._root, residuals, axes]) * self._root).T)
        for turn in (0, 1, 0, 1):
            spans[turn] = self._best_span(spans[turn].ranks, spans[1 - turn], values)
        return Region(tuple(spans))

    def _best_span(self, ranks: Ranks, other: Span, values: np.ndarray) -> Span:
        """The span whose box with `other`, net of the axes, explains most of the residuals."""
        edges = np.unique(ranks.edges(tuning.EDGE_PARTS))
        sums = sum_by(self._bins(ranks, edges), len(edges) + 1, values, 1.0 * other(self._pilot))
        below = sums[:-1].cumsum(axis=0)  # each edge
        mass, total = (below[:, k] - below[:, k, None] for k in (0, 1))
        gram = below[:, 2:] @ below[:, 2:].T
        net = mass - (np.diag(gram) + np.diag(gram)[:, None] - 2 * gram)
        gain = np.where(net > 1, total**2, 0) / np.maximum(net, 1)
        first, end = divmod(int(np.argmax(gain > gain.max() * (1 - 1e-9))), len(edges))
        return Span(ranks, int(edges[first]), int(edges[end]))
