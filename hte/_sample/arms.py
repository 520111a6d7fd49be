"""Which labels of the treatment are compared. Nothing is guessed from their order."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hte._errors import DataError, listed
from hte._formula.names import typed
from hte._frames.labels import ALIKE, folded, lookalikes, plain


@dataclass(frozen=True)
class Arms:
    """The labels pooled in each arm."""

    treated: tuple[Any, ...]
    control: tuple[Any, ...]

    @property
    def shown(self) -> tuple[Any, Any]:
        """Each arm's label, or its labels in words."""
        treated, control = (
            arm[0] if len(arm) == 1 else " or ".join(map(str, arm))
            for arm in (self.treated, self.control)
        )
        return treated, control


def choose(name: str, labels: Sequence[Any], treated: Any, control: Any) -> Arms:
    """The arms among the `labels` of column `name`; `treated` and `control` may be lists."""
    labels = sorted(labels, key=lambda label: (isinstance(label, str), str(label)))
    if len(labels) < 2:
        raise DataError(
            f"The treatment {name!r} is {labels[0]!r} in every usable row, so there is one arm "
            "and nothing to compare. Include both treated and untreated rows."
        )
    first = _find_all(name, labels, "treated", treated)
    second = _find_all(name, labels, "control", control)
    if both := sorted(set(first) & set(second), key=str):
        raise DataError(
            f"treated= and control= both name {listed(both)}. A label of {name!r} has one arm."
        )
    named = {*first, *second}
    rest = tuple(label for label in labels if label not in named)
    # Spellings that the caller has pooled need no merging.
    apart = [*rest, *(label for pool in (first, second) for label in _one_spelling(pool))]
    if alike := lookalikes(sorted(apart, key=str)):
        raise DataError(
            f"The treatment {name!r} has labels that {ALIKE}: {listed(alike)}. Merge them with "
            ".replace() or .str.strip().str.lower(), or pool them in a list."
        )
    if not (first or second) and set(labels) in ({0, 1}, {"0", "1"}):
        return Arms((max(labels),), (min(labels),))
    if (first and second) or len(rest) == 1:
        return Arms(first or rest, second or rest)
    if not rest:
        remedy = "All of them are in one arm: leave some for the other."
    elif len(labels) > 2:
        remedy = "Name those to compare with treated= and control=; a list pools labels."
        if all(isinstance(label, int | float) for label in labels):
            cut = 0 if min(labels) == 0 else sorted(labels)[(len(labels) - 1) // 2]
            remedy += (
                " If it is a dose: hte compares two arms and fits no dose-response curve, so "
                f"compare two ranges, as in I({name if '(' in name else typed(name)} > {cut:g})."
            )
    else:
        remedy = f"Say which is treated: treated={labels[0]!r} or treated={labels[1]!r}."
    raise DataError(f"The treatment {name!r} has the labels {listed(labels, 8)}. {remedy}")


def _one_spelling(pool: Sequence[Any]) -> Iterable[Any]:
    return {folded(label) if isinstance(label, str) else label: label for label in pool}.values()


def _find_all(name: str, labels: Sequence[Any], option: str, wanted: Any) -> tuple[Any, ...]:
    if wanted is None:
        return ()
    several = pd.api.types.is_list_like(wanted)
    pool = list(wanted) if several else [wanted]
    if not pool:
        raise DataError(f"{option}= is empty. Pass one or more of {listed(labels, 8)}.")
    if isinstance(wanted, set | frozenset):
        pool.sort(key=str)
    known = {str(label): label for label in labels} | {label: label for label in labels}
    found = []
    for label in map(plain, pool):
        key = label if isinstance(label, Hashable) and label in known else str(label)
        if key not in known:
            raise DataError(
                f"{option}={label!r} is not a label of {name!r} in the usable rows. "
                f"Pass one of {listed(labels, 8)}."
            )
        found.append(known[key])
    return tuple(dict.fromkeys(found))
