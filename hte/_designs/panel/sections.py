"""Repeated cross-sections: groups are followed over periods, but other people are seen in each.

`Schedule` says when each group adopts. The sample keeps the caller's rows. Its controls are the
groups' and the periods' effects, and its representer is that of imputation.py.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hte import _limits
from hte._designs.panel import events, histories
from hte._designs.panel.changes import named_periods, stray_periods
from hte._designs.panel.histories import Key
from hte._designs.panel.imputation import (
    FITTED,
    UNUSED,
    Imputation,
    Layout,
    group_of,
    period_of,
    representer,
)
from hte._engine.blocks import Block
from hte._engine.parallel import Parts
from hte._engine.passes import Steps
from hte._errors import DataError, Dropped, Note, TooThin, counted
from hte._inference.study import Study
from hte._input.formula.names import typed
from hte._input.frames.tables import Table
from hte._input.rows import Frame, by_column
from hte._input.sample import Controls, Metadata, Sample, sample_of
from hte._methods.base import Finding
from hte._numerics import tuning


@dataclass(frozen=True)
class Schedule:
    """The groups and periods that are used, each numbered from zero."""

    rows: np.ndarray  # groups by periods
    adoption: np.ndarray  # each group's first treated period; the number of periods for never

    @property
    def since(self) -> np.ndarray:
        """Groups by periods: the time since adoption."""
        return np.arange(self.rows.shape[1]) - self.adoption[:, None]

    @property
    def ever(self) -> np.ndarray:
        return self.adoption < self.rows.shape[1]

    @property
    def starts(self) -> np.ndarray:
        """The cohorts' periods of adoption."""
        return np.unique(self.adoption[self.ever])

    @property
    def can_cluster(self) -> bool:
        fewest = min(np.count_nonzero(self.ever), np.count_nonzero(~self.ever))
        return bool(fewest >= 2 and len(self.ever) >= tuning.FEWEST_CLUSTERED_GROUPS)


