"""What all the plots share: colours, axes, text and the legend's place.

A plot follows the caller's style: its colours, font size and title's place come from `rcParams`.
Nothing here changes those, and pyplot is touched only to make a new figure.
"""

import textwrap
from collections.abc import Callable, Iterator
from importlib import import_module
from itertools import cycle
from typing import Any

import numpy as np

from hte._errors import HTEError, visible
from hte._report import words
from hte._report.formats import for_latex
from hte._report.record import Context

# Okabe and Ito's colours, each with its own line and marker so that grey print works too. Their
# black is a brown here, and the grey is one that shows as well on black as on white.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#707070"
STYLES = list(
    zip(
        [BLUE, VERMILION, "#009E73", "#CC79A7", "#8C564B", "#E69F00", "#56B4E9", GREY],
        ["-", "--", "-.", ":", (0, (6, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (4, 4))],
        "os^Dv<>P",
        strict=True,
    )
)
DOTTED = (0, (1, 2))
HEIGHT = 4.0  # inches
# Where a legend may stand within the Axes, as fractions of the room that it leaves.
_PLACES = {
    "upper right": (1, 1),
    "upper left": (0, 1),
    "lower left": (0, 0),
    "lower right": (1, 0),
    "center right": (1, 0.5),
    "center left": (0, 0.5),
    "upper center": (0.5, 1),
    "lower center": (0.5, 0),
}

# Gives the Axes to draw on, of a height in inches if they are new. It is called only once the
# numbers are in hand, so that a refusal leaves no empty figure.
NewAxes = Callable[[float], Any]


def new_axes(ax: Any, wide: bool) -> NewAxes:
    """The caller's `ax`, or else new ones; `wide` ones have room for a forest plot's columns."""
    library = need_matplotlib("pyplot" if ax is None else "axes")
    if ax is not None and not isinstance(ax, library.Axes):
        raise HTEError(
            f"ax= takes one matplotlib Axes, not a {type(ax).__name__}. Pass one of those that "
            "plt.subplots() returns, as in ax=axes[0]."
        )

    def axes(height: float) -> Any:
        return own_axes(library.figure, height, wide) if ax is None else ax

    return axes


def need_matplotlib(module: str) -> Any:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError:
        raise ImportError(
            'Plots need matplotlib, the extra "plot" of hte-test: pip install matplotlib, or '
            'pip install "hte-test[plot]".'
        ) from None


def own_axes(figure: Callable[..., Any], height: float, wide: bool) -> Any:
    """The Axes of a new `figure`. A forest plot's size follows its rows, and not the style."""
    size = zoom() * np.array([8.0 if wide else 6.4, height])
    ax = figure(figsize=size if wide else _styled("figure.figsize") or size, layout="constrained")
    ax = ax.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _styled(key: str) -> Any:
    """A setting of the caller's style; None if it is matplotlib's default."""
    from matplotlib import rcParams, rcParamsDefault

    return None if rcParams[key] == rcParamsDefault[key] else rcParams[key]


def zoom() -> float:
    """The style's font size over matplotlib's default."""
    return (_styled("font.size") or 10) / 10


def styles() -> list[tuple[Any, Any, str]]:
    """`STYLES`, in the colours of the caller's style if it has its own."""
    own = (cycler := _styled("axes.prop_cycle")) and cycler.by_key().get("color")
    colours = cycle(own or [colour for colour, _, _ in STYLES])
    return [(each, line, mark) for each, (_, line, mark) in zip(colours, STYLES, strict=False)]


def colour(number: int = 0) -> Any:
    return styles()[number][0]


def ink(ax: Any) -> Any:
    """What stands for black on these Axes: the colour of the style's text, if that shows."""
    from matplotlib import rcParams
    from matplotlib.colors import to_rgb, to_rgba

    *face, opacity = to_rgba(ax.get_facecolor())
    light = np.mean(face)
    if opacity < 0.5 or abs(np.mean(to_rgb(rcParams["text.color"])) - light) > 0.4:
        return rcParams["text.color"]
    return "black" if light > 0.5 else "white"


def text(plain: str, width: int = 70) -> str:
    """Text as it stands. matplotlib reads $ as mathematics, hides a leading _, or runs LaTeX."""
    from matplotlib import rcParams

    lines = [line for part in plain.split("\n") for line in textwrap.wrap(visible(part), width)]
    if rcParams["text.usetex"]:
        return "\n".join(map(for_latex, lines))
    dollar = r"\$" if rcParams["text.parse_math"] else "$"
    return "\n".join(lines).replace("$", dollar).replace("_", "\u200b_", plain[:1] == "_")


def finish(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    """The title, the axes' labels and the legend. Set any limits first, and footnotes after."""
    letters = 72 * room_for(ax).width / ax.figure.dpi / (6.5 * zoom())
    ax.set_label(title)  # as it was written, for a report's caption
    ax.set_title(text(title, int(np.clip(letters, 24, 62))), fontsize="medium")
    upright = 72 * ax.bbox.height / ax.figure.dpi / (5.5 * zoom())
    ax.set_xlabel(text(xlabel, int(np.clip(letters, 24, 70))))
    ax.set_ylabel(text(ylabel, int(np.clip(upright, 18, 42))))
    if ax.get_legend_handles_labels()[1]:
        _legend(ax)
    return ax


def _legend(ax: Any) -> None:
    """In the first place where it covers nothing that is drawn, or else under the Axes.

    matplotlib's "best" place is only the least covered one, and does not see inside a band.
    """
    from matplotlib.transforms import Bbox, offset_copy

    look = {"frameon": False, "fontsize": "small"}
    legend = ax.legend(loc="upper right", **look)
    size, marks = legend.get_window_extent().size, list(_marks(ax))
    needed = 1.15 * size + 0.1 * ax.figure.dpi  # since a layout engine may yet shrink the Axes
    for name, place in _PLACES.items() if np.all(needed < ax.bbox.size) else ():
        box = Bbox.from_bounds(*(ax.bbox.p0 + place * (ax.bbox.size - needed)), *needed)
        if not any(path.intersects_bbox(box, filled) for path, filled in marks):
            legend.set_loc(name)
            return
    lowest = min(each.get_tightbbox().y0 for each in (ax.xaxis, *ax.texts) if each.get_visible())
    depth = max(ax.bbox.y0 - lowest, 0) / ax.figure.dpi
    under = offset_copy(ax.transAxes, ax.figure, y=-depth)
    columns = int(np.clip(room_for(ax).width // size[0], 1, 4))
    anchor = {"bbox_to_anchor": (0.5, 0), "bbox_transform": under, "borderaxespad": 0.2}
    ax.legend(loc="upper center", ncols=columns, columnspacing=1, **anchor, **look)


def _marks(ax: Any) -> Iterator[tuple[Any, bool]]:
    """The outline of all that is drawn, in pixels, and whether it is filled."""
    from matplotlib.collections import PathCollection, PolyCollection
    from matplotlib.path import Path

    ax.get_xlim(), ax.get_ylim()  # these settle the limits, on which the pixels depend
    for each in (*ax.lines, *ax.patches):
        yield each.get_transform().transform_path(each.get_path()), each in ax.patches
    for each in ax.collections:
        if isinstance(each, PathCollection):  # a scatter plot
            yield Path(each.get_offset_transform().transform(each.get_offsets())), False
            continue
        for path in each.get_paths():
            yield each.get_transform().transform_path(path), isinstance(each, PolyCollection)


def footnote(ax: Any, key: str, width: int = 90) -> None:
    """Small print under the label of the x axis, or under the legend if that is lower."""
    legend, above = ax.get_legend(), ax.xaxis.label
    if legend is not None and legend.get_window_extent().y1 < ax.bbox.y0:
        above = legend
    size = 7 * zoom()
    width = int(np.clip(72 * room_for(ax).width / ax.figure.dpi / (0.65 * size), 20, width))
    place = {"xycoords": ("axes fraction", above), "textcoords": "offset points"}
    ax.annotate(text(key, width), (0, 0), (0, -5), va="top", fontsize=size, alpha=0.7, **place)


def keep_in_figure(ax: Any) -> Any:
    """Shrink the caller's Axes until the text around them fits, unless a layout engine will."""
    from matplotlib.layout_engine import PlaceHolderLayoutEngine  # what tight_layout() leaves
    from matplotlib.transforms import Bbox

    if not isinstance(ax.figure.get_layout_engine(), PlaceHolderLayoutEngine | None):
        return ax
    legend = ax.get_legend()
    if not (ax.texts or (legend and legend.get_window_extent().y1 < ax.bbox.y0)):
        return ax
    room, in_figure = room_for(ax), ax.figure.transSubfigure.inverted()
    shared = ax.get_shared_y_axes().get_siblings(ax)
    level = [each for each in shared if np.allclose(each.bbox.intervaly, ax.bbox.intervaly)]
    for _ in range(2):  # a footnote moves with the left edge
        used, box = ax.get_tightbbox(), ax.bbox
        low = box.p0 + np.maximum(room.p0 - used.p0, 0)
        high = box.p1 - np.maximum(used.p1 - room.p1, 0)
        if np.all(high > low):
            ax.set_position(Bbox([low, high]).transformed(in_figure))
    for each in level:  # Axes that share their rows stay level
        own, moved = each.get_position(), ax.get_position()
        each.set_position([own.x0, moved.y0, own.width, moved.height])
        each.set_in_layout(True)  # so that a later tight_layout() still moves them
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
