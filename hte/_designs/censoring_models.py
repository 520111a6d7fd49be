"""In each arm, the chance of still being followed and the chance of the event, row by row.

Both are Kaplan and Meier's curves, unless something predicts censoring. Then censoring follows a
Cox model of those columns, and the event follows a Cox model of that model's index. So both depend
on one number a row, which is rounded to one of a few classes: no table is rows by times.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hte._designs import censoring_curves as curves
from hte._designs.censoring_cox import fit_cox, select_cox
from hte._designs.censoring_transform import RiskClass
from hte._engine.blocks import Block
from hte._input.sample import Sample
from hte._numerics import tuning
from hte._numerics.regression import standardiser


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Some rows' times, cut at the horizon. A row that reached it has no event and no censoring."""

    time: np.ndarray
    event: np.ndarray
    censored: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, event: np.ndarray, w: np.ndarray, horizon: float) -> "FollowUp":
        cut = np.minimum(time, horizon)
        return cls(cut, event & (time <= horizon), ~event & (time < horizon), w / w.mean())

    def censoring(self) -> tuple[np.ndarray, curves.Spells]:
        """The distinct times, and the spells until censoring with a step for each of them."""
        times, step = np.unique(self.time, return_inverse=True)
        return times, curves.censoring_spells(
            step + 1, self.event, self.censored, self.weights, len(times)
        )


@dataclass(frozen=True, eq=False)
class ArmModel:
    classes: list[RiskClass]
    history: np.ndarray  # each row's, numbered class after class
    predictors: list[str]  # of censoring
    unfollowed: int  # the rows that had almost no chance of being followed to the last event


def event_times(time: np.ndarray) -> np.ndarray:
    """The distinct times or, of very many, some that are evenly spaced in rank."""
    times = np.unique(time)
    kept = np.linspace(0, len(times) - 1, min(len(times), tuning.MOST_TIMES))
    return times[kept.round().astype(np.intp)]


def steps(rows: FollowUp, times: np.ndarray) -> np.ndarray:
    """How many of `times` each row was followed through. An event goes to the nearest of them."""
    step = np.searchsorted(times, rows.time, side="right")
    step[rows.event] = 1 + np.searchsorted((times[:-1] + times[1:]) / 2, rows.time[rows.event])
    return step


def fit_arm(rows: FollowUp, times: np.ndarray, names: list[str], x: np.ndarray) -> ArmModel:
    """`x` holds the standardised columns that might predict censoring, which have these `names`."""
    chosen, cox = select_cox(rows.censoring()[1], x)
    member, index = _classes(cox.index)
    step = steps(rows, times)
    until_event = curves.event_spells(step, rows.event, rows.weights, len(times))
    until_lost = curves.censoring_spells(step, rows.event, rows.censored, rows.weights, len(times))
    slope = fit_cox(until_event, index[member][None]).coefficients[0] if chosen else 0.0
    event_risk, censoring_risk = np.exp(slope * index), np.exp(index)
    event_hazard = curves.cumulative_hazard(until_event, event_risk[member])
    censoring_hazard = curves.cumulative_hazard(until_lost, censoring_risk[member])

    shape = (len(index), len(times) + 1, 2)
    codes = np.ravel_multi_index((member, step, rows.event), shape)
    distinct, history = np.unique(codes, return_inverse=True)
    of, at, event = np.unravel_index(distinct, shape)
    classes = [
        RiskClass(event_hazard, own, censoring_hazard, lost, at[of == c], event[of == c] == 1)
        for c, (own, lost) in enumerate(zip(event_risk, censoring_risk, strict=True))
    ]
    unfollowed = np.exp(-censoring_risk * censoring_hazard[-2]) < tuning.LEAST_FOLLOWED
    predictors = list(dict.fromkeys(names[j] for j in chosen))
    return ArmModel(classes, history, predictors, int(np.count_nonzero(unfollowed[member])))


def _classes(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's class and each class's mean index: a class a value, or else equal parts."""
    values, member, counts = np.unique(index.round(9), return_inverse=True, return_counts=True)
    if len(values) > tuning.RISK_CLASSES:
        middles = (np.cumsum(counts) - counts / 2) / len(index)
        member = np.unique(np.floor(middles * tuning.RISK_CLASSES), return_inverse=True)[1][member]
    return member, np.bincount(member, index) / np.bincount(member)


def candidates(sample: Sample, block: Block, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
    """What might predict censoring among one arm's `rows`: names, and standardised columns."""
    found = list(_columns(sample, block, rows))
    x = np.empty((len(found), len(rows)))
    for out, (_, column) in zip(x, found, strict=True):
        centre, scale = standardiser(column[None].astype(float))
        out[:] = (column - centre[0]) * scale[0]
    return [name for name, _ in found], x


def _columns(sample: Sample, block: Block, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The formula's columns, each number's rank and its square, and the larger strata."""
    about = sample.about
    for term in about.covariates.terms:
        yield from ((term.name, block.x[row, rows]) for row in term.rows)
    for ranks in sample.covariate_ranks:
        if ranks.variable.levels is None and ranks.observed > 2:
            centred = ranks.centred.astype(np.float32)[ranks(block)[rows]]
            yield from ((ranks.variable.name, column) for column in (centred, centred**2))
    if exposure := about.exposure:
        values, levels = block.x[exposure.row, rows], range(len(exposure.levels or ()))
        yield from ((exposure.name, column) for column in [values == k for k in levels] or [values])
    if "instrument" in about.names:
        yield about.names["treatment"], block.w[rows]
    if block.stratum is not None:
        sizes = np.bincount(stratum := block.stratum[rows])
        largest = np.argsort(-sizes, kind="stable")[: tuning.MOST_TERMS]
        large = largest[sizes[largest] >= tuning.CELL_ROWS]
        yield from ((about.names["strata"], stratum == each) for each in large)
