"""The published bootstraps as one would first write them, refitting in every draw."""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import statsmodels.api as sm


def _fit(x: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    series = np.vander(x, 3)
    return series, sm.Logit(d, series).fit(disp=0).predict()


def hsu(data: pd.DataFrame, draws: int) -> list[float]:
    y, d, x = (data[name].to_numpy() for name in ("y", "treat", "x1"))
    rng, found = np.random.default_rng(0), []
    for _ in range(draws):
        series, p = _fit(x, d)
        arms = (d * y / p, (1 - d) * y / (1 - p))
        mu1, mu0 = (series @ np.linalg.lstsq(series, arm, rcond=None)[0] for arm in arms)
        psi = arms[1] - arms[0] + (d - p) * (mu1 / p + mu0 / (1 - p))
        moments = np.array([(np.floor(x * r) == a) * psi for r in range(1, 9) for a in range(r)])
        found.append(np.max((moments.T - moments.mean(axis=1)).T @ rng.normal(size=len(y))))
    return found


def maier(data: pd.DataFrame, draws: int, pooled: bool = False) -> list[float]:
    y, treat, x = (data[name].to_numpy() for name in ("y", "treat", "x1"))

    def difference(rows: np.ndarray, d: np.ndarray) -> np.ndarray:
        series, p = _fit(x[rows], d)
        below, total = 1.0 * (y[rows, None] <= y), 0.0
        for arm, sign, chance in ((d == 1, 1, p), (d == 0, -1, 1 - p)):
            mu = series @ (np.linalg.pinv(series[arm]) @ below[arm])
            total += sign * (mu.mean(axis=0) + (arm / chance) @ (below - mu) / len(y))
        return total

    centre = 0 if pooled else difference(np.arange(len(y)), treat)
    return [
        np.abs(difference(rows, treat if pooled else treat[rows]) - centre).max()
        for rows in np.random.default_rng(0).integers(0, len(y), (draws, len(y)))
    ]


maier_pooled: Callable[[pd.DataFrame, int], list[float]] = partial(maier, pooled=True)


def _curves(x: np.ndarray, d: np.ndarray, y: np.ndarray, level: np.ndarray) -> list[np.ndarray]:
    """For each level, the kernel estimate of the effect and its variance, on hte's grid."""
    u = (np.linspace(0.1, 0.9, 60)[:, None] - x) / (5 * x.std() * len(x) ** (-2 / 7))
    kernel, found = np.maximum(1.5 - 6 * u**2, 0), []
    for each in np.unique(level):
        total = np.zeros((2, 60))
        for arm in (0, 1):
            rows = (level == each) & (d == arm)
            k = kernel[:, rows]
            mean = k @ y[rows] / k.sum(axis=1)
            total += [
                (2 * arm - 1) * mean,
                (k @ y[rows] ** 2 / k.sum(axis=1) - mean**2) / k.sum(axis=1),
            ]
        found.append(total)
    return found


def owusu_s1(data: pd.DataFrame, draws: int) -> list[float]:
    x, d, y, level = (data[name].to_numpy() for name in ("x1", "treat", "y", "exposure"))
    members, found = np.arange(len(y)).reshape(-1, 10), []
    for clusters in np.random.default_rng(0).integers(0, len(members), (draws, len(members))):
        rows = members[clusters].ravel()
        pairs = combinations(_curves(x[rows], d[rows], y[rows], level), 2)
        found.append(sum(np.mean(np.abs(a[0] - b[0]) / np.sqrt(a[1] + b[1])) for a, b in pairs))
    return found


def owusu_s2(data: pd.DataFrame, draws: int) -> list[float]:
    x, d, y, level = (data[name].to_numpy() for name in ("x1", "treat", "y", "exposure"))
    centre, found = data.groupby(["exposure", "treat"])["y"].transform("mean").to_numpy(), []
    for signs in np.random.default_rng(0).choice([-1, 1], (draws, len(y) // 10)):
        curves = _curves(x, d, centre + (y - centre) * np.repeat(signs, 10), level)
        found.append(
            sum(np.mean(np.abs(t[:, None] - t) / np.sqrt(v[:, None] + v)) for t, v in curves)
        )
    return found
