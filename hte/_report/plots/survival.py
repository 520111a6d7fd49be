"""Each arm's survival curve, and their difference."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hte._report.plots import style
from hte._report.plots.style import GREY, STYLES, NewAxes, text
from hte._report.summary import whom
from hte._report.survival import censoring

if TYPE_CHECKING:
    from hte._result.result import Result


def plot_survival(result: Result, axes: NewAxes) -> Any:
    data, counts = (result._followups.get(key) for key in ("distribution", "events"))
    context, found = result._context, censoring(result._context)
    ax, times = axes(style.HEIGHT + 0.5), [0, *data["y"], found["horizon"]]

    def steps(key: str) -> np.ndarray:
        """The data are chances of the event, which start at zero."""
        return np.array([0, *data[key], data[key][-1]])

    for key, label, (colour, line, _) in zip(
        ("treated", "untreated"), context["labels"], STYLES, strict=False
    ):
        name = text(f"{key} ({context['names']['treatment']} = {label})")
        shares = np.clip(1 - steps(key), 0, 1)
        ax.step(times, shares, where="post", color=colour, linestyle=line, label=name)
    name = "treated minus untreated"
    ax.step(times, -steps("estimate"), where="post", color="black", linewidth=1, label=name)
    band = text(f"its {style.level(result)} uniform band{style.gaps(data['low'])}", 40)
    look = {"step": "post", "color": GREY, "alpha": 0.25, "linewidth": 0, "label": band}
    ax.fill_between(times, -steps("high"), -steps("low"), **look)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_xlim(0, found["horizon"])
    among = whom(context) and f", among {whom(context)}"
    what = "Adjusted survival" if context["covariates"] else "Survival"
    title = f"{what} with and without treatment{among}"
    style.finish(ax, title, found["time"], f"Share without the event ({found['event']})")
    at = ", ".join(f"{time:.4g}" if time < 1e3 else f"{time:.0f}" for time in counts["times"])
    treated, untreated = (", ".join(map(str, arm)) for arm in counts["at_risk"])
    key = f"Rows at risk at {found['time']} = {at}\ntreated: {treated}; untreated: {untreated}"
    style.footnote(ax, key)
    return ax
