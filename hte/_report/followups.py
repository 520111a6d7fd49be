"""The tables and curves that a result offers beyond its tests.

Computing them all would slow every call, so a fresh result keeps its own copy of the clean
numbers and computes each when asked. Pickling computes the rest and leaves the rows behind.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from hte._engine.threads import serial_blas
from hte._errors import DataError, Unsupported
from hte._estimates import curves
from hte._estimates.drivers import drivers
from hte._estimates.subgroups import subgroups
from hte._inference.study import Study
from hte._options import Options
from hte._progress import Progress
from hte._sample.sample import Sample


class FollowUps:
    """Each answer is a dict of lists, or the reason why there is none."""

    def __init__(self, known: dict[str, Any], source: tuple[Sample, Options] | None = None) -> None:
        self._known, self._source = known, source

    def get(self, key: str) -> dict[str, Any]:
        self._compute([key])
        if isinstance(answer := self._known[key], str):
            raise DataError(answer)
        return answer

    def stored(self) -> dict[str, Any]:
        self._compute(list(self._recipes()))
        return self._known

    def _recipes(self) -> dict[str, Callable[[Study], dict[str, Any]]]:
        if self._source is None:
            return {}
        about = self._source[0].about
        along = about.compared.variables + ([about.exposure] if about.exposure else [])
        return {
            "subgroups": subgroups,
            "drivers": drivers,
            "distribution": curves.distributions,
            "overlap": curves.overlap,
        } | {f"effect along {v.name}": partial(curves.effect_along, variable=v) for v in along}

    def _compute(self, keys: list[str]) -> None:
        keys = [key for key in keys if key not in self._known]
        if not keys or self._source is None:
            return
        recipes = self._recipes()
        with (
            serial_blas(),
            Progress("auto" if self._source[1].progress else False, len(keys)) as bar,
        ):
            study = Study(*self._source, bar.tick)
            for key in keys:
                bar.step(key)
                try:
                    self._known[key] = recipes[key](study)
                except Unsupported as reason:
                    self._known[key] = f"Cannot give the {key}: {reason}."
                except DataError as error:
                    self._known[key] = str(error)
