"""Table 1: the covariates in each arm, and their standardised differences.

For each number or level x, with the arms' means m and standard deviations s,

    difference = (m₁ - m₀) / √((s₁² + s₀²) / 2).

The adjusted difference has the same divisor. Its means weight each row by the score's Riesz
representer h, which for the effect on everyone is the inverse of the chance of the row's own arm.
A treatment without arms is described by its correlation with x.
"""

from typing import Any, NamedTuple

import numpy as np

from hte._engine.blocks import Block
from hte._engine.passes import Steps
from hte._errors import Unsupported
from hte._inference.study import Study
from hte._input.terms.spec import Variable


class _Moments(NamedTuple):
    """Over the rows that have a value of x, the sums of 1, x and x², each times some weight."""

    total: np.ndarray
    x: np.ndarray
    x_squared: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.x / self.total

    @property
    def squares(self) -> np.ndarray:
        """About the mean."""
        return np.maximum(self.x_squared - self.x * self.mean, 0)


def balance(study: Study) -> Steps[dict[str, Any]]:
    """A line for each number, each level of a factor, and each number's missing values."""
    variables = list({each.name: each for each in study.about.covariates.variables}.values())
    if not variables:
        raise Unsupported("there are no covariates; add some after the bar")
    sample, score = study.sample, study.effect_score
    # Numbers are measured from their lowest values, so that their squares lose no digits.
    lowest = np.nan_to_num(sample.x_range[:, 0], posinf=0) * ~sample.x_binary
    least_dose = float(sample.pilot.w.min())

    def sums(block: Block) -> np.ndarray:
        """Weights by powers of x by arms by lines."""
        w, h, d = block.weights, score.factors(block).representer, block.w - least_dose
        weights = np.array([np.ones(len(block)), w, w * w, h, w * d, w * d * d])
        by_arm = [
            [_sums(v, block.x[v.row, arm], lowest[v.row], weights[:, arm]) for v in variables]
            for arm in block.arms
        ]
        return np.stack([np.concatenate(each, axis=-1) for each in by_arm], axis=2)

    by_arm = yield sums
    # The treated, the controls and everyone.
    every = np.concatenate([by_arm[:, :, ::-1], by_arm.sum(axis=2, keepdims=True)], axis=2)
    rows, w, w_squared, h, d, d_squared = (_Moments(*each) for each in every)
    with np.errstate(divide="ignore", invalid="ignore"):
        sd = np.sqrt(w.squares / (w.total - w_squared.total / w.total))  # n - 1, if all are equal
        pooled = np.sqrt((sd[0] ** 2 + sd[1] ** 2) / 2)
        pooled = np.where(pooled > 1e-7 * sd[2], pooled, np.nan)
        differences = [(each.mean[0] - each.mean[1]) / pooled for each in (w, h)]
        dose_squares = d_squared.total - d.total**2 / w.total
        correlation = (d.x - d.total * w.mean) / np.sqrt(w.squares * dose_squares)
        lines = [(each, level) for each in variables for level in _levels(each)]
        mean = w.mean + [lowest[each.row] if level is None else 0 for each, level in lines]
    kinds = [_kind(each, level, sample.x_binary[each.row]) for each, level in lines]
    ends = np.nan_to_num(sample.x_range[[each.row for each, _ in lines]], posinf=0, neginf=0)
    # Σx² = span Σx only if every x is at one end or the other, as for a sex coded 1 and 2.
    span, whole = ends[:, 1] - ends[:, 0], (ends % 1 == 0).all(axis=1)
    paired = whole & (span > 0) & (rows.x_squared[2] == span * rows.x[2])
    return {
        "variable": [each.name for each, _ in lines],
        "level": [level for _, level in lines],
        "kind": ["pair" if p and k == "number" else k for k, p in zip(kinds, paired, strict=True)],
        "ends": ends.tolist(),  # a pair's two values
        "count": rows.x.tolist(),  # of the rows at a level; for a pair, times its span
        "mean": mean.tolist(),
        "sd": sd.tolist(),
        "difference": differences[0].tolist(),
        "difference_adjusted": differences[1].tolist(),
        "correlation": correlation[2].tolist(),
        "rows": [*sample.arm_rows[::-1], sample.n],
        "weighted": bool(np.ptp(sample.pilot.weights) > 0),
        # A design's own controls make h a regression's residual, which balances by construction.
        "by_regression": study.about.controls is not None,
    }


def _levels(variable: Variable) -> tuple[str | None, ...]:
    return variable.levels or (None, "missing")[: 1 + variable.gaps]


def _kind(variable: Variable, level: str | None, binary: bool) -> str:
    if level is not None:
        return "level" if variable.levels else "gaps"
    return "date" if variable.date else "share" if binary else "number"


def _sums(variable: Variable, x: np.ndarray, origin: float, weights: np.ndarray) -> np.ndarray:
    """One variable's `_Moments`, as weights by powers of x by lines."""

    def of_levels(codes: np.ndarray, count: int) -> np.ndarray:
        at = np.array([np.bincount(codes, each, count) for each in weights])
        return np.stack([np.outer(weights.sum(axis=1), np.ones(count)), at, at], axis=1)

    if variable.levels is not None:
        return of_levels(x.astype(np.intp), len(variable.levels))
    missing = np.isnan(x)
    x = np.where(missing, 0, x - origin)
    own = (weights @ np.array([~missing, x, x * x]).T)[:, :, None]
    return np.dstack([own, of_levels(1 * missing, 2)[:, :, 1:]]) if variable.gaps else own
