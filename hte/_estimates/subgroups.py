"""Effects in a few readable subgroups, as differences or as ratios, with their three p-values.

Joint inference needs draws of the largest t ratio among the rows shown. Rows are shown in whole
*blocks*, so each block's largest is all that is stored.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from hte._engine.blocks import Block
from hte._engine.passes import Steps
from hte._errors import DataError
from hte._estimates.means import ROUNDING
from hte._estimates.moderation import as_numbers, variable_named
from hte._inference.features import CellCounts, Cells, Dense
from hte._inference.intervals import Effects, Estimates, Joint, Limits, interaction_pvalue
from hte._inference.scores import Score, fitted_score
from hte._inference.study import Study
from hte._inference.totals import ScoreTotals, Totals
from hte._inference.variance import Variance
from hte._input.ranks import CellFamily, Cuts, Intervals, Ranks, families_of
from hte._nuisance.basis import CrossProducts
from hte._numerics import tuning
from hte._numerics.resampling import batches

ONE_ARM = "no rows in one arm"
ONE_DOSE = "too little variation in the dose"
UNMATCHED = "of a kind seen in one arm only"
WEAK = f"a weak instrument (first-stage F under {tuning.WEAK_F:g})"
UNFOLLOWED = "not followed to the horizon; pass an earlier horizon="
NO_EVENTS = "an arm has no events"
ALL_ZERO = "an arm's outcomes are all zero"
NEAR_ZERO = "an arm's mean cannot be told from zero"
ALL_EVENTS = "an arm has only events"
NEAR_AN_END = "an arm's risk cannot be told from 0 or 1"

CutPoints = Mapping[str, list[Any]]  # the user's own, by variable


@dataclass(frozen=True, eq=False)
class Indicators:
    """Some cells, as features."""

    cells: list[tuple[CellFamily, int]]

    def __call__(self, block: Block) -> np.ndarray:
        return np.array(
            [family.members[cell].take(block.memo(family)) for family, cell in self.cells]
        )


class TableRows(NamedTuple):
    """Everyone, every level of each variable, and the larger cells of pairs of variables."""

    indicators: Indicators
    taken: np.ndarray  # their untreated and treated rows
    events: np.ndarray  # those of them whose outcome is not zero
    treated_mean: np.ndarray  # the treated rows' own, in standard units
    score: Score  # of y, w·y and w; the effect on w·y over that on w is the mean with treatment
    no_estimate: np.ndarray  # why a row has no effect, or ""
    left_out: list[
        tuple[tuple[CellFamily, int], str]
    ]  # each cell without an effect, with the reason

    @property
    def estimable(self) -> np.ndarray:
        return self.no_estimate == ""

    def over(self, totals: Totals, divisor: Totals) -> Totals:
        """Their ratio in the rows that have an effect, and zero in the others."""
        return totals.where(self.estimable, 0) / divisor.where(self.estimable, 1)

    @property
    def families(self) -> list[CellFamily]:
        """Each subgroup's."""
        return [family for family, _ in self.indicators.cells[1:]]

    def with_differences(self, estimates: Totals) -> Totals:
        """From everyone's estimate and the subgroups': the subgroups', then each less everyone's.

        For a subgroup that holds every row, the difference is zero, and not rounding error.
        """
        smaller = np.any(self.taken[1:] != self.taken[0], axis=1)
        return Totals.stack([estimates[1:], (estimates[1:] - estimates[0]).where(smaller, 0)])


