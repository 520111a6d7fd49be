"""The usual measure of exposure to others' treatment."""

from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, check_choice, listed
from hte._input.formula.names import Names
from hte._input.frames import tables
from hte._input.frames.columns import cast, is_missing, plain


def treated_share(data: Any, treatment: str, cluster: str, leave_out: bool = False) -> pd.Series:
    """The share of each row's cluster that is treated.

    Parameters
    ----------
    data : DataFrame
        pandas or polars, a pyarrow Table, or a dict of columns.
    treatment, cluster : str
        Column names. The treatment must be 0/1 or boolean.
    leave_out : bool
        Leave each row out of its own share.

    Returns
    -------
    Series
        On the index of `data`. Rows with a missing treatment count in no share. The share is
        missing where the cluster is, or where no row is left to average.

    Examples
    --------
    >>> import hte
    >>> data = {"village": ["a", "a", "b", "b"], "treat": [1, 0, 1, 1]}
    >>> hte.treated_share(data, "treat", "village").tolist()
    [0.5, 0.5, 1.0, 1.0]
    """
    check_choice("leave_out", leave_out, (True, False))
    if tables.is_dask(data):
        ratio = "(sum - own treatment) / (count - 1)" if leave_out else "sum / count"
        raise DataError(
            "treated_share needs the data in memory. With Dask, merge in "
            f"data.groupby({cluster!r})[{treatment!r}].agg(['sum', 'count']) and compute {ratio}."
        )
    names = Names(tables.column_names(data), {}, {}, tables.index_names(data))
    taken, groups = (names.column(str(name)) for name in (treatment, cluster))
    (part,) = tables.select_columns(data, names.columns).items
    known = ~is_missing(part[taken])
    labels = [plain(label) for label in part[taken][known].unique()]
    if not set(labels) <= {0, 1, "0", "1"}:
        raise DataError(
            f"The treatment {treatment!r} must be 0/1 or boolean, but has {listed(labels)}. "
            f"Make such a column first, as in data[{treatment!r}].map({{{labels[0]!r}: 1, ...}})."
        )
    own = np.zeros(len(known))
    own[known] = cast(part[taken][known], "number")
    ids = part[groups]
    if pd.api.types.infer_dtype(ids).startswith("mixed"):
        ids = cast(ids, "mixed")
    codes = np.where(is_missing(ids), -1, pd.factorize(ids)[0]) + 1
    treated = np.bincount(codes, own)[codes] - leave_out * own
    size = np.bincount(codes, known)[codes] - leave_out * known
    share = treated / np.where((size > 0) & (codes > 0), size, np.nan)
    index = data.index if isinstance(data, pd.DataFrame) else None
    return pd.Series(share, index=index, name="exposure")
