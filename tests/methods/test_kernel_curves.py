"""plot("effect") on a kernel method's result shows that method's own estimates."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hte
from hte.datasets import simulate


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def literal(data, h, **point):
    """The difference of the arms' kernel means at one point, and its standard error."""
    effect = variance = 0
    for arm, rows in data.groupby("treat"):
        factors = [np.maximum(1.5 - 6 * ((rows[x] - at) / h) ** 2, 0) for x, at in point.items()]
        k = np.prod(factors, axis=0)
        mean = np.average(rows.y, weights=k)
        effect += (2 * arm - 1) * mean
        variance += 1.2 ** len(point) * np.average((rows.y - mean) ** 2, weights=k) / k.sum()
    return effect, np.sqrt(variance)


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_lee_and_whangs_curve_and_band_survive_storing():
    data = simulate("hsu-7.3").eval("y = 100 * y + 7")
    result = hte.hte_test("y ~ treat | x1", data, method=hte.LeeWhang(0.3, (0.1, 0.9)), alpha=0.1)
    stored = pickle.dumps(result)
    ax = pickle.loads(stored).plot("effect")
    assert b"numpy" not in stored
    assert "kernel estimate, with 90% pointwise" in ax.get_title().replace("\n", " ")
    band = ax.collections[0].get_paths()[0].vertices
    for x, drawn in lines(ax)["estimated effect"][::100]:
        effect, error = literal(data, 0.3, x1=x)
        assert drawn == pytest.approx(effect)
        assert np.ptp(band[band[:, 0] == x, 1]) == pytest.approx(2 * 1.644854 * error)


@pytest.mark.parametrize("inference", ["asymptotic", "bootstrap"])
def test_owusu_has_a_curve_for_each_exposure(inference):
    data = simulate("interference", 600, beta0=1, beta1=1)
    method = hte.Owusu(0.4, inference=inference)
    result = hte.hte_test(data.attrs["formula"], data, "exposure", method=method, n_boot=19)
    drawn = lines(result.plot("effect"))
    for level, rows in data.groupby("exposure"):
        x, effect = drawn[f"exposure = {level}"][17]
        assert effect == pytest.approx(literal(rows, 0.4, x1=x)[0])
    assert "kernel" not in result.plot("effect", "exposure").get_title()


@pytest.mark.parametrize("along, held", [("x1", "x2"), ("x2", "x1")])
def test_the_other_covariate_is_held_where_the_title_says(along, held):
    data, method = simulate("modifier", 500), hte.LeeWhang({"x1": 0.5, "x2": 0.5})
    ax = hte.hte_test("y ~ treat | x1 + x2", data, "zero", method=method).plot("effect", along)
    at = float(ax.get_title().split(f"{held} = ")[1].split(",")[0])
    x, effect = lines(ax)["estimated effect"][5]
    assert effect == pytest.approx(literal(data, 0.5, **{along: x, held: at})[0], abs=1e-4)


def test_empty_windows_break_the_line_and_are_named():
    data = simulate("hsu-7.1", 1_000).query("not 0.4 < x1 < 0.6")
    ax = hte.hte_test("y ~ treat | x1", data, "zero", method=hte.LeeWhang(0.1)).plot("effect")
    x, effect = lines(ax)["estimated effect"].T
    assert np.isnan(effect[np.abs(x - 0.5) < 0.05]).all() and np.isfinite(effect[x < 0.4]).all()
    assert "Left out" in ax.texts[0].get_text().replace("\n", " ")
