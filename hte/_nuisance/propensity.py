"""The probability of being in the treated arm: known, or a logit on the ladder."""

from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block, Rows
from hte._nuisance.basis import Basis
from hte._nuisance.logit import expit, fit_logit
from hte._nuisance.regression import whitener
from hte._sample.sample import Sample


@dataclass(frozen=True)
class Known:
    """A constant, or else the column that travels with the rows."""

    value: float | None

    def __call__(self, block: Block) -> np.ndarray:
        if block.propensity is not None:
            return block.propensity
        return np.full(len(block), self.value)


@dataclass(frozen=True, eq=False)
class Logit:
    basis: Basis
    coefficients: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        return expit(self.coefficients @ self.basis(block)[: len(self.coefficients)])


def fit_propensity(sample: Sample, basis: Basis) -> Logit:
    columns = _choose_columns(sample, basis)
    # A slice is a view; the columns are the leading ones unless some are collinear.
    leading = slice(len(columns)) if columns[-1] == len(columns) - 1 else columns
    start = np.zeros(len(columns))
    start[0] = np.log(basis.grams[1, 0, 0] / basis.grams[0, 0, 0])

    def terms(block: Block) -> np.ndarray:
        return basis.ladder.leading(block, columns[-1] + 1)

    def fit(rows: Rows, start: np.ndarray, tolerance: float) -> np.ndarray:
        return fit_logit(
            rows,
            lambda block: block.memo(terms)[leading],
            lambda block: block.weights * block.memo(basis.comparable),
            start,
            tolerance,
        )

    tolerance = 1e-12
    if sample.rows.whole is None:
        # Newton's error squares at each step, so after a step this small what is left is
        # well under the sampling error.
        tolerance = (
            0.3 * np.sqrt(len(columns) / min(sample.arm_rows)) * min(sample.arm_rows) / sample.n
        )
        if min(arm.stop - arm.start for arm in sample.pilot.arms) >= 50 * len(columns):
            start = fit(Rows(sample.rows.parts, (), whole=sample.pilot), start, tolerance)
    coefficients = np.zeros(columns[-1] + 1)
    coefficients[columns] = fit(sample.rows, start, tolerance)
    return Logit(basis, coefficients)


def _choose_columns(sample: Sample, basis: Basis) -> np.ndarray:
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
    rungs = basis.ladder.rungs[columns]
    ends = np.flatnonzero(np.diff(np.maximum(rungs, 1), append=np.inf))
    return columns[: ends[np.argmax(gain[ends])] + 1]
