"""Linear models of the outcome: a baseline in the basis P, and an effect in some of its columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.plans import Plan
from hte._errors import Unsupported
from hte._nuisance.absorbed import stratum_sums, table
from hte._nuisance.basis import Basis
from hte._nuisance.propensity import Propensity
from hte._numerics import products
from hte._numerics.regression import Regression, take
from hte._sample.strata import numbers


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
    offsets: np.ndarray | None = None  # with strata, their fixed effects, by responses
    # The strata's sums of d · P[interacted] and of g · P[interacted], unless d and g are the arm.
    effect_sums: tuple[np.ndarray, np.ndarray] | None = None

    def columns(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """P[shared] and P[interacted]."""
        p = self.basis(block)
        return take(p, self.regression.shared), take(p, self.regression.interacted)

    def baseline_means(self, block: Block) -> np.ndarray:
        """What absorbing the strata takes from P[shared]."""
        assert self.basis.absorbed is not None
        return take(block.memo(self.basis.absorbed.means)[0], self.regression.shared)

    def effect_means(self, block: Block, instrument: bool) -> np.ndarray:
        """What it takes from g · P[interacted], or else from d · P[interacted]."""
        absorbed, interacted = self.basis.absorbed, self.regression.interacted
        if absorbed is None or len(interacted) == 0:
            return np.zeros((len(interacted), len(block)))
        if self.effect_sums is None:
            return take(block.memo(absorbed.means)[1], interacted)
        return absorbed.removed(block, self.effect_sums[instrument])

    def along_instruments(self, block: Block, coefficients: np.ndarray) -> np.ndarray:
        """``coefficients.T @ Z``."""
        baseline, effect = block.memo(self.columns)
        beta, gamma = np.vsplit(coefficients, [len(baseline)])
        found = products.combine(beta, baseline)
        found += self.instrument(block) * products.combine(gamma, effect)
        if self.basis.absorbed:
            found -= beta.T @ self.baseline_means(block) + gamma.T @ self.effect_means(block, True)
        return found

    def effects(self, block: Block) -> np.ndarray:
        gamma = self.coefficients[len(self.regression.shared) :]
        return products.combine(gamma, block.memo(self.columns)[1])

    def residuals(self, block: Block) -> np.ndarray:
        baseline, effect = block.memo(self.columns)
        fitted = products.combine(self.coefficients[: len(baseline)], baseline)
        if len(effect):
            fitted += self.regressor(block) * block.memo(self.effects)
        if self.offsets is not None:
            fitted += self.offsets[numbers(block)].T
        return np.subtract(self.responses(block), fitted, out=fitted)

    def whitened(self, block: Block) -> np.ndarray:
        """The least-squares design, turned so that its Gram matrix is the identity."""
        p, root = self.basis(block), self.regression.root
        arms = zip(self.regression.selectors, block.arms, strict=True)
        x = np.hstack([root @ selector @ p[:, arm] for selector, arm in arms])
        if self.basis.absorbed:
            treated = take(block.memo(self.basis.absorbed.means)[1], self.regression.interacted)
            x -= root @ np.vstack([self.baseline_means(block), treated])
        return x

    def leverage(self, block: Block) -> np.ndarray:
        x = self.whitened(block)
        return np.minimum(self.basis.weights(block) * np.einsum("ij,ij->j", x, x), 1 - 1e-6)


def least_squares(basis: Basis, responses: Columns, fit: Regression, moments: np.ndarray) -> Model:
    """`moments` are each arm's sums of P times the responses."""
    if (absorbed := basis.absorbed) is None:
        return Model(basis, responses, fit, fit.solve(moments), fit.inverse)
    moments, by_stratum = np.hsplit(moments, [len(basis.terms)])
    sums = by_stratum.sum(axis=0)
    coefficients = fit.solve(moments - [absorbed.between(each, sums) for each in absorbed.sums])
    fitted = sum(
        p @ (z.T @ coefficients) for p, z in zip(absorbed.sums, fit.selectors, strict=True)
    )
    offsets = (sums - fitted) / absorbed.mass
    return Model(basis, responses, fit, coefficients, fit.inverse, offsets=offsets)


def response_moments(basis: Basis, responses: Columns) -> Plan[np.ndarray]:
    return Plan(lambda block: basis.moment_sums(block, responses(block)), basis.stacked)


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
    columns: np.ndarray  # those that may be free
    by_stratum: np.ndarray | None  # the strata's sums of w P[columns], then of h P[columns]

    def fit(self, free: np.ndarray) -> Model:
        basis, shared, ix = self.basis, self.basis.shared, np.ix_
        cross = np.block(
            [
                [basis.grams.sum(axis=0)[ix(shared, shared)], self.w[ix(free, shared)].T],
                [self.h[ix(free, shared)], self.h_w[ix(free, free)]],
            ]
        )
        sums = basis.moments[:, :, :1].sum(axis=0)
        moments, y = np.vstack([sums[shared], self.h_y[free, None]]), sums[len(basis.terms) :]
        if absorbed := basis.absorbed:
            assert self.by_stratum is not None
            w, h = (
                each[:, np.searchsorted(self.columns, free)]
                for each in np.hsplit(self.by_stratum, 2)
            )
            # What absorbing takes from the products of the instruments with w P[free] and y.
            w_y = np.hstack([w, y])
            p_w_y, p_h = (
                np.add(*(absorbed.between(p, v) for p in absorbed.sums))[shared] for v in (w_y, h)
            )
            p_p = absorbed.grams.sum(axis=(0, 1))[ix(shared, shared)]
            taken_out = np.block([[p_p, p_w_y], [p_h.T, absorbed.between(h, w_y)]])
            cross, moments = cross - taken_out[:, :-1], moments - taken_out[:, -1:]
        try:
            bread = np.linalg.inv(cross)
        except np.linalg.LinAlgError:
            raise Unsupported("the effect under this null cannot be estimated") from None
        fit, instrument = basis.regression(free), self.propensity.loading
        model = Model(basis, basis.outcome, fit, bread @ moments, bread, self.regressor, instrument)
        if not absorbed:
            return model
        beta, gamma = np.vsplit(model.coefficients, [len(shared)])
        baseline = (absorbed.sums @ (np.eye(len(basis.terms))[shared].T @ beta)).sum(axis=0)
        return replace(
            model, offsets=(y - baseline - w @ gamma) / absorbed.mass, effect_sums=(w, h)
        )


def null_models(
    basis: Basis, propensity: Propensity, columns: np.ndarray, regressor: Columns
) -> Plan[NullModels]:
    """The sums for every null whose free columns are among `columns`."""

    def sums(block: Block) -> Iterator[Any]:
        p, weight, w = basis(block), basis.weights(block), regressor(block)
        h = weight * block.memo(propensity.loading)
        yield p[columns] @ (h * basis.outcome(block)[0])
        scaled = (np.array([weight * w, h, h * w])[:, None] * p[columns]).reshape(-1, len(block))
        yield products.moments(p, scaled).T
        if basis.strata:
            yield stratum_sums(block, scaled[: 2 * len(columns)], None)

    def finish(own_h_y: np.ndarray, own_cross: np.ndarray, by_stratum: Any = None) -> NullModels:
        size = len(basis.terms)
        h_y, cross = np.zeros(size), np.zeros((3, size, size))
        h_y[columns], cross[:, columns] = own_h_y, own_cross.reshape(3, len(columns), size)
        by_stratum = by_stratum and table(by_stratum).sum(axis=0)
        return NullModels(
            basis, propensity, regressor, h_y, cross[1], cross[0], cross[2], columns, by_stratum
        )

    return Plan(sums, finish)
