"""Designs that only the studies use. Each draws a frame whose attrs hold its call."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import hte


def frame(
    y: Any, treat: Any, x: Any, tail: str = "", options: Any = (), **others: Any
) -> pd.DataFrame:
    covariates = x if isinstance(x, dict) else {f"x{j}": column for j, column in enumerate(x)}
    data = pd.DataFrame({"y": y, "treat": 1 * treat, **covariates, **others})
    data.attrs = {
        "formula": f"y ~ treat | {' + '.join(covariates)}{tail}",
        "options": dict(options),
    }
    return data


def experiment(rng: Generator, n: int, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Normal covariates, a fair coin and normal errors."""
    return rng.normal(size=(columns, n)), rng.random(n) < 0.5, rng.normal(size=n)


# Effects that vary. With `varies` off the effect is constant.


def sparse(rng: Generator, varies: bool, columns: int = 10, slope: float = 0.22) -> pd.DataFrame:
    x, w, e = experiment(rng, 1_000, columns)
    return frame(x[1] + x[2] / 2 + w * (0.3 + varies * slope * x[0]) + e, w, x)


def dense(rng: Generator, varies: bool) -> pd.DataFrame:
    x, w, e = experiment(rng, 1_000, 10)
    return frame(x[1] + x[2] / 2 + w * (0.3 + varies * 0.08 * x.sum(axis=0)) + e, w, x)


def wide(rng: Generator, varies: bool) -> pd.DataFrame:
    return sparse(rng, varies, 40, 0.25)


def corner(rng: Generator, varies: bool) -> pd.DataFrame:
    x, w, e = experiment(rng, 1_000, 10)
    return frame(x[2] + w * (0.3 + varies * 0.9 * (x[0] > 0.43) * (x[1] > 0.43)) + e, w, x)


def bump(rng: Generator, varies: bool) -> pd.DataFrame:
    x, w, e = experiment(rng, 1_000, 10)
    return frame(x[2] + w * (0.3 + varies * 0.55 * (np.abs(x[0]) < 0.6)) + e, w, x)


def earnings(rng: Generator, varies: bool) -> pd.DataFrame:
    x, w, e = experiment(rng, 2_000, 6)
    y = np.exp(0.6 * x[0] + 0.4 * x[1] + 0.3 * x[2] + 0.8 * e)
    return frame(y + w * (0.22 * y if varies else 0.4), w, x)


def risk(rng: Generator, varies: bool) -> pd.DataFrame:
    x, w, _ = experiment(rng, 3_000, 10)
    chance = 0.05 + 0.6 * expit(x[:6].sum(axis=0) / 2 - 1.5)
    return frame(1 * (rng.random(3_000) < chance - w * (0.28 * chance if varies else 0.04)), w, x)


@cache
def _households() -> pd.DataFrame:
    return hte.datasets.load("401k")


def assets(rng: Generator, varies: bool) -> pd.DataFrame:
    rows, w = _households().sample(3_000, random_state=rng), rng.random(3_000) < 0.5
    x = {name: rows[name].to_numpy() for name in ("inc", "age", "fsize", "marr", "male", "pira")}
    return frame(rows["nettfa"].to_numpy() + w * (8 + varies * (x["inc"] - 39) / 4), w, x)


VARYING = [sparse, dense, wide, corner, bump, earnings, risk, assets]


# No effect


def holdout(rng: Generator) -> pd.DataFrame:
    y = (rng.random(2_000) < 0.05) * np.exp(1.5 * rng.normal(size=2_000))
    return frame(y, rng.random(2_000) < 0.9, [rng.normal(size=2_000), rng.integers(0, 2, 2_000)])


def product(rng: Generator) -> pd.DataFrame:
    x, _, e = experiment(rng, 2_000, 15)
    s = x[0] * x[1] / 2
    return frame(s + x[2] + e, rng.random(2_000) < expit(s), x)


def step(rng: Generator) -> pd.DataFrame:
    x = rng.random((5, 5_000))
    s = (x[0] > 0.6) * (x[1] > 0.5)
    return frame(s + rng.normal(size=5_000), rng.random(5_000) < 0.3 + 0.4 * s, x)


def nie_wager(rng: Generator) -> pd.DataFrame:
    x = rng.random((6, 1_000))
    s = np.sin(np.pi * x[0] * x[1])
    y = s + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2 + rng.normal(size=1_000) / 2
    return frame(y, rng.random(1_000) < np.clip(s, 0.1, 0.9), x)


def kang_schafer(rng: Generator) -> pd.DataFrame:
    z, _, e = experiment(rng, 1_000, 4)
    y = 210 + [27.4, 13.7, 13.7, 13.7] @ z + e
    x = [
        np.exp(z[0] / 2),
        z[1] / (1 + np.exp(z[0])) + 10,
        (z[0] * z[2] / 25 + 0.6) ** 3,
        (z[1] + z[3] + 20) ** 2,
    ]
    return frame(y, rng.random(1_000) < expit([-1, 0.5, -0.25, -0.1] @ z), x)


