"""Doses and cut-offs: size, coverage, power and cost (studies/results/doses_and_cutoffs.md)."""

import os
import re
import time
import tracemalloc
import warnings
from collections.abc import Callable, Mapping
from dataclasses import astuple
from functools import cache, partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import real_tables
import speed
from numpy.polynomial.polynomial import polyval
from numpy.random import Generator
from scipy import stats

import hte

PAGE = "../studies/results/doses_and_cutoffs.md"
REPS, REAL_REPS, POWER_REPS, DRAWS = 200, 600, 200, 199
MOST_SIZE, LEAST_COVERAGE = 0.075, 0.92
DOSE_ROWS, CUTOFF_ROWS = 600, 1_000
Numbers = dict[str, float]


def usual_pvalue(y: pd.Series, tested: np.ndarray, others: np.ndarray, weight=1.0) -> float:
    """The interacted regression's robust (HC1) Wald test of the columns `tested`."""
    root = np.sqrt(weight * np.ones(len(y)))
    others, tested, y = others * root[:, None], tested * root[:, None], y.to_numpy() * root
    both = np.column_stack([tested, y])
    both = both - others @ np.linalg.lstsq(others, both, rcond=None)[0]
    axes, sizes, _ = np.linalg.svd(both[:, :-1], full_matrices=False)
    axes = axes[:, sizes > 1e-8 * np.sqrt(len(y))]
    (rows, k), score = axes.shape, axes.T @ both[:, -1]
    parts, df = axes * (both[:, -1] - axes @ score)[:, None], rows - k - others.shape[1]
    wald = score @ np.linalg.pinv(parts.T @ parts * rows / max(df, 1)) @ score
    return float(stats.f.sf(wald / max(k, 1), max(k, 1), max(df, 1)))


def columns_of(data: pd.DataFrame) -> np.ndarray:
    """The covariates x0, x1, ..., as standardised numbers and dummies."""
    x = pd.get_dummies(data.filter(regex=r"^x\d"), drop_first=True).to_numpy(float)
    x = x[:, np.ptp(x, axis=0) > 0]
    return (x - x.mean(axis=0)) / x.std(axis=0)


def covariates(rng: Generator, n: int) -> pd.DataFrame:
    x0, x1 = rng.normal(size=(2, n))
    return pd.DataFrame({"x0": x0, "x1": x1, "x2": rng.integers(0, 2, n)})


def scored(result: hte.Result, truth: float) -> Numbers:
    covered = result.ate.conf_low <= truth <= result.ate.conf_high
    return {test.null: test.pvalue for test in result} | {"covered": covered}


def call(rng: Generator, formula: str, data: pd.DataFrame, nulls: list[str], **options):
    terms = " + ".join(data.filter(regex=r"^x\d"))
    formula = f"{formula} | {terms}" + " || site" * ("site" in data)
    seed = int(rng.integers(2**32))
    return hte.hte_test(formula, data, nulls, n_boot=DRAWS, seed=seed, progress=False, **options)


# Doses. Each design turns a normal index, which follows x0 and x2, into a dose and its response.

DOSES: dict[str, tuple[Callable, Callable]] = {
    "a square": (lambda u: 4 + u, lambda dose: 0.2 * dose**2),
    "a skewed dose": (lambda u: np.exp(0.7 * u), lambda dose: 1.5 * np.log(dose)),
    "many zeros": (lambda u: np.maximum(u, 0), lambda dose: (dose > 0) + 0.3 * dose),
    "five levels": (lambda u: np.clip(np.round(u + 2), 0, 4), lambda dose: 2 * np.sqrt(dose)),
}


def index(rng: Generator, data: pd.DataFrame) -> pd.Series:
    return 0.7 * data.x0 + 0.5 * (data.x2 - 0.5) + rng.normal(size=len(data))


@cache
def average_slope(design: str) -> float:
    """E Cov(dose, response | x) / E Var(dose | x), from two doses at each of many x."""
    rng, (dose_of, response) = np.random.default_rng(0), DOSES[design]
    data = covariates(rng, 1_000_000)
    first, second = dose_of(index(rng, data)), dose_of(index(rng, data))
    gap = first - second
    return float(gap @ (response(first) - response(second)) / (gap @ gap))


def usual_for_dose(data: pd.DataFrame) -> Numbers:
    x, dose = columns_of(data), (data.dose - data.dose.mean()).to_numpy()[:, None]
    return {"usual": usual_pvalue(data.y, dose * x, np.hstack([dose**0, dose, x]))}


