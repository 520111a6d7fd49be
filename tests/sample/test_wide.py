"""Many covariate values: passes go by slices of the rows, and ranks come from bins."""

import numpy as np
import pandas as pd
import pytest

from hte import hte_test
from hte._engine import blocks, passes


@pytest.fixture
def wide(monkeypatch):
    """Any table counts as wide."""
    monkeypatch.setattr(blocks, "WIDE_VALUES", 0)
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(600, 3)), columns=list("abc"))
    data = data.assign(v=np.arange(600) // 10, s=rng.uniform(1, 2, 600), e=np.arange(600) % 3)
    data["w"] = 1 * (rng.logistic(size=600) < data.a / 2)
    return data.assign(y=data.a + 0.3 * data.w * data.b + np.exp(data.c / 2) * rng.normal(size=600))


@pytest.mark.parametrize(
    "tail, options",
    [("", {}), (" || v + e", {"weights": "s"}), ("", {"strata": "v", "by": "b"})],
)
def test_slices_add_up_to_the_whole(wide, monkeypatch, same, tail, options):
    def run():
        result = hte_test("y ~ w | a + b + c" + tail, wide, n_boot=99, **options)
        return result, result.subgroups().std_error

    whole, errors = run()
    monkeypatch.setattr(passes, "WIDE_VALUES", 700)
    sliced, sliced_errors = run()
    same(sliced, whole)
    np.testing.assert_allclose(sliced_errors, errors)


def test_wide_results_ignore_units_and_the_order_of_rows(wide, same):
    other = wide.assign(a=7 - 1000 * wide.a, b=wide.b / 3).sample(frac=1, random_state=0)
    same(*(hte_test("y ~ w | a + b + c", data, n_boot=99) for data in (wide, other)))
