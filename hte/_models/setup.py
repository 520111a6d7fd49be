"""Settle which rows are analysed and which way the instrument points."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hte._diagnostics.checks import propensity_warnings, unmatched_names
from hte._engine.blocks import BLOCK_ROWS, Block
from hte._errors import DataError, counted
from hte._inference.study import Study
from hte._models.average import first_stage
from hte._numerics.resampling import batches
from hte._options import Options
from hte._sample.sample import Sample


def open_study(sample: Sample, options: Options, tick: Callable[[], None], matched: bool) -> Study:
    study = Study(sample, options, tick)
    if options.trim:
        reason = f"with a propensity outside {options.trim:g} to {1 - options.trim:g}"
        study = _trimmed(study, options.trim, reason)
    if matched and study.assignment().basis.has_unmatched:
        study = _trimmed(study, 0, f"seen in one arm only ({unmatched_names(study)})")
    if study.instrumented:
        moved = first_stage(study).estimate
        if not abs(moved) > 1e-9:
            raise DataError(
                f"The instrument {sample.about.assignment!r} does not move "
                f"{sample.about.names['treatment']!r}, so there are no compliers. Use another."
            )
        if moved < 0:
            study = _reversed(study)
    return study


def _trimmed(study: Study, trim: float, reason: str) -> Study:
    """Without the rows whose propensity is extreme. The models are then fitted afresh."""
    list(propensity_warnings(study))  # raises if the covariates determine the treatment
    assignment, about = study.assignment(), study.about

    def inside(block: Block) -> np.ndarray:
        chance = assignment.chance(block)
        return (chance >= trim) & (chance <= 1 - trim) & assignment.basis.comparable(block)

    def keep(part: Block) -> Block:
        masks = [inside(part.take(rows)) for rows in batches(len(part), BLOCK_ROWS)]
        return part.take(np.flatnonzero(np.concatenate([np.zeros(0, dtype=bool), *masks])))

    (left,) = study.rows.total(lambda block: [np.bincount(block.z[inside(block)], minlength=2)])
    if left.min() < 2:
        raise DataError(
            f"trim={trim:g} leaves {counted(left[1], 'treated row')} and {left[0]:,} untreated. "
            "Lower it to well below the share of the smaller arm."
        )
    lost = study.sample.n - int(left.sum())
    if lost == 0:
        return study
    about = replace(about, dropped=[*about.dropped, (lost, reason)])
    return Study(study.given.changed(keep, about), study.options, study.rows.tick)


def _reversed(study: Study) -> Study:
    """With the instrument's 0 as the encouragement, so that effects keep their signs."""

    def flip(part: Block) -> Block:
        known = None if part.propensity is None else 1 - part.propensity
        return replace(part, z=~part.z, propensity=known)

    about, options = study.about, study.options
    note = f"{about.assignment} = 0 raises take-up, so it is taken as the encouragement."
    if options.propensity is not None:
        options = replace(options, propensity=1 - options.propensity)
    sample = study.given.changed(flip, replace(about, notes=[*about.notes, note]))
    return Study(sample, options, study.rows.tick)
