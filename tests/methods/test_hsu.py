import numpy as np
import pytest
import statsmodels.api as sm

import hte
from hte import Hsu, hte_test
from hte.datasets import simulate


def literal(
    data, g, estimator, statistic, sign=-1, two_sided=False, draws=0, a_n=None, b_n=None, eta=0
):
    """Sections 2.2 and 4 for one covariate, a response at a time; `g` lists the responses."""
    n, d, x = len(data), data.treat.to_numpy(), data.x1.to_numpy()
    r = sm.add_constant(x)
    p = sm.Logit(d, r).fit(disp=0).predict()
    unit = (x - x.min()) / np.ptp(x)
    sides = [k for k in range(1, 9) for _ in range(k)]
    cubes = np.array(
        [np.minimum(np.floor(unit * k), k - 1) == a for k in range(1, 9) for a in range(k)]
    )
    nu, psi = [], []
    for y in g:
        mu1, mu0 = (sm.OLS(v, r).fit().predict() for v in (d * y / p, (1 - d) * y / (1 - p)))
        if estimator == "imputation":
            mu1, mu0 = (sm.OLS(y[d == arm], r[d == arm]).fit().predict(r) for arm in (1, 0))
        ipw = sign * (d * y / p - (1 - d) * y / (1 - p))
        influence = ipw - sign * (d - p) * (mu1 / p + mu0 / (1 - p))
        moments = {"ipw": ipw, "aipw": influence, "imputation": sign * (mu1 - mu0)}
        nu.append(cubes @ moments[estimator] / n)
        psi.append(cubes * influence - nu[-1][:, None])
    nu, psi = np.sqrt(n) * np.array(nu), np.array(psi)
    weights = np.array([1 / (k * k + 100) / k for k in sides])

    def functional(values):
        values = np.abs(values) if two_sided else values
        if statistic == "ks":
            return values.max()
        return np.average(np.maximum(values, 0).mean(axis=0) ** 2, weights=weights)

    a_n = -np.sqrt(0.3 * np.log(n)) if a_n is None else a_n
    b_n = np.sqrt(0.4 * np.log(n) / np.log(np.log(n))) if b_n is None else b_n
    selection = -b_n * (nu < a_n)
    rng = np.random.default_rng(0)
    simulated = [
        functional(psi @ rng.normal(size=n) / np.sqrt(n) + selection * (not two_sided))
        for _ in range(draws)
    ]
    if not draws:
        return functional(nu), None
    # The p-value is the least alpha at which the critical value of section 4.3 is passed.
    alphas = np.linspace(eta, 1, 1_001)
    critical = np.quantile(simulated, np.minimum(1 - alphas + eta, 1)) + eta
    return functional(nu), alphas[functional(nu) > critical].min(initial=1)


@pytest.mark.parametrize("null", ["nonnegative", "zero"])
@pytest.mark.parametrize("statistic", ["ks", "cvm"])
@pytest.mark.parametrize("estimator", ["ipw", "aipw", "imputation"])
def test_means(estimator, statistic, null):
    data = simulate("hsu-7.4")
    y = (data.y - (estimator == "aipw") * data.y.mean()) / data.y.std(ddof=0)
    expected, p = literal(
        data, [y.to_numpy()], estimator, statistic, two_sided=null == "zero", draws=4_000
    )
    method = Hsu(estimator=estimator, statistic=statistic)
    result = hte_test("y ~ treat | x1", data, null, method=method, n_boot=4_000)
    assert result.statistic == pytest.approx(expected, rel=1e-6)
    assert result.pvalue == pytest.approx(p, abs=0.04)


@pytest.mark.parametrize(
    "constants", [{"b_n": 0}, {"a_n": -0.1, "b_n": 10}, {"a_n": -100, "b_n": 10}, {"eta": 0.3}]
)
def test_the_critical_values_constants(constants):
    data = simulate("hsu-7.4")
    y = (data.y / data.y.std(ddof=0)).to_numpy()
    _, p = literal(data, [y], "ipw", "ks", draws=4_000, **constants)
    method = Hsu(estimator="ipw", **constants)
    result = hte_test("y ~ treat | x1", data, "nonnegative", method=method, n_boot=4_000)
    assert result.pvalue == pytest.approx(p, abs=0.03)


def test_imputation_notes_confounding_and_refuses_to_extrapolate():
    data, method = simulate("confounded"), Hsu(estimator="imputation")
    assert "degree 2 fits" in hte_test("y ~ treat | x1", data, "zero", method=method).notes[-1]
    data = data.assign(a=data.x1 > 0.8, b=data.x2 > 0.8).query("not (a and b and treat == 1)")
    with pytest.raises(hte.DataError, match="collinear within one arm"):
        hte_test("y ~ treat | a + b", data, "zero", method=method)


@pytest.mark.parametrize(
    "option, value", [("a_n", 1), ("a_n", "-1"), ("b_n", -1), ("b_n", np.inf), ("eta", None)]
)
def test_bad_constants(option, value):
    with pytest.raises(hte.HTEError, match=f"{option} must be"):
        Hsu(**{option: value})


@pytest.mark.parametrize(
    "order, estimator", [(1, "ipw"), (2, "ipw"), (2, "aipw"), (3, "aipw"), (2, "imputation")]
)
def test_dominance(order, estimator):
    data = simulate("hsu-7.3").round({"y": 1})
    y, scale = data.y.to_numpy(), data.y.std(ddof=0)
    at = np.unique(y)[:-1] if order == 1 else np.unique(y)[1:]
    g = [(y <= t) * ((t - y) / scale) ** (order - 1) / max(order - 1, 1) for t in at]
    result = hte_test(
        "y ~ treat | x1", data, "dominance", method=Hsu(estimator=estimator), order=order
    )
    assert result.statistic == pytest.approx(literal(data, g, estimator, "ks", sign=1)[0], rel=1e-6)


def test_only_ipw_depends_on_the_origin(same):
    data, formula = simulate("hsu-7.1"), "y ~ treat | x1"
    shifted = data.assign(y=1000 * (data.y + 10))
    same(hte_test(formula, shifted, method="hsu"), hte_test(formula, data, method="hsu"))
    result = hte_test(formula, shifted, "nonnegative", method=Hsu(estimator="ipw"))
    assert "scan" in result.notes[0]


def test_a_subset_and_an_instrument(same):
    data = simulate("modifier")
    over_x1, over_x2 = (
        hte_test("y ~ treat | x1 + x2", data, "nonnegative", method="hsu", by=by)
        for by in ("x1", "x2")
    )
    assert over_x1.pvalue > 0.01 and over_x2.pvalue == 0.001
    assert over_x1["nonnegative"].details["n_cubes"] == 36
    data = simulate("instrument")
    same(
        hte_test("y ~ treat | x1", data, method="hsu", instrument="offer"),
        hte_test("y ~ offer | x1", data, method="hsu"),
    )


def test_clusters_are_refused(frame):
    with pytest.raises(hte.HTEError, match="clusters"):
        hte_test("y ~ w | a || c", frame, method="hsu")
