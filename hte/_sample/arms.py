"""Which labels of the treatment are compared. Nothing is guessed from their order."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hte._errors import DataError, listed
from hte._frames.labels import ALIKE, lookalikes, plain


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
    if both := [label for label in first if label in second]:
        raise DataError(
            f"treated= and control= both name {listed(both)}. A label of {name!r} has one arm."
        )
    # Spellings that the caller has pooled need no merging.
    apart = [label for label in labels if label not in first + second]
    for pool in (first, second):
        apart += [label for i, label in enumerate(pool) if not _repeats(label, pool[:i])]
    if alike := lookalikes(sorted(apart, key=str)):
        raise DataError(
            f"The treatment {name!r} has labels that {ALIKE}: {listed(alike)}. Merge them with "
            ".replace() or .str.strip().str.lower(), or pool them in a list."
        )
    if not (first or second) and set(labels) in ({0, 1}, {"0", "1"}):
        return Arms((max(labels),), (min(labels),))
    rest = tuple(label for label in labels if label not in first + second)
    if (first and second) or len(rest) == 1:
        return Arms(first or rest, second or rest)
    if not rest:
        remedy = "All of them are in one arm: leave some for the other."
    elif len(labels) > 20 and not any(isinstance(label, str) for label in labels):
        remedy = f"For a dose, compare two ranges, as in I({name} > 0); or pass treated=, control=."
    elif len(labels) > 2:
        remedy = "Name those to compare with treated= and control=; a list pools labels."
    else:
        remedy = f"Say which is treated: treated={labels[0]!r} or treated={labels[1]!r}."
    raise DataError(f"The treatment {name!r} has the labels {listed(labels, 8)}. {remedy}")


def _repeats(label: Any, earlier: Sequence[Any]) -> bool:
    return label in lookalikes([*earlier, label])


def _find_all(name: str, labels: Sequence[Any], option: str, wanted: Any) -> tuple[Any, ...]:
    if wanted is None:
        return ()
    several = pd.api.types.is_list_like(wanted)
    pool = list(wanted) if several else [wanted]
    if not pool:
        raise DataError(f"{option}= is empty. Pass one or more of {listed(labels, 8)}.")
    if isinstance(wanted, set | frozenset):
        pool.sort(key=str)
    return tuple(dict.fromkeys(_find(name, labels, option, label) for label in pool))


def _find(name: str, labels: Sequence[Any], option: str, wanted: Any) -> Any:
    wanted = plain(wanted)
    if isinstance(wanted, Hashable) and wanted is not pd.NA:
        equal = [label for label in labels if label == wanted]
        if found := equal or [label for label in labels if str(label) == str(wanted)]:
            return found[0]
    raise DataError(
        f"{option}={wanted!r} is not a label of {name!r} in the usable rows. "
        f"Pass one of {listed(labels, 8)}."
    )
