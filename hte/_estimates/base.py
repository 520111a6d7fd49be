"""The shape of an estimate: fit it, sum its influence over the rows, and describe it."""

from typing import Any

from hte._engine.blocks import Block
from hte._inference.estimates import Effects
from hte._inference.variances import StandardErrors, VarianceSums


class Estimator:
    """A subclass sets `errors` when it is made. Several then share one pass over the rows."""

    errors: StandardErrors

    def sums(self, block: Block) -> VarianceSums:
        return self.errors.sums(block)

    def conclude(self, totals: VarianceSums) -> dict[str, Any]:
        return self.describe(self.errors.conclude(totals))

    def describe(self, found: Effects) -> dict[str, Any]:
        """In the user's units, as built-in values that can be stored."""
        raise NotImplementedError
