"""Boxes as candidates for adjustment: a span of one variable's ranks, crossed with another's.

Products of steps at the deciles leave slivers of a region unadjusted, and a sliver can pass for an
effect. So a box's four edges are fitted.
"""

from collections.abc import Sequence

import numpy as np

from hte._engine.blocks import Block
from hte._engine.grouped import sum_by
from hte._input.ranks import Ranks, Region, Span
from hte._numerics import tuning


class Boxes:
    """`root` holds the rows' root weights, which the residuals and axes given to it carry too."""

    def __init__(self, pilot: Block, variables: Sequence[Ranks], root: np.ndarray) -> None:
        self._pilot, self._variables, self._root = pilot, variables, root
        self._edges, parts = (
            [v.edges(tuning.STEP_PARTS) for v in variables],
            range(tuning.STEP_PARTS),
        )
        deciles = np.array(list(map(self._bins, variables, self._edges))) - 1
        marks = deciles[:, None] == np.array(parts)[:, None]
        self._marks = marks.reshape(-1, len(pilot)).astype(np.float32)
        self._ends = np.transpose(np.triu_indices(len(parts) + 1, 1))  # of each span of deciles
        self._spans = np.float32((self._ends[:, :1] <= parts) & (self._ends[:, 1:] > parts))
        self._pairs = np.triu_indices(len(variables), 1)
        mass = self._in_boxes(root**2)
        self._sizes = mass * (1 - mass / len(pilot)) + 1

    def __len__(self) -> int:
        """The number of boxes with their edges at the deciles."""
        return int(self._sizes.size)

    def _bins(self, ranks: Ranks, edges: Sequence[int] | np.ndarray) -> np.ndarray:
        return np.searchsorted(edges, np.arange(len(ranks)), "right")[self._pilot.memo(ranks)]

    def _in_boxes(self, values: np.ndarray) -> np.ndarray:
        """Σ values in each box with its edges at the deciles: pairs by spans by spans."""
        grid = (self._marks * values.astype(np.float32)) @ self._marks.T
        grid = grid.reshape(2 * [len(self._variables), tuning.STEP_PARTS]).transpose(0, 2, 1, 3)
        return self._spans @ grid[self._pairs] @ self._spans.T

    def best(self, residuals: np.ndarray, axes: np.ndarray) -> Region:
        """The best box of deciles, with its spans then moved in turn to fit better."""
        screen = self._in_boxes(residuals * self._root) ** 2 / self._sizes
        pair, *at = np.unravel_index(np.argmax(screen), screen.shape)
        spans = []
        for k, (first, end) in zip(np.transpose(self._pairs)[pair], self._ends[at], strict=True):
            spans.append(Span(self._variables[k], self._edges[k][first], self._edges[k][end]))
        values = np.ascontiguousarray((np.vstack([self._root, residuals, axes]) * self._root).T)
        for turn in (0, 1, 0, 1):
            spans[turn] = self._best_span(spans[turn].ranks, spans[1 - turn], values)
        return Region(tuple(spans))

    def _best_span(self, ranks: Ranks, other: Span, values: np.ndarray) -> Span:
        """The span whose box with `other`, net of the axes, explains most of the residuals."""
        edges = np.unique(ranks.edges(tuning.EDGE_PARTS))
        sums = sum_by(self._bins(ranks, edges), len(edges) + 1, values, 1.0 * other(self._pilot))
        below = sums[:-1].cumsum(axis=0)  # each edge
        mass, total = (below[:, k] - below[:, k, None] for k in (0, 1))
        gram = below[:, 2:] @ below[:, 2:].T
        net = mass - (np.diag(gram) + np.diag(gram)[:, None] - 2 * gram)
        gain = np.where(net > 1, total**2, 0) / np.maximum(net, 1)
        first, end = divmod(int(np.argmax(gain > gain.max() * (1 - 1e-9))), len(edges))
        return Span(ranks, int(edges[first]), int(edges[end]))
