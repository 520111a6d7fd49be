"""A panel as a difference in differences: Callaway and Sant'Anna's, averaged over the cohorts.

docs/panels.md gives the method.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hte._designs import panel_changes, panel_histories, panel_losses
from hte._designs.call import Call, Case
from hte._designs.panel_changes import Changes, Window
from hte._designs.panel_histories import Histories
from hte._designs.panel_losses import Losses
from hte._designs.panel_options import NO_DISTRIBUTION
from hte._designs.panel_stack import sources, stacked
from hte._diagnostics.checks import propensity_warnings
from hte._engine.passes import filtered
from hte._errors import DataError
from hte._inference.study import Study
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.rows import Frame
from hte._input.sample import Sample
from hte._methods.average import DoublyRobust
from hte._methods.run import analyse
from hte._options import Options

_NO_PLOT = f'A panel has no plot("distribution"): {NO_DISTRIBUTION}. Use "effect" or "subgroups".'


def case(data: Any, frame: Frame, call: Call) -> Case:
    """The units' changes as a two-arm sample, whose effect on the treated is the panel's."""
    keys = {name: name for name in map(frame.roles.names.restore, frame.roles.panel)}
    panel = panel_histories.read(frame, tables.select(data, keys).items[0], call)
    window, losses = Window.of(panel), Losses(frame, panel)
    found = panel_changes.changes(panel, window)
    panel_losses.count_incomplete(panel, window, found, losses, call.missing)

    options = replace(call.options, target="treated", trim=None)
    found, sample = _sample(frame, panel, panel_losses.complete(frame, found, losses), losses)
    if trim := call.options.trim:
        found = found.among(_propensity_at_most(1 - trim, sample, options))
        losses.keep_units(found.base, f"with a propensity above {1 - trim:g}")
        found, sample = _sample(frame, panel, found, losses)

    design = _described(panel, window, found)
    notes = [*panel.notes, *sample.about.notes, *_period_notes(frame.roles)]
    try:
        design["placebo"] = _placebo(frame, panel, window, found, options)
    except DataError as reason:
        design["no_placebo"] = "see the notes"
        notes.append(f"The placebo could not be estimated. {str(reason).partition('. ')[0]}.")
    if design["placebo"] and design["placebo"]["pvalue"] <= options.alpha:
        losses.warnings.append(
            f"The placebo fails: before adoption, {frame.roles.label('outcome')} already changed "
            "differently in the treated and the untreated units. Either their trends are not "
            "parallel, or units responded early, so the effects may be biased. Add covariates "
            "that explain the trends, or start the treatment when it was announced."
        )
    # The checks downstream speak of the change; the summary speaks in the user's own terms.
    names = {role: frame.roles.label(role) for role in frame.roles.single}
    if frame.roles.strata:
        names["strata"] = ", ".join(map(frame.roles.names.restore, frame.roles.strata))
    about = replace(
        sample.about,
        dropped=losses.dropped,
        notes=notes,
        warnings=losses.warnings,
        design={"panel": design, "names": names, "refused": {"distribution": _NO_PLOT}},
    )
    return Case(replace(sample, about=about), options)


def _sample(
    frame: Frame, panel: Histories, found: Changes, losses: Losses
) -> tuple[Changes, Sample]:
    """The changes that have a match in the other arm, and their sample."""
    cohort = panel.period.codes[found.base]
    found = found.take(
        np.isin(cohort, np.intersect1d(cohort[found.adopter], cohort[~found.adopter]))
    )
    losses.keep_units(found.base, "with no match in the other arm")
    losses.check_arms(found)
    sample = stacked(frame, panel, found)
    found = found.among(sources(sample))
    losses.keep_units(found.base, "whose stratum has one arm only")
    return found, sample


def _propensity_at_most(most: float, sample: Sample, options: Options) -> np.ndarray:
    """Those base rows. A low propensity does no harm, and a small cohort has one everywhere."""
    study = Study(sample, options)
    list(propensity_warnings(study))  # raises if the covariates determine the treatment
    (block,) = sample.rows.parts.items
    return np.asarray(filtered(block, lambda some: study.propensity(some) <= most).source)


def _placebo(
    frame: Frame, panel: Histories, window: Window, found: Changes, options: Options
) -> dict[str, Any] | None:
    """The same analysis of the same units, as if each cohort were treated one period early."""
    earlier, losses = panel_changes.one_period_earlier(panel, window, found), Losses(frame, panel)
    if not earlier.adopter.any():
        return None
    losses.keep_units(earlier.base, "without two periods before adoption")
    _, sample = _sample(frame, panel, panel_losses.complete(frame, earlier, losses), losses)
    average = analyse({"average": DoublyRobust()}, Study(sample, options), ["average"]).average
    return {
        "estimate": [average.estimate, average.std_error, *average.interval(options.alpha)],
        "pvalue": average.pvalue,
        "treated": sample.n_treated,
    }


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
        "placebo": None,
        "no_placebo": "it needs two periods before adoption",
    }


def _period_notes(roles: Roles) -> list[str]:
    period = roles.panel[1]
    if period not in roles.names.used(" ".join(roles.factors)):
        return []
    name = roles.names.restore(period)
    return [
        f"panel= already allows for each period's level. As a covariate, {name} is the last period "
        "before a unit's adoption, so it compares the cohorts' effects."
    ]
