"""Targeting: what a ranking and a rule are worth, judged on rows that they never saw.

The units are dealt into three folds. In one *order* of those, the second is predicted from the
first, and the third from both. No two folds then judge a fit to each other, which in plain
cross-fitting makes their errors alike. Every order of several deals is used, and each row's weights
are averaged over them. The groups' effects are sorted group average treatment effects (GATES).

With ψ and χ the scores of the outcome and of the treatment, v a row's weight in a set, s = ±1 the
sign of a benefit, and c the cost:

    a group's effect            Σ v ψ / Σ v χ, over the group
    the gain over nobody        Σ v (s ψ - c χ), over those whom the rule treats, / Σ v χ
    the gain over everyone      -Σ v (s ψ - c χ), over the others, / Σ v χ

In the average, two folds do judge each other. Its variance has two upper bounds, and the smaller is
used. One is the mean of the orders' own variances. The other is twice the variance that it would
have with fixed weights: what row i adds through j's weight, times what j adds through i's, is at
most their mean square.

The gain over the better of everyone and nobody is the smaller. Its interval runs from the smaller
lower end to the smaller upper end. That keeps its level even where the two are tied.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from hte._engine.blocks import BLOCK_ROWS, Block, Columns, concatenate
from hte._engine.grouped import scramble
from hte._engine.passes import Rows
from hte._errors import DataError, HTEError
from hte._estimates.prediction import (
    RLearnerTerms,
    fit_variation,
    largest_effect,
    prepare,
)
from hte._inference.intervals import SMALLEST, Estimates
from hte._inference.study import Study
from hte._inference.totals import ScoreTotals, Totals
from hte._inference.variance import Variance
from hte._input.sample import pilot_positions, sample_of
from hte._input.terms.spec import TermList
from hte._numerics import tuning
from hte._numerics.resampling import batches

_ROUNDING = 1e-9  # in the outcome's standard units: predictions this close are tied
SHARES = np.arange(1, 11) / 10  # treated, along the plot of the gain
# The table's own columns, which a covariate's name must not repeat.
_TAKEN = {"group", "nobs", "estimate", "std_error", "conf_low", "conf_high"}


def gates(given: Study, groups: int, cost: float, learner: Any) -> dict[str, Any]:
    """All that a `Targeting` holds, in the user's units and as built-in values."""
    _check_size(given, groups)
    study = in_memory(given)
    folds, rng, scale = Folds(study, learner), study.options.rng(8), study.outcome.scale
    block, sign = folds.block, -1 if study.options.better == "lower" else 1
    count = tuning.TARGETING_DEALS if learner is None else tuning.LEARNER_DEALS
    count = tuning.LARGE_DEALS if study.sample.large else count

    def rule(effects: np.ndarray) -> np.ndarray:
        return sign * effects > cost / scale + _ROUNDING

    orders = [each for _ in range(count) for each in folds.orders(assign_folds(block, rng), rule)]
    sets = Sets(orders, groups, sign)
    table = _effects_and_gains(study, sets, cost)

    # Each row's share in each group, and then in those treated and not.
    shares = _by_position(study.rows, lambda part: sets(part)[: groups + 2])[:, block.position]
    _check_groups(shares[:groups], block)
    people = shares * folds.people
    return table | {
        "nobs": np.diff(np.round(np.cumsum([0, *shares[:groups].sum(axis=1)])))
        .astype(int)
        .tolist(),
        "members": _group_means(study.about.compared, block, people[:groups]),
        "share_treated": float(people[-2].sum() / people[-2:].sum()),
        "folds": [tuning.TARGETING_FOLDS] * 2,
        "splits": count,
        "rows": [study.sample.n, given.sample.n],
        "unmatched": int(np.count_nonzero(folds.population == 0)),
        "distinct": max(each.distinct for order in sets.orders for each in order),
    }


