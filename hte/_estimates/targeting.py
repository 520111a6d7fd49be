"""Targeting: what a ranking and a rule are worth, judged on rows that they never saw.

Each fold of units is predicted from the folds before it. With plain cross-fitting, two folds each
judge a fit to the other, so their errors are alike and a test rejects too often. Here a fold's
predictions are fixed before its outcomes are read: every model, share and prior is fitted anew to
the earlier folds alone. The groups' effects are sorted group average treatment effects (GATES).

With ψ and χ the scores of the outcome and of the treatment, v a fold's weight, s = ±1 the sign of
a benefit, c the cost, and π = 1 where the rule treats:

    a group's effect            Σ v ψ / Σ v χ, over the group
    the gain over nobody        Σ v π (s ψ - c χ) / Σ v χ
    the gain over everyone      -Σ v (1 - π) (s ψ - c χ) / Σ v χ

The gain over the better of the two is the smaller. Its interval runs from the smaller lower end
to the smaller upper end. That keeps its level even where the two are tied.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from hte._engine.blocks import Block, concatenate
from hte._engine.grouped import scramble
from hte._errors import DataError, HTEError, counted
from hte._estimates.prediction import average_effect, fit_effect, r_learners
from hte._inference.intervals import SMALLEST
from hte._inference.study import Study
from hte._inference.totals import ScoreTotals, Totals
from hte._inference.variance import Variance
from hte._input.sample import sample_of
from hte._input.terms.spec import TermList
from hte._numerics import tuning

SHARES = np.arange(1, 11) / 10  # treated, along the plot of the gain
# The table's own columns, which a covariate's name must not repeat.
_TAKEN = {"group", "nobs", "estimate", "std_error", "conf_low", "conf_high"}


@dataclass(frozen=True, eq=False)
class _WeightedSets:
    """Sets of rows, each row counting as its fold's weight. Both are by position."""

    sets: np.ndarray
    weight: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        return self.sets[:, block.position] * self.weight[block.position]


def gates(given: Study, groups: int, cost: float, learner: Any) -> dict[str, Any]:
    """All that a `Targeting` holds, in the user's units and as built-in values."""
    _check_size(given, groups)
    study = in_memory(given)
    block, rng = study.sample.whole, study.options.rng(8)
    found = predict_out_of_fold(study, block, assign_folds(block, rng), learner)
    usable, target, tilt = _by_row(study, block)
    weight = found.weight * usable
    # A row's own arm must not move its rank, so the target's tilt stands for its weight.
    rank = found.ranks(usable * block.weights * tilt, rng)
    group = np.where(weight > 0, np.minimum(rank * groups, groups - 1).astype(np.intp), -1)
    in_group = group == np.arange(groups)[:, None]
    _check_groups(in_group, block)

    sign = -1 if study.options.better == "lower" else 1
    treats, from_best = sign * found.predicted > cost, (1 - rank if sign > 0 else rank)
    sets = np.vstack([in_group, treats, ~treats, from_best <= SHARES[:, None]])
    people = weight * block.weights * target
    order = np.argsort(np.asarray(block.position))
    table = _effects_and_gains(
        study, _WeightedSets(sets[:, order], weight[order]), groups, sign, cost
    )
    return table | {
        "nobs": in_group.sum(axis=1).tolist(),
        "members": _group_means(study.about.compared, block, in_group * people),
        "share_treated": float(np.sum(people * treats) / people.sum()),
        "folds": [len(np.unique(found.fold[weight > 0])), tuning.TARGETING_FOLDS],
        "rows": [study.sample.n, given.sample.n],
        "unmatched": int(np.count_nonzero(usable == 0)),
        "distinct": len(np.unique(found.predicted[found.fold == found.fold.max()])),
    }


def _by_row(study: Study, block: Block) -> np.ndarray:
    """For each row of `block`, the whole sample: whether it has a match, and its t and tilt."""
    basis, p, target = study.basis, study.propensity, study.target

    def columns(part: Block) -> np.ndarray:
        found = basis.in_common_support(part), target.weight(p, part), target.tilt(p, part)
        return np.array(np.broadcast_arrays(np.asarray(part.position), *found))

    table = np.hstack(study.rows.collect(columns))
    return table[1:, np.argsort(table[0])][:, block.position]


def _effects_and_gains(
    study: Study, marks: _WeightedSets, groups: int, sign: int, cost: float
) -> dict[str, Any]:
    """The sets are the groups, those treated and not, and the best `SHARES`; the last is all."""
    # In the outcome's standard units, where no power of an influence can overflow.
    scale, (y, w) = study.outcome.scale, study.rows.run(ScoreTotals(study.effect_score, marks))
    effect, gain = y[:groups] / w[:groups], (sign * y - cost / scale * w)[groups:] / w[-1]
    wanted = [effect, gain[0], -1 * gain[1], gain[2:], effect[-1] - effect[0]]
    found = study.rows.run(Variance(Totals.stack(wanted)))
    margins, gains = found.margins(study.options.alpha), slice(groups, groups + 2)
    # A rule that treats a handful of rows gains next to nothing, however wide that interval is.
    margins[gains] = -stdtrit(found.df[gains], study.options.alpha / 2) * found.std_error[gains]
    ends = [found.estimate - margins, found.estimate + margins]
    table = scale * np.column_stack([found.estimate, found.std_error, *ends]) + 0.0
    smaller = table[gains][np.argmin(table[gains, 0])]
    if not found.std_error[-1] > 1e-9:
        raise study.exact_fit()
    pvalue = stdtr(found.df[-1], -found.estimate[-1] / found.std_error[-1])
    return {
        "groups": table[:groups].tolist(),
        "difference": table[-1].tolist(),
        "pvalue": float(max(pvalue, SMALLEST)),
        "gains": table[gains].tolist(),
        "gain": [*smaller[:2].tolist(), *table[gains, 2:].min(axis=0).tolist()],
        "curve": np.column_stack([SHARES, table[groups + 2 : -1]]).tolist(),
    }


