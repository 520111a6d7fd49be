"""The words of a difference in differences."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hte._errors import counted
from hte._report import words

if TYPE_CHECKING:
    from hte._result.result import Result

Context = Mapping[str, Any]
MOST_COHORTS = 12  # that are listed one by one


def panel_of(context: Context) -> dict[str, Any] | None:
    """What the panel's design recorded; None for any other result."""
    return context["design"].get("panel")


def panel_design(result: Result) -> Iterator[tuple[str, str]]:
    panel = result._context["design"]["panel"]
    span = "{} to {}".format(*panel["span"])
    yield "Panel", f"{panel['unit']} by {panel['period']} ({panel['periods']:,} periods, {span})"
    yield "Cohorts", _cohorts(panel["cohorts"])
    yield "Sample", panel_units(result)


def _cohorts(cohorts: list[tuple[str, int]]) -> str:
    (first, size), *rest = cohorts
    if len(cohorts) > MOST_COHORTS:
        sizes = sorted({size for _, size in cohorts})
        each = f"{sizes[0]:,} to " * (len(sizes) > 1) + counted(sizes[-1], "unit")
        return f"{len(cohorts):,}, first treated from {first} to {rest[-1][0]}, of {each} each"
    listed = [f"{first} ({counted(size, 'unit')})", *(f"{at} ({n:,})" for at, n in rest)]
    return f"first treated in {words.joined(listed)}"


def panel_units(result: Result) -> str:
    panel = result._context["design"]["panel"]
    treated, untreated = result.n_treated, panel["untreated"]
    kind = "not yet treated" if panel["adopt_later"] else "never treated"
    text = f"{treated + untreated:,} units: {treated:,} treated, {untreated:,} {kind}"
    if result.n_control > untreated:
        text += f" (reused across the cohorts, in {result.n_control:,} control changes)"
    return text


def panel_reuse(context: Context) -> str:
    """The key to a table's counts; empty where they are plain."""
    panel = panel_of(context)
    if not panel or len(panel["cohorts"]) == 1:
        return ""
    return "A control unit is counted once for each cohort that it is compared with."


def panel_sample(result: Result) -> str:
    """For the key of a table that stands alone."""
    panel = result._context["design"]["panel"]
    panel_units = result.n_treated + panel["untreated"]
    return "{:,} units of {} ({} {} to {})".format(
        panel_units, panel["unit"], panel["period"], *panel["span"]
    )


def panel_caution(context: Context) -> str:
    return (
        f"The effects assume parallel trends. {panel_reuse(context)}" if panel_of(context) else ""
    )


def panel_means(treated: str, control: str) -> tuple[str, str]:
    return "Mean change", f"{treated} among the treated; {control} had they not been treated"


def panel_placebo(result: Result) -> tuple[str, str]:
    context, found = result._context, result.placebo
    if found is None:
        return "Placebo", f"none: {context['design']['panel']['no_placebo']}"
    stored, alpha = context["design"]["panel"]["placebo"], context["alpha"]
    pvalue, error = words.pvalue(stored["pvalue"], alpha), found.std_error
    interval = f"{words.percent(1 - alpha)} interval {words.span(found, error)}"
    pvalue = pvalue.replace("<", "< ") if "<" in pvalue else f"= {pvalue}"
    some = f", for {stored['treated']:,} of the treated" * (stored["treated"] < result.n_treated)
    estimate = words.like(found.estimate, error)
    return "Placebo", f"{estimate} ({interval}; p {pvalue}) in the period before adoption{some}"


def panel_differences(context: Context) -> str:
    binary = context["design"]["panel"]["binary"]
    what = "probability (0.01 is one percentage point)"
    what = what if binary else f"mean {context['names']['outcome']}"
    return (
        f"Effects are differences in differences in {what}: the change from the period before "
        "adoption to the mean of the periods since, treated minus untreated."
    )


def panel_timing(context: Context) -> list[str]:
    """After `constant` rejects: a subgroup's effect is averaged over its own mix of cohorts."""
    panel = panel_of(context)
    if not panel or len(panel["cohorts"]) == 1:
        return []
    return ["Subgroups that adopted at different times could differ for that reason alone."]


def panel_assumption(result: Result) -> str:
    context = result._context
    names, stored = context["names"], context["design"]["panel"]["placebo"]
    alike = ["covariates"] * bool(context["covariates"]) + ["stratum"] * ("strata" in names)
    same = f" with the same {' and '.join(alike)} before adoption" if alike else ""
    text = (
        f"All this assumes parallel trends: without treatment, each cohort's mean "
        f"{names['outcome']} would have changed as it did in the untreated units{same}. No unit "
        "may respond before it is treated."
    )
    if not stored:
        return text
    if stored["pvalue"] <= context["alpha"]:
        return f"{text} The placebo speaks against that."
    return f"{text} The placebo finds no gap in the trends, which does not show that there is none."
