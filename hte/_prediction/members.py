"""Who is in each group: its mean of each compared variable."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._input.terms.spec import TermList

_TAKEN = {"group", "nobs", "estimate", "std_error", "conf_low", "conf_high"}


def members(design: TermList, block: Block, weights: np.ndarray) -> list[dict[str, Any]]:
    """`weights` are groups by rows. `gap` is the last group's mean less the first's, in sds."""
    found = []
    for name, values, kind in _columns(design, block):
        known = ~np.isnan(values)
        values, own = values[known], weights[:, known]
        with np.errstate(divide="ignore", invalid="ignore"):
            means, sd = own @ values / own.sum(axis=1), float(values.std())
            gap = float(np.nan_to_num((means[-1] - means[0]) / sd)) if sd else 0.0
        name += " (mean)" * (name in _TAKEN)
        found.append({"name": name, "means": means.tolist(), "sd": sd, "gap": gap, "kind": kind})
    return found


def _columns(design: TermList, block: Block) -> Iterator[tuple[str, np.ndarray, str]]:
    """A number itself; and the share at each level of a factor, or with a number missing."""
    for variable in design.variables:
        x, name = block.x[variable.row], variable.name
        for code, level in enumerate(variable.levels or ()):
            if code or len(variable.levels or ()) != 2:  # of two levels, one says it all
                yield f"{name} = {level}", 1.0 * (x == code), "share"
        if variable.levels is None:
            yield name, x, "date" if variable.date else "number"
        if variable.gaps:
            yield f"{name} missing", 1.0 * np.isnan(x), "share"
