"""A result's estimates and tables, which its members, its text and its plots share."""

import math
from typing import Any

import numpy as np
import pandas as pd

from hte._engine.parallel import serial_blas
from hte._errors import DataError, HTEError
from hte._estimates.means import row_scores
from hte._hypotheses import SIDE
from hte._result import logarithms
from hte._result.record import Estimate, Record

_WHERE = ["subgroup", "nobs", "estimate", "std_error", "conf_low", "conf_high"]


def logarithm(result: Record) -> logarithms.Logarithm | None:
    return logarithms.plain(result._context["names"]["outcome"])


def is_logged(result: Record) -> bool:
    """Not so an event such as I(log(wage) > 3)."""
    context = result._context
    return logarithms.has_any(context["names"]["outcome"]) and context["two_values"] != [0, 1]


def ratio(result: Record) -> Estimate | None:
    if log := logarithm(result):
        ate, unit = result.ate, math.log(log.base)
        with np.errstate(over="ignore"):
            size, low, high = np.exp(unit * np.array([ate.estimate, ate.conf_low, ate.conf_high]))
        return Estimate(float(size), float(size) * unit * ate.std_error, float(low), float(high))
    found = None if is_logged(result) else result._followups.get("means")["ratio"]
    return found and Estimate(*found)


def check_compared(result: Record, what: str) -> None:
    if result._context["covariates"] and not result._context["compared"]:
        raise DataError(
            f'Cannot give {what}: with by="1", which method="maier" implies, the effect is '
            "compared over no covariate. Rerun hte_test with by= naming some, or without it."
        )


def slopes(result: Record, alone: bool = False) -> pd.DataFrame:
    """With each column's standard deviation ``sd``, its ``printed`` name and its ``kind``."""
    check_compared(result, "the slopes")
    found = result._followups.get("slopes of each term" if alone else "slopes")
    return pd.DataFrame({name: column for name, column in found.items() if name != "spread"})


def spread(result: Record) -> Estimate | None:
    if not result._context["compared"]:
        return None
    try:
        return Estimate(*result._followups.get("slopes")["spread"])
    except DataError:
        return None


def where(result: Record, null: str) -> pd.DataFrame:
    if not result[null].reject:
        raise HTEError(
            f'null="{null}" was not rejected, so there is no place where it fails. subgroups() '
            "gives the effects that were estimated."
        )
    if f"where {null}" in result._followups:
        found = result._followups.get(f"where {null}")
    elif f"peak of {null}" in result._followups:
        found = _from_format_2(result, null)
    else:
        raise HTEError(
            f'This result does not say where null="{null}" fails. Only a default test, other than '
            "average, spillover and proportional, does so, unless an earlier version of hte "
            'stored it. Rerun hte_test with method="auto", or see subgroups().'
        )
    level = math.nan if found["threshold"] is None else found["threshold"]
    table = pd.DataFrame({name: found[name] for name in _WHERE})
    return table.assign(threshold=level)


def _from_format_2(result: Record, null: str) -> dict[str, Any]:
    """That format kept the scan's strongest cell, uncounted, whatever the sign of its estimate."""
    peak = result._followups.get(f"peak of {null}")
    level = result[null].details.get("threshold", math.inf)
    if SIDE[null] * peak["estimate"] * (-1 if math.isfinite(level) else 1) <= 0:
        raise DataError(f'No subgroup\'s estimate shows where null="{null}" fails.')
    row = peak | {"subgroup": peak["printed"], "nobs": math.nan}
    threshold = level if math.isfinite(level) else None
    return {name: [row[name]] for name in _WHERE} | {"threshold": threshold}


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
