import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import hte
from hte import Crump, hte_test
from hte.datasets import simulate


@pytest.mark.parametrize("weights", [None, "s"])
@pytest.mark.parametrize("vcov", ["HC0", "HC1", "HC2", "HC3"])
def test_against_a_regression_in_each_arm(frame, vcov, weights):
    def contrast(terms):
        fits = [
            smf.wls(f"y ~ {terms}", arm, weights=arm.s if weights else 1.0).fit(cov_type=vcov)
            for _, arm in frame.groupby("w")
        ]
        return (fits[1].params - fits[0].params).to_numpy(), sum(
            f.cov_params().to_numpy() for f in fits
        )

    result = hte_test("y ~ w | a + b + g", frame, method=Crump(vcov=vcov), weights=weights)
    for null, terms, first in (
        ("zero", "a + b + g", 0),
        ("constant", "a + b + g", 1),
        ("average", "1", 0),
    ):
        gap, variance = contrast(terms)
        q, k = (
            gap[first:] @ np.linalg.solve(variance[first:, first:], gap[first:]),
            len(gap) - first,
        )
        test = result[null]
        assert (test.statistic, test.df, test.pvalue) == pytest.approx((q, k, stats.chi2.sf(q, k)))
        if null != "average":
            normal = (q - k) / np.sqrt(2 * k)
            assert test.details["normal"] == pytest.approx(normal)
            assert test.details["normal_pvalue"] == pytest.approx(stats.norm.sf(normal))
    margin = stats.norm.ppf(0.975) * np.sqrt(variance[0, 0])
    assert (result.ate.conf_low, result.ate.conf_high) == pytest.approx(
        (gap[0] - margin, gap[0] + margin)
    )


@pytest.mark.parametrize("vcov", ["HC0", "HC1"])
def test_clusters(frame, vcov):
    settings = {"groups": frame.c, "use_correction": vcov == "HC1"}
    fit = smf.ols("y ~ w * (a + b)", frame).fit(cov_type="cluster", cov_kwds=settings)
    result = hte_test("y ~ w | a + b || c", frame, "constant", method=Crump(vcov=vcov))
    assert result.statistic == pytest.approx(
        fit.wald_test("w:a = 0, w:b = 0", scalar=True).statistic
    )


def test_power_series(frame, same):
    spelt = "a + b + e + I(a**2) + I(b**2) + a:b + a:e + b:e"
    same(
        hte_test("y ~ w | a + b + e", frame, method=Crump(2)),
        hte_test(f"y ~ w | {spelt}", frame, method="crump"),
    )


def test_a_high_degree_stays_well_conditioned(frame):
    basis = np.polynomial.legendre.legvander((frame.a - 38.5) / 20.5, 12)[:, 1:]  # noqa: F841
    fit = smf.ols("y ~ w * basis", frame).fit(cov_type="HC0")
    expected = fit.wald_test(np.eye(26)[fit.params.index.str.startswith("w")], scalar=True)
    result = hte_test("y ~ w | a", frame.assign(a=frame.a + 1950), "zero", method=Crump(12))
    assert result.statistic == pytest.approx(expected.statistic, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rule", ["top-down", "bottom-up"])
def test_selection_on_the_controls(nsw, same, rule, seed):
    data = nsw.sample(frac=1, replace=True, random_state=seed)
    data["earnings"] += 0.2 * data.re75 + 80 * data.age
    names = ["age", "educ", "black", "married", "nodegree", "re74", "re75"]

    def t(terms):
        return (
            smf.ols("earnings ~ " + "+".join(terms), data[data.treat == 0])
            .fit()
            .tvalues.abs()[terms]
        )

    kept = list(names) if rule == "top-down" else []
    while rule == "top-down" and t(kept).min() < 2:
        kept.remove(t(kept).idxmin())
    while rule == "bottom-up":
        best, name = max((t([*kept, n])[n], n) for n in names if n not in kept)
        if best < 2:
            break
        kept.append(name)
    result = hte_test("earnings ~ treat | " + "+".join(names), data, method=Crump(select=rule))
    assert set(result["zero"].details["terms"]) == set(kept)
    same(result, hte_test("earnings ~ treat | " + "+".join(kept), data, method="crump"))


@pytest.mark.parametrize(
    "design, degree, risk",
    [
        ("confounded", 1, "curves"),
        ("nsw", 4, "rows in an arm"),
        ("clusters50", 3, "50 clusters"),
        ("nsw", 1, None),
        ("hsu-7.1", 1, "confounded"),
    ],
)
def test_notes_on_risky_data(design, degree, risk):
    data = simulate(design)
    notes = hte_test(data.attrs["formula"], data, method=Crump(degree)).notes
    assert risk in notes[-1] and "series" in notes[-1] if risk else not notes


@pytest.mark.parametrize(
    "tail, options",
    [
        ("", {"by": "a"}),
        ("", {"instrument": "e"}),
        ("", {"propensity": 0.5}),
        ("", {"target": "treated"}),
        ("", {"order": 2}),
        (" || c + e", {}),
    ],
)
def test_options_it_cannot_honour(frame, tail, options):
    with pytest.raises(hte.HTEError, match='"crump" cannot take'):
        hte_test("y ~ w | a + b" + tail, frame, method="crump", **options)


def test_a_level_with_one_row_an_arm_is_refused(frame):
    data = frame.assign(g=frame.g.mask(frame.index < 2, "zz"), w=[0, 1, *frame.w[2:]])
    with pytest.raises(hte.DataError, match="singular"):
        hte_test("y ~ w | g", data, "constant", method="crump")
