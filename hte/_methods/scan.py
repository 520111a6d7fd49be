"""The default test of signs, dominance and equality: Hsu's supremum over cells, calibrated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hte import _limits
from hte._diagnostics.thin import refuse_thin
from hte._engine.blocks import Block
from hte._engine.groups import Groups, sum_by
from hte._errors import Unsupported, check_count
from hte._hypotheses import SIDE, response_order
from hte._inference.study import Study
from hte._methods.base import EVERYTHING, Finding, Method
from hte._models.moments import Moments, cell_moments
from hte._models.scores import Scores, outcome_and_treatment
from hte._nuisance import responses
from hte._numerics.resampling import Signs, pvalue, skew_shift
from hte._sample import cells
from hte._sample.cells import Cuts, Family

# A cell with a share s of the variance counts s ** SIZE_POWER times as much as everyone. Small
# cells are many and skewed: at equal weight they would set the critical value, and set it badly.
SIZE_POWER = 0.17
# The number of moments from which their maximum needs no correction for skewness.
MANY_MOMENTS = 36


@dataclass(frozen=True)
class Scan(Method):
    """Look for the subgroup, and outcome level, that departs most from the null.

    The statistic is the largest standardised moment over cells of the covariates, after Hsu
    (2012). The p-value comes from flipping the signs of rows or clusters.

    Parameters
    ----------
    resolution : "auto" or int
        Each covariate is cut by rank into 2, 3, ... up to this many equal parts. By default 8,
        with 16 and 32 added in large samples.
    n_thresholds : int
        The number of quantiles of the outcome at which distributions are compared.
    """

    resolution: int | str = "auto"
    n_thresholds: int = 20

    _name = "scan"
    _nulls = tuple(SIDE)
    _honours = EVERYTHING

    def __post_init__(self) -> None:
        check_count("resolution", self.resolution, 1, 32, auto=True)
        check_count("n_thresholds", self.n_thresholds, 1, 200)

    def _test(self, null: str, study: Study) -> Finding:
        refuse_thin(study)
        order, side = response_order(null, study.options.order), SIDE[null]
        if null == "constant":
            return _peaks(study, *self._around_constant(study))[side]
        return study.shared((self, order), lambda: self._around_zero(study, order))[side]

    def _around_zero(self, study: Study, order: int) -> dict[int, Finding]:
        response: Any = study.outcome
        levels: list[float] = []
        known = None if order else study.assignment().basis.moments[:, :, :1]
        if order:
            sample = study.sample
            at = responses.thresholds(
                sample.pilot.y, self.n_thresholds, order, sample.outcome_range
            )
            response = responses.Shortfalls(study.outcome, at, order)
            levels = at.tolist() + [np.inf] * (order == 3)
        scores = Scores(study, response, pooled=study.about.by is None, moments=known)
        width = max(len(levels), 1)
        families = self._families(study, study.subgroup_ranks(), width)
        return _peaks(study, *cell_moments(study, scores, families, width), levels, order)

    def _around_constant(self, study: Study) -> tuple[Groups, list[Moments]]:
        """Moments of y - effect · w, the effect being estimated within each exposure level."""
        exposure, outcome, pooled = study.about.exposure, study.outcome, study.about.by is None
        if exposure is not None and exposure.levels is None:
            raise Unsupported('scan needs an exposure with a few levels here; use method="series"')
        strata = [] if exposure is None else [Cuts(study.subgroup_ranks()[-1], ())]
        level = Family(*strata)
        first = Scores(study, outcome_and_treatment(outcome), pooled)
        (sums,) = study.rows.total(lambda b: [sum_by(level(b), level.atoms, first(b).T)])
        effect = sums[:, 0] / np.where(sums[:, 1] == 0, np.inf, sums[:, 1])

        def response(block: Block) -> np.ndarray:
            return np.vstack([outcome(block) - effect[level(block)] * block.w, block.w])

        inner = self._families(study, study.ranks(study.about.compared), 2 * level.size)
        families = [Family(*strata, *family.cuts) for family in inner]
        groups, (whole, *parts) = cell_moments(study, Scores(study, response, pooled), families, 2)
        return groups, [_net_of_level(part, whole) for part in parts if whole.family is families[0]]

    def _families(self, study: Study, ranks: list[Any], width: int) -> list[Family]:
        if isinstance(self.resolution, str):
            rows = min(study.sample.arm_rows)
            single = [*range(2, 9), *(r for r in (16, 32) if rows >= 20 * r * r)]
        else:
            single = list(range(2, self.resolution + 1))
        paired = single[: 2 if len(ranks) <= 4 else 1]
        families = cells.families(ranks if single else [], single, paired)
        count = sum(family.size for family in families)
        if count > _limits.CELLS or count * width > 20 * _limits.CELLS:
            raise Unsupported(
                f"the scan would need {count:,} cells and {count * width:,} moments, past the "
                f"limits of {_limits.CELLS:,} and {20 * _limits.CELLS:,}; lower resolution or "
                "n_thresholds, or compare over fewer covariates with by="
            )
        return families


def _net_of_level(part: Moments, whole: Moments) -> Moments:
    """Allow for the estimated effect: take from each cell its share of its level's moment."""
    levels = part.cells // (part.family.size // whole.family.size)
    at = np.searchsorted(whole.cells, levels)
    share = part.total[:, 1:] / whole.total[at, 1:]
    variance = (1 - 2 * share) * part.variance + share**2 * whole.variance[at]
    return replace(
        part,
        total=(part.total - share * whole.total[at])[:, :1],
        by_group=(part.by_group - share * whole.by_group[:, at])[:, :, :1],
        variance=np.maximum(variance, 0.05 * part.variance)[:, :1],
        third=0 * share,
    )


