"""A Dask input is computed anew in every pass, and must give the same rows in the same order.

A row's place decides its fold, its pool and its unit. Partitions whose rows come in no fixed
order, as after a merge, are therefore sorted by their content at each reading.
"""

import numpy as np
import pandas as pd

from hte._engine.blocks import BLOCK_ROWS
from hte._engine.grouped import scramble
from hte._errors import DataError
from hte._frames.casts import as_floats
from hte._frames.tables import Columns, length, take

Fingerprint = tuple[int, int]  # of the rows in any order, and in this order

# A float's last bits are rounding, which can follow the order in which Dask added things up.
_NOISY_BITS, _HALF = np.uint64(24), np.uint64(2**23)
_CHANGED = (
    "The Dask DataFrame gave different rows when it was read again, as an unseeded sample or "
    "a changing file does. Fix its rows first, with data = data.persist()."
)


class Reordered(DataError):
    """A partition gave the same rows in another order."""


def _bits(column: pd.Series) -> np.ndarray:
    """Eight bytes for each value."""
    if column.dtype.kind == "f":
        return as_floats(column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return column.to_numpy().astype(np.int64, copy=False)
    try:
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    except (TypeError, ValueError):  # lists, or text that cannot be encoded
        return pd.util.hash_array(np.array([ascii(value) for value in column], dtype=object))


def row_hashes(part: Columns) -> np.ndarray:
    columns, hashes = list(map(_bits, part.values())), np.ones(length(part), dtype=np.uint64)
    for start in range(0, len(hashes), BLOCK_ROWS):  # a block at a time, to stay in the cache
        block = hashes[start : start + BLOCK_ROWS]
        for column in columns:
            bits = column[start : start + BLOCK_ROWS].view(np.uint64)
            block *= np.uint64(0x9E3779B97F4A7C15)
            block += (bits + _HALF) >> _NOISY_BITS if column.dtype == float else bits
        block[:] = scramble(block)
    return hashes


def by_content(part: Columns) -> Columns:
    return take(part, np.argsort(row_hashes(part)))


def fingerprint(part: Columns) -> Fingerprint:
    hashes = row_hashes(part)
    return int(hashes.sum()), int(np.cumsum(hashes, out=hashes).sum())


def unchanged(part: Columns, before: Fingerprint) -> Columns:
    now = fingerprint(part)
    if now != before:
        raise (Reordered if now[0] == before[0] else DataError)(_CHANGED)
    return part


def changed() -> DataError:
    return DataError(_CHANGED)
