"""The table of subgroups: which rows were asked for, which could not be given, and their cells.

The DataFrame, the printed table and the forest plot are all made from `subgroup_table`.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hte import _limits
from hte._errors import DataError, HTEError, check_choice, listed, nearest
from hte._estimates import subgroups
from hte._options import by_terms
from hte._report import words
from hte._report.labels import EVERYONE
from hte._report.record import Context, Record, not_stored

# For the text and the plots: the group's conditions; its label for readers, whole and as a heading
# with a level under it; the treated and the control events; the block of rows that is shown
# together; and why there is no ratio.
PRIVATE = ["conditions", "printed", "heading", "under_heading", "events", "block", "no_ratio"]
_COLUMNS = [
    *["subgroup", "nobs", "estimate", "std_error", "conf_low", "conf_high", "pvalue_zero"],
    *["pvalue_average", "variable", "level", "n_treated", "n_control", "mean_treated"],
    *["mean_control", "pvalue_interaction", *PRIVATE],
]
_NO_GROUPS = "it repeats another covariate, or hardly varies"
NO_RATIO = "no ratio"


class Choice(NamedTuple):
    """The arguments of `Result.subgroups`."""

    by: Any = None
    joint: bool = True
    scale: str = "difference"
    cuts: Any = None


def as_chosen(record: Record, choice: Choice) -> Record:
    """The record whose subgroups have the user's cut points, and whose ratios are of odds if that
    is the scale. Everything below takes that record."""
    check_choice("scale", choice.scale, ("difference", "ratio", "odds"))
    cuts, odds, context = _cut_points(record, choice), choice.scale == "odds", record.context
    if odds and (why := _without_ratios(record) if context.wording.no_ratio else ""):
        raise DataError(f'Cannot give scale="odds": {why}')
    if odds and not context.binary:
        raise DataError(
            f'scale="odds" needs a 0/1 outcome, and {context.names["outcome"]!r} has other values. '
            'Use scale="ratio" or "difference".'
        )
    return (
        replace(record, followups=record.followups.varied(cuts, odds)) if cuts or odds else record
    )


def _cut_points(record: Record, choice: Choice) -> dict[str, list[Any]]:
    if choice.cuts is None:
        return {}
    if not isinstance(choice.cuts, Mapping):
        raise HTEError(
            'cuts= takes a dict from a variable to its cut points, such as {"age": [40, 65]}; got '
            f"{choice.cuts!r:.60}."
        )
    cuts = {
        compared_variable(record.context, name, "cuts="): as_list(points, f"cuts= for {name!r}")
        for name, points in choice.cuts.items()
    }
    if choice.by is not None and (unused := cuts.keys() - set(_variables(record, choice.by) or ())):
        raise HTEError(f"cuts= names {listed(unused)}, which by= leaves out. Add it to by=.")
    return cuts


def compared_variable(context: Context, name: Any, option: str) -> str:
    """The variable that the user means, among those that effects are compared over."""
    choices = context.subgroup_variables
    if found := next(_spelt(str(name), dict.fromkeys(choices)), None):
        return found
    offered = (
        f"one of {listed(choices, 12)}" if choices else "a covariate, and this result has none"
    )
    raise HTEError(f"{option} must name {offered}; got {name!r}.{nearest(str(name), choices)}")


def as_list(values: Any, option: str) -> list[Any]:
    found = list(values) if pd.api.types.is_list_like(values) else [values]
    if not 0 < len(found) <= _limits.LEVELS:
        raise HTEError(f"{option} needs at least one value, and at most {_limits.LEVELS}.")
    return found


def check_unused(option: str, asked: str, **given: Any) -> None:
    """Another table or plot would ignore the subgroups' choices."""
    defaults = Choice()._asdict()
    for name, value in given.items():
        if asked != "subgroups" and not np.array_equal(value, defaults[name]):
            raise HTEError(f'{name}= is for {option}="subgroups"; leave it out for {asked!r}.')


