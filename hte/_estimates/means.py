"""The mean outcome with and without treatment, and the ratio of the two."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._engine.plans import Plan
from hte._inference.effects import Average, Effects, effects, everyone
from hte._inference.scores import fitted_score
from hte._inference.study import Study
from hte._terms.layout import Design


def means(study: Study) -> Plan[dict[str, Any]]:
    """The arm's effects on w·y and on (w - 1)·y, each over its effect on w.

    These are the two means among compliers (Abadie 2002); without an instrument everyone complies.
    """
    outcome, alpha = study.outcome, study.options.alpha

    def responses(block: Block) -> np.ndarray:
        y = outcome(block)
        return np.vstack([block.w * y, (block.w - 1.0) * y, block.w])

    def finish(found: Effects) -> Any:
        levels = outcome.centre + outcome.scale * found.estimate
        treated, control = (
            Average(float(level), float(outcome.scale * error), float(df))
            for level, error, df in zip(levels, found.std_error, found.df, strict=True)
        )
        both = {
            "treated": [treated.estimate, treated.std_error, *treated.interval(alpha)],
            "control": [control.estimate, control.std_error, *control.interval(alpha)],
        }
        lowest = min(treated.interval(alpha)[0], control.interval(alpha)[0])
        if not study.sample.has_ratios or not lowest > 1e-9 * outcome.scale:
            return both | {"ratio": None}
        return _ratio(study, treated.estimate, control.estimate).then(lambda r: both | {"ratio": r})

    score = fitted_score(study.propensity, responses, study.target)
    return score.then(lambda fitted: effects(fitted, everyone, one_armed=True)).then(finish)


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
