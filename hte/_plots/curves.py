"""The effect along one variable."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hte._errors import DataError, HTEError, listed, nearest
from hte._plots import style
from hte._plots.style import DOTTED, GREY, STYLES, NewAxes, text
from hte._text import words

if TYPE_CHECKING:
    from hte._result.result import Result


def effect(result: Result, x: str | None, axes: NewAxes) -> Any:
    x = variable(result, x)
    own = f"own curve along {x}"  # a method may hand over its own estimate
    found = result._followups.get(own if own in result._followups else f"effect along {x}")
    ax = axes(style.HEIGHT)
    reasons = draw_points(ax, x, found)
    ax.axhline(result.ate.estimate, color=GREY, linestyle=DOTTED, label="average effect")
    band = "intervals that hold jointly" if found["discrete"] else "uniform band"
    band = f"{style.level(result)} {found.get('band', band)}{style.gaps(found['low'])}"
    estimator = f": {found['estimator']}" if "estimator" in found else ""
    title = f"The effect along {x}{estimator}, with {band}"
    style.finish(ax, title, x, style.effect_label(result))
    if key := f"{found.get('key', '')} {words.left_out(reasons)}".strip():
        style.footnote(ax, key)
    return ax


def draw_points(ax: Any, x: str, found: dict[str, Any]) -> dict[str, list[str]]:
    """Draw the curves or levels that were `found`, and give what is left out, by its reason."""
    points = pd.DataFrame({key: found[key] for key in ("curve", "x", "estimate", "low", "high")})
    lacking = pd.DataFrame(found.get("left_out", []), columns=["curve", "x", "reason"])
    if found["discrete"]:
        _levels(ax, points)
    else:
        _curves(ax, points, lacking)
    if found["date"]:
        ax.xaxis_date()
        ax.tick_params("x", labelrotation=30)
    ax.axhline(0, color="black", linewidth=0.6)
    return _left_out(x, lacking, found)


def variable(result: Result, x: str | None) -> str:
    context = result._context
    choices = [*context["variables"], *filter(None, [context["exposure"]])]
    if not choices:
        result._check_compared("the effect along a covariate")
        raise DataError(
            'There is no covariate to plot the effect along. Add one, or use kind="distribution".'
        )
    if x is not None and x not in choices:
        raise HTEError(
            f"x must be one of {listed(choices, 12)}; got {x!r}.{nearest(str(x), choices)}"
        )
    return choices[0] if x is None else x


def tick(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _levels(ax: Any, points: pd.DataFrame) -> None:
    ticks, curves = list(dict.fromkeys(points["x"])), points.groupby("curve", sort=False)
    if pd.api.types.is_numeric_dtype(points["x"]):  # the first curve may lack a value
        ticks.sort()
    for number, ((name, own), (colour, _, marker)) in enumerate(zip(curves, cycle(STYLES))):
        shift = 0.5 * (number - (len(curves) - 1) / 2) / len(curves)
        places = [ticks.index(value) + shift for value in own["x"]]
        _bars(ax, places, own, fmt=marker, color=colour, label=text(name) or "estimated effect")
    labels = [text(label, 14) for label in words.distinct(map(tick, ticks))]
    ax.set_xticks(range(len(ticks)), labels, rotation=90 * (len(ticks) > 8))
    ax.set_xlim(-0.5, 1.3 * len(ticks) - 0.5)  # with room for the legend


def _curves(ax: Any, points: pd.DataFrame, lacking: pd.DataFrame) -> None:
    for (name, own), (colour, line, marker) in zip(
        points.groupby("curve", sort=False), cycle(STYLES)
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
        place = f"{x} = {tick(value)}" if found["discrete"] else f"some values of {x}"
        label = f"{place} and {curve}" if curve else place
        reasons[reason] = list(dict.fromkeys([*reasons.get(reason, []), label]))
    if found.get("gaps") and not found["discrete"]:
        reasons["see subgroups()"] = [f"{x} missing"]
    return reasons