def subgroup_table(
    record: Record,
    by: Any = None,
    joint: bool = True,
    scale: str = "difference",
    rows: Sequence[int] | None = None,
) -> pd.DataFrame:
    """The public columns and those in PRIVATE. `rows` picks whole blocks of the full table."""
    check_choice("joint", joint, (True, False))
    tests, found = _on_scale(record, scale), record.followups.get("subgroups")
    if "own" not in found:  # only the finished table was stored
        if by is not None or not joint or scale != "difference":
            raise not_stored('what by=, joint=False and scale="ratio" need')
        whole = pd.DataFrame(found)
        return whole if rows is None else whole.iloc[rows]
    rows = _rows(record, by) if rows is None else rows
    blocks = tests["block"]
    every = found | {"block": blocks} | _labels(record.context, found)
    if "interaction" in tests:
        every["pvalue_interaction"] = tests["interaction"]
        every["events"] = found["events"][1:]
    if "no_ratio" in tests:
        every["no_ratio"] = tests["no_ratio"][1:]
    picked: dict[str, Any]
    picked = {name: [every[name][row] for row in rows] for name in _COLUMNS if name in every}
    picked |= subgroups.columns(tests, blocks, rows, joint, record.context.alpha)
    frame = pd.DataFrame({name: picked[name] for name in _COLUMNS if name in picked})
    if found["variable"] == [""]:  # everyone is the only row
        frame["pvalue_average"] = frame["pvalue_average"].where(frame["estimate"].isna(), 1.0)
    return frame if scale == "difference" else _as_ratios(record, frame)


def _labels(context: Context, found: dict[str, Any]) -> dict[str, list[Any]]:
    """Each group in the user's words. An older result has no labels, and kept no conditions."""
    if "conditions" not in found:
        named = {"heading": found["variable"], "under_heading": found["level"]}
        return named | {"conditions": [[(label, "", "")] for label in found["printed"]]}
    groups, vocabulary = found["conditions"], context.vocabulary
    return {
        "printed": [vocabulary.group(each) for each in groups],
        "heading": [" and ".join(context.label(name) for name, *_ in each) for each in groups],
        "under_heading": [vocabulary.group(each, named=False) for each in groups],
    }


def _rows(record: Record, by: Any) -> list[int]:
    found, variables = record.followups.get("subgroups"), _variables(record, by)
    for name in variables or []:
        if name not in found["set"]:
            why = " or ".join(_reasons(record, [name], pairs=False))
            raise DataError(f"Cannot give subgroups by {name!r}: {why}. {_offered(found)}")
    return [row for row, name in enumerate(found["set"]) if variables is None or name in variables]


def _on_scale(record: Record, scale: str) -> dict[str, Any]:
    """The stored tests. On the ratio scale they are of logarithms, as a logged outcome's are."""
    if scale == "difference" or record.context.logarithm:
        return record.followups.get("subgroups")
    if why := _without_ratios(record):
        raise DataError(f'Cannot give scale="ratio": {why}')
    record.followups.available(["subgroups", "subgroup ratios"])  # in the same pass
    return record.followups.get("subgroup ratios")


def _without_ratios(record: Record) -> str:
    """Why ratios of this outcome's means say nothing, and what to do; or nothing."""
    context, outcome = record.context, record.context.names["outcome"]
    if "means" not in record.followups:  # so nothing was stored to tell by
        return ""
    if context.is_logged:
        return (
            f"a ratio for {outcome!r} would depend on the units inside the logarithm. Write the "
            'outcome as a plain log(y) or as y, or use scale="difference".'
        )
    if context.wording.no_ratio:
        return context.wording.no_ratio
    if not context.never_negative:
        return (
            f"the outcome {outcome!r} is sometimes negative, or is a scale of labels, so a ratio "
            'of its means says nothing. Use scale="difference".'
        )
    return ""


