"""Each default statistic against a slow, literal version of docs/methods.md.

Only the order of the rows, the random signs and the folds come from the package.
"""

from itertools import combinations, product

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.linalg import fractional_matrix_power
from scipy.special import expit

import hte
from hte._engine.grouped import scramble

N, DRAWS = 600, 199


class Case:
    """One call, with its rows in the order of the draws and its basis written out."""

    def __init__(self, confounded):
        rng = np.random.default_rng(3)
        a, b, e = rng.normal(size=(3, N))
        w = rng.logistic(size=N) < confounded * a / 2
        y = a + b / 2 + w * (0.15 * b - 0.05) + np.exp(a / 2) * e
        data = {"y": y, "w": w, "a": a, "b": b}
        self.result = hte.hte_test("y ~ w | a + b", data, n_boot=DRAWS)
        self.study, self.confounded = (
            self.result._record.followups.source.study(lambda: None),
            confounded,
        )
        rows = self.study.sample.pilot
        self.y, self.w, self.x, self.unit = rows.y, 1.0 * rows.w, rows.x, rows.unit
        self.ranks = r = (2 * stats.rankdata(rows.x, axis=1) - 1) / N - 1
        self.rungs = [list(self.x), list(r**2), [*r**3, *r], [r[0] * r[1]], list(r**4)]
        self.chosen = []
        self.chosen = [x**2 for x in self.x if confounded and self.predicts(x**2)]
        self.basis, own = self.up_to(5), self.study.basis(rows).T
        assert np.linalg.matrix_rank(np.hstack([self.basis, own])) == 12 + len(self.chosen)
        self.p = sm.Logit(self.w, self.up_to(1)).fit(disp=0).predict()
        effect = sm.OLS(self.y, np.column_stack([self.w, self.basis])).fit().params[0]
        self.untreated = self.y - effect * self.w
        self.omega, self.baseline = precision_and_baseline(self)

    def up_to(self, rung):
        return np.column_stack([np.ones(N), *sum(self.rungs[:rung], []), *self.chosen])

    def predicts(self, column):
        """Whether a candidate's robust score statistic passes Akaike's bar."""
        r = sm.OLS(self.y, np.column_stack([self.up_to(5), self.w])).fit().resid
        c = sm.OLS(column, self.up_to(5)).fit().resid
        return (c @ r) ** 2 / np.sum((c * r) ** 2) > 2

    def signs(self, skewed=False):
        flips = self.study.signs(N, skewed).flip(np.eye(N))
        return np.vstack([each for _, each in flips])[:, self.unit]

    def fit(self, x, z, y, weights):
        """The residuals, and the matrix that makes them from the outcome."""
        maker = np.eye(N) - x @ np.linalg.solve(z.T * weights @ x, z.T * weights)
        return maker @ y, maker

    def leverage(self, x, weights):
        return 1 - np.diag(self.fit(x, x, self.y, weights)[1])


def precision_and_baseline(case):
    y, omega = case.untreated, np.ones(N)
    for _ in range(2):
        fits = [sm.WLS(y, case.up_to(rung), omega).fit() for rung in range(1, 6)]
        fit = min(fits, key=lambda f: f.ssr / fits[-1].scale + 2 * len(f.params))
        d = fit.fittedvalues - np.median(fit.fittedvalues)
        d, squares = d / (np.abs(d) + np.abs(d).mean() + 1e-6 * case.y.std()), fit.resid**2
        x = np.column_stack([np.ones(N), d, d**2, *case.ranks, *case.ranks**2])
        working = np.log(squares + squares.mean() / 10)
        for _ in range(3):  # Fisher's scoring for a gamma regression
            log = sm.OLS(working, x).fit().fittedvalues
            log += np.log(np.mean(squares / np.exp(log)))
            working = log + squares / np.exp(log) - 1
        nested = [sm.OLS(working, x[:, :k]).fit() for k in (1, 3, 7)]
        log = 0
        for small, large in zip(nested, nested[1:], strict=False):
            f_ratio = (small.ssr - large.ssr) / (small.df_resid - large.df_resid) / nested[-1].scale
            log += max(0, 1 - 2 / f_ratio) * (large.fittedvalues - small.fittedvalues)
        omega = np.clip(np.exp(np.median(log) - log), 1 / 256, 16)
    fold, x, baseline = scramble(case.unit) % 10, fit.model.exog, np.empty(N)
    for own in (fold == k for k in range(10)):
        baseline[own] = sm.WLS(y[~own], x[~own], omega[~own]).fit().predict(x[own])
    return omega, baseline


@pytest.fixture(scope="module", params=["confounded", "experiment"])
def case(request):
    return Case(request.param == "confounded")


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


def shares(case):
    """Each variable's part of a family's prior."""
    x = stats.zscore(case.ranks, axis=1)
    fit = sm.OLS(case.untreated, sm.add_constant((fractional_matrix_power(x @ x.T, -0.5) @ x).T))
    s = expit((fit.fit(cov_type="HC1").tvalues[1:] ** 2 - 2 * np.log(2) - 2) / 2)
    return 0.3 / 2 + 0.7 * s / max(1, s.sum())


