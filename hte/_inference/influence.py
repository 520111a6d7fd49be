"""Each unit's part in an estimate's error: the source of every standard error, draw and band.

Every estimate and default statistic is built from totals T = Σ f · score, for features f of the
covariates. Row i's influence on T is

    f_i (t_i effect_i + h_i e_i)  +  S Z_i weight_i e_i,        S = (∂T/∂coefficients) @ bread.

The first term is the row's own. The second comes through the model, whose instruments are Z.
`by_group` adds this up within groups, for draws. `by_row` gives it whole, for variances.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from hte._engine.blocks import Block, Columns
from hte._engine.groups import Groups, meat, outer_sum, products_by
from hte._engine.plans import Plan
from hte._inference.scores import Score
from hte._nuisance.arms import arm_grams
from hte._nuisance.models import Model
from hte._numerics import products
from hte._numerics.resampling import batches


class Features(Protocol):
    """Functions of the covariates. Their sums have the features, or their atoms, first."""

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        """Σ f · scale · values."""

    def by_group(self, block: Block, groups: Groups, values: np.ndarray) -> Any:
        """The same within each group: features by groups by values."""

    def finish(self, sums: Any) -> np.ndarray:
        """The features' sums, from the total over all blocks of either of the above."""


@dataclass(frozen=True, eq=False)
class Dense:
    """Features given as columns."""

    columns: Columns

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        f = block.memo(self.columns)
        if len(f) > len(values):
            return products.moments(f, values if scale is None else values * scale)
        return products.moments(values, f if scale is None else f * scale).T

    def by_group(self, block: Block, groups: Groups, values: np.ndarray) -> Any:
        sums = products_by(block.memo(groups), groups.count, values, block.memo(self.columns))
        return sums.transpose(2, 0, 1)

    def finish(self, sums: Any) -> np.ndarray:
        return sums


@dataclass(frozen=True, eq=False)
class Products:
    """Products of pairs of 0/1 columns, summed from the columns themselves.

    Twenty columns have 190 products, and a row is in few of them.
    """

    marks: Columns  # boolean
    first: np.ndarray
    second: np.ndarray

    def columns(self, block: Block) -> np.ndarray:
        marks = block.memo(self.marks)
        return (marks[self.first] & marks[self.second]).astype(float)

    def _by_rows(self, block: Block) -> np.ndarray:
        return np.ascontiguousarray(block.memo(self.marks).T).astype(float)

    def total(self, block: Block, values: np.ndarray, scale: np.ndarray | None = None) -> Any:
        if len(values) > products.FEW:
            return Dense(self.columns).total(block, values, scale)
        marks, f = block.memo(self.marks), block.memo(self._by_rows).T
        values = values if scale is None else values * scale
        sums = [products.moments(f, marks * each)[self.first, self.second] for each in values]
        return np.reshape(sums, (len(values), len(self.first))).T

    def by_group(self, block: Block, groups: Groups, values: np.ndarray) -> Any:
        marks, f = block.memo(self.marks), block.memo(self._by_rows)
        counts, width = marks.sum(axis=0, dtype=np.int32), len(marks)
        # A mark's place is row * width + mark; its label is group * width + mark.
        shifts = (block.memo(groups) - np.arange(len(block))) * width
        labels = (np.flatnonzero(marks.T) + shifts.repeat(counts)).astype(np.int32)
        pointers = np.append(0, np.cumsum(counts)).astype(np.int32)
        shape, pairs = (groups.count * width, len(block)), self.first * width + self.second
        out = np.empty((len(values), groups.count, len(pairs)))
        for own, each in zip(out, values, strict=True):
            sums = sparse.csc_array((each.repeat(counts), labels, pointers), shape) @ f
            sums.reshape(groups.count, -1).take(pairs, axis=1, out=own, mode="clip")
        return out.T

    def finish(self, sums: Any) -> np.ndarray:
        return sums


@dataclass(frozen=True)
class Influence:
    """Totals, features by responses, and in front of those each group's influence on them."""

    total: np.ndarray
    by_group: np.ndarray


