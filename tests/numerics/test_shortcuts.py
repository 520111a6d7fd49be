"""Quick ways to a sum or a rank give what the plain ways do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hte._inference.study import Study
from hte._input.ranks import _Search
from hte._options import Options


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 9]))
def test_the_search_by_table_is_numpys(seed, power):
    rng = np.random.default_rng(seed)
    edges = np.unique(rng.standard_cauchy(1_500) ** power)
    x = np.concatenate([rng.standard_cauchy(2_000) ** power, edges, [-1e300, 1e300]])
    np.testing.assert_array_equal(_Search(edges)(x), np.searchsorted(edges, x))


@pytest.mark.parametrize("target", ["all", "treated", "overlap"])
@pytest.mark.parametrize("options", [{}, {"weights": "s", "strata": "g"}])
def test_totals_without_rows_are_the_sums_of_the_scores(read, frame, options, target):
    study = Study(
        read("y ~ w | a + b", frame, **options), Options(1, None, target, None, 0.05, 99, 0, False)
    )
    score, pilot = study.effect_score, study.sample.pilot
    totals = score.totals_of(score.responses, score.moments)(pilot)
    np.testing.assert_allclose(totals, score(pilot).sum(axis=1))
