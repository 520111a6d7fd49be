"""What each correction and heuristic buys, for docs/calibration.md.

Each is switched off in turn. Both runs have the same samples and the same draws, so a difference of
a point is seldom noise. A mechanism stays if it moves a size by one point or a power by two.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import designs
import numpy as np
import pandas as pd
import shapes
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


SIZES = {name: GRID[name] for name in ("unbalanced", "heavier tail", "nsw-small", "clusters20")} | {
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
    "a missed tail, in both arms": constant("POOLED_TAIL", 0, ("heavier tail", "nonpositive")),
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
            with ExitStack() as patches:
                for target in SWITCHES[name].targets if name in SWITCHES else ():
                    patches.enter_context(mock.patch(target, SWITCHES[name].off))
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


if __name__ == "__main__":
    main(__doc__, {"ablations": ablations})
