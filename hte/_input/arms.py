"""Which labels of the treatment are compared. Nothing is guessed from their order.

An arm may pool several labels. A note then says if the covariates change the mix of those labels,
since that alone can make the pooled effect vary.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hte._errors import DataError, listed
from hte._input.formula.names import typed
from hte._input.frames.columns import ALIKE, folded, lookalikes, plain, written
from hte._input.terms.spec import TermList

MIX_LEVEL = 0.01  # of the test that a pooled arm's mix is the same for all covariates


@dataclass(frozen=True)
class Arms:
    """The labels pooled in each arm."""

    treated: tuple[Any, ...]
    control: tuple[Any, ...]

    @property
    def pooled(self) -> bool:
        return len(self.treated) > 1 or len(self.control) > 1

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
    first = find_all(name, labels, "treated", treated)
    second = find_all(name, labels, "control", control)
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
        remedy = (
            "Name those to compare with treated= and control=; a list pools labels. control= "
            'alone compares each other arm with it, and contrasts="pairs" every pair.'
        ) + dose_advice(name, labels)
    else:
        remedy = f"Say which is treated: treated={labels[0]!r} or treated={labels[1]!r}."
    raise DataError(f"The treatment {name!r} has the labels {listed(labels, 8)}. {remedy}")


def find_all(name: str, labels: Sequence[Any], option: str, wanted: Any) -> tuple[Any, ...]:
    """The labels that the caller's `option` names."""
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
        if isinstance(label, Hashable) and label not in known:
            label = written(label)
        key = label if isinstance(label, Hashable) and label in known else str(label)
        if key not in known:
            raise DataError(
                f"{option}={label!r} is not a label of {name!r} in the usable rows. "
                f"Pass one of {listed(labels, 8)}."
            )
        found.append(known[key])
    return tuple(dict.fromkeys(found))


def _one_spelling(pool: Sequence[Any]) -> Iterable[Any]:
    return {folded(label) if isinstance(label, str) else label: label for label in pool}.values()


def dose_advice(name: str, labels: Sequence[Any]) -> str:
    """A sentence, after a space, if the labels are numbers."""
    if not all(isinstance(label, int | float) for label in labels):
        return ""
    cut = 0 if min(labels) == 0 else sorted(labels)[(len(labels) - 1) // 2]
    term = name if "(" in name else typed(name)
    return (
        f" If it is a dose, write Dose({term}) for the effect of each unit, or compare two ranges, "
        f"as in I({term} > {cut:g})."
    )


def mix_notes(arms: Arms, labels: pd.Series, x: np.ndarray, compared: TermList) -> Iterator[str]:
    """A pooled arm's effect varies with any term that changes the shares of its labels."""
    for pool in (arms.treated, arms.control):
        inside = labels.map(plain).isin(pool).to_numpy()
        codes = pd.factorize(labels[inside])[0]
        if codes.max(initial=0) and compared.terms:
            pvalues = [_mix_pvalue(codes, x[list(term.rows)][:, inside]) for term in compared.terms]
            if min(pvalues) * len(pvalues) < MIX_LEVEL:
                yield (
                    f"The mix of the pooled labels {listed(pool)} changes with "
                    f"{compared.terms[int(np.argmin(pvalues))].name}. If their effects differ, the "
                    "pooled effect varies with it even where each label's effect is constant. "
                    "Test the labels one at a time to tell."
                )


def _mix_pvalue(codes: np.ndarray, columns: np.ndarray) -> float:
    """The score test of a multinomial logit of the labels on the columns and their squares."""
    centred = columns - columns.mean(axis=1, keepdims=True)
    centred /= np.abs(centred).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    both = np.vstack([centred, centred**2 - (centred**2).mean(axis=1, keepdims=True)])
    _, sizes, axes = np.linalg.svd(both[np.ptp(both, axis=1) > 0], full_matrices=False)
    axes = axes[sizes > 1e-8 * sizes.max(initial=0)]
    between = sum((np.bincount(codes, axis) ** 2 / np.bincount(codes)).sum() for axis in axes)
    return float(chdtrc(len(axes) * codes.max(), len(codes) * between)) if len(axes) else 1.0
