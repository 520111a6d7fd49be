"""Many refits at once, each a row of counts saying how often a resample holds each row."""

import numpy as np

from hte._numerics.regression import expit


class Reweighted:
    """Logit and least-squares fits on one orthonormal basis (terms by rows)."""

    def __init__(self, basis: np.ndarray) -> None:
        self._basis = basis
        terms, rows = basis.shape
        # With the products of terms at hand, all the Gram matrices are one matrix product.
        small = terms * terms * rows <= 4_000_000
        self._products = (basis[:, None] * basis).reshape(-1, rows).T.copy() if small else None
        # A resample can miss a rare level; this keeps its Gram matrix invertible.
        self._ridge = 1e-12 * rows * np.eye(terms)

    def _solve(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self._products is None:
            grams = np.array([(self._basis * each) @ self._basis.T for each in weights])
        else:
            grams = (weights @ self._products).reshape(-1, *self._ridge.shape)
        return np.linalg.solve(grams + self._ridge, (values @ self._basis.T)[..., None])[..., 0]

    def logit(self, ones: np.ndarray, zeros: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The fitted probabilities, by Newton's method from `start`."""
        counts, coefficients = ones + zeros, start[None]
        p = expit(coefficients @ self._basis)
        for _ in range(30):
            expected = counts * p
            step = self._solve(expected - expected * p, ones - expected)
            size = np.linalg.norm(step, axis=1, keepdims=True)
            coefficients = coefficients + step / np.maximum(size, 1)  # damped near separation
            p = expit(coefficients @ self._basis)
            if size.max() < 1e-3:  # the error left is about the square of the last step
                break
        return p

    def carried(self, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Weights a with a·y = wanted·(fitted values of y), for the fit weighted by `counts`."""
        return counts * (self._solve(counts, wanted) @ self._basis)
