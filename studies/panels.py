"""Size, coverage, power and cost of panel=, cross_sections= and counts=, for docs/panels.md.

MPDTA, if set, is the path of the `mpdta` data of R's package did, as a CSV file.
"""

import os
import re
import time
import tracemalloc
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from harness import Runner, flagged, labelled, main, publish, rate, settings
from scipy import stats

import hte

REPS, POWER_REPS, DRAWS = 200, 100, 199
KEYS, FORMULA, FULL = ("unit", "period"), "y ~ treat | x1 + x2", "../studies/results/panels.md"
NULLS = ("average", "zero", "constant", "nonnegative")
SIZES, COVERAGES = (*NULLS, "pretrends"), ("average effect", "events", "cohorts")


def _skewed(rng: np.random.Generator, size: int) -> np.ndarray:
    """A gamma(0.4) variable with mean 0 and standard deviation 1.6."""
    return rng.gamma(0.4, 2.5, size) - 1


@dataclass(frozen=True)
class Panel:
    """y = the unit's level + t (0.2 + 0.25 x1) + the effect + an AR(1) error.

    Four units in ten adopt. With `follows`, high x1 makes adoption both likelier and earlier.
    """

    units: int
    periods: int = 6
    starts: tuple[int, ...] = (2, 3, 5)
    follows: bool = True
    opposite: bool = False  # high x1 adopts early and low x1 late, and the trend is 0.15 x1²
    gaps: float = 0.0  # the chance that a row is missing
    lone: bool = False  # whether each cohort is cut to one unit
    states: int = 0  # clusters, which share their x1, their adoption and half of their errors
    skewed: bool = False  # whether each treated unit has a skewed effect of its own, of mean 0
    effect: float = 0.0
    slope: float = 0.0  # of the effect in x1
    growth: float = 0.0  # of the effect, in each treated period
    drift: float = 0.0  # of the adopters in every period, which breaks parallel trends
    drift_slope: float = 0.0  # of that drift in x1

    option = "panel"

    @property
    def formula(self) -> str:
        return (FORMULA if self.follows else "y ~ treat | 1") + " || state" * bool(self.states)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        n, groups = self.units, self.states or self.units
        state = np.arange(n) % groups
        x1 = rng.normal(size=groups)
        adopts = 0.7 * self.follows * x1 + rng.logistic(size=groups) > 0.45
        haste = 0.7 * self.follows * x1 + rng.logistic(size=groups)
        place = (len(self.starts) / (1 + np.exp(haste))).astype(int)
        first = np.where(adopts, np.array(self.starts)[place], np.inf)
        if self.lone:
            first = np.append(self.starts, np.full(n - len(self.starts), np.inf))
        if self.opposite:
            logits = np.column_stack([0.7 * x1, -0.7 * x1, np.full(n, 0.7)])
            first = np.array([*self.starts, np.inf])[np.argmax(logits + rng.gumbel(size=(n, 3)), 1)]
        errors = rng.normal(size=(n, self.periods))
        if self.states:
            errors = (errors + rng.normal(size=(groups, self.periods))[state]) / np.sqrt(2)
        for t in range(1, self.periods):
            errors[:, t] = 0.5 * errors[:, t - 1] + np.sqrt(0.75) * errors[:, t]
        unit, t = np.divmod(np.arange(n * self.periods), self.periods)
        x1, first = x1[state][unit], first[state][unit]
        trend = 0.15 * x1**2 if self.opposite else 0.2 + 0.25 * x1
        trend += np.isfinite(first) * (self.drift + self.drift_slope * x1)
        y = (rng.normal(size=n) + adopts[state])[unit] + t * trend + errors.ravel()
        y += (t >= first) * self.skewed * _skewed(rng, n)[unit]
        data = _frame(self, unit, t, first, y, x1, rng.normal(size=n)[unit])
        return data.assign(state=state[unit])[rng.random(len(data)) >= self.gaps]

    def average(self, data: pd.DataFrame) -> float:
        """Each cohort's effect over all its periods, weighted by the cohort's units."""
        first = data.groupby("unit")["first"].first().loc[np.isfinite]
        return float(np.mean(self.of_cohort(first.to_numpy())))

    def of_cohort(self, first: np.ndarray) -> np.ndarray:
        return self.effect + self.growth * (self.periods - first + 1) / 2


