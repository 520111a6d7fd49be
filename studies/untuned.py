"""Designs written after the defaults were final. Nothing may be tuned on these."""

import numpy as np
import pandas as pd
from designs import experiment, frame
from numpy.random import Generator
from scipy.special import expit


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


def factor_by_slope(rng: Generator) -> pd.DataFrame:
    """Confounding by a slope that only one level of a factor has."""
    x, _, e = experiment(rng, 1_000, 6)
    group = rng.choice(list("abcde"), 1_000)
    common = (group == "c") * 1.5 * x[0]
    covariates = {f"x{j}": column for j, column in enumerate(x)} | {"group": group}
    return frame(common + x[1] + e, rng.random(1_000) < expit(common), covariates)


def fanning_tails(rng: Generator) -> pd.DataFrame:
    """t errors with 3 degrees of freedom, whose spread grows with a covariate."""
    x, w, _ = experiment(rng, 400, 4)
    return frame(x[1] + np.exp(0.8 * x[0]) * rng.standard_t(3, 400), w, x)


def uneven_clusters(rng: Generator) -> pd.DataFrame:
    """A binary outcome in 36 clusters of lognormal size, a third of them treated."""
    cluster = np.repeat(np.arange(36), 3 + rng.lognormal(2.7, 0.7, 36).astype(int))
    x, _, _ = experiment(rng, len(cluster), 2)
    x[1] = rng.normal(size=36)[cluster]
    y = rng.random(len(cluster)) < expit(x[0] + x[1] / 2 + 0.6 * rng.normal(size=36)[cluster])
    return frame(1 * y, (rng.permutation(36) < 12)[cluster], x, " || cluster", cluster=cluster)


def ratings(rng: Generator) -> pd.DataFrame:
    """A five-point scale piled at the top, with four yes-or-no covariates and 250 rows."""
    x = 1 * (rng.random((4, 250)) < [[0.5], [0.3], [0.15], [0.6]])
    y = np.clip(np.round(4.2 + 0.6 * x[0] - 0.8 * x[2] + rng.normal(size=250)), 1, 5)
    return frame(y, rng.random(250) < 0.4, x)


def threshold(rng: Generator) -> pd.DataFrame:
    """Only the top fifth of one covariate gains more."""
    x, w, e = experiment(rng, 800, 5)
    return frame(x[1] + w * (0.2 + 0.6 * (x[0] > 0.84)) + e, w, x)


def crossed(rng: Generator) -> pd.DataFrame:
    """The effect follows the product of two covariates."""
    x, w, e = experiment(rng, 1_000, 4)
    return frame(x[2] + w * 0.25 * x[0] * x[1] + e, w, x)


def scaled_counts(rng: Generator) -> pd.DataFrame:
    """Treatment raises a Poisson mean by a fifth."""
    x, w, _ = experiment(rng, 1_000, 4)
    return frame(rng.poisson(np.exp(0.7 + 0.6 * x[0] + 0.3 * x[1]) * (1 + w / 5)), w, x)


NULLS = [counts, radial_confounding, factor_by_slope, fanning_tails, uneven_clusters, ratings]
ALTERNATIVES = [threshold, crossed, scaled_counts]
