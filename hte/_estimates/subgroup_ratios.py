"""The subgroups on the ratio scale: the logarithm of the treated mean over the control mean."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from hte._engine.blocks import Block
from hte._engine.grouped import ClusterSums
from hte._estimates.means import ROUNDING
from hte._estimates.subgroup_tests import SubgroupTests, TestSums
from hte._estimates.subgroups import Usable, arm_means, table_rows
from hte._inference.effects import Ratios
from hte._inference.estimates import Effects
from hte._inference.study import Study

NO_EVENTS = "an arm has no events"
ALL_ZERO = "an arm's outcomes are all zero"
NEAR_ZERO = "an arm's mean cannot be told from zero"


class LogRatios:
    """ln m₁ - ln m₀ in each cell. Its influence is that on m₁ over m₁, less that on m₀ over m₀."""

    def __init__(self, study: Study, cells: Usable) -> None:
        self._ratios = Ratios(study.rows, study.treated_score, cells.chosen)
        effect, treated = self._ratios.estimate.reshape(-1, 2).T
        self.shape = self._ratios.shape
        # Control and treated by cells, in the units of the scores but from the outcome's own zero.
        self.means = arm_means(study, cells, effect, treated) / study.outcome.scale
        self.positive = np.all((self.means > ROUNDING) & (cells.events.T > 0), axis=0)
        means = np.where(self.positive, self.means, 1)
        self.estimate, self._inverse = np.log(means[1] / means[0]), self.positive / means

    def on_means(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The influence on m₀ and m₁, and the expected size of that on their difference."""
        own, expected = self._ratios.influence(block)
        effect, treated = own[::2], own[1::2]
        return np.array([treated - effect, treated]), expected[::2]

    def influence(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        (control, treated), expected = block.memo(self.on_means)
        own = treated * self._inverse[1, :, None] - control * self._inverse[0, :, None]
        # An error's usual variance is taken to grow with the cell's mean, as a count's does. So
        # the usual size of error / mean is the arm's, over √(the cell's mean · everyone's).
        overall = np.where(self.positive[0], self._inverse[:, :1], self._inverse)
        return own, expected * np.sqrt(self._inverse * overall).T[:, block.w.astype(np.intp)]


class _Sums(NamedTuple):
    tests: TestSums
    means: np.ndarray | ClusterSums  # the squared influence on them, or that influence by cluster


class SubgroupRatios:
    """As `Subgroups`, for the same rows. A row without a ratio is NaN, with the reason."""

    def __init__(self, study: Study) -> None:
        cells, self._alpha = table_rows(study), study.options.alpha
        self._logs, self._events = LogRatios(study, cells), cells.events
        self._tests = SubgroupTests(study, self._logs, cells.families)
        self._none = NO_EVENTS if study.sample.outcome_range[1] == 1 else ALL_ZERO
        # A mean must be more than a standard error above zero, as that of two events is. Its whole
        # interval must be for compliers, whose mean no event shows to be positive, and for
        # everyone, as in `Result.ratio`.
        self._strict = [study.instrumented or not family.cuts for family, _ in cells.chosen.cells]

    def sums(self, block: Block) -> _Sums:
        means = block.memo(self._logs.on_means)[0].reshape(-1, len(block))
        if block.cluster is None:
            return _Sums(self._tests.sums(block), np.einsum("ij,ij->i", means, means))
        return _Sums(self._tests.sums(block), ClusterSums.of(block.cluster, means.T))

    def conclude(self, totals: _Sums) -> dict[str, Any]:
        found = self._tests.effects(totals.tests)
        squares = totals.means
        if isinstance(squares, ClusterSums):
            squares = np.sum(squares.values**2, axis=0)
        df = found.df[: len(found.df) // 2]
        critical = -stdtrit(np.append(df.max(), df), self._alpha / 2)
        margins = np.where(self._strict, critical, 1) * np.sqrt(squares.reshape(2, -1))
        lowest = self._logs.means - margins
        known = self._logs.positive & (lowest.min(axis=0) > ROUNDING)
        reasons = np.where(self._events.min(axis=1) == 0, self._none, NEAR_ZERO)
        found = _only(found, np.append(known[1:], known[1:] & known[0]))
        # Half precision keeps a pickle small, and errs by far less than the draws themselves do.
        return self._tests.stored(totals.tests, found, 1.0, "<f2") | {
            "no_ratio": ["" if has else str(why) for has, why in zip(known, reasons, strict=True)]
        }


def _only(found: Effects, known: np.ndarray) -> Effects:
    """The others become NaN, and joint inference does not pay for them."""
    estimate, error = (np.where(known, each, np.nan) for each in (found.estimate, found.std_error))
    return replace(found, estimate=estimate, std_error=error, by_group=found.by_group * known)
