"""An outcome that is not seen in every row, such as a censored time."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from hte._engine.blocks import Block, Columns


class Latent(Protocol):
    """`Block.y` then has the outcome's mean at every x, but not its distribution or its range.

    The outcome itself is never negative. Whatever is not linear in it must come from here.
    """

    def responses(self, function: Callable[[np.ndarray], np.ndarray]) -> Columns:
        """Numbers with the means of `function`, which maps outcomes to a matrix of responses."""

    def thresholds(self, count: int, order: int, upper: bool) -> np.ndarray:
        """At most about `count` levels at which to compare distributions."""

    def events(self, block: Block) -> np.ndarray:
        """Which rows show the outcome's variation."""
