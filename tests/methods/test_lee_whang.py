from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats

import hte
from hte import LeeWhang, hte_test
from hte.datasets import simulate


def kernel(u):
    return 1.5 * (1 - 4 * u**2) * (np.abs(u) <= 0.5)


T = (np.arange(100) + 0.5) / 100
STAR = np.array(
    [integrate.quad(lambda u, t=t: kernel(u) * kernel(u + t), -0.5, 0.5 - t)[0] for t in T]
)


def literal(x, z, g, dy, h, points, two_sided, weight="uniform", contact=False, eta=None):
    """The slides' S, point by point. `g` is G(Y, y): thresholds by rows."""
    n, d = x.shape
    rho0 = STAR / 1.2 if d == 1 else np.outer(STAR[2::5], STAR[2::5]).ravel() / 1.44
    axis = 0.1 + 0.8 * (np.arange(points) + 0.5) / points
    t = a = variance = 0
    for point in product(axis, repeat=d):
        k = kernel((np.array(point) - x) / h).prod(axis=1) / h**d
        tau = rho = 0
        for j in (0, 1):
            p = np.mean(k * (z == j))
            mean = g @ (k * (z == j)) / n / p
            tau += (2 * j - 1) * mean
            rho += 1.2**d * ((g * k * (z == j)) @ g.T / n / p - np.outer(mean, mean)) / p
        se = np.sqrt(np.diag(rho))
        w = dy / se if weight == "inverse-se" else dy
        if callable(weight):
            w = w * weight(*point)
        t += np.sqrt(n) * (np.abs(tau) if two_sided else np.maximum(tau, 0)) @ w
        if contact:
            w = w * (np.abs(tau) <= (eta or se * np.sqrt(np.log(n) / n / h**d)))
        a += se @ w * (1 + two_sided) / np.sqrt(2 * np.pi * h**d)
        r = np.clip(rho / np.outer(se, se), -1, 1)[..., None] * rho0
        cov = 2 / np.pi * (np.sqrt(1 - r**2) + r * np.arcsin(r) - 1)
        variance += (
            (se * w) @ (2**d * (cov if two_sided else (cov + r) / 4).mean(axis=-1)) @ (se * w)
        )
    dx = (0.8 / points) ** d
    return (t - a) * dx / np.sqrt(variance * dx)


@pytest.mark.parametrize(
    "null, weight, contact",
    [
        ("nonnegative", "uniform", False),
        ("nonpositive", "inverse-se", False),
        ("nonnegative", "uniform", True),
        ("zero", "uniform", False),
        ("zero", "inverse-se", False),
    ],
)
def test_means(null, weight, contact):
    data = simulate("hsu-7.3", 800)
    g = data.y.to_numpy()[None] * (1 if null == "nonpositive" else -1)
    expected = literal(
        data[["x1"]].to_numpy(),
        data.treat.to_numpy(),
        g,
        np.ones(1),
        0.2,
        1_000,
        null == "zero",
        weight,
        contact,
    )
    result = hte_test(
        "y ~ treat | x1", data, null, method=LeeWhang(0.2, (0.1, 0.9), weight, contact)
    )
    assert result.statistic == pytest.approx(expected, abs=0.03 if contact else 0.005)
    assert result.pvalue == pytest.approx(stats.norm.sf(result.statistic))


@pytest.mark.parametrize(
    "null, order", [("dominance", 1), ("equal", 1), ("dominance", 2), ("dominance", 3)]
)
def test_distributions(null, order):
    data = simulate("hsu-7.3", 800)
    y = np.digitize(data.y, [-0.6, 0, 0.6]) ** 2.0
    at = np.array([[0], [1], [4]] if order == 1 else [[1], [4], [9]])
    g = (y <= at) * (at - y) ** (order - 1)
    expected = literal(
        data[["x1"]].to_numpy(),
        data.treat.to_numpy(),
        g,
        np.array([1, 3, 5]),
        0.3,
        400,
        null == "equal",
    )
    result = hte_test(
        "y ~ treat | x1", data.assign(y=y), null, method=LeeWhang(0.3, (0.1, 0.9)), order=order
    )
    assert result.statistic == pytest.approx(expected, abs=0.005)


@pytest.fixture(scope="module")
def steps():
    """An outcome with the values 0, 1, 4 and 9, and its columns for `literal`."""
    data = simulate("hsu-7.3", 800)
    data["y"] = np.digitize(data.y, [-0.6, 0, 0.6]) ** 2.0
    return data, data[["x1"]].to_numpy(), data.treat.to_numpy(), data.y.to_numpy()


def test_a_weight_function_of_two_covariates():
    data = simulate("confounded", effect=0.3)
    x, z, g = data[["x1", "x2"]].to_numpy(), data.treat.to_numpy(), -data.y.to_numpy()[None]
    expected = literal(x, z, g, np.ones(1), 0.5, 30, True, lambda a, b: a**3 * (1 - b))
    tuning = ({"x1": 0.5, "x2": 0.5}, {"x1": (0.1, 0.9), "x2": (0.1, 0.9)})
    method = LeeWhang(*tuning, lambda grid: grid.x1**3 * (1 - grid.x2))
    result = hte_test("y ~ treat | x1 + x2", data, "zero", method=method)
    assert result.statistic == pytest.approx(expected, abs=0.02)


def test_a_weight_function_of_the_outcome(steps):
    data, x, z, y = steps
    at = np.array([0, 1, 4])
    expected = literal(
        x, z, y <= at[:, None], np.array([1, 3, 5]), 0.3, 400, False, lambda x: x**at
    )
    method = LeeWhang(0.3, (0.1, 0.9), lambda grid: grid["x1"] ** grid["y"])
    result = hte_test("y ~ treat | x1", data, method=method)
    assert result["dominance"].statistic == pytest.approx(expected, abs=0.005)
    assert "only when distributions" in result["zero"].details["reason"]


