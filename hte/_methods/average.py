"""The default test of a zero average effect."""

from dataclasses import dataclass

from hte._diagnostics.thin import refuse_thin
from hte._inference.study import Study
from hte._methods.base import EVERYTHING, Finding, Method


@dataclass(frozen=True)
class DoublyRobust(Method):
    _name = "doubly robust"
    _nulls = ("average",)
    _honours = EVERYTHING

    def _test(self, null: str, study: Study) -> Finding:
        refuse_thin(study)
        average = self._average(study)
        return Finding(average.statistic, average.pvalue, average.df, reference="t")
