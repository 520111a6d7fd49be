"""Size, coverage and power where options meet, for docs/calibration.md.

One design has a switch for each feature. The effect varies by site, by cluster and by row, but
averages zero at every x in the population that the call is about.
"""

from collections.abc import Collection
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from calibration import PAGE
from harness import Runner, flagged, labelled, main, publish, rate, refusals
from numpy.random import Generator
from scipy.special import expit

import hte

FEATURES = (
    "strata",
    "clusters",
    "weights",
    "confounding",
    "instrument",
    "by",
    "treated",
    "gaps",
    "skew",
    "small arm",
    "exposure",
    "shape",
)
NULLS = ["average", "zero", "constant", "nonnegative", "nonpositive"]
ROWS, SITES, CLUSTERS, CHANCE = 960, 6, 120, 0.45
PAIR_REPS, RERUN_REPS, MOST = 300, 1_000, 0.08


def draw(rng: Generator, on: Collection[str], slope: float = 0.0) -> pd.DataFrame:
    """A study with the features `on`. The mean effect at x is `slope` times x0."""
    n = 2 * ROWS if "weights" in on else ROWS
    cluster = np.arange(n) % CLUSTERS if "clusters" in on else np.arange(n)
    level, luck, share = rng.normal(size=(3, n))[:, cluster]
    x0, x1 = rng.uniform(-1.7, 1.7, n), rng.normal(size=n)
    sites = np.linspace(-1, 1, SITES)[:, None] * ("strata" in on)
    site, row = cluster % SITES, np.arange(n)
    chances = expit(sites + 0.6 * x0 * ("confounding" in on) - 1.5 * ("small arm" in on))
    z = rng.random(n) < chances[site, row]
    e = rng.normal(size=n)
    complier = rng.random(n) < (0.7 if "instrument" in on else 1)
    w = np.where(complier, z, e > 0.5)
    usual = np.average(sites + 0 * x0, axis=0, weights=chances if "treated" in on else None)
    effect = sites[site, 0] - usual + 0.3 * luck + 0.3 * rng.normal(size=n) + slope * x0
    error = (np.exp(e) - np.exp(0.5)) / 1.5 if "skew" in on else e
    if "shape" in on:  # the treated draw a prize of mean zero, and the controls are steady
        effect, error = effect + rng.lognormal(-0.72, 1.2, n) - 1, 0.3 * error
    high = 1 * (share > 0)
    y = sites[site, 0] + x0 + x1 / 2 + 0.4 * level + high / 2 * ("exposure" in on) + error
    data = pd.DataFrame(
        {"y": y + w * effect, "effect": w * effect, "w": 1 * w, "z": 1 * z, "x0": x0, "x1": x1}
        | {"site": site, "cluster": cluster, "high": high}
    )
    if "gaps" in on:
        data["x1"] = data["x1"].mask(rng.random(n) < expit(x1 - 1.5))
    if "weights" in on:  # sampling follows a covariate, the arm and the outcome
        sampled = 0.2 + 0.3 * (x0 > 0) + 0.3 * (z == (e > 0))
        data = data.assign(weight=1 / sampled)[rng.random(n) < sampled]
    return data


def call(on: Collection[str]) -> tuple[str, dict[str, Any]]:
    formula = "y ~ w | x0 + x1" + " || cluster" * ("clusters" in on or "exposure" in on)
    options = {
        "strata": ("strata", "site"),
        "weights": ("weights", "weight"),
        "instrument": ("instrument", "z"),
        "by": ("by", "x0"),
        "treated": ("target", "treated"),
        "gaps": ("missing", "keep"),
    }
    return formula + " + high" * ("exposure" in on), dict(options[f] for f in options if f in on)


Front = tuple[str, pd.DataFrame, dict[str, Any]]


