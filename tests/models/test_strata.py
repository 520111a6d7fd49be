"""strata=: sites, blocks, pairs and fixed effects."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import hte
from hte import hte_test


def blocked(sizes, treated, seed=0, effects=0.0):
    rng = np.random.default_rng(seed)
    s = np.repeat(np.arange(len(sizes)), sizes)
    w = np.concatenate([rng.permutation(n) < k for n, k in zip(sizes, treated, strict=True)])
    level, own, trait = rng.normal(size=(3, len(sizes)))[:, s]
    x, e = rng.normal(size=(2, len(s)))
    y = 5 * level + x + w * (1 + effects * own) + (1 + w) * e
    return pd.DataFrame({"y": y, "w": 1 * w, "s": s, "x": x + level, "trait": trait})


@pytest.mark.parametrize(
    "sizes, treated",
    [([100] * 6, [15, 29, 43, 57, 71, 85]), ([10, 14] * 20, [5, 6] * 20), ([60], [20])],
)
def test_large_strata_give_neymans_blocked_estimate(sizes, treated):
    data = blocked(sizes, treated, effects=2)
    cells = data.groupby(["w", "s"]).y.agg(["mean", "sem"])
    share = np.array(sizes) / sum(sizes)
    ate = hte_test("y ~ w", data, "average", strata="s").ate
    assert ate.estimate == pytest.approx(share @ (cells["mean"][1] - cells["mean"][0]))
    neyman = np.sqrt(share**2 @ (cells["sem"][1] ** 2 + cells["sem"][0] ** 2))
    assert ate.std_error == pytest.approx(neyman, rel=0.03)


def test_pairs_give_the_paired_t_test():
    data = blocked([2] * 40, [1] * 40)
    wide = data.pivot(index="s", columns="w", values="y")
    result, paired = (
        hte_test("y ~ w", data, "average", strata="s"),
        stats.ttest_rel(wide[1], wide[0]),
    )
    assert result.statistic == pytest.approx(paired.statistic, rel=1e-4)
    assert result.n_clusters is None and "s (40 strata)" in str(result)


def test_the_wald_statistic_is_that_of_a_regression_with_dummies():
    data = blocked([4] * 60, [1, 2, 3] * 20)
    robust = {"groups": data.s, "use_correction": False}
    fit = smf.ols("y ~ w * x + C(s)", data).fit(cov_type="cluster", cov_kwds=robust)
    result = hte_test("y ~ w | x", data, "constant", strata="s", method=hte.Series(1))
    assert result.statistic == pytest.approx(fit.tvalues["w:x"] ** 2, rel=1e-3)


def test_levels_names_and_order_of_strata_do_not_matter(same):
    data = blocked([2] * 60 + [30] * 3, [1] * 60 + [10, 15, 20])
    moved = data.assign(y=data.y + np.sin(data.s), s="site " + (99 - data.s).astype(str))
    nulls, formula = ["average", "zero", "constant", "nonnegative"], "y ~ w | x + trait"
    first = hte_test(formula, data, nulls, strata="s")
    second = hte_test(formula, moved, nulls, strata="s")
    assert first.ate.estimate == pytest.approx(second.ate.estimate, rel=1e-4)
    shuffled = hte_test(
        formula, data.assign(s=moved.s).sample(frac=1, random_state=0), nulls, strata="s"
    )
    same(first, shuffled)


def test_an_effect_that_follows_a_strata_level_trait_is_found():
    data = blocked([2] * 200, [1] * 200)
    result = hte_test("I(y + w * trait) ~ w | x + trait", data, strata="s")
    assert result["constant"].details["pattern"] == "a slope in trait" and result["constant"].reject
    slope = result.slopes().set_index("term").loc["trait"]
    assert slope.conf_low < 1 < slope.conf_high < 1.6
    assert result.drivers().query("pvalue_adjusted < 0.01").term.tolist() == ["trait"]


def test_harm_is_judged_by_size_not_by_the_treated_share():
    data = blocked([4_000] * 2, [2_000, 400])
    data["y"] += data.w * (np.where(data.s == 0, -1, 1.6) - 1)
    assert hte_test("y ~ w", data, "nonnegative", strata="s").pvalue > 0.2


def test_covariates_may_move_treatment_within_strata():
    rng = np.random.default_rng(0)
    s, x = np.arange(6_000) // 60, rng.uniform(-1, 1, 6_000)
    w = rng.random(6_000) < 0.5 + 0.35 * x
    data = {"y": s + 3 * x + w * 2 * x + rng.normal(size=6_000), "w": w, "x": x, "s": s}
    result = hte_test("y ~ w | x", data, "average", strata="s", target="treated")
    assert result.ate.estimate == pytest.approx(2 * x[w].mean(), abs=3 * result.ate.std_error)
    assert result.ate.std_error < 0.05


def test_strata_with_one_arm_are_dropped_and_counted(same):
    data = blocked([2] * 50, [1] * 50)
    broken = data.assign(y=data.y.mask(data.index.isin([0, 10])))
    result = hte_test("y ~ w | x", broken, strata="s")
    same(result, hte_test("y ~ w | x", data[~data.s.isin([0, 5])], strata="s"))
    assert result.n_dropped == 4 and "2 in 2 strata with one arm only" in " ".join(
        str(result).split()
    )
    assert result.scores().isna().sum() == 4


@pytest.mark.parametrize("layout", ["inside", "around", "across"])
@pytest.mark.parametrize(
    "options", [{}, {"weights": "v", "instrument": "z", "by": "x", "trim": 0.01}]
)
def test_with_clusters_and_every_option(layout, options):
    data = blocked([24] * 40, [12] * 40)
    cluster = {"inside": data.index // 2, "around": data.s // 2, "across": data.index % 31}[layout]
    data = data.assign(c=cluster, e=cluster % 2, v=1 + data.index % 3, z=data.w)
    result = hte_test("y ~ w | x + trait || c + e", data, strata="s", n_boot=99, **options)
    assert result.n_clusters == data.c.nunique() and result.tidy().pvalue.notna().all()
    assert abs(result.ate.estimate - 1) < 3 * result.ate.std_error < 0.5
    assert result.mean_treated.estimate - result.mean_control.estimate == pytest.approx(
        result.ate.estimate
    )
    assert result.subgroups().std_error.between(0.05, 0.6).all()
    assert result.plot("distribution").has_data()


def test_past_the_pilot_and_on_dask(same):
    data = blocked([2] * 6_000 + [3_000] * 3, [1] * 6_000 + [1_000] * 3).sample(
        frac=1, random_state=0
    )
    data = data.reset_index(drop=True)
    result = hte_test("y ~ w | x", data, strata="s", n_boot=99)
    same(result, hte_test("y ~ w | x", dd.from_pandas(data, npartitions=3), strata="s", n_boot=99))
    assert abs(result.ate.estimate - 1) < 3 * result.ate.std_error < 0.08


def test_refusals_and_the_pointer_from_a_factor():
    data = blocked([8] * 40, [2] * 40)
    with pytest.raises(hte.DataError, match="No stratum of 'half' has both arms.*after \\|\\|"):
        hte_test("y ~ w", data.assign(half=data.w), strata="half")
    with pytest.raises(hte.HTEError, match="cannot take strata="):
        hte_test("y ~ w | x", data, strata="s", method="crump")
    with pytest.warns(hte.HTEWarning, match="strata='s'"):
        hte_test("y ~ w | x + C(s)", data, "average")
    with pytest.raises(hte.DataError, match="strata="):
        hte_test("y ~ w | x + C(s)", blocked([2] * 100, [1] * 100))


@pytest.fixture
def sites():
    """Twenty sites whose effects differ widely, and two kinds of site."""
    rng = np.random.default_rng(0)
    s, w = np.repeat(np.arange(20), 60), np.tile([0, 1], 600)
    effect = np.tile([-3, 3], 10)[s] + 0.25 * (s >= 10)
    y = w * effect + rng.normal(size=len(s))
    return pd.DataFrame({"y": y, "w": w, "s": s, "kind": 1 * (s >= 10)})


def test_two_subgroups_interaction_is_neymans_test_of_their_difference(sites):
    cells = sites.groupby(["w", "s"]).y.agg(["mean", "sem"])
    contrast = np.repeat([-0.1, 0.1], 10)
    difference = contrast @ (cells["mean"][1] - cells["mean"][0])
    error = np.sqrt(contrast**2 @ (cells["sem"][1] ** 2 + cells["sem"][0] ** 2))
    table = hte_test("y ~ w | kind", sites, "average", strata="s").subgroups(joint=False)
    z = stats.norm.isf(table.pvalue_interaction / 2).tolist()
    assert z == pytest.approx([abs(difference) / error] * 2, rel=0.01)
    assert z == pytest.approx(stats.norm.isf(table.pvalue_average / 2), rel=0.01)


def test_joint_intervals_use_the_correlation_within_strata(sites):
    """Each site's arms have fixed sizes, so the halves' errors are negatively correlated."""
    data = sites.assign(
        half=np.arange(len(sites)) // 2 % 2, y=sites.y + 40 * sites.w * (sites.s % 2)
    )
    result = hte_test("y ~ w | half", data, "average", strata="s")
    covariance = _covariance_of_halves(data)
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    draws = np.random.default_rng(0).multivariate_normal(
        [0, 0], [[1, correlation], [correlation, 1]], 200_000
    )
    table = result.subgroups()
    critical = (table.conf_high - table.estimate) / table.std_error
    expected = np.quantile(np.abs(draws).max(axis=1), 0.95)
    assert critical.tolist() == pytest.approx([expected] * 2, abs=0.06)


def _covariance_of_halves(data):
    e = data.y - data.groupby("s").y.transform("mean")
    e -= e.groupby([data.w, data.half]).transform("mean")
    u = pd.get_dummies(data.half).mul(e * (2 * data.w - 1), axis=0)
    u -= u.groupby([data.s, data.w]).transform("mean")
    return (u.T @ u).to_numpy()
