"""What every method is, what it returns, and the sets of rows that a rejection points at."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.passes import Statistic
from hte._errors import HTEError, Note, Unsupported
from hte._inference.intervals import Average
from hte._inference.study import Study
from hte._input.ranks import Ranks, Region, Span
from hte._options import response_order

EVERYONE_ELSE = "everyone else"


@dataclass(frozen=True, eq=False)
class Outside:
    region: "Region | Above"
    label: str = EVERYONE_ELSE
    conditions = None  # no list of them describes it

    def __call__(self, block: Block) -> np.ndarray:
        return ~self.region(block)


@dataclass(frozen=True, eq=False)
class Above:
    """The rows where some function of the covariates exceeds `cut`."""

    index: Columns
    cut: float
    label: str
    conditions = None

    def __call__(self, block: Block) -> np.ndarray:
        return self.index(block) > self.cut


Place = Region | Outside | Above


def sides_of(*spans: Span) -> tuple[Place, Place]:
    """A region and the rest, which is named by its own ranks if it is one span of them."""
    region, (ranks, first, end) = Region(spans), vars(spans[0]).values()
    ordered = ranks.variable.levels is None and end <= ranks.observed
    if len(spans) == 1 and (ordered or len(ranks) == 2):
        last = ranks.observed if ordered else 2
        if first == 0 and end < last:
            return region, Region((Span(ranks, end, last),))
        if first > 0 and end == last:
            return Region((Span(ranks, 0, first),)), region
    return region, Outside(region)


def upper_half(ranks: Ranks) -> Span:
    middle = int(np.clip(ranks.edges(2)[1], 1, ranks.observed - 1))
    return Span(ranks, middle, ranks.observed)


def halves_of(index: Columns, pilot: Block, labels: tuple[str, str]) -> tuple[Place, Place]:
    """The rows below and above the index's median. Tied rows stay together."""
    values, counts = np.unique(np.round(index(pilot), 9), return_counts=True)
    below = np.argmin(np.abs(np.cumsum(counts)[: max(len(values) - 1, 1)] - len(pilot) / 2))
    above = Above(index, values[below : below + 2].mean(), labels[1])
    return Outside(above, labels[0]), above


_SPELLING = {
    "cross_sections": "cross_sections=, since its paper compares two arms at one time",
    "panel": "panel=, since its paper has one observation of each unit",
    "dose": "Dose(), since its paper compares two arms",
    "running": "running=, since its paper needs both arms at every value of the covariates",
    "dask": "a Dask DataFrame, since it needs all the rows at once",
    "exposure": "an exposure (|| cluster + exposure)",
    "cluster": "clusters (|| cluster), since its paper assumes independent rows",
    "strata": "strata=, since its paper assumes independent assignment",
    "event": "a censored time, since its paper assumes that every outcome is seen",
    "by": "by=",
    "weights": "weights=",
    "instrument": "instrument=",
    "propensity": "propensity=",
    "target": 'target="treated"',
    "overlap": 'target="overlap"',
    "order": "order=",
    "upper": 'better="lower" with order 2 or 3, since its paper takes high outcomes to be good',
    "keep": 'missing="keep"',
}
EVERYTHING = frozenset(_SPELLING)


@dataclass(frozen=True)
class Finding:
    """One test's numbers.

    Its null distribution is `draws`, or else the `reference` law ("normal", "t" or "chi2").
    Both describe `observed`, by default the statistic, which a plot labels `axis`.
    """

    statistic: float
    pvalue: float
    df: int | float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    draws: np.ndarray | None = None
    reference: str | None = None
    observed: float | None = None
    axis: str = "test statistic"
    places: tuple[Place, ...] = ()  # the strongest pattern's sides, or the scan's cell
    # By variable, the method's own estimate of the effect, which a plot shows in place of ours.
    curves: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def refused(cls, reason: object) -> "Finding":
        """A test that the data cannot support."""
        return cls(np.nan, np.nan, details={"reason": str(reason)})


Findings = dict[str, Finding]


@dataclass(frozen=True)
class Analysis:
    """All that one call found."""

    findings: dict[str, Finding]
    average: Average
    warnings: list[Note]
    notes: list[str]


class Method:
    """A method's tuning, as a frozen dataclass, and its tests."""

    _name: ClassVar[str]
    _nulls: ClassVar[tuple[str, ...]]
    _honours: ClassVar[frozenset[str]]  # a subset of EVERYTHING
    # Whether rows of a level seen in one arm only would bias the test, and so must be dropped.
    _needs_matches: ClassVar[bool] = False
    # Whether it refuses samples too thin for its p-values. The published tests only warn.
    _calibrated: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # Users pickle their tuning by class name, so the name must not depend on our layout.
        if cls.__name__ not in ("DoublyRobust", "StandAlone") and cls.__module__.startswith("hte."):
            cls.__module__ = "hte"

    def __getstate__(self) -> dict[str, Any]:
        """Python's own numbers, so that a pickle needs no numpy."""
        return {
            name: v.item() if isinstance(v, np.generic) else v for name, v in vars(self).items()
        }

    def _sharing(self, nulls: list[str], study: Study) -> list[list[str]]:
        """The nulls, in groups that one test answers."""
        return [nulls]

    def _fit(self, nulls: list[str], study: Study) -> Statistic[Findings]:
        """A test that sums over the rows. One that holds them all gives `_test` instead."""
        return _Concluded(self._test(nulls, study))

    def _test(self, nulls: list[str], study: Study) -> Findings:
        raise NotImplementedError

    def _by(self, by: str | None) -> str | None:
        """The terms over which this method compares effects, given the user's `by`."""
        return by

    def _check(self, asked: set[str]) -> None:
        """Refuse the options in `asked` that this method cannot honour."""
        for option, spelling in _SPELLING.items():
            if option in asked - self._honours:
                other = 'method="crump", or data.compute()' if option == "dask" else "leave it out"
                raise HTEError(
                    f'method="{self._name}" cannot take {spelling}. Use method="auto", or {other}.'
                )


class StandAlone(Method):
    """A method with its own average effect and warnings, which fits none of the default models."""

    def _analyse(self, nulls: list[str], study: Study) -> Analysis:
        raise NotImplementedError


@dataclass(frozen=True)
class _Concluded:
    findings: Findings

    def sums(self, block: Block) -> int:
        return 0

    def conclude(self, totals: int) -> Findings:
        return self.findings


def one_by_one(nulls: Sequence[str], test: Callable[[str], Finding]) -> Findings:
    """Each null's finding or, if the data cannot support it, the reason."""
    findings = {}
    for null in nulls:
        try:
            findings[null] = test(null)
        except Unsupported as reason:
            findings[null] = Finding.refused(reason)
    return findings


def same_responses(nulls: Sequence[str], study: Study) -> dict[int, list[str]]:
    """The nulls by the order of their responses: 0 for means, else that of the distributions."""
    sharing: dict[int, list[str]] = {}
    for null in nulls:
        sharing.setdefault(response_order(null, study.options.order), []).append(null)
    return sharing


def by_order(nulls: Sequence[str], study: Study, test: Callable[..., Findings]) -> Findings:
    """``test(order, nulls)`` answers all the nulls on the same responses."""
    findings: Findings = {}
    for order, some in same_responses(nulls, study).items():
        try:
            findings |= test(order, some)
        except Unsupported as reason:
            findings |= dict.fromkeys(some, Finding.refused(reason))
    return findings
