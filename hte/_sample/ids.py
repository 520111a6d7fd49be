"""Number the clusters or the strata by first appearance, which does not depend on their names."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hte._input.frames.tables import rows_changed


def _index(columns: Sequence[pd.Series]) -> pd.Index:
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns)
    return pd.Index(columns[0], dtype=columns[0].dtype, tupleize_cols=False)


def distinct(columns: Sequence[pd.Series]) -> pd.Index:
    """The combinations of labels that occur."""
    return _index(columns).unique()


def merged(found: Sequence[pd.Index]) -> pd.Index:
    """The distinct combinations over all the parts."""
    found = [ids for ids in found if len(ids)]
    if len(found) == 1:
        return found[0]
    levels = range(found[0].nlevels)
    pieces = ([pd.Series(ids.get_level_values(k)) for ids in found] for k in levels)
    return distinct([pd.concat(column, ignore_index=True) for column in pieces])


def numbered(ids: pd.Index, columns: Sequence[pd.Series]) -> np.ndarray:
    """Each row's place among `ids`."""
    if not len(columns[0]):
        return np.zeros(0, dtype=np.intp)
    if len(columns) == 1 and columns[0].dtype.kind == "O":  # look each text up only once
        local, seen = pd.factorize(columns[0], use_na_sentinel=False)
        codes = ids.get_indexer(seen)[local]
    else:
        codes = ids.get_indexer(_index(columns))
    if (codes < 0).any():
        raise rows_changed()
    return np.asarray(codes)