def lean(case, omega):
    """The basis without the terms that Akaike's criterion drops, tried from the weakest up."""

    def fit(columns):
        return sm.WLS(case.y, np.column_stack([case.w, case.basis[:, columns]]), omega).fit()

    def gain(term, kept):
        return (fit([j for j in kept if j not in term]).ssr - fit(kept).ssr) / len(term)

    kept = list(range(12))
    noise, terms = fit(kept).scale, [[1], [2], [3], [4], [5, 7], [6, 8], [9], [10], [11]]
    for term in sorted(terms, key=lambda term: gain(term, kept)):
        kept = [j for j in kept if j not in term] if gain(term, kept) < 2 * noise else kept
    return case.basis[:, kept]


def patterns(case, omega):
    """Each pattern's prior, its number of terms, and its statistic: observed, then drawn."""
    w, r, share = case.w, case.ranks, shares(case)
    h, basis = (w - case.p, case.basis) if case.confounded else (w - w.mean(), lean(case, omega))
    x, whole = np.column_stack([basis, w]), np.column_stack([case.basis, w])
    u, maker = case.fit(x, np.column_stack([basis, h]), case.y, omega)
    corrected, signs = u / np.sqrt(1 - case.leverage(x, omega)), case.signs()

    def scores(features):
        """Observed, then with each draw's outcome refitted; and each row's influence."""
        loading = np.array(features) * omega * h
        draws = (loading @ maker) @ (signs * corrected).T
        return np.column_stack([loading @ u, draws]), loading @ maker * corrected

    def family(prior, features):
        totals, influence = scores(features)
        squares = totals**2 / np.sum(influence**2, axis=1, keepdims=True)
        return [(prior / len(features), 1, each) for each in squares]

    def form(prior, features):
        (totals, influence), k = scores(features), len(features)
        net = case.fit(whole, whole, (np.array(features) * w).T, omega)[0]
        working = net.T * omega @ net
        sizes = np.einsum("ki,ki->i", influence, np.linalg.solve(working, influence))
        effective = sizes.sum() ** 2 / np.sum(sizes**2)
        trust = effective / (effective + 10 * k)
        variance = trust * influence @ influence.T + (1 - trust) * sizes.sum() / k * working
        return prior, k, np.einsum("kb,kb->b", totals, np.linalg.solve(variance, totals))

    corners = [(s * r[0] > 1 / 3) & (t * r[1] > 1 / 3) for s, t in product((-1, 1), repeat=2)]
    found = family(1.5, corners) + family(1.5, [case.baseline])
    for value, rank, own in zip(case.x, r, share, strict=True):
        found += family(3 * own, [value])
        found += family(1.5 * own, [rank, rank > -0.5, rank > 0, rank > 0.5])
        found += family(1 * own, [rank**2, np.abs(rank) < 0.5])
    found.append(form(1.5, case.rungs[0]))
    return found + [form(0.5 / 4, sum(case.rungs[:k], [])) for k in range(2, 6)]


def likelihood_ratio(statistic, k):
    g = (6 + 3 * np.sqrt(k)) / k
    return stats.chi2.pdf(statistic, k, scale=1 + g) / stats.chi2.pdf(statistic, k)


@pytest.fixture(scope="module")
def series(case):
    """The average likelihood ratio, observed and drawn, and the strongest pattern's statistic."""
    found = patterns(case, case.omega) + patterns(case, np.ones(N))
    terms = np.array([prior * likelihood_ratio(q, k) for prior, k, q in found])
    return terms.sum(axis=0) / sum(prior for prior, *_ in found), [q[0] for *_, q in found]


def test_constant(case, series):
    (ratio, statistics), test = series, case.result["constant"]
    law = case.result._record.null_distributions["constant"]
    assert [law["observed"], *law["draws"]] == pytest.approx(np.log(ratio), abs=1e-4)
    assert np.isclose(statistics, test.statistic).any()
    assert 0.005 < test.pvalue == np.mean(ratio >= ratio[0])


def test_zero(case, series):
    level = likelihood_ratio(stats.chi2.isf(case.result["average"].pvalue, 1), 1)
    varying, law = series[0][0], case.result._record.null_distributions["zero"]
    expected = np.log((level + varying + level * varying) / 3)
    assert law["observed"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("null", ["nonnegative", "dominance"])
def test_the_scan(case, null):
    if null == "dominance":
        levels = np.quantile(case.y, np.arange(1, 21) / 21, method="inverted_cdf")
        found = [scan(case, np.ones(N), -1.0 * (case.y[:, None] <= levels), skewed=True)]
    else:
        found = [scan(case, omega, case.y[:, None]) for omega in (case.omega, np.ones(N))]
    statistic, *draws = np.max(found, axis=0)
    assert case.result[null].statistic == pytest.approx(statistic, rel=1e-5)
    assert case.result[null].pvalue == (1 + np.sum(draws >= statistic)) / (1 + DRAWS)


def scan(case, omega, responses, skewed=False):
    """The largest moment against the null of no harm: observed, then in each draw."""
    h, v = case.w - case.p, case.p * (1 - case.p)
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
    signs = case.signs(skewed)
    draws = np.einsum("bi,cir->bcr", signs, influence, optimize=True) * floor / scale
    draws += np.where(t > np.sqrt(2 * np.log(np.log(N))), t, 0)
    return np.max(-np.concatenate([t[None], draws]) * share**0.17, axis=(1, 2))


def test_the_weights_follow_the_true_variance(case):
    slope, _, correlation, *_ = stats.linregress(case.x[0], np.log(case.omega))
    assert slope == pytest.approx(-1, abs=0.2) and correlation < -0.95