def table_rows(study: Study, cuts: CutPoints | None = None) -> Steps[TableRows]:
    """Everyone; quarters, or thirds or halves in a small sample; then pairs of halves.

    A variable's levels are the user's own, so each has a row, however small. It has an effect if it
    has both arms and, with an instrument, a first stage. The pairs are ours, so their cells must
    also be large. With no subgroups, everyone is the only row, besides being the reference.
    """
    sample, basis, outcome, dose = study.sample, study.basis, study.outcome, study.is_dose
    ranks = [study.target_ranks(rank.variable) for rank in sample.subgroup_ranks]
    for each in ranks:
        each.reach(*sample.x_range[each.variable.row])
    chosen: dict[str, Ranks] = {
        name: _cut(study, name, points) for name, points in (cuts or {}).items()
    }
    ranks = [chosen.pop(each.variable.name, each) for each in ranks] + [*chosen.values()]
    parts = int(np.clip(min(sample.arm_rows) // (2 * tuning.CELL_ROWS), 2, tuning.SUBGROUP_PARTS))
    paired = [2] if len(ranks) <= tuning.PAIRED_SUBGROUPS else []
    families = families_of(ranks, [parts], paired)
    for k, family in enumerate(families):  # a number with so few values is read as levels
        if (
            len(family.cuts) == 1
            and (own := family.cuts[0].ranks).observed <= tuning.SUBGROUP_PARTS
        ):
            families[k] = CellFamily(Cuts(own, [max(parts, own.observed)]))
    candidates = Cells(families)

    def observed(block: Block) -> np.ndarray:
        """By arm: the rows and the events, of those that have a match and then of all.

        Then the treated's weighted outcomes and weights.
        """
        w, matched = block.z if dose else block.w, block.memo(basis.in_common_support)
        arms, weights = np.array([1.0 - w, w]), w * block.weights * matched
        counts = np.vstack([arms, arms * (block.y != 0)])
        values = np.vstack([counts * matched, counts, weights * outcome(block), weights])
        return candidates.total(block, values)

    def responses(block: Block) -> np.ndarray:
        y = outcome(block)
        return np.vstack([y, block.w * y, block.w])

    counts, sums, moments = yield (
        CellCounts(candidates, basis, study.groups()),
        observed,
        lambda block: basis.moment_sums(block, responses(block)),
    )
    matched, every, treated = np.hsplit(candidates.finish(sums), [4, 8])
    both_arms = counts.rows.min(axis=1) > 0
    reasons = np.where(both_arms, "", np.where(every[:, :2].min(axis=1) > 0, UNMATCHED, ONE_ARM))
    reasons = reasons.astype(object)
    pair = np.array([len(family.cuts) > 1 for family, _ in candidates.cells])
    large = np.isin(np.arange(len(pair)), counts.usable)
    few = f"fewer than {tuning.CELL_ROWS} rows"
    few += f" or {tuning.CELL_CLUSTERS} clusters" * bool(sample.n_clusters) + " in an arm"
    if dose:
        reasons[~both_arms], few = ONE_DOSE, few.replace("in an arm", "with a high or a low dose")
    reasons[pair & ~large & both_arms] = few
    if latent := study.about.latent:
        lost = yield lambda block: candidates.total(
            block, np.array([1.0 - block.z, block.z]) * (latent.unfollowed(block) - 0.5)
        )
        mostly = candidates.finish(lost).max(axis=1) > 0  # over half of an arm's rows
        reasons[1:][(mostly & (reasons == ""))[1:]] = UNFOLLOWED
    if study.instrumented:
        at = np.flatnonzero(reasons == "")
        strong = yield from study.strong_first_stage(Indicators([candidates.cells[k] for k in at]))
        reasons[at[~strong & (at > 0)]] = WEAK

    left_out = np.flatnonzero((reasons != "") & np.where(pair, matched.any(axis=1), True))
    kept = np.flatnonzero((~pair | (reasons == "")) & every.any(axis=1))
    kept = kept if len(kept) > 1 else kept[[0, 0]]
    taken, events = np.hsplit(np.where(both_arms[:, None], matched, every)[kept].round(), 2)
    total, weight = treated[kept].T
    return TableRows(
        Indicators([candidates.cells[k] for k in kept]),
        taken.astype(int),
        events.astype(int),
        total / np.where(weight > 0, weight, np.nan),
        fitted_score(
            study.rows, study.propensity, responses, study.target, CrossProducts.of(moments)
        ),
        reasons[kept],
        [(candidates.cells[k], reasons[k]) for k in left_out],
    )


def _cut(study: Study, name: str, points: list[Any]) -> Intervals:
    variable = variable_named(study, name)
    if variable.levels is not None:
        raise DataError(
            f"cuts= is for numbers and dates, and {name!r} has levels. To pool some, recode it."
        )
    return Intervals(variable, study.sample.pilot, as_numbers(variable, points, "The cuts"))


def subgroups(study: Study, cuts: CutPoints | None = None) -> Steps[dict[str, Any]]:
    """Each subgroup's counts, means and effect, and the tests on the scale of differences."""
    rows = yield from table_rows(study, cuts)
    cells, with_means, outcome = rows.indicators, rows.score, study.outcome
    (y, w), sums = yield (
        ScoreTotals(study.effect_score, cells),
        lambda block: Dense(cells).total(block, with_means(block)),
    )
    effect = rows.over(y, w)
    found = yield Variance(rows.with_differences(effect), study.groups(), paired=len(effect) - 1)
    found = _only(found, np.tile(rows.estimable[1:], 2))

    fitted = sums[:, 1] / np.where(rows.estimable, sums[:, 2], np.nan)
    means = np.where(rows.estimable, _means(study, rows, fitted, effect.value), np.nan)[:, 1:]
    shown, (n_control, n_treated) = cells.cells[1:], rows.taken[1:].T
    nobs = n_treated if study.target.on_treated else n_treated + n_control
    if study.is_dose:  # which has no arms
        n_treated, n_control = means = np.full((2, len(nobs)), np.nan)
    names = [_names(family) for family in rows.families]
    return {
        "subgroup": [family.region(cell).key for family, cell in shown],
        "printed": [family.region(cell).label for family, cell in shown],
        "conditions": [family.region(cell).conditions for family, cell in shown],
        "variable": [":".join(each) for each in names],
        "level": [family.region(cell).level for family, cell in shown],
        "set": [each[0] if len(each) == 1 else "" for each in names],  # what by= can name
        "nobs": nobs.tolist(),
        "n_treated": n_treated.tolist(),
        "n_control": n_control.tolist(),
        "mean_treated": means[0].tolist(),
        "mean_control": means[1].tolist(),
        "events": rows.events[:, ::-1].tolist(),  # treated and control; everyone's first
        "left_out": [
            (_names(family), family.region(cell).label, reason)
            for (family, cell), reason in rows.left_out
        ],
        "left_out_conditions": [f.region(cell).conditions for (f, cell), _ in rows.left_out],
        "limits": list(study.limits.of_effects),
        **_stored_tests(study, rows, found, outcome.scale, "<f8", rows.taken.min(axis=1) > 0),
    }


def subgroup_ratios(
    study: Study, cuts: CutPoints | None = None, odds: bool = False
) -> Steps[dict[str, Any]]:
    """ln(m₁ / m₀) for the same rows' two means. A row without a ratio is NaN, with the reason.

    With `odds`, each mean is first divided by 1 - m, so it must stay clear of 1 as well as of 0.
    """
    rows = yield from table_rows(study, cuts)
    y, wy, w = yield ScoreTotals(rows.score, rows.indicators)
    effect, m1 = rows.over(y, w), rows.over(wy, w)
    # In the units of the scores, but from the outcome's own zero.
    levels = np.nan_to_num(_means(study, rows, m1.value, effect.value)) / study.outcome.scale
    m1, m0 = (m + (level - m.value) for m, level in zip((m1, m1 - effect), levels, strict=True))
    one = 1 / study.outcome.scale
    events = np.minimum(rows.events, rows.taken - rows.events) if odds else rows.events

    def room(means: np.ndarray) -> np.ndarray:
        return np.minimum(means, one - means) if odds else means

    positive = (room(levels).min(axis=0) > ROUNDING) & (events.min(axis=1) > 0) & rows.estimable
    sides = [m.where(positive, one / 2) for m in (m0, m1)]
    usual = np.array([m.value * (1 - odds * m.value / one) for m in sides])
    sides = [m / (m * -1 + one) for m in sides] if odds else sides
    logs = (sides[1] / sides[0]).log()

    # An error's usual variance is taken to follow the cell's mean: as m for a count, and for odds
    # as m (1 - m). So the usual size of its part in the logarithm is the arm's, over the root of
    # that variance in the cell times everyone's.
    inverse = positive / usual
    sizes = np.sqrt(inverse * (inverse[:, :1] if positive[0] else inverse))
    working = rows.with_differences(effect * sizes[0]), rows.with_differences(effect * sizes[1])
    found, means, overall = yield (
        Variance(rows.with_differences(logs), study.groups(), len(logs) - 1, working),
        Variance(Totals.stack([m0, m1])),
        Variance(logs[0], working=(effect[0] * sizes[0, 0], effect[0] * sizes[1, 0]))
        if odds
        else lambda block: 0,
    )

    # Two events in each arm show that both means are positive. None shows it of compliers' means,
    # whose whole intervals must be. So must everyone's, as in `Result.ratio`.
    strict = np.array([study.instrumented or not f.cuts for f, _ in rows.indicators.cells])
    df = found.df[: len(logs) - 1]
    critical = -stdtrit(np.append(df.max(), df), study.options.alpha / 2)
    lowest = room(means.estimate.reshape(2, -1)) - critical * means.std_error.reshape(2, -1)
    known = positive & np.where(strict, lowest.min(axis=0) > ROUNDING, events.min(axis=1) > 1)
    none = NO_EVENTS if study.sample.outcome_range[1] == 1 else ALL_ZERO
    causes = [known, rows.events.min(axis=1) == 0, events.min(axis=1) == 0]
    reasons = np.select(causes, ["", none, ALL_EVENTS], NEAR_AN_END if odds else NEAR_ZERO)
    found = _only(found, np.append(known[1:], known[1:] & known[0]))
    # A level with no event in either arm fits any ratio, so the interaction test can do without it.
    needed = (rows.taken.min(axis=1) > 0) & rows.events.any(axis=1)
    needed &= (rows.events < rows.taken).any(axis=1) | (not odds)
    # Half precision keeps a pickle small, and errs by far less than the draws themselves do.
    tests = _stored_tests(study, rows, found, 1.0, "<f2", needed)
    if odds and known[0]:  # everyone's ratio of means is `Result.ratio`
        tests["everyone"] = {k: v.item() for k, v in overall.columns(study.options.alpha).items()}
    return tests | {"no_ratio": np.where(rows.estimable, reasons, "").tolist()}


def _means(study: Study, rows: TableRows, fitted: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """With treatment and without, in the user's units, from the `fitted` mean with treatment.

    The treated's own mean with treatment is observed.
    """
    treated = rows.treated_mean if study.target.on_treated and not study.instrumented else fitted
    centre, scale = study.outcome.centre, study.outcome.scale
    return np.array(study.limits.means(centre + scale * treated, scale * effect))


def _names(family: CellFamily) -> list[str]:
    return [cut.ranks.variable.name for cut in family.cuts]


def _only(found: Effects, known: np.ndarray) -> Effects:
    """The others become NaN, and joint inference does not pay for them."""
    estimate, error = (np.where(known, each, np.nan) for each in (found.estimate, found.std_error))
    return replace(found, estimate=estimate, std_error=error, by_group=found.by_group * known)


def _stored_tests(
    study: Study, rows: TableRows, found: Effects, scale: float, dtype: str, needed: np.ndarray
) -> dict[str, Any]:
    """Built-in values for `columns`, with the draws as bytes.

    A NaN estimate is in no test. If its row is `needed`, its variable has no interaction p-value,
    since one for the other levels would be read as one for all. Nor has a pair that lacks a cell.
    """
    (own, differences), options = found.halves(), study.options
    runs = groupby(range(len(own.estimate)), rows.families.__getitem__)
    variables = [(np.array([*at]), len(family.cuts) > 1) for family, at in runs]

    assert found.covariance is not None
    interaction = np.full(len(own.estimate), np.nan)  # each variable's, on each of its rows
    known, needed = np.isfinite(own.estimate), (needed & (rows.no_estimate != UNMATCHED))[1:]
    partial = {family for (family, _), why in rows.left_out if why not in (ONE_ARM, UNMATCHED)}
    for at, pair in variables:
        if known[at][needed[at]].all() and not (pair and rows.families[at[0]] in partial):
            some = at[known[at]]
            interaction[at] = interaction_pvalue(own.take(some), found.covariance.take(some))

    pages = [
        (at[some], pair)
        for at, pair in variables
        for some in batches(len(at), len(at) if pair else tuning.PAGE_ROWS)
    ]
    sets = [at + start for start in (0, len(own.estimate)) for at, _ in pages]
    largest = study.joint_draws.largest(found, sets).reshape(2, len(pages), -1)
    # A block is a variable, a page at a time; a pair that stands out; or all the other pairs.
    unlike = Joint(differences, largest[1].max(axis=0)).pvalues() <= options.alpha
    firsts = [-1 if pair and not unlike[at].any() else at[0] for at, pair in pages]
    blocks = np.unique(firsts, return_inverse=True)[1]

    def packed(these: Effects, draws: np.ndarray) -> dict[str, Any]:
        by_block = (draws[blocks == each].max(axis=0) for each in range(blocks.max() + 1))
        return {
            "estimate": (scale * these.estimate).tolist(),
            "std_error": (scale * these.std_error).tolist(),
            "df": these.df.tolist(),
            "largest": [each.astype(dtype).tobytes() for each in by_block],
            "dtype": dtype,
        }

    return {
        "own": packed(own, largest[0]),
        "differences": packed(differences, largest[1]),
        "block": np.repeat(blocks, [len(at) for at, _ in pages]).tolist(),
        "interaction": interaction.tolist(),
    }


def columns(
    stored: dict[str, Any], blocks: Sequence[Any], rows: Sequence[int], joint: bool, alpha: float
) -> dict[str, np.ndarray]:
    """The numbers of some `rows`; if `joint`, they hold together over those rows' `blocks`."""

    def inference(found: dict[str, Any], limits: Limits) -> tuple[Estimates, Estimates | Joint]:
        estimate, error, df = (
            np.array(found[key])[rows] for key in ("estimate", "std_error", "df")
        )
        each = Estimates(limits.clip(estimate), error, df)
        draws = [_unpacked(found, block) for block in {blocks[row] for row in rows}]
        return each, Joint(each, np.max(draws, axis=0)) if joint else each

    limits = Limits(*stored.get("limits", ()))
    own, against_zero = inference(stored["own"], limits)
    differences, against_average = inference(stored["differences"], Limits())
    margins = against_zero.margins(alpha)
    return {
        "estimate": own.estimate,
        "std_error": own.std_error,
        "conf_low": limits.clip(own.estimate - margins),
        "conf_high": limits.clip(own.estimate + margins),
        "pvalue_zero": np.where(np.isnan(own.estimate), np.nan, against_zero.pvalues()),
        "pvalue_average": np.where(
            np.isnan(differences.estimate), np.nan, against_average.pvalues()
        ),
    }


def _unpacked(found: dict[str, Any], block: Any) -> np.ndarray:
    return np.frombuffer(found["largest"][block], found["dtype"]).astype(float)
