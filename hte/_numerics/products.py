"""Products of a basis (terms by rows) with itself or a few vectors."""

from collections.abc import Callable

import numpy as np

# BLAS repacks both matrices for a matrix product, which costs about as much as this many
# matrix-vector products.
FEW = 4
# numpy's matmul holds the GIL unless its result has more entries than this, however long the sum.
GIL_ENTRIES = 500
LONG = 4_000  # rows from which letting other threads run is worth a few more calls


def combine(coefficients: np.ndarray, p: np.ndarray) -> np.ndarray:
    """``coefficients.T @ p``: one row of predictions for each column of coefficients."""
    if coefficients.shape[1] > FEW:
        return coefficients.T @ p
    return (np.ascontiguousarray(coefficients.T)[:, None] @ p)[:, 0]


def moments(p: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``p @ values.T``: the sum over rows of each term times each row of values."""
    return _in_pieces(_moments, p, values)


def gram(p: np.ndarray) -> np.ndarray:
    """``p @ p.T``."""
    return _in_pieces(_outer, p, p)


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first @ second.swapaxes(-1, -2)  # given one array twice, BLAS computes one triangle


def _moments(p: np.ndarray, values: np.ndarray) -> np.ndarray:
    if values.shape[-2] > FEW:
        return _outer(values, p).swapaxes(-1, -2)
    return (p[..., None, :, :] @ values[..., None])[..., 0].swapaxes(-1, -2)


def _in_pieces(
    product: Callable[[np.ndarray, np.ndarray], np.ndarray], first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """A sum over rows, as a stack of partial sums that is large enough to release the GIL."""
    rows, entries = first.shape[1], len(first) * len(second)
    if rows < LONG or not 0 < entries <= GIL_ENTRIES:
        return product(first, second)
    pieces = GIL_ENTRIES // entries + 1
    end = rows - rows % pieces
    stacks = (a[:, :end].reshape(len(a), pieces, -1).swapaxes(0, 1) for a in (first, second))
    return product(*stacks).sum(axis=0) + product(first[:, end:], second[:, end:])