def three_arms(rng: Generator, formula: str, data: pd.DataFrame) -> Front:
    """A third of the treated get another treatment, which adds x0 more."""
    other = (data["w"] == 1) & (rng.random(len(data)) < 1 / 3)
    return (
        formula,
        data.assign(w=data["w"] + other, y=data["y"] + other * data["x0"]),
        {"control": 0},
    )


def censored(rng: Generator, formula: str, data: pd.DataFrame) -> Front:
    """Four in five have the event, always before the horizon, so the effect's mean is kept."""
    time = 8 + np.clip(data["y"] - data["effect"], -4, 4) + data["effect"]
    time = time.where(rng.random(len(data)) < 0.8, np.inf)
    end = rng.exponential(30 * np.exp(0.3 * data["x0"] * data["w"]))
    data = data.assign(time=np.clip(time, 0, end), event=time <= end)
    return formula.replace("y", "Surv(time, event)", 1), data, {"horizon": 15}


def panel(rng: Generator, formula: str, data: pd.DataFrame) -> Front:
    """The outcome becomes the change between two years."""
    before = data.assign(unit=data.index, year=0, w=0, y=2 * data["w"] + rng.normal(size=len(data)))
    after = before.assign(year=1, w=data["w"], y=before["y"] + data["y"])
    return formula, pd.concat([before, after]), {"panel": ("unit", "year")}


FRONTS = {
    "three arms": (three_arms, {"instrument"}),
    "censored": (censored, {"shape"}),  # a long tail would pass the horizon
    "panel": (panel, {"instrument", "exposure"}),
}


def replicate(
    rng: Generator, on: Collection[str] | None, slope: float = 0.0, front: str = ""
) -> dict[str, float]:
    """With no features named, each is drawn with the chance CHANCE."""
    on = [f for f in FEATURES if rng.random() < CHANCE] if on is None else on
    if front:  # less the features that it refuses; a panel's effect is on the treated
        on = {*on, *["treated"] * (front == "panel")} - FRONTS[front][1]
    formula, options = call(on)
    nulls = ["constant", "nonnegative"] if slope else NULLS + ["exposure"] * ("exposure" in on)
    data = draw(rng, on, slope)
    if front:
        formula, data, more = FRONTS[front][0](rng, formula, data)
        options |= more
    result = hte.hte_test(formula, data, nulls, n_boot=199, seed=rng, progress=False, **options)
    result = result["1"] if front == "three arms" else result
    found = {test.null: test.pvalue for test in result}
    found |= {"covered": result.ate.conf_low <= 0 <= result.ate.conf_high}
    found |= {"warned": len(result._record.context.warnings) > 0}
    return {"exposure": 1.0} | found | {f"has {f}": f in on for f in FEATURES}


def _sizes(run: pd.DataFrame) -> dict[str, float]:
    exposed = run["exposure"][run["has exposure"].eq(1)]
    return {null: rate(run[null]) for null in NULLS} | {"exposure": rate(exposed)}


def _planted(run: Runner) -> pd.DataFrame:
    """It has no rows if --only leaves it out."""
    label, columns = "mixes, planted", [*NULLS, *(f"has {f}" for f in FEATURES)]
    tables = run({label: partial(replicate, on=None, slope=0.4)}, 1_000)
    return tables.get(label, pd.DataFrame(columns=columns))


def mixes(run: Runner) -> None:
    cells = {"mixes": partial(replicate, on=None)}
    (table,) = run(cells, 1_000).values()
    planted = _planted(run)
    rows = []
    for feature in ("all", *FEATURES):
        own, power = (
            t if feature == "all" else t[t[f"has {feature}"].eq(1)] for t in (table, planted)
        )
        covered = own["covered"].dropna().mean()
        rows.append(
            [feature, f"{len(own):,}"]
            + [flagged(f"{100 * r:.1f}", not 0.03 <= r <= 0.07) for r in _sizes(own).values()]
            + [flagged(f"{100 * covered:.1f}", covered < 0.92), f"{100 * own['warned'].mean():.1f}"]
            + [f"{100 * rate(power[null]):.0f}" for null in ("constant", "nonnegative")]
        )
    print(f"refused: {refusals(table)} and {refusals(planted)}")
    header = ["feature", "runs", "average", "zero", "const.", "nonneg.", "nonpos.", "exposure"]
    header += ["coverage", "warned", "power, const.", "power, nonneg."]
    publish(PAGE, "mixes", header, rows)