def _by_position(rows: Rows, columns: Columns) -> np.ndarray:
    """The `columns` of all the rows, in the order of `Block.position`."""
    pieces = rows.collect(lambda block: (block.position, columns(block)))
    table = np.empty((len(pieces[0][1]), sum(rows.sizes)))
    for position, values in pieces:
        table[:, position] = values
    return table


class Ranking(NamedTuple):
    """One model's verdict on one fold. Arrays are by position, and zero for the other rows."""

    weight: np.ndarray  # the root of the number of folds learned from, scaled to average 1
    low: np.ndarray  # the share of the fold that is predicted lower
    high: np.ndarray  # and lower or the same
    treats: np.ndarray
    distinct: int  # predictions


@dataclass(frozen=True, eq=False)
class Sets:
    """Each row's weight in the groups, in those treated and not, and in the best `SHARES`.

    It is the mean over some orders. Tied rows have the same weights: where they straddle an edge,
    each counts in part on both sides.
    """

    orders: Sequence[Sequence[Ranking]]
    groups: int
    sign: int

    def __call__(self, block: Block) -> np.ndarray:
        groups, position = self.groups, np.asarray(block.position)
        edges = np.append(np.arange(groups + 1) / groups, 1 - SHARES if self.sign > 0 else SHARES)
        total = np.zeros((len(edges) + 1, len(block)))
        for ranking in (each for order in self.orders for each in order):
            judged = np.flatnonzero(ranking.weight[position])
            weight, low, high, treats = (each[position[judged]] for each in ranking[:4])
            below = np.clip((edges[:, None] - low) / (high - low), 0, 1)
            best = 1 - below[groups + 1 :] if self.sign > 0 else below[groups + 1 :]
            in_groups = np.diff(below[: groups + 1], axis=0)
            total[:, judged] += weight * np.vstack([in_groups, treats, ~treats, best])
        return total / len(self.orders)


def _effects_and_gains(study: Study, sets: Sets, cost: float) -> dict[str, Any]:
    """In the outcome's standard units until the end, so that no power of an influence overflows."""
    scale, groups, score = study.outcome.scale, sets.groups, study.effect_score
    y, w = study.rows.run(ScoreTotals(score, sets))
    # Each estimate is a ratio of totals. The last set is everyone.
    divisor = np.append(np.arange(groups), np.full(len(w) - groups, len(w) - 1))
    signs = np.where(divisor < groups, 1, sets.sign)
    costs, sizes = cost / scale * (divisor >= groups), w.value[divisor]
    ratios = (signs * y.value - costs * w.value) / sizes

    def wanted(y: Totals, w: Totals) -> Totals:
        """The ratios' first-order expansion about their averages, which any one order also has."""
        each = (signs * y - costs * w - ratios * w[divisor]) / sizes + ratios
        gains = [each[groups], -1 * each[groups + 1], each[groups + 2 :]]
        return Totals.stack([each[:groups], *gains, each[groups - 1] - each[0]])

    found, own = study.rows.run(Variance(wanted(y, w))), []
    at_once = 6 if study.sample.n < 2_000 else 1  # fewer passes are quicker, but take more memory
    for start in range(0, len(sets.orders), at_once):
        some = [replace(sets, orders=[order]) for order in sets.orders[start : start + at_once]]
        ys, ws = study.rows.run(ScoreTotals(score, partial(_stacked, some)))
        parts = [wanted(ys[at], ws[at]) for at in np.arange(len(ys)).reshape(len(some), -1)]
        own.append(study.rows.run(Variance(Totals.stack(parts))).std_error.reshape(len(some), -1))
    error = np.minimum(np.sqrt(np.mean(np.vstack(own) ** 2, axis=0)), np.sqrt(2) * found.std_error)
    if not error[:groups].max() > _ROUNDING:
        raise study.exact_fit()
    exact = error < _ROUNDING  # as where the rule treats everyone, or all predictions are tied
    estimate, error = (np.where(exact, 0, each) for each in (found.estimate, error))
    df, alpha = np.where(exact, np.inf, found.df), study.options.alpha
    margins, gains = Estimates(estimate, error, df).margins(alpha), slice(groups, groups + 2)
    # A rule that treats a handful of rows gains next to nothing, however wide that interval is.
    margins[gains] = -stdtrit(df[gains], alpha / 2) * error[gains]
    table = scale * np.column_stack([estimate, error, estimate - margins, estimate + margins]) + 0.0
    smaller = table[gains][np.argmin(table[gains, 0])]
    pvalue = 1.0 if exact[-1] else stdtr(df[-1], -estimate[-1] / error[-1])
    return {
        "groups": table[:groups].tolist(),
        "difference": table[-1].tolist(),
        "pvalue": float(max(pvalue, SMALLEST)),
        "gains": table[gains].tolist(),
        "gain": [*smaller[:2].tolist(), *table[gains, 2:].min(axis=0).tolist()],
        "curve": np.column_stack([SHARES, table[groups + 2 : -1]]).tolist(),
    }


