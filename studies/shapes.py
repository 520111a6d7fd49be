"""Size and power when treatment changes the outcome's shape, for docs/calibration.md.

In the designs without an effect, both arms have the same mean at every x.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import real_tables
from calibration import DRAWS, MEANS, PAGE, REPS, Case, size_table
from designs import experiment, frame
from harness import Runner, flagged, labelled, main, publish, rate
from numpy.random import Generator

import hte

ROWS = 600
# The outcomes of the wider arm and of the other, given the covariates.
Arms = Callable[[Generator, np.ndarray], tuple[np.ndarray, np.ndarray]]


def lognormal(rng: Generator, sigma: float, n: int = ROWS) -> np.ndarray:
    """With mean 1."""
    return rng.lognormal(-(sigma**2) / 2, sigma, n)


ARMS: dict[str, Arms] = {
    "gamma": lambda rng, x: (rng.gamma(0.4, 2.5, ROWS), rng.gamma(4, 0.25, ROWS)),
    "lognormal": lambda rng, x: (lognormal(rng, 1.3), lognormal(rng, 0.3)),
    "lottery": lambda rng, x: (10.0 * (rng.random(ROWS) < 0.1), rng.normal(1, 0.3, ROWS)),
    "fanning out": lambda rng, x: (
        1 + (lognormal(rng, 0.9) - 1) * np.exp(0.7 * x[0]),
        1 + (lognormal(rng, 0.4) - 1) * np.exp(0.7 * x[0]),
    ),
    "normal": lambda rng, x: (rng.normal(1, 3, ROWS), rng.normal(1, 1, ROWS)),
}


def two_shapes(rng: Generator, name: str, treated_wider: bool = True) -> pd.DataFrame:
    x, wider, _ = experiment(rng, ROWS, 4)
    return frame(np.where(wider, *ARMS[name](rng, x)), wider == treated_wider, x)


def skewed_clusters(rng: Generator, treated_wider: bool = True) -> pd.DataFrame:
    """60 clusters of 15. The wider arm's rows and cluster effects are both lognormal."""
    cluster, (x, _, e) = np.arange(900) // 15, experiment(rng, 900, 4)
    wider = (rng.random(60) < 0.5)[cluster]
    skewed = lognormal(rng, 1, 900) + 0.7 * (lognormal(rng, 1, 60) - 1)[cluster]
    y = np.where(wider, skewed, 1 + 0.3 * e + 0.2 * rng.normal(size=60)[cluster])
    return frame(y, wider == treated_wider, x, " || cluster", cluster=cluster)


DESIGNS = {name: partial(two_shapes, name=name) for name in ARMS} | {"clusters": skewed_clusters}

NOISES = {
    "exponential": lambda rng, n: rng.exponential(size=n),
    "5 or 0": lambda rng, n: 5.0 * (rng.random(n) < 0.2),
}


def real_table(rng: Generator, noise: str) -> pd.DataFrame:
    """A fair coin. A treated outcome's height above the lowest is times a noise of mean one."""
    data = real_tables.draw(rng)
    y, data["treat"] = data["y"], 1 * (rng.random(len(data)) < 0.5)
    data["y"] = y.mask(data["treat"] == 1, y.min() + (y - y.min()) * NOISES[noise](rng, len(y)))
    return data


def shapes(run: Runner) -> None:
    cases = {
        f"{name}, {arm} wider": Case(draw, MEANS, settings={"treated_wider": arm == "treated"})
        for name, draw in DESIGNS.items()
        for arm in ("treated", "controls")
    }
    size_table("shapes", cases, run(cases, REPS), most=0.075)


def real(run: Runner) -> None:
    cases = {noise: Case(partial(real_table, noise=noise), MEANS) for noise in NOISES}
    size_table("real-shapes", cases, run(cases, REPS))


