"""The probability of being in the treated arm: known, or a logit on the ladder."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from hte._engine.blocks import Block
from hte._engine.rows import Rows
from hte._nuisance.basis import Basis
from hte._nuisance.ladder import CHOSEN, Ladder
from hte._nuisance.logit import fit_logit
from hte._numerics import tuning
from hte._numerics.regression import NO_COLUMNS, expit, whitener
from hte._sample.sample import Sample
from hte._sample.strata import numbers


@dataclass(frozen=True, eq=False)
class Propensity:
    """A logit's `coefficients`; else a `known` constant; else the column that the rows carry."""

    basis: Basis[Ladder]
    coefficients: np.ndarray | None = None
    known: float | None = None
    # Whose effect is meant, if p varies among rows with the same covariates; else None.
    average_over: str | None = None
    shares: np.ndarray | None = None  # the strata's; `coefficients` are then of a linear shift

    def __call__(self, block: Block) -> np.ndarray:
        return block.memo(self._compute)

    def _compute(self, block: Block) -> np.ndarray:
        if self.shares is not None:
            return self._within_strata(block)
        if self.coefficients is not None:
            return expit(self.coefficients @ self.basis(block)[: len(self.coefficients)])
        return np.full(len(block), self.known) if block.propensity is None else block.propensity

    def _within_strata(self, block: Block) -> np.ndarray:
        share, absorbed = self._by_design(block), self.basis.absorbed
        if self.coefficients is None or absorbed is None:
            return share
        shift = self.coefficients @ (self.basis(block) - block.memo(absorbed.means)[0])
        return share + np.clip(shift, -tuning.MOST_SHIFT * share, tuning.MOST_SHIFT * (1 - share))

    def _by_design(self, block: Block) -> np.ndarray:
        return self(block) if self.shares is None else self.shares[numbers(block)]

    def residuals(self, block: Block) -> np.ndarray:
        """z - p, or zero for a row that has no match in the other arm."""
        return (block.z - self(block)) * block.memo(self.basis.comparable)

    def rescale(self, block: Block) -> np.ndarray | float:
        """z - p weights effects by p(1 - p), which must be undone if p varies given x."""
        if self.average_over is None:
            return 1.0
        p = self._by_design(block)
        return 1 / (1 - p) if self.average_over == "treated" else 1 / (p * (1 - p))

    def loading(self, block: Block) -> np.ndarray:
        return block.memo(self.residuals) * self.rescale(block)


def fit_propensity(
    sample: Sample, basis: Basis[Ladder], known: float | None, target: str
) -> Propensity:
    if (given := sample.pilot.propensity) is not None:
        return Propensity(basis, average_over=target if np.ptp(given) else None)
    if known is not None:
        return Propensity(basis, known=known)
    if strata := sample.strata:
        varies = np.ptp(strata.share) > 1e-9
        return Propensity(
            basis, _shift(sample, basis), None, target if varies else None, strata.share
        )
    chosen = basis.shared[basis.terms.rungs[basis.shared] == CHOSEN]
    columns = np.concatenate([_akaike_columns(sample, basis), chosen])
    start = np.zeros(len(columns))
    start[0] = np.log(basis.grams[1, 0, 0] / basis.grams[0, 0, 0])

    def terms(block: Block) -> np.ndarray:
        return basis.terms.some(block, columns)

    def weights(block: Block) -> np.ndarray:
        return block.weights * block.memo(basis.comparable)

    tolerance, smaller = 1e-12, min(sample.arm_rows)
    if sample.large:
        # Each of Newton's steps is a pass over the rows. Its error squares at each step, so after
        # one this small what is left is under one coefficient's sampling error.
        tolerance = np.sqrt(smaller) / sample.n
        if min(sample.pilot.arm_sizes) >= tuning.ROWS_A_TERM * len(columns):
            start = fit_logit(Rows.of(sample.pilot), terms, weights, start, tolerance)
    coefficients = np.zeros(columns[-1] + 1)
    coefficients[columns] = fit_logit(sample.rows, terms, weights, start, tolerance)
    return Propensity(basis, coefficients)


def _shift(sample: Sample, basis: Basis[Ladder]) -> np.ndarray | None:
    """The arm's regression on the covariates within strata, if they clearly predict it."""
    assert basis.absorbed is not None
    columns = basis.shared[np.isin(basis.terms.rungs[basis.shared], (0, 1, CHOSEN))]
    fit, treated = basis.regression(NO_COLUMNS, columns), basis.grams[1, 0, 0]
    within = basis.absorbed.grams[:, 1, :, 0].sum(axis=0)
    explained = fit.root @ (basis.grams[1, 0] - within)[columns]
    r_squared = explained @ explained / (treated - basis.absorbed.grams[1, 1, 0, 0])
    spare = sample.assigned_units - len(basis.absorbed.mass)
    if len(columns) == 1 or chdtrc(len(columns) - 1, spare * r_squared) > tuning.SHIFT_LEVEL:
        return None
    coefficients = np.zeros(len(basis.terms))
    coefficients[columns] = explained @ fit.root
    return coefficients


def _akaike_columns(sample: Sample, basis: Basis[Ladder]) -> np.ndarray:
    """The rung, 1 or above, that Akaike's criterion picks for a linear model of the arm.

    Needless terms would put noise in the weights of an experiment. The outcome's model always
    has the top rung, so this choice costs no robustness to confounding that the data can show.
    """
    columns, gram = basis.both, basis.grams.sum(axis=0)
    share = basis.grams[1, 0, 0] / gram[0, 0]
    explained = (whitener(gram[np.ix_(columns, columns)]) @ basis.grams[1, 0, columns]) ** 2
    weights = sample.pilot.weights
    size = sample.assigned_units * weights.mean() ** 2 / np.mean(weights**2)
    gain = np.cumsum(explained * size / (gram[0, 0] * share * (1 - share)) - tuning.AKAIKE)
    rungs = basis.terms.rungs[columns]
    ends = np.flatnonzero(np.diff(np.maximum(rungs, 1), append=np.inf))
    return columns[: ends[np.argmax(gain[ends])] + 1]