def curved(design: str, rng: Generator, rows: int = DOSE_ROWS, skewed: bool = False) -> Numbers:
    data, (dose_of, response) = covariates(rng, rows), DOSES[design]
    data["dose"] = dose_of(index(rng, data))
    error = rng.normal(size=rows)
    if skewed:
        error = (rng.exponential(size=rows) - 1) * (0.5 + 0.5 * data.dose)
    data["y"] = data.x0 + 0.5 * data.x1 + data.x2 + response(data.dose) + error
    result = call(rng, "y ~ Dose(dose)", data, ["constant"])
    table = result.subgroups()
    table = {"table": table.pvalue_average.min()}
    return scored(result, average_slope(design)) | table | usual_for_dose(data)


def no_response(kind: str, rng: Generator) -> Numbers:
    """No effect at all, so every null is true and the nulls of sign are at their edge."""
    data, options = covariates(rng, DOSE_ROWS), {}
    confounder, error = rng.normal(size=(2, DOSE_ROWS))
    data["dose"] = np.exp(0.5 * index(rng, data))
    if kind == "40 clusters":
        data["site"] = site = np.arange(DOSE_ROWS) % 40
        data["dose"], error = (
            rng.exponential(size=40)[site],
            error + 0.5 * rng.normal(size=40)[site],
        )
    if kind == "weights and strata":
        data["block"], data["weight"] = np.arange(DOSE_ROWS) % 60, rng.uniform(0.3, 3, DOSE_ROWS)
        level = rng.normal(size=60)[data.block]
        data["dose"], error = data.dose + level, error + level
        options = {"strata": "block", "weights": "weight"}
    if "instrument" in kind:
        offer = 0.5 * data.x0 + rng.normal(size=DOSE_ROWS)
        data["offer"] = 1 * (offer > 0) if "0/1" in kind else offer / 2
        data["dose"] += 1.5 * data.offer * (1 + 0.5 * data.x2) + confounder
        error, options = error + confounder, {"instrument": "offer"}
    data["y"] = data.x0 + 0.5 * data.x1 + data.x2 + error
    nulls = ["zero", "constant", "nonnegative"]
    return scored(call(rng, "y ~ Dose(dose)", data, nulls, **options), 0)


def one_group_flat(rng: Generator) -> Numbers:
    """Those with x2 = 1 take high doses to no effect. The others' response rises ever faster."""
    data = covariates(rng, DOSE_ROWS)
    data["dose"] = rng.uniform(0, 3, DOSE_ROWS) + data.x2
    data["y"] = data.x0 + (1 - data.x2) * data.dose**2 + rng.normal(size=DOSE_ROWS)
    return {"nonnegative": call(rng, "y ~ Dose(dose)", data, ["nonnegative"]).pvalue}


def real_dose(rng: Generator) -> Numbers:
    """The dose follows a real table's covariates, and its effect levels off."""
    data = real_tables.draw(rng)
    x = columns_of(data).sum(axis=1)
    follows = np.clip(x / (x.std() or 1), -3, 3)
    data["dose"] = np.exp(0.5 * (follows + rng.normal(size=len(data))))
    data["y"] += 4 * data.y.std() * (1 - np.exp(-data.dose))
    found = call(rng, "y ~ Dose(dose)", data, ["constant"])
    return {"constant": found.pvalue} | usual_for_dose(data)


def dose_power(confounded: bool, rng: Generator) -> Numbers:
    """A straight response, under which the usual test holds its size."""
    data = covariates(rng, DOSE_ROWS)
    data["dose"] = index(rng, data) if confounded else rng.normal(size=DOSE_ROWS)
    error = rng.normal(size=DOSE_ROWS)
    data["y"] = data.x0 + 0.5 * data.x1 + data.x2 + data.dose * (0.5 + 0.12 * data.x0) + error
    found = call(rng, "y ~ Dose(dose)", data, ["constant"])
    return {"constant": found.pvalue} | usual_for_dose(data)


# Cut-offs. The two curves are the quintics of Calonico, Cattaneo and Titiunik (2014), less their
# jumps: one fitted to Lee's elections, and a sharply bent one to Ludwig and Miller's Head Start.

LEE = (0, 1.27, 7.18, 20.21, 21.54, 7.33), (0, 0.84, -3.00, 7.99, -9.01, 3.56)
HEAD_START = (0, 2.30, 3.28, 1.45, 0.23, 0.03), (0, 18.49, -54.81, 74.30, -45.02, 9.83)
NOISE = 0.1295
CUTOFFS = (
    "Lee's curve",
    "Head Start's curve",
    "covariates that follow it and bend it",
    "fuzzy",
    "50 clusters",
    "40 values",
    "200 rows",
)


