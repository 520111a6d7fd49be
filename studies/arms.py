"""Several arms and outcomes: family-wise size, coverage, power and cost (docs/arms.md)."""

import time
from functools import partial

import harness
import numpy as np
import pandas as pd

import hte

PAGE = "../studies/results/arms.md"
REPS, DRAWS, ROWS = 500, 199, 400
NULLS = ["average", "zero", "constant", "nonnegative", "dominance"]
OUTCOMES = [f"y{k}" for k in range(5)]
PLANTED_MEAN = 0.4
CASES = ["no effect", "an effect in one"]


def covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame({"x1": rng.normal(size=n), "x2": rng.integers(0, 2, n)})


def planted(data: pd.DataFrame) -> pd.Series:
    """It helps on average, varies, and harms those with a low x1: every null is false."""
    return PLANTED_MEAN + 0.6 * data.x1


def four_arms(rng: np.random.Generator, n: int = ROWS) -> pd.DataFrame:
    data = covariates(rng, n).assign(arm=rng.choice(["control", "a", "b", "c"], n))
    return data.assign(y=data.x1 + data.x2 + rng.normal(size=n))


def arms(rng: np.random.Generator) -> dict[str, float]:
    data = four_arms(rng)
    call = partial(hte.hte_test, "y ~ arm | x1 + x2", control="control", **settings(rng))
    moved = data.assign(y=data.y + (data.arm == "a") * planted(data))
    return scored(call(data), "a", call(moved, treated="a"))


def outcomes(rng: np.random.Generator) -> dict[str, float]:
    """Their noises have a correlation of 0.5, and each is missing in a tenth of the rows."""
    n = ROWS // 2
    data, shared = covariates(rng, n).assign(treat=rng.integers(0, 2, n)), rng.normal(size=n)
    for name in OUTCOMES:
        level = data.x1 + data.x2 + (shared + rng.normal(size=n)) / np.sqrt(2)
        data[name] = level.mask(rng.random(n) < 0.1)
    call = partial(hte.hte_test, **settings(rng))
    moved = data.assign(y0=data.y0 + data.treat * planted(data))
    quiet = call(f"{' + '.join(OUTCOMES)} ~ treat | x1 + x2", data)
    return scored(quiet, "y0", call("y0 ~ treat | x1 + x2", moved))


def settings(rng: np.random.Generator) -> dict[str, int]:
    return {"n_boot": DRAWS, "seed": int(rng.integers(2**32))}


def scored(quiet: hte.Comparison, label: str, moved: hte.Result) -> dict[str, float]:
    """The study with no effect, and with one planted in `label`, which changes only that result."""
    numbers = {}
    replaced = hte.compare({each: quiet[each] for each in quiet} | {label: moved})
    for case, found, false in zip(CASES, (quiet, replaced), (None, label), strict=True):
        adjusted = found.tidy().pivot(index="label", columns="null", values="pvalue_adjusted")
        smallest = adjusted[adjusted.index != false].min(skipna=False)
        numbers |= {f"{case} {null}": smallest[null] for null in NULLS}
        effects = found.effects()
        truth = PLANTED_MEAN * (effects.label == false)
        numbers[f"{case} covered"] = truth.between(effects.conf_low, effects.conf_high).mean()
    return numbers | {f"power {null}": adjusted[null][label] for null in NULLS}


def error(run: harness.Runner) -> None:
    rows, powers = [], []
    for design, found in run({"four arms": arms, "five outcomes": outcomes}, REPS).items():
        for case in CASES:
            sizes = [harness.rate(found[f"{case} {null}"]) for null in NULLS]
            covered = found[f"{case} covered"].mean()
            row = [harness.flagged(f"{100 * size:.1f}", size > 0.07) for size in sizes]
            row.append(harness.flagged(f"{100 * covered:.1f}", covered < 0.93))
            rows.append([harness.labelled(f"{design}, {case}", found), *row])
        powers.append([design, *(f"{100 * harness.rate(found[f'power {n}']):.0f}" for n in NULLS)])
    harness.publish(PAGE, "error", ["design", *NULLS, "coverage"], rows)
    harness.publish(PAGE, "power", ["design", *NULLS], powers)


def cost(_: harness.Runner) -> None:
    """CPU seconds, the least of several turns. The two-arm call pools the three treatments."""
    rows = []
    for n, turns in ((2_000, 7), (20_000, 3), (200_000, 2)):
        data = four_arms(np.random.default_rng(0), n)
        data["treat"] = data.arm != "control"
        calls = [
            partial(hte.hte_test, "y ~ treat | x1 + x2", data, progress=False),
            partial(hte.hte_test, "y ~ arm | x1 + x2", data, control="control", progress=False),
        ]
        two, four = np.min([[seconds(call) for call in calls] for _ in range(turns)], axis=0)
        ratio = harness.flagged(f"{four / two:.1f}", four > 3 * two)
        rows.append([f"{n:,}", f"{two:.2f}", f"{four:.2f}", ratio])
    harness.publish(PAGE, "cost", ["rows", "two arms (s)", "four arms (s)", "ratio"], rows)


def seconds(call: partial) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


if __name__ == "__main__":
    harness.main(__doc__, {"error": error, "cost": cost})
