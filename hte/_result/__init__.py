"""What a call returns, and storing it.

Pickles of format 1 hold the private names below. Newer ones name public classes only.
"""

import sys
from types import ModuleType

from hte._report.record import Estimate, NoSuchTest, SeveralTests
from hte._result.comparison import Comparison
from hte._result.result import Result


def _restore(version: int, results: dict[str, Result], adjust: str | None) -> Comparison:
    return Comparison(dict(results), adjust)


_NAMES: dict[str, dict[str, object]] = {
    "hte._report.compare": {"_restore": _restore},
    "hte._report.result": {
        "Estimate": Estimate,
        "_NoSuchTest": NoSuchTest,
        "_SeveralTests": SeveralTests,
    },
}


def register_old_names() -> None:
    for name, members in _NAMES.items():
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update(members)
