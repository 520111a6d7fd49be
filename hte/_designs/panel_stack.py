"""Changes as a two-arm sample: the cohorts are its strata, and the units its clusters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hte._designs.panel_changes import Changes
from hte._designs.panel_histories import Histories
from hte._engine.blocks import Block
from hte._engine.grouped import sum_by
from hte._engine.parallel import Parts
from hte._input.arms import Arms
from hte._input.encode import encode
from hte._input.frames import tables
from hte._input.frames.kinds import Reading
from hte._input.rows import SOURCE, TREATED, Frame, Selection
from hte._input.sample import Sample, build_sample


def stacked(frame: Frame, panel: Histories, found: Changes) -> Sample:
    """Covariates, weights, strata and clusters are those of each change's base row."""
    sample = _encoded(frame, panel, found)
    (block,), about = sample.rows.parts.items, sample.about
    cohort = np.unique(panel.period.codes[sources(sample)], return_inverse=True)[1]
    if not cohort.any():  # each unit is there once: an ordinary sample already
        return sample
    stratum = cohort
    if block.stratum is not None:
        stratum = np.unique(block.stratum * (cohort.max() + 1) + cohort, return_inverse=True)[1]
    cluster = block.given_cluster if sample.strata else block.cluster
    block = replace(
        block,
        cluster=panel.unit.codes[sources(sample)] if cluster is None else cluster,
        given_cluster=None,
        stratum=stratum,
        position=None,
    )
    block = replace(block, y=block.y - _own_trends(block, about.covariates.rows, cohort))
    strata = ", ".join(["cohort", *filter(None, [about.names.get("strata")])])
    names = {"cluster": panel.unit.name} | about.names | {"strata": strata}
    return build_sample(Parts([block]), replace(about, names=names))


def sources(sample: Sample) -> np.ndarray:
    """The base rows of the changes in a sample."""
    (block,) = sample.rows.parts.items
    return np.asarray(block.source)


def _encoded(frame: Frame, panel: Histories, found: Changes) -> Sample:
    roles, evaluate = frame.roles, frame.reader.evaluate
    change = roles.names.alias("change", f"the change in {roles.label('outcome')}")
    arm = roles.names.alias("adopter", roles.label("treatment"))
    columns = {change: found.y, arm: found.adopter, TREATED: found.adopter, SOURCE: found.base}
    part = tables.take(frame.parts.items[0], found.base)
    part |= {key: pd.Series(values, copy=False) for key, values in columns.items()}
    evaluate = replace(
        evaluate,
        readings={**evaluate.readings, **dict.fromkeys([change, arm], Reading("number", "label"))},
        with_missing=frozenset(frame.gaps) - set(frame.reader.required),
    )
    arms = Arms(panel.labels[:1], panel.labels[1:])
    kept = Selection(Parts([part]), [len(found.y)], arms, evaluate, [], [], [], frame.index)
    sample = encode(
        kept, replace(roles, single=roles.single | {"outcome": change, "treatment": arm})
    )
    return replace(sample, about=replace(sample.about, arbitrary_zero=True))


def _own_trends(block: Block, covariates: list[int], cohort: np.ndarray) -> np.ndarray:
    """(b_g - b)'(x - c): how each cohort's trend in the covariates departs from the common one.

    An early cohort's change spans more periods, so a trend that follows x gives it a steeper slope
    b_g, while the models downstream fit one slope for all strata. Taking the difference from both
    arms leaves every effect as it is. b_g is fitted on the cohort's untreated units, and b is the
    mean of the b_g over the treated. With c the mean of a stratum's treated, their mean change
    stays as it was.
    """
    if not covariates:
        return np.zeros(len(block))
    x, weight = block.x[covariates].T, block.weights / block.weights.mean()
    x = x / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    untreated, treated = weight * ~block.z, weight * block.z
    both = _centred(np.column_stack([x, block.y]), block, untreated)
    both *= np.sqrt(untreated)[:, None]
    pieces = np.split(both[np.argsort(cohort, kind="stable")], np.cumsum(np.bincount(cohort))[:-1])
    grams = np.array([piece.T @ piece for piece in pieces])
    # Each cohort also gets one average row for each column, which steadies a fit on few units.
    grams += grams.sum(axis=0) * len(covariates) / np.count_nonzero(untreated)
    values, axes = np.linalg.eigh(grams[:, :-1, :-1])
    inverse = np.where(values > 1e-9 * len(block), 1 / np.maximum(values, 1e-300), 0)
    slopes = np.einsum("gij,gj,gkj,gk->gi", axes, inverse, axes, grams[:, :-1, -1], optimize=True)
    slopes -= np.average(slopes, axis=0, weights=np.bincount(cohort, treated))
    return np.einsum("ij,ij->i", slopes[cohort], _centred(x, block, treated))


def _centred(values: np.ndarray, block: Block, weight: np.ndarray) -> np.ndarray:
    """Rows by columns, less their strata's weighted means."""
    stratum = np.asarray(block.stratum)
    mass = np.bincount(stratum, weight)
    means = sum_by(stratum, len(mass), values, weight) / np.where(mass > 0, mass, 1)[:, None]
    return values - means[stratum]
