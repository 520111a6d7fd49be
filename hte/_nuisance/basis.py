"""The basis P with its sums of squares, and which of its columns each regression can use."""

from copy import copy
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import ClusterSums
from hte._engine.passes import Rows
from hte._errors import DataError, Unsupported, counted, listed
from hte._input.sample import Metadata, Sample
from hte._nuisance.arms import arm_grams, arm_moments
from hte._nuisance.fixed_effects import FixedEffects, stratum_sums, table
from hte._nuisance.ladder import CHOSEN, PAIRS
from hte._nuisance.responses import Outcome
from hte._numerics import tuning
from hte._numerics.regression import NO_COLUMNS, Regression, independent


def determined(about: Metadata, by: str) -> DataError:
    leave_out = (
        " A leave-out share reveals it when clusters treat a fixed number; use the plain share."
    )
    return DataError(
        f"{about.assignment!r} is determined by {by}: the arms do not overlap, so no treated row "
        "has an untreated row like it and trim= would leave nothing. Remove the covariate if it "
        "is a copy or a result of the treatment, or the unit by which it was assigned. If it "
        "starts at a cut-off, this is a regression discontinuity, which hte cannot estimate: use "
        "rdrobust. If it is a group or a period in a difference in differences, take it out and "
        'pass panel=("unit", "period"); repeated cross-sections must first be averaged by group '
        "and period." + leave_out * (about.exposure is not None)
    )


class Terms(Protocol):
    """A ladder, or a paper's power series."""

    rungs: np.ndarray

    def __len__(self) -> int: ...

    def __call__(self, block: Block) -> np.ndarray: ...


T = TypeVar("T", bound=Terms, covariant=True)


class MomentSums(NamedTuple):
    products: np.ndarray
    by_stratum: ClusterSums | None


class Moments(NamedTuple):
    """Weighted sums of some responses, which come last in both arrays."""

    products: np.ndarray  # with each term of the basis: arms by terms by responses
    by_stratum: np.ndarray

    @classmethod
    def of(cls, sums: MomentSums) -> "Moments":
        return cls(sums.products, table(sums.by_stratum, sums.products.shape[2]).sum(axis=0))

    def take(self, responses: slice | np.ndarray) -> "Moments":
        return Moments(self.products[..., responses], self.by_stratum[:, responses])


class BasisSums(NamedTuple):
    grams: np.ndarray
    by_stratum: ClusterSums | None
    moments: MomentSums


class Basis(Generic[T]):
    """A ladder with each arm's sums of squares, and its columns sorted by rank.

    `shared` indexes the columns that are independent in the pooled sample, and `both` those
    that are independent within each arm, whose interactions with the arm can be estimated.
    """

    def __init__(self, sample: Sample, ladder: T, outcome: Outcome, fixed: bool) -> None:
        self.terms, self.outcome, self.clusters = ladder, outcome, sample.n_clusters
        self.precision: Columns | None = None
        self.strata = sample.strata
        self._read(sample)
        self._sort_columns(np.arange(len(ladder)))
        if PAIRS in ladder.rungs[np.setdiff1d(self.shared, self.both)]:
            # Which empty product is dropped would depend on a factor's reference level.
            self._sort_columns(np.flatnonzero(ladder.rungs != PAIRS))
        enough = tuning.NEGLIGIBLE_LEVERAGE * len(self.shared) <= min(sample.arm_units)
        self.leverage_matters = not (sample.large and enough)
        if np.sum(ladder.rungs[self.shared] != CHOSEN) >= min(sample.arm_rows):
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

        self.fixed_effects = FixedEffects(table(None, 1))  # so that no old table goes to workers
        total = sample.rows.total(sums)
        self.grams, self.moments = total.grams, Moments.of(total.moments)
        self.fixed_effects = FixedEffects(table(total.by_stratum, len(self.terms)))

    @property
    def outcome_moments(self) -> Moments:
        """`moments` are those of the outcome and of the treatment taken."""
        return self.moments.take(slice(1))

    def moment_sums(self, block: Block, responses: np.ndarray) -> MomentSums:
        weight = self._weight(block)
        products = arm_moments(block, self(block), responses, weight)
        return MomentSums(products, stratum_sums(block, responses, weight))

    def read_moments(self, rows: Rows, responses: Columns) -> Moments:
        return Moments.of(rows.total(lambda block: self.moment_sums(block, responses(block))))

    def own_moments(self, columns: np.ndarray) -> Moments:
        """With some of the basis's own columns as the responses."""
        return Moments(self.grams[..., columns], self.fixed_effects.sums[..., columns].sum(axis=0))

    def within_strata(self, moments: Moments) -> np.ndarray:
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

    def _sort_columns(self, among: np.ndarray) -> None:
        self.shared = independent(self.grams.sum(axis=0), among)
        fixed = self.shared[self.terms.rungs[self.shared] != CHOSEN]
        within = [independent(gram, fixed) for gram in self.grams]
        both, ix = independent(self.grams[1], within[0]), np.ix_
        # An interaction can also repeat the shared columns, as when they reveal the arm.
        cross = self.grams[1][ix(self.shared, both)]
        pooled = self.grams.sum(axis=0)[ix(self.shared, self.shared)]
        design = np.block([[pooled, cross], [cross.T, self.grams[1][ix(both, both)]]])
        kept = independent(design) - len(self.shared)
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
        return block.memo(self.terms)

    def by_rows(self, block: Block) -> np.ndarray:
        """P laid out a row at a time, which is quicker to sum by group."""
        return np.ascontiguousarray(self(block).T)

    @property
    def has_unmatched(self) -> bool:
        return len(self._relations) > 0

    def comparable(self, block: Block) -> np.ndarray:
        """Whether the other arm has anyone like each row, as far as the basis can tell."""
        if not self.has_unmatched:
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
