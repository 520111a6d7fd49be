"""Test each sample of a call, and give its Result or their Comparison."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from hte._designs.call import Case, Family
from hte._errors import DataError
from hte._methods.base import Method
from hte._methods.run import analyse
from hte._methods.setup import open_study
from hte._progress import Progress
from hte._report.comparison import comparison_warnings
from hte._result.assemble import assemble
from hte._result.comparison import Comparison
from hte._result.result import Result


@dataclass(frozen=True)
class Tests:
    """The nulls of a call with their methods; those `named` must be answered, or it fails."""

    methods: Mapping[str, Method]
    lead: Method
    named: Collection[str]


def answer(family: Family, tests: Tests, bar: Progress) -> tuple[Result | Comparison, list[str]]:
    """What the call returns, and its warnings."""
    if not family.contrasts and len(family.cases) == 1:
        (case,) = family.cases.values()
        result = _tested(case, tests, bar)
        return result, result._context["warnings"]

    bar.expect(1 + 2 * len(family.cases))
    results: dict[str, Result | str] = {}
    for label, case in family.cases.items():
        try:
            results[label] = _tested(case, replace(tests, named=()), bar)
        except DataError as reason:
            results[label] = str(reason)
    comparison = Comparison(results, "holm", family.contrasts)
    _check_answered(comparison, tests.named)
    return comparison, comparison_warnings(comparison)


def _tested(case: Case | str, tests: Tests, bar: Progress) -> Result:
    if isinstance(case, str):
        raise DataError(case)
    bar.step("fitting the models")
    study = open_study(case.sample, case.options, bar.tick, tests.lead._needs_matches)
    bar.step("testing")
    analysis = analyse(tests.methods, study, by_name=tests.named)
    analysis.warnings.extend(case.sample.about.warnings)
    return assemble(study, tests.methods, analysis)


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
