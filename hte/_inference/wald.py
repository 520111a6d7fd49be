"""Coefficients of a least-squares fit, with a robust variance."""

from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block
from hte._engine.grouped import ClusterSums, meat, outer_sum
from hte._engine.passes import Rows
from hte._inference import corrections
from hte._inference.variances import ResidualSums, Shape
from hte._input.sample import Sample
from hte._nuisance.arms import arm_grams
from hte._nuisance.basis import Basis
from hte._nuisance.models import least_squares
from hte._numerics.regression import Regression, whitener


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


class Combinations:
    """Linear combinations of a least-squares fit's coefficients: the influence with f = 0."""

    def __init__(self, rows: Rows, basis: Basis, fit: Regression, combinations: np.ndarray) -> None:
        self._model = model = least_squares(basis, basis.outcome, fit, basis.outcome_moments)
        self.estimate, self._s = combinations @ model.coefficients[:, 0], combinations @ model.bread
        self.shape = Shape.of(rows.total(lambda b: ResidualSums.of(b, b.memo(model.residuals))))
        self._errors = corrections.leverage_corrected(rows, model)

    def influence(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        loadings = self._model.through_fit(block, self._s)
        return loadings * self._errors(block), loadings * self.shape.by_row(block)
