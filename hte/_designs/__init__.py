"""Designs: the steps that turn a study into ordinary two-arm samples.

The core never learns of them. What the summary must say of one goes in `Metadata.design`.
"""

from collections.abc import Callable, Sequence
from typing import Any

from hte._designs import arms
from hte._designs.call import Call, Case, Family
from hte._designs.panel import panel_case
from hte._designs.panel.histories import with_panel_advice
from hte._designs.survival import check_call, sample_horizon, uncensored
from hte._errors import DataError, TooThin
from hte._input.arms import Arms
from hte._input.encode import Dataset
from hte._input.formula.roles import Roles
from hte._input.sample import Sample

Cases = dict[str, Case | str]  # one outcome's, by contrast; or the reason why there is none


def family(data: Any, outcomes: Sequence[Roles], call: Call) -> Family:
    """The study's two-arm samples: one for each outcome and contrast."""
    check_call(data, outcomes, call.horizon)
    table = Dataset(data, outcomes, call.missing)
    kind = arms.kind(table.frames, call)
    if outcomes[0].panel:
        of_each = [{"": _attempt(panel_case, data, frame, call)} for frame in table.frames]
    else:
        contrasts = arms.contrasts(table.frames, call, kind)
        of_each = [_contrasted(data, table, at, contrasts, call) for at in range(len(outcomes))]

    cases: Cases = {}
    for roles, own in zip(outcomes, of_each, strict=True):
        name = roles.parts.outcome if "event" in roles.single else roles.label("outcome")
        for contrast, case in own.items():
            label = ": ".join([name] * (len(outcomes) > 1) + [contrast] * bool(kind))
            if label in cases:
                raise DataError(f"Two results would be called {label!r}. Give each its own name.")
            cases[label] = case
    return Family(cases, kind)


def _contrasted(
    data: Any, table: Dataset, outcome: int, contrasts: dict[str, Arms], call: Call
) -> Cases:
    def case(pair: Arms) -> Case:
        pools = arms.present(table.frames[outcome], pair)
        sample = with_panel_advice(table.sample(outcome, *pools), data, table.frames[outcome])
        return Case(sample, call.options)

    cases = {label: _attempt(case, pair) for label, pair in contrasts.items()}
    return _uncensored(cases, call) if "event" in table.frames[outcome].roles.single else cases


def _uncensored(cases: Cases, call: Call) -> Cases:
    """Every contrast gets one horizon, so that their effects can be compared."""
    samples = {label: case.sample for label, case in cases.items() if isinstance(case, Case)}
    horizon = call.horizon or min(map(sample_horizon, samples.values()), default=0)

    def case(sample: Sample) -> Case:
        return Case(uncensored(sample, horizon, bool(call.horizon)), call.options)

    return cases | {label: _attempt(case, sample) for label, sample in samples.items()}


def _attempt(step: Callable[..., Case], *given: Any) -> Case | str:
    """A sample too thin to test costs only itself. Bad input still fails the call."""
    try:
        return step(*given)
    except TooThin as reason:
        return str(reason)
