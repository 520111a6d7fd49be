"""Intervals and p-values that hold jointly over several estimates."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from hte._inference.estimates import Effects, Estimates
from hte._numerics import tuning
from hte._numerics.resampling import batches
from hte._options import Options


def largest_draws(effects: Effects, options: Options, sets: Sequence[np.ndarray]) -> np.ndarray:
    """Sets by draws: the largest standardised error in each set of estimates, by Gaussian draws."""
    directions = effects.directions
    rng, draws = options.rng(2), max(options.n_boot, tuning.JOINT_DRAWS)
    largest = np.empty((len(sets), draws))
    for batch in batches(draws):
        normal = rng.standard_normal((batch.stop - batch.start, len(directions)), np.float32)
        errors = np.abs(normal @ directions)
        largest[:, batch] = [errors[:, members].max(axis=1) for members in sets]
    return largest


class Joint:
    """Some estimates, and draws of the `largest` of their standardised errors."""

    def __init__(self, estimates: Estimates, largest: np.ndarray) -> None:
        self._estimates, self._largest = estimates, np.sort(largest)

    @classmethod
    def of(cls, effects: Effects, options: Options) -> "Joint":
        (largest,) = largest_draws(effects, options, [np.arange(len(effects.estimate))])
        return cls(effects, largest)

    def pvalues(self) -> np.ndarray:
        single, draws = self._estimates.pvalues(), len(self._largest)
        above = draws - np.searchsorted(self._largest, -ndtri(single / 2))
        return np.maximum((1 + above) / (1 + draws), single)

    def margins(self, alpha: float) -> np.ndarray:
        """Half-widths of intervals that exclude zero just when `pvalues` is at most alpha."""
        allowed = max(int(alpha * (1 + len(self._largest)) + 1e-9), 1)
        return self._estimates.margins(min(2 * ndtr(-self._largest[-allowed]), alpha))
