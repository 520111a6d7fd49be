"""Predicted effects, for a result's own rows or any table, and the `Targeting` that judges them."""

import inspect
import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from hte._engine.blocks import BLOCK_ROWS, Block
from hte._engine.parallel import serial_blas
from hte._errors import DataError, HTEError, check_count
from hte._estimates.new_rows import Encoder
from hte._estimates.prediction import EffectModel, fit_effect
from hte._estimates.targeting import gates
from hte._input.frames import tables
from hte._numerics.resampling import batches
from hte._report.formats import Displayed, Document
from hte._report.record import Context, Estimate, Record
from hte._report.targeting import TargetingRecord, draw_targeting, targeting_document
from hte._result.followups import RowSource, followups_of
from hte._result.storing import context_from, context_state, read_state, write_state

NAME = "predicted_effect"
MOST_GROUPS = 20
_ESTIMATE = ["estimate", "std_error", "conf_low", "conf_high"]


@dataclass(frozen=True, repr=False, eq=False)
class Targeting(Displayed):
    """What a ranking by predicted effect is worth, on rows that the prediction never saw.

    Print it for the table and the verdict. It holds no rows, and can be pickled.
    """

    __module__ = "hte"

    _found: dict[str, Any]  # see _estimates/targeting.py
    _context: Context
    _cost: float
    _learner: str | None  # the name of the user's

    @property
    def groups(self) -> pd.DataFrame:
        """A row a group, from the lowest predicted effect to the highest.

        ``group, nobs, estimate, std_error, conf_low, conf_high``, then each compared covariate's
        mean. A factor has its levels' shares, as in ``sex = male``; of two levels, the second's.
        """
        nobs, members = self._found["nobs"], self._found["members"]
        counts = pd.DataFrame({"group": range(1, len(nobs) + 1), "nobs": nobs})
        means = {each["name"]: each["means"] for each in members}
        dates = (each["name"] for each in members if each["kind"] == "date")
        means |= {name: pd.to_datetime(means[name], unit="D") for name in dates}
        effects = pd.DataFrame(self._found["groups"], columns=_ESTIMATE)
        return pd.concat([counts, effects, pd.DataFrame(means)], axis=1)

    @property
    def difference(self) -> Estimate:
        """The highest group's effect less the lowest's."""
        return Estimate(*self._found["difference"])

    @property
    def pvalue(self) -> float:
        """One-sided, for "the ranking is no better than chance": `difference` is at most zero."""
        return self._found["pvalue"]

    @property
    def gain(self) -> Estimate:
        """What the rule gains a person, net of the cost, over treating everyone or nobody.

        It is the smaller of the two `gains`, and so is each end of its interval. It is about the
        rules that were judged, each learned from part of the sample, and the rows that judged them.
        """
        return Estimate(*self._found["gain"])

    @property
    def gains(self) -> pd.DataFrame:
        """The rule's gain ``over`` treating ``"nobody"`` and ``"everyone"``, each an estimate."""
        table = pd.DataFrame(self._found["gains"], columns=_ESTIMATE)
        return table.set_axis(["nobody", "everyone"]).reset_index(names="over")

    @property
    def share_treated(self) -> float:
        """The share of the held-out rows that the rule treats; `predict` can pick another."""
        return self._found["share_treated"]

    @property
    def curve(self) -> pd.DataFrame:
        """The gain over treating nobody, from treating each ``share`` that is ranked best."""
        return pd.DataFrame(self._found["curve"], columns=["share", *_ESTIMATE])

    def plot(self, kind: str | None = None, ax: Any = None) -> Any:
        """Draw the groups' effects, and the gain against the share treated. Needs matplotlib.

        Parameters
        ----------
        kind : {None, "groups", "gain"}
            By default both, side by side; or the groups alone if `ax` is given.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
            With both, the first; ``.figure.axes`` has the pair.
        """
        return draw_targeting(self._record, kind, ax)

    def _document(self) -> Document:
        return targeting_document(self._record)

    @property
    def _record(self) -> TargetingRecord:
        settings = self._context, self._cost, self._learner, self._found
        return TargetingRecord(
            *settings, self.groups, self.difference, self.gain, self.gains, self.curve
        )

    def __getstate__(self) -> dict[str, Any]:
        return write_state(vars(self) | {"_context": context_state(self._context)})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = read_state(stored)
        vars(self).update(state, _context=context_from(state["_context"]))


