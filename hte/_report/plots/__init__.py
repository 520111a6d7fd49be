"""The pictures of a result."""

import math
from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
from scipy.special import gammaln

from hte._errors import DataError, HTEError, check_choice, listed
from hte._report import words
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
from hte._report.record import Record
from hte._report.subgroups import Choice


def draw(record: Record, kind: str, x: str | None, ax: Any, choice: Choice) -> Any:
    """One of the usual plots or of the design's own. Those that take an `x` are passed it."""
    plots: dict[str, Callable[..., Any]] = {
        "effect": plot_effect,
        "subgroups": plot_subgroups,
        "null": _null,
        "slopes": plot_slopes,
        "distribution": _distribution,
        "overlap": _overlap,
        **record.context.design.plots(),
    }
    check_choice("kind", kind, tuple(plots))
    with_x = [name for name, plot in plots.items() if "x" in signature(plot).parameters]
    if x is not None and kind not in with_x:
        raise HTEError(f"x= is for the kinds {listed(with_x)}; leave it out for {kind!r}.")
    asked: dict[str, Any] = {"x": x} if kind in with_x else {}
    asked |= {"joint": choice.joint, "scale": choice.scale} if kind == "subgroups" else {}
    drawn = plots[kind](record, axes=new_axes(ax, wide=kind in ("subgroups", "slopes")), **asked)
    return keep_in_figure(drawn) if drawn.texts else drawn


def _distribution(record: Record, axes: NewAxes) -> Any:
    data, context = record.followups.get("distribution"), record.context
    ax, names = axes(HEIGHT), context.names
    reach = np.ptp(data["y"]) / 30  # how far the last step is drawn
    y = np.append(data["y"], data["y"][-1] + reach if reach else data["top"])

    def steps(key: str) -> np.ndarray:
        return np.append(data[key], data[key][-1])

    for key, label, (colour, line, _) in zip(
        ("treated", "untreated"), context.labels, STYLES, strict=False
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
    band = text(f"its {level(record)} uniform band{gaps(data['low'])}", 40)
    ax.fill_between(
        y, steps("low"), steps("high"), step="post", color=GREY, alpha=0.25, linewidth=0, label=band
    )
    ax.axhline(0, color="black", linewidth=0.6)
    among = context.whom and f", among {context.whom}"
    title = f"{names['outcome']} with and without treatment{among}"
    return finish(ax, title, names["outcome"], "Share at or below this value")


def _overlap(record: Record, axes: NewAxes) -> Any:
    data, context = record.followups.get("overlap"), record.context
    ax, names = axes(HEIGHT), context.names
    labels = [f"{names['treatment']} = {label}" for label in context.labels]
    if "instrument" in names:
        labels = [f"{word} by {names['instrument']}" for word in ("encouraged", "not encouraged")]
    labels = list(context.wording.arm_names or labels)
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


def _null(record: Record, x: str | None, axes: NewAxes) -> Any:
    laws = record.null_distributions
    if x is None:
        x = next((null for null in laws if null != "average"), next(iter(record)).null)
    test = record[x]
    if x not in laws:
        raise DataError(f"{x} was not tested: {test.details['reason']}.")
    ax, law = axes(HEIGHT), laws[x]
    if law["draws"] is not None:
        label = f"{len(law['draws']):,} draws under the null"
        ax.hist(law["draws"], 30, density=True, color=BLUE, alpha=0.45, label=label)
    else:
        ax.plot(*_density(law["reference"], test.df or 1), color=BLUE, label="under the null")
        ax.set_ylim(bottom=0)
    label = text(f"observed ({words.pvalue_clause(test.pvalue, record.context.alpha)})")
    ax.axvline(law["observed"], color=VERMILION, linestyle="--", linewidth=2, label=label)
    return finish(ax, f"Null ({x}): {test.hypothesis}", law["axis"], "Density")


def _density(reference: str, df: float) -> tuple[np.ndarray, np.ndarray]:
    if reference == "chi2":
        x = np.linspace(0.05, df + 6 * math.sqrt(2 * df), 300)
        return x, np.exp((df / 2 - 1) * np.log(x / 2) - x / 2 - gammaln(df / 2)) / 2
    x, df = np.linspace(-5, 5, 300), 1e6 if reference == "normal" else min(df, 1e6)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - math.log(df * math.pi) / 2
    return x, np.exp(constant - (df + 1) / 2 * np.log1p(x * x / df))
