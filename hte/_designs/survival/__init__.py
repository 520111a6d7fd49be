"""A censored time becomes an ordinary outcome, whose mean at every x is the restricted mean."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from hte._designs.survival.hazards import kaplan_meier
from hte._designs.survival.pseudo_values import (
    EVENT,
    ArmModel,
    FollowUp,
    PseudoValues,
    candidates,
    carried,
    event_times,
    fit_arm,
    steps_followed,
)
from hte._engine.parallel import Parts
from hte._errors import DataError, HTEError, TooThin, counted
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.sample import Metadata, Sample, build_sample
from hte._numerics import tuning

MANY_UNFOLLOWED = 0.1  # of an arm


def check_call(data: Any, outcomes: Sequence[Roles], horizon: Any) -> None:
    """What can be refused before a row is read."""
    censored = any("event" in roles.single for roles in outcomes)
    if horizon is not None and not censored:
        raise HTEError(
            "horizon= is for a censored time. Write the outcome as "
            f"Surv({outcomes[0].label('outcome')}, event), with the column that is 1 where the "
            "event was seen; or leave horizon= out. A function of your own called Surv takes the "
            "place of that one."
        )
    number = isinstance(horizon, Real) and not isinstance(horizon, bool | np.timedelta64)
    if horizon is not None and not (number and 0 < horizon < math.inf):
        raise HTEError(
            "horizon must be one positive number in the units of the time, such as 365; durations "
            f"are read as days. Got {horizon!r}."
        )
    if censored and tables.is_dask(data):
        raise HTEError(
            "A censored time, Surv(), needs all the rows at once, so it cannot take a Dask "
            "DataFrame. Pass data[columns].compute(), or a sample of it."
        )


def sample_horizon(sample: Sample) -> float:
    (block,) = sample.rows.parts.items
    return default_horizon(block.y[block.z == arm] for arm in (0, 1))


def uncensored(sample: Sample, horizon: float, chosen: bool) -> Sample:
    """The sample with pseudo-values as its outcome. `chosen` says that the user set the horizon."""
    about, (block,) = sample.about, sample.rows.parts.items
    time, status = block.y, carried(block, EVENT)
    _check_values(about, time, status)
    places = [np.flatnonzero(block.z == arm) for arm in (0, 1)]
    horizon = float(horizon)
    arms = [FollowUp.of(time[at], status[at] == 1, block.weights[at], horizon) for at in places]
    _check_horizon(about, horizon, dict(zip(_arm_names(about), arms, strict=True)))

    times = event_times(np.concatenate([arm.time[arm.event] for arm in arms]))
    fits = [
        fit_arm(arm, times, *candidates(sample, block, rows))
        for arm, rows in zip(arms, places, strict=True)
    ]
    latent = PseudoValues(times, _counts(arms, times), horizon, fits[0].classes + fits[1].classes)
    history = np.empty(len(block), dtype=np.intp)
    history[places[0]] = fits[0].history
    history[places[1]] = fits[1].history + fits[0].history.max() + 1
    block = replace(
        block,
        y=latent.restricted_times()[history],
        carried=np.array([status * (time <= horizon), time, history]),
    )
    described = {
        "time": about.names["outcome"],
        "event": about.names["event"],
        "horizon": horizon,
        "chosen": chosen,
        "predictors": list(dict.fromkeys(fits[1].predictors + fits[0].predictors)),
    }
    about = replace(
        about,
        names=about.names | {"outcome": f"event-free time (horizon {horizon:,.6g})"},
        warnings=[*about.warnings, *_warnings(about, fits)],
        design=about.design | {"censoring": described},
        latent=latent,
    )
    return build_sample(Parts([block]), about)


def _arm_names(about: Metadata) -> list[str]:
    """The untreated arm's, then the treated arm's."""
    labels = (0, 1) if "instrument" in about.names else about.labels[::-1]
    return [f"{about.assignment} = {label}" for label in labels]


def _counts(arms: list[FollowUp], times: np.ndarray) -> np.ndarray:
    """The rows with an event at each time, then the others that outlast all those times."""
    counts = np.zeros(len(times) + 1, dtype=np.intp)
    for arm in arms:
        step = steps_followed(arm, times)
        counts[:-1] += np.bincount(step[arm.event] - 1, minlength=len(times))
        counts[-1] += np.count_nonzero(~arm.event & (step == len(times)))
    return counts


def _warnings(about: Metadata, fits: list[ArmModel]) -> Iterator[str]:
    name, status = about.names["outcome"], about.names["event"]
    if re.fullmatch(r"(?i)cnsr|(is_?)?censored", status):
        yield (
            f"{status} = 1 was taken for the event. If it marks a censored time, as its name "
            f"suggests, write Surv({name}, {status} == 0); if not, Surv({name}, {status} == 1)."
        )
    for arm, fit in zip(_arm_names(about), fits, strict=True):
        if fit.predictors and fit.unfollowed > MANY_UNFOLLOWED * len(fit.history):
            yield (
                f"Short follow-up: given their {' and '.join(fit.predictors)}, "
                f"{counted(fit.unfollowed)} with {arm} had under a {tuning.LEAST_FOLLOWED:.0%} "
                "chance of being followed to the horizon, so their later survival is "
                "extrapolated. Pass an earlier horizon=."
            )


def _check_values(about: Metadata, time: np.ndarray, event: np.ndarray) -> None:
    name, status = about.names["outcome"], about.names["event"]
    if about.ordinal:
        raise DataError(f"The time {name!r} holds ordered labels. Give Surv() a number of days.")
    if negative := np.count_nonzero(time < 0):
        raise DataError(
            f"The time {name!r} is negative in {counted(int(negative))} (down to {time.min():g}). "
            "A time runs from the start of follow-up: correct those rows or, if the value is a "
            "code for missing, replace it with NaN."
        )
    if not np.isin(event, (0, 1)).all():
        raise DataError(_miscoded(name, status, np.unique(event)))
    if not event.any():
        raise TooThin(
            f"There are no events: {status!r} is 0 or false in every row, so all the times are "
            "censored. It must be 1 or true where the event was seen; check its coding."
        )


def _miscoded(name: str, status: str, values: np.ndarray) -> str:
    shown = ", ".join(f"{value:g}" for value in values[:5]) + ", ..." * (len(values) > 5)
    start = f"The event {status!r} holds {shown}, and must be 1 for an event and 0 if censored."
    if np.isnan(values).any():
        return f"{start} Mend the term, so that it has a value in every row."
    if len(values) > 10:
        return f"{start} The time comes first: did you mean Surv({status}, {name})?"
    if status.lower() == "cnsr":  # in a trial's ADaM tables, the reason for censoring
        return f"{start} If 0 is the event, write Surv({name}, {status} == 0)."
    meant = f"Surv({name}, {status} == {values[-1]:g})"
    if len(values) <= 2:
        return f"{start} Say which value is the event, as in {meant}."
    return (
        f"{start} If these are several causes, count any of them, as in Surv({name}, {status} != "
        f"{values[0]:g}). {meant} would treat the other causes as censoring, and so describe a "
        "world without them; competing risks are not supported."
    )


def default_horizon(arms: Iterable[np.ndarray]) -> float:
    """The longest time to which a tenth of every arm was followed, given each arm's times."""
    return min(
        float(np.sort(time)[-math.ceil(round(tuning.AT_RISK_SHARE * len(time), 6))])
        for time in arms
    )


