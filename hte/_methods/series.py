"""The default test of zero, constant and exposure-free effects: Crump et al.'s, calibrated."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from hte._diagnostics.checks import clusters_by_exposure
from hte._errors import Unsupported, check_count
from hte._inference.study import Study
from hte._methods.base import EVERYTHING, Finding, Method
from hte._models.average import average_effect
from hte._models.restrictions import judge, restrictions
from hte._nuisance.ladder import PAIRS, TOP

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

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, TOP - 1, auto=True)

    def _test(self, null: str, study: Study) -> Finding:
        degree = None if isinstance(self.degree, str) else self.degree
        if null == "exposure":
            _check_levels(study)
        # Averaging over other covariates would confound them with the exposure.
        model = restrictions(study, degree, by=null != "exposure")
        rung, exposure = model.ladder.rungs[model.columns], model.ladder.exposures[model.columns]
        free = {"zero": rung < 0, "constant": rung == 0, "exposure": exposure == 0}[null]
        if free.all():
            compared = "the exposure does not vary" if null == "exposure" else "no covariate varies"
            raise Unsupported(f"{compared} within both arms, so there is nothing to compare")
        steps = [rung <= r for r in range(0 if null == "exposure" else 1, TOP + 1)]
        if null != "exposure":
            # First the same slopes at every exposure, which is where power is cheapest.
            steps.insert(0, (rung == 0) | ((rung == 1) & (exposure == 0)))
        if null == "zero":
            steps.insert(0, (rung == 0) & (exposure == 0))
        elif null == "exposure" and study.about.exposure and study.about.exposure.levels is None:
            steps.insert(0, (rung == 0) & (exposure <= 1))
        steps = steps if degree is None else steps[-1:]
        rungs = [model.columns[step & ~free] for step in steps]
        verdict = judge(study, model, model.columns[free], rungs)
        top = int(model.ladder.rungs[verdict.tested].max())
        details = {
            "form": verdict.form,
            "score_statistic": verdict.score,
            "degree": 3 if top == PAIRS else top - (top > PAIRS),
            "pairs": bool(PAIRS in model.ladder.rungs[verdict.tested]),
            "pvalue_by_df": verdict.rung_pvalues,
        }
        if null == "zero" and len(model.columns) == 1:
            # With no subgroups this is the test of the average, which allows for skewness.
            return Finding(
                verdict.statistic, average_effect(study).pvalue, 1, details, reference="chi2"
            )
        pvalue, df = float(np.mean(verdict.smallest <= verdict.smallest[0])), len(verdict.tested)
        misleading = (
            pvalue > max(study.options.alpha, 0.01) and chdtrc(df, verdict.statistic) < pvalue / 30
        )
        evidence = -np.log10(verdict.smallest)
        return Finding(
            verdict.statistic,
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
