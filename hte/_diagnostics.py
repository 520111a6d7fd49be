"""Warnings and refusals: how far a sample's p-values can be trusted.

The checks read fits, and never make them. They look for few clusters, poor overlap, outliers, a
weak instrument, and samples that hold less evidence than their rows suggest.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from hte._engine.blocks import Block
from hte._errors import Note, Unsupported, counted, listed
from hte._inference.intervals import Average
from hte._inference.study import Study
from hte._input.sample import PseudoOutcome, Sample
from hte._nuisance.basis import determined
from hte._numerics import tuning

FEW_CLUSTERS, FEW_IN_AN_ARM, FEW_ROWS = 20, 5, 10
FEW_EXPECTED = 5  # the usual rule for a table of counts
FEWEST_EFFECTIVE, FEW_EFFECTIVE = 10, 30
MUCH_WIDER = 1.7  # than an interval in which all the rows count alike
WILD, MOST_WILD = 8, 3  # standard deviations of the other residuals; and how many may be that far
TRIMS, NARROWER = (0.1, 0.2, 0.3, 0.4), 0.8  # those offered, and the variance that one must reach

# Fisher's test would be wrong with clusters, strata, a panel or confounding.
_EXACT = "an exact test that fits the design (Fisher's, if rows were randomised one by one)"


def review(study: Study) -> tuple[list[Note], list[str]]:
    """Warnings and notes on the default models; raises if the design supports no test."""
    warnings: list[Note] = []
    if not study.about.controls:  # a regression on those has no inverse weights
        ranges, warnings = (
            list(range_warnings(study, matched=True)),
            list(propensity_warnings(study)),
        )
        if not any(warning.code == "poor overlap" for warning in warnings):
            warnings += ranges
    warnings += [*adjustment_warnings(study), *block_warnings(study.sample)]
    if study.instrumented:
        warnings += instrument_warnings(study)
    return warnings, list(basis_notes(study))


def _trim_advice(study: Study) -> str:
    trim = study.options.trim or study.about.own_trim
    change = f"Raise trim above {trim:g}" if trim else "Pass trim=0.1"
    return f"{change} to keep the rows that both arms cover"


def clusters_by_exposure(sample: Sample) -> dict[str, int]:
    """The number of clusters at each level of a discrete exposure that both arms reach."""
    exposure, pilot = sample.about.exposure, sample.pilot
    if exposure is None or exposure.levels is None:
        return {}
    return {
        f"{exposure.name} = {level}": len(np.unique(pilot.unit[pilot.x[exposure.row] == code]))
        for code, level in enumerate(exposure.levels)
        if all(np.any(pilot.x[exposure.row, arm] == code) for arm in pilot.arms)
    }


def size_warnings(sample: Sample) -> Iterator[Note]:
    clusters, fewest = sample.n_clusters, min(sample.arm_units)
    if clusters is not None and (clusters < FEW_CLUSTERS or fewest < FEW_IN_AN_ARM):
        merged = sample.strata is not None and sample.strata.clusters != clusters
        grouping = sample.about.grouping if merged else sample.about.names["cluster"]
        yield Note(
            "few clusters",
            f"Few clusters{' or strata' * merged}: {grouping} has "
            f"{clusters}, and {fewest} in the smaller arm. With under {FEW_CLUSTERS}, or under "
            f"{FEW_IN_AN_ARM} in an arm, "
            "p-values are rough and the tests have little power.",
        )
    elif min(sample.arm_rows) < FEW_ROWS:
        yield Note(
            "small arm",
            f"The smaller arm has only {min(sample.arm_rows)} rows, so p-values are rough.",
        )
    thin = [level for level, n in clusters_by_exposure(sample).items() if 0 < n < FEW_IN_AN_ARM]
    if thin:
        yield Note(
            "few clusters",
            f"Few clusters: under {FEW_IN_AN_ARM} have {' or '.join(thin[:4])}, so p-values are "
            "rough. Merge thin exposure levels.",
        )


def _pilot_can_tell(sample: Sample) -> bool:
    """False if an arm is so rare that the pilot of a large sample all but misses it."""
    return not sample.large or min(sample.pilot.arm_sizes) >= FEW_ROWS


def range_warnings(
    study: Study, index: np.ndarray | None = None, matched: bool = False
) -> Iterator[Note]:
    """Look for a stretch of a covariate, or of an `index` of them, that one arm never reaches.

    `matched` says that rows outside the common support are left out, and so not extrapolated.
    """
    sample, pilot = study.sample, study.sample.pilot
    if not _pilot_can_tell(sample):
        return
    variables = [v for v in study.about.covariates.variables if v.levels is None]
    columns = {v.name: pilot.x[v.row] for v in variables}
    # Rows of a cluster that is treated as one are not separate evidence.
    worth = sample.assigned_units / sample.n
    found = []
    for name, x in (
        columns | ({} if index is None else {"a mix of the covariates": index})
    ).items():
        arms = [x[arm][~np.isnan(x[arm])] for arm in pilot.arms]
        if not all(map(len, arms)):
            continue
        ends = [(values.min(), values.max()) for values in arms]
        if (start := max(low for low, _ in ends)) > (end := min(high for _, high in ends)):
            rounded = (round((start + end) / 2, digits) + 0.0 for digits in range(-9, 16))
            cutoff = next((value for value in rounded if end < value <= start), start)
            raise determined(study.about, name, cutoff if name in columns else None)
        for arm in study.target.needs_matches:
            (low, high), values = ends[1 - arm], arms[arm]
            for word, edge, beyond in (
                ("below", low, values < low),
                ("above", high, values > high),
            ):
                count = int(np.count_nonzero(beyond))
                if count < 0.04 * len(pilot):
                    continue
                outside = x < edge if word == "below" else x > edge
                if matched and not study.basis.in_common_support(pilot)[outside].any():
                    continue
                # Would so long a run be a surprise, given the mix of arms just inside the edge?
                inward = np.argsort(x if word == "below" else -x, kind="stable")
                near = pilot.z[inward[count : 4 * count]] == arm
                own_share = (near.sum() + 1) / (len(near) + 2)  # never 0 from a handful of rows
                if own_share ** (count * worth) < 1e-4:
                    where = (
                        f"{name} {word} {edge:.6g}"
                        if name in columns
                        else f"{name} that is extreme"
                    )
                    found.append((count, where, ("treated", "untreated")[arm]))
    if found:
        count, where, absent = max(found)
        yield Note(
            "poor overlap",
            f"Poor overlap: {count / len(pilot):.0%} of rows have {where}, and none of them is "
            f"{absent}, so their effect is extrapolated. {_trim_advice(study)}, or filter them "
            "out.",
        )


def _looks_like_a_code(value: float) -> bool:
    return re.fullmatch(r"-?(9+[6-9]|8{2,}|7{2,})", f"{value:.15g}") is not None


def outlier_warnings(sample: Sample, said: Iterable[Note] = ()) -> Iterator[Note]:
    """A value so far out that it swamps its column is usually a code for "missing"."""
    numeric = [v for v in sample.about.covariates.variables if v.levels is None]
    names = [sample.about.names["outcome"], *(v.name for v in numeric)]
    x = np.vstack([sample.pilot.y, sample.pilot.x[[v.row for v in numeric]]])
    x = np.where(np.isnan(x), np.nanmedian(x, axis=1, keepdims=True), x) if np.isnan(x).any() else x
    low, high = np.quantile(
        x[:, :: 1 + x.shape[1] // 2_000], [0.05, 0.95], axis=1, method="nearest"
    )
    beyond = np.maximum(low[:, None] - x, x - high[:, None])
    # A code such as 999 need not be so far out: it is one value, alone beyond a wide gap.
    far = beyond > 10 * (high - low)[:, None]
    coded = [
        len(set(row[out])) == 1 and _looks_like_a_code(row[out][0])
        for row, out in zip(x, far, strict=True)
    ]
    for j in np.flatnonzero(((beyond.max(axis=1) > 1_000 * (high - low)) | coded) & (high > low)):
        if j == 0 and sample.about.latent:  # its stand-ins are not values of the user's
            continue
        found = f"{names[j]} has the extreme value {x[j, beyond[j].argmax()]:.6g}, which"
        if not any(found in note.text for note in said):
            yield Note(
                "outlier",
                f"{found} swamps the rest. If it is a code for missing, replace it with NaN.",
            )


def propensity_warnings(study: Study) -> Iterator[Note]:
    pilot = study.sample.pilot
    comparable, chance = study.basis.in_common_support(pilot), study.propensity(pilot)
    known = study.options.propensity is not None or pilot.propensity is not None
    in_arms = [chance[arm][comparable[arm]] for arm in pilot.arms]
    if _pilot_can_tell(study.sample):
        if min(map(len, in_arms)) < 2:
            raise determined(study.about, unmatched_names(study))
        if not known and in_arms[0].max() < in_arms[1].min() - 0.5:
            raise determined(study.about, "the covariates together")
    share = np.average(pilot.z, weights=pilot.weights)
    if known:
        gaps = np.bincount(
            np.unique(pilot.unit, return_inverse=True)[1], pilot.weights * (pilot.z - chance)
        )
        if abs(gaps.sum()) > 4 * np.linalg.norm(gaps):
            yield Note(
                "wrong propensity",
                f"propensity= averages {np.average(chance, weights=pilot.weights):.3g}, but "
                f"{share:.1%} of the rows are in that arm of {study.about.assignment}. It must be "
                "the chance among the two arms compared; correct it or leave it out.",
            )
    # Odds relative to the sample's, so that a rare treatment is not itself called poor overlap.
    odds = chance / (1 - chance) * (1 - share) / max(share, 1e-9)
    extreme, by_design = (odds > 25) & (chance > 0.95), study.propensity.by_design
    # By chance alone, a logit gives extreme values in a small experiment.
    if not study.target.needs_matches or not (study.propensity.confounded or by_design):
        return
    if study.target.on_treated:
        extreme = extreme[pilot.z]
    else:
        extreme |= (odds < 1 / 25) & (chance < 0.05)
    if np.mean(extreme & (comparable if len(extreme) == len(pilot) else True)) >= 0.03:
        also = ', or target="treated"' if study.options.target == "all" and share < 0.5 else ""
        yield Note(
            "poor overlap",
            f"Poor overlap: {extreme.mean():.0%} of rows are almost sure to be in one arm of "
            f"{study.about.assignment}, so the average leans on extrapolation. "
            f"{_trim_advice(study)}{also}.",
        )


@dataclass(frozen=True)
class _Largest:
    """Columns of a squared residual, a weight and an outcome. A sum keeps the largest few."""

    rows: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "_Largest":
        if rows.shape[1] > MOST_WILD:
            rows = rows[:, np.argpartition(-rows[0], MOST_WILD)[:MOST_WILD]]
        return cls(rows[:, np.argsort(-rows[0])])

    def __add__(self, other: "_Largest") -> "_Largest":
        return self.of(np.hstack([self.rows, other.rows]))


class WildOutcomes:
    """Up to three outcomes, far from all the others, that hold most of an arm's residual variance.

    The average's interval shows their cost. But the tests pool variances over subgroups, and so
    they can miss a plain effect in rows that have nothing to do with these.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._by_arm = study, not study.is_dose
        self._score = study.effect_score

    def sums(self, block: Block) -> list[Any]:
        squares = block.memo(self._score.residuals)[0] ** 2
        rows = np.array([squares, block.weights, block.y])
        arms = [rows[:, arm] for arm in block.arms] if self._by_arm else [rows]
        return [
            (np.array([len(e), e.sum(), e @ w**2]), _Largest.of(np.array([e, w, y])))
            for e, w, y in arms
        ]

    def conclude(self, totals: list[Any]) -> list[Note]:
        about = self._study.about
        if about.latent or about.ordinal or len(np.unique(self._study.sample.pilot.y)) <= 2:
            return []  # those have no tail, and their rare values are counted as events
        tops = [largest.rows[:, : int(sums[0]) // FEW_ROWS] for sums, largest in totals]
        rest = max(
            (sums[1] - top[0].sum()) / (sums[0] - top.shape[1])
            for (sums, _), top in zip(totals, tops, strict=True)
        )
        found = []
        for (sums, _), top in zip(totals, tops, strict=True):
            squares, weights, values = top[:, top[0] > WILD**2 * rest]
            if (held := squares @ weights**2) > sums[2] / 2:
                found.append((held, held / sums[2], values.tolist()))
        return [self._note(*max(found)[1:])] if found else []

    def _note(self, share: float, values: list[float]) -> Note:
        shown = " and ".join(f"{value:.6g}" for value in values)
        said, rows = f"value {shown}, which lies far from its fit and holds", "that row"
        if len(values) > 1:
            rows = f"those {len(values)} rows"
            said = f"values {shown}, which lie far from their fit and hold"
        return Note(
            "few rows",
            f"A few rows carry the answer: {self._study.about.names['outcome']} has the extreme "
            f"{said} {min(share, 0.99):.0%} of the unexplained variance"
            f"{' in one arm' * self._by_arm}. That can hide an effect in any subgroup. Correct a "
            "mistake, and replace a code for missing with NaN; otherwise, also report the result "
            f"without {rows}.",
        )


def few_rows_warnings(study: Study, average: Average, wild: bool) -> Iterator[Note]:
    """Whether the average's interval is much wider than if all the rows counted alike.

    Unequal weights raise its variance, by Σ 1 / (an arm's effective rows) over Σ 1 / (its rows).
    They also lower its degrees of freedom, as do a long tail and a few large clusters. If a `wild`
    outcome has been named, only the weights are left to speak of.
    """
    sample, effective = study.sample, np.array(average.effective_rows)
    rows = np.array(sample.arm_rows)
    if study.about.controls:  # such a regression's weights are unequal by design
        effective = rows
    by_weights = np.sqrt(np.sum(1 / np.maximum(effective, 1e-9)) / np.sum(1 / rows))
    by_df = stdtrit(average.df, 0.975) / stdtrit(min(sample.arm_units) - 1, 0.975)
    plenty = effective.min() >= FEW_EFFECTIVE and by_df < MUCH_WIDER
    if plenty or by_weights * max(by_df, 1) < MUCH_WIDER:
        return
    arm = int(np.argmin(effective / rows))
    cause = f"the interval rests on {average.df:.1f} degrees of freedom"
    if study.about.controls and (remedy := study.about.controls.if_few_rows):
        # Such a regression's rows never count alike, so only the lack of them is news.
        if effective.min() < FEWEST_EFFECTIVE or by_df >= MUCH_WIDER:
            yield Note("few rows", f"A few rows carry the answer: {cause}. {remedy}.")
        return
    if lopsided := effective[arm] < 0.7 * rows[arm]:
        weighted = f"{rows[arm]:,} rows count as {max(effective[arm], 1):.0f}"
        why = " to match the other" * bool(study.about.covariates.terms)
        cause = f"once weighted{why}, one arm's {weighted}, and {cause}"
    elif wild:
        return
    yield Note("few rows", f"A few rows carry the answer: {cause}. {_remedy(study, lopsided)}.")


def _remedy(study: Study, lopsided: bool) -> str:
    """For an answer that a few rows carry, through their weights or else their outcomes."""
    about, weights = study.about, study.sample.pilot.weights
    if "weights" in about.names and weights.mean() ** 2 < 0.5 * np.mean(weights**2):
        return f"Cap {about.names['weights']} with .clip(upper=...)"
    if lopsided and about.covariates.terms and study.target.needs_matches:
        if about.own_trim is None:
            return 'Pass target="overlap" for the effect on those who could be in either arm'
        if trim := _trim_that_helps(study, about.own_trim):
            return f"Pass trim={trim:g} for the effect on the treated who have enough controls"
        return (
            'Filter out the treated that plot("overlap") shows to have few controls, or adjust '
            "for fewer covariates"
        )
    crowded = 3 * len(study.basis.both) > min(study.sample.arm_rows)
    if (crowded or lopsided) and about.covariates.terms:
        return "Adjust for fewer covariates, or merge a factor's small levels"
    if study.sample.n_clusters:
        return f"Check the largest and the most extreme clusters of {about.grouping}"
    return "Check the most extreme values, and cap them or take logarithms if they are real"


def _trim_that_helps(study: Study, used: float) -> float | None:
    """The upper trim that most lowers 1 / treated + 1 / effective controls, if one clearly does."""
    pilot = study.sample.pilot
    chance = study.propensity(pilot)

    def variance(trim: float) -> float:
        kept = chance <= 1 - trim
        treated, odds = np.sum(kept & pilot.z), (chance / (1 - chance))[kept & ~pilot.z]
        if min(treated, len(odds)) < FEW_ROWS:
            return np.inf
        return float(1 / treated + np.sum(odds**2) / np.sum(odds) ** 2)

    best = min((trim for trim in TRIMS if trim > used), key=variance, default=None)
    return best if best and variance(best) < NARROWER * variance(0) else None


def block_warnings(sample: Sample) -> Iterator[Note]:
    """A factor of many small levels is nearly always the blocks or pairs of the design."""
    pilot = sample.pilot
    for variable in sample.about.covariates.variables:
        if variable.levels is None or sample.large:
            continue
        level = pilot.x[variable.row].astype(np.intp)
        cells = np.unique([pilot.unit, 2 * level + pilot.z], axis=1)[1]
        thin = (
            np.bincount(cells, minlength=2 * len(variable.levels)).reshape(-1, 2).min(axis=1)
            < FEW_IN_AN_ARM
        )
        if thin.sum() >= FEW_IN_AN_ARM and thin[level].mean() > 0.25:
            yield Note(
                "small levels",
                f"{variable.name} has {thin.sum()} levels with under {FEW_IN_AN_ARM} "
                f"{'clusters' if sample.n_clusters else 'rows'} in an arm. As a covariate it can "
                "make the tests reject too often. If treatment was assigned within these groups, "
                "or they are fixed effects, take it out of the formula and pass "
                f"strata={variable.name!r}.",
            )


def adjustment_warnings(study: Study) -> Iterator[Note]:
    """Confounding that took many terms to fit is seldom fitted completely."""
    found = study.selection
    if study.propensity.confounded and found.room_used >= 0.7 and found.movement >= 1:
        yield Note(
            "incomplete adjustment",
            f"The adjustment may be incomplete: {study.about.assignment} depends on the "
            "covariates, it took many extra terms to follow the outcome, and they moved the "
            f"average effect by {found.movement:.1f} standard errors. What is left can pass for "
            "an effect, so distrust a p-value near the threshold, and write any transformation or "
            "interaction that you know to matter into the formula.",
        )


def unmatched_names(study: Study) -> str:
    """The levels seen in one arm only or, failing those, the columns collinear in one arm."""
    basis, pilot, about = study.basis, study.sample.pilot, study.about
    names = []
    for variable in about.covariates.variables + ([about.exposure] if about.exposure else []):
        x = pilot.x[variable.row]
        lone = np.setxor1d(*(x[arm] for arm in pilot.arms))
        if variable.levels is not None:
            names += [f"{variable.name} = {variable.levels[int(code)]}" for code in lone]
        elif len(np.unique(x)) <= 4:
            names += [f"{variable.name} = {value:g}" for value in lone[~np.isnan(lone)]]
            if sum(np.isnan(x[arm]).any() for arm in pilot.arms) == 1:
                names.append(f"{variable.name} missing")
    if not names:
        lost = np.setdiff1d(basis.shared, basis.both)
        involved = [v.name for j in lost for v in basis.terms.columns[j].variables]
        if about.exposure and basis.terms.exposures[lost].any():
            involved.append(about.exposure.name)
        return f"some values of {' with '.join(dict.fromkeys(involved))}"
    return ", ".join(names[:8]) + ", ..." * (len(names) > 8)


def collinear_note(names: list[str]) -> str:
    return f"Left out as constant or collinear with earlier terms: {listed(names, 8)}."


def basis_notes(study: Study) -> Iterator[str]:
    basis = study.basis
    sieve = basis.terms
    own = np.flatnonzero((sieve.orders == 1) & (sieve.exposures == 0))
    tested = study.about.by.columns if study.about.by else ()
    names = (sieve.columns[j].name for j in np.setdiff1d(own, basis.shared))
    if lost := [name for name in names if name not in tested]:
        yield collinear_note(lost)
    if basis.lacks_common_support:

        def unmatched(block: Block) -> int:
            return int(np.count_nonzero(~basis.in_common_support(block)))

        yield (
            f"Seen in one arm only: {unmatched_names(study)}. No effect can be "
            f"estimated there ({counted(study.rows.total(unmatched))}), so the average "
            "and the default tests are about the other rows."
        )


def instrument_warnings(study: Study) -> Iterator[Note]:
    stage = study.first_stage
    if stage.estimate**2 < tuning.WEAK_F * stage.std_error**2:
        pilot, moves = study.sample.pilot, study.about.assignment
        moves = moves if pilot.amount is None else f"a standard deviation of {moves}"
        moves += " moves " + (
            "take-up" if pilot.w.dtype == bool else study.about.names["treatment"]
        )
        yield Note(
            "weak instrument",
            f"Weak first stage: {moves} by {stage.estimate:.3f} "
            f"(F = {stage.statistic**2:.1f}, under {tuning.WEAK_F}). The average effect, the "
            'constant test and the signs are unreliable. Rely on null="zero", which stays valid, '
            "or report the instrument's own effect by making it the treatment.",
        )


@dataclass(frozen=True)
class _RareValues:
    """The events of an outcome that is seen in every row: its values other than the usual one.

    A `PseudoOutcome` has events of its own, and the same three methods.
    """

    outcome: str
    usual: float

    def events(self, block: Block) -> np.ndarray:
        return block.y != self.usual

    def warnings(self, assignment: str, fewest: int, expected: float) -> Iterator[Note]:
        if expected < FEW_EXPECTED:
            yield Note(
                "rare outcome",
                f"Few events: {self.outcome} can be expected to differ from {self.usual:g} in only "
                f"{expected:.1f} rows of the smaller arm. With under {FEW_EXPECTED}, p-values "
                f"and intervals are rough; prefer {_EXACT}.",
            )

    def refusal(self, seen: int) -> str:
        return (
            f"{self.outcome} differs from {self.usual:g} in {counted(seen)} of the smaller arm, "
            f"too few to estimate its variance; use {_EXACT}"
        )


@dataclass(frozen=True)
class EffectiveSize:
    """How much less a sample holds than its rows suggest, for rare events or lopsided weights."""

    sample: Sample
    outcome: PseudoOutcome | _RareValues
    seen: int = 0  # the smaller arm's events
    expected: float = np.inf  # and how many it would have by chance
    effective: float = np.inf  # Kish's size of the thinner arm, if the weights cost it over half
    fewest: int = 0  # the events in the arm that has fewer

    @classmethod
    def of(cls, sample: Sample) -> "EffectiveSize":
        usual, small = float(np.median(sample.pilot.y)), int(np.argmin(sample.arm_rows))
        outcome = sample.about.latent or _RareValues(sample.about.names["outcome"], usual)
        common = not isinstance(outcome, _RareValues) or np.mean(sample.pilot.y == usual) >= 0.5
        if not common and sample.pilot.weight is None:
            return cls(sample, outcome)

        def sums(block: Block) -> list[np.ndarray]:
            rows = (outcome.events(block), block.weights, block.weights**2)
            return [np.bincount(block.z, values, 2) for values in rows]

        events, first, second = sample.rows.total(sums)
        expected = events.sum() * sample.arm_rows[small] / sample.n if common else np.inf
        sizes = first**2 / second
        effective = sizes.min(initial=np.inf, where=2 * sizes < sample.arm_rows)
        return cls(
            sample, outcome, int(events[small]), expected, float(effective), int(events.min())
        )

    def _lopsided(self) -> str:
        if "weights" not in self.sample.about.names:  # they are a design's own
            return f"with the design's weights, one arm counts as {self.effective:.1f} rows"
        return (
            f"a few values of {self.sample.about.names['weights']} are so large that one arm "
            f"counts as {self.effective:.1f} rows; cap them with .clip(upper=...)"
        )

    def warnings(self) -> Iterator[Note]:
        if self.effective < FEW_EFFECTIVE:
            yield Note(
                "lopsided weights",
                f"Lopsided weights make p-values and intervals rough: {self._lopsided()}.",
            )
        yield from self.outcome.warnings(self.sample.about.assignment, self.fewest, self.expected)

    def refuse(self) -> None:
        """An arm without events, or fitted through one heavy row, would look too precise."""
        if self.effective < FEWEST_EFFECTIVE:
            raise Unsupported(self._lopsided())
        unequal = min(self.sample.arm_rows) < 0.4 * self.sample.n
        if self.seen <= 1 and self.expected < 2 * FEW_EXPECTED and unequal:
            raise Unsupported(self.outcome.refusal(self.seen))
