"""Predict each fold of units from the folds before it, and rank its rows by that prediction.

With plain cross-fitting, two folds each judge a fit to the other, so their errors are alike and a
test rejects too often. Here a fold's predictions are fixed before its outcomes are read: every
model, share and prior is fitted anew to the earlier folds alone.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from hte._engine.blocks import Block, concatenate
from hte._engine.grouped import scramble
from hte._errors import DataError, HTEError, counted
from hte._inference.study import Study
from hte._input.sample import sample_of
from hte._numerics import tuning
from hte._prediction.departures import departures
from hte._prediction.model import average_effect, fit_effect


def in_memory(study: Study) -> Study:
    """The study itself or, for a large Dask input, that of a random sample of it."""
    sample = study.sample
    if not study.rows.parts.lazy:
        return study
    share = min(1, tuning.TARGETING_ROWS / sample.n)
    salt = int(study.options.rng(7).integers(2**63))
    whole = share * sample.units >= tuning.SAMPLED_UNITS

    def some(block: Block) -> Block:
        drawn = scramble(np.asarray(block.unit if whole else block.position), salt)
        return block.take(np.flatnonzero(drawn / 2.0**64 <= share))

    block = concatenate(study.rows.collect(some))
    return Study(sample_of(block, study.about), study.options, study.rows.tick)


def assign_folds(block: Block, rng: np.random.Generator) -> np.ndarray:
    """Whole units, dealt out at random so that each fold has its part of each arm and stratum."""
    _, first, unit = np.unique(block.unit, return_index=True, return_inverse=True)
    arm = np.bincount(unit, block.z) > np.bincount(unit) / 2
    stratum = [] if block.stratum is None else [block.stratum[first]]
    if block.stratum is not None and len(np.unique(stratum)) == len(first):
        stratum = []  # each is a unit, and their order may be the caller's
    dealt = np.argsort(np.lexsort([rng.random(len(first)), *stratum, arm]))
    return (dealt % tuning.TARGETING_FOLDS)[unit]


@dataclass(frozen=True)
class Forecasts:
    """For each row of a block. `predicted` is NaN in a fold that could only be learned from."""

    fold: np.ndarray
    predicted: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        """The root of the number of folds learned from: later predictions are better."""
        return np.sqrt(self.fold) * np.isfinite(self.predicted)

    def ranks(self, mass: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The share of its fold's `mass` that is predicted lower. Ties are broken at random."""
        ranks = np.zeros(len(mass))
        for k in np.unique(self.fold[self.weight * mass > 0]):
            rows = rng.permutation(np.flatnonzero(self.fold == k))
            rows = rows[np.argsort(self.predicted[rows], kind="stable")]
            ranks[rows] = (np.cumsum(mass[rows]) - mass[rows] / 2) / mass[rows].sum()
        return ranks


def forecast(study: Study, block: Block, fold: np.ndarray, learner: Any) -> Forecasts:
    predicted = np.full(len(block), np.nan)
    for k in range(1, tuning.TARGETING_FOLDS):
        try:
            earlier = sample_of(block.take(np.flatnonzero(fold < k)), study.about)
            model = _learned(Study(earlier, study.options, study.rows.tick), learner)
        except DataError as reason:  # so far there are too few rows for the models
            if k < tuning.TARGETING_FOLDS - 1:
                continue
            raise DataError(
                f"There are too few {'clusters' if study.sample.n_clusters else 'rows'} for "
                f"targeting(), which learns from {k} of {tuning.TARGETING_FOLDS} folds "
                f"({counted(int(np.sum(fold < k)))}). In those: {reason}"
            ) from None
        predicted[fold == k] = model(block.x[:, fold == k])
    return Forecasts(fold, predicted)


def _learned(study: Study, learner: Any) -> Callable[[np.ndarray], np.ndarray]:
    return fit_effect(study) if learner is None else _Learner(study, learner)


class _Learner:
    """A copy of the caller's learner, fitted by the weighted regression of departures.py."""

    def __init__(self, study: Study, learner: Any) -> None:
        self._rows, self._learner = study.about.compared.rows, deepcopy(learner)
        unweighted, rows = departures(study)[0][-1], self._rows
        pieces = study.rows.collect(lambda block: np.vstack([*unweighted(block), block.x[rows]]))
        table = np.hstack(pieces)
        table = table[:, table[1] > 0]
        score, mass, x = table[0], table[1], table[2:]
        effects = average_effect(study) + study.outcome.scale * score / mass
        try:
            self._learner.fit(x.T.copy(), effects, sample_weight=mass / mass.mean())
        except (TypeError, ValueError) as error:
            raise HTEError(
                f"{type(learner).__name__}.fit(X, y, sample_weight=) failed: {error} The learner "
                "must be a regressor that takes those weights; y is each row's noisy effect."
            ) from error

    def __call__(self, x: np.ndarray) -> np.ndarray:
        predicted = np.asarray(self._learner.predict(x[self._rows].T.copy()), dtype=float)
        if predicted.size != x.shape[1] or not np.isfinite(predicted).all():
            raise HTEError(
                "The learner's predict() must give one finite number a row. Pass a regressor, "
                "such as scikit-learn's RandomForestRegressor(min_samples_leaf=50)."
            )
        return predicted.ravel()
