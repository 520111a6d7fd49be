"""The propensity, and the weights that it gives each target population.

The propensity p is the chance of the treated arm: known, a stratum's share, or a logit. For a
treatment that is a quantity it is the linear prediction of that quantity. Either way the scores
read only the residual r = z - p, and its variance v given the covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc
from scipy.special import logit as log_odds

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import ClusterSums
from hte._engine.passes import Rows
from hte._input.sample import Sample, stratum_of
from hte._nuisance.basis import Basis
from hte._nuisance.models import assigned, least_squares
from hte._nuisance.sieve import CHOSEN, Sieve
from hte._numerics import tuning
from hte._numerics.regression import NO_COLUMNS, expit, weighted_gram

# A function of a propensity and some rows.
RowWeight = Callable[["Propensity", Block], np.ndarray | float]


@dataclass(frozen=True, eq=False)
class Target:
    """Whose average effect is meant: E[t · effect] / E[t].

    The `tilt` g is the mean of t given the covariates. The Riesz representer is then h = g r / v.
    """

    weight: RowWeight  # t
    tilt: RowWeight
    needs_matches: tuple[int, ...]  # the arms whose rows need counterparts in the other
    on_treated: bool = False  # whether it is the treated rows themselves

    def scale(self, propensity: "Propensity", block: Block) -> np.ndarray | float:
        """g / v."""
        return self.tilt(propensity, block) / propensity.variance(block)

    def interacted(self, basis: Basis) -> np.ndarray:
        """The columns in which the effect is fitted: the orders that the arms' overlap supports.

        A polynomial is wild beyond one arm's rows. With c the target's mean of the columns, the
        mean fitted effect has the variance c' (X'X)⁻¹ c, which grows with each order. The orders
        that raise it too far above the first's still adjust, but alike in both arms.
        """
        both, orders = basis.both, basis.terms.orders[basis.both]
        if not self.needs_matches or orders.max() <= 1:
            return both
        totals = basis.grams[list(self.needs_matches), 0].sum(axis=0)[both]
        variance = np.cumsum(
            (basis.regression(both).root[-len(both) :, -len(both) :] @ totals) ** 2
        )
        wild = variance > tuning.EXTRAPOLATION * variance[orders <= 1][-1]
        return both[orders < orders[wild].min(initial=CHOSEN)]

    def __call__(self, propensity: "Propensity", block: Block) -> tuple[Any, Any, Any]:
        """t, h, and h's standard deviation given the covariates.

        h is g / p in the treated arm and -g / (1 - p) in the other. Where an arm stands in for the
        other's rows, a fitted chance of being in it counts as at least `Propensity.least`.
        """
        t, scale = self.weight(propensity, block), self.scale(propensity, block)
        h, sd = propensity.scaled(block, scale)
        if propensity.least is None or not self.needs_matches:
            return t, h, sd
        p = propensity(block)
        least = propensity.least(block)
        low, high = (least[arm] * (1 - arm in self.needs_matches) for arm in (1, 0))
        treated, untreated = p / np.maximum(p, low), (1 - p) / np.maximum(1 - p, high)
        sd *= np.sqrt((1 - p) * treated**2 + p * untreated**2)
        return t, h * np.where(block.z, treated, untreated), sd


TARGETS = {
    "all": Target(lambda p, block: 1.0, lambda p, block: 1.0, (0, 1)),
    "treated": Target(lambda p, block: block.z, lambda p, block: p(block), (1,), on_treated=True),
    "overlap": Target(
        lambda p, block: block.memo(p.residuals) ** 2, lambda p, block: p.variance(block), ()
    ),
}


@dataclass(frozen=True, eq=False)
class Propensity:
    basis: Basis[Sieve]
    chance: Columns
    # Whose effect is meant, if p varies among rows with the same covariates; else None.
    average_over: Target | None = None
    confounded: bool = False  # whether the covariates clearly predict the arm
    treatment: Columns = assigned
    residual_variance: float | None = None  # of a quantity; an arm's is p (1 - p)
    least: Columns | None = None  # by arm: from `least_chances`, if it is fitted

    def __call__(self, block: Block) -> np.ndarray:
        return block.memo(self.chance)

    @property
    def by_design(self) -> bool:
        """Whether it is known or a stratum's share, and not fitted to the covariates."""
        return self.residual_variance is None and not isinstance(self.chance, Logit)

    def without_covariates(self) -> "Propensity":
        share = self.basis.grams[1, 0, 0] / self.basis.grams[:, 0, 0].sum()
        if not isinstance(self.chance, Logit):
            return self
        return Propensity(self.basis, partial(_constant, share))

    def residuals(self, block: Block) -> np.ndarray:
        """z - p, or zero for a row that has no match in the other arm."""
        return (self.treatment(block) - self(block)) * block.memo(self.basis.in_common_support)

    def variance(self, block: Block) -> np.ndarray:
        """The residual's, given the covariates."""
        if self.residual_variance is not None:
            return np.full(len(block), self.residual_variance)
        return self(block) * (1 - self(block))

    def scaled(self, block: Block, scale: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """A multiple of the residual, and its standard deviation given the covariates."""
        return scale * block.memo(self.residuals), scale * np.sqrt(self.variance(block))

    def rescale(self, block: Block) -> np.ndarray | float:
        """The residual weights effects by v, which must be undone if p varies given x."""
        return 1.0 if self.average_over is None else self.average_over.scale(self, block)

    def representer(self, block: Block) -> np.ndarray:
        """h in the partialled-out score."""
        return block.memo(self.residuals) * self.rescale(block)


def linear_propensity(rows: Rows, basis: Basis, treatment: Columns) -> Propensity:
    """The least-squares prediction of any `treatment`, one number a row, from a basis.

    Its residual h is orthogonal to the basis. So by Frisch, Waugh and Lovell the partialled-out
    scores' ratio Σ h y / Σ h w is the treatment's coefficient in the regression on both.
    """

    def response(block: Block) -> np.ndarray:
        return np.array([treatment(block)], dtype=float)

    moments = basis.read_moments(rows, response)
    model = least_squares(basis, response, basis.regression(NO_COLUMNS), moments)
    squares = rows.total(lambda block: model.residuals(block)[0] ** 2 @ basis.weights(block))
    return Propensity(
        basis,
        lambda block: treatment(block) - model.residuals(block)[0],
        treatment=treatment,
        residual_variance=float(squares / basis.grams[:, 0, 0].sum()),
    )


def fit_propensity(
    sample: Sample, basis: Basis[Sieve], known: float | None, target: Target
) -> Propensity:
    if (given := sample.pilot.propensity) is not None:
        return Propensity(basis, _given, target if np.ptp(given) else None)
    if known is not None:
        return Propensity(basis, partial(_constant, known))
    columns, confounded = _predictors(sample, basis)
    terms, start = partial(basis.terms.some, columns=columns), np.zeros(len(columns))
    if (strata := sample.strata) is None:
        start[0] = np.log(basis.grams[1, 0, 0] / basis.grams[0, 0, 0])
        fitted = _fit(sample, basis, Logit(terms, start))
        return Propensity(basis, fitted, None, confounded, least=least_chances(basis))
    if confounded:
        fitted = _fit(sample, basis, Logit(terms, start, log_odds(strata.share)))
        return Propensity(basis, fitted, target, confounded, least=least_chances(basis))
    varies = np.ptp(strata.share) > 1e-9
    return Propensity(basis, partial(_share, strata.share), target if varies else None)


def least_chances(basis: Basis) -> Columns:
    """For each arm, the chance at which a row's inverse weight is √n times the arm's mean weight.

    One such row among the arm's n doubles its variance, and a logit is least reliable that far out.
    The bound loosens as the sample grows, and the outcome's regression covers what it cuts off.
    """
    weights = basis.grams[:, 0, 0]
    least = weights / weights.sum() / np.sqrt(basis.arm_rows)
    return lambda block: least


def _given(block: Block) -> np.ndarray:
    assert block.propensity is not None
    return block.propensity


def _constant(chance: float, block: Block) -> np.ndarray:
    return np.full(len(block), chance)


def _share(shares: np.ndarray, block: Block) -> np.ndarray:
    return shares[stratum_of(block)]


def _fit(sample: Sample, basis: Basis[Sieve], start: "Logit") -> "Logit":
    def weights(block: Block) -> np.ndarray:
        return block.weights * block.memo(basis.in_common_support)

    tolerance = 1e-12
    if sample.large:
        # Each of Newton's steps is a pass over the rows. Its error squares at each step, so after
        # one this small what is left is under one coefficient's sampling error.
        tolerance = np.sqrt(min(sample.arm_rows)) / sample.n
        enough = min(sample.pilot.arm_sizes) >= tuning.ROWS_A_TERM * len(start.coefficients)
        if enough and start.intercepts is None:
            start = fit_logit(Rows.of(sample.pilot), start, weights, tolerance)
    return fit_logit(sample.rows, start, weights, tolerance)


def _predictors(sample: Sample, basis: Basis[Sieve]) -> tuple[np.ndarray, bool]:
    """The logit's columns, and whether they clearly predict the arm.

    They are the chosen terms and the orders, 1 or more, that Akaike's criterion picks for a linear
    model of the arm. Needless terms would put noise in the weights of an experiment. The outcome's
    model always has the top order, so this costs no robustness to confounding that the data show.
    """
    columns = basis.varying_within_strata(basis.both)
    columns = columns[
        : akaike_size(basis.terms.orders[columns], _chi_squares(sample, basis, columns))
    ]
    chosen = basis.shared[basis.terms.orders[basis.shared] == CHOSEN]
    # A level that is seen in one arm only has no place in the logit, but it does predict the arm.
    listed = np.union1d(columns, basis.shared[basis.terms.orders[basis.shared] == 1])
    evidence = _chi_squares(sample, basis, np.concatenate([listed, chosen]))
    together = chdtrc(max(len(listed) - 1, 1), evidence[: len(listed)].sum())
    searched = evidence[len(listed) :].max(initial=0) > tuning.CHOSEN_EVIDENCE
    return np.concatenate([columns, chosen]), bool(together < tuning.CONFOUNDING_LEVEL or searched)


def akaike_size(orders: np.ndarray, chi_squares: np.ndarray) -> int:
    """How many columns to keep: whole orders, and at least the first."""
    ends = np.flatnonzero(np.diff(np.maximum(orders, 1), append=np.inf))
    return int(ends[np.argmax(np.cumsum(chi_squares - tuning.AKAIKE)[ends])]) + 1


def _chi_squares(sample: Sample, basis: Basis[Sieve], columns: np.ndarray) -> np.ndarray:
    """Each column's score statistic for predicting the arm, given the columns before it."""
    squares = np.linalg.cholesky(basis.regression(basis.both[:1], columns).gram)[-1] ** 2
    squares[0] = 0  # the constant's
    return effective_assignments(sample) * squares[:-1] / squares.sum()


def effective_assignments(sample: Sample) -> float:
    """The separate assignments, less one a stratum, and less what unequal weights cost (Kish)."""
    weights, assignments = sample.pilot.weights, sample.assigned_units - len(sample.strata or ())
    return float(assignments * weights.mean() ** 2 / np.mean(weights**2))


# Logistic regression by Newton's method, from sums over blocks


@dataclass(frozen=True, eq=False)
class Logit:
    """P(z = 1) = expit(coefficients · columns + the stratum's intercept, if there are strata)."""

    columns: Columns
    coefficients: np.ndarray
    intercepts: np.ndarray | None = None

    def __call__(self, block: Block) -> np.ndarray:
        index = self.coefficients @ block.memo(self.columns)
        return expit(
            index if self.intercepts is None else index + self.intercepts[stratum_of(block)]
        )

    def moved(self, step: np.ndarray) -> "Logit":
        """`step` holds the coefficients' changes, then the intercepts'."""
        slopes, levels = np.split(step, [len(self.coefficients)])
        intercepts = None if self.intercepts is None else self.intercepts + levels
        return Logit(self.columns, self.coefficients + slopes, intercepts)


class _NewtonSums(NamedTuple):
    weight: float
    loss: float
    gradient: np.ndarray
    hessian: np.ndarray
    by_stratum: ClusterSums | None  # the intercepts' gradient, curvature and cross terms


def _newton_sums(logit: Logit, weights: Columns, block: Block) -> _NewtonSums:
    p, weight, chance = block.memo(logit.columns), weights(block), logit(block)
    residual, variance = weight * (block.z - chance), weight * chance * (1 - chance)
    by_stratum = None
    if logit.intercepts is not None:
        by_stratum = ClusterSums.of(
            stratum_of(block), np.vstack([residual, variance, p * variance]).T
        )
    loss = -float(weight @ np.log(np.where(block.z, chance, 1 - chance)))
    return _NewtonSums(weight.sum(), loss, p @ residual, weighted_gram(p, variance), by_stratum)


def fit_logit(rows: Rows, start: Logit, weights: Columns, tolerance: float) -> Logit:
    """Stops after a step whose Newton decrement, per unit of weight, is below `tolerance`.

    Under separation the coefficients stop growing once the probabilities reach the edge.
    """
    best, trial, step, lowest = start, start, np.zeros(0), np.inf
    for _ in range(60):
        sums = rows.total(partial(_newton_sums, trial, weights))
        total, loss = sums.weight, sums.loss
        if loss > lowest + 1e-12 * total:
            step = step / 2
            if np.abs(step).max() < 1e-6:
                break
        else:
            stalled = lowest - loss < 1e-10 * total
            best, lowest = trial, loss
            step, decrement = _newton_step(sums.gradient, sums.hessian, sums.by_stratum)
            if decrement < tolerance * total:
                return best.moved(step)
            if stalled:
                break
        trial = best.moved(step)
    return best


def _newton_step(
    gradient: np.ndarray, hessian: np.ndarray, by_stratum: ClusterSums | None
) -> tuple[np.ndarray, float]:
    """The step and its decrement. The intercepts' block is diagonal, so it is solved out."""
    if by_stratum is None:
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-14)[0]
        return step, gradient @ step
    residual, variance, cross = np.hsplit(by_stratum.values, [1, 2])
    variance = variance + 1e-12 * variance.mean()  # a stratum may have no row with a match
    means = cross / variance
    within, net = hessian - cross.T @ means, gradient - means.T @ residual[:, 0]
    step = np.linalg.lstsq(within, net, rcond=1e-14)[0]
    levels = (residual / variance)[:, 0] - means @ step
    return np.append(step, levels), gradient @ step + residual[:, 0] @ levels
