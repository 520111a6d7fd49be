"""Doubly robust effects in weighted subpopulations, with standard errors and joint intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from hte._engine.blocks import Block, Job, Passes
from hte._engine.groups import ClusterSums, Groups, sum_by
from hte._inference.study import Study
from hte._models.scores import Scores, first_stage_scores
from hte._nuisance.regression import Basis
from hte._numerics.resampling import batches

# How much an estimate's squared skewness adds to 1 / df. The Edgeworth expansion of a two-sided
# t test gives 0.9 at the 5% level, and its kurtosis term takes back about a sixth of that.
SKEW = 0.75
WEAK_F = 10  # the usual rule of thumb for a first stage


def everyone(block: Block) -> np.ndarray:
    return np.ones((1, len(block)))


@dataclass(frozen=True)
class Effects:
    """Estimates, with the groups' sums of their influence where joint inference was asked for."""

    estimate: np.ndarray
    std_error: np.ndarray
    df: np.ndarray
    skew: np.ndarray
    influence: np.ndarray
    residual_variance: float

    def take(self, which: np.ndarray) -> "Effects":
        *arrays, residual_variance = vars(self).values()
        estimate, std_error, df, skew, influence = (values[..., which] for values in arrays)
        return Effects(estimate, std_error, df, skew, influence, residual_variance)

    def critical(self, level: float) -> np.ndarray:
        """Each estimate's t quantile with the two-sided tail probability `level`."""
        return -stdtrit(self.df, level / 2)

    def pvalues(self) -> np.ndarray:
        """Two-sided, one estimate at a time."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.nan_to_num(self.estimate / self.std_error, posinf=np.inf, neginf=np.inf)
        return 2 * stdtr(self.df, -np.abs(t))


class Ratios:
    """For each feature f and response, Σ f · (the response's score) / Σ f · (the divisor's score).

    The divisor is the last response. For the treatment taken, its score sums to the size of the
    target population, or with an instrument to the number of compliers, so one ratio serves for
    the average effect, the effect on the treated and the effects on compliers.
    """

    def __init__(self, scores: Scores, features: Basis) -> None:
        self._scores, self._features = scores, features

    def _settle(self, totals: np.ndarray, imbalance: np.ndarray, moments: np.ndarray) -> None:
        scores = self._scores
        self.divisors = totals[:, -1]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.estimate = totals[:, :-1] / totals[:, -1:]
        self._refit = scores.fit.solve(imbalance)
        mass, squares, cubes = moments.transpose(1, 0, 2)
        self._sd = np.sqrt(squares / mass) + 1e-12  # arms by responses
        # Both arms inform the skewness: a small arm's own estimate fails when it matters.
        self._skew = (cubes / self._sd**3).sum(axis=0) / mass.sum(axis=0)
        self._residual_variance = float(squares[:, 0].sum() / mass[:, 0].sum())

    def _first_pass(self, block: Block) -> Iterator[np.ndarray]:
        scores, features = self._scores, block.memo(self._features)
        yield features @ scores(block).T
        yield scores.imbalance(block, features)
        e, weight = block.memo(scores.residuals)[:-1], block.weights
        powers = np.array([np.ones_like(e), e * e, e * e * e])
        yield np.array([powers[..., arm] @ weight[arm] for arm in block.arms])

    def influence(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Each row's part in each estimate's error, and the part expected at its arm's spread."""
        scores, features = self._scores, block.memo(self._features)
        loadings = scores.loadings(block, features, self._refit) / self.divisors[:, None]
        target = features * block.memo(scores.factors)[0] / self.divisors[:, None]

        def net(values: np.ndarray) -> np.ndarray:
            return values[:-1] - self.estimate[:, :, None] * values[-1]

        influence = loadings[:, None] * net(block.memo(scores.unshrunk))
        influence += target[:, None] * net(block.memo(scores.effects))
        expected = loadings[:, None] * self._sd[block.z.astype(np.intp)].T
        return influence.reshape(-1, len(block)), expected.reshape(-1, len(block))

    def effects(
        self, study: Study, joint: bool = False, contrast: np.ndarray | None = None
    ) -> Effects:
        """The estimates, features by responses in one vector, or ``contrast @`` them."""
        return study.rows.finish(Job(self.passes(study.groups() if joint else None, contrast)))

    def passes(
        self, groups: Groups | None = None, contrast: np.ndarray | None = None
    ) -> Passes[Effects]:
        """The estimates, then their variances; with `groups`, also what joint inference needs."""
        self._settle(*(yield self._first_pass))
        joint = groups is not None

        def sums(block: Block) -> Iterator[Any]:
            influence, expected = self.influence(block)
            if contrast is not None:
                influence, expected = contrast @ influence, contrast @ expected
            squares = expected * expected
            rowwise = (influence * influence, squares, squares * expected, squares * squares)
            yield np.array([[v[:, arm].sum(axis=1) for v in rowwise] for arm in block.arms])
            yield sum_by(groups(block), groups.count, influence.T) if groups else np.zeros(0)
            if block.cluster is not None:
                yield ClusterSums.of(block.cluster, np.vstack([influence, np.abs(expected)]).T)

        by_arm, grouped, *clustered = yield sums
        own, second, third, fourth = by_arm.sum(axis=0)
        second = np.maximum(second, 1e-100)
        variance, units = own, second**2 / np.maximum(fourth, 1e-200)
        if clustered:
            influence, shares = np.hsplit(clustered[0].values ** 2, 2)
            variance = influence.sum(axis=0)
            units = shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-200)
        estimate, skew = self.estimate.ravel(), np.tile(self._skew, len(self.estimate))
        if contrast is not None:
            estimate, skew = contrast @ estimate, skew[np.argmax(contrast, axis=1)]
        # Satterthwaite's degrees of freedom, lowered for the skewness of the estimate.
        loss = SKEW * (skew * third / second**1.5) ** 2
        if joint:
            # Joint inference has a floor on the variance, and reaches further into the tail.
            loss = np.minimum(loss / 4, 0.1)
        elif contrast is None:
            # A small arm that missed the long tail has too low a spread, which hides the skewness.
            loss = np.maximum(loss, SKEW / 2 * (skew * self._lopsidedness(by_arm)) ** 2)
        df = 1 / (1 / np.maximum(units - 2, 1) + loss)
        skew = skew * third / np.maximum(second, variance) ** 1.5
        if joint:
            # A small cell without rare events or outliers would look far too precise.
            variance = variance * np.maximum(1, 0.5 * second / np.maximum(own, 1e-100))
        return Effects(estimate, np.sqrt(variance), df, skew, grouped, self._residual_variance)

    def _lopsidedness(self, by_arm: np.ndarray) -> np.ndarray:
        """Each estimate's skewness over the errors', were both arms' spreads the same."""
        sd = np.tile(self._sd, len(self.estimate))
        second, third = ((by_arm[:, k - 1] / sd**k).sum(axis=0) for k in (2, 3))
        return third / np.maximum(second, 1e-100) ** 1.5


