"""Ranks of the variables, and the sets of rows that are defined by them.

Subgroups are cut by rank, so no result depends on a variable's units. There is one type for a set
of rows: a `Region`, which has a `Span` of ranks for each variable that it restricts. It gives its
rows in any block, and its label. A `CellFamily` is a grid of many regions, laid out so that one
sum over the rows serves them all.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise, product

import numpy as np

from hte._engine.blocks import Block
from hte._input.frames.columns import plain
from hte._input.terms.spec import TermList, Variable
from hte._numerics import tuning

MANY_VALUES = 1_000  # from which `_Search` is quicker than a plain search
MOST_PAIRED_BINS = 64
MOST_BUNDLED_BINS = 16


class Ranks:
    """Numbers a variable's distinct values 0, 1, ...; a factor's levels keep their numbers.

    Missing values, where they are kept, take the last number and a centred rank of zero.

    With `fast`, nearby values share a number, found by table look-up and not by search. That is
    ten times quicker, and is used only where no bin merges more than 1% of the rows.
    """

    def __init__(self, variable: Variable, pilot: Block, fast: bool = False) -> None:
        self.variable = variable
        self._table: np.ndarray | None = None
        x = pilot.x[variable.row]
        if variable.levels is not None:
            self.lows = self.highs = np.arange(len(variable.levels), dtype=float)
            counts = np.bincount(x.astype(np.intp), minlength=len(self.lows))
        else:
            x = x[~np.isnan(x)] if variable.gaps else x
            self.lows, counts = np.unique(x if len(x) else [0.0], return_counts=True)
            self.highs = self.lows
            if fast and len(counts) > 2:
                counts = self._tabulate(np.repeat(self.lows, counts), counts)
        self.observed = len(counts)
        self.counts = np.append(counts, len(pilot) - len(x)) if variable.gaps else counts
        # Which way the long tail points: breaks exact ties the same way for x and for -x.
        mean = counts @ self.lows / counts.sum()
        self.left_skewed = bool(mean < np.interp(0.5, _middles(counts), self.lows))
        self._rows = len(pilot)

    @cached_property
    def middles(self) -> np.ndarray:
        """Each observed value's middle rank, between 0 and 1."""
        return _middles(self.counts[: self.observed])

    @cached_property
    def shares(self) -> np.ndarray:
        return self.counts / self._rows

    @cached_property
    def centred(self) -> np.ndarray:
        return np.append(2 * self.middles - 1, [0] * self.variable.gaps)

    def __len__(self) -> int:
        return len(self.counts)

    def __call__(self, block: Block) -> np.ndarray:
        x = block.x[self.variable.row]
        if self.variable.levels is not None:
            return x.astype(np.intp)
        if not self.variable.gaps:
            return self._number(x)
        missing = np.isnan(x)
        return np.where(missing, self.observed, self._number(np.where(missing, self.lows[0], x)))

    def _number(self, x: np.ndarray) -> np.ndarray:
        if self._table is not None:
            return self._table.take(self._bin(x))
        if len(self.lows) > MANY_VALUES:
            return self._search(x)
        return np.searchsorted((self.highs[:-1] + self.lows[1:]) / 2, x)

    @cached_property
    def _search(self) -> "_Search":
        return _Search((self.highs[:-1] + self.lows[1:]) / 2)

    def reach(self, low: float, high: float) -> None:
        """Let the outer ranks stand for the values, out to these, that the pilot missed."""
        self.lows = np.append(min(low, self.lows[0]), self.lows[1:])
        self.highs = np.append(self.highs[:-1], max(high, self.highs[-1]))

    def edges(self, parts: int) -> list[int]:
        """Where equal parts begin. Tied values stay on the side where their middle rank falls."""
        nudged = self.middles + (1e-9 if self.left_skewed else -1e-9)
        return list(nudged.searchsorted(np.arange(parts + 1) / parts).tolist())

    def _bin(self, x: np.ndarray) -> np.ndarray:
        """Equal steps in d / (|d| + spread), which squeezes any tail into a bounded range."""
        d = x - self._median
        d /= np.abs(d) + self._spread
        d *= tuning.RANK_BINS
        d += tuning.RANK_BINS + 0.5
        return d.astype(np.intp)

    def _tabulate(self, ordered: np.ndarray, counts: np.ndarray) -> np.ndarray:
        self._median = np.median(ordered)
        distance = np.abs(ordered - self._median)
        # An irrational multiple keeps whole numbers off the bins' edges.
        self._spread = np.sqrt(2) * np.median(distance[distance > 0])
        used, first = np.unique(self._bin(self.lows), return_index=True)
        merged = np.add.reduceat(counts, first)
        if (merged - np.maximum.reduceat(counts, first)).max() > 0.01 * len(ordered):
            return counts
        # An empty bin joins its nearest neighbour; on a tie, the one towards the median.
        middles = tuning.RANK_BINS + ((used[:-1] + used[1:]) / 2 - tuning.RANK_BINS) * (1 + 1e-9)
        self._table = np.searchsorted(middles, np.arange(2 * tuning.RANK_BINS + 1))
        self.lows, self.highs = self.lows[first], np.maximum.reduceat(self.lows, first)
        return merged


