"""Which nulls are run, and which tail they weigh."""

import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test


@pytest.fixture(scope="module")
def costs():
    """The treatment makes the cost a little lower and much steadier."""
    rng, n = np.random.default_rng(1), 1_500
    data = pd.DataFrame({"x": rng.normal(size=n), "w": rng.integers(0, 2, n)})
    return data.assign(cost=20 - 0.1 * data.w + (1 - 0.6 * data.w) * rng.normal(size=n))


@pytest.mark.parametrize("order", [2, 3])
def test_lower_is_better_mirrors_higher_on_the_negated_outcome(costs, order):
    nulls = ["dominance", "reverse-dominance"]
    low = hte_test("cost ~ w | x", costs, nulls, better="lower", order=order)
    high = hte_test("I(-cost) ~ w | x", costs, nulls[::-1], better="higher", order=order)
    for mine, mirrored in zip(low, high, strict=True):
        assert mine.statistic == pytest.approx(mirrored.statistic, rel=1e-5)
        assert mine.pvalue == pytest.approx(mirrored.pvalue, abs=0.003)
    assert low["dominance"].details["threshold"] == -high[nulls[1]].details["threshold"]
    assert not low["reverse-dominance"].reject
    assert "never raises the expected" in low["reverse-dominance"].hypothesis
    assert "excess over" in low["reverse-dominance"].hypothesis


def test_without_better_reverse_dominance_is_about_shortfalls(costs):
    result = hte_test("cost ~ w | x", costs, "reverse-dominance", order=2)
    assert result.pvalue < 0.01 and "shortfall" in result["reverse-dominance"].hypothesis


@pytest.mark.parametrize("method", ["hsu", "lee-whang", "maier"])
def test_published_methods_refuse_to_mirror(costs, method):
    with pytest.raises(hte.HTEError, match=f'"{method}" cannot take better="lower" with order'):
        hte_test("cost ~ w | x", costs, method=method, better="lower", order=2)


def test_better_chooses_the_nulls_of_no_harm(costs):
    result = hte_test("cost ~ w | x", costs, better="lower", n_boot=19)
    assert [test.null for test in result][3:] == ["nonpositive", "reverse-dominance"]
    with pytest.raises(hte.HTEError, match="better must be one of None, 'higher', 'lower'"):
        hte_test("cost ~ w", costs, better="low")


def test_all_may_stand_in_a_list(costs):
    result = hte_test("cost ~ w | x", costs, ["all", "proportional", "zero"], n_boot=19)
    usual = ["average", "zero", "constant", "nonnegative", "dominance"]
    assert [test.null for test in result] == [*usual, "proportional"]
    assert np.isnan(hte_test("cost ~ w", costs, ["all", "equal"], n_boot=19)["constant"].pvalue)
    with pytest.raises(hte.DataError, match='Cannot test null="constant"'):
        hte_test("cost ~ w", costs, ["all", "constant"])
