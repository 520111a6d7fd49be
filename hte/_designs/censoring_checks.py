"""Which times, events and horizons can be analysed, and the default horizon."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from hte._designs.censoring_curves import kaplan_meier
from hte._designs.censoring_models import FollowUp
from hte._errors import DataError, TooThin, counted
from hte._input.sample import Metadata
from hte._numerics import tuning


def check_values(about: Metadata, time: np.ndarray, event: np.ndarray) -> None:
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


def check_horizon(about: Metadata, horizon: float, arms: Mapping[str, FollowUp]) -> None:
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
