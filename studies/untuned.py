"""Designs written after the defaults were final. Nothing may be tuned on these."""

import numpy as np
import pandas as pd
from designs import experiment, frame
from numpy.random import Generator
from scipy.special import expit


def spending(rng: Generator) -> pd.DataFrame:
    """Two fifths spend nothing and the rest a gamma amount; 30% are treated."""
    x, _, _ = experiment(rng, 700, 8)
    y = (rng.random(700) < expit(0.4 + x[0])) * rng.gamma(1, np.exp(x[1] / 2))
    return frame(y, rng.random(700) < 0.3, x)


def diagonal_confounding(rng: Generator) -> pd.DataFrame:
    """Treatment and outcome both follow the larger of two covariates."""
    x, _, e = experiment(rng, 1_000, 4)
    larger = np.maximum(x[0], x[1]) - 0.56
    return frame(larger + x[2] + e, rng.random(1_000) < expit(larger), x)


def faint_confounding(rng: Generator) -> pd.DataFrame:
    """Twelve correlated covariates each move treatment too little to be seen."""
    x, _, e = experiment(rng, 400, 12)
    x = 0.8 * x + 0.6 * rng.normal(size=400)
    common = x.mean(axis=0)
    return frame(common + np.abs(x[0]) + e, rng.random(400) < expit(0.35 * common), x)


def small_trial(rng: Generator) -> pd.DataFrame:
    """A binary outcome in 160 patients, two thirds treated, with six mixed covariates."""
    x, _, _ = experiment(rng, 160, 6)
    x[3:] = x[3:] > [[0], [0.5], [1]]
    return frame(1 * (rng.random(160) < expit(x[0] + x[3] - 1)), rng.permutation(160) < 107, x)


def classrooms(rng: Generator) -> pd.DataFrame:
    """Scores with a ceiling, in 48 classes of 5 to 30 that are treated whole."""
    cluster = np.repeat(np.arange(48), rng.integers(5, 31, 48))
    x, _, e = experiment(rng, len(cluster), 3)
    x[2], level = rng.lognormal(size=48)[cluster], rng.normal(size=48)[cluster]
    y = np.minimum(x[0] + np.log(x[2]) / 3 + level / 2 + e, 1.2)
    return frame(y, (rng.permutation(48) < 20)[cluster], x, " || cluster", cluster=cluster)


def outliers(rng: Generator) -> pd.DataFrame:
    """Lognormal covariates, and one error in twenty that is eight times as large."""
    x, w, e = experiment(rng, 500, 5)
    return frame(x[0] + e * np.where(rng.random(500) < 0.05, 8, 1), w, np.exp(x))


def hinge(rng: Generator) -> pd.DataFrame:
    """The effect is flat, and then rises with a covariate that does not predict the outcome."""
    x, w, e = experiment(rng, 600, 8)
    return frame(x[1] + w * 0.5 * np.maximum(x[0], 0) + e, w, x)


def one_region(rng: Generator) -> pd.DataFrame:
    """One of six regions gains more."""
    x, w, e = experiment(rng, 900, 3)
    region = rng.choice(list("abcdef"), 900)
    covariates = {f"x{j}": column for j, column in enumerate(x)} | {"region": region}
    return frame(x[0] + w * 0.6 * (region == "d") + e, w, covariates)


def ripple(rng: Generator) -> pd.DataFrame:
    """The effect follows a cosine of one covariate."""
    x, w, e = experiment(rng, 800, 4)
    return frame(x[1] + w * 0.4 * np.cos(2.5 * x[0]) + e, w, x)


NULLS = [spending, diagonal_confounding, faint_confounding, small_trial, classrooms, outliers]
ALTERNATIVES = [hinge, one_region, ripple]
