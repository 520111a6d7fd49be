from itertools import combinations, product

import numpy as np
import pytest

import hte
from hte import Owusu, hte_test
from hte.datasets import simulate

FORMULA, H, GRID = "y ~ treat | x1 || cluster + exposure", 0.3, np.linspace(0.1, 0.9, 60)
DX = np.gradient(GRID) * np.r_[0.5, np.ones(58), 0.5]
U = np.linspace(-0.5, 0.5, 2_001)


def kernel(u):
    return 1.5 * (1 - 4 * u**2) * (np.abs(u) <= 0.5)


def rho0(t):
    return np.array([kernel(U) @ kernel(U + each) for each in np.ravel(t)]).reshape(np.shape(t)) / (
        kernel(U) @ kernel(U)
    )


RHO0, NEAR = rho0(np.linspace(-0.995, 0.995, 200)), rho0((GRID[:, None] - GRID) / H)


def covariance(r):
    r = r * RHO0
    return 2 * np.mean(2 / np.pi * (np.sqrt(1 - r**2) + r * np.arcsin(r) - 1))


def estimates(x, treat, y, level, size):
    """τ of (10) and ρ2 for each level, on the grid."""
    tau, rho, k = [], [], kernel((GRID[:, None] - x) / H)
    for each in np.unique(level):
        means, variances = [], []
        for t in (0, 1):
            weight = k * (level == each) * (treat == t) / size
            mean = weight @ y / weight.sum(axis=1)
            spread = weight @ y**2 / weight.sum(axis=1) - mean**2
            means.append(mean)
            variances.append(
                len(y) * H * 1.2 * spread * (weight / size).sum(axis=1) / weight.sum(axis=1) ** 2
            )
        tau.append(means[1] - means[0])
        rho.append(sum(variances))
    return tau, rho


def t1(tau, rho, n):
    pairs = combinations(range(len(tau)), 2)
    return sum(
        DX
        @ (np.sqrt(n) * np.abs(tau[k] - tau[j]) / np.sqrt(rho[k] + rho[j]) - np.sqrt(2 / np.pi / H))
        for k, j in pairs
    )


def t2(tau, rho, n, near=NEAR):
    total = 0
    for t, r in zip(tau, rho, strict=True):
        variance = r[:, None] + r - 2 * np.sqrt(np.outer(r, r)) * near + np.eye(60)
        excess = np.sqrt(n) * np.abs(t[:, None] - t) / np.sqrt(variance) - np.sqrt(2 / np.pi / H)
        total += DX @ (excess * (1 - np.eye(60))) @ DX / 2
    return total


def columns(data):
    sizes = data.groupby("cluster").y.transform("size")
    return [column.to_numpy() for column in (data.x1, data.treat, data.y, data.exposure, sizes)]


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_statistics_with_equal_and_unequal_clusters(share):
    data = simulate("interference", beta0=0.05, beta1=0.1).sample(frac=share, random_state=0)
    tau, rho = estimates(*columns(data))
    first = 0
    for (i, j), (k, m) in product(combinations(range(4), 2), repeat=2):
        shared = rho[i] * ((i == k) - (i == m)) + rho[j] * ((j == m) - (j == k))
        first += DX @ [
            covariance(r) for r in shared / np.sqrt((rho[i] + rho[j]) * (rho[k] + rho[m]))
        ]
    second = covariance(1) * sum(DX @ (r * ((r[:, None] + r) ** -0.5 @ DX) ** 2) for r in rho)
    result = hte_test(FORMULA, data, method=Owusu(H, (0.1, 0.9)))
    assert result["exposure"].statistic == pytest.approx(
        t1(tau, rho, len(data)) / np.sqrt(first), abs=1e-3
    )
    assert result["constant"].statistic == pytest.approx(
        t2(tau, rho, len(data)) / np.sqrt(second), abs=1e-3
    )


def test_s2_without_covariances():
    data = simulate("interference", beta0=0.05, beta1=0.1)
    tau, rho = estimates(*columns(data))
    whole, plain = (
        hte_test(FORMULA, data, method=Owusu(H, (0.1, 0.9), covariances=each))
        for each in (True, False)
    )
    assert plain["constant"].statistic / whole["constant"].statistic == pytest.approx(
        t2(tau, rho, len(data), near=0) / t2(tau, rho, len(data)), rel=1e-3
    )
    assert plain["exposure"] == whole["exposure"]


