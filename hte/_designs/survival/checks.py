"""Which times, events and horizons can be analysed, and when follow-up is too short to trust."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from hte._designs.survival.censoring import CensoringModel
from hte._designs.survival.hazards import kaplan_meier
from hte._designs.survival.pseudo_values import EVENT, MUCH_UNSEEN, FollowUp, carried
from hte._engine.blocks import Block
from hte._errors import DataError, HTEError, Note, TooThin, counted
from hte._input.formula.names import typed
from hte._input.frames.columns import plain
from hte._input.frames.kinds import FEW_LEVELS, which_event
from hte._input.frames.tables import take_rows
from hte._input.ranks import Span
from hte._input.rows import Frame, clearly_uneven
from hte._input.sample import Metadata, Sample
from hte._input.terms.evaluate import missing_in
from hte._numerics import tuning
from hte._report import words

SAME_TIME = np.sqrt(np.finfo(float).eps)  # times this share of their mean apart are one, as in R
MANY_UNFOLLOWED = 0.05  # of an arm
FEWEST_IN_A_LEVEL = 3  # rows of one arm; with fewer there is no interval to distrust
MANY_BLANK = 0.05  # of the rows
# Names that suggest 1 for a censored time: CNSR, PFS_CNSR, isCensored, alive; not uncensored.
_CENSORING_FLAG = re.compile(r"(?i)cnsr|(?<!un)(?<!non)(?<!not)(?<!no[nt][_. ])(censor|alive)")


def arm_names(about: Metadata) -> list[str]:
    """The untreated arm's, then the treated arm's."""
    labels = (0, 1) if "instrument" in about.names else about.labels[::-1]
    return [f"{about.assignment} = {label}" for label in labels]


# Times and events


def check_gaps(frame: Frame) -> Iterator[Note]:
    """A time that is blank because the event has not come is censored, and must not be dropped."""
    roles, reads, (part,) = frame.roles, frame.reader.reads, frame.parts.items
    if not any(frame.gaps[key] for key in reads["outcome"] + reads["event"]):
        return
    timeless, unknown = (missing_in(reads[role], part) for role in ("outcome", "event"))
    event = np.full(frame.rows, np.nan)
    with suppress(HTEError):  # raised again when the sample is read
        known = take_rows(part, ~unknown)
        event[~unknown] = frame.reader.evaluate.numbers(roles.single["event"], known)
    groups = [(event == value) & ~missing_in(reads["treatment"], part) for value in (0, 1)]
    lost, sizes = [int((g & timeless).sum()) for g in groups], [int(g.sum()) for g in groups]
    unknown &= ~missing_in(reads["treatment"], part)
    name, status = roles.label("outcome"), roles.label("event")
    remedy = (
        "Dropping them would bias every result. A row without the event needs the last time at "
        "which it was seen, and an event of 0: fill those in."
    )
    if sizes[1] and not sizes[0] and unknown.sum() > MANY_BLANK * frame.rows:
        raise DataError(
            f"{status!r} is missing in {counted(int(unknown.sum()))} and marks the event in all "
            f"the others, so the blank rows seem to be the censored ones. {remedy} If their fate "
            "really is unknown, remove them first."
        )
    shares = np.divide(lost, np.maximum(sizes, 1))
    blank = (
        f"{name!r} is missing in {lost[0]:,} of {counted(sizes[0], 'censored row')}, and in "
        f"{lost[1]:,} of {sizes[1]:,} with the event."
    )
    if abs(shares[0] - shares[1]) > 0.5 and all(sizes):
        raise DataError(f"{blank} {remedy if shares[0] > shares[1] else _TWO_COLUMNS}")
    if clearly_uneven(lost, sizes):
        yield Note(
            "blank times", f"{blank} Dropping them biases the survival curves: fill them in."
        )


_TWO_COLUMNS = (
    "Put the times of the events and the last times seen in one column, as with "
    "data.event_time.fillna(data.last_seen)."
)


def tied(time: np.ndarray, horizon: float) -> np.ndarray:
    """Times that differ only by rounding, as exit less entry can, become one.

    That one is the least of them, as in R's survfit, or else the horizon if it is among them.
    """
    values, place = np.unique(np.append(time, horizon), return_inverse=True)
    starts = np.diff(values, prepend=-np.inf) > SAME_TIME * np.abs(np.minimum(time, horizon)).mean()
    group, merged = np.cumsum(starts)[place] - 1, values[starts]
    merged[group[-1]] = horizon
    return merged[group[:-1]]


def coding_warnings(about: Metadata) -> Iterator[Note]:
    name, status = about.names["outcome"], about.names["event"]
    if re.fullmatch(r"[\w. ]+", status) and _CENSORING_FLAG.search(status):
        flag = typed(status)
        yield Note(
            "event coding",
            f"{status} = 1 was taken for the event. If it marks a censored time, as its name "
            f"suggests, write Surv({name}, {flag} == 0); if not, Surv({name}, {flag} == 1).",
        )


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
    code = status if re.fullmatch(r"[\w.]+", status) else f"({status})"
    advice = f"{start} {which_event(name, code, [plain(value) for value in values])}"
    if re.fullmatch(r"(?i)\w*cnsr\w*", status):
        return f"{advice} In a trial's ADaM tables the event is 0: Surv({name}, {status} == 0)."
    if len(values) <= 2:
        return advice
    return (
        f"{advice} If these are several causes, to leave one out describes a world without it; "
        "competing risks are not supported."
    )


# The horizon


def default_horizon(sample: Sample) -> float:
    """The longest time to which a tenth of every arm was followed."""
    (block,) = sample.rows.parts.items
    return min(
        float(np.sort(time)[-math.ceil(round(tuning.AT_RISK_SHARE * len(time), 6))])
        for time in (block.y[block.z == arm] for arm in (0, 1))
    )


def check_horizon(about: Metadata, horizon: float, both: Sequence[FollowUp]) -> None:
    """Every arm needs a fair chance of being followed to the horizon, and someone an event.

    An arm whose curve has reached zero is known from then on, so it sets no limit.
    """
    arms = dict(zip(arm_names(about), both, strict=True))
    name, status = about.names["outcome"], about.names["event"]
    limits = {arm: _followed_until(rows) for arm, rows in arms.items()}
    longest = {arm: float(rows.time.max()) for arm, rows in arms.items()}
    arm = min(limits, key=limits.__getitem__)
    if horizon > limits[arm]:
        most = np.format_float_positional(
            limits[arm], trim="-"
        )  # in full, so that it can be passed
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


# Rows whose later survival was never seen


def short_follow_up(
    sample: Sample,
    block: Block,
    horizon: float,
    unseen: np.ndarray,
    models: Sequence[CensoringModel],
) -> tuple[np.ndarray, list[Note]]:
    """Which rows were not followed to the horizon, and the warnings that say so.

    `unseen` is each row's share by the censoring model: see `MUCH_UNSEEN`. A level of a variable
    is also judged by its own curve, since it may be too small for the model to notice.
    """
    by_model, by_level = unseen > MUCH_UNSEEN, np.zeros(len(block), dtype=bool)
    ends: dict[str, float] = {}
    for label, rows, last in _short_levels(sample, block, horizon):
        by_level[rows], ends[label] = True, min(last, ends.get(label, last))
    texts = []
    if ends:
        time = sample.about.names["outcome"]
        texts.append(
            f"in one arm or both, nobody with {words.few(list(ends))} was followed to the horizon, "
            "so no restricted mean is known there, and the average and the tests extrapolate. "
            f"Pass an earlier horizon= (follow-up ends at {time} = {min(ends.values()):.6g}), or "
            "leave those rows out."
        )
    for z, (arm, model) in enumerate(zip(arm_names(sample.about), models, strict=True)):
        count = int(np.count_nonzero(by_model & ~by_level & (block.z == z)))
        if model.predictors and count > MANY_UNFOLLOWED * sample.arm_rows[z]:
            texts.append(
                f"given their {' and '.join(model.predictors)}, {counted(count)} with {arm} had "
                f"under a {tuning.LEAST_FOLLOWED:.0%} chance of being followed to the horizon, so "
                "their later survival is extrapolated. Pass an earlier horizon=."
            )
    notes = [Note("short follow-up", f"Short follow-up: {text}") for text in texts]
    return by_model | by_level, notes


def _short_levels(
    sample: Sample, block: Block, horizon: float
) -> Iterator[tuple[str, np.ndarray, float]]:
    """The label, one arm's rows and the last time, of each level whose curve stops short."""
    for ranks in dict.fromkeys(sample.covariate_ranks + sample.subgroup_ranks):
        if ranks.variable.levels is None and len(ranks) > FEW_LEVELS:
            continue
        cell, last = 2 * ranks(block) + block.z, np.zeros(2 * len(ranks))
        np.maximum.at(last, cell, block.y)
        enough = np.bincount(cell, minlength=len(last)) >= FEWEST_IN_A_LEVEL
        for each in np.flatnonzero(enough & (last < horizon)).tolist():
            own = block.take(rows := np.flatnonzero(cell == each))
            events = FollowUp.of(own.y, carried(own, EVENT) == 1, own.weights, horizon).events()
            if kaplan_meier(events)[-1] * (1 - last[each] / horizon) > MUCH_UNSEEN:
                yield Span(ranks, each // 2, each // 2 + 1).label, rows, float(last[each])


def strata_warnings(about: Metadata, models: Sequence[CensoringModel]) -> Iterator[Note]:
    if any(model.rough for model in models):
        yield Note(
            "censoring by small strata",
            f"Both censoring and the event depend on {about.names['strata']}, whose groups are "
            "too small to model one by one. That is only partly allowed for, so the estimates may "
            "be biased. Add covariates that describe the groups, or pass an earlier horizon=.",
        )
