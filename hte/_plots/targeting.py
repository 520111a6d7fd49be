"""The pictures of a ranking: its groups' effects, and the gain against the share treated."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hte._errors import check_choice
from hte._plots import style
from hte._text import facts, words
from hte._text.targeting import group_labels

if TYPE_CHECKING:
    from hte._result.targeting import Targeting


def draw(targeting: Targeting, kind: str | None, ax: Any) -> Any:
    check_choice("kind", kind, (None, "groups", "gain"))
    axes = style.new_axes(ax, wide=False)
    if kind or ax is not None:
        return (_gain if kind == "gain" else _groups)(targeting, axes(style.HEIGHT))
    import matplotlib.pyplot as plt

    pair = plt.subplots(1, 2, figsize=(10, style.HEIGHT), layout="constrained")[1]
    left, right = (style.new_axes(each, wide=False)(style.HEIGHT) for each in pair)
    _gain(targeting, right)
    return _groups(targeting, left)


def _level(targeting: Targeting) -> str:
    return words.percent(1 - targeting._context["alpha"])


def _groups(targeting: Targeting, ax: Any) -> Any:
    table, name = targeting.groups, facts.effect_name(targeting._context)
    label = f"estimate and {_level(targeting)} interval{style.gaps(table['conf_low'])}"
    margins = table["conf_high"] - table["estimate"]
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.errorbar(table["group"], table["estimate"], margins, fmt="o", color=style.BLUE, label=label)
    labels = [each.replace(" ", "\n") for each in group_labels(len(table))]
    ax.set_xticks(table["group"], labels)
    ax.set_xlim(0.5, len(table) + 0.5)
    title = "Effects in rows that the prediction never saw"
    style.finish(ax, title, "Group, by predicted effect", name[0].upper() + name[1:])
    ax.set_ymargin(0.15)  # room for the legend
    ax.legend(frameon=False, fontsize="small", loc="upper left", borderaxespad=0.1)
    return ax


def _gain(targeting: Targeting, ax: Any) -> Any:
    from matplotlib.ticker import PercentFormatter

    curve, context = targeting.curve, targeting._context
    share, gain, low, high = (
        np.append(0, curve[name]) for name in ("share", "estimate", "conf_low", "conf_high")
    )
    band = f"{_level(targeting)} interval at each share{style.gaps(low)}"
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(share, gain, color=style.BLUE, label="best predicted first")
    ax.fill_between(share, low, high, color=style.BLUE, alpha=0.15, linewidth=0, label=band)
    ax.plot([0, 1], [0, gain[-1]], color=style.GREY, linestyle="--", label="at random")
    rule = targeting.share_treated, targeting.gains["estimate"][0]
    ax.plot(*rule, "D", color=style.VERMILION, label="the rule", clip_on=False)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlim(0, 1)
    cost = f", less a cost of {words.level(context['cost'])}" * bool(context["cost"])
    move = "Fall" if context["better"] == "lower" else "Rise"
    title = f"The gain over treating nobody{cost}"
    return style.finish(
        ax, title, "Share treated", f"{move} in {context['names']['outcome']}, a person"
    )
