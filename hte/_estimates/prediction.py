"""The predicted effect: the average effect, plus a shrunken sum of functions that averages zero.

1. Take the series test's null model, under the weighting that shows more (`RLearner`).
2. Score every function against what is not yet explained, and shortlist the best.
3. Sum the shortlist's cross-products, and fit it (`posterior`).
4. If that finds new functions, list those near them too (dictionary.py), and go back to 2.

Steps 2 and 3 are one pass over the rows each. A large sample starts from its pilot's fit.
docs/targeting.md gives the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from hte._engine.blocks import BLOCK_ROWS, Block, Columns
from hte._engine.grouped import BootstrapClusters, sum_by
from hte._engine.passes import Rows
from hte._estimates.dictionary import BasisFunction, Dictionary, evaluate_functions
from hte._inference.scores import Score
from hte._inference.study import Study
from hte._methods.null_models import fit_nulls, free_columns
from hte._nuisance.precision import Prediction
from hte._nuisance.propensity import Target
from hte._nuisance.sieve import Sieve
from hte._numerics import tuning
from hte._numerics.regression import gram_matrix
from hte._numerics.resampling import batches

_AT_ONCE = 2**18  # values of functions that are held at a time: a core's cache


class RLearnerTerms(NamedTuple):
    """As score / weight, undivided, since a weight can be zero."""

    score: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class RLearner:
    """Nie and Wager's R-learner, for the effect less the constant that the series test fits.

    For any function f of the compared covariates, Σ f · score has the mean Σ f · weight · (the
    effect less that constant). So the pseudo-outcome score / weight is regressed on f, with those
    weights. With u the null model's residual and ω the precision times any sampling weight:

        over all the covariates    score = ω (z - p) u        weight = ω (z - p)²
        with by=                   score = ω ψ                weight = ω g, for the target's tilt g

    The first is Robinson's regression. In the second, ψ is the doubly robust score of the outcome
    less the constant effect.
    """

    null: Score
    omega: Columns | None  # unless the score holds it
    sieve: Sieve
    free_columns: np.ndarray

    def __call__(self, block: Block) -> RLearnerTerms:
        null, propensity = self.null, self.null.propensity
        if not isinstance(null.form, Target):
            weight = null.factors(block).representer * block.memo(propensity.residuals)
            return RLearnerTerms(null(block)[0], weight)
        omega = 1 if self.omega is None else block.memo(self.omega)
        weight = omega * block.weights * block.memo(null.basis.in_common_support)
        weight = weight * null.form.tilt(propensity, block)
        return RLearnerTerms(omega * null(block)[0], weight)

    def free(self, block: Block) -> np.ndarray:
        """The columns in which the null lets the effect vary: the constant, and the exposure's."""
        return block.memo(self.sieve)[self.free_columns]


def r_learners(study: Study) -> tuple[list[RLearner], Prediction | None]:
    """Under each of the test's weightings; and its predicted outcome, if new rows can have one."""
    family = fit_nulls(study, "constant", None)
    free = free_columns(family.sieve, family.columns, "constant", None)
    nulls = [models.restrict(study.rows, free) for models in family.weightings]
    found = [RLearner(n.score, getattr(n, "omega", None), family.sieve, free) for n in nulls]
    return found, None if family.sieve.exposures.any() else family.baseline


@dataclass(frozen=True, eq=False)
class EffectModel:
    """In the outcome's units. Each row of x is first brought within its `bounds`."""

    level: float
    functions: Sequence[BasisFunction]
    coefficients: np.ndarray
    bounds: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        predicted = np.empty(x.shape[1])
        for rows in batches(len(predicted), BLOCK_ROWS):
            inside = np.clip(x[:, rows], self.bounds[:, :1], self.bounds[:, 1:])
            blank = np.zeros(inside.shape[1])
            block = Block(blank, blank, blank, inside)
            predicted[rows] = self.level + _combined(self.functions, self.coefficients, block)
        return predicted


