"""The default test of zero, constant and exposure-free effects: Crump et al.'s, calibrated.

1. Each null leaves the effect free in some columns of the ladder, and tests the others.
2. The tested columns' score, and each group's influence on it, come from `restrictions`.
3. Each rung's statistic is a quadratic form in that score. Draws flip the groups' signs.
4. The smallest p-value over the rungs is ranked among its own draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc

from hte._diagnostics.checks import clusters_by_exposure
from hte._engine.plans import Plan
from hte._errors import Unsupported, check_count
from hte._inference import corrections
from hte._inference.effects import Average
from hte._inference.restrictions import Departure, Interactions, Projections, projections
from hte._inference.study import Study
from hte._inference.wald import contrast
from hte._methods.base import EVERYTHING, Finding, Findings, Method, one_by_one
from hte._nuisance.ladder import PAIRS, TOP, Ladder
from hte._nuisance.models import null_models
from hte._numerics import tuning
from hte._numerics.regression import whitener
from hte._numerics.resampling import Signs, broken_ties, tail_shares

_TABLE_NOTE = (
    "A series statistic here looks large for its degrees of freedom. Wald statistics run high "
    "with few clusters, skewed outcomes or many terms, so go by the p-value, which allows for that."
)


@dataclass(frozen=True)
class Series(Method):
    """Test whether interactions of the treatment with a basis of the covariates vanish.

    The statistic is the robust Wald statistic of Crump, Hotz, Imbens and Mitnik (2008). The
    p-value comes from a wild bootstrap of its score form, not from the chi-squared table.

    Parameters
    ----------
    degree : "auto" or int
        By default a ladder of bases is tested, and the p-value allows for reporting the best.
        A number from 1 to 8 fixes the highest power; 1 is the formula's columns alone.
    """

    degree: int | str = "auto"

    _name = "series"
    _nulls = ("zero", "constant", "exposure")
    _honours = EVERYTHING - {"order"}
    _calibrated = True

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, TOP - 1, auto=True)

    def _test(self, nulls: list[str], study: Study) -> Plan[Findings]:
        degree = None if isinstance(self.degree, str) else self.degree
        propensity = study.propensity if degree is None else study.fit(degree)
        basis = propensity.basis

        def test(null: str) -> Plan[Any]:
            # Averaging over other covariates would confound them with the exposure.
            if study.about.by is not None and null != "exposure":
                return projections(study, degree).then(partial(self._one, study, null))
            models = null_models(basis, propensity, _free(basis.terms, basis.both, null))
            return models.then(Interactions).then(partial(self._one, study, null))

        return one_by_one(nulls, test)

    def _one(self, study: Study, null: str, model: Interactions | Projections) -> Plan[Any]:
        if null == "exposure":
            _check_levels(study)
        free = _free(model.ladder, model.columns, null)
        rungs = _rungs(study, model.ladder, model.columns, null)
        rungs = rungs if self.degree == "auto" else rungs[-1:]
        rungs = testable(study, [np.setdiff1d(rung, free) for rung in rungs], len(free) > 0)
        if not rungs:
            compared = "the exposure does not vary" if null == "exposure" else "no covariate varies"
            raise Unsupported(f"{compared} within both arms, so there is nothing to compare")

        def finding(departure: Departure, average: Average) -> Finding:
            if null == "zero":
                departure = _without_skew(departure, average)
            found = _finding(study, model, free, verdict(study, departure, rungs))
            if len(model.columns) == 1:
                # With no subgroups this is the test of the average, which allows for skewness.
                return Finding(found.statistic, average.pvalue, 1, found.details, reference="chi2")
            return found

        return model.departure(free, rungs[-1], study.groups()).then(lambda d: partial(finding, d))


def _free(ladder: Ladder, columns: np.ndarray, null: str) -> np.ndarray:
    """`zero` allows no effect, `constant` one for each exposure, `exposure` any in x."""
    rung, exposure = ladder.rungs[columns], ladder.exposures[columns]
    return columns[{"zero": rung < 0, "constant": rung == 0, "exposure": exposure == 0}[null]]


def _rungs(study: Study, ladder: Ladder, columns: np.ndarray, null: str) -> list[np.ndarray]:
    """Nested sets of columns, from those where power is cheapest."""
    rung, exposure = ladder.rungs[columns], ladder.exposures[columns]
    steps = [rung <= r for r in range(0 if null == "exposure" else 1, TOP + 1)]
    if null != "exposure":  # the same slopes at every exposure
        steps.insert(0, (rung == 0) | ((rung == 1) & (exposure == 0)))
    if null == "zero":
        steps.insert(0, (rung == 0) & (exposure == 0))
    elif null == "exposure" and study.about.exposure and study.about.exposure.levels is None:
        steps.insert(0, (rung == 0) & (exposure <= 1))
    return [columns[step] for step in steps]


def testable(study: Study, rungs: Sequence[np.ndarray], any_free: bool) -> list[np.ndarray]:
    """The distinct rungs. With clusters, those after the first need enough clusters a term."""
    sizes, clusters = {len(rung): rung for rung in rungs if len(rung)}, study.sample.n_clusters
    if clusters is None or not sizes:
        return list(sizes.values())
    first = min(sizes) if any_free else min((k for k in sizes if k > 1), default=1)
    if first + 1 >= clusters:
        raise Unsupported(
            f"{clusters} clusters of {study.about.names['cluster']!r} are too few to test "
            f"{first} terms; compare over fewer covariates with by="
        )
    return [sizes[k] for k in sizes if k <= first or tuning.CLUSTERS_A_TERM * k <= clusters]


def _without_skew(departure: Departure, average: Average) -> Departure:
    """The first score is the average's, the one direction in which skewed errors pile up."""
    move = corrections.hall_shift(departure.total[0], departure.by_group[:, 0], average.skew)
    along = departure.working[0] / departure.working[0, 0]
    return replace(departure, total=departure.total + move * along)


