"""A panel's changes by cohort and period, and each cohort's own trend and propensity.

For a unit that is compared in cohort g, D(t) = Y(t) - Y(g - 1). Its *deviation* in period t is

    u(t) = D(t) - m(t, x),

where m is the linear regression of D(t) on the covariates, among the cohort's untreated units of
the same stratum. Where an arm has gaps, with a share π of it seen, u is replaced by the augmented
inverse-probability form of Robins, Rotnitzky and Zhao (1994):

    û(x) + seen / π · (u - û(x)).

Here û is the arm's own regression. The mean of that form is the mean of the units that are seen,
so a gap costs one change and not the unit. Everything that a panel reports is a weighted sum of
deviations: over the later periods for the average effect, and over the cohorts for an event study.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, logit

from hte._designs.panel.events import Contrasts, thinned
from hte._engine.blocks import Block
from hte._engine.grouped import BootstrapClusters, sum_by
from hte._inference.study import Study
from hte._inference.totals import ScoreTotals, everyone
from hte._input.sample import Sample
from hte._nuisance.propensity import TARGETS, Propensity, effective_assignments
from hte._numerics import tuning
from hte._numerics.regression import expit, standardiser, weighted_gram


class Cohort(NamedTuple):
    """One cohort's comparison. The matrices are its rows by all the periods."""

    base: int  # the period before adoption
    rows: np.ndarray  # places in the block
    deviations: np.ndarray  # u, or 0 where the period is not usable
    usable: np.ndarray  # whether the row's stratum has enough of both arms in the period
    inverse_share: np.ndarray  # seen / π, or 0 where the period is not usable
    levels: np.ndarray  # m at the mean x of the stratum's treated
    slopes: np.ndarray  # of m: columns of x by periods
    x: np.ndarray  # net of the mean of the stratum's treated
    restore: np.ndarray  # by period, what fitting m took from the untreated's root mean square


class Cohorts:
    """The rows of a stacked `block`, a cohort at a time.

    `changes` is each row's outcome for the default tests: its mean deviation from adoption on, plus
    one trend that all the cohorts share. An early cohort's change spans more periods, so its own
    trend in x is steeper, while the models downstream fit one slope for all strata. Taking the
    difference from both arms moves no effect, and the treated's mean change stays as it was.
    """

    def __init__(
        self,
        block: Block,
        covariates: list[int],
        outcomes: np.ndarray,
        unit: np.ndarray,
        base: np.ndarray,
        stratum: np.ndarray,
    ) -> None:
        self.block, self._covariates, self._outcomes = block, covariates, outcomes
        self.unit, self._base, self._stratum = unit, base, stratum
        self.bases: list[int] = np.flatnonzero(np.bincount(base)).tolist()
        self.periods, self.staggered = outcomes.shape[1], len(self.bases) > 1
        self.gaps = self.wanted = 0  # changes from adoption on: those not seen, and all
        self.skipped: list[tuple[int, int]] = []  # a cohort's base, and a period that is not usable
        self.changes, x = np.full(len(block), np.nan), np.zeros((len(block), len(covariates)))
        slopes, sizes = [], []
        for cohort in self:
            later = slice(cohort.base + 1, None)
            usable = cohort.usable[:, later]
            mean = np.where(usable.any(axis=1), 1 / np.maximum(usable.sum(axis=1), 1), np.nan)
            total = cohort.deviations[:, later] + usable * cohort.levels[:, later]
            self.changes[cohort.rows], x[cohort.rows] = mean * total.sum(axis=1), cohort.x
            slopes.append(cohort.slopes[:, later].mean(axis=1))
            sizes.append(block.weights[cohort.rows] @ block.z[cohort.rows])
            self.wanted += usable.size
            self.gaps += int(np.sum(cohort.inverse_share[:, later] == 0))
            unused = np.flatnonzero(~usable.any(axis=0)) + later.start
            self.skipped += [(cohort.base, int(period)) for period in unused]
        self.changes += x @ (np.array(sizes) @ slopes) / np.sum(sizes)

    def __iter__(self) -> Iterator[Cohort]:
        block = self.block
        x = block.x[self._covariates]
        x = ((x - x.mean(axis=1, keepdims=True)) * standardiser(x)[1]).T
        weight = block.weights / block.weights.mean()
        for base in self.bases:
            rows = np.flatnonzero(self._base == base)
            outcomes = self._outcomes[self.unit[rows]]
            stratum = self._stratum[rows]
            stratum = np.cumsum(np.bincount(stratum) > 0)[stratum] - 1
            fit = _Regressions(x[rows], stratum, weight[rows], block.z[rows])
            yield fit.cohort(base, rows, outcomes - outcomes[:, [base]])


