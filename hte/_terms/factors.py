"""Learn the levels of each factor and of the exposure, and refuse those that are like ids."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._engine.parallel import Parts
from hte._errors import DataError
from hte._input.formula import engines
from hte._input.formula.names import typed
from hte._input.formula.roles import Roles
from hte._input.frames.columns import note_labels
from hte._input.frames.tables import Table, length, take
from hte._terms.evaluate import check_finite
from hte._terms.layout import Variable
from hte._terms.levels import Labels, labels_in, level, source
from hte._terms.recipe import Recipe

# A numeric exposure with more values than this enters as a number.
FEW_EXPOSURES = 8


@dataclass(frozen=True)
class Levels:
    """`labels` holds those already fetched from the `parts`. Each factor is added to `recipe`."""

    roles: Roles
    recipe: Recipe
    parts: Parts[Table]
    learning: Table
    labels: dict[str, list[Labels]]
    notes: list[str]

    def factor(self, code: str) -> Variable:
        name, levels = self._name(code), self._levels(code)
        if levels is None or self._like_an_id(levels):
            count = f"more than {_limits.LEVELS}" if levels is None else len(levels)
            raise DataError(
                f"{name!r} has {count} different labels, like an id or free text, which is too "
                f"many for a covariate. {self._remedy(code)}"
            )
        if code not in self.recipe.factors:
            note_labels(name, levels, self.notes)
        return self.recipe.factor(code, name, levels)

    def exposure(self, code: str) -> Variable:
        """A factor if it is labels or a few numbers, else a number."""
        inner, code = engines.unwrap_factor(code), source(self.recipe.evaluate, code)
        name, values = self._name(code), self.recipe.evaluate.series(code, self.learning)
        numeric = not inner and values.dtype.kind in "fiub"
        levels = self._levels(code)
        many = levels is None or len(levels) > FEW_EXPOSURES
        if many and not (numeric and (values % 1 != 0).any()):
            self.notes.append(
                f"{name} is the exposure, a measure of others' treatment, although it has many "
                f"{'whole numbers' if numeric else 'labels'}, as an id does. It is not a second "
                "cluster: there is one level of clustering, so name only the coarser one after ||."
            )
        if numeric and (many or (len(levels or ()) > 2 and self._has_lone_cluster(code))):
            return self.recipe.number(code, self.learning)
        if levels is None or len(levels) > _limits.EXPOSURE_LEVELS or self._like_an_id(levels):
            raise DataError(
                f"The exposure {name!r} has too many labels to compare effects across (the limit "
                f"is {_limits.EXPOSURE_LEVELS}). If it is a second cluster, name only the coarser "
                "one after ||: there is one level of clustering. Otherwise group its values."
            )
        if len(levels) < 2:
            raise DataError(
                f"The exposure {name!r} has one value, so effects cannot be compared across it. "
                "Remove it from the formula."
            )
        variable = self.factor(code)
        if self.recipe.evaluate.is_date(code, self.learning):
            times = (np.datetime64(round(day * 86_400), "s") for day in levels)
            shown = (str(time).replace("T", " ").removesuffix(" 00:00:00") for time in times)
            return replace(variable, levels=tuple(shown))
        return variable

    def _name(self, code: str) -> str:
        return self.recipe.evaluate.name((engines.unwrap_factor(code) or (code,))[0])

    def _has_lone_cluster(self, code: str) -> bool:
        """Whether a value lies in one cluster, so that as a level it could not be tested."""
        pilot = take(self.learning, slice(_limits.PILOT_ROWS))
        clusters = [
            self.recipe.evaluate.labels(each, pilot) for each in self.roles.groups["cluster"]
        ]
        pairs = pd.DataFrame(dict(enumerate([self.recipe.evaluate.series(code, pilot), *clusters])))
        return bool(pairs.drop_duplicates()[0].value_counts().min() == 1)

    def _like_an_id(self, levels: list[Any]) -> bool:
        return len(levels) > max(20, length(self.learning) / 2)

    def _remedy(self, code: str) -> str:
        roles, name, code = (
            self.roles,
            self._name(code),
            (engines.unwrap_factor(code) or (code,))[0],
        )
        if code in roles.strata:
            return "Leave it out of the formula: strata= already adjusts for it."
        if code not in roles.names.columns:
            return "Group its values, or make it a column and pass its name as strata=."
        leave = f"Write '. - {typed(name)}'" if code in roles.dotted else "Leave it out"
        cluster = "" if "cluster" in roles.single else " If it is the cluster, put it after ||."
        return (
            f"{leave}; if it marks sites, blocks or pairs within which treatment was assigned, "
            f"pass strata={name!r}.{cluster}"
        )

    def _levels(self, code: str) -> list[Any] | None:
        """The labels in use across all parts, or None if there are too many."""
        evaluate = self.recipe.evaluate
        if code not in self.labels:
            self.labels[code] = self.parts.collect(lambda part: labels_in(evaluate, code, part))
        check_finite(self._name(code), sum(gaps for _, gaps in self.labels[code]))
        levels = {level(value) for values, _ in self.labels[code] for value in values}
        if len(levels) > _limits.LEVELS:
            return None
        dtype = evaluate.series(code, evaluate.observed(code, self.learning)[0]).dtype
        if getattr(dtype, "ordered", False):
            declared = [level(value) for value in dtype.categories]
            if levels <= set(declared):
                return [name for name in declared if name in levels]
        return sorted(levels, key=lambda name: (isinstance(name, str), name))
