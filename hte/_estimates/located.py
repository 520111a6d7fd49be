"""Where a rejected null fails, and the effect there."""

import math
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._errors import Unsupported
from hte._estimates.base import Estimator
from hte._hypotheses import SIDE, response_order
from hte._inference.effects import Ratios
from hte._inference.estimates import Effects
from hte._inference.study import Study
from hte._methods.base import Finding
from hte._nuisance.responses import shortfalls_of


class Where(Estimator):
    """The effect in each of a finding's places: on the mean, or on the shortfall at a level.

    The intervals are ordinary ones, which do not allow for the search.
    """

    def __init__(self, study: Study, null: str, finding: Finding) -> None:
        self._places, self._basis, self._alpha = finding.places, study.basis, study.options.alpha
        labels = [place.label for place in finding.places]
        self._rows = rows = study.rows.total(self._arm_rows)
        if rows.min() < 2:
            raise Unsupported(f'"{labels[rows.min(axis=1).argmin()]}" has too few rows in one arm')
        if not (moved := study.moved_by_instrument(self._inside)).all():
            raise Unsupported(f'the instrument is too weak for "{labels[moved.argmin()]}"')
        self._threshold = finding.details.get("threshold", math.inf)
        score, self._unit, sign = study.effect_score, study.outcome.scale, SIDE.get(null, 0)
        if math.isfinite(self._threshold):
            order, at = response_order(null, study.options.order), np.array([self._threshold])
            scale, upper = study.outcome.scale, study.options.upper_tail(order)
            self._gap = shortfalls_of(study.sample, at, order, scale, upper)
            self._unit = scale ** (order - 1) * math.factorial(order - 1)
            score, sign = study.score(self._shortfall), sign if upper else -sign
        ratios = Ratios(study.rows, score, self._inside)
        if sign * ratios.estimate[0] < 0:
            raise Unsupported("the evidence comes from weighted rows, and no one subgroup shows it")
        self.errors = ratios.errors(study.groups())

    def _inside(self, block: Block) -> np.ndarray:
        return np.array([place(block) for place in self._places], dtype=float)

    def _arm_rows(self, block: Block) -> np.ndarray:
        arms = np.array([~block.z, block.z]) & block.memo(self._basis.comparable)
        return block.memo(self._inside) @ arms.T

    def _shortfall(self, block: Block) -> np.ndarray:
        return np.vstack([self._gap(block), block.w])

    def describe(self, found: Effects) -> dict[str, Any]:
        estimate, margin = self._unit * found.estimate, self._unit * found.margins(self._alpha)
        return {
            "subgroup": [place.label for place in self._places],
            "nobs": self._rows.sum(axis=1).round().astype(int).tolist(),
            "estimate": estimate.tolist(),
            "std_error": (self._unit * found.std_error).tolist(),
            "conf_low": (estimate - margin).tolist(),
            "conf_high": (estimate + margin).tolist(),
            "threshold": self._threshold if math.isfinite(self._threshold) else None,
        }
