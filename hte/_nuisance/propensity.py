"""The probability of being in the treated arm: known, a stratum's share, or a logit."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtrc, logit

from hte._engine.blocks import Block, Columns
from hte._engine.passes import Rows
from hte._input.sample import Sample, stratum_of
from hte._nuisance.basis import Basis
from hte._nuisance.ladder import CHOSEN, Ladder
from hte._nuisance.logit import Logit, fit_logit
from hte._numerics import tuning


@dataclass(frozen=True, eq=False)
class Propensity:
    basis: Basis[Ladder]
    chance: Columns
    # Whose effect is meant, if p varies among rows with the same covariates; else None.
    average_over: str | None = None
    confounded: bool = False  # whether the covariates clearly predict the arm

    def __call__(self, block: Block) -> np.ndarray:
        return block.memo(self.chance)

    @property
    def by_design(self) -> bool:
        """Whether it is known or a stratum's share, and not fitted to the covariates."""
        return not isinstance(self.chance, Logit)

    def without_covariates(self) -> "Propensity":
        share = self.basis.grams[1, 0, 0] / self.basis.grams[:, 0, 0].sum()
        return self if self.by_design else Propensity(self.basis, partial(_constant, share))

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
        return Propensity(basis, _given, target if np.ptp(given) else None)
    if known is not None:
        return Propensity(basis, partial(_constant, known))
    columns, confounded = _predictors(sample, basis)
    terms, start = partial(basis.terms.some, columns=columns), np.zeros(len(columns))
    if (strata := sample.strata) is None:
        start[0] = np.log(basis.grams[1, 0, 0] / basis.grams[0, 0, 0])
        return Propensity(basis, _fit(sample, basis, Logit(terms, start)), None, confounded)
    if confounded:
        fitted = _fit(sample, basis, Logit(terms, start, logit(strata.share)))
        return Propensity(basis, fitted, target, confounded)
    varies = np.ptp(strata.share) > 1e-9
    return Propensity(basis, partial(_share, strata.share), target if varies else None)


def _given(block: Block) -> np.ndarray:
    assert block.propensity is not None
    return block.propensity


def _constant(chance: float, block: Block) -> np.ndarray:
    return np.full(len(block), chance)


def _share(shares: np.ndarray, block: Block) -> np.ndarray:
    return shares[stratum_of(block)]


def _fit(sample: Sample, basis: Basis[Ladder], start: Logit) -> Logit:
    def weights(block: Block) -> np.ndarray:
        return block.weights * block.memo(basis.comparable)

    tolerance = 1e-12
    if sample.large:
        # Each of Newton's steps is a pass over the rows. Its error squares at each step, so after
        # one this small what is left is under one coefficient's sampling error.
        tolerance = np.sqrt(min(sample.arm_rows)) / sample.n
        enough = min(sample.pilot.arm_sizes) >= tuning.ROWS_A_TERM * len(start.coefficients)
        if enough and start.intercepts is None:
            start = fit_logit(Rows.of(sample.pilot), start, weights, tolerance)
    return fit_logit(sample.rows, start, weights, tolerance)


def _predictors(sample: Sample, basis: Basis[Ladder]) -> tuple[np.ndarray, bool]:
    """The logit's columns, and whether they clearly predict the arm.

    They are the chosen terms and the rungs, 1 or more, that Akaike's criterion picks for a linear
    model of the arm. Needless terms would put noise in the weights of an experiment. The outcome's
    model always has the top rung, so this costs no robustness to confounding that the data show.
    """
    columns = basis.varying_within_strata(basis.both)
    rungs = basis.terms.rungs[columns]
    ends = np.flatnonzero(np.diff(np.maximum(rungs, 1), append=np.inf))
    gain = np.cumsum(_chi_squares(sample, basis, columns) - tuning.AKAIKE)
    chosen = basis.shared[basis.terms.rungs[basis.shared] == CHOSEN]
    columns = columns[: ends[np.argmax(gain[ends])] + 1]
    # A level that is seen in one arm only has no place in the logit, but it does predict the arm.
    listed = np.union1d(columns, basis.shared[basis.terms.rungs[basis.shared] == 1])
    evidence = _chi_squares(sample, basis, np.concatenate([listed, chosen]))
    together = chdtrc(max(len(listed) - 1, 1), evidence[: len(listed)].sum())
    searched = evidence[len(listed) :].max(initial=0) > tuning.CHOSEN_EVIDENCE
    return np.concatenate([columns, chosen]), bool(together < tuning.CONFOUNDING_LEVEL or searched)


def _chi_squares(sample: Sample, basis: Basis[Ladder], columns: np.ndarray) -> np.ndarray:
    """Each column's score statistic for predicting the arm, given the columns before it."""
    squares = np.linalg.cholesky(basis.regression(basis.both[:1], columns).gram)[-1] ** 2
    squares[0] = 0  # the constant's
    return effective_assignments(sample) * squares[:-1] / squares.sum()


def effective_assignments(sample: Sample) -> float:
    """The separate assignments, less one a stratum, and less what unequal weights cost (Kish)."""
    weights, assignments = sample.pilot.weights, sample.assigned_units - len(sample.strata or ())
    return float(assignments * weights.mean() ** 2 / np.mean(weights**2))