@dataclass(frozen=True)
class Sections:
    """y = the group's level + 0.2 t + x1 (0.5 + 0.1 t) + 0.3 x2 + the effect + two errors.

    One error is the row's, and one is an AR(1) shock to its group, with a fifth of that size. Half
    the groups adopt, and their x1 is higher by 0.5. Groups' sizes vary threefold.
    """

    groups: int
    rows: int  # in a group and period, on average
    periods: int = 6
    starts: tuple[int, ...] = (2, 3, 5)
    shock: float = 0.2
    skewed: bool = False  # whether treatment replaces the row's error with a skewed one
    binary: bool = False  # whether the outcome is 0/1, with a risk that is linear
    effect: float = 0.0
    slope: float = 0.0
    growth: float = 0.0
    drift: float = 0.0
    drift_slope: float = 0.0

    option, formula = "cross_sections", FORMULA

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        groups, half = self.groups, self.groups // 2
        first = np.append(np.resize(self.starts, half), np.full(groups - half, np.inf))
        shocks = rng.normal(size=(groups, self.periods))
        for t in range(1, self.periods):
            shocks[:, t] = 0.5 * shocks[:, t - 1] + np.sqrt(0.75) * shocks[:, t]
        sizes, n = rng.uniform(0.5, 1.5, groups), groups * self.periods * self.rows
        group, t = rng.choice(groups, n, p=sizes / sizes.sum()), rng.integers(self.periods, size=n)
        first, (x1, x2, error) = first[group], rng.normal(size=(3, n))
        x1 += 0.5 * np.isfinite(first)
        y = rng.normal(size=groups)[group] + 0.2 * t + x1 * (0.5 + 0.1 * t) + 0.3 * x2
        y += t * np.isfinite(first) * (self.drift + self.drift_slope * (x1 - 0.5))
        y += self.shock * shocks[group, t]
        if self.binary:
            y = 1.0 * (rng.random(n) < 0.25 + 0.04 * y)
        else:
            y += np.where(self.skewed & (t >= first), _skewed(rng, n), error)
        return _frame(self, group, t, first, y, x1, x2)

    def average(self, data: pd.DataFrame) -> float:
        """Over the treated rows."""
        treated = data[data["treat"]]
        return float(self.effect + self.growth * (treated["period"] - treated["first"] + 1).mean())

    of_cohort = Panel.of_cohort


Design = Panel | Sections


def _frame(design: Design, *columns: np.ndarray) -> pd.DataFrame:
    unit, t, first, y, x1, x2 = columns
    effect = design.effect + design.slope * x1 + design.growth * np.maximum(t - first + 1, 0)
    found = {"unit": unit, "period": t, "first": first, "treat": t >= first, "x1": x1, "x2": x2}
    return pd.DataFrame(found).assign(y=y + (t >= first) * effect)


def interaction_test(data: pd.DataFrame, clustered: bool) -> float:
    """The usual Wald test of treat × x1 and treat × x2, with robust errors.

    The regression has effects for the groups and periods, and slopes for each period and for the
    adopters.
    """
    x, one = data[["x1", "x2"]].to_numpy(), np.ones((len(data), 1))
    periods = pd.get_dummies(data["period"]).to_numpy()
    crossed = np.column_stack([periods, np.isfinite(data["first"]), data["treat"]])
    columns = np.hstack([np.hstack([one, x]) * column[:, None] for column in crossed.T])
    both = pd.DataFrame(np.column_stack([columns, data["y"]]))
    both = (both - both.groupby(data["unit"].to_numpy()).transform("mean")).to_numpy()
    loadings = np.linalg.pinv(both[:, :-1], 1e-10)
    coefficients = loadings @ both[:, -1]
    influence = pd.DataFrame(loadings[-2:].T * (both[:, -1] - both[:, :-1] @ coefficients)[:, None])
    influence = influence.groupby(data["unit"].to_numpy()).sum() if clustered else influence
    units, tested = len(influence), coefficients[-2:]
    wald = tested @ np.linalg.solve(influence.T @ influence * units / (units - 1), tested)
    return float(stats.f.sf(wald / 2, 2, units - 1))


