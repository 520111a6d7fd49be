"""Notice a panel whose units were passed as strata."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hte._designs import panel_keys
from hte._designs.panel_keys import Key
from hte._errors import HTEError
from hte._input.frames import tables
from hte._input.frames.columns import plain
from hte._input.rows import Frame
from hte._input.sample import Sample
from hte._input.terms.evaluate import missing_in

_TIME = re.compile(r"year|yr|period|time|date|wave|month|quarter|week|day|round|visit|^t$", re.I)
MOST_ROWS = 20_000  # that are looked at
FEWEST_ADOPTERS = 3


def noted(sample: Sample, data: Any, frame: Frame) -> Sample:
    """With a note, if a column that is named like a time makes the strata a panel."""
    roles = frame.roles
    names = dict.fromkeys(filter(_TIME.search, tables.column_names(data)))
    if len(roles.strata) != 1 or frame.parts.lazy or not names:
        return sample
    (part,), reads = frame.parts.items, frame.reader.reads["treatment"]
    codes, labels = pd.factorize(part[roles.strata[0]])
    # Whole strata, so that the order of the rows hides nothing.
    rows = np.flatnonzero(
        (codes * len(codes) < MOST_ROWS * len(labels))
        & ~missing_in(frame.gaps.keys() & reads, part)
    )
    unit = Key(roles.names.restore(roles.strata[0]), codes[rows], labels)
    with suppress(HTEError):
        own = tables.take({key: part[key] for key in reads}, rows)
        arm, arms = pd.factorize(frame.reader.evaluate.series(roles.single["treatment"], own))
        treated = np.array([plain(a) == sample.about.labels[0] for a in arms] + [False])[arm]
        for name in names:
            if _is_period(data, name, rows, unit, treated):
                note = (
                    f"These data look like a panel: in each {unit.name}, treatment starts at some "
                    f"{name} and stays on. strata= takes treatment to be as good as random within "
                    f"each {unit.name}, so it can mistake a trend for an effect. "
                    f"Pass panel={(unit.name, name)!r} instead."
                )
                return replace(
                    sample, about=replace(sample.about, notes=[*sample.about.notes, note])
                )
    return sample


def _is_period(data: Any, name: str, rows: np.ndarray, unit: Key, treated: np.ndarray) -> bool:
    try:
        (column,) = tables.take(tables.select(data, {name: name}).items[0], rows).values()
        period = panel_keys.periods(name, column)
        order = panel_keys.in_order(unit, period)
    except (HTEError, ValueError):  # no order, or a repeat
        return False
    steps = np.diff(treated[order].astype(int))[np.diff(unit.codes[order]) == 0]
    seen, share = (np.bincount(period.codes[order], w) for w in (None, treated[order]))
    return bool(
        (steps >= 0).all()
        and steps.sum() >= FEWEST_ADOPTERS
        and np.median(seen) > FEWEST_ADOPTERS  # the units share their periods
        and ((share > 0) & (share < seen)).any()  # it is not just the arm by another name
    )
