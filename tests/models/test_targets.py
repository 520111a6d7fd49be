"""The scores' weights: whose effect is meant, and treatments that are quantities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from hte import hte_test
from hte._inference.scores import fitted_score, partialled_out
from hte._nuisance.basis import Basis
from hte._nuisance.models import WithControls
from hte._nuisance.propensity import linear_propensity


@pytest.mark.parametrize("rows", [2_000, 40_000])
def test_a_real_valued_residual_with_controls_gives_the_regressions_coefficient(rows):
    rng = np.random.default_rng(0)
    x, control, u, e = rng.normal(size=(4, rows))
    dose = x + control + u
    y = 0.5 * dose + x + 3 * control + (1 + np.abs(u)) * e
    data = pd.DataFrame({"y": y, "w": u > 0, "x": x, "dose": dose, "control": control})
    result = hte_test("y ~ w | x + dose + control", data, "average", propensity=0.5, progress=False)
    study = result._followups.source.study(lambda: None)

    class Line:
        rungs = np.array([0, 1])

        def __len__(self):
            return 2

        def __call__(self, block):
            return np.array([np.ones(len(block)), block.x[0]])

    terms = WithControls(Line(), lambda block: block.x[2:3], 1)
    basis = Basis(study.sample, terms, study.outcome, fixed=True)
    residual = linear_propensity(study.rows, basis, lambda block: block.x[1])
    score = fitted_score(study.rows, residual, lambda b: np.array([b.y, b.x[1]]), partialled_out)
    found = study.rows.run(study.average(score))

    fit = sm.OLS(y, sm.add_constant(np.column_stack([dose, x, control]))).fit(cov_type="HC0")
    assert basis.both.tolist() == [0, 1] and basis.shared.tolist() == [0, 1, 2]
    assert found.estimate[0] == pytest.approx(fit.params[1], rel=1e-9)
    assert found.std_error[0] == pytest.approx(fit.bse[1], rel=4 / rows)
