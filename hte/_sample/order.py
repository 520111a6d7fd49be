"""Order rows and clusters by their content, so that draws ignore the order they came in."""

from dataclasses import replace
from itertools import chain

import numpy as np

from hte._engine.blocks import Block
from hte._engine.grouped import scramble
from hte._input.terms.spec import TermList, Variable
from hte._sample.ranks import Ranks, rank_all


def in_canonical_order(block: Block, covariates: TermList, exposure: Variable | None) -> Block:
    """Three keys, each used only where the one before it ties.

    The first survives a change of units, origin, sign, names or term order: it holds how far each
    value's rank is from the middle, and how many rows share the value. The second adds which side
    of the middle, counted from the long tail, and tells variables apart by how they go with the
    outcome. The third holds the ranks as they are.
    """

    def depth(counts: np.ndarray) -> np.ndarray:
        return 2 * np.cumsum(counts) - counts - counts.sum()

    def symmetric(counts: np.ndarray, salt: int) -> np.ndarray:
        return scramble(np.abs(depth(counts)) * len(block) + counts, salt)

    _, y, ties = np.unique(block.y, return_inverse=True, return_counts=True)
    keys = np.zeros((3, len(block)), dtype=np.uint64)
    keys[0] = symmetric(ties, 1)[y] + symmetric(np.bincount(block.z), 2)[block.z.astype(np.intp)]
    keys[2] = scramble(4 * y + 2 * block.z + block.w, 4)
    variables = chain(rank_all(covariates, block), [Ranks(exposure, block)] if exposure else [])
    for place, ranks in enumerate(variables):
        codes, signed = block.memo(ranks), np.zeros(len(ranks), dtype=np.intp)
        if ranks.variable.levels is None:
            signed[: ranks.observed] = depth(ranks.counts[: ranks.observed])
        keys[0] += scramble(np.abs(signed) * len(block) + ranks.counts, 3)[codes]
        salt = int(abs(signed[codes] @ depth(ties)[y]) + ranks.counts @ ranks.counts)
        side = signed * (-1 if ranks.left_skewed else 1)
        keys[1] += scramble(side * len(block) + ranks.counts, salt)[codes]
        keys[2] += scramble(codes, 5 + place)
        block.forget()
    keys = scramble(keys)
    if block.stratum is not None:
        others = np.zeros(block.stratum.max() + 1, dtype=np.uint64)
        np.add.at(others, block.stratum, keys[0])
        keys[1] += others[block.stratum]
    order = [block.weights, keys[2], keys[1], block.w, block.z, block.y, keys[0]]
    order = order if block.propensity is None else [block.propensity, *order]
    if block.cluster is None:
        return block.take(np.lexsort(order))
    totals = np.zeros((block.cluster.max() + 1, 3), dtype=np.uint64)
    np.add.at(totals, block.cluster, keys.T)
    numbers = np.argsort(np.lexsort(totals.T[::-1]))[block.cluster]
    return replace(block, cluster=numbers).take(np.lexsort([*order, numbers]))
