"""The default test of signs, dominance and equality: Hsu's supremum over cells, calibrated.

The file follows docs/methods.md. `CellMoments` sums a score in each cell and finds its variances.
`SignScan` and `ConstantScan` choose the responses, and `_peaks` ranks the largest t ratio among its
draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hte import _limits
from hte._engine.blocks import Block, Columns
from hte._engine.grouped import sum_by
from hte._errors import Unsupported, check_count
from hte._inference.bootstrap import (
    ArmSums,
    GroupInfluence,
    InfluenceSums,
    LongTail,
    WorkingVariance,
    squared_scale,
    thinned,
)
from hte._inference.features import CellCounts, Cells
from hte._inference.scores import Score, ScoreForm, fitted_score, partialled_out
from hte._inference.study import Study
from hte._input.ranks import CellFamily, Cuts, Ranks, families_of
from hte._methods.base import EVERYTHING, Finding, Findings, Method, same_responses
from hte._nuisance import responses
from hte._numerics import tuning
from hte._numerics.resampling import pvalue
from hte._options import SIDE, response_order


@dataclass(frozen=True)
class Moments:
    """A score's totals in the usable cells. Arrays end in cells by responses."""

    cells: list[tuple[CellFamily, int]]
    share: np.ndarray  # of everyone's information, were all errors alike
    total: np.ndarray
    by_group: np.ndarray
    working: np.ndarray  # the total's working variance
    missed: np.ndarray  # what a long tail may have taken from that


class _CellSums(NamedTuple):
    rows: np.ndarray
    influence: InfluenceSums
    in_arms: ArmSums
    information: np.ndarray  # by cell: Σ w ω v and, with sampling weights w, Σ w² ω² v
    tail: np.ndarray


