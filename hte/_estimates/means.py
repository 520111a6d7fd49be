"""Means of the scores: each arm's and their ratio, the effect where a null fails, and each row's.

Here and in the other estimates, a function yields the passes that it needs, and returns built-in
values in the user's units, which can be stored.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._engine.passes import Steps
from hte._errors import Unsupported
from hte._inference.intervals import Average, Limits
from hte._inference.scores import fitted_score
from hte._inference.study import Study
from hte._inference.totals import ScoreTotals, Totals, everyone
from hte._inference.variance import Variance
from hte._input.terms.spec import TermList
from hte._methods.base import EVERYONE_ELSE, Finding
from hte._nuisance.responses import shortfalls_of
from hte._options import SIDE, response_order

ROUNDING = 1e-9  # of the outcome's standard deviation


def means(study: Study) -> Steps[dict[str, Any]]:
    """The arm's effects on w·y and on (w - 1)·y, each over its effect on w.

    These are the two means among compliers (Abadie 2002); without an instrument everyone complies.
    """
    outcome, basis, alpha = study.outcome, study.basis, study.options.alpha

    def by_arm(block: Block) -> np.ndarray:
        y = outcome(block)
        return np.vstack([y, block.w * y, (block.w - 1.0) * y, block.w])

    def observed(block: Block) -> list[np.ndarray]:
        """For the treated and the controls: the rows, and their weighted y to the powers 0 to 2."""
        arms = np.array([block.w, 1.0 - block.w]) * block.memo(basis.in_common_support)
        y = outcome(block)[0]
        return [arms.sum(axis=1), np.array([y**0, y, y * y]) @ (arms * block.weights).T]

    score = yield from study.score_in_steps(by_arm)
    (y, y1, y0, w), (rows, powers) = yield ScoreTotals(score, everyone), observed
    plain, squares = powers[1:] / np.maximum(powers[0], 1e-300)
    both, effect = Totals.stack([y1, y0]) / w, y / w
    if study.target.on_treated and not study.instrumented:
        # Their mean is observed. The fit misses it only by chance imbalance within strata.
        both = both + (plain[0] - both.value[0])
    # Without an instrument, each mean's errors are those that its own arm gives the effect.
    working = effect * np.array([0, -1]), effect * np.array([1, 0])
    found = yield Variance(both, working=None if study.instrumented else working)

    levels = study.limits.means(
        outcome.centre + outcome.scale * found.estimate[0], outcome.scale * effect.value[0]
    )
    assert found.effective_rows is not None
    ends, lowest = [], math.inf
    for k, level in enumerate(map(float, levels)):
        error, df = float(outcome.scale * found.std_error[k]), float(found.df[k])
        interval = Average(level, error, df).interval(alpha)
        if squares[k] - plain[k] ** 2 < ROUNDING**1.5 and not study.instrumented:
            level = round(level, -math.floor(math.log10(ROUNDING * outcome.scale))) + 0.0
            units = min(study.sample.arm_units[1 - k], found.effective_rows[1 - k, k])
            interval = _of_constant(level, max(units, 1), study.limits, alpha)
        ends.append([level, error, *study.limits.clip(interval).tolist()])
        lowest = min(lowest, interval[0])
    ratio = None
    if study.sample.has_ratios and lowest > ROUNDING * outcome.scale:
        ratio = yield from _ratio(study, ends[0][0], ends[1][0])
    return {
        "treated": ends[0],
        "control": ends[1],
        "rows": rows.round().astype(int).tolist(),  # treated, control
        "ratio": ratio,
    }


def _of_constant(value: float, units: float, limits: Limits, alpha: float) -> tuple[float, float]:
    """The interval of an arm whose outcomes are all alike, as with no events.

    The share of people with any other outcome is at most Clopper and Pearson's limit for none in so
    many `units`. They could all be at either end of the outcome's range.
    """
    others = 1 - (alpha / 2) ** (1 / float(units))
    return value + others * (limits.low - value), value + others * (limits.high - value)


def _ratio(study: Study, treated: float, control: float) -> Steps[list[float]]:
    """To first order, its logarithm errs as the effect on y / (y's own arm's mean) - 1.

    That response's residuals have the spread and skewness that the degrees of freedom need.
    """

    def relative(block: Block) -> np.ndarray:
        return np.vstack([block.y / np.where(block.w, treated, control) - 1, block.w])

    score = yield from study.score_in_steps(relative)
    y, w = yield ScoreTotals(score, everyone)
    ratio = treated / control
    log = replace(Average.of((yield Variance(y / w))), estimate=math.log(ratio))
    with np.errstate(over="ignore"):
        return [ratio, ratio * log.std_error, *np.exp(log.interval(study.options.alpha)).tolist()]


def unadjusted_means(study: Study) -> Steps[dict[str, Any]]:
    """For a method whose average effect is the plain difference in means."""
    about = replace(study.about, covariates=TermList(), by=None, exposure=None)
    return means(Study(replace(study.given, about=about), study.options, study.rows.tick))


def where(study: Study, null: str, finding: Finding) -> Steps[dict[str, Any]]:
    """The effect in each of a finding's places: on the mean, or on the shortfall at a level.

    The intervals are ordinary ones, which do not allow for the search.
    """
    places, basis, labels = finding.places, study.basis, [place.label for place in finding.places]

    def inside(block: Block) -> np.ndarray:
        return np.array([place(block) for place in places], dtype=float)

    def arm_rows(block: Block) -> np.ndarray:
        return (
            block.memo(inside)
            @ (np.array([~block.z, block.z]) & block.memo(basis.in_common_support)).T
        )

    threshold = finding.details.get("threshold", math.inf)
    score, unit, sign = study.effect_score, study.outcome.scale, SIDE.get(null, 0)
    limits = study.limits
    if sign and len(basis.curve):  # as the test has it, at people's own doses
        fitted = score.responses, study.target, score.moments, basis.straight()
        score = fitted_score(study.rows, study.propensity, *fitted)
    if math.isfinite(threshold):
        order = response_order(null, study.options.order)
        upper = study.options.upper_tail(order)
        gap = shortfalls_of(study.sample, np.array([threshold]), order, unit, upper)
        score = yield from study.score_in_steps(lambda block: np.vstack([gap(block), block.w]))
        unit, sign = unit ** (order - 1) * math.factorial(order - 1), sign if upper else -sign
        limits = Limits(0, (limits.high - limits.low) ** (order - 1))

    (y, w), rows = yield ScoreTotals(score, inside), arm_rows
    if rows.min() < 2:
        raise Unsupported(f'"{labels[rows.min(axis=1).argmin()]}" has too few rows in one arm')
    if study.instrumented and not (strong := (yield from study.strong_first_stage(inside))).all():
        raise Unsupported(f'the instrument is too weak for "{labels[strong.argmin()]}"')
    effect = y / w
    if sign * effect.value[0] < 0:
        raise Unsupported("the evidence comes from weighted rows, and no one subgroup shows it")
    found = yield Variance(effect, study.groups())
    table = found.columns(study.options.alpha, unit, limits.of_effects)
    return {
        "subgroup": labels,
        "conditions": [place.conditions for place in places],
        "nobs": rows.sum(axis=1).round().astype(int).tolist(),
        **{name: values.tolist() for name, values in table.items() if name != "pvalue"},
        "threshold": threshold if math.isfinite(threshold) else None,
    }


def furthest_side(study: Study, null: str, finding: Finding) -> dict[str, str]:
    """The details `subgroup` and `direction` of a series test that rejects.

    They are the side of its strongest pattern whose effect is further from the null's, which is
    zero or the average, and whether it is above or below. "Everyone else" is never named. Only the
    pilot is read: it gives the fitted effects, which rest on all the rows, and its own share of the
    residuals' correction to them.
    """
    pilot, score = study.sample.pilot, study.effect_score
    sides = [place for place in finding.places if place.label != EVERYONE_ELSE]
    inside = np.vstack([everyone(pilot), *(side(pilot) for side in sides)])
    fitted = score.factors(pilot).target * pilot.memo(score.effects)
    y, w = (fitted + len(pilot) / study.sample.n * (score(pilot) - fitted)) @ inside.T
    effect = y / np.where(w == 0, np.nan, w)
    gaps = np.nan_to_num(effect[1:] - (0 if null == "zero" else effect[0])).round(9)
    if not gaps.any():
        return {}
    best = max(range(len(sides)), key=lambda k: (abs(gaps[k]), gaps[k]))
    return {"subgroup": sides[best].label, "direction": "above" if gaps[best] > 0 else "below"}


def row_scores(study: Study) -> np.ndarray:
    """τ + (ψ - τ χ) / mean(χ), in the order of the caller's rows; NaN for those not used.

    ψ and χ are the scores of the outcome and of the treatment taken, and τ is the ratio of their
    means. For the effect on everyone χ is 1, and this is ψ itself.
    """
    score = study.effect_score

    def pieces(block: Block) -> tuple[np.ndarray, ...]:
        used = block.memo(score.basis.in_common_support)
        places: Any = block.position if block.source is None else block.source
        return places[used], block.weights[used], score(block)[:, used]

    found = study.rows.collect(pieces)
    places, weights, (outcome, taken) = (np.hstack(each) for each in zip(*found, strict=True))
    average, mean_taken = outcome.sum() / taken.sum(), taken.sum() / weights.sum()
    scores = np.full(len(study.about.index), np.nan)
    scores[places] = average + (outcome - average * taken) / weights / mean_taken
    return study.outcome.scale * scores
