"""What predicts censoring: each arm's Cox model, with columns chosen from the data.

Censoring biases an estimate only through what also predicts the event. So besides single columns,
the model is offered what a model of the event finds: its products of two columns, and its linear
predictor, the prognostic score. That score gathers covariates that are each too weak to be
chosen. Strata that are too small for a column each are summed up in the same way.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hte._designs.survival.hazards import (
    Spells,
    bar,
    fit_cox,
    score_statistics,
    select_cox,
)
from hte._designs.survival.pseudo_values import EVENT, FollowUp, carried
from hte._engine.blocks import Block
from hte._input.sample import Sample, pilot_positions
from hte._numerics import tuning
from hte._numerics.regression import standardiser

Named = tuple[str, np.ndarray]
Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class CensoringModel:
    """One arm's."""

    index: np.ndarray  # each row's log relative risk of censoring
    predictors: list[str]
    # Whether both censoring and the event follow small strata, which it fits only in part.
    rough: bool


def fit_censoring(sample: Sample, block: Block, horizon: float) -> list[CensoringModel]:
    """The untreated arm's model, then the treated arm's. `block` holds the whole sample."""
    large = _large_strata(block)
    pilot = block.take(pilot_positions([len(block)])[0])
    names, x = _stacked(_plain_columns(sample, pilot, large), len(pilot))
    centre, scale = standardiser(x)
    events = FollowUp.of(pilot.y, carried(pilot, EVENT) == 1, pilot.weights, horizon).events()
    prognosis = _Prognosis.fit(events, (x - centre) * scale, names, pilot.z)

    frailty, frail = np.zeros(len(block)), False
    if block.stratum is not None:
        events = FollowUp.of(block.y, carried(block, EVENT) == 1, block.weights, horizon).events()
        assigned = _standardised([block.z])
        expected = fit_cox(events, assigned).expected
        frailty = _others_excess(events, expected, block.stratum, large)
        frail = score_statistics(events, _standardised([frailty]), assigned, expected)[0] > bar(1)

    def fit(rows: np.ndarray) -> CensoringModel:
        arm = block.take(rows)
        lost = FollowUp.of(arm.y, carried(arm, EVENT) == 1, arm.weights, horizon).censoring()[1]
        x = (_stacked(_plain_columns(sample, arm, large), len(arm))[1] - centre) * scale
        expected = fit_cox(lost, x[:0]).expected
        pairs = dict.fromkeys(prognosis.pairs + _products(lost, expected, x, names))
        columns = [*zip(names, x, strict=True), *_ranks(sample, arm)]
        columns += [(f"{names[j]}:{names[k]}", x[j] * x[k]) for j, k in pairs]
        scores = [("the covariates together", prognosis(x))] * (len(x) > 1)
        small: list[Named] = []
        if arm.stratum is not None and not np.isin(arm.stratum, large).all():
            own = _others_excess(lost, expected, arm.stratum, large)
            small = [(sample.about.names["strata"], each) for each in (own, frailty[rows])]
        labels = [name for name, _ in columns + scores + small]
        offered = _standardised([column for _, column in columns + scores + small], len(arm))
        chosen, cox = select_cox(lost, offered, last=len(scores + small))
        rough = bool(frail and max(chosen, default=-1) >= len(columns + scores))
        return CensoringModel(cox.index, list(dict.fromkeys(labels[j] for j in chosen)), rough)

    return [fit(np.flatnonzero(block.z == arm)) for arm in (0, 1)]


@dataclass(frozen=True, eq=False)
class _Prognosis:
    """A Cox model of the event in both arms, on all the columns and the `pairs`' products."""

    pairs: list[Pair]
    coefficients: np.ndarray

    @classmethod
    def fit(cls, events: Spells, x: np.ndarray, names: list[str], z: np.ndarray) -> "_Prognosis":
        """The ridge penalty is the prior under which the score has a variance of about one."""
        if len(x) < 2:
            return cls([], np.zeros(len(x)))
        arm = _standardised([z])
        pairs = _products(events, fit_cox(events, arm).expected, x, names)
        design = np.vstack([x, *(x[j] * x[k] for j, k in pairs), arm])
        return cls(pairs, fit_cox(events, design, ridge=len(design)).coefficients[:-1])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.coefficients @ np.vstack([x, *(x[j] * x[k] for j, k in self.pairs)])


