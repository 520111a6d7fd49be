"""A censored time becomes an ordinary outcome, whose mean at every x is the restricted mean."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from hte._designs import censoring_checks as checks
from hte._designs import censoring_models as models
from hte._designs.censoring_models import ArmModel, FollowUp
from hte._designs.censoring_transform import EVENT, PseudoValues, carried
from hte._engine.parallel import Parts
from hte._errors import HTEError, counted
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


def default_horizon(sample: Sample) -> float:
    (block,) = sample.rows.parts.items
    return checks.default_horizon(block.y[block.z == arm] for arm in (0, 1))


def uncensored(sample: Sample, horizon: float, chosen: bool) -> Sample:
    """The sample with pseudo-values as its outcome. `chosen` says that the user set the horizon."""
    about, (block,) = sample.about, sample.rows.parts.items
    time, status = block.y, carried(block, EVENT)
    checks.check_values(about, time, status)
    places = [np.flatnonzero(block.z == arm) for arm in (0, 1)]
    horizon = float(horizon)
    arms = [FollowUp.of(time[at], status[at] == 1, block.weights[at], horizon) for at in places]
    checks.check_horizon(about, horizon, dict(zip(_arm_names(about), arms, strict=True)))

    times = models.event_times(np.concatenate([arm.time[arm.event] for arm in arms]))
    fits = [
        models.fit_arm(arm, times, *models.candidates(sample, block, rows))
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
        step = models.steps(arm, times)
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
