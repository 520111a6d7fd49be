"""Sums of scores within cells and groups: what the scan test maximises over."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block
from hte._engine.groups import MOST_GROUPS, Groups, sum_by
from hte._inference.study import Study
from hte._models.scores import Scores
from hte._nuisance import regression
from hte._sample.cells import Family, bundled

ROWS_AN_ARM = 10
CLUSTERS_AN_ARM = 5
PRIOR_ROWS = 40
# Groups are as many as keep the array of groups by atoms by responses to about this size.
BUDGET = 2_000_000
FEWEST_GROUPS = 256


@dataclass(frozen=True)
class Moments:
    """One family's usable cells. Arrays end in cells by responses."""

    family: Family
    cells: np.ndarray
    share: np.ndarray  # of everyone's variance, were all errors alike
    total: np.ndarray
    by_group: np.ndarray
    # The total's second and third moments, from both arms' residuals as if rows were independent.
    variance: np.ndarray
    third: np.ndarray


@dataclass(frozen=True)
class Counts:
    """How many rows and clusters of each arm lie in each cell."""

    groups: Groups
    clustered: bool

    def of(self, block: Block, family: Family, atom: np.ndarray, used: np.ndarray) -> np.ndarray:
        labels, count = block.z.astype(np.intp), 2
        if self.clustered:
            labels, count = 2 * block.memo(self.groups) + labels, 2 * self.groups.count
        labels = labels * family.atoms + atom
        counts = np.bincount(labels if used.all() else labels[used], None, count * family.atoms)
        return counts.reshape(-1, 2, family.atoms)

    def usable(self, counts: np.ndarray, family: Family, members: np.ndarray) -> np.ndarray:
        """The cells with enough of both arms; everyone's cell always stays."""
        in_cells = counts @ members.T
        enough = in_cells.sum(axis=0).min(axis=0) >= ROWS_AN_ARM
        if self.clustered:
            enough &= np.count_nonzero(in_cells, axis=0).min(axis=0) >= CLUSTERS_AN_ARM
        return np.flatnonzero(enough | (not family.cuts))


def cell_moments(
    study: Study, scores: Scores, families: Sequence[Family], width: int
) -> tuple[Groups, list[Moments]]:
    """The moments of `width` responses. The first family's cells must make up everyone."""
    basis, assignment = scores.basis, study.assignment()
    # The pooled score is insensitive to its regression, so in a large sample the part of its
    # error that comes through the regression is negligible, and so is its skewness.
    refit = not scores.pooled or study.leverage_matters(basis)
    atoms = sum(family.atoms for family in families) + refit * len(scores.fit)
    groups = study.groups(int(np.clip(BUDGET // (atoms * width), FEWEST_GROUPS, MOST_GROUPS)))
    counts = Counts(groups, study.sample.n_clusters is not None)
    bundle_of = bundled(families)
    bundles = list(dict.fromkeys(bundle_of))
    weights = study.sample.pilot.weights
    kish = weights @ weights / weights.sum()
    ends = 1 + width * np.arange(4)
    single = np.float32 if width > 2 and not counts.clustered else np.float64

    def sums(block: Block) -> Iterator[np.ndarray]:
        t, h, typical = block.memo(scores.factors)
        e, labels = block.memo(scores.unshrunk), block.memo(groups)
        influence = np.multiply(e.T, h[:, None], order="C", dtype=single)
        # Columns: the size, then variances, totals, third moments and the fit's imbalance.
        plain = np.empty((len(block), 1 + 2 * width + refit * (width + len(scores.fit))))
        size, variance, total, third, imbalance = np.vsplit(plain.T, ends)
        if scores.pooled:
            pooled = typical * e
        else:
            influence += (t * block.memo(scores.effects)).T
            pooled = typical * (e + block.memo(assignment.surprise) * block.memo(scores.effects))
        if refit:
            x, p = scores.fit.whiten(block, basis(block)), assignment.chance(block)
            yield regression.spread(labels, groups.count, x).T @ (block.weights * e).T
            third[:] = pooled * pooled * pooled * ((1 - 2 * p) / np.sqrt(p * (1 - p)))
            imbalance[:] = -h * x
            if not scores.pooled:
                imbalance += t * ((scores.fit.whitened[1] - scores.fit.whitened[0]) @ basis(block))
        # Squared weights would make the scale move with the moment when sampling depends on y.
        steady = kish / block.weights
        size[:] = steady * typical**2
        np.multiply(np.square(pooled, out=pooled), steady, out=variance)
        del pooled
        total[:] = scores(block)
        for bundle in bundles:
            atom = bundle(block)
            yield counts.of(block, bundle, atom, block.memo(basis.comparable))
            yield sum_by(atom, bundle.atoms, plain)
            yield sum_by(atom * groups.count + labels, bundle.atoms * groups.count, influence)

    totals = study.rows.total(sums)
    errors = totals.pop(0).reshape(groups.count, -1, width).astype(single) if refit else None
    everyone = totals[1].sum(axis=0)
    by_bundle = {bundle: [totals.pop(0) for _ in range(3)] for bundle in bundles}
    found = []
    for family, bundle in zip(families, bundle_of, strict=True):
        (count, plain, grouped), members = by_bundle[bundle], family.within(bundle)
        cells = counts.usable(count, family, members)
        if len(cells) == 0:
            continue
        members = members[cells]
        size, variance, total, third, imbalance = np.hsplit(members @ plain, ends)
        if errors is None:
            third = np.zeros_like(variance)
        by_group = members.astype(single) @ grouped.reshape(bundle.atoms, -1)
        by_group = by_group.reshape(-1, groups.count, width).transpose(1, 0, 2).copy()
        if errors is not None:
            by_group += imbalance.astype(single) @ errors
        # A small cell's variance is noisy, so it is drawn towards its share of everyone's. Some
        # pull always stays: where a response hardly varies, residuals are only the fit's misfit.
        share, rows = size / everyone[0], (count.sum(axis=0) @ members.T).min(axis=0)
        pull = np.maximum(PRIOR_ROWS / (PRIOR_ROWS + rows), 0.1)[:, None]
        variance = (1 - pull) * variance + pull * share * everyone[1 : 1 + width]
        found.append(Moments(family, cells, share[:, 0], total, by_group, variance, third))
    return groups, found
