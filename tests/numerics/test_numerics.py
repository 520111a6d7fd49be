from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hte._engine import parallel
from hte._engine.blocks import Block
from hte._engine.grouped import BootstrapClusters, products_by
from hte._engine.parallel import Parts
from hte._engine.passes import Rows
from hte._inference.features import Dense, Products
from hte._input.ranks import Ranks, bundled, families_of
from hte._input.terms.spec import Variable
from hte._methods.published import kernels
from hte._nuisance.propensity import Logit, fit_logit
from hte._numerics import regression, resampling
from hte._numerics.regression import cross_products, gram_matrix


def block(x, z=None):
    x = np.atleast_2d(np.asarray(x, dtype=float))
    z = np.zeros(x.shape[1], dtype=bool) if z is None else z
    return Block(x[0], z, z, x)


@given(st.lists(st.integers(-5, 5), min_size=2, max_size=40))
def test_ranks_are_scipys(values):
    ranks = Ranks(Variable("x", 0), block(values))
    assert ranks.middles[ranks(block(values))] == pytest.approx(
        (stats.rankdata(values) - 0.5) / len(values)
    )


@pytest.mark.parametrize(
    "law", [stats.norm(1e9), stats.lognorm(3), stats.poisson(2), stats.cauchy()]
)
def test_table_look_up_is_close_to_exact_ranks(law):
    x = law.rvs(20_000, random_state=0)
    ranks = Ranks(Variable("x", 0), block(x), fast=True)
    assert np.abs(ranks.middles[ranks(block(x))] - stats.rankdata(x) / len(x)).max() < 0.01


def test_logit_over_blocks_is_statsmodels():
    rng = np.random.default_rng(0)
    x = np.vstack([np.ones(100_000), rng.normal(size=(2, 100_000))])
    z = rng.logistic(size=100_000) < x[1] - 1
    rows = Rows(Parts([block(x, z)]), [100_000])
    found = fit_logit(
        rows, Logit(lambda b: b.x, np.zeros(3)), lambda b: b.weights, 1e-12
    ).coefficients
    assert found == pytest.approx(sm.Logit(z, x.T).fit(disp=0).params, abs=1e-8)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_holm_is_statsmodels(pvalues):
    assert resampling.holm(np.array(pvalues)) == pytest.approx(
        multipletests(pvalues, method="holm")[1]
    )


def test_a_resampled_pvalue_counts_ties_and_itself():
    assert resampling.pvalue(0.3, np.array([0.1 + 0.2, 0.3 - 1e-12, 0.2, 0.4])) == 4 / 5


def test_draws_beyond_one_batch_are_all_new():
    signs = resampling.Multipliers(np.random.default_rng(0), 2_500, 64)
    draws = np.vstack([each for _, each in signs.flip(np.eye(64))])
    assert len(np.unique(draws, axis=0)) == 2_500 and set(np.unique(draws)) == {-1, 1}


@pytest.mark.parametrize("rho", [-0.8, 0.3, 1.0])
def test_covariances_against_simulation(rho):
    first, other = np.random.default_rng(0).normal(size=(2, 1_000_000))
    pair = np.array([first, rho * first + np.sqrt(1 - rho**2) * other])
    for one_sided, values in ((False, np.abs(pair)), (True, np.maximum(pair, 0))):
        assert kernels.covariance(np.array(rho), one_sided) == pytest.approx(
            np.cov(values)[0, 1], abs=0.003
        )


@given(st.integers(0, 30), st.integers(0, 7), st.sampled_from([0, 1, 50, 4_000, 4_999]))
def test_products_in_pieces_are_the_plain_products(terms, width, rows):
    rng = np.random.default_rng(rows)
    p, values = rng.normal(size=(terms, rows + 3))[:, 3:], rng.normal(size=(width, rows))
    np.testing.assert_allclose(gram_matrix(p), p @ p.T, atol=1e-9)
    np.testing.assert_allclose(cross_products(p, values), p @ values.T, atol=1e-9)


