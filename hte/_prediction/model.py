"""The predicted effect: the average effect, plus a shrunken sum of shapes that averages zero.

1. Take the series test's null model, under the weighting that shows more (departures.py).
2. Score every shape against what is not yet explained, and shortlist the best.
3. Sum the shortlist's cross-products, and fit it (shrinkage.py).
4. If that finds new shapes, list those near them too (shapes.py), and go back to 2.

Steps 2 and 3 are one pass over the rows each. A large sample starts from its pilot's fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hte._engine.blocks import BLOCK_ROWS, Block
from hte._engine.grouped import Groups, sum_by
from hte._engine.passes import Rows
from hte._inference.scores import Score
from hte._inference.study import Study
from hte._numerics import products, tuning
from hte._numerics.resampling import batches
from hte._prediction.departures import Departures, departures
from hte._prediction.shapes import Catalogue, Shape, evaluate
from hte._prediction.shrinkage import Ridge, log_evidence, posterior

_AT_ONCE = 2**18  # values of shapes that are held at a time: a core's cache


@dataclass(frozen=True, eq=False)
class EffectModel:
    """In the outcome's units. Each row of x is first brought within its `bounds`."""

    level: float
    shapes: Sequence[Shape]
    coefficients: np.ndarray
    bounds: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        predicted = np.empty(x.shape[1])
        for rows in batches(len(predicted), BLOCK_ROWS):
            inside = np.clip(x[:, rows], self.bounds[:, :1], self.bounds[:, 1:])
            blank = np.zeros(inside.shape[1])
            block = Block(blank, blank, blank, inside)
            predicted[rows] = self.level + _combined(self.shapes, self.coefficients, block)
        return predicted


def _combined(shapes: Sequence[Shape], coefficients: np.ndarray, block: Block) -> np.ndarray:
    total = np.zeros(len(block))
    for some in _batches(shapes, block):
        total += coefficients[some] @ evaluate(shapes[some], block)
    return total


