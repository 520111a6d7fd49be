"""The one variance: standard errors, covariances and degrees of freedom of any `Totals`.

With u a unit's influence, which is the sum of its rows', the covariance is

    V = Σ u u' - (what the strata explain).

That is too small where a few rows happen to be alike, are fitted exactly, or missed a long tail.
So it is checked against a *working* variance, Σ a² σ², in which each row's error has its weight a
in the estimate and the variance σ² of its whole arm. The working variance gives

1. a floor on each arm's part of V, which is high for a few rows and sinks as they grow;
2. the degrees of freedom, which are Satterthwaite's, lowered for skewness.

`Sandwich`, at the end, is the textbook's robust variance, for the published Wald statistics.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hte._engine.blocks import Block
from hte._engine.grouped import BootstrapClusters, ClusterSums, meat, outer_sum, sum_by
from hte._inference.intervals import Covariance, Effects
from hte._inference.totals import Totals, least_variance
from hte._input.sample import Sample, Strata
from hte._nuisance.basis import Basis, arm_grams
from hte._nuisance.models import least_squares
from hte._numerics import tuning
from hte._numerics.regression import Regression, whitener


class _RowSums(NamedTuple):
    """Arms by estimates: of the squared influence, and of powers of the working influence a σ."""

    squares: np.ndarray
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray


class _ClusterTotals(NamedTuple):
    influence: ClusterSums
    untreated: ClusterSums  # the working influence of those rows
    treated: ClusterSums
    alone: ClusterSums  # its squares, over both arms
    errors: ClusterSums  # in each arm: the rows, then each response's standardised errors
    error_squares: np.ndarray
    sizes: ClusterSums  # of the working influence, which within an arm may have either sign


class VarianceSums(NamedTuple):
    rows: _RowSums
    clusters: _ClusterTotals | None
    strata: ClusterSums | None
    by_group: np.ndarray
    products: list[np.ndarray | ClusterSums]  # outer: of the influence, and the working squares
    cubes: np.ndarray | None  # of the influence, if what was assigned is a quantity


class Variance:
    """The pass that gives some `estimates` their standard errors and degrees of freedom.

    Parameters
    ----------
    groups
        Asks for joint inference, whose draws are made from these groups' influence or, where
        strata are centred, from a root of V.
    paired
        The number of leading estimates whose whole covariance is wanted.
    working
        For the untreated rows and for the treated, what gives the working influence in place of
        the estimates themselves.
    """

    def __init__(
        self,
        estimates: Totals,
        groups: BootstrapClusters | None = None,
        paired: int = 0,
        working: tuple[Totals, Totals] | None = None,
    ) -> None:
        self._value, self._source = estimates.value, estimates.source
        self._groups, self._paired = groups, paired
        self._jacobian = _compact(estimates.jacobian.reshape(len(estimates), -1))
        response, residuals = (working or [estimates])[0].response, self._source.residuals
        self._sd, self._skew = residuals.sd[:, response], residuals.skew[:, response]
        self._response, self._pooled_skew = response, residuals.pooled_skew[response]
        self._working = [
            _compact(each.jacobian[np.arange(len(each)), :, response])
            for each in working or [estimates]
        ]
        strata = self._source.strata
        self._centring = _Centring(strata) if strata and np.isfinite(strata.cells).any() else None
        if self._centring and groups:  # the groups' sums are not centred, so draws need all of V
            self._paired = len(estimates)

    def _working_influence(self, block: Block, error_weights: np.ndarray) -> np.ndarray:
        """Estimates by rows."""
        working, *of_treated = (each @ error_weights for each in self._working)
        if of_treated:
            np.copyto(working, of_treated[0], where=block.w.astype(bool))
        for arm, sd in zip(block.arms, self._sd, strict=True):
            working[:, arm] *= sd[:, None]
        return working

    def sums(self, block: Block) -> VarianceSums:
        groups, centring = self._groups, self._centring
        on_totals, error_weights = self._source.by_row(block)
        on_totals = on_totals.reshape(-1, len(block))
        own = self._jacobian @ on_totals  # the delta method
        working = self._working_influence(block, error_weights)
        if centring:
            own *= centring.scale(block)
        second = working * working
        products = [outer_sum(block, v[: self._paired]) for v in (own, second) if self._paired]
        first = np.array([working[:, arm].sum(axis=1) for arm in block.arms])
        factors = [(own, own), (working, working), (second, working), (second, second)]
        squares, *powers = (_dot_by_arm(block, *pair) for pair in factors)
        rows = _RowSums(squares, first, *powers)
        clusters = None if block.cluster is None else self._by_cluster(block, own, working)
        by_group = np.zeros(0)
        if groups and not centring:
            if len(on_totals) < len(own):  # the same sums, in the cheaper order
                by_group = sum_by(block.memo(groups), groups.count, on_totals.T) @ self._jacobian.T
            else:
                by_group = sum_by(block.memo(groups), groups.count, own.T)
        strata = centring.sums(block, own) if centring else None
        cubes = None if block.amount is None else np.einsum("ij,ij,ij->i", own, own, own)
        return VarianceSums(rows, clusters, strata, by_group, products, cubes)

    def _by_cluster(self, block: Block, own: np.ndarray, working: np.ndarray) -> _ClusterTotals:
        assert block.cluster is not None
        arms, sd = np.array([~block.z, block.z], dtype=float), self._source.residuals.sd
        e = block.memo(self._source.score.errors) / sd[block.z.astype(np.intp)].T
        errors = (arms[:, None] * np.vstack([np.ones(len(block)), e])).reshape(-1, len(block))
        return _ClusterTotals(
            ClusterSums.of(block.cluster, own.T),
            ClusterSums.of(block.cluster, working.T, arms[0]),
            ClusterSums.of(block.cluster, working.T, arms[1]),
            ClusterSums.of(block.cluster, working.T**2),
            ClusterSums.of(block.cluster, errors.T),
            np.sum(e * e, axis=1),
            ClusterSums.of(block.cluster, np.abs(working).T),
        )

    def conclude(self, sums: VarianceSums) -> Effects:
        rows, arms, joint = sums.rows, self._source.residuals, self._groups is not None
        count = rows.second**2 / np.maximum(rows.fourth, 1e-200)  # the rows behind each arm's part
        floor = floor_share(count, np.maximum(self._skew**2, self._pooled_skew**2))
        floor = np.maximum(floor, arms.least[:, self._response])
        shortfall = np.maximum(floor * rows.second - rows.squares, 0).sum(axis=0)
        if sums.clusters:
            variance, inverse_df = self._clustered(sums.clusters, shortfall)
        else:
            variance = rows.squares.sum(axis=0) + shortfall
            inverse = 1 / np.maximum(count * arms.unfitted[:, None], 1)
            if joint:
                inverse = borrowed_df(inverse, arms.df[:, None], count)
            inverse_df = welch(rows.second, inverse)
        variance = np.maximum(variance - self._explained(sums, _column_dots), 0)

        penalty = skew_penalty(*self._skewness(sums))
        df = 1 / (inverse_df + penalty * (tuning.JOINT_SKEW_SHARE if joint else 1))
        covariance, by_group = None, sums.by_group
        if self._paired:
            products, common = map(meat, sums.products)
            covariance = Covariance(products - self._explained(sums, self._paired_dots), common)
            if self._centring and self._groups:
                by_group = _square_root(covariance.matrix)
        effective = rows.first**2 / np.maximum(rows.second, 1e-100)
        error = np.sqrt(variance)
        return Effects(self._value, error, df, by_group, arms.variance, covariance, effective)

    def _clustered(
        self, clusters: _ClusterTotals, shortfall: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cluster-robust variance with its floors, and 1 / df.

        A cluster's working variance is (1 - ρ) Σ a²σ² + ρ (A₀² + A₁²) + 2 ρ' A₀ A₁, where A sums
        a σ over its rows in one arm. The errors' correlation is ρ within an arm, and ρ' across.
        """
        within, across = (each[self._response] for each in _correlations(clusters))
        untreated, treated, alone = (each.values for each in clusters[1:4])
        shared = within * (untreated**2 + treated**2) + 2 * across * untreated * treated
        parts = (1 - within) * alone + np.maximum(shared, 0)
        working = parts.sum(axis=0)
        variance = np.sum(clusters.influence.values**2, axis=0)
        variance += shortfall * working / np.maximum(alone.sum(axis=0), 1e-100)
        if not self._groups:  # ρ rises and falls with a lone estimate's error, so take it as 1
            parts = moving_together(clusters.sizes.values, parts)
        inverse_df = satterthwaite(parts.sum(axis=0), np.sum(parts**2, axis=0))
        return np.maximum(variance, least_variance(working, 1 / inverse_df)), inverse_df

    def _explained(self, sums: VarianceSums, product: Callable[..., np.ndarray]) -> Any:
        if not (self._centring and sums.strata):
            return 0
        return self._centring.explained(sums.strata, sums.clusters is not None, product)

    def _paired_dots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first[:, : self._paired].T @ second[:, : self._paired]

    def _skewness(self, sums: VarianceSums) -> tuple[np.ndarray, np.ndarray]:
        """The estimates': from each arm's own errors, and were both arms' errors alike."""

        def standardised(third: np.ndarray, second: np.ndarray) -> np.ndarray:
            return third.sum(axis=0) / np.maximum(second.sum(axis=0), 1e-100) ** 1.5

        rows, clusters, sd = sums.rows, sums.clusters, self._sd
        own = standardised(self._skew * rows.third, rows.second)
        if clusters:  # at worst, a cluster's errors move as one
            arms = np.array([clusters.untreated.values, clusters.treated.values])
            skewed = np.sum(np.cbrt(self._skew)[:, None] * arms, axis=0)
            own = standardised(skewed**3, clusters.sizes.values**2)
        if sums.cubes is not None:
            # Where a response bends, a straight line errs most at the doses that weigh most. So the
            # estimate is skewed though neither arm's errors are. For a logarithm of a lognormal
            # dose, reading that from the influence itself raised coverage from 86% to 92%.
            seen = sums.cubes / np.maximum(rows.squares.sum(axis=0), 1e-100) ** 1.5
            own = np.maximum(np.abs(own), np.abs(seen))
        return own, self._pooled_skew * standardised(rows.third / sd**3, rows.second / sd**2)


