"""Read an outcome written ``Surv(time, event)``, as in R."""

import re

from hte._errors import FormulaError
from hte._formula.names import Names
from hte._formula.split import cut, scan

_CALL = re.compile(r"Surv\s*\((.*)\)", re.DOTALL)
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_ONLY = "Only right-censored times can be analysed, written Surv(time, event)"


def read(outcome: str, names: Names) -> dict[str, str]:
    """The code of the time, as "outcome", and of the "event"; empty for any other outcome."""
    call = _CALL.fullmatch(outcome)
    if not call or names.is_column(outcome) or names.is_function("Surv"):
        return {}
    if sum(token == ")" and depth == 0 for token, depth in scan(outcome)) > 1:
        return {}
    time, event = _arguments(outcome, cut(call[1], {","}))
    return {"outcome": _code(time, names), "event": _code(event, names)}


def _arguments(outcome: str, written: list[str]) -> tuple[str, str]:
    named = {found[1]: found[2] for each in written if (found := _KEYWORD.fullmatch(each))}
    plain = [each for each in written if each and not _KEYWORD.fullmatch(each)]
    if named.pop("type", "right").strip("'\"") != "right":
        raise FormulaError(
            f"{_ONLY}; {outcome} is of another type. If each event is known to within a short "
            "interval, use the interval's end as its time."
        )
    if "time2" in named or len(plain) + len(named.keys() & {"time", "event"}) > 2:
        raise FormulaError(
            f"{_ONLY}; {outcome} has a start and a stop. Give each person one row, with the time "
            "from their start of treatment. Late entry, repeated events and intervals are not "
            "supported."
        )
    if others := sorted(named.keys() - {"time", "event"}):
        raise FormulaError(f"{_ONLY}; leave {others[0]}= out of {outcome}.")
    if len(plain) + len(named) < 2:
        raise FormulaError(
            f"{outcome} needs a time and an event that is 1 where it was seen and 0 where the time "
            "is censored: Surv(time, event). If no time is censored, make the time the outcome."
        )
    time, event = (named[key] if key in named else plain.pop(0) for key in ("time", "event"))
    return time, event


def _code(argument: str, names: Names) -> str:
    """An argument is a column, or Python."""
    if names.is_column(argument) or re.fullmatch(r"`[^`]*`|[\w.]+", argument):
        return names.translate(argument)
    return names.translate(f"I({argument})")[2:-1]
