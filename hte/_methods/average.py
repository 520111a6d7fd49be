"""The default test of a zero average effect."""

from dataclasses import dataclass

from hte._engine.plans import Plan, planned
from hte._inference.effects import Average
from hte._inference.study import Study
from hte._methods.base import EVERYTHING, Finding, Findings, Method


@dataclass(frozen=True)
class DoublyRobust(Method):
    _name = "doubly robust"
    _nulls = ("average",)
    _honours = EVERYTHING
    _calibrated = True

    def _test(self, nulls: list[str], study: Study) -> Plan[Findings]:
        return planned({"average": t_test})


def t_test(average: Average) -> Finding:
    return Finding(average.statistic, average.pvalue, average.df, reference="t")
