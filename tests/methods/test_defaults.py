import os
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hte
from hte import hte_test
from hte.datasets import simulate

NULLS = [
    "average",
    "zero",
    "constant",
    "nonnegative",
    "nonpositive",
    "dominance",
    "reverse-dominance",
    "equal",
]
ONE_SIDED = NULLS[3:7]


@pytest.mark.parametrize("weights", [None, "s"])
@pytest.mark.parametrize("cluster", ["", " || c"])
def test_degree_one_is_the_robust_wald_test(frame, cluster, weights):
    robust = {"cov_type": "HC0"}
    if cluster:
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": frame.c, "use_correction": False}}
    fit = smf.wls("y ~ w * (a + b + g)", frame, weights=frame.s if weights else 1.0).fit(**robust)
    result = hte_test("y ~ w | a + b + g" + cluster, frame, method=hte.Series(1), weights=weights)
    for null, prefix in (("zero", "w"), ("constant", "w:")):
        rows = np.eye(len(fit.params))[fit.params.index.str.startswith(prefix)]
        assert result[null].statistic == pytest.approx(fit.wald_test(rows, scalar=True).statistic)
        assert result[null].df == len(rows)


def test_exposure_statistics_are_wald_tests(frame):
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": frame.c, "use_correction": False}}
    fit = smf.ols("y ~ w * e * b", frame).fit(**robust)
    result = hte_test("y ~ w | b || c + e", frame, method=hte.Series(1))
    for null, terms in (("exposure", "w:e = 0, w:e:b = 0"), ("constant", "w:b = 0, w:e:b = 0")):
        assert result[null].statistic == pytest.approx(fit.wald_test(terms, scalar=True).statistic)


def test_the_series_pvalue_approaches_the_chi_squared_one():
    data = simulate("arm-variance", 15_000, effect=lambda d: 0.1 * d.x1)
    test = hte_test("y ~ treat | x1 + x2", data, "constant", method=hte.Series(1), n_boot=9_999)
    expected = stats.chi2.sf(test.statistic, 2)
    assert 0.1 < expected < 0.9, "near 0 or 1, any p-value would pass"
    assert test.pvalue == pytest.approx(expected, abs=0.03)
    # The score form takes the larger of two variances, so it may fall a little short.
    assert 0.9 < test["constant"].details["score_statistic"] / test.statistic < 1.05


def test_scan_without_covariates_is_the_two_sample_score_test(nsw):
    data = nsw.assign(y=nsw.earnings > 0).groupby("treat").head(185)
    table = np.histogram2d(data.treat, data.y, 2)[0]
    chi2 = stats.chi2_contingency(table, correction=False)
    test = hte_test("y ~ treat", data, "equal", n_boot=9_999)
    # Two shares differ in skewness too, and the allowance for that can only lower the statistic.
    assert 0.97 < test.statistic / np.sqrt(chi2.statistic) < 1.005
    assert 0.005 < chi2.pvalue < 0.9 and test.pvalue == pytest.approx(chi2.pvalue, rel=0.3)


scales = st.floats(-6, 6).map(lambda power: 10**power)


@pytest.mark.parametrize(
    "tail, options", [("", {}), (" || c + e", {}), ("", {"by": "a", "order": 2})]
)
@given(scales, scales, st.floats(-1e4, 1e4), st.sampled_from([-1, 1]), st.permutations("abg"))
def test_units_origins_and_term_order_do_not_matter(
    frame, same, tail, options, ky, kx, shift, sign, order
):
    changed = frame.assign(
        y=ky * (frame.y + shift),
        a=sign * kx * (frame.a + shift),
        b=(frame.b - shift) / kx,
        g=frame.g.replace("north", "zenith"),
        e=sign * kx * frame.e,
    )
    same(
        hte_test(f"y ~ w | {' + '.join(order)}{tail}", changed, n_boot=99, **options),
        hte_test(f"y ~ w | a + b + g{tail}", frame, n_boot=99, **options),
    )


def test_signs_mirror(frame):
    plain = hte_test("y ~ w | a", frame, NULLS)
    negated = hte_test("I(-y) ~ w | a", frame, NULLS)
    swapped = hte_test("y ~ w | a", frame, NULLS, treated=0)
    assert negated["nonpositive"].pvalue == pytest.approx(plain["nonnegative"].pvalue, abs=0.01)
    assert negated["nonpositive"].statistic == pytest.approx(plain["nonnegative"].statistic)
    assert plain["nonnegative"].statistic != pytest.approx(plain["nonpositive"].statistic)
    assert swapped["reverse-dominance"].statistic == pytest.approx(plain["dominance"].statistic)
    assert swapped.ate.estimate == pytest.approx(-plain.ate.estimate)