class _Search:
    """``np.searchsorted(edges, x)``, three times as fast: a table finds the stretch to bisect."""

    def __init__(self, edges: np.ndarray) -> None:
        low, self._middle, high = np.quantile(edges, [0.25, 0.5, 0.75])
        self._spread, self._bins = high - low, 4 * len(edges)
        counts = np.bincount(self._bin(edges), minlength=2 * self._bins + 1)
        self._starts, self._steps = np.cumsum(counts) - counts, int(counts.max()).bit_length()
        self._edges = np.append(edges, np.full(2**self._steps, np.inf))

    def _bin(self, x: np.ndarray) -> np.ndarray:
        d = x - self._middle
        return (d / (np.abs(d) + self._spread) * self._bins + self._bins).astype(np.intp)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        places = self._starts.take(self._bin(x))
        for step in 2 ** np.arange(self._steps)[::-1]:
            places += step * (self._edges.take(places + (step - 1)) < x)
        return places


class Intervals(Ranks):
    """A number cut at the user's own `points`, each of which ends an interval. It is a factor."""

    def __init__(self, variable: Variable, pilot: Block, points: np.ndarray) -> None:
        points, x = np.unique(points), pilot.x[variable.row]
        shown = [_date(point) if variable.date else f"{point:.15g}" for point in points]
        self.conditions = [("≤", shown[0])]
        self.conditions += [("", f"over {low} to {high}") for low, high in pairwise(shown)]
        self.conditions += [(">", shown[-1]), *[("", "missing")] * variable.gaps]
        # In a column of single precision, 0.1 is stored as a little more, and belongs below 0.1.
        with np.errstate(over="ignore"):
            single = np.array_equal(x, x.astype(np.float32), equal_nan=True)
            self._points = np.maximum(points, points.astype(np.float32)) if single else points
        self.variable = replace(variable, levels=tuple(map(" ".join, self.conditions)), gaps=False)
        self.observed, self._rows = len(self.conditions), len(pilot)
        self.lows = self.highs = np.arange(self.observed, dtype=float)
        self.counts = np.bincount(self(pilot), minlength=self.observed)

    def __call__(self, block: Block) -> np.ndarray:
        x = block.x[self.variable.row]
        return np.searchsorted(self._points, x) + np.isnan(x)  # NaN sorts after every point


def _middles(counts: np.ndarray) -> np.ndarray:
    return (np.cumsum(counts) - counts / 2) / max(counts.sum(), 1)


