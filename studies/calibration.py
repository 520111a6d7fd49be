"""Size, coverage and power of the default tests, for docs/calibration.md."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness import Runner, flagged, labelled, main, publish, rate
from numpy.random import Generator

import hte
from hte.datasets import simulate

PAGE = "calibration.md"
REPS = 2_000
DRAWS = 399  # for sizes: 5% and 1% are exact multiples of 1 / (DRAWS + 1)

MEANS = ("average", "zero", "constant", "nonnegative", "nonpositive")
EVERY = (*MEANS, "dominance", "reverse-dominance", "equal")
OVERALL = tuple(null for null in EVERY if null != "constant")
SLACK = ("nonnegative", "dominance")


@dataclass(frozen=True)
class Case:
    """A design, the nulls that are true in it, and those among them that hold with slack."""

    design: str
    nulls: tuple[str, ...] = EVERY
    slack: tuple[str, ...] = ()
    average: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    change: Callable[[pd.DataFrame, Generator], pd.DataFrame] | None = None

    def run(self, rng: Generator, null: Any, **options: Any) -> hte.Result:
        data = simulate(self.design, seed=rng, **self.settings)
        formula, usual = data.attrs["formula"], data.attrs["options"]
        data = self.change(data, rng) if self.change else data
        options = {"n_boot": DRAWS, "seed": rng, "progress": False} | usual | self.options | options
        return hte.hte_test(formula, data, null, **options)

    def __call__(self, rng: Generator) -> dict[str, float]:
        result = self.run(rng, list(self.nulls))
        covered = result.ate.conf_low <= self.average <= result.ate.conf_high
        return {test.null: test.pvalue for test in result} | {"covered": covered}


def interference(clusters: int, nulls: tuple[str, ...] = EVERY, **settings: float) -> Case:
    return Case("interference", (*nulls, "exposure"), settings={"n": 10 * clusters, **settings})


def numeric_exposure(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """A continuous exposure that moves the untreated outcome along a curve."""
    exposure = data["exposure"] + rng.uniform(-0.05, 0.05, len(data))[data["cluster"]]
    return data.assign(exposure=exposure, y=data["y"] + 3 * exposure**2)


def quadratic_confounding(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """Normal covariates, a logit propensity, and a baseline that the basis cannot fit."""
    treat = (rng.logistic(size=len(data)) < data["x1"]).astype(int)
    return data.assign(treat=treat, y=data["x1"] ** 2 + rng.normal(size=len(data)))


def heavier_tail(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """15% treated, and lognormal errors with a log standard deviation of 1.5."""
    treat = (rng.random(len(data)) < 0.15).astype(int)
    return data.assign(treat=treat, y=data["x1"] + rng.lognormal(0, 1.5, len(data)))


def sorted_by(data: pd.DataFrame, rng: Generator, column: str) -> pd.DataFrame:
    return data.sort_values(column)


def small_clusters(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """Clusters of ten in the order of their mean outcome, exposed in two halves."""
    order = data.groupby("cluster")["y"].transform("mean").argsort(kind="stable")
    return data.assign(exposure=data["exposure"] > 0.45).iloc[order]


PLAIN = ("nsw", "nsw-wide", "nsw-small", "confounded", "unbalanced", "rare")
GRID = {
    **{design: Case(design) for design in (*PLAIN, "clusters20", "clusters50")},
    "arm-variance": Case("arm-variance", MEANS),
    **{f"interference {n}": interference(n) for n in (50, 150)},
    **{f"interference {n}, random τ": interference(n, MEANS, cluster_sd=0.08) for n in (50, 150)},
    **{f"interference {n}, sin 4x": interference(n, baseline=1) for n in (50, 150)},
    "modifier, by x1": Case("modifier", MEANS),
    "instrument, τ = 0": Case("instrument"),
    "instrument, τ = 1": Case("instrument", ("constant", *SLACK), SLACK, 1, {"effect": 1}),
    "weighted": Case("weighted"),
    "hsu-7.1": Case("hsu-7.1"),
    "hsu-7.2": Case("hsu-7.2", SLACK, SLACK, 0.25),
    **{
        f"{design}, by 1": Case(design, OVERALL, options={"by": "1"})
        for design in ("nsw", "confounded", "unbalanced", "clusters20", "clusters50")
    },
    "confounded, treated, by x1": Case(
        "confounded", MEANS, options={"by": "x1", "target": "treated"}
    ),
    "confounded, trim 0.2": Case("confounded", MEANS, options={"trim": 0.2}),
    "unbalanced, known p": Case("unbalanced", MEANS, options={"propensity": 0.1}),
    "instrument, τ = 1, by x1": Case(
        "instrument", ("constant",), (), 1, {"effect": 1}, {"by": "x1"}
    ),
    "numeric exposure": Case("interference", (*MEANS, "exposure"), change=numeric_exposure),
    "quadratic confounding": Case("unbalanced", MEANS, change=quadratic_confounding),
    "heavier tail": Case("unbalanced", change=heavier_tail),
}
USUAL = ("average", "zero", "constant", "nonnegative", "dominance")
LARGE = {
    **{
        f"confounded, sorted by {column}": Case(
            "confounded", USUAL, settings={"n": 25_000}, change=partial(sorted_by, column=column)
        )
        for column in ("y", "treat")
    },
    "2,500 clusters, sorted": Case(
        "interference", MEANS, settings={"n": 25_000, "cluster_sd": 0.08}, change=small_clusters
    ),
}
HEADINGS = {
    "average": "average",
    "zero": "zero",
    "constant": "const.",
    "nonnegative": "nonneg.",
    "nonpositive": "nonpos.",
    "dominance": "dom.",
    "reverse-dominance": "rev. dom.",
    "equal": "equal",
    "exposure": "exposure",
}


def size_table(name: str, cases: dict[str, Case], runs: dict[str, pd.DataFrame]) -> None:
    rows = []
    for label, run in runs.items():
        row, case = [labelled(label, run)], cases[label]
        for null in HEADINGS:
            if null not in case.nulls:
                row.append("")
                continue
            five, one = rate(run[null]), rate(run[null], 0.01)
            missed = five > 0.07 or (five < 0.03 and null not in case.slack)
            text = flagged(f"{100 * five:.1f}", missed), flagged(f"{100 * one:.1f}", one > 0.02)
            row.append(" / ".join(text) + "†" * (null in case.slack))
        covered = run["covered"].dropna().mean()
        row.append(flagged(f"{100 * covered:.1f}", not 0.93 <= covered <= 0.97))
        rows.append(row)
    publish(PAGE, name, ["design", *HEADINGS.values(), "coverage"], rows)


def size(run: Runner) -> None:
    size_table("size", GRID, run(GRID, REPS))


def large(run: Runner) -> None:
    size_table("large", LARGE, run(LARGE, REPS))


PUBLISHED = {
    "crump zero": ("crump", "zero"),
    "crump const.": ("crump", "constant"),
    "hsu nonneg.": ("hsu", "nonnegative"),
    "lee-whang nonneg.": ("lee-whang", "nonnegative"),
    "maier dom.": ("maier", "dominance"),
    "owusu const.": ("owusu", "constant"),
    "owusu exposure": ("owusu", "exposure"),
}


def published_tests(rng: Generator, case: Case) -> dict[str, float]:
    """Each paper's test with its default tuning, where it takes the design."""
    seed, pvalues = rng.integers(2**63), {}
    for heading, (method, null) in PUBLISHED.items():
        if null in case.nulls and (method != "owusu" or case.design == "interference"):
            try:
                result = case.run(np.random.default_rng(seed), null, method=method, n_boot=99)
            except hte.HTEError:
                continue
            pvalues[heading] = result.pvalue
    return pvalues


