"""Products of a basis (terms by rows) with a few vectors."""

import numpy as np

# BLAS repacks both matrices for a matrix product, which costs about as much as this many
# matrix-vector products.
FEW = 4


def combine(coefficients: np.ndarray, p: np.ndarray) -> np.ndarray:
    """``coefficients.T @ p``: one row of predictions for each column of coefficients."""
    if coefficients.shape[1] > FEW:
        return coefficients.T @ p
    return (np.ascontiguousarray(coefficients.T)[:, None] @ p)[:, 0]


def moments(p: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``p @ values.T``: the sum over rows of each term times each row of values."""
    if len(values) > FEW:
        return (values @ p.T).T
    return (p @ values[:, :, None])[:, :, 0].T