def _check_size(study: Study, groups: int) -> None:
    sample, folds = study.sample, tuning.TARGETING_FOLDS
    if sample.n_clusters and min(sample.arm_units) < 2 * folds:
        raise DataError(
            f"There are too few units for targeting(): its {folds} folds each need two whole "
            f"groups of {study.about.grouping!r} in each arm, and one arm has "
            f"{min(sample.arm_units)}. predict() and subgroups() need no folds."
        )
    if min(sample.arm_rows) < (need := tuning.CELL_ROWS * groups):
        fewer = "Ask for fewer groups. " * (min(sample.arm_rows) >= 2 * tuning.CELL_ROWS)
        raise DataError(
            f"There are too few rows for targeting(): {groups} groups in {folds} folds need "
            f"{need} in each arm, and one arm has {min(sample.arm_rows)}. {fewer}predict() and "
            "subgroups() need no folds."
        )


def _check_groups(in_group: np.ndarray, block: Block) -> None:
    if min(in_group[:, arm].sum(axis=1).min() for arm in block.arms) < 2:
        raise DataError(
            "A group of targeting() has too few rows in one arm to give an effect. Ask for fewer "
            "groups or, if the covariates nearly decide the treatment, rerun hte_test with trim=."
        )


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
class OutOfFold:
    """For each row of a block. `predicted` is NaN in a fold that could only be learned from."""

    fold: np.ndarray
    predicted: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        """The root of the number of folds learned from: later predictions are better."""
        return np.sqrt(self.fold) * np.isfinite(self.predicted)

    def ranks(self, population: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The share of its fold's `population` that is predicted lower; ties fall at random."""
        ranks = np.zeros(len(population))
        for k in np.unique(self.fold[self.weight * population > 0]):
            rows = rng.permutation(np.flatnonzero(self.fold == k))
            rows = rows[np.argsort(self.predicted[rows], kind="stable")]
            ranks[rows] = (np.cumsum(population[rows]) - population[rows] / 2) / population[
                rows
            ].sum()
        return ranks


def predict_out_of_fold(study: Study, block: Block, fold: np.ndarray, learner: Any) -> OutOfFold:
    predicted = np.full(len(block), np.nan)
    for k in range(1, tuning.TARGETING_FOLDS):
        try:
            earlier = sample_of(block.take(np.flatnonzero(fold < k)), study.about)
            fitted = Study(earlier, study.options, study.rows.tick)
            model = fit_effect(fitted) if learner is None else _UsersLearner(fitted, learner)
        except DataError as reason:  # so far there are too few rows for the models
            if k < tuning.TARGETING_FOLDS - 1:
                continue
            raise DataError(
                f"There are too few {'clusters' if study.sample.n_clusters else 'rows'} for "
                f"targeting(), which learns from {k} of {tuning.TARGETING_FOLDS} folds "
                f"({counted(int(np.sum(fold < k)))}). In those: {reason}"
            ) from None
        predicted[fold == k] = model(block.x[:, fold == k])
    return OutOfFold(fold, predicted)


class _UsersLearner:
    """A copy of the caller's learner, fitted by the weighted regression of `RLearner`."""

    def __init__(self, study: Study, learner: Any) -> None:
        self._rows, self._learner = study.about.compared.rows, deepcopy(learner)
        unweighted, rows = r_learners(study)[0][-1], self._rows
        pieces = study.rows.collect(lambda block: np.vstack([*unweighted(block), block.x[rows]]))
        table = np.hstack(pieces)
        table = table[:, table[1] > 0]
        score, weight, x = table[0], table[1], table[2:]
        effects = average_effect(study) + study.outcome.scale * score / weight
        try:
            self._learner.fit(x.T.copy(), effects, sample_weight=weight / weight.mean())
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


def _group_means(design: TermList, block: Block, weights: np.ndarray) -> list[dict[str, Any]]:
    """`weights` are groups by rows. `gap` is the last group's mean less the first's, in sds."""
    found = []
    for name, values, kind in _described_columns(design, block):
        known = ~np.isnan(values)
        values, own = values[known], weights[:, known]
        with np.errstate(divide="ignore", invalid="ignore"):
            means, sd = own @ values / own.sum(axis=1), float(values.std())
            gap = float(np.nan_to_num((means[-1] - means[0]) / sd)) if sd else 0.0
        name += " (mean)" * (name in _TAKEN)
        found.append({"name": name, "means": means.tolist(), "sd": sd, "gap": gap, "kind": kind})
    return found


def _described_columns(design: TermList, block: Block) -> Iterator[tuple[str, np.ndarray, str]]:
    """A number itself; and the share at each level of a factor, or with a number missing."""
    for variable in design.variables:
        x, name = block.x[variable.row], variable.name
        for code, level in enumerate(variable.levels or ()):
            if code or len(variable.levels or ()) != 2:  # of two levels, one says it all
                yield f"{name} = {level}", 1.0 * (x == code), "share"
        if variable.levels is None:
            yield name, x, "date" if variable.date else "number"
        if variable.gaps:
            yield f"{name} missing", 1.0 * np.isnan(x), "share"
