"""The changes that a difference in differences compares.

A change starts from one row of the caller's frame, its base. The changes that start in one period
are a cohort's: those of the units that adopt in the next period, and those of the untreated.

`Losses` counts the units that give no change. `stacked` makes the changes a two-arm sample, whose
strata are the cohorts and whose clusters are the units.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hte import _limits
from hte._designs.panel.cohorts import Cohorts, OwnPropensity
from hte._designs.panel.histories import Histories, Key
from hte._engine.parallel import Parts
from hte._errors import DataError, Dropped, Note, TooThin, counted, listed
from hte._input.arms import Arms
from hte._input.encode import encode
from hte._input.formula.names import typed
from hte._input.frames import tables
from hte._input.frames.kinds import Reading
from hte._input.rows import SOURCE, TREATED, Frame, KeptRows
from hte._input.sample import Sample, build_sample
from hte._input.terms.evaluate import missing_in
from hte._numerics import tuning

MOST_LACKING = 0.25  # of an arm may be lost to one kind of gap before a warning says so


@dataclass(frozen=True)
class Changes:
    base: np.ndarray  # positions in the caller's frame
    y: np.ndarray  # the mean over the later periods that are seen, less the base's
    adopter: np.ndarray

    def take(self, which: np.ndarray) -> "Changes":
        return Changes(self.base[which], self.y[which], self.adopter[which])

    def among(self, rows: np.ndarray) -> "Changes":
        return self.take(np.isin(self.base, rows))


def stray_periods(seen: np.ndarray) -> np.ndarray:
    """From each period's rows, those with so few that they would only break the others' order."""
    sizes = np.sort(seen)
    usual = sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)]  # the median row's period's
    return (seen > 0) & ((seen < tuning.STRAY_SHARE * usual) | ((seen == 1) & (usual > 2)))


def named_periods(period: Key, codes: np.ndarray) -> str:
    shown = ", ".join(map(period.label, codes[:4]))
    return f"{period.name} = {shown}" + f" and {len(codes) - 4:,} more" * (len(codes) > 4)


@dataclass(frozen=True)
class Window:
    """The panel without stray periods, up to the last period in which some unit is untreated."""

    rows: np.ndarray  # by unit, then by period
    periods: np.ndarray  # the codes of those that are left
    time: np.ndarray  # for each code, its place among them, or -1
    outcomes: np.ndarray  # units by those periods; NaN in a gap

    @classmethod
    def of(cls, panel: Histories, losses: "Losses") -> "Window":
        key, units = panel.period, len(panel.unit.labels)
        rows = panel.rows[~panel.always[panel.unit.codes[panel.rows]]]
        losses.keep_units(rows, "treated from the start")
        stray = stray_periods(np.bincount(key.codes[rows], minlength=len(key.labels)))
        rows = rows[~stray[key.codes[rows]]]
        where = named_periods(key, np.flatnonzero(stray))
        losses.keep_rows(rows, f"in {where}, when almost no unit is seen")

        last = key.codes[rows[~panel.treated[rows]]].max(initial=-1)
        rows = rows[key.codes[rows] <= last]
        losses.keep_rows(
            rows, f"after {key.name} = {key.label(last)}, when no unit is left untreated"
        )
        seen = np.bincount(key.codes[rows], minlength=len(key.labels)) > 0
        if units * int(seen.sum()) > max(_limits.PANEL_CELLS, 4 * len(rows)):
            raise DataError(
                f"The {units:,} units of {panel.unit.name!r} hardly share their {seen.sum():,} "
                f"periods of {key.name!r}. Use coarser periods, such as months in place of dates."
            )
        time, outcomes = (
            np.where(seen, np.cumsum(seen) - 1, -1),
            np.full((units, seen.sum()), np.nan),
        )
        outcomes[panel.unit.codes[rows], time[key.codes[rows]]] = panel.y[rows]
        return cls(rows, np.flatnonzero(seen), time, outcomes)


def unit_changes(panel: Histories, window: Window) -> Changes:
    """A unit's mean outcome from a cohort's adoption on, less its outcome in the period before.

    An adopter gives one change, for its own cohort, if it is known to be treated in the period
    after its base. A unit that is never seen treated gives one for each cohort.
    """
    rows, (units, periods) = window.rows, window.outcomes.shape
    unit, time = panel.unit.codes[rows], window.time[panel.period.codes[rows]]
    on = panel.assigned[panel.treated[panel.assigned]]
    on = on[window.time[panel.period.codes[on]] >= 0]
    adoption = np.full(units, periods + 1)
    np.minimum.at(adoption, panel.unit.codes[on], window.time[panel.period.codes[on]])

    last = np.cumsum(np.bincount(unit))[unit] - 1  # the place of the unit's last row
    later = last - np.arange(len(rows))
    adopts = (later > 0) & (adoption[unit] == time + 1)
    starts_a_cohort = np.bincount(time[adopts], minlength=periods) > 0
    compares = (later > 0) & (adoption[unit] > periods) & starts_a_cohort[time]
    base = np.flatnonzero(adopts | compares)

    y = panel.y[rows] - panel.y[rows[last]]  # so that an outcome that stays put changes by just 0
    from_here_on = pd.Series(y[::-1]).groupby(unit[::-1], sort=False).cumsum().to_numpy()[::-1]
    return Changes(rows[base], from_here_on[base + 1] / later[base] - y[base], adopts[base])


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
                "later or never, and both kinds seen in the period before adoption and in a "
                "later one. Add such units, or leave out the periods or columns with gaps."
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
    rows, codes = window.rows, panel.unit.codes
    if not panel.treated[rows].any():
        losses.check_arms(found)
    seen = np.bincount(codes[rows], minlength=len(panel.unit.labels))
    adopts = np.bincount(codes[rows], panel.treated[rows], len(seen)) > 0
    kept = np.bincount(codes[found.base], minlength=len(seen)) > 0
    losses.keep_units(found.base, "without a needed period")
    gaps = int(np.sum(len(window.periods) - seen[seen > 0]))
    if missing == "raise" and (gaps or panel.dropped[0].rows):
        raise DataError(
            f"The panel has gaps: {counted(gaps, 'outcome')} of a unit in a period.{losses} Pass "
            'missing="drop", or fill them in.'
        )
    for name, arm in (("treated", adopts), ("untreated", (seen > 0) & ~adopts)):
        if (lost := np.count_nonzero(arm & ~kept)) > MOST_LACKING * np.count_nonzero(arm):
            sizes = np.count_nonzero(~np.isnan(window.outcomes[arm]), axis=0)
            emptiest = f"{panel.period.name} = {panel.period.label(window.periods[sizes.argmin()])}"
            losses.warnings.append(
                Note(
                    "unbalanced panel",
                    f"Unbalanced panel: {lost:,} of {np.count_nonzero(arm):,} {name} units were "
                    "dropped. A change takes the period just before adoption and a later one, and "
                    "a treated unit needs a row in the period of its adoption. Their emptiest "
                    f"period is {emptiest}, with {counted(sizes.min(), 'unit')}. The effect is on "
                    "the units that remain.",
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


def stacked(
    frame: Frame, panel: Histories, window: Window, found: Changes
) -> tuple[Sample, Cohorts]:
    """Covariates, weights, strata and clusters are those of each change's base row."""
    sample = _encoded(frame, panel, found)
    (block,), about = sample.rows.parts.items, sample.about
    _refuse_cohort_as_covariate(sample, panel)
    unit, base = panel.unit.codes[sources(sample)], window.time[panel.period.codes[sources(sample)]]
    cohort = np.cumsum(np.bincount(base) > 0)[base] - 1
    stratum = cohort
    if block.stratum is not None:
        stratum = np.unique(block.stratum * (cohort.max() + 1) + cohort, return_inverse=True)[1]
    cohorts = Cohorts(block, about.covariates.rows, window.outcomes, unit, base, stratum)
    if not (cohorts.staggered or cohorts.gaps):  # each unit is there once, with its plain change
        return sample, cohorts

    block = replace(block, position=None)
    if cohorts.staggered:
        cluster = block.given_cluster if sample.strata else block.cluster
        block = replace(
            block,
            cluster=unit if cluster is None else cluster,
            given_cluster=None,
            stratum=stratum,
            carried=cohort[None].astype(float),
        )
        strata = ", ".join(["cohort", *filter(None, [about.names.get("strata")])])
        names = {"cluster": panel.unit.name} | about.names | {"strata": strata}
        about = replace(about, names=names, own_propensity=OwnPropensity.fit)
    cohorts.block = block = replace(block, y=cohorts.changes)
    if np.isnan(block.y).any():
        block = block.take(np.flatnonzero(~np.isnan(block.y)))
    if not len(block):
        raise TooThin(
            f"No period of {panel.period.name!r} from adoption on has enough of both the treated "
            "and the untreated units. Use coarser periods, or leave out the units with most gaps."
        )
    return build_sample(Parts([block]), about), cohorts


def _refuse_cohort_as_covariate(sample: Sample, panel: Histories) -> None:
    """The period of adoption has one value in the untreated, and another in each cohort."""
    pilot = sample.pilot
    base = panel.period.codes[pilot.source][pilot.z]
    for variable in sample.about.covariates.variables if min(pilot.arm_sizes) else ():
        untreated, treated = (pilot.x[variable.row, arm] for arm in pilot.arms)
        if np.ptp(untreated) != 0 or untreated[0] in treated:
            continue
        if len(np.unique([base, treated], axis=1).T) == len(np.unique(base)):
            raise DataError(
                f"The covariate {variable.name!r} tells which cohort a unit is in, so no untreated "
                "unit is like a treated one. Take it out of the formula. cohorts() gives each "
                f"cohort's effect, and the covariate C({typed(panel.period.name)}) tests whether "
                "they differ."
            )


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
