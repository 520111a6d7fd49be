"""The best linear fit to the effect: the doubly robust score regressed on some columns.

For columns b, the outcome's score ψ and the treatment's score χ, the coefficients solve

    Σ b (ψ - b'γ · χ) = 0,        so        γ = M⁻¹ Σ b ψ,   with M = Σ b b' χ.

Their error is that of Σ f ψ - Σ f (b'γ) χ, for the features f = M⁻¹ b. With b = 1 this is the
ratio in `effects`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.groups import Groups
from hte._engine.plans import Plan
from hte._inference import influence
from hte._inference.effects import Effects, Shape, with_errors
from hte._inference.scores import Score


@dataclass(frozen=True)
class Coefficients:
    """Chosen coefficients of one or several fits. Both matrices are coefficients by columns."""

    estimate: np.ndarray
    inverse: np.ndarray  # the coefficient's row of M⁻¹
    fit: np.ndarray  # γ of the fit that it belongs to


def normal_equations(score: Score, columns: Columns) -> Plan[tuple[np.ndarray, np.ndarray]]:
    """M and Σ b ψ."""

    def sums(block: Block) -> Iterator[np.ndarray]:
        b, (outcome, taken) = block.memo(columns), score(block)
        yield (b * taken) @ b.T
        yield b @ outcome

    return Plan(sums, lambda m, v: (m, v))


def solved(m: np.ndarray, v: np.ndarray, fits: list[np.ndarray]) -> Coefficients:
    """Each fit names its columns, the constant first. All their other coefficients are chosen."""
    estimates, inverses, gammas = [], [], []
    for used in fits:
        inverse = np.zeros_like(m)
        inverse[np.ix_(used, used)] = np.linalg.inv(m[np.ix_(used, used)])
        gamma = inverse @ v
        estimates.append(gamma[used[1:]])
        inverses.append(inverse[used[1:]])
        gammas.append(np.tile(gamma, (len(used) - 1, 1)))
    return Coefficients(np.concatenate(estimates), np.vstack(inverses), np.vstack(gammas))


def with_influence(
    score: Score, columns: Columns, found: Coefficients, groups: Groups
) -> Plan[Effects]:
    """The coefficients with their standard errors, in two passes."""
    count = len(found.estimate)

    def features(block: Block) -> np.ndarray:
        b = block.memo(columns)
        f = found.inverse @ b
        return np.vstack([f, f * (found.fit @ b)])

    def sums(block: Block) -> Iterator[np.ndarray]:
        yield Shape.sums(block, block.memo(score.model.residuals)[:1])
        yield from influence.derivative(score, influence.Dense(features), block)

    def finish(powers: np.ndarray, *derivatives: np.ndarray) -> Plan[Effects]:
        s, shape = influence.sensitivity(score, *derivatives), Shape.of(*powers)

        def parts(block: Block) -> tuple[np.ndarray, np.ndarray]:
            own, loadings = influence.by_row(score, block, block.memo(features), s)
            expected = loadings[:count] * shape.sd[block.z.astype(np.intp), 0]
            return own[:count, 0] - own[count:, 1], expected

        return with_errors(found.estimate, parts, shape, groups, score.model.basis.strata)

    return Plan(sums, finish)
