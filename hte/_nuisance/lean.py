"""The lean adjustment that the series test uses in an experiment.

Each needless term costs a test one row's worth of information in the outcome's regression, and
another in the propensity: 15% with 500 rows and 37 columns. Where treatment ignores the
covariates, neither is needed against confounding.
"""

from copy import copy

import numpy as np

from hte._engine.blocks import Block
from hte._nuisance.basis import Basis
from hte._nuisance.ladder import Ladder
from hte._nuisance.models import least_squares
from hte._numerics import tuning


def pruned(basis: Basis[Ladder], pilot: Block) -> Basis[Ladder]:
    """Without the terms that Akaike's criterion drops from the outcome's regression.

    They are tried from the weakest up, each given those that are still in.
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
    lean = copy(basis)
    lean.shared = basis.shared[kept]
    return lean


def _terms(basis: Basis[Ladder]) -> list[np.ndarray]:
    """Places among `shared` that go together: one rung's columns of the same variables.

    A variable of the formula's own products is never dropped, or origins would matter.
    """
    columns = [basis.terms.columns[j] for j in basis.shared]
    crossed = {v for c in columns if c.rung == 1 and len(c.variables) > 1 for v in c.variables}
    found: dict[tuple[int, frozenset[object]], list[int]] = {}
    for place, column in enumerate(columns):
        if column.rung and crossed.isdisjoint(column.variables):
            key = frozenset(column.variables or [place])  # a chosen term stands alone
            found.setdefault((column.rung, key), []).append(place)
    return [np.array(each) for each in found.values()]
