"""Size, coverage, power and cost of panel=. Writes the tables of docs/panels.md.

MPDTA, if set, is the path of the `mpdta` data of R's package did, as a CSV file.
"""

import os
import time
import tracemalloc
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from harness import Runner, flagged, labelled, main, publish, rate

import hte

REPS, POWER_REPS, DRAWS = 500, 100, 199
KEYS, FORMULA = ("unit", "period"), "y ~ treat | x1 + x2"
NULLS = ("average", "zero", "constant", "nonnegative")


@dataclass(frozen=True)
class Design:
    """y = the unit's level + t (0.2 + 0.25 x1) + treat (effect + slope x1) + an AR(1) error.

    Four units in ten adopt. With `follows`, high x1 makes adoption both likelier and earlier.
    """

    units: int
    periods: int = 6
    starts: tuple[int, ...] = (2, 3, 5)
    follows: bool = True
    gaps: float = 0.0  # the chance that a row is missing
    lone: bool = False  # whether each cohort is cut to one unit
    states: int = 0  # clusters, which share their x1, their adoption and half of their errors
    effect: float = 0.0
    slope: float = 0.0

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
        errors = rng.normal(size=(n, self.periods))
        if self.states:
            errors = (errors + rng.normal(size=(groups, self.periods))[state]) / np.sqrt(2)
        for t in range(1, self.periods):
            errors[:, t] = 0.5 * errors[:, t - 1] + np.sqrt(0.75) * errors[:, t]
        unit, t = np.divmod(np.arange(n * self.periods), self.periods)
        x1, treat = x1[state][unit], t >= first[state][unit]
        y = (rng.normal(size=n) + adopts[state])[unit] + t * (0.2 + 0.25 * x1) + errors.ravel()
        columns = {"unit": unit, "period": t, "state": state[unit], "treat": treat, "x1": x1}
        data = pd.DataFrame(columns).assign(
            y=y + treat * (self.effect + self.slope * x1), x2=rng.normal(size=n)[unit]
        )
        return data[rng.random(len(data)) >= self.gaps] if self.gaps else data


def replicate(design: Design, rng: np.random.Generator) -> dict[str, float]:
    formula, null = (FORMULA, "all") if design.follows else ("y ~ treat | 1", "average")
    formula += " || state" * bool(design.states)
    seed = int(rng.integers(2**31))
    result = hte.hte_test(
        formula, design.draw(rng), null, panel=KEYS, n_boot=DRAWS, seed=seed, progress=False
    )
    ate, placebo = result.ate, result.placebo
    return {test.null: test.pvalue for test in result} | {
        "covers": ate.conf_low <= design.effect <= ate.conf_high,
        "placebo": np.nan if placebo is None else not placebo.conf_low <= 0 <= placebo.conf_high,
    }


def run(runner: Runner, designs: dict[str, Design], reps: int) -> dict[str, pd.DataFrame]:
    return runner({label: partial(replicate, each) for label, each in designs.items()}, reps)


def _size(share: float) -> str:
    return flagged(f"{100 * share:.1f}", not 0.03 <= share <= 0.07)


def size(runner: Runner) -> None:
    designs = {
        "60 units": Design(60),
        "60 units, unbalanced": Design(60, gaps=0.05),
        "400 units": Design(400),
        "400 units, unbalanced": Design(400, gaps=0.05),
        "50 units, ten cohorts of one": Design(50, 12, tuple(range(2, 12)), False, lone=True),
        "200 units in 40 clusters": Design(200, follows=False, states=40),
    }
    rows = []
    for label, found in run(runner, designs, REPS).items():
        cells = [_size(rate(found[null])) if null in found else "" for null in NULLS]
        cells.append(_size(found["placebo"].astype(float).mean()))
        covered = found["covers"].astype(float).mean()
        rows.append(
            [labelled(label, found), *cells, flagged(f"{100 * covered:.1f}", covered < 0.93)]
        )
    publish("panels.md", "size", ["panel", *NULLS, "placebo", "coverage"], rows)


def power(runner: Runner) -> None:
    designs = {"400 units, effect 0.2 + 0.35 x1": Design(400, effect=0.2, slope=0.35)}
    rows = [
        [labelled(label, found), *(f"{100 * rate(found[null]):.0f}" for null in NULLS)]
        for label, found in run(runner, designs, POWER_REPS).items()
    ]
    publish("panels.md", "power", ["panel", *NULLS], rows)


def _cost(data: pd.DataFrame, **options) -> np.ndarray:
    """CPU seconds, and then the peak of megabytes allocated in a second call."""
    call, start = (
        partial(hte.hte_test, FORMULA, data, progress=False, **options),
        time.process_time(),
    )
    call()
    seconds = time.process_time() - start
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def cost(_: Runner) -> None:
    designs = {
        "100,000 units, 10 periods, 8 cohorts": Design(100_000, 10, tuple(range(2, 10))),
    }
    rows = []
    for label, design in designs.items():
        data = design.draw(np.random.default_rng(0))
        own, plain = _cost(data, panel=KEYS), _cost(data)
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
    rows = []
    for formula in ("lemp ~ raised", "lemp ~ raised | lpop"):
        result = hte.hte_test(formula, data, "average", panel=("countyreal", "year"))
        found = [f"{e.estimate:.4f} ({e.std_error:.4f})" for e in (result.ate, result.placebo)]
        rows.append([f"`{formula}`".replace("|", "\\|"), *found])
    publish("panels.md", "mpdta", ["formula", "effect (SE)", "placebo (SE)"], rows)


if __name__ == "__main__":
    main(__doc__, {"size": size, "power": power, "cost": cost, "mpdta": mpdta})
