"""Row scores, and each unit's part in their error: the source of every error, draw and band.

Every estimate and default statistic is built from totals T = Σ f · score, for features f of the
covariates. A row's score is t · effect(x) + h · e, where e is a model's residual:

    target     t    h
    all        1    (z - p) / (p (1 - p))
    treated    z    (z - p) / (1 - p)
    overlap    0    z - p
    residual   0    1

The first two are doubly robust. The third has the mean p(1 - p) times whatever effect the model
leaves out, and needs no inverse weights. The last is a regression's own score. Row i's influence
on T is

    f_i (t_i effect_i + h_i e_i)  +  S Z_i weight_i e_i,        S = (∂T/∂coefficients) @ bread.

The first term is the row's own. The second comes through the model, whose instruments are Z.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import Groups, products_by
from hte._engine.passes import Rows
from hte._inference import corrections
from hte._inference.features import Features
from hte._nuisance.basis import Basis, Moments
from hte._nuisance.models import Model, least_squares
from hte._nuisance.propensity import Propensity
from hte._numerics.regression import NO_COLUMNS
from hte._numerics.resampling import batches

Target = Literal["all", "treated", "overlap", "residual"]


class Factors(NamedTuple):
    """Each times the row's weight."""

    target: np.ndarray  # t
    loading: np.ndarray  # h
    typical: np.ndarray  # the root of the expected h², given x


class Derivative(NamedTuple):
    """∂T/∂β and ∂T/∂γ, for the baseline's coefficients and the effect's."""

    baseline: np.ndarray
    effect: np.ndarray


class InfluenceSums(NamedTuple):
    total: np.ndarray
    own: np.ndarray  # the influence's first term, by group
    derivative: Derivative
    equations: list[np.ndarray]  # Z weight e by group: the baseline's columns, then the effect's


@dataclass(frozen=True)
class Influence:
    """Totals, features by responses, and in front of those each group's influence on them."""

    total: np.ndarray
    by_group: np.ndarray


class Score:
    """The scores of a model's responses, with the correction for having fitted the model.

    Tests and estimates read this, and never the model.
    """

    def __init__(self, rows: Rows, model: Model, propensity: Propensity, target: Target) -> None:
        self._model, self.propensity, self.target = model, propensity, target
        self.basis, self.width = model.basis, model.coefficients.shape[1]
        self.responses, self.effects, self.residuals = (
            model.responses,
            model.effects,
            model.residuals,
        )
        self.errors = corrections.leverage_corrected(rows, model)
        # z - p is orthogonal to the baseline, so in a large sample that fit's error drops out.
        self.refits_baseline = target != "overlap" or model.basis.leverage_matters
        self.n_parameters = self.refits_baseline * len(model.fit)

    def factors(self, block: Block) -> Factors:
        return block.memo(self._factors)

    def _factors(self, block: Block) -> Factors:
        p, weight = self.propensity(block), self.basis.weights(block)
        weight = weight * block.memo(self.basis.comparable)
        if self.target == "residual":
            return Factors(0 * weight, weight, weight)
        if self.target == "overlap":
            target, scale = 0 * weight, weight * self.propensity.rescale(block)
        elif self.target == "treated":
            target, scale = weight * block.z, weight / (1 - p)
        else:
            target, scale = weight, weight / (p * (1 - p))
        centred = block.memo(self.propensity.residuals)
        return Factors(target, scale * centred, scale * np.sqrt(p * (1 - p)))

    def __call__(self, block: Block, residuals: Columns | None = None) -> np.ndarray:
        """Responses by rows, with the model's own residuals unless others are given."""
        t, h, _ = self.factors(block)
        scores = h * block.memo(residuals or self.residuals)
        return scores if self.target == "overlap" else scores + t * block.memo(self.effects)

    def derivative(self, block: Block, features: Features) -> Derivative:
        (t, h, _), x = self.factors(block), self._model.regressors
        factor, effect = block.memo(x.effect)
        baseline = block.memo(x.baseline) if self.refits_baseline else effect[:0]
        on_effect = features.total(block, effect, -h * factor)
        if self.target != "overlap":
            on_effect += features.total(block, block.memo(self._model.effect_columns), t)
        return Derivative(features.total(block, baseline, -h), on_effect)

    def sensitivity(self, features: Features, derivative: Derivative) -> np.ndarray:
        """S: features by the model's equations, less the baseline's if it is not refitted."""
        skipped = 0 if self.refits_baseline else len(self._model.fit.shared)
        bread = self._model.bread[skipped:, skipped:]
        return np.hstack([features.finish(each) for each in derivative]) @ bread

    def by_row(self, block: Block, f: np.ndarray, s: np.ndarray) -> tuple[Any, Any]:
        """The influence, features by responses by rows, and each row's error's weight in it."""
        t, h, _ = self.factors(block)
        loadings = f * h + self._model.through_fit(block, s)
        influence = loadings[:, None] * block.memo(self.errors)
        influence += (f * t)[:, None] * block.memo(self.effects)
        return influence, loadings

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

    def equations(self, block: Block, labels: np.ndarray, count: int) -> list[np.ndarray]:
        """Σ Z weight e within each of `count` labels: what S turns into their influence."""
        z, errors = self._model.instruments, self.basis.weights(block) * block.memo(self.errors)
        factor, effect = block.memo(z.effect)
        found = [products_by(labels, count, effect, factor * errors)]
        if self.refits_baseline:
            baseline = block.memo(self._model.regressors.baseline)
            found.insert(0, products_by(labels, count, baseline, errors))
        return found


@dataclass(frozen=True, eq=False)
class GroupInfluence:
    """Some features' totals, and the influence summed within groups, for draws.

    The influence is linear in S, so S can be applied after the rows are summed: one pass will do.
    """

    score: Score
    features: Features
    groups: Groups

    def sums(self, block: Block) -> InfluenceSums:
        score, features, labels = self.score, self.features, block.memo(self.groups)
        own = features.by_group(block, self.groups, score(block, score.errors))
        # With uncorrected residuals, the groups' sums already hold the total.
        uncorrected = score.errors == score.residuals and own.dtype == float
        total = own.sum(axis=1) if uncorrected else features.total(block, score(block))
        equations = score.equations(block, labels, self.groups.count)
        return InfluenceSums(total, own, score.derivative(block, features), equations)

    def conclude(self, sums: InfluenceSums) -> Influence:
        s = self.score.sensitivity(self.features, sums.derivative)
        by_group = self.features.finish(sums.own).transpose(1, 0, 2)
        equations = np.concatenate(sums.equations, axis=1)
        for some in batches(self.groups.count if s.size else 0, 1 + 2**20 // by_group[0].size):
            by_group[some] += np.tensordot(s, equations[some], (1, 1)).transpose(1, 0, 2)
        return Influence(self.features.finish(sums.total), by_group)


def fitted_score(
    rows: Rows,
    propensity: Propensity,
    responses: Columns,
    target: Target,
    moments: Moments | None = None,
    basis: Basis | None = None,
) -> Score:
    """The score with a regression in each arm or, for "overlap", one for both."""
    basis = basis or propensity.basis
    fit = basis.regression(NO_COLUMNS if target == "overlap" else basis.both)
    model = least_squares(basis, responses, fit, moments or basis.read_moments(rows, responses))
    return Score(rows, model, propensity, target)
