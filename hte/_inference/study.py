"""One sample and one set of options, with each model fitted at most once."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from hte._engine.blocks import Block
from hte._engine.groups import MOST_GROUPS, Groups
from hte._nuisance import regression
from hte._nuisance.basis import Basis, build_ladder
from hte._nuisance.propensity import Known, fit_propensity
from hte._nuisance.regression import Regression, Unshrunk
from hte._nuisance.responses import Outcome
from hte._numerics.resampling import Signs
from hte._options import Options
from hte._sample.layout import Design
from hte._sample.ranks import Ranks, rank_all
from hte._sample.sample import Sample

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Assignment:
    """A basis, and the propensity that goes with it."""

    basis: Basis
    propensity: Callable[[Block], np.ndarray]

    def chance(self, block: Block) -> np.ndarray:
        return block.memo(self.propensity)

    def surprise(self, block: Block) -> np.ndarray:
        """z - p, or zero for a row that has no match in the other arm."""
        return (block.z - self.chance(block)) * block.memo(self.basis.comparable)


class Study:
    def __init__(
        self, sample: Sample, options: Options, tick: Callable[[], None] = lambda: None
    ) -> None:
        # Blocks remember what was computed on them; a view keeps that off the sample's own.
        pilot = sample.pilot.take(slice(None))
        self.rows = replace(
            sample.rows, whole=None if sample.rows.whole is None else pilot, tick=tick, riders=[]
        )
        self.sample = replace(sample, pilot=pilot, rows=self.rows)
        self.given, self.options, self.about = sample, options, sample.about
        self.instrumented = "instrument" in self.about.names
        centre, inverse = regression.standardiser(pilot.y[None])
        scale = 1 / inverse.item() if np.ptp(pilot.y) else float(np.ptp(sample.outcome_range))
        self.outcome = Outcome(centre.item(), scale)
        self._fitted: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """``make()``, computed once for all the tests that ask under `key`."""
        if key not in self._fitted:
            self._fitted[key] = make()
        return self._fitted[key]

    def everything(self) -> Block:
        """All the rows of a sample held in memory, untreated first."""
        whole = self.rows.whole
        return self.shared("rows", self.rows.parts.items[0].by_arm) if whole is None else whole

    def ranks(self, design: Design) -> list[Ranks]:
        fast = self.rows.whole is None
        return self.shared(("ranks", design), lambda: rank_all(design, self.sample.pilot, fast))

    def subgroup_ranks(self) -> list[Ranks]:
        """The variables that define subgroups: those compared over, then the exposure."""
        ranks, exposure = self.ranks(self.about.compared), self.about.exposure
        if exposure is None:
            return ranks
        return [*ranks, self.shared("exposure", lambda: Ranks(exposure, self.sample.pilot))]

    def assignment(self, degree: int | None = None) -> Assignment:
        """The default basis and propensity, or those of a fixed degree."""

        def fit() -> Assignment:
            design, known = self.about.covariates, self.options.propensity
            ladder = build_ladder(self.sample, design, self.ranks(design), degree)
            basis = Basis(self.sample, ladder, self.outcome, fixed=degree is not None)
            if known is not None or "propensity" in self.about.names:
                return Assignment(basis, Known(known))
            return Assignment(basis, fit_propensity(self.sample, basis))

        return self.shared(("assignment", degree), fit)

    def leverage_matters(self, basis: Basis) -> bool:
        """False once fitting the basis takes under half a percent of the smaller arm's variance."""
        return self.rows.whole is not None or 200 * len(basis.shared) > min(self.sample.arm_units)

    def unshrunk(
        self, basis: Basis, fit: Regression, residuals: regression.Basis
    ) -> regression.Basis:
        if not self.leverage_matters(basis):
            return lambda block: block.memo(residuals)
        return Unshrunk(self.rows, basis, fit, residuals, self.sample.n_clusters)

    def groups(self, most: int = MOST_GROUPS) -> Groups:
        return Groups(self.sample.units, int(self.options.rng(0).integers(2**63)), most)

    def signs(self, groups: Groups, skewed: bool = False) -> Signs:
        options, count = self.options, groups.count
        return self.shared(
            ("signs", count, skewed), lambda: Signs(options.rng(1), options.n_boot, count, skewed)
        )
