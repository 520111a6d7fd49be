"""The five pictures of a result."""

import math
import textwrap
from itertools import cycle
from typing import Any

import numpy as np
from scipy.special import gammaln

from hte._errors import DataError, HTEError, check_choice, listed, nearest
from hte._report import estimates, words
from hte._report.record import Record
from hte._report.summary import whom

# Okabe and Ito's colours, each with its own line and marker so that grey print works too.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#555555"
STYLES = list(
    zip(
        [BLUE, VERMILION, "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9", GREY],
        ["-", "--", "-.", ":", (0, (6, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (4, 4))],
        "os^Dv<>P",
        strict=True,
    )
)


def draw(result: Record, kind: str, x: str | None, ax: Any) -> Any:
    check_choice("kind", kind, ("effect", "subgroups", "distribution", "overlap", "null"))
    if x is not None and kind not in ("effect", "null"):
        raise HTEError(f'x= is for kind="effect" and kind="null"; leave it out for {kind!r}.')
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            'Plots need matplotlib, the extra "plot" of hte-test: pip install matplotlib, or '
            'pip install "hte-test[plot]".'
        ) from None

    def axes(height: float = 4.0) -> Any:
        """Made only once the numbers are in hand, so that a refusal leaves no empty figure."""
        made = plt.subplots(figsize=(6.4, height), layout="constrained")[1] if ax is None else ax
        made.spines[["top", "right"]].set_visible(False)
        return made

    if kind in ("effect", "null"):
        return {"effect": _effect, "null": _null}[kind](result, x, axes)
    return {"subgroups": _forest, "distribution": _distribution, "overlap": _overlap}[kind](
        result, axes
    )


def _text(text: str, width: int = 70) -> str:
    """A user's name as it stands: matplotlib reads $ as mathematics, and hides a leading _."""
    return textwrap.fill(text, width).replace("$", r"\$").replace("_", "\u200b_", text[:1] == "_")


def _finish(ax: Any, title: str, xlabel: str, ylabel: str, legend: bool = True) -> Any:
    ax.set_title(_text(title), loc="left", fontsize="medium")
    ax.set(xlabel=_text(xlabel), ylabel=_text(ylabel, 42))
    if legend:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _effect_label(result: Record) -> str:
    names = result._context["names"]
    return f"Effect of {names['treatment']} on {names['outcome']}" + whom(result._context).replace(
        " on ", ", for "
    )


def _level(result: Record) -> str:
    return words.percent(1 - result._context["alpha"])


def _effect(result: Record, x: str | None, axes: Any) -> Any:
    context = result._context
    choices = [*context["variables"], *filter(None, [context["exposure"]])]
    if not choices:
        raise DataError(
            'There is no covariate to plot the effect along. Add one, or use kind="distribution".'
        )
    x = choices[0] if x is None else x
    if x not in choices:
        raise HTEError(
            f"x must be one of {listed(choices, 12)}; got {x!r}.{nearest(str(x), choices)}"
        )
    data = {key: np.array(v) for key, v in result._followups.get(f"effect along {x}").items()}
    ax, curves, ticks = axes(), list(dict.fromkeys(data["curve"])), list(dict.fromkeys(data["x"]))
    for number, (curve, (colour, line, marker)) in enumerate(zip(curves, cycle(STYLES))):
        at, estimate, low, high = (
            data[key][data["curve"] == curve] for key in ("x", "estimate", "low", "high")
        )
        label = _text(str(curve)) or "estimated effect"
        if data["discrete"]:
            shift = 0.5 * (number - (len(curves) - 1) / 2) / len(curves)
            places = [ticks.index(value) + shift for value in at]
            bars = [estimate - low, high - estimate]
            ax.errorbar(places, estimate, bars, fmt=marker, color=colour, capsize=3, label=label)
        else:
            ax.fill_between(at, low, high, color=colour, alpha=0.15, linewidth=0)
            ax.plot(at, estimate, color=colour, linestyle=line, linewidth=2, label=label)
    if data["discrete"]:
        labels = [_text(t if isinstance(t, str) else f"{t:g}", 14) for t in ticks]
        ax.set_xticks(range(len(ticks)), labels, rotation=90 * (len(ticks) > 8))
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    if data["date"]:
        ax.xaxis_date()
        ax.tick_params("x", labelrotation=30)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.axhline(result.ate.estimate, color=GREY, linestyle=(0, (1, 2)), label="average effect")
    band = "intervals that hold jointly" if data["discrete"] else "uniform band"
    return _finish(
        ax, f"The effect along {x}, with {_level(result)} {band}", x, _effect_label(result)
    )


