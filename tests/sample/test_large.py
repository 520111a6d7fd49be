"""Past the pilot's size: blocks, threads and Dask."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster

import hte
from hte import hte_test


def make(n):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"a": rng.lognormal(size=n), "b": rng.integers(0, 50, n)})
    data["c"] = rng.integers(0, 300, n)
    data["g"] = np.where(data.index > 0.9 * n, "late", rng.choice(["p", "q"], n))
    data["w"] = (rng.random(n) < 0.3 + data.b / 125).astype(int)
    data["z"] = np.where(rng.random(n) < 0.8, data.w, 1 - data.w)
    data["y"] = np.log(data.a) + data.b / 50 + rng.normal(size=n) + 0.02 * data.w
    data.loc[::97, "a"] = np.nan
    return data.assign(e=data.c % 3, s=rng.uniform(1, 2, n))


@pytest.fixture(scope="module")
def large():
    return make(30_000)


@pytest.fixture(scope="module")
def client():
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_kwargs=options,
        ) as cluster,
        Client(cluster, set_as_default=False) as made,
    ):
        yield made


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ w | a + b", {}),
        ("y ~ w | bs(a, df=4) + center(b) + g || c + e", {"weights": "s"}),
        ("y ~ w | cr(b, df=3) + C(g) || c", {"method": "crump", "engine": "patsy"}),
        ("y ~ w | a + b", {"method": hte.Crump(2, "top-down", "HC3")}),
        ("y ~ w | log(a) + b", {"by": "b", "instrument": "z", "trim": 0.4, "target": "treated"}),
    ],
)
def test_a_two_worker_cluster_gives_the_in_memory_result(large, client, same, formula, options):
    options |= {"n_boot": 199, "progress": False}
    with client.as_current(), dask_on(client):
        result = hte_test(formula, dd.from_pandas(large, npartitions=4), **options)
    expected = hte_test(formula, large, **options)
    same(result, expected, rtol=1e-5)
    assert result.n_dropped == expected.n_dropped and result.n_clusters == expected.n_clusters


def dask_on(client):
    import dask

    return dask.config.set(scheduler=client.get)


def test_dask_with_empty_partitions_and_follow_ups(large, same):
    lazy = dd.from_pandas(large.assign(row=large.index), npartitions=10)
    result = hte_test("y ~ w | log(a) + g || c", lazy[lazy.row > 6_500], progress=False)
    expected = hte_test("y ~ w | log(a) + g || c", large.iloc[6_501:], progress=False)
    same(result, expected)
    pd.testing.assert_frame_equal(result.subgroups(), expected.subgroups(), rtol=1e-4)


def test_a_small_dask_frame(frame, same):
    formula = "y ~ w | bs(a, df=4) + g || c"
    same(hte_test(formula, dd.from_pandas(frame, npartitions=3)), hte_test(formula, frame))


@pytest.mark.parametrize("method", ["hsu", "lee-whang", "maier", "owusu"])
def test_methods_that_need_all_rows_refuse_dask(frame, method):
    with pytest.raises(hte.HTEError, match='Dask.*method="auto".*crump'):
        hte_test("y ~ w | a", dd.from_pandas(frame, npartitions=2), method=method)


@pytest.mark.parametrize(
    "formula", ["y ~ w | I(b - b.mean())", "I(y > y.mean()) ~ w", "y ~ I(b > b.mean())"]
)
def test_dask_refuses_terms_that_depend_on_other_rows(frame, formula):
    with pytest.raises(hte.FormulaError, match="depends on other rows"):
        hte_test(formula, dd.from_pandas(frame, npartitions=2))


@pytest.mark.parametrize("cluster", ["", " || c"])
def test_blocks_add_up_to_statsmodels_on_badly_scaled_columns(cluster):
    data = make(120_000).dropna()
    robust = {"cov_type": "HC0"}
    if cluster:
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": data.c, "use_correction": False}}
    fit = smf.ols("y ~ w * (a + b)", data).fit(**robust)
    expected = fit.wald_test("w:a = 0, w:b = 0", scalar=True).statistic
    data = data.assign(a=data.a * 1e-12, b=data.b + 1e9, y=data.y * 1e8 + 1e12)
    for method in ("crump", hte.Series(1)):
        result = hte_test("y ~ w | a + b" + cluster, data, "constant", method=method)
        assert result.statistic == pytest.approx(expected, rel=1e-7)


def test_large_samples_ignore_units_and_the_number_of_threads(monkeypatch, same):
    data = make(120_000)
    expected = hte_test("y ~ w | a + b + g", data, progress=False)
    monkeypatch.setattr("hte._engine.parallel.MOST_THREADS", 1)
    scaled = data.assign(a=5 - 3 * data.a, b=data.b / 7 + 1990, y=100 * data.y - 3)
    same(hte_test("y ~ w | g + b + a", scaled, progress=False), expected)


def test_a_planted_effect_is_located(large):
    result = hte_test("y ~ w | a + b", large.assign(y=large.y - 0.4 * large.w * (large.b > 37)))
    for null in ("constant", "nonnegative"):
        assert result[null].reject and result[null].details["subgroup"].startswith("b ≥ 3")


def test_a_rare_arm(large):
    data = large.assign(w=large.index % 500 == 1)
    assert hte_test("y ~ w | a + b", data).tidy().pvalue.between(0.001, 1).all()


def test_memory_does_not_grow_with_rows_times_draws():
    def peak(n):
        data = make(n).dropna()
        tracemalloc.start()
        hte_test("y ~ w | a + b", data, progress=False)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert (peak(900_000) - peak(300_000)) / 600_000 < 2 * 4 * 8


def test_the_scan_of_many_covariates_leaves_out_its_finest_cuts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(10_400, 26))).add_prefix("x")
    data = data.assign(y=data.pop("x25"), w=np.arange(10_400) % 2)
    formula = "y ~ w | " + " + ".join(f"x{j}" for j in range(25))
    result = hte_test(formula, data, ["nonnegative", "dominance"], n_boot=19, progress=False)
    cells = [result[null].details["n_cells"] for null in ("nonnegative", "dominance")]
    assert cells == [1 + 25 * (35 + 16), 1 + 25 * 35]
