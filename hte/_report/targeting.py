"""A ranking by predicted effect: its groups as a table, a verdict, and two pictures."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import Dropped, check_choice, counted
from hte._report import words
from hte._report.formats import Document, Table
from hte._report.plots import style
from hte._report.record import Context, Estimate
from hte._report.summary import LEADING, star_key

MOST_MEANS = 8  # rows of the table
_MEAN_OF = {"number": "Mean of ", "date": "Mean of ", "share": "Share with "}


@dataclass(frozen=True, eq=False)
class TargetingRecord:
    """What the report reads of a `Targeting`, which documents the tables and the estimates."""

    context: Context
    cost: float
    learner: str | None  # the name of the user's
    found: dict[str, Any]  # the counts of rows and folds, and the groups' members
    groups: pd.DataFrame
    difference: Estimate
    gain: Estimate
    gains: pd.DataFrame
    curve: pd.DataFrame

    def number(self, value: float) -> str:
        """An effect, with the digits of the most precise group's."""
        return words.like(value, self.groups.iloc[:, 3].min())


def targeting_document(targeting: TargetingRecord) -> Document:
    """Whether the ranking and the rule are worth anything, then a column for each group."""
    found, context = targeting.found, targeting.context
    groups = list(targeting.groups.iloc[:, :6].itertuples())
    level, members = context.level, sorted(found["members"], key=lambda m: -round(abs(m["gap"]), 9))
    names = [_member(context, each) for each in members]

    def cells(name: str) -> list[str]:
        return [targeting.number(getattr(row, name)) for row in groups]

    rows = [
        ["Rows", *(f"{row.nobs:,}" for row in groups)],
        ["Effect", *cells("estimate")],
        ["Standard error", *cells("std_error")],
        [f"{level} interval, from", *cells("conf_low")],
        [f"{level} interval, to", *cells("conf_high")],
    ]
    for name, each in zip(names, members[:MOST_MEANS], strict=False):
        rows.append([_MEAN_OF[each["kind"]] + name, *_means(each)])
    asked = [
        "Is the ranking better than chance?",
        words.pvalue_cell(found["pvalue"], context.alpha),
    ]
    return Document(
        title=f"Targeting by the predicted {context.effect_name}",
        cautions=[note.text for note in context.warnings if note.code in LEADING],
        answer=[f"{_ranking(targeting)} {_rule(targeting)}"],
        tables=[
            Table(["Question", "p-value"], [asked], 1),
            Table(["Group, by predicted effect", *_group_labels(len(groups))], rows, len(groups)),
        ],
        facts=list(_facts(targeting)),
        key=[
            star_key(context.alpha),
            "The p-value is one-sided. The gain is that of the rules judged, not of the best rule.",
        ],
        notes=list(_notes(targeting, names[MOST_MEANS:])),
    )


def _member(context: Context, member: Mapping[str, Any]) -> str:
    """A covariate, or one of its levels."""
    if "condition" in member:
        return context.group([member["condition"]])
    return context.label(member["name"])


def _group_labels(count: int) -> list[str]:
    return ["1 (lowest)", *map(str, range(2, count)), f"{count} (highest)"]


def _means(member: Mapping[str, Any]) -> Iterator[str]:
    for mean in member["means"]:
        if math.isnan(mean):
            yield "n/a"
        elif member["kind"] == "date":
            yield str(np.datetime64(round(mean), "D"))
        else:
            yield words.like(mean, member["sd"], 2)


def _facts(targeting: TargetingRecord) -> Iterator[tuple[str, str]]:
    found, context = targeting.found, targeting.context
    names, (judged, folds), (sampled, rows) = context.names, found["folds"], found["rows"]
    if context.wording.has_arms:
        treated, control = (context.group([(names["treatment"], "=", at)]) for at in context.labels)
        yield "Arms", f"{treated} against {control}"
    learner = f", by {targeting.learner}" if targeting.learner else ""
    yield "Predicted from", context.listed(context.compared) + learner
    for role, label in {"strata": "Strata", "cluster": "Clusters", "weights": "Weights"}.items():
        yield from [(label, context.vocabulary.within(names[role]))] if role in names else []
    if sampled < rows:
        yield "Sample", f"{sampled:,} drawn at random from the Dask input's {rows:,} rows"
    counts = f"{sum(found['nobs']):,} of {sampled:,} {context.wording.rows}"
    how = f"{judged} of {folds} folds, each predicted from the folds before it"
    if splits := found.get("splits"):  # a stored one may have had a single order
        how = f"{folds} folds in every order, from {counted(splits, 'split')}"
    yield "Judged on", f"{counts}: {how} (seed {context.seed})"
    lone = [Dropped(found["unmatched"], "of a kind seen in one arm only")] * bool(
        found["unmatched"]
    )
    if lost := [*context.lost, *lone]:
        yield "Dropped", words.dropped(lost)


def _ranking(targeting: TargetingRecord) -> str:
    alpha = targeting.context.alpha
    gap = words.with_interval(targeting.difference, alpha, targeting.number)
    gap = f"the effect in the group ranked highest, less that in the lowest, is {gap}."
    if targeting.found["pvalue"] <= alpha:
        return f"Ranking by predicted effect does better than chance: {gap}"
    return (
        f"The data do not show that ranking by predicted effect does better than chance: {gap} So "
        "the groups may differ only by noise."
    )


