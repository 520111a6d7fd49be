"""Totals of the scores, and the delta method: every estimate is a formula in these.

For features f of the covariates and each response's score ψ, the totals are T = Σ f ψ. A smooth
function g(T) errs, to first order, by J (T - E T), where J = ∂g/∂T. So a row's influence on it is J
times the row's influence on T, which scores.py gives. `Totals` carries J through arithmetic:

    y, w = yield ScoreTotals(score, cells)      # one pass over the rows
    effect = y / w                              # each cell's effect
    found = yield Variance(effect[1:] - effect[0])

The last response is the divisor. For the treatment taken, its score sums to the size of the target
population or, with an instrument, to the number of compliers. So the one ratio is the effect on
everyone, on the treated or on compliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._inference.features import Dense
from hte._inference.scores import Derivative, Score
from hte._input.sample import Strata
from hte._numerics import tuning

Numbers = float | np.ndarray


def everyone(block: Block) -> np.ndarray:
    """The constant feature."""
    return np.ones((1, len(block)))


class ResidualMoments(NamedTuple):
    """What each whole arm shows of the errors. The first three are arms by responses."""

    sd: np.ndarray
    skew: np.ndarray
    least: np.ndarray  # the share of sd² that the arm has whatever its own residuals show
    pooled_skew: np.ndarray  # of both arms' standardised residuals together
    variance: float  # of the first response, over both arms
    df: np.ndarray  # behind each arm's sd
    unfitted: np.ndarray  # the share of each arm's rows that the regression does not use up

    @classmethod
    def of(cls, powers: np.ndarray, score: Score) -> "ResidualMoments":
        """From `Score.residual_powers`.

        A small arm can be constant, or be fitted exactly, by chance. So its variance is at least
        what a few more rows would give it, whose errors were of both arms' usual size.
        """
        (weight, squares, cubes), rows = powers, np.array(score.basis.arm_rows)
        spare = np.maximum(rows - score.n_parameters / 2, 1)
        df = np.minimum(spare, np.array(score.basis.arm_units) - 1)
        skew = cubes / weight / (np.sqrt(squares / weight) + 1e-12) ** 3
        own = squares / weight * (rows / spare)[:, None]
        least = least_variance(np.average(own, axis=0, weights=spare), df[:, None]) + 1e-24
        variance = np.maximum(own, least)
        return cls(
            np.sqrt(variance),
            skew,
            least / variance,
            np.average(skew, axis=0, weights=weight),
            float(squares[:, 0].sum() / weight[:, 0].sum()),
            df,
            spare / rows,
        )


def least_variance(pooled: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The part of a moderated variance that comes from its prior, which is the `pooled` one."""
    return pooled * tuning.PRIOR_ROWS / (tuning.PRIOR_ROWS + df)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """What some totals' errors are made of. Only totals that share one can be combined."""

    score: Score
    features: Columns
    sensitivity: np.ndarray  # S, of scores.py
    residuals: ResidualMoments
    strata: Strata | None  # those within which the design fixed the arms' sizes

    def by_row(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The influence, features by responses by rows, and each row's error's weight in it."""
        return self.score.by_row(block, block.memo(self.features), self.sensitivity)


@dataclass(frozen=True, eq=False)
class Totals:
    """A vector of smooth functions of some totals, with its derivative in them.

    It can be indexed, added, multiplied, divided, logged and multiplied by a matrix. One of
    length 1 broadcasts. A result takes its `response` from the left operand, so write the
    outcome's term first.
    """

    value: np.ndarray
    jacobian: np.ndarray  # values by features by responses
    response: np.ndarray  # for each value, the one whose residuals stand for its noise
    source: Linearisation

    __array_ufunc__ = None  # so that ``array * totals`` is left to this class

    @classmethod
    def of(cls, values: np.ndarray, source: Linearisation) -> list["Totals"]:
        """The totals themselves, for each response. `values` are features by responses."""
        count, responses = values.shape
        return [
            cls(values[:, r], np.eye(count)[:, :, None] * unit, np.full(count, r), source)
            for r, unit in enumerate(np.eye(responses))
        ]

    @classmethod
    def stack(cls, parts: Sequence["Totals"]) -> "Totals":
        """End to end."""
        (source,) = {each.source for each in parts}
        arrays = zip(*((each.value, each.jacobian, each.response) for each in parts), strict=True)
        value, jacobian, response = map(np.concatenate, arrays)
        return cls(value, jacobian, response, source)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, which: int | slice | np.ndarray) -> "Totals":
        at = np.atleast_1d(np.arange(len(self))[which])
        return Totals(self.value[at], self.jacobian[at], self.response[at], self.source)

    def __add__(self, other: "Totals | Numbers") -> "Totals":
        return self._chain(self.value + _value(other), 1, other, 1)

    def __sub__(self, other: "Totals | Numbers") -> "Totals":
        return self._chain(self.value - _value(other), 1, other, -1)

    def __mul__(self, other: "Totals | Numbers") -> "Totals":
        return self._chain(self.value * _value(other), _value(other), other, self.value)

    def __truediv__(self, other: "Totals | Numbers") -> "Totals":
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.value / _value(other)
            return self._chain(ratio, 1 / _value(other), other, -ratio / _value(other))

    __radd__, __rmul__ = __add__, __mul__

    def log(self) -> "Totals":
        return self._chain(np.log(self.value), 1 / self.value, 0.0, 0)

    def __rmatmul__(self, matrix: np.ndarray) -> "Totals":
        jacobian, response = np.tensordot(matrix, self.jacobian, 1), self.response[0]
        return Totals(matrix @ self.value, jacobian, np.full(len(matrix), response), self.source)

    def where(self, keep: np.ndarray, otherwise: float) -> "Totals":
        """With a constant in place of the values that are not kept."""
        jacobian = np.where(keep[:, None, None], self.jacobian, 0)
        return replace(self, value=np.where(keep, self.value, otherwise), jacobian=jacobian)

    def _chain(
        self, value: np.ndarray, in_self: Numbers, other: "Totals | Numbers", in_other: Numbers
    ) -> "Totals":
        """The chain rule for g(self, other), given its `value` and its two partial derivatives."""
        ones = np.ones(len(value))
        jacobian = (ones * in_self)[:, None, None] * self.jacobian
        if isinstance(other, Totals):
            assert other.source is self.source
            jacobian += (ones * in_other)[:, None, None] * other.jacobian
        return Totals(value, jacobian, np.broadcast_to(self.response, value.shape), self.source)


def _value(operand: Totals | Numbers) -> np.ndarray:
    return operand.value if isinstance(operand, Totals) else np.asarray(operand)


class _ScoreSums(NamedTuple):
    totals: np.ndarray
    derivative: Derivative
    residual_powers: np.ndarray


@dataclass(frozen=True, eq=False)
class ScoreTotals:
    """The pass that gives Σ f ψ: one `Totals` for each of the score's responses."""

    score: Score
    features: Columns

    def sums(self, block: Block) -> _ScoreSums:
        score, features = self.score, Dense(self.features)
        return _ScoreSums(
            features.total(block, score(block)),
            score.derivative(block, features),
            block.memo(score.residual_powers),
        )

    def conclude(self, sums: _ScoreSums) -> list[Totals]:
        score, residuals = self.score, ResidualMoments.of(sums.residual_powers, self.score)
        sensitivity = score.sensitivity(Dense(self.features), sums.derivative)
        source = Linearisation(score, self.features, sensitivity, residuals, score.basis.strata)
        return Totals.of(sums.totals, source)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The pass that gives linear `combinations` C of the coefficients of a score's own model.

    Their influence all comes through the fit: f = 0, and S = C @ bread. It is not centred within
    strata, since the design need not have fixed anything but the arms.
    """

    score: Score
    combinations: np.ndarray

    def sums(self, block: Block) -> np.ndarray:
        return block.memo(self.score.residual_powers)

    def conclude(self, powers: np.ndarray) -> list[Totals]:
        values, sensitivity = self.score.coefficients(self.combinations)
        residuals = ResidualMoments.of(powers, self.score)
        return Totals.of(values, Linearisation(self.score, _no_one, sensitivity, residuals, None))


def _no_one(block: Block) -> np.ndarray:
    return np.zeros((1, len(block)))


class NormalEquations(NamedTuple):
    """Those of the best linear fit to the effect: the doubly robust score regressed on columns b.

    With weights ω, the outcome's score ψ and the treatment's score χ, the coefficients solve

        Σ ω b (ψ - b'γ · χ) = 0,        so        γ = M⁻¹ Σ ω b ψ,   with M = Σ ω b b' χ.

    With b = 1 this is the ratio y / w. `slopes()` reports γ, and with by= the series test fits its
    nulls by it.
    """

    m: np.ndarray
    outcome: np.ndarray  # Σ ω b ψ

    @classmethod
    def of(
        cls, score: Score, columns: Columns, omega: Columns | None, block: Block
    ) -> "NormalEquations":
        b = block.memo(columns)
        outcome, taken = score(block) * (block.memo(omega) if omega else 1)
        return cls((b * taken) @ b.T, b @ outcome)

    def inverse(self, used: np.ndarray) -> np.ndarray:
        """M⁻¹ for a fit on the columns `used`, with zeros for the others."""
        inverse, at = np.zeros_like(self.m), np.ix_(used, used)
        inverse[at] = np.linalg.pinv(self.m[at], hermitian=True)
        return inverse
