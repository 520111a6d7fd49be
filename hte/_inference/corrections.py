"""Small-sample corrections, one a function. docs/methods.md gives their formulas."""

from functools import partial

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import Groups, products_by
from hte._engine.passes import Rows
from hte._nuisance.models import Model
from hte._numerics import tuning
from hte._numerics.regression import by_label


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
        self._model, self._groups = model, Groups(clusters, 0, tuning.MOST_GROUPS)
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


def satterthwaite(squares: np.ndarray, fourths: np.ndarray) -> np.ndarray:
    """1 / df, from the sums over units of their expected influence to the powers 2 and 4."""
    return 1 / np.maximum(squares**2 / np.maximum(fourths, 1e-200) - 2, 1)


def cluster_shares(alone: np.ndarray, together: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Each cluster's expected part in each variance.

    It is `alone` if the cluster's rows are independent, and `together` if they move as one. The
    mix of the two is the one that gives the `excess` of the clustered variances over the rows'
    own. All the estimates share one mix, since one estimate's would rise and fall with its error.
    """
    independent = np.maximum(alone.sum(axis=0), 1e-100)
    room = np.sum(together.sum(axis=0) / independent - alone.sum(axis=0) / independent)
    correlation = np.clip(np.sum(excess / independent) / max(room, 1e-9), 0, 1)
    return (1 - correlation) * alone + correlation * together


def skew_penalty(own: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """What an estimate's skewness adds to 1 / df.

    `own` is read from each arm's errors. A small sample from a skewed distribution often
    underestimates that, so `pooled` is what it would be were both arms' errors alike.
    """
    further = tuning.OWN_SKEW_PENALTY * np.maximum(own**2 - pooled**2, 0)
    return tuning.POOLED_SKEW_PENALTY * pooled**2 + np.minimum(further, tuning.OWN_SKEW_CAP)


def joint_skew_penalty(penalty: np.ndarray) -> np.ndarray:
    """Joint inference has a floor on the variance, and reaches further into the tail."""
    return np.minimum(tuning.JOINT_SKEW_SHARE * penalty, tuning.JOINT_SKEW_CAP)


def variance_floor(
    variance: np.ndarray, own: np.ndarray, expected: np.ndarray, events: np.ndarray
) -> np.ndarray:
    """Raise a variance whose rows' `own` squares fall far short of what was `expected`.

    The floor sinks with the number of `events` behind the variance: from many, a shortfall is real.
    """
    floor = tuning.VARIANCE_FLOOR * tuning.FLOOR_EVENTS / np.maximum(events, tuning.FLOOR_EVENTS)
    return variance * np.maximum(1, floor * expected / np.maximum(own, 1e-100))


def shrunk_variance(white: np.ndarray) -> np.ndarray:
    """The robust variance of whitened scores (groups by terms), drawn towards a sphere.

    When a few groups dominate it, it is correlated with the score under skewed errors, and a test
    that used it alone would reject too often.
    """
    sizes, k = np.einsum("ij,ij->i", white, white), white.shape[1]
    effective = sizes.sum() ** 2 / (sizes @ sizes)
    trust = effective / (effective + tuning.GROUPS_A_TERM * k)
    return trust * white.T @ white + (1 - trust) * sizes.sum() / k * np.eye(k)
