"""The mean outcome with and without treatment, and the ratio of the two."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hte._engine.blocks import Block
from hte._inference.effects import Ratios, everyone
from hte._inference.estimates import Average
from hte._inference.study import Study
from hte._inference.variances import VarianceSums
from hte._input.terms.spec import TermList

ROUNDING = 1e-9  # of the outcome's standard deviation


class _MeanSums(NamedTuple):
    means: VarianceSums
    ratio: VarianceSums | None


class Means:
    """The arm's effects on w·y and on (w - 1)·y, each over its effect on w.

    These are the two means among compliers (Abadie 2002); without an instrument everyone complies.
    """

    def __init__(self, study: Study) -> None:
        self._outcome, self._alpha, self._basis = study.outcome, study.options.alpha, study.basis
        ratios = Ratios(study.rows, study.score(self._responses), everyone, one_armed=True)
        self._errors, levels = ratios.errors(), ratios.estimate
        self._rows, (total, weight) = study.rows.totals([self._arm_rows, self._treated_sums])
        if study.target == "treated" and not study.instrumented:
            # Their mean is observed. The fit misses it only by chance imbalance within strata.
            levels = levels + (total / weight - levels[0])
        self._levels = (study.outcome.centre + study.outcome.scale * levels).tolist()
        self._ratio_errors = None
        if study.sample.has_ratios and min(self._levels) > ROUNDING * study.outcome.scale:
            self._ratio_errors = Ratios(study.rows, study.score(self._relative), everyone).errors()

    def _responses(self, block: Block) -> np.ndarray:
        y = self._outcome(block)
        return np.vstack([block.w * y, (block.w - 1.0) * y, block.w])

    def _relative(self, block: Block) -> np.ndarray:
        """To first order, the log of the ratio errs as the effect on y / (its own mean) - 1."""
        return np.vstack([block.y / np.where(block.w, *self._levels) - 1, block.w])

    def _arm_rows(self, block: Block) -> np.ndarray:
        return np.bincount(1 - block.w[block.memo(self._basis.comparable)], minlength=2)

    def _treated_sums(self, block: Block) -> np.ndarray:
        weights = block.weights * block.w * block.memo(self._basis.comparable)
        return np.array([self._outcome(block)[0] @ weights, weights.sum()])

    def sums(self, block: Block) -> _MeanSums:
        ratio = self._ratio_errors
        return _MeanSums(self._errors.sums(block), ratio.sums(block) if ratio else None)

    def conclude(self, totals: _MeanSums) -> dict[str, Any]:
        found, alpha, scale = self._errors.conclude(totals.means), self._alpha, self._outcome.scale
        treated, control = (
            Average(level, float(scale * error), float(df))
            for level, error, df in zip(self._levels, found.std_error, found.df, strict=True)
        )
        ratio, lowest = None, min(treated.interval(alpha)[0], control.interval(alpha)[0])
        if self._ratio_errors and totals.ratio and lowest > ROUNDING * scale:
            size = treated.estimate / control.estimate
            log = Average.of(self._ratio_errors.conclude(totals.ratio))
            ends = replace(log, estimate=math.log(size)).interval(alpha)
            ratio = [size, size * log.std_error, *map(math.exp, ends)]
        return {
            "treated": _with_interval(treated, alpha, scale),
            "control": _with_interval(control, alpha, scale),
            "rows": self._rows.tolist(),  # treated, control
            "ratio": ratio,
        }


def _with_interval(mean: Average, alpha: float, scale: float) -> list[float]:
    """An arm whose outcomes are all alike, as with no events, cannot tell its mean's error."""
    if mean.std_error > ROUNDING * scale:
        return [mean.estimate, mean.std_error, *mean.interval(alpha)]
    digits = -math.floor(math.log10(ROUNDING * scale))
    return [round(mean.estimate, digits) + 0.0, math.nan, math.nan, math.nan]  # never -0.0


def unadjusted_means(study: Study) -> Means:
    """For a method whose average effect is the plain difference in means."""
    about = replace(study.about, covariates=TermList(), by=None, exposure=None)
    return Means(Study(replace(study.given, about=about), study.options, study.rows.tick))
