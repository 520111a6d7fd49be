"""Count the units of a panel that give no change, and refuse a panel that has too few left."""

import numpy as np

from hte._designs.panel_changes import Changes, Window
from hte._designs.panel_histories import Histories
from hte._errors import DataError, TooThin, counted, listed
from hte._input.rows import Frame
from hte._input.terms.evaluate import missing_in

MOST_LACKING = 0.25  # of a panel may be lost to one kind of gap before a warning says so


class Losses:
    """The caller's rows that were dropped, by the step at which their unit was lost."""

    def __init__(self, frame: Frame, panel: Histories) -> None:
        self._unit, self._treatment = panel.unit, frame.roles.label("treatment")
        self._sizes = self._rows_by_unit(panel.rows)
        self.dropped = [each for each in panel.dropped if each[0]]
        self.warnings: list[str] = []

    def _rows_by_unit(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self._unit.codes[rows], minlength=len(self._unit.labels))

    def keep_units(self, rows: np.ndarray, reason: str) -> int:
        """Drop the units that have none of these `rows`, and give their number."""
        lost = (self._rows_by_unit(rows) == 0) & (self._sizes > 0)
        if count := int(np.count_nonzero(lost)):
            units = counted(count, "unit")
            self.dropped.append((int(self._sizes[lost].sum()), f"belonging to {units} {reason}"))
            self._sizes[lost] = 0
        return count

    def keep_rows(self, rows: np.ndarray, reason: str) -> None:
        if count := int(self._sizes.sum()) - len(rows):
            self.dropped.append((count, reason))
        self._sizes = self._rows_by_unit(rows)

    @property
    def units(self) -> int:
        return int(np.count_nonzero(self._sizes))

    def __str__(self) -> str:
        rows = "; ".join(f"{counted(count)} {reason}" for count, reason in self.dropped)
        return f" Dropped: {rows}." if rows else ""

    def check_arms(self, found: Changes) -> None:
        """Each arm's variance takes two units."""
        name, unit = self._treatment, self._unit
        treated, untreated = (
            np.unique(unit.codes[found.base[arm]]) for arm in (found.adopter, ~found.adopter)
        )
        if not len(treated) or not len(untreated):
            raise TooThin(
                f"No unit of {unit.name!r} that takes up {name!r} has an untreated comparison over "
                f"the same periods.{self} A difference in differences needs units that adopt "
                "later or never, and both kinds seen in every period from the one before adoption "
                "to the last. Add such units, or leave out the periods or columns with gaps."
            )
        if len(treated) == 1:
            raise TooThin(
                f"Only one unit, {unit.name} = {unit.label(treated[0])}, takes up {name!r}, so "
                f"nothing shows how much a treated unit varies by chance.{self} Add treated units, "
                "or use a method made for one, such as a synthetic control with placebo units."
            )
        if len(untreated) == 1:
            raise TooThin(
                f"Only one unit, {unit.name} = {unit.label(untreated[0])}, stays without {name!r}, "
                f"so nothing shows how much an untreated unit varies by chance.{self} Add "
                "untreated units, or leave out the last periods: units that adopt after the panel "
                "ends join the comparison."
            )


def count_incomplete(
    panel: Histories, window: Window, found: Changes, losses: Losses, missing: str
) -> None:
    """Count the units that have no change among those `found`, and warn if they are many."""
    period = panel.period
    adopting = panel.rows[~panel.always[panel.unit.codes[panel.rows]]]
    losses.keep_units(adopting, "treated from the start")
    if len(window.rows):
        end = f"{period.name} = {period.label(window.periods[-1])}"
        losses.keep_rows(window.rows, f"after {end}, when no unit is left untreated")
    if not panel.treated[window.rows].any():
        losses.check_arms(found)
    units, lost = losses.units, losses.keep_units(found.base, "without a needed period")
    if missing == "raise" and (lost or panel.dropped[0][0]):
        raise DataError(f'The panel has gaps.{losses} Pass missing="drop", or fill them in.')
    if lost <= MOST_LACKING * units:
        return
    seen = np.bincount(window.time)
    emptiest = len(seen) - 1 - int(np.argmin(seen[::-1]))
    losses.warnings.append(
        f"Unbalanced panel: {lost:,} of {units:,} units were dropped, since a change takes every "
        f"period from the one before adoption to the last. The emptiest is {period.name} = "
        f"{period.label(window.periods[emptiest])}, with {counted(seen[emptiest], 'unit')}. The "
        "effect is on the units that remain; leave out the emptiest periods to keep more."
    )


def complete(frame: Frame, found: Changes, losses: Losses) -> Changes:
    """The changes whose base row has every other value that is needed, and some weight."""
    roles, (part,) = frame.roles, frame.parts.items
    gappy = [key for key in frame.reader.required if frame.gaps[key]]
    masks = {roles.names.restore(key): missing_in([key], part)[found.base] for key in gappy}
    if empty := listed(name for name, mask in masks.items() if mask.any()):
        kept = found.take(~np.any(list(masks.values()), axis=0))
        losses.keep_units(kept.base, f"missing {empty} just before adoption")
        if (lost := len(found.y) - len(kept.y)) > MOST_LACKING * len(found.y):
            losses.warnings.append(
                f"{lost:,} of {len(found.y):,} changes were dropped for missing {empty} in the "
                "period just before a cohort's adoption. If a value holds for the whole unit, "
                'copy it to each period with groupby().ffill(); or pass missing="keep".'
            )
        found = kept
    if "weights" in roles.single:
        weights = frame.reader.evaluate.numbers(roles.single["weights"], part)[found.base]
        if negative := int(np.count_nonzero(weights < 0)):
            raise DataError(
                f"The weights {roles.label('weights')!r} are negative in {counted(negative)} just "
                "before adoption. They must be positive; set a unit's to 0 to drop it."
            )
        found = found.take(weights != 0)
        losses.keep_units(found.base, "with zero weight")
    return found
