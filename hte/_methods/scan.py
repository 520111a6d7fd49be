"""The default test of signs, dominance and equality: Hsu's supremum over cells, calibrated.

1. The responses are the outcome, or its shortfalls below some levels.
2. A moment is the sum of a response's score over a cell of the covariates.
3. The statistic is the largest moment, in standard errors, with small cells weighted down.
4. Draws flip the groups' signs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hte import _limits
from hte._engine.blocks import Block
from hte._engine.groups import sum_by
from hte._engine.plans import Plan
from hte._errors import Unsupported, check_count
from hte._hypotheses import SIDE
from hte._inference import corrections
from hte._inference.cells import Moments, cell_moments
from hte._inference.population import target_ranks
from hte._inference.scores import Score, Target, fitted_score
from hte._inference.study import Study
from hte._methods.base import EVERYTHING, Finding, Findings, Method, by_order, merged, one_by_one
from hte._methods.places import Region
from hte._nuisance import responses
from hte._numerics import tuning
from hte._numerics.resampling import BATCH, Signs, batches, pvalue
from hte._sample import cells
from hte._sample.cells import Cuts, Family
from hte._sample.ranks import Ranks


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

    def _test(self, nulls: list[str], study: Study) -> Plan[Findings]:
        signed = [null for null in nulls if null != "constant"]
        constant = one_by_one(
            [null for null in nulls if null == "constant"], partial(self._constant, study)
        )
        return merged([by_order(signed, study, partial(self._around_zero, study)), constant])

    def _around_zero(self, study: Study, order: int, nulls: list[str]) -> Plan[Findings]:
        """Moments of the outcome or, for distributions, of its shortfalls below some levels."""
        sample, target = study.sample, _target(study)
        levels: list[float] = []
        if order:
            upper = study.options.upper_tail(order)
            at = responses.thresholds(
                sample.pilot.y, self.n_thresholds, order, sample.outcome_range, upper
            )
            levels = at.tolist() + [np.inf] * (order == 3)
            shortfalls = responses.Shortfalls(study.outcome, at, order, upper)
            score = fitted_score(study.propensity, shortfalls, target)
        else:
            # Positive weights keep a sign, but would change an average over other covariates.
            basis = study.precise[0] if target == "overlap" else study.basis
            score = fitted_score(
                study.propensity, study.outcome, target, basis.moments[:, :, :1], basis
            )
        families = self._families(study, sample.subgroup_ranks, max(len(levels), 1))
        found = score.then(lambda fitted: cell_moments(study, fitted, families))
        return found.then(lambda moments: _peaks(study, moments, nulls, levels, order))

    def _constant(self, study: Study, null: str) -> Plan[Finding]:
        """Moments of y - effect · w, the effect being estimated within each exposure level."""
        sample, exposure, outcome = study.sample, study.about.exposure, study.outcome
        if exposure is not None and exposure.levels is None:
            raise Unsupported('scan needs an exposure with a few levels here; use method="series"')
        level = Family(*([] if exposure is None else [Cuts(sample.subgroup_ranks[-1], ())]))
        inner = self._families(study, sample.compared_ranks, 2 * level.size)
        families = [Family(*level.cuts, *family.cuts) for family in inner]

        def net_score(sums: np.ndarray) -> Plan[Score]:
            effect = sums[:, 0] / np.where(sums[:, 1] == 0, np.inf, sums[:, 1])

            def net(block: Block) -> np.ndarray:
                return np.vstack([outcome(block) - effect[level(block)] * block.w, block.w])

            return fitted_score(study.propensity, net, _target(study))

        return (
            fitted_score(
                study.propensity, outcome.with_treatment, _target(study), study.basis.moments
            )
            .then(lambda s: Plan(lambda b: [sum_by(level(b), level.atoms, s(b).T)], net_score))
            .then(lambda score: cell_moments(study, score, families))
            .then(lambda moments: _peaks(study, _net_of_level(moments, families[0]), [null])[null])
        )

    def _families(self, study: Study, ranks: list[Ranks], width: int) -> list[Family]:
        if study.target == "treated":
            ranks = [target_ranks(study, each.variable) for each in ranks]
        if isinstance(self.resolution, str):
            by_rows = np.sqrt(min(study.sample.arm_rows) / (2 * tuning.CELL_ROWS))
            by_sums = tuning.SCAN_SUMS / (tuning.FEWEST_GROUPS * width * max(len(ranks), 1))
            finer = (r for r in (16, 32) if r <= min(by_rows, by_sums))
            single = [*range(2, tuning.RESOLUTION + 1), *finer]
        else:
            single = list(range(2, self.resolution + 1))
        paired = single[
            : (len(ranks) <= tuning.MOST_PAIRED) + (len(ranks) <= tuning.PAIRED_IN_THIRDS)
        ]
        families = cells.families(ranks if single else [], single, paired)
        count = sum(family.size for family in families)
        if count > _limits.CELLS or count * width > 20 * _limits.CELLS:
            raise Unsupported(
                f"the scan would need {count:,} cells and {count * width:,} moments, past the "
                f"limits of {_limits.CELLS:,} and {20 * _limits.CELLS:,}; lower resolution or "
                "n_thresholds, or compare over fewer covariates with by="
            )
        return families


def _target(study: Study) -> Target:
    """Any positive weights keep a sign, unless the effect is averaged over other covariates."""
    return "overlap" if study.about.by is None else study.target


def _net_of_level(m: Moments, levels: Family) -> Moments:
    """Allow for the estimated effect: take from each cell its share of its level's moment."""
    whole = {cell: k for k, (family, cell) in enumerate(m.cells) if family is levels}
    inner = np.arange(len(whole), len(m.cells) if whole else 0)
    cells = [m.cells[k] for k in inner]
    at = np.array([whole[cell // (family.size // levels.size)] for family, cell in cells], np.intp)
    share, variance = m.total[inner, 1:] / m.total[at, 1:], m.variance[inner, :1]
    return Moments(
        cells,
        m.share[inner],
        m.total[inner, :1] - share * m.total[at, :1],
        m.by_group[:, inner, :1] - share * m.by_group[:, at, :1],
        0 * share,
        np.maximum(
            (1 - 2 * share) * variance + share**2 * m.variance[at, :1], tuning.LEAST_PULL * variance
        ),
        0 * share,
    )


def _peaks(
    study: Study, m: Moments, nulls: list[str], levels: Sequence[float] = (), order: int = 0
) -> Findings:
    """For each null, the largest moment on its side, where it is, and the draws of it."""
    if not m.cells:
        raise Unsupported("no subgroup has 10 rows (and 5 clusters) in each arm to compare")
    clustered = study.sample.n_clusters is not None
    few = max(0, 1 - np.log(m.total.size) / np.log(tuning.MANY_MOMENTS))
    t, unit = _standardised(m, clustered, few)
    weight = m.share[:, None] ** tuning.SIZE_POWER
    # The outer thresholds count rare events, whose skewness fair signs would erase. An unbounded
    # response, or a few clusters, would estimate the skewness too poorly to pass it on.
    signs = study.signs(len(m.by_group), order == 1 and len(levels) > 1 and not (few or clustered))
    slack = np.sqrt(2 * np.log(np.log(max(study.sample.units, 16))))
    # A moment far inside a one-sided null keeps its estimate in the draws (Hsu, footnote 10).
    shifts = {SIDE[null]: np.where(SIDE[null] * t < -slack, weight * t, 0) for null in nulls}
    drawn = _largest_draws(signs, m.by_group, weight * unit, shifts)
    findings: Findings = {}
    for null in nulls:
        draws = drawn[SIDE[null]]
        values = weight * (SIDE[null] * t if SIDE[null] else np.abs(t))
        statistic = float(values.max())
        if SIDE[null] and m.plain is not None and (agrees := SIDE[null] * m.plain > 0).any():
            # Weights can give a cell a sign that its plain effect lacks. That cell is not named.
            values = np.where(agrees & (values > 0), values, values - np.ptp(values) - 1)
        where, response = divmod(int(np.argmax(values > values.max() - 1e-9)), m.total.shape[1])
        family, cell = m.cells[where]
        details: dict[str, Any] = {"subgroup": family.label(cell), "n_cells": len(m.cells)}
        details |= {"threshold": levels[response]} if levels else {}
        p, places = pvalue(statistic, draws), (Region.of_cell(family, cell),)
        findings[null] = Finding(statistic, p, details=details, draws=draws, places=places)
    return findings


def _standardised(m: Moments, clustered: bool, few: float) -> tuple[np.ndarray, np.ndarray]:
    """The moments in standard errors, and what puts their draws on that scale."""
    own = np.einsum("gcr,gcr->cr", m.by_group, m.by_group, dtype=float) + 1e-24
    larger = np.maximum(m.variance, own)
    # Both arms' residuals give a steadier scale than the cell's own, but know nothing of clusters.
    scale, total = np.sqrt(larger if clustered else m.variance + 1e-24), m.total
    if few:
        total = total + few * corrections.hall_shift(total, m.by_group, m.third / larger**1.5)
    widened = 1 if clustered else corrections.draw_floor(own, m.pooled)
    return total / scale, widened / scale


def _largest_draws(
    signs: Signs, by_group: np.ndarray, unit: np.ndarray, shifts: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """For each side, the largest of the flipped moments, each times its `unit` and shifted."""
    largest = {side: np.full(signs.draws, -np.inf) for side in shifts}
    for some in batches(len(unit), max(1, BATCH // unit.shape[1])):
        scaled = np.multiply(by_group[:, some], unit[some], dtype=np.float32, order="C")
        for batch, draws in signs.flip(scaled.reshape(len(scaled), -1)):
            for side, row in largest.items():
                shift = shifts[side][some].ravel().astype(np.float32)
                shifted = draws + shift if shift.any() else draws
                if side >= 0:
                    row[batch] = np.maximum(row[batch], shifted.max(axis=1))
                if side <= 0:
                    row[batch] = np.maximum(row[batch], -shifted.min(axis=1))
    return largest
