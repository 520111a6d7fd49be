"""The posterior mean of a sparse regression, from its cross-products alone.

The prior is a sum of single effects (Wang, Sarkar, Carbonetto and Stephens, 2020), and of ridge
fits. Sizes are stated in standard errors, so that the fit shrinks as much as the noise calls for.
They are also bounded in the outcome's units. Without that, a column that the data barely measure
could take any size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hte._numerics import tuning


def _log_likelihood_ratio(squares: np.ndarray, g: np.ndarray) -> np.ndarray:
    """ln of the likelihood ratio of z², were γ normal with variance g.

    Its mean given z would then be z g / (1 + g).
    """
    return (squares * (g / (1 + g)) - np.log1p(g)) / 2


def log_posterior_odds(z: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """ln(prior · likelihood ratio) of each column alone, each size being equally likely."""
    logs = _log_likelihood_ratio(z * z, np.array(tuning.EFFECT_SIZES)[:, None])
    top = logs.max(axis=0)
    return top + np.log(prior * np.exp(logs - top).mean(axis=0))


class _Component(NamedTuple):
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

    def __init__(self, prior: np.ndarray, largest: np.ndarray, k: int) -> None:
        g = np.minimum(np.array(tuning.EFFECT_SIZES)[:, None], largest)  # sizes by columns
        self._at_zero, self._kept = np.log(prior / len(g)) - np.log1p(g) / 2, g / (1 + g)
        self._odds = k * tuning.ODDS_ON_NO_EFFECT

    def __call__(self, z: np.ndarray) -> _Component:
        logs = self._at_zero + self._kept * (z * z / 2)
        chances, log_factor = _chances(logs, self._odds)
        return _Component(z * (self._kept * chances).sum(axis=0), log_factor, chances.sum(axis=0))


@dataclass(frozen=True)
class Ridge:
    """Columns whose γ are all normal, with standard deviations in proportion to `spread`."""

    at: np.ndarray
    spread: np.ndarray


class _RidgeEffect:
    """With z = M γ + noise turned so that its noise, and its signal, are uncorrelated."""

    def __init__(
        self, ridge: Ridge, largest: np.ndarray, means: np.ndarray, correlations: np.ndarray
    ) -> None:
        self._at, among = ridge.at, np.ix_(ridge.at, ridge.at)
        values, axes = np.linalg.eigh(correlations[among])
        whitener = (axes[:, values > 1e-8] / np.sqrt(values[values > 1e-8])).T
        spread = ridge.spread / np.linalg.norm(ridge.spread)
        spread = np.minimum(spread, np.sqrt(largest[ridge.at] / max(tuning.EFFECT_SIZES)))
        left, signal, right = np.linalg.svd(whitener @ means[among] * spread, full_matrices=False)
        self._turn, self._back = left.T @ whitener, spread[:, None] * right.T
        sizes = np.array(tuning.EFFECT_SIZES)[:, None]
        self._g = sizes * signal**2
        self._gain = sizes * signal / (1 + self._g)

    def __call__(self, z: np.ndarray) -> _Component:
        turned, gamma = self._turn @ z[self._at], np.zeros(len(z))
        logs = _log_likelihood_ratio(turned**2, self._g).sum(axis=1) - np.log(len(self._g))
        chances, log_factor = _chances(logs, tuning.ODDS_ON_NO_RIDGE)
        gamma[self._at] = self._back @ (chances @ self._gain * turned)
        return _Component(gamma, log_factor, np.zeros(len(z)))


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
    widest: np.ndarray,
) -> Posterior:
    """No part of the prior gives a coefficient β a standard deviation over its `widest`.

    Columns have the cross-products G, and the scores b = G β + noise, whose variances are V. So
    z = b / √V is a column's t ratio, and γ = β G / √V is its coefficient in standard errors.

    Each part of the sum is refitted in turn to the scores that the other parts leave. Whichever
    goes first can keep a signal that another would fit better. So the sum is fitted with the single
    effects first, and with the ridges first, and the two fits are averaged by their Bayes factors.
    """
    errors, lengths = np.sqrt(variances), np.sqrt(np.diag(gram))
    unit = errors / lengths**2  # β for γ = 1
    means = gram * unit / errors[:, None]  # M: the mean of z is M γ
    largest = (widest / unit) ** 2  # variance of γ
    alternatives = [_SingleEffect(prior, largest, k + 1) for k in range(tuning.SINGLE_EFFECTS)]
    correlations = gram / np.outer(lengths, lengths)
    ridged = [_RidgeEffect(each, largest, means, correlations) for each in ridges if len(each.at)]
    orders: list[list[_SingleEffect | _RidgeEffect]] = [
        [*alternatives, *ridged],
        [*ridged, *alternatives],
    ]
    fits = [_backfitted(order, scores / errors, means) for order in orders]
    weights = softmax([_lower_bound(parts, means) for parts in fits])
    gamma = weights @ [sum(part.gamma for part in parts) for parts in fits]
    return Posterior(unit * gamma, np.array([part.chances for parts in fits for part in parts]))


def _backfitted(
    effects: Sequence[_SingleEffect | _RidgeEffect], z: np.ndarray, means: np.ndarray
) -> list[_Component]:
    parts, explained = list[_Component](), np.zeros((len(effects), len(z)))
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


def _lower_bound(parts: Sequence[_Component], means: np.ndarray) -> float:
    """On ln of the whole sum's Bayes factor: the parts' own, plus γ' M γ for each pair of them."""
    gammas = np.array([part.gamma for part in parts])
    overlaps = gammas @ means @ gammas.T
    return float(sum(part.log_factor for part in parts) + (overlaps.sum() - overlaps.trace()) / 2)
