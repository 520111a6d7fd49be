"""Settle which rows are analysed and which way the instrument points."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hte._diagnostics import propensity_warnings, unmatched_names
from hte._engine.blocks import Block
from hte._engine.passes import filtered
from hte._errors import DataError, Dropped, counted, listed
from hte._inference.study import Study
from hte._input.sample import Sample
from hte._options import Options


def open_study(sample: Sample, options: Options, tick: Callable[[], None], matched: bool) -> Study:
    study = Study(sample, options, tick)
    if options.trim:
        reason = f"with a propensity outside {options.trim:g} to {1 - options.trim:g}"
        study = _trimmed(study, options.trim, reason)
    if matched and study.basis.lacks_common_support:
        study = _trimmed(study, 0, "seen in one arm only", unmatched_names(study))
    if study.sample.strata:
        study = _without_absorbed_terms(study)
    if study.instrumented:
        moved = study.first_stage.estimate
        if not abs(moved) > 1e-9:
            raise DataError(
                f"The instrument {sample.about.assignment!r} does not move "
                f"{sample.about.names['treatment']!r}, so there are no compliers. Use another."
            )
        if moved < 0:
            study = _reversed(study)
    return study


def _trimmed(study: Study, trim: float, reason: str, detail: str = "") -> Study:
    """Without the rows whose propensity is extreme. The models are then fitted afresh."""
    list(propensity_warnings(study))  # raises if the covariates determine the treatment
    propensity, about = study.propensity, study.about

    def inside(block: Block) -> np.ndarray:
        chance = propensity(block)
        return (chance >= trim) & (chance <= 1 - trim) & propensity.basis.in_common_support(block)

    left = study.rows.total(lambda block: np.bincount(block.z[inside(block)], minlength=2))
    if left.min() < 2:
        raise DataError(
            f"trim={trim:g} leaves {counted(left[1], 'treated row')} and {left[0]:,} untreated. "
            "Lower it to well below the share of the smaller arm."
        )
    lost = study.sample.n - int(left.sum())
    if lost == 0:
        return study
    about = replace(about, dropped=[*about.dropped, Dropped(lost, reason, detail)])
    sample = study.given.changed(lambda part: filtered(part, inside), about)
    return Study(sample, study.options, study.rows.tick)


def _without_absorbed_terms(study: Study) -> Study:
    """A term that the stratum and the arm fix, like a crossover's period, is only adjusted for."""
    about, sieve, absorbed = study.about, study.basis.terms, study.basis.absorbed_interactions()
    linear = (j for j in absorbed if sieve.orders[j] == 1 and not sieve.exposures[j])
    fixed = {variable for j in linear for variable in sieve.columns[j].variables}
    design = about.compared
    kept = [term for term in design.terms if fixed.isdisjoint(term.variables)]
    if len(kept) == len(design.terms):
        return study
    names, strata = dict(zip(design.rows, design.columns, strict=True)), about.names["strata"]
    by = replace(design, terms=tuple(kept), columns=tuple(names[r] for t in kept for r in t.rows))
    lost = listed(term.name for term in design.terms if term not in kept)
    note = (
        f"Within a stratum of {strata}, the arm fixes {lost}, as it does a crossover's period. So "
        f"effects cannot be compared over it, and it was only adjusted for. To compare, make "
        f"{strata} the cluster, after ||, and leave strata= out."
    )
    about = replace(about, by=by, notes=[*about.notes, note])
    return Study(replace(study.given, about=about), study.options, study.rows.tick)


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
