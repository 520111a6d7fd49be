"""Each arm's sums of squares in a block."""

import numpy as np

from hte._engine.blocks import Block
from hte._numerics import products
from hte._numerics.regression import weighted_gram


def arm_grams(block: Block, p: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    return np.array(
        [weighted_gram(p[:, arm], None if weight is None else weight[arm]) for arm in block.arms]
    )


def arm_moments(
    block: Block, p: np.ndarray, values: np.ndarray, weight: np.ndarray | None
) -> np.ndarray:
    """Each arm's weighted sums of P times `values`: arms by terms by values."""
    values = values if weight is None else values * weight
    return np.array([products.moments(p[:, arm], values[:, arm]) for arm in block.arms])
