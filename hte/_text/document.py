"""What a summary holds, before it is written in any format. All its strings are plain text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Document:
    """The table's first column is prose; `numeric` counts its right-aligned last columns.

    A row whose first cell is empty continues the row above. A table too wide for the page is cut
    before the column `seam`, if it has one, and then wherever it must be.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: int
    paragraphs: Sequence[str]
    notes: Sequence[str]
    seam: int = 0

    @property
    def alignment(self) -> list[str]:
        return ["left"] * (len(self.header) - self.numeric) + ["right"] * self.numeric

    def respelt(self, spell: Callable[[str], str]) -> "Document":
        """The document with `spell` applied to each of its strings."""
        return Document(
            spell(self.title),
            [(spell(label), spell(text)) for label, text in self.facts],
            [*map(spell, self.header)],
            [[*map(spell, row)] for row in self.rows],
            self.numeric,
            [*map(spell, self.paragraphs)],
            [*map(spell, self.notes)],
            self.seam,
        )


def panels(widths: Sequence[float], room: float, seam: int) -> list[list[int]]:
    """The columns after the first, in groups whose widths add up to at most `room`."""
    groups: list[list[int]] = [[]]
    for j in range(1, len(widths)):
        joined = widths[1:] if j == seam else [widths[k] for k in [*groups[-1], j]]
        if groups[-1] and sum(joined) > room:
            groups.append([])
        groups[-1].append(j)
    return groups
