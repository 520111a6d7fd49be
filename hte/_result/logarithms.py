"""Whether the formula takes the logarithm of the outcome."""

import math
import re
from typing import NamedTuple

_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_PLAIN = re.compile(r"(?:I\()?(?:np\.|numpy\.)?(log|log2|log10)\(([^()+,-]+)\)\)?")
_ANY = re.compile(r"\b(ln|log|log2|log10|log1p|logit|asinh|arcsinh)\s*\(")


class Logarithm(NamedTuple):
    base: float
    of: str


def plain(outcome: str) -> Logarithm | None:
    """The base and the argument, for the logarithm of a column or of a product of columns.

    A sum inside, as in log(wage + 1), makes the effect depend on the units, so it is no percentage.
    """
    found = _PLAIN.fullmatch(outcome.strip())
    return Logarithm(_BASES[found[1]], found[2].strip()) if found else None


def has_any(outcome: str) -> bool:
    """Such an outcome's zero is an accident of the units, so a ratio of its means says nothing."""
    return _ANY.search(outcome) is not None
