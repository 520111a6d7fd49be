"""The means and their ratio, where the plain formulas would mislead."""

import numpy as np
import pytest
from scipy import stats

from hte import hte_test


@pytest.mark.parametrize("log", ["log", "np.log", "np.log2", "log10"])
def test_a_logged_outcome_has_the_ratio_of_geometric_means(frame, log):
    data = frame.assign(wage=np.exp(frame.y / 5) / 3 * 1.5**frame.w)
    result = hte_test(f"{log}(wage) ~ w", data, "average")
    treated, control = (data.wage[data.w == arm] for arm in (1, 0))
    assert result.ratio.estimate == pytest.approx(stats.gmean(treated) / stats.gmean(control))
    welch = stats.ttest_ind(np.log(treated), np.log(control), equal_var=False)
    ends = [result.ratio.conf_low, result.ratio.conf_high]
    np.testing.assert_allclose(ends, np.exp(welch.confidence_interval()), rtol=0.005)


@pytest.mark.parametrize("outcome", ["log1p(a)", "log(a + 1)", "I(100 * log(a))", "np.arcsinh(a)"])
def test_other_logarithms_have_no_ratio(frame, outcome):
    result = hte_test(f"{outcome} ~ w", frame, "average")
    assert result.ratio is None and "Ratio" not in str(result)


def test_an_event_defined_by_a_logarithm_keeps_its_risk_ratio(frame):
    risks = (np.log(frame.a) > 3.5).groupby(frame.w).mean()
    ratio = hte_test("I(log(a) > 3.5) ~ w", frame, "average").ratio
    assert ratio.estimate == pytest.approx(risks[1] / risks[0])


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("formula", ["y ~ w", "y ~ w | a || c"])
def test_an_arm_without_variation_has_its_value_and_the_exact_interval(frame, formula, value):
    data = frame.assign(y=np.where(frame.w, frame.b > 0, value))
    result = hte_test(formula, data, "average")
    found, controls = result.mean_control, data[data.w == 0]
    units = controls.c.nunique() if "||" in formula else len(controls)
    exact = stats.binomtest(value * units, units).proportion_ci()
    assert found.estimate == value and found.std_error > 0
    assert (found.conf_low, found.conf_high) == pytest.approx(exact)


def test_the_treateds_mean_is_their_own(frame):
    result = hte_test("y ~ w | a + b", frame, "average", target="treated", strata="g", weights="s")
    treated = frame[frame.w == 1]
    assert result.mean_treated.estimate == pytest.approx(np.average(treated.y, weights=treated.s))
    gap = result.mean_treated.estimate - result.mean_control.estimate
    assert gap == pytest.approx(result.ate.estimate)
