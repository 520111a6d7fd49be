"""Which labels of the treatment are compared. Nothing is guessed from their order."""

from collections.abc import Hashable, Sequence
from typing import Any

from hte._errors import DataError, listed
from hte._sample.columns import lookalikes


def choose(name: str, labels: Sequence[Any], treated: Any, control: Any) -> tuple[Any, Any]:
    """The treated and the control label among the `labels` of column `name`."""
    labels = sorted(labels, key=lambda label: (isinstance(label, str), str(label)))
    if alike := lookalikes(labels):
        raise DataError(
            f"The treatment {name!r} has labels that differ only by case or spaces: "
            f"{listed(alike)}. Merge them first, with .str.strip().str.lower()."
        )
    if len(labels) < 2:
        raise DataError(
            f"The treatment {name!r} is {labels[0]!r} in every usable row, so there is one arm "
            "and nothing to compare. Include both treated and untreated rows."
        )
    treated = _find(name, labels, "treated", treated)
    control = _find(name, labels, "control", control)
    if treated is None and control is None and set(labels) in ({0, 1}, {"0", "1"}):
        return max(labels), min(labels)
    rest = [label for label in labels if label != treated and label != control]
    if treated is not None and treated == control:
        raise DataError(f"treated= and control= are both {treated!r}. Name two labels of {name!r}.")
    if treated is not None and control is not None:
        return treated, control
    if len(rest) == 1:
        return (rest[0], control) if treated is None else (treated, rest[0])
    if len(labels) > 20:
        remedy = f"For a dose, compare two ranges, as in I({name} > 0); or pass treated=, control=."
    elif len(labels) > 2:
        remedy = "Name the two to compare with treated= and control=."
    else:
        remedy = f"Say which is treated: treated={labels[0]!r} or treated={labels[1]!r}."
    raise DataError(f"The treatment {name!r} has the labels {listed(labels, 8)}. {remedy}")


def _find(name: str, labels: Sequence[Any], option: str, wanted: Any) -> Any:
    if wanted is None:
        return None
    for label in labels:
        if isinstance(wanted, Hashable) and (label == wanted or str(label) == str(wanted)):
            return label
    raise DataError(
        f"{option}={wanted!r} is not a label of {name!r} in the usable rows. "
        f"Pass one of {listed(labels, 8)}."
    )
