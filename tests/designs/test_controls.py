"""A design's own controls: the average is then a regression's coefficient."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import hte
from hte._designs import DESIGNS
from hte._designs.design import Design
from hte._input.sample import Controls


class GroupsAndPeriods(Design):
    """Reads the group and the period from the row's place in `table`."""

    name = "groups and periods"

    def applies(self, roles):
        return True

    def cases(self, data, dataset, outcome, call):
        (case,) = super().cases(data, dataset, outcome, call).values()
        keys = data[["g", "t"]].to_numpy().T

        def carrying(part):
            return replace(part, carried=keys[:, part.numbered().source])

        def dummies(block):
            return 1.0 * np.vstack([np.arange(8)[:, None] == each for each in block.carried])

        controls = Controls(dummies, lambda block: 1.0 * (block.carried >= [[4], [3]]))
        sample = case.sample.changed(carrying, replace(case.sample.about, controls=controls))
        return {"": replace(case, sample=sample)}


@pytest.fixture(autouse=True)
def only_design(monkeypatch):
    monkeypatch.setattr("hte._designs.DESIGNS", {"own": GroupsAndPeriods()} | DESIGNS)


def table(rows):
    rng = np.random.default_rng(0)
    g, t = rng.integers(8, size=rows), rng.integers(6, size=rows)
    x, w = 1 * (rng.random(rows) < 0.3 + 0.05 * g), 1 * ((g >= 4) & (t >= 3))
    y = g + np.sin(t) + x * (g >= 4) + w * (1 + x) + rng.normal(size=rows) * (1 + w)
    return pd.DataFrame({"y": y, "w": w, "x": x, "g": g, "t": t, "s": 1 + rng.random(rows)})


@pytest.mark.parametrize("rows, weights", [(1_500, None), (1_500, "s"), (25_000, None)])
def test_the_average_is_the_regressions_coefficient(rows, weights):
    data = table(rows)
    result = hte.hte_test("y ~ w | x", data, "average", weights=weights, progress=False)
    formula = "y ~ w + C(g) + C(t) + x + x:I(1 * (g >= 4)) + x:I(1 * (t >= 3))"
    fit = smf.wls(formula, data, weights=data[weights] if weights else 1).fit(cov_type="HC2")
    assert result.ate.estimate == pytest.approx(fit.params["w"], rel=1e-9)
    assert result.ate.std_error == pytest.approx(fit.bse["w"], rel=1e-3)


def test_subgroups_and_tests_rest_on_the_same_residual():
    data = table(6_000)
    result = hte.hte_test("y ~ w | x", data, ["constant", "nonnegative"], n_boot=99)
    assert result["constant"].reject and not result["nonnegative"].reject
    for row, (_, rows) in zip(result.subgroups().itertuples(), data.groupby("x"), strict=True):
        fit = smf.ols("y ~ w + C(g) + C(t)", rows).fit(cov_type="HC2")
        assert row.estimate == pytest.approx(fit.params["w"], abs=0.2 * fit.bse["w"])
        assert row.std_error == pytest.approx(fit.bse["w"], rel=0.05)
    assert result.slopes().estimate[0] == pytest.approx(1, abs=0.35)
    assert result.drivers().pvalue[0] <= 0.05
