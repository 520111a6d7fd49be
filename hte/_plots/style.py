"""What all the plots share: colours, axes and text."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hte._text import facts, words
from hte._text.latex_text import escape

if TYPE_CHECKING:
    from hte._result.result import Result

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

# Gives the Axes to draw on, of a height in inches if they are new. It is called only once the
# numbers are in hand, so that a refusal leaves no empty figure.
NewAxes = Callable[[float], Any]


def text(plain: str, width: int = 70) -> str:
    """Text as it stands. matplotlib reads $ as mathematics, hides a leading _, or runs LaTeX."""
    from matplotlib import rcParams

    lines = [line for part in plain.split("\n") for line in textwrap.wrap(part, width)]
    if rcParams["text.usetex"]:
        return "\n".join(map(escape, lines))
    return "\n".join(lines).replace("$", r"\$").replace("_", "\u200b_", plain[:1] == "_")


def finish(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    ax.set_title(text(title), loc="left", fontsize="medium")
    ax.set(xlabel=text(xlabel), ylabel=text(ylabel, 42))
    ax.legend(frameon=False, fontsize="small")
    return ax


def effect_label(result: Result) -> str:
    name = facts.effect_name(result._context)
    return name[0].upper() + name[1:]


def level(result: Result) -> str:
    return words.percent(1 - result._context["alpha"])
