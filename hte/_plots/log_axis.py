"""An axis for ratios: logarithmic, with a few ticks that are plain numbers."""

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np


def log_axis(ax: Any, values: np.ndarray, most: int) -> None:
    """The x axis holds 1 and every one of `values`, with at `most` so many ticks."""
    drawn = values[(values > 1e-100) & (values < 1e100)]
    low, high = (drawn.min(initial=1), drawn.max(initial=1)) if drawn.size else (0.5, 2)
    margin = max(high / low, 1.0001) ** 0.05
    low, high = low / margin, high * margin
    inside = ([tick for tick in ticks if low <= tick <= high] for ticks in _scales(low, high))
    ticks = next(ticks for ticks in inside if len(ticks) <= most)
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{tick:,.7g}" for tick in ticks])
    ax.minorticks_off()
    ax.set_xlim(low, high)


def _scales(low: float, high: float) -> Iterator[list[float]]:
    """Round numbers that include 1, from the closest together to the furthest apart."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    if high / low < 3:  # the axis is then nearly linear
        power = math.floor(math.log10(high - low)) - 1
        for step in (first * 10.0**power for first in (2, 5, 10, 20, 50)):
            yield [1 + step * k for k in range(-50, 51)]
    if high / low < 8:
        yield [0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5]
    for firsts in ((1, 2, 5), (1, 3)):
        yield [first * 10.0**power for power in decades for first in firsts]
    for every in count(1):
        yield [10.0**power for power in decades if power % every == 0]
