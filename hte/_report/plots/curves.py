"""Curves with their bands: the effect along a variable, and the arms' distributions."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, HTEError, listed, nearest
from hte._report import words
from hte._report.comparison import (
    ComparisonRecord,
    own_units,
    shared_effect_label,
)
from hte._report.moderation import effect_line, region_in_words
from hte._report.plots import style
from hte._report.plots.style import DOTTED, GREY, NewAxes, ink, styles, text
from hte._report.record import Context, Record

STEPS = ("treated", "untreated", "estimate", "low", "high")  # the last three, of the difference
_POINTS = ("x", "estimate", "low", "high")


def plot_effect(record: Record, x: str | None, axes: NewAxes) -> Any:
    """The effect along `x`, by default the first variable, with the average effect."""
    x = chosen_variable(record, x)
    own = f"own curve along {x}"  # a method may hand over its own estimate
    found = record.followups.get(own if own in record.followups else f"effect along {x}")
    found, x = _labelled(record.context, x, found), record.context.label(x)
    ax = axes(style.HEIGHT)
    reasons = _draw_points(ax, x, found)
    ax.axhline(record.ate.estimate, color=GREY, linestyle=DOTTED, label="average effect")
    band = "intervals that hold jointly" if found["discrete"] else "uniform band"
    band = f"{record.context.level} {found.get('band', band)}{style.gaps(found['low'])}"
    estimator = f": {found['estimator']}" if "estimator" in found else ""
    title = f"The effect along {x}{estimator}, with {band}"
    style.finish(ax, title, x, style.effect_label(record.context))
    if key := f"{found.get('key', '')} {words.left_out(reasons)}".strip():
        style.footnote(ax, key)
    return ax


def _labelled(context: Context, x: str, found: dict[str, Any]) -> dict[str, Any]:
    """The curves along `x`, with their names and its levels in the user's words."""
    names = {name: context.group([each]) for name, each in found.get("conditions", {}).items()}
    values = [*found["x"], *(value for _, value, _ in found.get("left_out", []))]
    vocabulary, shown = context.vocabulary, {}
    stated = vocabulary.is_condition(x)
    if found["discrete"] and (stated or any(vocabulary.given_level(x, each) for each in values)):
        shown = {each: vocabulary.condition(x, "=", _tick(each), named=False) for each in values}
    return found | {
        "curve": [names.get(name, name) for name in found["curve"]],
        "x": [shown.get(value, value) for value in found["x"]],
        "left_out": [
            (names.get(name, name), shown.get(value, value), why)
            for name, value, why in found.get("left_out", [])
        ],
    }


def plot_line(record: Record, x: str | None, axes: NewAxes) -> Any:
    """The best straight line along `x`, shaded where its interval leaves zero."""
    x, context = chosen_variable(record, x), record.context
    line, name = effect_line(record, x), context.label(x)
    ax, colour, at = axes(style.HEIGHT), style.colour(), line["x"]
    ax.plot(at, line["estimate"], color=colour, linewidth=2, label="estimated effect")
    ax.fill_between(at, line["conf_low"], line["conf_high"], color=colour, alpha=0.15, linewidth=0)
    ax.axhline(0, color=ink(ax), linewidth=0.6)
    for span in line["spans"]:
        ax.axvspan(span["from"], span["to"], color=style.colour(1), alpha=0.12, linewidth=0)
    ax.set_xlim(at[0], at[-1])
    if line["date"]:
        _dates(ax)
    band = f"{context.level} intervals{style.gaps(line['conf_low'])}"
    title = f"The effect along {name}, as a straight line with {band}"
    style.finish(ax, title, name, style.effect_label(context))
    gaps = f" Rows that lack {name} are left out." * line["gaps"]
    style.footnote(ax, region_in_words(context, x, line) + gaps)
    return ax


def _dates(ax: Any) -> None:
    ax.xaxis_date()
    ax.tick_params("x", labelrotation=30)


def _draw_points(ax: Any, x: str, found: dict[str, Any]) -> dict[str, list[str]]:
    """Draw the curves or levels that were `found`, and give what is left out, by its reason."""
    points = pd.DataFrame({key: found[key] for key in ("curve", "x", "estimate", "low", "high")})
    lacking = pd.DataFrame(found.get("left_out", []), columns=["curve", "x", "reason"])
    if found["discrete"]:
        _levels(ax, points)
    else:
        _curves(ax, points, lacking)
    if found["date"]:
        _dates(ax)
    ax.axhline(0, color=ink(ax), linewidth=0.6)
    return _left_out(x, lacking, found)


