"""Choose how far up the ladder a sample can go, and find which of its columns are usable."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from hte import _limits
from hte._engine.blocks import Block, Columns
from hte._engine.groups import scramble
from hte._errors import DataError, Unsupported, counted, listed
from hte._nuisance.absorbed import TRACE, Absorbed, stratum_sums, table
from hte._nuisance.arms import arm_grams, arm_moments
from hte._nuisance.ladder import CHOSEN, PAIRS, Column, ExposureBasis, Ladder
from hte._nuisance.responses import Outcome
from hte._numerics import tuning
from hte._numerics.regression import NO_COLUMNS, Regression, independent
from hte._sample.ranks import Ranks
from hte._sample.sample import About, Sample
from hte._terms.layout import Design, Variable


def build_ladder(
    sample: Sample, design: Design, ranks: Sequence[Ranks], degree: int | None
) -> Ladder:
    """The ladder up to a fixed degree or, by default, as far as the smaller arm can carry."""
    rows, units = min(distinct_rows(sample)), min(sample.arm_units)
    exposure = sample.about.exposure
    basis = None
    if exposure is not None:
        room = min(
            rows // (tuning.ROWS_A_TERM * (1 + len(design.rows))),
            sample.units // tuning.ROWS_A_TERM,
        )
        powers = min(max(room - 1, 1), tuning.EXPOSURE_DEGREE)
        basis = ExposureBasis(Ranks(exposure, sample.pilot), sample.pilot, powers)
    copies = 1 if basis is None else basis.width
    coarse = _cluster_level(sample, design.variables)

    def fits(columns: list[Column], rung: int) -> bool:
        terms, power = copies * len(columns), rung - (rung > PAIRS)
        if degree is not None:
            return power <= degree and (rung != PAIRS or terms <= _limits.COLUMNS)
        # A term that is constant within clusters is estimated from the clusters alone.
        between = copies * sum(set(column.variables) <= coarse for column in columns[1:])
        return (
            terms <= min(tuning.MOST_TERMS, rows / tuning.ROWS_A_TERM)
            and between <= units / tuning.CLUSTERS_A_TERM
            and (rung <= PAIRS or units >= tuning.UNITS_A_POWER**power)
        )

    ladder = Ladder(design, ranks, sample.pilot, fits, basis)
    if len(ladder) > 2 * _limits.COLUMNS:
        raise DataError(
            f"The basis would have {len(ladder):,} columns; the limit is {2 * _limits.COLUMNS}. "
            "Use fewer covariates or exposure levels, or a lower degree."
        )
    return ladder


def distinct_rows(sample: Sample) -> tuple[int, ...]:
    """Each arm's rows. Those of one cluster with the same covariates count once."""
    pilot = sample.pilot
    if pilot.cluster is None or not len(pilot.x) or not min(pilot.arm_sizes):
        return sample.arm_rows
    keys = scramble(pilot.cluster)
    for x in pilot.x:
        keys = scramble(keys + (x + 0.0).view(np.uint64))
    shares = [len(np.unique(keys[arm])) / len(keys[arm]) for arm in pilot.arms]
    return tuple(round(share * rows) for share, rows in zip(shares, sample.arm_rows, strict=True))


def _cluster_level(sample: Sample, variables: Sequence[Variable]) -> set[Variable]:
    """The variables that hardly vary within a cluster."""
    cluster = sample.pilot.cluster
    if cluster is None:
        return set()
    sizes = np.bincount(cluster)
    spare = len(cluster) - np.count_nonzero(sizes)
    found = set()
    for variable in variables:
        x = sample.pilot.x[variable.row]
        within = x - (np.bincount(cluster, x) / np.maximum(sizes, 1))[cluster]
        if within @ within < tuning.WITHIN_CLUSTER_SHARE * spare * x.var():
            found.add(variable)
    return found


def determined(about: About, by: str) -> DataError:
    leave_out = (
        " A leave-out share reveals it when clusters treat a fixed number; use the plain share."
    )
    return DataError(
        f"{about.assignment!r} is determined by {by}: the arms do not overlap, so no treated row "
        "has an untreated row like it and trim= would leave nothing. Remove the covariate if it "
        "is a copy or a result of the treatment, or the unit by which it was assigned. If it "
        "starts at a cut-off, this is a regression discontinuity, which hte cannot estimate: use "
        "rdrobust. If it is a group or a period in a difference in differences, keep one row for "
        "each unit and make the change from before to after the outcome; repeated cross-sections "
        "must first be averaged by group and period." + leave_out * (about.exposure is not None)
    )


class Terms(Protocol):
    """A ladder, or a paper's power series."""

    rungs: np.ndarray

    def __len__(self) -> int: ...

    def __call__(self, block: Block) -> np.ndarray: ...


T = TypeVar("T", bound=Terms, covariant=True)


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
        def sums(block: Block) -> Iterator[Any]:
            weight = self._weight(block)
            yield arm_grams(block, self(block), weight)
            yield stratum_sums(block, self(block), weight) if self.strata else 0
            yield from self.moment_sums(block, self.outcome.with_treatment(block))

        self.absorbed: Absorbed | None = None  # so that the old tables are not sent to workers
        self.grams, by_stratum, *moments = sample.rows.total(sums)
        self.absorbed = Absorbed(table(by_stratum)) if self.strata else None
        self.moments = self.stacked(*moments)

    def moment_sums(self, block: Block, responses: np.ndarray) -> Iterator[Any]:
        yield arm_moments(block, self(block), responses, self._weight(block))
        if self.strata:
            yield stratum_sums(block, responses, self._weight(block))

    @staticmethod
    def stacked(moments: np.ndarray, by_stratum: Any = None) -> np.ndarray:
        """Arms by terms by responses. The strata's dummies, if any, follow the terms."""
        return moments if by_stratum is None else np.hstack([moments, table(by_stratum)])

    def moments_of(self, columns: np.ndarray) -> np.ndarray:
        """The same, with some of the basis's own columns as the responses."""
        tables = [self.grams, *([self.absorbed.sums] if self.absorbed else [])]
        return np.hstack([each[:, :, columns] for each in tables])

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
        if self.absorbed is None:
            return np.zeros(len(shared) + len(interacted), dtype=bool)
        fits = Regression(self.grams, shared, interacted), self.regression(interacted, shared)
        overall, within = (np.diag(fit.root) ** -2 for fit in fits)
        return within < 10 * TRACE**2 * overall

    def regression(self, interacted: np.ndarray, shared: np.ndarray | None = None) -> Regression:
        between = self.absorbed.grams if self.absorbed else None
        return Regression(
            self.grams, self.shared if shared is None else shared, interacted, between
        )
