"""Cells: everyone, each variable cut by rank, and pairs of variables cut more coarsely."""

import math
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from hte._numerics.blocks import Block
from hte._numerics.ranks import Ranks

MOST_PAIRED_VARIABLES = 20
MOST_PAIRED_ATOMS = 64


class Cuts:
    """One variable's overlapping intervals, as unions of disjoint atoms."""

    def __init__(self, ranks: Ranks, resolutions: Sequence[int]) -> None:
        self.ranks = ranks
        count = len(ranks)
        spans = {(k, k + 1) for k in range(count)}
        if ranks.variable.levels is None:
            spans = set()
            nudge = 1e-9 if ranks.left_skewed else -1e-9
            for parts in resolutions:
                # Tied values stay together, on the side where their middle rank falls.
                edges = np.searchsorted(
                    ranks.middles + nudge, np.arange(parts + 1) / parts
                ).tolist()
                spans |= {
                    (a, b) for a, b in zip(edges, edges[1:], strict=False) if 0 < b - a < count
                }
        self.spans = sorted(spans)
        starts = np.array(sorted({0, *(edge for span in spans for edge in span)} - {count}))
        self._atoms = np.searchsorted(starts, np.arange(count), side="right") - 1
        self.members = np.array([(starts >= a) & (starts < b) for a, b in self.spans], dtype=float)

    def __call__(self, block: Block) -> np.ndarray:
        return self._atoms.take(block.memo(self.ranks))

    def label(self, span: tuple[int, int]) -> str:
        ranks, (first, end) = self.ranks, span
        name, levels = ranks.variable.name, ranks.variable.levels
        low, high = ranks.lows[first], ranks.highs[end - 1]
        if levels is not None:
            return f"{name} = {levels[first]}"
        if ranks.lows.tolist() == [0, 1]:
            return name if low else f"not {name}"
        if ranks.variable.date:
            whole, (low, high) = True, map(_date, (low, high))
        else:
            whole = all(np.array_equal(v, np.round(v)) for v in (ranks.lows, ranks.highs))
            low, high = (f"{value:.{16 if whole else 10}g}" for value in (low, high))
        if low == high:
            return f"{name} = {low}"
        if not whole:
            low = _between(ranks.highs[first - 1], ranks.lows[first]) if first else ""
            high = _between(ranks.highs[end - 1], ranks.lows[end]) if end < len(ranks) else ""
        if first == 0:
            return f"{name} {'≤' if whole else '<'} {high}"
        if end == len(ranks):
            return f"{name} {'≥' if whole else '>'} {low}"
        return f"{name} {low} to {high}"


def _date(days: float) -> str:
    return str(np.datetime64(round(days * 86_400), "s")).removesuffix("T00:00:00")


def _between(low: float, high: float) -> str:
    """The shortest number that separates two neighbouring values."""
    for digits in range(1, 17):
        rounded = float(f"{(low + high) / 2:.{digits}g}")
        if low < rounded < high:
            break
    return f"{rounded:.16g}"


class Family:
    """The cells of no, one or two variables. `members` is cells by atoms."""

    def __init__(self, *cuts: Cuts) -> None:
        self.cuts = cuts
        self.members = np.ones((1, 1))
        for cut in cuts:
            self.members = np.kron(self.members, cut.members)
        self.size, self.atoms = self.members.shape

    def __call__(self, block: Block) -> np.ndarray:
        """Each row's atom."""
        atoms = np.zeros(len(block), dtype=np.intp)
        for cut in self.cuts:
            atoms = atoms * cut.members.shape[1] + block.memo(cut)
        return atoms

    def label(self, cell: int) -> str:
        spans = list(product(*(cut.spans for cut in self.cuts)))[cell]
        return " and ".join(map(Cuts.label, self.cuts, spans)) or "everyone"


def families(ranks: Sequence[Ranks], single: Sequence[int], paired: Sequence[int]) -> list[Family]:
    """Everyone, then each variable in `single` numbers of parts, then pairs in `paired`."""
    found = [Family(), *(Family(cuts) for rank in ranks if (cuts := Cuts(rank, single)).spans)]
    if paired and len(ranks) <= MOST_PAIRED_VARIABLES:
        coarse = [cuts for rank in ranks if (cuts := Cuts(rank, paired)).spans]
        for pair in combinations(coarse, 2):
            if math.prod(cuts.members.shape[1] for cuts in pair) <= MOST_PAIRED_ATOMS:
                found.append(Family(*pair))
    return found
