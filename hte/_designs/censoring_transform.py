"""Pseudo-values: for any function f of a censored time T, a number a row with the mean of f(T).

Let t_1 < ... < t_K be the times of the events up to the horizon; a row that outlasts them all has
the horizon as its T. Let m_k = E(f(T) | T > t_k), and let G_k be the chance of not being censored
before t_k. A row that was followed through k of those times gets

    m_0  +  Σ over j ≤ k of (m_j - m_(j-1)) / G_j  +  event · (f(t_k) - m_k) / G_k.

Each time that it was seen through is news about f(T), weighted for those who were not there to
give theirs. This is augmented inverse weighting for censoring, summed by parts. It is doubly
robust: its mean is right if G is, whatever m is, and the other way round.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hte._designs.censoring_curves import from_the_end, outlasts
from hte._engine.blocks import Block, Columns
from hte._numerics import tuning

# The rows of `Block.carried`. The event is 1 only up to the horizon.
EVENT, TIME, HISTORY = range(3)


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
