"""The sample as the methods see it: its rows, its counts, its strata and a pilot.

`build_sample` makes one from blocks of numbers, whether they come from the caller's table or from
a design. It drops strata with one arm, refuses rows that support no test, and draws the pilot: at
most 20,000 rows, from which ranks and thresholds are learned. A small sample is put in an order
that depends only on its values.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, Protocol

import numpy as np

from hte import _limits
from hte._engine.blocks import WORTH_SHARING, Block, Columns, SharedCovariates, concatenate
from hte._engine.grouped import scramble
from hte._engine.parallel import Parts
from hte._engine.passes import Rows
from hte._errors import Dropped, Note, TooThin, counted
from hte._input.ranks import Ranks, rank_all
from hte._input.terms.spec import Coding, TermList, Variable
from hte._numerics import tuning


class PseudoOutcome(Protocol):
    """An outcome that is not seen in every row, such as a censored time.

    `Block.y` then has the outcome's mean at every x, but not its distribution or its range. The
    outcome itself is never negative. Whatever is not linear in it must come from here.
    """

    @property
    def horizon(self) -> float:
        """The most that the outcome can be."""

    def responses(self, function: Callable[[np.ndarray], np.ndarray]) -> Columns:
        """Numbers with the means of `function`, which maps outcomes to a matrix of responses."""

    def thresholds(self, count: int, order: int, upper: bool) -> np.ndarray:
        """At most about `count` levels at which to compare distributions."""

    def events(self, block: Block) -> np.ndarray:
        """Which rows show the outcome's variation."""

    def unfollowed(self, block: Block) -> np.ndarray:
        """The rows whose outcome is largely extrapolated, as it is past the end of follow-up."""

    def warnings(self, assignment: str, fewest: int, expected: float) -> Iterator[Note]:
        """Given the `fewest` events in an arm, and those `expected` in the smaller by chance."""

    def refusal(self, seen: int) -> str:
        """Why the events `seen` in the smaller arm support no test, and what to do."""


@dataclass(frozen=True, eq=False)
class Controls:
    """A design's own regressors. With them, effects are those of a regression.

    The representer h is then the least-squares residual of what was assigned, on these columns and
    the covariates' basis. By Frisch, Waugh and Lovell the average effect is Σ h y / Σ h w. Each
    member is a function of a block, which may be sent to Dask's workers. A column that repeats
    earlier ones is dropped.
    """

    columns: Columns | None = None
    crossed: Columns | None = None  # these enter alone, and times each of the formula's columns
    # Functions of the treatment, for the outcome's regression only: a curve that everyone shares.
    curve: Columns | None = None
    # In place of the residual, an h that is 1 on the treated and orthogonal to the basis. It is
    # fitted from the rows and the basis. Effects are then on the treated, each counted once.
    representer: Callable[[Rows, Any], Columns] | None = None
    if_few_rows: str = ""  # what to do when a few rows carry the answer

    @property
    def explain_assignment(self) -> bool:
        """Whether it is these, and not the covariates, that say who is assigned what."""
        return self.columns is not None or self.crossed is not None


@dataclass(frozen=True)
class Metadata:
    """What the numbers stand for, and what was done to get them."""

    names: dict[str, str]  # role -> the user's name, for the roles in use
    covariates: TermList
    by: TermList | None
    exposure: Variable | None
    labels: tuple[Any, Any]  # treated, control
    dropped: list[Dropped]
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    index: Any = field(default=None, repr=False, compare=False)  # the caller's; None for Dask
    ordinal: bool = False  # whether the outcome is the codes of ordered labels
    latent: PseudoOutcome | None = None  # the outcome, if y only stands in for it
    arbitrary_zero: bool = False  # whether the outcome is a change, of which a ratio says nothing
    coding: Coding | None = field(default=None, repr=False, compare=False)
    controls: Controls | None = None
    absorbed: tuple[str, ...] = ()  # the variables that the stratum and the arm fix
    # A design's own last step in fitting the propensity: from the sample and the usual fit.
    own_propensity: Callable[["Sample", Any], Any] | None = None
    # Where a design fixes the target and drops high propensities itself: its trim, or 0.
    own_trim: float | None = None

    @property
    def assignment(self) -> str:
        """The name of the variable that defines the arms."""
        return self.names.get("instrument", self.names["treatment"])

    @property
    def grouping(self) -> str:
        """The name of what groups the rows into units."""
        return " or ".join(self.names[role] for role in ("strata", "cluster") if role in self.names)

    @property
    def compared(self) -> TermList:
        """The terms over which effects are compared."""
        return self.covariates if self.by is None else self.by


