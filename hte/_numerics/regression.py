"""Least squares from sums of squares."""

import numpy as np
from scipy import sparse

from hte._numerics import products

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
    return products.gram(p if weight is None else p * np.sqrt(weight))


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

    `between` is what absorbing strata takes from it, for each pair of arms.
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
        used = np.concatenate([self.shared, self.interacted])
        gram = grams[1][np.ix_(used, used)]
        gram[: len(self.shared), : len(self.shared)] += grams[0][np.ix_(self.shared, self.shared)]
        return gram

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """The coefficients, from each arm's sums of P times some responses."""
        stacked = np.vstack([moments.sum(axis=0)[self.shared], moments[1, self.interacted]])
        return self.root.T @ (self.root @ stacked)


def by_label(labels: np.ndarray, count: int, x: np.ndarray) -> sparse.csr_array:
    """Rows by (label, term): each row's terms in the columns of its own label."""
    width, rows = x.shape
    columns = (labels[:, None] * width + np.arange(width)).ravel()
    pointers = np.arange(rows + 1) * width
    return sparse.csr_array((x.T.ravel(), columns, pointers), (rows, count * width))
