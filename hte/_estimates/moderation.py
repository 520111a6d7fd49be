"""The effect at chosen values of one covariate: on its curve, or on a straight line.

The line gives the textbook's simple slopes. Where its interval leaves zero is Johnson and Neyman's
region of significance.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._engine.passes import Steps
from hte._errors import DataError, Unsupported, listed
from hte._estimates import curves
from hte._inference.study import Study
from hte._inference.totals import NormalEquations, ScoreTotals, Totals
from hte._inference.variance import Variance
from hte._input.frames.columns import plain, to_days, to_number
from hte._input.terms.spec import Variable

LINE_POINTS = 101  # at which it is drawn; the ends of its region are interpolated between them


def variable_named(study: Study, name: str) -> Variable:
    every = [*study.about.compared.variables, *filter(None, [study.about.exposure])]
    return next(each for each in every if each.name == name)


def _observed(study: Study, variable: Variable) -> np.ndarray:
    """The pilot's values."""
    x = study.sample.pilot.x[variable.row]
    return x[~np.isnan(x)]


def as_numbers(variable: Variable, values: list[Any], option: str) -> np.ndarray:
    """The user's `values` as `Block.x` holds them: a level's number, or a date's day."""
    if variable.levels is not None:
        codes = {level: code for code, level in enumerate(variable.levels)}
        numbers = [codes.get(str(v), codes.get(str(plain(v)), np.nan)) for v in values]
        wanted = f"its levels, {listed(variable.levels, 12)}"
    elif variable.date:
        numbers = [np.nan if np.isfinite(to_number(v)) else to_days(v) for v in values]
        wanted = 'dates, such as "2020-01-31"'
    else:
        numbers = [np.nan if isinstance(v, str) else to_number(v) for v in values]
        wanted = "numbers"
    if bad := [v for v, number in zip(values, numbers, strict=True) if not np.isfinite(number)]:
        raise DataError(f"{option} for {variable.name!r} must be {wanted}; got {listed(bad, 3)}.")
    return np.array(numbers, dtype=float)


