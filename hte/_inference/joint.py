"""Intervals and p-values that hold jointly over several estimates."""

import numpy as np
from scipy.special import ndtr, ndtri

from hte._inference.effects import Effects
from hte._numerics import tuning
from hte._numerics.resampling import batches
from hte._options import Options


class Joint:
    """The distribution of the largest of several standardised estimates, by Gaussian draws."""

    def __init__(self, effects: Effects, options: Options) -> None:
        self._effects = effects
        norms = np.linalg.norm(effects.by_group, axis=0)
        directions = effects.by_group / np.where(norms > 0, norms, 1)
        rng, draws = options.rng(2), max(options.n_boot, tuning.JOINT_DRAWS)
        self._largest = np.empty(draws)
        for batch in batches(draws):
            normal = rng.standard_normal((batch.stop - batch.start, len(directions)), np.float32)
            self._largest[batch] = np.abs(normal @ directions).max(axis=1)
        self._largest.sort()

    def pvalues(self) -> np.ndarray:
        single, draws = self._effects.pvalues(), len(self._largest)
        above = draws - np.searchsorted(self._largest, -ndtri(single / 2))
        return np.maximum((1 + above) / (1 + draws), single)

    def margins(self, alpha: float) -> np.ndarray:
        """Half-widths of intervals that exclude zero just when `pvalues` is at most alpha."""
        allowed = max(int(alpha * (1 + len(self._largest)) + 1e-9), 1)
        level = min(2 * ndtr(-self._largest[-allowed]), alpha)
        return self._effects.critical(level) * self._effects.std_error
