"""The numbers behind the plots."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._errors import Unsupported
from hte._inference.effects import Effects, effects, everyone
from hte._inference.joint import Joint
from hte._inference.population import target_ranks
from hte._inference.scores import fitted_score
from hte._inference.study import Study
from hte._nuisance import responses
from hte._nuisance.ladder import legendre
from hte._numerics import tuning
from hte._sample.cells import Cuts
from hte._terms.layout import Variable

POINTS = 30
FEW_VALUES = 5  # a number with no more values than this is shown as points, not a curve
BINS = 40


def _band(study: Study, found: Effects, scale: float = 1.0) -> dict[str, list[float]]:
    margins = Joint.of(found, study.options).margins(study.options.alpha)
    signs = {"estimate": 0, "low": -1, "high": 1}
    return {name: (scale * (found.estimate + s * margins)).tolist() for name, s in signs.items()}


def effect_along(study: Study, variable: Variable) -> dict[str, Any]:
    """The doubly robust score regressed on a cubic in the variable's rank, or on its levels.

    Each point is a weighted mean of scores, with the regression's own weights. There is a curve
    for each exposure level (each half, of a numeric exposure), and one band holds for them all.
    """
    pilot, exposure, scores = study.sample.pilot, study.about.exposure, study.effect_score
    ranks = target_ranks(study, variable)
    discrete = variable.levels is not None or (ranks.observed <= FEW_VALUES and not variable.date)
    if discrete:
        table, at = np.eye(len(ranks)), np.arange(len(ranks))
    else:
        table = legendre(ranks.centred, 3 if min(study.sample.arm_rows) >= tuning.CUBIC_ROWS else 2)
        table[:, ranks.observed :] = 0  # the curve is for the rows that have a value
        below = np.cumsum(ranks.counts[: ranks.observed]) + 1e-6  # whole numbers, past any tie
        at = np.unique(np.searchsorted(below, below[-1] * np.linspace(0.025, 0.975, POINTS)))
    exposed = None
    if exposure is not None and exposure != variable:
        exposed = Cuts(target_ranks(study, exposure), [2])

    def inside(block: Block) -> np.ndarray:
        return everyone(block) if exposed is None else exposed.members[:, exposed(block)]

    points, weights, thin = [], [], []
    codes, target = ranks(pilot), scores.factors(pilot)[0]
    for curve, rows in enumerate(inside(pilot)):
        mass = np.bincount(codes, target * rows, len(ranks))
        inverse = np.linalg.pinv((table * mass) @ table.T, hermitian=True)
        shown = (rows > 0) & (discrete | (codes < ranks.observed))
        in_arms = [codes[arm][shown[arm]] for arm in pilot.arms]
        for code in at:
            # Show only what both arms reach.
            reached = all(np.any(c <= code) and np.any(c >= code) for c in in_arms)
            if reached and (not discrete or all(np.sum(c == code) >= 5 for c in in_arms)):
                points.append((curve, int(code)))
                weights.append(table[:, code] @ inverse)
            else:
                thin.append((curve, int(code)))
    if len(ranks) < 2 or not points:
        raise Unsupported(f"{variable.name} does not vary enough within both arms")
    curves, kernel = np.array([curve for curve, _ in points]), np.array(weights)

    def features(block: Block) -> np.ndarray:
        return (kernel @ table[:, ranks(block)]) * inside(block)[curves]

    keep = np.flatnonzero(study.moved_by_instrument(features))
    if len(keep) == 0:
        raise Unsupported(f"the instrument is too weak at every value of {variable.name}")
    found = study.rows.run(effects(scores, lambda block: features(block)[keep], study.groups()))
    values: Sequence[Any] = variable.levels or ranks.lows.tolist()
    if discrete and variable.gaps:
        values = [*(f"{value:.15g}" for value in values), "missing"]
    names = [exposed.printed(span) for span in exposed.spans] if exposed else [""]
    weak = [point for k, point in enumerate(points) if k not in keep]
    reasons = {"too few rows in an arm": thin, "a weak instrument": weak}
    return {
        "discrete": discrete,
        "date": variable.date,
        "curve": [names[curves[k]] for k in keep],
        "x": [values[points[k][1]] for k in keep],
        "left_out": [(names[c], values[x], why) for why, some in reasons.items() for c, x in some],
        "gaps": variable.gaps,
        **_band(study, found, study.outcome.scale),
    }


def distributions(study: Study) -> dict[str, Any]:
    """The potential outcomes' distribution functions, and their difference with a band.

    The effect of the arm on w·1(y ≤ t), over its effect on w, is the treated distribution among
    compliers (Abadie 2002); without an instrument everyone complies.
    """
    sample = study.sample
    at = responses.thresholds(sample.pilot.y, 2 * POINTS, 1, sample.outcome_range)

    def response(block: Block) -> np.ndarray:
        below = responses.shortfall(block.y, at, 1)
        return np.vstack([below, below * block.w, block.w])

    score = study.rows.run(fitted_score(study.propensity, response, study.target))
    found = study.rows.run(effects(score, everyone, study.groups()))
    difference, treated = (found.take(half) for half in np.split(np.arange(2 * len(at)), 2))
    return {
        "y": at.tolist(),
        "top": sample.outcome_range[1],
        "treated": treated.estimate.tolist(),
        "untreated": (treated.estimate - difference.estimate).tolist(),
        **_band(study, difference),
    }


def overlap(study: Study) -> dict[str, Any]:
    """Each arm's histogram of the propensity."""
    propensity, edges = study.propensity, np.linspace(0, 1, BINS + 1)

    def counts(block: Block) -> Iterator[np.ndarray]:
        chance = np.where(propensity.basis.comparable(block), propensity(block), block.z)
        for arm in block.arms:
            yield np.histogram(chance[arm], edges, weights=block.weights[arm])[0]

    untreated, treated = (total / total.sum() for total in study.rows.total(counts))
    return {"edges": edges.tolist(), "untreated": untreated.tolist(), "treated": treated.tolist()}
