"""Tests for heterogeneous treatment effects, from one formula.

Only the names below are public; modules that start with an underscore may change.
"""

from hte import datasets
from hte._api import hte_test
from hte._errors import DataError, FormulaError, HTEError, HTEWarning
from hte._exposure import treated_share
from hte._methods.scan import Scan
from hte._methods.series import Series
from hte._report.compare import compare
from hte._report.result import Result, Test

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "FormulaError",
    "HTEError",
    "HTEWarning",
    "Result",
    "Scan",
    "Series",
    "Test",
    "compare",
    "datasets",
    "hte_test",
    "treated_share",
]