def test_a_weight_of_zero_narrows_the_support(steps):
    wide, narrow = (
        LeeWhang(0.3, (-2, 2), lambda g: g.x1.between(0.1, 0.9)),
        LeeWhang(0.3, (0.1, 0.9)),
    )
    found, expected = (
        hte_test("y ~ treat | x1", steps[0], "zero", method=method) for method in (wide, narrow)
    )
    assert found.statistic == pytest.approx(expected.statistic, abs=0.05) and not found.notes


@pytest.mark.parametrize(
    "order, ends, at, dy",
    [
        (1, (0.5, 6), [0.5, 1, 4], [0.5, 3, 2]),
        (1, (-5, 20), [0, 1, 4], [1, 3, 5]),
        (2, (2, 5), [4, 5], [2, 1]),
    ],
)
def test_the_outcomes_range(steps, order, ends, at, dy):
    (data, x, z, y), at = steps, np.array(at)[:, None]
    expected = literal(x, z, (y <= at) * (at - y) ** (order - 1), np.array(dy), 0.3, 400, False)
    method = LeeWhang(0.3, (0.1, 0.9), outcome_range=ends)
    result = hte_test("y ~ treat | x1", data, "dominance", method=method, order=order)
    assert result.statistic == pytest.approx(expected, abs=0.005)


def test_a_range_of_a_continuous_outcome_is_close_to_an_even_grid():
    data, at = simulate("hsu-7.3", 800), np.linspace(-0.975, 0.975, 40)[:, None]
    x, z, y = data[["x1"]].to_numpy(), data.treat.to_numpy(), data.y.to_numpy()
    expected = literal(x, z, y <= at, np.ones(40), 0.3, 60, False)
    method = LeeWhang(0.3, (0.1, 0.9), outcome_range=(-1, 1))
    result = hte_test("y ~ treat | x1", data, "dominance", method=method)
    assert result.statistic == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("order, eta", [(0, 1.5), (1, 0.15), (2, 0.5), (3, 3.0)])
def test_the_contact_threshold_is_in_the_units_of_g(steps, order, eta):
    data, x, z, y = steps
    at = np.array([[0], [1], [4]] if order == 1 else [[1], [4], [9]])
    g, dy = ((y <= at) * (at - y) ** (order - 1), [1, 3, 5]) if order else (-y[None], [1])
    expected = literal(x, z, g, np.array(dy), 0.3, 400, False, contact=True, eta=eta)
    method = LeeWhang(0.3, (0.1, 0.9), contact_set=True, contact_threshold=eta)
    null = {"null": "dominance", "order": order} if order else {"null": "nonnegative"}
    result = hte_test("y ~ treat | x1", data, method=method, **null)
    assert result.statistic == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize(
    "tuning, message",
    [
        ({"weight": lambda grid: grid.x1 - 0.5}, "never negative"),
        ({"weight": lambda grid: 0}, "positive somewhere"),
        ({"weight": lambda grid: np.nan}, "finite"),
        ({"weight": lambda grid: grid}, "a number for each"),
        ({"weight": lambda grid: None}, "a number for each"),
        ({"weight": lambda grid: grid["age"]}, "columns 'x1', 'y'"),
        ({"outcome_range": (9, 20)}, "runs from 0 to 9"),
        ({"outcome_range": (2, 1)}, "must be .low, high"),
        ({"contact_threshold": 1}, "Add contact_set=True"),
        ({"contact_set": True, "contact_threshold": 0}, "positive number"),
    ],
)
def test_bad_tuning(steps, tuning, message):
    with pytest.raises(hte.HTEError, match=message):
        hte_test("y ~ treat | x1", steps[0], "dominance", method=LeeWhang(**tuning))


def test_two_covariates_in_their_own_units():
    data = simulate("confounded", effect=0.3)
    expected = literal(
        data[["x1", "x2"]].to_numpy(),
        data.treat.to_numpy(),
        -data.y.to_numpy()[None],
        np.ones(1),
        0.5,
        50,
        True,
    )
    method = LeeWhang({"x1": 0.5, "x2": 50}, {"x1": (0.1, 0.9), "x2": (10, 90)})
    result = hte_test("y ~ treat | x1 + x2", data.assign(x2=100 * data.x2), "zero", method=method)
    assert result.statistic == pytest.approx(expected, abs=0.02)


def test_empty_windows_and_mass_points_are_reported():
    data = simulate("hsu-7.1", 2_000)
    data["x1"] = data.x1.mask(data.x1.between(0.3, 0.7), 1.0)
    result = hte_test("y ~ treat | x1", data, "zero", method=LeeWhang(0.1, (0, 1)))
    assert np.isfinite(result.statistic)
    assert float(result.notes[0].split()[2].rstrip("%")) == pytest.approx(31, abs=2)
    assert "x1 = 1" in result.notes[1]


@pytest.mark.parametrize(
    "terms, method, message",
    [
        ("a + b + s", LeeWhang(), 'has 3.*method="auto"'),
        ("1", LeeWhang(), "has 0"),
        ("a + g", LeeWhang(), "'g' has 3 levels"),
        ("a + b", LeeWhang(1.0), "is a dict"),
        ("a", LeeWhang({"age": 1}), "names 'age'"),
        ("b", LeeWhang(1e-6), "widen bandwidth"),
        ("a", LeeWhang(contact_set=True), "one-sided"),
    ],
)
def test_refusals(frame, terms, method, message):
    with pytest.raises(hte.HTEError, match=message):
        hte_test(f"y ~ w | {terms}", frame, "zero", method=method)