def _rule(targeting: TargetingRecord) -> str:
    context, gain, share = targeting.context, targeting.gain, targeting.found["share_treated"]
    cost, alpha = targeting.cost, context.alpha
    move = "fall" if context.better == "lower" else "rise"
    amount = f" of more than {words.level(cost)}" if cost else ""
    part = {0.0: "none", 1.0: "all"}.get(share) or (
        "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"
    )
    rows = {
        "treated": "treated held-out rows",
        "overlap": "held-out rows that could be in either arm",
    }.get(context.target, "held-out rows")
    rule = f"A rule that treats those with a predicted {move}{amount} picks {part} of the {rows}."
    rival, other = targeting.gains.sort_values("estimate", kind="stable")["over"]
    if gain.estimate == gain.std_error == 0:
        return f"{rule} So it gains nothing over treating {rival}."
    net = ", net of the cost," * bool(cost)
    size = (
        f"Its gain is {words.with_interval(gain, alpha)} a person{net} "
        f"over treating {rival}, which here does better than treating {other}."
    )
    if gain.conf_low > 0:
        return f"{rule} {size} So it beats both."
    if gain.conf_high < 0:
        return f"{rule} {size} So it does worse than one of them."
    return f"{rule} {size} So it is not shown to beat both."


def _notes(targeting: TargetingRecord, hidden: list[str]) -> Iterator[str]:
    found, context = targeting.found, targeting.context
    yield context.wording.differences
    if context.better is None:
        yield 'A higher outcome was taken to be better. If it is not, rerun with better="lower".'
    if hidden:
        yield (
            f"The means shown differ most between the outer groups; .groups also has "
            f"{words.few(hidden)}."
        )
    if found["distinct"] < len(found["nobs"]):
        ties = "Tied rows count in part in each group that they span"
        ties = ties if "splits" in found else "Ties were split at random"
        yield f"The predictions take fewer values than there are groups. {ties}."
    if context.wording.brief_assumption:
        yield context.wording.brief_assumption
    elif context.observational:
        yield "Treatment follows the covariates, so confounding could produce the same ranking."
    if context.exposure:
        yield (
            f"Effects are at the {context.label(context.exposure)} that each row had. A rule would "
            "change who is exposed, and the gain leaves those spillovers out."
        )
    yield from (note.text for note in context.warnings if note.code not in LEADING)


def draw_targeting(targeting: TargetingRecord, kind: str | None, ax: Any) -> Any:
    """The groups' effects, the gain against the share treated, or both side by side."""
    check_choice("kind", kind, (None, "groups", "gain"))
    axes = style.new_axes(ax, wide=False)
    if kind or ax is not None:
        plot = _plot_gain if kind == "gain" else _plot_groups
        return style.keep_in_figure(plot(targeting, axes(style.HEIGHT)))
    import matplotlib.pyplot as plt

    pair = plt.subplots(1, 2, figsize=(10, style.HEIGHT), layout="constrained")[1]
    left, right = pair
    for each in pair:
        each.spines[["top", "right"]].set_visible(False)
    _plot_gain(targeting, right)
    return _plot_groups(targeting, left)


def _plot_groups(targeting: TargetingRecord, ax: Any) -> Any:
    table = targeting.groups
    label = f"estimate and {targeting.context.level} interval{style.gaps(table['conf_low'])}"
    margins = table["conf_high"] - table["estimate"]
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.errorbar(
        table["group"], table["estimate"], margins, fmt="o", color=style.colour(), label=label
    )
    labels = [each.replace(" ", "\n") for each in _group_labels(len(table))]
    ax.set_xticks(table["group"], labels)
    ax.set_xlim(0.5, len(table) + 0.5)
    title = "Effects in rows that the prediction never saw"
    ylabel = style.effect_label(targeting.context)
    return style.finish(ax, title, "Group, by predicted effect", ylabel)


def _plot_gain(targeting: TargetingRecord, ax: Any) -> Any:
    from matplotlib.ticker import PercentFormatter

    curve, context = targeting.curve, targeting.context
    share, gain, low, high = (
        np.append(0, curve[name]) for name in ("share", "estimate", "conf_low", "conf_high")
    )
    band = f"{targeting.context.level} interval at each share{style.gaps(low)}"
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(share, gain, color=style.colour(), label="best predicted first")
    ax.fill_between(share, low, high, color=style.colour(), alpha=0.15, linewidth=0, label=band)
    ax.plot([0, 1], [0, gain[-1]], color=style.GREY, linestyle="--", label="at random")
    rule = targeting.found["share_treated"], targeting.gains["estimate"][0]
    ax.plot(*rule, "D", color=style.colour(1), label="the rule", clip_on=False)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlim(0, 1)
    cost = f", less a cost of {words.level(targeting.cost)}" * bool(targeting.cost)
    move = "Fall" if context.better == "lower" else "Rise"
    title = f"The gain over treating nobody{cost}"
    return style.finish(ax, title, "Share treated", f"{move} in {context.outcome}, a person")
