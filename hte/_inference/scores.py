"""Row scores, and each unit's part in their error: the source of every error, draw and band.

Every estimate and default statistic is built from totals T = Σ f · score, for features f of the
covariates. A row's score is t · effect(x) + h · e, where e is a model's residual:

    score                  t     h
    target "all"           1     r / v
    target "treated"       z     r / (1 - p)
    target "overlap"       r²    r
    partialled-out         0     r
    regression residual    0     1

Here h is the Riesz representer, r = z - p, and v = p (1 - p) is r's variance. The targets' scores
are doubly robust (propensity.py has their table). The partialled-out score is Robinson's: its mean
is v times whatever effect the model leaves out, and r may be the residual of any quantity. The
last is a regression's own score. Row i's influence on T is

    f_i (t_i effect_i + h_i e_i)  +  S Z_i weight_i e_i,        S = (∂T/∂coefficients) @ bread.

The first term is the row's own. The second comes through the model, whose instruments are Z.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import BootstrapClusters, products_by
from hte._engine.passes import Rows
from hte._inference.features import Dense, Features
from hte._nuisance.basis import Basis, CrossProducts
from hte._nuisance.models import Model, least_squares
from hte._nuisance.propensity import Propensity, Target
from hte._numerics import tuning
from hte._numerics.regression import NO_COLUMNS, by_label, cross_products

# Gives t, h, and h's standard deviation given x: a `Target`, or one of the next two functions.
ScoreForm = Callable[[Propensity, Block], tuple[Any, Any, Any]]


def partialled_out(propensity: Propensity, block: Block) -> tuple[Any, Any, Any]:
    return 0.0, *propensity.scaled(block, propensity.rescale(block))


def regression_residual(propensity: Propensity, block: Block) -> tuple[Any, Any, Any]:
    return 0.0, 1.0, 1.0


class Factors(NamedTuple):
    """Each times the row's weight."""

    target: np.ndarray  # t
    representer: np.ndarray  # h
    representer_sd: np.ndarray  # the root of the expected h², given x


class Derivative(NamedTuple):
    """∂T/∂β and ∂T/∂γ, for the baseline's coefficients and the effect's."""

    baseline: np.ndarray
    effect: np.ndarray