@given(st.integers(2, 7), st.sampled_from([[2], [2, 3]]))
def test_a_bundle_puts_each_row_in_its_familys_cells(variables, paired):
    rows = block(np.random.default_rng(variables).normal(size=(variables, 60)))
    ranks = [Ranks(Variable(f"x{j}", j), rows) for j in range(variables)]
    families = families_of(ranks, [2, 3, 4], paired)
    for family, bundle in zip(families, bundled(families), strict=True):
        inside = family.within(bundle)[:, bundle(rows)]
        assert np.array_equal(inside, family.members[:, family(rows)])


def test_moments_of_the_signs():
    signs = resampling.Multipliers(np.random.default_rng(0), 2_500, 101)
    values = np.vstack([draws for _, draws in signs.flip(np.eye(101))])
    assert [np.mean(values**k) for k in (1, 2, 3)] == pytest.approx([0, 1, 0], abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_near_repeats_that_compound_leave_a_matrix_that_any_weights_can_factor(seed):
    rng = np.random.default_rng(seed)
    x = np.vander(rng.uniform(1, 2, 400), 12, increasing=True).T
    kept = x[regression.independent(x @ x.T)]
    assert 4 <= len(kept) < 12
    root = regression.whitener(kept * rng.lognormal(0, 2, 400) @ kept.T)
    assert np.isfinite(root).all()
    white = regression.whitener(kept @ kept.T) @ kept
    assert white @ white.T == pytest.approx(np.eye(len(kept)), abs=1e-4)


@pytest.mark.parametrize(
    "text, most", [("50000 100000", 1), ("250000 100000", 3), ("max 100000", 8)]
)
def test_threads_keep_to_a_containers_quota(tmp_path, monkeypatch, text, most):
    (tmp_path / "cpu.max").write_text(text + "\n")
    monkeypatch.setattr(parallel, "CGROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(64), raising=False)
    assert parallel.thread_count() == most


def test_statistics_share_their_pass_and_keep_their_errors_apart():
    class Mean:
        def __init__(self, known):
            self.known = known

        def sums(self, block):
            return [block.y.sum(), len(block), None]

        def conclude(self, totals):
            return self.known[totals[0] / totals[1]]

    passes, y = [], np.tile([1.0, 2.0, 6.0], 20_000)
    rows = Rows(Parts([replace(block(y), y=y)]), [len(y)], tick=lambda: passes.append(1))
    fits = {"good": lambda: Mean({3: "three"}), "late": lambda: Mean({}), "early": lambda: {}[0]}
    found = rows.run_all(fits, KeyError)
    assert found.pop("good") == "three" and [each.args for each in found.values()] == [(3,), (0,)]
    assert len(passes) == 3  # the pass, and its two stripes


@given(st.integers(0, 12), st.integers(0, 12))
def test_products_within_labels_against_a_loop(k, m):
    rng = np.random.default_rng(0)
    labels, first, second = rng.integers(0, 4, 50), *(rng.normal(size=(j, 50)) for j in (k, m))
    expected = [first[:, labels == g] @ second[:, labels == g].T for g in range(5)]
    np.testing.assert_allclose(products_by(labels, 5, first, second), expected, atol=1e-12)


@pytest.mark.parametrize("responses", [1, 3, 6])
def test_corners_summed_from_their_sides_are_the_columns_own_sums(responses):
    rng = np.random.default_rng(0)
    rows, values = block(rng.normal(size=(5, 80))).by_arm(), rng.normal(size=(responses, 80))
    corners, groups = (
        Products(lambda b: b.x > 0, *np.triu_indices(5, 1)),
        BootstrapClusters(80, 0, 7),
    )
    both = corners, Dense(corners.columns)
    np.testing.assert_allclose(*(f.total(rows, values, rows.y) for f in both), atol=1e-12)
    np.testing.assert_allclose(*(f.by_group(rows, groups, values) for f in both), atol=1e-12)