class Sections:
    """Makes the sample from the usable rows, and keeps what it learns on the way.

    `keys` holds the group's column and the period's.
    """

    schedule: Schedule
    labels: list[Any]  # of the cohorts
    facts: dict[str, Any]

    def __init__(self, frame: Frame, keys: Table, missing: str) -> None:
        self._frame, self._notes, self.warnings = frame, list[str](), list[Note]()
        (group_name, groups), (period_name, periods) = keys.items()
        self._group = group = histories.unit_key(group_name, groups, self._notes)
        self._period = period = histories.period_key(period_name, periods)
        _check_size(group, period)
        placed = np.flatnonzero((group.codes >= 0) & (period.codes >= 0))
        if len(placed) < frame.rows and (missing == "raise" or not len(placed)):
            raise DataError(
                f"{frame.rows - len(placed):,} of {counted(frame.rows)} lack {group.name!r} or "
                f"{period.name!r}. Fill them in"
                + (', or pass missing="drop".' if len(placed) else ".")
            )
        histories.check_assigned(frame, group, placed)

    def sample(self, parts: Parts[Block], about: Metadata, *_: Any) -> Sample:
        (block,), group, period, dropped = parts.items, self._group, self._period, [*about.dropped]
        block, name = block.numbered(), about.names["treatment"]
        source = np.asarray(block.source)
        g, t = group.codes[source], period.codes[source]
        known, shape = (g >= 0) & (t >= 0), (len(group.labels), len(period.labels))
        gaps = {key.name: int(np.sum(codes < 0)) for key, codes in ((group, g), (period, t))}
        detail = by_column({key: count for key, count in gaps.items() if count})
        dropped.append(Dropped(int(np.sum(~known)), "without a group or a period", detail))
        cell = (g * shape[1] + t)[known]
        rows, treated = (
            np.bincount(each, minlength=np.prod(shape)).reshape(shape)
            for each in (cell, cell[block.w[known]])
        )
        _check_cells(name, group, period, rows, treated)

        on = treated > 0
        if (always := on.any(axis=1) & ~np.any((rows > 0) & ~on, axis=1)).any():
            order = source[known][np.argsort(g[known], kind="stable")]
            self._notes += histories.check_code_for_never(
                self._frame, group, period, order, always[group.codes[order]]
            )
        rows = _comparable(name, group, period, rows, on, always, dropped)
        groups, periods = rows.any(axis=1), rows.any(axis=0)
        self._describe(rows, on, np.flatnonzero(groups), np.flatnonzero(periods))

        kept = np.flatnonzero(known & (rows[g, t] > 0))
        carried = [(np.cumsum(groups) - 1.0)[g[kept]], (np.cumsum(periods) - 1.0)[t[kept]]]
        block = block.take(kept) if len(kept) < len(block) else block
        block, names = self._clustered(replace(block, carried=np.array(carried)), about.names)
        about = replace(
            about,
            names=names,
            notes=[*about.notes, *self._notes],
            dropped=[each for each in dropped if each.rows],
            warnings=[],  # on attrition by arm, which here would only compare periods
        )
        return _with_controls(block, about, self.schedule)

    def _describe(
        self, rows: np.ndarray, on: np.ndarray, groups: np.ndarray, periods: np.ndarray
    ) -> None:
        rows, period = rows[np.ix_(groups, periods)], self._period
        treated = on[np.ix_(groups, periods)] & (rows > 0)
        adoption = np.where(treated.any(axis=1), treated.argmax(axis=1), len(periods))
        self.schedule = schedule = Schedule(rows, adoption)
        starts, sizes = periods[schedule.starts], np.bincount(adoption)[schedule.starts].tolist()
        self.labels = [period.value(start) for start in starts]
        self.facts = {
            "unit": self._group.name,
            "period": period.name,
            "periods": len(periods),
            "span": [period.label(periods[0]), period.label(periods[-1])],
            "cohorts": [[period.label(at), size] for at, size in zip(starts, sizes, strict=True)],
            "untreated": int(np.count_nonzero(~schedule.ever)),
            "adopt_later": bool(on[groups[~schedule.ever]].any()),
        }

    def _clustered(self, block: Block, names: dict[str, str]) -> tuple[Block, dict[str, str]]:
        """The groups are the clusters, unless they are too few or the formula names others."""
        group, schedule, groups = self._group.name, self.schedule, len(self.schedule.ever)
        if block.cluster is None and schedule.can_cluster:
            return replace(block, cluster=group_of(block)), names | {"cluster": group}
        if block.cluster is None:
            treated = int(schedule.ever.sum())
            if schedule.rows.max() == 1:
                raise _a_small_panel(group, self._period.name, treated, groups - treated)
            text = (
                f"The groups of {group} are too few to cluster ({treated:,} treated, "
                f"{groups - treated:,} not), so the rows are taken as independent."
            )
        elif len(np.unique(block.cluster * groups + group_of(block))) > groups:
            text = f"The clusters of {names['cluster']} split the groups of {group}."
        else:
            return block, names
        text += (
            " That assumes that nothing else moved a whole group from one period to another. If "
            "something did, the p-values are too small."
        )
        text += f" Leave the cluster out, to cluster by {group}." * schedule.can_cluster
        if groups == 2:  # the textbook's own assumption, for which there is no remedy
            self._notes.append(text)
        else:
            self.warnings.append(Note("few groups", text))
        return block, names


def _a_small_panel(group: str, period: str, treated: int, untreated: int) -> TooThin:
    """Taken as independent, such rows gave one-sided tests a size of 15% and 21% in two real
    panels of states, with each untreated state in turn as the only treated one."""
    remedy = f"Pass panel={(group, period)!r} in place of cross_sections=."
    if min(treated, untreated) == 1:
        remedy = (
            "Nothing shows how much a lone group varies by chance. Add groups, or use a method "
            "made for one, such as a synthetic control with placebo units."
        )
    return TooThin(
        f"Each group of {group!r} has one row a period, so its rows are not independent, and the "
        f"groups are too few to cluster ({treated:,} treated, {untreated:,} not). {remedy}"
    )


def _check_size(group: Key, period: Key) -> None:
    groups, periods = len(group.labels), len(period.labels)
    if periods > _limits.LEVELS or groups * periods > _limits.PANEL_CELLS:
        raise DataError(
            f"{group.name!r} has {groups:,} groups and {period.name!r} has {periods:,} periods; "
            f"the limits are {_limits.LEVELS} periods and {_limits.PANEL_CELLS:,} pairs. Use "
            "coarser periods, such as years in place of dates. cross_sections= names the group "
            "first, then the period."
        )