class Score:
    """The scores of a model's responses, with the correction for having fitted the model.

    Tests and estimates read this, and never the model.
    """

    def __init__(self, rows: Rows, model: Model, propensity: Propensity, form: ScoreForm) -> None:
        self._model, self.propensity, self.form = model, propensity, form
        self.moments = model.moments
        self.doubly_robust = isinstance(form, Target)
        self.basis, self.width = model.basis, model.coefficients.shape[1]
        self.responses, self.effects, self.residuals = (
            model.responses,
            model.effects,
            model.residuals,
        )
        self.errors = leverage_corrected(rows, model)
        # z - p is orthogonal to the baseline, so in a large sample that fit's error drops out.
        # Times a feature, it need not be orthogonal to a design's controls.
        orthogonal = form is partialled_out and self.basis.size == len(self.basis.terms)
        self.refits_baseline = not orthogonal or self.basis.leverage_matters
        self.n_parameters = self.refits_baseline * len(model.fit)

    def factors(self, block: Block) -> Factors:
        return block.memo(self._factors)

    def _factors(self, block: Block) -> Factors:
        weight = self.basis.weights(block) * block.memo(self.basis.in_common_support)
        return Factors(*(weight * each for each in self.form(self.propensity, block)))

    def __call__(self, block: Block, residuals: Columns | None = None) -> np.ndarray:
        """Responses by rows, with the model's own residuals unless others are given."""
        t, h, _ = self.factors(block)
        scores = h * block.memo(residuals or self.residuals)
        return scores + t * block.memo(self.effects) if self.doubly_robust else scores

    def totals_of(self, responses: Columns, moments: CrossProducts) -> Columns:
        """The sums of other responses' scores. With no variance wanted, no row's score is made."""
        model = least_squares(self.basis, responses, self._model.fit, moments)
        return lambda block: model.summed(block, *self.factors(block)[:2])

    def derivative(self, block: Block, features: Features) -> Derivative:
        (t, h, _), x = self.factors(block), self._model.regressors
        factor, effect = block.memo(x.effect)
        baseline = block.memo(x.baseline) if self.refits_baseline else effect[:0]
        same_columns = len(baseline) == len(effect) == self.basis.size
        if same_columns and isinstance(features, Dense) and not self.basis.fixed_effects:
            f = block.memo(features.columns)  # one product reads the basis once for both
            both = cross_products(effect, np.vstack([f * -h, f * (t - h * factor)])).T
            return Derivative(both[: len(f)], both[len(f) :, x.window[1]])
        if not self.basis.fixed_effects:  # the effect's columns are then the regressors' own
            on_effect = features.total(block, effect, t - h * factor)
        else:
            on_effect = features.total(block, effect, -h * factor)
            if self.doubly_robust:
                on_effect += features.total(block, block.memo(self._model.effect_columns), t)
        return Derivative(features.total(block, baseline, -h), on_effect[:, x.window[1]])

    def sensitivity(self, features: Features, derivative: Derivative) -> np.ndarray:
        """S: features by the model's equations, less the baseline's if it is not refitted."""
        skipped = 0 if self.refits_baseline else len(self._model.fit.shared)
        bread = self._model.bread[skipped:, skipped:]
        return np.hstack([features.finish(each) for each in derivative]) @ bread

    def by_row(self, block: Block, f: np.ndarray, s: np.ndarray) -> tuple[Any, Any]:
        """The influence, features by responses by rows, and each row's error's weight in it."""
        t, h, _ = self.factors(block)
        if not self.refits_baseline:
            s = np.pad(s, [(0, 0), (len(self._model.fit.shared), 0)])
        error_weights = f * h + self._model.through_fit(block, s)
        influence = error_weights[:, None] * block.memo(self.errors)
        influence += (f * t)[:, None] * block.memo(self.effects)
        return influence, error_weights

    def residual_powers(self, block: Block) -> np.ndarray:
        """Weighted sums of the residuals to the powers 0, 2 and 3: powers by arms by responses."""
        e, weights, sums = block.memo(self.residuals), block.weights, np.empty((3, 2, self.width))
        for k, arm in enumerate(block.arms):
            squares, w = e[:, arm] ** 2, weights[arm]
            sums[0, k], sums[1, k], sums[2, k] = w.sum(), squares @ w, (squares * e[:, arm]) @ w
        return sums

    def coefficients(self, combinations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Linear combinations of the model's coefficients, by responses, and their S."""
        return combinations @ self._model.coefficients, combinations @ self._model.bread

    def equations(self, block: Block, groups: BootstrapClusters) -> list[np.ndarray]:
        """Σ Z weight e within each group: what S turns into the groups' influence."""
        z, errors = self._model.instruments, self.basis.weights(block) * block.memo(self.errors)
        labels, count, (factor, effect) = block.memo(groups), groups.count, block.memo(z.effect)
        if len(effect) == self.basis.size > len(z.fit.interacted):  # several fits sum it
            effect = block.memo(self.basis.by_rows).T
        found = [products_by(labels, count, effect, factor * errors)[:, z.window[1]]]
        if self.refits_baseline:
            baseline = block.memo(self._model.regressors.baseline)
            found.insert(0, products_by(labels, count, baseline, errors))
        return found


def fitted_score(
    rows: Rows,
    propensity: Propensity,
    responses: Columns,
    form: ScoreForm,
    moments: CrossProducts | None = None,
    basis: Basis | None = None,
    interacted: np.ndarray | None = None,
) -> Score:
    """By default with a regression in each arm or, if partialled out, one for both."""
    basis = basis or propensity.basis
    if interacted is None and isinstance(form, Target):
        interacted = form.interacted(basis)
    elif interacted is None:
        interacted = NO_COLUMNS if form is partialled_out else basis.both
    fit = basis.regression(interacted)
    model = least_squares(basis, responses, fit, moments or basis.read_moments(rows, responses))
    return Score(rows, model, propensity, form)


# Residuals with the shrinkage of fitting undone


def leverage_corrected(rows: Rows, model: Model) -> Columns:
    """Residuals with the shrinkage of fitting undone: HC2 by row, CR2 by cluster."""
    basis, errors = model.basis, model.residuals
    if basis.leverage_matters:
        errors = (
            partial(_hc2, model) if basis.clusters is None else _CR2(rows, model, basis.clusters)
        )
    return errors if basis.strata is None else partial(_restored, errors, basis.strata.restore**0.5)


def _hc2(model: Model, block: Block) -> np.ndarray:
    return block.memo(model.residuals) / np.sqrt(1 - block.memo(model.leverage))


def _restored(errors: Columns, factors: np.ndarray, block: Block) -> np.ndarray:
    """With what each stratum's own mean took."""
    return block.memo(errors) * factors[block.stratum]


class _CR2:
    """For a cluster with whitened design X, (I - XX')^(-1/2) e = e + X f(X'X) X'e.

    Here f(h) = ((1 - h)^(-1/2) - 1) / h, so sums by cluster are enough. With many clusters f is
    near its limit 1/2, which is used in its place.
    """

    def __init__(self, rows: Rows, model: Model, clusters: int) -> None:
        self._model, self._groups = model, BootstrapClusters(clusters, 0, tuning.MOST_GROUPS)
        count = self._groups.count
        if count > tuning.EXACT_CLUSTERS or count * len(model.fit) ** 3 > tuning.EXACT_WORK:
            self._shifts = rows.total(self._x_e) / 2
            return
        x_e, x_x = rows.totals([self._x_e, self._x_x])
        leverage, axes = np.linalg.eigh(x_x)
        root = np.sqrt(np.clip(1 - leverage, 1e-6, 1))
        # A direction that one cluster fits exactly has no residual to restore.
        f = np.where(leverage < 1 - 1e-6, 1 / (root * (1 + root)), 0)
        self._shifts = axes @ (f[:, :, None] * (axes.transpose(0, 2, 1) @ x_e))

    def _x_e(self, block: Block) -> np.ndarray:
        e = block.memo(self._model.residuals) * self._model.basis.weights(block)
        return products_by(self._groups(block), self._groups.count, self._model.whitened(block), e)

    def _x_x(self, block: Block) -> np.ndarray:
        labels, x = self._groups(block), self._model.whitened(block)
        x = (x * np.sqrt(self._model.basis.weights(block))).T[np.argsort(labels, kind="stable")]
        ends = np.cumsum(np.bincount(labels, minlength=self._groups.count))[:-1]
        return np.array([piece.T @ piece for piece in np.split(x, ends)])

    def __call__(self, block: Block) -> np.ndarray:
        x = by_label(self._groups(block), self._groups.count, self._model.whitened(block))
        return block.memo(self._model.residuals) + (x @ self._shifts.reshape(x.shape[1], -1)).T
