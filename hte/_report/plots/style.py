"""What all the plots share: colours, axes and text."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

from hte._errors import visible
from hte._report import words
from hte._report.formats import for_latex
from hte._report.record import Context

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
DOTTED = (0, (1, 2))
HEIGHT = 4.0  # inches

# Gives the Axes to draw on, of a height in inches if they are new. It is called only once the
# numbers are in hand, so that a refusal leaves no empty figure.
NewAxes = Callable[[float], Any]


def new_axes(ax: Any, wide: bool) -> NewAxes:
    """The caller's `ax`, or else new ones; `wide` ones have room for a forest plot's columns."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            'Plots need matplotlib, the extra "plot" of hte-test: pip install matplotlib, or '
            'pip install "hte-test[plot]".'
        ) from None

    def axes(height: float) -> Any:
        size = (8.0 if wide else 6.4, height)
        made = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
        made.spines[["top", "right"]].set_visible(False)
        return made

    return axes


def text(plain: str, width: int = 70) -> str:
    """Text as it stands. matplotlib reads $ as mathematics, hides a leading _, or runs LaTeX."""
    from matplotlib import rcParams

    lines = [line for part in plain.split("\n") for line in textwrap.wrap(visible(part), width)]
    if rcParams["text.usetex"]:
        return "\n".join(map(for_latex, lines))
    dollar = r"\$" if rcParams["text.parse_math"] else "$"
    return "\n".join(lines).replace("$", dollar).replace("_", "\u200b_", plain[:1] == "_")


def finish(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    ax.set_title(text(title, 62), loc="left", fontsize="medium")
    ax.set(xlabel=text(xlabel), ylabel=text(ylabel, 42))
    ax.legend(frameon=False, fontsize="small")
    return ax


def footnote(ax: Any, key: str, width: int = 90) -> None:
    """Small print under the label of the x axis."""
    place = {"xycoords": ("axes fraction", ax.xaxis.label), "textcoords": "offset points"}
    ax.annotate(text(key, width), (0, 0), (0, -5), va="top", fontsize=7, color=GREY, **place)


def keep_in_figure(ax: Any) -> Any:
    """Shrink the caller's Axes until the text around them fits, unless a layout engine will."""
    if ax.figure.get_layout_engine() is None:
        from matplotlib.transforms import Bbox

        room = room_for(ax)
        for _ in range(2):  # a footnote moves with the left edge
            used, box = ax.get_tightbbox(), ax.bbox
            low = box.p0 + np.maximum(room.p0 - used.p0, 0)
            high = box.p1 - np.maximum(used.p1 - room.p1, 0)
            if np.all(high > low):
                ax.set_position(Bbox([low, high]).transformed(ax.figure.transSubfigure.inverted()))
        ax.set_in_layout(True)  # so that a later tight_layout() still moves them
    return ax


def room_for(ax: Any) -> Any:
    """In pixels: the Axes' own box, out to the figure's edge where no other Axes lie that way."""
    from matplotlib.transforms import Bbox

    box, page = ax.bbox, ax.figure.bbox.padded(-4)
    others = [other.bbox for other in ax.figure.axes if other is not ax]
    before = np.any([other.p1 <= box.p0 for other in others], axis=0)
    after = np.any([other.p0 >= box.p1 for other in others], axis=0)
    return Bbox([np.where(before, box.p0, page.p0), np.where(after, box.p1, page.p1)])


def effect_label(context: Context) -> str:
    return words.capitalised(context.effect_name)


def gaps(low: Any) -> str:
    return f" (none where there are {words.WITHHELD})" * bool(np.isnan(low).any())
