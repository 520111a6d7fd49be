"""The mean outcome with and without treatment, and the ratio of the two."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._engine.plans import Plan, together
from hte._inference.effects import Average, Effects, effects, everyone
from hte._inference.scores import fitted_score
from hte._inference.study import Study
from hte._terms.layout import Design

ROUNDING = 1e-9  # of the outcome's standard deviation


def means(study: Study) -> Plan[dict[str, Any]]:
    """The arm's effects on w·y and on (w - 1)·y, each over its effect on w.

    These are the two means among compliers (Abadie 2002); without an instrument everyone complies.
    """
    outcome, alpha = study.outcome, study.options.alpha

    def responses(block: Block) -> np.ndarray:
        y = outcome(block)
        return np.vstack([block.w * y, (block.w - 1.0) * y, block.w])

    def sums(block: Block) -> Iterator[np.ndarray]:
        compared = block.memo(study.basis.comparable) * np.array([block.w, 1.0 - block.w])
        yield compared.sum(axis=1)
        yield np.vstack([outcome(block), np.ones(len(block))]) @ (compared[0] * block.weights)

    def finish(both: list[Any]) -> Any:
        found, (rows, (total, weight)) = both
        estimates = found.estimate
        if study.target == "treated" and not study.instrumented:
            # Their mean is observed. The fit misses it only by chance imbalance within strata.
            estimates = estimates + (total / weight - estimates[0])
        levels = outcome.centre + outcome.scale * estimates
        treated, control = (
            Average(float(level), float(outcome.scale * error), float(df))
            for level, error, df in zip(levels, found.std_error, found.df, strict=True)
        )
        answer = {
            "treated": _with_interval(treated, alpha, outcome.scale),
            "control": _with_interval(control, alpha, outcome.scale),
            "rows": [round(count) for count in rows.tolist()],  # treated, control
        }
        lowest = min(treated.interval(alpha)[0], control.interval(alpha)[0])
        if not study.sample.has_ratios or not lowest > ROUNDING * outcome.scale:
            return answer | {"ratio": None}
        ratio = _ratio(study, treated.estimate, control.estimate)
        return ratio.then(lambda r: answer | {"ratio": r})

    score = fitted_score(study.propensity, responses, study.target)
    modelled = score.then(lambda fitted: effects(fitted, everyone, one_armed=True))
    return together(modelled, Plan(sums, lambda *totals: totals)).then(finish)


def _with_interval(mean: Average, alpha: float, scale: float) -> list[float]:
    """An arm whose outcomes are all alike, as with no events, cannot tell its mean's error."""
    if mean.std_error > ROUNDING * scale:
        return [mean.estimate, mean.std_error, *mean.interval(alpha)]
    digits = -math.floor(math.log10(ROUNDING * scale))
    return [round(mean.estimate, digits) + 0.0, math.nan, math.nan, math.nan]  # never -0.0


def unadjusted_means(study: Study) -> Plan[dict[str, Any]]:
    """For a method whose average effect is the plain difference in means."""
    about = replace(study.about, covariates=Design(), by=None, exposure=None)
    return means(Study(replace(study.given, about=about), study.options, study.rows.tick))


def _ratio(study: Study, treated: float, control: float) -> Plan[list[float]]:
    """To first order, log(treated / control) errs as the effect on y / (its own mean) - 1 does."""
    ratio = treated / control

    def responses(block: Block) -> np.ndarray:
        return np.vstack([block.y / np.where(block.w, treated, control) - 1, block.w])

    def finish(found: Effects) -> list[float]:
        log = replace(Average.of(found), estimate=math.log(ratio))
        return [ratio, ratio * log.std_error, *map(math.exp, log.interval(study.options.alpha))]

    score = fitted_score(study.propensity, responses, study.target)
    return score.then(lambda fitted: effects(fitted, everyone)).then(finish)
