"""Adjustment terms chosen from the data, by double selection on the pilot rows.

Each model gets every term that predicts either the outcome or the arm, so a confounder that is
missed must be weak in both.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import sum_by
from hte._input.ranks import Ranks
from hte._input.sample import Sample
from hte._nuisance import atoms
from hte._nuisance.atoms import OfRank, Product
from hte._nuisance.boxes import Boxes
from hte._nuisance.ladder import Ladder
from hte._nuisance.ladder_length import distinct_rows
from hte._nuisance.propensity import effective_assignments
from hte._numerics import tuning
from hte._numerics.regression import independent, whitener


@dataclass(frozen=True)
class Selection:
    """The ladder with the chosen terms, and two signs that the search left something behind."""

    ladder: Ladder
    room_used: float = 0.0  # the share of the terms allowed
    movement: float = 0.0  # of the arm's coefficient as the terms went in, in standard errors


def select_terms(sample: Sample, ladder: Ladder, y: np.ndarray, arm_too: bool) -> Selection:
    """Terms beyond the ladder that predict `y` given the arm, then those that predict it."""
    pilot, simple = sample.pilot, _atoms(sample)
    rows = np.minimum(pilot.arm_sizes, distinct_rows(sample))
    room = min(tuning.MOST_CHOSEN, rows.min() // tuning.ROWS_A_TERM)
    if not simple or not room:
        return Selection(ladder)
    fit, candidates = _Fit(pilot, pilot.memo(ladder), y), _Candidates(pilot, simple, rows.sum())
    chosen: list[Columns] = []
    if arm_too and fit.predicts_the_arm(sample):  # then a term too many costs less than one too few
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
    return Selection(ladder.extended(chosen), used, np.ptp(path) / fit.std_error())


def _squares(pilot: Block, simple: list[Columns], fit: "_Fit", room: int) -> list[Columns]:
    """The values' squares that Akaike's criterion keeps. The ladder's, of ranks, miss tails."""
    squares = [Product(each, each, pilot) for each in simple if isinstance(each, atoms.Value)]
    columns = np.array([each(pilot) for each in squares]).reshape(-1, len(pilot))
    t_squared, _ = fit.judge(columns, fit.outcome_residuals())
    best = np.argsort(-t_squared, kind="stable")[:room]
    return [squares[k] for k in best if t_squared[k] > tuning.AKAIKE and fit.add(columns[k])]


def _atoms(sample: Sample) -> list[Columns]:
    """Each covariate's value, rank and steps, or its dummies. Wide data get fewer steps."""
    variables = sample.covariate_ranks
    parts = int(np.clip(tuning.MOST_ATOMS // max(len(variables), 1) - 1, 1, tuning.STEP_PARTS))
    found: list[Columns] = list(atoms.values(sample.about.covariates.variables, sample.pilot))
    for ranks in variables:
        found += [OfRank.standardised(ranks, table) for table in _tables(ranks, parts)]
    return found


def _tables(ranks: Ranks, parts: int) -> list[np.ndarray]:
    tables = list(atoms.dummies(ranks).values())
    if atoms.is_ordered(ranks):
        edges = sorted(set(ranks.edges(parts)) - {0, ranks.observed})
        tables += [ranks.centred, *(atoms.step(ranks, edge) for edge in edges)]
    return tables


class _Fit:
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
        both = self._prepared(np.array([y, pilot.z - np.average(pilot.z, weights=pilot.weights)]))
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
    """Each parent times each atom. The parents are 1, the atoms, and the products chosen so far."""

    def __init__(self, pilot: Block, simple: list[Columns], rows: int) -> None:
        self._pilot, self._terms, self._rows = pilot, list(simple), rows
        self._boxes: Boxes | None = None
        # Single precision does for the screen; the shortlist is judged in double.
        self._parents = np.ones((1 + len(simple), len(pilot)), dtype=np.float32)
        for row, atom in zip(self._parents[1:], simple, strict=True):
            row[:] = atom(pilot)
        self._atoms = self._parents[1:]
        squares = self._parents**2
        self._sizes = (squares @ squares.T)[:, 1:] + 1e-9
        self._sizes[1:][np.triu_indices(len(simple), 1)] = np.inf  # b·a repeats a·b

    def add_boxes(self, variables: list[Ranks], fit: _Fit) -> None:
        numbers = [each for each in variables if each.variable.levels is None or len(each) == 2]
        if 2 <= len(numbers) <= tuning.BEST_MANY:
            self._boxes = Boxes(self._pilot, numbers, fit.root)

    def add_parent(self, term: Columns) -> None:
        values = term(self._pilot).astype(np.float32)
        self._terms.append(term)
        self._parents = np.vstack([self._parents, values])
        self._sizes = np.vstack([self._sizes, self._atoms**2 @ values**2 + 1e-9])

    def best(self, fit: _Fit, residuals: np.ndarray) -> list[Columns]:
        """The factors of the best-fitting candidate whose t² beats the search's own luck."""
        scores = self._parents @ (self._atoms * (residuals * fit.root).astype(np.float32)).T
        screen, count = (scores**2 / self._sizes).ravel(), np.isfinite(self._sizes).sum()
        size = min(tuning.SHORTLIST, count)
        shortlist = np.sort(np.argpartition(-screen, size - 1)[:size])
        pairs = [
            [self._terms[k] for k in (parent - 1, atom) if k >= 0]
            for parent, atom in zip(*np.divmod(shortlist, len(self._atoms)), strict=True)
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
