"""What every method is, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from hte._diagnostics import checks
from hte._diagnostics.thin import Thinness
from hte._engine.plans import Plan, guarded, planned, together
from hte._errors import HTEError, Unsupported
from hte._hypotheses import response_order
from hte._inference.effects import Average
from hte._inference.study import Study
from hte._methods.places import Place

_SPELLING = {
    "dask": "a Dask DataFrame, since it needs all the rows at once",
    "exposure": "an exposure (|| cluster + exposure)",
    "cluster": "clusters (|| cluster), since its paper assumes independent rows",
    "strata": "strata=, since its paper assumes independent assignment",
    "by": "by=",
    "weights": "weights=",
    "instrument": "instrument=",
    "propensity": "propensity=",
    "target": 'target="treated"',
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

    @classmethod
    def refused(cls, reason: object) -> "Finding":
        """A test that the data cannot support."""
        return cls(np.nan, np.nan, details={"reason": str(reason)})


# A test that leans on the average effect gives a function of it, called once that is known.
Findings = dict[str, Finding | Callable[[Average], Finding]]


@dataclass(frozen=True)
class Analysis:
    """All that one call found."""

    findings: dict[str, Finding]
    average: Average
    warnings: list[str]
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
        if cls.__name__ != "DoublyRobust" and cls.__module__.startswith("hte."):
            cls.__module__ = "hte"

    def __getstate__(self) -> dict[str, Any]:
        """Python's own numbers, so that a pickle needs no numpy."""
        return {
            name: v.item() if isinstance(v, np.generic) else v for name, v in vars(self).items()
        }

    def _test(self, nulls: list[str], study: Study) -> Plan[Findings]:
        raise NotImplementedError

    def _analyse(
        self, asked: Mapping["Method", list[str]], study: Study, thin: Thinness
    ) -> Analysis:
        """Each method's tests and the doubly robust average, in passes that they share."""
        warnings, notes = checks.review(study)

        def start(method: Method) -> Plan[Findings]:
            if method._calibrated:
                thin.refuse()
            return method._test(asked[method], study)

        tests = merged(
            [attempt(nulls, partial(start, method)) for method, nulls in asked.items() if nulls]
        )
        average, found = study.rows.run(together(study.average(), tests))
        findings = {null: _settled(finding, average) for null, finding in found.items()}
        return Analysis(findings, average, warnings, notes)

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


def _settled(finding: Finding | Callable[[Average], Finding], average: Average) -> Finding:
    try:
        return finding(average) if callable(finding) else finding
    except Unsupported as reason:
        return Finding.refused(reason)


def attempt(nulls: Sequence[str], start: Callable[[], Any]) -> Plan[Findings]:
    """``start()``'s findings or, if the data cannot support them, the reason for each null."""
    return guarded(start, Unsupported, lambda reason: dict.fromkeys(nulls, Finding.refused(reason)))


def merged(plans: Sequence[Plan[Findings]]) -> Plan[Findings]:
    return together(*plans).then(lambda found: {k: v for each in found for k, v in each.items()})


def one_by_one(nulls: Sequence[str], test: Callable[[str], Any]) -> Plan[Findings]:
    """`test` gives a null's finding, or a plan for it."""

    def start(null: str) -> Plan[Findings]:
        return planned(test(null)).then(lambda finding: {null: finding})

    return merged([attempt([null], partial(start, null)) for null in nulls])


def by_order(nulls: Sequence[str], study: Study, test: Callable[..., Any]) -> Plan[Findings]:
    """Nulls on the same responses share their work: ``test(order, nulls)`` answers them all."""
    sharing: dict[int, list[str]] = {}
    for null in nulls:
        sharing.setdefault(response_order(null, study.options.order), []).append(null)
    return merged([attempt(some, partial(test, order, some)) for order, some in sharing.items()])