def _as_ratios(record: Record, logs: pd.DataFrame) -> pd.DataFrame:
    """From logarithms. For a logged outcome, the means become geometric means."""
    log = record.context.logarithm
    unit = math.log(log.base) if log else 1.0
    names = ["estimate", "conf_low", "conf_high"]
    names += ["mean_treated", "mean_control"] if log and "mean_treated" in logs else []
    with np.errstate(over="ignore"):
        ratios = logs.assign(**np.exp(unit * logs[names]))
    return ratios.assign(std_error=ratios["estimate"] * unit * logs["std_error"])


def subgroups_left_out(record: Record, by: Any = None, pairs: bool = True) -> dict[str, list[str]]:
    """For each reason, the subgroups that the table lacks; a variable's own come first."""
    if "own" not in record.followups.get("subgroups"):
        return {}
    return _reasons(record, _variables(record, by), pairs and by is None)


def _reasons(record: Record, variables: list[str] | None, pairs: bool) -> dict[str, list[str]]:
    context, found = record.context, record.followups.get("subgroups")
    compared = context.subgroup_variables
    variables = compared if variables is None else variables
    reasons: dict[str, list[str]] = {}
    seen = set(found["set"])
    for k, (names, label, why) in enumerate(found.get("left_out", [])):
        if "left_out_conditions" in found:
            label = context.group(found["left_out_conditions"][k])
        if pairs if len(names) > 1 else names[0] in variables:
            reasons.setdefault(why, []).append(label)
            seen |= set(names) if len(names) == 1 else set()
    for name in variables:
        if name not in seen:
            why = _NO_GROUPS + ", or its groups are too small" * ("left_out" not in found)
            if name in context.absorbed:
                why = context.absorption
            elif name not in compared:
                why = "it was only adjusted for; add it to the by= of hte_test"
            reasons.setdefault(why, []).append(context.label(name))
    return reasons


def _offered(found: dict[str, Any]) -> str:
    names = [name for name in dict.fromkeys(found["set"]) if name]
    return f"There are subgroups of {listed(names, 12)}." if names else "There are no subgroups."


def _variables(record: Record, by: Any) -> list[str] | None:
    """The variables that `by` names, each as itself or by a term of the formula."""
    if by is None:
        return None
    found, terms = record.followups.get("subgroups"), record.context.variables_of
    names = [v for variables in terms.values() for v in variables]
    names += filter(None, [record.context.exposure])
    meanings = terms | {name: [name] for name in names}
    pieces, variables = (by_terms(by) or "").split("+"), []
    while pieces:
        # A name may itself hold a plus sign, so the longest run of pieces that is one is taken.
        runs = ("+".join(pieces[:n]) for n in range(len(pieces), 0, -1))
        match = next((name for run in runs for name in _spelt(run, meanings)), None)
        if match is None:
            name = pieces[0].strip().strip("`")
            raise HTEError(
                f"Cannot give subgroups by {name!r}, {_unknown(name, names)}. {_offered(found)}"
                + nearest(name, names)
            )
        variables += meanings[match]
        pieces = pieces[1 + match.count("+") :]
    return variables


def _spelt(text: str, names: dict[str, Any]) -> Iterator[str]:
    """The names that `text` may be, the most exact first. Spaces matter only within a word."""

    def bare(name: str) -> str:
        return re.sub(r"\s+(?!\w)|(?<![\w\s])\s+", "", name.replace("`", "").strip())

    for exact in (text, text.strip(), text.strip().replace("`", "")):
        yield from (name for name in names if exact in (name, name.replace("`", "")))
    yield from (name for name in names if bare(name) == bare(text))


def _unknown(column: str, variables: list[str]) -> str:
    within = [v for v in variables if re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.(])", v)]
    if column and within:
        return f"which the formula has only within {listed(dict.fromkeys(within))}; ask for that"
    return "which is not a covariate"


# The table in words.


