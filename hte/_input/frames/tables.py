"""Open what the user passed as `data`, without copying or changing it.

Any library's table becomes a `Table`, a dict of pandas columns, since a formula's Python is
written for pandas. Each column comes out numpy-backed, nullable, text, categorical, a period or a
zoned time. It keeps its meaning: an order, a time zone, and whole numbers that stay whole beside
a null.

narwhals does not serve here. It needs pyarrow to convert a polars column, it makes floats of
whole numbers beside a null, which rounds large ids, and it refuses a frame in which two unused
columns share a name.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hte._engine.blocks import BLOCK_ROWS
from hte._engine.grouped import scramble
from hte._engine.parallel import Parts
from hte._errors import DataError
from hte._input.frames.columns import as_floats

Table = dict[str, pd.Series]

Fingerprint = tuple[int, int]  # of the rows in any order, and in this order

# A float's last bits are rounding, which can follow the order in which Dask added things up.
_NOISY_BITS, _HALF = np.uint64(24), np.uint64(2**23)
ROWS_CHANGED = (
    "The Dask DataFrame gave different rows when it was read again, as an unseeded sample or "
    "a changing file does. Fix its rows first, with data = data.persist()."
)


def select_columns(data: Any, wanted: Mapping[str, str]) -> Parts[Table]:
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


def _pick(frame: Any, labels: Mapping[str, Any]) -> Table:
    column = frame.get_column if _library(frame) == "polars" else frame.__getitem__
    picked = {}
    for key, label in labels.items():
        try:
            picked[key] = _convert(column(label))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise DataError(
                f"Column {label!r} cannot be read ({error}). Convert it to numbers or text."
            ) from None
    return picked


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


def length(part: Table) -> int:
    return len(next(iter(part.values())))


def take_rows(part: Table, rows: np.ndarray | slice) -> Table:
    """The rows that a mask, positions or a slice pick, indexed from zero."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
        return part
    return {
        key: pd.Series(column.array[rows], dtype=column.dtype, copy=False)
        for key, column in part.items()
    }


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


def is_dask(data: Any) -> bool:
    return _library(data) == "dask"


def _labels(data: Any) -> list[Any]:
    library = _library(data)
    if library == "polars":
        return list(data.collect_schema().names())
    if library == "pyarrow":
        return list(data.column_names)
    return list(data if library == "dict" else data.columns)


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


# One column, to an ordinary dtype


def _convert(column: Any) -> pd.Series:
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
    has_gaps = isinstance(values, list | tuple) and any(value is None for value in values)
    if has_gaps and pd.api.types.infer_dtype(values) == "integer":  # floats would round large ids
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

    if isinstance(column.type, pa.ExtensionType):  # such as pandas' periods, stored as integers
        return column.to_pandas()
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


# A Dask input is computed anew in every pass, and must give the same rows in the same order: a
# row's place decides its fold, its bootstrap cluster and its unit. Partitions whose rows come in
# no fixed order, as after a merge, are therefore sorted by their content at each reading.


class Reordered(DataError):
    """A partition gave the same rows in another order."""


def is_shuffled(parts: Parts[Table]) -> bool:
    """Whether Dask shuffles rows to make `parts`, which leaves them in no fixed order."""
    return parts.lazy and any("shuffle" in str(key) for key in parts.items[0].dask)


def by_content(part: Table) -> Table:
    """The rows in an order that depends only on their values."""
    return take_rows(part, np.argsort(_row_hashes(part)))


def fingerprint(part: Table) -> Fingerprint:
    hashes = _row_hashes(part)
    return int(hashes.sum()), int(np.cumsum(hashes, out=hashes).sum())


def unchanged(part: Table, before: Fingerprint) -> Table:
    """`part`, if it is as it was `before`."""
    now = fingerprint(part)
    if now != before:
        raise (Reordered if now[0] == before[0] else DataError)(ROWS_CHANGED)
    return part


def _row_hashes(part: Table) -> np.ndarray:
    """A hash of each row's values, which ignores the last bits of floats."""
    columns, hashes = list(map(_bits, part.values())), np.ones(length(part), dtype=np.uint64)
    for start in range(0, len(hashes), BLOCK_ROWS):  # a block at a time, to stay in the cache
        block = hashes[start : start + BLOCK_ROWS]
        for column in columns:
            bits = column[start : start + BLOCK_ROWS].view(np.uint64)
            block *= np.uint64(0x9E3779B97F4A7C15)
            block += (bits + _HALF) >> _NOISY_BITS if column.dtype == float else bits
        block[:] = scramble(block)
    return hashes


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
