"""What each correction and heuristic buys, for docs/calibration.md.

Each is switched off in turn. Both runs have the same samples and the same draws, so a difference of
a point is seldom noise. A mechanism stays if it moves a size by one point or a power by two.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import designs
import numpy as np
import pandas as pd
import shapes
import thin
import trials
from calibration import GRID, Case
from harness import Runner, main, publish, rate
from numpy.random import Generator

import hte

PAGE, REPS = "../studies/results/ablations.md", 200


def any_shape(rng: Generator) -> pd.DataFrame:
    """One of the six designs whose arms differ in shape."""
    return shapes.DESIGNS[rng.choice(list(shapes.DESIGNS))](rng)


def trial(rng: Generator, scenario: int) -> pd.DataFrame:
    data = trials.trial(rng, "continuous", scenario, 2)
    data.attrs = {"formula": "y ~ w | .", "options": {}}
    return data


def harm_beside_gain(rng: Generator) -> pd.DataFrame:
    """A quarter loses, and the rest gain much."""
    x, w, e = designs.experiment(rng, 600, 4)
    return designs.frame(x[1] / 2 + w * np.where(x[0] > 0.674, -0.5, 1) + e, w, x)


def varying(draw: Callable[..., pd.DataFrame]) -> Case:
    return Case(partial(draw, varies=True))


SIZES = GRID | {
    "shapes": Case(any_shape),
    "real tables": Case(partial(shapes.real_table, noise="5 or 0")),
    "unbalanced, degree 1": Case("unbalanced", options={"method": hte.Series(1)}),
    **{d.__name__: Case(d) for d in (designs.nie_wager, designs.radial_confounding, designs.band)},
}
POWERS = {
    **{draw.__name__: varying(draw) for draw in designs.VARYING},
    **{f"trial {k}": Case(partial(trial, scenario=k)) for k in trials.SCENARIOS},
    "Hsu's 7.3": Case("hsu-7.3"),
    "harm beside gain": Case(harm_beside_gain),
}


class Switch(NamedTuple):
    """What to replace, with what, and the designs and nulls that the mechanism was tuned on."""

    targets: Sequence[str]
    off: Any
    tuned_on: Sequence[tuple[str, str]]


@contextmanager
def switched_off(switch: Switch | None) -> Iterator[None]:
    """With None, everything stays on."""
    with ExitStack() as patches:
        if switch:
            for target in switch.targets:
                patches.enter_context(mock.patch(target, switch.off))
        yield


def constant(name: str, off: Any, *tuned_on: tuple[str, str]) -> Switch:
    return Switch([f"hte._numerics.tuning.{name}"], off, tuned_on)


def code(names: str, off: Any, *tuned_on: tuple[str, str]) -> Switch:
    return Switch([f"hte.{name}" for name in names.split()], off, tuned_on)


NO_PRIOR = 1e-9
SWITCHES = {
    "the working variance": code(
        "_inference.bootstrap._shared_out",
        lambda sums, features, everyone: np.zeros((features.shape[1], sums.squares.shape[1])),
        ("unbalanced", "nonnegative"),
    ),
    "its form for joint tests": code(
        "_methods.search.joint_scale",
        lambda white: white.T @ white + 1e-12 * np.eye(white.shape[1]),
        ("real tables", "constant"),
    ),
    "a missed tail, in its own arm": constant("OWN_TAIL", 0),
    "a missed tail, in both arms": constant(
        "POOLED_TAIL", 0, ("heavier tail", "nonnegative"), ("hold-out", "nonpositive")
    ),
    "the control variate": code(
        "_nuisance.precision.along _inference.study.along",
        lambda scores, *_: 0 * scores,
        ("real tables", "constant"),
    ),
    "HC2 and CR2": code(
        "_inference.scores.leverage_corrected",
        lambda rows, model: model.residuals,
        ("clusters20", "constant"),
    ),
    "less weight on small cells": constant("SIZE_POWER", 0, ("Hsu's 7.3", "nonnegative")),
    "setting slack cells aside": code(
        "_methods.scan.slack", lambda units: np.inf, ("harm beside gain", "nonnegative")
    ),
    "precision weights": code(
        "_nuisance.precision._fit_variance", lambda *_: None, ("earnings", "constant")
    ),
    "their second round": constant(
        "PRECISION_ROUNDS", 1, ("earnings", "constant"), ("assets", "constant")
    ),
    "priors that favour predictors": constant("EVEN_SHARE", 1, ("trial 3", "constant")),
    "the predicted outcome as a pattern": constant("BASELINE_T", np.inf, ("risk", "constant")),
    "steps": constant("STEP_PRIOR", NO_PRIOR, ("trial 3", "constant"), ("trial 1", "constant")),
    "bends": constant("BEND_PRIOR", NO_PRIOR, ("bump", "constant")),
    "corners": constant("CORNER_PRIOR", NO_PRIOR, ("corner", "constant")),
    "backward elimination": code(
        "_inference.study.Study.experimental", False, ("trial 3", "constant")
    ),
    "chosen terms": constant("MOST_CHOSEN", 0, ("nie_wager", "nonpositive")),
    "squares among them": code(
        "_nuisance.selection._squares", lambda *_: [], ("radial_confounding", "nonpositive")
    ),
    "boxes among them": constant("BOX_BAR", np.inf, ("band", "nonpositive")),
    "a fixed degree's level": code(
        "_methods.series._level_kept", lambda average: 1.0, ("unbalanced, degree 1", "zero")
    ),
}
# Every switch also runs on the designs whose arms differ in shape, unless it cannot act there.
SHAPES = [("shapes", "constant"), ("shapes", "nonnegative")]
IDLE_THERE = ("squares among them", "boxes among them", "a fixed degree's level")


def trials_of(name: str) -> list[tuple[str, str]]:
    return [*SWITCHES[name].tuned_on, *SHAPES * (name not in IDLE_THERE)]


def paired(rng: Generator, design: str) -> dict[str, float]:
    """One sample's p-values: with everything on, and with each switch that is tried on it off."""
    case, seed, found = (SIZES | POWERS)[design], rng.integers(2**63), {}
    asked = {name: [null for d, null in trials_of(name) if d == design] for name in SWITCHES}
    asked["on"] = sorted({null for nulls in asked.values() for null in nulls})
    for name, nulls in asked.items():
        if nulls:
            with switched_off(SWITCHES.get(name)):
                result = case.run(np.random.default_rng(seed), nulls)
            found |= {f"{name}: {test.null}": test.pvalue for test in result}
    return found