def _peaks(
    study: Study,
    groups: Groups,
    moments: list[Moments],
    levels: Sequence[float] = (),
    order: int = 0,
) -> dict[int, Finding]:
    """For each side, the largest moment, where it is, and the draws of it."""
    if not moments:
        raise Unsupported("no subgroup has 10 rows (and 5 clusters) in each arm to compare")
    count, clustered = sum(m.total.size for m in moments), study.sample.n_clusters is not None
    correction = max(0, 1 - np.log(count) / np.log(MANY_MOMENTS))
    # The outer thresholds count rare events, whose skewness fair signs would erase. An unbounded
    # response, or a few clusters, would estimate the skewness too poorly to pass it on.
    signs = study.signs(groups, order == 1 and len(levels) > 1 and not (correction or clustered))
    slack = np.sqrt(2 * np.log(np.log(max(study.sample.units, 16))))
    draws = {side: np.full(signs.draws, -np.inf) for side in (-1, 0, 1)}
    best: dict[int, tuple[float, Moments, int]] = {}
    for m in moments:
        study.rows.tick()
        t, by_group, weight = _standardised(m, clustered, correction)
        for side, batch, largest in _largest_draws(signs, t, by_group, weight, slack):
            np.maximum(draws[side][batch], largest, out=draws[side][batch])
        for side in draws:
            values = weight * (side * t if side else np.abs(t))
            if side not in best or values.max() > best[side][0] + 1e-9:
                best[side] = float(values.max()), m, int(values.argmax())
    findings = {}
    for side, (statistic, m, where) in best.items():
        cell, response = divmod(where, m.total.shape[1])
        details: dict[str, Any] = {
            "subgroup": m.family.label(m.cells[cell]),
            "n_cells": sum(len(each.cells) for each in moments),
        }
        if levels:
            details["threshold"] = levels[response]
        p = pvalue(statistic, draws[side])
        findings[side] = Finding(statistic, p, details=details, draws=draws[side])
    return findings


def _standardised(
    m: Moments, clustered: bool, correction: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moments and their groups' parts in standard errors, and each moment's weight."""
    own = np.einsum("gcr,gcr->cr", m.by_group, m.by_group, dtype=float) + 1e-24
    larger = np.maximum(m.variance, own)
    # Both arms' residuals give a steadier scale than the cell's own, but know nothing of clusters.
    scale, total = np.sqrt(larger if clustered else m.variance + 1e-24), m.total
    if correction:
        total = total + correction * skew_shift(total, m.by_group, m.third / larger**1.5)
    weight = np.repeat(m.share**SIZE_POWER, total.shape[1])
    by_group = m.by_group / scale.astype(np.float32)
    return (total / scale).ravel(), by_group.reshape(len(by_group), -1), weight


def _largest_draws(
    signs: Signs, t: np.ndarray, by_group: np.ndarray, weight: np.ndarray, slack: float
) -> Iterator[tuple[int, slice, np.ndarray]]:
    """A moment far inside a one-sided null keeps its estimate in the draws (Hsu, footnote 10)."""
    for batch, draws in signs.flip(by_group * weight.astype(np.float32)):
        yield 0, batch, np.maximum(draws.max(axis=1), -draws.min(axis=1))
        for side in (-1, 1):
            inside = np.where(side * t < -slack, t * weight, 0).astype(np.float32)
            shifted = draws + inside
            yield side, batch, shifted.max(axis=1) if side > 0 else -shifted.min(axis=1)