def at_a_cutoff(kind: str, rng: Generator) -> pd.DataFrame:
    n = 200 if kind == "200 rows" else CUTOFF_ROWS * (1 + 2 * (kind == "fuzzy"))
    data, score = covariates(rng, n), 2 * rng.beta(2, 4, n) - 1
    score = (np.floor(20 * score) + 0.5) / 20 if kind == "40 values" else score
    below, above = HEAD_START if "Head" in kind else LEE
    trend, error = np.where(score < 0, polyval(score, below), polyval(score, above)), 0
    data["score"], data["treat"] = score, 1 * (score >= 0)
    if "bend" in kind:
        data["x0"] += 2 * score
        trend = trend * (1 + 0.5 * data.x2) + 0.3 * score * data.x0
    if kind == "fuzzy":
        keen = rng.normal(size=n)
        data["treat"], error = 1 * (keen + 2.4 * data.treat > 1.2), 0.5 * keen
    if kind == "50 clusters":
        data["site"] = site = rng.integers(50, size=n)
        error = 0.5 * rng.normal(size=(50, 2))[site, data.treat]
    return data.assign(y=trend + NOISE * (0.5 * data.x0 + error + rng.normal(size=n)))


def usual_for_cutoff(data: pd.DataFrame, result: hte.Result, cutoff: float = 0) -> Numbers:
    """Local lines at the same bandwidth, with every term times the covariates."""
    u = ((data.score - cutoff) / result.bandwidth).to_numpy()
    data, u = data[np.abs(u) < 1], u[np.abs(u) < 1, None]
    x, side = np.hstack([u**0, columns_of(data)]), 1.0 * (u >= 0)
    others = np.hstack([side, x, u * x, side * u * x])
    return {"usual": usual_pvalue(data.y, side * x[:, 1:], others, 1 - np.abs(u[:, 0]))}


def no_jump(kind: str, rng: Generator) -> Numbers:
    data = at_a_cutoff(kind, rng)
    nulls = ["zero", "constant", "nonnegative"]
    result = call(rng, "y ~ treat", data, nulls, running="score")
    plain = kind not in ("fuzzy", "50 clusters")
    return scored(result, 0) | (usual_for_cutoff(data, result) if plain else {})


def real_cutoff(rng: Generator) -> Numbers:
    """An invented cut-off in a real column of 30 values or more, between its outer thirds."""
    while True:
        data = real_tables.draw(rng, rows=2_000)
        numbers = data.drop(columns="y").select_dtypes(float)
        if data.shape[1] > 2 and (many := [c for c in numbers if numbers[c].nunique() >= 30]):
            break
    data = data.rename(columns={many[0]: "score"})
    cutoff = float(data.score.quantile(rng.uniform(1 / 3, 2 / 3)))
    data["treat"] = 1 * (data.score >= cutoff)
    result = call(rng, "y ~ treat", data, ["constant"], running="score", cutoff=cutoff)
    warned = {"warned": any(re.search("pile up|jumps at|Few values", n) for n in result.notes)}
    return scored(result, 0) | usual_for_cutoff(data, result, cutoff) | warned


def cutoff_power(rng: Generator) -> Numbers:
    data = at_a_cutoff("Lee's curve", rng)
    data["y"] += data.treat * (0.04 + 0.08 * data.x0)
    result = call(rng, "y ~ treat", data, ["constant"], running="score")
    return {"constant": result.pvalue} | usual_for_cutoff(data, result)


# The tables

COLUMNS = {
    "constant": "constant",
    "usual": "the usual test",
    "table": "any subgroup unlike the average",
    "zero": "zero",
    "nonnegative": "nonnegative",
    "covered": "coverage",
}


def publish(name: str, runs: Mapping[str, pd.DataFrame], most: float = MOST_SIZE) -> None:
    """In percent. Our misses are in bold."""

    def cell(run: pd.DataFrame, key: str) -> str:
        if key not in run:
            return ""
        share = (
            run[key].dropna().astype(float).mean() if key == "covered" else harness.rate(run[key])
        )
        missed = share < LEAST_COVERAGE if key == "covered" else share > most and key != "usual"
        return harness.flagged(f"{100 * share:.1f}", missed)

    keys = [key for key in COLUMNS if any(key in run for run in runs.values())]
    rows = [
        [harness.labelled(label, run), f"{len(run)}", *(cell(run, key) for key in keys)]
        for label, run in runs.items()
    ]
    harness.publish(PAGE, name, ["design", "replications", *map(COLUMNS.get, keys)], rows)


