"""The table of subgroups: which rows were asked for, and which could not be given."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, HTEError, check_choice, listed, nearest
from hte._estimates import subgroups
from hte._options import by_terms
from hte._report.panel import panel_of
from hte._report.subgroups import Choice
from hte._result import tables
from hte._result.followups import not_stored
from hte._result.record import Record

# For the text and the plots: the label for readers, the treated and the control events, the block
# of rows that is shown together, and why there is no ratio.
PRIVATE = ["printed", "events", "block", "no_ratio"]
_COLUMNS = [
    *["subgroup", "nobs", "estimate", "std_error", "conf_low", "conf_high", "pvalue_zero"],
    *["pvalue_average", "variable", "level", "n_treated", "n_control", "mean_treated"],
    *["mean_control", "pvalue_interaction", *PRIVATE],
]
_NO_GROUPS = "it repeats another covariate, or hardly varies"


def check_unused(option: str, asked: str, **given: Any) -> None:
    """Another table or plot would ignore the subgroups' choices."""
    defaults = Choice()._asdict()
    for name, value in given.items():
        if asked != "subgroups" and not np.array_equal(value, defaults[name]):
            raise HTEError(f'{name}= is for {option}="subgroups"; leave it out for {asked!r}.')


def table(
    result: Record,
    by: Any = None,
    joint: bool = True,
    scale: str = "difference",
    rows: Sequence[int] | None = None,
) -> pd.DataFrame:
    """The public columns and those in PRIVATE. `rows` picks whole blocks of the full table."""
    check_choice("joint", joint, (True, False))
    check_choice("scale", scale, ("difference", "ratio"))
    tests, found = _on_scale(result, scale), result._followups.get("subgroups")
    if "own" not in found:  # format 1 holds the finished table
        if by is not None or not joint or scale == "ratio":
            raise not_stored('what by=, joint=False and scale="ratio" need')
        whole = pd.DataFrame(found).assign(printed=found["subgroup"])
        return whole if rows is None else whole.iloc[rows]
    rows = _rows(result, by) if rows is None else rows
    blocks = tests.get("block", found["set"])  # format 2 has the draws of all the pairs as one
    every = found | {"block": tests.get("block", found["variable"])}
    if "interaction" in tests:
        every["pvalue_interaction"] = tests["interaction"]
        every["events"] = found["events"][1:]
    if "no_ratio" in tests:
        every["no_ratio"] = tests["no_ratio"][1:]
    picked: dict[str, Any]
    picked = {name: [every[name][row] for row in rows] for name in _COLUMNS if name in every}
    picked |= subgroups.columns(tests, blocks, rows, joint, result._context["alpha"])
    frame = pd.DataFrame({name: picked[name] for name in _COLUMNS if name in picked})
    if found["variable"] == [""]:  # everyone is the only row
        frame["pvalue_average"] = frame["pvalue_average"].where(frame["estimate"].isna(), 1.0)
    return _as_ratios(result, frame) if scale == "ratio" else frame


def _rows(result: Record, by: Any) -> list[int]:
    found, variables = result._followups.get("subgroups"), _variables(result, by)
    for name in variables or []:
        if name not in found["set"]:
            why = " or ".join(_reasons(result, [name], pairs=False))
            raise DataError(f"Cannot give subgroups by {name!r}: {why}. {_offered(found)}")
    return [row for row, name in enumerate(found["set"]) if variables is None or name in variables]


def _on_scale(result: Record, scale: str) -> dict[str, Any]:
    """The stored tests. On the ratio scale they are of logarithms, as a logged outcome's are."""
    if scale == "difference" or tables.logarithm(result):
        return result._followups.get("subgroups")
    if why := _without_ratios(result):
        raise DataError(f'Cannot give scale="ratio": {why}')
    result._followups.available(["subgroups", "subgroup ratios"])  # in the same pass
    return result._followups.get("subgroup ratios")


def _without_ratios(result: Record) -> str:
    """Why ratios of this outcome's means say nothing, and what to do; or nothing."""
    context, outcome = result._context, result._context["names"]["outcome"]
    if "means" not in result._followups:  # format 1 cannot tell
        return ""
    if tables.is_logged(result):
        return (
            f"a ratio for {outcome!r} would depend on the units inside the logarithm. Write the "
            'outcome as a plain log(y) or as y, or use scale="difference".'
        )
    if panel_of(context):
        logs = " For an effect in percent, write the outcome as log(y), y in its original units."
        return (
            f"a panel compares changes in {outcome!r}, and a ratio of changes says nothing. Use "
            f'scale="difference".{"" if context["design"]["panel"]["binary"] else logs}'
        )
    if not context["never_negative"]:
        return (
            f"the outcome {outcome!r} is sometimes negative, or is a scale of labels, so a ratio "
            'of its means says nothing. Use scale="difference".'
        )
    return ""


def _as_ratios(result: Record, logs: pd.DataFrame) -> pd.DataFrame:
    """From logarithms. For a logged outcome, the means become geometric means."""
    log = tables.logarithm(result)
    unit = math.log(log.base) if log else 1.0
    names = ["estimate", "conf_low", "conf_high"]
    names += ["mean_treated", "mean_control"] if log and "mean_treated" in logs else []
    with np.errstate(over="ignore"):
        ratios = logs.assign(**np.exp(unit * logs[names]))
    return ratios.assign(std_error=ratios["estimate"] * unit * logs["std_error"])


def left_out(result: Record, by: Any = None, pairs: bool = True) -> dict[str, list[str]]:
    """For each reason, the subgroups that `table` lacks; a variable's own come first."""
    if "own" not in result._followups.get("subgroups"):
        return {}
    return _reasons(result, _variables(result, by), pairs and by is None)


def _reasons(result: Record, variables: list[str] | None, pairs: bool) -> dict[str, list[str]]:
    context, found = result._context, result._followups.get("subgroups")
    compared = [*context["variables"], *filter(None, [context["exposure"]])]
    variables = compared if variables is None else variables
    reasons: dict[str, list[str]] = {}
    seen = set(found["set"])
    for names, label, why in found.get("left_out", []):
        if pairs if len(names) > 1 else names[0] in variables:
            reasons.setdefault(why, []).append(label)
            seen |= set(names) if len(names) == 1 else set()
    for name in variables:
        if name not in seen:
            why = _NO_GROUPS + ", or its groups are too small" * ("left_out" not in found)
            if name not in compared:
                why = "it was only adjusted for; add it to the by= of hte_test"
            reasons.setdefault(why, []).append(name)
    return reasons


def _offered(found: dict[str, Any]) -> str:
    names = [name for name in dict.fromkeys(found["set"]) if name]
    return f"There are subgroups of {listed(names, 12)}." if names else "There are no subgroups."


def _variables(result: Record, by: Any) -> list[str] | None:
    """The variables that `by` names, each as itself or by a term of the formula."""
    if by is None:
        return None
    found, terms = result._followups.get("subgroups"), result._context["variables_of"]
    names = [v for variables in terms.values() for v in variables]
    names += filter(None, [result._context["exposure"]])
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