def chosen_variable(record: Record, x: str | None) -> str:
    context = record.context
    choices = context.subgroup_variables
    if not choices:
        record.context.check_compared("the effect along a covariate")
        raise DataError(
            'There is no covariate to plot the effect along. Add one, or use kind="distribution".'
        )
    if x is not None and x not in choices:
        raise HTEError(
            f"x must be one of {listed(choices, 12)}; got {x!r}.{nearest(str(x), choices)}"
        )
    return choices[0] if x is None else x


def _tick(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _levels(ax: Any, points: pd.DataFrame) -> None:
    ticks, curves = list(dict.fromkeys(points["x"])), points.groupby("curve", sort=False)
    if pd.api.types.is_numeric_dtype(points["x"]):  # the first curve may lack a value
        ticks.sort()
    for number, ((name, own), (colour, _, marker)) in enumerate(zip(curves, cycle(styles()))):
        shift = 0.5 * (number - (len(curves) - 1) / 2) / len(curves)
        places = [ticks.index(value) + shift for value in own["x"]]
        _bars(ax, places, own, fmt=marker, color=colour, label=text(name) or "estimated effect")
    labels = [text(label, 14) for label in words.distinct(map(_tick, ticks))]
    ax.set_xticks(range(len(ticks)), labels, rotation=90 * (len(ticks) > 8))
    ax.set_xlim(-0.5, len(ticks) - 0.5)


def _curves(ax: Any, points: pd.DataFrame, lacking: pd.DataFrame) -> None:
    for (name, own), (colour, line, marker) in zip(
        points.groupby("curve", sort=False), cycle(styles())
    ):
        # A point that is left out breaks the line, which would otherwise be drawn across it.
        own = own.set_index("x")
        own = own.reindex(sorted([*own.index, *lacking["x"][lacking["curve"] == name]]))
        at, label = own.index.to_numpy(), text(name) or "estimated effect"
        ax.fill_between(at, own["low"], own["high"], color=colour, alpha=0.15, linewidth=0)
        ax.plot(at, own["estimate"].to_numpy(), color=colour, ls=line, linewidth=2, label=label)
        known = np.pad(own["estimate"].notna().to_numpy(), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]  # such as a mass point: no line reaches it
        if alone.any():
            _bars(ax, at[alone], own[alone], fmt=marker, color=colour)


def _bars(ax: Any, places: Any, points: pd.DataFrame, **look: Any) -> None:
    estimate, low, high = points[["estimate", "low", "high"]].to_numpy().T
    ax.errorbar(places, estimate, [estimate - low, high - estimate], capsize=3, **look)


def _left_out(x: str, lacking: pd.DataFrame, found: dict[str, Any]) -> dict[str, list[str]]:
    reasons: dict[str, list[str]] = {}
    for curve, value, reason in lacking.itertuples(index=False):
        place = f"{x} = {_tick(value)}" if found["discrete"] else f"some values of {x}"
        label = f"{place} and {curve}" if curve else place
        reasons[reason] = list(dict.fromkeys([*reasons.get(reason, []), label]))
    if found.get("gaps") and not found["discrete"]:
        reasons["see subgroups()"] = [f"{x} missing"]
    return reasons


def plot_effects(comparison: ComparisonRecord, x: str, axes: NewAxes) -> Any:
    """Each result's effect along `x`, on one pair of axes."""
    found, lacking = _each_curve(comparison, x)
    merged, x = _merged(x, found), next(iter(comparison.tested.values())).context.label(x)
    if (count := len(set(merged["curve"]))) > len(style.STYLES):
        raise HTEError(
            f"{count} curves cannot be told apart; the limit is {len(style.STYLES)}. Pick some, "
            "as in hte.compare({label: comparison[label] for label in labels}).plot(x=...)."
        )
    ax = axes(style.HEIGHT)
    lacking |= _draw_points(ax, x, merged)
    level = words.percent(1 - comparison.alpha)
    band = "intervals that hold jointly" if merged["discrete"] else "uniform bands"
    title = f"The effects along {x}, with {level} {band}{style.gaps(merged['low'])}"
    style.finish(ax, title, x, shared_effect_label(comparison))
    key = ["Each result's uncertainty is its own: it is not adjusted for the others."]
    style.footnote(ax, "\n".join([*key, *own_units(comparison), words.left_out(lacking)]))
    return ax


def _each_curve(
    comparison: ComparisonRecord, x: str
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The curves of the results that have one, and the other labels by their reason."""
    found, lacking, errors = {}, dict[str, list[str]](), []
    for key, record in comparison.results.items():
        label = comparison.printed[key]
        if isinstance(record, str):
            lacking.setdefault("not tested", []).append(label)
            continue
        try:
            curves = record.followups.get(f"effect along {chosen_variable(record, x)}")
            found[label] = _labelled(record.context, x, curves)
        except HTEError as error:
            errors.append(error)
            why = str(error).rstrip(".") if isinstance(error, DataError) else f"it has no {x}"
            lacking.setdefault(why, []).append(label)
    if not found:
        raise errors[0]
    return found, lacking


def _merged(x: str, found: dict[str, Any]) -> dict[str, Any]:
    """As one result's curves, each named for its result."""

    def named(label: str, curve: str) -> str:
        return f"{label}, {curve}" if curve else label

    every = found.values()
    merged: dict[str, Any] = {key: [v for each in every for v in each[key]] for key in _POINTS}
    discrete = all(each["discrete"] for each in every)
    labelled = any(isinstance(value, str) for value in merged["x"])
    if labelled and discrete:  # a number's values are text in a result where some are missing
        merged["x"] = [_tick(value) for value in merged["x"]]
    elif labelled:
        raise DataError(
            f"{x} has levels in some results and is a measurement in others, so they share no "
            "axis. Plot each result by itself."
        )
    return merged | {
        "curve": [named(label, curve) for label, each in found.items() for curve in each["curve"]],
        "left_out": [
            (named(label, curve), value, why)
            for label, each in found.items()
            for curve, value, why in each.get("left_out", [])
        ],
        "discrete": discrete,
        "date": any(each["date"] for each in every),
        "gaps": any(each.get("gaps") for each in every),
    }


def plot_distribution(record: Record, axes: NewAxes) -> Any:
    """The outcome's distribution function in each arm, and their difference."""
    data, context = record.followups.get("distribution"), record.context
    if context.two_values:
        return _plot_risks(record, data, axes)
    ax, outcome = axes(style.HEIGHT), context.outcome
    reach = np.ptp(data["y"]) / 30  # how far the last step is drawn
    y = np.append(data["y"], data["y"][-1] + reach if reach else data["top"])
    draw_steps(ax, context, y, {key: np.append(data[key], data[key][-1]) for key in STEPS})
    among = context.whom and f", among {context.whom}"
    title = f"The distribution of {outcome} with and without treatment{among}"
    return style.finish(ax, title, outcome, "Share at or below this value")


def _plot_risks(record: Record, data: dict[str, Any], axes: NewAxes) -> Any:
    """An outcome with two values has one number for a distribution: the chance of the higher."""
    from matplotlib.ticker import PercentFormatter

    context = record.context
    low, high = context.two_values or (0, 1)
    if means := record.followups.available(["means"]).get("means"):
        risks = (np.array([means["treated"], means["control"]])[:, [0, 2, 3]] - low) / (high - low)
    else:  # the oldest stored results have only the distribution functions
        risks = np.array([[1 - data[arm][0], np.nan, np.nan] for arm in STEPS[:2]])
    ax, (risk, *ends) = axes(style.HEIGHT), risks.T
    ax.bar([0, 1], risk, 0.5, color=[style.colour(0), style.colour(1)], alpha=0.6)
    ax.errorbar([0, 1], risk, np.abs(ends - risk), fmt="none", color=ink(ax), capsize=4)
    arms = zip(_arm_labels(context), risk, strict=True)
    ax.set_xticks([0, 1], [text(f"{arm}\n{each:.1%}", 30) for arm, each in arms])
    ax.set_xlim(-0.6, 1.6)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    event = context.group([(context.names["outcome"], "=", _tick(high))])
    among = context.whom and f", among {context.whom}"
    title = f"The chance of {event} with and without treatment{among}"
    xlabel = f"Lines are {context.level} intervals" * bool(np.isfinite(ends).any())
    return style.finish(ax, title, xlabel, f"Share with {event}")


def _arm_labels(context: Context) -> list[str]:
    return [f"{arm} ({context.arm(place)})" for place, arm in enumerate(STEPS[:2])]


def draw_steps(ax: Any, context: Context, at: Any, steps: dict[str, np.ndarray]) -> None:
    """Each arm's share as a step function, and their difference in its band. See STEPS."""
    for arm, name, (colour, line, _) in zip(STEPS, _arm_labels(context), styles(), strict=False):
        name = text(name)
        ax.step(at, np.clip(steps[arm], 0, 1), where="post", color=colour, ls=line, label=name)
    name = "treated minus untreated"
    ax.step(at, steps["estimate"], where="post", color=ink(ax), linewidth=1, label=name)
    band = text(f"its {context.level} uniform band{style.gaps(steps['low'])}", 40)
    look = {"step": "post", "color": GREY, "alpha": 0.25, "linewidth": 0, "label": band}
    ax.fill_between(at, steps["low"], steps["high"], **look)
    ax.axhline(0, color=ink(ax), linewidth=0.6)
