"""Pairs of options, each against a known answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import hte
from hte._inference.study import Study
from hte._options import Options

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")


def sites(seed, n):
    """The effect differs by site alone, and x moves treatment within the sites."""
    rng = np.random.default_rng(seed)
    site, x = np.arange(n) % 5, rng.uniform(-2, 2, n)
    level = (site - 2) / 2
    w = rng.random(n) < expit(level + 0.6 * x)
    y = level + x + 2 * w * level + rng.normal(size=n)
    return pd.DataFrame({"y": y, "w": 1 * w, "x": x, "site": site})


def test_the_propensity_within_strata_is_a_logit_with_their_dummies(read):
    sample = read("y ~ w | x", sites(0, 1_500), strata="site")
    study = Study(sample, Options(1, None, "all", None, 0.05, 99, 0, False))
    rows = study.sample.pilot
    design = np.column_stack([np.eye(5)[rows.stratum], rows.x[0]])
    expected = sm.Logit(1.0 * rows.z, design).fit(disp=0).predict()
    assert study.propensity(rows) == pytest.approx(expected, abs=1e-6)


def test_an_effect_that_differs_by_site_does_not_pass_for_one_that_varies_with_x():
    pvalues = [
        hte.hte_test("y ~ w | x", sites(seed, 3_000), "constant", strata="site", n_boot=99).pvalue
        for seed in range(12)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("null", ["nonnegative", "dominance"])
def test_weights_do_not_hide_harm_in_an_oversampled_group(null):
    rng = np.random.default_rng(1)
    g, w = 1 * (rng.random((2, 3_000)) < 0.5)
    x, e = rng.normal(size=(2, 3_000))
    data = {"y": x - 0.3 * w * g + e, "w": w, "g": g, "x": x, "weight": 30 - 29 * g}
    plain, weighted = (
        hte.hte_test("y ~ w | g + x", data, null, weights=each, n_boot=199)[null]
        for each in (None, "weight")
    )
    assert weighted.pvalue <= 0.01 and weighted.details["subgroup"].startswith("g")
    assert weighted.statistic == pytest.approx(plain.statistic, rel=0.2)


@pytest.mark.parametrize("tail", ["", " || pair"])
def test_a_weighted_blocked_standard_error_is_the_bootstraps_within_cells(tail):
    rng = np.random.default_rng(2)
    site = np.repeat(np.arange(3), 200)
    w = np.concatenate([np.arange(200) < k for k in (50, 100, 140)])
    weight, y = rng.lognormal(0, 0.6, 600), site + w * 4 * (site - 1) + rng.normal(size=600)
    cell = 2 * site + w

    def estimate(counts):
        mass = np.bincount(cell, counts * weight)
        means = np.bincount(cell, counts * weight * y) / mass
        return np.average(means[1::2] - means[::2], weights=mass[1::2] + mass[::2])

    size = 2 if tail else 1
    units = [np.flatnonzero(cell[::size] == k) for k in range(6)]
    picks = (np.concatenate([rng.choice(u, len(u)) for u in units]) for _ in range(1_500))
    spread = np.std([estimate(np.bincount(p, minlength=600 // size).repeat(size)) for p in picks])
    data = {"y": y, "w": w, "site": site, "weight": weight, "pair": np.arange(600) // 2}
    ate = hte.hte_test("y ~ w" + tail, data, "average", strata="site", weights="weight").ate
    assert ate.estimate == pytest.approx(estimate(1), abs=1e-5)
    assert ate.std_error == pytest.approx(spread, rel=0.07)


def test_a_crossovers_period_is_adjusted_for_and_not_compared():
    rng = np.random.default_rng(3)
    patient, period = np.divmod(np.arange(160), 2)
    w, age = 1 * (period == patient % 2), rng.normal(size=80)[patient]
    y = 3 * rng.normal(size=80)[patient] + period + w * (1 + age) + rng.normal(size=160)
    data = {"y": y, "w": w, "period": period, "patient": patient, "age": age}
    result = hte.hte_test("y ~ w | age + period", data, strata="patient")
    assert any("'period'" in note and "after ||" in note for note in result.notes)
    (slope,) = result.slopes().itertuples()
    differences = np.bincount(patient, (2 * w - 1) * y)
    expected = sm.OLS(differences, np.column_stack([age[::2], np.ones(80), w[::2]])).fit()
    assert slope.term == "age" and slope.estimate == pytest.approx(expected.params[0], abs=0.05)
    alone = hte.hte_test("y ~ w | period", data, strata="patient")
    assert "only adjusted for" in alone["constant"].details["reason"]


def test_years_that_all_but_fix_treatment_are_refused():
    rng = np.random.default_rng(4)
    unit, year = np.divmod(np.arange(240), 12)
    w = 1 * (year >= 5 + unit % 3)
    data = {"y": rng.normal(size=240), "w": w, "x": rng.normal(size=240), "year": year, "id": unit}
    with pytest.raises(hte.DataError, match="do not overlap"):
        hte.hte_test("y ~ w | x + C(year) || id", data, "dominance", strata="id", by="x")


@pytest.mark.parametrize("size", [1, 3])
def test_copies_of_rows_within_clusters_change_no_estimate(size):
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(120, 3)), columns=["y", "a", "b"])
    data = data.assign(id=data.index // size, w=data.index // size % 2)
    once, four = (
        hte.hte_test("y ~ w | a + b || id", pd.concat([data] * k), "average").ate for k in (1, 4)
    )
    assert (four.estimate, four.std_error) == pytest.approx((once.estimate, once.std_error))


def test_the_place_of_harm_has_a_harmful_effect():
    rng = np.random.default_rng(6)
    x, w = rng.random(4_000), rng.random(4_000) < 0.5
    noisy = x > 0.9
    y = w * np.where(noisy, 9, -0.2) + np.where(noisy, 12, 1) * rng.normal(size=4_000)
    result = hte.hte_test("y ~ w | x", {"y": y, "w": w, "x": x}, "nonnegative", n_boot=199)
    found = result._record.followups.get("where nonnegative")
    assert result.ate.conf_low > 0 and result.pvalue <= 0.05
    assert found["subgroup"] != ["everyone"] and found["estimate"][0] < 0


def test_a_corner_is_named_by_its_labels_and_has_the_effects_of_its_sides():
    rng = np.random.default_rng(7)
    sex, lunch = rng.choice(["f", "m"], 3_000), rng.choice(["free", "paid"], 3_000)
    w, inside = rng.random(3_000) < 0.5, (sex == "f") & (lunch == "paid")
    y = w * (1 - inside) + rng.normal(size=3_000)
    data = {"y": y, "w": w, "sex": sex, "lunch": lunch}
    result = hte.hte_test("y ~ w | sex + lunch", data, "constant", n_boot=199)
    found = result._record.followups.get("where constant")
    assert result["constant"].details["pattern"] == "a corner at sex = f and lunch = paid"
    assert found["nobs"] == [inside.sum(), (~inside).sum()]
    assert found["estimate"][0] == pytest.approx(y[inside & w].mean() - y[inside & ~w].mean())


def test_a_cut_off_is_called_a_discontinuity():
    x = np.linspace(-1, 1, 200)
    with pytest.raises(hte.DataError, match="discontinuity.*cross_sections="):
        hte.hte_test("y ~ w | x", {"y": np.sin(50 * x), "w": x > 0, "x": x})
