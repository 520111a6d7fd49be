"""A censored time, in the words of a trial report."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hte._report import words

if TYPE_CHECKING:
    from hte._result.result import Result

# In the place of the usual claims, for the nulls about distributions.
FOUND = {
    "dominance": "the treatment lowers part of the survival curve{some}",
    "reverse-dominance": "the treatment raises part of the survival curve{some}",
    "equal": "the treatment changes the survival curve{some}",
}
_BETTER = {"higher": "; later is better", "lower": "; sooner is better", None: ""}


def censoring(context: Mapping[str, Any]) -> dict[str, Any]:
    """What the design recorded; empty unless the outcome is a censored time."""
    return context["design"].get("censoring", {})


def _horizon(context: Mapping[str, Any]) -> str:
    return f"{censoring(context)['horizon']:,.6g}"


def survival_outcome(context: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    found = censoring(context)
    columns = "(time: {time}, event: {event})".format(**found)
    yield "Outcome", f"time to an event {columns}{_BETTER[context['better']]}"
    rule = ", the longest that a tenth of every arm was followed; horizon= sets another"
    yield "Horizon", f"{found['time']} = {_horizon(context)}{'' if found['chosen'] else rule}"


def survival_labels(context: Mapping[str, Any]) -> tuple[str, str] | None:
    """Those of the means and of their difference. Delay is no gain where sooner is better."""
    if not censoring(context):
        return None
    return "Restricted mean", "Time added" if context["better"] == "lower" else "Time gained"


def follow_up(result: Result) -> Iterator[tuple[str, str]]:
    counts = result._followups.get("events")
    sizes = result.n_treated, result.n_control
    treated, control = (
        f"{count:,} of {size:,}" for count, size in zip(counts["events"], sizes, strict=True)
    )
    yield "Events", f"{treated} treated, {control} control, up to the horizon"
    lost = "{:,} treated, {:,} control, before the horizon".format(*counts["censored"])
    lost += _follows([result])
    yield "Censored", lost if any(counts["censored"]) else "none before the horizon"


def _follows(results: Collection[Result]) -> str:
    names = dict.fromkeys(x for each in results for x in censoring(each._context)["predictors"])
    return f"; censoring follows {words.few(list(names))}, which is allowed for" if names else ""


def follow_up_by_arm(results: Collection[Result]) -> dict[str, str]:
    """The same lines for several contrasts, each arm once; empty unless their counts agree."""
    arms: dict[tuple[str, int, int, int], None] = {}
    for result in results:
        if not censoring(result._context):
            return {}
        counts, sizes = result._followups.get("events"), (result.n_treated, result.n_control)
        own = zip(
            result._context["labels"], counts["events"], sizes, counts["censored"], strict=True
        )
        arms |= dict.fromkeys(reversed(list(own)))
    outcomes = {tuple(survival_outcome(result._context)) for result in results}
    if len(outcomes) > 1 or not 2 < len(arms) == len({arm[0] for arm in arms}):
        return {}
    events = "; ".join(f"{arm}: {count:,} of {size:,}" for arm, count, size, _ in arms)
    lost = "; ".join(f"{arm}: {count:,}" for arm, *_, count in arms)
    return {
        "Events": f"up to the horizon, {events}",
        "Censored": f"before the horizon, {lost}{_follows(results)}",
    }


def at_horizon(result: Result) -> Iterator[tuple[str, str]]:
    """An adjusted share can stray past 0 or 1; it is then left out."""
    found = result._followups.available(["survival at the horizon"]).get("survival at the horizon")
    if found and all(-1e-9 < found[arm] < 1 + 1e-9 for arm in ("treated", "control")):
        gain, _, low, high = (100 * each for each in found["effect"])
        level = words.percent(1 - result._context["alpha"])
        interval = f" ({level} interval {low:z.1f} to {high:z.1f})" * (high - low > 1e-6)
        shares = "{treated:z.1%} with treatment, {control:z.1%} without".format(**found)
        yield "Event-free", f"at the horizon, {shares}: a gap of {gain:z.1f} points{interval}"


def restricted_mean(context: Mapping[str, Any]) -> str:
    return (
        f"mean time without the event up to {censoring(context)['time']} = {_horizon(context)} "
        "(restricted mean survival time)"
    )


def survival_differences(context: Mapping[str, Any]) -> str:
    return (
        f"Effects are differences in {restricted_mean(context)}, treated minus control: a "
        "positive effect delays the event."
    )


def survival_tail(context: Mapping[str, Any], order: int, level: float) -> str:
    """What ``where()`` measures after a test of the survival curves."""
    time, squared = f"{censoring(context)['time']} = {words.level(level)}", "squared " * (order > 2)
    if order == 1:
        return f"the chance of the event by {time}"
    if context["upper_tail"]:
        return f"the mean {squared}event-free time from {time} to the horizon"
    return f"the mean {squared}time lost to the event by {time}"
