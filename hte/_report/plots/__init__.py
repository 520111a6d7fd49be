"""Which picture a result or a comparison draws, and the two that check an analysis."""

import math
from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from hte._errors import DataError, HTEError, check_choice, listed
from hte._report import words
from hte._report.comparison import ComparisonRecord
from hte._report.moderation import SHAPES
from hte._report.plots.curves import plot_distribution, plot_effect, plot_effects, plot_line
from hte._report.plots.forest import plot_averages, plot_slopes, plot_subgroups
from hte._report.plots.style import (
    HEIGHT,
    NewAxes,
    colour,
    finish,
    keep_in_figure,
    need_matplotlib,
    new_axes,
    own_axes,
    styles,
    text,
)
from hte._report.record import Record
from hte._report.subgroups import Choice

_FORESTS = ("subgroups", "slopes")
Drawn = Any  # matplotlib's Axes


def draw(record: Record, kind: str, x: Any, ax: Any, choice: Choice, shape: str) -> Drawn:
    """On the caller's `ax`, or in a new figure of pyplot's."""
    check_choice("shape", shape, SHAPES)
    if shape != "curve" and kind != "effect":
        raise HTEError(f'shape= is for kind="effect"; leave it out for {kind!r}.')
    plot = _plot(record, kind, x, choice, shape)
    return keep_in_figure(plot(new_axes(ax, wide=kind in _FORESTS)))


def detached(record: Record, kind: str, x: Any = None, choice: Choice | None = None) -> Drawn:
    """In a figure that pyplot does not know of, so that nothing is shown or left open."""
    return _plot(record, kind, x, choice or Choice(), "curve")(_unlisted(kind in _FORESTS))


def detached_averages(comparison: ComparisonRecord, effects: pd.DataFrame) -> Drawn:
    return plot_averages(comparison, effects, _unlisted(wide=True))


def _unlisted(wide: bool) -> NewAxes:
    return lambda height: own_axes(need_matplotlib("figure").Figure, height, wide)


def _plot(record: Record, kind: str, x: Any, choice: Choice, shape: str) -> Callable[..., Drawn]:
    """One of the usual plots or of the design's own. Those that take an `x` are passed it."""
    plots: dict[str, Callable[..., Any]] = {
        "effect": plot_line if shape == "line" else plot_effect,
        "subgroups": plot_subgroups,
        "null": _null,
        "slopes": plot_slopes,
        "distribution": plot_distribution,
        "overlap": _overlap,
        **record.context.design.plots(),
    }
    check_choice("kind", kind, tuple(plots))
    with_x = [name for name, plot in plots.items() if "x" in signature(plot).parameters]
    if x is not None and kind not in with_x:
        raise HTEError(f"x= is for the kinds {listed(with_x)}; leave it out for {kind!r}.")
    asked: dict[str, Any] = {"x": x} if kind in with_x else {}
    asked |= {"choice": choice} if kind == "subgroups" else {}
    return lambda axes: plots[kind](record, axes=axes, **asked)


def draw_comparison(
    comparison: ComparisonRecord, effects: pd.DataFrame, x: str | None, ax: Any
) -> Any:
    """The table of average `effects` side by side, or each result's curve along `x`."""
    axes = new_axes(ax, wide=x is None)
    drawn = (
        plot_averages(comparison, effects, axes) if x is None else plot_effects(comparison, x, axes)
    )
    return keep_in_figure(drawn)


def _overlap(record: Record, axes: NewAxes) -> Any:
    """Each arm's histogram of the propensity."""
    data, context = record.followups.get("overlap"), record.context
    ax, names = axes(HEIGHT), context.names
    labels = [context.group([(names["treatment"], "=", label)]) for label in context.labels]
    if "instrument" in names:
        instrument = context.label(names["instrument"])
        labels = [f"{word} by {instrument}" for word in ("encouraged", "not encouraged")]
    labels = list(context.wording.arm_names or labels)
    for key, label, (shade, line, _) in zip(
        ("treated", "untreated"), labels, styles(), strict=False
    ):
        ax.stairs(data[key], data["edges"], fill=True, color=shade, alpha=0.15)
        label = text(label)
        ax.stairs(data[key], data["edges"], color=shade, linestyle=line, linewidth=1.5, label=label)
    ax.set_xlim(0, 1)
    xlabel = f"Propensity: P({labels[0]}), given the covariates"
    return finish(ax, "Overlap: the propensity score in each arm", xlabel, "Share of the arm")


def _null(record: Record, x: str | None, axes: NewAxes) -> Any:
    """The null distribution of the test `x`, with its observed statistic."""
    laws = record.null_distributions
    if x is None:
        x = next((null for null in laws if null != "average"), next(iter(record)).null)
    test = record[x]
    if x not in laws:
        raise DataError(f"{x} was not tested: {test.details['reason']}.")
    ax, law = axes(HEIGHT), laws[x]
    if law["draws"] is not None:
        label = f"{len(law['draws']):,} draws under the null"
        ax.hist(law["draws"], 30, density=True, color=colour(), alpha=0.45, label=label)
    else:
        ax.plot(*_density(law["reference"], test.df or 1), color=colour(), label="under the null")
        ax.set_ylim(bottom=0)
    label = text(f"observed ({words.pvalue_clause(test.pvalue, record.context.alpha)})")
    ax.axvline(law["observed"], color=colour(1), linestyle="--", linewidth=2, label=label)
    return finish(ax, f"Null ({x}): {test.hypothesis}", law["axis"], "Density")


def _density(reference: str, df: float) -> tuple[np.ndarray, np.ndarray]:
    if reference == "chi2":
        x = np.linspace(0.05, df + 6 * math.sqrt(2 * df), 300)
        return x, np.exp((df / 2 - 1) * np.log(x / 2) - x / 2 - gammaln(df / 2)) / 2
    x, df = np.linspace(-5, 5, 300), 1e6 if reference == "normal" else min(df, 1e6)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - math.log(df * math.pi) / 2
    return x, np.exp(constant - (df + 1) / 2 * np.log1p(x * x / df))