@dataclass(frozen=True, eq=False)
class Strata:
    """Each stratum's treated share, and the units that its rows are resampled in.

    The variance is Pashley and Miratrix's hybrid. A stratum with few units in either arm cannot
    give its own variance, so it becomes one unit. In larger strata the units stay as they were.
    """

    share: np.ndarray  # of each stratum's weight that is treated
    restore: np.ndarray  # the variance lost to its mean, u / (u - 1) for u units; 1 if it is whole
    # The units in each of its two cells, within which influence is centred; infinite for none.
    cells: np.ndarray
    by_arm: bool  # whether those cells are the arms; else the first holds every unit
    assignments: int  # the number of separate assignments to an arm
    clusters: int | None  # the user's, before any were merged

    def __len__(self) -> int:
        return len(self.share)

    def cell(self, block: Block) -> np.ndarray:
        return 2 * stratum_of(block) + self.by_arm * block.z


def stratum_of(block: Block) -> np.ndarray:
    assert block.stratum is not None
    return block.stratum


@dataclass(frozen=True)
class Sample:
    """`pilot` is every row of a small sample, and a fixed random subset of a large one.

    Pairs are (untreated, treated), by the assigned arm. With strata, the clusters are the units
    that they are resampled in.
    """

    about: Metadata
    rows: Rows
    pilot: Block
    arm_rows: tuple[int, int]
    arm_units: tuple[int, int]
    n_treated: int
    n_clusters: int | None
    outcome_range: tuple[float, float]
    x_range: np.ndarray  # each row of x's lowest and highest value, which the pilot may miss
    x_binary: np.ndarray  # whether each holds only 0 and 1
    strata: Strata | None = None

    @property
    def n(self) -> int:
        return sum(self.arm_rows)

    @property
    def units(self) -> int:
        """The number of independent units: clusters, else rows."""
        return self.n_clusters or self.n

    @property
    def assigned_units(self) -> int:
        """The number of separate assignments: clusters if each lies in one arm, else rows."""
        if self.strata:
            return self.strata.assignments
        return self.units if sum(self.arm_units) == self.units else self.n

    @property
    def has_ratios(self) -> bool:
        """Whether the outcome is never negative, and its zero is not just a code."""
        true_zero = not (self.about.ordinal or self.about.arbitrary_zero)
        return bool(self.about.latent) or (self.outcome_range[0] >= 0 and true_zero)

    @property
    def large(self) -> bool:
        """Whether there are more rows than the pilot holds."""
        return self.n > len(self.pilot)

    @cached_property
    def whole(self) -> Block:
        """All the rows at once, for the methods that need them."""
        return self.rows.gathered()

    @cached_property
    def covariate_ranks(self) -> list[Ranks]:
        return self._ranks(self.about.covariates)

    @cached_property
    def compared_ranks(self) -> list[Ranks]:
        by = self.about.by
        return self.covariate_ranks if by is None else self._ranks(by)

    def _ranks(self, design: TermList) -> list[Ranks]:
        found = list(rank_all(design, self.pilot, fast=self.large or self.pilot.wide))
        for ranks in found if self.large else ():  # so that labels are true of all the rows
            ranks.reach(*self.x_range[ranks.variable.row])
        return found

    @cached_property
    def subgroup_ranks(self) -> list[Ranks]:
        """The variables that define subgroups: those compared over, then the exposure."""
        exposure = self.about.exposure
        return self.compared_ranks + ([Ranks(exposure, self.pilot)] if exposure else [])

    def working_copy(self, tick: Callable[[], None]) -> "Sample":
        """The same rows. What is computed on them is kept with the copy, and goes with it."""
        pilot = self.pilot.take(slice(None))
        rows = self.rows if self.large else Rows.of(pilot)
        return replace(self, pilot=pilot, rows=replace(rows, tick=tick))

    def sharing(self, shared: SharedCovariates) -> "Sample":
        """The same sample, holding no copy of covariates that another outcome's has."""
        if self.rows.parts.lazy or self.n * len(self.pilot.x) < WORTH_SHARING:
            return self
        if not self.large:
            pilot = shared.reordered(self.pilot)
            return replace(self, pilot=pilot, rows=Rows.of(pilot))
        rows = replace(self.rows, parts=self.rows.parts.apply(shared.in_place))
        return replace(self, pilot=shared.in_place(self.pilot), rows=rows)

    def changed(self, change: Callable[[Block], Block], about: Metadata) -> "Sample":
        """The sample with `change` applied to each of its parts."""
        return build_sample(self.rows.parts.apply(change), about)


