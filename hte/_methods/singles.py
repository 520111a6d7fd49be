"""The columns that the series test tries one at a time, and their names."""

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._nuisance import atoms
from hte._nuisance.atoms import OfRank
from hte._numerics import tuning
from hte._sample.ranks import Ranks
from hte._sample.sample import Sample


class Singles:
    """Columns that are tested one at a time: slopes, shapes, corners and the baseline."""

    def __init__(self, sample: Sample, baseline: Columns | None) -> None:
        values = atoms.values(sample.about.compared.variables, sample.pilot)
        listed: list[tuple[str, str, Columns]] = [
            ("slope", f"a slope in {v.variable.name}", v) for v in values
        ]
        sides = []
        for ranks in sample.compared_ranks:
            name, levels = ranks.variable.name, ranks.variable.levels
            for code, table in atoms.dummies(ranks).items():
                where = (
                    "missing"
                    if code == ranks.observed
                    else f"= {levels[code] if levels else format(ranks.lows[code], 'g')}"
                )
                listed.append(("slope", f"a difference at {name} {where}", OfRank(ranks, table)))
            if atoms.is_ordered(ranks):
                listed.append(("shape", f"a bend in {name}", OfRank(ranks, ranks.centred**2)))
                listed += [
                    ("shape", f"a step at {side} {name}", each) for side, each in _ends(ranks, 4)
                ]
            if len(sample.compared_ranks) <= tuning.MOST_PAIRED and (
                levels is None or len(ranks) == 2
            ):
                sides.append([(f"{side} {name}", each) for side, each in _ends(ranks, 3)])
        if baseline is not None:
            listed.append(
                ("baseline", "a slope in the outcome expected without treatment", baseline)
            )
        self._columns = [column for *_, column in listed]
        self._sides = [[column for _, column in ends] for ends in sides]
        corners = [
            f"a corner at {first} and {second}"
            for k, ends in enumerate(sides)
            for first, _ in ends
            for later in sides[k + 1 :]
            for second, _ in later
        ]
        self.kinds = np.array([kind for kind, *_ in listed] + ["shape"] * len(corners))
        self.words = [words for _, words, _ in listed] + corners

    def __call__(self, block: Block) -> np.ndarray:
        out = np.empty((len(self.words), len(block)))
        for row, column in zip(out, self._columns, strict=False):
            row[:] = column(block)
        sides = np.array([column(block) > 0 for ends in self._sides for column in ends])
        at, later = len(self._columns), 0
        for ends in self._sides:
            start, later = later, later + len(ends)
            for side in sides[start:later]:
                np.logical_and(side, sides[later:], out=out[at : at + len(sides) - later])
                at += len(sides) - later
        return out


def _ends(ranks: Ranks, parts: int) -> list[tuple[str, OfRank]]:
    """The lowest and the highest of some equal parts, ties and all."""
    _, low, *_, high, end = ranks.edges(parts)
    spans = {"low": (0, max(low, 1)), "high": (min(high, end - 1), end)}
    return [(side, OfRank(ranks, atoms.between(ranks, *span))) for side, span in spans.items()]