def test_bootstraps_against_plain_loops():
    data = simulate("interference", 800, beta0=0.03, beta1=0.1)
    x, treat, y, level, size = columns(data)
    rng, first, second, centre = np.random.default_rng(0), [], [], np.zeros(800)
    for rows in data.groupby(["exposure", "treat"]).indices.values():
        centre[rows] = np.average(y[rows], weights=kernel((x.mean() - x[rows]) / H))
    for _ in range(600):
        rows = (10 * rng.integers(0, 80, 80)[:, None] + np.arange(10)).ravel()
        first.append(t1(*estimates(x[rows], treat[rows], y[rows], level, size), 800))
        flipped = centre + (y - centre) * rng.choice([-1, 1], 80)[data.cluster]
        second.append(t2(*estimates(x, treat, flipped, level, size), 800))
    observed = estimates(x, treat, y, level, size)
    result = hte_test(FORMULA, data, method=Owusu(H, (0.1, 0.9), "bootstrap"), n_boot=2_999)
    assert result["exposure"].pvalue == pytest.approx(
        np.mean(first >= t1(*observed, 800)), abs=0.06
    )
    assert result["constant"].pvalue == pytest.approx(
        np.mean(second >= t2(*observed, 800)), abs=0.06
    )


@pytest.mark.parametrize("inference", ["asymptotic", "bootstrap"])
def test_two_covariates_and_holms_rule(inference):
    data = simulate("interference", 3_000, beta0=0.5)
    data = data.assign(x2=np.random.default_rng(0).random(3_000), exposure=data.exposure > 0.45)
    formula = "y ~ treat | x1 + x2 || cluster + exposure"
    assert (
        hte_test(formula, data, method=Owusu(inference=inference), n_boot=99).source == "covariates"
    )


def test_the_default_bandwidths():
    data = simulate("interference").assign(x2=np.random.default_rng(1).normal(size=1_500))
    one, two = (
        hte_test(FORMULA.replace("x1", terms), data, "exposure", method="owusu")
        for terms in ("x1", "x1 + x2")
    )
    assert one["exposure"].details["bandwidth"] == pytest.approx(
        5 * data.x1.std() * 1_500 ** (-2 / 7)
    )
    fewest = data.groupby(["exposure", "treat"]).size().min()
    assert two["exposure"].details["bandwidth"] == pytest.approx(
        dict(data[["x1", "x2"]].std() * np.sqrt(720 / fewest))
    )
    assert not two.notes


def test_a_large_confounded_sample_with_two_covariates():
    data = simulate("confounded", 3_000)
    result = hte_test("y ~ treat | x1 + x2", data, "constant", method="owusu")
    assert result["constant"].details["bandwidth"] == pytest.approx(
        dict(3 * data[["x1", "x2"]].std() * 3_000 ** (-1 / 7))
    )
    assert any("compares unlike rows" in note for note in result.notes)


def test_thin_windows_are_noted():
    data = simulate("interference")
    rows = [
        (np.abs(cell.x1 - point) < 0.05).sum()
        for _, cell in data.groupby(["exposure", "treat"])
        for point in GRID
    ]
    result = hte_test(FORMULA, data, method=Owusu(0.1, (0.1, 0.9)))
    assert f"holds only {int(np.median(rows))} rows" in result.notes[-1]


def test_cluster_effects_are_noted():
    plain, varied = (
        hte_test(FORMULA, simulate("interference", cluster_sd=sd), method="owusu")
        for sd in (0, 0.08)
    )
    assert not plain.notes and "series" in varied.notes[0]


def test_refusals():
    data = simulate("interference")
    with pytest.raises(hte.DataError, match="a few levels"):
        hte_test(FORMULA, data.assign(exposure=data.cluster / 150), method="owusu")
    with pytest.raises(hte.DataError, match="one exposure level in each cluster"):
        hte_test(
            FORMULA,
            data.assign(exposure=data.index % 2),
            "exposure",
            method=Owusu(inference="bootstrap"),
        )
