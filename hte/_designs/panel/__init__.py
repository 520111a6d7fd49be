"""A panel as a difference in differences: Callaway and Sant'Anna's, averaged over the cohorts.

docs/panels.md gives the method.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hte._designs.call import Call, Case
from hte._designs.panel.changes import (
    Changes,
    Losses,
    Window,
    complete,
    count_incomplete,
    one_period_earlier,
    sources,
    stacked,
    unit_changes,
)
from hte._designs.panel.histories import Histories, read_histories
from hte._diagnostics import propensity_warnings
from hte._engine.passes import filtered
from hte._errors import DataError, HTEError
from hte._hypotheses import DISTRIBUTIONAL
from hte._inference.study import Study
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.rows import Frame
from hte._input.sample import Sample
from hte._methods.average import DoublyRobust
from hte._methods.base import Method
from hte._methods.run import analyse
from hte._options import Options

NO_DISTRIBUTION = (
    "parallel trends tells the mean that the treated would have had without treatment, but not "
    "their distribution"
)
_NO_PLOT = f'A panel has no plot("distribution"): {NO_DISTRIBUTION}. Use "effect" or "subgroups".'
_REFUSED = {
    "dask": "a Dask DataFrame, since it follows each unit across the rows. Pass data.compute()",
    "instrument": "instrument=. For the effect of the offer, make the instrument the treatment",
    "propensity": "propensity=, since each cohort has its own. Leave it out",
    "exposure": "an exposure, since its comparison must be untouched by treatment. Leave it out",
    "event": "Surv(), since a censored time has no change over periods. Keep one row a unit, "
    "and leave panel= out",
    "overlap": 'target="overlap", since parallel trends gives the effect on the treated. Leave '
    "it out, or use trim=",
    "order": f"order=, since {NO_DISTRIBUTION}. Leave it out",
}


def panel_case(data: Any, frame: Frame, call: Call) -> Case:
    """The units' changes as a two-arm sample, whose effect on the treated is the panel's."""
    keys = {name: name for name in map(frame.roles.names.restore, frame.roles.panel)}
    panel = read_histories(frame, tables.select(data, keys).items[0], call)
    window, losses = Window.of(panel), Losses(frame, panel)
    found = unit_changes(panel, window)
    count_incomplete(panel, window, found, losses, call.missing)

    options = replace(call.options, target="treated", trim=None)
    found, sample = _sample(frame, panel, complete(frame, found, losses), losses)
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
    earlier, losses = one_period_earlier(panel, window, found), Losses(frame, panel)
    if not earlier.adopter.any():
        return None
    losses.keep_units(earlier.base, "without two periods before adoption")
    _, sample = _sample(frame, panel, complete(frame, earlier, losses), losses)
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


def panel_columns(panel: Any) -> dict[str, tuple[str, ...]]:
    if panel is None:
        return {}
    named = isinstance(panel, list | tuple) and all(isinstance(name, str) for name in panel)
    if not (named and len(panel) == len(set(panel)) == 2):
        raise HTEError(
            "panel= takes the names of two columns, the unit and then the period, as in "
            'panel=("county", "year"). If a unit takes two columns to name, join them into one.'
        )
    return {"panel": tuple(map(str, panel))}


def check_panel(roles: Roles, call: Call, dask: bool) -> None:
    options, restore = call.options, roles.names.restore
    flags = {"dask": dask, "propensity": options.propensity, "order": options.order != 1}
    flags["overlap"] = options.target == "overlap"
    for option, reason in _REFUSED.items():
        if option in roles.single or flags.get(option):
            raise HTEError(f"panel= cannot take {reason}.")
    for key in roles.panel:
        if key in roles.strata:
            raise HTEError(
                f"strata= names {restore(key)!r}, but panel= already allows for the level of each "
                "unit and each period. Leave it out; strata= is for groups of units with trends "
                "of their own."
            )
    if roles.panel[0] in roles.names.used(" ".join(roles.factors)):
        raise HTEError(
            f"The unit {restore(roles.panel[0])!r} is among the covariates, but panel= already "
            "allows for each unit's level. Take it out of the formula."
        )


def panel_tested(methods: Mapping[str, Method], named: Collection[str]) -> dict[str, Method]:
    """The tests of nulls about differences in means. The others are refused if `named`."""
    for null in named:
        if null in DISTRIBUTIONAL:
            raise HTEError(
                f'panel= cannot test null="{null}": {NO_DISTRIBUTION}. Test "nonnegative", '
                '"nonpositive" or "zero"; for one level of the outcome, write I(y > level).'
            )
        if null == "proportional":
            raise HTEError(
                'panel= cannot test null="proportional", since it compares changes and not '
                'levels. For effects in percent, write the outcome as log(y) and test "constant".'
            )
    return {null: method for null, method in methods.items() if null not in DISTRIBUTIONAL}