def doses(run: harness.Runner) -> None:
    cells = {design: partial(curved, design) for design in DOSES}
    cells["a skewed dose, skewed errors that grow with it"] = partial(
        curved, "a skewed dose", skewed=True
    )
    cells["a square, 60 rows"] = partial(curved, "a square", rows=60)
    kinds = ("40 clusters", "weights and strata", "a 0/1 instrument", "a numeric instrument")
    cells |= {f"no effect, {kind}": partial(no_response, kind) for kind in kinds}
    publish("doses", run(cells | {"one group flat, the other curved": one_group_flat}, REPS))


def cutoffs(run: harness.Runner) -> None:
    publish("cutoffs", run({kind: partial(no_jump, kind) for kind in CUTOFFS}, REPS))


def real(run: harness.Runner) -> None:
    publish("real doses", run({"a dose that levels off": real_dose}, REAL_REPS), 0.07)
    runs = run({"an invented cut-off": real_cutoff}, REAL_REPS)
    for found in list(runs.values()):
        runs["those on which no check warned"] = found[found["warned"].eq(False)]
    publish("real cutoffs", runs, 0.08)


def power(run: harness.Runner) -> None:
    cells = {
        "a random dose": partial(dose_power, False),
        "a confounded dose": partial(dose_power, True),
        "a cut-off on Lee's curve": cutoff_power,
    }
    publish("power", run(cells, POWER_REPS), most=1)


def references(_: harness.Runner) -> None:
    """Against rdrobust, on files in the folder $CUTOFFS. The results page says where they are."""
    from rdrobust import rdrobust

    warnings.simplefilter("ignore")
    rows = []
    for name, y, x in (
        ("senate", "vote", "margin"),
        ("mps", "ln.net", "margin"),
        ("granzier", "y", "x"),
    ):
        data = pd.read_csv(Path(os.environ["CUTOFFS"]) / f"rd_{name}.csv").dropna(subset=[y, x])
        test = partial(hte.hte_test, f"{y} ~ I({x} >= 0)", data, "average", running=x)
        width = float(rdrobust(data[y], data[x]).bws.iloc[0, 0])
        fit, ours = rdrobust(data[y], data[x], h=width, rho=1, vce="hc2"), test(bandwidth=width).ate
        theirs = hte.Estimate(fit.coef.iloc[0, 0], fit.se.iloc[2, 0], *fit.ci.iloc[2])
        for package, own, found in (("hte", test().bandwidth, ours), ("rdrobust", width, theirs)):
            rows.append([name, package, *(f"{each:.4g}" for each in (own, *astuple(found)))])
    header = ["file", "package", "bandwidth", "estimate", "standard error", "low", "high"]
    harness.publish(PAGE, "references", header, rows)


def cost(_: harness.Runner) -> None:
    """A million rows of ten covariates, with the default tests: CPU time, then peak memory."""
    warnings.simplefilter("ignore", hte.HTEWarning)
    data, rng = speed.experiment(speed.MILLION), np.random.default_rng(1)
    data["score"] = np.abs(rng.normal(size=len(data))) * (2 * data.w - 1)
    data["dose"] = data.w + rng.normal(size=len(data))
    test = partial(hte.hte_test, data=data, progress=False)
    calls = {
        "two arms": partial(test, speed.FORMULA),
        "a dose": partial(test, f"y ~ Dose(dose) | {speed.TERMS}"),
        "a cut-off": partial(test, speed.FORMULA, running="score"),
        "a cut-off, every row inside": partial(test, speed.FORMULA, running="score", bandwidth=10),
    }
    found = []
    for work in calls.values():
        tracemalloc.start()
        start = time.process_time()
        work()
        found.append([time.process_time() - start, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
    rows = []
    for label, own in zip(calls, np.array(found), strict=True):
        ratios = [harness.flagged(f"{each:.2f}", each > 2) for each in own / found[0]]
        rows.append([label, f"{own[0]:.1f}", ratios[0], f"{own[1]:.0f}", ratios[1]])
    harness.publish(PAGE, "cost", ["design", "CPU (s)", "ratio", "memory (MB)", "ratio"], rows)


if __name__ == "__main__":
    parts = doses, cutoffs, real, power, references, cost
    harness.main(__doc__, {part.__name__: part for part in parts})