def _combined(
    functions: Sequence[BasisFunction], coefficients: np.ndarray, block: Block
) -> np.ndarray:
    total = np.zeros(len(block))
    for some in _batches(functions, block):
        total += coefficients[some] @ evaluate_functions(functions[some], block)
    return total


def _batches(functions: Sequence[BasisFunction], block: Block) -> list[slice]:
    return list(batches(len(functions), 1 + _AT_ONCE // max(len(block), 1)))


@dataclass(frozen=True, eq=False)
class _SparseFit:
    functions: Sequence[BasisFunction] = ()
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros(0))
    on_free: np.ndarray | None = None  # what the null's own columns take back
    mean: float = 0.0  # of the functions' sum, over those whom the average effect is about
    found: Sequence[
        BasisFunction
    ] = ()  # the likeliest function of each effect that is probably there
    likely: Sequence[BasisFunction] = ()

    def left(self, learner: RLearner, block: Block) -> np.ndarray:
        """The scores, less what this fit explains."""
        score, weight = block.memo(learner)
        if self.on_free is None:
            return score
        fitted = _combined(self.functions, self.coefficients, block) - self.on_free @ learner.free(
            block
        )
        return score - weight * fitted


def fit_effect(study: Study, average: float | None = None) -> EffectModel:
    """`average` is the doubly robust average effect, if that is already known."""
    (weightings, baseline), sample = r_learners(study), study.sample
    dictionary, pilot, fit = Dictionary(study, baseline), Rows.of(sample.pilot), _SparseFit()
    if priors := dictionary.priors(()):
        screened = {
            each: _log_bayes_factors(study, pilot, each, priors, fit) for each in weightings
        }
        shown = np.array([logsumexp(each) for each in screened.values()])
        shown[0] += np.log(tuning.ODDS_ON_PRECISION)
        chosen = weightings[int(np.argmax(shown))]
        fit = _grown(study, pilot, chosen, dictionary, fit, screened[chosen])
        fit = _grown(study, study.rows, chosen, dictionary, fit) if sample.large else fit
    bounds, scale = sample.x_range.copy(), study.outcome.scale
    bounds[[v.row for v in study.about.compared.variables if v.levels]] = -np.inf, np.inf
    average = average_effect(study) if average is None else average
    return EffectModel(average - scale * fit.mean, fit.functions, scale * fit.coefficients, bounds)


def average_effect(study: Study) -> float:
    score = study.effect_score
    outcome, taken = study.rows.total(lambda block: score(block).sum(axis=1))
    return float(study.outcome.scale * outcome / taken)


def _grown(
    study: Study,
    rows: Rows,
    learner: RLearner,
    dictionary: Dictionary,
    fit: _SparseFit,
    odds: np.ndarray | None = None,
) -> _SparseFit:
    """Steps 2 to 4. `odds` is step 2's first answer, if that is at hand."""
    for _ in range(tuning.GROWTH_ROUNDS):
        before, priors = fit.found, dictionary.priors(fit.found)
        if odds is None:
            odds = _log_bayes_factors(study, rows, learner, priors, fit)
        listed, best = list(priors), np.argsort(-odds.round(6), kind="stable")
        shortlist = [*fit.likely, *(listed[k] for k in best[: tuning.SHAPES_FITTED])]
        fit, odds = _fitted(study, rows, learner, dictionary, shortlist, priors, fit), None
        # Another round of a large sample is two more passes, so it needs a new variable.
        news = _variables_in if rows.whole is None else set
        if news(fit.found) <= news(before):
            break
    return fit


def _variables_in(functions: Sequence[BasisFunction]) -> set[object]:
    return {
        factor.ranks for function in functions for factor in function if factor.ranks is not None
    }


def _log_bayes_factors(
    study: Study, rows: Rows, learner: RLearner, priors: dict[BasisFunction, float], fit: _SparseFit
) -> np.ndarray:
    """ln(prior · likelihood ratio) for adding each function to those found.

    Its score is summed over the `rows`. Its variance need only be rough, so the pilot gives it.
    """
    functions, pilot = list(priors), study.sample.pilot

    def given(block: Block) -> np.ndarray:
        return np.vstack([learner.free(block), evaluate_functions(fit.found, block)])

    def scores(block: Block) -> list[np.ndarray]:
        left = fit.left(learner, block)
        own = [
            evaluate_functions(functions[some], block) @ left for some in _batches(functions, block)
        ]
        return [np.concatenate(own), given(block) @ left]

    own, of_given = rows.total(scores)
    known, weight, noise = given(pilot), pilot.memo(learner).weight, fit.left(learner, pilot) ** 2
    projector = np.linalg.pinv((known * weight) @ known.T, hermitian=True) @ (known * weight)
    variances = np.empty(len(functions))
    for some in _batches(functions, pilot):
        f = evaluate_functions(functions[some], pilot)
        slopes, whole = f @ projector.T, (f * f) @ noise
        own[some] -= slopes @ of_given
        net = (f - slopes @ known) ** 2 @ noise
        variances[some] = np.where(net > 1e-9 * whole, net, np.inf)
    z = own / np.sqrt(variances * sum(rows.sizes) / len(pilot))
    return np.logaddexp.reduce(log_posterior_odds(z, np.array(list(priors.values()))), axis=0)


class _CrossProducts(NamedTuple):
    """Of the null's free columns, then the functions."""

    gram: np.ndarray
    scores: np.ndarray
    by_group: np.ndarray  # the scores that the last fit leaves
    totals: np.ndarray  # over those whom the average effect is about


def _cross_products(
    learner: RLearner,
    functions: list[BasisFunction],
    fit: _SparseFit,
    groups: BootstrapClusters,
    average: Score,
    block: Block,
) -> _CrossProducts:
    f, (score, weight) = (
        np.vstack([learner.free(block), evaluate_functions(functions, block)]),
        block.memo(learner),
    )
    by_group = sum_by(block.memo(groups), groups.count, f.T, fit.left(learner, block))
    people = average.factors(block).target
    scores, totals = f @ score, f @ people
    f *= np.sqrt(weight)
    return _CrossProducts(gram_matrix(f), scores, by_group, totals)


def _fitted(
    study: Study,
    rows: Rows,
    learner: RLearner,
    dictionary: Dictionary,
    shortlist: list[BasisFunction],
    priors: dict[BasisFunction, float],
    last: _SparseFit,
) -> _SparseFit:
    curves = dictionary.curves(last.found)
    functions = list(
        dict.fromkeys([*shortlist, *dictionary.slopes, *(s for c in curves for s in c)])
    )
    sums = rows.total(
        partial(_cross_products, learner, functions, last, study.groups(), study.effect_score)
    )

    free = len(learner.free_columns)
    on_free = np.linalg.lstsq(sums.gram[:free, :free], sums.gram[:free, free:], rcond=None)[0]
    net = np.vstack([-on_free, np.eye(len(functions))])  # each function, net of the free columns
    gram, variances = net.T @ sums.gram @ net, np.sum((sums.by_group @ net) ** 2, axis=0)
    at = np.flatnonzero(np.diag(gram) > 1e-9 * np.diag(sums.gram)[free:])
    if not len(at) or not variances[at].any():
        return _SparseFit()
    functions, net, gram = [functions[k] for k in at], net[:, at], gram[np.ix_(at, at)]
    # A small corner that missed the outcome's long tail would look too precise.
    noise = variances[at] / np.diag(gram)
    variances = np.diag(gram) * np.maximum(noise, tuning.NOISE_FLOOR * np.median(noise[noise > 0]))

    place = {function: k for k, function in enumerate(functions)}
    ridges = [_ridge(place, dictionary.slopes, 0), *(_ridge(place, c, 1) for c in curves)]
    least = min(priors.values())  # for a column that is listed only as part of a ridge
    prior = np.array([priors.get(function, least) for function in functions])
    found = posterior(gram, sums.scores @ net, variances, prior, ridges)
    beta, present = found.coefficients, found.chances.sum(axis=1) > tuning.FOUND_CHANCE
    used = np.flatnonzero(np.abs(beta) * np.diag(gram) > tuning.NEGLIGIBLE * np.sqrt(variances))
    return _SparseFit(
        [functions[k] for k in used],
        beta[used],
        on_free[:, at[used]] @ beta[used],
        sums.totals[free + at[used]] @ beta[used] / sums.totals[0],
        list(dict.fromkeys(functions[k] for k in found.chances[present].argmax(axis=1))),
        [functions[k] for k in np.flatnonzero(found.chances.max(axis=0) > tuning.KEPT_CHANCE)],
    )


def _log_likelihood_ratio(squares: np.ndarray, g: np.ndarray) -> np.ndarray:
    """ln of the likelihood ratio of z², were γ normal with variance g.

    Its mean given z would then be z g / (1 + g).
    """
    return (squares * (g / (1 + g)) - np.log1p(g)) / 2


def log_posterior_odds(z: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Sizes by columns: ln(prior · likelihood ratio), each size being equally likely."""
    sizes = np.array(tuning.EFFECT_SIZES)[:, None]
    return np.log(prior / len(sizes)) + _log_likelihood_ratio(z * z, sizes)


class _Component(NamedTuple):
    """One part of the sum, given the scores that the others leave."""

    gamma: np.ndarray  # its posterior mean
    log_factor: float  # ln of its Bayes factor against no effect
    chances: np.ndarray  # of each column, for a single effect


def _chances(logs: np.ndarray, odds_on_none: float) -> tuple[np.ndarray, float]:
    """In proportion to exp(logs), with the rest going to no effect; and ln of the Bayes factor."""
    top = max(logs.max(), 0)
    odds = np.exp(logs - top)
    total = odds.sum() + odds_on_none * np.exp(-top)
    return odds / total, top + float(np.log(total / (1 + odds_on_none)))


class _SingleEffect:
    """At most one column has an effect. The prior odds on none grow with its place k."""

    def __init__(self, prior: np.ndarray, k: int) -> None:
        sizes = np.array(tuning.EFFECT_SIZES)
        self._at_zero, self._kept = log_posterior_odds(0 * prior, prior), sizes / (1 + sizes)
        self._odds = k * tuning.ODDS_ON_NO_EFFECT

    def __call__(self, z: np.ndarray) -> _Component:
        logs = self._at_zero + self._kept[:, None] * (z * z / 2)
        chances, log_factor = _chances(logs, self._odds)
        return _Component(z * (self._kept @ chances), log_factor, chances.sum(axis=0))


@dataclass(frozen=True)
class Ridge:
    """Columns whose γ are all normal, with standard deviations in proportion to `spread`."""

    at: np.ndarray
    spread: np.ndarray


def _ridge(
    place: dict[BasisFunction, int], functions: Sequence[BasisFunction], decay: float
) -> Ridge:
    """The k-th function's prior standard deviation falls as k to the power `decay`."""
    kept = [(place[function], k) for k, function in enumerate(functions, 1) if function in place]
    at, k = np.array(kept, dtype=np.intp).reshape(-1, 2).T
    return Ridge(at, (1 / k) ** decay)


class _RidgeEffect:
    """With z = M γ + noise turned so that its noise, and its signal, are uncorrelated."""

    def __init__(self, ridge: Ridge, means: np.ndarray, correlations: np.ndarray) -> None:
        self._at, among = ridge.at, np.ix_(ridge.at, ridge.at)
        values, axes = np.linalg.eigh(correlations[among])
        whitener = (axes[:, values > 1e-8] / np.sqrt(values[values > 1e-8])).T
        spread = ridge.spread / np.linalg.norm(ridge.spread)
        left, signal, right = np.linalg.svd(whitener @ means[among] * spread, full_matrices=False)
        self._turn, self._back = left.T @ whitener, spread[:, None] * right.T
        sizes = np.array(tuning.EFFECT_SIZES)[:, None]
        self._g = sizes * signal**2
        self._gain = sizes * signal / (1 + self._g)

    def __call__(self, z: np.ndarray) -> _Component:
        turned, gamma = self._turn @ z[self._at], np.zeros(len(z))
        logs = _log_likelihood_ratio(turned**2, self._g).sum(axis=1) - np.log(len(self._g))
        chances, log_factor = _chances(logs, tuning.ODDS_ON_NO_RIDGE)
        gamma[self._at] = self._back @ (chances @ self._gain * turned)
        return _Component(gamma, log_factor, np.zeros(len(z)))


@dataclass(frozen=True)
class Posterior:
    coefficients: np.ndarray  # the mean of β
    chances: np.ndarray  # both fits' parts by columns: that the part is that column's single effect


def posterior(
    gram: np.ndarray,
    scores: np.ndarray,
    variances: np.ndarray,
    prior: np.ndarray,
    ridges: Sequence[Ridge],
) -> Posterior:
    """A sum of single effects (Wang, Sarkar, Carbonetto and Stephens, 2020), and of ridge fits.

    Columns have the cross-products G, and the scores b = G β + noise, whose variances are V. So
    z = b / √V is a column's t ratio, and γ = β G / √V is its coefficient in standard errors.

    Each part of the sum is refitted in turn to the scores that the other parts leave. Whichever
    goes first can keep a signal that another would fit better. So the sum is fitted with the single
    effects first, and with the ridges first, and the two fits are averaged by their Bayes factors.
    """
    errors, lengths = np.sqrt(variances), np.sqrt(np.diag(gram))
    unit = errors / lengths**2  # β for γ = 1
    means = gram * unit / errors[:, None]  # M: the mean of z is M γ
    alternatives = [_SingleEffect(prior, k + 1) for k in range(tuning.SINGLE_EFFECTS)]
    correlations = gram / np.outer(lengths, lengths)
    ridged = [_RidgeEffect(each, means, correlations) for each in ridges if len(each.at)]
    orders: list[list[_SingleEffect | _RidgeEffect]] = [
        [*alternatives, *ridged],
        [*ridged, *alternatives],
    ]
    fits = [_backfitted(order, scores / errors, means) for order in orders]
    weights = softmax([_lower_bound(parts, means) for parts in fits])
    gamma = weights @ [sum(part.gamma for part in parts) for parts in fits]
    return Posterior(unit * gamma, np.array([part.chances for parts in fits for part in parts]))


def _backfitted(
    effects: Sequence[_SingleEffect | _RidgeEffect], z: np.ndarray, means: np.ndarray
) -> list[_Component]:
    parts, explained = list[_Component](), np.zeros((len(effects), len(z)))
    for _ in range(tuning.SWEEPS):
        before, parts, left = explained.copy(), [], z - explained.sum(axis=0)
        for effect, own in zip(effects, explained, strict=True):
            left += own
            parts.append(effect(left))
            own[:] = means @ parts[-1].gamma
            left -= own
        if np.abs(explained - before).max() < tuning.SETTLED:
            break
    return parts


def _lower_bound(parts: Sequence[_Component], means: np.ndarray) -> float:
    """On ln of the whole sum's Bayes factor: the parts' own, plus γ' M γ for each pair of them."""
    gammas = np.array([part.gamma for part in parts])
    overlaps = gammas @ means @ gammas.T
    return float(sum(part.log_factor for part in parts) + (overlaps.sum() - overlaps.trace()) / 2)
