"""Small studies: real tables cut to 30, 60 and 120 rows, for docs/estimates.md.

Each has up to three covariates. The treatment is ours, so the truth is known: it has no effect,
except in `power`.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import real_tables
import statsmodels.api as sm
from calibration import DRAWS, MEANS
from harness import Runner, flagged, main, publish, rate
from numpy.random import Generator
from scipy.special import expit

import hte

PAGE, FULL = "estimates.md", "../studies/results/thin.md"
SIZES, REPS, POWER_REPS = (30, 60, 120), 100, 400
OVERLAP = ("poor overlap", "few rows")  # the warnings that explain a wide interval


def standardised(column: pd.Series) -> np.ndarray:
    """A factor counts as its commonest level against the rest."""
    x = column.to_numpy(float) if column.dtype == float else 1.0 * (column == column.mode()[0])
    return np.asarray((x - x.mean()) / (x.std() or 1))


def small_study(rng: Generator, rows: int, confounded: bool, binary: bool) -> pd.DataFrame:
    """Half are treated at random, or else the log odds of treatment are x0, standardised.

    A 0/1 outcome is whether y is above a quantile between the 30th and the 80th.
    """
    data = real_tables.draw(rng, rows, covariates=3)
    if binary:
        data["y"] = 1.0 * (data["y"] > data["y"].quantile(rng.uniform(0.3, 0.8)))
    by_x0 = rng.random(rows) < expit(standardised(data["x0"]))
    data["treat"] = 1 * (by_x0 if confounded else rng.permutation(rows) < rows / 2)
    return data


def _design(data: pd.DataFrame) -> np.ndarray:
    x = pd.get_dummies(data.filter(regex="^x"), drop_first=True).to_numpy(float)
    x = x[:, x.std(axis=0) > 0]
    return np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)])


def _tested(rng: Generator, data: pd.DataFrame, nulls: list[str]) -> hte.Result:
    return hte.hte_test(data.attrs["formula"], data, nulls, n_boot=DRAWS, seed=rng, progress=False)


def regression_width(data: pd.DataFrame) -> float:
    """Of the treatment's interval in the additive regression, with HC3 errors."""
    x = np.column_stack([data["treat"], _design(data)])
    weights = np.linalg.pinv(x)
    leverage, residuals = np.sum(x * weights.T, axis=1), data["y"] - x @ (weights @ data["y"])
    errors = np.where(leverage < 1 - 1e-8, residuals / np.maximum(1 - leverage, 1e-8), 0)
    return float(2 * 1.96 * np.linalg.norm(weights[0] * errors))


def no_effect(rng: Generator, nulls: tuple[str, ...] = MEANS, **design: int) -> dict[str, float]:
    data = small_study(rng, **design)
    result = _tested(rng, data, list(nulls))
    codes = {note.code for note in result._record.context.warnings}
    wide = result.ate.conf_high - result.ate.conf_low > 2 * regression_width(data)
    found = {test.null: test.pvalue for test in result}
    found |= {"wide": wide and codes.isdisjoint(OVERLAP)} | {c: c in codes for c in OVERLAP}

    joint, table = result.subgroups(), result.subgroups(joint=False)
    smaller = table[["n_treated", "n_control"]].min(axis=1)
    own, covers = ~table["variable"].str.contains(":"), table["conf_low"] * table["conf_high"] <= 0
    for name, rows in {"": own & (smaller >= 3), "tiny ": own & smaller.isin([1, 2])}.items():
        found[f"{name}levels"] = rows.sum()
        found[f"{name}intervals"] = table["conf_low"][rows].notna().sum()
        found[f"{name}covered"] = covers[rows].sum()
    found["joint intervals"] = joint["conf_low"][own & (smaller >= 3)].notna().sum()
    found["joint error"] = np.any(joint["conf_low"] * joint["conf_high"] > 0)
    interactions = table[own].groupby("variable")["pvalue_interaction"].first().dropna()
    return found | {"interactions": len(interactions), "rejected": np.sum(interactions <= 0.05)}


