"""The columns that the series test tries one at a time, and their names."""

from dataclasses import replace

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._inference.influence import Dense, Products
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
        self._sides = [replace(side, table=side.table > 0) for ends in sides for _, side in ends]
        names = [name for ends in sides for name, _ in ends]
        owners = np.repeat(np.arange(len(sides)), 2)
        first, second = np.nonzero(owners[:, None] < owners)
        self.kinds = np.array([kind for kind, *_ in listed] + ["shape"] * len(first))
        self.words = [words for _, words, _ in listed]
        self.words += [
            f"a corner at {names[a]} and {names[b]}" for a, b in zip(first, second, strict=True)
        ]
        # In the order of `words`.
        self.features: list[Dense | Products] = [Dense(self._listed)] * bool(listed)
        self.features += [Products(self._at_sides, first, second)] * bool(len(first))

    def _listed(self, block: Block) -> np.ndarray:
        out = np.empty((len(self._columns), len(block)))
        for row, column in zip(out, self._columns, strict=True):
            row[:] = column(block)
        return out

    def _at_sides(self, block: Block) -> np.ndarray:
        return np.array([column(block) for column in self._sides])


def _ends(ranks: Ranks, parts: int) -> list[tuple[str, OfRank]]:
    """The lowest and the highest of some equal parts, ties and all."""
    _, low, *_, high, end = ranks.edges(parts)
    spans = {"low": (0, max(low, 1)), "high": (min(high, end - 1), end)}
    return [(side, OfRank(ranks, atoms.between(ranks, *span))) for side, span in spans.items()]
