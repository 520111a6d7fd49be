"""The curves, the Cox model and the transform, against statsmodels and the formulas as written."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from hte._designs.survival.hazards import (
    Spells,
    cumulative_hazard,
    fit_cox,
    kaplan_meier,
    select_cox,
)
from hte._designs.survival.pseudo_values import FollowUp, event_times, fit_arm
from hte._numerics import tuning


def draw(seed, n=120, digits=1, pull=0.0):
    """Times with ties between events and censoring, which follows x[0] if there is a `pull`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, n))
    due = rng.exponential(np.exp(0.8 * x[0] - 0.3 * x[1])).round(digits)
    lost = rng.exponential(2 * np.exp(pull * x[0])).round(digits)
    return np.minimum(due, lost), due <= lost, x, due


def spells(time, event, weights=None):
    times, last = np.unique(time, return_inverse=True)
    weights = np.ones(len(time)) if weights is None else weights
    return times, Spells(last, event, weights, len(times))


def transformed(rows, function, horizon, x=None):
    """Each row's pseudo-values, and its arm's model."""
    times = event_times(rows.time[rows.event])
    x = np.zeros((0, len(rows.time))) if x is None else x
    fit = fit_arm(rows, times, select_cox(rows.censoring()[1], x)[1].index)
    f = np.atleast_2d(function(np.append(times, np.nextafter(horizon, np.inf))))
    return np.hstack([each.pseudo_values(f) for each in fit.classes])[:, fit.history], fit


@given(st.integers(0, 999))
def test_kaplan_meier_is_statsmodels(seed):
    time, event, x, _ = draw(seed)
    weights = np.ceil(np.abs(x[2]) * 2)
    times, own = spells(time, event, weights)
    theirs = SurvfuncRight(time, event, freq_weights=weights)
    found = kaplan_meier(own)[np.searchsorted(times, theirs.surv_times)]
    np.testing.assert_allclose(found, theirs.surv_prob, atol=1e-12)


@pytest.mark.parametrize("digits", [0, 1, 8])
def test_cox_is_statsmodels(digits):
    time, event, x, _ = draw(1, 200, digits)
    fit = fit_cox(spells(time, event)[1], x, ridge=0)
    theirs = PHReg(time, x.T, event, ties="efron").fit()
    np.testing.assert_allclose(fit.coefficients, theirs.params, atol=1e-5)
    np.testing.assert_allclose(np.linalg.inv(fit.information), theirs.cov_params(), atol=1e-6)
    assert fit.likelihood == pytest.approx(theirs.llf)


def test_cox_weights_count_like_copies():
    time, event, x, _ = draw(2, 400, 8)
    copies = 1 + (x[2] > 0) * (1 + event)
    rows = np.repeat(np.arange(400), copies)
    weighted = fit_cox(spells(time, event, 1.0 * copies)[1], x, ridge=0)
    theirs = PHReg(time[rows], x.T[rows], event[rows], ties="breslow").fit()
    np.testing.assert_allclose(weighted.coefficients, theirs.params, atol=1e-5)


def test_a_level_in_which_nothing_ends_has_a_finite_coefficient():
    time, event, x, _ = draw(3)
    fit = fit_cox(spells(time, event & (x[2] > 0))[1], np.sign(x[2:]))
    assert 1 < fit.coefficients[0] < 5


def test_the_hazard_of_unequal_risks_recovers_a_discrete_truth():
    rng = np.random.default_rng(4)
    risk = rng.choice([0.5, 2.0], 40_000)
    last = np.minimum(rng.exponential(1 / (0.2 * risk)).astype(int), 4)
    found = cumulative_hazard(Spells(last, last < 4, np.ones(len(last)), 5), risk)
    np.testing.assert_allclose(found[:4], [0.2, 0.4, 0.6, 0.8], rtol=0.02)


def test_selection_takes_the_predictors_and_nothing_else():
    time, event, x, _ = draw(5, 600, 8)
    repeated = np.vstack([x, x[0], np.zeros(600)])
    assert select_cox(spells(time, event)[1], repeated)[0] == [0, 1]