def _check_horizon(about: Metadata, horizon: float, arms: Mapping[str, FollowUp]) -> None:
    """Every arm needs a fair chance of being followed to the horizon, and someone an event."""
    name, status = about.names["outcome"], about.names["event"]
    limits = {arm: _followed_until(rows) for arm, rows in arms.items()}
    longest = {arm: float(rows.time.max()) for arm, rows in arms.items()}
    arm = min(limits, key=limits.__getitem__)
    limit = min(limits[arm], max(longest.values()))
    if horizon > limit:
        most = np.format_float_positional(limit, trim="-")  # in full, so that it can be passed
        fault = f"is past the follow-up of {arm}, whose longest {name} is {longest[arm]:.10g}"
        if horizon <= longest[arm]:
            fault = (
                f"is too late for {arm}: censoring leaves under {tuning.LEAST_FOLLOWED:.0%} of "
                f"that arm in view after {name} = {most}"
            )
        raise TooThin(
            f"The horizon, {horizon:.10g}, {fault}. Pass a horizon= of at most {most}, in "
            f"the units of {name}."
        )
    if not any((rows.event & (rows.time < horizon)).any() for rows in arms.values()):
        raise TooThin(
            f"There are no events before the horizon: no row has {status!r} with {name} under "
            f"{horizon:.10g}. Pass a later horizon=, in the units of {name}."
        )


def _followed_until(rows: FollowUp) -> float:
    """The time after which the chance of still being followed is too small; there may be none."""
    times, spells = rows.censoring()
    lost = kaplan_meier(spells)[1:] < tuning.LEAST_FOLLOWED
    return float(times[lost.argmax()]) if lost.any() else math.inf
