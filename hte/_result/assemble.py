"""Put a study's findings into a Result that holds plain numbers and words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hte._estimates.means import furthest_side
from hte._hypotheses import BY_NAME, in_words
from hte._inference.intervals import SMALLEST
from hte._inference.study import Study
from hte._methods.base import Analysis, Finding, Method
from hte._methods.run import source
from hte._result import logarithms
from hte._result.followups import FollowUps, Source, recipes
from hte._result.record import Estimate, Test
from hte._result.result import Result


def assemble(study: Study, methods: Mapping[str, Method], analysis: Analysis) -> Result:
    findings, average = analysis.findings, analysis.average
    sample, about, options = study.sample, study.about, study.options
    subgroups = bool(about.compared.terms or about.exposure)
    tests, upper = {}, options.upper_tail(options.order)
    timed = "censoring" in about.design
    for null, found in findings.items():
        pvalue, details = float(np.maximum(found.pvalue, SMALLEST)), dict(found.details)
        reject = pvalue <= options.alpha
        if reject and subgroups and "pattern" in details and null not in BY_NAME:
            details |= furthest_side(study, null, found)
        words = in_words(null, options.order, subgroups, about.exposure is not None, upper, timed)
        statistic = float(found.statistic)
        tests[null] = Test(
            null, methods[null]._name, statistic, found.df, pvalue, reject, words, details
        )
    notes = [*analysis.warnings, *analysis.notes, *about.notes]
    notes += [note for found in findings.values() for note in found.notes]
    context = _context(study, analysis)
    notes += [logarithms.caveat(about.names["outcome"])] * context["looks_logged"]
    resampled = any(found.draws is not None for found in findings.values())
    if resampled and options.alpha * (options.n_boot + 1) < 1:
        notes.append(
            f"With n_boot={options.n_boot} no resampled p-value can reach alpha={options.alpha:g}. "
            "Raise n_boot."
        )
    known = _own_curves(analysis) | about.design.get("refused", {})
    return Result(
        sample.n,
        sample.n_treated,
        sample.n - sample.n_treated,
        sample.strata.clusters if sample.strata else sample.n_clusters,
        sum(count for count, _ in about.dropped),
        tuple(dict.fromkeys(notes)),
        Estimate(average.estimate, average.std_error, *average.interval(options.alpha)),
        source(findings, study),
        tuple(tests.values()),
        context,
        FollowUps(known, Source.of(study), recipes(study, analysis)),
    )


def _own_curves(analysis: Analysis) -> dict[str, Any]:
    curves = (found.curves for found in analysis.findings.values())
    return {f"own curve along {x}": curve for each in curves for x, curve in each.items()}


def _context(study: Study, analysis: Analysis) -> dict[str, Any]:
    """What the summary and the plots say besides the tests."""
    about, options = study.about, study.options
    findings, average, ends = analysis.findings, analysis.average, study.sample.outcome_range
    stage = study.first_stage if study.instrumented else None
    return {
        "names": dict(about.design.get("names", about.names)),
        "labels": [str(label) for label in about.labels],
        "covariates": [term.name for term in about.covariates.terms],
        "compared": [term.name for term in about.compared.terms],
        "variables": list(dict.fromkeys(v.name for v in about.compared.variables)),
        "variables_of": {t.name: [v.name for v in t.variables] for t in about.covariates.terms}
        | {t.name: [v.name for v in t.variables] for t in about.compared.terms},
        "exposure": about.exposure.name if about.exposure else None,
        "exposure_levels": about.exposure.levels if about.exposure else None,
        "design": dict(about.design),
        "dropped": list(about.dropped),
        "observational": "propensity" in vars(study) and study.propensity.confounded,
        "estimator": average.estimator,
        "first_stage": stage and (stage.estimate, stage.std_error),
        "propensity": None if options.propensity is None else float(options.propensity),
        "target": options.target,
        "alpha": float(options.alpha),
        "n_boot": int(options.n_boot),
        "n_strata": len(study.sample.strata) if study.sample.strata else None,
        "seed": options.seed,
        "order": int(options.order),
        "upper_tail": options.upper_tail(options.order),
        "better": options.better,
        "two_values": list(ends) if np.isin(study.sample.pilot.y, ends).all() else None,
        "never_negative": study.sample.has_ratios,
        "looks_logged": _looks_logged(study),
        "warnings": list(dict.fromkeys(analysis.warnings)),
        "laws": {null: _law(found) for null, found in findings.items() if found.pvalue >= 0},
    }


def _looks_logged(study: Study) -> bool:
    """Only where there would be a ratio to mislead. Whole numbers, such as logins, are no logs."""
    sample = study.sample
    named = logarithms.by_name(study.about.names["outcome"])
    return bool(named and sample.has_ratios and np.any(sample.pilot.y % 1))


def _law(found: Finding) -> dict[str, Any]:
    return {
        "draws": None if found.draws is None else found.draws.tolist(),
        "reference": found.reference,
        "observed": float(found.statistic if found.observed is None else found.observed),
        "axis": found.axis,
    }
