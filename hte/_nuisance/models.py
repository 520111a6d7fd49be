"""Linear models of the outcome: a baseline in the basis P, and an effect in some of its columns."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._errors import Unsupported
from hte._nuisance.basis import Basis, CrossProducts, CrossProductSums
from hte._nuisance.sieve import Sieve
from hte._numerics import tuning
from hte._numerics.regression import Regression, combine, cross_products, take


def assigned(block: Block) -> np.ndarray:
    """The arm, or the amount."""
    return block.z if block.amount is None else block.amount


def taken(block: Block) -> np.ndarray:
    return block.w


@dataclass(frozen=True, eq=False)
class Regressors:
    """The columns [P[shared]; d · P[interacted]], each net of its stratum's mean."""

    basis: Basis
    fit: Regression  # which names the shared and the interacted columns
    d: Columns = assigned
    effect_sums: np.ndarray | None = None  # the strata's, of d · P[interacted], unless d is the arm

    def baseline(self, block: Block) -> np.ndarray:
        p, fixed = take(self.basis(block), self.fit.shared), self.basis.fixed_effects
        if not fixed:
            return p
        sums = fixed.sums[0, block.stratum] + fixed.sums[1, block.stratum]
        return fixed.demeaned(block, p, take(sums.T, self.fit.shared).T)

    @cached_property
    def window(self) -> tuple[np.ndarray, np.ndarray | slice]:
        """The columns of P that `effect` works on, and the interacted ones' places among them.

        If those are most of P, it is quicker to work on all of P than to copy them.
        """
        interacted, size = self.fit.interacted, self.basis.size
        if (
            self.basis.fixed_effects
            or 2 * len(interacted) < size
            or np.all(np.diff(interacted) == 1)
        ):
            return interacted, slice(None)
        return np.arange(size), interacted

    def widened(self, gamma: np.ndarray) -> np.ndarray:
        """The interacted columns' coefficients, with zeros for the rest of the `window`."""
        columns, places = self.window
        found = np.zeros((len(columns), gamma.shape[1]))
        found[places] = gamma
        return found

    def effect(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """As a factor for each row and the `window`'s columns, which saves multiplying them out."""
        p, fixed = take(self.basis(block), self.window[0]), self.basis.fixed_effects
        if not fixed or not len(p):
            return self.d(block), p
        if self.effect_sums is None:
            sums = take(fixed.sums[1, block.stratum].T, self.fit.interacted).T
        else:
            sums = self.effect_sums[block.stratum]
        return np.ones(len(block)), fixed.demeaned(block, self.d(block) * p, sums)

    def times(self, block: Block, coefficients: np.ndarray) -> np.ndarray:
        """One row of results for each column of coefficients."""
        by_arm = self.d is assigned and block.amount is None
        if by_arm and not self.basis.fixed_effects:  # one product, an arm at a time
            p, arms = self.basis(block), zip(self.fit.selectors, block.arms, strict=True)
            return np.hstack([combine(s.T @ coefficients, p[:, arm]) for s, arm in arms])
        beta, gamma = np.vsplit(coefficients, [len(self.fit.shared)])
        found = combine(beta, block.memo(self.baseline))
        factor, p = block.memo(self.effect)
        found += factor * combine(self.widened(gamma), p)
        return found

    def intercepts(self, coefficients: np.ndarray, response_sums: np.ndarray) -> np.ndarray:
        """Each stratum's mean residual, given the strata's sums of the responses."""
        fixed, identity = self.basis.fixed_effects, np.eye(self.basis.size)
        beta, gamma = np.vsplit(coefficients, [len(self.fit.shared)])
        fitted = (fixed.sums @ (identity[:, self.fit.shared] @ beta)).sum(axis=0)
        if self.effect_sums is None:
            fitted += fixed.sums[1] @ (identity[:, self.fit.interacted] @ gamma)
        else:
            fitted += self.effect_sums @ gamma
        return (response_sums - fitted) / fixed.mass


@dataclass(frozen=True, eq=False)
class Model:
    """responses = β'P[shared] + d · γ'P[interacted] + the stratum's intercept + e.

    The coefficients solve Σ weight · Z e = 0, for the instruments Z. Their error is ``bread @``
    Σ weight · Z e. Under least squares the instruments are the regressors.
    """

    responses: Columns
    regressors: Regressors
    instruments: Regressors
    coefficients: np.ndarray  # β, then γ, by responses
    intercepts: np.ndarray  # strata by responses
    bread: np.ndarray
    moments: CrossProducts  # of the responses, from which another model of them can be fitted

    @property
    def basis(self) -> Basis:
        return self.regressors.basis

    @property
    def fit(self) -> Regression:
        """The same columns under least squares on the arm, which gives the leverages."""
        return self.regressors.fit

    def effect_columns(self, block: Block) -> np.ndarray:
        return take(self.basis(block), self.regressors.window[0])

    def effects(self, block: Block) -> np.ndarray:
        gamma = self.regressors.widened(self.coefficients[len(self.fit.shared) :])
        return combine(gamma, block.memo(self.effect_columns))

    def residuals(self, block: Block) -> np.ndarray:
        baseline = take(self.basis(block), self.fit.shared)
        fitted = combine(self.coefficients[: len(baseline)], baseline)
        if len(self.fit.interacted):
            fitted += self.regressors.d(block) * block.memo(self.effects)
        if len(self.intercepts):
            fitted += self.intercepts[block.stratum].T
        return np.subtract(self.responses(block), fitted, out=fitted)

    def summed(self, block: Block, on_effects: np.ndarray, on_residuals: np.ndarray) -> np.ndarray:
        """Σ on_effects · effect + on_residuals · e, with the columns summed before the product."""
        beta, gamma = np.vsplit(self.coefficients, [len(self.fit.shared)])
        on_gamma = on_effects - on_residuals * self.regressors.d(block)
        total = self.responses(block) @ on_residuals
        total -= (self.basis(block) @ on_residuals)[self.fit.shared] @ beta
        total += (self.basis(block) @ on_gamma)[self.fit.interacted] @ gamma
        if len(self.intercepts):
            total -= on_residuals @ self.intercepts[block.stratum]
        return total

    def through_fit(self, block: Block, s: np.ndarray) -> np.ndarray:
        """S Z weight: how much of each row's error reaches each total through the coefficients."""
        return self.basis.weights(block) * self.instruments.times(block, s.T)

    def whitened(self, block: Block) -> np.ndarray:
        """The least-squares design, turned so that its Gram matrix is the identity."""
        design, root = Regressors(self.basis, self.fit), self.fit.root
        factor, effect = design.effect(block)
        effect = factor * effect[design.window[1]]
        return root @ np.vstack([block.memo(self.regressors.baseline), effect])

    def leverage(self, block: Block) -> np.ndarray:
        x = self.whitened(block)
        return np.minimum(self.basis.weights(block) * np.einsum("ij,ij->j", x, x), 1 - 1e-6)


def least_squares(
    basis: Basis, responses: Columns, fit: Regression, moments: CrossProducts
) -> Model:
    x, coefficients = Regressors(basis, fit), fit.solve(basis.within_strata(moments))
    intercepts = x.intercepts(coefficients, moments.by_stratum)
    return Model(responses, x, x, coefficients, intercepts, fit.inverse, moments)


class _NullSums(NamedTuple):
    regressors: CrossProductSums  # of d · P[columns]
    instruments: CrossProductSums  # of h · P[columns]
    cross: np.ndarray  # the instruments times the regressors
    outcome: np.ndarray  # the instruments times y


class NullModels:
    """Models in which the effect of the regressor d is free in a few of some `columns` only.

    Those columns are instrumented by h = z - p, so either a right baseline or a right propensity
    is enough.
    """

    def __init__(self, basis: Basis, columns: np.ndarray, d: Columns, h: Columns) -> None:
        self.basis, self._columns, self._d, self._h = basis, columns, d, h

    def sums(self, block: Block) -> _NullSums:
        basis, p = self.basis, take(self.basis(block), self._columns)
        d, z, weights = self._d(block), block.memo(self._h) * p, basis.weights(block)
        of_z, z_y = basis.moment_sums(block, z), z @ (weights * basis.outcome(block)).T
        if block.amount is None and block.stratum is None and np.array_equal(d, block.z):
            # Then d · P is P in the treated arm and zero in the other, which saves two products.
            treated, products = block.arms[1], np.zeros_like(of_z.products)
            on_p = cross_products(basis(block)[:, treated], p[:, treated] * weights[treated])
            products[1], cross = on_p, of_z.products[1, self._columns].T
            return _NullSums(CrossProductSums(products, None), of_z, cross, z_y)
        x = d * p
        return _NullSums(basis.moment_sums(block, x), of_z, cross_products(z * weights, x), z_y)

    def conclude(self, total: _NullSums) -> "NullModels":
        """Keep the cross-products, net of the strata, of P, the regressors x and instruments z."""
        basis, between = self.basis, self.basis.fixed_effects.between
        x, z, y = (
            CrossProducts.of(total.regressors),
            CrossProducts.of(total.instruments),
            basis.outcome_moments,
        )
        self._p_x, self._p_z, self._p_y = (
            basis.within_strata(each).sum(axis=0)[basis.shared] for each in (x, z, y)
        )
        self._z_x = total.cross - between(z.by_stratum, x.by_stratum)
        self._z_y = total.outcome - between(z.by_stratum, y.by_stratum)
        self._x_sums, self._z_sums = x.by_stratum, z.by_stratum
        return self

    def fit(self, free: np.ndarray) -> Model:
        basis, fit, at = (
            self.basis,
            self.basis.regression(free),
            np.searchsorted(self._columns, free),
        )
        p_p = fit.gram[: len(fit.shared), : len(fit.shared)]
        cross = np.block([[p_p, self._p_x[:, at]], [self._p_z[:, at].T, self._z_x[np.ix_(at, at)]]])
        try:
            bread = np.linalg.inv(cross)
        except np.linalg.LinAlgError:
            raise Unsupported("the effect under this null cannot be estimated") from None
        coefficients = bread @ np.vstack([self._p_y, self._z_y[at]])
        x = Regressors(basis, fit, self._d, self._x_sums[:, at])
        z = Regressors(basis, fit, self._h, self._z_sums[:, at])
        intercepts = x.intercepts(coefficients, basis.outcome_moments.by_stratum)
        return Model(basis.outcome, x, z, coefficients, intercepts, bread, basis.outcome_moments)


def backward_eliminated(basis: Basis[Sieve], pilot: Block) -> Basis[Sieve]:
    """Without the terms that Akaike's criterion drops from the outcome's regression.

    They are tried from the weakest up, each given those that are still in. Each needless term costs
    a test one row's worth of information here, and another in the propensity: 15% with 500 rows and
    37 columns. In an experiment none is needed against confounding.
    """
    fit = basis.regression(basis.both[:1])
    model = least_squares(basis, basis.outcome, fit, basis.outcome_moments)
    squares = basis.weights(pilot) @ model.residuals(pilot)[0] ** 2
    noise = squares / max(len(pilot) - len(fit), 1)
    b, inverse = model.coefficients[:, 0].copy(), fit.inverse.copy()

    def gain(at: np.ndarray) -> float:
        """The fall in the residuals' sum of squares, for each term."""
        return b[at] @ np.linalg.solve(inverse[at[:, None], at], b[at]) / len(at)

    kept = np.ones(len(basis.shared), dtype=bool)
    for at in sorted(_terms(basis), key=gain):
        if gain(at) < tuning.AKAIKE * noise:
            along = np.linalg.solve(inverse[at[:, None], at], inverse[at]).T
            b, inverse, kept[at] = b - along @ b[at], inverse - along @ inverse[at], False
    smaller = copy(basis)
    smaller.shared = basis.shared[kept]
    return smaller


def _terms(basis: Basis[Sieve]) -> list[np.ndarray]:
    """Places among `shared` that go together: one order's columns of the same variables.

    A variable of the formula's own products is never dropped, or origins would matter.
    """
    columns = [basis.terms.columns[j] for j in basis.shared]
    crossed = {v for c in columns if c.order == 1 and len(c.variables) > 1 for v in c.variables}
    found: dict[tuple[int, frozenset[object]], list[int]] = {}
    for place, column in enumerate(columns):
        if column.order and crossed.isdisjoint(column.variables):
            key = frozenset(column.variables or [place])  # a chosen term stands alone
            found.setdefault((column.order, key), []).append(place)
    return [np.array(each) for each in found.values()]
