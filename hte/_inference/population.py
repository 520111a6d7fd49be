"""The rows that an effect is about."""

import numpy as np

from hte._engine.blocks import Block
from hte._inference.study import Study
from hte._input.ranks import Ranks
from hte._input.terms.spec import Variable
from hte._numerics import tuning


class TreatedRanks(Ranks):
    """Every row's value keeps its own number, but shares and quantiles are the treated rows'."""

    def __init__(self, variable: Variable, pilot: Block) -> None:
        super().__init__(variable, pilot)
        self.counts = np.bincount(self(pilot), pilot.w, len(self))
        self._rows = self.counts.sum()

    @property
    def middles(self) -> np.ndarray:
        """Strictly inside (0, 1), so that values beyond the treated's join the outer groups."""
        return np.clip(super().middles, 1e-6, 1 - 1e-6)


def target_ranks(study: Study, variable: Variable) -> Ranks:
    """Exact ranks, so that a label's cut points are the ones used."""
    pilot = study.sample.pilot
    # The pilot of a large sample can all but miss a rare treatment.
    if study.target == "treated" and np.count_nonzero(pilot.w) >= tuning.CELL_ROWS:
        return TreatedRanks(variable, pilot)
    return Ranks(variable, pilot)
