"""The predicted effect: the average effect, plus a shrunken sum of functions that averages zero.

1. Take the series test's null model, under the weighting that shows more (`RLearner`).
2. Score every function against what is not yet explained, and shortlist the best.
3. Sum the shortlist's cross-products, and fit it (posterior.py).
4. If that finds new functions, list those near them too (dictionary.py), and go back to 2.

Steps 2 and 3 are one pass over the rows each. A large sample starts from its pilot's fit.
docs/targeting.md gives the method.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import BootstrapClusters, sum_by
from hte._engine.passes import Rows
from hte._estimates.dictionary import (
    BasisFunction,
    Dictionary,
    Factor,
    evaluate_functions,
    stored,
)
from hte._estimates.effect_model import EffectModel, Sum, is_nonzero
from hte._estimates.posterior import Ridge, log_posterior_odds, posterior
from hte._inference.scores import Score
from hte._inference.study import Study
from hte._input.ranks import Ranks, Span
from hte._methods.null_models import fit_nulls, free_columns
from hte._nuisance.propensity import Target
from hte._nuisance.sieve import is_ordered
from hte._numerics import tuning
from hte._numerics.regression import gram_matrix, independent, weighted_gram, whitener
from hte._numerics.resampling import batches

_AT_ONCE = 2**18  # values of functions that are held at a time: a core's cache
_MOST_VALUES = 12  # of a number, for each to be checked for both arms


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

    def __call__(self, block: Block) -> RLearnerTerms:
        null, propensity = self.null, self.null.propensity
        if not isinstance(null.form, Target):
            weight = null.factors(block).representer * block.memo(propensity.residuals)
            return RLearnerTerms(null(block)[0], weight)
        omega = 1 if self.omega is None else block.memo(self.omega)
        weight = omega * block.weights * block.memo(null.basis.in_common_support)
        weight = weight * null.form.tilt(propensity, block)
        return RLearnerTerms(omega * null(block)[0], weight)

    def absorbed(self, pilot: Block) -> np.ndarray:
        """A matrix A such that the baseline's own fit takes |A f|² from Σ weight f².

        The baseline was fitted to the same rows, so u has lost whatever part of (z - p) f it could
        explain. That is nearly all of it in a row that has a term to itself. By Frisch, Waugh and
        Lovell, allowing for it gives the regression on the baseline and the functions together.
        """
        null, basis = self.null, self.null.basis
        if isinstance(null.form, Target):
            return np.zeros((0, len(pilot)))
        omega = basis.weights(pilot) * null.propensity.rescale(pilot)
        p = basis(pilot)[basis.shared]
        gram = weighted_gram(p, omega)
        kept = independent(gram)
        return whitener(gram[np.ix_(kept, kept)]) @ p[kept] * null.factors(pilot).representer


Learner = Callable[[Block], RLearnerTerms]


@dataclass(frozen=True, eq=False)
class Training:
    """All that a fit reads of some rows. The outcome is in standard units."""

    rows: Rows
    pilot: Block
    learners: Sequence[Learner]  # with precision weights, if there are any; and without
    free: Columns  # in which the null lets the effect vary: the constant, and the exposure's
    people: Columns  # each row's weight among those whom the average effect is about
    groups: BootstrapClusters
    untreated: np.ndarray  # the pilot's outcomes, less a constant effect
    precision: np.ndarray  # their weights in a regression
    predictable: bool  # whether the covariates clearly predict them
    absorbed: Sequence[Columns] = ()  # for each learner, if the pilot is all that it was fitted to


def prepare(study: Study) -> tuple[Training, Dictionary]:
    """Step 1, for all the study's rows."""
    family, pilot, average = (
        fit_nulls(study, "constant", None),
        study.sample.pilot,
        study.effect_score,
    )
    sieve, baseline = family.sieve, family.baseline
    free = free_columns(sieve, family.columns, "constant", None)
    nulls = [models.restrict(study.rows, free) for models in family.weightings]
    learners = [RLearner(null.score, null.omega) for null in nulls]
    training = Training(
        study.rows,
        pilot,
        learners,
        lambda block: block.memo(sieve)[free],
        lambda block: average.factors(block).target,
        study.groups(),
        study.untreated.decorrelated,
        study.weighted_bases[0].weights(pilot),
        baseline is not None,
        [] if study.sample.large or pilot.wide else [each.absorbed for each in learners],
    )
    curved = baseline is not None and bool(sieve.orders[baseline.columns].max() > 1)
    return training, Dictionary(study, curved)


