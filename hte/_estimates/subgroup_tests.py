"""Subgroups' intervals and three p-values, on either scale: what is stored, and what it gives.

Joint inference needs draws of the largest t ratio among the rows shown. Rows are shown in whole
*blocks*, so each block's largest is all that is stored.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from hte._engine.blocks import Block
from hte._engine.grouped import ClusterSums, meat, outer_sum
from hte._inference.estimates import Effects, Estimates
from hte._inference.interaction import interaction_pvalue
from hte._inference.joint import Joint, largest_draws
from hte._inference.study import Study
from hte._inference.variances import Linearised, Shape, StandardErrors, VarianceSums
from hte._input.ranks import CellFamily
from hte._numerics import tuning
from hte._numerics.resampling import batches


class _WithDifferences:
    """From everyone's estimate and the subgroups': the subgroups', then each less everyone's."""

    def __init__(self, found: Linearised) -> None:
        self._found, self.estimate = found, self._stacked(found.estimate)
        self.shape = Shape(found.shape.sd[:, :1], found.shape.skew[:1], found.shape.variance)

    @staticmethod
    def _stacked(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[1:], values[1:] - values[0]])

    def influence(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        own, expected = block.memo(self._found.influence)
        return self._stacked(own), self._stacked(expected)


class TestSums(NamedTuple):
    variances: VarianceSums
    products: np.ndarray | ClusterSums
    overlap: np.ndarray | ClusterSums


class SubgroupTests:
    """`found` has everyone's estimate and then the subgroups', whose `families` are given."""

    def __init__(self, study: Study, found: Linearised, families: Sequence[CellFamily]) -> None:
        self._found, self._options = found, study.options
        self._errors = StandardErrors(_WithDifferences(found), study.basis.strata, study.groups())
        runs = groupby(range(len(families)), families.__getitem__)
        self._variables = [(np.array([*rows]), len(family.cuts) > 1) for family, rows in runs]

    def sums(self, block: Block) -> TestSums:
        own, expected = (each[1:] for each in block.memo(self._found.influence))
        return TestSums(
            self._errors.sums(block), outer_sum(block, own), outer_sum(block, expected**2)
        )

    def effects(self, totals: TestSums) -> Effects:
        """The subgroups' own, and then their differences from everyone's."""
        return self._errors.conclude(totals.variances)

    def stored(self, totals: TestSums, found: Effects, scale: float, dtype: str) -> dict[str, Any]:
        """Built-in values for `columns`, with the draws as bytes. A NaN estimate is in no test."""
        own, differences = map(found.take, np.split(np.arange(len(found.estimate)), 2))
        pages = [
            (rows[some], pair)
            for rows, pair in self._variables
            for some in batches(len(rows), len(rows) if pair else tuning.PAGE_ROWS)
        ]
        sets = [rows + start for start in (0, len(own.estimate)) for rows, _ in pages]
        largest = largest_draws(found, self._options, sets).reshape(2, len(pages), -1)
        # A block is a variable, a page at a time; a pair that stands out; or all the other pairs.
        unlike = Joint(differences, largest[1].max(axis=0)).pvalues() <= self._options.alpha
        firsts = [-1 if pair and not unlike[rows].any() else rows[0] for rows, pair in pages]
        blocks = np.unique(firsts, return_inverse=True)[1]

        def packed(these: Effects, draws: np.ndarray) -> dict[str, Any]:
            by_block = (draws[blocks == each].max(axis=0) for each in range(blocks.max() + 1))
            return {
                "estimate": (scale * these.estimate).tolist(),
                "std_error": (scale * these.std_error).tolist(),
                "df": these.df.tolist(),
                "largest": [each.astype(dtype).tobytes() for each in by_block],
                "dtype": dtype,
            }

        return {
            "own": packed(own, largest[0]),
            "differences": packed(differences, largest[1]),
            "block": np.repeat(blocks, [len(rows) for rows, _ in pages]).tolist(),
            "interaction": self._interactions(totals, own).tolist(),
        }

    def _interactions(self, totals: TestSums, own: Effects) -> np.ndarray:
        """Each variable's p-value, on each of its rows."""
        products, overlap = meat(totals.products), meat(totals.overlap)
        pvalues = np.empty(len(own.estimate))
        for rows, _ in self._variables:
            known = rows[np.isfinite(own.estimate[rows])]
            among = np.ix_(known, known)
            pvalues[rows] = interaction_pvalue(own.take(known), products[among], overlap[among])
        return pvalues


def columns(
    stored: dict[str, Any], blocks: Sequence[Any], rows: Sequence[int], joint: bool, alpha: float
) -> dict[str, np.ndarray]:
    """The numbers of some `rows`; if `joint`, they hold together over those rows' `blocks`."""

    def inference(found: dict[str, Any]) -> tuple[Estimates, Estimates | Joint]:
        each = Estimates(*(np.array(found[key])[rows] for key in ("estimate", "std_error", "df")))
        draws = [_unpacked(found, block) for block in {blocks[row] for row in rows}]
        return each, Joint(each, np.max(draws, axis=0)) if joint else each

    own, against_zero = inference(stored["own"])
    differences, against_average = inference(stored["differences"])
    margins = against_zero.margins(alpha)
    return {
        "estimate": own.estimate,
        "std_error": own.std_error,
        "conf_low": own.estimate - margins,
        "conf_high": own.estimate + margins,
        "pvalue_zero": np.where(np.isnan(own.estimate), np.nan, against_zero.pvalues()),
        "pvalue_average": np.where(
            np.isnan(differences.estimate), np.nan, against_average.pvalues()
        ),
    }


def _unpacked(found: dict[str, Any], block: Any) -> np.ndarray:
    draws = found["largest"][block]  # a list, in format 2
    return np.array(np.frombuffer(draws, found["dtype"]) if "dtype" in found else draws, float)
