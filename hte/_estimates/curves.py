"""The numbers behind the plots."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._errors import Unsupported
from hte._estimates.base import Estimator
from hte._inference.effects import Ratios, everyone
from hte._inference.estimates import Effects
from hte._inference.joint import Joint
from hte._inference.population import target_ranks
from hte._inference.study import Study
from hte._input.ranks import Cuts, Ranks
from hte._input.terms.spec import Variable
from hte._nuisance import responses
from hte._nuisance.ladder import legendre
from hte._numerics import tuning

POINTS = 30
FEW_VALUES = 5  # a number with no more values than this is shown as points, not a curve
LEVEL_ROWS = 5  # in each arm, for a level to be shown
BINS = 40


def _band(study: Study, found: Effects, scale: float = 1.0) -> dict[str, list[float]]:
    margins = Joint.of(found, study.options).margins(study.options.alpha)
    signs = {"estimate": 0, "low": -1, "high": 1}
    return {name: (scale * (found.estimate + s * margins)).tolist() for name, s in signs.items()}


class EffectCurve(Estimator):
    """The doubly robust score regressed on a cubic in the variable's rank, or on its levels.

    Each point is a weighted mean of scores, with the regression's own weights. There is a curve
    for each exposure level (each half, of a numeric exposure), and one band holds for them all.
    """

    def __init__(self, study: Study, variable: Variable) -> None:
        self._study, self._ranks = study, target_ranks(study, variable)
        ranks, exposure = self._ranks, study.about.exposure
        few = ranks.observed <= FEW_VALUES and not variable.date
        self._discrete = variable.levels is not None or few
        self._table, at = _basis(study, ranks, self._discrete)
        self._exposed = None
        if exposure is not None and exposure != variable:
            self._exposed = Cuts(target_ranks(study, exposure), [2])
        points, weights, thin = self._points_among(at)
        if len(ranks) < 2 or not points:
            raise Unsupported(f"{variable.name} does not vary enough within both arms")
        self._points, self._kernel = np.array(points), np.array(weights)
        strong = study.moved_by_instrument(self._features)
        if not strong.any():
            raise Unsupported(f"the instrument is too weak at every value of {variable.name}")
        weak = self._points[~strong].tolist()
        self._left_out = {"too few rows in an arm": thin, "a weak instrument": weak}
        self._points, self._kernel = self._points[strong], self._kernel[strong]
        features = partial(self._features)  # a new key, since blocks remember the longer list
        self.errors = Ratios(study.rows, study.effect_score, features).errors(study.groups())

    def _points_among(self, codes_wanted: np.ndarray) -> tuple[list[Any], list[Any], list[Any]]:
        """The (curve, rank) that both arms reach, their rows of the kernel, and the others."""
        pilot, ranks, table = self._study.sample.pilot, self._ranks, self._table
        codes, target = ranks(pilot), self._study.effect_score.factors(pilot).target
        points, weights, thin = [], [], []
        for curve, rows in enumerate(self._inside(pilot)):
            mass = np.bincount(codes, target * rows, len(ranks))
            inverse = np.linalg.pinv((table * mass) @ table.T, hermitian=True)
            shown = (rows > 0) & (self._discrete | (codes < ranks.observed))
            in_arms = [codes[arm][shown[arm]] for arm in pilot.arms]
            for code in codes_wanted:
                reached = all(np.any(c <= code) and np.any(c >= code) for c in in_arms)
                enough = all(np.sum(c == code) >= LEVEL_ROWS for c in in_arms)
                if reached and (enough or not self._discrete):
                    points.append((curve, int(code)))
                    weights.append(table[:, code] @ inverse)
                else:
                    thin.append((curve, int(code)))
        return points, weights, thin

    def _inside(self, block: Block) -> np.ndarray:
        exposed = self._exposed
        return everyone(block) if exposed is None else exposed.members[:, exposed(block)]

    def _features(self, block: Block) -> np.ndarray:
        weights = self._kernel @ self._table[:, self._ranks(block)]
        return weights * self._inside(block)[self._points[:, 0]] if self._exposed else weights

    def describe(self, found: Effects) -> dict[str, Any]:
        variable, exposed, left_out = self._ranks.variable, self._exposed, self._left_out.items()
        values: Sequence[Any] = variable.levels or self._ranks.lows.tolist()
        if self._discrete and variable.gaps:
            values = [*(f"{value:.15g}" for value in values), "missing"]
        names = [span.label for span in exposed.spans] if exposed else [""]
        return {
            "discrete": self._discrete,
            "date": variable.date,
            "curve": [names[curve] for curve, _ in self._points],
            "x": [values[code] for _, code in self._points],
            "left_out": [(names[c], values[x], why) for why, some in left_out for c, x in some],
            "gaps": variable.gaps,
            **_band(self._study, found, self._study.outcome.scale),
        }


def _basis(study: Study, ranks: Ranks, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """The regression's columns by rank, and the ranks at which the curve is drawn."""
    if discrete:
        return np.eye(len(ranks)), np.arange(len(ranks))
    table = legendre(ranks.centred, 3 if min(study.sample.arm_rows) >= tuning.CUBIC_ROWS else 2)
    table[:, ranks.observed :] = 0  # the curve is for the rows that have a value
    below = np.cumsum(ranks.counts[: ranks.observed]) + 1e-6  # whole numbers, past any tie
    return table, np.unique(np.searchsorted(below, below[-1] * np.linspace(0.025, 0.975, POINTS)))


class Distributions(Estimator):
    """The potential outcomes' distribution functions, and their difference with a band.

    The effect of the arm on w·1(y ≤ t), over its effect on w, is the treated distribution among
    compliers (Abadie 2002); without an instrument everyone complies.
    """

    def __init__(self, study: Study, at: np.ndarray | None = None) -> None:
        self._study, sample = study, study.sample
        self._at = responses.thresholds_of(sample, 2 * POINTS, 1) if at is None else at
        self._below = responses.shortfalls_of(sample, self._at)
        ratios = Ratios(study.rows, study.score(self._responses), everyone)
        self.errors = ratios.errors(study.groups())

    def _responses(self, block: Block) -> np.ndarray:
        below = self._below(block)
        return np.vstack([below, below * block.w, block.w])

    def describe(self, found: Effects) -> dict[str, Any]:
        difference, treated = map(found.take, np.split(np.arange(2 * len(self._at)), 2))
        return {
            "y": self._at.tolist(),
            "top": self._study.sample.outcome_range[1],
            "treated": treated.estimate.tolist(),
            "untreated": (treated.estimate - difference.estimate).tolist(),
            **_band(self._study, difference),
        }


class Overlap:
    """Each arm's histogram of the propensity."""

    def __init__(self, study: Study) -> None:
        self._propensity, self._edges = study.propensity, np.linspace(0, 1, BINS + 1)

    def sums(self, block: Block) -> list[np.ndarray]:
        p, weights = self._propensity, block.weights
        chance = np.where(p.basis.comparable(block), p(block), block.z)
        return [np.histogram(chance[a], self._edges, weights=weights[a])[0] for a in block.arms]

    def conclude(self, counts: list[np.ndarray]) -> dict[str, Any]:
        untreated, treated = ((each / each.sum()).tolist() for each in counts)
        return {"edges": self._edges.tolist(), "untreated": untreated, "treated": treated}
