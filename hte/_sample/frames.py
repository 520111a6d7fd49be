"""Open what the user passed as `data`, without copying or changing it."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hte._engine.parts import Parts
from hte._errors import DataError

Columns = dict[str, pd.Series]


def _library(data: Any) -> str:
    """The library whose table `data` is, allowing for subclasses."""
    for kind in type(data).__mro__:
        library = kind.__module__.partition(".")[0]
        table = kind.__name__ in ("DataFrame", "LazyFrame", "Table", "RecordBatch")
        if table and library in ("pandas", "polars", "pyarrow", "dask"):
            return library
    if isinstance(data, Mapping):
        return "dict"
    raise DataError(
        "data must be a pandas, polars or Dask DataFrame, a pyarrow Table or a dict of columns, "
        f"not a {type(data).__name__}. Wrap it in pandas.DataFrame(), or read a file first."
    )


def is_dask(data: Any) -> bool:
    return _library(data) == "dask"


def _labels(data: Any) -> list[Any]:
    library = _library(data)
    if library == "polars":
        return list(data.collect_schema().names())
    if library == "pyarrow":
        return list(data.column_names)
    return list(data if library == "dict" else data.columns)


def column_names(data: Any) -> list[str]:
    return [str(label) for label in _labels(data)]


def select(data: Any, wanted: Mapping[str, str]) -> Parts[Columns]:
    """The columns named by the values of `wanted`, under its keys, indexed from zero."""
    by_name = {str(label): label for label in _labels(data)}
    labels = {key: by_name[name] for key, name in wanted.items()}
    library = _library(data)
    if library == "dask":
        partitions = data[list(dict.fromkeys(labels.values()))].to_delayed()
        return Parts[pd.DataFrame](partitions, lazy=True).apply(lambda part: _pick(part, labels))
    if library == "polars":
        data = data.lazy().select(list(dict.fromkeys(labels.values()))).collect()
        data = {label: _from_polars(data.get_column(label)) for label in labels.values()}
    elif library == "pyarrow":
        data = {
            label: data.column(label).to_pandas(integer_object_nulls=True)
            for label in labels.values()
        }
    elif library == "dict":
        data = _from_dict({label: data[label] for label in labels.values()})
    return Parts([_pick(data, labels)])


def _pick(frame: Any, labels: Mapping[str, Any]) -> Columns:
    return {key: pd.Series(frame[label].array, copy=False) for key, label in labels.items()}


def _from_polars(column: Any) -> pd.Series:
    """Without pyarrow, and without rounding large ids to floats beside a null."""
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy())


def _from_dict(data: Mapping[Any, Any]) -> Columns:
    for label, values in data.items():
        if not pd.api.types.is_list_like(values) or getattr(values, "ndim", 1) != 1:
            raise DataError(f"Column {label!r} must be a list or a one-dimensional array.")
    columns = {label: pd.Series(values) for label, values in data.items()}
    lengths = {label: len(column) for label, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns differ in length: {lengths}. Give each one value a row.")
    indexed = [values for values in data.values() if isinstance(values, pd.Series)]
    if any(not values.index.equals(indexed[0].index) for values in indexed):
        raise DataError(
            "The Series in the dict have different indexes, so their rows cannot be matched by "
            "position. Pass pandas.DataFrame(data), which aligns them."
        )
    return columns
