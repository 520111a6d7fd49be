"""A censored time becomes an ordinary outcome, whose mean at every x is the restricted mean.

`pseudo_values` makes that outcome, from the models in `censoring` and `hazards`. `checks` has the
refusals and warnings, and `curves` the follow-ups.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from hte._designs.arms import Call
from hte._designs.design import Case, Cases, Design, attempt
from hte._designs.survival import checks, curves
from hte._designs.survival.censoring import fit_censoring
from hte._designs.survival.pseudo_values import (
    EVENT,
    FollowUp,
    PseudoValues,
    carried,
    event_times,
    fit_arm,
    steps_followed,
)
from hte._engine.parallel import Parts
from hte._errors import HTEError, Note
from hte._inference.study import Study
from hte._input.encode import Dataset
from hte._input.formula.roles import Roles
from hte._input.sample import build_sample
from hte._report import methods, words
from hte._report.methods import Citations
from hte._report.record import Context, Fact, Record, Wording

_BETTER = {"higher": "; later is better", "lower": "; sooner is better", None: ""}
_CLAIMS = {
    "average": {"brief": "the event comes {when} on average"},
    "nonnegative": {
        "question": "Does {whose_mean} time fall?",
        "brief": "the event comes sooner{some}",
    },
    "nonpositive": {
        "question": "Does {whose_mean} time rise?",
        "brief": "the event comes later{some}",
    },
    "dominance": {
        "question": "Is survival ever lower{in_any}?",
        "finding": "{cause} lowers part of the survival curve{some}",
        "brief": "part of the survival curve is lowered{some}",
        "absent": "survival is lower at any time{in_any}",
    },
    "reverse-dominance": {
        "question": "Is survival ever higher{in_any}?",
        "finding": "{cause} raises part of the survival curve{some}",
        "brief": "part of the survival curve is raised{some}",
        "absent": "survival is higher at any time{in_any}",
    },
    "equal": {
        "question": "Does the survival curve change{in_any}?",
        "hypothesis": "treatment leaves the survival curve unchanged{every}",
        "finding": "{cause} changes the survival curve{some}",
        "brief": "the survival curve changes{some}",
        "absent": "the survival curve changes{in_any}",
    },
}


class Survival(Design):
    """An outcome written ``Surv(time, event)``, reported in the words of a trial."""

    name = "survival"
    refused_options = {
        "dask": "A censored time, Surv(), needs all the rows at once, so it cannot take a Dask "
        "DataFrame. Pass data[columns].compute(), or a sample of it."
    }

    def applies(self, roles: Roles) -> bool:
        return "event" in roles.single

    def check(self, outcomes: Sequence[Roles], call: Call) -> None:
        horizon, censored = call.horizon, any(map(self.applies, outcomes))
        if horizon is not None and not censored:
            raise HTEError(
                "horizon= is for a censored time. Write the outcome as "
                f"Surv({outcomes[0].label('outcome')}, event), with the column that is 1 where "
                "the event was seen; or leave horizon= out. A function of your own called Surv "
                "takes the place of that one."
            )
        number = isinstance(horizon, Real) and not isinstance(horizon, bool | np.timedelta64)
        if horizon is not None and not (number and 0 < horizon < math.inf):
            raise HTEError(
                "horizon must be one positive number in the units of the time, such as 365; "
                f"durations are read as days. Got {horizon!r}."
            )

    def outcome_label(self, roles: Roles) -> str:
        return roles.parts.outcome

    def cases(self, data: Any, dataset: Dataset, outcome: int, call: Call) -> Cases:
        """Every contrast gets one horizon, so that their effects can be compared."""
        warnings = list(checks.check_gaps(dataset.frames[outcome]))
        cases = super().cases(data, dataset, outcome, call)
        timed = {label: case for label, case in cases.items() if isinstance(case, Case)}
        longest = (checks.default_horizon(case.sample) for case in timed.values())
        horizon, chosen = call.horizon or min(longest, default=0), bool(call.horizon)
        for label, case in timed.items():
            cases[label] = attempt(_uncensored, case, horizon, chosen, warnings)
        return cases

    def followups(self) -> Mapping[str, Callable[[Study], Any] | str]:
        return {
            "distribution": curves.survival_curves,
            "events": curves.Events,
            "survival at the horizon": curves.at_horizon,
        }

    def worded(self, context: Context) -> Context:
        facts, order, given = context.design_facts, context.order, context.vocabulary.given
        time, horizon = context.label(facts["time"]), f"{facts['horizon']:,.6g}"
        outcome = f"event-free time (up to {time} = {horizon})"
        if named := given("Surv({time}, {event})".format(**facts)) or given(facts["time"]):
            outcome = f"{named} (up to {horizon})"
        restricted_mean = (
            f"mean time without the event up to {time} = {horizon} (restricted mean survival time)"
        )
        at = f"{words.literal(time)} = {{level}}"
        tail, any_time = f"time lost to the event by {at}", "time lost to the event by any time"
        if context.upper_tail:
            tail = f"event-free time from {at} to the horizon"
            any_time = "event-free time after any time"
        any_tail = f"the expected {'squared ' * (order > 2)}{any_time} (order {order})"
        wording = Wording(
            outcome=outcome,
            differences=f"Effects are differences in {restricted_mean}, treated minus control: a "
            "positive effect delays the event.",
            ratio_of=restricted_mean,
            means_label="Restricted mean",
            # Delay is no gain where sooner is better.
            effect_label="Time added" if context.better == "lower" else "Time gained",
            mean="restricted mean",
            claims=_CLAIMS,
            tails=(
                f"the chance of the event by {at}",
                f"the mean {tail}",
                f"the mean squared {tail}",
            ),
            any_tail=any_tail if order > 1 else "the chance of the event by any time",
        )
        return replace(context, wording=wording)

    def outcome_facts(self, record: Record) -> Iterator[Fact]:
        context, found = record.context, record.context.design_facts
        event, vocabulary = found["event"], context.vocabulary
        stated = context.label(event) if vocabulary.is_condition(event) else None
        event = stated or vocabulary.condition(event, "=", "1")
        yield Fact("Event", f"{event}{_BETTER[context.better]}")
        rule = ", the last that a tenth of every arm reached"
        horizon = f"{context.label(found['time'])} = {found['horizon']:,.6g}"
        yield Fact("Horizon", horizon if found["chosen"] else horizon + rule)

    def sample_facts(self, record: Record) -> Iterator[Fact]:
        yield from super().sample_facts(record)
        counts = record.followups.get("events")
        sizes = record.n_treated, record.n_control
        treated, control = (
            f"{count:,} of {size:,}" for count, size in zip(counts["events"], sizes, strict=True)
        )
        yield Fact("Events", f"{treated} treated, {control} control, up to the horizon")
        lost = "{:,} treated, {:,} control, before the horizon".format(*counts["censored"])
        lost += _follows([record])
        yield Fact("Censored", lost if any(counts["censored"]) else "none before the horizon")

    def effect_facts(self, record: Record) -> Iterator[Fact]:
        """An adjusted share can stray past 0 or 1; it is then left out."""
        key = "survival at the horizon"
        found = record.followups.available([key]).get(key)
        if found and all(-1e-9 < found[arm] < 1 + 1e-9 for arm in ("treated", "control")):
            gain, _, low, high = (100 * each for each in found["effect"])
            level = record.context.level
            interval = f" ({level} interval {low:z.1f} to {high:z.1f})" * (high - low > 1e-6)
            shares = "{treated:z.1%} with treatment, {control:z.1%} without".format(**found)
            gap = f"a gap of {gain:z.1f} points{interval}"
            yield Fact("Event-free", f"at the horizon, {shares}: {gap}")

    def pooled_facts(self, records: Collection[Record]) -> dict[str, str]:
        """The events of several contrasts, each arm once; empty unless their counts agree."""
        arms: dict[tuple[str, int, int, int], None] = {}
        for record in records:
            counts, sizes = record.followups.get("events"), (record.n_treated, record.n_control)
            own = zip(record.context.arms, counts["events"], sizes, counts["censored"], strict=True)
            arms |= dict.fromkeys(reversed(list(own)))
        outcomes = {tuple(self.outcome_facts(record)) for record in records}
        if len(outcomes) > 1 or not 2 < len(arms) == len({arm[0] for arm in arms}):
            return {}
        events = "; ".join(f"{arm}: {count:,} of {size:,}" for arm, count, size, _ in arms)
        lost = "; ".join(f"{arm}: {count:,}" for arm, *_, count in arms)
        return {
            "Events": f"up to the horizon, {events}",
            "Censored": f"before the horizon, {lost}{_follows(records)}",
        }

    def plots(self) -> Mapping[str, Callable[..., Any]]:
        return {"distribution": curves.plot_survival}

    def method(self, record: Record, cite: Citations) -> Iterator[str]:
        context, facts = record.context, record.context.design_facts
        chosen = "" if facts["chosen"] else ", the last that a tenth of every arm reached"
        yield (
            f"The outcome is the restricted mean survival time {cite(methods.RESTRICTED_MEAN)}: "
            f"the mean time without the event up to {context.label(facts['time'])} = "
            f"{facts['horizon']:,.6g}{chosen}."
        )
        model = "each arm's Kaplan-Meier curves"
        if facts["predictors"]:
            model = "a Cox model of censoring in an arm where something predicted it"
        yield (
            "Each time was replaced by a pseudo-value that allows for censoring by augmented "
            f"inverse weighting, from {model}. This assumes that censoring says nothing more about "
            "when the event would have come."
        )
        yield from super().method(record, cite)

    def figures(self, record: Record) -> Iterator[tuple[str, str, str]]:
        yield "Survival", "distribution", "The effect is the area between the two curves"
        if record.context.observational:
            yield from super().figures(record)


def _follows(records: Collection[Record]) -> str:
    names = dict.fromkeys(
        each.context.label(x) for each in records for x in each.context.design_facts["predictors"]
    )
    return f"; censoring follows {words.few(list(names))}, which is allowed for" if names else ""


def _uncensored(case: Case, horizon: float, chosen: bool, warnings: Sequence[Note]) -> Case:
    """The case with pseudo-values as its outcome. `chosen` says that the user set the horizon."""
    sample, horizon = case.sample, float(horizon)
    about, (block,) = sample.about, sample.rows.parts.items
    time, status = checks.tied(block.y, horizon), carried(block, EVENT)
    checks.check_values(about, time, status)
    block = replace(block, y=time)
    places = [np.flatnonzero(block.z == arm) for arm in (0, 1)]
    arms = [FollowUp.of(time[at], status[at] == 1, block.weights[at], horizon) for at in places]
    checks.check_horizon(about, horizon, arms)

    times = event_times(np.concatenate([arm.time[arm.event] for arm in arms]))
    models = fit_censoring(sample, block, horizon)
    fits = [fit_arm(arm, times, model.index) for arm, model in zip(arms, models, strict=True)]
    latent = PseudoValues(times, _counts(arms, times), horizon, fits[0].classes + fits[1].classes)
    history, member = np.empty((2, len(block)), dtype=np.intp)
    history[places[0]], member[places[0]] = fits[0].history, fits[0].member
    history[places[1]] = fits[1].history + fits[0].history.max() + 1
    member[places[1]] = fits[1].member + len(fits[0].classes)
    unseen = np.array([each.unseen(times, horizon) for each in latent.classes])[member]
    unfollowed, short = checks.short_follow_up(sample, block, horizon, unseen, models)
    block = replace(
        block,
        y=latent.restricted_times()[history],
        carried=np.array([status * (time <= horizon), time, history, unfollowed]),
    )
    described = {
        "time": about.names["outcome"],
        "event": about.names["event"],
        "horizon": horizon,
        "chosen": chosen,
        "predictors": list(dict.fromkeys(models[1].predictors + models[0].predictors)),
    }
    warnings = [*checks.coding_warnings(about), *warnings, *short]
    warnings += checks.strata_warnings(about, models)
    names = about.names | {"outcome": f"event-free time (horizon {horizon:,.6g})"}
    sample = build_sample(Parts([block]), replace(about, names=names, latent=latent))
    return replace(case, sample=sample, facts=described, warnings=warnings)


def _counts(arms: list[FollowUp], times: np.ndarray) -> np.ndarray:
    """The rows with an event at each time, then the others that outlast all those times."""
    counts = np.zeros(len(times) + 1, dtype=np.intp)
    for arm in arms:
        step = steps_followed(arm, times)
        counts[:-1] += np.bincount(step[arm.event] - 1, minlength=len(times))
        counts[-1] += np.count_nonzero(~arm.event & (step == len(times)))
    return counts
