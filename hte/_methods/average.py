"""The average effect: the default test that it is zero, and its part in the test of `zero`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hte._engine.blocks import Block
from hte._engine.grouped import sum_by
from hte._inference.intervals import SMALLEST, Average
from hte._inference.study import Study
from hte._inference.variance import VarianceSums
from hte._methods.base import EVERYTHING, Finding, Findings, Method
from hte._numerics.resampling import tail_shares


class AverageEffect:
    """The mean of the doubly robust score. Several tests read it, and a block is summed once."""

    def __init__(self, study: Study) -> None:
        self._study, self._errors = study, study.average_effect

    def sums(self, block: Block) -> VarianceSums:
        return block.memo(self._errors.sums)

    def conclude(self, totals: VarianceSums) -> Average:
        found = self._errors.conclude(totals)
        if found.residual_variance < 1e-18:
            raise self._study.exact_fit()
        return Average.of(found, self._study.outcome.scale, self._study.limits.of_effects)


class TTest:
    def __init__(self, study: Study) -> None:
        self._effect = AverageEffect(study)

    def sums(self, block: Block) -> VarianceSums:
        return self._effect.sums(block)

    def conclude(self, totals: VarianceSums) -> Findings:
        average = self._effect.conclude(totals)
        return {"average": Finding(average.statistic, average.pvalue, average.df, reference="t")}


@dataclass(frozen=True)
class DoublyRobust(Method):
    _name = "doubly robust"
    _nulls = ("average",)
    _honours = EVERYTHING
    _calibrated = True

    def _fit(self, nulls: list[str], study: Study) -> TTest:
        return TTest(study)


class _LevelSums(NamedTuple):
    average: VarianceSums
    by_group: np.ndarray


class Level:
    """The average effect as `zero` uses it.

    With an instrument it is the instrument's own effect, however weak that is.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._score, self._groups = study, study.reduced_score, study.groups()
        self._average, self._own = AverageEffect(study), None
        if study.instrumented:
            self._own = Average.of(study.rows.run(study.average(self._score)))

    def sums(self, block: Block) -> _LevelSums:
        labels, scores = block.memo(self._groups), self._score(block)[:1].T
        return _LevelSums(self._average.sums(block), sum_by(labels, self._groups.count, scores))

    def conclude(self, sums: _LevelSums) -> Average:
        return self._own or self._average.conclude(sums.average)

    def statistics(self, sums: _LevelSums) -> np.ndarray:
        """The chi-squared value of the average's p-value, which allows for skewness; then the
        same of each draw's rank. The draws only carry the dependence on the other patterns.
        """
        flips = self._study.signs(self._groups.count).flip(sums.by_group)
        shares = tail_shares(np.abs(np.concatenate([each[:, 0] for _, each in flips])))
        return ndtri(np.append(max(self.conclude(sums).pvalue, SMALLEST), shares) / 2) ** 2
