"""A panel as a difference in differences: Callaway and Sant'Anna's, averaged over the cohorts.

`histories` reads and checks each unit's periods, and `changes` stacks their changes into a two-arm
sample. docs/panels.md gives the method.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hte._designs import arms
from hte._designs.arms import Call
from hte._designs.design import Case, Cases, Design, attempt, dropped_facts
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
from hte._designs.panel.histories import Histories, read_histories, strata_advice
from hte._diagnostics import propensity_warnings
from hte._engine.passes import filtered
from hte._errors import DataError, HTEError, Note, counted
from hte._inference.study import Study
from hte._input.encode import Dataset
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.rows import Frame
from hte._input.sample import Sample, sample_of
from hte._methods.base import Finding
from hte._options import DISTRIBUTIONAL, Options
from hte._report import words
from hte._report.record import Context, Estimate, Fact, Record, Wording

_NO_DISTRIBUTION = (
    "parallel trends tells the mean that the treated would have had without treatment, but not "
    "their distribution"
)
_NO_PLOT = f'A panel has no plot("distribution"): {_NO_DISTRIBUTION}. Use "effect" or "subgroups".'
_REFUSED = {
    "dask": "a Dask DataFrame, since it follows each unit across the rows. Pass data.compute()",
    "instrument": "instrument=. For the effect of the offer, make the instrument the treatment",
    "propensity": "propensity=, since each cohort has its own. Leave it out",
    "exposure": "an exposure, since its comparison must be untouched by treatment. Leave it out. "
    "If both names after || are clusters, keep only the coarser one, as in || district",
    "event": "Surv(), since a censored time has no change over periods. Keep one row a unit, "
    "and leave panel= out",
    "overlap": 'target="overlap", since parallel trends gives the effect on the treated. Leave '
    "it out, or use trim=",
    "order": f"order=, since {_NO_DISTRIBUTION}. Leave it out",
}
MOST_COHORTS = 12  # that are listed one by one


def panel_columns(panel: Any) -> dict[str, tuple[str, ...]]:
    """The columns that ``panel=`` names, as a role for the formula."""
    if panel is None:
        return {}
    named = isinstance(panel, list | tuple) and all(isinstance(name, str) for name in panel)
    if not (named and len(panel) == len(set(panel)) == 2):
        raise HTEError(
            "panel= takes the names of two columns, the unit and then the period, as in "
            'panel=("county", "year"). If a unit takes two columns to name, join them into one.'
        )
    return {"panel": tuple(map(str, panel))}


class Panel(Design):
    """Units that are followed over periods, some of which adopt the treatment and keep it."""

    name = "panel"
    refused_options = {option: f"panel= cannot take {why}." for option, why in _REFUSED.items()}
    refused_nulls = {
        null: f'panel= cannot test null="{null}": {_NO_DISTRIBUTION}. Test "nonnegative", '
        '"nonpositive" or "zero"; for one level of the outcome, write I(y > level).'
        for null in DISTRIBUTIONAL
    } | {
        "proportional": 'panel= cannot test null="proportional", since it compares changes and not '
        'levels. For effects in percent, write the outcome as log(y) and test "constant".'
    }

    def applies(self, roles: Roles) -> bool:
        return bool(roles.panel)

    def check(self, outcomes: Sequence[Roles], call: Call) -> None:
        for roles in filter(self.applies, outcomes):
            _check_keys(roles)

    def cases(self, data: Any, dataset: Dataset, outcome: int, call: Call) -> Cases:
        if arms.kind(dataset.frames, call):
            raise HTEError(
                "panel= cannot take several arms or contrasts=, since its treatment is off until "
                "it is on. Keep the units of one treatment and the untreated, in a call for each, "
                "and hte.compare() the results."
            )
        return {"": attempt(_case, self, data, dataset.frames[outcome], call)}

    def advice(self, sample: Sample, data: Any, frame: Frame) -> Iterator[str]:
        return strata_advice(sample, data, frame)

    def followups(self) -> Mapping[str, Callable[[Study], Any] | str]:
        return {"distribution": _NO_PLOT}

    def plots(self) -> Mapping[str, Callable[..., Any]]:
        return {"events": events.plot_events}

    def worded(self, context: Context) -> Context:
        facts, outcome = context.design_facts, context.label(context.names["outcome"])
        staggered = len(facts["cohorts"]) > 1
        units = facts["untreated"] + sum(size for _, size in facts["cohorts"])
        span = "{} {} to {}".format(context.label(facts["period"]), *facts["span"])
        what = (
            "probability (0.01 is one percentage point)" if facts["binary"] else f"mean {outcome}"
        )
        logs = " For an effect in percent, write the outcome as log(y), y in its original units."
        reuse = "A control unit is counted once for each cohort that it is compared with."
        # A subgroup's effect is averaged over its own mix of cohorts.
        timing = "Subgroups that adopted at different times could differ for that reason alone."
        wording = Wording(
            differences=f"Effects are differences in differences in {what}: the change from the "
            "period before adoption to the mean of the periods since, treated minus untreated.",
            no_ratio=f"a panel compares changes in {outcome!r}, and a ratio of changes says "
            f'nothing. Use scale="difference".{"" if facts["binary"] else logs}',
            measure=f"the probability of {outcome}" * facts["binary"],
            rows="changes",
            sample=f"{units:,} units of {context.label(facts['unit'])} ({span})",
            means_label="Mean change",
            means="{treated} among the treated; {control} had they not been treated",
            mean="mean change",
            geometric_mean="growth factor",
            arm_heading="change (n)",
            arms_key="The arms show the treated units' {mean}, what it would have been without "
            "treatment, and their units.",
            counts_key=reuse * staggered,
            arm_names=("adopts with a cohort", "is that cohort's control"),
            compared_means="mean changes",
            compared_aside=" (in a panel, of changes)",
            if_varies=timing * staggered,
            assumption=_assumption(context),
            brief_assumption="The effects assume parallel trends." + f" {reuse}" * staggered,
            compared_assumption="The effects{whose} assume parallel trends: without treatment, the "
            "treated would have changed as comparable untreated units did.",
        )
        # The sample's strata include the cohorts, and its two values would be those of changes.
        return replace(context, wording=wording, n_strata=None, two_values=None)

    def sample_facts(self, record: Record) -> Iterator[Fact]:
        facts = record.context.design_facts
        span = "{:,} periods, {} to {}".format(facts["periods"], *facts["span"])
        treated, untreated = record.n_treated, facts["untreated"]
        kind = "not yet treated" if facts["adopt_later"] else "never treated"
        units = f"{treated + untreated:,} units: {treated:,} treated, {untreated:,} {kind}"
        if record.n_control > untreated:
            units += f" (reused, in {record.n_control:,} control changes)"
        yield Fact("Sample", units)
        yield from dropped_facts(record)
        unit, period = (record.context.label(facts[key]) for key in ("unit", "period"))
        yield Fact("Panel", f"{unit} by {period} ({span})")
        yield _cohorts(facts["cohorts"])
        yield Fact("Placebo", _placebo_line(record), only_in="comparison")

    def effect_facts(self, record: Record) -> Iterator[Fact]:
        yield Fact("Placebo", _placebo_line(record))


def _check_keys(roles: Roles) -> None:
    """The unit and the period have no other role."""
    restore = roles.names.restore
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


def _case(design: Panel, data: Any, frame: Frame, call: Call) -> Case:
    """The units' changes as a two-arm sample, whose effect on the treated is the panel's."""
    keys = {name: name for name in map(frame.roles.names.restore, frame.roles.panel)}
    panel = read_histories(frame, tables.select_columns(data, keys).items[0], call)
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
    sample = replace(sample, about=replace(sample.about, dropped=losses.dropped, notes=notes))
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
    found, alpha = by_period(cohorts, study), study.options.alpha
    facts = events.event_study(found.times, found.events, study)
    facts["by_cohort"] = events.cohort_table(labels, found.cohorts, study)
    trend = Finding.refused("it needs two periods before adoption")
    if len(found.earlier):
        try:
            trend = events.trend_test(sample_of(found.earlier, study.about), study)
        except DataError:
            trend = Finding.refused("too few units vary before adoption")
    facts["pretrends"] = events.pretrends(facts.pop("leads"), trend, alpha)
    facts["no_placebo"] = trend.details.get("reason", "too few units are seen before adoption")
    return facts, events.pretrend_warnings(facts["pretrends"], outcome, alpha)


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


# The longer pieces of the wording.


def _cohorts(cohorts: list[tuple[str, int]]) -> Fact:
    (first, size), *rest = cohorts
    if not rest:
        return Fact("Cohorts", f"first treated in {first}", counted(size, "unit"))
    if len(cohorts) > MOST_COHORTS:
        sizes = sorted({size for _, size in cohorts})
        each = f"{sizes[0]:,} to " * (len(sizes) > 1) + counted(sizes[-1], "unit")
        span = f"from {first} to {rest[-1][0]}"
        return Fact("Cohorts", f"{len(cohorts):,}, first treated {span}, of {each} each")
    listed = [f"{first} ({counted(size, 'unit')})", *(f"{at} ({n:,})" for at, n in rest)]
    return Fact("Cohorts", f"first treated in {words.joined(listed)}")


def _placebo_line(record: Record) -> str:
    facts, alpha = record.context.design_facts, record.context.alpha
    if not (placebo := facts["placebo"]):
        return f"none: {facts['no_placebo']}"
    found, pvalue = Estimate(*placebo["estimate"]), words.pvalue_clause(placebo["pvalue"], alpha)
    interval = words.interval(found, alpha, record.number)
    some = f", for {placebo['treated']:,} of the treated" * (placebo["treated"] < record.n_treated)
    estimate = record.number(found.estimate)
    return f"{estimate} ({interval}; {pvalue}) in the period before adoption{some}"


def _assumption(context: Context) -> str:
    names, facts = context.names, context.design_facts
    stored = facts.get("pretrends", facts["placebo"])  # formats 1 to 3 have only the placebo
    alike = ["covariates"] * bool(context.covariates) + ["stratum"] * ("strata" in names)
    same = f" with the same {' and '.join(alike)}" if alike else ""
    text = (
        f"This assumes parallel trends: without treatment, the treated would have changed as "
        f"untreated units{same} did, and none responds early."
    )
    if not stored:
        return text
    if stored["pvalue"] <= context.alpha:
        return f"{text} The periods before adoption speak against that."
    return f"{text} Earlier periods show no gap in the trends, which does not prove it."
