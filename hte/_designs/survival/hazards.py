"""Hazards: Kaplan and Meier's curve, and Cox's model with Efron's rule for ties.

Time runs in whole steps. A row is at risk up to and including its `last` step, at which it either
`ends`, by the thing that is being counted, or just leaves.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from hte._numerics import tuning
from hte._numerics.regression import weighted_gram

# A cumulative hazard this large leaves no survivors, yet ratios of its curve stay defined.
CERTAIN = 600.0
MOST_ITERATIONS = 50
CONVERGED = 1e-9  # the gain in log likelihood that one more step would bring, doubled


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


# Cox's model, and a choice of its columns.


@dataclass(frozen=True, eq=False)
class Cox:
    """The partial likelihood at some coefficients, with its first two derivatives."""

    coefficients: np.ndarray
    index: np.ndarray  # each row's log relative risk
    expected: np.ndarray  # each row's cumulative hazard while it was at risk
    likelihood: float
    score: np.ndarray
    information: np.ndarray


def fit_cox(spells: Spells, x: np.ndarray, ridge: float = tuning.COX_RIDGE) -> Cox:
    """Newton's method, halving a step that does not raise the likelihood. `x` is terms by rows."""
    fit = _at(spells, x, np.zeros(len(x)), ridge)
    for _ in range(MOST_ITERATIONS):
        step = np.linalg.solve(fit.information, fit.score)
        while fit.score @ step > CONVERGED:
            tried = _at(spells, x, fit.coefficients + step, ridge)
            if tried.likelihood > fit.likelihood:
                fit = tried
                break
            step /= 2
        else:
            break
    return fit


def _at(spells: Spells, x: np.ndarray, coefficients: np.ndarray, ridge: float) -> Cox:
    """The j-th of d rows that end together faces those that outlast them, and j / d of the d."""
    counts = np.bincount(spells.last[spells.ends], minlength=spells.steps)
    step = np.repeat(np.arange(spells.steps), counts)
    share = (np.cumsum(counts)[step] - np.arange(len(step))) / counts[step]
    weight = spells.by_step(spells.ends)[step] / counts[step]

    def faced(values: np.ndarray) -> np.ndarray:
        return spells.outlasting(values)[step] + share * spells.by_step(values * spells.ends)[step]

    index = coefficients @ x
    shifted = np.maximum(index - index.max(), -300)  # so that no sum overflows or vanishes
    risk = np.exp(shifted)
    total = faced(risk)
    means = np.array([faced(risk * column) / total for column in x]).reshape(len(x), len(step))
    hazard = np.cumsum(np.bincount(step, weight / total, spells.steps))
    spared = np.bincount(step, weight * (1 - share) / total, spells.steps)
    expected = risk * (hazard[spells.last] - spells.ends * spared[spells.last])
    likelihood = (spells.weights * spells.ends) @ shifted - weight @ np.log(total)
    information = (x * spells.weights * expected) @ x.T - (means * weight) @ means.T
    return Cox(
        coefficients,
        index,
        expected,
        float(likelihood - ridge * coefficients @ coefficients / 2),
        x @ (spells.weights * (spells.ends - expected)) - ridge * coefficients,
        information + ridge * np.eye(len(x)),
    )


def bar(tests: int) -> float:
    """What the largest of so many score statistics must exceed, by Bonferroni's rule."""
    return float(chdtri(1, tuning.CENSORING_LEVEL / max(tests, 1)))


def select_cox(spells: Spells, x: np.ndarray, last: int = 0) -> tuple[list[int], Cox]:
    """Add the column with the largest score statistic, while it passes Bonferroni's bar.

    The columns must be standardised. One is allowed for every few rows that end. The `last` few
    are tried after the others, in a round of their own, and so face a lower bar.
    """
    chosen: list[int] = []
    fit = fit_cox(spells, x[:0])
    room = min(int(spells.ends.sum()) // tuning.ROWS_A_TERM, tuning.MOST_CHOSEN)
    for start, end in ((0, len(x) - last), (len(x) - last, len(x))):
        for _ in range(min(room, end - start)):
            statistics = score_statistics(spells, x[start:end], x[chosen], fit.expected)
            if statistics.max() <= bar(end - start):
                break
            chosen.append(start + int(statistics.argmax()))
            fit = fit_cox(spells, x[chosen])
    return chosen, fit


def score_statistics(
    spells: Spells, x: np.ndarray, chosen: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """(Σ w f (ends - expected))² / Σ w² f² expected, for each column f net of the `chosen` ones.

    The variance is a Poisson count's, which errs on the large side.
    """
    weights, known = spells.weights, np.vstack([np.ones(len(expected)), chosen])
    weighted, variance = known * weights * expected, weights**2 * expected
    gram = weighted_gram(known, weights * expected)
    slopes = np.linalg.lstsq(gram, weighted @ x.T, rcond=None)[0]
    residuals, statistics = weights * (spells.ends - expected), np.zeros(len(x))
    for j, column in enumerate(x):
        net = column - slopes[:, j] @ known
        if (spread := variance @ net**2) > 1e-8 * variance.sum():
            statistics[j] = (residuals @ net) ** 2 / spread
    return statistics
