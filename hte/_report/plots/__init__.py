"""The pictures of a result."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import gammaln

from hte._errors import DataError, HTEError, check_choice, listed
from hte._report import words
from hte._report.panel import panel_of
from hte._report.plots.curves import plot_effect
from hte._report.plots.forest import plot_slopes, plot_subgroups
from hte._report.plots.style import (
    BLUE,
    GREY,
    HEIGHT,
    STYLES,
    VERMILION,
    NewAxes,
    finish,
    gaps,
    keep_in_figure,
    level,
    new_axes,
    text,
)
from hte._report.plots.survival import plot_survival
from hte._report.subgroups import Choice
from hte._report.summary import whom
from hte._report.survival import censoring

if TYPE_CHECKING:
    from hte._result.result import Result


def draw(result: Result, kind: str, x: str | None, ax: Any, choice: Choice) -> Any:
    with_x: dict[str, Any] = {"effect": plot_effect, "subgroups": plot_subgroups, "null": _null}
    without = {"slopes": plot_slopes, "distribution": _distribution, "overlap": _overlap}
    without |= {"distribution": plot_survival} if censoring(result._context) else {}
    check_choice("kind", kind, (*with_x, *without))
    if x is not None and kind in without:
        raise HTEError(f"x= is for the kinds {listed(with_x)}; leave it out for {kind!r}.")
    axes = new_axes(ax, wide=kind in ("subgroups", "slopes"))
    asked = choice if kind == "subgroups" else x
    drawn = with_x[kind](result, asked, axes) if kind in with_x else without[kind](result, axes)
    return keep_in_figure(drawn) if drawn.texts else drawn


def _distribution(result: Result, axes: NewAxes) -> Any:
    data, context = result._followups.get("distribution"), result._context
    ax, names = axes(HEIGHT), context["names"]
    reach = np.ptp(data["y"]) / 30  # how far the last step is drawn
    y = np.append(data["y"], data["y"][-1] + reach if reach else data["top"])

    def steps(key: str) -> np.ndarray:
        return np.append(data[key], data[key][-1])

    for key, label, (colour, line, _) in zip(
        ("treated", "untreated"), context["labels"], STYLES, strict=False
    ):
        name = text(f"{key} ({names['treatment']} = {label})")
        ax.step(
            y, np.clip(steps(key), 0, 1), where="post", color=colour, linestyle=line, label=name
        )
    ax.step(
        y,
        steps("estimate"),
        where="post",
        color="black",
        linewidth=1,
        label="treated minus untreated",
    )
    band = text(f"its {level(result)} uniform band{gaps(data['low'])}", 40)
    ax.fill_between(
        y, steps("low"), steps("high"), step="post", color=GREY, alpha=0.25, linewidth=0, label=band
    )
    ax.axhline(0, color="black", linewidth=0.6)
    among = whom(context) and f", among {whom(context)}"
    title = f"{names['outcome']} with and without treatment{among}"
    return finish(ax, title, names["outcome"], "Share at or below this value")


def _overlap(result: Result, axes: NewAxes) -> Any:
    data, context = result._followups.get("overlap"), result._context
    ax, names = axes(HEIGHT), context["names"]
    labels = [f"{names['treatment']} = {label}" for label in context["labels"]]
    if "instrument" in names:
        labels = [f"{word} by {names['instrument']}" for word in ("encouraged", "not encouraged")]
    if panel_of(context):
        labels = ["adopts with a cohort", "is that cohort's control"]
    for key, label, (colour, line, _) in zip(
        ("treated", "untreated"), labels, STYLES, strict=False
    ):
        ax.stairs(data[key], data["edges"], fill=True, color=colour, alpha=0.15)
        label = text(label)
        ax.stairs(
            data[key], data["edges"], color=colour, linestyle=line, linewidth=1.5, label=label
        )
    ax.set_xlim(0, 1)
    xlabel = f"Propensity: P({labels[0]}), given the covariates"
    return finish(ax, "Overlap: do the two arms hold similar rows?", xlabel, "Share of the arm")


def _null(result: Result, x: str | None, axes: NewAxes) -> Any:
    laws = result._context["laws"]
    if x is None:
        x = next((null for null in laws if null != "average"), next(iter(result)).null)
    test = result[x]
    if x not in laws:
        raise DataError(f"{x} was not tested: {test.details['reason']}.")
    ax, law = axes(HEIGHT), laws[x]
    if law["draws"] is not None:
        label = f"{len(law['draws']):,} draws under the null"
        ax.hist(law["draws"], 30, density=True, color=BLUE, alpha=0.45, label=label)
    else:
        ax.plot(*_density(law["reference"], test.df or 1), color=BLUE, label="under the null")
        ax.set_ylim(bottom=0)
    shown = words.pvalue(test.pvalue, result._context["alpha"])
    label = text(f"observed (p {shown.replace('<', '< ') if '<' in shown else '= ' + shown})")
    ax.axvline(law["observed"], color=VERMILION, linestyle="--", linewidth=2, label=label)
    return finish(ax, f"Null ({x}): {test.hypothesis}", law["axis"], "Density")


def _density(reference: str, df: float) -> tuple[np.ndarray, np.ndarray]:
    if reference == "chi2":
        x = np.linspace(0.05, df + 6 * math.sqrt(2 * df), 300)
        return x, np.exp((df / 2 - 1) * np.log(x / 2) - x / 2 - gammaln(df / 2)) / 2
    x, df = np.linspace(-5, 5, 300), 1e6 if reference == "normal" else min(df, 1e6)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - math.log(df * math.pi) / 2
    return x, np.exp(constant - (df + 1) / 2 * np.log1p(x * x / df))
