"""Labels: how they are written, and which ones look like mistakes."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hte._errors import listed

MISSING_WORDS = {"", ".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>"}


def plain(label: Any) -> Any:
    """A label as the user would type it: 2 for numpy's 2.0."""
    if isinstance(label, np.generic) and label.dtype.kind not in "mM":
        label = label.item()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def lookalikes(labels: Iterable[Any]) -> list[str]:
    """Labels that differ from another only by case or spaces."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(" ".join(label.split()).casefold(), []).append(label)
    return [label for same in spellings.values() if len(same) > 1 for label in same]


def note_labels(name: str, labels: Iterable[Any], notes: list[str]) -> None:
    words = [label for label in labels if isinstance(label, str)]
    if alike := lookalikes(words):
        notes.append(
            f"{name} has labels that differ only by case or spaces ({listed(alike, 4)}); they "
            "were kept apart. Merge them with .str.strip().str.lower() if they are the same."
        )
    if blank := [word for word in words if word.strip().lower() in MISSING_WORDS]:
        notes.append(
            f"{name} has the label {listed(blank, 3)}, which was kept as a group of its own. "
            "Replace it with NaN if it means missing."
        )
