"""The basis P with its sums of squares, and which of its columns each regression can use.

Strata are fixed effects: every column of a regression is taken net of its stratum's mean. The means
stay in tables, and sums of squares are corrected by them. A trace of each mean is left in, so that
a column which is constant within strata is harmless, not singular. Without strata the tables are
empty and nothing is taken out, so no fit needs to ask whether there are any.

Sums are kept by arm. If what was assigned is a quantity d, a row counts 1 - d in the first arm and
d in the second, and the same formulas give the regression on P and d P.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from hte._engine.blocks import BLOCK_ROWS, Block, Columns
from hte._engine.grouped import ClusterSums
from hte._engine.passes import Rows
from hte._errors import DataError, Unsupported, counted, listed
from hte._input.sample import Controls, Metadata, Sample
from hte._nuisance.responses import Outcome
from hte._nuisance.sieve import CHOSEN, PAIRS
from hte._numerics import tuning
from hte._numerics.regression import (
    NO_COLUMNS,
    Regression,
    cross_products,
    design_gram,
    independent,
    weighted_gram,
)
from hte._numerics.resampling import batches


def stratum_sums(block: Block, values: np.ndarray, weight: np.ndarray | None) -> ClusterSums | None:
    """A block's weighted sums by stratum and arm; `stratum_table` finishes their total."""
    if block.stratum is None:
        return None
    if (d := block.amount) is None:
        return ClusterSums.of(2 * block.stratum + block.z, values.T, weight)
    shares = np.concatenate([1 - d, d]) * (1 if weight is None else np.tile(weight, 2))
    labels = np.concatenate([2 * block.stratum, 2 * block.stratum + 1])
    return ClusterSums.of(labels, np.tile(values, 2).T, shares)


