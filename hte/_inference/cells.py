"""Cells of the covariates as features, and the moments that a scan compares over them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hte._engine.blocks import Block
from hte._engine.groups import Groups, sum_by
from hte._engine.plans import Plan, together
from hte._inference import corrections, influence
from hte._inference.scores import Score
from hte._inference.study import Study
from hte._nuisance.basis import Basis
from hte._numerics import tuning
from hte._sample.cells import Family, bundled


class Cells:
    """The cells of some families. Rows are summed within disjoint atoms, and atoms into cells."""

    def __init__(self, families: Sequence[Family], dtype: type = np.float64) -> None:
        self._families, self._bundle_of, self._dtype = families, bundled(families), dtype
        self._bundles = list(dict.fromkeys(self._bundle_of))
        self._starts = np.cumsum([0, *(bundle.atoms for bundle in self._bundles)])

    @cached_property
    def cells(self) -> list[tuple[Family, int]]:
        return [(family, cell) for family in self._families for cell in range(family.size)]

    @cached_property
    def _members(self) -> sparse.csr_array:
        start = dict(zip(self._bundles, self._starts, strict=False))
        atoms, sizes = [], []
        for family, bundle in zip(self._families, self._bundle_of, strict=True):
            members = family.within(bundle)
            atoms.append(start[bundle] + members.nonzero()[1])
            sizes.append(np.count_nonzero(members, axis=1))
        columns, pointers = np.concatenate(atoms), np.cumsum(np.concatenate([[0], *sizes]))
        ones = np.ones(len(columns), dtype=np.float32)
        return sparse.csr_array((ones, columns, pointers), (len(self.cells), self._starts[-1]))

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        sums = np.empty((self._starts[-1], len(values)))
        if len(values) == 0:
            return sums
        values = np.ascontiguousarray(values.T)
        for bundle, start in zip(self._bundles, self._starts, strict=False):
            atoms = block.memo(bundle)
            sums[start : start + bundle.atoms] = sum_by(atoms, bundle.atoms, values, scale)
        return sums

    def by_group(self, block: Block, groups: Groups, values: np.ndarray) -> Any:
        labels, count = block.memo(groups).astype(np.int32), groups.count
        sums = np.empty((self._starts[-1], count, len(values)), self._dtype)
        values = np.ascontiguousarray(values.T, dtype=self._dtype)
        for bundle, start in zip(self._bundles, self._starts, strict=False):
            own = sum_by(block.memo(bundle) * count + labels, bundle.atoms * count, values)
            sums[start : start + bundle.atoms] = own.reshape(bundle.atoms, count, -1)
        return sums

    def finish(self, sums: np.ndarray) -> np.ndarray:
        flat = sums.reshape(len(sums), sums.size // len(sums))
        return (self._members @ flat).reshape(len(self.cells), *sums.shape[1:])

    def counts(self, basis: Basis, groups: Groups) -> Plan["Counts"]:
        def sums(block: Block) -> Iterator[np.ndarray]:
            arms = np.array([~block.z, block.z]) * (1.0 * block.memo(basis.comparable))
            if basis.clusters is None:
                yield self.total(block, arms)[:, None]
            else:
                yield self.by_group(block, groups, arms)

        def finish(total: np.ndarray) -> Counts:
            counts = self.finish(total)
            rows = counts.sum(axis=1, dtype=float)
            usable = rows.min(axis=1) >= tuning.CELL_ROWS
            if basis.clusters is not None:
                usable &= np.count_nonzero(counts, axis=1).min(axis=1) >= tuning.CELL_CLUSTERS
            return Counts(rows, np.flatnonzero(usable | [not f.cuts for f, _ in self.cells]))

        return Plan(sums, finish)


@dataclass(frozen=True)
class Counts:
    rows: np.ndarray  # cells by arms
    usable: np.ndarray  # the cells with enough of both arms; everyone's always stays


@dataclass(frozen=True)
class Moments:
    """A score's totals in the usable cells. Arrays end in cells by responses."""

    cells: list[tuple[Family, int]]
    share: np.ndarray  # of everyone's information, were all errors alike
    total: np.ndarray
    by_group: np.ndarray
    # The total's second and third moments, from both arms' residuals as if rows were independent.
    pooled: np.ndarray
    variance: np.ndarray  # the same, with a small cell's drawn towards everyone's
    third: np.ndarray
    plain: np.ndarray | None = None  # the doubly robust totals, beside those weighted by precision


def cell_moments(study: Study, score: Score, families: Sequence[Family]) -> Plan[Moments]:
    """The first family's cells must make up everyone."""
    model, width, refit = score.model, score.model.coefficients.shape[1], score.refits_baseline
    atoms = sum(family.atoms for family in families) + refit * len(model.regression)
    most = np.clip(tuning.SCAN_SUMS // (atoms * width), tuning.FEWEST_GROUPS, tuning.MOST_GROUPS)
    groups, precise = study.groups(int(most)), model.basis.precision is not None
    # Single precision will do for sums that only make draws.
    cells = Cells(families, np.float32 if width > 2 and not model.basis.clusters else np.float64)

    plain = study.effect_score if precise else None

    def spreads(block: Block) -> Iterator[np.ndarray]:
        e, typical = block.memo(score.errors), score.factors(block).typical
        if score.target != "overlap":  # the residual from one regression for both arms
            e = e + block.memo(score.propensity.residuals) * block.memo(model.effects)
        pooled, p = typical * e, score.propensity(block)
        square = typical * typical
        sizes = [square / model.basis.weights(block), square, square / block.weights]
        yield cells.total(block, np.array(sizes[: 1 if block.weight is None else 3]))
        yield cells.total(block, pooled * pooled, 1 / block.weights)
        cubes = pooled * pooled * pooled if refit else pooled[:0]  # negligible in a large sample
        yield cells.total(block, cubes, (1 - 2 * p) / np.sqrt(p * (1 - p)))
        yield cells.total(block, plain(block)[:1]) if plain else 0

    def finish(found: list[Any]) -> Moments:
        counts, sums, (sizes, squares, third, unweighted) = found
        sizes, squares, keep = cells.finish(sizes), cells.finish(squares), counts.usable
        signal = noise = sizes[:, :1]  # as ω σ² = 1
        if sizes.shape[1] > 1:
            # Squared weights would make the scale move with the moment when sampling depends on
            # y. So each row is weighted once, and the cell's sum by the cell's own Kish factor.
            squares *= sizes[:, 1:2] / np.maximum(sizes[:, 2:], 1e-300)
            noise = signal if precise else sizes[:, 1:2]
        information = signal**2 / np.maximum(noise, 1e-300)
        everyone = slice(families[0].size)
        expected = noise[keep] / noise[everyone].sum() * squares[everyone].sum(axis=0)
        rows, variance = counts.rows[keep].min(axis=1), squares[keep]
        return Moments(
            [cells.cells[k] for k in keep],
            np.minimum(information[keep, 0] / information[everyone].sum(), 1),
            sums.total[keep],
            sums.by_group if len(keep) == len(cells.cells) else sums.by_group[:, keep],
            variance,
            corrections.pulled_variance(variance, expected, rows),
            cells.finish(third)[keep] if refit else 0 * variance,
            cells.finish(unweighted)[keep] if plain else None,
        )

    plans = cells.counts(model.basis, groups), influence.by_group(score, cells, groups)
    return together(*plans, Plan(spreads, lambda *totals: totals)).then(finish)
