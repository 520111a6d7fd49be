"""Interactions with the arm, by least squares with a robust variance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._engine.groups import meat, outer_sum
from hte._inference.study import Study
from hte._nuisance.basis import Basis
from hte._nuisance.regression import Regression, arm_grams, predict, whitener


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


def contrasts(
    study: Study, basis: Basis, fits: Sequence[tuple[Regression, np.ndarray]], vcov: str = "HC0"
) -> list[Contrast]:
    """For each fit, its last interactions, which are those of the given columns. One pass."""
    outcome, arm_rows, clusters = study.outcome, study.sample.arm_rows, study.sample.n_clusters
    prepared = []
    for fit, columns in fits:
        influence = [(fit.inverse[-len(columns) :] @ selector).T for selector in fit.selectors]
        if vcov == "HC1":
            n, k = sum(arm_rows), len(fit)
            # Each arm is its own regression, unless clusters tie the two together.
            factors = [rows / (rows - k / 2) for rows in arm_rows]
            if clusters:
                factors = [clusters / (clusters - 1) * (n - 1) / (n - k)] * 2
            influence = [each * np.sqrt(f) for each, f in zip(influence, factors, strict=True)]
        prepared.append((fit, fit.solve(basis.moments[:, :, :1]), influence))

    def sums(block: Block) -> Iterator[Any]:
        p, y = basis(block), outcome(block)
        for fit, coefficients, influence in prepared:
            e = y - predict(block, p, coefficients)
            if vcov in ("HC2", "HC3"):
                e /= fit.unexplained(block, p) ** (0.5 if vcov == "HC2" else 1)
            e = e[0] if block.weight is None else block.weight * e[0]
            if block.cluster is None and influence[0].shape[1] > len(p) / 3:
                # The same sum, in the cheaper order when most columns are tested.
                middles = arm_grams(block, p, e * e)
                yield sum(
                    each.T @ middle @ each for each, middle in zip(influence, middles, strict=True)
                )
            else:
                yield outer_sum(block, predict(block, p, influence) * e)

    found = []
    for (fit, columns), (_, own, _), total in zip(
        fits, prepared, study.rows.total(sums), strict=True
    ):
        # Weights of any scale give the metric of weights that average 1.
        metric = fit.inverse[-len(columns) :, -len(columns) :] * fit.gram[0, 0] / sum(arm_rows)
        found.append(Contrast((own[1] - own[0])[columns, 0], meat(total), metric))
    return found