def wages(rng: Generator, sigma: float, clustered: bool = False) -> pd.DataFrame:
    """Real wages. The treated's are times a lognormal noise: the graduates' own, or a cluster's."""
    n = 600 if clustered else 500
    data = real_tables.read(("AER", "CPS1988")).sample(n, random_state=rng, ignore_index=True)
    unit = np.arange(n) // (15 if clustered else 1)
    w, noise = (rng.random(n) < 0.5)[unit], lognormal(rng, sigma, n)[unit]
    y = data["wage"] * np.where(w & (clustered | (data["education"] >= 16)), noise, 1)
    x = [data["education"], data["experience"]]
    return frame(y, w, x, " || cluster" * clustered, cluster=unit)


def beyond(run: Runner) -> None:
    """Tails that most samples miss. The tests fail here, and no remedy that was tried helped."""
    cases = {
        "graduates, σ = 1": Case(partial(wages, sigma=1), MEANS),
        "graduates, σ = 1.5": Case(partial(wages, sigma=1.5), MEANS),
        "40 clusters, σ = 1": Case(partial(wages, sigma=1, clustered=True), MEANS),
    }
    size_table("beyond", cases, run(cases, 300), most=0.075)


def joint_errors(rng: Generator, draw: Callable[[Generator], pd.DataFrame]) -> dict[str, float]:
    """Whether each joint statement errs anywhere. Every true effect is zero."""
    data = draw(rng)
    options = {"n_boot": DRAWS, "seed": rng, "progress": False}
    result = hte.hte_test(data.attrs["formula"], data, "average", **options)
    table, band = result.subgroups(), result._record.followups.get("effect along x0")
    return {
        "drivers": result.drivers()["pvalue_adjusted"].min() <= 0.05,
        "subgroups": np.any((table["conf_low"] > 0) | (table["conf_high"] < 0)),
        "interaction": table["pvalue_interaction"].iloc[0] <= 0.05,
        "slopes": result.slopes()["pvalue_adjusted"].min() <= 0.05,
        "band": np.any((np.array(band["low"]) > 0) | (np.array(band["high"]) < 0)),
    }


def joint(run: Runner) -> None:
    draws = DESIGNS | {"real tables": partial(real_table, noise="exponential")}
    runs = run({name: partial(joint_errors, draw=draw) for name, draw in draws.items()}, 500)
    rows = [
        [labelled(name, t), *(flagged(f"{100 * share:.1f}", share > 0.075) for share in t.mean())]
        for name, t in runs.items()
    ]
    publish(PAGE, "joint-shapes", ["design", *next(iter(runs.values()))], rows)


EFFECTS = {
    "a slope": ("constant", lambda x: 0.26 * x[0]),
    "harm in a quarter": ("nonnegative", lambda x: -0.5 * (x[0] > 0.674)),
    "harm to all": ("nonnegative", lambda x: -0.2),
}


def planted(rng: Generator, effect: str, skewed: bool, share: float = 0.5) -> pd.DataFrame:
    """Both arms' errors are alike, with variance 1. An unequal split gets a larger effect."""
    x, _, e = experiment(rng, ROWS, 4)
    w, e = rng.random(ROWS) < share, (lognormal(rng, 1) - 1) / np.sqrt(np.e - 1) if skewed else e
    size = 0.5 / np.sqrt(share * (1 - share))
    return frame(x[1] / 2 + w * size * EFFECTS[effect][1](x) + e, w, x)


ERRORS = {"normal": (False, 0.5), "lognormal": (True, 0.5), "lognormal, 15% treated": (True, 0.15)}


def price(run: Runner) -> None:
    """The power that is left where the arms do not differ in shape."""
    cases = {
        f"{effect}, {errors}": Case(
            partial(planted, effect=effect, skewed=skewed, share=share), (null,)
        )
        for effect, (null, _) in EFFECTS.items()
        for errors, (skewed, share) in ERRORS.items()
    }
    rows = [
        [labelled(label, t), cases[label].nulls[0], f"{100 * rate(t.iloc[:, 0]):.1f}"]
        for label, t in run(cases, REPS).items()
    ]
    publish(PAGE, "price", ["effect and errors", "test", "power"], rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (shapes, real, beyond, joint, price)})
