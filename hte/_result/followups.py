"""The estimates, tables and curves that a result offers beyond its tests.

Computing them all would slow every call, so a fresh result keeps its own copy of the clean
numbers and computes each when asked. Pickling computes the rest and leaves the rows behind.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from traceback import walk_tb
from typing import Any

from hte._engine.blocks import Borrower
from hte._engine.parallel import serial_blas
from hte._engine.passes import Statistic, Steps
from hte._errors import DataError, HTEError, Unsupported, warn
from hte._estimates import curves, means, slopes, subgroups
from hte._estimates.balance import balance
from hte._estimates.drivers import Drivers
from hte._estimates.effect_model import EffectModel
from hte._inference.study import Study
from hte._input.sample import Sample
from hte._methods.base import Analysis
from hte._nuisance.propensity import Propensity
from hte._options import BY_NAME, Options
from hte._progress import Progress
from hte._report.record import Context, Record, not_stored

Recipe = Callable[..., Statistic[dict[str, Any]] | Steps[dict[str, Any]]]


@dataclass(frozen=True)
class RowSource:
    """What a fresh result keeps: the rows and, if the tests fitted it, the propensity."""

    sample: Sample
    options: Options
    propensity: Propensity | None

    @classmethod
    def of(cls, study: Study) -> "RowSource":
        # The propensity's ranks take more room than covariates that are shared, so it is refitted.
        kept = None if isinstance(study.given.pilot, Borrower) else vars(study).get("propensity")
        return cls(study.given, study.options, kept)

    def study(self, tick: Callable[[], None]) -> Study:
        study = Study(self.sample, self.options, tick)
        if self.propensity is not None:
            study.propensity = self.propensity
        return study


def recipes(study: Study, analysis: Analysis, context: Context) -> dict[str, Recipe]:
    """How to compute each of the usual follow-ups of one call. A design may add others."""
    about, adjusted = study.about, context.doubly_robust
    found: dict[str, Recipe] = {
        "means": means.means if adjusted else means.unadjusted_means,
        "slopes": slopes.slopes,
        "slopes of each term": partial(slopes.slopes, alone=True),
        "subgroups": subgroups.subgroups,
        "drivers": Drivers,
        "balance": balance,
        "distribution": curves.distributions,
        "overlap": curves.overlap,
    }
    if study.sample.has_ratios and not context.logarithm:
        found["subgroup ratios"] = subgroups.subgroup_ratios
    if about.exposure:
        found["spillovers"] = slopes.spillovers
    for variable in about.compared.variables + ([about.exposure] if about.exposure else []):
        found[f"effect along {variable.name}"] = partial(curves.effect_curve, variable=variable)
    for null, finding in analysis.findings.items():
        if finding.places and finding.pvalue <= study.options.alpha and null not in BY_NAME:
            found[f"where {null}"] = partial(means.where, null=null, finding=finding)
    return found


class SourceGone(HTEError):
    """The rows could not be read. Unlike a refusal, this may pass."""

    def __reduce__(self) -> tuple[Any, ...]:
        return HTEError, self.args


class FollowUps:
    """Each answer is a dict of built-in values, or the reason why there is none."""

    def __init__(
        self,
        known: dict[str, Any],
        source: RowSource | None = None,
        recipes: Mapping[str, Recipe] | None = None,
    ) -> None:
        self._known, self.source, self._recipes = known, source, recipes or {}
        self.unread: str | None = None  # why the last reading of a Dask input failed
        self.effect_model: EffectModel | None = None  # once predict() has fitted it
        self._variant: tuple[Any, FollowUps] | None = None  # the latest, after what it was for

    def __contains__(self, key: str) -> bool:
        return key in self._known or key in self._recipes

    def get(self, key: str) -> dict[str, Any]:
        self._compute([key])
        if key not in self._known:
            raise not_stored(f"the {key}")
        if isinstance(answer := self._known[key], str):
            raise DataError(answer)
        return answer

    def available(self, keys: Iterable[str]) -> dict[str, dict[str, Any]]:
        """Those of `keys` that can be had, computed in passes that they share."""
        keys = list(keys)
        if not self.unread:
            with suppress(SourceGone):
                self._compute(keys)
        return {key: self._known[key] for key in keys if isinstance(self._known.get(key), dict)}

    def computed(self, what: str, recipe: Recipe) -> dict[str, Any]:
        """An answer that depends on the user's own values, and so is never stored."""
        self._need_rows(what)
        return FollowUps({}, self.source, {"effects": recipe}).get("effects")

    def varied(self, cuts: subgroups.CutPoints, odds: bool) -> "FollowUps":
        """The same, but for the subgroups: they have the user's `cuts`, or their ratios are of
        `odds`. They are kept apart, so that a stored result stays the same size."""
        self._need_rows("cuts=" if cuts else 'scale="odds"')
        asked = repr((cuts, odds))
        if self._variant is None or self._variant[0] != asked:
            arguments = {"subgroups": {}, "subgroup ratios": {"odds": odds}}
            own = {
                key: partial(self._recipes[key], cuts=cuts, **arguments[key])
                for key in arguments.keys() & self._recipes.keys()
            }
            known = {key: each for key, each in self._known.items() if key not in own}
            self._variant = asked, FollowUps(known, self.source, {**self._recipes, **own})
        return self._variant[1]

    def _need_rows(self, what: str) -> None:
        if self.source is None:
            raise HTEError(
                f"A stored result keeps no rows, which {what} needs. Rerun hte_test on the data."
            )

    def stored(self) -> dict[str, Any]:
        try:
            self._compute(self._recipes)
        except SourceGone as error:
            warn(f"{error} The stored result lacks the estimates not yet computed.")
            return dict.fromkeys(self._recipes, str(error)) | self._known
        return self._known

    def _compute(self, keys: Iterable[str]) -> None:
        keys = [key for key in keys if key in self._recipes and key not in self._known]
        if not keys or self.source is None:
            return
        with self.reading("estimating") as study:
            fits = {key: partial(self._recipes[key], study) for key in keys}
            for key, found in study.rows.run_all(fits, DataError).items():
                self._known[key] = _reason(key, found) if isinstance(found, DataError) else found

    @contextmanager
    def reading(self, step: str) -> Iterator[Study]:
        """A study of the rows, with a progress bar, and a plain error if they cannot be read."""
        assert self.source is not None
        shown = "auto" if self.source.options.progress else False
        try:
            with serial_blas(), Progress(shown, 1) as bar:
                bar.step(step)
                yield self.source.study(bar.tick)
        except Exception as error:  # a lost file, client or worker: each library has its own types
            if not _came_through_dask(error):
                raise
            cause = str(error).partition("\n")[0].rstrip(".")
            self.unread = (
                "The Dask input could not be read again for the estimates beyond the tests "
                f"({type(error).__name__}: {cause}). Restore it, or rerun hte_test."
            )
            raise SourceGone(self.unread) from error
        self.unread = None


def followups_of(record: Record) -> FollowUps:
    """With the rows behind them, which the report's view of a record leaves out."""
    assert isinstance(record.followups, FollowUps)
    return record.followups


def _came_through_dask(error: Exception) -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    return any(name.split(".")[0] in ("dask", "distributed") for name in modules)


def _reason(key: str, error: DataError) -> str:
    return f"Cannot give the {key}: {error}." if isinstance(error, Unsupported) else str(error)
