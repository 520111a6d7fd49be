"""Each default statistic against a slow, literal version of docs/methods.md.

Only the order of the rows, the random signs and the folds come from the package.
"""

from functools import cache
from itertools import combinations, product

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.linalg import eigh, fractional_matrix_power
from scipy.special import expit

import hte
from hte._engine.grouped import scramble

N, DRAWS = 600, 199


class Case:
    """One call, with its rows in the order of the draws and its basis written out."""

    def __init__(self, kind):
        rng = np.random.default_rng(3)
        a, b, e = rng.normal(size=(3, N))
        self.confounded, self.weighted = kind == "confounded", "weights" in kind
        w = rng.logistic(size=N) < self.confounded * a / 2
        cluster = np.arange(N) // 5
        e = np.where(w, np.expm1(e / 2) * 2 - 0.27, e)  # the treated's errors are skewed
        e += 0.5 * rng.normal(size=N)[cluster] * ("clusters" in kind)
        y = a + b / 2 + w * (0.15 * b - 0.05) + np.exp(a / 2) * e
        data = {"y": y, "w": w, "a": a, "b": b, "c": cluster, "s": rng.uniform(0.5, 1.5, N)}
        formula = "y ~ w | a + b" + " || c" * ("clusters" in kind)
        options = {"weights": "s"} if self.weighted else {}
        self.result = hte.hte_test(formula, data, n_boot=DRAWS, **options)
        self.study = self.result._record.followups.source.study(lambda: None)
        rows = self.study.sample.pilot
        self.y, self.w, self.x, self.s = rows.y, 1.0 * rows.w, rows.x, rows.weights
        self.unit = rows.unit
        self.in_unit = np.eye(self.unit.max() + 1)[self.unit]  # rows by units
        self.ranks = r = (2 * stats.rankdata(rows.x, axis=1) - 1) / N - 1
        self.orders = [list(self.x), list(r**2), [*r**3, *r], [r[0] * r[1]], list(r**4)]
        if "clusters" in kind:  # too few units for a fourth power
            self.orders.pop()
        self.chosen = []
        self.chosen = [x**2 for x in self.x if self.confounded and self.predicts(x**2)]
        self.basis, own = self.up_to(5), self.study.basis(rows).T
        assert np.linalg.matrix_rank(np.hstack([self.basis, own])) == self.basis.shape[1]
        logit = sm.GLM(self.w, self.up_to(1), sm.families.Binomial(), var_weights=self.s)
        self.p = logit.fit(tol=1e-12).predict()
        fit = sm.WLS(self.y, np.column_stack([self.w, self.basis]), self.s).fit()
        self.untreated = self.y - fit.params[0] * self.w
        score = (self.w - self.p) * fit.resid
        self.decorrelated = self.untreated - sm.WLS(fit.resid, score, self.s).fit().fittedvalues
        self.omega, self.baseline = precision_and_baseline(self)

    def up_to(self, order):
        return np.column_stack([np.ones(N), *sum(self.orders[:order], []), *self.chosen])

    def predicts(self, column):
        """Whether a candidate's robust score statistic passes Akaike's bar."""
        r = sm.OLS(self.y, np.column_stack([self.up_to(5), self.w])).fit().resid
        c = sm.OLS(column, self.up_to(5)).fit().resid
        return (c @ r) ** 2 / np.sum((c * r) ** 2) > 2

    def signs(self):
        """Draws by units."""
        units = self.in_unit.shape[1]
        return np.vstack([each for _, each in self.study.signs(units).flip(np.eye(units))])

    def fit(self, x, z, y, weights):
        """The residuals, and the matrix that makes them from the outcome."""
        maker = np.eye(N) - x @ np.linalg.solve(z.T * weights @ x, z.T * weights)
        return maker @ y, maker

    def corrected(self, residuals, x, weights):
        """HC2 or CR2: each unit's residuals times the inverse root of its block of I - H."""
        root, found = np.sqrt(weights), np.empty_like(residuals)
        maker = root[:, None] * self.fit(x, x, self.y, weights)[1] / root
        for own in self.in_unit.T > 0:
            sizes, axes = np.linalg.eigh(maker[np.ix_(own, own)])
            found[own] = (
                (axes / np.sqrt(sizes) @ axes.T) / root[own, None] * root[own] @ residuals[own]
            )
        return found

    def working_variance(self, loadings, h, errors, precision):
        """Σ l' C l for each row l of `loadings`, with the working covariance C of the errors."""
        same_row, same_unit = np.eye(N, dtype=bool), self.unit[:, None] == self.unit
        arms = self.w[:, None] + self.w
        kinds = [same_row & (arms == k) for k in (0, 2)]
        kinds += [same_unit & ~same_row & (arms == k) for k in (0, 1, 2)]
        u, scaled = h * np.sqrt(precision) * errors, loadings / np.sqrt(precision)
        covariance = sum(kind * (u @ kind @ u) / (h @ kind @ h) for kind in kinds if kind.any())
        return np.sum(scaled @ covariance * scaled, axis=1)


