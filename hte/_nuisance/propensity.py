"""The probability of being in the treated arm: known, or a logit on the ladder."""

from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block
from hte._engine.rows import Rows
from hte._nuisance.basis import Basis
from hte._nuisance.ladder import CHOSEN, Ladder
from hte._nuisance.logit import fit_logit
from hte._numerics import tuning
from hte._numerics.regression import expit, whitener
from hte._sample.sample import Sample


@dataclass(frozen=True, eq=False)
class Propensity:
    """A logit's `coefficients`; else a `known` constant; else the column that the rows carry."""

    basis: Basis[Ladder]
    coefficients: np.ndarray | None = None
    known: float | None = None
    # Whose effect is meant, if p varies among rows with the same covariates; else None.
    average_over: str | None = None

    def __call__(self, block: Block) -> np.ndarray:
        return block.memo(self._compute)

    def _compute(self, block: Block) -> np.ndarray:
        if self.coefficients is not None:
            return expit(self.coefficients @ self.basis(block)[: len(self.coefficients)])
        return np.full(len(block), self.known) if block.propensity is None else block.propensity

    def residuals(self, block: Block) -> np.ndarray:
        """z - p, or zero for a row that has no match in the other arm."""
        return (block.z - self(block)) * block.memo(self.basis.comparable)

    def rescale(self, block: Block) -> np.ndarray | float:
        """z - p weights effects by p(1 - p), which must be undone if p varies given x."""
        if self.average_over is None:
            return 1.0
        p = self(block)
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
    chosen = basis.shared[basis.terms.rungs[basis.shared] == CHOSEN]
    columns = np.concatenate([_akaike_columns(sample, basis), chosen])
    start = np.zeros(len(columns))
    start[0] = np.log(basis.grams[1, 0, 0] / basis.grams[0, 0, 0])

    def terms(block: Block) -> np.ndarray:
        return basis.terms.some(block, columns)

    def weights(block: Block) -> np.ndarray:
        return block.weights * block.memo(basis.comparable)

    tolerance, smaller = 1e-12, min(sample.arm_rows)
    if sample.large:  # where each of Newton's steps is a pass over the rows
        tolerance = tuning.NEWTON_STEP * np.sqrt(len(columns) * smaller) / sample.n
        if min(sample.pilot.arm_sizes) >= tuning.ROWS_A_TERM * len(columns):
            start = fit_logit(Rows.of(sample.pilot), terms, weights, start, tolerance)
    coefficients = np.zeros(columns[-1] + 1)
    coefficients[columns] = fit_logit(sample.rows, terms, weights, start, tolerance)
    return Propensity(basis, coefficients)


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
    gain = np.cumsum(explained * size / (gram[0, 0] * share * (1 - share)) - 2)
    rungs = basis.terms.rungs[columns]
    ends = np.flatnonzero(np.diff(np.maximum(rungs, 1), append=np.inf))
    return columns[: ends[np.argmax(gain[ends])] + 1]
