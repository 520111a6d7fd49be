"""A sum of single effects (Wang, Sarkar, Carbonetto and Stephens, 2020), and of ridge fits.

Columns have the cross-products G, and the scores b = G β + noise, whose variances are V. So
z = b / √V is a column's t ratio, and γ = β G / √V is its coefficient in standard errors. Were γ
normal with variance g, its mean given z would be z g / (1 + g), and the likelihood ratio

    ln ratio = (z² g / (1 + g) - ln(1 + g)) / 2.

Each part of the sum is refitted in turn to the scores that the other parts leave.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hte._numerics import tuning


def _log_ratio(squares: np.ndarray, g: np.ndarray) -> np.ndarray:
    return (squares * (g / (1 + g)) - np.log1p(g)) / 2


def log_evidence(z: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Sizes by columns: ln(prior · likelihood ratio), each size being equally likely."""
    sizes = np.array(tuning.EFFECT_SIZES)[:, None]
    return np.log(prior / len(sizes)) + _log_ratio(z * z, sizes)


def _chances(logs: np.ndarray, log_of_none: float) -> np.ndarray:
    """In proportion to exp(logs), with the rest going to no effect."""
    top = max(logs.max(), log_of_none)
    odds = np.exp(logs - top)
    return odds / (odds.sum() + np.exp(log_of_none - top))


class _SingleEffect:
    """At most one column has an effect. The k-th such part has prior odds of k to 1 on none."""

    def __init__(self, prior: np.ndarray, k: int) -> None:
        self._prior, self._log_of_none = prior, float(np.log(k))
        self.chances = np.zeros(len(prior))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        sizes = np.array(tuning.EFFECT_SIZES)
        chances = _chances(log_evidence(z, self._prior), self._log_of_none)
        self.chances = chances.sum(axis=0)
        return z * (sizes / (1 + sizes) @ chances)


@dataclass(frozen=True)
class Ridge:
    """Columns whose γ are all normal, with standard deviations in proportion to `spread`."""

    at: np.ndarray
    spread: np.ndarray


class _RidgeEffect:
    """With z = M γ + noise turned so that its noise, and its signal, are uncorrelated."""

    def __init__(self, ridge: Ridge, means: np.ndarray, correlations: np.ndarray) -> None:
        self._at, among = ridge.at, np.ix_(ridge.at, ridge.at)
        values, axes = np.linalg.eigh(correlations[among])
        whitener = (axes[:, values > 1e-8] / np.sqrt(values[values > 1e-8])).T
        spread = ridge.spread / np.linalg.norm(ridge.spread)
        left, signal, right = np.linalg.svd(whitener @ means[among] * spread, full_matrices=False)
        self._turn, self._back = left.T @ whitener, spread[:, None] * right.T
        sizes = np.array(tuning.EFFECT_SIZES)[:, None]
        self._g = sizes * signal**2
        self._gain = sizes * signal / (1 + self._g)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        turned, gamma = self._turn @ z[self._at], np.zeros(len(z))
        logs = _log_ratio(turned**2, self._g).sum(axis=1) - np.log(len(self._g))
        chances = _chances(logs, np.log(tuning.ODDS_ON_NO_RIDGE))
        gamma[self._at] = self._back @ (chances @ self._gain * turned)
        return gamma


@dataclass(frozen=True)
class Posterior:
    coefficients: np.ndarray  # the mean of β
    chances: np.ndarray  # single effects by columns: that this effect is that column


def posterior(
    gram: np.ndarray,
    scores: np.ndarray,
    variances: np.ndarray,
    prior: np.ndarray,
    ridges: Sequence[Ridge],
) -> Posterior:
    errors, lengths = np.sqrt(variances), np.sqrt(np.diag(gram))
    unit = errors / lengths**2  # β for γ = 1
    means = gram * unit / errors[:, None]  # M: the mean of z is M γ
    singles = [_SingleEffect(prior, k + 1) for k in range(tuning.SINGLE_EFFECTS)]
    correlations = gram / np.outer(lengths, lengths)
    ridged = [_RidgeEffect(each, means, correlations) for each in ridges if len(each.at)]
    parts = [singles[0], *ridged, *singles[1:]]
    gammas, left = np.zeros((len(parts), len(scores))), scores / errors
    for _ in range(tuning.SWEEPS):
        before = gammas.copy()
        for part, gamma in zip(parts, gammas, strict=True):
            left += means @ gamma
            gamma[:] = part(left)
            left -= means @ gamma
        if np.abs(gammas - before).max() < tuning.SETTLED:
            break
    return Posterior(unit * gammas.sum(axis=0), np.array([each.chances for each in singles]))