# Building a sample


@dataclass(frozen=True)
class PartCounts:
    """One part's counts and ranges; `clusters` lists those in each arm, if there are any."""

    rows: int
    assigned: int
    treated: int
    low: float
    high: float
    x_low: np.ndarray
    x_high: np.ndarray
    x_binary: np.ndarray
    clusters: list[np.ndarray]


def count_rows(part: Block) -> PartCounts:
    cluster = part.cluster
    return PartCounts(
        len(part),
        int(np.count_nonzero(part.z)),
        int(np.count_nonzero(part.w)),
        float(part.y.min(initial=np.inf)),
        float(part.y.max(initial=-np.inf)),
        np.fmin.reduce(part.x, axis=1, initial=np.inf),
        np.fmax.reduce(part.x, axis=1, initial=-np.inf),
        np.array([_is_binary(x[:100]) and _is_binary(x) for x in part.x], dtype=bool),
        [] if cluster is None else [np.unique(cluster[part.z == arm]) for arm in (0, 1)],
    )


def _is_binary(x: np.ndarray) -> bool:
    return bool(((x == 0) | (x == 1) | np.isnan(x)).all())


def build_sample(
    parts: Parts[Block],
    about: Metadata,
    counts: Sequence[PartCounts] = (),
    pilot: Block | None = None,
) -> Sample:
    """Count the rows, refuse a sample that supports no test, and draw the pilot.

    Given each part's `counts` and the rows at `pilot_positions`, it reads no part.
    """
    strata = None
    if "strata" in about.names:
        parts, strata, lost = _stratified(parts, about.names["strata"], "cluster" in about.names)
        about = replace(about, dropped=about.dropped + [lost] * bool(lost.rows))
        counts, pilot = (), None  # they were of other rows and units
        if about.controls:  # nothing fixed the arms' sizes within a stratum
            strata = replace(strata, cells=np.full_like(strata.cells, np.inf))
    counts = counts or parts.collect(count_rows)
    sizes = [count.rows for count in counts]
    n, assigned = sum(sizes), sum(count.assigned for count in counts)
    arm_rows = arm_units = (n - assigned, assigned)
    if min(arm_rows) < 2:
        raise TooThin(
            f"{about.assignment!r} has {counted(arm_rows[1])} in one arm and {arm_rows[0]:,} in "
            "the other. Each arm needs at least two; check the filters, missing values and trim=."
        )
    low, high = min(count.low for count in counts), max(count.high for count in counts)
    if low == high:
        raise TooThin(
            f"The outcome {about.names['outcome']!r} is {low:g} in every row, so there is no "
            "effect to test. Choose an outcome that varies."
        )
    present, n_clusters = None, None
    if counts[0].clusters:
        in_arm = [np.unique(np.concatenate([c.clusters[arm] for c in counts])) for arm in (0, 1)]
        present = np.union1d(*in_arm)
        n_clusters, arm_units = len(present), (len(in_arm[0]), len(in_arm[1]))
        if min(arm_units) < 2:
            raise TooThin(
                f"One arm of {about.assignment!r} lies in a single cluster of "
                f"{about.grouping!r}, so its variance cannot be estimated. Each arm needs "
                "at least two clusters, and preferably ten."
            )
    parts = parts.apply(lambda part: _tidied(part, present))
    if pilot is None:
        pilot = concatenate(parts.collect(Block.take, pilot_positions(sizes)))
    else:
        pilot = _tidied(pilot, present)
    if pilot.weight is not None:  # near 1, so that no guard against rounding depends on their unit
        rescaled = partial(_rescaled, 2.0 ** -round(np.log2(pilot.weight.mean())))
        parts, pilot = parts.apply(rescaled), rescaled(pilot)
    if n <= _limits.PILOT_ROWS:
        pilot = _in_canonical_order(pilot, about.covariates, about.exposure).by_arm()
        rows = Rows.of(pilot)
    else:
        rows, pilot = Rows(parts, sizes), pilot.by_arm()
    n_treated = sum(count.treated for count in counts)
    lowest = np.min([count.x_low for count in counts], axis=0)
    ends = np.column_stack([lowest, np.max([count.x_high for count in counts], axis=0)])
    binary = np.all([count.x_binary for count in counts], axis=0)
    return Sample(
        about,
        rows,
        pilot,
        arm_rows,
        arm_units,
        n_treated,
        n_clusters,
        (low, high),
        ends,
        binary,
        strata,
    )


