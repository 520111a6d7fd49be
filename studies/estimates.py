"""Coverage of the estimates' intervals, for studies/results/estimates.md."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration import GRID, Case
from harness import Runner, flagged, labelled, main, publish, rate
from numpy.random import Generator
from scipy.special import expit

import hte

PAGE = "../studies/results/estimates.md"
REPS = 400
TABLE_REPS = 500
ROWS = 800
AVERAGE = 0.5  # the effect is AVERAGE + spread · standard(x1), and errors have variance 1
SPREADS = (0, 0.25, 0.6)


def standard(x: Any) -> Any:
    return np.sqrt(12) * (x - 0.5)


def baseline(x1: Any) -> Any:
    """High enough that the outcome is never negative."""
    return 8 + np.sin(4 * x1)


# Each design gives the treatment, the error and any other columns, from uniform x1, x2 and x3.


def plain(rng: Generator, x1: np.ndarray) -> dict[str, Any]:
    return {"treat": rng.random(len(x1)) < 0.5, "error": rng.normal(size=len(x1))}


def skewed(rng: Generator, x1: np.ndarray) -> dict[str, Any]:
    """A fifth are treated, and errors are lognormal."""
    error = (rng.lognormal(size=len(x1)) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
    return {"treat": rng.random(len(x1)) < 0.2, "error": error}


def clustered(rng: Generator, x1: np.ndarray) -> dict[str, Any]:
    """Half of 30 clusters are treated. Each has its own level, slope and x2."""
    cluster = rng.integers(0, 30, len(x1))
    level, slope = rng.normal(size=(2, 30))[:, cluster]
    error = 0.4 * level + 0.2 * slope * standard(x1) + 0.9 * rng.normal(size=len(x1))
    treat = rng.permutation(30)[cluster] < 15
    return {"treat": treat, "error": error, "cluster": cluster, "x2": rng.random(30)[cluster]}


def unequal_clusters(rng: Generator, x1: np.ndarray) -> dict[str, Any]:
    """Rows are treated within 50 clusters of lognormal size, each with its own effect and x2."""
    size = rng.lognormal(0, 0.8, 50)
    cluster = rng.choice(50, len(x1), p=size / size.sum())
    level, effect = rng.normal(size=(2, 50))[:, cluster]
    treat = rng.random(len(x1)) < 0.4
    error = 0.4 * level + 0.3 * effect * treat + 0.9 * rng.normal(size=len(x1))
    return {"treat": treat, "error": error, "cluster": cluster, "x2": rng.random(50)[cluster]}


def chance(x1: Any) -> Any:
    return 0.15 + 0.7 * x1


def confounded(rng: Generator, x1: np.ndarray) -> dict[str, Any]:
    error = (0.5 + x1) * rng.normal(size=len(x1))
    return {"treat": rng.random(len(x1)) < chance(x1), "error": error}


def compliance(x1: Any) -> Any:
    return 0.4 + 0.4 * x1


def instrument(rng: Generator, x1: np.ndarray) -> dict[str, Any]:
    """One in ten is always treated and does better; those never treated do worse."""
    offer, reluctance = rng.random(len(x1)) < 0.5, rng.random(len(x1))
    always, never = reluctance < 0.1, reluctance > 0.1 + compliance(x1)
    error = rng.normal(size=len(x1)) + always - 1.0 * never
    return {"treat": always | (offer & ~never), "error": error, "offer": offer}


def weighted(rng: Generator, x1: np.ndarray) -> dict[str, Any]:
    """High outcomes are oversampled, the more so among the treated with a high x1."""
    drawn = plain(rng, x1)
    kept = 0.3 + 0.7 * expit((0.5 + 1.5 * drawn["treat"] * x1) * drawn["error"])
    return drawn | {"weight": (rng.random(len(x1)) < kept) / kept}


@dataclass(frozen=True)
class Design:
    """`density` is that of x1 among those whom the effect is about, up to a constant."""

    draw: Callable[[Generator, np.ndarray], dict[str, Any]]
    options: dict[str, str] = field(default_factory=dict)
    density: Callable[[Any], Any] = np.ones_like

    def data(self, rng: Generator, spread: float) -> pd.DataFrame:
        x1, x2, x3 = rng.random((3, ROWS))
        data = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3} | self.draw(rng, x1))
        effect = AVERAGE + spread * standard(x1)
        return data.assign(y=baseline(x1) + data.x2 - 0.5 + data.treat * effect + data.error)

    def run(self, rng: Generator, data: pd.DataFrame, after: str = "") -> hte.Result:
        after = after or " || cluster" * ("cluster" in data)
        formula = "y ~ treat | x1 + x2 + x3" + after
        return hte.hte_test(formula, data, "average", seed=rng, progress=False, **self.options)

    def means(self, spread: float) -> tuple[float, float]:
        x1 = (np.arange(1_000) + 0.5) / 1_000
        control = np.average(baseline(x1), weights=self.density(x1))
        effect = np.average(AVERAGE + spread * standard(x1), weights=self.density(x1))
        return control + effect, control


MAIN = {
    "plain": Design(plain),
    "skewed": Design(skewed),
    "clustered": Design(clustered),
    "confounded": Design(confounded),
}
DESIGNS = MAIN | {
    "unequal clusters": Design(unequal_clusters),
    "confounded, treated": Design(confounded, {"target": "treated"}, chance),
    "instrument": Design(instrument, {"instrument": "offer"}, compliance),
    "weighted": Design(weighted, {"weights": "weight"}),
}


def covers(found: Any, truth: Any) -> Any:
    """1 or 0 for an estimate or each row of a table, and NaN where there is no interval."""
    inside = (found.conf_low <= truth) & (truth <= found.conf_high)
    return np.where(np.isnan(found.conf_low), np.nan, inside)


def one_sample(rng: Generator, design: Design, spread: float) -> dict[str, float]:
    data = design.data(rng, spread)
    result = design.run(rng, data)
    weights = data.treat if "target" in design.options else data.get("weight", np.ones(ROWS))
    in_sample = spread * np.sqrt(np.cov(standard(data.x1), aweights=weights, ddof=0))
    slopes = result.slopes()
    found = {"spread": float(covers(result.spread, in_sample))}
    if spread == 0:
        table = result.subgroups()
        return found | {
            "subgroups": np.nanmin(covers(table, AVERAGE)),
            "ordinary": np.nanmean(covers(result.subgroups(joint=False), AVERAGE)),
            "withheld": table.conf_low.isna().mean(),
            "any slope": slopes.pvalue_adjusted.min(),
        }
    if spread == SPREADS[1]:
        treated, control = design.means(spread)
        x1, x2, _ = covers(slopes, [spread * np.sqrt(12), 0, 0])
        found |= {"slope in x1": x1, "slope in x2": x2}
        found["mean_treated"] = float(covers(result.mean_treated, treated))
        found["mean_control"] = float(covers(result.mean_control, control))
        found["ratio"] = float(covers(result.ratio, treated / control))
    return found


def coverage_cell(covered: pd.Series, target: float = 0.93) -> str:
    return flagged(f"{100 * covered.mean():.1f}", covered.mean() < target)


def size_cell(pvalues: pd.Series) -> str:
    return flagged(f"{100 * rate(pvalues):.1f}", rate(pvalues) > 0.07)


def coverage(run: Runner) -> None:
    cells = {
        f"{name}, spread {spread}": partial(one_sample, design=design, spread=spread)
        for name, design in DESIGNS.items()
        for spread in SPREADS
        if name in MAIN or spread == SPREADS[1] or (name, spread) == ("unequal clusters", 0)
    }
    runs = run(cells, REPS)
    columns = ["slope in x1", "slope in x2", "mean_treated", "mean_control", "ratio"]
    lines, spreads, flat = [], [], []
    for name in DESIGNS:
        none, some, much = tables = [runs.get(f"{name}, spread {each}") for each in SPREADS]
        if some is not None:
            lines.append([labelled(name, some), *(coverage_cell(some[c]) for c in columns)])
        if none is not None:
            covered = [coverage_cell(none["subgroups"]), coverage_cell(none["ordinary"])]
            withheld = f"{100 * none['withheld'].mean():.1f}"
            flat.append([labelled(name, none), *covered, withheld, size_cell(none["any slope"])])
        spreads.append(
            [name, *("" if t is None else coverage_cell(t.spread, 0.92) for t in tables)]
        )
    publish(PAGE, "coverage", ["design", *columns], lines)
    publish(PAGE, "spread", ["design", *(f"spread {each}" for each in SPREADS)], spreads)
    publish(PAGE, "flat", ["design", "joint", "ordinary", "withheld", "any slope"], flat)


def one_spillover(rng: Generator, design: Design, numeric: bool) -> dict[str, float]:
    """Exposure is set by cluster, and is higher where the cluster's x2 is."""
    data = design.data(rng, 0)
    if "cluster" not in data:
        cluster = rng.integers(0, 80, ROWS)
        x2 = rng.random(80)[cluster]
        data = data.assign(cluster=cluster, x2=x2, y=data.y - data.x2 + x2)
    share = 0.3 * data.x2 + 0.7 * rng.random(80)[data.cluster]
    data["exposure"] = share if numeric else share > 0.5
    data["y"] += data.exposure * np.where(data.treat, 0.2, 0.6)
    table = design.run(rng, data, " || cluster + exposure").spillovers()
    return dict(zip(table.arm, covers(table, [0.2, 0.6]), strict=True))