def rank_all(design: TermList, pilot: Block, fast: bool = False) -> Iterator[Ranks]:
    """Ranks for each variable, but for constants and repeats of an earlier one's order."""
    seen: set[tuple[bool, bytes]] = set()
    for variable in design.variables:
        ranks = Ranks(variable, pilot, fast)
        if len(ranks) > 1:
            codes = pilot.memo(ranks)
            mirrored = np.where(codes < ranks.observed, ranks.observed - 1 - codes, codes)
            order = hashlib.sha256(min(codes.tobytes(), mirrored.tobytes())).digest()
            if (key := (variable.levels is None, order)) not in seen:
                seen.add(key)
                yield ranks


# Sets of rows


@dataclass(frozen=True, eq=False)
class Span:
    """A variable's ranks from `first` up to `end`."""

    ranks: Ranks
    first: int
    end: int

    def __call__(self, block: Block) -> np.ndarray:
        codes = block.memo(self.ranks)
        return (codes >= self.first) & (codes < self.end)

    @property
    def label(self) -> str:
        """As it is printed: ``age ≤ 30``."""
        return " ".join(filter(None, [self.ranks.variable.name, *self._condition()]))

    @property
    def condition(self) -> tuple[str, str, str]:
        """The label's parts, which the report can put in the user's own words."""
        return self.ranks.variable.name, *self._condition()

    @property
    def key(self) -> str:
        """The label in a table's index, where a 0/1 variable reads ``sex`` and ``not sex``."""
        ranks, name = self.ranks, self.ranks.variable.name
        binary = ranks.lows.tolist() == ranks.highs.tolist() == [0, 1]
        if ranks.variable.levels is None and binary and self.first < 2:
            return name if self.first else f"not {name}"
        return self.label

    @property
    def level(self) -> str:
        """The label without the variable's name."""
        relation, value = self._condition()
        return value if relation in ("=", "") else f"{relation} {value}"

    def _condition(self) -> tuple[str, str]:
        """A relation, which a range has none of, and a value."""
        ranks, first, end = self.ranks, self.first, self.end
        if isinstance(ranks, Intervals):
            return ranks.conditions[first]
        if first == ranks.observed:
            return "", "missing"
        low, high = ranks.lows[first], ranks.highs[end - 1]
        if ranks.variable.levels is not None:
            return "=", ranks.variable.levels[first]
        if ranks.variable.date:
            whole, (low, high) = True, map(_date, (low, high))
        else:
            whole = all(np.array_equal(v, np.round(v)) for v in (ranks.lows, ranks.highs))
            low, high = (f"{plain(value):.{16 if whole else 10}g}" for value in (low, high))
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
    """The shortest number that separates two neighbouring values, as stored and as typed."""
    low, high = max(low, plain(low)), min(high, plain(high))
    for digits in range(1, 17):
        rounded = float(f"{(low + high) / 2:.{digits}g}")
        if low < rounded < high:
            break
    return repr(rounded).removesuffix(".0")


@dataclass(frozen=True, eq=False)
class Region:
    """The rows inside all of some spans. With no spans, everyone."""

    spans: tuple[Span, ...] = ()

    def __call__(self, block: Block) -> np.ndarray:
        inside = np.ones(len(block), dtype=bool)
        for span in self.spans:
            inside &= span(block)
        return inside

    @property
    def label(self) -> str:
        return " and ".join(span.label for span in self.spans) or "everyone"

    @property
    def conditions(self) -> list[tuple[str, str, str]]:
        return [span.condition for span in self.spans]

    @property
    def key(self) -> str:
        return " and ".join(span.key for span in self.spans) or "everyone"

    @property
    def level(self) -> str:
        return ", ".join(span.level for span in self.spans) or "everyone"


# Grids of them