def _cell(share: float, least: float = 0, most: float = 1) -> str:
    return flagged(f"{100 * share:.1f}", not least <= share <= most)


def _figures(t: pd.DataFrame, confounded: bool) -> dict[str, str]:
    n = t.sum()
    return {
        "refused": _cell(t["average"].isna().mean()),
        **{null: _cell(rate(t[null]), most=0.075) for null in MEANS},
        "interaction": _cell(n["rejected"] / n["interactions"], most=0.075),
        "joint error": _cell(t["joint error"].mean(), most=0.075),
        "has an interval": _cell(n["intervals"] / n["levels"], 0.95),
        "has a joint one": _cell(n["joint intervals"] / n["levels"], 0.95),
        "covers": _cell(n["covered"] / n["intervals"], 0.92),
        "covers, 1 or 2 rows": _cell(n["tiny covered"] / max(n["tiny intervals"], 1), 0.92),
        "wide, unwarned": _cell(t["wide"].mean(), most=0.02),
        "poor overlap": _cell(t["poor overlap"].mean(), most=1 if confounded else 0.03),
        "few rows": _cell(t["few rows"].mean()),
    }


def size(run: Runner) -> None:
    kinds, outcomes = ("randomised", "confounded"), ("as it is", "0/1")
    designs = {
        f"{rows} rows, {kinds[c]}, outcome {outcomes[b]}": (rows, c, b)
        for rows, c, b in product(SIZES, (0, 1), (0, 1))
    }
    cells = {
        label: partial(no_effect, rows=rows, confounded=c, binary=b)
        for label, (rows, c, b) in designs.items()
    }
    runs = {label: t.astype(float) for label, t in run(cells, REPS).items()}
    full = pd.DataFrame({label: _figures(t, designs[label][1]) for label, t in runs.items()}).T
    publish(FULL, "size", ["design", *full], full.reset_index().to_numpy().tolist())
    pooled = pd.DataFrame(
        {
            f"{rows}, {kinds[c]}": _figures(pd.concat(some), c)
            for c, rows in product((0, 1), SIZES)
            if (some := [t for label, t in runs.items() if designs[label][:2] == (rows, c)])
        }
    )
    publish(PAGE, "thin", ["", *pooled], pooled.reset_index().to_numpy().tolist())


def f_test(data: pd.DataFrame, y: np.ndarray) -> float:
    """The textbook's test of all the treatment's interactions."""
    x, w = _design(data), data[["treat"]].to_numpy()
    additive, interacted = np.hstack([x, w]), np.hstack([x, w * x])
    return float(sm.OLS(y, interacted).fit().compare_f_test(sm.OLS(y, additive).fit())[1])


def a_slope(rng: Generator, rows: int) -> dict[str, float]:
    """The effect is a line in x0, of a size that gives the F test about half its power."""
    data = small_study(rng, rows, confounded=False, binary=False)
    untreated = data["y"].to_numpy()
    noise = np.sqrt(sm.OLS(untreated, _design(data)).fit().scale)
    data["y"] = untreated + data["treat"] * standardised(data["x0"]) * noise * 5.5 / np.sqrt(rows)
    found = {"constant": _tested(rng, data, ["constant"])["constant"].pvalue}
    return found | {"F": f_test(data, data["y"].to_numpy()), "F, null": f_test(data, untreated)}


def power(run: Runner) -> None:
    runs = run({f"{rows} rows": partial(a_slope, rows=rows) for rows in SIZES[:2]}, POWER_REPS)
    lines = []
    for (label, t), most in zip(runs.items(), (0.1, 0.08), strict=False):
        ours, theirs, false_alarms = (rate(t.dropna()[name]) for name in t)
        level = t["F, null"].quantile(0.05)
        cells = [_cell(ours, theirs - most), _cell(theirs), _cell(false_alarms)]
        lines.append([label, *cells, _cell(rate(t.dropna()["F"], level))])
    header = ["", "`constant`", "F test", "its false alarms", "F test, held to 5%"]
    publish(PAGE, "thin-power", header, lines)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (size, power)})
