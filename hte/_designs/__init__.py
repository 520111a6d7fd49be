"""The designs, and how a call finds its own. `design.py` says what each one supplies.

Nothing outside this package and the formula asks which design it has.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hte._designs import arms
from hte._designs.arms import Call
from hte._designs.cutoff import Cutoff
from hte._designs.design import Case, Cases, Design
from hte._designs.dose import Dose
from hte._designs.panel import CrossSections, Panel
from hte._designs.survival import Survival
from hte._engine.blocks import SharedCovariates
from hte._errors import DataError, HTEError
from hte._input.counts import counts_advice
from hte._input.encode import Dataset
from hte._input.formula.roles import Roles
from hte._input.rows import Frame
from hte._methods.base import Method

# An outcome gets the first that applies, which must refuse the options of any other that does.
DESIGNS = {
    design.name: design
    for design in (Dose(), Cutoff(), Panel(), CrossSections(), Survival(), Design())
}


@dataclass(frozen=True)
class CaseSet:
    """The samples of one call. A plain call's one label is empty."""

    cases: Cases
    contrasts: str | None  # "control" for each arm against one, or "pairs"


def _design_of(roles: Roles) -> Design:
    return next(design for design in DESIGNS.values() if design.applies(roles))


def answerable(
    roles: Roles, asked: Collection[str], methods: Mapping[str, Method], named: Collection[str]
) -> dict[str, Method]:
    """The tests that one outcome's design can answer.

    It raises for any other null that was `named`, and for an option `asked` that it cannot honour.
    """
    design = _design_of(roles)
    refusals = [error for option, error in design.refused_options.items() if option in asked]
    refusals += [design.refused_nulls[null] for null in named if null in design.refused_nulls]
    if refusals:
        raise HTEError(refusals[0])
    return {null: method for null, method in methods.items() if null not in design.refused_nulls}


def read_cases(data: Any, outcomes: Sequence[Roles], call: Call) -> CaseSet:
    """The study's two-arm samples: one for each outcome and contrast."""
    for design in DESIGNS.values():
        design.check(outcomes, call)
    dataset = Dataset(data, outcomes, call.missing)
    kind, cases, shared = arms.kind(dataset.frames, call), Cases(), SharedCovariates()
    for at, (roles, frame) in enumerate(zip(outcomes, dataset.frames, strict=True)):
        design = _design_of(roles)
        name = design.outcome_label(roles)
        for contrast, case in design.cases(data, dataset, at, call).items():
            label = ": ".join([name] * (len(outcomes) > 1) + [contrast] * bool(kind))
            if label in cases:
                raise DataError(f"Two results would be called {label!r}. Give each its own name.")
            cases[label] = case if isinstance(case, str) else _advised(case, data, frame)
            if len(outcomes) > 1 and isinstance(own := cases[label], Case):
                cases[label] = replace(own, sample=own.sample.sharing(shared))
    return CaseSet(cases, kind)


def _advised(case: Case, data: Any, frame: Frame) -> Case:
    """With a note from any other design that the study looks like."""
    sample, others = case.sample, [each for each in DESIGNS.values() if each is not case.design]
    notes = [note for other in others for note in other.advice(sample, data, frame)]
    if notes := [*notes, *counts_advice(sample, frame)]:
        sample = replace(sample, about=replace(sample.about, notes=[*sample.about.notes, *notes]))
    return replace(case, sample=sample)