def _check_cells(name: str, group: Key, period: Key, rows: np.ndarray, treated: np.ndarray) -> None:
    """Each group is seen twice, and its treatment is one for all its rows, and stays on."""

    def where(cells: np.ndarray) -> str:
        g, t = np.argwhere(cells)[0]
        return f"{group.name} = {group.label(g)} at {period.name} = {period.label(t)}"

    seen, on, order = (
        rows > 0,
        treated > 0,
        "cross_sections= names the group first, then the period.",
    )
    if (once := seen & (seen.sum(axis=1, keepdims=True) == 1)).any():
        keep = f"data.groupby({group.name!r})[{period.name!r}].transform('nunique') > 1"
        raise DataError(
            f"{group.name!r} has {counted(int(once.sum()), 'group')} with usable rows in only one "
            f"period, such as {where(once)}, so no change can be seen there. Name coarser groups, "
            f"such as states and not people, or leave those out with data[{keep}]. {order}"
        )
    if (mixed := on & (treated < rows)).any():
        raise DataError(
            f"The treatment {name!r} differs among the rows of {where(mixed)}. With "
            "cross_sections= it is 1 for all of a group's rows from its adoption on. For the "
            "effect of a policy that only some take up, make the policy the treatment. If it "
            "covers only some people, make them a group of their own."
        )
    if not np.any(on.any(axis=1) & np.any(seen & ~on, axis=1)):
        raise DataError(
            f"The treatment {name!r} never changes within a group of {group.name!r}. It must be 0 "
            "before a group adopts and 1 from then on. From a 0/1 group and a later period, write "
            "I(group * post). From a column `first` of first treated periods, with 0 for never, "
            f"write I((first > 0) & ({typed(period.name)} >= first)). {order}"
        )
    if (off := seen & ~on & (np.cumsum(on, axis=1) > 0)).any():
        raise DataError(
            f"The treatment {name!r} switches off in {counted(int(off.any(axis=1).sum()), 'group')}"
            f", as for {where(off)}. cross_sections= needs a treatment that stays on. Remove those "
            "groups, or their periods from then on. If the labels are reversed, say which is "
            f"treated with treated=. {order}"
        )


def _comparable(
    name: str,
    group: Key,
    period: Key,
    rows: np.ndarray,
    on: np.ndarray,
    always: np.ndarray,
    dropped: list[Dropped],
) -> np.ndarray:
    """The counts of `rows`, less the cells that no difference in differences can use."""
    rows = rows.copy()

    def drop(cells: np.ndarray, reason: str) -> None:
        cells = np.broadcast_to(cells, rows.shape)
        dropped.append(Dropped(int(rows[cells].sum()), reason))
        rows[cells] = 0

    drop(always[:, None], f"in {counted(int(always.sum()), 'group')} treated from the start")
    seen = np.count_nonzero(rows, axis=0)
    stray = stray_periods(seen) | (seen == 1)
    drop(stray, f"in {named_periods(period, np.flatnonzero(stray))}, when almost no group is seen")
    bare = rows.any(axis=0) & ~np.any((rows > 0) & ~on, axis=0)
    drop(bare, f"in {named_periods(period, np.flatnonzero(bare))}, when no group is untreated")
    # A treated cell's group and period must be joined by a chain of untreated cells.
    links, joined = (rows > 0) & ~on, np.zeros(rows.shape, dtype=bool)
    unplaced = links.any(axis=0)
    while unplaced.any():
        reached, size = np.arange(len(unplaced)) == unplaced.argmax(), 0
        while reached.sum() > size:
            size, members = reached.sum(), links[:, reached].any(axis=1)
            reached = links[members].any(axis=0)
        joined |= np.outer(members, reached)
        unplaced &= ~reached
    drop(~joined, "with no untreated comparison")
    if not rows[on].any():
        lost = "; ".join(f"{counted(each.rows)} {each.why}" for each in dropped if each.rows)
        raise TooThin(
            f"No group of {group.name!r} that takes up {name!r} has an untreated comparison over "
            f"the same periods of {period.name!r}. Dropped: {lost}. A difference in differences "
            "needs groups that adopt later or never, and both kinds seen before and after adoption."
        )
    return rows


# The sample


