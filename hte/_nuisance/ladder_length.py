"""How far up the ladder a sample can go."""

from collections.abc import Sequence

import numpy as np

from hte import _limits
from hte._engine.grouped import scramble
from hte._errors import DataError
from hte._input.ranks import Ranks
from hte._input.sample import Sample
from hte._input.terms.spec import TermList, Variable
from hte._nuisance.ladder import PAIRS, Column, ExposureBasis, Ladder
from hte._numerics import tuning


def build_ladder(
    sample: Sample, design: TermList, ranks: Sequence[Ranks], degree: int | None
) -> Ladder:
    """The ladder up to a fixed degree or, by default, as far as the smaller arm can carry."""
    rows, units = min(distinct_rows(sample)), min(sample.arm_units)
    exposure = sample.about.exposure
    basis = None
    if exposure is not None:
        room = min(
            rows // (tuning.ROWS_A_TERM * (1 + len(design.rows))),
            sample.units // tuning.ROWS_A_TERM,
        )
        powers = min(max(room - 1, 1), tuning.EXPOSURE_DEGREE)
        basis = ExposureBasis(Ranks(exposure, sample.pilot), sample.pilot, powers)
    copies = 1 if basis is None else basis.width
    coarse = _cluster_level(sample, design.variables)

    def fits(columns: list[Column], rung: int) -> bool:
        terms, power = copies * len(columns), rung - (rung > PAIRS)
        if degree is not None:
            return power <= degree and (rung != PAIRS or terms <= _limits.COLUMNS)
        # A term that is constant within clusters is estimated from the clusters alone.
        between = copies * sum(set(column.variables) <= coarse for column in columns[1:])
        return (
            terms <= min(tuning.MOST_TERMS, rows / tuning.ROWS_A_TERM)
            and between <= units / tuning.CLUSTERS_A_TERM
            and (rung <= PAIRS or units >= tuning.UNITS_A_POWER**power)
        )

    ladder = Ladder(design, ranks, sample.pilot, fits, basis)
    if len(ladder) > 2 * _limits.COLUMNS:
        raise DataError(
            f"The basis would have {len(ladder):,} columns; the limit is {2 * _limits.COLUMNS}. "
            "Use fewer covariates or exposure levels, or a lower degree."
        )
    return ladder


def distinct_rows(sample: Sample) -> tuple[int, ...]:
    """Each arm's rows. Those of one cluster with the same covariates count once."""
    pilot = sample.pilot
    if pilot.cluster is None or not len(pilot.x) or not min(pilot.arm_sizes):
        return sample.arm_rows
    keys = scramble(pilot.cluster)
    for x in pilot.x:
        keys = scramble(keys + (x + 0.0).view(np.uint64))
    shares = [len(np.unique(keys[arm])) / len(keys[arm]) for arm in pilot.arms]
    return tuple(round(share * rows) for share, rows in zip(shares, sample.arm_rows, strict=True))


def _cluster_level(sample: Sample, variables: Sequence[Variable]) -> set[Variable]:
    """The variables that hardly vary within a cluster."""
    cluster = sample.pilot.cluster
    if cluster is None:
        return set()
    sizes = np.bincount(cluster)
    spare = len(cluster) - np.count_nonzero(sizes)
    found = set()
    for variable in variables:
        x = sample.pilot.x[variable.row]
        within = x - (np.bincount(cluster, x) / np.maximum(sizes, 1))[cluster]
        if within @ within < tuning.WITHIN_CLUSTER_SHARE * spare * x.var():
            found.add(variable)
    return found
