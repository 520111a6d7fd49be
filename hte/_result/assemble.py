"""Test each sample of a call, and put the findings into a Result, or a Comparison of them."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hte._designs import CaseSet
from hte._designs.design import Case
from hte._errors import DataError, Note
from hte._estimates.means import furthest_side
from hte._inference.intervals import SMALLEST
from hte._inference.study import Study
from hte._methods.base import Analysis, Finding, Method
from hte._methods.run import analyse, open_study, source
from hte._options import BY_NAME
from hte._progress import Progress
from hte._report.claims import claim
from hte._report.comparison import comparison_warnings
from hte._report.labels import Labels
from hte._report.record import Context, Estimate, Record, Test, package_version
from hte._result.comparison import Comparison
from hte._result.followups import FollowUps, RowSource, recipes
from hte._result.result import Result

# log_wage, lnwage, "wage (log)", wageLog; and the economists' lwage, for the usual quantities.
_NAMED_AS_LOG = re.compile(
    r"(?i:^(log|ln)|(^|[\W_])(log|ln)(2|10)?($|[\W_]))|[a-z](Log|Ln)$"
    r"|^l_?(wage|inc(ome)?|emp|price|sales|salary|gdp|pop|cons|exp|rent|pay)s?($|[\W_\d])"
)


@dataclass(frozen=True)
class Request:
    """The nulls of a call with their methods; those `named` must be answered, or it fails."""

    methods: Mapping[str, Method]
    lead: Method
    named: Collection[str]
    labels: Labels = field(default_factory=Labels)
    warnings: Sequence[Note] = ()  # about the call itself
    call: str = ""  # as code


def answer(
    samples: CaseSet, request: Request, bar: Progress
) -> tuple[Result | Comparison, list[str]]:
    """What the call returns, and its warnings."""
    if not samples.contrasts and len(samples.cases) == 1:
        (case,) = samples.cases.values()
        result = _tested(case, request, bar)
        return result, [warning.text for warning in result._record.context.warnings]

    bar.expect(1 + 2 * len(samples.cases))
    results: dict[str, Result | str] = {}
    for label, case in samples.cases.items():
        try:
            results[label] = _tested(case, replace(request, named=()), bar, label)
        except DataError as reason:
            results[label] = str(reason)
    comparison = Comparison(results, "holm", samples.contrasts)
    _check_answered(comparison, request.named)
    return comparison, comparison_warnings(comparison._record)


def _tested(case: Case | str, request: Request, bar: Progress, label: str = "") -> Result:
    if isinstance(case, str):
        raise DataError(case)
    bar.step("fitting the models")
    study = open_study(case.sample, case.options, bar.tick, request.lead._needs_matches)
    bar.step("testing")
    analysis = analyse(request.methods, study, by_name=request.named)
    case = case.reviewed(study)
    case = replace(case, warnings=[*case.warnings, *request.warnings])
    context = replace(_context(case, study, analysis), vocabulary=request.labels, case=label)
    context = replace(context, call=request.call, version=package_version())
    return _assemble(case, study, request.methods, analysis, case.design.worded(context))


def _check_answered(comparison: Comparison, named: Collection[str]) -> None:
    """What fails for some results is a row with the reason. What fails for all is an error."""
    if not len(comparison):
        label, reason = next(iter(comparison._results.items()))
        alike = len(set(comparison._results.values())) == 1
        raise DataError(reason if alike else f"Nothing could be tested. For {label!r}: {reason}")
    for null in (null for null in named if null != "all"):
        reasons = [comparison[label][null].details.get("reason") for label in comparison]
        if all(reasons):
            raise DataError(f'Cannot test null="{null}": {reasons[0]}.')


def _assemble(
    case: Case, study: Study, methods: Mapping[str, Method], analysis: Analysis, context: Context
) -> Result:
    findings, average = analysis.findings, analysis.average
    sample, about, options = study.sample, study.about, study.options
    subgroups = bool(about.compared.terms or about.exposure)
    tests = {}
    for null, found in findings.items():
        pvalue, details = float(np.maximum(found.pvalue, SMALLEST)), dict(found.details)
        reject = pvalue <= options.alpha
        if reject and subgroups and "pattern" in details and null not in BY_NAME:
            details |= furthest_side(study, null, found)
        words = claim(context, null).hypothesis
        statistic, method = float(found.statistic), methods[null]._name
        if null == "average" and study.about.controls:  # no propensity makes it doubly robust
            method = "regression"
        tests[null] = Test(null, method, statistic, found.df, pvalue, reject, words, details)
    own = case.design.followups()
    refused = {key: each for key, each in own.items() if isinstance(each, str)}
    added = {key: each for key, each in own.items() if not isinstance(each, str)}
    followups = FollowUps(
        _own_curves(analysis) | refused,
        RowSource.of(study),
        recipes(study, analysis, context) | added,
    )
    ate = Estimate(average.estimate, average.std_error, *average.interval(options.alpha))
    record = Record(
        nobs=sample.n,
        n_treated=sample.n_treated,
        n_control=sample.n - sample.n_treated,
        n_clusters=sample.strata.clusters if sample.strata else sample.n_clusters,
        n_dropped=sum(each.rows for each in about.dropped),
        notes=_each_once(_notes(study, analysis, context)),
        ate=case.design.reported(ate, case.facts),
        source=source(findings, study),
        tests=tuple(tests.values()),
        null_distributions={
            null: _null_distribution(found) for null, found in findings.items() if found.pvalue >= 0
        },
        context=context,
        followups=followups,
    )
    return Result(record)


def _notes(study: Study, analysis: Analysis, context: Context) -> Iterator[Note]:
    """The warnings first."""
    findings = analysis.findings.values()
    yield from context.warnings
    yield from (Note("models", text) for text in analysis.notes)
    yield from (Note("input", text) for text in study.about.notes)
    yield from (Note("tests", text) for found in findings for text in found.notes)
    if context.looks_logged:
        yield Note(
            "looks logged",
            f"If {study.about.names['outcome']!r} is a logarithm, ratios of its means say nothing. "
            "For an effect in percent, write the outcome as log(y), with y in its original units.",
        )
    resampled = any(found.draws is not None for found in findings)
    if resampled and context.alpha * (context.n_boot + 1) < 1:
        yield Note(
            "few draws",
            f"With n_boot={context.n_boot} no resampled p-value can reach alpha={context.alpha:g}. "
            "Raise n_boot.",
        )


def _each_once(notes: Iterable[Note]) -> tuple[Note, ...]:
    return tuple({note.text: note for note in notes}.values())


def _own_curves(analysis: Analysis) -> dict[str, Any]:
    curves = (found.curves for found in analysis.findings.values())
    return {f"own curve along {x}": curve for each in curves for x, curve in each.items()}


def _context(case: Case, study: Study, analysis: Analysis) -> Context:
    """What the summary and the plots say besides the tests."""
    about, options = study.about, study.options
    average, ends = analysis.average, study.sample.outcome_range
    stage = study.first_stage if study.instrumented else None
    attrition = [Note("attrition", text) for text in case.sample.about.warnings]
    return Context(
        design=case.design,
        design_facts=case.facts,
        names=dict(case.names or about.names),
        labels=[str(label) for label in about.labels],
        covariates=[term.name for term in about.covariates.terms],
        compared=[term.name for term in about.compared.terms],
        variables=list(dict.fromkeys(v.name for v in about.compared.variables)),
        variables_of={t.name: [v.name for v in t.variables] for t in about.covariates.terms}
        | {t.name: [v.name for v in t.variables] for t in about.compared.terms},
        exposure=about.exposure.name if about.exposure else None,
        exposure_levels=about.exposure.levels if about.exposure else None,
        dropped=list(about.dropped),
        observational="propensity" in vars(study) and study.propensity.confounded,
        estimator=average.estimator,
        first_stage=(stage.estimate, stage.std_error) if stage else None,
        propensity=None if options.propensity is None else float(options.propensity),
        target=options.target,
        alpha=float(options.alpha),
        n_boot=int(options.n_boot),
        n_strata=len(study.sample.strata) if study.sample.strata else None,
        seed=options.seed,
        order=int(options.order),
        upper_tail=options.upper_tail(options.order),
        better=options.better,
        two_values=list(ends) if np.isin(study.sample.pilot.y, ends).all() else None,
        never_negative=study.sample.has_ratios,
        looks_logged=_looks_logged(study),
        absorbed=list(about.absorbed),
        warnings=list(_each_once([*analysis.warnings, *attrition, *case.warnings])),
    )


def _looks_logged(study: Study) -> bool:
    """A guess from the column's name, made only where there would be a ratio to mislead.

    Whole numbers, such as logins, are no logs.
    """
    sample, outcome = study.sample, study.about.names["outcome"]
    named = _NAMED_AS_LOG.search(outcome) and not re.search(r"\w\(", outcome)
    return bool(named and sample.has_ratios and np.any(sample.pilot.y % 1))


def _null_distribution(found: Finding) -> dict[str, Any]:
    return {
        "draws": None if found.draws is None else found.draws.tolist(),
        "reference": found.reference,
        "observed": float(found.statistic if found.observed is None else found.observed),
        "axis": found.axis,
    }
