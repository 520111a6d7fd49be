"""The methods, one a file, and which of them answers which null."""

from typing import Any

from hte._errors import FormulaError, HTEError, check_choice
from hte._methods.average import DoublyRobust
from hte._methods.base import Method
from hte._methods.published.crump import Crump
from hte._methods.published.hsu import Hsu
from hte._methods.published.lee_whang import LeeWhang
from hte._methods.published.maier import Maier
from hte._methods.published.owusu import Owusu
from hte._methods.scan import Scan
from hte._methods.series import Series
from hte._options import BY_NAME, MIRRORED, NULLS, USUAL

# For each null, "auto" is the first of these that has it.
_TABLE: tuple[type[Method], ...] = (DoublyRobust, Series, Scan, Crump, Hsu, LeeWhang, Maier, Owusu)
_NAMED = {kind._name: kind for kind in _TABLE[1:]}


def named(method: Any) -> Method | None:
    """The method that the user chose, or None for "auto"."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise HTEError(f"method= takes an instance: write hte.{method.__name__}().")
    check_choice("method", method, ("auto", *_NAMED))
    return None if method == "auto" else _NAMED[method]()


def named_nulls(null: Any) -> list[str]:
    """The names that the user wrote, among which may be "all"."""
    names = list(null) if isinstance(null, list | tuple) and null else [null]
    for name in names:
        check_choice("null", name, ("all", *NULLS))
    return names


def assign(
    null: Any, method: Method | None, exposure: bool, better: str | None
) -> dict[str, Method]:
    """The nulls to test, each with its method."""
    usual = tuple(MIRRORED.get(name, name) for name in USUAL) if better == "lower" else USUAL
    offered = usual if method is None else set(method._nulls) - set(BY_NAME)
    every = [name for name in NULLS if name in offered and (exposure or name != "exposure")]
    nulls = [each for name in named_nulls(null) for each in (every if name == "all" else [name])]
    for name in nulls:
        if name in ("exposure", "spillover") and not exposure:
            raise FormulaError(
                f'null="{name}" needs an exposure in the formula, as in '
                "'y ~ treat | x || cluster + exposure'; hte.treated_share makes the usual one."
            )
        if method is not None and name not in method._nulls:
            others = ["auto", *(key for key, kind in _NAMED.items() if name in kind._nulls)]
            raise HTEError(
                f'method="{method._name}" does not test null="{name}". It tests '
                f"{', '.join(method._nulls)}; {name} is tested by {', '.join(others)}."
            )
    return {str(name): method or next(k for k in _TABLE if name in k._nulls)() for name in nulls}
