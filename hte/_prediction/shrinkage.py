"""A sum of single effects (Wang, Sarkar, Carbonetto and Stephens, 2020), and of ridge fits.

Columns have the cross-products G, and the scores b = G β + noise, whose variances are V. So
z = b / √V is a column's t ratio, and γ = β G / √V is its coefficient in standard errors. Were γ
normal with variance g, its mean given z would be z g / (1 + g), and the likelihood ratio

    ln ratio = (z² g / (1 + g) - ln(1 + g)) / 2.

Each part of the sum is refitted in turn to the scores that the other parts leave. Whichever goes
first can keep a signal that another would fit better. So the sum is fitted with the single effects
first, and with the ridges first, and the two fits are averaged by their Bayes factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hte._numerics import tuning


def _log_ratio(squares: np.ndarray, g: np.ndarray) -> np.ndarray:
    return (squares * (g / (1 + g)) - np.log1p(g)) / 2


def log_evidence(z: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Sizes by columns: ln(prior · likelihood ratio), each size being equally likely."""
    sizes = np.array(tuning.EFFECT_SIZES)[:, None]
    return np.log(prior / len(sizes)) + _log_ratio(z * z, sizes)


class _Part(NamedTuple):
    """One part of the sum, given the scores that the others leave."""

    gamma: np.ndarray  # its posterior mean
    log_factor: float  # ln of its Bayes factor against no effect
    chances: np.ndarray  # of each column, for a single effect


def _chances(logs: np.ndarray, odds_on_none: float) -> tuple[np.ndarray, float]:
    """In proportion to exp(logs), with the rest going to no effect; and ln of the Bayes factor."""
    top = max(logs.max(), 0)
    odds = np.exp(logs - top)
    total = odds.sum() + odds_on_none * np.exp(-top)
    return odds / total, top + float(np.log(total / (1 + odds_on_none)))


class _SingleEffect:
    """At most one column has an effect. The prior odds on none grow with its place k."""

    def __init__(self, prior: np.ndarray, k: int) -> None:
        sizes = np.array(tuning.EFFECT_SIZES)
        self._at_zero, self._kept = log_evidence(0 * prior, prior), sizes / (1 + sizes)
        self._odds = k * tuning.ODDS_ON_NO_EFFECT

    def __call__(self, z: np.ndarray) -> _Part:
        logs = self._at_zero + self._kept[:, None] * (z * z / 2)
        chances, log_factor = _chances(logs, self._odds)
        return _Part(z * (self._kept @ chances), log_factor, chances.sum(axis=0))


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

    def __call__(self, z: np.ndarray) -> _Part:
        turned, gamma = self._turn @ z[self._at], np.zeros(len(z))
        logs = _log_ratio(turned**2, self._g).sum(axis=1) - np.log(len(self._g))
        chances, log_factor = _chances(logs, tuning.ODDS_ON_NO_RIDGE)
        gamma[self._at] = self._back @ (chances @ self._gain * turned)
        return _Part(gamma, log_factor, np.zeros(len(z)))


@dataclass(frozen=True)
class Posterior:
    coefficients: np.ndarray  # the mean of β
    chances: np.ndarray  # both fits' parts by columns: that the part is that column's single effect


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
    orders: list[list[_SingleEffect | _RidgeEffect]] = [[*singles, *ridged], [*ridged, *singles]]
    fits = [_backfitted(order, scores / errors, means) for order in orders]
    weights = softmax([_lower_bound(parts, means) for parts in fits])
    gamma = weights @ [sum(part.gamma for part in parts) for parts in fits]
    return Posterior(unit * gamma, np.array([part.chances for parts in fits for part in parts]))


def _backfitted(
    effects: Sequence[_SingleEffect | _RidgeEffect], z: np.ndarray, means: np.ndarray
) -> list[_Part]:
    parts, explained = list[_Part](), np.zeros((len(effects), len(z)))
    for _ in range(tuning.SWEEPS):
        before, parts, left = explained.copy(), [], z - explained.sum(axis=0)
        for effect, own in zip(effects, explained, strict=True):
            left += own
            parts.append(effect(left))
            own[:] = means @ parts[-1].gamma
            left -= own
        if np.abs(explained - before).max() < tuning.SETTLED:
            break
    return parts


def _lower_bound(parts: Sequence[_Part], means: np.ndarray) -> float:
    """On ln of the whole sum's Bayes factor: the parts' own, plus γ' M γ for each pair of them."""
    gammas = np.array([part.gamma for part in parts])
    overlaps = gammas @ means @ gammas.T
    return float(sum(part.log_factor for part in parts) + (overlaps.sum() - overlaps.trace()) / 2)
