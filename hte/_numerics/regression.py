"""Least squares from sums of squares, and quick products of a basis (terms by rows)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

# A column is collinear when the earlier ones explain all but this share of its sum of squares.
COLLINEAR = 1e-10
# Or when what is left is this share of the squared size of the terms that cancel to give it.
CANCELLED = 1e-11
NO_COLUMNS = np.zeros(0, dtype=np.intp)
# Propensities are kept this far from 0 and 1, so that their inverses stay finite.
EDGE = 1e-6


def expit(index: np.ndarray) -> np.ndarray:
    return np.clip(0.5 + 0.5 * np.tanh(index / 2), EDGE, 1 - EDGE)


def standardiser(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's centre and inverse scale; a constant row maps to exactly zero."""
    size = np.abs(x).max(axis=1, keepdims=True)
    size[size == 0] = 1
    unit = x / size  # so that squares neither overflow nor underflow
    constant = np.ptp(unit, axis=1, keepdims=True) <= 1e-14
    centre = np.where(constant, x[:, :1], x.mean(axis=1, keepdims=True))
    return centre, 1 / (size * np.where(constant, 1, unit.std(axis=1, keepdims=True)))


def weighted_gram(p: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    return gram_matrix(p if weight is None else p * np.sqrt(weight))


def independent(gram: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    """The columns, taken in order, that are not combinations of earlier ones."""
    among = np.arange(len(gram)) if among is None else among
    whole, gram = gram, gram[np.ix_(among, among)]
    factor = np.zeros_like(gram)
    # The basis is standardised, so a column this small beside the constant is rounding error.
    floors = np.maximum(COLLINEAR * np.diag(gram), 1e-18 * gram[:1, :1].sum())
    kept = []
    for j in range(len(gram)):
        left = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if left[0] > floors[j]:
            factor[j:, j] = left / np.sqrt(left[0])
            kept.append(j)
    # Several near repeats can compound, so that a column which passed is all rounding error.
    cancelling = np.abs(np.linalg.inv(factor[np.ix_(kept, kept)])) @ np.sqrt(np.diag(gram)[kept])
    if np.any(lost := CANCELLED * cancelling**2 > 1):
        return independent(whole, np.delete(among, kept[lost.argmax()]))
    return among[kept]


def whitener(gram: np.ndarray) -> np.ndarray:
    """A lower-triangular T with T gram T' = I."""
    return np.linalg.inv(np.linalg.cholesky(gram))


def partial_out(gram: np.ndarray, first: int) -> np.ndarray:
    """The Gram matrix of the later columns after regression on the `first` ones."""
    explained = whitener(gram[:first, :first]) @ gram[:first, first:]
    return gram[first:, first:] - explained.T @ explained


def take(p: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """``p[columns]``, without a copy where the columns are consecutive."""
    if len(columns) and (np.diff(columns) == 1).all():
        return p[columns[0] : columns[-1] + 1]
    return p[columns]


class Regression:
    """The design [P[shared]; z P[interacted]], given each arm's Gram matrix of P.

    If z is a quantity, the matrices have the weights 1 - z, z - z² and z², which add up to the
    same sums. `between` is what absorbing strata takes from the design, for each pair of arms.
    """

    def __init__(
        self,
        grams: np.ndarray,
        shared: np.ndarray,
        interacted: np.ndarray,
        between: np.ndarray | None = None,
    ) -> None:
        self.shared, self.interacted = shared, interacted
        identity = np.eye(len(grams[0]))
        # selectors[z] @ P is a row of the design.
        self.selectors = [np.vstack([identity[shared], z * identity[interacted]]) for z in (0, 1)]
        self.gram = self.lifted(grams)
        if between is not None:
            for first, second in np.ndindex(2, 2):
                self.gram -= (
                    self.selectors[first] @ between[first, second] @ self.selectors[second].T
                )
        self.root = whitener(self.gram)
        self.inverse = self.root.T @ self.root

    def __len__(self) -> int:
        return len(self.gram)

    def lifted(self, grams: np.ndarray) -> np.ndarray:
        """The design's Gram matrix, from each arm's of P."""
        return design_gram(grams, self.shared, self.interacted)

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """The coefficients, from each arm's sums of P times some responses."""
        stacked = np.vstack([moments.sum(axis=0)[self.shared], moments[1, self.interacted]])
        return self.root.T @ (self.root @ stacked)


def design_gram(grams: np.ndarray, shared: np.ndarray, interacted: np.ndarray) -> np.ndarray:
    """That of [P[shared]; z P[interacted]], from the `grams` that a `Regression` takes."""
    pooled = grams.sum(axis=0)[np.ix_(shared, shared)]
    cross = grams[1:].sum(axis=0)[np.ix_(shared, interacted)]
    return np.block([[pooled, cross], [cross.T, grams[-1][np.ix_(interacted, interacted)]]])


def by_label(labels: np.ndarray, count: int, x: np.ndarray) -> sparse.csr_array:
    """Rows by (label, term): each row's terms in the columns of its own label."""
    width, rows = x.shape
    columns = (labels[:, None] * width + np.arange(width)).ravel()
    pointers = np.arange(rows + 1) * width
    return sparse.csr_array((x.T.ravel(), columns, pointers), (rows, count * width))


# Products of a basis with itself or a few vectors


# BLAS repacks both matrices for a matrix product, which costs about as much as this many
# matrix-vector products.
FEW_VECTORS = 4
# numpy's matmul holds the GIL unless its result has more entries than this, however long the sum.
GIL_ENTRIES = 500
LONG_ROWS = 4_000  # rows from which letting other threads run is worth a few more calls


def combine(coefficients: np.ndarray, p: np.ndarray) -> np.ndarray:
    """``coefficients.T @ p``: one row of predictions for each column of coefficients."""
    if coefficients.shape[1] > FEW_VECTORS:
        return coefficients.T @ p
    return (np.ascontiguousarray(coefficients.T)[:, None] @ p)[:, 0]


def cross_products(p: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``p @ values.T``: the sum over rows of each term times each row of values."""
    return _in_pieces(_cross_products, p, values)


def gram_matrix(p: np.ndarray) -> np.ndarray:
    """``p @ p.T``."""
    return _in_pieces(_outer, p, p)


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first @ second.swapaxes(-1, -2)  # given one array twice, BLAS computes one triangle


def _cross_products(p: np.ndarray, values: np.ndarray) -> np.ndarray:
    if values.shape[-2] > FEW_VECTORS:
        return _outer(values, p).swapaxes(-1, -2)
    return (p[..., None, :, :] @ values[..., None])[..., 0].swapaxes(-1, -2)


def _in_pieces(
    product: Callable[[np.ndarray, np.ndarray], np.ndarray], first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """A sum over rows, as a stack of partial sums that is large enough to release the GIL."""
    rows, entries = first.shape[1], len(first) * len(second)
    if rows < LONG_ROWS or not 0 < entries <= GIL_ENTRIES:
        return product(first, second)
    pieces = GIL_ENTRIES // entries + 1
    end = rows - rows % pieces
    stacks = (a[:, :end].reshape(len(a), pieces, -1).swapaxes(0, 1) for a in (first, second))
    return product(*stacks).sum(axis=0) + product(first[:, end:], second[:, end:])