def fronts(run: Runner) -> None:
    """The mixes, behind each design that becomes a two-arm sample."""
    cells = {name: partial(replicate, on=None, front=name) for name in FRONTS}
    rows = []
    for label, table in run(cells, 500).items():
        sizes, covered = [rate(table[null]) for null in NULLS], table["covered"].dropna().mean()
        row = [flagged(f"{100 * r:.1f}", not 0.03 <= r <= 0.07) for r in sizes]
        rows.append([labelled(label, table), *row, flagged(f"{100 * covered:.1f}", covered < 0.93)])
    header = ["design", "average", "zero", "const.", "nonneg.", "nonpos.", "coverage"]
    publish(PAGE, "fronts", header, rows)


def pairs(run: Runner) -> None:
    """Each pair by itself, since other features can mask a fault."""
    cells = {", ".join(on): partial(replicate, on=on) for on in combinations(FEATURES, 2)}
    runs = run(cells, PAIR_REPS)
    doubtful = [
        label
        for label, t in runs.items()
        if np.nanmax(list(_sizes(t).values())) > MOST or t["covered"].mean() < 0.92
    ]
    again = run({f"{label}, again": cells[label] for label in doubtful}, RERUN_REPS)
    planted = _planted(run)
    rows = []
    for label, first in runs.items():
        tables = [first, *([again[f"{label}, again"]] if label in doubtful else [])]
        row = [label]
        for null in [*NULLS, "exposure"]:
            rates = [_sizes(t)[null] for t in tables]
            shown = " → ".join(f"{100 * r:.1f}" for r in rates)
            row.append("" if np.isnan(rates[0]) else flagged(shown, rates[-1] > MOST))
        covered = [t["covered"].dropna().mean() for t in tables]
        row.append(flagged(" → ".join(f"{100 * c:.1f}" for c in covered), covered[-1] < 0.92))
        power = planted[planted[[f"has {f}" for f in label.split(", ")]].eq(1).all(axis=1)]
        rows.append(
            row + [f"{100 * rate(power[null]):.0f}" for null in ("constant", "nonnegative")]
        )
    header = ["pair", "average", "zero", "const.", "nonneg.", "nonpos.", "exposure", "coverage"]
    publish(PAGE, "pairs", [*header, "power, const.", "power, nonneg."], rows)


def oversampled_harm(rng: Generator, harm: float) -> dict[str, float]:
    """Half of the sample is a group that is a twenty-first of the population."""
    g, w = rng.random((2, 2_000)) < 0.5
    x, e = rng.normal(size=(2, 2_000))
    data = {"y": x - harm * w * g + e, "w": w, "g": 1 * g, "x": x, "weight": np.where(g, 1, 20)}
    found = {}
    for name, weights in (("with", "weight"), ("without", None)):
        nulls, options = ["nonnegative", "dominance"], {"n_boot": 199, "progress": False}
        result = hte.hte_test("y ~ w | g + x", data, nulls, weights=weights, seed=rng, **options)
        found |= {f"{test.null}, {name} weights": test.pvalue for test in result}
    return found


def oversampled(run: Runner) -> None:
    runs = run({f"{harm}": partial(oversampled_harm, harm=harm) for harm in (0.0, 0.25)}, 150)
    header = sorted(next(iter(runs.values())))
    rows = [[harm, *(f"{100 * rate(t[k]):.1f}" for k in header)] for harm, t in runs.items()]
    publish(PAGE, "oversampled", ["harm in the group", *header], rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (mixes, fronts, pairs, oversampled)})
