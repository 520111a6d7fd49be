"""A Dask input is computed anew in every pass, and must give the same rows each time."""

import numpy as np

from hte._errors import DataError
from hte._frames.casts import as_floats
from hte._frames.tables import Columns, length


def fingerprint(part: Columns) -> np.ndarray:
    """The number of rows, then each numeric column's sum of squares; row order does not count."""
    sums = [float(length(part))]
    with np.errstate(all="ignore"):
        for column in part.values():
            values = as_floats(column) if column.dtype.kind in "fiub" else np.zeros(0)
            total = np.einsum("i,i", values, values)
            sums.append(np.nansum(values * values) if np.isnan(total) else total)
    return np.array(sums)


def unchanged(part: Columns, before: np.ndarray) -> Columns:
    now = fingerprint(part)
    if now[0] != before[0] or not np.allclose(now, before, rtol=1e-7, atol=0):
        raise changed()
    return part


def changed() -> DataError:
    return DataError(
        "The Dask DataFrame gave different rows when it was read again, as an unseeded sample or "
        "a changing file does. Fix its rows first, with data = data.persist()."
    )
