"""The changes that a difference in differences compares.

A change starts from one row of the caller's frame, its base. The changes that start in one period
are a cohort's: those of the units that adopt in the next period, and those of the untreated.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hte._designs.panel_histories import Histories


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


def changes(panel: Histories, window: Window) -> Changes:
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
