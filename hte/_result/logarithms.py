"""Whether the outcome is a logarithm: by the formula, or to judge by its column's name."""

import math
import re
from typing import NamedTuple

_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_PLAIN = re.compile(r"(?:I\()?(?:np\.|numpy\.)?(log|log2|log10)\(([^()+,-]+)\)\)?")
_ANY = re.compile(r"\b(ln|log|log2|log10|log1p|logit|asinh|arcsinh)\s*\(")
# log_wage, lnwage, "wage (log)", wageLog; and the economists' lwage, for the usual quantities.
_NAMED = re.compile(
    r"(?i:^(log|ln)|(^|[\W_])(log|ln)(2|10)?($|[\W_]))|[a-z](Log|Ln)$"
    r"|^l_?(wage|inc(ome)?|emp|price|sales|salary|gdp|pop|cons|exp|rent|pay)s?($|[\W_\d])"
)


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


def by_name(outcome: str) -> bool:
    """Whether a column is named as one that was logged beforehand. It is only a guess."""
    called = re.search(r"\w\(", outcome) is not None
    return not called and _NAMED.search(outcome) is not None


def caveat(outcome: str) -> str:
    return (
        f"If {outcome!r} is a logarithm, ratios of its means say nothing. For an effect in "
        "percent, write the outcome as log(y), with y in its original units."
    )