def _stacked(parts: Sequence[Columns], block: Block) -> np.ndarray:
    return np.vstack([part(block) for part in parts])


def _check_size(study: Study, groups: int) -> None:
    sample, fewest = study.sample, 2 * tuning.CELL_CLUSTERS
    if sample.n_clusters and min(sample.arm_units) < fewest:
        raise DataError(
            f"There are too few units for targeting(): it needs {fewest} whole groups of "
            f"{study.about.grouping!r} in each arm, and one arm has {min(sample.arm_units)}. "
            "predict() and subgroups() need no folds."
        )
    if min(sample.arm_rows) < (need := tuning.CELL_ROWS * groups):
        fewer = "Ask for fewer groups. " * (min(sample.arm_rows) >= 2 * tuning.CELL_ROWS)
        raise DataError(
            f"There are too few rows for targeting(): {groups} groups need {need} in each arm, and "
            f"one arm has {min(sample.arm_rows)}. {fewer}predict() and subgroups() need no folds."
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


# The rows of `Block.carried` in `Folds`: ψ, χ, t, and the weight in a ranking; then each learner's
# score and weight; then the null's free columns.
_OUTCOME, _TAKEN_UP, _PEOPLE, _POPULATION, _LEARNERS = range(5)


def _carried(rows: int | slice, block: Block) -> np.ndarray:
    assert block.carried is not None
    return block.carried[rows]


def _carried_terms(k: int, block: Block) -> RLearnerTerms:
    return RLearnerTerms(*_carried(slice(_LEARNERS + 2 * k, _LEARNERS + 2 * k + 2), block))


class Folds:
    """Fits the effect to some rows, and ranks others by it.

    The propensity and the outcome's regressions are fitted once, to all the rows, as in the tests.
    They give each row its scores. A fit to the effect reads only its own rows' scores.
    """

    def __init__(self, study: Study, learner: Any) -> None:
        (training, self._dictionary), sample = prepare(study), study.sample
        p, target, free = study.propensity, study.target, _LEARNERS + 2 * len(training.learners)

        def numbers(block: Block) -> np.ndarray:
            # A row's own arm must not move its rank, so the target's tilt stands for its weight.
            tilted = block.weights * study.basis.in_common_support(block) * target.tilt(p, block)
            terms = [part for each in training.learners for part in each(block)]
            first = [*study.effect_score(block), training.people(block), tilted]
            return np.vstack([*first, *terms, training.free(block)])

        table = _by_position(study.rows, numbers)
        self.block = replace(sample.whole, carried=table[:, sample.whole.position])
        self.people, self.population = _carried(slice(_PEOPLE, _POPULATION + 1), self.block)
        self._in_pilot = np.concatenate(pilot_positions([sample.n]))[sample.pilot.position]
        self._training = replace(
            training,
            pilot=replace(sample.pilot, carried=table[:, self._in_pilot]),
            learners=[partial(_carried_terms, k) for k in range(len(training.learners))],
            free=partial(_carried, slice(free, None)),
            people=partial(_carried, _PEOPLE),
            absorbed=(),
        )
        self._study, self._learner = study, learner
        self._limit = largest_effect(study) / study.outcome.scale

    def orders(
        self, fold: np.ndarray, rule: Callable[[np.ndarray], np.ndarray]
    ) -> list[list[Ranking]]:
        """For each order of the folds, a ranking of each but the first by a fit to those before."""
        count = tuning.TARGETING_FOLDS
        fits: dict[frozenset[int], np.ndarray] = {}
        rankings: dict[tuple[frozenset[int], int], Ranking] = {}
        weights, found = np.sqrt(np.arange(count)) / np.sqrt(np.arange(count)).mean(), []
        for order in permutations(range(count)):
            steps = [(frozenset(order[:k]), order[k]) for k in range(1, count)]
            for earlier, judged in steps:
                if earlier not in fits:
                    fits[earlier] = self.predict(np.isin(fold, list(earlier)))
                if (earlier, judged) not in rankings:
                    effects, weight = fits[earlier], weights[len(earlier)]
                    ranking = self._ranking(effects, rule(effects), fold == judged, weight)
                    rankings[earlier, judged] = ranking
            found.append([rankings[step] for step in steps])
        return found

    def predict(self, learning: np.ndarray) -> np.ndarray:
        """The effects in standard units, fitted to the rows `learning`. Those get NaN."""
        block, others = (self.block.take(np.flatnonzero(rows)) for rows in (learning, ~learning))
        outcome, taken = _carried(slice(_OUTCOME, _TAKEN_UP + 1), block).sum(axis=1)
        predicted = np.where(learning, np.nan, outcome / taken if taken > 0 else 0.0)
        if self._learner is not None:
            predicted[~learning] = self._by_learner(block, others, predicted[~learning][0])
        elif taken > 0:
            predicted[~learning] += self._variation(block, others)
        return predicted.clip(-self._limit, self._limit)

    def _variation(self, block: Block, others: Block) -> np.ndarray:
        """What `predict()` would add to the average in the `others`, had it only this `block`."""
        whole, learning = self._training, np.zeros(len(self.block), dtype=bool)
        learning[block.position] = True
        kept = np.flatnonzero(learning[self._in_pilot])
        pilot = whole.pilot.take(kept)
        if not min(pilot.arm_sizes):
            return np.zeros(len(others))
        rows = Rows.in_blocks(block) if self._study.sample.large else Rows.of(pilot)
        training = replace(
            whole,
            rows=replace(rows, tick=whole.rows.tick),
            pilot=pilot,
            untreated=whole.untreated[kept],
            precision=whole.precision[kept],
        )
        fit = fit_variation(training, self._dictionary)
        return np.concatenate([fit(others.take(at)) for at in batches(len(others), BLOCK_ROWS)])

    def _by_learner(self, block: Block, others: Block, average: float) -> np.ndarray:
        """A clone of the caller's learner, fitted by the unweighted regression of `RLearner`."""
        learner, study = _clone(self._learner), self._study
        (score, weight), columns = self._training.learners[-1](block), study.about.compared.rows
        used, scale = weight > 0, study.outcome.scale
        score, weight, x = score[used], weight[used], block.x[columns][:, used]
        effects = scale * (average + score / weight - score.sum() / weight.sum())
        try:
            learner.fit(x.T.copy(), effects, **{_weights_keyword(learner): weight / weight.mean()})
        except (TypeError, ValueError) as error:
            raise HTEError(
                f"{type(learner).__name__}.fit(X, y, sample_weight=) failed: {error} The learner "
                "must be a regressor that takes those weights; y is each row's noisy effect."
            ) from error
        predicted = np.asarray(learner.predict(others.x[columns].T.copy()), dtype=float)
        if predicted.size != len(others) or not np.isfinite(predicted).all():
            raise HTEError(
                "The learner's predict() must give one finite number a row. Pass a regressor, "
                "such as scikit-learn's RandomForestRegressor(min_samples_leaf=50)."
            )
        return predicted.ravel() / scale

    def _ranking(
        self, effects: np.ndarray, treats: np.ndarray, judged: np.ndarray, weight: float
    ) -> Ranking:
        rows = np.flatnonzero(judged & (self.population > 0))
        rows = rows[np.argsort(effects[rows], kind="stable")]
        tie = np.cumsum(np.diff(effects[rows], prepend=-np.inf) > _ROUNDING) - 1
        ends = np.cumsum(np.append(0, np.bincount(tie, self.population[rows])))
        ends /= ends[-1] or 1
        found, at = np.zeros((3, len(effects))), np.asarray(self.block.position)[rows]
        low = np.minimum(ends[tie], 1 - 1e-12)  # so that the lightest row still has a width
        found[0, at], found[1, at], found[2, at] = (
            weight,
            low,
            np.maximum(ends[tie + 1], low + 1e-12),
        )
        treated = np.zeros(len(effects), dtype=bool)
        treated[at] = treats[rows]
        return Ranking(found[0], found[1], found[2], treated, len(ends) - 1)


def _weights_keyword(learner: Any) -> str:
    """A pipeline's weights are addressed to its last step, unless scikit-learn routes them."""
    sklearn = sys.modules.get("sklearn")
    pipeline = sys.modules.get("sklearn.pipeline")
    if not (sklearn and pipeline and isinstance(learner, pipeline.Pipeline)):
        return "sample_weight"
    if sklearn.get_config().get("enable_metadata_routing"):
        return "sample_weight"
    name, last = learner.steps[-1]
    return f"{name}__{_weights_keyword(last)}"


def _clone(learner: Any) -> Any:
    """An unfitted copy, by scikit-learn's protocol: one that came fitted may have seen every row.

    An object without that protocol is copied whole, so its `fit` must start afresh.
    """
    if isinstance(learner, list | tuple):  # a pipeline's steps
        return type(learner)(map(_clone, learner))
    if isinstance(learner, type) or not hasattr(learner, "get_params"):
        return deepcopy(learner)
    if not hasattr(learner, "__sklearn_clone__"):
        return type(learner)(**{k: _clone(v) for k, v in learner.get_params(deep=False).items()})
    if (clone := learner.__sklearn_clone__()) is learner:
        raise HTEError(
            f"A {type(learner).__name__} stays as it was fitted, so it cannot be judged on rows "
            "that it never saw. Pass the learner inside it."
        )
    return clone


def _group_means(design: TermList, block: Block, weights: np.ndarray) -> list[dict[str, Any]]:
    """`weights` are groups by rows. `gap` is the last group's mean less the first's, in sds."""
    found = []
    for name, values, kind, condition in _described_columns(design, block):
        known = ~np.isnan(values)
        values, own = values[known], weights[:, known]
        with np.errstate(divide="ignore", invalid="ignore"):
            means, sd = own @ values / own.sum(axis=1), float(values.std())
            gap = float(np.nan_to_num((means[-1] - means[0]) / sd)) if sd else 0.0
        name += " (mean)" * (name in _TAKEN)
        found.append({"name": name, "means": means.tolist(), "sd": sd, "gap": gap, "kind": kind})
        found[-1] |= {"condition": condition} if condition else {}
    return found


def _described_columns(
    design: TermList, block: Block
) -> Iterator[tuple[str, np.ndarray, str, Any]]:
    """A number itself; and the share at each level of a factor, or with a number missing."""
    for variable in design.variables:
        x, name = block.x[variable.row], variable.name
        for code, level in enumerate(variable.levels or ()):
            if code or len(variable.levels or ()) != 2:  # of two levels, one says it all
                yield f"{name} = {level}", 1.0 * (x == code), "share", (name, "=", level)
        if variable.levels is None:
            yield name, x, "date" if variable.date else "number", None
        if variable.gaps:
            yield f"{name} missing", 1.0 * np.isnan(x), "share", (name, "", "missing")
