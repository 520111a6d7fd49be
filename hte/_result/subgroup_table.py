"""The table of subgroups: which rows were asked for, and which could not be given."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from hte._errors import DataError, HTEError, listed, nearest
from hte._estimates.subgroups import table as finished
from hte._options import by_terms
from hte._result.followups import not_stored
from hte._result.record import Record

_NO_GROUPS = "it repeats another covariate, or hardly varies"


def table(result: Record, by: Any = None, joint: bool = True) -> pd.DataFrame:
    """With each row's label for readers, ``printed``."""
    found = result._followups.get("subgroups")
    if "own" not in found:  # format 1 holds the finished table
        if by is not None or not joint:
            raise not_stored("what by= and joint=False need")
        return pd.DataFrame(found).assign(printed=found["subgroup"])
    variables = _variables(result, by)
    for name in variables or []:
        if name not in found["set"]:
            why = " or ".join(_reasons(result, [name], pairs=False))
            raise DataError(f"Cannot give subgroups by {name!r}: {why}. {_offered(found)}")
    return pd.DataFrame(finished(found, variables, joint, result._context["alpha"]))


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
