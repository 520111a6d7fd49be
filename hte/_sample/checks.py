"""Refuse values that no test can use."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd

from hte import _limits
from hte._engine.blocks import Block
from hte._errors import DataError, FormulaError, counted
from hte._input.formula.roles import Roles
from hte._input.frames.tables import Table
from hte._input.terms.evaluate import Evaluator, check_finite
from hte._input.terms.spec import ModelSpec


def refuse_ids(roles: Roles, evaluate: Evaluator, learning: Table, rows: int) -> None:
    """A numeric id that ``.`` brought in would be taken for a covariate."""
    for key in sorted(roles.dotted):
        name, column = evaluate.name(key), evaluate(key, learning)
        if column.dtype.kind not in "fi":
            continue
        # The rows of extremes that follow the pilot may be repeats.
        values = column.to_numpy()[: _limits.PILOT_ROWS]
        values = values[np.isfinite(values)]
        if len(values) < 20 or (values != np.round(values)).any():
            continue
        named = re.search(r"(?i:^id$|[_. ]id$|^id[_. ]|^index$|^unnamed)|[a-z]I[dD]$", name)
        if len(pd.unique(values)) == len(values) and (named or np.ptp(values) < 2 * rows):
            raise FormulaError(
                f"`.` takes in {name!r}, which has a different whole number in every row, like an "
                f"id. Write '. - `{name}`' to leave it out, or '. + `{name}`' to keep it."
            )


def refuse_dates(roles: Roles, evaluate: Evaluator, learning: Table) -> None:
    """A date in Surv() would be taken for the days since 1970."""
    for role in ("outcome", "event") if "event" in roles.single else ():
        if evaluate.is_date(roles.single[role], learning):
            raise FormulaError(
                f"{roles.label(role)!r} holds dates, but Surv() takes the time since follow-up "
                "began, and a 0/1 event. Subtract the start, as in Surv(end - start, event)."
            )


def flaws(block: Block) -> Counter[str | int]:
    """The number of unusable values in each role, and in each row of x."""
    good: dict[str | int, np.ndarray] = {"outcome": np.isfinite(block.y)}
    if block.weight is not None:
        good["weights"] = np.isfinite(block.weight)
    if block.propensity is not None:
        good["propensity"] = (block.propensity > 0) & (block.propensity < 1)
    if block.z is not block.w:
        good["instrument"] = (block.z == 0) | (block.z == 1)
    masks = chain(good.items(), enumerate(map(np.isfinite, block.x)))
    return Counter({key: len(block) - int(np.count_nonzero(mask)) for key, mask in masks})


def refuse_flaws(
    found: Sequence[Counter[str | int]], names: dict[str, str], recipe: ModelSpec
) -> None:
    total = sum(found, Counter())
    for role in ("outcome", "weights"):
        check_finite(names.get(role, ""), total[role])
    open_rows = recipe.open_rows
    for row, name in enumerate(recipe.names):
        check_finite(name, 0 if row in open_rows else total[row])
    if improper := total["propensity"]:
        raise DataError(
            f"The propensity {names['propensity']!r} is not strictly between 0 and 1 in "
            f"{counted(improper)}. Give probabilities, and drop rows whose arm was certain."
        )
    if not_binary := total["instrument"]:
        raise DataError(
            f"The instrument {names['instrument']!r} is neither 0 nor 1 in {counted(not_binary)}. "
            "Recode it as 0/1 or boolean, with 1 for the value that encourages treatment."
        )
