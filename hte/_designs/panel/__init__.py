"""Differences in differences, on a panel of units or on repeated cross-sections of groups.

A panel's estimator is Callaway and Sant'Anna's. `histories` reads and checks each unit's periods,
`changes` and `cohorts` stack their changes into a two-arm sample, and `units` joins those steps.
Cross-sections keep their rows: `sections` reads them, and `imputation` is their estimator. `events`
has what both report over time. docs/panels.md gives the methods.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from hte._designs import arms
from hte._designs.arms import Call
from hte._designs.design import Case, Cases, Design, attempt, dropped_facts
from hte._designs.panel.events import plot_events
from hte._designs.panel.histories import strata_advice
from hte._designs.panel.sections import Sections, over_time
from hte._designs.panel.units import panel_case
from hte._errors import HTEError, counted
from hte._inference.study import Study
from hte._input.encode import Dataset
from hte._input.formula.roles import Roles
from hte._input.frames import tables
from hte._input.frames.tables import Table
from hte._input.rows import Frame
from hte._input.sample import Sample
from hte._options import DISTRIBUTIONAL
from hte._report import methods, words
from hte._report.methods import Citations
from hte._report.record import Context, Estimate, Fact, Record, Test, Wording

_NO_DISTRIBUTION = (
    "parallel trends tells the mean that the treated would have had without treatment, but not "
    "their distribution"
)
_BOTH_REFUSE = {
    "instrument": "instrument=. For the effect of the offer, make the instrument the treatment",
    "exposure": "an exposure, since its comparison must be untouched by treatment. Leave it out. "
    "If both names after || are clusters, keep only the coarser one, as in || district",
    "overlap": 'target="overlap", since parallel trends gives the effect on the treated. Leave '
    "it out",
    "order": f"order=, since {_NO_DISTRIBUTION}. Leave it out",
}
_PANELS_REFUSE = {
    "cross_sections": "cross_sections= too. Keep panel= if the same units are seen in every "
    "period, and cross_sections= if other people are",
    "counts": "counts=, since each row is one unit in one period. To count a unit by its size, "
    "pass weights=. If the rows count people, pass cross_sections= in place of panel=",
    "dask": "a Dask DataFrame, since it follows each unit across the rows. Pass data.compute()",
    "propensity": "propensity=, since each cohort has its own. Leave it out",
    "event": "Surv(), since a censored time has no change over periods. Keep one row a unit, "
    "and leave panel= out",
}
_SECTIONS_REFUSE = {
    "dask": "a Dask DataFrame, since it must first see every group's periods. Pass data.compute()",
    "propensity": "propensity=, since the group and the period say who is treated. Leave it out",
    "trim": "trim=, since no row has an inverse weight. Leave it out, or filter the rows",
    "strata": "strata=, since it already has an effect for each group and period. Leave it out; "
    "to compare within regions, run each by itself and hte.compare() the results",
    "event": "Surv(), since censoring would differ from period to period. Use an outcome that is "
    "seen in every row, such as I(time > t) for a time t to which all were followed",
}
_TIMING = "Subgroups that adopted at different times could differ for that reason alone."
_COMPARED = (
    "The effects{whose} assume parallel trends: without treatment, the treated would have changed "
    "as comparable untreated ones did."
)
MOST_COHORTS = 12  # that are listed one by one


def key_columns(panel: Any, cross_sections: Any) -> dict[str, tuple[str, ...]]:
    """The columns that ``panel=`` and ``cross_sections=`` name, as roles for the formula."""
    found = {}
    for design, keys in ((Panel, panel), (CrossSections, cross_sections)):
        if keys is None:
            continue
        named = isinstance(keys, list | tuple) and all(isinstance(name, str) for name in keys)
        if not (named and len(keys) == len(set(keys)) == 2):
            raise HTEError(
                f"{design.name}= takes the names of two columns, the {design.noun} and then the "
                f'period, as in {design.name}=("state", "year"). If a {design.noun} takes two '
                "columns to name, join them into one."
            )
        found[design.name] = tuple(map(str, keys))
    return found


def _refused_options(name: str, own: Mapping[str, str]) -> dict[str, str]:
    return {key: f"{name}= cannot take {why}." for key, why in {**own, **_BOTH_REFUSE}.items()}


def _refused_nulls(name: str) -> dict[str, str]:
    return {
        null: f'{name}= cannot test null="{null}": {_NO_DISTRIBUTION}. Test "nonnegative", '
        '"nonpositive" or "zero"; for one level of the outcome, write I(y > level).'
        for null in DISTRIBUTIONAL
    } | {
        "proportional": f'{name}= cannot test null="proportional", since it compares changes and '
        'not levels. For effects in percent, write the outcome as log(y) and test "constant".'
    }


class _OverTime(Design):
    """What the two share. The `name` is that of the option."""

    noun: str  # for what adopts the treatment

    def _keys(self, data: Any, dataset: Dataset, outcome: int, call: Call) -> Table:
        """The two columns that the option names."""
        if arms.kind(dataset.frames, call):
            raise HTEError(
                f"{self.name}= cannot take several arms or contrasts=, since its treatment is off "
                f"until it is on. Keep the {self.noun}s of one treatment and the untreated, in a "
                "call for each, and hte.compare() the results."
            )
        roles = dataset.frames[outcome].roles
        names = [roles.names.columns[key] for key in roles.keys]
        return tables.select_columns(data, dict(zip(names, names, strict=True))).items[0]

    def followups(self) -> Mapping[str, Callable[[Study], Any] | str]:
        return {
            "distribution": f'With {self.name}= there is no plot("distribution"): '
            f'{_NO_DISTRIBUTION}. Use "events", "effect" or "subgroups".'
        }

    def plots(self) -> Mapping[str, Callable[..., Any]]:
        return {"events": plot_events}

    def figures(self, record: Record) -> Iterator[tuple[str, str, str]]:
        yield "The effect over time", "events", ""

    def _trends(self, record: Record) -> Iterator[str]:
        """The end of the paragraph on methods."""
        given = " given the covariates," * bool(record.context.covariates)
        yield f"The estimate is causal under parallel trends,{given} if nobody responds early."
        if record.context.design_facts.get("pretrends"):
            yield "The periods before adoption were tested for a gap in the trends."

    def checks(self, record: Record) -> Iterator[tuple[str, Test]]:
        if test := record.context.design_facts.get("pretrends"):
            yield "Did trends differ before adoption?", Test(**test)

    def effect_facts(self, record: Record) -> Iterator[Fact]:
        """Formats 1 to 3 have the placebo in place of the test of earlier trends."""
        facts, alpha = record.context.design_facts, record.context.alpha
        if "pretrends" not in facts and (placebo := facts["placebo"]):
            found = record.with_interval(Estimate(*placebo["estimate"]))
            pvalue = words.pvalue_clause(placebo["pvalue"], alpha)
            yield Fact("Placebo", f"{found} in the period before adoption; {pvalue}")

    def _schedule_facts(self, record: Record, label: str) -> Iterator[Fact]:
        context, facts = record.context, record.context.design_facts
        yield from dropped_facts(record)
        unit, period = (context.label(facts[key]) for key in ("unit", "period"))
        span = "{:,} periods, {} to {}".format(facts["periods"], *facts["span"])
        yield Fact(label, f"{unit} by {period} ({span})")
        yield self._cohorts(period, facts["cohorts"])
        test = facts.get("pretrends", facts["placebo"])
        tested = words.pvalue_clause(test["pvalue"], context.alpha) if test else "not tested"
        yield Fact("Earlier trends", tested, only_in="comparison")

    def _cohorts(self, period: str, cohorts: list[tuple[str, int]]) -> Fact:
        (first, size), *rest = cohorts
        if not rest:
            return Fact("Cohorts", f"first treated at {period} = {first}", counted(size, self.noun))
        if len(cohorts) > MOST_COHORTS:
            sizes = sorted({size for _, size in cohorts})
            each = f"{sizes[0]:,} to " * (len(sizes) > 1) + counted(sizes[-1], self.noun)
            span = f"from {first} to {rest[-1][0]}"
            return Fact("Cohorts", f"{len(cohorts):,}, first treated {span}, of {each} each")
        listed = [f"{first} ({counted(size, self.noun)})", *(f"{at} ({n:,})" for at, n in rest)]
        return Fact("Cohorts", f"first treated in {words.joined(listed)}")

    def _units(self, facts: dict[str, Any]) -> str:
        treated, untreated = sum(size for _, size in facts["cohorts"]), facts["untreated"]
        kind = "not yet treated" if facts["adopt_later"] else "never treated"
        return f"{treated + untreated:,} {self.noun}s: {treated:,} treated, {untreated:,} {kind}"

    def _assumption(self, context: Context, others: str) -> str:
        names, facts = context.names, context.design_facts
        alike = ["covariates"] * bool(context.covariates) + ["stratum"] * ("strata" in names)
        same = f" with the same {' and '.join(alike)}" if alike else ""
        text = (
            "This assumes parallel trends: without treatment, the treated would have changed as "
            f"{others}{same} did, and nobody responds before being treated."
        )
        if not (test := facts.get("pretrends", facts["placebo"])):
            return f"{text} That could not be checked: {facts['no_placebo']}."
        if test["pvalue"] <= context.alpha:
            return f"{text} The periods before adoption speak against that."
        return f"{text} Earlier periods show no gap in the trends, which is no proof."


class Panel(_OverTime):
    """Units that are followed over periods, some of which adopt the treatment and keep it."""

    name, noun = "panel", "unit"
    refused_options, refused_nulls = _refused_options(name, _PANELS_REFUSE), _refused_nulls(name)

    def applies(self, roles: Roles) -> bool:
        return bool(roles.panel)

    def check(self, outcomes: Sequence[Roles], call: Call) -> None:
        """The unit and the period have no other role."""
        for roles in filter(self.applies, outcomes):
            restore = roles.names.restore
            for key in (key for key in roles.panel if key in roles.strata):
                raise HTEError(
                    f"strata= names {restore(key)!r}, but panel= already allows for the level of "
                    "each unit and each period. Leave it out; strata= is for groups of units with "
                    "trends of their own."
                )
            if roles.panel[0] in roles.names.used(" ".join(roles.factors)):
                raise HTEError(
                    f"The unit {restore(roles.panel[0])!r} is among the covariates, but panel= "
                    "already allows for each unit's level. Take it out of the formula."
                )

    def cases(self, data: Any, dataset: Dataset, outcome: int, call: Call) -> Cases:
        keys = self._keys(data, dataset, outcome, call)
        return {"": attempt(panel_case, self, keys, dataset.frames[outcome], call)}

    def advice(self, sample: Sample, data: Any, frame: Frame) -> Iterator[str]:
        return strata_advice(sample, data, frame)

    def worded(self, context: Context) -> Context:
        facts, outcome = context.design_facts, context.label(context.names["outcome"])
        staggered = len(facts["cohorts"]) > 1
        units = facts["untreated"] + sum(size for _, size in facts["cohorts"])
        span = "{} {} to {}".format(context.label(facts["period"]), *facts["span"])
        what = (
            "probability (0.01 is one percentage point)" if facts["binary"] else f"mean {outcome}"
        )
        logs = " For an effect in percent, write the outcome as log(y), y in its original units."
        reuse = "A control unit is counted once for each cohort that it is compared with."
        wording = Wording(
            differences=f"Effects are differences in differences in {what}: the change from the "
            "period before adoption to the mean of the periods since, treated minus untreated.",
            no_ratio=f"a panel compares changes in {outcome!r}, and a ratio of changes says "
            f'nothing. Use scale="difference".{"" if facts["binary"] else logs}',
            measure=f"the probability of {outcome}" * facts["binary"],
            rows="changes",
            sample=f"{units:,} units of {context.label(facts['unit'])} ({span})",
            means_label="Mean change",
            means="{treated} among the treated; {control} had they not been treated",
            mean="mean change",
            geometric_mean="growth factor",
            arm_heading="change (n)",
            arms_key="The arms show the treated units' {mean}, what it would have been without "
            "treatment, and their units.",
            counts_key=reuse * staggered,
            balance_key="The covariates are those of the period before adoption."
            + f" {reuse}" * staggered,
            arm_names=("adopts with a cohort", "is that cohort's control"),
            compared_means="mean changes",
            compared_aside=" (in a panel, of changes)",
            if_varies=_TIMING * staggered,  # each subgroup has its own mix of cohorts
            assumption=self._assumption(context, "untreated units"),
            brief_assumption="The effects assume parallel trends." + f" {reuse}" * staggered,
            compared_assumption=_COMPARED,
        )
        # The sample's strata include the cohorts, and its two values would be those of changes.
        return replace(context, wording=wording, n_strata=None, two_values=None)

    def sample_facts(self, record: Record) -> Iterator[Fact]:
        facts = record.context.design_facts
        reused = " and used for every cohort"
        yield Fact("Sample", self._units(facts) + reused * (record.n_control > facts["untreated"]))
        yield from self._schedule_facts(record, "Panel")

    def method(self, record: Record, cite: Citations) -> Iterator[str]:
        context, facts = record.context, record.context.design_facts
        controls = "were never treated"
        if facts["adopt_later"]:
            controls = "stayed untreated in the periods used"
        yield (
            "The average effect on the treated was estimated by a difference in differences "
            f"{cite(methods.STAGGERED)}. Each treated unit's change, from the period before its "
            f"adoption to the mean of the periods since, is compared with the same change in units "
            f"that {controls}."
        )
        if len(facts["cohorts"]) > 1:
            size = "total weights" if "weights" in context.names else "numbers of units"
            yield f"The cohorts of adoption count by their {size}."
        if context.covariates:
            yield (
                f"The comparison adjusts for {context.listed(context.covariates)}, measured "
                "before adoption, by regression and by weighting with a propensity score, so it is "
                f"doubly robust {cite(methods.AIPW)}."
            )
        if "strata" in context.names:
            strata = context.vocabulary.within(context.names["strata"])
            yield f"Units are compared within the strata of {strata}."
        yield from self._trends(record)


class CrossSections(_OverTime):
    """Groups that are followed over periods, with other people seen in each."""

    name, noun = "cross_sections", "group"
    refused_options, refused_nulls = _refused_options(name, _SECTIONS_REFUSE), _refused_nulls(name)

    def applies(self, roles: Roles) -> bool:
        return bool(roles.cross_sections)

    def check(self, outcomes: Sequence[Roles], call: Call) -> None:
        for roles in filter(self.applies, outcomes):
            covariates = roles.names.used(" ".join(roles.factors))
            for noun, key in zip(("group", "period"), roles.cross_sections, strict=True):
                if key in covariates:
                    raise HTEError(
                        f"The {noun} {roles.names.restore(key)!r} is among the covariates, but "
                        f"cross_sections= already allows for each {noun}'s level. Take it out of "
                        "the formula. events() and cohorts() give the effect over time."
                    )

    def cases(self, data: Any, dataset: Dataset, outcome: int, call: Call) -> Cases:
        frame, keys = dataset.frames[outcome], self._keys(data, dataset, outcome, call)

        def case() -> Case:
            found = Sections(frame, keys, call.missing)
            (pair,) = arms.contrasts(dataset.frames, call, None).values()
            sample = dataset.sample(outcome, *arms.present(frame, pair), build=found.sample)
            review = partial(over_time, found.schedule, found.labels)
            options = replace(call.options, target="treated")
            return Case(self, sample, options, found.facts, found.warnings, None, review)

        return {"": attempt(case)}

    def followups(self) -> Mapping[str, Callable[[Study], Any] | str]:
        return {
            **super().followups(),
            "overlap": 'With cross_sections= there is no plot("overlap"), since the group and the '
            'period say who is treated. Use "events".',
        }

    def worded(self, context: Context) -> Context:
        usual = super().worded(context).wording
        what = f"mean {context.label(context.names['outcome'])}"
        what = "probability (0.01 is one percentage point)" if context.binary else what
        wording = replace(
            usual,
            differences=f"Effects are differences in differences in {what}: the treated groups' "
            "change from before adoption to after, less the untreated groups'.",
            means="{treated} among the treated; {control} had they not been treated",
            arm_headings=("Treated", "Untreated"),
            balance_key="A group's rows count as untreated until it adopts.",
            arms_key="The arms show the treated rows' {mean}, what it would have been without "
            "treatment, and their rows.",
            if_varies=_TIMING * (len(context.design_facts["cohorts"]) > 1),
            assumption=self._assumption(context, "people in untreated groups"),
            brief_assumption="The effects assume parallel trends.",
            compared_assumption=_COMPARED,
        )
        return replace(context, wording=wording)

    def sample_facts(self, record: Record) -> Iterator[Fact]:
        rows = f"{record.nobs:,} rows ({record.n_treated:,} treated)"
        yield Fact("Sample", f"{rows} in {self._units(record.context.design_facts)}")
        yield from self._schedule_facts(record, "Cross-sections")

    def method(self, record: Record, cite: Citations) -> Iterator[str]:
        context, facts = record.context, record.context.design_facts
        terms = context.covariates and f", and on {context.listed(context.covariates)}"
        yield (
            "The average effect on the treated was estimated by a difference in differences in "
            f"repeated cross-sections, by imputation {cite(methods.IMPUTATION)}. Among the "
            f"untreated rows, the outcome was regressed on a level for each "
            f"{context.label(facts['unit'])} and each {context.label(facts['period'])}"
            f"{terms or ''}. The effect is the treated rows' mean excess over what that predicts."
        )
        if context.covariates:
            yield methods.flexible(cite)
        yield from self._trends(record)
