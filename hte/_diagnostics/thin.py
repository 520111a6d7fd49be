"""Samples that hold less evidence than their rows suggest: rare events and lopsided weights."""

from collections.abc import Iterator

import numpy as np

from hte._errors import Unsupported, counted
from hte._inference.study import Study

FEW_EXPECTED = 5  # the usual rule for a table of counts
FEWEST_EFFECTIVE, FEW_EFFECTIVE = 10, 30


def _events(study: Study) -> tuple[float, int, float]:
    """The usual value, the smaller arm's rows off it, and how many it would have by chance."""

    def count() -> tuple[float, int, float]:
        sample = study.sample
        usual, small = float(np.median(sample.pilot.y)), int(np.argmin(sample.arm_rows))
        if np.mean(sample.pilot.y == usual) < 0.5:
            return usual, sample.arm_rows[small], np.inf
        (events,) = study.rows.total(lambda b: [np.bincount(b.z[b.y != usual], minlength=2)])
        return usual, int(events[small]), events.sum() * sample.arm_rows[small] / sample.n

    return study.shared("events", count)


def _effective_rows(study: Study) -> float:
    """Kish's effective size of the thinner arm, or infinity if the weights cost it under half."""

    def count() -> float:
        if study.sample.pilot.weight is None:
            return np.inf
        first, second = study.rows.total(
            lambda b: [np.bincount(b.z, b.weights**k, 2) for k in (1, 2)]
        )
        sizes = first**2 / second
        return float(sizes.min(initial=np.inf, where=2 * sizes < study.sample.arm_rows))

    return study.shared("effective rows", count)


def _lopsided(study: Study) -> str:
    return (
        f"a few values of {study.about.names['weights']} are so large that one arm counts as "
        f"{_effective_rows(study):.1f} rows; cap them with .clip(upper=...)"
    )


def thin_warnings(study: Study) -> Iterator[str]:
    if _effective_rows(study) < FEW_EFFECTIVE:
        yield f"Lopsided weights make p-values and intervals rough: {_lopsided(study)}."
    usual, _, expected = _events(study)
    if expected < FEW_EXPECTED:
        yield (
            f"Rare outcome: {study.about.names['outcome']} is {usual:g} in all but a few rows, of "
            f"which the smaller arm would expect {expected:.1f}. With under {FEW_EXPECTED}, "
            "p-values and intervals are rough; prefer an exact test, such as Fisher's."
        )


def refuse_thin(study: Study) -> None:
    """An arm without events, or fitted through one heavy row, looks precise and would reject."""
    if _effective_rows(study) < FEWEST_EFFECTIVE:
        raise Unsupported(_lopsided(study))
    usual, seen, expected = _events(study)
    if (
        seen <= 1
        and expected < 2 * FEW_EXPECTED
        and min(study.sample.arm_rows) < 0.4 * study.sample.n
    ):
        raise Unsupported(
            f"{study.about.names['outcome']} differs from {usual:g} in {counted(seen)} of the "
            "smaller arm, too few to estimate its variance; use an exact test, such as Fisher's"
        )
