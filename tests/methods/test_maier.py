import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import hte
from hte import Maier, hte_test
from hte.datasets import simulate


@pytest.mark.parametrize("estimator", ["ipw", "aipw"])
def test_without_covariates_it_is_the_two_sample_ks_test(nsw, estimator):
    treated, control = (nsw.earnings[nsw.treat == arm] for arm in (1, 0))
    result = hte_test("earnings ~ treat", nsw, method=Maier(estimator))
    for null, side in (
        ("equal", "two-sided"),
        ("dominance", "greater"),
        ("reverse-dominance", "less"),
    ):
        distance = stats.ks_2samp(treated, control, side).statistic
        assert result[null].details["distance"] == pytest.approx(distance, abs=1e-9)
        assert result[null].statistic == pytest.approx(
            np.sqrt(185 * 260 / 445) * distance, abs=1e-8
        )


def difference(y, d, x, grid, estimator, target):
    """(4), (5), (10) and (11), with the misprints corrected."""
    r, below = sm.add_constant(x), 1.0 * (y[:, None] <= grid)
    p = sm.Logit(d, r).fit(disp=0).predict()[:, None]
    mu1, mu0 = (r @ np.linalg.lstsq(r[d == a], below[d == a], rcond=None)[0] for a in (1, 0))
    mu1, mu0, d = mu1 * (estimator == "aipw"), mu0 * (estimator == "aipw"), d[:, None]
    if target == "all":
        f1 = d / p * below - (d - p) / p * mu1
        return np.mean(f1 - (1 - d) / (1 - p) * below - (d - p) / (1 - p) * mu0, axis=0)
    terms = d * (below - mu1) - (1 - d) * p / (1 - p) * (below - mu0) + p * (mu1 - mu0)
    return terms.mean(axis=0) / d.mean()


@pytest.mark.parametrize("target", ["all", "treated"])
@pytest.mark.parametrize("estimator", ["ipw", "aipw"])
def test_statistics(estimator, target):
    data = simulate("hsu-7.3", 200).round({"y": 1})
    y, d, x = (data[name].to_numpy() for name in ("y", "treat", "x1"))
    gap = difference(y, d, x, np.unique(y), estimator, target)
    options = {"method": Maier(estimator), "target": target, "n_boot": 19}
    first, second = (hte_test("y ~ treat | x1", data, order=j, **options) for j in (1, 2))
    area = np.cumsum(gap[:-1] * np.diff(np.unique(y)))
    assert first["equal"].details["distance"] == pytest.approx(np.abs(gap).max())
    assert first["dominance"].details["distance"] == pytest.approx(max(gap.max(), 0))
    assert second["reverse-dominance"].details["distance"] == pytest.approx(max(-area.min(), 0))


@pytest.mark.parametrize("estimator, bootstrap", [("ipw", "pooled"), ("aipw", "recentred")])
def test_bootstraps_against_a_plain_loop(estimator, bootstrap):
    data = simulate("hsu-7.1", 150, effect=0.2)
    y, d, x = (data[name].to_numpy() for name in ("y", "treat", "x1"))
    observed, rng, draws = difference(y, d, x, y, estimator, "all"), np.random.default_rng(0), []
    for rows in rng.integers(0, 150, (1_000, 150)):
        arms = 1 * (np.arange(150) < d.sum()) if bootstrap == "pooled" else d[rows]
        gap = difference(y[rows], arms, x[rows], y, estimator, "all")
        draws.append(np.abs(gap - (bootstrap == "recentred") * observed).max())
    result = hte_test(
        "y ~ treat | x1", data, "equal", method=Maier(estimator, bootstrap), n_boot=4_000
    )
    assert result.pvalue == pytest.approx(np.mean(draws >= np.abs(observed).max()), abs=0.05)


def test_notes_and_refusals():
    data, formula = simulate("confounded"), "y ~ treat | x1 + x2"
    result = hte_test(formula, data, method=Maier(bootstrap="pooled"), n_boot=19)
    assert "scan" in result.notes[0] and "whole population" in str(result)
    with pytest.raises(hte.HTEError, match="cannot take by="):
        hte_test(formula, data, method="maier", by="x1")
    with pytest.raises(hte.HTEError, match="orders 1 and 2"):
        hte_test(formula, data, "dominance", method="maier", order=3)
