"""The posterior means against Bayes's rule written out, with scipy's normal densities."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from hte._estimates.posterior import Ridge, posterior
from hte._numerics import tuning

PRIOR = np.array([0.5, 0.3, 0.2])


def regression(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 3))
    return x, x[:, 0] / x[:, 0].std() / 2 + rng.normal(size=40)


def literal(x, y, models):
    """`models` are pairs of a prior chance and β's covariance. The errors' variance is 1."""
    chances, means = [], []
    for chance, covariance in models:
        of_y = np.eye(len(y)) + x @ covariance @ x.T
        chances.append(chance * multivariate_normal(cov=of_y).pdf(y))
        means.append(covariance @ x.T @ np.linalg.solve(of_y, y))
    return np.average(means, axis=0, weights=chances)


def fitted(x, y, ridges=(), widest=np.inf):
    variances, widest = np.sum(x * x, axis=0), np.full(3, widest)
    return posterior(x.T @ x, x.T @ y, variances, PRIOR, ridges, widest).coefficients


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("widest", [np.inf, 0.4])
def test_one_single_effect(monkeypatch, seed, widest):
    monkeypatch.setattr(tuning, "SINGLE_EFFECTS", 1)
    (x, y), sizes = regression(seed), tuning.EFFECT_SIZES
    models = [
        (prior / len(sizes), np.diag(alone * np.minimum(g / np.sum(x * x, axis=0), widest**2)))
        for g in sizes
        for prior, alone in zip(PRIOR, np.eye(3), strict=True)
    ]
    expected = literal(x, y, [(tuning.ODDS_ON_NO_EFFECT, np.zeros((3, 3))), *models])
    np.testing.assert_allclose(fitted(x, y, widest=widest), expected)


@pytest.mark.parametrize("seed", range(3))
def test_one_ridge(monkeypatch, seed):
    monkeypatch.setattr(tuning, "SINGLE_EFFECTS", 0)
    (x, y), sizes, spread = regression(seed), tuning.EFFECT_SIZES, np.array([3.0, 2, 1])
    shape = np.diag(spread**2 / np.sum(spread**2) / np.sum(x * x, axis=0))
    models = [(tuning.ODDS_ON_NO_RIDGE, 0 * shape), *((1 / len(sizes), g * shape) for g in sizes)]
    np.testing.assert_allclose(fitted(x, y, [Ridge(np.arange(3), spread)]), literal(x, y, models))


def test_a_column_that_is_barely_measured_gets_next_to_nothing():
    (x, y), ridges = regression(0), [Ridge(np.arange(3), np.ones(3))]
    x[:, 0] *= 1e-6
    assert abs(fitted(x, y, ridges)[0]) > 1_000
    assert abs(fitted(x, y, ridges, widest=2)[0]) < 1e-3


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.lists(st.sampled_from([-1e4, -1, 1e-3, 7]), min_size=3, max_size=3))
def test_a_columns_units_do_not_matter(seed, units):
    (x, y), ridges = regression(seed), [Ridge(np.arange(3), np.ones(3))]
    np.testing.assert_allclose(fitted(x * units, y, ridges) * units, fitted(x, y, ridges), 1e-6)
