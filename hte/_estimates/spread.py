"""How much the effect varies: the standard deviation of its best linear fit.

Turn the columns so that they are uncorrelated with variance 1. The slopes become θ, and the
spread is the length s = |θ|. If θ's estimate is normal with variance V, its squared length T has

    mean  s² + tr V,        variance  2 tr V² + 4 s² u'Vu,        for the direction u = θ / s.

The interval holds each s under which the observed T is in neither tail.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import chndtr, ndtr, stdtrit

from hte._inference.estimates import Effects
from hte._nuisance.responses import Outcome


def spread(slopes: Effects, covariance: np.ndarray, alpha: float, outcome: Outcome) -> list[float]:
    """The estimate, its standard error and its interval. `covariance` is the columns'."""
    root = np.linalg.cholesky(covariance).T
    theta, errors = root @ slopes.estimate, (slopes.directions * slopes.std_error) @ root.T
    v, observed = errors.T @ errors, float(theta @ theta)
    noise, noise_squared = float(np.trace(v)), float(np.sum(v * v))
    along = float(theta @ v @ theta) / observed if observed > 1e-12 * noise else noise / len(v)

    def chance_below(t: float, s: float) -> float:
        """P(T ≤ t), from the multiple of a noncentral chi-squared with T's mean and variance."""
        a = (noise_squared + 2 * s * s * along) / (noise + 2 * s * s)
        if s * s > 1e6 * a:  # too far out for chndtr, and normal there
            return float(ndtr((np.sqrt(t) - s) / np.sqrt(a)))
        return float(chndtr(t / a, noise / a, s * s / a))

    # V is itself estimated, so the tails are those at which a normal interval is as wide as a t.
    critical = -float(stdtrit(np.median(slopes.df), alpha / 2))
    tail = max(float(ndtr(-critical)), 1e-12)
    # A T below its mean without any spread is luck, and must not narrow the interval to nothing.
    at_least_noise = max(observed, noise)
    most = np.sqrt(at_least_noise) + (critical + 1) * np.sqrt(noise)
    low = _crossing(lambda s: chance_below(observed, s) > 1 - tail, most)
    high = _crossing(lambda s: chance_below(at_least_noise, s) > tail, most)
    estimate = np.sqrt(at_least_noise - noise)
    return [float(outcome.scale * value) for value in (estimate, np.sqrt(along), low, high)]


def _crossing(holds: Callable[[float], bool], high: float) -> float:
    """The point in [0, high] up to which `holds` is true, by bisection."""
    low = 0.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
