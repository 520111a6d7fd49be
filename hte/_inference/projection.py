"""The best linear fit to the effect: the doubly robust score regressed on some columns.

For columns b, weights ω, the outcome's score ψ and the treatment's score χ, the coefficients solve

    Σ ω b (ψ - b'γ · χ) = 0,        so        γ = M⁻¹ Σ ω b ψ,   with M = Σ ω b b' χ.

With b = 1 this is the ratio in effects.py. `slopes()` reports γ, and with by= the series test fits
its nulls by it.
"""

from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.passes import Rows
from hte._inference.features import Dense
from hte._inference.scores import Score
from hte._inference.variances import ResidualSums, Shape


class NormalEquations(NamedTuple):
    m: np.ndarray
    outcome: np.ndarray  # Σ ω b ψ

    @classmethod
    def of(
        cls, score: Score, columns: Columns, omega: Columns | None, block: Block
    ) -> "NormalEquations":
        b, (outcome, taken) = (
            block.memo(columns),
            score(block) * (block.memo(omega) if omega else 1),
        )
        return cls((b * taken) @ b.T, b @ outcome)

    def inverse(self, used: np.ndarray) -> np.ndarray:
        """M⁻¹ for a fit on the columns `used`, with zeros for the others."""
        inverse, at = np.zeros_like(self.m), np.ix_(used, used)
        inverse[at] = np.linalg.pinv(self.m[at], hermitian=True)
        return inverse


class Coefficients:
    """The coefficients, but for the constant's, of one or several unweighted `fits`.

    Each fit names its columns, the constant first. A coefficient's error is that of
    Σ f ψ - Σ f (b'γ) χ, where the feature f is its row of M⁻¹ b.
    """

    def __init__(
        self,
        rows: Rows,
        score: Score,
        columns: Columns,
        equations: NormalEquations,
        fits: list[np.ndarray],
    ) -> None:
        self._score, self._columns = score, columns
        inverses = [equations.inverse(used) for used in fits]
        self._rows = np.vstack([inverse[f[1:]] for inverse, f in zip(inverses, fits, strict=True)])
        self._gammas = np.repeat(inverses @ equations.outcome, [len(f) - 1 for f in fits], axis=0)
        self.estimate, features = self._rows @ equations.outcome, Dense(self._features)
        residuals, derivative = rows.totals(
            [
                lambda block: ResidualSums.of(block, block.memo(score.residuals)[:1]),
                lambda block: score.derivative(block, features),
            ]
        )
        self.shape, self._s = Shape.of(residuals), score.sensitivity(features, derivative)

    def _features(self, block: Block) -> np.ndarray:
        b = block.memo(self._columns)
        f = self._rows @ b
        return np.vstack([f, f * (self._gammas @ b)])

    def influence(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.estimate)
        own, loadings = self._score.by_row(block, block.memo(self._features), self._s)
        return own[:count, 0] - own[count:, 1], loadings[:count] * self.shape.by_row(block)