def _forest(result: Record, axes: Any) -> Any:
    table = estimates.subgroups(result)
    labels = [_text(f"{row.subgroup} (n = {row.nobs:,})", 52) for row in table.itertuples()]
    lines = max(label.count("\n") for label in labels) + 1
    ax, places = axes(1.4 + (0.1 + 0.15 * lines) * len(table)), np.arange(len(table))
    bars = [table.estimate - table.conf_low, table.conf_high - table.estimate]
    ax.errorbar(table.estimate, places, xerr=bars, fmt="o", color=BLUE, markersize=4, capsize=2)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.axvline(result.ate.estimate, color=GREY, linestyle=(0, (1, 2)))
    ax.set_yticks(places, labels, fontsize="small")
    ax.set_ylim(len(table) - 0.4, -0.6)
    _finish(ax, "", "", "", legend=False)
    ax.set_xlabel(_text(_effect_label(result), 40))
    title = f"Subgroups, with joint {_level(result)} intervals\n(dotted: the average effect)"
    ax.set_title(title, loc="left", fontsize="medium")
    return ax


def _distribution(result: Record, axes: Any) -> Any:
    data, context = result._followups.get("distribution"), result._context
    ax, names = axes(), context["names"]
    reach = np.ptp(data["y"]) / 30  # how far the last step is drawn
    y = np.append(data["y"], data["y"][-1] + reach if reach else data["top"])

    def steps(key: str) -> np.ndarray:
        return np.append(data[key], data[key][-1])

    for key, label, (colour, line, _) in zip(
        ("treated", "untreated"), context["labels"], STYLES, strict=False
    ):
        name = _text(f"{key} ({names['treatment']} = {label})")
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
    band = f"its {_level(result)} uniform band"
    ax.fill_between(
        y, steps("low"), steps("high"), step="post", color=GREY, alpha=0.25, linewidth=0, label=band
    )
    ax.axhline(0, color="black", linewidth=0.6)
    title = f"{names['outcome']} with and without treatment" + whom(context).replace(
        " on ", ", for "
    )
    return _finish(ax, title, names["outcome"], "Share at or below this value")


def _overlap(result: Record, axes: Any) -> Any:
    data, context = result._followups.get("overlap"), result._context
    ax, names = axes(), context["names"]
    labels = [f"{names['treatment']} = {label}" for label in context["labels"]]
    if "instrument" in names:
        labels = [f"{word} by {names['instrument']}" for word in ("encouraged", "not encouraged")]
    for key, label, (colour, line, _) in zip(
        ("treated", "untreated"), labels, STYLES, strict=False
    ):
        ax.stairs(data[key], data["edges"], fill=True, color=colour, alpha=0.15)
        label = _text(label)
        ax.stairs(
            data[key], data["edges"], color=colour, linestyle=line, linewidth=1.5, label=label
        )
    ax.set_xlim(0, 1)
    xlabel = f"Propensity: P({labels[0]}), given the covariates"
    return _finish(ax, "Overlap: do the two arms hold similar rows?", xlabel, "Share of the arm")


def _null(result: Record, x: str | None, axes: Any) -> Any:
    laws = result._context["laws"]
    if x is None:
        x = next((null for null in laws if null != "average"), next(iter(result)).null)
    test = result[x]
    if x not in laws:
        raise DataError(f"{x} was not tested: {test.details['reason']}.")
    ax, law = axes(), laws[x]
    if law["draws"] is not None:
        label = f"{len(law['draws']):,} draws under the null"
        ax.hist(law["draws"], 30, density=True, color=BLUE, alpha=0.45, label=label)
    else:
        ax.plot(*_density(law["reference"], test.df or 1), color=BLUE, label="under the null")
        ax.set_ylim(bottom=0)
    shown = words.pvalue(test.pvalue, result._context["alpha"])
    label = f"observed (p {shown.replace('<', '< ') if '<' in shown else '= ' + shown})"
    ax.axvline(law["observed"], color=VERMILION, linestyle="--", linewidth=2, label=label)
    return _finish(ax, f"Null ({x}): {test.hypothesis}", law["axis"], "Density")


def _density(reference: str, df: float) -> tuple[np.ndarray, np.ndarray]:
    if reference == "chi2":
        x = np.linspace(0.05, df + 6 * math.sqrt(2 * df), 300)
        return x, np.exp((df / 2 - 1) * np.log(x / 2) - x / 2 - gammaln(df / 2)) / 2
    x, df = np.linspace(-5, 5, 300), 1e6 if reference == "normal" else min(df, 1e6)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - math.log(df * math.pi) / 2
    return x, np.exp(constant - (df + 1) / 2 * np.log1p(x * x / df))