def moved_by_instrument(study: Study, features: Basis) -> np.ndarray:
    """Which features have a first stage strong enough to divide by; all, without an instrument."""
    if not study.instrumented:
        return np.ones(len(features(study.sample.pilot.take(slice(1)))), dtype=bool)
    stage = Ratios(first_stage_scores(study), features).effects(study)
    return stage.estimate > np.sqrt(WEAK_F) * stage.std_error


class Joint:
    """The distribution of the largest of several standardised estimates, by Gaussian draws."""

    def __init__(self, study: Study, effects: Effects) -> None:
        self._effects = effects
        norms = np.linalg.norm(effects.influence, axis=0)
        directions = effects.influence / np.where(norms > 0, norms, 1)
        rng, draws = study.options.rng(2), max(study.options.n_boot, 999)
        self._largest = np.empty(draws)
        for batch in batches(draws):
            normal = rng.standard_normal((batch.stop - batch.start, len(directions)), np.float32)
            self._largest[batch] = np.abs(normal @ directions).max(axis=1)
        self._largest.sort()

    def pvalues(self) -> np.ndarray:
        single, draws = self._effects.pvalues(), len(self._largest)
        above = draws - np.searchsorted(self._largest, -ndtri(single / 2))
        return np.maximum((1 + above) / (1 + draws), single)

    def margins(self, alpha: float) -> np.ndarray:
        """Half-widths of intervals that exclude zero just when `pvalues` is at most alpha."""
        allowed = max(int(alpha * (1 + len(self._largest)) + 1e-9), 1)
        level = min(2 * ndtr(-self._largest[-allowed]), alpha)
        return self._effects.critical(level) * self._effects.std_error