def spillovers(run: Runner) -> None:
    cells = {name: partial(one_spillover, design=MAIN[name], numeric=False) for name in MAIN}
    cells["clustered, numeric"] = partial(one_spillover, design=MAIN["clustered"], numeric=True)
    rows = [
        [labelled(label, table), coverage_cell(table.treated), coverage_cell(table.control)]
        for label, table in run(cells, REPS).items()
    ]
    publish(PAGE, "spillovers", ["design", "treated", "control"], rows)


def joint_coverage(rng: Generator, case: Case) -> dict[str, float]:
    table = case.run(rng, "average").subgroups()
    return {"covered": np.nanmin(covers(table, case.average)), "p": table.pvalue_average.min()}


def subgroups(run: Runner) -> None:
    labels = ["nsw", "confounded", "unbalanced", "rare", "clusters20", "clusters50"]
    labels += ["instrument, τ = 1", "weighted"]
    runs = run({label: partial(joint_coverage, case=GRID[label]) for label in labels}, REPS)
    rows = [
        [labelled(label, table), coverage_cell(table.covered), size_cell(table.p)]
        for label, table in runs.items()
    ]
    publish(PAGE, "subgroups", ["design", "joint coverage", "any row unlike the average"], rows)


RATIO = 1.25


@dataclass(frozen=True)
class Table:
    """Treatment multiplies the mean by RATIO. The mean rises with x1, and not with x2 or f.

    So all subgroups share one ratio, and those of x2 and f share one difference too. An error's
    size follows the mean, so that no outcome is negative.
    """

    draw: Callable[[Generator, np.ndarray], dict[str, Any]]
    risk: float | None = None  # the mean without treatment, if the outcome is binary

    def data(self, rng: Generator) -> pd.DataFrame:
        x1, x2, x3 = rng.random((3, ROWS))
        drawn = self.draw(rng, x1)
        f = drawn["x2"] < 0.5 if "cluster" in drawn else x3 < 0.3  # set by cluster, if any
        data = pd.DataFrame(drawn | {"x1": x1, "x2": x2, "f": f})
        mean = (self.risk or 1) * (0.7 + 0.6 * x1) * RATIO ** data.treat.astype(int)
        if self.risk:
            return data.assign(y=rng.random(ROWS) < mean)
        size = 1.3 if self.draw is skewed else 0.12  # the skewed errors are above -0.77
        return data.assign(y=mean * (1 + size * data.error))


