"""The default tests on Sun et al.'s benchmark of clinical trials, for docs/calibration.md.

The environment variable BENCHTM names the folder that holds benchtm_covariates.csv.gz and
benchtm_scenarios.csv. The page says where they are published.
"""

import os
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from calibration import DRAWS, PAGE
from harness import Runner, flagged, labelled, main, publish, rate
from numpy.random import Generator
from scipy.special import expit, ndtr

import hte
from hte._inference.study import Study
from hte._methods.run import analyse

PATIENTS, REPS = 500, 1_000
SCENARIOS = (1, 2, 3, 4)


@cache
def files() -> tuple[pd.DataFrame, pd.DataFrame]:
    folder = Path(os.environ["BENCHTM"])
    scenarios = pd.read_csv(
        folder / "benchtm_scenarios.csv", index_col=["type", "scenario", "b1_rel"]
    )
    covariates = pd.read_csv(folder / "benchtm_covariates.csv.gz")
    labels = covariates.select_dtypes(exclude="number")
    return covariates.astype(dict.fromkeys(labels, "category")), scenarios


def prognosis_and_modifier(x: pd.DataFrame, scenario: int) -> tuple[Any, Any]:
    return {
        1: (0.5 * (x.X1 == "Y") + x.X11, ndtr(20 * (x.X11 - 0.5))),
        2: (x.X14 - (x.X8 == "N"), x.X14),
        3: ((x.X1 == "N") - 0.5 * x.X17, (x.X14 > 0.25) & (x.X1 == "N")),
        4: (x.X11 - x.X14, (x.X14 > 0.3) | (x.X4 == "Y")),
    }[scenario]


def trial(rng: Generator, kind: str, scenario: int, size: float, lower: float = 0) -> pd.DataFrame:
    """`size` is the benchmark's b1_rel. The effect on the link is lowered by `lower`."""
    covariates, scenarios = files()
    x, row = covariates.sample(PATIENTS, random_state=rng), scenarios.loc[kind, scenario, size]
    w, (a, m) = rng.permutation(PATIENTS) % 2, prognosis_and_modifier(x, scenario)
    link = row.prognostic_scale * a + w * (row.b0 - lower + row.b1 * m)
    y = (
        link + rng.normal(size=PATIENTS)
        if kind == "continuous"
        else rng.random(PATIENTS) < expit(link)
    )
    return x.assign(y=1.0 * y, w=w)


def largest_interaction(data: pd.DataFrame, rng: Generator) -> float:
    """The rival: a permutation test of the largest correlation of a covariate with (W - ½) u.

    u is the residual of a lasso on the covariates, whose penalty is cross-validated.
    """
    from sklearn.linear_model import LassoCV

    x = pd.get_dummies(data.drop(columns=["y", "w"]), dtype=float).to_numpy()
    x = x[:, x.std(axis=0) > 0]
    x, y = (x - x.mean(axis=0)) / x.std(axis=0), data["y"].to_numpy()
    fit = LassoCV(alphas=12, eps=0.02, cv=5, tol=1e-3).fit(x, y)
    pseudo = (data["w"].to_numpy() - 0.5) * (y - fit.predict(x))
    shuffled = rng.permuted(np.tile(pseudo, (DRAWS, 1)), axis=1)
    largest = np.abs(np.vstack([pseudo, shuffled]) @ x).max(axis=1)
    return float(np.mean(largest >= largest[0]))


def ours(data: pd.DataFrame, null: str, rng: Generator) -> float:
    return hte.hte_test("y ~ w | .", data, null, n_boot=DRAWS, seed=rng, progress=False).pvalue


def against_rival(rng: Generator, kind: str, scenario: int, size: float) -> dict[str, float]:
    data = trial(rng, kind, scenario, size)
    found = {"ours": ours(data, "constant", rng)}
    return found | {"rival": largest_interaction(data, rng)} if size else found


def constant(run: Runner) -> None:
    runs, rows = {}, []
    for kind, size in (("continuous", 2), ("binary", 2), ("continuous", 0)):
        cells = {
            f"{kind} {scenario}{', no variation' * (not size)}": partial(
                against_rival, kind=kind, scenario=scenario, size=size
            )
            for scenario in SCENARIOS
        }
        runs |= run(cells, REPS)
    for kind in ("continuous", "binary"):
        labels = [label for label in runs if label.startswith(kind) and "," not in label]
        rates = 100 * np.array(
            [[rate(runs[label][k]) for k in ("ours", "rival")] for label in labels]
        )
        for label, (own, rival) in zip(labels, rates, strict=True):
            null = runs.get(f"{label}, no variation")
            size = (
                ""
                if null is None
                else flagged(f"{100 * rate(null['ours']):.1f}", rate(null["ours"]) > 0.07)
            )
            rows.append(
                [
                    labelled(label, runs[label]),
                    flagged(f"{own:.1f}", own < rival - 5),
                    f"{rival:.1f}",
                    size,
                ]
            )
        rows += [[f"{kind}, mean", *(f"{r:.1f}" for r in rates.mean(axis=0)), ""]] if labels else []
    publish(PAGE, "trials", ["outcome and scenario", "power", "rival's power", "size"], rows)


# In each binary scenario, the effect on the log odds at the modifier's tenth percentile is this.
HARM = -1.0


def one_weighting(rng: Generator, scenario: int) -> dict[str, float]:
    covariates, scenarios = files()
    row, m = scenarios.loc["binary", scenario, 2.0], prognosis_and_modifier(covariates, scenario)[1]
    data = trial(rng, "binary", scenario, 2.0, row.b0 + row.b1 * np.quantile(1.0 * m, 0.1) - HARM)
    with mock.patch(
        "hte._result.assemble.analyse", wraps=analyse
    ) as call:  # keeps the fitted models
        found = {"default": ours(data, "nonnegative", rng)}
    forms = {"weighted": lambda s: s.weighted_bases[:1], "unweighted": lambda s: [s.basis]}
    for name, bases in forms.items():
        with mock.patch.object(Study, "weighted_bases", property(bases)):
            found[name] = analyse(*call.call_args.args, ()).findings["nonnegative"].pvalue
    return found


def harm(run: Runner) -> None:
    runs = run({f"binary {k}": partial(one_weighting, scenario=k) for k in SCENARIOS}, REPS)
    rows = []
    for label, table in runs.items():
        own, *forms = (100 * rate(table[k]) for k in table)
        rows.append(
            [label, flagged(f"{own:.1f}", own < max(forms) - 5), *(f"{r:.1f}" for r in forms)]
        )
    publish(
        PAGE, "trials-harm", ["scenario", "nonnegative", "weighted alone", "unweighted alone"], rows
    )


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (constant, harm)})
