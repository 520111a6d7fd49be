"""Owusu's simulations, and our default for two covariates. studies/replication.py runs them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from harness import Runner, flagged, labelled, publish, rate
from numpy.random import Generator
from papers import PAGE, beside, call
from scipy.special import expit, ndtr

import hte
from hte.datasets import simulate

ONE = "y ~ treat | x1 || cluster + exposure"
TWO = "y ~ treat | x1 + x2 || cluster + exposure"
REPS = 1_000

# By clusters and β1: Tables 6 (normal) and 9 (bootstrap), or for 50 clusters Table 11.
S1 = {
    (150, 0.0): (0.044, 0.046),
    (150, 0.1): (0.140, 0.163),
    (150, 0.2): (0.603, 0.649),
    (150, 0.3): (0.964, 0.967),
    (50, 0.0): (0.094, 0.052),
}
# By clusters and β0: Tables 7 (normal), 8 (no covariances) and 10 (bootstrap), or Table 11.
S2 = {
    (150, 0.0): (0.036, 0.011, 0.050),
    (150, 0.05): (0.119, 0.059, 0.117),
    (150, 0.1): (0.527, 0.434, 0.414),
    (150, 0.15): (0.950, 0.926, 0.820),
    (50, 0.0): (0.050, None, 0.055),
}
# With four equal levels, S1's standard error grows by this if each covariance is counted twice.
COUNTED_TWICE = 1.218


def rule(data: pd.DataFrame, kappa: float, covariate: str = "x1") -> float:
    """(23): κ sd C^(-2/7), with C the number of clusters."""
    return kappa * data[covariate].std() * data["cluster"].nunique() ** (-2 / 7)


def s1_sample(rng: Generator, clusters: int, beta: float) -> dict[str, float]:
    data = simulate("interference", 10 * clusters, rng, beta0=1, beta1=beta)
    method = hte.Owusu(rule(data, 2), inference="bootstrap")
    (test,) = call(ONE, data, "exposure", method=method, n_boot=399, seed=rng)
    return {
        "normal": test.details["normal_pvalue"],
        "normal, S1 / 1.218": ndtr(-test.statistic / COUNTED_TWICE),
        "bootstrap": test.pvalue,
    }


def s2_sample(rng: Generator, clusters: int, beta: float) -> dict[str, float]:
    data = simulate("interference", 10 * clusters, rng, beta0=beta, beta1=1)
    methods = {
        "normal, κ = 2": hte.Owusu(rule(data, 2)),
        "no covariances, κ = 2": hte.Owusu(rule(data, 2), covariances=False),
        "bootstrap, κ = 1": hte.Owusu(rule(data, 1), inference="bootstrap"),
    }
    return {
        name: call(ONE, data, "constant", method=method, n_boot=399, seed=rng).pvalue
        for name, method in methods.items()
    }


def rejections(run: Runner, name: str, slope: str, sample: Callable, table: dict) -> None:
    cells = {f"{name} {c} {b}": partial(sample, clusters=c, beta=b) for c, b in table}
    runs, rows = run(cells, REPS), []
    for ((clusters, beta), printed), found in zip(table.items(), runs.values(), strict=True):
        shown = [
            "" if paper is None else beside(paper, rate(found[column]), power=beta > 0)
            for paper, column in zip(printed, found, strict=True)
        ]
        rows.append([f"{clusters}", labelled(f"{beta:g}", found), *shown])
    publish(PAGE, name, ["clusters", slope, *found], rows)


def owusu_s1(run: Runner) -> None:
    table = {design: (normal, normal, drawn) for design, (normal, drawn) in S1.items()}
    rejections(run, "owusu-s1", "β1", s1_sample, table)


def owusu_s2(run: Runner) -> None:
    rejections(run, "owusu-s2", "β0", s2_sample, S2)


# Section 4.2. Table 1's figures, and Table 2's S1 and S2 by bandwidth, are from one sample.
TABLE_1 = {"se of x1": 0.016, "p of treat:x1": 0.190, "p of treat:exposure": 0.328}
TABLE_2 = {
    0.195: (6.705, 67.266),
    0.232: (5.205, 51.36),
    0.296: (3.963, 34.47),
    0.371: (3.345, 23.206),
}


def wave_sample(rng: Generator) -> dict[str, float]:
    import statsmodels.formula.api as smf

    def effect(data: pd.DataFrame) -> pd.Series:
        return 30 * np.cos(2 * 3.142 * data["x1"]) * (data["exposure"] ** 2 - data["exposure"])

    data = simulate("interference", 600, rng, effect=effect)
    linear = smf.ols("y ~ treat * (x1 + exposure)", data)
    fit = linear.fit(cov_type="cluster", cov_kwds={"groups": data["cluster"]})
    found = {"se of x1": fit.bse["x1"]}
    found |= {f"p of {term}": fit.pvalues[term] for term in ("treat:x1", "treat:exposure")}
    for h in TABLE_2:
        result = call(ONE, data, method=hte.Owusu(h))
        found[f"S1, h = {h}"] = result["exposure"].statistic
        found[f"S2, h = {h}"] = result["constant"].statistic
    return found


def owusu_wave(run: Runner) -> None:
    found = run({"wave": wave_sample}, 200)["wave"]
    printed = [("1", name, value) for name, value in TABLE_1.items()]
    printed += [("2", f"S{k + 1}, h = {h}", TABLE_2[h][k]) for k in (0, 1) for h in TABLE_2]
    rows = []
    for table, name, paper in printed:
        low, median, high = found[name].quantile([0.025, 0.5, 0.975])
        ours = flagged(f"{median:.3g}", not low <= paper <= high)
        rows.append([table, name, f"{paper:.3g} / {ours}", f"{low:.3g} to {high:.3g}"])
    publish(PAGE, "owusu-wave", ["table", "figure", "paper / our median", "our middle 95%"], rows)


def two_covariates(rng: Generator, beta0: float, beta1: float) -> pd.DataFrame:
    """Appendix A.4: 200 clusters of ten, with three or four treated."""
    cluster, treated = np.repeat(np.arange(200), 10), rng.integers(3, 5, 200)
    treat = (rng.random((200, 10)).argsort(axis=1) < treated[:, None]).ravel().astype(int)
    (x1, x2), exposure = rng.random((2, 2_000)), treated[cluster] / 10
    y = treat * (beta0 * (x1 + x2) + beta1 * exposure) + 0.1 * rng.normal(size=2_000)
    return pd.DataFrame(
        {"y": y, "treat": treat, "x1": x1, "x2": x2, "cluster": cluster, "exposure": exposure}
    )


# By table, null, β0 and β1.
TABLES_12_13 = {
    ("12", "exposure", 1, 0): 0.053,
    ("12", "exposure", 1, 0.5): 0.444,
    ("13", "constant", 0, 1): 0.097,
    ("13", "constant", 0.5, 1): 1.0,
}


def two_sample(rng: Generator, null: str, beta0: float, beta1: float) -> dict[str, float]:
    data = two_covariates(rng, beta0, beta1)
    bandwidths = {
        "5 sd N^(−2/7), as printed": dict(5 * data[["x1", "x2"]].std() * len(data) ** (-2 / 7)),
        "5 sd C^(−2/7)": {name: rule(data, 5, name) for name in ("x1", "x2")},
        "our default": None,
    }
    return {
        name: call(TWO, data, null, method=hte.Owusu(h)).pvalue for name, h in bandwidths.items()
    }


def owusu_two(run: Runner) -> None:
    cells = {
        f"{null} {beta0} {beta1}": partial(two_sample, null=null, beta0=beta0, beta1=beta1)
        for _, null, beta0, beta1 in TABLES_12_13
    }
    runs, rows = run(cells, 500), []
    for (design, paper), found in zip(TABLES_12_13.items(), runs.values(), strict=True):
        table, null, beta0, beta1 = design
        power = bool(beta0 and beta1)
        what = f"{'power' if power else 'size'} of {'S1' if null == 'exposure' else 'S2'}"
        *theirs, default = (rate(found[column]) for column in found)
        shown = [beside(paper, ours, power) for ours in theirs]
        rows.append([table, labelled(what, found), *shown, f"{default:.3f}"])
    publish(PAGE, "owusu-two", ["table", "rate", *found], rows)


def four_levels(rng: Generator) -> pd.DataFrame:
    return simulate("interference", 1_500, rng).assign(x2=rng.random(1_500))


def unequal(rng: Generator) -> pd.DataFrame:
    cluster = np.repeat(np.arange(80), rng.integers(5, 26, 80))
    exposure, n = rng.choice([0.3, 0.5, 0.7], 80)[cluster], len(cluster)
    x1, noise = rng.normal(size=(2, n))
    treat = (rng.random(n) < exposure).astype(int)
    columns = {"y": 0.3 * x1 + treat + rng.lognormal(sigma=0.75, size=n), "treat": treat}
    return pd.DataFrame(
        columns | {"x1": x1, "x2": 0.5 * x1 + noise, "cluster": cluster, "exposure": exposure}
    )


def binary(rng: Generator) -> pd.DataFrame:
    cluster = np.repeat(np.arange(100), 12)
    exposure = rng.choice([0.3, 0.6], 100)[cluster]
    x1, x2 = rng.exponential(size=1_200), rng.random(1_200)
    treat = (rng.random(1_200) < exposure).astype(int)
    y = (rng.random(1_200) < 0.8 * expit(0.5 * x1 + x2 - 1.5) + 0.1 * treat).astype(int)
    return pd.DataFrame(
        {"y": y, "treat": treat, "x1": x1, "x2": x2, "cluster": cluster, "exposure": exposure}
    )


NULL_DESIGNS = {"four levels": four_levels, "unequal": unequal, "binary": binary}


def default_sample(rng: Generator, design: str) -> dict[str, float]:
    result = call(TWO, NULL_DESIGNS[design](rng), method="owusu")
    return {"S1": result["exposure"].pvalue, "S2": result["constant"].pvalue}


def owusu_default(run: Runner) -> None:
    runs = run({name: partial(default_sample, design=name) for name in NULL_DESIGNS}, REPS)
    rows = [
        [labelled(name, found), *(flagged(f"{r:.3f}", r > 0.08) for r in found.apply(rate))]
        for name, found in runs.items()
    ]
    publish(PAGE, "owusu-default", ["design", "size of S1", "size of S2"], rows)


PARTS = (owusu_wave, owusu_s1, owusu_s2, owusu_two, owusu_default)