class Cuts:
    """One axis of a grid: a variable cut into equal parts, at each of some `resolutions`.

    The spans of different resolutions overlap. Their edges together cut the variable into disjoint
    bins, and `members` is spans by bins. Called on a block, it gives each row's bin.
    """

    def __init__(self, ranks: Ranks, resolutions: Sequence[int]) -> None:
        self.ranks = ranks
        count = len(ranks)
        if ranks.variable.levels is not None:
            spans = {(k, k + 1) for k in range(count)}
        else:
            spans = {(ranks.observed, count)} if ranks.variable.gaps else set()
            for parts in resolutions:
                spans |= {(a, b) for a, b in pairwise(ranks.edges(parts)) if 0 < b - a < count}
        ends = sorted(spans)
        self.spans = [Span(ranks, first, end) for first, end in ends]
        starts = np.array(sorted({0, *(edge for span in spans for edge in span)} - {count}))
        self._bins = np.repeat(np.arange(len(starts), dtype=np.int32), np.diff([*starts, count]))
        self.members = np.array([(starts >= a) & (starts < b) for a, b in ends], dtype=float)

    def __call__(self, block: Block) -> np.ndarray:
        return self._bins.take(block.memo(self.ranks))


class CellFamily:
    """The cells that some variables' cuts make when crossed. With no cuts, everyone.

    The bins are the finest partition of the rows, and each cell is a union of them. `members` is
    cells by bins.
    """

    def __init__(self, *cuts: Cuts) -> None:
        self.cuts = cuts
        self.size = math.prod(len(cut.members) for cut in cuts)
        self.bins = math.prod(cut.members.shape[1] for cut in cuts)

    @cached_property
    def members(self) -> np.ndarray:
        return self.within(self)

    def within(self, finer: "CellFamily") -> np.ndarray:
        """This family's cells by the bins of `finer`, which has all its cuts and maybe more."""
        shape = [cut.members.shape[1] for cut in finer.cuts]
        grid = np.indices(shape).reshape(len(shape), finer.bins)
        parts = dict(zip(finer.cuts, grid, strict=True))
        members = np.ones((1, finer.bins))
        for cut in self.cuts:
            members = (members[:, None] * cut.members[:, parts[cut]]).reshape(-1, finer.bins)
        return members

    def __call__(self, block: Block) -> np.ndarray:
        """Each row's bin."""
        if not self.cuts:
            return np.zeros(len(block), dtype=np.int32)
        bins = block.memo(self.cuts[0])
        for cut in self.cuts[1:]:
            bins = bins * cut.members.shape[1] + block.memo(cut)
        return bins

    def region(self, cell: int) -> Region:
        return Region(list(product(*(cut.spans for cut in self.cuts)))[cell])


def families_of(
    ranks: Sequence[Ranks], single: Sequence[int], paired: Sequence[int]
) -> list[CellFamily]:
    """Everyone, then each variable in `single` numbers of parts, then pairs in `paired`."""
    found = [
        CellFamily(),
        *(CellFamily(cuts) for rank in ranks if (cuts := Cuts(rank, single)).spans),
    ]
    if paired:
        coarse = [cuts for rank in ranks if (cuts := Cuts(rank, paired)).spans]
        for pair in combinations(coarse, 2):
            if math.prod(cuts.members.shape[1] for cuts in pair) <= MOST_PAIRED_BINS:
                found.append(CellFamily(*pair))
    return found


def bundled(families: Sequence[CellFamily]) -> list[CellFamily]:
    """For each family, one whose bins are at least as fine; several share the same one.

    Halving four variables at once gives the cells of six pairs for one sum over the rows.
    """
    found: dict[CellFamily, CellFamily] = {}
    while left := [family for family in families if family not in found]:
        bundle = _grown(left[0], left)
        found |= {family: bundle for family in left if set(family.cuts) <= set(bundle.cuts)}
    return [found[family] for family in families]


def _grown(bundle: CellFamily, left: Sequence[CellFamily]) -> CellFamily:
    """Add, while there is room, the cut that takes in the most of the families `left`."""
    while 2 * bundle.bins <= MOST_BUNDLED_BINS:
        missing = (set(family.cuts).difference(bundle.cuts) for family in left)
        gains = Counter(cuts.pop() for cuts in missing if len(cuts) == 1)
        options = (CellFamily(*bundle.cuts, cut) for cut, _ in gains.most_common())
        wider = next((each for each in options if each.bins <= MOST_BUNDLED_BINS), None)
        if wider is None:
            break
        bundle = wider
    return bundle
