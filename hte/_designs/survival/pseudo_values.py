"""Pseudo-values: for any function f of a censored time T, a number a row with the mean of f(T).

Let t_1 < ... < t_K be the times of the events up to the horizon; a row that outlasts them all has
the horizon as its T. Let m_k = E(f(T) | T > t_k), and let G_k be the chance of not being censored
before t_k. A row that was followed through k of those times gets

    m_0  +  Σ over j ≤ k of (m_j - m_(j-1)) / G_j  +  event · (f(t_k) - m_k) / G_k.

Each time that it was seen through is news about f(T), weighted for those who were not there to
give theirs. This is augmented inverse weighting for censoring, summed by parts. It is doubly
robust: its mean is right if G is, whatever m is, and the other way round.

G and m are fitted in each arm. Both come from Kaplan and Meier's curves, unless something predicts
censoring. Then censoring follows the Cox model in `censoring`, and the event follows a Cox model
of that model's index. So both depend on one number a row, which is rounded to one of a few
classes: no table is rows by times.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hte._designs.survival.hazards import (
    Spells,
    censoring_spells,
    cumulative_hazard,
    event_spells,
    fit_cox,
    from_the_end,
    outlasts,
)
from hte._engine.blocks import Block, Columns
from hte._errors import Note, counted
from hte._numerics import tuning

# The rows of `Block.carried`. The event is 1 only up to the horizon.
EVENT, TIME, HISTORY, UNFOLLOWED = range(4)
# Rows were not followed to the horizon if this share of their restricted mean's range is unseen:
# their survival when follow-up ends, times the share of the horizon that is then still to run.
MUCH_UNSEEN = 0.15
FEW_EVENTS = 10  # in an arm: the usual rule for a survival curve


@dataclass(frozen=True, eq=False)
class RiskClass:
    """Rows of one arm that share G and m, and the distinct histories that they had."""

    event_hazard: np.ndarray  # the arm's, cumulated after 0, 1, ..., K times
    event_risk: float
    censoring_hazard: np.ndarray
    censoring_risk: float
    step: np.ndarray  # each history's k
    event: np.ndarray

    def pseudo_values(self, f: np.ndarray) -> np.ndarray:
        """Functions by histories, given the functions at t_1, ..., t_K and the horizon."""
        survival = outlasts(self.event_hazard, self.event_risk)
        chances = np.append(-np.diff(survival), survival[-1])
        m = from_the_end(f * chances) / survival
        followed = outlasts(self.censoring_hazard, self.censoring_risk)[:-1]
        inverse = 1 / np.maximum(followed, tuning.LEAST_FOLLOWED)
        news = np.cumsum(np.hstack([m[:, :1], np.diff(m) * inverse]), axis=1)
        values, k = news[:, self.step], self.step[self.event]
        values[:, self.event] += (f[:, k - 1] - m[:, k]) * inverse[k - 1]
        return values

    def unseen(self, times: np.ndarray, horizon: float) -> float:
        """As in `MUCH_UNSEEN`. Follow-up ends when the chance of it falls below the least."""
        ended = outlasts(self.censoring_hazard, self.censoring_risk)[:-1] < tuning.LEAST_FOLLOWED
        k = int(ended.argmax())
        survival = outlasts(self.event_hazard, self.event_risk)[k]
        return float(ended[k] * survival * (1 - times[k] / horizon))


@dataclass(frozen=True, eq=False)
class ByHistory:
    """Responses that are looked up by each row's history."""

    table: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        return self.table.take(carried(block, HISTORY).astype(np.intp), axis=1)


def carried(block: Block, row: int) -> np.ndarray:
    assert block.carried is not None
    return block.carried[row]


