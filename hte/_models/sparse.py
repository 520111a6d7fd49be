"""Outcomes that nearly always take one value, such as a rare event."""

from collections.abc import Iterator

import numpy as np

from hte._errors import Unsupported, counted
from hte._models.study import Study

FEW_EXPECTED = 5  # the usual rule for a table of counts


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


def sparse_warnings(study: Study) -> Iterator[str]:
    usual, _, expected = _events(study)
    if expected < FEW_EXPECTED:
        yield (
            f"Rare outcome: {study.about.names['outcome']} is {usual:g} in all but a few rows, of "
            f"which the smaller arm would expect {expected:.1f}. With under {FEW_EXPECTED}, "
            "p-values and intervals are rough; prefer an exact test, such as Fisher's."
        )


def refuse_sparse(study: Study) -> None:
    """A small arm that happens to have no events looks perfectly precise, and would reject."""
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
