"""Least squares from sums: a basis P in both arms, some of its columns interacted with the arm."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from hte._engine.blocks import Block, Rows
from hte._engine.groups import Groups
from hte._numerics import products

Basis = Callable[[Block], np.ndarray]
Pair = Sequence[np.ndarray]  # one array for the untreated arm, one for the treated

# A column is collinear when the earlier ones explain all but this share of its sum of squares.
COLLINEAR = 1e-10
NO_COLUMNS = np.zeros(0, dtype=np.intp)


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


def arm_grams(block: Block, p: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    return np.array(
        [weighted_gram(p[:, arm], None if weight is None else weight[arm]) for arm in block.arms]
    )


def arm_moments(block: Block, p: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each arm's weighted sums of P times `values`: arms by terms by values."""
    values = values if block.weight is None else values * block.weight
    return np.array([products.moments(p[:, arm], values[:, arm]) for arm in block.arms])


def predict(block: Block, p: np.ndarray, coefficients: Pair) -> np.ndarray:
    """Each row's prediction from its own arm's coefficients."""
    arms = zip(coefficients, block.arms, strict=True)
    return np.concatenate([products.combine(each, p[:, arm]) for each, arm in arms], axis=-1)


def independent(gram: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    """The columns, taken in order, that are not combinations of earlier ones."""
    among = np.arange(len(gram)) if among is None else among
    gram = gram[np.ix_(among, among)]
    factor = np.zeros_like(gram)
    # The basis is standardised, so a column this small beside the constant is rounding error.
    floors = np.maximum(COLLINEAR * np.diag(gram), 1e-18 * gram[:1, :1].sum())
    kept = []
    for j in range(len(gram)):
        left = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if left[0] > floors[j]:
            factor[j:, j] = left / np.sqrt(left[0])
            kept.append(j)
    return among[kept]


def whitener(gram: np.ndarray) -> np.ndarray:
    """A lower-triangular T with T gram T' = I."""
    return np.linalg.inv(np.linalg.cholesky(gram))


def partial_out(gram: np.ndarray, first: int) -> np.ndarray:
    """The Gram matrix of the later columns after regression on the `first` ones."""
    explained = whitener(gram[:first, :first]) @ gram[:first, first:]
    return gram[first:, first:] - explained.T @ explained


class Regression:
    """The design [P[shared]; z P[interacted]], given each arm's Gram matrix of P.

    Coefficients are returned for each arm in terms of all of P, with zeros for unused columns.
    """

    def __init__(self, grams: Pair, shared: np.ndarray, interacted: np.ndarray) -> None:
        identity = np.eye(len(grams[0]))
        # selectors[z] @ P is a row of the design.
        self.selectors = [np.vstack([identity[shared], z * identity[interacted]]) for z in (0, 1)]
        self.gram = self.lift(grams[0], 0) + self.lift(grams[1], 1)
        root = whitener(self.gram)
        self.whitened = [root @ selector for selector in self.selectors]
        self.inverse = root.T @ root

    def __len__(self) -> int:
        return len(self.gram)

    def lift(self, gram: np.ndarray, arm: int) -> np.ndarray:
        return self.selectors[arm] @ gram @ self.selectors[arm].T

    def solve(self, moments: Pair | np.ndarray) -> list[np.ndarray]:
        """Each arm's coefficients, from each arm's sums of P times a response."""
        pooled = self.whitened[0] @ moments[0] + self.whitened[1] @ moments[1]
        return [each.T @ pooled for each in self.whitened]

    def whiten(self, block: Block, p: np.ndarray) -> np.ndarray:
        return predict(block, p, [each.T for each in self.whitened])

    def unexplained(self, block: Block, p: np.ndarray) -> np.ndarray:
        """One minus each row's leverage."""
        x = self.whiten(block, p)
        return np.maximum(1 - block.weights * np.einsum("ij,ij->j", x, x), 1e-6)


class Unshrunk:
    """Residuals with the shrinkage of fitting undone: HC2 by row, CR2 by cluster.

    For a cluster with whitened design X, (I - XX')^(-1/2) e = e + X f(X'X) X'e with
    f(h) = ((1 - h)^(-1/2) - 1) / h, so sums by cluster are enough. With hundreds of clusters f
    is near its limit 1/2, which is used in its place.
    """

    def __init__(
        self, rows: Rows, basis: Basis, fit: Regression, residuals: Basis, clusters: int | None
    ) -> None:
        self._basis, self._fit, self._residuals = basis, fit, residuals
        self._groups = None if clusters is None else Groups(clusters, salt=0)
        if self._groups is None:
            return
        count = self._groups.count
        self._exact = count <= 300 and count * len(fit) ** 3 <= 2e8
        shifts, *grams = rows.total(self._cluster_sums)
        if self._exact:
            leverage, axes = np.linalg.eigh(grams[0])
            root = np.sqrt(np.clip(1 - leverage, 1e-6, 1))
            # A direction that one cluster fits exactly has no residual to restore.
            f = np.where(leverage < 1 - 1e-6, 1 / (root * (1 + root)), 0)
            shifts = axes @ (f[:, :, None] * (axes.transpose(0, 2, 1) @ shifts))
        self._shifts = (shifts if self._exact else shifts / 2).reshape(count * len(fit), -1)

    def _cluster_sums(self, block: Block) -> Iterator[np.ndarray]:
        assert self._groups is not None
        x = self._fit.whiten(block, block.memo(self._basis))
        labels, count = self._groups(block), self._groups.count
        weighted = block.memo(self._residuals) * block.weights
        yield (spread(labels, count, x).T @ weighted.T).reshape(count, len(x), -1)
        if self._exact:
            x = x * np.sqrt(block.weights)
            ends = np.cumsum(np.bincount(labels, minlength=count))[:-1]
            pieces = np.split(x.T[np.argsort(labels, kind="stable")], ends)
            yield np.array([piece.T @ piece for piece in pieces])

    def __call__(self, block: Block) -> np.ndarray:
        p, residuals = block.memo(self._basis), block.memo(self._residuals)
        if self._groups is None:
            return residuals / np.sqrt(self._fit.unexplained(block, p))
        x = self._fit.whiten(block, p)
        return residuals + (spread(self._groups(block), self._groups.count, x) @ self._shifts).T


def spread(labels: np.ndarray, count: int, x: np.ndarray) -> sparse.csr_array:
    """Rows by (label, term): each row's terms in the columns of its own label."""
    width, rows = x.shape
    columns = (labels[:, None] * width + np.arange(width)).ravel()
    pointers = np.arange(rows + 1) * width
    return sparse.csr_array((x.T.ravel(), columns, pointers), (rows, count * width))