def _with_controls(block: Block, about: Metadata, schedule: Schedule) -> Sample:
    """With an effect for each group and period, and slopes that differ by cohort and by period.

    A few groups are columns, so that HC2 allows for them. More are absorbed, as strata are.
    """
    groups, periods = schedule.rows.shape
    absorbed = groups >= tuning.FEWEST_CLUSTERED_GROUPS
    of_group, of_period = np.eye(0 if absorbed else groups, groups)[1:], np.eye(periods)[1:]
    cohorts = 1.0 * (schedule.adoption == schedule.starts[:, None])
    columns = partial(_functions, of_group, of_period)
    room = min(tuning.MOST_CROSSED, np.count_nonzero(~block.z) / tuning.ROWS_A_CROSSED_TERM)
    if (len(cohorts) + len(of_period)) * len(about.covariates.rows) > room:
        # Ever treated; the share of those groups that have adopted; and a line in time.
        cohorts, adopted = 1.0 * schedule.ever[None], np.mean(schedule.since[schedule.ever] >= 0, 0)
        of_period = np.array([adopted, np.linspace(0, 1, periods)])
    controls = Controls(
        columns,
        partial(_functions, cohorts, of_period) if about.covariates.rows else None,
        representer=representer(Layout(np.where(schedule.since >= 0, 2, FITTED), 1)),
    )
    block = replace(block, stratum=group_of(block) if absorbed else None)
    return sample_of(block, replace(about, controls=controls))


def _functions(of_group: np.ndarray, of_period: np.ndarray, block: Block) -> np.ndarray:
    """Some functions of the group and of the period, given as tables."""
    return np.vstack([of_group[:, block.memo(group_of)], of_period[:, block.memo(period_of)]])


# By time since adoption, and by cohort


def over_time(
    schedule: Schedule, labels: list[Any], study: Study
) -> tuple[dict[str, Any], list[Note]]:
    """The event study, the cohorts' effects and the test of earlier trends, with its warning.

    The event study is fitted to the groups that stay untreated, and to each other group's period
    before adoption. A cohort's effect is fitted to all the untreated rows, as the average is.
    """
    since, ever, seen = schedule.since, schedule.ever[:, None], schedule.rows > 0
    compared = np.any(seen & ~ever, axis=0)
    anchored = ever & np.any(seen & compared & (since == -1), axis=1, keepdims=True)
    targets, base = anchored & seen & compared & (since != -1), anchored & (since == -1)
    times = np.union1d(since[targets], [-1])
    by_time = np.select(
        [targets, base | ~ever], [2 + np.searchsorted(times, since), FITTED], UNUSED
    )
    cohort = np.searchsorted(schedule.starts, schedule.adoption)[:, None]
    by_cohort = np.where(since >= 0, 2 + cohort, FITTED)

    def contrasts(parts: Layout) -> Steps[events.Contrasts]:
        fit = yield Imputation(study.basis, parts)
        return (yield from fit.contrasts(study, int(np.count_nonzero(~ever))))

    both = Layout(by_time, len(times)), Layout(by_cohort, len(labels))
    at_times, of_cohorts = study.rows.run_all({p: partial(contrasts, p) for p in both}, ()).values()
    at_times.nobs[times == -1] = schedule.rows[base].sum()
    trend, outcome = partial(_trend, schedule, study), study.about.names["outcome"]
    return events.findings(times, at_times, labels, of_cohorts, trend, study, outcome)


def _trend(schedule: Schedule, study: Study) -> Finding:
    """The test of `zero` in the untreated rows, as if each group adopted half way through them."""
    periods = int(schedule.starts.max())
    seen = ((schedule.rows > 0) & (schedule.since < 0))[:, :periods]
    middle = np.argmax(2 * np.cumsum(seen, axis=1) > seen.sum(axis=1, keepdims=True) + 1, axis=1)
    early = schedule.ever & (seen.sum(axis=1) > 1)
    # A period in which only such groups are seen has no comparison.
    seen &= np.any(seen[~schedule.ever], axis=0)
    pretend = Schedule(schedule.rows[:, :periods] * seen, np.where(early, middle, periods))
    seen &= np.any(seen & (pretend.since < 0), axis=1, keepdims=True)
    if not np.any(seen & (pretend.since >= 0)):
        return Finding.refused(events.TWO_PERIODS)
    (block,) = study.given.rows.parts.items
    group, period = group_of(block), period_of(block)
    used = np.flatnonzero(
        np.pad(seen, [(0, 0), (0, schedule.rows.shape[1] - periods)])[group, period]
    )
    used = used[events.thinned(used)]
    block, z = block.take(used), pretend.since[group[used], period[used]] >= 0
    return events.trend_test(_with_controls(replace(block, z=z, w=z), study.about, pretend), study)