def effect_at(
    study: Study, name: str, values: list[Any] | None, line: bool
) -> Steps[dict[str, Any]]:
    """By default at each level, a line's mean and one SD either side, or a curve's quartiles."""
    variable = variable_named(study, name)
    x = _observed(study, variable)
    if values is not None:
        at = as_numbers(variable, values, "The values")
    elif variable.levels is not None or len(np.unique(x)) <= (2 if line else curves.FEW_VALUES):
        at = np.unique(x)
    elif line:
        at = x.mean() + x.std(ddof=1) * np.array([-1, 0, 1])
    else:
        at = np.unique(np.quantile(x, [0.25, 0.5, 0.75], method="nearest"))
    found = yield from (_on_line if line else _on_curve)(study, variable, at)
    if values is None and variable.date:
        values = [np.datetime64(round(day * 86_400), "s") for day in at]
    elif values is None:
        levels = variable.levels
        values = [levels[int(number)] if levels else float(plain(number)) for number in at]
    low, high = study.sample.x_range[variable.row]
    low, high = min(low, plain(low)), max(high, plain(high))  # as stored, or as typed
    beyond = [v for v, number in zip(values, at, strict=True) if not low <= number <= high]
    return {"value": values * (len(found["estimate"]) // len(at)), **found, "beyond": beyond}


def _table(study: Study, effects: Totals) -> Steps[dict[str, np.ndarray]]:
    found = yield Variance(effects, study.groups())
    return found.columns(study.options.alpha, study.outcome.scale, study.limits.of_effects)


def _on_curve(study: Study, variable: Variable, at: np.ndarray) -> Steps[dict[str, Any]]:
    """The points of `curves.effect_curve`, each curve's in turn.

    The curve is a function of rank, so between two observed values it is a straight line. It is
    NaN where an arm does not reach, or the instrument is weak.
    """
    curve = curves.Curve.of(study, variable)
    ranks, names = curve.ranks, curve.names
    seen = ranks.lows[: ranks.observed]
    # A value that was stored in single precision is found by the number that the user types.
    with np.errstate(over="ignore"):
        at = np.where(np.isin(at.astype(np.float32), seen), at.astype(np.float32), at)
    if curve.discrete and (absent := [*at[~np.isin(at, seen)].tolist()]):
        raise DataError(
            f"{variable.name!r} takes only the values {listed(map(plain, seen))}, so its curve has "
            f'no point at {listed(map(plain, absent))}. Use those, or shape="line".'
        )
    place = np.interp(at, seen, np.arange(len(seen)), np.nan, np.nan)
    shares = np.nan_to_num(np.maximum(1 - np.abs(place[:, None] - np.arange(len(seen))), 0))
    points, kernel, _ = curve.points(study, np.flatnonzero(shares.any(axis=0)))
    # Each curve's values by the points that both arms reach.
    by_curve = np.zeros((len(names), len(at), len(points)))
    for k, (which, code) in enumerate(points):
        by_curve[which, :, k] = shares[:, code]
    mix = by_curve.reshape(len(names) * len(at), len(points))
    known = mix.sum(axis=1) > 1 - 1e-9
    if known.any() and study.instrumented:
        known[known] = yield from study.strong_first_stage(curve, mix[known] @ kernel)
    table = {
        name: np.full(len(known), np.nan)
        for name in ("estimate", "std_error", "conf_low", "conf_high", "pvalue")
    }
    if known.any():
        y, w = yield ScoreTotals(study.effect_score, curve)
        k = mix[known] @ kernel
        for name, numbers in (yield from _table(study, (k @ y) / (k @ w))).items():
            table[name][known] = numbers
    return table | ({"exposure": np.repeat(names, len(at))} if names != [""] else {})


@dataclass(frozen=True, eq=False)
class _LineColumns:
    """The constant and the variable in standard units. Both are zero where it is missing."""

    row: int
    centre: float
    scale: float

    def at(self, x: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(x), 0, [np.ones(len(x)), (x - self.centre) / self.scale])

    def __call__(self, block: Block) -> np.ndarray:
        return self.at(block.x[self.row])


def _on_line(study: Study, variable: Variable, at: np.ndarray) -> Steps[dict[str, Any]]:
    """b(x)'γ, where γ is the best linear fit to the effect: see `NormalEquations`.

    The error of γ is that of Σ f ψ - Σ f (b'γ) χ, for the features f = M⁻¹ b.
    """
    if variable.levels is not None:
        raise DataError(
            f'{variable.name!r} has levels, so no line runs through it. Use shape="curve", which '
            "gives the effect at each level."
        )
    x, score = _observed(study, variable), study.effect_score
    if not len(x) or not np.ptp(x):
        raise Unsupported(f"{variable.name} does not vary")
    columns = _LineColumns(variable.row, x.mean(), x.std())
    equations = yield partial(NormalEquations.of, score, columns, None)
    if np.linalg.eigvalsh(equations.m)[0] <= 1e-9 * equations.m[0, 0]:
        weak = ", or the instrument is too weak at some of its values" * study.instrumented
        raise Unsupported(f"{variable.name} does not vary within both arms{weak}")
    inverse = equations.inverse(np.arange(2))
    gamma = inverse @ equations.outcome

    def features(block: Block) -> np.ndarray:
        b = block.memo(columns)
        return np.vstack([inverse @ b, inverse @ b * (gamma @ b)])

    y, w = yield ScoreTotals(score, features)
    return (yield from _table(study, columns.at(at).T @ (gamma + (y[:2] - w[2:]))))


def effect_line(study: Study, name: str) -> Steps[dict[str, Any]]:
    """The line over the variable's whole range, and the spans in which its interval leaves zero."""
    variable = variable_named(study, name)
    low, high = study.sample.x_range[variable.row]
    at = np.linspace(low, high, LINE_POINTS)
    line = yield from _on_line(study, variable, at)
    x = _observed(study, variable)
    spans: list[dict[str, Any]] = [
        {"from": start, "to": end, "sign": sign, "share": np.mean((x >= start) & (x <= end))}
        for sign, nearest in ((1, line["conf_low"]), (-1, -line["conf_high"]))
        for start, end in _above_zero(at, nearest)
    ]
    spans.sort(key=lambda span: span["from"])
    return {"x": at, **line, "spans": spans, "date": variable.date, "gaps": variable.gaps}


def _above_zero(x: np.ndarray, y: np.ndarray) -> list[tuple[float, float]]:
    """The spans of x in which y is positive, with y taken as straight between its points."""

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < len(x) or np.isnan(y[outside]):
            return float(x[inside])
        return float(x[inside] + (x[outside] - x[inside]) * y[inside] / (y[inside] - y[outside]))

    edges = np.flatnonzero(np.diff(np.pad(y > 0, 1))).reshape(-1, 2)
    return [(crossing(first, first - 1), crossing(end - 1, end)) for first, end in edges]
