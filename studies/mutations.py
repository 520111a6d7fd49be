"""Show that the frozen table notices each constant of tuning.py and each correction.

A constant is doubled (a share is moved halfway to 1) or, failing that, halved. A correction is
switched off. Each line names the first call whose numbers move.
"""

import sys
from pathlib import Path
from typing import Any
from unittest import mock

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from frozen import calls  # noqa: E402
from switches import OFF, switched_off  # noqa: E402

from hte._numerics import tuning  # noqa: E402

STORED = calls.read()


def noticed(change: Any) -> str | None:
    with change:
        moved = (
            label
            for label in calls.CALLS
            if any(calls.differences(STORED[label], calls.compute(label)))
        )
        return next(moved, None)


def changed_values(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return [value[:1], ()]
    return (
        [2 * value, value // 2]
        if isinstance(value, int)
        else [min(2 * value, (1 + value) / 2), value / 2]
    )


if __name__ == "__main__":
    constants = {name: value for name, value in vars(tuning).items() if name.isupper()}
    changes = {
        name: [mock.patch.object(tuning, name, new) for new in changed_values(value)]
        for name, value in constants.items()
    }
    changes |= {name: [switched_off(name)] for name in OFF}
    missed = 0
    for name in sys.argv[1:] or changes:
        label = next(filter(None, map(noticed, changes[name])), None)
        missed += label is None
        print(f"{name:24} {label or 'NOT NOTICED'}", flush=True)
    sys.exit(missed)