class _Regressions:
    """Within one cohort: regressions on x with an intercept for each stratum."""

    def __init__(self, x: np.ndarray, stratum: np.ndarray, weight: np.ndarray, z: np.ndarray):
        self._stratum, self._weight, self._z = stratum, weight, z
        self._x = x - self._means(x, weight * z)

    def _means(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """For each row, its stratum's weighted means of some columns."""
        mass = np.bincount(self._stratum, weight)
        sums = sum_by(self._stratum, len(mass), values, weight)
        return (sums / np.where(mass > 0, mass, 1)[:, None])[self._stratum]

    def _fit(self, y: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's intercepts, and the slopes, for some columns `y`."""
        weight = self._weight * among
        centre = self._means(self._x, weight)
        x = self._x - centre
        gram = weighted_gram(x.T, weight) + tuning.TREND_RIDGE * np.eye(x.shape[1])
        slopes = np.linalg.solve(gram, (x.T * weight) @ y)
        return self._means(y, weight) - centre @ slopes, slopes

    def cohort(self, base: int, rows: np.ndarray, changes: np.ndarray) -> Cohort:
        z, x, seen = self._z, self._x, ~np.isnan(changes)
        changes[~seen] = 0
        levels, slopes = self._fit(changes, ~z)
        deviations = changes - levels - x @ slopes
        usable, inverse = np.ones_like(seen), np.ones_like(changes)
        for t in np.flatnonzero(~seen.all(axis=0)):  # a period with gaps has its own regressions
            at, known = [t], seen[:, t]
            levels[:, at], slopes[:, at] = self._fit(changes[:, at], known & ~z)
            u = changes[:, at] - levels[:, at] - x @ slopes[:, at]
            own_level, own_slope = self._fit(u, known & z)
            expected = z * (own_level + x @ own_slope)[:, 0]
            usable[:, t], inverse[:, t] = self._inverse_share(known)
            deviations[:, t] = usable[:, t] * (expected + inverse[:, t] * (u[:, 0] - expected))
        untreated = np.count_nonzero(seen[~z], axis=0)
        restore = np.sqrt(untreated / np.maximum(untreated - x.shape[1] - 1, 1))
        return Cohort(base, rows, deviations, usable, inverse, levels, slopes, x, restore)

    def _inverse_share(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row's stratum is usable in a period, and seen / π.

        A few units cannot stand for many more: their mean's variance would be out of sight.
        """
        cell, cells = 2 * self._stratum + self._z, 2 * self._stratum.max() + 2
        count, size, mass, whole = (
            np.bincount(cell, values, cells)
            for values in (seen, None, self._weight * seen, self._weight)
        )
        enough = (count > 0) & (count >= np.minimum(tuning.SEEN_SHARE * size, tuning.CELL_ROWS))
        usable = enough.reshape(-1, 2).all(axis=1)[self._stratum]
        return usable, usable * seen * (whole / np.where(mass > 0, mass, 1))[cell]


# By time since adoption, and by cohort


class ByPeriod(NamedTuple):
    times: np.ndarray
    events: Contrasts  # at those times since adoption
    cohorts: Contrasts
    earlier: Block  # the rows that have a trend before adoption, with that as their outcome


def by_period(cohorts: Cohorts, study: Study) -> ByPeriod:
    """The average effect's own loadings, applied to other sums of the deviations.

    The average effect is linear in the outcomes: it is Σ l y / Σ l z. So the loadings l carry its
    adjustment, by the propensity and by regression, to each period's change.
    """
    block, first = cohorts.block, -1 - max(cohorts.bases)
    loading, unit, chance, used = _loadings(study, np.asarray(block.source))
    times, units = np.arange(first, cohorts.periods - 1 - min(cohorts.bases)), unit.max() + 1
    by_time, by_cohort = (Contrasts.empty(units, len(each)) for each in (times, cohorts.bases))
    trends = np.full(len(block), np.nan)
    for place, cohort in enumerate(cohorts):
        rows, start = cohort.rows, -1 - cohort.base - first
        add = partial(_add, loading[rows], unit[rows], block.z[rows] & used[rows])
        own = cohort.deviations, cohort.usable, cohort.inverse_share, cohort.restore
        add(by_time, slice(start, start + cohorts.periods), *own)

        later = np.arange(cohorts.periods) > cohort.base
        count = np.count_nonzero(cohort.usable & later, axis=1)[:, None]
        mean = (cohort.deviations @ later)[:, None] / np.maximum(count, 1)
        restore = cohort.restore[later].min(keepdims=True)
        add(by_cohort, slice(place, place + 1), mean, count > 0, count > 0, restore)

        # The least-squares slope up to the base, scaled so that all cohorts' are equally noisy.
        before, time = cohort.usable & ~later, np.arange(cohorts.periods)
        time = before * (time - (before @ time / np.maximum(before.sum(axis=1), 1))[:, None])
        size = np.linalg.norm(time, axis=1)
        trends[rows] = np.sum(time * cohort.deviations, axis=1) / np.where(size > 0, size, np.nan)
    earlier = replace(block, y=trends, propensity=chance if cohorts.staggered else None)
    rows = np.flatnonzero(used & ~np.isnan(trends))
    return ByPeriod(times, by_time, by_cohort, earlier.take(rows[thinned(cohorts.unit[rows])]))


def _loadings(study: Study, source: np.ndarray) -> tuple[np.ndarray, ...]:
    """For the rows `source`: l, the independent unit, the propensity, and whether it is used."""
    totals, _ = study.rows.run(ScoreTotals(study.effect_score, everyone))
    pools = BootstrapClusters(study.sample.units, 0, tuning.EVENT_UNITS)

    def of(block: Block) -> tuple[np.ndarray, ...]:
        loading, used = totals.source.by_row(block)[1][0], study.basis.in_common_support(block)
        p, least = study.propensity(block), study.propensity.least
        bounded = p if least is None else np.minimum(p, 1 - least(block)[0])
        return np.asarray(block.source), loading, pools(block), bounded, used

    places, *columns = map(np.concatenate, zip(*study.rows.collect(of), strict=True))
    order = np.full(source.max() + 1, -1)  # a row that the study lacks reads an added zero
    order[places] = np.arange(len(places))
    return tuple(np.append(each, each.dtype.type(0))[order[source]] for each in columns)


def _add(
    loading: np.ndarray,
    unit: np.ndarray,
    z: np.ndarray,
    sums: Contrasts,
    at: slice,
    deviations: np.ndarray,
    usable: np.ndarray,
    inverse_share: np.ndarray,
    restore: np.ndarray,
) -> None:
    """Add one cohort's rows to the estimates `at`."""
    units = len(sums.mass)
    for arm, rows in enumerate((~z, z)):
        own, weight = unit[rows], loading[rows]
        sums.totals[arm, :, at] += sum_by(own, units, deviations[rows], weight)
        sums.sizes[arm, :, at] += sum_by(own, units, 1.0 * inverse_share[rows], np.abs(weight))
    sums.mass[:, at] += sum_by(unit[z], units, 1.0 * usable[z], loading[z])
    sums.restore[at] = np.maximum(sums.restore[at], restore * usable.any(axis=0))
    sums.nobs[at] += np.count_nonzero(inverse_share[z], axis=0)


# Each cohort's own propensity


@dataclass(frozen=True, eq=False)
class OwnPropensity:
    """logit p = a + b'x + (1 + c) logit(the shared propensity), with each cohort's own a, b and c.

    The shared one has any curves that the data call for, and c says how far they apply to the
    cohort. A ridge draws b and c towards zero, which keeps those of a cohort of a few units finite.
    `Block.carried` holds the cohort.
    """

    shared: Propensity
    coefficients: np.ndarray  # for each cohort: a, b on the formula's columns, and 1 + c
    bounds: np.ndarray  # each cohort's least chance of being a control

    def __call__(self, block: Block) -> np.ndarray:
        own = self.coefficients[_cohort(block)]
        return expit(np.einsum("ij,ji->i", own, _logit_columns(self.shared, block)))

    def least(self, block: Block) -> np.ndarray:
        """As in `least_chances`: bounds a control's odds near √n times its cohort's mean."""
        return np.array([self.bounds[_cohort(block)], np.zeros(len(block))])

    @classmethod
    def fit(cls, sample: Sample, shared: Propensity) -> Propensity:
        basis = shared.basis
        width = int(np.count_nonzero(basis.terms.orders == 1))
        if not width or sample.pilot.propensity is not None:
            return shared

        def needed(block: Block) -> np.ndarray:
            weight = block.weights * block.memo(basis.in_common_support)
            return np.vstack([_cohort(block), block.z, weight, _logit_columns(shared, block)])

        table = np.hstack(sample.rows.collect(needed))
        table[2] /= table[2].mean()
        cohort, z, weight = table[0].astype(np.intp), table[1], table[2]
        fits = [_ridge_logit(table[1:, cohort == each]) for each in range(cohort.max() + 1)]
        # A subsample may lack a cohort.
        treated, untreated, rows = (
            np.bincount(cohort, v) + 1e-9 for v in (weight * z, weight * (1 - z), 1 - z)
        )
        bounds = 1 / (1 + treated / untreated * np.sqrt(rows))
        own = cls(shared, np.array([coefficients for coefficients, _ in fits]), bounds)
        # The likelihood ratio test that the cohorts share their slopes, and have no more of them.
        statistic = 2 * sum(gain for _, gain in fits) * effective_assignments(sample) / sample.n
        differ = chdtrc(len(fits) * width, max(statistic, 0)) < tuning.CONFOUNDING_LEVEL
        return replace(
            shared,
            chance=own,
            least=own.least,
            average_over=TARGETS["treated"],
            confounded=shared.confounded or bool(differ),
        )


def _cohort(block: Block) -> np.ndarray:
    assert block.carried is not None
    return block.carried[0].astype(np.intp)


def _logit_columns(shared: Propensity, block: Block) -> np.ndarray:
    """The constant, the formula's columns, and the shared log odds."""
    linear = shared.basis(block)[: np.count_nonzero(shared.basis.terms.orders <= 1)]
    return np.vstack([linear, logit(shared(block))])


def _ridge_logit(table: np.ndarray) -> tuple[np.ndarray, float]:
    """By Newton's method: the coefficients, and their gain in log likelihood over the shared fit.

    The rows of `table` are z, the weight, and the `_logit_columns`.
    """
    (z, weight), x = table[:2], table[2:]
    ridge = np.append(1e-6, np.full(len(x) - 1, tuning.COHORT_RIDGE))
    shared = coefficients = np.eye(len(x))[-1]
    for _ in range(50):
        p = expit(coefficients @ x)
        gradient = x @ (weight * (z - p)) - ridge * (coefficients - shared)
        step = np.linalg.solve(weighted_gram(x, weight * p * (1 - p)) + np.diag(ridge), gradient)
        coefficients = coefficients + step / max(1, np.abs(step).max() / 2)
        if gradient @ step < 1e-8:
            break
    before, after = (expit((2 * z - 1) * (each @ x)) for each in (shared, coefficients))
    return coefficients, float(weight @ np.log(after / before))