def _products(spells: Spells, expected: np.ndarray, x: np.ndarray, names: list[str]) -> list[Pair]:
    """The pairs of columns, from two terms, whose product's score test passes Bonferroni's bar."""
    first, second = np.nonzero(np.triu(np.not_equal.outer(np.array(names), np.array(names))))
    if not len(first) or not spells.ends.any():
        return []
    weights, mass = spells.weights, spells.weights * expected
    # Σ w f (ends - expected), and Σ w² (f - mean)² expected, for every product f at once.
    score = (x * weights * (spells.ends - expected)) @ x.T
    mean, variance = (x * mass) @ x.T / mass.sum(), weights * mass
    spread = (x**2 * variance) @ (x**2).T - 2 * mean * ((x * variance) @ x.T)
    spread += mean**2 * variance.sum()
    statistics = (score**2 / np.maximum(spread, 1e-8 * variance.sum()))[first, second]
    best = np.argsort(-statistics, kind="stable")[: tuning.MOST_CHOSEN]
    return [(first[k], second[k]) for k in best if statistics[k] > bar(len(first) + len(x))]


def _others_excess(
    spells: Spells, expected: np.ndarray, stratum: np.ndarray, large: np.ndarray
) -> np.ndarray:
    """Observed less expected, over the other rows of each row's small stratum.

    Dividing by one more than the usual count among so many rows shrinks it, as for a gamma frailty
    of unit variance. A row's own fate is left out, since it would otherwise predict itself.
    """
    excess, others = (
        np.bincount(stratum, each)[stratum] - each
        for each in (spells.weights * (spells.ends - expected), spells.weights)
    )
    usual = others * np.average(expected, weights=spells.weights)
    return np.where(np.isin(stratum, large), 0, excess / (usual + 1))


def _large_strata(block: Block) -> np.ndarray:
    """Those that get a column each."""
    if block.stratum is None:
        return np.zeros(0, dtype=np.intp)
    count = int(block.stratum.max()) + 1
    sizes = np.maximum(*(np.bincount(block.stratum[block.z == arm], None, count) for arm in (0, 1)))
    # Strata of one size stay together, so that nothing depends on the order of the rows.
    too_many = np.sort(sizes)[-tuning.MOST_TERMS - 1] if count > tuning.MOST_TERMS else 0
    return np.flatnonzero((sizes >= tuning.CELL_ROWS) & (sizes > too_many))


def _plain_columns(sample: Sample, block: Block, large: np.ndarray) -> Iterator[Named]:
    """The formula's columns, the exposure, the treatment taken and the `large` strata."""
    about = sample.about
    for term in about.covariates.terms:
        yield from ((term.name, block.x[row]) for row in term.rows)
    if exposure := about.exposure:
        values, levels = block.x[exposure.row], range(len(exposure.levels or ()))
        yield from ((exposure.name, column) for column in [values == k for k in levels] or [values])
    if "instrument" in about.names:
        yield about.names["treatment"], block.w
    yield from ((about.names["strata"], block.stratum == each) for each in large)


def _ranks(sample: Sample, block: Block) -> Iterator[Named]:
    """Each number's rank, and its square."""
    for ranks in sample.covariate_ranks:
        if ranks.variable.levels is None and ranks.observed > 2:
            centred = ranks.centred.astype(np.float32)[ranks(block)]
            yield from ((ranks.variable.name, column) for column in (centred, centred**2))


def _stacked(columns: Iterable[Named], rows: int) -> tuple[list[str], np.ndarray]:
    found = list(columns)
    x = np.array([column for _, column in found], dtype=float).reshape(len(found), rows)
    return [name for name, _ in found], x


def _standardised(columns: list[np.ndarray], rows: int = 0) -> np.ndarray:
    """One at a time, to save memory. `rows` is for when there are none."""
    x = np.empty((len(columns), rows or len(columns[0])))
    for out, column in zip(x, columns, strict=True):
        centre, scale = standardiser(column[None].astype(float))
        out[:] = (column - centre[0]) * scale[0]
    return x