def derivative(score: Score, features: Features, block: Block) -> list[Any]:
    """∂T/∂β and ∂T/∂γ, for the baseline's coefficients and the effect's."""
    (t, h, _), model = score.factors(block), score.model
    baseline, effect = block.memo(model.columns)
    baseline = baseline if score.refits_baseline else baseline[:0]
    on_baseline = features.total(block, baseline, -h)
    on_effect = features.total(block, effect, t - h * model.regressor(block))
    if model.basis.absorbed:  # the strata's effects move with the coefficients
        on_effect += features.total(block, model.effect_means(block, False), h)
        if score.refits_baseline:
            on_baseline += features.total(block, model.baseline_means(block), h)
    return [on_baseline, on_effect]


def sensitivity(score: Score, *derivatives: np.ndarray) -> np.ndarray:
    """S: features by the model's equations, less the baseline's if it is not refitted."""
    skipped = 0 if score.refits_baseline else len(score.model.regression.shared)
    return np.hstack(derivatives) @ score.model.bread[skipped:, skipped:]


def by_group(score: Score, features: Features, groups: Groups) -> Plan[Influence]:
    """One pass. The influence is linear in S, so S can be applied after the rows are summed."""
    model = score.model

    def sums(block: Block) -> Iterator[Any]:
        own = features.by_group(block, groups, score(block, score.errors))
        # With uncorrected residuals, the groups' sums already hold the total.
        plain = score.errors == model.residuals and own.dtype == float
        yield own.sum(axis=1) if plain else features.total(block, score(block))
        yield own
        yield from derivative(score, features, block)
        baseline, effect = block.memo(model.columns)
        z = model.instrument(block) * effect
        if model.basis.absorbed:
            z -= model.effect_means(block, True)
            baseline = baseline - model.baseline_means(block) if score.refits_baseline else baseline
        errors = model.basis.weights(block) * block.memo(score.errors)
        for each in (baseline, z) if score.refits_baseline else (z,):
            yield products_by(block.memo(groups), groups.count, each, errors)

    def finish(total: Any, own: Any, on_baseline: Any, on_effect: Any, *sums: Any) -> Influence:
        s = sensitivity(score, features.finish(on_baseline), features.finish(on_effect))
        parts = features.finish(own).transpose(1, 0, 2)
        errors = np.concatenate(sums, axis=1)
        for some in batches(groups.count if s.size else 0, 1 + 2**20 // parts[0].size):
            parts[some] += np.tensordot(s, errors[some], (1, 1)).transpose(1, 0, 2)
        return Influence(features.finish(total), parts)

    return Plan(sums, finish)


def through_fit(model: Model, block: Block, s: np.ndarray) -> np.ndarray:
    """S Z weight: how much of each row's error reaches each total through the model."""
    return model.basis.weights(block) * model.along_instruments(block, s.T)


def by_row(score: Score, block: Block, f: np.ndarray, s: np.ndarray) -> tuple[Any, Any]:
    """The influence, features by responses by rows, and the weight of each row's error in it."""
    t, h, _ = score.factors(block)
    loadings = f * h + through_fit(score.model, block, s)
    influence = loadings[:, None] * block.memo(score.errors)
    influence += (f * t)[:, None] * block.memo(score.model.effects)
    return influence, loadings


def coefficient_variance(model: Model, last: int, errors: Columns) -> Plan[np.ndarray]:
    """The sandwich for a least-squares model's `last` coefficients: the case f = 0, S = bread."""
    s = model.bread[-last:]

    def sums(block: Block) -> Iterator[Any]:
        e, p = errors(block)[0], model.basis(block)
        if block.cluster is None and last > len(p) / 3:  # the same sum, in the cheaper order
            yield s @ model.regression.lifted(arm_grams(block, p, (block.weights * e) ** 2)) @ s.T
        else:
            yield outer_sum(block, through_fit(model, block, s) * e)

    return Plan(sums, meat)
