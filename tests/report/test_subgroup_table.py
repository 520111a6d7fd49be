"""The subgroups' means, interaction p-values and ratios, against statsmodels and plain formulas."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.oneway import anova_generic

import hte
from hte import hte_test
from hte._inference.intervals import Covariance, Estimates, interaction_pvalue

FIXTURES = Path(__file__).parent.parent / "fixtures"
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "mean_treated", "mean_control"]
PVALUES = ["pvalue_zero", "pvalue_average", "pvalue_interaction"]


def trial(n=1_200, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"w": rng.integers(0, 2, n), "sex": rng.integers(0, 2, n)})
    data["g"], data["c"] = rng.choice(list("abc"), n), rng.integers(0, 120, n)
    data["s"], data["age"] = rng.uniform(0.5, 2, n), rng.uniform(20, 60, n)
    mean = (1 + data.sex) * (1.2 + 0.15 * data.sex) ** data.w * rng.uniform(0.8, 1.2, 120)[data.c]
    return data.assign(y=mean * rng.gamma(4, 0.25, n), event=1 * (rng.random(n) < mean / 5))


def ordinary(formula, data, scale="ratio", **options):
    return hte_test(formula, data, "average", **options).subgroups(joint=False, scale=scale)


@pytest.mark.parametrize("y", ["y", "event"])
@pytest.mark.parametrize("options", [{}, {"weights": "s"}, {"target": "treated"}])
def test_one_dummys_ratios_are_the_ratios_of_means(y, options):
    data = trial()
    table = ordinary(f"{y} ~ w | sex", data, **options)
    weights, cells = data.s if "weights" in options else 1 + 0 * data.s, [data.w, data.sex]
    means = (data[y] * weights).groupby(cells).sum() / weights.groupby(cells).sum()
    assert table.columns[-3:].tolist() == ["mean_treated", "mean_control", "pvalue_interaction"]
    np.testing.assert_allclose(table[["mean_control", "mean_treated"]].T, means.unstack())
    np.testing.assert_allclose(table.estimate, means[1] / means[0])


def test_a_risk_ratios_error_is_katzs():
    data = trial()
    table = ordinary("event ~ w | sex", data)
    for row, (_, rows) in zip(table.itertuples(), data.groupby("sex"), strict=True):
        katz = sm.stats.Table2x2(pd.crosstab(1 - rows.w, 1 - rows.event))
        assert row.std_error / row.estimate == pytest.approx(katz.log_riskratio_se, rel=0.003)
        assert (row.conf_low, row.conf_high) == pytest.approx(katz.riskratio_confint(), rel=0.005)
        assert row.pvalue_zero == pytest.approx(katz.riskratio_pvalue(), abs=0.002)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize(
    "y, x, n, cluster",
    [
        ("y", "sex", 1_200, ""),
        ("event", "sex", 5_000, ""),
        ("y", "g", 1_200, ""),
        ("y", "g", 3_000, "c"),
    ],
)
def test_the_interaction_is_statsmodels_robust_one(y, x, n, cluster, scale):
    data = trial(n)
    table = ordinary(f"{y} ~ w | {x}" + f" || {cluster}" * bool(cluster), data, scale)
    formula = f"{y} ~ w * C({x})"
    model = smf.glm(formula, data, family=sm.families.Poisson())
    model, robust = (model, "HC0") if scale == "ratio" else (smf.ols(formula, data), "HC2")
    fit = (
        model.fit(cov_type="cluster", cov_kwds={"groups": data.c})
        if cluster
        else model.fit(cov_type=robust)
    )
    wald = fit.wald_test(np.eye(len(fit.params))[fit.params.index.str.contains(":")], scalar=True)
    # On the scale of z, since the t and F laws differ from the normal far in the tail.
    ours, theirs = stats.norm.isf([table.pvalue_interaction[0] / 2, wald.pvalue / 2])
    assert ours == pytest.approx(theirs, rel=0.03 if cluster else 0.012, abs=0.005)
    assert table.pvalue_interaction.nunique() == 1


@pytest.mark.parametrize("k, tolerance", [(2, 1e-9), (4, 0.1)])
def test_groups_that_share_no_unit_get_welchs_test(k, tolerance):
    means, errors, n = np.array([[0, 1.2, 0.3, -0.4], [0.3, 0.5, 0.2, 0.4], [12, 9, 30, 15]])[:, :k]
    found = interaction_pvalue(
        Estimates(means, errors, n - 1), Covariance(np.diag(errors**2), np.eye(k))
    )
    assert found == pytest.approx(anova_generic(means, errors**2 * n, n).pvalue, rel=tolerance)


def test_groups_that_share_every_cluster_get_hotellings_test():
    values = np.random.default_rng(0).normal(size=(12, 4)) + [0, 0.5, 0, 1]
    covariance = np.cov(values.T) / 12
    found = Estimates(values.mean(axis=0), np.sqrt(np.diag(covariance)), np.full(4, 11))
    expected = sm.stats.test_mvmean(np.diff(values)).pvalue
    assert interaction_pvalue(found, Covariance(covariance, np.ones((4, 4)))) == pytest.approx(
        expected
    )
    few = Estimates(found.estimate, found.std_error, np.full(4, 2))
    assert np.isnan(interaction_pvalue(few, Covariance(covariance, np.ones((4, 4)))))


@settings(max_examples=5)
@given(st.integers(0, 99), st.floats(1e-3, 1e3), st.permutations("abc"))
def test_ratios_ignore_the_units_and_the_levels_order_and_invert_with_the_arms(seed, unit, order):
    data = trial(400, seed)
    first = ordinary("y ~ w | g", data)
    other = data.assign(y=unit * data.y, g=pd.Categorical(data.g, order))
    second = ordinary("y ~ w | g", other, treated=0).sort_values("level")
    np.testing.assert_allclose(
        first[["estimate", "conf_low"]], 1 / second[["estimate", "conf_high"]]
    )
    np.testing.assert_allclose(first[PVALUES], second[PVALUES], rtol=1e-6)


@pytest.mark.parametrize(
    "tail, options",
    [
        (" || c", {"weights": "s", "better": "lower"}),
        ("", {"strata": "g", "target": "treated"}),
        (" || c + I(c % 2)", {"by": "sex"}),
        (" + gappy", {"missing": "keep", "by": "sex"}),
    ],
)
def test_every_option_finds_the_true_ratios_and_survives_storage(tail, options):
    data = trial(4_000).assign(gappy=lambda rows: rows.s.where(rows.s > 0.8))
    result = hte_test("y ~ w | sex + age" + tail, data, "average", **options)
    effects, ratios = result.subgroups("sex"), result.subgroups("sex", scale="ratio")
    np.testing.assert_allclose(effects.mean_treated - effects.mean_control, effects.estimate)
    np.testing.assert_allclose(effects.mean_treated / effects.mean_control, ratios.estimate)
    np.testing.assert_allclose(ratios.estimate, [1.2, 1.35], atol=0.07)
    assert ratios.std_error.between(0.02, 0.05).all()
    stored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(stored.subgroups("sex", scale="ratio"), ratios)


def test_with_an_instrument_the_means_and_ratios_are_the_compliers():
    data = trial(6_000).rename(columns={"w": "z"})
    always, never = data.s < 0.7, data.s > 1.7
    data["w"] = (always | (data.z == 1) & ~never) * 1
    data["y"] = np.where(always | never, 3 * always + data.age / 40, data.y)
    table = ordinary("y ~ w | sex", data, instrument="z")
    for row, (_, rows) in zip(table.itertuples(), data.groupby("sex"), strict=True):
        parts = pd.DataFrame({1: rows.w * rows.y, 0: (rows.w - 1) * rows.y, "w": rows.w})
        arms = parts.groupby(rows.z)
        moved = arms.mean().diff().iloc[1]
        assert [row.mean_treated, row.mean_control] == pytest.approx([*moved[[1, 0]] / moved.w])
        linear = (parts[1] / moved[1] - parts[0] / moved[0]).groupby(rows.z)
        error = np.sqrt((linear.var() / linear.size()).sum())  # the delta method
        assert row.std_error / row.estimate == pytest.approx(error, rel=1e-3)


def test_a_large_dask_input_gives_the_same_ratios():
    dd, data = pytest.importorskip("dask.dataframe"), trial(21_000)
    table = ordinary("y ~ w | sex || c", dd.from_pandas(data, 3))
    means = data.groupby(["w", "sex"]).y.mean()
    np.testing.assert_allclose(table.estimate, means[1] / means[0])
    expected = ordinary("y ~ w | sex || c", data)
    np.testing.assert_allclose(table[NUMBERS + PVALUES], expected[NUMBERS + PVALUES], rtol=1e-5)


def test_everyone_alone_has_the_results_own_ratio():
    result = hte_test("y ~ w", trial(), "average")
    (row,) = result.subgroups(joint=False, scale="ratio").itertuples()
    assert (row.estimate, row.std_error) == pytest.approx([*vars(result.ratio).values()][:2])
    assert row.pvalue_average == 1 and np.isnan(row.pvalue_interaction)


def test_a_logged_outcome_has_ratios_of_geometric_means():
    data = trial()
    result = hte_test("log10(y) ~ w | sex", data, "average")
    table, means = result.subgroups(scale="ratio"), data.groupby(["w", "sex"]).y.agg(stats.gmean)
    np.testing.assert_allclose(table[["mean_control", "mean_treated"]].T, means.unstack())
    np.testing.assert_allclose(table.estimate, means[1] / means[0])
    np.testing.assert_allclose(table[PVALUES], result.subgroups()[PVALUES])


def test_censored_times_have_ratios_of_restricted_means():
    data = trial(3_000)
    end = np.random.default_rng(1).uniform(0, 8, len(data))
    seen = data.assign(time=np.minimum(data.y, end), died=data.y <= end)
    result = hte_test("Surv(time, died) ~ w | sex", seen, "average", horizon=3)
    means = data.y.clip(upper=3).groupby([data.w, data.sex]).mean()
    np.testing.assert_allclose(result.subgroups(scale="ratio").estimate, means[1] / means[0], 0.02)


def test_a_panel_has_mean_changes_and_ratios_only_if_logged():
    after = trial(400).rename_axis("id").reset_index()
    data = pd.concat([after.assign(t=0, w=0, y=0.1), after.assign(t=1)])
    result = hte_test("y ~ w | sex", data, "average", panel=("id", "t"))
    means = after.groupby(["w", "sex"]).y.mean()
    np.testing.assert_allclose(result.subgroups().mean_treated, means[1] - 0.1)
    with pytest.raises(hte.DataError, match="a ratio of changes says nothing"):
        result.subgroups(scale="ratio")
    means = after.groupby(["w", "sex"]).y.agg(stats.gmean)
    logged = ordinary("log(y) ~ w | sex", data, panel=("id", "t"))
    np.testing.assert_allclose(logged.estimate, means[1] / means[0])


@pytest.mark.parametrize("events, why", [(0, "an arm has no events"), (1, "cannot be told from")])
def test_a_row_without_a_ratio_says_why_and_costs_the_others_nothing(events, why):
    data = trial()
    rows = data.index[(data.g == "c") & (data.w == 1)]
    data.loc[rows, "event"] = 1 * (np.arange(len(rows)) < events)
    with pytest.warns(hte.HTEWarning, match=f'No ratio for "g = c" .*{why}'):
        table = hte_test("event ~ w | g", data, "average").subgroups(scale="ratio")
    assert table.loc[2, [*NUMBERS[:4], *PVALUES[:2]]].isna().all()
    assert table.mean_treated[2] == pytest.approx(events / len(rows), abs=1e-9)
    rest = hte_test("event ~ w | g", data[data.g != "c"], "average").subgroups(scale="ratio")
    assert table.pvalue_interaction.isna().all()  # one for a and b would pass for one for g
    np.testing.assert_allclose(table.conf_low[:2], rest.conf_low, rtol=0.03)


@pytest.mark.parametrize(
    "y, why", [("I(y - 1)", "sometimes negative"), ("log1p(y)", "units inside the logarithm")]
)
def test_a_ratio_that_means_nothing_is_refused(y, why):
    result = hte_test(f"{y} ~ w | sex", trial(200), "average")
    for each in (result, pickle.loads(pickle.dumps(result))):
        with pytest.raises(hte.DataError, match=f'scale="ratio": .*{why}'):
            each.subgroups(scale="ratio")


def test_the_choices_are_checked_and_never_ignored():
    result = hte_test("y ~ w | sex", trial(200), "average")
    with pytest.raises(hte.HTEError, match="scale must be one of 'difference', 'ratio'"):
        result.plot("subgroups", scale="log")
    with pytest.raises(hte.HTEError, match='by= is for table="subgroups"'):
        result.summary(by=["sex"])
    with pytest.raises(hte.HTEError, match='scale= is for kind="subgroups"'):
        result.plot("slopes", scale="ratio")
    result.subgroups()
    assert "subgroup ratios" not in result._record.followups._known


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_result_says_to_rerun(version):
    result = pickle.loads((FIXTURES / f"format-{version}.pickle").read_bytes())["result"]
    vars(result._record.context)["never_negative"] = True
    assert "pvalue_interaction" not in result.subgroups()
    assert "rerun hte_test for each arm" in result.summary("html", "subgroups")
    with pytest.raises(hte.HTEError, match="Rerun hte_test"):
        result.subgroups(scale="ratio")
