"""Tests for heterogeneous treatment effects, from one formula.

Only the names below are public; modules that start with an underscore may change.
"""

from hte import _result, datasets
from hte._api import hte_test, treated_share
from hte._errors import DataError, FormulaError, HTEError, HTEWarning
from hte._methods.published.crump import Crump
from hte._methods.published.hsu import Hsu
from hte._methods.published.lee_whang import LeeWhang
from hte._methods.published.maier import Maier
from hte._methods.published.owusu import Owusu
from hte._methods.scan import Scan
from hte._methods.series import Series
from hte._power import power
from hte._report.record import Estimate, Test
from hte._result.comparison import Comparison, compare
from hte._result.result import Result
from hte._result.targeting import Predictor, Targeting

__version__ = "0.4.0"

__all__ = [
    "Comparison",
    "Crump",
    "DataError",
    "Estimate",
    "FormulaError",
    "HTEError",
    "HTEWarning",
    "Hsu",
    "LeeWhang",
    "Maier",
    "Owusu",
    "Predictor",
    "Result",
    "Scan",
    "Series",
    "Targeting",
    "Test",
    "compare",
    "datasets",
    "hte_test",
    "power",
    "treated_share",
]

_result.register_old_names()
