"""The average effect, and the default test that it is zero."""

from dataclasses import dataclass

from hte._engine.blocks import Block
from hte._inference.intervals import Average
from hte._inference.study import Study
from hte._inference.variance import VarianceSums
from hte._methods.base import EVERYTHING, Finding, Findings, Method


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
        return Average.of(found, self._study.outcome.scale)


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
