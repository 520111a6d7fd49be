"""Cells: everyone, each variable cut by rank, and pairs of variables cut more coarsely."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, pairwise, product

import numpy as np

from hte._engine.blocks import Block
from hte._sample.ranks import Ranks

MOST_PAIRED_ATOMS = 64
MOST_BUNDLED_ATOMS = 16


class Cuts:
    """One variable's overlapping intervals, as unions of disjoint atoms."""

    def __init__(self, ranks: Ranks, resolutions: Sequence[int]) -> None:
        self.ranks = ranks
        count = len(ranks)
        if ranks.variable.levels is not None:
            spans = {(k, k + 1) for k in range(count)}
        else:
            spans = {(ranks.observed, count)} if ranks.variable.gaps else set()
            for parts in resolutions:
                spans |= {(a, b) for a, b in pairwise(ranks.edges(parts)) if 0 < b - a < count}
        self.spans = sorted(spans)
        starts = np.array(sorted({0, *(edge for span in spans for edge in span)} - {count}))
        self._atoms = np.repeat(np.arange(len(starts), dtype=np.int32), np.diff([*starts, count]))
        self.members = np.array([(starts >= a) & (starts < b) for a, b in self.spans], dtype=float)

    def __call__(self, block: Block) -> np.ndarray:
        return self._atoms.take(block.memo(self.ranks))

    def label(self, span: tuple[int, int]) -> str:
        """The released label, in which a 0/1 variable reads ``sex`` and ``not sex``."""
        ranks, name = self.ranks, self.ranks.variable.name
        binary = ranks.lows.tolist() == ranks.highs.tolist() == [0, 1]
        if ranks.variable.levels is None and binary and span[0] < 2:
            return name if span[0] else f"not {name}"
        return self.printed(span)

    def printed(self, span: tuple[int, int]) -> str:
        return " ".join(filter(None, [self.ranks.variable.name, *self._condition(span)]))

    def level(self, span: tuple[int, int]) -> str:
        """The label without the variable's name."""
        relation, value = self._condition(span)
        return value if relation in ("=", "") else f"{relation} {value}"

    def _condition(self, span: tuple[int, int]) -> tuple[str, str]:
        """A relation, which a range has none of, and a value."""
        ranks, (first, end) = self.ranks, span
        if first == ranks.observed:
            return "", "missing"
        low, high = ranks.lows[first], ranks.highs[end - 1]
        if ranks.variable.levels is not None:
            return "=", ranks.variable.levels[first]
        if ranks.variable.date:
            whole, (low, high) = True, map(_date, (low, high))
        else:
            whole = all(np.array_equal(v, np.round(v)) for v in (ranks.lows, ranks.highs))
            low, high = (f"{value:.{16 if whole else 10}g}" for value in (low, high))
        if low == high:
            return "=", low
        if not whole:
            low = _between(ranks.highs[first - 1], ranks.lows[first]) if first else ""
            high = _between(ranks.highs[end - 1], ranks.lows[end]) if end < ranks.observed else ""
        if first == 0 and end == ranks.observed:
            return "", "not missing"
        if first == 0:
            return "≤" if whole else "<", high
        if end == ranks.observed:
            return "≥" if whole else ">", low
        return "", f"{low} to {high}"


def _date(days: float) -> str:
    return str(np.datetime64(round(days * 86_400), "s")).removesuffix("T00:00:00")


def _between(low: float, high: float) -> str:
    """The shortest number that separates two neighbouring values."""
    for digits in range(1, 17):
        rounded = float(f"{(low + high) / 2:.{digits}g}")
        if low < rounded < high:
            break
    return repr(rounded).removesuffix(".0")


class Family:
    """The cells of no, one or two variables. `members` is cells by atoms."""

    def __init__(self, *cuts: Cuts) -> None:
        self.cuts = cuts
        self.size = math.prod(len(cut.members) for cut in cuts)
        self.atoms = math.prod(cut.members.shape[1] for cut in cuts)

    @cached_property
    def members(self) -> np.ndarray:
        return self.within(self)

    def within(self, finer: "Family") -> np.ndarray:
        """This family's cells by the atoms of `finer`, which has all its cuts and maybe more."""
        shape = [cut.members.shape[1] for cut in finer.cuts]
        grid = np.indices(shape).reshape(len(shape), finer.atoms)
        parts = dict(zip(finer.cuts, grid, strict=True))
        members = np.ones((1, finer.atoms))
        for cut in self.cuts:
            members = (members[:, None] * cut.members[:, parts[cut]]).reshape(-1, finer.atoms)
        return members

    def __call__(self, block: Block) -> np.ndarray:
        """Each row's atom."""
        if not self.cuts:
            return np.zeros(len(block), dtype=np.int32)
        atoms = block.memo(self.cuts[0])
        for cut in self.cuts[1:]:
            atoms = atoms * cut.members.shape[1] + block.memo(cut)
        return atoms

    def _spans(self, cell: int) -> tuple[tuple[int, int], ...]:
        return list(product(*(cut.spans for cut in self.cuts)))[cell]

    def label(self, cell: int) -> str:
        return " and ".join(map(Cuts.label, self.cuts, self._spans(cell))) or "everyone"

    def printed(self, cell: int) -> str:
        return " and ".join(map(Cuts.printed, self.cuts, self._spans(cell))) or "everyone"

    def level(self, cell: int) -> str:
        return ", ".join(map(Cuts.level, self.cuts, self._spans(cell))) or "everyone"


def families(ranks: Sequence[Ranks], single: Sequence[int], paired: Sequence[int]) -> list[Family]:
    """Everyone, then each variable in `single` numbers of parts, then pairs in `paired`."""
    found = [Family(), *(Family(cuts) for rank in ranks if (cuts := Cuts(rank, single)).spans)]
    if paired:
        coarse = [cuts for rank in ranks if (cuts := Cuts(rank, paired)).spans]
        for pair in combinations(coarse, 2):
            if math.prod(cuts.members.shape[1] for cuts in pair) <= MOST_PAIRED_ATOMS:
                found.append(Family(*pair))
    return found


def bundled(families: Sequence[Family]) -> list[Family]:
    """For each family, one whose atoms are at least as fine; several share the same one.

    Halving four variables at once gives the cells of six pairs for one sum over the rows.
    """
    found: dict[Family, Family] = {}
    while left := [family for family in families if family not in found]:
        bundle = _grown(left[0], left)
        found |= {family: bundle for family in left if set(family.cuts) <= set(bundle.cuts)}
    return [found[family] for family in families]


def _grown(bundle: Family, left: Sequence[Family]) -> Family:
    """Add, while there is room, the cut that takes in the most of the families `left`."""
    while 2 * bundle.atoms <= MOST_BUNDLED_ATOMS:
        missing = (set(family.cuts).difference(bundle.cuts) for family in left)
        gains = Counter(cuts.pop() for cuts in missing if len(cuts) == 1)
        options = (Family(*bundle.cuts, cut) for cut, _ in gains.most_common())
        wider = next((each for each in options if each.atoms <= MOST_BUNDLED_ATOMS), None)
        if wider is None:
            break
        bundle = wider
    return bundle