@pytest.mark.parametrize("null", [*NULLS, "exposure"])
def test_alone_as_in_company(frame, null):
    formula = "y ~ w | a + b || c + e"
    assert (
        hte_test(formula, frame, null)[null] == hte_test(formula, frame, ["exposure", *NULLS])[null]
    )


def test_seeds(frame):
    def pvalues(seed):
        return hte_test("y ~ w | a", frame, seed=seed).tidy().pvalue.tolist()

    assert pvalues(1) == pvalues(1) != pvalues(2)
    assert pvalues(np.random.default_rng(5)) == pvalues(np.random.default_rng(5))
    assert pvalues(None) != pvalues(None)


def test_another_process_prints_the_same():
    call = "hte.hte_test('earnings ~ treat | age + C(married) * educ', hte.datasets.load('nsw'))"
    settings = {"PYTHONHASHSEED": "7", "OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"}
    printed = subprocess.check_output(
        [sys.executable, "-c", f"import hte; print({call})"], env=os.environ | settings
    )
    assert printed.decode().strip() == str(eval(call))


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
@pytest.mark.parametrize(
    "design, n, nulls, options",
    [
        ("confounded", 300, NULLS, {}),
        ("clusters20", 300, NULLS, {}),
        ("interference", 600, ["constant", "exposure"], {}),
        ("interference", 600, ["zero", "constant"], {"method": "scan"}),
        ("modifier", 400, NULLS[:5], {}),
        ("weighted", 400, NULLS[:5], {}),
    ],
)
def test_size(design, n, nulls, options):
    pvalues = []
    for seed in range(200):
        data = simulate(design, n, seed)
        options |= data.attrs["options"]
        result = hte_test(data.attrs["formula"], data, nulls, n_boot=99, seed=seed, **options)
        pvalues.append([test.pvalue for test in result])
    # Three standard errors around 5%, 20% and 50%. A test that never rejects fails the second.
    assert (np.mean(np.array(pvalues) <= 0.05, axis=0) <= 0.1).all()
    assert np.mean(np.array(pvalues) <= 0.2, axis=0) == pytest.approx(0.2, abs=0.09)
    assert np.mean(np.array(pvalues) <= 0.5, axis=0) == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize(
    "effect, rejected",
    [
        (1.0, {"average", "zero", "nonpositive", "reverse-dominance", "equal"}),
        (-1.0, {"average", "zero", "nonnegative", "dominance", "equal"}),
        (lambda d: 4 * (d.x2 - d.x2.mean()), set(NULLS) - {"average"}),
    ],
)
def test_planted_effects_are_found(effect, rejected):
    data = simulate("confounded", 1_500, effect=effect)
    result = hte_test("y ~ treat | x1 + x2", data, NULLS, alpha=0.01)
    # A null that holds exactly may be rejected by chance; one with slack may not.
    assert {test.null for test in result if test.reject} >= rejected
    assert not any(result[null].reject for null in set(ONE_SIDED) - rejected)
    scanned = hte_test("y ~ treat | x1 + x2", data, "constant", method="scan", alpha=0.01)
    assert (scanned.pvalue == 0.001) == (result["constant"].pvalue == 0.001) == callable(effect)


def test_a_safer_outcome_dominates_at_higher_orders_only():
    data = simulate("arm-variance", 3_000, effect=-0.2)
    rejects = [
        hte_test("y ~ treat | x1", data, "dominance", treated=0, order=order)["dominance"].reject
        for order in (1, 2, 3)
    ]
    assert rejects == [True, False, False]


def test_third_order_needs_the_means_in_order():
    data = simulate("arm-variance", 15_000, effect=0.2)
    assert hte_test("y ~ treat", data, "dominance", treated=0, order=3)["dominance"].reject


@pytest.mark.parametrize("numeric", [False, True])
@pytest.mark.parametrize(
    "beta0, beta1, source",
    [(0, 0, "neither"), (0.3, 0, "covariates"), (0, 0.6, "exposure"), (0.3, 0.6, "both")],
)
def test_source(beta0, beta1, source, numeric):
    sources = []
    for seed in range(3):  # one draw may reject a true null
        data = simulate("interference", 1_000, seed, beta0=beta0, beta1=beta1)
        data["exposure"] += numeric * data.cluster * 1e-4
        nulls = ["constant", "exposure"]
        result = hte_test("y ~ treat | x1 || cluster + exposure", data, nulls, alpha=0.01)
        sources.append(result.source)
    assert sources.count(source) >= 2 and ("(numeric)" in str(result)) == numeric


