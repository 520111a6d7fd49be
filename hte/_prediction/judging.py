"""What a ranking and a rule are worth, from the doubly robust scores of rows that they never saw.

With ψ and χ the scores of the outcome and of the treatment, v a fold's weight, s = ±1 the sign of
a benefit, c the cost, and π = 1 where the rule treats:

    a group's effect            Σ v ψ / Σ v χ, over the group
    the gain over nobody        Σ v π (s ψ - c χ) / Σ v χ
    the gain over everyone      -Σ v (1 - π) (s ψ - c χ) / Σ v χ

The gain over the better of the two is the smaller. Its interval runs from the smaller lower end
to the smaller upper end. That keeps its level even where the two are tied.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from hte._engine.blocks import Block
from hte._errors import DataError
from hte._inference.intervals import SMALLEST
from hte._inference.study import Study
from hte._inference.totals import ScoreTotals, Totals
from hte._inference.variance import Variance
from hte._numerics import tuning
from hte._prediction.folds import assign_folds, forecast, in_memory
from hte._prediction.members import members

SHARES = np.arange(1, 11) / 10  # treated, along the plot of the gain


@dataclass(frozen=True, eq=False)
class _Marks:
    """Sets of rows, each row counting as its fold's weight. Both are by position."""

    sets: np.ndarray
    weight: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        return self.sets[:, block.position] * self.weight[block.position]


def judge(given: Study, groups: int, cost: float, learner: Any) -> dict[str, Any]:
    """All that a `Targeting` holds, in the user's units and as built-in values."""
    _check_size(given, groups)
    study = in_memory(given)
    block, rng = study.sample.whole, study.options.rng(8)
    found = forecast(study, block, assign_folds(block, rng), learner)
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
    table = _estimates(study, _Marks(sets[:, order], weight[order]), groups, sign, cost)
    return table | {
        "nobs": in_group.sum(axis=1).tolist(),
        "members": members(study.about.compared, block, in_group * people),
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
        found = basis.comparable(part), target.weight(p, part), target.tilt(p, part)
        return np.array(np.broadcast_arrays(np.asarray(part.position), *found))

    table = np.hstack(study.rows.collect(columns))
    return table[1:, np.argsort(table[0])][:, block.position]


def _estimates(study: Study, marks: _Marks, groups: int, sign: int, cost: float) -> dict[str, Any]:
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