def _batches(shapes: Sequence[Shape], block: Block) -> list[slice]:
    return list(batches(len(shapes), 1 + _AT_ONCE // max(len(block), 1)))


@dataclass(frozen=True, eq=False)
class _Fit:
    shapes: Sequence[Shape] = ()
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros(0))
    on_free: np.ndarray | None = None  # what the null's own columns take back
    mean: float = 0.0  # of the shapes' sum, over those whom the average effect is about
    found: Sequence[Shape] = ()  # the likeliest shape of each effect that is probably there
    likely: Sequence[Shape] = ()

    def left(self, rows: Departures, block: Block) -> np.ndarray:
        """The scores, less what this fit explains."""
        score, mass = block.memo(rows)
        if self.on_free is None:
            return score
        fitted = _combined(self.shapes, self.coefficients, block) - self.on_free @ rows.free(block)
        return score - mass * fitted


def fit_effect(study: Study, average: float | None = None) -> EffectModel:
    """`average` is the doubly robust average effect, if that is already known."""
    (weightings, baseline), sample = departures(study), study.sample
    catalogue, pilot, fit = Catalogue(study, baseline), Rows.of(sample.pilot), _Fit()
    if priors := catalogue.priors(()):
        screened = {each: _evidence(study, pilot, each, priors, fit) for each in weightings}
        shown = np.array([logsumexp(each) for each in screened.values()])
        shown[0] += np.log(tuning.ODDS_ON_PRECISION)
        chosen = weightings[int(np.argmax(shown))]
        fit = _grown(study, pilot, chosen, catalogue, fit, screened[chosen])
        fit = _grown(study, study.rows, chosen, catalogue, fit) if sample.large else fit
    bounds, scale = sample.x_range.copy(), study.outcome.scale
    bounds[[v.row for v in study.about.compared.variables if v.levels]] = -np.inf, np.inf
    average = average_effect(study) if average is None else average
    return EffectModel(average - scale * fit.mean, fit.shapes, scale * fit.coefficients, bounds)


def average_effect(study: Study) -> float:
    outcome, taken = study.rows.total(partial(_score_totals, study.effect_score))
    return float(study.outcome.scale * outcome / taken)


def _score_totals(score: Score, block: Block) -> np.ndarray:
    return score(block).sum(axis=1)


def _grown(
    study: Study,
    rows: Rows,
    terms: Departures,
    catalogue: Catalogue,
    fit: _Fit,
    evidence: np.ndarray | None = None,
) -> _Fit:
    """Steps 2 to 4. `evidence` is step 2's first answer, if that is at hand."""
    for _ in range(tuning.GROWTH_ROUNDS):
        before, priors = fit.found, catalogue.priors(fit.found)
        if evidence is None:
            evidence = _evidence(study, rows, terms, priors, fit)
        listed, best = list(priors), np.argsort(-evidence.round(6), kind="stable")
        shortlist = [*fit.likely, *(listed[k] for k in best[: tuning.SHAPES_FITTED])]
        fit, evidence = _fitted(study, rows, terms, catalogue, shortlist, priors, fit), None
        # Another round of a large sample is two more passes, so it needs a new variable.
        news = _variables if rows.whole is None else set
        if news(fit.found) <= news(before):
            break
    return fit


def _variables(shapes: Sequence[Shape]) -> set[object]:
    return {factor.ranks for shape in shapes for factor in shape if factor.ranks is not None}


def _evidence(
    study: Study, rows: Rows, terms: Departures, priors: dict[Shape, float], fit: _Fit
) -> np.ndarray:
    """ln(prior · likelihood ratio) for adding each shape to those found.

    Its score is summed over the `rows`. Its variance need only be rough, so the pilot gives it.
    """
    shapes, pilot = list(priors), study.sample.pilot

    def given(block: Block) -> np.ndarray:
        return np.vstack([terms.free(block), evaluate(fit.found, block)])

    def scores(block: Block) -> list[np.ndarray]:
        left = fit.left(terms, block)
        own = [evaluate(shapes[some], block) @ left for some in _batches(shapes, block)]
        return [np.concatenate(own), given(block) @ left]

    own, of_given = rows.total(scores)
    known, mass, noise = given(pilot), pilot.memo(terms).mass, fit.left(terms, pilot) ** 2
    projector = np.linalg.pinv((known * mass) @ known.T, hermitian=True) @ (known * mass)
    variances = np.empty(len(shapes))
    for some in _batches(shapes, pilot):
        f = evaluate(shapes[some], pilot)
        slopes, whole = f @ projector.T, (f * f) @ noise
        own[some] -= slopes @ of_given
        net = (f - slopes @ known) ** 2 @ noise
        variances[some] = np.where(net > 1e-9 * whole, net, np.inf)
    z = own / np.sqrt(variances * sum(rows.sizes) / len(pilot))
    return np.logaddexp.reduce(log_evidence(z, np.array(list(priors.values()))), axis=0)


class _Sums(NamedTuple):
    """Of the null's free columns, then the shapes."""

    gram: np.ndarray
    scores: np.ndarray
    by_group: np.ndarray  # the scores that the last fit leaves
    totals: np.ndarray  # over those whom the average effect is about


def _sums(
    terms: Departures, shapes: list[Shape], fit: _Fit, groups: Groups, average: Score, block: Block
) -> _Sums:
    f, (score, mass) = np.vstack([terms.free(block), evaluate(shapes, block)]), block.memo(terms)
    by_group = sum_by(block.memo(groups), groups.count, f.T, fit.left(terms, block))
    people = average.factors(block).target
    scores, totals = f @ score, f @ people
    f *= np.sqrt(mass)
    return _Sums(products.gram(f), scores, by_group, totals)


def _fitted(
    study: Study,
    rows: Rows,
    terms: Departures,
    catalogue: Catalogue,
    shortlist: list[Shape],
    priors: dict[Shape, float],
    last: _Fit,
) -> _Fit:
    curves = catalogue.curves(last.found)
    shapes = list(dict.fromkeys([*shortlist, *catalogue.slopes, *(s for c in curves for s in c)]))
    sums = rows.total(partial(_sums, terms, shapes, last, study.groups(), study.effect_score))

    free = len(terms.free_columns)
    on_free = np.linalg.lstsq(sums.gram[:free, :free], sums.gram[:free, free:], rcond=None)[0]
    net = np.vstack([-on_free, np.eye(len(shapes))])  # each shape, net of the free columns
    gram, variances = net.T @ sums.gram @ net, np.sum((sums.by_group @ net) ** 2, axis=0)
    at = np.flatnonzero(np.diag(gram) > 1e-9 * np.diag(sums.gram)[free:])
    if not len(at) or not variances[at].any():
        return _Fit()
    shapes, net, gram = [shapes[k] for k in at], net[:, at], gram[np.ix_(at, at)]
    # A small corner that missed the outcome's long tail would look too precise.
    noise = variances[at] / np.diag(gram)
    variances = np.diag(gram) * np.maximum(noise, tuning.NOISE_FLOOR * np.median(noise[noise > 0]))

    place = {shape: k for k, shape in enumerate(shapes)}
    ridges = [_ridge(place, catalogue.slopes, 0), *(_ridge(place, c, 1) for c in curves)]
    least = min(priors.values())  # for a column that is listed only as part of a ridge
    prior = np.array([priors.get(shape, least) for shape in shapes])
    found = posterior(gram, sums.scores @ net, variances, prior, ridges)
    beta, present = found.coefficients, found.chances.sum(axis=1) > tuning.FOUND_CHANCE
    used = np.flatnonzero(np.abs(beta) * np.diag(gram) > tuning.NEGLIGIBLE * np.sqrt(variances))
    return _Fit(
        [shapes[k] for k in used],
        beta[used],
        on_free[:, at[used]] @ beta[used],
        sums.totals[free + at[used]] @ beta[used] / sums.totals[0],
        list(dict.fromkeys(shapes[k] for k in found.chances[present].argmax(axis=1))),
        [shapes[k] for k in np.flatnonzero(found.chances.max(axis=0) > tuning.KEPT_CHANCE)],
    )


def _ridge(place: dict[Shape, int], shapes: Sequence[Shape], decay: float) -> Ridge:
    """The k-th shape's prior standard deviation falls as k to the power `decay`."""
    kept = [(place[shape], k) for k, shape in enumerate(shapes, 1) if shape in place]
    at, k = np.array(kept, dtype=np.intp).reshape(-1, 2).T
    return Ridge(at, (1 / k) ** decay)