# Strata, gaps, spillovers and ratios


def _blocked(rng: Generator, sizes: list[int], treated: list[int], sd: float = 1) -> pd.DataFrame:
    """Complete randomisation within strata that differ in level and in a covariate."""
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    w = np.concatenate([rng.permutation(n) < k for n, k in zip(sizes, treated, strict=True)])
    x, _, e = experiment(rng, len(w), 2)
    level, shift = rng.normal(size=(2, len(sizes)))[:, stratum]
    x[0] += shift
    return frame(2 * level + x[0] + np.where(w, sd, 1) * e, w, x, "", {"strata": "s"}, s=stratum)


def pairs(rng: Generator) -> pd.DataFrame:
    return _blocked(rng, [2] * 100, [1] * 100)


def pairs_and_blocks(rng: Generator) -> pd.DataFrame:
    return _blocked(rng, [2] * 80 + [14] * 3, [1] * 80 + [7] * 3)


def small_blocks(rng: Generator) -> pd.DataFrame:
    return _blocked(rng, [8] * 40, [2] * 40, sd=2)


def sites(rng: Generator) -> pd.DataFrame:
    return _blocked(rng, [100] * 6, [15, 29, 43, 57, 71, 85], sd=2)


def paired_villages(rng: Generator) -> pd.DataFrame:
    village = np.repeat(np.arange(40), 15)
    w = np.concatenate([rng.permutation(2) for _ in range(20)])[village]
    x, _, e = experiment(rng, 600, 2)
    y = rng.normal(size=20)[village // 2] + 0.7 * rng.normal(size=40)[village] + x[0] + e
    return frame(y, w, x, " || village", {"strata": "s"}, village=village, s=village // 2)


def gaps(rng: Generator) -> pd.DataFrame:
    """x0 is missing more often where the outcome is high, and x1 where it is itself high."""
    x, w, e = experiment(rng, 800, 2)
    y = x[0] + x[1] + e
    x[0, rng.random(800) < expit(y - 1.5)] = np.nan
    x[1, x[1] + rng.normal(size=800) > 1.2] = np.nan
    return frame(y, w, x, "", {"missing": "keep"})


def neighbours(rng: Generator, size: int, spillover: float = 0) -> pd.DataFrame:
    """800 rows in clusters of `size`. The own effect varies with x0."""
    cluster = np.arange(800) // size
    trait, level, luck = rng.normal(size=(3, 800 // size))[:, cluster]
    x, _, e = experiment(rng, 800, 2)
    x[0] += trait
    high = 1 * (x[0] + 2 * luck > 0 if size == 1 else luck > 0)
    w = rng.random(800) < 0.3 + 0.4 * high
    y = x[0] + x[1] + w * (0.5 + x[0] / 3) + level / 2 + spillover * high + e
    return frame(y, w, x, " || cluster + high", cluster=cluster, high=high)


def ratios(rng: Generator, size: int, slope: float = 0) -> pd.DataFrame:
    """Lognormal earnings in clusters of `size`, which treatment multiplies by 1.3 exp(slope x1)."""
    cluster = np.arange(1_000) // size
    x, w, e = experiment(rng, 1_000, 3)
    w, level = w[cluster], rng.normal(size=1_000)[cluster]
    y = np.exp(0.5 * x[0] + 0.3 * level + 0.6 * e) * (1.3 * np.exp(slope * x[1])) ** w
    return frame(y, w, x, " || cluster" * (size > 1), cluster=cluster)


def band(rng: Generator) -> pd.DataFrame:
    """Treatment and outcome are raised in a band of x0 crossed with a step of x1, drawn anew."""
    x, (low, width, edge) = rng.random((4, 2_500)), rng.uniform([0.1, 0.2, 0.3], [0.5, 0.4, 0.7])
    s = (x[0] > low) * (x[0] < low + width) * (x[1] > edge)
    return frame(s + rng.normal(size=2_500), rng.random(2_500) < 0.3 + 0.4 * s, x)


def counts(rng: Generator) -> pd.DataFrame:
    """Overdispersed counts, a quarter treated."""
    x, _, _ = experiment(rng, 900, 3)
    mean = np.exp(0.7 * x[0] - 0.4 * np.abs(x[1])) * rng.gamma(2, 0.5, 900)
    return frame(rng.poisson(mean), rng.random(900) < 0.25, x)


def radial_confounding(rng: Generator) -> pd.DataFrame:
    """Treatment and outcome both follow the distance from the centre of three covariates."""
    x, _, e = experiment(rng, 1_200, 5)
    distance = np.linalg.norm(x[:3], axis=0) - 1.6
    return frame(distance + e, rng.random(1_200) < expit(distance), x)
