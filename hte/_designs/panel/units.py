"""A panel's case: from each unit's history to a sample of changes, and what is said of them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hte._designs.arms import Call
from hte._designs.design import Case, Design
from hte._designs.panel import events
from hte._designs.panel.changes import (
    Changes,
    Losses,
    Window,
    complete,
    count_incomplete,
    sources,
    stacked,
    unit_changes,
)
from hte._designs.panel.cohorts import Cohorts, by_period
from hte._designs.panel.histories import Histories, read_histories
from hte._diagnostics import propensity_warnings
from hte._engine.passes import filtered
from hte._errors import Note
from hte._inference.study import Study
from hte._input.formula.roles import Roles
from hte._input.frames.tables import Table
from hte._input.rows import Frame
from hte._input.sample import Sample, sample_of
from hte._methods.base import Finding
from hte._options import Options


def panel_case(design: Design, keys: Table, frame: Frame, call: Call) -> Case:
    """The units' changes as a two-arm sample, whose effect on the treated is the panel's."""
    panel = read_histories(frame, keys, call)
    losses = Losses(frame, panel)
    window = Window.of(panel, losses)
    found = unit_changes(panel, window)
    count_incomplete(panel, window, found, losses, call.missing)

    options = replace(call.options, target="treated", trim=None)
    found, sample, cohorts = _sample(frame, panel, window, complete(frame, found, losses), losses)
    if trim := call.options.trim:
        found = found.among(_propensity_at_most(1 - trim, sample, options))
        losses.keep_units(found.base, f"with a propensity above {1 - trim:g}")
        found, sample, cohorts = _sample(frame, panel, window, found, losses)

    notes = [*panel.notes, *sample.about.notes, *_period_notes(frame.roles)]
    notes += _gap_notes(panel, window, cohorts)
    # The checks downstream speak of the change; the summary speaks in the user's own terms.
    names = {role: frame.roles.label(role) for role in frame.roles.single}
    if frame.roles.strata:
        names["strata"] = ", ".join(map(frame.roles.names.restore, frame.roles.strata))
    about = replace(sample.about, dropped=losses.dropped, notes=notes, own_trim=trim or 0.0)
    sample = replace(sample, about=about)
    facts = _described(panel, window, found)
    labels = [panel.period.value(window.periods[base + 1]) for base in cohorts.bases]
    review = partial(_over_time, cohorts, labels, names["outcome"])
    return Case(design, sample, options, facts, losses.warnings, names, review)


def _sample(
    frame: Frame, panel: Histories, window: Window, found: Changes, losses: Losses
) -> tuple[Changes, Sample, Cohorts]:
    """The changes that have a match in the other arm, their sample, and their periods."""
    cohort, periods = panel.period.codes[found.base], len(panel.period.labels)
    in_arms = [
        np.bincount(cohort[arm], minlength=periods) for arm in (found.adopter, ~found.adopter)
    ]
    found = found.take((np.minimum(*in_arms) > 0)[cohort])
    losses.keep_units(found.base, "with no match in the other arm")
    losses.check_arms(found)
    sample, cohorts = stacked(frame, panel, window, found)
    found = found.among(sources(sample))
    within = "whose stratum has one arm only"
    losses.keep_units(
        found.base, within if frame.roles.strata else "with no match in the other arm"
    )
    return found, sample, cohorts


def _propensity_at_most(most: float, sample: Sample, options: Options) -> np.ndarray:
    """Those base rows. A low propensity does no harm, and a small cohort has one everywhere."""
    study = Study(sample, options)
    list(propensity_warnings(study))  # raises if the covariates determine the treatment
    (block,) = sample.rows.parts.items
    return np.asarray(filtered(block, lambda some: study.propensity(some) <= most).source)


def _over_time(
    cohorts: Cohorts, labels: list[Any], outcome: str, study: Study
) -> tuple[dict[str, Any], list[Note]]:
    """The event study, the cohorts' effects and the test of earlier trends, with its warning."""
    found = by_period(cohorts, study)

    def trend() -> Finding:
        if not len(found.earlier):
            return Finding.refused(events.TWO_PERIODS)
        return events.trend_test(sample_of(found.earlier, study.about), study)

    return events.findings(found.times, found.events, labels, found.cohorts, trend, study, outcome)


def _described(panel: Histories, window: Window, found: Changes) -> dict[str, Any]:
    period, label = panel.period.codes[found.base], panel.period.label
    bases, sizes = np.unique(period[found.adopter], return_counts=True)
    starts = window.periods[np.searchsorted(window.periods, bases) + 1]
    untreated = np.unique(panel.unit.codes[found.base[~found.adopter]])
    ever = panel.unit.codes[panel.rows[panel.treated[panel.rows]]]
    return {
        "unit": panel.unit.name,
        "period": panel.period.name,
        "periods": len(window.periods),
        "span": [label(window.periods[0]), label(window.periods[-1])],
        "cohorts": [[label(start), int(size)] for start, size in zip(starts, sizes, strict=True)],
        "untreated": len(untreated),
        "adopt_later": bool(np.isin(untreated, ever).any()),
        "binary": bool(np.isin(panel.y[window.rows], (0, 1)).all()),
    }


def _gap_notes(panel: Histories, window: Window, cohorts: Cohorts) -> Iterator[str]:
    if not cohorts.gaps:
        return
    yield (
        f"Gaps take {cohorts.gaps:,} of the {cohorts.wanted:,} changes from adoption on. Each "
        "period is compared among the units that are seen in it, which assumes that a gap says "
        "nothing of the outcome's change."
    )
    if cohorts.skipped:
        label, periods = panel.period.label, window.periods
        cells = [f"{label(periods[t])} for {label(periods[b + 1])}" for b, t in cohorts.skipped]
        yield (
            "A cohort's effect leaves out the periods in which too few of its units, or of the "
            f"untreated, are seen: {', '.join(cells[:6])}"
            + (f" and {len(cells) - 6:,} more." if len(cells) > 6 else ".")
        )


def _period_notes(roles: Roles) -> list[str]:
    period = roles.panel[1]
    if period not in roles.names.used(" ".join(roles.factors)):
        return []
    name = roles.names.restore(period)
    return [
        f"panel= already allows for each period's level. As a covariate, {name} is the last period "
        "before a unit's adoption, so it compares the cohorts' effects."
    ]