def precision_and_baseline(case):
    y, omega, h = case.decorrelated, np.ones(N), case.w - case.p

    def net(values, scores):
        return values - sm.OLS(values, scores).fit().fittedvalues

    for _ in range(2):
        fits = [sm.WLS(y, case.up_to(order), case.s * omega).fit() for order in range(1, 6)]
        fit = min(fits, key=lambda f: f.ssr / fits[-1].scale + 2 * len(f.params))
        d = fit.fittedvalues - np.median(fit.fittedvalues)
        d = d / (np.abs(d) + np.abs(d).mean() + 1e-6 * case.y.std())
        e = np.sqrt(case.s) * (case.untreated - fit.fittedvalues) / case.y.std()
        x = np.column_stack([np.ones(N), d, d**2, *case.ranks, *case.ranks**2])
        working = np.log(e**2 + np.mean(e**2) / 10)
        working = working.mean() + net(working - working.mean(), h * e)
        for _ in range(3):  # Fisher's scoring for a gamma regression
            log = sm.OLS(working, x).fit().fittedvalues
            log += np.log(np.mean(e**2 / np.exp(log)))
            working = log + net(e**2 / np.exp(log) - 1, h * e / np.exp(log / 2))
        nested = [sm.OLS(working, x[:, :k]).fit() for k in (1, 3, 7)]
        log = 0
        for small, large in zip(nested, nested[1:], strict=False):
            f_ratio = (small.ssr - large.ssr) / (small.df_resid - large.df_resid) / nested[-1].scale
            log += max(0, 1 - 2 / f_ratio) * (large.fittedvalues - small.fittedvalues)
        omega = np.clip(np.exp(np.median(log) - log), 1 / 256, 16)
    fold, x, baseline = scramble(case.unit) % 10, fit.model.exog, np.empty(N)
    for own in (fold == k for k in range(10)):
        baseline[own] = sm.WLS(y[~own], x[~own], (case.s * omega)[~own]).fit().predict(x[own])
    return omega, baseline


KINDS = ["confounded", "experiment", "clusters", "weights", "clusters and weights"]


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    return Case(request.param)


def test_the_average(case):
    w, p, s, basis = case.w, case.p, case.s, case.basis
    x = np.hstack([basis, basis * w[:, None]])
    e, maker = case.fit(x, x, case.y, s)
    to_effect = np.hstack([0 * basis, basis]) @ np.linalg.solve(x.T * s @ x, x.T * s)
    h, effect = (w - p) / (p * (1 - p)), to_effect @ case.y
    ate = np.average(effect + h * e, weights=s)
    loading = s @ to_effect + s * h @ maker  # the estimate is linear in y
    influence = (s * (effect - ate) + loading * case.corrected(e, x, s)) @ case.in_unit
    assert case.result.ate.estimate == pytest.approx(ate)
    assert case.result.ate.std_error == pytest.approx(np.linalg.norm(influence) / s.sum())


def shares(case):
    """Each variable's part of a family's prior."""
    covariance = np.cov(case.ranks, aweights=case.s)
    sd = np.sqrt(np.diag(covariance))
    x = fractional_matrix_power(covariance / np.outer(sd, sd), -0.5) @ (case.ranks / sd[:, None])
    robust = {"groups": case.unit, "use_correction": False}
    fit = sm.WLS(case.decorrelated, sm.add_constant(x.T), case.s).fit("pinv", "cluster", robust)
    s = expit((fit.tvalues[1:] ** 2 * (N - 3) / N - 2 * np.log(2) - 2) / 2)
    return 0.3 / 2 + 0.7 * s / max(1, s.sum())


def lean(case, weights):
    """The basis without the terms that Akaike's criterion drops, tried from the weakest up."""

    def fit(columns):
        return sm.WLS(case.y, np.column_stack([case.w, case.basis[:, columns]]), weights).fit()

    def gain(term, kept):
        return (fit([j for j in kept if j not in term]).ssr - fit(kept).ssr) / len(term)

    kept = list(range(case.basis.shape[1]))
    noise, terms = fit(kept).scale, [[1], [2], [3], [4], [5, 7], [6, 8], *([j] for j in kept[9:])]
    for term in sorted(terms, key=lambda term: gain(term, kept)):
        kept = [j for j in kept if j not in term] if gain(term, kept) < 2 * noise else kept
    return case.basis[:, kept]


