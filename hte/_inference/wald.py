"""Interactions with the arm, by least squares with a robust variance."""

from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block
from hte._engine.plans import Plan
from hte._inference.influence import coefficient_variance
from hte._nuisance.basis import Basis
from hte._nuisance.models import least_squares
from hte._numerics.regression import Regression, whitener
from hte._sample.sample import Sample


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


def contrast(
    sample: Sample, basis: Basis, fit: Regression, last: int, vcov: str = "HC0"
) -> Plan[Contrast]:
    """The `last` interactions of `fit`."""
    model = least_squares(basis, basis.outcome, fit, basis.moments[:, :, :1])
    n, k, clusters = sample.n, len(fit), sample.n_clusters
    # For HC1 each arm is its own regression, unless clusters tie the two together.
    inflation = [rows / (rows - k / 2) for rows in sample.arm_rows]
    if clusters:
        inflation = [clusters / (clusters - 1) * (n - 1) / (n - k)] * 2

    def errors(block: Block) -> np.ndarray:
        e = model.residuals(block)
        if vcov == "HC1":
            return e * np.sqrt(np.where(block.z, inflation[1], inflation[0]))
        if vcov in ("HC2", "HC3"):
            return e / (1 - model.leverage(block)) ** (0.5 if vcov == "HC2" else 1)
        return e

    # Weights of any scale give the metric of weights that average 1.
    metric = fit.inverse[-last:, -last:] * fit.gram[0, 0] / n
    variance = coefficient_variance(model, last, errors)
    return variance.then(lambda found: Contrast(model.coefficients[-last:, 0], found, metric))
