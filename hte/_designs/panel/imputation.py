"""The imputation estimator of Borusyak, Jaravel and Spiess (2024), as a loading for each row.

A regression on the basis P, with an intercept for each group, is fitted to some *fitted* rows. It
predicts what some *target* rows' outcomes would have been, and the estimate is their mean excess
over that. It is linear in the outcomes, Σ l y / Σ (the targets' weights), where

    l = 1                                for a target row,
    l = -(m / m₀  +  P̃' A⁻¹ b)           for a fitted row.

P̃ is P net of its mean over the group's fitted rows, A is the fitted rows' Σ P̃ P̃', and b is the
targets' Σ P̃. The group's target and fitted rows have the weights m and m₀.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hte._designs.panel.events import Contrasts
from hte._engine.blocks import Block, Columns
from hte._engine.grouped import BootstrapClusters, sum_by
from hte._engine.passes import Rows, Steps
from hte._errors import DataError, listed
from hte._inference.study import Study
from hte._nuisance.basis import Basis
from hte._nuisance.sieve import Sieve
from hte._numerics import tuning
from hte._numerics.regression import weighted_gram

FITTED, UNUSED = 0, 1  # a row's part; from 2 on, it is a target of the estimate `part - 2`


def group_of(block: Block) -> np.ndarray:
    assert block.carried is not None
    return block.carried[0].astype(np.intp)


def period_of(block: Block) -> np.ndarray:
    assert block.carried is not None
    return block.carried[1].astype(np.intp)


@dataclass(frozen=True, eq=False)
class Layout:
    """Which rows are fitted, and which are the targets of each of `count` estimates."""

    table: np.ndarray  # groups by periods
    count: int

    def __call__(self, block: Block) -> np.ndarray:
        return self.table[block.memo(group_of), block.memo(period_of)]


class _Sums(NamedTuple):
    """Weighted sums of [P; y], whose first row is the constant."""

    gram: np.ndarray  # of the fitted rows
    by_group: np.ndarray  # of the same
    by_part: np.ndarray
    mass: np.ndarray  # the weight alone, groups by parts


class Imputation:
    """The pass that fits the regression."""

    def __init__(self, basis: Basis[Sieve], layout: Layout) -> None:
        self._basis, self._layout = basis, layout

    def sums(self, block: Block) -> _Sums:
        part, group, weight = block.memo(self._layout), block.memo(group_of), block.weights
        groups, parts = len(self._layout.table), self._layout.count + 2
        p, fitted = np.vstack([self._basis(block), self._basis.outcome(block)]), part == FITTED
        return _Sums(
            weighted_gram(p, weight * fitted),
            sum_by(group, groups, p.T, weight * fitted),
            sum_by(part, parts, p.T, weight),
            np.bincount(group * parts + part, weight, groups * parts).reshape(groups, parts),
        )

    def conclude(self, sums: _Sums) -> "Imputation":
        fitted, self._targets = np.maximum(sums.mass[:, [FITTED]], 1e-300), sums.mass[:, 2:]
        means = sums.by_group / fitted
        within, b = sums.gram - sums.by_group.T @ means, sums.by_part[2:] - self._targets.T @ means
        # The pseudo-inverse of A, on the scale of the columns before their means were taken out.
        used = self._basis.shared
        scale = np.diag(self._basis.grams.sum(axis=0))[used] ** -0.5
        values, axes = np.linalg.eigh(within[np.ix_(used, used)] * np.outer(scale, scale))
        root = axes[:, values > 1e-10] * scale[:, None] / np.sqrt(values[values > 1e-10])
        # The columns of both tables: each estimate's loading on a fitted row, then the fitted y.
        self._slopes = np.zeros((self._basis.size, len(b) + 1))
        self._slopes[used] = root @ (root.T @ np.vstack([-b, within[-1]])[:, used].T)
        self._levels = np.hstack([-self._targets / fitted, means[:, [-1]]])
        self._levels -= means[:, :-1] @ self._slopes

        left = (b[:, :-1] + self._slopes[:, :-1].T @ within[:-1, :-1])[:, used]
        lost = np.abs(left).max(axis=0) > 1e-6 * self._targets.sum()
        self.unbalanced = used[lost]  # columns that the fitted rows cannot tell for the targets
        linear = np.flatnonzero(self._basis.terms.orders == 1)
        self._fixed = int(np.sum(np.diag(within)[linear] < 1e-8 * np.diag(sums.gram)[linear]))
        self._rank = root.shape[1] + int(np.count_nonzero(sums.mass[:, FITTED]))
        return self

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Rows by estimates, the loadings l; and each row's outcome less its prediction."""
        part = block.memo(self._layout)
        found = self._basis(block).T @ self._slopes + self._levels[block.memo(group_of)]
        loadings, target = found[:, :-1] * (part == FITTED)[:, None], np.flatnonzero(part >= 2)
        loadings[target, part[target] - 2] = 1
        return loadings, self._basis.outcome(block)[0] - found[:, -1]

    def contrasts(self, study: Study, untreated_groups: int) -> Steps[Contrasts]:
        """Each estimate's sums by independent unit, in the outcome's own units."""
        pools = BootstrapClusters(study.sample.units, 0, tuning.EVENT_UNITS)
        count, parts = self._layout.count, self._layout.count + 2

        def sums(block: Block) -> list[np.ndarray]:
            (loadings, u), unit, part = self(block), pools(block), block.memo(self._layout)
            weight, own = block.weights, self._targets[block.memo(group_of)] > 0
            by_part = unit * parts + part
            treated, mass = (
                np.bincount(by_part, values, pools.count * parts).reshape(-1, parts)[:, 2:]
                for values in (weight * u, weight)
            )
            untreated = sum_by(unit, pools.count, loadings, weight * u * (part == FITTED))
            sizes = [sum_by(unit, pools.count, np.abs(loadings) * v, weight) for v in (~own, own)]
            rows = np.bincount(part, minlength=parts)
            return [np.array([untreated, treated]), np.array(sizes), mass, rows]

        totals, sizes, mass, rows = yield sums
        # The period's effects, and their slopes in what is fixed within groups, rest on the groups.
        units, fitted = rows[FITTED], self._rank
        if study.sample.n_clusters and study.sample.n_clusters <= len(self._targets):
            units, fitted = untreated_groups, 1 + self._fixed
        restore = np.full(count, np.sqrt(units / max(units - fitted, 1)))
        return Contrasts(study.outcome.scale * totals, sizes, mass, restore, rows[2:])


def representer(layout: Layout) -> Callable[[Rows, Basis[Sieve]], Columns]:
    """For `Controls`: the loadings of the one estimate of `layout`, on any basis."""

    def fit(rows: Rows, basis: Basis[Sieve]) -> Columns:
        found, columns = rows.run(Imputation(basis, layout)), basis.terms.columns
        if names := [
            columns[j].name for j in found.unbalanced if j < len(columns) and columns[j].name
        ]:
            raise DataError(
                f"The untreated rows cannot tell what {listed(names)} does to the outcome, since "
                "it varies only among the treated rows, or only with the group and the period. "
                "Take it out of the formula, merge its rare levels, or filter out their rows."
            )
        return lambda block: found(block)[0][:, 0]

    return fit