def patterns(case, omega):
    """Each pattern's prior, its number of terms, and its statistic: observed, then drawn."""
    w, r, share, weights = case.w, case.ranks, shares(case), case.s * omega
    h, basis = w - case.p, case.basis
    if not case.confounded:
        h, basis = w - np.average(w, weights=case.s), lean(case, weights)
    x, whole = np.column_stack([basis, w]), np.column_stack([case.basis, w])
    u, maker = case.fit(x, np.column_stack([basis, h]), case.y, weights)
    corrected, signs = case.corrected(u, x, weights), case.signs()

    def scores(features):
        """Observed, then with each draw's outcome refitted; and each unit's influence."""
        loading = np.array(features) * weights * h
        influence = (loading @ maker * corrected) @ case.in_unit
        return np.column_stack([loading @ u, influence @ signs.T]), influence

    def family(prior, features):
        (totals, influence), f = scores(features), np.array(features)
        centred = f - np.average(f, axis=1, weights=(weights * h) ** 2 / case.omega)[:, None]
        working = case.working_variance(centred * weights * h, case.s * h, corrected, case.omega)
        squares = totals**2 / np.maximum(np.sum(influence**2, axis=1), working)[:, None]
        return [(prior / len(features), 1, each) for each in squares]

    def form(prior, features):
        (totals, influence), k = scores(features), len(features)
        net = case.fit(whole, whole, (np.array(features) * w).T, weights)[0]
        working = net.T * weights @ net
        sizes, axes = eigh(influence @ influence.T, working)
        variance = working @ axes * np.maximum(sizes, sizes.mean()) @ axes.T @ working
        return prior, k, np.einsum("kb,kb->b", totals, np.linalg.solve(variance, totals))

    corners = [(s * r[0] > 1 / 3) & (t * r[1] > 1 / 3) for s, t in product((-1, 1), repeat=2)]
    found = family(1.5, corners) + family(1.5, [case.baseline])
    for value, rank, own in zip(case.x, r, share, strict=True):
        found += family(3 * own, [value])
        found += family(1.5 * own, [rank, rank > -0.5, rank > 0, rank > 0.5])
        found += family(1 * own, [rank**2, np.abs(rank) < 0.5])
    found.append(form(1.5, case.orders[0]))
    curves = range(2, len(case.orders) + 1)
    return found + [form(0.5 / len(curves), sum(case.orders[:k], [])) for k in curves]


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
    assert test.pvalue == np.mean(ratio >= ratio[0])


def test_zero(case, series):
    level = likelihood_ratio(stats.chi2.isf(case.result["average"].pvalue, 1), 1)
    varying, law = series[0][0], case.result._record.null_distributions["zero"]
    expected = np.log((level + varying + level * varying) / 3)
    assert law["observed"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("null", ["nonnegative", "dominance"])
def test_the_scan(case, null):
    if null == "dominance":
        levels = np.quantile(case.y, np.arange(1, 21) / 21, method="inverted_cdf")
        found = [scan(case, None, -1.0 * (case.y <= level), np.ones(N)) for level in levels]
    else:
        found = [scan(case, omega, case.y, case.omega) for omega in (case.omega, None)]
    statistic, *draws = np.max(found, axis=0)
    assert case.result[null].statistic == pytest.approx(statistic, rel=1e-5)
    assert case.result[null].pvalue == (1 + np.sum(draws >= statistic)) / (1 + DRAWS)


@cache
def cells_of(case):
    def parts(x, counts):
        below = stats.rankdata(x) - 0.5 + (1e-6 if x.mean() < np.median(x) else -1e-6)
        return {tuple(below * r // N == k) for r in counts for k in range(r)}

    cells = [np.ones(N), *(cell for x in case.x for cell in parts(x, range(2, 9)))]
    for pair in combinations(case.x, 2):
        cells += [np.multiply(*two) for two in product(*(parts(x, [2, 3]) for x in pair))]
    cells = np.array(cells, dtype=float)
    return cells[np.minimum(cells @ case.w, cells @ (1 - case.w)) >= 10]


def scan(case, omega, response, precision):
    """The largest moment against the null of no harm: observed, then in each draw."""
    cells, h, v = cells_of(case), case.w - case.p, case.p * (1 - case.p)
    root = 1 if omega is None else np.sqrt(omega)
    weights = case.s * root**2
    u, maker = case.fit(case.basis, case.basis, response, weights)
    corrected, loadings = case.corrected(u, case.basis, weights), cells * weights * h
    total, influence = loadings @ u, (loadings @ maker * corrected) @ case.in_unit
    working = case.working_variance(loadings, case.s * h, corrected, precision)
    scale = np.sqrt(np.maximum(np.sum(influence**2, axis=1), working))

    part = cells @ (weights * v) / (weights @ v)
    own = stats.moment(influence[0], 3) / np.var(influence[0])
    g, e = loadings[0] / root, corrected * root
    pooled = np.sum(g**3) / np.sum(g**2) * (case.s @ e**3) / (case.s @ e**2)
    missed = part * np.max([-2 * own * total, -pooled / 3 * total, 0 * total], axis=0)
    t = total / np.maximum(scale, np.sqrt(working + missed))

    share = part
    if case.weighted and omega is None:  # Kish's effective share
        share = np.minimum(part**2 * (weights**2 @ v) / (cells @ (weights**2 * v)), 1)
    draws = case.signs() @ influence.T / scale
    draws += np.where(t > np.sqrt(2 * np.log(np.log(influence.shape[1]))), t, 0)
    return np.max(-np.vstack([t, draws]) * share**0.17, axis=1)


def test_the_weights_follow_the_true_variance(case):
    slope, _, correlation, *_ = stats.linregress(case.x[0], np.log(case.omega))
    assert slope == pytest.approx(-1, abs=0.3) and correlation < -0.9
