"""Maier (2007), doubly robust tests for distributional treatment effects.

The statistics are suprema of the difference between two weighted distribution functions. Both of
the paper's bootstraps refit the propensity in every draw, which `_Refits` does for many at once.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hte._errors import HTEError, Unsupported, check_choice, check_count
from hte._inference.study import Study
from hte._methods.base import Finding, Findings, Method, by_order
from hte._methods.published.power_series import SeriesLogit, series_logit
from hte._numerics.regression import expit
from hte._numerics.resampling import batches, pvalue, resample_counts
from hte._options import DISTRIBUTIONAL, SIDE

WORKING_SIZE = 30_000  # draws times rows at a time: the arrays stay in the processor's cache


@dataclass(frozen=True)
class Maier(Method):
    """The Kolmogorov-Smirnov tests of Maier (2007), as published. Implies ``by="1"``.

    Parameters
    ----------
    estimator : {"aipw", "ipw"}
        Doubly robust, (10) and (11), or weighted, (4) and (5).
    bootstrap : {"recentred", "pooled"}
        Algorithm 2 or Algorithm 1. Both re-estimate the propensity in every draw.
    degree : "auto" or int
        Of the power series for the propensity and the regressions.
    """

    estimator: str = "aipw"
    bootstrap: str = "recentred"
    degree: int | str = "auto"

    _name = "maier"
    _nulls = DISTRIBUTIONAL
    _honours = frozenset({"by", "target", "order"})
    _needs_matches = True

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ("aipw", "ipw"))
        check_choice("bootstrap", self.bootstrap, ("recentred", "pooled"))
        check_count("degree", self.degree, 0, 30, auto=True)

    def _by(self, by: str | None) -> str:
        if by is not None and by.strip() != "1":
            raise HTEError(
                f'method="maier" compares the whole population, so it cannot take by={by!r}. '
                'Leave by= out, or use method="auto" or "hsu".'
            )
        return "1"

    def _test(self, nulls: list[str], study: Study) -> Findings:
        logit = series_logit(study, self.degree)
        return by_order(nulls, study, partial(self._at_order, study, logit))

    def _at_order(self, study: Study, logit: SeriesLogit, order: int, nulls: list[str]) -> Findings:
        if order == 3:
            raise Unsupported('method="maier" has orders 1 and 2; for order=3 use method="scan"')
        block = study.sample.whole
        rank = np.argsort(block.y, kind="stable")
        y, d, (n0, n1), n = block.y[rank], block.z[rank], study.sample.arm_rows, len(block)
        model = _Refits(logit.basis[:, rank])
        last = np.flatnonzero(np.diff(y, append=np.inf))  # of each run of ties
        treated_only = study.options.target == "treated"

        def difference(ones: np.ndarray, zeros: np.ndarray, start: np.ndarray) -> np.ndarray:
            """F1 - F0, or its integral, for samples that hold each row so often in each arm."""
            p = model.logit(ones, zeros, start)
            target = (ones + zeros) * p if treated_only else ones + zeros
            weights = (ones, zeros * p / (1 - p)) if treated_only else (ones / p, zeros / (1 - p))
            if self.estimator == "aipw":
                weights = (
                    weights[0] + model.imputation_weights(ones, target - weights[0]),
                    weights[1] + model.imputation_weights(zeros, target - weights[1]),
                )
            size = np.maximum(ones.sum(axis=1, keepdims=True), 1) if treated_only else n
            gap = np.cumsum(weights[0] - weights[1], axis=1)[:, last] / size
            return gap if order == 1 else np.cumsum(gap[:, :-1] * np.diff(y[last]), axis=1)

        def suprema(gap: np.ndarray) -> dict[int, np.ndarray]:
            """(6) to (8). Below every outcome the difference is zero."""
            above, below = np.maximum(gap.max(axis=1), 0), np.maximum(-gap.min(axis=1), 0)
            sides = {-1: above, 0: np.maximum(above, below), 1: below}
            return {side: np.sqrt(n1 * n0 / n) * values for side, values in sides.items()}

        observed = difference(1.0 * d[None], 1.0 * ~d[None], logit.coefficients)
        rng, total = study.options.rng(4), study.options.n_boot
        draws = {side: np.empty(total) for side in (-1, 0, 1)}
        unrelated = np.log(n1 / n0) * np.eye(len(logit.basis))[0]
        for batch in batches(total, max(1, WORKING_SIZE // n)):
            study.rows.tick()
            rows = rng.integers(0, n, (batch.stop - batch.start, n))
            if self.bootstrap == "pooled":  # Algorithm 1: the first n1 rows drawn count as treated
                ones, zeros = (resample_counts(part, n) for part in np.hsplit(rows, [n1]))
                gap = difference(ones, zeros, unrelated)
            else:  # Algorithm 2, each row keeping its own treatment
                counts = resample_counts(rows, n)
                gap = difference(counts * d, counts * ~d, logit.coefficients) - observed
            for side, values in suprema(gap).items():
                draws[side][batch] = values

        notes: tuple[str, ...] = ()
        if self.bootstrap == "pooled" and logit.varies:
            notes = (
                "Treatment depends on the covariates, and Maier's pooled bootstrap then rejects "
                'too often. Use bootstrap="recentred", or the default, method="scan" with by="1".',
            )
        findings = {}
        for side, (statistic,) in suprema(observed).items():
            details = {"distance": float(statistic / np.sqrt(n1 * n0 / n)), "degree": logit.degree}
            p = pvalue(statistic, draws[side])
            findings[side] = Finding(statistic, p, None, details, notes, draws[side])
        return {null: findings[SIDE[null]] for null in nulls}


class _Refits:
    """Logit and least-squares fits of many resamples on one orthonormal basis (terms by rows).

    A resample is a row of counts, which say how often it holds each row of the sample.
    """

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

    def imputation_weights(self, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Weights a with a·y = wanted·(fitted values of y), for the fit weighted by `counts`."""
        return counts * (self._solve(counts, wanted) @ self._basis)
