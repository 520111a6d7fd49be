"""What a call may ask for: the nulls, and the options of hte_test, checked once."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._errors import HTEError, check_choice, check_count

NULLS = (
    "average",
    "zero",
    "constant",
    "nonnegative",
    "nonpositive",
    "dominance",
    "reverse-dominance",
    "equal",
    "exposure",
    "spillover",
    "proportional",
)
BY_NAME = ("spillover", "proportional")  # never part of null="all"
USUAL = ("average", "zero", "constant", "nonnegative", "dominance", "exposure")
# Where lower is better, the usual nulls of no harm are these.
MIRRORED = {"nonnegative": "nonpositive", "dominance": "reverse-dominance"}
DISTRIBUTIONAL = ("dominance", "reverse-dominance", "equal")

# The sign of a benefit that would contradict the null; 0 where either sign would.
SIDE = {
    "zero": 0,
    "constant": 0,
    "equal": 0,
    "nonnegative": -1,
    "dominance": -1,
    "nonpositive": 1,
    "reverse-dominance": 1,
}


def response_order(null: str, order: int) -> int:
    """0 for a null about means, else the order of the distribution functions compared."""
    return 0 if null not in DISTRIBUTIONAL else 1 if null == "equal" else order


@dataclass(frozen=True)
class Options:
    """What the methods need to know beyond the sample."""

    order: int
    propensity: float | None  # a known constant; a known column travels with the rows
    target: str
    trim: float | None
    alpha: float
    n_boot: int
    seed: int
    progress: bool  # whether follow-ups may show a bar
    better: str | None = None

    def __post_init__(self) -> None:
        check_count("order", self.order, 1, 3)
        check_choice("target", self.target, ("all", "treated", "overlap"))
        check_choice("better", self.better, (None, "higher", "lower"))
        check_count("n_boot", self.n_boot, 1, _limits.DRAWS)
        check_between("alpha", self.alpha, 1, "0.05")
        if self.propensity is not None:
            check_between("propensity", self.propensity, 1, "0.5, or a column's name")
        if self.trim is not None and (np.ndim(self.trim) or self.trim != 0):
            check_between("trim", self.trim, 0.5, "0.1")
        for name, value in vars(self).items():  # numpy's scalars would end up in pickles
            object.__setattr__(self, name, value.item() if isinstance(value, np.generic) else value)

    def upper_tail(self, order: int) -> bool:
        """Whether dominance of this order weighs excesses over a level, and not shortfalls.

        Orders 2 and 3 count risk against a treatment, and risk lies in the bad tail.
        """
        return self.better == "lower" and order > 1

    def rng(self, stream: int) -> np.random.Generator:
        """The same numbers for the same stream, whatever else is being tested."""
        return np.random.default_rng([self.seed, stream])


def check_between(option: str, value: Any, high: float, example: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < high:
        raise HTEError(
            f"{option} must be a number strictly between 0 and {high:g}, such as {example}; "
            f"got {_shown(value)}."
        )


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 40 and "\n" not in text else f"a {type(value).__name__}"


def root_seed(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise HTEError(f"seed must be a whole number from 0, a Generator or None; got {seed!r}.")
    return int(seed)


def column_options(
    weights: Any, instrument: Any, propensity: Any, strata: Any = None
) -> dict[str, str | tuple[str, ...]]:
    """The options that name a column or, for strata, several."""
    for option, value in (("weights", weights), ("instrument", instrument)):
        if value is not None and not isinstance(value, str):
            raise HTEError(
                f"{option}= takes the name of a column, not {_shown(value)}. Add the values to "
                f'the data, as in data.assign(name=values), and pass {option}="name".'
            )
    named = {"weights": weights, "instrument": instrument, "propensity": propensity}
    found: dict[str, str | tuple[str, ...]] = {
        option: str(value) for option, value in named.items() if isinstance(value, str)
    }
    if strata is not None:
        found["strata"] = _strata(strata)
    return found


def _strata(strata: Any) -> tuple[str, ...]:
    strata = strata.tolist() if isinstance(strata, pd.Index) else strata
    names = strata if isinstance(strata, list | tuple) else [strata]
    if not (names and all(isinstance(name, str) for name in names)):
        raise HTEError(
            f"strata= takes the name of a column or a list of names, not {_shown(strata)}. Add "
            'the labels to the data, as in data.assign(site=labels), and pass strata="site".'
        )
    return tuple(dict.fromkeys(map(str, names)))


def by_terms(by: Any) -> str | None:
    by = by.tolist() if hasattr(by, "tolist") else by  # such as data.columns[2:]
    if isinstance(by, list | tuple) and by and all(isinstance(term, str) for term in by):
        return " + ".join(by)
    if by is None or (isinstance(by, str) and by.strip()):
        return by
    raise HTEError(f'by= takes formula terms, such as "age" or "age + educ", or "1"; got {by!r}.')


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_range(ends: Any) -> bool:
    pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(map(is_number, ends))
    return pair and ends[0] < ends[1]