def targeting(record: Record, groups: int, cost: float, learner: Any) -> Targeting:
    """`Result.targeting`: check the arguments, then judge the ranking on held-out folds."""
    check_count("groups", groups, 2, MOST_GROUPS)
    if isinstance(cost, bool) or not isinstance(cost, Real) or not math.isfinite(cost):
        raise HTEError(f"cost must be one number, in the outcome's units; got {cost!r:.60}.")
    if learner is not None:
        _check_learner(learner)
    _source_of(record, "targeting()")
    with followups_of(record).reading("judging the ranking") as study:
        found = gates(study, int(groups), float(cost), learner)
    name = None if learner is None else type(learner).__name__
    return Targeting(found, record.context, float(cost), name)


def _check_learner(learner: Any) -> None:
    wanted = "learner must be an object with fit(X, y, sample_weight) and predict(X)"
    if isinstance(learner, type):
        raise HTEError(f"{wanted}, not a class. Write {learner.__name__}().")
    name = type(learner).__name__
    if not all(callable(getattr(learner, each, None)) for each in ("fit", "predict")):
        raise HTEError(f"{wanted}, such as scikit-learn's regressors; got a {name}.")
    try:
        inspect.signature(learner.fit).bind(None, None, sample_weight=None)
    except TypeError:
        raise HTEError(f"{wanted}, but {name}.fit takes no sample_weight. Use another.") from None
    except ValueError:  # a compiled method may have no signature
        return


def _source_of(record: Record, call: str) -> RowSource:
    """The rows, if effects can be predicted from them."""
    source, context = followups_of(record).source, record.context
    if source is None:
        raise HTEError(
            f"A stored result keeps no rows, and {call} needs them. Rerun hte_test on the data, "
            f"and call {call} on its result."
        )
    if instrument := context.names.get("instrument"):
        raise DataError(
            f"{call} does not support instrument=: effects are then those of compliers, and nobody "
            f"can be known to be one. To learn whom to encourage, make {instrument!r} the "
            "treatment."
        )
    context.check_compared("predicted effects")
    if not context.compared:
        raise DataError(f"{call} needs a covariate to predict from, as in 'y ~ treat | age'.")
    return source


def predict(record: Record, data: Any) -> Any:
    """`Result.predict`: for the rows used, for another table, or lazily for Dask."""
    source = _source_of(record, "predict()")
    about = source.sample.about
    own = data is None
    if own and about.index is not None:
        return _for_rows_used(source, _model(record))
    data = about.coding.lazy if own and about.coding else data
    encoder = Encoder(source.sample)
    encoder.check_columns(tables.column_names(data))
    predictor = _Predictor(encoder, _model(record), strict=not own)
    if tables.is_dask(data):
        wanted = [label for label in data.columns if str(label) in encoder.columns.values()]
        return data[wanted].map_partitions(predictor, meta=(NAME, "float64"))
    return predictor(data)


def _model(record: Record) -> EffectModel:
    """Fitted once, and kept for as long as the rows are."""
    followups, robust = followups_of(record), record.context.doubly_robust
    if followups.effect_model is None:
        with followups.reading("predicting") as study:
            followups.effect_model = fit_effect(study, record.ate.estimate if robust else None)
    return followups.effect_model


def _for_rows_used(source: RowSource, model: EffectModel) -> pd.Series:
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
        (part,) = tables.select_columns(data, self.encoder.columns).items
        values = np.full(tables.length(part), np.nan)
        with serial_blas():
            for rows in batches(len(values), 8 * BLOCK_ROWS):
                known, x = self.encoder(tables.take_rows(part, rows), self.strict)
                values[rows][known] = self.model(x)
        return pd.Series(values, index=tables.index(data, len(values)), name=NAME)

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise name the task by pickling the formula's own functions."""
        return self._token
