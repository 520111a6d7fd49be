"""The table of subgroups: which rows were asked for, which could not be given, and their cells.

The DataFrame, the printed table and the forest plot are all made from `subgroup_table`.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from hte._report import words
from hte._report.panel import panel_of
from hte._report.summary import arm_rows, differences, unit_noun, whom
from hte._report.survival import censoring, restricted_mean

if TYPE_CHECKING:
    from hte._result.result import Result

NO_RATIO = "no ratio"


class Choice(NamedTuple):
    """The arguments of `Result.subgroups`."""

    by: Any = None
    joint: bool = True
    scale: str = "difference"


def no_ratio(table: pd.DataFrame) -> str:
    """Which rows have no ratio, and why."""
    if "no_ratio" not in table:
        return ""
    lacking = table[table["no_ratio"] != ""].groupby("no_ratio", sort=False)["printed"]
    quoted = {why: [f'"{label}"' for label in labels] for why, labels in lacking}
    return " ".join(f"No ratio for {words.few(each)} ({why})." for why, each in quoted.items())


class Shown:
    """Everyone, and then some rows of the table of subgroups."""

    def __init__(self, result: Result, table: pd.DataFrame, choice: Choice) -> None:
        self._result, self._context, self._joint = result, result._context, choice.joint
        self.ratios = choice.scale == "ratio"
        self._log = result._logarithm() if self.ratios else None
        self._mean_name = "restricted mean" if censoring(self._context) else "mean"
        self._mean_name = "geometric mean" if self._log else self._mean_name
        self._panel = bool(panel_of(self._context))
        self._binary = self._context["two_values"] == [0, 1] and not self._panel
        # With an instrument the means are the compliers', whose events cannot be counted.
        self._events = self._binary and "instrument" not in self._context["names"]
        self.tested = "pvalue_interaction" in table  # formats 1 and 2 have no means either
        everyone = {name: value for name, value in self._everyone().items() if name in table}
        own = table[table["printed"] != "everyone"].to_dict("records")
        self.table = pd.DataFrame([everyone, *own], columns=table.columns)
        if "variable" not in table:  # format 1
            self.table["variable"] = self.table["printed"]
        errors = self.table["std_error"].fillna(math.inf)
        self._error = min(errors[0], errors[1:].median())  # sets the digits

    def _everyone(self) -> dict[str, Any]:
        result, (treated, control) = self._result, arm_rows(self._result)
        row: dict[str, Any] = {"printed": "everyone", "variable": "", "nobs": result.nobs}
        row |= {"n_treated": treated, "n_control": control, "no_ratio": ""}
        if self.tested:
            means = [result.mean_treated.estimate, result.mean_control.estimate]
            means = [self._log.base**mean for mean in means] if self._log else means
            row |= {"mean_treated": means[0], "mean_control": means[1]}
            row["events"] = result._followups.get("subgroups")["events"][0]
        if average := result.ratio if self.ratios else result.ate:
            return row | vars(average)
        why = result._followups.get("subgroup ratios")["no_ratio"][0]
        return row | {"no_ratio": why or "an arm's mean may be zero"}

    @property
    def measure(self) -> str:
        """What an estimate on the ratio scale is called."""
        of = f" of {self._log.of}" if self._log else ""
        return "risk ratio" if self._binary else f"ratio of {self._mean_name}s{of}"

    @property
    def heading(self) -> str:
        return "Effect" if not self.ratios else "Risk ratio" if self._binary else "Ratio"

    @property
    def arm_unit(self) -> str:
        """What `arms` holds; nothing for bare counts."""
        if not self.tested:
            return ""
        return "events/n" if self._events else "change (n)" if self._panel else "mean (n)"

    def counts(self) -> dict[str, list[str]]:
        """Each arm's rows, under its events if it has any to count."""
        table = self.table
        if "n_treated" not in table:  # format 1
            return {"Rows": [f"{n:,}" for n in table["nobs"]]}
        columns = {}
        for place, arm in enumerate(("treated", "control")):
            cells = [f"{n:,}" for n in table[f"n_{arm}"]]
            if self.tested and self._events:
                cells = [f"{e[place]:,}/{n}" for e, n in zip(table["events"], cells, strict=True)]
            columns[arm.capitalize()] = cells
        return columns

    def means(self) -> dict[str, list[str]]:
        """Each arm's means, where `counts` gives no events."""
        arms = ("treated", "control") if self.tested and not self._events else ()
        return {f"Mean {arm}": [*map(self._mean, self.table[f"mean_{arm}"])] for arm in arms}

    def arms(self) -> dict[str, list[str]]:
        """Both in one column for each arm."""
        columns = self.counts()
        for arm, means in zip(columns, self.means().values(), strict=False):
            columns[arm] = [f"{mean} ({n})" for mean, n in zip(means, columns[arm], strict=True)]
        return columns

    def _mean(self, mean: float) -> str:
        error = self._result.ate.std_error
        if self._log:
            error *= math.log(self._log.base) * self.table["mean_control"][0]
        return words.like(mean, error if self.ratios else self._error, 2)

    def _number(self, value: float) -> str:
        """A ratio has two decimals or more, and never reads as zero."""
        error = min(self._error, 0.1, 10 * value) if self.ratios else self._error
        return words.like(value, error, 2)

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
            return differences(self._context)
        what = "risks" if self._binary else f"mean {self._context['names']['outcome']}"
        if self._log:
            what = f"geometric means of {self._log.of}"
        elif censoring(self._context):
            what = restricted_mean(self._context)
        doubt = " If that is a logarithm, they say nothing." * self._context.get("looks_logged", 0)
        return f"Effects are ratios of {what}, treated over control.{doubt}"

    def about_arms(self) -> str:
        if not self.tested:
            return (
                "An earlier version of hte stored this result: rerun hte_test for each arm's mean "
                "and the interaction p-values."
            )
        if self._events:
            return (
                "Each arm shows its observed events over its rows; the estimates are adjusted, "
                "so they can differ from the crude ones."
            )
        if self._panel:
            change = "growth factor" if self._log else "mean change"
            return (
                f"The arms show their units, the treated units' {change}, and what it would have "
                "been without treatment."
            )
        among = whom(self._context) and f" among {whom(self._context)}"
        return f"Each arm shows its rows, and its adjusted {self._mean_name}{among}."

    def about_intervals(self) -> str:
        if self._joint:
            return "The subgroups' intervals hold jointly"
        return "The subgroups' intervals are not adjusted for each other"

    def about_interactions(self) -> str:
        if not (pvalues := self.interactions()):
            return ""
        shared = "ratio" if self.ratios else "effect"
        groups = "groups with a ratio" if no_ratio(self.table[1:]) else "listed groups"
        own = [*self._context["variables"], self._context["exposure"]]
        whose = "a variable's" + " or pair's" * (not self.table["variable"][1:].isin(own).all())
        key = (
            f"An interaction p-value tests that {whose} {groups} share one {shared}; it is not "
            "adjusted for the other variables tested"
        )
        if any(map(math.isnan, pvalues.values())):
            key += f", and is n/a with one such group or too few {unit_noun(self._result)}"
        return f"{key}."