def _compact(matrix: np.ndarray) -> Any:
    """As a sparse matrix, where that multiplies faster."""
    return sparse.csr_array(matrix) if 10 * np.count_nonzero(matrix) < matrix.size else matrix


def _dot_by_arm(block: Block, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([np.einsum("ij,ij->i", first[:, arm], second[:, arm]) for arm in block.arms])


def _column_dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The diagonal of ``first.T @ second``."""
    return np.sum(first * second, axis=0)


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix R with R'R = covariance, from the symmetric root of the correlations."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    inverse = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    values, axes = np.linalg.eigh(np.nan_to_num(covariance * np.outer(inverse, inverse)))
    return (axes * np.sqrt(np.where(values > 1e-9, values, 0))) @ axes.T * sd


def _correlations(clusters: _ClusterTotals) -> tuple[np.ndarray, np.ndarray]:
    """For each response, of two errors in a cluster: in the same arm, and in different arms."""
    untreated, treated = np.hsplit(clusters.errors.values, 2)
    same, different = np.sum(untreated**2 + treated**2, axis=0), np.sum(untreated * treated, axis=0)
    rows = np.sum(untreated[:, 0] + treated[:, 0])
    variance = clusters.error_squares / rows + 1e-24
    within = (same[1:] - clusters.error_squares) / max(same[0] - rows, 1) / variance
    within = np.clip(within, 0, 1)
    return within, np.clip(different[1:] / max(different[0], 1) / variance, -1, within)


@dataclass(frozen=True, eq=False)
class _Centring:
    """Neyman's variance for a blocked experiment: what large strata take from a covariance.

    A cell is one arm of one stratum. Two things about it are fixed by the design or by the fit.

    1. Its share of the stratum's weight is the propensity. So a unit of weight w loses w g of its
       influence u, where g is the cell's influence per unit of weight, less the stratum's.
    2. Its number of units n does not vary. So what is left is centred within the cell.

    With equal weights the second step includes the first. Together they lower Σ u u' by

        g (Σ w u)' + (Σ w u) g' - g g' Σ w² + r r' / n,        r = Σ (u - w g),

    summed over the cells.
    """

    strata: Strata

    def scale(self, block: Block) -> np.ndarray:
        """√(n / (n - 1)) for each row, which centring will take back."""
        cell = self.strata.cell(block)
        units = self.strata.cells[cell]
        # The residuals already make up for the stratum's mean.
        undo = np.where(np.isfinite(units), self.strata.restore[cell // 2], 1)
        return np.sqrt(1 / (1 - 1 / units) / undo)

    def sums(self, block: Block, influence: np.ndarray) -> ClusterSums:
        """By cell where rows are the units; else by cluster, with its cell."""
        cell, w = self.strata.cell(block), block.weights
        if block.cluster is None:
            return ClusterSums.of(cell, self._by_unit(w, influence.T))
        return ClusterSums.of(block.cluster, np.vstack([w, w * cell, influence]).T)

    def explained(
        self, sums: ClusterSums, clustered: bool, product: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """The sum above. ``product(a, b)`` is the wanted part of ``a.T @ b``."""
        units, values, cell = self.strata.cells[:, None], sums.values, sums.labels
        if clustered:
            w, weighted_cell, influence = np.hsplit(values, [1, 2])
            cell, values = np.rint(weighted_cell / w)[:, 0], self._by_unit(w[:, 0], influence)
        w, w_squared, rest = np.hsplit(sum_by(cell, len(units), values), [1, 2])
        u, w_u = np.hsplit(rest, 2)
        stratum_u, stratum_w, stratum_units = (
            np.repeat(each[::2] + each[1::2], 2, axis=0) for each in (u, w, units)
        )
        g = u / np.where(w > 0, w, 1) - stratum_u / np.maximum(stratum_w, 1e-300)
        g *= np.isfinite(stratum_units)
        r = u - w * g
        return product(g, w_u) + product(w_u - g * w_squared, g) + product(r, r / units)

    @staticmethod
    def _by_unit(w: np.ndarray, influence: np.ndarray) -> np.ndarray:
        """w, w², u and w u."""
        return np.column_stack([w, w * w, influence, w[:, None] * influence])


@dataclass(frozen=True)
class Contrast:
    """The difference between the arms' coefficients, in standard units of the outcome."""

    estimate: np.ndarray
    variance: np.ndarray
    metric: np.ndarray  # the variance under independent errors of variance 1

    def wald(self, first: int = 0) -> float | None:
        """The quadratic form in the coefficients from `first` on; None if it is singular."""
        root = whitener(self.metric[first:, first:])
        spreads, axes = np.linalg.eigh(root @ self.variance[first:, first:] @ root.T)
        if spreads[0] <= 1e-10 * spreads[-1] or spreads[-1] < 1e-18:
            return None
        return float(np.sum((axes.T @ root @ self.estimate[first:]) ** 2 / spreads))


class Sandwich:
    """The `last` interactions of `fit`, and the robust variance of their coefficients."""

    def __init__(self, sample: Sample, basis: Basis, fit: Regression, last: int, vcov: str = "HC0"):
        self._model = least_squares(basis, basis.outcome, fit, basis.outcome_moments)
        self._last, self._vcov = last, vcov
        n, k, clusters = sample.n, len(fit), sample.n_clusters
        # For HC1 each arm is its own regression, unless clusters tie the two together.
        self._inflation = [rows / (rows - k / 2) for rows in sample.arm_rows]
        if clusters:
            self._inflation = [clusters / (clusters - 1) * (n - 1) / (n - k)] * 2
        # Weights of any scale give the metric of weights that average 1.
        self._metric = fit.inverse[-last:, -last:] * fit.gram[0, 0] / n

    def _errors(self, block: Block) -> np.ndarray:
        (e,) = self._model.residuals(block)
        if self._vcov == "HC1":
            return e * np.sqrt(np.where(block.z, self._inflation[1], self._inflation[0]))
        if self._vcov in ("HC2", "HC3"):
            return e / (1 - self._model.leverage(block)) ** (0.5 if self._vcov == "HC2" else 1)
        return e

    def sums(self, block: Block) -> np.ndarray | ClusterSums:
        model, e = self._model, self._errors(block)
        p, s = model.basis(block), model.bread[-self._last :]
        if block.cluster is None and len(s) > len(p) / 3:  # the same sum, in the cheaper order
            return s @ model.fit.lifted(arm_grams(block, p, (block.weights * e) ** 2)) @ s.T
        return outer_sum(block, model.through_fit(block, s) * e)

    def conclude(self, total: np.ndarray | ClusterSums) -> Contrast:
        return Contrast(self._model.coefficients[-self._last :, 0], meat(total), self._metric)


# Small-sample corrections. docs/estimates.md gives their formulas.


def floor_share(count: np.ndarray, skew_squared: np.ndarray | float) -> np.ndarray:
    """The share of the working variance below which a variance from `count` units is not believed.

    Skewed errors show their variance in a few large ones. For a rare 0/1 outcome, `events` is the
    expected number of events.
    """
    events = count / (1 + skew_squared)
    return tuning.FLOOR_EVENTS / (tuning.FLOOR_EVENTS + events)


def borrowed_df(inverse: np.ndarray, arm_df: np.ndarray, count: np.ndarray) -> np.ndarray:
    """1 / df of a subgroup's variance, which rests on its whole arm as far as the floor reaches."""
    share = floor_share(count, 0)
    return (1 - share) * inverse + share * np.minimum(1 / arm_df, inverse)


def satterthwaite(squares: np.ndarray, fourths: np.ndarray) -> np.ndarray:
    """1 / df, from the sums over units of their expected influence to the powers 2 and 4."""
    return 1 / np.maximum(squares**2 / np.maximum(fourths, 1e-200) - 2, 1)


def welch(parts: np.ndarray, inverse_df: np.ndarray) -> np.ndarray:
    """1 / df of the sum of the two arms' `parts`, given that of each."""
    shares = (parts + 1e-100) / np.sum(parts + 1e-100, axis=0)
    return np.sum(shares**2 * inverse_df, axis=0)


def moving_together(sizes: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each cluster's part in a variance were its errors to move as one, in place of `parts`."""
    return np.maximum(sizes**2, parts)


def skew_penalty(own: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """What an estimate's skewness adds to 1 / df.

    `own` is read from each arm's errors. A small sample from a skewed distribution often
    underestimates that, so `pooled` is what it would be were both arms' errors alike.
    """
    further = tuning.OWN_SKEW_PENALTY * np.maximum(own**2 - pooled**2, 0)
    return tuning.POOLED_SKEW_PENALTY * pooled**2 + np.minimum(further, tuning.OWN_SKEW_CAP)
