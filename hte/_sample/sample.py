"""The sample as the methods see it: its rows, its counts and a pilot of bounded size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hte import _limits
from hte._engine.blocks import Block, concatenate
from hte._engine.parallel import Parts
from hte._engine.passes import Rows
from hte._errors import TooThin, counted
from hte._input.terms.spec import Coding, TermList, Variable
from hte._sample.latent import Latent
from hte._sample.order import in_canonical_order
from hte._sample.ranks import Ranks, rank_all
from hte._sample.strata import Strata, stratified


@dataclass(frozen=True)
class About:
    """What the numbers stand for, and what was done to get them."""

    names: dict[str, str]  # role -> the user's name, for the roles in use
    covariates: TermList
    by: TermList | None
    exposure: Variable | None
    labels: tuple[Any, Any]  # treated, control
    dropped: list[tuple[int, str]]
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    index: Any = field(default=None, repr=False, compare=False)  # the caller's; None for Dask
    ordinal: bool = False  # whether the outcome is the codes of ordered labels
    design: dict[str, Any] = field(default_factory=dict)  # for the summary; built-in values only
    latent: Latent | None = None  # the outcome, if y only stands in for it
    arbitrary_zero: bool = False  # whether the outcome is a change, of which a ratio says nothing
    coding: Coding | None = field(default=None, repr=False, compare=False)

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


@dataclass(frozen=True)
class Sample:
    """`pilot` is every row of a small sample, and a fixed random subset of a large one.

    Pairs are (untreated, treated), by the assigned arm. With strata, the clusters are the units
    that they are resampled in.
    """

    about: About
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

    def changed(self, change: Callable[[Block], Block], about: About) -> "Sample":
        """The sample with `change` applied to each of its parts."""
        return census(self.rows.parts.apply(change), about)


def pilot_positions(sizes: Sequence[int]) -> list[np.ndarray]:
    """Within each part, the rows of the pilot. They do not depend on the user's seed."""
    total = sum(sizes)
    chosen = np.arange(min(total, _limits.PILOT_ROWS))
    if total > _limits.PILOT_ROWS:
        chosen = np.sort(np.random.default_rng(0).choice(total, len(chosen), replace=False))
    starts = np.cumsum([0, *sizes[:-1]])
    pieces = np.split(chosen, np.searchsorted(chosen, starts[1:]))
    return [piece - start for piece, start in zip(pieces, starts, strict=True)]


def census(
    parts: Parts[Block], about: About, counts: Sequence["Count"] = (), pilot: Block | None = None
) -> Sample:
    """Count the rows, refuse a sample that supports no test, and draw the pilot.

    Given each part's `counts` and the rows at `pilot_positions`, it reads no part.
    """
    strata = None
    if "strata" in about.names:
        parts, strata, lost = stratified(parts, about.names["strata"], "cluster" in about.names)
        about, counts, pilot = (
            replace(about, dropped=about.dropped + [lost] * bool(lost[0])),
            (),
            None,
        )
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
    if n <= _limits.PILOT_ROWS:
        pilot = in_canonical_order(pilot, about.covariates, about.exposure).by_arm()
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


@dataclass(frozen=True)
class Count:
    rows: int
    assigned: int
    treated: int
    low: float
    high: float
    x_low: np.ndarray
    x_high: np.ndarray
    x_binary: np.ndarray
    clusters: list[np.ndarray]


def count_rows(part: Block) -> Count:
    cluster = part.cluster
    return Count(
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


def _tidied(part: Block, clusters: np.ndarray | None) -> Block:
    """With a boolean arm, and clusters numbered without gaps."""
    cluster = part.cluster
    if clusters is not None and cluster is not None and clusters[-1] >= len(clusters):
        cluster = np.searchsorted(clusters, cluster)
    return replace(part, z=part.z.astype(bool, copy=False), cluster=cluster)


def sample_of(block: Block, about: About) -> Sample:
    """Some of a sample's rows, as a sample of their own."""
    return census(Parts([replace(block, position=None)]), about)
