"""The average effect as the series test of `zero` uses it."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hte._engine.blocks import Block
from hte._engine.grouped import sum_by
from hte._inference.intervals import SMALLEST, Average
from hte._inference.study import Study
from hte._inference.variance import VarianceSums
from hte._methods.average import AverageEffect
from hte._numerics.resampling import tail_shares


class _Sums(NamedTuple):
    average: VarianceSums
    by_group: np.ndarray


class Level:
    """With an instrument it is the instrument's own effect, however weak that is."""

    def __init__(self, study: Study) -> None:
        self._study, self._score, self._groups = study, study.reduced_score, study.groups()
        self._average, self._own = AverageEffect(study), None
        if study.instrumented:
            self._own = Average.of(study.rows.run(study.average(self._score)))

    def sums(self, block: Block) -> _Sums:
        labels, scores = block.memo(self._groups), self._score(block)[:1].T
        return _Sums(self._average.sums(block), sum_by(labels, self._groups.count, scores))

    def conclude(self, sums: _Sums) -> Average:
        return self._own or self._average.conclude(sums.average)

    def statistics(self, sums: _Sums) -> np.ndarray:
        """The chi-squared value of the average's p-value, which allows for skewness; then the
        same of each draw's rank. The draws only carry the dependence on the other patterns.
        """
        flips = self._study.signs(self._groups.count).flip(sums.by_group)
        shares = tail_shares(np.abs(np.concatenate([each[:, 0] for _, each in flips])))
        return ndtri(np.append(max(self.conclude(sums).pvalue, SMALLEST), shares) / 2) ** 2