def sample_of(block: Block, about: Metadata) -> Sample:
    """Some of a sample's rows, as a sample of their own."""
    return build_sample(Parts([replace(block, position=None)]), about)


def pilot_positions(sizes: Sequence[int]) -> list[np.ndarray]:
    """Within each part, the rows of the pilot. They do not depend on the user's seed."""
    total = sum(sizes)
    chosen = np.arange(min(total, _limits.PILOT_ROWS))
    if total > _limits.PILOT_ROWS:
        chosen = np.sort(np.random.default_rng(0).choice(total, len(chosen), replace=False))
    starts = np.cumsum([0, *sizes[:-1]])
    pieces = np.split(chosen, np.searchsorted(chosen, starts[1:]))
    return [piece - start for piece, start in zip(pieces, starts, strict=True)]


def _tidied(part: Block, clusters: np.ndarray | None) -> Block:
    """With a boolean arm, and clusters numbered without gaps."""
    cluster = part.cluster
    if clusters is not None and cluster is not None and clusters[-1] >= len(clusters):
        cluster = np.searchsorted(clusters, cluster)
    return replace(part, z=part.z.astype(bool, copy=False), cluster=cluster)


def _rescaled(factor: float, part: Block) -> Block:
    return part if factor == 1 else replace(part, weight=factor * part.weights)


def _in_canonical_order(block: Block, covariates: TermList, exposure: Variable | None) -> Block:
    """Order rows and clusters by their content, so that draws ignore the order they came in.

    There are three keys, each used only where the one before it ties. The first survives a change
    of units, origin, sign, names or term order: it holds how far each value's rank is from the
    middle, and how many rows share the value. The second adds which side of the middle, counted
    from the long tail, and tells variables apart by how they go with the outcome. The third holds
    the ranks as they are.
    """

    def depth(counts: np.ndarray) -> np.ndarray:
        return 2 * np.cumsum(counts) - counts - counts.sum()

    def symmetric(counts: np.ndarray, salt: int) -> np.ndarray:
        return scramble(np.abs(depth(counts)) * len(block) + counts, salt)

    _, y, ties = np.unique(block.y, return_inverse=True, return_counts=True)
    keys = np.zeros((3, len(block)), dtype=np.uint64)
    keys[0] = symmetric(ties, 1)[y] + symmetric(np.bincount(block.z), 2)[block.z.astype(np.intp)]
    keys[2] = scramble(4 * y + 2 * block.z + (block.w != 0), 4)
    variables = chain(rank_all(covariates, block), [Ranks(exposure, block)] if exposure else [])
    for place, ranks in enumerate(variables):
        codes, signed = block.memo(ranks), np.zeros(len(ranks), dtype=np.intp)
        if ranks.variable.levels is None:
            signed[: ranks.observed] = depth(ranks.counts[: ranks.observed])
        keys[0] += scramble(np.abs(signed) * len(block) + ranks.counts, 3)[codes]
        salt = int(abs(signed[codes] @ depth(ties)[y]) + ranks.counts @ ranks.counts)
        side = signed * (-1 if ranks.left_skewed else 1)
        keys[1] += scramble(side * len(block) + ranks.counts, salt)[codes]
        keys[2] += scramble(codes, 5 + place)
        block.forget()
    keys = scramble(keys)
    if block.stratum is not None:
        others = np.zeros(block.stratum.max() + 1, dtype=np.uint64)
        np.add.at(others, block.stratum, keys[0])
        keys[1] += others[block.stratum]
    order = [block.weights, keys[2], keys[1], block.w, block.z, block.y, keys[0]]
    order = order if block.propensity is None else [block.propensity, *order]
    order = order if block.amount is None else [block.amount, *order]
    order = order if block.carried is None else [*block.carried, *order]
    if block.cluster is None:
        return block.take(np.lexsort(order))
    totals = np.zeros((block.cluster.max() + 1, 3), dtype=np.uint64)
    np.add.at(totals, block.cluster, keys.T)
    numbers = np.argsort(np.lexsort(totals.T[::-1]))[block.cluster]
    return replace(block, cluster=numbers).take(np.lexsort([*order, numbers]))