def stratum_table(total: ClusterSums | None, width: int) -> np.ndarray:
    """Arms by strata by values."""
    if total is None:
        return np.zeros((2, 0, width))
    values, labels = total.values, total.labels
    if len(labels) < (cells := (labels[-1] | 1) + 1):  # a design's own fixed effect has one arm
        values = np.zeros((cells, width))
        values[labels] = total.values
    return values.reshape(len(values) // 2, 2, width).transpose(1, 0, 2)


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """`sums` are those of the basis P, whose first column is the constant."""

    sums: np.ndarray

    def __len__(self) -> int:
        return self.sums.shape[1]

    @cached_property
    def mass(self) -> np.ndarray:
        return self.sums[:, :, :1].sum(axis=0)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What the means take from the cross-product of two sets of columns, given their sums."""
        if first.shape[1] < second.shape[1]:
            return self.between(second, first).T
        return (1 - tuning.TRACE**2) * (first.T @ (second / self.mass))

    @cached_property
    def grams(self) -> np.ndarray | None:
        """`between` for each pair of arms."""
        if not len(self):
            return None
        size = self.sums.shape[2]
        found = np.zeros((2 * size, 2 * size))
        for some in batches(len(self), BLOCK_ROWS):
            both = np.hstack(list(self.sums[:, some])) / np.sqrt(self.mass[some])
            found += both.T @ both
        return (1 - tuning.TRACE**2) * found.reshape(2, size, 2, size).transpose(0, 2, 1, 3)

    def demeaned(self, block: Block, columns: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """`columns` net of their means, given their `sums` in each row's own stratum."""
        sums *= (tuning.TRACE - 1) / self.mass[block.stratum]
        return np.add(sums.T, columns, out=sums.T)


# Each arm's sums of squares, and the basis


def arm_grams(block: Block, p: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    if (d := block.amount) is not None:
        weight = np.ones(len(block)) if weight is None else weight
        lowest = d.min(initial=0)  # a symmetric product is quicker, and needs positive weights
        plain, above, squares = (weighted_gram(p, weight * v) for v in (1, d - lowest, d * d))
        cross = above + lowest * plain
        return np.array([plain - cross, cross - squares, squares])
    return np.array(
        [weighted_gram(p[:, arm], None if weight is None else weight[arm]) for arm in block.arms]
    )


def arm_moments(
    block: Block, p: np.ndarray, values: np.ndarray, weight: np.ndarray | None
) -> np.ndarray:
    """Each arm's weighted sums of P times `values`: arms by terms by values."""
    values = values if weight is None else values * weight
    if (d := block.amount) is not None:
        return np.array([cross_products(p, values * share) for share in (1 - d, d)])
    return np.array([cross_products(p[:, arm], values[:, arm]) for arm in block.arms])


def determined(about: Metadata, by: str, cutoff: float | None = None) -> DataError:
    """A `cutoff` is the value of the covariate `by` that parts the arms."""
    running = 'running="column" and cutoff='
    if cutoff is not None and "(" not in by:
        running = f"running={by!r}, cutoff={cutoff:.15g}"
    leave_out = (
        " A leave-out share reveals it when clusters treat a fixed number; use the plain share."
    )
    return DataError(
        f"{about.assignment!r} is determined by {by}: the arms do not overlap, so no treated row "
        "has an untreated row like it and trim= would leave nothing. Remove the covariate if it "
        "is a copy or a result of the treatment, or the unit by which it was assigned. If it "
        "starts at a cut-off, this is a regression discontinuity: take it out and pass "
        f"{running}. If it is a group or a period in a difference in differences, take it out and "
        'pass panel=("unit", "period"), or cross_sections=("group", "period") if other people are '
        "seen in each period." + leave_out * (about.exposure is not None)
    )


class Terms(Protocol):
    """A sieve, or a paper's power series."""

    orders: np.ndarray

    def __len__(self) -> int: ...

    def __call__(self, block: Block) -> np.ndarray: ...


T = TypeVar("T", bound=Terms, covariant=True)


class WithControls:
    """Some terms, then a design's controls, then its curve. Only the terms meet the arm."""

    def __init__(self, terms: Terms, controls: Controls, pilot: Block) -> None:
        self._terms, self._controls, some = terms, controls, pilot.take(slice(2))
        self._formula = np.flatnonzero(terms.orders <= 1)  # with the constant
        size, bends = len(self(some)), len(controls.curve(some)) if controls.curve else 0
        self.orders = np.append(terms.orders, np.full(size - len(terms), CHOSEN))
        self.curve = np.arange(size - bends, size)

    def __len__(self) -> int:
        return len(self.orders)

    def __call__(self, block: Block) -> np.ndarray:
        p, controls = block.memo(self._terms), self._controls
        found = [p, *([controls.columns(block)] if controls.columns else [])]
        if controls.crossed:
            found += [column * p[self._formula] for column in controls.crossed(block)]
        return np.vstack([*found, *([controls.curve(block)] if controls.curve else [])])


class CrossProductSums(NamedTuple):
    products: np.ndarray
    by_stratum: ClusterSums | None


class CrossProducts(NamedTuple):
    """Weighted sums of some responses, which come last in both arrays."""

    products: np.ndarray  # with each term of the basis: arms by terms by responses
    by_stratum: np.ndarray

    @classmethod
    def of(cls, sums: CrossProductSums) -> "CrossProducts":
        return cls(
            sums.products, stratum_table(sums.by_stratum, sums.products.shape[2]).sum(axis=0)
        )

    def take(self, responses: slice | np.ndarray) -> "CrossProducts":
        return CrossProducts(self.products[..., responses], self.by_stratum[:, responses])


class BasisSums(NamedTuple):
    grams: np.ndarray
    by_stratum: ClusterSums | None
    moments: CrossProductSums


class Basis(Generic[T]):
    """A sieve with each arm's sums of squares, and its columns sorted by rank.

    `shared` indexes the columns that are independent in the pooled sample, and `both` those
    that are independent within each arm, whose interactions with the arm can be estimated.
    A design's `controls` follow the sieve's own columns, and are only ever shared.
    """

    def __init__(
        self,
        sample: Sample,
        sieve: T,
        outcome: Outcome,
        fixed: bool,
        controls: Controls | None = None,
    ) -> None:
        self.terms, self.outcome, self.clusters = sieve, outcome, sample.n_clusters
        self.precision: Columns | None = None
        self.strata, self.arm_rows, self.arm_units = (
            sample.strata,
            sample.arm_rows,
            sample.arm_units,
        )
        self._columns: Terms = sieve
        self.curve = NO_COLUMNS  # the places of a curve in the treatment
        if controls:
            extended = WithControls(sieve, controls, sample.pilot)
            self._columns, self.curve = extended, extended.curve
        orders = self._columns.orders
        self.size = len(orders)
        self._read(sample)
        sort_columns = self._sort_pooled if sample.about.controls else self._sort_columns
        sort_columns(np.arange(self.size))
        if PAIRS in orders[np.setdiff1d(self.shared, self.both)]:
            # Which empty product is dropped would depend on a factor's reference level.
            sort_columns(np.flatnonzero(orders != PAIRS))
        enough = tuning.NEGLIGIBLE_LEVERAGE * len(self.shared) <= min(sample.arm_units)
        self.leverage_matters = not (sample.large and enough)
        if controls and (size := len(self.shared) + len(self.both)) >= sample.n - 1:
            raise (Unsupported if fixed else DataError)(
                f"With the design's own terms the model has {size}, for only "
                f"{counted(sample.n)}. Use fewer covariates or levels, or include more rows."
            )
        if np.sum(orders[self.shared] != CHOSEN) >= min(sample.arm_rows):
            raise (Unsupported if fixed else DataError)(
                f"The model has {len(self.shared)} terms, but the smaller arm of "
                f"{sample.about.assignment!r} has only {counted(min(sample.arm_rows))}. Use fewer "
                "covariates or levels, or a lower degree; pass sites, blocks or pairs as strata=."
            )
        if 0 not in self.both:
            names = [term.name for term in sample.about.covariates.terms]
            names += [sample.about.exposure.name] if sample.about.exposure else []
            raise determined(sample.about, f"the covariates ({listed(names)})")

    def _read(self, sample: Sample) -> None:
        def sums(block: Block) -> BasisSums:
            p, weight = self(block), self._weight(block)
            moments = self.moment_sums(block, self.outcome.with_treatment(block))
            return BasisSums(arm_grams(block, p, weight), stratum_sums(block, p, weight), moments)

        self.fixed_effects = FixedEffects(
            stratum_table(None, 1)
        )  # so that no old table goes to workers
        total = sample.rows.total(sums)
        self.grams, self.moments = total.grams, CrossProducts.of(total.moments)
        self.fixed_effects = FixedEffects(stratum_table(total.by_stratum, self.size))

    @property
    def outcome_moments(self) -> CrossProducts:
        """`moments` are those of the outcome and of the treatment taken."""
        return self.moments.take(slice(1))

    def moment_sums(self, block: Block, responses: np.ndarray) -> CrossProductSums:
        weight = self._weight(block)
        products = arm_moments(block, self(block), responses, weight)
        return CrossProductSums(products, stratum_sums(block, responses, weight))

    def read_moments(self, rows: Rows, responses: Columns) -> CrossProducts:
        return CrossProducts.of(rows.total(lambda block: self.moment_sums(block, responses(block))))

    def own_moments(self, columns: np.ndarray) -> CrossProducts:
        """With some of the basis's own columns as the responses."""
        return CrossProducts(
            self.grams[..., columns], self.fixed_effects.sums[..., columns].sum(axis=0)
        )

    def within_strata(self, moments: CrossProducts) -> np.ndarray:
        """The moments' products, with the strata's means taken out."""
        fixed = self.fixed_effects
        return moments.products - [fixed.between(each, moments.by_stratum) for each in fixed.sums]

    def _weight(self, block: Block) -> np.ndarray | None:
        return None if block.weight is None and self.precision is None else self.weights(block)

    def weights(self, block: Block) -> np.ndarray:
        """Each row's weight in a regression on this basis."""
        return (
            block.weights if self.precision is None else block.weights * block.memo(self.precision)
        )

    def reweighted(self, sample: Sample, precision: Columns) -> "Basis[T]":
        """The same columns, with the sampling weights multiplied by `precision`."""
        other = copy(self)
        other.precision = precision
        other._read(sample)
        return other

    def straight(self) -> "Basis[T]":
        """Without any curve in the treatment. An effect is then a slope at people's own doses."""
        if not len(self.curve):
            return self
        other = copy(self)
        other.shared = np.setdiff1d(self.shared, self.curve)
        return other

    def _sort_pooled(self, among: np.ndarray) -> None:
        """A regression on controls compares no arms: a row counts as far as its residual does."""
        first = independent(self.grams.sum(axis=0), np.setdiff1d(among, self.curve))
        fixed = first[self._columns.orders[first] != CHOSEN]
        shared = np.concatenate([first, self.curve])
        # The treatment itself goes before the curve, which is nothing more if it has two values.
        places = np.arange(len(shared) + len(fixed))
        order = np.insert(np.delete(places, len(shared)), len(first), len(shared))
        kept = np.sort(independent(design_gram(self.grams, shared, fixed), order))
        self.shared = shared[kept[kept < len(shared)]]
        self.both = fixed[kept[kept >= len(shared)] - len(shared)]
        self._relations = np.zeros((0, self.size))

    def _sort_columns(self, among: np.ndarray) -> None:
        self.shared = independent(self.grams.sum(axis=0), among)
        fixed = self.shared[self.terms.orders[self.shared] != CHOSEN]
        within = [independent(gram, fixed) for gram in self.grams]
        both = independent(self.grams[1], within[0])
        # An interaction can also repeat the shared columns, as when they reveal the arm.
        kept = independent(design_gram(self.grams, self.shared, both)) - len(self.shared)
        self.both = both[kept[kept >= 0]]
        # Combinations of columns that vanish in one arm; rows where they do not have no match.
        relations = []
        for gram, kept in zip(self.grams, within, strict=True):
            lost = np.setdiff1d(fixed, kept)
            relation = np.eye(len(gram))[lost]
            relation[:, kept] = -np.linalg.solve(
                gram[np.ix_(kept, kept)], gram[np.ix_(kept, lost)]
            ).T
            relations.append(relation)
        self._relations = np.vstack(relations)

    def __call__(self, block: Block) -> np.ndarray:
        return block.memo(self._columns)

    def by_rows(self, block: Block) -> np.ndarray:
        """P laid out a row at a time, which is quicker to sum by group."""
        return np.ascontiguousarray(self(block).T)

    @property
    def lacks_common_support(self) -> bool:
        return len(self._relations) > 0

    def in_common_support(self, block: Block) -> np.ndarray:
        """Whether the other arm has anyone like each row, as far as the basis can tell."""
        if not self.lacks_common_support:
            return np.ones(len(block), dtype=bool)
        return np.abs(self._relations @ self(block)).max(axis=0) < 1e-4

    def varying_within_strata(self, columns: np.ndarray) -> np.ndarray:
        """The constant, and those of `columns` that the strata and earlier ones do not fix."""
        return columns[~self._absorbs(NO_COLUMNS, columns) | (columns == 0)]

    def absorbed_interactions(self) -> np.ndarray:
        """The columns whose products with the arm are fixed by the strata and the other columns."""
        return self.both[self._absorbs(self.both, self.shared)[len(self.shared) :]]

    def _absorbs(self, interacted: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """For each column of a regression, whether the strata leave only a trace of it."""
        if not self.fixed_effects:
            return np.zeros(len(shared) + len(interacted), dtype=bool)
        fits = Regression(self.grams, shared, interacted), self.regression(interacted, shared)
        overall, within = (np.diag(fit.root) ** -2 for fit in fits)
        return within < 10 * tuning.TRACE**2 * overall

    def regression(self, interacted: np.ndarray, shared: np.ndarray | None = None) -> Regression:
        shared = self.shared if shared is None else shared
        return Regression(self.grams, shared, interacted, self.fixed_effects.grams)