def quadratic_form(
    departure: Departure, at: np.ndarray, signs: Signs, clusters: int | None
) -> np.ndarray:
    """S' V⁻¹ S for the columns `at`: observed, then in each draw. No flip of signs changes V."""
    root = whitener(departure.working[np.ix_(at, at)])
    white = departure.by_group[:, at] @ root.T
    if np.sum(white * white) < 1e-20:
        raise Unsupported("the outcome has no variation left once this null is fitted")
    turn = whitener(corrections.shrunk_variance(white))
    draws = [np.einsum("ij,ij->i", totals, totals) for _, totals in signs.flip(white @ turn.T)]
    observed = np.sum((turn @ root @ departure.total[at]) ** 2)
    return np.append(observed, corrections.few_clusters_inflation(clusters) * np.concatenate(draws))


@dataclass(frozen=True)
class Verdict:
    """The rung with the most evidence, and what allows for having picked it."""

    tested: np.ndarray
    statistic: float
    pvalues: dict[int, float]  # each rung's, by its number of terms
    smallest: np.ndarray  # the smallest p-value over the rungs: observed, then each draw
    excess: np.ndarray  # likewise the largest (statistic - df) / √(2 df)


def verdict(study: Study, departure: Departure, rungs: Sequence[np.ndarray]) -> Verdict:
    signs, clusters = study.signs(len(departure.by_group)), study.sample.n_clusters
    places = (np.searchsorted(rungs[-1], rung) for rung in rungs)
    statistics = np.array([quadratic_form(departure, at, signs, clusters) for at in places])
    pvalues = np.array([tail_shares(row) for row in statistics])
    df = np.array([[len(rung)] for rung in rungs])
    excess = (statistics - df) / np.sqrt(2 * df)
    best = np.lexsort((-excess[:, 0], pvalues[:, 0]))[0]
    return Verdict(
        rungs[best],
        float(statistics[best, 0]),
        dict(zip(map(len, rungs), pvalues[:, 0].tolist(), strict=True)),
        broken_ties(pvalues.min(axis=0), excess.max(axis=0)),
        excess.max(axis=0),
    )


def wald(
    study: Study, model: Interactions | Projections, free: np.ndarray, tested: np.ndarray
) -> float | None:
    """Crump et al.'s robust Wald statistic for the tested interactions, where it exists."""
    if isinstance(model, Projections) or (study.instrumented and len(free)):
        return None
    basis = model.models.basis
    fit = basis.regression(np.concatenate([free, tested]))
    return study.rows.run(contrast(study.sample, basis, fit, len(tested))).wald()


def _finding(
    study: Study, model: Interactions | Projections, free: np.ndarray, found: Verdict
) -> Finding:
    shown, rungs = wald(study, model, free, found.tested), model.ladder.rungs[found.tested]
    statistic, top = found.statistic if shown is None else shown, int(rungs.max())
    details = {
        "form": "score" if shown is None else "Wald",
        "score_statistic": found.statistic,
        "degree": 3 if top == PAIRS else top - (top > PAIRS),
        "pairs": bool(PAIRS in rungs),
        "pvalue_by_df": found.pvalues,
    }
    pvalue, df = float(np.mean(found.smallest <= found.smallest[0])), len(found.tested)
    misleading = pvalue > max(study.options.alpha, 0.01) and chdtrc(df, statistic) < pvalue / 30
    evidence = -np.log10(found.smallest)
    return Finding(
        statistic,
        pvalue,
        df,
        details,
        (_TABLE_NOTE,) if misleading else (),
        draws=evidence[1:],
        observed=float(evidence[0]),
        axis="-log10 of the smallest p-value over the bases",
    )


def _check_levels(study: Study) -> None:
    for level, clusters in clusters_by_exposure(study.sample).items():
        if clusters == 1:
            raise Unsupported(
                f"{level} lies in one cluster, whose own effect cannot be told from the "
                "exposure's; merge that level with another"
            )
