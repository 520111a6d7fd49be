"""The columns that the series test tries one at a time, their names and their two sides."""

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._inference.features import Dense, Products
from hte._methods.places import Place, Span, halves_of, sides_of, upper_half
from hte._nuisance import atoms
from hte._nuisance.atoms import OfRank
from hte._numerics import tuning
from hte._sample.ranks import Ranks
from hte._sample.sample import Sample


class Singles:
    """Columns that are tested one at a time: slopes, shapes, corners and the baseline."""

    def __init__(self, sample: Sample, baseline: Columns | None) -> None:
        self._pilot, self._baseline = sample.pilot, baseline
        known = {ranks.variable: ranks for ranks in sample.compared_ranks}
        listed: list[tuple[str, str, Columns, tuple[Span, ...]]] = []
        for value in atoms.values(sample.about.compared.variables, sample.pilot):
            half = upper_half(known.get(value.variable) or Ranks(value.variable, sample.pilot))
            listed.append(("slope", f"a slope in {value.variable.name}", value, (half,)))
        self._sides: list[Span] = []
        for ranks in sample.compared_ranks:
            for code, table in atoms.dummies(ranks).items():
                span = Span(ranks, code, code + 1)
                listed.append(("slope", "a difference at {}", OfRank(ranks, table), (span,)))
            if atoms.is_ordered(ranks):
                low, high = _ends(ranks, 4)
                middle = Span(ranks, low.end, high.first) if low.end < high.first else low
                bend = OfRank(ranks, ranks.centred**2)
                listed.append(("shape", f"a bend in {ranks.variable.name}", bend, (middle,)))
                listed += [("shape", "a step at {}", each, (each,)) for each in (low, high)]
            if len(sample.compared_ranks) <= tuning.MOST_PAIRED and (
                ranks.variable.levels is None or len(ranks) == 2
            ):
                self._sides += _ends(ranks, 3)
        if baseline is not None:
            words = "a slope in the outcome expected without treatment"
            listed.append(("baseline", words, baseline, ()))
        self._columns = [column for _, _, column, _ in listed]
        owners = np.arange(len(self._sides)) // 2
        first, second = np.nonzero(owners[:, None] < owners)
        self.kinds = np.array([kind for kind, *_ in listed] + ["shape"] * len(first))
        self._named = [(words, spans) for _, words, _, spans in listed]
        self._named += [
            ("a corner at {}", (self._sides[a], self._sides[b]))
            for a, b in zip(first, second, strict=True)
        ]
        self.features: list[Dense | Products] = [Dense(self._listed)] * bool(listed)
        self.features += [Products(self._at_sides, first, second)] * bool(len(first))

    def words(self, place: int) -> str:
        words, spans = self._named[place]
        if not words.endswith("{}"):
            return words
        return words[:-2] + " and ".join(span.label for span in spans)

    def sides(self, place: int) -> tuple[Place, Place]:
        if spans := self._named[place][1]:
            return sides_of(*spans)
        assert self._baseline is not None
        labels = "lower expected outcome", "higher expected outcome"
        return halves_of(self._baseline, self._pilot, labels)

    def _listed(self, block: Block) -> np.ndarray:
        out = np.empty((len(self._columns), len(block)))
        for row, column in zip(out, self._columns, strict=True):
            row[:] = column(block)
        return out

    def _at_sides(self, block: Block) -> np.ndarray:
        return np.array([column(block) for column in self._sides])


def _ends(ranks: Ranks, parts: int) -> tuple[Span, Span]:
    """The lowest and the highest of some equal parts, ties and all."""
    _, low, *_, high, end = ranks.edges(parts)
    return Span(ranks, 0, max(low, 1)), Span(ranks, min(high, end - 1), end)
