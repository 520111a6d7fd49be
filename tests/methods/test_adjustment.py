"""What the default tests adjust for, and how they weigh it, against known answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import hte


def test_a_product_that_the_sieve_lacks_is_adjusted_for():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(15, 2_000))
    w = 1 * (rng.logistic(size=2_000) < x[0] * x[1])
    data = pd.DataFrame(x.T).add_prefix("x").assign(w=w, y=x[0] * x[1] + rng.normal(size=2_000))
    oracle = sm.OLS(data.y, np.column_stack([w, np.ones(2_000), x[0] * x[1]])).fit()
    result = hte.hte_test("y ~ w | .", data, "average")
    assert result.ate.estimate == pytest.approx(oracle.params.iloc[0], abs=oracle.bse.iloc[0])
    assert hte.hte_test("y ~ w | .", data, "zero", method=hte.Series(1)).pvalue == 0.001


def test_confounding_that_takes_many_terms_brings_a_warning():
    from frozen.calls import curved

    data = curved(1_000)
    with pytest.warns(hte.HTEWarning, match="adjustment may be incomplete"):
        hte.hte_test("y ~ w | .", data, "average")
    assert not hte.hte_test("y ~ w | .", data.assign(w=data.index % 2), "average").notes


def test_the_effect_of_a_401k_rises_with_income():
    data, formula = (
        hte.datasets.load("401k"),
        "nettfa ~ e401k | inc + age + fsize + marr + male + pira",
    )
    result = hte.hte_test(formula, data, "constant")
    assert result.pvalue <= 0.01 and result.drivers().pvalue_adjusted[0] <= 0.01
    assert hte.hte_test(formula, data, "constant", by="inc").pvalue <= 0.01


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
@pytest.mark.parametrize("terms", ["1", "x"])
def test_zero_tests_a_weak_instruments_own_effect(terms):
    rng = np.random.default_rng(1)
    u, x, z = *rng.normal(size=(2, 500)), rng.integers(0, 2, 500)
    data = {"z": z, "x": x, "w": u + 0.2 * z > 0, "y": (u > 0) + 0.2 * rng.normal(size=500)}
    own = hte.hte_test(f"y ~ z | {terms}", data, "zero")
    result = hte.hte_test(f"y ~ w | {terms}", data, "zero", instrument="z")
    assert (result.statistic, result.pvalue) == pytest.approx((own.statistic, own.pvalue))


def test_a_known_propensity_does_not_reweight_the_effect():
    rng, p = np.random.default_rng(0), np.repeat([0.5, 0.1], 4_000)
    w = rng.random(8_000) < p
    data = {"p": p, "w": w, "y": w * np.where(p == 0.5, -1, 1.6) + rng.normal(size=8_000)}
    result = hte.hte_test("y ~ w", data, ["nonnegative", "nonpositive"], propensity="p")
    assert [test.reject for test in result] == [False, True]


def test_drivers_gives_no_pvalue_for_a_term_that_cannot_be_tested(frame):
    data = frame.assign(rare=1 * (frame.index < 8), total=frame.a + frame.b)
    table = hte.hte_test("y ~ w | a + b + total + rare + g", data, "average").drivers()
    assert table.pvalue.isna().tolist() == [True] * 4 + [False]


@pytest.mark.parametrize("seed", range(3))
def test_confounding_by_a_band_crossed_with_a_step_is_adjusted_for(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((4, 2_500))
    inside = (x[0] > 0.27) * (x[0] < 0.55) * (x[1] > 0.44)
    w, y = rng.random(2_500) < 0.25 + 0.5 * inside, 2 * inside + rng.normal(size=2_500)
    oracle = sm.OLS(y, np.column_stack([w, np.ones(2_500), inside])).fit()
    ate = hte.hte_test(
        "y ~ w | .", pd.DataFrame(x.T).add_prefix("x").assign(y=y, w=w), "average"
    ).ate
    assert ate.estimate == pytest.approx(oracle.params[0], abs=oracle.bse[0])


def test_the_search_for_terms_does_not_make_an_experiment_look_observational():
    rng, found = np.random.default_rng(0), []
    for _ in range(8):
        data = pd.DataFrame(rng.normal(size=(400, 25))).add_prefix("x")
        data = data.assign(y=rng.normal(size=400), w=rng.integers(0, 2, 400))
        found.append(hte.hte_test("y ~ w | .", data, "average")._record.context.observational)
    assert not any(found)


@pytest.mark.parametrize("null", ["constant", "nonnegative"])
def test_an_effect_is_found_in_the_rows_that_precision_weights_pass_over(null):
    rng = np.random.default_rng(0)
    x, w = rng.random(4_000), rng.integers(0, 2, 4_000)
    y = np.where(x > 0.3, rng.normal(-0.2 * w), rng.normal(0, 0.02, 4_000) + 0.003 * w)
    assert hte.hte_test("y ~ w | x", {"y": y, "w": w, "x": x}, null).pvalue <= 0.01


def test_drivers_names_a_product_and_not_its_factors():
    rng = np.random.default_rng(0)
    (a, c, e), (b, w) = rng.normal(size=(3, 1_500)), rng.integers(0, 2, (2, 1_500))
    data = {"y": w * a * b + e, "w": w, "a": a, "b": b, "c": c}
    table = hte.hte_test("y ~ w | a * b + c", data, "average").drivers().set_index("term")
    assert table.index[table.pvalue_adjusted <= 0.01].tolist() == ["a:b"]


def test_drivers_credits_a_shared_gap_to_neither_term():
    rng = np.random.default_rng(0)
    gap, w = rng.random(1_000) < 0.3, rng.integers(0, 2, 1_000)
    a, b = np.where(gap, np.nan, rng.normal(size=(2, 1_000)))
    data = {"y": 2 * w * gap + rng.normal(size=1_000), "w": w, "a": a, "b": b}
    first, second = (
        hte.hte_test(f"y ~ w | {terms}", data, "average", missing="keep")
        .drivers()
        .sort_values("term")
        for terms in ("a + b", "b + a")
    )
    assert first.pvalue.min() > 0.01 and first.pvalue.tolist() == second.pvalue.tolist()
