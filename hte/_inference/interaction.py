"""The test that a variable's subgroups share one effect."""

import math

import numpy as np
from scipy.special import fdtrc

from hte._inference.estimates import SMALLEST, Estimates


def interaction_pvalue(found: Estimates, products: np.ndarray, overlap: np.ndarray) -> float:
    """Wald's test that k estimates are equal, referred to Hotelling's law.

    With q = k - 1 differences d, whose variance is V:

        Q = d' V⁻¹ d,        Q (η - q + 1) / (η q)  ~  F(q, η - q + 1).

    `products` sums the outer products of the units' influence, and `overlap` those of their
    expected parts in the variances. NaN for a single estimate, or with too few units to estimate V.
    """
    q = len(found.estimate) - 1
    # A standard error that was raised to its floor raises the diagonal.
    variances = np.maximum(np.diag(products), found.std_error**2)
    if q < 1 or not variances.min() > 0:
        return math.nan
    covariance = products + np.diag(variances - np.diag(products))
    eta = _hotelling_df(variances, found.df, overlap)
    contrast = np.eye(q + 1)[1:] - np.eye(q + 1)[0]
    spreads, axes = np.linalg.eigh(contrast @ covariance @ contrast.T)
    if eta < q or spreads[0] <= 1e-12 * spreads[-1]:
        return math.nan
    wald = np.sum((axes.T @ contrast @ found.estimate) ** 2 / spreads)
    return max(float(fdtrc(q, eta - q + 1, wald * (eta - q + 1) / (eta * q))), SMALLEST)


def _hotelling_df(variances: np.ndarray, df: np.ndarray, overlap: np.ndarray) -> float:
    """The η at which a Wishart matrix is as noisy as V:

        η = q (q + 1) / Σ_jl (M_jj M_ll + M_jl²) c_jl / √(df_j df_l).

    M = I - √h √h', where h holds the subgroups' shares of the precision. The cosine c_jl says how
    far two subgroups rest on the same units. If they share none and q = 1, η is Welch's degrees of
    freedom. If every cluster is in all of them alike, η is their common df.
    """
    k, root = len(variances), np.sqrt(1 / variances / np.sum(1 / variances))
    m = np.eye(k) - np.outer(root, root)
    unit = 1 / np.sqrt(np.diag(overlap) * df)
    noise = (np.outer(np.diag(m), np.diag(m)) + m**2) * overlap * np.outer(unit, unit)
    return k * (k - 1) / noise.sum()
