"""A result's estimates as DataFrames, which its members, tables and plots share."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from hte._engine.threads import serial_blas
from hte._errors import DataError, HTEError, listed, nearest
from hte._estimates.row_scores import row_scores
from hte._estimates.subgroups import table
from hte._options import by_terms
from hte._result.followups import not_stored
from hte._result.record import Estimate, Record


def slopes(result: Record, alone: bool = False) -> pd.DataFrame:
    """With each column's standard deviation ``sd``, its ``printed`` name and its ``kind``."""
    found = result._followups.get("slopes of each term" if alone else "slopes")
    return pd.DataFrame({name: column for name, column in found.items() if name != "spread"})


def spread(result: Record) -> Estimate | None:
    if not result._context["compared"]:
        return None
    try:
        return Estimate(*result._followups.get("slopes")["spread"])
    except DataError:
        return None


def spillovers(result: Record) -> pd.DataFrame:
    if result._context["exposure"] is None:
        raise HTEError(
            "Spillovers need an exposure in the formula, as in 'y ~ treat | x || cluster + "
            "exposure'; hte.treated_share makes the usual one. This result has subgroups(), "
            "slopes() and drivers()."
        )
    return pd.DataFrame(result._followups.get("spillovers"))


def scores(result: Record) -> pd.Series:
    source = result._followups.source
    if source is None:
        raise HTEError(
            "A stored result keeps no rows, so it has no scores. Rerun hte_test on the data, and "
            "call scores() on its result."
        )
    if source.sample.about.index is None:
        raise HTEError(
            "scores() gives a number for every row, so it needs the data in memory and not in "
            "Dask. Pass data.compute(), or a sample of it, to hte_test."
        )
    with serial_blas():
        values = row_scores(source.study(lambda: None))
    return pd.Series(values, index=source.sample.about.index, name="score")


def subgroups(result: Record, by: Any = None, joint: bool = True) -> pd.DataFrame:
    """With each row's label for readers, ``printed``."""
    found = result._followups.get("subgroups")
    if "own" not in found:  # format 1 holds the finished table
        if by is not None or not joint:
            raise not_stored("what by= and joint=False need")
        return pd.DataFrame(found).assign(printed=found["subgroup"])
    variables = None if by is None else list(_variables(result, by_terms(by) or "", found["set"]))
    return pd.DataFrame(table(found, variables, joint, result._context["alpha"]))


def _variables(result: Record, by: str, sets: list[str]) -> Iterator[str]:
    """The variables that `by` names, each as itself or by a term of the formula."""
    context, offered = result._context, [name for name in dict.fromkeys(sets) if name]
    own = [v for variables in context["variables_of"].values() for v in variables]
    meanings = context["variables_of"] | {name: [name] for name in [*own, *offered]}
    known = {_bare(name): variables for name, variables in meanings.items()}
    has = f"There are subgroups of {listed(offered, 12)}." if offered else "There are none."
    pieces = by.split("+")
    while pieces:
        # A name may itself hold a plus sign, so the longest run of pieces that is one is taken.
        runs = range(len(pieces), 0, -1)
        end = next((n for n in runs if _bare("+".join(pieces[:n])) in known), 0)
        if not end:
            name = pieces[0].strip()
            raise HTEError(
                f"Cannot give subgroups by {name!r}, which is not a covariate. {has}"
                + nearest(name, offered)
            )
        for name in known[_bare("+".join(pieces[:end]))]:
            if name not in offered:
                compared = name in context["variables"]
                why = (
                    "it repeats another covariate, or its groups have too few units in an arm"
                    if compared
                    else "it was only adjusted for; add it to the by= of hte_test"
                )
                raise DataError(f"Cannot give subgroups by {name!r}: {why}. {has}")
            yield name
        pieces = pieces[end:]


def _bare(name: str) -> str:
    return "".join(name.replace("`", "").split())
