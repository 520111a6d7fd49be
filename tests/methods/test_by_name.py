"""null="spillover" and null="proportional"."""

import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test
from hte.datasets import simulate

SPILL = "y ~ treat | x1 || cluster + exposure"


@pytest.mark.parametrize("method", ["auto", hte.Series(1)])
@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_a_shift_in_everyones_outcome_is_a_spillover_but_no_change_in_the_effect(method, jitter):
    data = simulate("interference", effect=lambda d: d.x1)
    data["exposure"] += jitter * data.cluster
    plain, shifted = (
        hte_test(
            SPILL,
            data.assign(y=data.y + k * data.exposure),
            ["spillover", "exposure"],
            method=method,
        )
        for k in (0, 1)
    )
    assert plain["spillover"].pvalue > 0.01 and shifted["spillover"].pvalue == 0.001
    assert shifted["exposure"].pvalue > 0.01


def test_spillovers_that_cancel_between_the_arms_are_found():
    data = simulate("interference")
    data["y"] += (data.treat - data.exposure) * (data.exposure - 0.45)
    details = hte_test(SPILL, data, "spillover")["spillover"].details
    assert details["pattern"] == "a change with exposure, in each arm"


def test_an_exposure_that_the_strata_determine_is_refused():
    data = simulate("interference")
    with pytest.raises(hte.DataError, match="exposure does not vary"):
        hte_test(SPILL, data, "spillover", strata="cluster")
    with pytest.raises(hte.DataError, match="does not vary.*strata"):
        hte_test(SPILL, data, "average", strata="cluster").spillovers()


def earnings(slope):
    rng = np.random.default_rng(0)
    x, other, e = rng.normal(size=(3, 4_000))
    w = rng.random(4_000) < 0.5
    y = np.exp(0.6 * x + 0.5 * e) * (2 * np.exp(slope * x)) ** w
    return pd.DataFrame({"y": y, "w": w, "x": x, "other": other, "s": np.arange(4_000) % 50})


@pytest.mark.parametrize("options", [{}, {"by": "x"}, {"strata": "s"}, {"method": hte.Series(2)}])
def test_an_effect_that_differs_in_points_can_be_the_same_in_percent(options):
    same, differs = (
        hte_test("y ~ w | x + other", earnings(slope), ["constant", "proportional"], **options)
        for slope in (0, 0.2)
    )
    assert same["constant"].pvalue == 0.001 and same["proportional"].pvalue > 0.01
    assert differs["proportional"].pvalue < 0.01


def test_proportional_on_a_dummy_is_the_test_of_a_log_link_interaction():
    import statsmodels.formula.api as smf

    data = earnings(0.03).assign(x=lambda d: 1 * (d.x > 0), w=lambda d: 1 * d.w)
    fit = smf.poisson("y ~ w * x", data).fit(cov_type="HC0", disp=0)
    result = hte_test("y ~ w | x", data, "proportional", n_boot=9_999)
    assert result.statistic == pytest.approx(fit.tvalues["w:x"] ** 2, rel=0.03)
    assert result.pvalue == pytest.approx(fit.pvalues["w:x"], abs=0.02)


def test_they_are_asked_for_by_name_and_refuse_what_they_cannot_test(frame):
    result = hte_test("y ~ w | a || c + e", frame, method="series")
    assert [test.null for test in result] == ["zero", "constant", "exposure"]
    with pytest.raises(hte.DataError, match="'y' goes down to.*never negative"):
        hte_test("y ~ w | a", frame, "proportional")
    with pytest.raises(hte.FormulaError, match='null="spillover" needs an exposure'):
        hte_test("y ~ w | a || c", frame, "spillover")
