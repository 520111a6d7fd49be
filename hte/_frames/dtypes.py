"""The one place where any library's column becomes a pandas Series of an ordinary dtype.

What comes out is numpy-backed, nullable, text, categorical, a period or a zoned time. Each keeps
its meaning: an order, a time zone, and whole numbers that stay whole beside a null.
"""

from typing import Any

import numpy as np
import pandas as pd


def convert(column: Any) -> pd.Series:
    """`column` indexed from zero, and not copied if its dtype is already ordinary."""
    library = type(column).__module__.partition(".")[0]
    if library == "polars":
        column = _from_polars(column)
    elif library == "pyarrow":
        column = _from_arrow(column)
    elif not isinstance(column, pd.Series):
        column = _from_sequence(column)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = _from_arrow(column.array.__arrow_array__())
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    elif column.dtype == np.float16:  # which pandas cannot hash
        column = column.astype(np.float32)
    elif column.dtype.kind == "S":  # text, as HDF5 files hold it
        column = pd.Series(np.char.decode(np.asarray(column), "utf-8", "backslashreplace"))
    elif column.dtype == object:
        column = _without_stata_gaps(column)
    return pd.Series(column.array, dtype=column.dtype, copy=False)


def _from_sequence(values: Any) -> pd.Series:
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    gappy = isinstance(values, list | tuple) and any(value is None for value in values)
    if gappy and pd.api.types.infer_dtype(values) == "integer":  # floats would round large ids
        return pd.Series(pd.array(values))
    return pd.Series(values, copy=False)


def _from_polars(column: Any) -> pd.Series:
    """Without pyarrow, which polars does not require."""
    import polars as pl

    column = column.alias("values")  # polars reads a name such as ^a$ as a pattern
    dtype, gaps = column.dtype, column.is_null().to_numpy()
    if dtype == pl.Enum:
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True))
    if dtype == pl.Categorical:
        return pd.Series(pd.Categorical(column.cast(pl.String).to_numpy()))
    if dtype == pl.Datetime and dtype.time_zone:
        instants = pd.Series(column.to_numpy()).dt.tz_localize("UTC")
        return instants.dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() and str(dtype).endswith("128"):  # wider than any of numpy's
        narrow = column.cast(pl.Int64, strict=False)
        fits = narrow.null_count() == column.null_count()
        return _from_polars(narrow) if fits else pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and gaps.any():
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), gaps))
    if dtype == pl.Boolean and gaps.any():
        return pd.Series(pd.arrays.BooleanArray(column.fill_null(False).to_numpy(), gaps))
    if dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy(), copy=False)


def _from_arrow(column: Any) -> pd.Series:
    import pyarrow as pa

    def nullable(kind: Any) -> Any:
        if column.null_count and pa.types.is_integer(kind):
            return pd.api.types.pandas_dtype(str(kind).replace("u", "U").replace("i", "I"))
        return pd.BooleanDtype() if column.null_count and pa.types.is_boolean(kind) else None

    if pa.types.is_dictionary(column.type):
        chunks = getattr(column, "chunks", [column])
        levels = pa.chunked_array([c.dictionary for c in chunks], column.type.value_type)
        if levels.null_count:  # which pandas cannot have as a category
            values = _from_arrow(column.cast(column.type.value_type))
            known = _from_arrow(levels.drop_null().unique())
            return pd.Series(pd.Categorical(values, known, ordered=column.type.ordered))
    return column.to_pandas(types_mapper=nullable, date_as_object=False)


def _without_stata_gaps(column: pd.Series) -> pd.Series:
    """``read_stata(convert_missing=True)`` leaves an object for each of ``.``, ``.a``, ..."""
    if not pd.api.types.infer_dtype(column).startswith(("mixed", "unknown")):
        return column
    gaps = np.array([type(value).__name__ == "StataMissingValue" for value in column], dtype=bool)
    return column.mask(gaps).infer_objects() if gaps.any() else column
