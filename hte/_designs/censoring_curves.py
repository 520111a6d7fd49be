"""Kaplan and Meier's curve, and its form for rows whose hazards are in proportion.

Time runs in whole steps. A row is at risk up to and including its `last` step, at which it either
`ends`, by the thing that is being counted, or just leaves.
"""

from dataclasses import dataclass

import numpy as np

# A cumulative hazard this large leaves no survivors, yet ratios of its curve stay defined.
CERTAIN = 600.0


@dataclass(frozen=True, eq=False)
class Spells:
    last: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    steps: int

    def by_step(self, values: np.ndarray) -> np.ndarray:
        """The weighted sum of `values` over the rows whose last step each one is."""
        return np.bincount(self.last, self.weights * values, self.steps)

    def outlasting(self, values: np.ndarray) -> np.ndarray:
        """The same over the rows that are at risk at each step, and do not end there."""
        later = from_the_end(self.by_step(values))[1:]
        return np.append(later, 0) + self.by_step(values * ~self.ends)


def from_the_end(values: np.ndarray) -> np.ndarray:
    """Each place's value plus all the later ones."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def event_spells(step: np.ndarray, event: np.ndarray, weights: np.ndarray, steps: int) -> Spells:
    """Steps are numbered from 1; a row at step 0 left before the first."""
    return Spells(step, event, weights, steps + 1)


def censoring_spells(
    step: np.ndarray, event: np.ndarray, censored: np.ndarray, weights: np.ndarray, steps: int
) -> Spells:
    """At a tie events come first, so a row cannot be censored at the step of its event."""
    return Spells(step - event, censored, weights, steps + 1)


def cumulative_hazard(spells: Spells, risk: np.ndarray) -> np.ndarray:
    """Λ after each step, such that a row of relative `risk` r outlasts it with chance exp(-r Λ).

    Let d rows end at a step, with risks that sum to D, and let the risks of those that outlast it
    sum to R. The step adds ∫ d / (R + u D) du over 0 < u < 1, which is (d / D) ln(1 + D / R): the
    tied rows leave evenly, as in Efron's rule. With equal risks, exp(-Λ) is Kaplan and Meier's.
    """
    count, ending = spells.by_step(spells.ends), spells.by_step(risk * spells.ends)
    with np.errstate(divide="ignore", invalid="ignore"):
        added = count / ending * np.log1p(ending / spells.outlasting(risk))
    return np.cumsum(np.where(count > 0, added, 0))


def outlasts(hazard: np.ndarray, risk: float = 1.0) -> np.ndarray:
    return np.exp(-np.minimum(risk * hazard, CERTAIN))


def kaplan_meier(spells: Spells) -> np.ndarray:
    """The chance of outlasting each step."""
    return outlasts(cumulative_hazard(spells, np.ones(len(spells.last))))
