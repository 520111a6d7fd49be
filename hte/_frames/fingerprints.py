"""A Dask input is computed anew in every pass, and must give the same rows in the same order.

A row's place decides its fold, its pool and its unit. Partitions whose rows come in no fixed
order, as after a merge, are therefore sorted by their content at each reading.
"""

import numpy as np
import pandas as pd

from hte._engine.groups import scramble
from hte._errors import DataError
from hte._frames.tables import Columns, length, take

Fingerprint = tuple[int, int]  # of the rows in any order, and in this order

# A float's last bits are rounding, which can follow the order in which Dask added things up.
_NOISY_BITS = 24
_CHANGED = (
    "The Dask DataFrame gave different rows when it was read again, as an unseeded sample or "
    "a changing file does. Fix its rows first, with data = data.persist()."
)


class Reordered(DataError):
    """A partition gave the same rows in another order."""


def _bits(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f":
        bits = column.to_numpy(dtype=float, na_value=np.nan).view(np.uint64)
        return (bits + np.uint64(1 << _NOISY_BITS - 1)) >> np.uint64(_NOISY_BITS)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return column.to_numpy().astype(np.uint64)
    try:
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    except (TypeError, ValueError):  # lists, or text that cannot be encoded
        return pd.util.hash_array(np.array([ascii(value) for value in column], dtype=object))


def row_hashes(part: Columns) -> np.ndarray:
    hashes = np.ones(length(part), dtype=np.uint64)
    for column in part.values():
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
        hashes += _bits(column)
    return scramble(hashes)


def by_content(part: Columns) -> Columns:
    return take(part, np.argsort(row_hashes(part)))


def fingerprint(part: Columns) -> Fingerprint:
    hashes = row_hashes(part)
    return int(hashes.sum()), int(np.cumsum(hashes).sum())


def unchanged(part: Columns, before: Fingerprint) -> Columns:
    now = fingerprint(part)
    if now != before:
        raise (Reordered if now[0] == before[0] else DataError)(_CHANGED)
    return part


def changed() -> DataError:
    return DataError(_CHANGED)