class CellMoments:
    """The first family's cells must make up everyone."""

    def __init__(
        self, study: Study, score: Score, families: Sequence[CellFamily], precision: Columns | None
    ) -> None:
        self._study, self._score, self._everyone = study, score, slice(families[0].size)
        sums_a_group = (sum(f.bins for f in families) + score.n_parameters) * score.width
        most = np.clip(tuning.SCAN_SUMS // sums_a_group, tuning.FEWEST_GROUPS, tuning.MOST_GROUPS)
        # Single precision will do for sums that only make draws.
        single = score.width > 2 and not score.basis.clusters
        self._cells = Cells(families, np.float32 if single else np.float64)
        self._counts = CellCounts(self._cells, score.basis, study.groups(int(most)))
        self._influence = GroupInfluence(score, self._cells, self._counts.groups)
        self._working = WorkingVariance(score, self._counts.groups, precision)

    def sums(self, block: Block) -> _CellSums:
        score, basis = self._score, self._score.basis
        sd = score.factors(block).representer_sd
        squares = [sd * sd / basis.weights(block)]
        if block.weight is not None and basis.precision is None:  # else ω undoes the weights
            squares.append(sd * sd)
        return _CellSums(
            self._counts.sums(block),
            self._influence.sums(block),
            self._working.sums(block),
            self._cells.total(block, np.array(squares)),
            LongTail.sums(score, block),
        )

    def conclude(self, sums: _CellSums) -> Moments:
        keep, everyone = self._counts.conclude(sums.rows).usable, self._everyone
        influence, pilot = self._influence.conclude(sums.influence), self._study.sample.pilot
        signal, noise = self._cells.finish(sums.information).T[[0, -1], :, None]
        information = signal**2 / np.maximum(noise, 1e-300)
        share = np.minimum(information[keep] / information[everyone].sum(), 1)
        tail = LongTail.of(sums.tail, influence.by_group[:, everyone].sum(axis=1, dtype=float))
        # A cell moves its arms' variances by its part in them.
        missed = signal[keep] / signal[everyone].sum() * tail.missed(influence.total[keep])
        return Moments(
            [self._cells.cells[k] for k in keep],
            share,
            influence.total[keep],
            influence.by_group if len(keep) == len(signal) else influence.by_group[:, keep],
            self._working.of_cells(sums.in_arms, thinned(pilot), self._cells)[keep],
            missed,
        )


def side_by_side(parts: list[Moments]) -> Moments:
    """The same cells under several weightings, each as a response of its own."""
    if len(parts) == 1:
        return parts[0]
    arrays = zip(*(list(vars(each).values())[1:] for each in parts), strict=True)
    return Moments(parts[0].cells, *(np.concatenate(each, axis=-1) for each in arrays))


def net_of_level(m: Moments, levels: CellFamily) -> Moments:
    """Allow for the estimated effect: take from each cell its share of its level's moment."""
    whole = {cell: k for k, (family, cell) in enumerate(m.cells) if family is levels}
    inner = np.arange(len(whole), len(m.cells) if whole else 0)
    cells = [m.cells[k] for k in inner]
    at = np.array([whole[cell // (family.size // levels.size)] for family, cell in cells], np.intp)
    share, variance = m.total[inner, 1:] / m.total[at, 1:], m.working[inner, :1]
    return Moments(
        cells,
        m.share[inner],
        m.total[inner, :1] - share * m.total[at, :1],
        m.by_group[:, inner, :1] - share * m.by_group[:, at, :1],
        (1 - 2 * share) * variance + share**2 * m.working[at, :1],
        0 * share,  # a contrast does not move the whole arm's variance
    )


@dataclass(frozen=True)
class Scan(Method):
    """Look for the subgroup, and outcome level, that departs most from the null.

    The statistic is the largest standardised moment over cells of the covariates, after Hsu
    (2012). The p-value comes from flipping the signs of rows or clusters.

    Parameters
    ----------
    resolution : "auto" or int
        Each covariate is cut by rank into 2, 3, ... up to this many equal parts. By default 8,
        with 16 and 32 added in large samples, unless the covariates are many.
    n_thresholds : int
        The number of quantiles of the outcome at which distributions are compared.
    """

    resolution: int | str = "auto"
    n_thresholds: int = 20

    _name = "scan"
    _nulls = tuple(SIDE)
    _honours = EVERYTHING
    _calibrated = True

    def __post_init__(self) -> None:
        check_count("resolution", self.resolution, 1, 32, auto=True)
        check_count("n_thresholds", self.n_thresholds, 1, 200)

    def _sharing(self, nulls: list[str], study: Study) -> list[list[str]]:
        signed = same_responses([null for null in nulls if null != "constant"], study)
        return [*signed.values(), *([["constant"]] if "constant" in nulls else [])]

    def _fit(self, nulls: list[str], study: Study) -> "SignScan | ConstantScan":
        return ConstantScan(study, self) if nulls == ["constant"] else SignScan(study, self, nulls)


def cell_families(study: Study, scan: Scan, ranks: list[Ranks], width: int) -> list[CellFamily]:
    """Everyone, each variable cut by rank, and pairs; for `width` responses."""
    if study.target.on_treated:
        ranks = [study.target_ranks(each.variable) for each in ranks]
    if isinstance(scan.resolution, str):
        by_rows = np.sqrt(min(study.sample.arm_rows) / (2 * tuning.CELL_ROWS))
        by_sums = tuning.SCAN_SUMS / (tuning.FEWEST_GROUPS * width * max(len(ranks), 1))
        finer = (r for r in tuning.FINER_RESOLUTIONS if r <= min(by_rows, by_sums))
        single = [*range(2, tuning.RESOLUTION + 1), *finer]
    else:
        single = list(range(2, scan.resolution + 1))
    paired = single[: (len(ranks) <= tuning.MOST_PAIRED) + (len(ranks) <= tuning.PAIRED_IN_THIRDS)]
    families = families_of(ranks if single else [], single, paired)
    count = sum(family.size for family in families)
    if count > _limits.CELLS or count * width > 20 * _limits.CELLS:
        raise Unsupported(
            f"the scan would need {count:,} cells and {count * width:,} moments, past the "
            f"limits of {_limits.CELLS:,} and {20 * _limits.CELLS:,}; lower resolution or "
            "n_thresholds, or compare over fewer covariates with by="
        )
    return families


def _form(study: Study) -> ScoreForm:
    """Any positive weights keep a sign, unless the effect is averaged over other covariates."""
    return partialled_out if study.about.by is None else study.target


class SignScan:
    """The responses are the outcome or, for distributions, its shortfalls below some levels."""

    def __init__(self, study: Study, scan: Scan, nulls: list[str]) -> None:
        self._study, self._nulls, self._levels = study, nulls, list[float]()
        sample, form = study.sample, _form(study)
        self._order = order = response_order(nulls[0], study.options.order)
        fit = partial(fitted_score, study.rows, study.propensity)
        if order:
            upper = study.options.upper_tail(order)
            at = responses.thresholds_of(sample, scan.n_thresholds, order, upper)
            self._levels = at.tolist() + [np.inf] * (order == 3)
            gaps = responses.shortfalls_of(sample, at, order, study.outcome.scale, upper)
            scores = [fit(responses.Shortfalls(study.outcome, gaps, order, upper), form)]
        else:
            # Positive weights keep a sign, but would change an average over other covariates.
            bases = study.weighted_bases if form is partialled_out else [study.basis]
            bases = [each.straight() for each in bases]  # a sign is that at people's own doses
            scores = [fit(study.outcome, form, each.outcome_moments, each) for each in bases]
        families = cell_families(study, scan, sample.subgroup_ranks, scores[0].width)
        precision = None if order else study.precision_fit[0]
        self._moments = [CellMoments(study, score, families, precision) for score in scores]

    def sums(self, block: Block) -> list[Any]:
        return [each.sums(block) for each in self._moments]

    def conclude(self, totals: list[Any]) -> Findings:
        moments = side_by_side(list(map(CellMoments.conclude, self._moments, totals)))
        return _peaks(self._study, moments, self._nulls, self._levels, self._order)


class ConstantScan:
    """The response is y - effect · w, the effect being estimated within each exposure level."""

    def __init__(self, study: Study, scan: Scan) -> None:
        self._study, self._outcome, sample, rows = study, study.outcome, study.sample, study.rows
        exposure, propensity, form = study.about.exposure, study.propensity, _form(study)
        if exposure is not None and exposure.levels is None:
            raise Unsupported('scan needs an exposure with a few levels here; use method="series"')
        self._level = level = CellFamily(
            *([Cuts(sample.subgroup_ranks[-1], ())] if exposure else [])
        )
        inner = cell_families(study, scan, sample.compared_ranks, 2 * level.size)
        self._families = [CellFamily(*level.cuts, *family.cuts) for family in inner]
        both = fitted_score(
            rows, propensity, study.outcome.with_treatment, form, study.basis.moments
        )
        outcome, taken = rows.total(lambda b: sum_by(level(b), level.bins, both(b).T)).T
        self._effect = outcome / np.where(taken == 0, np.inf, taken)
        score = fitted_score(rows, propensity, self._net, form)
        self._moments = CellMoments(study, score, self._families, study.precision_fit[0])

    def _net(self, block: Block) -> np.ndarray:
        return np.vstack(
            [self._outcome(block) - self._effect[self._level(block)] * block.w, block.w]
        )

    def sums(self, block: Block) -> Any:
        return self._moments.sums(block)

    def conclude(self, totals: Any) -> Findings:
        moments = net_of_level(self._moments.conclude(totals), self._families[0])
        return _peaks(self._study, moments, ["constant"])


def _peaks(
    study: Study, m: Moments, nulls: list[str], levels: Sequence[float] = (), order: int = 0
) -> Findings:
    """For each null, the largest moment on its side, its draws, and where it is."""
    if not m.cells:
        raise Unsupported("no subgroup has 10 rows (and 5 clusters) in each arm to compare")
    variance = squared_scale(m.by_group, m.working)
    t, unit = m.total / np.sqrt(np.maximum(variance, m.working + m.missed)), variance**-0.5
    weight, signs = m.share**tuning.SIZE_POWER, study.signs(len(m.by_group))
    inside = -slack(study.sample.units)
    shifts = {SIDE[null]: np.where(SIDE[null] * t < inside, weight * t, 0) for null in nulls}
    drawn = signs.largest(m.by_group, weight * unit, shifts)
    findings = {}
    for null in nulls:
        side, draws = SIDE[null], drawn[SIDE[null]]
        values = weight * (side * t if side else np.abs(t))
        statistic, (where, response) = float(values.max()), _place(m, values, side * (not order))
        family, cell = m.cells[where]
        details: dict[str, Any] = {"subgroup": family.region(cell).key, "n_cells": len(m.cells)}
        details |= {"threshold": levels[response]} if levels else {}
        p, places = pvalue(statistic, draws), (family.region(cell),)
        findings[null] = Finding(statistic, p, details=details, draws=draws, places=places)
    return findings


def slack(units: int) -> float:
    """A t ratio this far inside a one-sided null keeps its value in the draws (Hsu, note 10)."""
    return float(np.sqrt(2 * np.log(np.log(max(units, 16)))))


def _place(m: Moments, values: np.ndarray, side: int) -> tuple[int, int]:
    """The cell and response to name. Weights can give a cell a sign that it lacks without them."""
    if side:
        agrees = (side * m.total[:, -1:] > 0) & (values > 0)
        values = np.where(agrees, values, values - np.ptp(values) - 1)
    return divmod(int(np.argmax(values > values.max() - 1e-9)), m.total.shape[1])
