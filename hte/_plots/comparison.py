"""The pictures of a comparison: its average effects, and their curves along one variable."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hte._errors import DataError, HTEError
from hte._plots import curves, forest, style
from hte._plots.style import NewAxes
from hte._text import words
from hte._text.comparison import effect_name

if TYPE_CHECKING:
    from hte._result.comparison import Comparison

_POINTS = ("x", "estimate", "low", "high")
_OWN_UNITS = "Each effect is in its own outcome's units."


def draw(comparison: Comparison, x: str | None, ax: Any) -> Any:
    axes = style.new_axes(ax, wide=x is None)
    drawn = _averages(comparison, axes) if x is None else _along(comparison, x, axes)
    return style.keep_in_figure(drawn) if drawn.texts else drawn


def _averages(comparison: Comparison, axes: NewAxes) -> Any:
    table = comparison.effects()
    table = table.assign(printed=table["label"], variable=table["label"])
    rows = list(table.itertuples())
    heading = f"Effect ({words.percent(1 - comparison._alpha)} interval)"
    effects = [forest.cell(row, row.std_error) if row.nobs else "not tested" for row in rows]
    counts = [f"{row.nobs:,}" if row.nobs else "" for row in rows]
    columns = [forest.Column("Rows", counts), forest.Column(heading, effects, need=1)]
    key = "\n".join(["The intervals are not adjusted for each other.", *_units(comparison)])
    marked = np.ones(len(table), dtype=bool)
    return forest.draw_rows(axes, table, columns, marked, _effect_label(comparison), key)


def _along(comparison: Comparison, x: str, axes: NewAxes) -> Any:
    found, lacking = _curves(comparison, x)
    merged = _merged(x, found)
    if (count := len(set(merged["curve"]))) > len(style.STYLES):
        raise HTEError(
            f"{count} curves cannot be told apart; the limit is {len(style.STYLES)}. Pick some, "
            "as in hte.compare({label: comparison[label] for label in labels}).plot(x=...)."
        )
    ax = axes(style.HEIGHT)
    lacking |= curves.draw_points(ax, x, merged)
    level = words.percent(1 - comparison._alpha)
    band = "intervals that hold jointly" if merged["discrete"] else "uniform bands"
    title = f"The effects along {x}, with {level} {band}{style.gaps(merged['low'])}"
    style.finish(ax, title, x, _effect_label(comparison))
    key = ["Each result's uncertainty is its own: it is not adjusted for the others."]
    style.footnote(ax, "\n".join([*key, *_units(comparison), words.left_out(lacking)]))
    return ax


def _curves(comparison: Comparison, x: str) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The curves of the results that have one, and the other labels by their reason."""
    found, lacking, errors = {}, dict[str, list[str]](), []
    for label, result in comparison._results.items():
        if isinstance(result, str):
            lacking.setdefault("not tested", []).append(label)
            continue
        try:
            found[label] = result._followups.get(f"effect along {curves.variable(result, x)}")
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
        merged["x"] = [curves.tick(value) for value in merged["x"]]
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


def _effect_label(comparison: Comparison) -> str:
    name = effect_name(comparison)
    return name[0].upper() + name[1:] if name.startswith("effect") and ";" not in name else "Effect"


def _units(comparison: Comparison) -> list[str]:
    outcomes = {result._context["names"]["outcome"] for result in comparison._tested.values()}
    return [_OWN_UNITS] * (len(outcomes) > 1)
