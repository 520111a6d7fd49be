"""Run the tests of one call: fit each, sum over the rows once for all of them, and conclude."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from hte._diagnostics import Thinness, outlier_warnings, review, size_warnings
from hte._engine.passes import Statistic
from hte._errors import DataError, Unsupported
from hte._inference.study import Study
from hte._methods.average import AverageEffect
from hte._methods.base import Analysis, Finding, Findings, Method, StandAlone
from hte._numerics.resampling import holm


def analyse(methods: Mapping[str, Method], study: Study, by_name: Collection[str]) -> Analysis:
    """A test that the data cannot support raises if named, and is otherwise a row that says why."""
    asked: dict[Method, list[str]] = {method: [] for method in methods.values()}
    findings = {}
    for null, method in methods.items():
        if null in ("constant", "proportional") and not study.about.compared.terms:
            reason = "it needs a covariate to compare over, as in 'y ~ treat | age'"
            if study.about.covariates.terms:
                reason = "every covariate is only adjusted for, so there is none to compare over"
            findings[null] = Finding.refused(reason)
        else:
            asked[method].append(null)
    thin = Thinness.of(study.sample)
    if isinstance(only := next(iter(asked)), StandAlone):
        found = only._analyse(asked[only], study)
    else:
        found = _with_default_models(asked, study, thin)
    findings = {null: (findings | found.findings)[null] for null in methods}
    for null, finding in findings.items():
        if null in by_name and "reason" in finding.details:
            raise DataError(f'Cannot test null="{null}": {finding.details["reason"]}.')
    warnings = [*size_warnings(study.sample), *outlier_warnings(study.sample)]
    warnings += thin.warnings()
    return Analysis(findings, found.average, found.warnings + warnings, found.notes)


def _with_default_models(
    asked: Mapping[Method, list[str]], study: Study, thin: Thinness
) -> Analysis:
    warnings, notes = review(study)
    fits: dict[tuple[str, ...], Callable[[], Statistic[Any]]] = {(): partial(AverageEffect, study)}
    for method, nulls in asked.items():
        for some in method._sharing(nulls, study) if nulls else ():
            fits[tuple(some)] = partial(_fit, method, some, study, thin)
    results: dict[tuple[str, ...], Any] = study.rows.run_all(fits, Unsupported)
    average, findings = results.pop(()), Findings()
    for answered, result in results.items():
        refused = isinstance(result, Unsupported)
        findings |= dict.fromkeys(answered, Finding.refused(result)) if refused else result
    return Analysis(findings, average, warnings, notes)


def _fit(method: Method, nulls: list[str], study: Study, thin: Thinness) -> Statistic[Findings]:
    if method._calibrated:
        thin.refuse()
    return method._fit(nulls, study)


def source(findings: Mapping[str, Finding], study: Study) -> str | None:
    """What the effect varies with, by Holm's rule: Owusu's Algorithm 1."""
    names = ["exposure", "constant"] if study.about.compared.terms else ["exposure"]
    pvalues = np.array([findings[name].pvalue if name in findings else np.nan for name in names])
    if np.isnan(pvalues).any():
        return None
    rejected = holm(pvalues) <= study.options.alpha
    return ("neither", "exposure", "covariates", "both")[rejected @ [1, 2][: len(names)]]