def ablations(run: Runner) -> None:
    used = dict.fromkeys(design for name in SWITCHES for design, _ in trials_of(name))
    runs = run({design: partial(paired, design=design) for design in used}, REPS)

    def change(name: str, design: str, null: str) -> str:
        on, off = (100 * rate(runs[design][f"{each}: {null}"]) for each in ("on", name))
        return f"{on:.1f} → {off:.1f}"

    rows = []
    for name, switch in SWITCHES.items():
        own = [
            f"{'size' if design in SIZES else 'power'} of `{null}`, {design.replace('_', ' ')}: "
            + change(name, design, null)
            for design, null in switch.tuned_on
            if design in runs
        ]
        idle = name in IDLE_THERE or "shapes" not in runs
        rows.append([name, "; ".join(own), *("" if idle else change(name, *e) for e in SHAPES)])
    header = ["switched off", "where it was tuned", "shapes, `constant`", "shapes, `nonnegative`"]
    publish(PAGE, "ablations", header, rows)


# The corrections of the estimates' intervals. Every true effect is zero.


def steep(rng: Generator) -> pd.DataFrame:
    """Many rows are almost sure of their arm."""
    x, _, e = designs.experiment(rng, 500, 2)
    return designs.frame(np.exp(x[0] / 2) + x[1] + e, rng.logistic(size=500) < 2.5 * x[0], x)


def nine_treated(rng: Generator) -> pd.DataFrame:
    """A 0/1 covariate nearly fixes a 0/1 outcome, and so often fits the small arm exactly."""
    x = rng.integers(0, 2, (1, 309))
    return designs.frame(1 * (rng.random(309) < 0.1 + 0.8 * x[0]), np.arange(309) < 9, x)


def unequal_clusters(rng: Generator) -> pd.DataFrame:
    """Half of 20 clusters of lognormal size are treated."""
    size, (x, _, e) = rng.lognormal(size=20), designs.experiment(rng, 600, 1)
    cluster = rng.choice(20, 600, p=size / size.sum())
    y = e + rng.normal(size=20)[cluster] / 2
    return designs.frame(y, cluster % 2 == 1, x, " || cluster", cluster=cluster)


def two_covariates(rng: Generator, name: str) -> pd.DataFrame:
    data = shapes.DESIGNS[name](rng)
    data.attrs["formula"] = data.attrs["formula"].replace(" + x2 + x3", "")
    return data


