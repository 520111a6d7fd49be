"""A block: some rows of a sample, as clean numbers.

Every statistic is written as a function of one block, whose results add over blocks. That is all
it knows of how the rows are stored.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

BLOCK_ROWS = 14_000  # not a power of two, which would make rows of a matrix collide in the cache
WIDE_VALUES = 1_000_000  # the most covariate values that a pass works on at once
WORTH_SHARING = 100_000  # covariate values; a copy of fewer takes under a megabyte


@dataclass
class Block:
    """Some rows, as clean numbers.

    `z` is the arm that was assigned and `w` the treatment taken; they differ only with an
    instrument. `x` is terms by rows. `position` numbers the rows within the whole sample.

    Where what was assigned is a quantity, `amount` holds it in standard units, and `z` says only
    whether it is above what the covariates predict. Rules that count each arm's rows count those.
    """

    y: np.ndarray
    w: np.ndarray
    z: np.ndarray
    x: np.ndarray
    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None
    propensity: np.ndarray | None = None
    position: np.ndarray | None = None
    stratum: np.ndarray | None = None
    given_cluster: np.ndarray | None = None  # the user's, where strata have changed `cluster`
    source: np.ndarray | None = None  # the row's place in the caller's frame, unless `position`
    carried: np.ndarray | None = None  # a design's own numbers by rows, which the core never reads
    amount: np.ndarray | None = None
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.y)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}

    def take(self, rows: np.ndarray | slice) -> "Block":
        if isinstance(rows, slice):
            return Block(**{name: v[..., rows] for name, v in self.arrays().items()})
        return Block(**{name: _gather(v, rows) for name, v in self.arrays().items()})

    def numbered(self) -> "Block":
        """With `source` set, before some rows are dropped."""
        return replace(self, source=np.arange(len(self))) if self.source is None else self

    def by_arm(self, start: int = 0) -> "Block":
        """The rows with the untreated first, numbered from `start` in their present order."""
        order = np.argsort(self.z, kind="stable")
        block = self.take(order)
        block.position = start + order
        return block

    @property
    def arms(self) -> tuple[slice, slice]:
        """The untreated and the treated rows of a block that `by_arm` has ordered."""
        untreated = len(self) - int(np.count_nonzero(self.z))
        return slice(0, untreated), slice(untreated, len(self))

    @property
    def arm_sizes(self) -> list[int]:
        return [arm.stop - arm.start for arm in self.arms]

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def unit(self) -> np.ndarray:
        """The independent unit of each row: its cluster, else itself."""
        unit = self.position if self.cluster is None else self.cluster
        assert unit is not None
        return unit

    def memo(self, function: Callable[["Block"], T]) -> T:
        """``function(self)``, computed once for as long as the block lives."""
        if function not in self._memo:
            self._memo[function] = function(self)
        return self._memo[function]

    @property
    def wide(self) -> bool:
        """Whether the covariates hold so many values that memory matters more than time."""
        return self.x.size > WIDE_VALUES

    def forget(self) -> None:
        """Free what `memo` holds."""
        self._memo.clear()


# A function of the rows: one row of its result for each column, response or feature.
Columns = Callable[[Block], np.ndarray]


def _gather(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if values.ndim == 1 or values.flags.c_contiguous:
        return values.take(rows, axis=-1)
    out = np.empty((len(values), len(rows)), values.dtype)
    for source, target in zip(values, out, strict=True):
        source.take(rows, out=target, mode="clip")  # "clip" skips the bounds check and a buffer
    return out


def concatenate(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    arrays = [block.arrays() for block in blocks]
    return Block(**{name: np.concatenate([a[name] for a in arrays], axis=-1) for name in arrays[0]})


# Several outcomes on the same rows need only one copy of the covariates.


class Borrower(Block):
    """A block whose `x` is another's rows in its own order. Each use gathers them anew."""

    @classmethod
    def of(cls, block: Block, shared: np.ndarray, rows: np.ndarray) -> "Borrower":
        borrower = cls(**block.arrays())
        del borrower.x
        vars(borrower)["_loan"] = shared, rows
        return borrower

    def __getattr__(self, name: str) -> Any:
        if name != "x":
            raise AttributeError(name)
        return _gather(*self._loan)

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | {"x": self.x}


class SharedCovariates:
    """Remembers each `x` that it is shown, and lends it to later blocks of the same rows."""

    def __init__(self) -> None:
        self._seen: list[np.ndarray] = []

    def in_place(self, block: Block) -> Block:
        """For blocks whose rows come in the same order."""
        return replace(block, x=self._first(block.x))

    def reordered(self, block: Block) -> Block:
        """For blocks that are each in an order of their own."""
        if block.source is None:
            return block
        order = np.argsort(block.source, kind="stable")
        return Borrower.of(block, self._first(_gather(block.x, order)), np.argsort(order))

    def _first(self, x: np.ndarray) -> np.ndarray:
        for other in self._seen:
            if other.shape == x.shape and np.array_equal(other, x, equal_nan=True):
                return other
        self._seen.append(x)
        return x