TABLES = {
    "plain": Table(plain),
    "skewed": Table(skewed),
    "binary": Table(plain, 0.25),
    "clustered": Table(clustered),
    "confounded": Table(confounded),
    "rare events": Table(plain, 0.06),
}
ALIKE = {"difference": ["f", "x2", "x2:f"], "ratio": ["f", "x2", "x2:f", "x1"]}


def one_table(rng: Generator, design: Table) -> dict[str, float]:
    data = design.data(rng)
    formula = "y ~ treat | x1 + x2 + f" + " || cluster" * ("cluster" in data)
    result = hte.hte_test(formula, data, "average", seed=rng, progress=False)
    joint = result.subgroups(scale="ratio")
    ordinary = result.subgroups(joint=False, scale="ratio")
    found = {"joint": np.nanmin(covers(joint, RATIO)), "none": ordinary.conf_low.isna().mean()}
    found["ordinary"] = np.nanmean(covers(ordinary, RATIO))
    for scale, table in {"difference": result.subgroups(), "ratio": joint}.items():
        pvalues = table.groupby("variable").pvalue_interaction.first()
        found |= {f"{scale} {name}": pvalues.get(name, np.nan) for name in ALIKE[scale]}
    return found


def level_cell(pvalues: pd.Series) -> str:
    return flagged(f"{100 * rate(pvalues):.1f}", not 0.03 <= rate(pvalues) <= 0.07)


def interactions(run: Runner) -> None:
    cells = {name: partial(one_table, design=design) for name, design in TABLES.items()}
    sizes, ratios = [], []
    for label, table in run(cells, TABLE_REPS).items():
        for scale, names in ALIKE.items():
            pvalues = table[[f"{scale} {name}" for name in names]]
            each = [level_cell(pvalues[name]) for name in pvalues] + [""] * (scale != "ratio")
            sizes.append([labelled(label, pvalues), scale, *each, level_cell(pvalues.stack())])
        covered = [coverage_cell(table.joint), coverage_cell(table.ordinary)]
        ratios.append([label, *covered, f"{100 * table.none.mean():.1f}"])
    publish(PAGE, "interactions", ["design", "scale", *ALIKE["ratio"], "pooled"], sizes)
    publish(PAGE, "ratios", ["design", "joint", "ordinary", "no interval"], ratios)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (coverage, spillovers, subgroups, interactions)})
