"""The mean outcome with and without treatment, and the ratio of the two."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._inference.effects import Average, effects, everyone
from hte._inference.scores import fitted_score
from hte._inference.study import Study
from hte._sample.layout import Design


def means(study: Study) -> dict[str, Any]:
    """The arm's effects on w·y and on (w - 1)·y, each over its effect on w.

    These are the two means among compliers (Abadie 2002); without an instrument everyone complies.
    """
    outcome, alpha = study.outcome, study.options.alpha

    def responses(block: Block) -> np.ndarray:
        y = outcome(block)
        return np.vstack([block.w * y, (block.w - 1.0) * y, block.w])

    score = study.rows.run(fitted_score(study.propensity, responses, study.target))
    found = study.rows.run(effects(score, everyone, one_armed=True))
    levels = outcome.centre + outcome.scale * found.estimate
    treated, control = (
        Average(float(level), float(outcome.scale * error), float(df))
        for level, error, df in zip(levels, found.std_error, found.df, strict=True)
    )
    clear_of_zero = all(m.interval(alpha)[0] > 1e-9 * outcome.scale for m in (treated, control))
    has_ratio = clear_of_zero and study.sample.outcome_range[0] >= 0
    return {
        "treated": [treated.estimate, treated.std_error, *treated.interval(alpha)],
        "control": [control.estimate, control.std_error, *control.interval(alpha)],
        "ratio": _ratio(study, treated.estimate, control.estimate) if has_ratio else None,
    }


def unadjusted_means(study: Study) -> dict[str, Any]:
    """For a method whose average effect is the plain difference in means."""
    about = replace(study.about, covariates=Design(), by=None, exposure=None)
    return means(Study(replace(study.given, about=about), study.options, study.rows.tick))


def _ratio(study: Study, treated: float, control: float) -> list[float]:
    """To first order, log(treated / control) errs as the effect on y / (its own mean) - 1 does."""

    def responses(block: Block) -> np.ndarray:
        return np.vstack([block.y / np.where(block.w, treated, control) - 1, block.w])

    score = study.rows.run(fitted_score(study.propensity, responses, study.target))
    ratio, error = treated / control, Average.of(study.rows.run(effects(score, everyone)))
    logarithm = replace(error, estimate=math.log(ratio))
    return [ratio, ratio * error.std_error, *map(math.exp, logarithm.interval(study.options.alpha))]
