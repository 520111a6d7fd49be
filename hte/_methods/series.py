"""The default test of zero, constant and exposure-free effects: Crump et al.'s, sharpened.

1. Each null leaves the effect free in some columns of the ladder. Fit it, weighting by precision.
2. Score several patterns of departure from it (patterns.py). Draws flip the groups' signs.
3. Rank each pattern among its draws, and rank the harmonic mean of those p-values in turn.
4. For `zero`, combine that with the test of the average effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hte._diagnostics.checks import clusters_by_exposure
from hte._engine.blocks import Block, Columns
from hte._engine.groups import sum_by
from hte._engine.plans import Plan, planned, together
from hte._errors import Unsupported, check_count
from hte._inference.effects import Average, effects, everyone
from hte._inference.restrictions import (
    Interactions,
    Projections,
    interactions,
    projections,
)
from hte._inference.scores import fitted_score
from hte._inference.study import Study
from hte._inference.wald import contrast
from hte._methods.base import EVERYTHING, Finding, Findings, Method, attempt, merged
from hte._methods.patterns import Pattern, combined, measure, rank_pvalues
from hte._methods.places import Region
from hte._methods.singles import Singles
from hte._methods.spillover import spillover_patterns
from hte._nuisance.ladder import PAIRS, TOP, Ladder
from hte._nuisance.models import assigned, taken
from hte._numerics.resampling import pvalue, tail_shares


@dataclass(frozen=True)
class Series(Method):
    """Test whether interactions of the treatment with a basis of the covariates vanish.

    By default several patterns of variation are tested on the same draws of a wild bootstrap, and
    the p-value allows for reporting the best. With a fixed degree the statistic is the robust Wald
    statistic of Crump, Hotz, Imbens and Mitnik (2008), and the bootstrap is of its score form.

    Parameters
    ----------
    degree : "auto" or int
        A number from 1 to 8 fixes the highest power; 1 is the formula's columns alone.
    """

    degree: int | str = "auto"

    _name = "series"
    _nulls = ("zero", "constant", "exposure", "spillover", "proportional")
    _honours = EVERYTHING - {"order"}
    _calibrated = True

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, TOP - 1, auto=True)

    def _test(self, nulls: list[str], study: Study) -> Plan[Findings]:
        degree = None if isinstance(self.degree, str) else int(self.degree)
        # Without an instrument or an exposure, the default `zero` and `constant` fit the same null.
        alike = not (degree or study.instrumented or study.about.exposure)
        shared = [null for null in nulls if alike and null in ("zero", "constant")]

        def test(some: list[str]) -> Plan[Findings]:
            null = some[0]
            if null in ("exposure", "spillover"):
                _check_levels(study)
            if null == "spillover":
                return spillover_patterns(study, degree).then(lambda p: {null: _varying(null, p)})
            if degree:
                return _fixed(study, degree, null).then(lambda finding: {null: finding})
            return _default(study, some)

        groups = [shared] * bool(shared) + [[null] for null in nulls if null not in shared]
        return merged([attempt(some, partial(test, some)) for some in groups])


def _default(study: Study, nulls: list[str]) -> Plan[Findings]:
    def findings(found: list[Any]) -> Findings:
        patterns, level = found
        return {
            null: partial(_zero, patterns, *level) if null == "zero" else _varying(null, patterns)
            for null in nulls
        }

    patterns = _model(study, None, nulls[0]).then(partial(_patterns, study, nulls[0]))
    return together(patterns, _level(study) if "zero" in nulls else planned(None)).then(findings)


def _model(study: Study, degree: int | None, null: str) -> Plan[Any]:
    """The null model is y = baseline + effect · regressor, and the nulls differ in the regressor.

    For `zero` it is the arm assigned, so that an instrument's weakness does not matter. For
    `proportional` it is w y: with the effect 1 - 1/θ, what is left is y / θ^w.
    """
    regressor: Columns = assigned if null == "zero" else taken
    if null == "proportional":
        regressor = partial(_treated_outcome, study.outcome.scale)
    if null == "proportional" and not study.sample.has_ratios:
        low = study.sample.outcome_range[0]
        fault = f"goes down to {low:g}" if low < 0 else "is a scale of labels"
        raise Unsupported(
            f"{study.about.names['outcome']!r} {fault}, and a ratio needs an amount that is never "
            'negative; use null="constant"'
        )
    # Averaging over other covariates would confound them with the exposure.
    if study.about.by is None or null == "exposure":
        return interactions(
            study, degree, lambda b: _free(b.terms, b.both, null, degree), regressor
        )
    if null != "proportional":
        return projections(
            study, degree, study.reduced_score if null == "zero" else study.effect_score
        )
    outcome = study.outcome
    score = fitted_score(
        study.propensity, lambda b: np.vstack([outcome(b), regressor(b)]), study.target
    )
    return score.then(partial(projections, study, degree))


def _treated_outcome(scale: float, block: Block) -> np.ndarray:
    return block.w * block.y / scale


def _free(ladder: Ladder, columns: np.ndarray, null: str, degree: int | None = None) -> np.ndarray:
    """`constant` allows one effect for each exposure, and `exposure` any function of x.

    `zero` allows none; by default it leaves the overall level to the average's test.
    """
    rung, exposure = ladder.rungs[columns], ladder.exposures[columns]
    level = (rung == 0) & (exposure == 0) & (degree is None)
    return columns[{"zero": level, "exposure": exposure == 0}.get(null, rung == 0)]


def _patterns(study: Study, null: str, model: Interactions | Projections) -> Plan[list[Pattern]]:
    free = _free(model.ladder, model.columns, null)
    rung, exposure = model.ladder.rungs[model.columns], model.ladder.exposures[model.columns]
    # Nested sets of columns, from those where power is cheapest.
    steps = [rung <= r for r in range(0 if null == "exposure" else 1, TOP + 1)]
    if null != "exposure":  # the same slopes at every exposure
        steps.insert(0, (rung == 0) | ((rung == 1) & (exposure == 0)))
    if null in ("zero", "exposure") and study.about.exposure:
        steps.insert(0, (rung == 0) & ((exposure <= 1) | bool(study.about.exposure.levels)))
    rungs = [np.setdiff1d(model.columns[step], free) for step in steps]
    if null != "exposure":
        return measure(study, model, free, rungs, Singles(study.sample, model.baseline))
    # Here the classical test is of the exposure's own columns, so it takes the slopes' weight.
    return measure(study, model, free, rungs).then(
        lambda found: [replace(p, kind="slopes" if p.kind == "level" else "curves") for p in found]
    )


def _varying(null: str, patterns: Sequence[Pattern]) -> Finding:
    if not patterns:
        of_exposure = null in ("exposure", "spillover")
        compared = "the exposure does not vary" if of_exposure else "no covariate varies"
        return Finding.refused(f"{compared} within both arms, so there is nothing to compare")
    return _finding(*combined(patterns), patterns)


def _level(study: Study) -> Plan[list[Any]]:
    """Draws of the average effect; and with an instrument, the instrument's own average effect."""
    score, groups = study.reduced_score, study.groups()

    def flipped(by_group: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [draws[:, 0] for _, draws in study.signs(groups.count).flip(by_group)]
        )

    draws: Plan[np.ndarray] = Plan(
        lambda b: [sum_by(b.memo(groups), groups.count, score(b)[:1].T)], flipped
    )
    return together(draws, _reduced_average(study))


