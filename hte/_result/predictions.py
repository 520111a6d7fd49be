"""A result's predicted effects, for its own rows or for any table."""

from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from hte._engine.blocks import BLOCK_ROWS, Block
from hte._engine.parallel import serial_blas
from hte._errors import DataError, HTEError
from hte._input.frames import tables
from hte._numerics.resampling import batches
from hte._prediction.model import EffectModel, fit_effect
from hte._prediction.new_rows import Encoder
from hte._result.followups import Source
from hte._result.record import Record
from hte._result.tables import check_compared

NAME = "predicted_effect"


def source_of(result: Record, call: str) -> Source:
    """The rows, if effects can be predicted from them."""
    source, context = result._followups.source, result._context
    if source is None:
        raise HTEError(
            f"A stored result keeps no rows, and {call} needs them. Rerun hte_test on the data, "
            f"and call {call} on its result."
        )
    if instrument := context["names"].get("instrument"):
        raise DataError(
            f"{call} does not support instrument=: effects are then those of compliers, and nobody "
            f"can be known to be one. To learn whom to encourage, make {instrument!r} the "
            "treatment."
        )
    check_compared(result, "predicted effects")
    if not context["compared"]:
        raise DataError(f"{call} needs a covariate to predict from, as in 'y ~ treat | age'.")
    return source


def predict(result: Record, data: Any) -> Any:
    source = source_of(result, "predict()")
    about = source.sample.about
    own = data is None
    if own and about.index is not None:
        return _for_rows_used(source, _model(result, source))
    data = about.coding.lazy if own and about.coding else data
    encoder = Encoder(source.sample)
    encoder.check_columns(tables.column_names(data))
    predictor = _Predictor(encoder, _model(result, source), strict=not own)
    if tables.is_dask(data):
        wanted = [label for label in data.columns if str(label) in encoder.columns.values()]
        return data[wanted].map_partitions(predictor, meta=(NAME, "float64"))
    return predictor(data)


def _model(result: Record, source: Source) -> EffectModel:
    """Fitted once, and kept for as long as the rows are."""
    followups, robust = result._followups, result._context["estimator"] == "doubly robust"
    if followups.effect_model is None:
        with followups.reading("predicting") as study:
            followups.effect_model = fit_effect(study, result.ate.estimate if robust else None)
    return followups.effect_model


def _for_rows_used(source: Source, model: EffectModel) -> pd.Series:
    def pieces(block: Block) -> tuple[Any, np.ndarray]:
        return block.position if block.source is None else block.source, model(block.x)

    index = source.sample.about.index
    values = np.full(len(index), np.nan)
    with serial_blas():
        for places, predicted in source.sample.rows.collect(pieces):
            values[places] = predicted
    return pd.Series(values, index=index, name=NAME)


@dataclass(frozen=True, eq=False)
class _Predictor:
    encoder: Encoder
    model: EffectModel
    strict: bool
    _token: str = field(default_factory=lambda: uuid4().hex)

    def __call__(self, data: Any) -> pd.Series:
        (part,) = tables.select(data, self.encoder.columns).items
        values = np.full(tables.length(part), np.nan)
        with serial_blas():
            for rows in batches(len(values), 8 * BLOCK_ROWS):
                known, x = self.encoder(tables.take(part, rows), self.strict)
                values[rows][known] = self.model(x)
        return pd.Series(values, index=tables.index(data, len(values)), name=NAME)

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise name the task by pickling the formula's own functions."""
        return self._token
