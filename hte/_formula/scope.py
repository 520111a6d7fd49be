"""The variables that a formula can see: those that code at the place of the call could."""

from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any


def visible_from(frame: FrameType) -> Mapping[str, Any]:
    """The locals of `frame` and of the running functions written around it, then its globals.

    Python hands a comprehension or a lambda only the outer variables that its own code names, and
    a name inside a formula is not among them.
    """
    while frame.f_back and frame.f_code.co_name == "pipe" and _in_a_frame_library(frame):
        frame = frame.f_back
    layers, code, outer = [frame.f_locals], frame.f_code, frame.f_back
    while outer is not None and "<" in code.co_qualname and code.co_name != "<module>":
        if any(constant is code for constant in outer.f_code.co_consts):
            layers.append(outer.f_locals)
            code = outer.f_code
        outer = outer.f_back
    return ChainMap(*layers, frame.f_globals)


def _in_a_frame_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in ("pandas", "polars", "dask")