def _zero(
    patterns: Sequence[Pattern], draws: np.ndarray, own: Average | None, average: Average
) -> Finding:
    """Fisher's product of the average's p-value, which allows for skewness, and the patterns'.

    The average's draws serve only to carry the dependence between the two.
    """
    average = own or average
    level = Pattern("level", "the average effect", np.array([average.statistic**2]))
    level = replace(level, sides=(Region(),))
    if not patterns:
        details = _details(level, [])
        return Finding(average.statistic**2, average.pvalue, 1, details, reference="chi2")
    evidence, best = combined(patterns)
    first, second = (
        np.append(max(average.pvalue, 1e-100), tail_shares(np.abs(draws))),
        rank_pvalues(evidence),
    )
    return _finding(-2 * np.log(first * second), level if first[0] < second[0] else best, patterns)


def _finding(evidence: np.ndarray, best: Pattern, patterns: Sequence[Pattern]) -> Finding:
    return Finding(
        float(best.statistics[0]),
        pvalue(evidence[0], evidence[1:]),
        best.df,
        _details(best, patterns),
        draws=evidence[1:],
        observed=float(evidence[0]),
        axis="evidence: -2 ln of the patterns' combined p-value",
        places=best.sides,
    )


def _details(best: Pattern, patterns: Sequence[Pattern]) -> dict[str, Any]:
    rungs = [{"level": 0, "shape": 2}.get(best.kind, 1)] if best.rungs is None else best.rungs
    top, forms = int(max(rungs)), (p for p in patterns if p.rungs is not None)
    return {
        "form": "score",
        "score_statistic": float(best.statistics[0]),
        "degree": 3 if top == PAIRS else top - (top > PAIRS),
        "pairs": bool(PAIRS in rungs),
        "pvalue_by_df": {p.df: pvalue(p.statistics[0], p.statistics[1:]) for p in forms},
        "pattern": best.words,
    }


def _fixed(study: Study, degree: int, null: str) -> Plan[Any]:
    """One unweighted quadratic form in all the columns that the null does not free."""

    def test(model: Interactions | Projections) -> Plan[Any]:
        reduced = _reduced_average(study) if null == "zero" else planned(None)
        return reduced.then(
            lambda own: lambda average: _one_form(study, model, degree, null, own or average)
        )

    return _model(study, degree, null).then(test)


def _one_form(
    study: Study, model: Interactions | Projections, degree: int, null: str, average: Average
) -> Finding:
    free = _free(model.ladder, model.columns, null, degree)
    tested, skew = np.setdiff1d(model.columns, free), average.skew if null == "zero" else None
    patterns = study.rows.run(measure(study, model, free, [tested], skew=skew))
    found = _varying(null, patterns)
    if not patterns:
        return found
    through_instrument = study.instrumented and len(free) > 0
    if isinstance(model, Interactions) and null != "proportional" and not through_instrument:
        basis = model.models.basis
        fit = basis.regression(np.concatenate([free, tested]))
        wald = study.rows.run(contrast(study.sample, basis, fit, len(tested))).wald()
        if wald is not None:
            found = replace(found, statistic=wald, details=found.details | {"form": "Wald"})
    if len(model.columns) == 1:  # the average's test, which allows for skewness
        return Finding(found.statistic, average.pvalue, 1, found.details, reference="chi2")
    return found


def _reduced_average(study: Study) -> Plan[Average | None]:
    """The instrument's own average effect, if there is an instrument."""
    return (
        effects(study.reduced_score, everyone).then(Average.of)
        if study.instrumented
        else planned(None)
    )


def _check_levels(study: Study) -> None:
    for level, clusters in clusters_by_exposure(study.sample).items():
        if clusters == 1:
            raise Unsupported(
                f"{level} lies in one cluster, whose own effect cannot be told from the "
                "exposure's; merge that level with another"
            )
