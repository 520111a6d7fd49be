"""The follow-ups of a censored time: the events in each arm, and the survival curves."""

from typing import Any, NamedTuple

import numpy as np

from hte._designs.survival.pseudo_values import EVENT, TIME, PseudoValues, carried
from hte._engine.blocks import Block
from hte._engine.passes import Steps
from hte._estimates.curves import POINTS, distribution_effects, distributions
from hte._inference.study import Study
from hte._report.plots import style
from hte._report.plots.curves import STEPS, draw_steps
from hte._report.plots.style import NewAxes
from hte._report.record import Record

TICKS = 7  # the most times at which the rows at risk are counted


def _latent(study: Study) -> PseudoValues:
    assert isinstance(study.about.latent, PseudoValues)
    return study.about.latent


def _round_times(horizon: float) -> np.ndarray:
    """From zero to at most the horizon, in steps of 1, 2, 2.5 or 5 times a power of ten."""
    steps = np.array([1, 2, 2.5, 5, 10]) * 10.0 ** np.floor(np.log10(horizon / TICKS))
    counts = np.floor(horizon / steps + 1e-9) + 1
    chosen = np.argmax(counts <= TICKS)
    return np.array([float(f"{k * steps[chosen]:.12g}") for k in range(int(counts[chosen]))])


class _Counts(NamedTuple):
    """Each for the treated, then the controls."""

    events: np.ndarray
    censored: np.ndarray
    at_risk: np.ndarray


class Events:
    """Plain counts of the rows used: events up to the horizon, and censoring before it."""

    def __init__(self, study: Study) -> None:
        self._horizon = _latent(study).horizon
        self._times = _round_times(self._horizon)

    def sums(self, block: Block) -> _Counts:
        time, event = carried(block, TIME), carried(block, EVENT) == 1
        arms = np.array([block.w, ~block.w], dtype=np.intp)
        censored = ~event & (time < self._horizon)
        return _Counts(arms @ event, arms @ censored, arms @ (time[:, None] >= self._times))

    def conclude(self, counts: _Counts) -> dict[str, Any]:
        found = {name: each.tolist() for name, each in counts._asdict().items()}
        return found | {"times": self._times.tolist()}


def survival_curves(study: Study) -> Steps[dict[str, Any]]:
    """The chance of the event by each of some times, with and without treatment.

    Half of the times are evenly spaced among the events, and half along the axis.
    """
    latent = _latent(study)
    at = latent.spaced(POINTS)
    passed = np.searchsorted(latent.times, np.linspace(at[0], at[-1], POINTS), side="right")
    return distributions(study, np.union1d(at, latent.times[passed - 1]))


def at_horizon(study: Study) -> Steps[dict[str, Any]]:
    """The chance of no event up to the horizon, and the effect on it with an ordinary interval."""
    found, of_treated = yield from distribution_effects(study, np.array([_latent(study).horizon]))
    effect, treated = float(-found.estimate[0]), float(1 - of_treated[0])
    margin = float(found.margins(study.options.alpha)[0])
    low, high = np.clip([effect - margin, effect + margin], -1, 1).tolist()
    return {
        "treated": treated,
        "control": treated - effect,
        "effect": [effect, float(found.std_error[0]), low, high],
    }


def plot_survival(record: Record, axes: NewAxes) -> Any:
    """Each arm's survival curve, and their difference."""
    data, counts = (record.followups.get(key) for key in ("distribution", "events"))
    context, found = record.context, record.context.design_facts
    ax, times = axes(style.HEIGHT + 0.5), [0, *data["y"], found["horizon"]]

    # The data are chances of the event, which start at zero.
    chances = {key: np.array([0, *data[key], data[key][-1]]) for key in STEPS}
    steps = {arm: 1 - chances[arm] for arm in ("treated", "untreated")}
    steps |= {"estimate": -chances["estimate"], "low": -chances["high"], "high": -chances["low"]}
    draw_steps(ax, context, times, steps)
    ax.set_xlim(0, found["horizon"])
    among = context.whom and f", among {context.whom}"
    what = "Adjusted survival" if context.covariates else "Survival"
    title = f"{what} with and without treatment{among}"
    _write_at_risk(ax, counts["times"], counts["at_risk"])
    time, event = context.label(found["time"]), context.label(found["event"])
    ax.set_xlabel(style.text(time))  # the numbers hang from it, and the legend from them
    return style.finish(ax, title, time, f"Share without the event ({event})")


def _write_at_risk(ax: Any, times: list[float], at_risk: list[list[int]]) -> None:
    """Put the ticks at the `times`, with a line of counts under them for each arm."""
    ax.set_xticks(times, [f"{time:,.6g}" for time in times])
    size = 8 * style.zoom()
    look = {"textcoords": "offset points", "va": "top", "fontsize": size, "annotation_clip": False}
    under, aside = ("data", ax.xaxis.label), -size * (1 + 0.35 * len(f"{np.max(at_risk):,}"))
    ax.annotate("At risk", (0, 0), (aside, 0), under, ha="right", weight="bold", **look)
    for number, (arm, counts) in enumerate(zip(STEPS, at_risk, strict=False)):
        down, colour = -1.3 * size * (1 + number), style.colour(number)
        ax.annotate(arm, (0, 0), (aside, down), under, ha="right", color=colour, **look)
        for time, count in zip(times, counts, strict=True):
            ax.annotate(f"{count:,}", (time, 0), (0, down), under, ha="center", **look)