def published(run: Runner) -> None:
    labels = list(GRID)[: list(GRID).index("hsu-7.2") + 1]
    runs = run({label: partial(published_tests, case=GRID[label]) for label in labels}, 300)
    rows = []
    for label, table in runs.items():
        rates = [rate(table[heading]) if heading in table else None for heading in PUBLISHED]
        rows.append(
            [
                labelled(label, table),
                *("" if r is None else flagged(f"{100 * r:.1f}", r > 0.07) for r in rates),
            ]
        )
    publish(PAGE, "published", ["design", *PUBLISHED], rows)


def one_test(rng: Generator, case: Case) -> dict[str, float]:
    return {"pvalue": case.run(rng, case.nulls[0], n_boot=999).pvalue}


def line(data: pd.DataFrame) -> pd.Series:
    return 1.2 * (data["x1"] - 0.5)


def u_shape(data: pd.DataFrame) -> pd.Series:
    return 5 * (data["x1"] - 0.5) ** 2


def by_degree(rng: Generator, case: Case) -> dict[str, float]:
    seed = rng.integers(2**63)
    return {
        str(d): case.run(np.random.default_rng(seed), "constant", method=hte.Series(d)).pvalue
        for d in ("auto", 1, 2, 3, 4)
    }


def power(run: Runner) -> None:
    targets = {
        "nonnegative, Hsu's Example 7.3, n = 300": (Case("hsu-7.3", ("nonnegative",)), 0.78),
        "exposure, Owusu's β1 = 0.2": (
            Case("interference", ("exposure",), settings={"beta0": 1, "beta1": 0.2}),
            0.80,
        ),
        "constant, Owusu's β0 = 0.1": (
            Case("interference", ("constant",), settings={"beta0": 0.1, "beta1": 1}),
            0.90,
        ),
    }
    runs = run({label: partial(one_test, case=case) for label, (case, _) in targets.items()}, REPS)
    rows = []
    for label, table in runs.items():
        found, target = rate(table["pvalue"]), targets[label][1]
        rows.append(
            [labelled(label, table), flagged(f"{found:.3f}", found < target), f"{target:.2f}"]
        )
    publish(PAGE, "power", ["test and design", "power", "target"], rows)

    shapes = {"line": line, "U shape": u_shape}
    cases = {name: Case("confounded", settings={"effect": shape}) for name, shape in shapes.items()}
    runs = run({name: partial(by_degree, case=case) for name, case in cases.items()}, 1_000)
    rows = []
    for name, table in runs.items():
        rates = [rate(table[degree]) for degree in table]
        gap = max(rates[1:]) - rates[0]
        rows.append([name, *(f"{r:.3f}" for r in rates), flagged(f"{gap:.3f}", gap > 0.15)])
    publish(PAGE, "degrees", ["effect", "auto", "degree 1", "2", "3", "4", "gap to best"], rows)


def planted_driver(rng: Generator, correlation: float) -> dict[str, float]:
    x = np.sqrt(1 - correlation) * rng.normal(size=(6, 1_000))
    x += np.sqrt(correlation) * rng.normal(size=1_000)
    treat = rng.random(1_000) < 0.5
    data = {f"x{j}": column for j, column in enumerate(x)}
    data |= {"treat": treat, "y": x[0] + x[1] + 0.5 * treat * x[2] + rng.normal(size=1_000)}
    result = hte.hte_test("y ~ treat | .", data, "average", n_boot=DRAWS, seed=rng, progress=False)
    adjusted = result.drivers().set_index("term")["pvalue_adjusted"]
    return {"named": adjusted["x2"], "other": adjusted.drop("x2").min()}


def followups(run: Runner) -> None:
    runs = run({f"{r}": partial(planted_driver, correlation=r) for r in (0.0, 0.5)}, 1_000)
    rows = [
        [
            label,
            f"{100 * rate(t['named']):.1f}",
            flagged(f"{100 * rate(t['other']):.1f}", rate(t["other"]) > 0.07),
        ]
        for label, t in runs.items()
    ]
    publish(PAGE, "drivers", ["correlation of covariates", "names it", "flags another"], rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (size, published, power, followups, large)})
