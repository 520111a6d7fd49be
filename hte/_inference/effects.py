"""Doubly robust effects in weighted subpopulations."""

from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import Groups
from hte._engine.passes import Rows
from hte._inference.estimates import Effects
from hte._inference.features import Dense
from hte._inference.scores import Derivative, Score
from hte._inference.variances import ResidualSums, Shape, StandardErrors


def everyone(block: Block) -> np.ndarray:
    return np.ones((1, len(block)))


class _RatioSums(NamedTuple):
    totals: np.ndarray
    residuals: ResidualSums
    derivative: Derivative


class Ratios:
    """For each feature f and response, Σ f · (the response's score) / Σ f · (the divisor's score).

    The divisor is the last response. For the treatment taken, its score sums to the size of the
    target population, or with an instrument to the number of compliers, so one ratio serves for
    the average effect, the effect on the treated and the effects on compliers.

    The estimates are features by responses in one vector.
    """

    def __init__(self, rows: Rows, score: Score, columns: Columns, one_armed: bool = False) -> None:
        self._score, self._features = score, Dense(columns)
        sums = rows.total(self._sums)
        self._s = score.sensitivity(self._features, sums.derivative)
        self._divisors, self._shape = sums.totals[:, -1:], Shape.of(sums.residuals, one_armed)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._ratios = sums.totals[:, :-1] / self._divisors
        self.estimate = self._ratios.ravel()
        response = np.tile(np.arange(score.width - 1), len(self._ratios))
        sd, skew, variance = vars(self._shape).values()
        self.shape = Shape(sd[:, response], skew[response], variance)

    def _sums(self, block: Block) -> _RatioSums:
        score, features = self._score, self._features
        residuals = ResidualSums.of(block, block.memo(score.residuals)[:-1])
        totals = features.total(block, score(block))
        return _RatioSums(totals, residuals, score.derivative(block, features))

    def influence(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        f, s = block.memo(self._features.columns) / self._divisors, self._s / self._divisors
        own, loadings = self._score.by_row(block, f, s)
        own = own[:, :-1] - self._ratios[:, :, None] * own[:, -1:]  # the delta method for a ratio
        expected = loadings[:, None] * self._shape.by_row(block)
        return own.reshape(-1, len(block)), expected.reshape(-1, len(block))

    def errors(self, groups: Groups | None = None) -> StandardErrors:
        return StandardErrors(self, self._score.basis.strata, groups)


def effects(rows: Rows, score: Score, columns: Columns, groups: Groups | None = None) -> Effects:
    """`Ratios` with their standard errors, in two passes."""
    return rows.run(Ratios(rows, score, columns).errors(groups))
