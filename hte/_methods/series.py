"""The default test of zero, constant and exposure-free effects: Crump et al.'s, sharpened.

1. Each null leaves the effect free in some columns of the ladder. Fit it, weighting by precision.
2. Score several patterns of departure from it (patterns.py). Draws flip the groups' signs.
3. Rank each pattern among its draws, and rank the harmonic mean of those p-values in turn.
4. For `zero`, combine that with the test of the average effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hte._diagnostics.checks import clusters_by_exposure
from hte._engine.blocks import Block
from hte._engine.groups import sum_by
from hte._errors import Unsupported, check_count
from hte._inference.effects import effects, everyone
from hte._inference.estimates import Average
from hte._inference.nulls import Interactions, Projections
from hte._inference.study import Study
from hte._inference.wald import Sandwich
from hte._methods.average import AverageEffect
from hte._methods.base import EVERYTHING, Finding, Findings, Method
from hte._methods.null_models import fit_nulls, free_columns
from hte._methods.patterns import Pattern, Search, combined, rank_pvalues
from hte._methods.places import Region
from hte._methods.singles import Singles
from hte._methods.spillover import SpilloverSearch
from hte._nuisance.ladder import PAIRS, TOP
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

    def _sharing(self, nulls: list[str], study: Study) -> list[list[str]]:
        """Without an instrument or an exposure, the default `zero` and `constant` fit one null."""
        alike = self.degree == "auto" and not (study.instrumented or study.about.exposure)
        shared = [null for null in nulls if alike and null in ("zero", "constant")]
        return [shared] * bool(shared) + [[null] for null in nulls if null not in shared]

    def _fit(self, nulls: list[str], study: Study) -> "SeriesTest":
        return SeriesTest(study, nulls, None if isinstance(self.degree, str) else int(self.degree))


class _Sums(NamedTuple):
    patterns: Any
    level: Any
    wald: Any


class SeriesTest:
    def __init__(self, study: Study, nulls: list[str], degree: int | None) -> None:
        self._nulls, self._degree, null = nulls, degree, nulls[0]
        self._level = Level(study) if "zero" in nulls else None
        self._wald: Sandwich | None = None
        self._search: Search | SpilloverSearch
        if null in ("exposure", "spillover"):
            _check_levels(study)
        if null == "spillover":
            self._search = SpilloverSearch(study, degree)
            return
        models, baseline = fit_nulls(study, null, degree)
        free = free_columns(models.ladder, models.columns, null, degree)
        if degree is None:
            singles = None if null == "exposure" else Singles(study.sample, baseline)
            self._search = Search(study, models, free, _nested(study, null, models, free), singles)
            return
        tested, self._alone = np.setdiff1d(models.columns, free), len(models.columns) == 1
        self._search = Search(study, models, free, [tested])
        through_instrument = study.instrumented and len(free) > 0
        plain = null != "proportional" and len(tested) and not through_instrument
        if plain and isinstance(models, Interactions):
            fit = models.basis.regression(np.concatenate([free, tested]))
            self._wald = Sandwich(study.sample, models.basis, fit, len(tested))

    def sums(self, block: Block) -> _Sums:
        level, wald = (each and each.sums(block) for each in (self._level, self._wald))
        return _Sums(self._search.sums(block), level, wald)

    def conclude(self, sums: _Sums) -> Findings:
        null, search = self._nulls[0], self._search
        average, draws = self._level.conclude(sums.level) if self._level else (None, None)
        if self._degree and isinstance(search, Search):
            patterns = search.conclude(sums.patterns, average.skew if average else None)
            found = _varying(null, patterns)
            if self._wald and (wald := self._wald.conclude(sums.wald).wald()) is not None:
                found = replace(found, statistic=wald, details=found.details | {"form": "Wald"})
            if patterns and average and self._alone:  # the average's test allows for skewness
                found = Finding(found.statistic, average.pvalue, 1, found.details, reference="chi2")
            return {null: found}
        patterns = search.conclude(sums.patterns)
        if null == "exposure":  # the classical test is of its own columns: they weigh as slopes
            patterns = [
                replace(p, kind="slopes" if p.kind == "level" else "curves") for p in patterns
            ]
        return {
            null: _zero(patterns, draws, average) if null == "zero" else _varying(null, patterns)
            for null in self._nulls
        }


def _nested(
    study: Study, null: str, models: Interactions | Projections, free: np.ndarray
) -> list[np.ndarray]:
    """Nested sets of columns, from those where power is cheapest."""
    rung, exposure = models.ladder.rungs[models.columns], models.ladder.exposures[models.columns]
    steps = [rung <= r for r in range(0 if null == "exposure" else 1, TOP + 1)]
    if null != "exposure":  # the same slopes at every exposure
        steps.insert(0, (rung == 0) | ((rung == 1) & (exposure == 0)))
    if null in ("zero", "exposure") and study.about.exposure:
        steps.insert(0, (rung == 0) & ((exposure <= 1) | bool(study.about.exposure.levels)))
    return [np.setdiff1d(models.columns[step], free) for step in steps]


class Level:
    """The average effect and its draws; with an instrument, the instrument's own."""

    def __init__(self, study: Study) -> None:
        self._study, self._score, self._groups = study, study.reduced_score, study.groups()
        self._average, self._own = AverageEffect(study), None
        if study.instrumented:
            self._own = Average.of(effects(study.rows, self._score, everyone))

    def sums(self, block: Block) -> list[Any]:
        groups, scores = self._groups, self._score(block)[:1].T
        return [self._average.sums(block), sum_by(block.memo(groups), groups.count, scores)]

    def conclude(self, sums: list[Any]) -> tuple[Average, np.ndarray]:
        flips = self._study.signs(self._groups.count).flip(sums[1])
        draws = np.concatenate([each[:, 0] for _, each in flips])
        return self._own or self._average.conclude(sums[0]), draws


def _varying(null: str, patterns: Sequence[Pattern]) -> Finding:
    if not patterns:
        of_exposure = null in ("exposure", "spillover")
        compared = "the exposure does not vary" if of_exposure else "no covariate varies"
        return Finding.refused(f"{compared} within both arms, so there is nothing to compare")
    return _finding(*combined(patterns), patterns)


def _zero(patterns: Sequence[Pattern], draws: Any, average: Any) -> Finding:
    """Fisher's product of the average's p-value, which allows for skewness, and the patterns'.

    The average's draws serve only to carry the dependence between the two.
    """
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


def _check_levels(study: Study) -> None:
    for level, clusters in clusters_by_exposure(study.sample).items():
        if clusters == 1:
            raise Unsupported(
                f"{level} lies in one cluster, whose own effect cannot be told from the "
                "exposure's; merge that level with another"
            )
