"""Size, coverage and power of the default tests, for docs/calibration.md."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import designs
import numpy as np
import pandas as pd
import untuned
from harness import Runner, flagged, labelled, main, publish, rate
from numpy.random import Generator

import hte
from hte.datasets import simulate

PAGE = "../studies/results/calibration.md"
REPS = 1_000
DRAWS = 199  # for sizes: 5% and 1% are exact multiples of 1 / (DRAWS + 1)

MEANS = ("average", "zero", "constant", "nonnegative", "nonpositive")
EVERY = (*MEANS, "dominance", "reverse-dominance", "equal")
OVERALL = tuple(null for null in EVERY if null != "constant")
SLACK = ("nonnegative", "dominance")


@dataclass(frozen=True)
class Case:
    """A design, the nulls that are true in it, and those among them that hold with slack."""

    design: str | Callable[[Generator], pd.DataFrame]
    nulls: tuple[str, ...] = EVERY
    slack: tuple[str, ...] = ()
    average: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    change: Callable[[pd.DataFrame, Generator], pd.DataFrame] | None = None

    def run(self, rng: Generator, null: Any, **options: Any) -> hte.Result:
        draw = self.design if callable(self.design) else partial(_simulated, self.design)
        data = draw(rng, **self.settings)
        formula, usual = data.attrs["formula"], data.attrs["options"]
        data = self.change(data, rng) if self.change else data
        options = {"n_boot": DRAWS, "seed": rng, "progress": False} | usual | self.options | options
        return hte.hte_test(formula, data, null, **options)

    def __call__(self, rng: Generator) -> dict[str, float]:
        result = self.run(rng, list(self.nulls))
        covered = result.ate.conf_low <= self.average <= result.ate.conf_high
        warned = any("may be incomplete" in note for note in result.notes)
        return {test.null: test.pvalue for test in result} | {"covered": covered, "warned": warned}


def _simulated(design: str, rng: Generator, **settings: Any) -> pd.DataFrame:
    return simulate(design, seed=rng, **settings)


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
    "hold-out": Case(designs.holdout),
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
    "spillover": "spillover",
    "proportional": "proportional",
}


def size_table(
    name: str, cases: dict[str, Case], runs: dict[str, pd.DataFrame], most: float = 0.07
) -> None:
    nulls = [null for null in HEADINGS if any(null in case.nulls for case in cases.values())]
    rows = []
    for label, run in runs.items():
        row, case = [labelled(label, run)], cases[label]
        for null in nulls:
            if null not in case.nulls:
                row.append("")
                continue
            five, one = rate(run[null]), rate(run[null], 0.01)
            missed = five > most or (five < 0.03 and null not in case.slack)
            row.append(
                f"{flagged(f'{100 * five:.1f}', missed)} / {100 * one:.1f}"
                + "†" * (null in case.slack)
            )
        covered = run["covered"].dropna().mean()
        row.append(
            "" if np.isnan(case.average) else flagged(f"{100 * covered:.1f}", covered < 0.93)
        )
        rows.append([*row, f"{100 * run['warned'].dropna().mean():.1f}"])
    if len(runs) > 3:  # one row's rate is noisy, and all of them together are not
        tight = [t.drop(columns=list(cases[label].slack)) for label, t in runs.items()]
        pooled = pd.concat(tight)
        rates = [f"{100 * rate(pooled[n]):.1f} / {100 * rate(pooled[n], 0.01):.1f}" for n in nulls]
        shares = (pooled[k].dropna().mean() for k in ("covered", "warned"))
        covered = all(np.isfinite(case.average) for case in cases.values())
        rows.append(["all", *rates, *(f"{100 * s:.1f}" * covered for s in shares)])
    publish(PAGE, name, ["design", *map(HEADINGS.get, nulls), "coverage", "warned"], rows)


def size(run: Runner) -> None:
    size_table("size", GRID, run(GRID, REPS))


def large(run: Runner) -> None:
    size_table("large", LARGE, run(LARGE, REPS))


def named(draws: list[Any], **case: Any) -> dict[str, Case]:
    return {draw.__name__.replace("_", " "): Case(draw, **case) for draw in draws}


def confounding(run: Runner) -> None:
    cases = named([designs.product, designs.step, designs.nie_wager, designs.kang_schafer])
    size_table("confounding", cases, run(cases, REPS), most=0.1)


def mended(run: Runner) -> None:
    cases = named([designs.band, designs.radial_confounding, designs.counts], nulls=MEANS)
    size_table("mended", cases, run(cases, REPS), most=0.08)


def power_table(name: str, runs: dict[str, pd.DataFrame], null: str | None = None) -> None:
    rows = [
        [labelled(label, t), f"{100 * rate(t[null or t.columns[0]]):.1f}"]
        for label, t in runs.items()
    ]
    publish(PAGE, name, ["design", "power"], rows)


def blocks(run: Runner) -> None:
    """Strata, gaps, and the nulls that are asked for by name."""
    stratified = [designs.pairs, designs.pairs_and_blocks, designs.paired_villages, designs.gaps]
    cases = named(stratified, nulls=(*MEANS, "dominance")) | named(
        [designs.small_blocks, designs.sites], nulls=MEANS
    )
    size_table("blocks", cases, run(cases, REPS))
    cases, planted = {}, {}
    for tail, size in ((", no clusters", 1), (", clusters", 16)):
        for null, draw, effect in (
            ("spillover", designs.neighbours, {"spillover": 0.5}),
            ("proportional", designs.ratios, {"slope": 0.2}),
        ):
            settings = {"size": size if null == "spillover" else min(size, 10)}
            cases[null + tail] = Case(draw, (null,), average=np.nan, settings=settings)
            planted[f"{null}{tail}, planted"] = Case(draw, (null,), settings=settings | effect)
    size_table("by-name", cases, run(cases, REPS))
    power_table("by-name-power", run(planted, REPS))


def unseen(run: Runner) -> None:
    cases = named(untuned.NULLS, nulls=(*MEANS, "dominance"))
    size_table("untuned", cases, run(cases, REPS))
    cells = {
        d.__name__.replace("_", " "): partial(against_wald, draw=d) for d in untuned.ALTERNATIVES
    }
    rows = [
        [labelled(label, t), *(f"{100 * rate(t[k]):.1f}" for k in t)]
        for label, t in run(cells, REPS).items()
    ]
    publish(PAGE, "untuned-power", ["design", "constant", "robust Wald"], rows)


def against_wald(rng: Generator, draw: Callable[[Generator], pd.DataFrame]) -> dict[str, float]:
    """The default `constant`, and the robust Wald test of a linear interaction."""
    data, options = draw(rng), {"n_boot": DRAWS, "seed": rng, "progress": False}
    test = partial(hte.hte_test, data.attrs["formula"], data, "constant", **options)
    return {"default": test().pvalue, "wald": test(method="crump").pvalue}


def variation(run: Runner) -> None:
    """The power of `constant`, and its size when the effect is made constant."""
    runs, rows, rates = {}, [], []
    for varies, tail in ((True, ""), (False, ", constant")):
        cells = {
            draw.__name__ + tail: partial(against_wald, draw=partial(draw, varies=varies))
            for draw in designs.VARYING
        }
        runs |= run(cells, REPS)
    for label in (label for label in runs if "," not in label):
        rates.append(
            [
                100 * rate(runs[label + tail][k])
                for tail in ("", ", constant")
                for k in ("default", "wald")
            ]
        )
        rows.append([labelled(label, runs[label]), *(f"{r:.1f}" for r in rates[-1])])
        rows[-1][3] = flagged(rows[-1][3], not 3 <= rates[-1][2] <= 7)
    rows.append(["mean", *(f"{r:.1f}" for r in np.mean(rates, axis=0))])
    publish(PAGE, "variation", ["design", "power", "Wald's power", "size", "Wald's size"], rows)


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
    def spill(null: str, **settings: float) -> Case:
        return Case("interference", (null,), settings=settings)

    def planted(null: str, effect: Any) -> Case:
        return Case("confounded", (null,), settings={"effect": effect})

    cases = {
        "nonnegative, Hsu's Example 7.3": Case("hsu-7.3", ("nonnegative",)),
        "dominance, Hsu's Example 7.3": Case("hsu-7.3", ("dominance",)),
        "zero, Hsu's Example 7.3": Case("hsu-7.3", ("zero",)),
        "zero, Hsu's Example 7.2": Case("hsu-7.2", ("zero",)),
        "zero, an effect of 0.2 in confounded": planted("zero", 0.2),
        "zero, the line in confounded": planted("zero", line),
        "exposure, Owusu's β1 = 0.2": spill("exposure", beta0=1, beta1=0.2),
        "constant, Owusu's β0 = 0.1": spill("constant", beta0=0.1, beta1=1),
    }
    power_table(
        "power", run({label: partial(one_test, case=c) for label, c in cases.items()}, REPS)
    )


def degrees(run: Runner) -> None:
    shapes = {"line": line, "U shape": u_shape}
    cases = {name: Case("confounded", settings={"effect": shape}) for name, shape in shapes.items()}
    runs = run({name: partial(by_degree, case=case) for name, case in cases.items()}, REPS)
    rows = []
    for name, table in runs.items():
        rates = [rate(table[degree]) for degree in table]
        gap = max(rates[1:]) - rates[0]
        rows.append([name, *(f"{r:.3f}" for r in rates), f"{gap:.3f}"])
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
    runs = run({f"{r}": partial(planted_driver, correlation=r) for r in (0.0, 0.5)}, REPS)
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
    parts = (
        size,
        variation,
        confounding,
        mended,
        power,
        blocks,
        unseen,
        degrees,
        followups,
        large,
        published,
    )
    main(__doc__, {part.__name__: part for part in parts})
