"""Each default statistic against a slow, literal version of docs/methods.md."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import hte
from hte import _api

N, DRAWS = 600, 199


class Case:
    """One call, with its rows in the order of the draws and its basis written out."""

    def __init__(self, nulls):
        rng = np.random.default_rng(3)
        a, b, e = rng.normal(size=(3, N))
        w = rng.logistic(size=N) < a / 2
        y = a + b / 2 + w * (0.15 * b - 0.05) + np.exp(a / 2) * e
        studies, original = [], _api.assemble
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                _api, "assemble", lambda s, *rest: studies.append(s) or original(s, *rest)
            )
            data = {"y": y, "w": w, "a": a, "b": b}
            self.result = hte.hte_test("y ~ w | a + b", data, nulls, n_boot=DRAWS)
        (self.study,), rows = studies, studies[0].sample.pilot
        self.y, self.w, self.x = rows.y, 1.0 * rows.w, rows.x
        self.ranks = (2 * stats.rankdata(rows.x, axis=1) - 1) / N - 1
        r = self.ranks
        self.rungs = [list(self.x), list(r**2), [*r**3, *r], [r[0] * r[1]], list(r**4)]
        self.basis = np.column_stack([np.ones(N), *(c for rung in self.rungs for c in rung)])
        assert np.linalg.matrix_rank(np.hstack([self.basis, self.study.basis(rows).T])) == 12
        self.p = sm.Logit(self.w, self.basis[:, :3]).fit(disp=0).predict()
        weighted, baseline = self.study.precise
        self.omega, self.baseline = weighted.weights(rows), baseline(rows)

    def signs(self, skewed=False):
        flips = self.study.signs(N, skewed).flip(np.eye(N))
        return np.vstack([each for _, each in flips])[:, self.study.sample.pilot.unit]

    def fit(self, x, z, y, weights):
        """The residuals, and the matrix that makes them from the outcome."""
        maker = np.eye(N) - x @ np.linalg.solve(z.T * weights @ x, z.T * weights)
        return maker @ y, maker

    def leverage(self, x, weights):
        return 1 - np.diag(self.fit(x, x, self.y, weights)[1])


@pytest.fixture(scope="module")
def case():
    return Case(["average", "zero", "constant", "nonnegative", "dominance"])


def test_the_average(case):
    w, p, basis = case.w, case.p, case.basis
    x = np.hstack([basis, basis * w[:, None]])
    e, maker = case.fit(x, x, case.y, np.ones(N))
    to_effect = np.hstack([0 * basis, basis]) @ np.linalg.pinv(x)
    h, effect = (w - p) / (p * (1 - p)), to_effect @ case.y
    ate = np.mean(effect + h * e)
    loading = to_effect.sum(axis=0) + h @ maker  # the estimate is linear in y
    influence = effect - ate + loading * e / np.sqrt(1 - case.leverage(x, np.ones(N)))
    assert case.result.ate.estimate == pytest.approx(ate)
    assert case.result.ate.std_error == pytest.approx(np.linalg.norm(influence) / N)


def ranked(values):
    """The share at least as large, and for the largest less by the chi-squared tail."""
    p = (values[None] >= values[:, None]).mean(axis=1)
    second, first = np.sort(values)[-2:]
    p[values.argmax()] *= np.exp((second - first) / 2)
    return p


def series_evidence(case):
    w, h, omega, basis = case.w, case.w - case.p, case.omega, case.basis
    x = np.column_stack([basis, w])
    u, maker = case.fit(x, np.column_stack([basis, h]), case.y, omega)
    corrected = u / np.sqrt(1 - case.leverage(x, omega))

    def scores(features):
        """Observed, then with each draw's outcome refitted; and each row's influence."""
        loading = np.array(features) * omega * h
        draws = (loading @ maker) @ (case.signs() * corrected).T
        return np.column_stack([loading @ u, draws]), loading @ maker * corrected

    def largest(features):
        totals, influence = scores(features)
        return np.max(totals**2 / np.sum(influence**2, axis=1, keepdims=True), axis=0)

    def form(features):
        (totals, influence), k = scores(features), len(features)
        net = case.fit(x, x, (np.array(features) * w).T, omega)[0]
        working = net.T * omega @ net
        sizes = np.einsum("ki,ki->i", influence, np.linalg.solve(working, influence))
        effective = sizes.sum() ** 2 / np.sum(sizes**2)
        trust = effective / (effective + 10 * k)
        variance = trust * influence @ influence.T + (1 - trust) * sizes.sum() / k * working
        return np.einsum("kb,kb->b", totals, np.linalg.solve(variance, totals))

    r = case.ranks
    corners = [(s * r[0] > 1 / 3) & (t * r[1] > 1 / 3) for s, t in product((-1, 1), repeat=2)]
    slopes, *curves = (form(sum(case.rungs[:k], [])) for k in range(1, 6))
    singles = [
        largest(f) for f in (case.x, [*r**2, *(r < -0.5), *(r > 0.5), *corners], [case.baseline])
    ]
    inverse = 2 / ranked(slopes) + np.mean([1 / ranked(c) for c in curves], axis=0)
    inverse += sum(1 / ranked(each) for each in singles)
    return 2 * np.log(inverse / 6), [each[0] for each in (slopes, *curves, *singles)]


def test_constant(case):
    evidence, statistics = series_evidence(case)
    test = case.result["constant"]
    assert np.isclose(statistics, test.statistic).sum() == 1
    assert 0.02 < test.pvalue < 0.9
    assert test.pvalue == np.mean(evidence >= evidence[0])


def test_zero_is_nearly_fishers_combination(case):
    pvalues = [case.result[null].pvalue for null in ("average", "constant")]
    fisher = stats.combine_pvalues(pvalues).pvalue
    assert 0.02 < fisher < 0.9 and case.result["zero"].pvalue == pytest.approx(fisher, abs=0.06)


@pytest.mark.parametrize("null", ["nonnegative", "dominance"])
def test_the_scan(case, null):
    h, v, omega, responses = case.w - case.p, case.p * (1 - case.p), case.omega, case.y[:, None]
    if null == "dominance":
        levels = np.quantile(case.y, np.arange(1, 21) / 21, method="inverted_cdf")
        omega, responses = np.ones(N), -1.0 * (case.y[:, None] <= levels)
    u, maker = case.fit(case.basis, case.basis, responses, omega)
    corrected = u / np.sqrt(1 - case.leverage(case.basis, omega))[:, None]

    def parts(x, counts):
        below = stats.rankdata(x) - 0.5 + (1e-6 if x.mean() < np.median(x) else -1e-6)
        return {tuple(below * r // N == k) for r in counts for k in range(r)}

    cells = [np.ones(N), *(cell for x in case.x for cell in parts(x, range(2, 9)))]
    for pair in combinations(case.x, 2):
        cells += [np.multiply(*two) for two in product(*(parts(x, [2, 3]) for x in pair))]
    cells = np.array(cells, dtype=float)
    rows = np.minimum(cells @ case.w, cells @ (1 - case.w))
    cells, rows = cells[rows >= 10], rows[rows >= 10, None]
    pooled = cells @ ((omega**2 * v)[:, None] * corrected**2)
    share = (cells @ (omega * v) / (omega @ v))[:, None]
    pull = np.maximum(40 / (40 + rows), 0.1)
    scale = np.sqrt((1 - pull) * pooled + pull * share * pooled[0])
    t = cells * omega * h @ u / scale
    influence = (cells * omega * h @ maker)[:, :, None] * corrected
    floor = np.sqrt(np.maximum(1, 0.4 * pooled / np.sum(influence**2, axis=1)))
    signs = case.signs(skewed=null == "dominance")
    draws = np.einsum("bi,cir->bcr", signs, influence, optimize=True) * floor / scale
    draws += np.where(t > np.sqrt(2 * np.log(np.log(N))), t, 0)
    statistic, draws = np.max(-t * share**0.17), np.max(-draws * share**0.17, axis=(1, 2))
    assert case.result[null].statistic == pytest.approx(statistic)
    assert case.result[null].pvalue == (1 + np.sum(draws >= statistic)) / (1 + DRAWS)


def test_the_weights_follow_the_true_variance(case):
    slope, _, correlation, *_ = stats.linregress(case.x[0], np.log(case.omega))
    assert slope == pytest.approx(-1, abs=0.2) and correlation < -0.95


def test_a_product_that_the_ladder_lacks_is_adjusted_for():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(15, 2_000))
    w = 1 * (rng.logistic(size=2_000) < x[0] * x[1])
    data = pd.DataFrame(x.T).add_prefix("x").assign(w=w, y=x[0] * x[1] + rng.normal(size=2_000))
    oracle = sm.OLS(data.y, np.column_stack([w, np.ones(2_000), x[0] * x[1]])).fit()
    result = hte.hte_test("y ~ w | .", data, "average")
    assert result.ate.estimate == pytest.approx(oracle.params.iloc[0], abs=oracle.bse.iloc[0])
    assert hte.hte_test("y ~ w | .", data, "zero", method=hte.Series(1)).pvalue == 0.001


def test_confounding_that_takes_many_terms_brings_a_warning():
    from frozen.calls import curved

    data = curved(1_000)
    with pytest.warns(hte.HTEWarning, match="adjustment may be incomplete"):
        hte.hte_test("y ~ w | .", data, "average")
    assert not hte.hte_test("y ~ w | .", data.assign(w=data.index % 2), "average").notes


def test_the_effect_of_a_401k_rises_with_income():
    data, formula = (
        hte.datasets.load("401k"),
        "nettfa ~ e401k | inc + age + fsize + marr + male + pira",
    )
    result = hte.hte_test(formula, data, "constant")
    assert result.pvalue <= 0.01 and result.drivers().pvalue_adjusted[0] <= 0.01
    assert hte.hte_test(formula, data, "constant", by="inc").pvalue <= 0.01


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
@pytest.mark.parametrize("terms", ["1", "x"])
def test_zero_tests_a_weak_instruments_own_effect(terms):
    rng = np.random.default_rng(1)
    u, x, z = *rng.normal(size=(2, 500)), rng.integers(0, 2, 500)
    data = {"z": z, "x": x, "w": u + 0.2 * z > 0, "y": (u > 0) + 0.2 * rng.normal(size=500)}
    own = hte.hte_test(f"y ~ z | {terms}", data, "zero")
    result = hte.hte_test(f"y ~ w | {terms}", data, "zero", instrument="z")
    assert (result.statistic, result.pvalue) == pytest.approx((own.statistic, own.pvalue))


def test_a_known_propensity_does_not_reweight_the_effect():
    rng, p = np.random.default_rng(0), np.repeat([0.5, 0.1], 4_000)
    w = rng.random(8_000) < p
    data = {"p": p, "w": w, "y": w * np.where(p == 0.5, -1, 1.6) + rng.normal(size=8_000)}
    result = hte.hte_test("y ~ w", data, ["nonnegative", "nonpositive"], propensity="p")
    assert [test.reject for test in result] == [False, True]


def test_drivers_gives_no_pvalue_for_a_term_that_cannot_be_tested(frame):
    data = frame.assign(rare=1 * (frame.index < 8), total=frame.a + frame.b)
    table = hte.hte_test("y ~ w | a + b + total + rare + g", data, "average").drivers()
    assert table.pvalue.isna().tolist() == [True] * 4 + [False]
