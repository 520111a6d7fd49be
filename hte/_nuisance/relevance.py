"""Which variables the search should favour: those that predict the outcome.

A variable that modifies an effect usually predicts the outcome too, and half of an interaction
shows as a main effect. Main effects are nearly independent of the interactions' scores, so
favouring them costs little size.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from hte._engine.blocks import Block
from hte._engine.grouped import sum_by
from hte._input.ranks import Ranks
from hte._nuisance.ladder import linear_table
from hte._numerics import tuning
from hte._numerics.regression import weighted_gram


def prior_shares(t_squared: np.ndarray) -> np.ndarray:
    """Part of the prior is spread evenly, and the rest goes by the chance of being a predictor."""
    count, even = max(len(t_squared), 1), tuning.EVEN_SHARE
    predicts = expit((t_squared - 2 * np.log(count) - tuning.AKAIKE) / 2)
    return even / count + (1 - even) * predicts / max(1, predicts.sum())


def main_effects(pilot: Block, variables: Sequence[Ranks], y: np.ndarray) -> np.ndarray:
    """Each variable's robust t², in the regression of y on all their ranks and dummies.

    The columns are first turned to be uncorrelated, each as little as it can be. Two variables
    that nearly repeat each other then share the credit, where partial t ratios would give neither
    any. A factor with k dummies has its Wald statistic less k - 1, which noise would add.
    """
    weights = pilot.weights / pilot.weights.sum()
    blocks = [_uncorrelated(linear_table(v)[:, pilot.memo(v)], weights) for v in variables]
    x = _uncorrelated(np.vstack([np.zeros((0, len(y))), *blocks]), weights)
    coefficients = x @ (weights * y)
    parts = x * (weights * (y - weights @ y - coefficients @ x))
    if pilot.cluster is not None and len(x):
        units = np.unique(pilot.cluster, return_inverse=True)[1]
        parts = sum_by(units, units.max() + 1, parts.T).T
    variances = np.einsum("ij,ij->i", parts, parts) * len(y) / max(len(y) - len(x) - 1, 1)
    sizes = np.array([len(block) for block in blocks], dtype=np.intp)
    owners = np.repeat(np.arange(len(blocks)), sizes)
    squares, variances = (np.bincount(owners, each) for each in (coefficients**2, variances))
    return sizes * squares / (variances + 1e-24) - (sizes - 1)


def _uncorrelated(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The centred rows of x times the symmetric inverse root of their covariance."""
    x = x - (x @ weights)[:, None]
    sizes, axes = np.linalg.eigh(weighted_gram(x, weights))
    axes, sizes = axes[:, sizes > 1e-10], sizes[sizes > 1e-10]
    return (axes / np.sqrt(sizes)) @ axes.T @ x
