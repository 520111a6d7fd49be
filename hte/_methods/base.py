"""What every method is, and what it returns."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from hte._diagnostics import checks
from hte._errors import HTEError
from hte._inference.study import Study
from hte._models.average import Average, average_effect, begin_average

_SPELLING = {
    "dask": "a Dask DataFrame, since it needs all the rows at once",
    "exposure": "an exposure (|| cluster + exposure)",
    "cluster": "clusters (|| cluster), since its paper assumes independent rows",
    "by": "by=",
    "weights": "weights=",
    "instrument": "instrument=",
    "propensity": "propensity=",
    "target": 'target="treated"',
    "order": "order=",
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


class Method:
    """A method's tuning, as a frozen dataclass, and its tests."""

    _name: ClassVar[str]
    _nulls: ClassVar[tuple[str, ...]]
    _honours: ClassVar[frozenset[str]]  # a subset of EVERYTHING
    # Whether rows of a level seen in one arm only would bias the test, and so must be dropped.
    _needs_matches: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # Users pickle their tuning by class name, so the name must not depend on our layout.
        if cls.__name__ != "DoublyRobust" and cls.__module__.startswith("hte."):
            cls.__module__ = "hte"

    def _test(self, null: str, study: Study) -> Finding:
        raise NotImplementedError

    def _average(self, study: Study) -> Average:
        return average_effect(study)

    def _by(self, by: str | None) -> str | None:
        """The terms over which this method compares effects, given the user's `by`."""
        return by

    def _review(self, study: Study) -> tuple[list[str], list[str]]:
        """Warnings and notes on the design; raises if it supports no test."""
        ranges = list(checks.range_warnings(study))
        warnings = list(checks.propensity_warnings(study))
        if not any(warning.startswith("Poor overlap") for warning in warnings):
            warnings += ranges
        if study.instrumented:
            warnings += checks.instrument_warnings(study)
        (begin_average if study.rows.whole is None else average_effect)(study)
        return warnings, list(checks.basis_notes(study))

    def _check(self, asked: set[str]) -> None:
        """Refuse the options in `asked` that this method cannot honour."""
        for option, spelling in _SPELLING.items():
            if option in asked - self._honours:
                other = 'method="crump", or data.compute()' if option == "dask" else "leave it out"
                raise HTEError(
                    f'method="{self._name}" cannot take {spelling}. Use method="auto", or {other}.'
                )
