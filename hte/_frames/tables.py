"""Open what the user passed as `data`, without copying or changing it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hte._engine.parallel import Parts
from hte._errors import DataError
from hte._frames.dtypes import convert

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


def is_shuffled(parts: Parts[Columns]) -> bool:
    """Whether Dask shuffles rows to make `parts`, which leaves them in no fixed order."""
    return parts.lazy and any("shuffle" in str(key) for key in parts.items[0].dask)


def _labels(data: Any) -> list[Any]:
    library = _library(data)
    if library == "polars":
        return list(data.collect_schema().names())
    if library == "pyarrow":
        return list(data.column_names)
    return list(data if library == "dict" else data.columns)


def column_names(data: Any) -> list[str]:
    return [str(label) for label in _labels(data)]


def index_names(data: Any) -> list[str]:
    """The named levels of a pandas or Dask index."""
    indexed = _library(data) in ("pandas", "dask")
    names = getattr(data.index, "names", [data.index.name]) if indexed else []
    return [str(name) for name in names if name is not None]


def index(data: Any, rows: int) -> pd.Index | None:
    """What the caller's rows are called, if they are in memory."""
    library = _library(data)
    if library == "dask":
        return None
    return data.index if library == "pandas" else pd.RangeIndex(rows)


def select(data: Any, wanted: Mapping[str, str]) -> Parts[Columns]:
    """The columns named by the values of `wanted`, under its keys, indexed from zero."""
    by_name = {str(label): label for label in _labels(data)}
    labels = {key: by_name[name] for key, name in wanted.items()}
    library = _library(data)
    if library == "dask":
        partitions = data[list(dict.fromkeys(labels.values()))].to_delayed()
        return Parts[pd.DataFrame](partitions, lazy=True).apply(lambda part: _pick(part, labels))
    if library == "polars" and hasattr(data, "collect"):
        import polars as pl

        # By position, since polars reads some names as patterns.
        places = {_labels(data).index(label) for label in labels.values()}
        data = data.select(pl.nth(sorted(places))).collect()
    if library == "dict":
        _check_dict({label: data[label] for label in labels.values()})
    return Parts([_pick(data, labels)])


def _pick(frame: Any, labels: Mapping[str, Any]) -> Columns:
    column = frame.get_column if _library(frame) == "polars" else frame.__getitem__
    picked = {}
    for key, label in labels.items():
        try:
            picked[key] = convert(column(label))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise DataError(
                f"Column {label!r} cannot be read ({error}). Convert it to numbers or text."
            ) from None
    return picked


def length(part: Columns) -> int:
    return len(next(iter(part.values())))


def take(part: Columns, rows: np.ndarray | slice) -> Columns:
    """The rows that a mask, positions or a slice pick, indexed from zero."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
        return part
    return {
        key: pd.Series(column.array[rows], dtype=column.dtype, copy=False)
        for key, column in part.items()
    }


def _check_dict(data: Mapping[Any, Any]) -> None:
    for label, values in data.items():
        ordered = pd.api.types.is_list_like(values, allow_sets=False) and hasattr(values, "__len__")
        if not ordered or getattr(values, "ndim", 1) != 1:
            raise DataError(f"Column {label!r} must be a list or a one-dimensional array.")
    lengths = {label: len(values) for label, values in data.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns differ in length: {lengths}. Give each one value a row.")
    keyed = [pd.Series(v) for v in data.values() if isinstance(v, pd.Series | Mapping)]
    if any(not values.index.equals(keyed[0].index) for values in keyed):
        raise DataError(
            "The Series in the dict have different indexes, so their rows cannot be matched by "
            "position. Pass pandas.DataFrame(data), which aligns them."
        )
