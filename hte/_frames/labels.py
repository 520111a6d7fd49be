"""Labels: how they are written, and which ones look like mistakes."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from hte._errors import listed

MISSING_WORDS = {"", ".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>"}
ALIKE = "differ only by case, spaces or the way they are typed"


def plain(label: Any) -> Any:
    """A label as the user would type it: 2 for numpy's 2.0."""
    if isinstance(label, np.generic) and label.dtype.kind not in "mM":
        label = label.item()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def lookalikes(labels: Iterable[Any]) -> list[str]:
    """Labels that differ from another only by case, spaces, a final stop or their encoding."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(folded(label), []).append(label)
    return [label for same in spellings.values() if len(same) > 1 for label in same]


def folded(label: str) -> str:
    if not label.isascii():
        label = re.sub("[\u200b-\u200f\ufeff\xad]", "", unicodedata.normalize("NFKC", label))
    label = " ".join(label.split()).casefold()
    return label.removesuffix(".") if label.strip(".") else label


def note_labels(name: str, labels: Iterable[Any], notes: list[str]) -> None:
    words = [label for label in labels if isinstance(label, str)]
    if alike := lookalikes(words):
        notes.append(
            f"{name} has labels that {ALIKE} ({listed(alike, 4)}); they were kept apart. If they "
            "are the same, merge them with .replace() or .str.strip().str.lower()."
        )
    if blank := [word for word in words if word.strip().lower() in MISSING_WORDS]:
        notes.append(
            f"{name} has the label {listed(blank, 3)}, which was kept as a group of its own. "
            "Replace it with NaN if it means missing."
        )