INTERVALS = {
    "30 rows": Case(partial(thin.small_study, rows=30, confounded=False, binary=False)),
    "lottery": Case(partial(two_covariates, name="lottery")),
    "skewed clusters": Case(partial(two_covariates, name="clusters")),
    "heavier tail": GRID["heavier tail"],
    **{each.__name__: Case(each) for each in (steep, nine_treated, unequal_clusters)},
}
VARIANCE, PROPENSITY = "_inference.variance", "_nuisance.propensity"
CORRECTIONS = {
    "the floor in each arm": constant("FLOOR_EVENTS", 1e-9, ("lottery", "subgroups")),
    "an arm's least variance": constant("PRIOR_ROWS", 1e-9, ("nine_treated", "average")),
    "Welch's df": code(f"{VARIANCE}.welch", lambda v, _: 1e-9 + 0 * v[0], ("30 rows", "average")),
    "df borrowed from the arm": code(
        f"{VARIANCE}.borrowed_df", lambda inverse, *_: inverse, ("30 rows", "subgroups")
    ),
    "the clusters' df": code(
        f"{VARIANCE}.satterthwaite", lambda v, _: 1e-9 + 0 * v, ("unequal_clusters", "average")
    ),
    "clusters that move as one": code(
        f"{VARIANCE}.moving_together", lambda *sums: sums[-1], ("unequal_clusters", "average")
    ),
    "both arms' skewness": constant("POOLED_SKEW_PENALTY", 0, ("heavier tail", "average")),
    "each arm's own skewness": constant(
        "OWN_SKEW_PENALTY", 0, ("heavier tail", "average"), ("skewed clusters", "subgroups")
    ),
    "its cap": constant("OWN_SKEW_CAP", np.inf, ("heavier tail", "average")),
    "less of both in subgroups": constant("JOINT_SKEW_SHARE", 1, ("lottery", "subgroups")),
    "withholding": constant("WIDEST_INTERVAL", np.inf, ("unequal_clusters", "subgroups")),
    "Hotelling's law": code(
        "_inference.intervals._hotelling_df", lambda *_: 1e9, ("30 rows", "interaction")
    ),
    "the bound on weights": code(
        f"{PROPENSITY}.least_chances", lambda basis: None, ("steep", "average")
    ),
    "orders that overlap supports": constant("EXTRAPOLATION", np.inf, ("steep", "average")),
    "Akaike's orders in the logit": code(
        f"{PROPENSITY}.akaike_size",
        lambda orders, _: len(orders),
        ("steep", "average"),
        ("heavier tail", "average"),
    ),
}


def _intervals(result: hte.Result, what: str) -> pd.DataFrame:
    return pd.DataFrame([vars(result.ate)]) if what == "average" else result.subgroups()


def paired_intervals(rng: Generator, design: str) -> dict[str, float]:
    """Whether any interval errs, and the share that rule out an effect a fixed way off.

    That way is the half-width with everything on, and 0.8 standard errors more.
    """
    seed, found, far = rng.integers(2**63), {}, {}
    asked = {
        name: [w for d, w in each.tuned_on if d == design] for name, each in CORRECTIONS.items()
    }
    asked = {"on": sorted({what for each in asked.values() for what in each})} | asked
    for name, wanted in ((name, wanted) for name, wanted in asked.items() if wanted):
        with switched_off(CORRECTIONS.get(name)):
            result = INTERVALS[design].run(np.random.default_rng(seed), "average")
            tables = {what: _intervals(result, what) for what in wanted}
        for what, t in tables.items():
            half = ((t.conf_high - t.conf_low) / 2).fillna(8 * t.std_error)
            far.setdefault(what, half + 0.8 * t.std_error)
            found[f"{name}: {what}"] = np.any(t.conf_low * t.conf_high > 0)
            found[f"{name}: {what}, power"] = np.mean(t.conf_high < far[what])
            if what == "interaction":
                found[f"{name}: {what}"] = t.pvalue_interaction[0] <= 0.05
    return found


def intervals(run: Runner) -> None:
    used = dict.fromkeys(design for each in CORRECTIONS.values() for design, _ in each.tuned_on)
    runs = run({design: partial(paired_intervals, design=design) for design in used}, 200)

    def change(t: pd.DataFrame, name: str, what: str) -> str:
        return " → ".join(f"{100 * t[f'{each}: {what}'].mean():.1f}" for each in ("on", name))

    rows = [
        [name, design.replace("_", " "), what, change(runs[design], name, what)]
        + ["" if what == "interaction" else change(runs[design], name, f"{what}, power")]
        for name, switch in CORRECTIONS.items()
        for design, what in switch.tuned_on
        if design in runs
    ]
    header = ["switched off", "design", "interval", "errors", "power"]
    publish("../studies/results/intervals.md", "corrections", header, rows)


if __name__ == "__main__":
    main(__doc__, {"ablations": ablations, "intervals": intervals})