def no_ratio(table: pd.DataFrame) -> str:
    """Which rows have no ratio, and why."""
    if "no_ratio" not in table:
        return ""
    lacking = table[table["no_ratio"] != ""].groupby("no_ratio", sort=False)["printed"]
    quoted = {why: [f'"{label}"' for label in labels] for why, labels in lacking}
    return " ".join(f"No ratio for {words.few(each)} ({why})." for why, each in quoted.items())


class SubgroupCells:
    """Everyone, and then some rows of the table of subgroups, as a table or a plot prints them.

    The table of an old stored result lacks some columns, and what rests on them is left out.
    """

    def __init__(self, record: Record, table: pd.DataFrame, choice: Choice) -> None:
        self._record, self._context, self._joint = record, record.context, choice.joint
        self.ratios, self._odds = choice.scale != "difference", choice.scale == "odds"
        self._log = record.context.logarithm if self.ratios else None
        self._wording = self._context.wording
        self._binary = self._context.binary
        # With an instrument the means are the compliers', whose events cannot be counted.
        self._events = self._binary and "instrument" not in self._context.names
        self.tested = "pvalue_interaction" in table  # or else it has no means either
        everyone = {name: value for name, value in self._everyone().items() if name in table}
        own = table[table["subgroup"] != EVERYONE].to_dict("records")
        if choice.by is not None:  # in the order asked
            asked = _variables(record, choice.by) or []
            own.sort(key=lambda row: asked.index(row["variable"]))
        self.table = pd.DataFrame([everyone, *own], columns=table.columns)
        if "variable" not in table:
            self.table["variable"] = self.table["printed"]
        # One error sets the digits of all the ratios: everyone's, as in the summary, if it has one.
        self._error = next(iter(self.table["std_error"].dropna()), math.nan)

    def _everyone(self) -> dict[str, Any]:
        record = self._record
        row: dict[str, Any] = {"printed": EVERYONE, "variable": "", "nobs": record.nobs}
        row |= {"no_ratio": ""}
        if self._wording.has_arms:
            row |= dict(zip(("n_treated", "n_control"), record.arm_rows, strict=True))
        if "average" in record and (self._log or not self.ratios):  # which tests this interval
            row["pvalue_zero"] = record["average"].pvalue
        if self.tested and self._wording.has_arms:
            means = [record.followups.get("means")[arm][0] for arm in ("treated", "control")]
            means = [self._log.base**mean for mean in means] if self._log else means
            row |= {"mean_treated": means[0], "mean_control": means[1]}
            row["events"] = record.followups.get("subgroups")["events"][0]
        if self._odds and (logs := record.followups.get("subgroup ratios").get("everyone")):
            odds = _as_ratios(record, pd.DataFrame([logs])).iloc[0]
            return row | odds.to_dict() | {"pvalue_zero": logs["pvalue"]}
        if not self._odds and (average := record.ratio if self.ratios else record.ate):
            return row | vars(average)
        why = record.followups.get("subgroup ratios")["no_ratio"][0]
        return row | {"no_ratio": why or "an arm's mean may be zero"}

    @property
    def measure(self) -> str:
        """What an estimate on the ratio scale is called."""
        if self._log:
            return f"ratio of geometric means of {self._log.of}"
        if self._odds:
            return "odds ratio"
        return "risk ratio" if self._binary else f"ratio of {self._wording.mean}s"

    @property
    def heading(self) -> str:
        if self.ratios and self._binary:
            return self.measure.capitalize()
        return "Ratio" if self.ratios else "Effect"

    @property
    def arm_unit(self) -> str:
        """What `arms` holds; nothing for bare counts."""
        if not (self.tested and self._wording.has_arms):
            return ""
        return "events/n" if self._events else self._wording.arm_heading if self.means() else ""

    def counts(self) -> dict[str, list[str]]:
        """Each arm's rows, under its events if it has any to count."""
        table = self.table
        if "n_treated" not in table or not self._wording.has_arms:
            return {"Rows": [f"{n:,}" for n in table["nobs"]]}
        columns = {}
        for place, arm in enumerate(("treated", "control")):
            cells = [f"{n:,}" for n in table[f"n_{arm}"]]
            if self.tested and self._events:
                cells = [f"{e[place]:,}/{n}" for e, n in zip(table["events"], cells, strict=True)]
            columns[self._wording.arm_headings[place]] = cells
        return columns

    def means(self) -> dict[str, list[str]]:
        """Each arm's means, where `counts` gives no events."""
        shown = self.tested and self._wording.has_arms and self._wording.means
        arms = ("treated", "control") if shown and not self._events else ()
        return {f"Mean {arm}": [*map(self._mean, self.table[f"mean_{arm}"])] for arm in arms}

    def arms(self) -> dict[str, list[str]]:
        """Both in one column for each arm."""
        columns = self.counts()
        for arm, means in zip(columns, self.means().values(), strict=False):
            columns[arm] = [f"{mean} ({n})" for mean, n in zip(means, columns[arm], strict=True)]
        return columns

    def _mean(self, mean: float) -> str:
        if not self._log:
            return self._record.number(mean)
        relative = self._record.ate.std_error * math.log(self._log.base)
        return words.like(mean, relative * self.table["mean_control"][0])

    def _number(self, value: float) -> str:
        return words.ratio(value, self._error) if self.ratios else self._record.number(value)

    def pvalues(self) -> list[float]:
        """Each row's test of no effect; NaN for a row that has no interval to go with it."""
        return self.table["pvalue_zero"].where(self.table["conf_low"].notna()).tolist()

    def estimates(self) -> list[tuple[str, str]]:
        """Each row's estimate and its interval."""
        cells = []
        for row in self.table.itertuples():
            if math.isnan(row.estimate):
                cells.append(("n/a", NO_RATIO if self.ratios else "not estimable"))
            elif math.isnan(row.conf_low):
                cells.append((self._number(row.estimate), words.WITHHELD))
            else:
                ends = map(self._number, (row.conf_low, row.conf_high))
                cells.append((self._number(row.estimate), " to ".join(ends)))
        return cells

    def interactions(self) -> dict[int, float]:
        """Each variable's p-value, by its first row."""
        if not self.tested:
            return {}
        return dict(self.table[1:].drop_duplicates("variable")["pvalue_interaction"].items())

    def about_effects(self) -> str:
        if not self.ratios:
            return self._context.wording.differences
        what = f"geometric means of {self._log.of}" if self._log else self._wording.ratio_of
        what = "the odds of the arms' adjusted risks" if self._odds else what
        doubt = " If that is a logarithm, they say nothing." * self._context.looks_logged
        return f"Effects are ratios of {what}, treated over control.{doubt}"

    def about_arms(self) -> str:
        if not self.tested:
            return (
                "An earlier version of hte stored this result: rerun hte_test for each arm's mean "
                "and the interaction p-values."
            )
        if not self.arm_unit:
            return ""
        if self._events:
            return (
                "Each arm shows its observed events over its rows; the estimates are adjusted, "
                "so they can differ from the crude ones."
            )
        mean = self._wording.geometric_mean if self._log else self._wording.mean
        among = self._context.whom and f" among {self._context.whom}"
        return self._wording.arms_key.format(mean=mean, among=among)

    def about_intervals(self) -> str:
        if self._joint:
            return "The subgroups' intervals hold jointly"
        return "The subgroups' intervals are not adjusted for each other"

    def about_interactions(self) -> str:
        if not (pvalues := self.interactions()):
            return ""
        shared = "ratio" if self.ratios else "effect"
        own = self._context.subgroup_variables
        whose = "a variable's" + " or pair's" * (not self.table["variable"][1:].isin(own).all())
        key = (
            f"An interaction p-value tests that {whose} groups share one {shared}; it is not "
            "adjusted for the other variables tested"
        )
        if any(map(math.isnan, pvalues.values())):
            key += ", and is n/a unless it can compare them all"
        return f"{key}."