# Strata


def _stratified(
    parts: Parts[Block], name: str, clustered: bool
) -> tuple[Parts[Block], Strata, Dropped]:
    """The rows with `cluster` set to their unit, the strata, and the rows dropped and why."""
    tallies = parts.collect(lambda part: _tally(part, clustered))
    mass, rows = (_padded_sum([tally[k] for tally in tallies]) for k in (0, 1))
    kept = rows.min(axis=1) > 0
    if not kept.any():
        remedy = f"If treatment was assigned by {name}, put it after || as the cluster instead."
        if ", " in name:
            remedy = (
                "Each combination is one stratum; these are not two-way fixed effects. For units "
                'followed over periods, pass panel=("unit", "period") in place of strata=.'
            )
        raise TooThin(
            f"No stratum of {name!r} has both arms, so no effect can be estimated within one. "
            + remedy
        )
    renumbered, units = np.cumsum(kept) - 1, rows[kept]
    size, by_arm, nested, clusters = units.sum(axis=1), True, True, None
    assignments = int(size.sum())
    if clustered:
        cluster, cell = _distinct_pairs(*np.hstack([tally[2] for tally in tallies]))
        cluster, cell = cluster[kept[cell // 2]], cell[kept[cell // 2]]
        stratum, clusters = renumbered[cell // 2], len(np.unique(cluster))
        units = np.bincount(2 * stratum + cell % 2, minlength=units.size).reshape(-1, 2)
        size = np.bincount(_distinct_pairs(cluster, stratum)[1])
        nested, by_arm = size.sum() == clusters, units.sum() == clusters
        assignments = clusters if by_arm else assignments
    # Clusters that contain or cross strata stay the units. A lone stratum is no stratum.
    whole = (units.min(axis=1) < tuning.CELL_CLUSTERS) & nested & (len(units) > 1)
    cells = units if by_arm else np.column_stack([size, size])
    strata = Strata(
        mass[kept, 1] / mass[kept].sum(axis=1),
        np.where(whole | (size == 1), 1, size / np.maximum(size - 1, 1)),
        np.where((whole | (not nested))[:, None] | (cells < 2), np.inf, cells).ravel(),
        by_arm,
        assignments,
        clusters,
    )

    def recoded(part: Block, start: int) -> Block:
        given = _clusters(part) if clustered else None
        part = replace(part, cluster=start + np.arange(len(part)) if given is None else given)
        part = replace(part, given_cluster=given)
        if not kept.all():
            part = part.numbered().take(np.flatnonzero(kept[stratum_of(part)]))
        stratum = renumbered[stratum_of(part)] if not kept.all() else stratum_of(part)
        unit = np.where(whole[stratum], stratum, len(whole) + part.unit)
        return replace(part, stratum=stratum, cluster=unit if clustered or whole.any() else None)

    starts = np.cumsum([0, *(int(tally[1].sum()) for tally in tallies[:-1])]).tolist()
    lost = int(np.count_nonzero(rows[~kept].sum(axis=1)))
    reason = f"in {lost:,} {'stratum' if lost == 1 else 'strata'} with one arm only"
    return parts.apply(recoded, starts), strata, Dropped(int(rows[~kept].sum()), reason)


def _clusters(part: Block) -> np.ndarray | None:
    return part.cluster if part.given_cluster is None else part.given_cluster


def _tally(part: Block, clustered: bool) -> tuple[np.ndarray, ...]:
    """Weight and rows by stratum and arm, and each cluster's distinct such cells."""
    cell = 2 * stratum_of(part).astype(np.intp) + part.z.astype(np.intp)
    pairs = _distinct_pairs(np.asarray(_clusters(part)), cell) if clustered else cell[:0]
    return np.bincount(cell, part.weights), np.bincount(cell), pairs


def _distinct_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In two rows, sorted. As one number a pair sorts many times faster than as a column."""
    width = int(second.max(initial=0)) + 1
    keys = np.sort(first.astype(np.int64) * width + second)
    return np.array(np.divmod(keys[np.diff(keys, prepend=-1) != 0], width))


def _padded_sum(counts: list[np.ndarray]) -> np.ndarray:
    length = max(map(len, counts))
    padded = [np.pad(each, (0, length + length % 2 - len(each))) for each in counts]
    return np.sum(padded, axis=0).reshape(-1, 2)
