"""Run the tests of one call.

`open_study` settles which rows are analysed and which way the instrument points. `analyse` then
fits each test, sums over the rows once for all of them, and concludes.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hte._diagnostics import (
    EffectiveSize,
    WildOutcomes,
    few_rows_warnings,
    outlier_warnings,
    propensity_warnings,
    review,
    size_warnings,
    unmatched_names,
)
from hte._engine.blocks import Block
from hte._engine.passes import Statistic, filtered
from hte._errors import DataError, Dropped, Unsupported, counted, listed
from hte._inference.study import Study
from hte._input.sample import Sample
from hte._methods.average import AverageEffect
from hte._methods.base import Analysis, Finding, Findings, Method, StandAlone
from hte._numerics.resampling import holm
from hte._options import Options


def open_study(sample: Sample, options: Options, tick: Callable[[], None], matched: bool) -> Study:
    study = Study(sample, options, tick)
    if options.trim:
        reason = f"with a propensity outside {options.trim:g} to {1 - options.trim:g}"
        study = _trimmed(study, options.trim, reason)
    if matched and study.basis.lacks_common_support:
        study = _trimmed(study, 0, "seen in one arm only", unmatched_names(study))
    if study.sample.strata:
        study = _without_absorbed_terms(study)
    if study.instrumented:
        moved = study.first_stage.estimate
        if not abs(moved) > 1e-9:
            raise DataError(
                f"The instrument {sample.about.assignment!r} does not move "
                f"{sample.about.names['treatment']!r}, so there are no compliers. Use another."
            )
        if moved < 0:
            study = _reversed(study)
    return study


def _trimmed(study: Study, trim: float, reason: str, detail: str = "") -> Study:
    """Without the rows whose propensity is extreme. The models are then fitted afresh."""
    list(propensity_warnings(study))  # raises if the covariates determine the treatment
    propensity, about = study.propensity, study.about

    def inside(block: Block) -> np.ndarray:
        chance = propensity(block)
        return (chance >= trim) & (chance <= 1 - trim) & propensity.basis.in_common_support(block)

    left = study.rows.total(lambda block: np.bincount(block.z[inside(block)], minlength=2))
    if left.min() < 2:
        raise DataError(
            f"trim={trim:g} leaves {counted(left[1], 'treated row')} and {left[0]:,} untreated. "
            "Lower it to well below the share of the smaller arm."
        )
    lost = study.sample.n - int(left.sum())
    if lost == 0:
        return study
    about = replace(about, dropped=[*about.dropped, Dropped(lost, reason, detail)])
    sample = study.given.changed(lambda part: filtered(part, inside), about)
    return Study(sample, study.options, study.rows.tick)


def _without_absorbed_terms(study: Study) -> Study:
    """A term that the stratum and the arm fix, like a crossover's period, is only adjusted for."""
    about, sieve, absorbed = study.about, study.basis.terms, study.basis.absorbed_interactions()
    linear = (j for j in absorbed if sieve.orders[j] == 1 and not sieve.exposures[j])
    fixed = {variable for j in linear for variable in sieve.columns[j].variables}
    design = about.compared
    kept = [term for term in design.terms if fixed.isdisjoint(term.variables)]
    if len(kept) == len(design.terms):
        return study
    names, strata = dict(zip(design.rows, design.columns, strict=True)), about.names["strata"]
    by = replace(design, terms=tuple(kept), columns=tuple(names[r] for t in kept for r in t.rows))
    lost = listed(term.name for term in design.terms if term not in kept)
    note = (
        f"Within a stratum of {strata}, the arm fixes {lost}, as it does a crossover's period. So "
        f"effects cannot be compared over it, and it was only adjusted for. To compare, make "
        f"{strata} the cluster, after ||, and leave strata= out."
    )
    absorbed_names = tuple(v.name for v in design.variables if v in fixed)
    about = replace(about, by=by, notes=[*about.notes, note], absorbed=absorbed_names)
    return Study(replace(study.given, about=about), study.options, study.rows.tick)


def _reversed(study: Study) -> Study:
    """With the instrument's 0 as the encouragement, so that effects keep their signs."""

    def flip(part: Block) -> Block:
        known = None if part.propensity is None else 1 - part.propensity
        amount = None if part.amount is None else -part.amount
        return replace(part, z=~part.z, propensity=known, amount=amount)

    about, options = study.about, study.options
    note = f"{about.assignment} = 0 raises take-up, so it is taken as the encouragement."
    if options.propensity is not None:
        options = replace(options, propensity=1 - options.propensity)
    notes = about.notes + [note] * (study.sample.pilot.amount is None)
    sample = study.given.changed(flip, replace(about, notes=notes))
    return Study(sample, options, study.rows.tick)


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
    thin = EffectiveSize.of(study.sample)
    if isinstance(only := next(iter(asked)), StandAlone):
        found = only._analyse(asked[only], study)
    else:
        found = _with_default_models(asked, study, thin)
    findings = {null: (findings | found.findings)[null] for null in methods}
    for null, finding in findings.items():
        if null in by_name and "reason" in finding.details:
            raise DataError(f'Cannot test null="{null}": {finding.details["reason"]}.')
    warnings = [*size_warnings(study.sample), *outlier_warnings(study.sample, found.warnings)]
    warnings += thin.warnings()
    return Analysis(findings, found.average, found.warnings + warnings, found.notes)


def _with_default_models(
    asked: Mapping[Method, list[str]], study: Study, thin: EffectiveSize
) -> Analysis:
    warnings, notes = review(study)
    fits: dict[tuple[str, ...], Callable[[], Statistic[Any]]] = {(): partial(AverageEffect, study)}
    for method, nulls in asked.items():
        for some in method._sharing(nulls, study) if nulls else ():
            fits[tuple(some)] = partial(_fit, method, some, study, thin)
    fits[("wild",)] = partial(WildOutcomes, study)
    results: dict[tuple[str, ...], Any] = study.rows.run_all(fits, Unsupported)
    average, wild, findings = results.pop(()), results.pop(("wild",)), Findings()
    for answered, result in results.items():
        refused = isinstance(result, Unsupported)
        findings |= dict.fromkeys(answered, Finding.refused(result)) if refused else result
    warnings = [*few_rows_warnings(study, average, bool(wild)), *wild, *warnings]
    return Analysis(findings, average, warnings, notes)


def _fit(
    method: Method, nulls: list[str], study: Study, thin: EffectiveSize
) -> Statistic[Findings]:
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