def literal(time, event, horizon, f):
    """seen f(T) / G(T-) + (1 - seen) m(T) / G(T) - Σ m(t) hazard(t) / G(t), loop by loop."""
    seen, cut = event | (time >= horizon), np.minimum(time, horizon)
    value = np.where(event & (time <= horizon), time, np.nextafter(horizon, np.inf))

    def exposed(t):
        return (cut > t) | ((cut == t) & ~seen)

    hazard = {t: np.sum((cut == t) & ~seen) / exposed(t).sum() for t in set(cut[~seen])}

    def followed(t, before=False):
        return np.prod([1 - h for s, h in hazard.items() if s < t or (s == t and not before)])

    mass = seen / np.array([followed(t, True) for t in cut])

    def m(t):
        return np.average(f(value), weights=mass * (cut > t))

    own = [
        f(v) * w if s else m(t) / followed(t)
        for v, w, s, t in zip(value, mass, seen, cut, strict=True)
    ]
    return own - sum(exposed(t) * m(t) * h / followed(t) for t, h in hazard.items())


@given(st.integers(0, 999), st.sampled_from([1, 8]))
def test_the_transform_is_the_formula_as_it_is_usually_written(seed, digits):
    time, event, *_ = draw(seed, 60, digits)
    horizon = np.sort(time)[-8]
    rows = FollowUp.of(time, event, np.ones(60), horizon)
    for f in (lambda t: t, lambda t: 1.0 * (t <= 0.4), lambda t: np.maximum(0.5 - t, 0) ** 2):
        found = transformed(rows, f, horizon)[0][0]
        np.testing.assert_allclose(found, literal(time, event, horizon, f), atol=1e-9)


@given(st.integers(0, 999))
def test_weighted_means_of_pseudo_values_are_kaplan_meiers(seed):
    time, event, x, _ = draw(seed)
    weights, horizon = np.ceil(np.abs(x[2]) * 2), np.sort(time)[-15]
    curve = SurvfuncRight(time, event, freq_weights=weights)
    at, survival = (
        each[curve.surv_times <= horizon] for each in (curve.surv_times, curve.surv_prob)
    )
    rows = FollowUp.of(time, event, weights, horizon)
    found = transformed(rows, lambda t: np.vstack([t, t > at[:, None]]), horizon)[0]
    area = np.diff([0, *at, horizon]) @ [1, *survival]
    np.testing.assert_allclose(np.average(found, 1, weights), [area, *survival], atol=1e-9)


def test_without_censoring_the_transform_changes_nothing():
    time, _, x, _ = draw(6)
    found = transformed(FollowUp.of(time, time >= 0, np.ones(120), 2.0), lambda t: t, 2.0, x)[0]
    np.testing.assert_allclose(found[0], np.minimum(time, 2), atol=1e-12)


def test_the_mean_is_right_at_every_x_when_censoring_follows_it():
    time, event, x, due = draw(7, 40_000, 8, pull=0.7)
    rows, truth = FollowUp.of(time, event, np.ones(len(time)), 1.5), np.minimum(due, 1.5)
    thirds = np.digitize(x[0], [-0.43, 0.43])

    def worst(found):
        return max(abs(np.mean((found[0] - truth)[thirds == k])) for k in range(3))

    found, fit = transformed(rows, lambda t: np.vstack([t, t * 0 + 1]), 1.5, x)
    assert len(fit.classes) == tuning.RISK_CLASSES
    assert worst(found) < 0.01 < 0.04 < worst(transformed(rows, lambda t: t, 1.5)[0])
    np.testing.assert_allclose(found[1], 1)


def test_rounding_many_times_moves_the_mean_by_a_sliver_of_its_error():
    time, event, *_ = draw(8, 30_000, 8)
    rows = FollowUp.of(time, event, np.ones(len(time)), 2.0)
    rounded = transformed(rows, lambda t: t, 2.0)[0]
    with mock.patch.object(tuning, "MOST_TIMES", 10**6):
        exact = transformed(rows, lambda t: t, 2.0)[0]
    assert 0 < abs(rounded.mean() - exact.mean()) < 0.02 * exact.std() / np.sqrt(30_000)


def test_least_squares_names_its_cutoff_as_old_numpy_demands():
    time, event, x, _ = draw(0)
    with mock.patch("numpy.linalg.lstsq", wraps=np.linalg.lstsq) as lstsq:
        select_cox(spells(time, event)[1], x)
    assert lstsq.called and all("rcond" in call.kwargs for call in lstsq.call_args_list)
