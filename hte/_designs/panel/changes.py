"""The changes that a difference in differences compares.

A change starts from one row of the caller's frame, its base. The changes that start in one period
are a cohort's: those of the units that adopt in the next period, and those of the untreated.

`Losses` counts the units that give no change. `stacked` makes the changes a two-arm sample, whose
strata are the cohorts and whose clusters are the units.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hte._designs.panel.histories import Histories
from hte._engine.blocks import Block
from hte._engine.grouped import sum_by
from hte._engine.parallel import Parts
from hte._errors import DataError, Dropped, Note, TooThin, counted, listed
from hte._input.arms import Arms
from hte._input.encode import encode
from hte._input.frames import tables
from hte._input.frames.kinds import Reading
from hte._input.rows import SOURCE, TREATED, Frame, KeptRows
from hte._input.sample import Sample, build_sample
from hte._input.terms.evaluate import missing_in

MOST_LACKING = 0.25  # of a panel may be lost to one kind of gap before a warning says so


@dataclass(frozen=True)
class Changes:
    base: np.ndarray  # positions in the caller's frame
    y: np.ndarray
    adopter: np.ndarray

    def take(self, which: np.ndarray) -> "Changes":
        return Changes(self.base[which], self.y[which], self.adopter[which])

    def among(self, rows: np.ndarray) -> "Changes":
        return self.take(np.isin(self.base, rows))


@dataclass(frozen=True)
class Window:
    """The panel up to the last period in which some unit is untreated."""

    rows: np.ndarray  # by unit, then by period
    unit: np.ndarray  # of each of those rows
    time: np.ndarray  # its period's place among `periods`
    periods: np.ndarray  # the codes of those in which anyone is seen

    @classmethod
    def of(cls, panel: Histories) -> "Window":
        rows = panel.rows[~panel.always[panel.unit.codes[panel.rows]]]
        period = panel.period.codes[rows]
        inside = period <= period[~panel.treated[rows]].max(initial=-1)
        rows, seen = rows[inside], np.bincount(period[inside]) > 0
        time = (np.cumsum(seen) - 1)[period[inside]]
        return cls(rows, panel.unit.codes[rows], time, np.flatnonzero(seen))


def unit_changes(panel: Histories, window: Window) -> Changes:
    """A unit's mean outcome from a cohort's adoption on, less its outcome in the period before.

    It takes every one of those periods. An adopter gives one change, for its own cohort, and a
    unit that stays untreated gives one for each cohort.
    """
    rows, unit, time = window.rows, window.unit, window.time
    last = np.cumsum(np.bincount(unit))[unit] - 1  # the place of the unit's last row
    later = last - np.arange(len(rows))
    complete = (later > 0) & (later == len(window.periods) - 1 - time)
    treated = panel.treated[rows]
    adopts = complete & ~treated & np.roll(treated, -1)
    starts_a_cohort = np.bincount(time[adopts], minlength=len(window.periods)) > 0
    base = np.flatnonzero(adopts | (complete & ~treated[last] & starts_a_cohort[time]))

    y = panel.y[rows] - panel.y[rows[last]]  # so that an outcome that stays put changes by just 0
    from_here_on = pd.Series(y[::-1]).groupby(unit[::-1], sort=False).cumsum().to_numpy()[::-1]
    return Changes(rows[base], from_here_on[base + 1] / later[base] - y[base], adopts[base])


def one_period_earlier(panel: Histories, window: Window, found: Changes) -> Changes:
    """For the placebo: the change into each base period from the one before, where that is seen."""
    follows = np.flatnonzero((np.diff(window.unit) == 0) & (np.diff(window.time) == 1))
    before = np.full(len(panel.y), -1)
    before[window.rows[follows + 1]] = window.rows[follows]
    found = found.take(before[found.base] >= 0)
    base = before[found.base]
    return replace(found, base=base, y=panel.y[found.base] - panel.y[base])


# The units that give no change.


class Losses:
    """The caller's rows that were dropped, by the step at which their unit was lost."""

    def __init__(self, frame: Frame, panel: Histories) -> None:
        self._unit, self._treatment = panel.unit, frame.roles.label("treatment")
        self._sizes = self._rows_by_unit(panel.rows)
        self.dropped = [each for each in panel.dropped if each.rows]
        self.warnings: list[Note] = []

    def _rows_by_unit(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self._unit.codes[rows], minlength=len(self._unit.labels))

    def keep_units(self, rows: np.ndarray, reason: str) -> int:
        """Drop the units that have none of these `rows`, and give their number."""
        lost = (self._rows_by_unit(rows) == 0) & (self._sizes > 0)
        if count := int(np.count_nonzero(lost)):
            units = counted(count, "unit")
            self.dropped.append(
                Dropped(int(self._sizes[lost].sum()), f"belonging to {units} {reason}")
            )
            self._sizes[lost] = 0
        return count

    def keep_rows(self, rows: np.ndarray, reason: str) -> None:
        if count := int(self._sizes.sum()) - len(rows):
            self.dropped.append(Dropped(count, reason))
        self._sizes = self._rows_by_unit(rows)

    @property
    def units(self) -> int:
        return int(np.count_nonzero(self._sizes))

    def __str__(self) -> str:
        rows = "; ".join(f"{counted(each.rows)} {each.why}" for each in self.dropped)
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
    if missing == "raise" and (lost or panel.dropped[0].rows):
        raise DataError(f'The panel has gaps.{losses} Pass missing="drop", or fill them in.')
    if lost <= MOST_LACKING * units:
        return
    seen = np.bincount(window.time)
    emptiest = len(seen) - 1 - int(np.argmin(seen[::-1]))
    losses.warnings.append(
        Note(
            "unbalanced panel",
            f"Unbalanced panel: {lost:,} of {units:,} units were dropped, since a change takes "
            f"every period from the one before adoption to the last. The emptiest is "
            f"{period.name} = {period.label(window.periods[emptiest])}, with "
            f"{counted(seen[emptiest], 'unit')}. The effect is on the units that remain; leave out "
            "the emptiest periods to keep more.",
        )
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
                Note(
                    "dropped changes",
                    f"{lost:,} of {len(found.y):,} changes were dropped for missing {empty} in the "
                    "period just before a cohort's adoption. If a value holds for the whole unit, "
                    'copy it to each period with groupby().ffill(); or pass missing="keep".',
                )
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


# The changes as a sample.


def stacked(frame: Frame, panel: Histories, found: Changes) -> Sample:
    """Covariates, weights, strata and clusters are those of each change's base row."""
    sample = _encoded(frame, panel, found)
    (block,), about = sample.rows.parts.items, sample.about
    cohort = np.unique(panel.period.codes[sources(sample)], return_inverse=True)[1]
    if not cohort.any():  # each unit is there once: an ordinary sample already
        return sample
    stratum = cohort
    if block.stratum is not None:
        stratum = np.unique(block.stratum * (cohort.max() + 1) + cohort, return_inverse=True)[1]
    cluster = block.given_cluster if sample.strata else block.cluster
    block = replace(
        block,
        cluster=panel.unit.codes[sources(sample)] if cluster is None else cluster,
        given_cluster=None,
        stratum=stratum,
        position=None,
    )
    block = replace(block, y=block.y - _own_trends(block, about.covariates.rows, cohort))
    strata = ", ".join(["cohort", *filter(None, [about.names.get("strata")])])
    names = {"cluster": panel.unit.name} | about.names | {"strata": strata}
    return build_sample(Parts([block]), replace(about, names=names))


def sources(sample: Sample) -> np.ndarray:
    """The base rows of the changes in a sample."""
    (block,) = sample.rows.parts.items
    return np.asarray(block.source)


def _encoded(frame: Frame, panel: Histories, found: Changes) -> Sample:
    roles, evaluate = frame.roles, frame.reader.evaluate
    change = roles.names.alias("change", f"the change in {roles.label('outcome')}")
    arm = roles.names.alias("adopter", roles.label("treatment"))
    columns = {change: found.y, arm: found.adopter, TREATED: found.adopter, SOURCE: found.base}
    part = tables.take_rows(frame.parts.items[0], found.base)
    part |= {key: pd.Series(values, copy=False) for key, values in columns.items()}
    evaluate = replace(
        evaluate,
        readings={**evaluate.readings, **dict.fromkeys([change, arm], Reading("number", "label"))},
        with_missing=frozenset(frame.gaps) - set(frame.reader.required),
    )
    arms = Arms(panel.labels[:1], panel.labels[1:])
    kept = KeptRows(Parts([part]), [len(found.y)], arms, evaluate, [], [], [], frame.index)
    sample = encode(
        kept, replace(roles, single=roles.single | {"outcome": change, "treatment": arm})
    )
    return replace(sample, about=replace(sample.about, arbitrary_zero=True))


def _own_trends(block: Block, covariates: list[int], cohort: np.ndarray) -> np.ndarray:
    """(b_g - b)'(x - c): how each cohort's trend in the covariates departs from the common one.

    An early cohort's change spans more periods, so a trend that follows x gives it a steeper slope
    b_g, while the models downstream fit one slope for all strata. Taking the difference from both
    arms leaves every effect as it is. b_g is fitted on the cohort's untreated units, and b is the
    mean of the b_g over the treated. With c the mean of a stratum's treated, their mean change
    stays as it was.
    """
    if not covariates:
        return np.zeros(len(block))
    x, weight = block.x[covariates].T, block.weights / block.weights.mean()
    x = x / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    untreated, treated = weight * ~block.z, weight * block.z
    both = _centred(np.column_stack([x, block.y]), block, untreated)
    both *= np.sqrt(untreated)[:, None]
    pieces = np.split(both[np.argsort(cohort, kind="stable")], np.cumsum(np.bincount(cohort))[:-1])
    grams = np.array([piece.T @ piece for piece in pieces])
    # Each cohort also gets one average row for each column, which steadies a fit on few units.
    grams += grams.sum(axis=0) * len(covariates) / np.count_nonzero(untreated)
    values, axes = np.linalg.eigh(grams[:, :-1, :-1])
    inverse = np.where(values > 1e-9 * len(block), 1 / np.maximum(values, 1e-300), 0)
    slopes = np.einsum("gij,gj,gkj,gk->gi", axes, inverse, axes, grams[:, :-1, -1], optimize=True)
    slopes -= np.average(slopes, axis=0, weights=np.bincount(cohort, treated))
    return np.einsum("ij,ij->i", slopes[cohort], _centred(x, block, treated))


def _centred(values: np.ndarray, block: Block, weight: np.ndarray) -> np.ndarray:
    """Rows by columns, less their strata's weighted means."""
    stratum = np.asarray(block.stratum)
    mass = np.bincount(stratum, weight)
    means = sum_by(stratum, len(mass), values, weight) / np.where(mass > 0, mass, 1)[:, None]
    return values - means[stratum]
