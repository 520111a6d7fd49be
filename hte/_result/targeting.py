"""Predicted effects: the `Predictor` that gives them, and the `Targeting` that judges them."""

import inspect
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from hte._engine.blocks import BLOCK_ROWS, Block
from hte._engine.parallel import serial_blas
from hte._errors import DataError, HTEError, check_count, counted, warn
from hte._estimates.effect_model import EffectModel
from hte._estimates.new_rows import Encoder
from hte._estimates.prediction import fit_effect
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
MOST_NAMED = 5  # places without a prediction, in a warning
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
        seconds = {name: np.round(86_400 * np.array(means[name])) for name in dates}
        means |= {name: each.astype("datetime64[s]") for name, each in seconds.items()}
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
    if "targeting" in record.followups:
        record.followups.get("targeting")  # a design's refusal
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
            + " To predict later without the rows, store result.predictor()."
            * ("predict(" in call)
        )
    if instrument := context.names.get("instrument"):
        raise DataError(
            f"{call} does not support instrument= or a fuzzy cut-off: effects are then those of "
            "compliers, and nobody can be known to be one. To learn whom to encourage, make "
            f"{instrument!r} the treatment."
        )
    context.check_compared("predicted effects")
    if not context.compared:
        raise DataError(f"{call} needs a covariate to predict from, as in 'y ~ treat | age'.")
    return source


@dataclass(frozen=True, repr=False, eq=False)
class Predictor:
    """A result's predicted effect, as a function of the covariates.

    It holds no rows. It can be pickled, and later releases open it.
    """

    __module__ = "hte"

    _encoder: Encoder
    _model: EffectModel
    _title: str

    def predict(self, data: Any) -> pd.Series:
        """Each row's predicted effect, exactly as `Result.predict` gives it.

        Parameters
        ----------
        data : DataFrame
            Any table that `hte_test` takes, or one row as a Series or a dict.

        Returns
        -------
        Series
            On the table's index, and lazy for Dask.
        """
        return self._predict(data, strict=True)

    def _predict(self, data: Any, strict: bool) -> Any:
        """Unless `strict`, a level that the sample did not have is NaN."""
        if isinstance(data, pd.Series):
            data = data.to_frame().T.infer_objects()
        elif isinstance(data, Mapping) and not any(map(pd.api.types.is_list_like, data.values())):
            data = pd.DataFrame([data])
        self._encoder.check_columns(tables.column_names(data), tables.index_names(data))
        task = _Task(self._encoder, self._model, strict)
        if not tables.is_dask(data):
            return task(data)
        wanted = [label for label in data.columns if str(label) in self._encoder.columns.values()]
        return data[wanted].map_partitions(task, meta=(NAME, "float64"))

    def __repr__(self) -> str:
        return f"<Predictor of {self._title}, from {', '.join(self._encoder.columns.values())}>"

    def __getstate__(self) -> dict[str, Any]:
        parts = {"_encoder": self._encoder.state(), "_model": self._model.state()}
        return write_state(parts | {"_title": self._title})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = read_state(stored)
        encoder, model = Encoder.restored(state["_encoder"]), EffectModel.restored(state["_model"])
        vars(self).update(vars(Predictor(encoder, model, state["_title"])))


@dataclass(frozen=True, eq=False)
class _Task:
    """Predicts one table in memory. Unlike a `Predictor`, it can carry the caller's functions."""

    encoder: Encoder
    model: EffectModel
    strict: bool
    token: str = field(default_factory=lambda: uuid4().hex)

    def __call__(self, data: Any) -> pd.Series:
        (part,) = tables.select_columns(data, self.encoder.columns).items
        far: dict[int, list[np.ndarray]] = {}

        def pieces() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for rows in batches(tables.length(part), 8 * BLOCK_ROWS):
                known, x = self.encoder(tables.take_rows(part, rows), self.strict)
                for row, values in self.encoder.far_out(x, self.model.ranges):
                    far.setdefault(row, []).append(values)
                yield rows.start + np.flatnonzero(known), x

        predicted = ((places, *self.model(x)) for places, x in pieces())
        found = _series(predicted, tables.index(data, tables.length(part)))
        if far and self.strict:
            self._warn_of(far)
        return found

    def _warn_of(self, far: dict[int, list[np.ndarray]]) -> None:
        cases = []
        for row, values in [*far.items()][:MOST_NAMED]:
            name, (low, high) = self.encoder.spec.names[row], self.model.ranges[row]
            cases.append(
                f"{name} ran from {low:,.7g} to {high:,.7g}, but here has {values[0][0]:,.7g} "
                f"({counted(sum(map(len, values)))} far out)"
            )
        warn(
            f"Some values are far outside the sample's range: {'; '.join(cases)}. They get the "
            "prediction at the nearest end. Check that the units and codes are the sample's."
        )

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise name the task by pickling the formula's own functions."""
        return self.token


def _series(pieces: Iterable[tuple[Any, np.ndarray, list[str]]], index: Any) -> pd.Series:
    """From each piece's places in the index, its predictions, and where it had none."""
    values, withheld, where = np.full(len(index), np.nan), 0, dict[str, None]()
    with serial_blas():
        for places, predicted, unmatched in pieces:
            values[places] = predicted
            withheld += int(np.isnan(predicted).sum())
            where |= dict.fromkeys(filter(None, unmatched))
    if withheld:
        named = f" ({'; '.join([*where][:MOST_NAMED] + ['...'] * (len(where) > MOST_NAMED))})"
        warn(
            f"No effect can be estimated for {counted(withheld)}, of a kind that the sample did "
            f"not have in both arms{named * bool(where)}. The prediction there is NaN. To borrow "
            "from similar rows, merge rare levels and rerun hte_test."
        )
    return pd.Series(values, index=index, name=NAME)


def predictor(record: Record) -> Predictor:
    """`Result.predictor`: a term that could not be stored is refused now, and not at pickling."""
    found = _predictor(record, _source_of(record, "predictor()"))
    found.__getstate__()
    return found


def _predictor(record: Record, source: RowSource) -> Predictor:
    names = record.context.names
    title = f"the effect of {names['treatment']} on {names['outcome']}"
    return Predictor(Encoder.of(source.sample), _model(record), title)


def predict(record: Record, data: Any) -> Any:
    """`Result.predict`: for the rows used, for another table, or lazily for Dask."""
    source = _source_of(record, "predict()")
    about = source.sample.about
    if data is not None:
        return _predictor(record, source).predict(data)
    if about.index is None and about.coding:
        return _predictor(record, source)._predict(about.coding.lazy, strict=False)
    model = _model(record)

    def piece(block: Block) -> tuple[Any, np.ndarray, list[str]]:
        return block.position if block.source is None else block.source, *model(block.x)

    return _series(source.sample.rows.collect(piece), about.index)


def _model(record: Record) -> EffectModel:
    """Fitted once, and kept for as long as the rows are."""
    followups, robust = followups_of(record), record.context.doubly_robust
    if followups.effect_model is None:
        with followups.reading("predicting") as study:
            followups.effect_model = fit_effect(
                study.less_bends(), record.ate.estimate if robust else None
            )
    return followups.effect_model
