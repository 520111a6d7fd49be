"""Linear models of the outcome: a baseline in the basis P, and an effect in some of its columns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.plans import Plan, planned
from hte._errors import Unsupported
from hte._nuisance.arms import arm_moments
from hte._nuisance.basis import Basis
from hte._nuisance.propensity import Propensity
from hte._numerics import products
from hte._numerics.regression import Regression, take


def assigned(block: Block) -> np.ndarray:
    return block.z


def taken(block: Block) -> np.ndarray:
    return block.w


@dataclass(frozen=True, eq=False)
class Model:
    """responses = β'P[shared] + d · γ'P[interacted] + e, where d is the `regressor`.

    The coefficients solve Σ weight · Z e = 0, for Z = [P[shared]; g · P[interacted]] and g the
    `instrument`. Their error is ``bread @`` Σ weight · Z e. `regression` is the same design under
    least squares on the arm; it gives the columns and the leverages.
    """

    basis: Basis
    responses: Columns
    regression: Regression
    coefficients: np.ndarray  # β, then γ, by responses
    bread: np.ndarray
    regressor: Columns = assigned
    instrument: Columns = assigned

    def columns(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """P[shared] and P[interacted]."""
        p = self.basis(block)
        return take(p, self.regression.shared), take(p, self.regression.interacted)

    def parts(self, block: Block, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """β'P[shared] and γ'P[interacted], for any such coefficients."""
        baseline, effect = block.memo(self.columns)
        beta, gamma = np.vsplit(coefficients, [len(baseline)])
        return products.combine(beta, baseline), products.combine(gamma, effect)

    def effects(self, block: Block) -> np.ndarray:
        gamma = self.coefficients[len(self.regression.shared) :]
        return products.combine(gamma, block.memo(self.columns)[1])

    def residuals(self, block: Block) -> np.ndarray:
        baseline, effect = block.memo(self.columns)
        fitted = products.combine(self.coefficients[: len(baseline)], baseline)
        if len(effect):
            fitted += self.regressor(block) * block.memo(self.effects)
        return np.subtract(self.responses(block), fitted, out=fitted)

    def whitened(self, block: Block) -> np.ndarray:
        """The least-squares design, turned so that its Gram matrix is the identity."""
        p, root = self.basis(block), self.regression.root
        arms = zip(self.regression.selectors, block.arms, strict=True)
        return np.hstack([root @ selector @ p[:, arm] for selector, arm in arms])

    def leverage(self, block: Block) -> np.ndarray:
        x = self.whitened(block)
        return np.minimum(self.basis.weights(block) * np.einsum("ij,ij->j", x, x), 1 - 1e-6)


def least_squares(basis: Basis, responses: Columns, fit: Regression, moments: np.ndarray) -> Model:
    """`moments` are each arm's sums of P times the responses."""
    return Model(basis, responses, fit, fit.solve(moments), fit.inverse)


def response_moments(basis: Basis, responses: Columns) -> Plan[np.ndarray]:
    def sums(block: Block) -> Iterator[np.ndarray]:
        plain = block.weight is None and basis.precision is None
        yield arm_moments(
            block, basis(block), responses(block), None if plain else basis.weights(block)
        )

    return Plan(sums, lambda moments: moments)


@dataclass(frozen=True, eq=False)
class NullModels:
    """Models in which the effect of the `regressor`, w, is free in a few columns only.

    Those columns are instrumented by h = z - p, so either a right baseline or a right propensity
    is enough. The arrays are weighted sums of P times h y, h P', w P' and h w P'.
    """

    basis: Basis
    propensity: Propensity
    regressor: Columns
    h_y: np.ndarray
    h: np.ndarray
    w: np.ndarray
    h_w: np.ndarray

    def fit(self, free: np.ndarray) -> Model:
        basis, shared, ix = self.basis, self.basis.shared, np.ix_
        cross = np.block(
            [
                [basis.grams.sum(axis=0)[ix(shared, shared)], self.w[ix(free, shared)].T],
                [self.h[ix(free, shared)], self.h_w[ix(free, free)]],
            ]
        )
        try:
            bread = np.linalg.inv(cross)
        except np.linalg.LinAlgError:
            raise Unsupported("the effect under this null cannot be estimated") from None
        moments = np.concatenate([basis.moments.sum(axis=0)[shared, 0], self.h_y[free]])
        fit, centred = basis.regression(free), self.propensity.loading
        return Model(
            basis, basis.outcome, fit, bread @ moments[:, None], bread, self.regressor, centred
        )


def null_models(
    basis: Basis, propensity: Propensity, columns: np.ndarray, regressor: Columns
) -> Plan[NullModels]:
    """The sums for every null whose free columns are among `columns`."""

    def sums(block: Block) -> Iterator[np.ndarray]:
        p, weight, w = basis(block), basis.weights(block), regressor(block)
        h = weight * block.memo(propensity.loading)
        yield p[columns] @ (h * basis.outcome(block)[0])
        factors = np.array([h, weight * w, h * w])
        yield products.moments(p, (factors[:, None] * p[columns]).reshape(-1, len(block))).T

    def finish(*found: np.ndarray) -> NullModels:
        h_y, cross = np.zeros(len(basis.terms)), np.zeros((3, *basis.grams[0].shape))
        if found:
            h_y[columns], cross[:, columns] = found[0], found[1].reshape(3, len(columns), -1)
        return NullModels(basis, propensity, regressor, h_y, *cross)

    return Plan(sums, finish) if len(columns) else planned(finish())