def replicate(design: Design, rng: np.random.Generator) -> dict[str, float]:
    data, compared = design.draw(rng), "x1" in design.formula
    options = {design.option: KEYS, "n_boot": DRAWS, "seed": int(rng.integers(2**31))}
    null = "all" if compared else "average"
    result = hte.hte_test(design.formula, data, null, progress=False, **options)
    found = {test.null: test.pvalue for test in result}
    if compared:
        found["usual"] = interaction_test(data, result.n_clusters is not None)
    if result.pretrends:
        found["pretrends"] = result.pretrends.pvalue
    if placebo := result.placebo:
        found["placebo"] = float(not (placebo.conf_low > 0 or placebo.conf_high < 0))

    # An interval that is withheld misses nothing, so only those given are counted.
    events, cohorts = result.events(), result.cohorts().dropna()
    truth = (events["time"] >= 0) * (design.effect + design.growth * (events["time"] + 1))
    own = design.of_cohort(cohorts["cohort"])
    return found | {
        "average effect": result.ate.conf_low <= design.average(data) <= result.ate.conf_high,
        "events": not ((events["conf_low"] > truth) | (events["conf_high"] < truth)).any(),
        "covered": ((cohorts["conf_low"] <= own) & (own <= cohorts["conf_high"])).sum(),
        "given": len(cohorts),
    }


def run(runner: Runner, designs: dict[str, Design], reps: int) -> dict[str, pd.DataFrame]:
    return runner({label: partial(replicate, each) for label, each in designs.items()}, reps)


TWO_GROUPS = {"periods": 2, "starts": (1,), "shock": 0.0}
PANELS: dict[str, Design] = {
    "60 units, 5% of rows missing": Panel(60, gaps=0.05),
    "400 units, 20% of rows missing": Panel(400, gaps=0.2),
    "400 units, skewed effects": Panel(400, skewed=True),
    "1,500 units, cohorts select in opposite ways": Panel(1500, 8, (2, 7), opposite=True),
    "1,000 units, growing effect, 6% missing": Panel(
        1000, 16, (2, 14), False, gaps=0.06, growth=0.2
    ),
    "50 units, ten cohorts of one": Panel(50, 12, tuple(range(2, 12)), False, lone=True),
    "200 units in 40 clusters": Panel(200, follows=False, states=40),
}
SECTIONS: dict[str, Design] = {
    "2 groups, 2 periods, 200 rows": Sections(2, 50, **TWO_GROUPS),
    "2 groups, skewed if treated": Sections(2, 150, skewed=True, **TWO_GROUPS),
    "12 groups, one date": Sections(12, 30, 4, (2,)),
    "40 groups, one date": Sections(40, 10, 4, (2,)),
    "20 groups, staggered": Sections(20, 15),
    "20 groups, staggered, skewed if treated": Sections(20, 15, skewed=True),
    "50 groups, staggered": Sections(50, 6),
}


def _size(name: str, designs: dict[str, Design], runner: Runner) -> None:
    """Under a growing effect `average`, `zero` and `nonnegative` have no size."""
    rows = []
    for label, found in run(runner, designs, REPS).items():
        true = ("constant", "pretrends") if designs[label].growth else SIZES
        sizes = {null: rate(found[null]) for null in true if null in found}
        cells = [
            flagged(f"{100 * sizes[n]:.1f}", sizes[n] > 0.075) if n in sizes else "" for n in SIZES
        ]
        shares = [found[key].astype(float).mean() for key in COVERAGES[:2]]
        shares += [found["covered"].sum() / found["given"].sum()] if found["given"].any() else []
        cells += [flagged(f"{100 * share:.1f}", share < 0.92) for share in shares]
        cells += [""] * (len(COVERAGES) - len(shares))
        usual = f"{100 * rate(found['usual']):.1f}" if "usual" in found else ""
        rows.append([labelled(label, found), *cells, usual])
    publish(FULL, name, ["design", *SIZES, *COVERAGES, "usual test"], rows)


def panels(runner: Runner) -> None:
    _size("panels", PANELS, runner)


def sections(runner: Runner) -> None:
    _size("sections", SECTIONS, runner)


def power(runner: Runner) -> None:
    designs: dict[str, Design] = {
        "panel, 400 units": Panel(400, effect=0.2, slope=0.35),
        "2 groups, 1,000 rows": Sections(2, 250, effect=0.1, slope=0.35, **TWO_GROUPS),
        "50 groups, staggered": Sections(50, 6, effect=0.1, slope=0.25),
    }
    rows = [
        [labelled(label, found), *(f"{100 * rate(found[n]):.0f}" for n in (*NULLS[:3], "usual"))]
        for label, found in run(runner, designs, POWER_REPS).items()
    ]
    publish(FULL, "power", ["design", *NULLS[:3], "usual test"], rows)


