"""What a design supplies. The base class is the plain one: two arms, compared row by row.

A design turns the user's table into two-arm samples, which the tests and the estimates read without
knowing where they came from. It then tells the report what to call things. To add one, subclass
`Design`, override what differs, and list it in `DESIGNS`.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hte._designs import arms
from hte._designs.arms import Call
from hte._errors import Note, TooThin
from hte._inference.study import Study
from hte._input.arms import Arms
from hte._input.encode import Dataset
from hte._input.formula.roles import Roles
from hte._input.rows import Frame
from hte._input.sample import Sample
from hte._options import Options
from hte._report import methods, words
from hte._report.methods import Citations
from hte._report.record import Context, Estimate, Fact, Record, Test, Wording


@dataclass(frozen=True)
class Case:
    """One two-arm sample, with the options to analyse it under."""

    design: "Design"
    sample: Sample
    options: Options
    facts: dict[str, Any] = field(default_factory=dict)  # stored as `Context.design_facts`
    warnings: Sequence[Note] = ()  # from the design's own checks
    names: dict[str, str] | None = None  # of the roles, for the report, if not the sample's
    # Further facts and warnings, which need the fitted models.
    review: Callable[[Study], tuple[dict[str, Any], Sequence[Note]]] | None = None

    def reviewed(self, study: Study) -> "Case":
        facts, warnings = self.review(study) if self.review else ({}, ())
        return replace(self, facts=self.facts | facts, warnings=[*self.warnings, *warnings])


Cases = dict[str, Case | str]  # by label; or the reason why there is none


def attempt(step: Callable[..., Case], *given: Any) -> Case | str:
    """A sample too thin to test costs only itself. Bad input still fails the call."""
    try:
        return step(*given)
    except TooThin as reason:
        return str(reason)


class Design:
    """Two arms. The methods are in the order in which a call uses them."""

    name = "arms"  # stored with a result, which finds its design again by it
    # For a role or an option that it cannot honour, and a null that it cannot answer: the error.
    refused_options: Mapping[str, str] = {}
    refused_nulls: Mapping[str, str] = {}

    # Before a row is read.

    def applies(self, roles: Roles) -> bool:
        """Whether the call asks for this design, for one outcome."""
        return True

    def check(self, outcomes: Sequence[Roles], call: Call) -> None:
        """Refuse a misuse of its options. Every design is asked, whether or not it applies."""

    def outcome_label(self, roles: Roles) -> str:
        """What a comparison of several outcomes calls this one."""
        return roles.label("outcome")

    # The samples, and what is computed on them.

    def cases(self, data: Any, dataset: Dataset, outcome: int, call: Call) -> Cases:
        """One outcome's samples, by contrast. The label of a plain call's only one is empty."""

        def case(pair: Arms) -> Case:
            pools = arms.present(dataset.frames[outcome], pair)
            return Case(self, dataset.sample(outcome, *pools), call.options)

        pairs = arms.contrasts(dataset.frames, call, arms.kind(dataset.frames, call))
        return {label: attempt(case, pair) for label, pair in pairs.items()}

    def advice(self, sample: Sample, data: Any, frame: Frame) -> Iterator[str]:
        """Notes for a study that was given another design, but looks like this one."""
        yield from ()

    def reported(self, average: Estimate, facts: dict[str, Any]) -> Estimate:
        """The average effect as the result gives it, from the one that was tested."""
        return average

    def followups(self) -> Mapping[str, Callable[[Study], Any] | str]:
        """Estimates that join or replace the usual ones. A string refuses one, and says why."""
        return {}

    # The report. These read only what is stored, so they serve an unpickled result too.

    def worded(self, context: Context) -> Context:
        """The context with its `Wording`. This runs again whenever a stored result is loaded."""
        outcome, order = context.label(context.names["outcome"]), context.order
        differences = f"Effects are differences in mean {outcome}, treated minus control."
        if context.binary:
            differences = (
                "Effects are differences in probability, treated minus control: 0.01 is one "
                "percentage point."
            )
        gap, past = ("excess", "over") if context.upper_tail else ("shortfall", "below")
        name, any_tail = words.literal(outcome), "the chance of falling below any outcome level"
        if order > 1:
            squared = "squared " * (order > 2)
            any_tail = f"the expected {squared}{gap} {past} any outcome level (order {order})"
        wording = Wording(
            differences=differences,
            ratio_of="risks" if context.binary else f"mean {outcome}",
            tails=(
                f"the chance that {name} is at most {{level}}",
                f"the mean {gap} of {name} {past} {{level}}",
                f"the mean squared {gap} of {name} {past} {{level}}",
            ),
            any_tail=any_tail,
        )
        return replace(context, wording=wording)

    def findings(self, record: Record) -> Iterator[str]:
        """Sentences that follow the average effect in the answer. They hold no code."""
        yield from ()

    def checks(self, record: Record) -> Iterator[tuple[str, Test]]:
        """The design's own tests, each after its question, for the table of questions."""
        yield from ()

    def sample_facts(self, record: Record) -> Iterator[Fact]:
        """The first lines under that table, on the rows used."""
        context = record.context
        treated, control = f"{record.n_treated:,} treated", f"{record.n_control:,} control"
        treated += f" ({context.arm(0)})"
        control += "" if context.arms_are_plain else f" ({context.arm(1)})"
        whole = "" if context.dropped else "; none dropped"
        yield Fact(
            "Sample", f"{record.nobs:,} rows: {treated}, {control}{whole}", only_in="summary"
        )
        yield from dropped_facts(record)

    def outcome_facts(self, record: Record) -> Iterator[Fact]:
        """The lines that say how the outcome was read."""
        if better := record.context.better:
            yield Fact("Better", f"{better} outcomes", only_in="comparison")

    def effect_facts(self, record: Record) -> Iterator[Fact]:
        """The lines that follow the means and their ratio."""
        yield from ()

    def pooled_facts(self, records: Collection[Record]) -> dict[str, str]:
        """By label, lines that a comparison gives in one piece, and not result by result."""
        return {}

    def plots(self) -> Mapping[str, Callable[..., Any]]:
        """Plots that join or replace the usual ones. Each takes a record, `axes`, and maybe `x`."""
        return {}

    def method(self, record: Record, cite: Citations) -> Iterator[str]:
        """A report's sentences on how the effect is estimated, and on what that assumes."""
        return methods.two_arms(record, cite)

    def figures(self, record: Record) -> Iterator[tuple[str, str, str]]:
        """The plots that suit a report: each one's heading, its kind, and words for its caption."""
        context = record.context
        if context.observational:
            yield "Overlap", "overlap", "The arms can be compared only where both have rows"
        else:
            adjusted = "Both are adjusted for the covariates" * bool(context.covariates)
            yield "The outcome in each arm", "distribution", adjusted


def dropped_facts(record: Record) -> Iterator[Fact]:
    if lost := record.context.lost:
        yield Fact("Dropped", words.dropped(lost), only_in="summary")


def check(method: str, statistic: float, pvalue: float, alpha: float, hypothesis: str) -> Test:
    """A design's own test, for `Design.checks`."""
    return Test("check", method, statistic, None, pvalue, pvalue <= alpha, hypothesis, {})
