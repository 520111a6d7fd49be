"""A result as built-in types, and back.

When the layout changes, raise FORMAT, fill in older states here, and add a fixture to
tests/fixtures.
"""

from dataclasses import asdict, fields
from typing import Any

from hte._errors import HTEError
from hte._result.followups import FollowUps
from hte._result.record import Estimate, Record, Test

FORMAT = 3
# What older formats lack in their context.
_ADDED_IN_FORMAT_2 = {"seed": None, "better": None, "two_values": None, "never_negative": False}
_ADDED_IN_FORMAT_3 = {"upper_tail": False, "observational": False}


def state_of(result: Record) -> dict[str, Any]:
    state = {each.name: getattr(result, each.name) for each in fields(result)}
    state["ate"] = asdict(result.ate)
    state["_tests"] = [vars(test) | {"details": dict(test.details)} for test in result]
    state["_followups"] = result._followups.stored()
    return {"format": FORMAT, **state}


def members_of(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    _check_format(state.pop("format"))
    unknown: dict[str, Any] = (
        _ADDED_IN_FORMAT_2 | _ADDED_IN_FORMAT_3 | {"warnings": state["notes"], "design": {}}
    )
    state["_context"] = unknown | state["_context"]
    state["ate"] = Estimate(**state["ate"])
    state["_tests"] = tuple(Test(**test) for test in state["_tests"])
    state["_followups"] = FollowUps(state["_followups"])
    return state


class Stored:
    """Pickles its members as they are, with the format's number."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _check_format(state["format"])
        vars(self).update({name: value for name, value in state.items() if name != "format"})


def _check_format(version: int) -> None:
    if version > FORMAT:
        raise HTEError(
            f"This result was stored in format {version}, and this version of hte reads formats "
            f"up to {FORMAT}. Upgrade hte-test to open it."
        )