@dataclass(frozen=True, eq=False)
class PseudoValues:
    """The `PseudoOutcome` of a censored sample. Histories are numbered class after class."""

    times: np.ndarray  # t_1, ..., t_K
    counts: np.ndarray  # the rows with an event at each, then those with none
    horizon: float
    classes: Sequence[RiskClass]

    def table(self, f: np.ndarray) -> np.ndarray:
        return np.hstack([each.pseudo_values(f) for each in self.classes])

    def restricted_times(self) -> np.ndarray:
        """Of min(T, horizon), by history."""
        return self.table(np.append(self.times, self.horizon)[None])[0]

    def responses(self, function: Callable[[np.ndarray], np.ndarray]) -> Columns:
        # A row without an event is just past the horizon, and so outlasts an event at it.
        values = np.append(self.times, np.nextafter(self.horizon, np.inf))
        return ByHistory(self.table(function(values)))

    def thresholds(self, count: int, order: int, upper: bool) -> np.ndarray:
        """Times that are about 1 / `count` of the rows apart, as any outcome's thresholds are."""
        at = self.spaced(math.ceil(count * self.counts[:-1].sum() / self.counts.sum()))
        if order == 1:
            return at
        inner = at[(at > self.times[0]) & (at < self.horizon)]
        return np.append(0.0, inner) if upper else np.append(inner, self.horizon)

    def spaced(self, count: int) -> np.ndarray:
        """At most `count` times, with equal numbers of events between them.

        The last event's is among them, unless nobody outlasts it.
        """
        events = np.cumsum(self.counts[: -1 if self.counts[-1] else -2])
        wanted = -(-events[-1] * np.arange(1, count + 1) // count)
        return self.times[np.unique(np.searchsorted(events, wanted))]

    def events(self, block: Block) -> np.ndarray:
        return carried(block, EVENT) == 1

    def unfollowed(self, block: Block) -> np.ndarray:
        return carried(block, UNFOLLOWED) == 1

    def warnings(self, assignment: str, fewest: int, expected: float) -> Iterator[Note]:
        if fewest < FEW_EVENTS:
            yield Note(
                "few events",
                f"Few events: one arm of {assignment} has {fewest} up to the horizon. With under "
                f"{FEW_EVENTS}, p-values and intervals are rough, however many rows there are; a "
                "later horizon= may take in more.",
            )

    def refusal(self, seen: int) -> str:
        return (
            f"the smaller arm has {counted(seen, 'event')} up to the horizon, too few to estimate "
            "its variance; try a later horizon="
        )


# The models of each arm.


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Some rows' times, cut at the horizon. A row that reached it has no event and no censoring."""

    time: np.ndarray
    event: np.ndarray
    censored: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, event: np.ndarray, w: np.ndarray, horizon: float) -> "FollowUp":
        cut = np.minimum(time, horizon)
        return cls(cut, event & (time <= horizon), ~event & (time < horizon), w / w.mean())

    def events(self) -> Spells:
        """The spells until the event, with a step for each distinct time."""
        times, step = np.unique(self.time, return_inverse=True)
        return event_spells(step + 1, self.event, self.weights, len(times))

    def censoring(self) -> tuple[np.ndarray, Spells]:
        """The distinct times, and the spells until censoring with a step for each of them."""
        times, step = np.unique(self.time, return_inverse=True)
        return times, censoring_spells(
            step + 1, self.event, self.censored, self.weights, len(times)
        )


@dataclass(frozen=True, eq=False)
class ArmModel:
    classes: list[RiskClass]
    history: np.ndarray  # each row's, numbered class after class
    member: np.ndarray  # each row's class


def event_times(time: np.ndarray) -> np.ndarray:
    """The distinct times or, of very many, some that are evenly spaced in rank."""
    times = np.unique(time)
    kept = np.linspace(0, len(times) - 1, min(len(times), tuning.MOST_TIMES))
    return times[kept.round().astype(np.intp)]


def steps_followed(rows: FollowUp, times: np.ndarray) -> np.ndarray:
    """How many of `times` each row was followed through. An event goes to the nearest of them."""
    step = np.searchsorted(times, rows.time, side="right")
    step[rows.event] = 1 + np.searchsorted((times[:-1] + times[1:]) / 2, rows.time[rows.event])
    return step


def fit_arm(rows: FollowUp, times: np.ndarray, censoring_index: np.ndarray) -> ArmModel:
    """G and m, given each row's log relative risk of censoring."""
    member, index = _classes(censoring_index)
    step = steps_followed(rows, times)
    until_event = event_spells(step, rows.event, rows.weights, len(times))
    until_lost = censoring_spells(step, rows.event, rows.censored, rows.weights, len(times))
    slope = fit_cox(until_event, index[member][None]).coefficients[0] if len(index) > 1 else 0.0
    event_risk, censoring_risk = np.exp(slope * index), np.exp(index)
    event_hazard = cumulative_hazard(until_event, event_risk[member])
    censoring_hazard = cumulative_hazard(until_lost, censoring_risk[member])

    shape = (len(index), len(times) + 1, 2)
    codes = np.ravel_multi_index((member, step, rows.event), shape)
    distinct, history = np.unique(codes, return_inverse=True)
    of, at, event = np.unravel_index(distinct, shape)
    classes = [
        RiskClass(event_hazard, own, censoring_hazard, lost, at[of == c], event[of == c] == 1)
        for c, (own, lost) in enumerate(zip(event_risk, censoring_risk, strict=True))
    ]
    return ArmModel(classes, history, member)


def _classes(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's class and each class's mean index: a class a value, or else equal parts."""
    values, member, counts = np.unique(index.round(9), return_inverse=True, return_counts=True)
    if len(values) > tuning.RISK_CLASSES:
        middles = (np.cumsum(counts) - counts / 2) / len(index)
        member = np.unique(np.floor(middles * tuning.RISK_CLASSES), return_inverse=True)[1][member]
    return member, np.bincount(member, index) / np.bincount(member)