@dataclass(frozen=True, eq=False)
class SparseFit:
    """The effect less its average, in the outcome's standard units."""

    functions: Sequence[BasisFunction] = ()
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros(0))
    on_free: np.ndarray | None = None  # what the null's own columns take back
    mean: float = 0.0  # of the functions' sum, over those whom the average effect is about
    # The likeliest function of each effect that is probably there, and each clear slope.
    found: Sequence[BasisFunction] = ()
    likely: Sequence[BasisFunction] = ()
    given_back: np.ndarray | float = 0.0  # to the pilot's scores, by the baseline's refit

    def __call__(self, block: Block) -> np.ndarray:
        total = np.full(len(block), -self.mean)
        for some in _batches(self.functions, block):
            total += self.coefficients[some] @ evaluate_functions(self.functions[some], block)
        return total

    def left(self, learner: Learner, free: Columns, block: Block) -> np.ndarray:
        """The scores, less what this fit explains."""
        score, weight = block.memo(learner)
        if self.on_free is None:
            return score
        fitted = block.memo(self) + self.mean - self.on_free @ block.memo(free)
        return score - weight * fitted + self.given_back


def _batches(functions: Sequence[BasisFunction], block: Block) -> list[slice]:
    return list(batches(len(functions), 1 + _AT_ONCE // max(len(block), 1)))


def fit_variation(training: Training, dictionary: Dictionary) -> SparseFit:
    """Steps 2 to 4."""
    pilot, baseline = training.pilot, list[BasisFunction]()
    if not dictionary.slopes:
        return SparseFit()
    if training.predictable:
        (index,) = dictionary.for_baseline.fit(pilot, training.untreated[None], training.precision)
        baseline = index.line(pilot)
    large = sum(training.rows.sizes) > len(pilot)
    first = replace(training, rows=Rows.of(pilot)) if large else training
    odds = _log_bayes_factors(first, dictionary.priors(baseline), SparseFit())
    shown = logsumexp(odds, axis=1)
    shown[0] += np.log(tuning.ODDS_ON_PRECISION)
    chosen = int(np.argmax(shown))
    one = slice(chosen, chosen + 1)
    first = replace(first, learners=first.learners[one], absorbed=first.absorbed[one])
    fit = _grown(first, dictionary, baseline, SparseFit(), odds[chosen])
    return _grown(replace(first, rows=training.rows), dictionary, baseline, fit) if large else fit


def _grown(
    training: Training,
    dictionary: Dictionary,
    baseline: Sequence[BasisFunction],
    fit: SparseFit,
    odds: np.ndarray | None = None,
) -> SparseFit:
    """`odds` is step 2's first answer, if that is at hand."""
    for _ in range(tuning.GROWTH_ROUNDS):
        before = fit.found
        priors = dictionary.priors(baseline, before, _bends(training, dictionary, fit))
        if odds is None:
            odds = _log_bayes_factors(training, priors, fit)[0]
        listed, best = list(priors), np.argsort(-odds.round(6), kind="stable")
        shortlist = [*fit.likely, *(listed[k] for k in best[: tuning.SHAPES_FITTED])]
        fit, odds = _fitted(training, dictionary, shortlist, priors, fit), None
        # Another round of a large sample is two more passes, so it needs a new variable.
        news = _variables_in if training.rows.whole is None else set
        if news(fit.found) <= news(before):
            break
    return fit


def _variables_in(functions: Sequence[BasisFunction]) -> set[object]:
    return {
        factor.ranks for function in functions for factor in function if factor.ranks is not None
    }


def _arm_means(pilot: Block) -> list[float]:
    """The treatment taken, in each arm: 0 and 1, unless it is a quantity."""
    return [float(pilot.w[pilot.z == arm].mean()) for arm in (False, True)]


def _bends(training: Training, dictionary: Dictionary, fit: SparseFit) -> list[BasisFunction]:
    """Bends in three linear fits: to the effect so far, and to each arm's mean outcome.

    A mean is often a curve in one index, as in a logistic or a Poisson regression. The effect is
    then the difference of two such curves.
    """
    if not fit.found:
        return []
    pilot, effect = training.pilot, training.pilot.memo(fit)
    means = [training.untreated + (w - pilot.w) * effect for w in _arm_means(pilot)]
    indexes = dictionary.linear.fit(pilot, np.array([effect, *means]), training.precision)
    return [bend for index in indexes for bend in index.bends(pilot)]


def _log_bayes_factors(
    training: Training, priors: dict[BasisFunction, float], fit: SparseFit
) -> np.ndarray:
    """Learners by functions: ln(prior · likelihood ratio) for adding each to those found.

    Its score is summed over the rows. Its variance need only be rough, so the pilot gives it.
    """
    functions, pilot, rows = list(priors), training.pilot, training.rows
    learners, free = training.learners, training.free

    def given(block: Block) -> np.ndarray:
        return np.vstack([block.memo(free), evaluate_functions(fit.found, block)])

    def left(block: Block) -> np.ndarray:
        return np.array([fit.left(learner, free, block) for learner in learners])

    def scores(block: Block) -> list[np.ndarray]:
        u, parts = left(block), _batches(functions, block)
        own = [u @ evaluate_functions(functions[some], block).T for some in parts]
        return [np.hstack(own), u @ given(block).T]

    known, u, share = given(pilot), left(pilot), len(pilot) / sum(rows.sizes)
    own, of_given = rows.total(scores) if share < 1 else (None, u @ known.T)
    weighted = [known * pilot.memo(learner).weight for learner in learners]
    projectors = [np.linalg.pinv(each @ known.T, hermitian=True) @ each for each in weighted]
    z = np.empty((len(learners), len(functions)))
    for some in _batches(functions, pilot):
        f = evaluate_functions(functions[some], pilot)
        squares = f * f
        for k, (projector, noise) in enumerate(zip(projectors, u * u, strict=True)):
            # The variance is Σ noise (f - slopes · known)², multiplied out.
            slopes, whole, noisy = f @ projector.T, squares @ noise, known * noise
            net = whole + np.sum(slopes * (slopes @ (noisy @ known.T) - 2 * f @ noisy.T), axis=1)
            score = (f @ u[k] if own is None else own[k, some]) - slopes @ of_given[k]
            z[k, some] = score / np.sqrt(np.where(net > 1e-9 * whole, net, np.inf) / share)
    prior = np.array(list(priors.values()))
    return np.array([log_posterior_odds(each, prior) for each in z])


class _CrossProducts(NamedTuple):
    """Of the null's free columns, then the functions."""

    gram: np.ndarray
    scores: np.ndarray
    by_group: np.ndarray  # the scores that the last fit leaves
    totals: np.ndarray  # over those whom the average effect is about


def _cross_products(
    learner: Learner,
    free: Columns,
    people: Columns,
    groups: BootstrapClusters,
    functions: Columns,
    last: SparseFit,
    block: Block,
) -> _CrossProducts:
    f, (score, weight) = np.vstack([block.memo(free), functions(block)]), block.memo(learner)
    by_group = sum_by(block.memo(groups), groups.count, f.T, last.left(learner, free, block))
    scores, totals = f @ score, f @ people(block)
    f *= np.sqrt(weight)
    return _CrossProducts(gram_matrix(f), scores, by_group, totals)


def _fitted(
    training: Training,
    dictionary: Dictionary,
    shortlist: list[BasisFunction],
    priors: dict[BasisFunction, float],
    last: SparseFit,
) -> SparseFit:
    """Step 3."""
    curves, rows, pilot = dictionary.curves(last.found), training.rows, training.pilot
    functions = list(dict.fromkeys(chain(shortlist, dictionary.slopes, *curves, dictionary.chosen)))
    values, given = evaluate_functions(functions, pilot), (training.free, training.people)
    columns = (
        (lambda _: values) if _is_one_block(training) else partial(evaluate_functions, functions)
    )
    sums = rows.total(
        partial(_cross_products, training.learners[0], *given, training.groups, columns, last)
    )

    free, joint, unfitted = len(sums.gram) - len(functions), sums.gram, 1.0
    if training.absorbed:
        absorbed = pilot.memo(training.absorbed[0])
        on_baseline = absorbed @ np.vstack([pilot.memo(training.free), values]).T
        joint = joint - on_baseline.T @ on_baseline
        unfitted -= len(absorbed) / len(pilot)  # the share of the noise that is left in u
    on_free = np.linalg.lstsq(joint[:free, :free], joint[:free, free:], rcond=None)[0]
    net = np.vstack([-on_free, np.eye(len(functions))])  # each function, net of the free columns
    gram = net.T @ joint @ net
    variances = np.sum((sums.by_group[:, free:] - sums.by_group[:, :free] @ on_free) ** 2, axis=0)
    at = np.flatnonzero(np.diag(gram) > 1e-9 * np.diag(sums.gram)[free:])
    if not len(at) or not variances[at].any():
        return SparseFit()
    functions, net, gram = [functions[k] for k in at], net[:, at], gram[np.ix_(at, at)]
    # A small corner that missed the outcome's long tail would look too precise.
    noise = variances[at] / np.sum(net * (sums.gram @ net), axis=0) / unfitted
    variances = np.diag(gram) * np.maximum(noise, tuning.NOISE_FLOOR * np.median(noise[noise > 0]))

    place = {function: k for k, function in enumerate(functions)}
    ridges = [_ridge(place, dictionary.slopes, 0), *(_ridge(place, c, 1) for c in curves)]
    ridges.append(_ridge(place, dictionary.chosen, 0))
    least = min(priors.values())  # for a column that is listed only as part of a ridge
    prior = np.array([priors.get(function, least) for function in functions])
    widest = tuning.WIDEST_PRIOR / (_reach(values)[at] * np.ptp(_arm_means(pilot)))
    found = posterior(gram, sums.scores @ net, variances, prior, ridges, widest)
    beta, present = found.coefficients, found.chances.sum(axis=1) > tuning.FOUND_CHANCE
    size = np.abs(beta) * np.diag(gram) / np.sqrt(variances)  # in standard errors
    used, slopes = np.flatnonzero(size > tuning.NEGLIGIBLE), ridges[0].at
    clear = [*found.chances[present].argmax(axis=1), *slopes[size[slopes] > tuning.FOUND_SLOPE]]
    return SparseFit(
        [functions[k] for k in used],
        beta[used],
        on_free[:, at[used]] @ beta[used],
        sums.totals[free + at[used]] @ beta[used] / sums.totals[0],
        list(dict.fromkeys(functions[k] for k in clear)),
        [functions[k] for k in np.flatnonzero(found.chances.max(axis=0) > tuning.KEPT_CHANCE)],
        on_baseline @ net[:, used] @ beta[used] @ absorbed if training.absorbed else 0.0,
    )


def _is_one_block(training: Training) -> bool:
    """Whether a pass is made on the pilot itself, in one piece."""
    return training.rows.whole is training.pilot and not training.pilot.wide


def _reach(values: np.ndarray) -> np.ndarray:
    """How far each function gets from its mean; 1 for a level that the pilot missed."""
    mean = values.mean(axis=1)
    reach = np.maximum(values.max(axis=1) - mean, mean - values.min(axis=1))
    return np.where(reach > 1e-9, reach, 1)


def _ridge(
    place: dict[BasisFunction, int], functions: Sequence[BasisFunction], decay: float
) -> Ridge:
    """The k-th function's prior standard deviation falls as k to the power `decay`."""
    kept = [(place[function], k) for k, function in enumerate(functions, 1) if function in place]
    at, k = np.array(kept, dtype=np.intp).reshape(-1, 2).T
    return Ridge(at, (1 / k) ** decay)


# The model that predict() uses


def fit_effect(study: Study, average: float | None = None) -> EffectModel:
    """`average` is the doubly robust average effect, if that is already known."""
    (training, dictionary), sample, scale = prepare(study), study.sample, study.outcome.scale
    fit, pilot, limit = fit_variation(training, dictionary), sample.pilot, largest_effect(study)
    average = average_effect(study) if average is None else average
    variation, people = stored(fit.functions, scale * fit.coefficients), training.people(pilot)
    # The mean is kept as it was, although the stored steps are coarser and the limit may bind.
    wanted = average + scale * np.average(fit(pilot), weights=people)
    level = _level(variation(pilot), people, wanted, limit)
    design = study.about.compared
    numbers = {*design.rows, *(v.row for v in design.variables if v.levels is None)}
    ranges = {row: tuple(sample.x_range[row].tolist()) for row in sorted(numbers)}
    return EffectModel(level, variation, limit, ranges, list(_unmatched(study, dictionary)))


def average_effect(study: Study) -> float:
    score = study.effect_score
    outcome, taken = study.rows.total(lambda block: score(block).sum(axis=1))
    return float(study.outcome.scale * outcome / taken)


def largest_effect(study: Study) -> float:
    """The outcome's whole range, or a censored time's horizon. A slope in a quantity has none."""
    limit, about = study.limits.of_effects.high, study.about
    if about.coding and not about.latent and np.isfinite(limit):
        return min(limit, float(np.ptp(about.coding.outcome_range)))  # a change has twice the range
    return float(limit)


def _level(values: np.ndarray, weights: np.ndarray, mean: float, limit: float) -> float:
    """The constant that gives the `values` this `mean`, once the sum is kept within ±`limit`."""
    level = mean - np.average(values, weights=weights)
    if np.abs(level + values).max() <= limit:
        return float(level)
    low, high = -limit - values.max(), limit - values.min()
    for _ in range(60):  # bisection, to the last bit
        level = (low + high) / 2
        short = np.average(np.clip(level + values, -limit, limit), weights=weights) < mean
        low, high = (level, high) if short else (low, level)
    return float(level)


def _unmatched(study: Study, dictionary: Dictionary) -> Iterator[tuple[str, Sum]]:
    """Functions that are zero in every row that has a match in the other arm, but not everywhere.

    First come single levels, such as a site where nobody was treated. Then come sums of the
    formula's columns, such as one cell of two crossed factors; then any other values of a number.
    """
    basis, pilot = study.basis, study.sample.pilot
    variables = [Ranks(each, pilot) for each in study.about.compared.variables]
    few = [r for r in variables if r.variable.levels is not None or len(r) <= _MOST_VALUES]
    if not basis.lacks_common_support and all(ranks.counts.all() for ranks in few):
        return
    spans = [Span(ranks, k, k + 1) for ranks in few for k in range(len(ranks))]
    slopes = dictionary.slopes

    def sums(block: Block) -> list[np.ndarray]:
        f = np.vstack([np.ones(len(block)), evaluate_functions(slopes, block)])
        matched = block.memo(basis.in_common_support)
        counts = np.array([np.count_nonzero(span(block) & matched) for span in spans])
        return [counts, gram_matrix(f[:, matched]), f[:, ~matched] @ f[:, ~matched].T]

    counts, matched, unmatched = study.rows.total(sums)
    empty = [span for span, count in zip(spans, counts, strict=True) if not count]
    alone = {span: stored([(Factor(span, span.ranks),)], np.ones(1)) for span in empty}
    found = [(span.label, alone[span]) for span in empty if not is_ordered(span.ranks)]
    # In columns that are orthonormal over the sample, those with no length in the matched rows.
    sizes, axes = np.linalg.eigh((matched + unmatched) / study.sample.n)
    whitened = axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
    shares, axes = np.linalg.eigh(whitened.T @ matched @ whitened / study.sample.n)
    for relation in (whitened @ axes[:, shares < 1e-9]).T:
        used = np.flatnonzero(np.abs(relation[1:]) > 1e-9)
        terms = stored([slopes[k] for k in used], relation[1:][used]).terms
        found.append(("", Sum([(float(relation[0]), []), *terms])))
    yield from found
    for span in (span for span in empty if is_ordered(span.ranks)):
        if (span(pilot) & ~np.any([is_nonzero(each(pilot)) for _, each in found], axis=0)).any():
            yield span.label, alone[span]
