"""Remake tests/frozen/table.json, and say what moved. With --check, only say it."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from frozen import calls  # noqa: E402


def report(label: str, stored: dict, found: dict) -> None:
    moved = list(calls.differences(stored, found))
    numbers = [each for each in moved if all(isinstance(value, float) for value in each[1:])]
    if numbers:
        path, old, new = max(numbers, key=lambda m: abs(m[1] - m[2]) / (abs(m[1]) + abs(m[2])))
        print(f"{label}: {len(numbers)} numbers moved, {path} the most: {old} to {new}")
    if others := [path for path, *_ in (each for each in moved if each not in numbers)]:
        print(f"{label}: {len(others)} other entries changed, such as {others[0]}")


if __name__ == "__main__":
    stored = calls.read() if calls.TABLE.exists() else {}
    table = {label: calls.compute(label) for label in calls.CALLS}
    for label in (label for label in table if label in stored):
        report(label, stored[label], table[label])
    if "--check" not in sys.argv:
        calls.write(table)