def pretrends(runner: Runner) -> None:
    late = {"periods": 8, "starts": (4, 6)}
    designs: dict[str, Design] = {
        "panel, a drift": Panel(400, drift=0.08, **late),
        "panel, a drift that follows x1": Panel(400, drift_slope=0.15, **late),
        "50 groups, a drift that follows x1": Sections(50, 6, drift_slope=0.15, **late),
    }
    rows = [
        [labelled(label, found), *(f"{100 * rate(found[n]):.0f}" for n in ("pretrends", "placebo"))]
        for label, found in run(runner, designs, POWER_REPS).items()
    ]
    publish(FULL, "pretrends", ["design", "pretrends", "placebo"], rows)


def _cost(data: pd.DataFrame, **options) -> np.ndarray:
    """CPU seconds, and the peak of megabytes allocated."""
    tracemalloc.start()
    start = time.process_time()
    hte.hte_test(FORMULA, data, progress=False, **options)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def cost(_: Runner) -> None:
    """The plain call has the same rows and the same formula, and none of the design's options."""
    rng, starts = np.random.default_rng(0), tuple(range(2, 10))

    def counted() -> tuple[pd.DataFrame, pd.DataFrame, dict[str, str]]:
        data = Sections(2, 250_000, binary=True, **TWO_GROUPS).draw(rng)
        data = data[["y", "treat", "x1", "x2"]].round(1)
        return data.value_counts().reset_index(), data, {"counts": "count"}

    def of(design: Design) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, tuple[str, str]]]:
        data = design.draw(rng)
        return data, data, {design.option: KEYS}

    calls = {
        "a panel of 100,000 units, 10 periods, 8 cohorts": partial(of, Panel(100_000, 10, starts)),
        "2 groups, 2 periods": partial(of, Sections(2, 250_000, **TWO_GROUPS)),
        "50 groups, 10 periods, 8 cohorts": partial(of, Sections(50, 2_000, 10, starts)),
        "a table of counts": counted,
    }
    rows = []
    for label in (label for label in calls if re.search(settings.only or "", label)):
        given, data, options = calls[label]()
        own, plain = _cost(given, **options), _cost(data)
        cells = [
            [f"{own[k]:.{digits}f}", f"{plain[k]:.{digits}f}", flagged(f"{ratio:.1f}", ratio > 2)]
            for k, (digits, ratio) in enumerate(zip((2, 0), own / plain, strict=True))
        ]
        rows.append([label, *cells[0], *cells[1]])
    header = ["a million rows", "CPU s", "plain", "ratio", "peak MB", "plain", "ratio"]
    publish("panels.md", "cost", header, rows)


def mpdta(_: Runner) -> None:
    if "MPDTA" not in os.environ:
        print("Set MPDTA to the file's path to rerun its table.")
        return
    data = pd.read_csv(os.environ["MPDTA"])
    data["raised"] = (data["first.treat"] > 0) & (data["year"] >= data["first.treat"])
    result = hte.hte_test("lemp ~ raised", data, "average", panel=("countyreal", "year"))
    found = pd.concat([result.events().query("time != -1"), result.cohorts()])
    rows = [
        [label, f"{row.estimate:.4f} ({row.std_error:.4f})", printed]
        for (label, printed), row in zip(DID.items(), found.itertuples(), strict=True)
    ]
    publish(FULL, "mpdta", ["estimate", "hte", "did"], rows)


# What did 2.5.1 prints with base_period="universal": aggte() by "dynamic", then by "group".
DID = {
    "time -4": "0.0033 (0.0245)",
    "time -3": "0.0250 (0.0181)",
    "time -2": "0.0245 (0.0142)",
    "time 0": "-0.0199 (0.0118)",
    "time 1": "-0.0510 (0.0169)",
    "time 2": "-0.1373 (0.0364)",
    "time 3": "-0.1008 (0.0344)",
    "cohort 2004": "-0.0797 (0.0264)",
    "cohort 2006": "-0.0229 (0.0167)",
    "cohort 2007": "-0.0261 (0.0167)",
}

if __name__ == "__main__":
    main(
        __doc__, {part.__name__: part for part in (panels, sections, power, pretrends, cost, mpdta)}
    )