def test_unsupported_tests_are_rows_in_all_and_errors_by_name(frame):
    result = hte_test("y ~ w", frame)
    assert np.isnan(result["constant"].pvalue) and not result["constant"].reject
    assert "constant was not tested: it needs a covariate" in str(result)
    with pytest.raises(hte.DataError, match="needs a covariate"):
        hte_test("y ~ w", frame, "constant")


def test_a_method_and_null_that_do_not_pair(frame):
    with pytest.raises(
        hte.HTEError, match="average, zero, constant; dominance is tested by auto, scan"
    ):
        hte_test("y ~ w | a", frame, "dominance", method="crump")


@pytest.mark.parametrize(
    "make",
    [
        lambda: hte.Series(0),
        lambda: hte.Scan(resolution=10**6),
        lambda: hte.Crump(vcov="HC9"),
        lambda: hte.Hsu(estimator="dr"),
        lambda: hte.Maier(bootstrap="wild"),
        lambda: hte.LeeWhang(bandwidth=-1),
        lambda: hte.Owusu(support=(2, 1)),
    ],
)
def test_bad_tuning(make):
    with pytest.raises(hte.HTEError, match="must be"):
        make()


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
@pytest.mark.parametrize("events", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("treated", [300, 950, 1_000])
@pytest.mark.parametrize("terms", ["1", "g"])
def test_a_handful_of_events_is_not_strong_evidence(events, treated, terms):
    rows = np.arange(2_000)
    data = {"y": rows < events, "w": rows < treated, "g": rows % 2}
    pvalues = hte_test(f"y ~ w | {terms}", data).tidy().pvalue.dropna()
    raised = hte_test(f"y ~ w | {terms}", data, method="scan").tidy().pvalue.dropna()
    # Never far below the chance that they all fall among the treated.
    assert len(pvalues) >= 4 or treated == 300  # a refusal must not pass for a large p-value
    assert all(p > (treated / 2_000) ** events / 3 for p in [*pvalues, *raised])


def test_a_small_arm_without_events_is_refused():
    rows = np.arange(1_000)
    with pytest.warns(hte.HTEWarning, match="Few events.*1.0"):
        result = hte_test("y ~ w | x", {"y": rows < 10, "w": rows >= 900, "x": rows % 7})
    assert result.tidy().pvalue.isna().all() and "Fisher" in result["zero"].details["reason"]


@pytest.mark.parametrize("spread", [0.25, 1, 4])
def test_the_averages_degrees_of_freedom_allow_for_skewness(spread):
    """At a spread of 0.25 the arms' skewnesses cancel, and only the pooled one lowers the df."""
    treat = np.arange(1_000) < 100
    y = np.random.default_rng(0).lognormal(size=1_000) * np.where(treat, spread, 1)
    arms, loading = (y[treat], y[~treat]), np.where(treat, 1 / 100, -1 / 900)
    part = loading * np.where(treat, *map(np.std, arms))
    skew = stats.skew(np.concatenate([stats.zscore(arm) for arm in arms]))
    own = np.where(treat, *map(stats.skew, arms)) @ part**3 / np.sum(part**2) ** 1.5
    pooled = skew * np.sum(loading**3) / np.sum(loading**2) ** 1.5
    variances = np.array([np.var(arm, ddof=1) / len(arm) for arm in arms])
    welch = np.sum((variances / variances.sum()) ** 2 / [99, 899])
    df = 1 / (welch + 0.5 * pooled**2 + np.clip(3 * (own**2 - pooled**2), 0, 0.2))
    result = hte_test("y ~ treat", {"y": y, "treat": treat}, "average")
    assert result.pvalue == pytest.approx(
        2 * stats.t.sf(abs(result.statistic), df), rel=1e-6, abs=0
    )


def test_equal_weights_leave_the_scan_alone():
    data = simulate("unbalanced", 400).assign(same=2.0)
    plain, weighted = (
        hte_test(data.attrs["formula"], data, "nonpositive", weights=name)
        for name in (None, "same")
    )
    assert weighted.statistic == pytest.approx(plain.statistic)
    assert weighted.pvalue == plain.pvalue
