"""Signs that data resemble those on which Crump et al.'s tests reject too often."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from hte._engine.passes import Rows
from hte._inference.study import Study
from hte._nuisance.basis import Basis
from hte._nuisance.logit import Logit, fit_logit
from hte._numerics.regression import independent, partial_out

_REMEDY = 'The defaults (method="auto": doubly robust and series) allow for this.'


def arm_index(study: Study, basis: Basis[Any]) -> np.ndarray:
    """A quick stand-in for the propensity on the pilot rows, for a method that fits none."""
    pilot, columns = study.sample.pilot, basis.shared
    p = basis(pilot)[columns]
    gram = basis.grams.sum(axis=0)[np.ix_(columns, columns)]
    index = np.linalg.solve(gram, basis.grams[1, 0, columns]) @ p
    if index.var() < 0.3 * pilot.z.var():
        return index
    # Only a logit finds the direction that separates the arms, if there is one.
    start = Logit(lambda _: p, np.zeros(len(p)))
    return fit_logit(Rows.of(pilot), start, lambda block: block.weights, 1e-8).coefficients @ p


def wald_risks(study: Study, basis: Basis[Any], linear: int, index: np.ndarray) -> list[str]:
    """`linear` counts the basis's first-degree columns; `index` stands in for the propensity."""
    sample, terms, risks = study.sample, len(basis.both), []
    if terms == 1:
        return []
    skewed = abs(np.mean(study.outcome(sample.pilot) ** 3)) > 2
    if sample.n_clusters is not None and sample.n_clusters < 15 * terms:
        risks.append(
            f"With {sample.n_clusters} clusters for {terms} terms, Crump's test rejects too often."
        )
    elif min(sample.arm_rows) < terms * (30 if skewed else 15):
        risks.append(
            f"With {min(sample.arm_rows)} rows in an arm for {terms} terms, Crump's test rejects "
            "too often, above all for a skewed outcome."
        )
    share = sample.arm_rows[1] / sample.n
    if chdtrc(terms - 1, sample.assigned_units * index.var() / (share * (1 - share))) < 0.01:
        risks.append(
            "Treatment depends on the covariates, so this average, a plain difference in means, "
            "is confounded and should not be read as an effect."
        )
        if _curves(study, basis, linear):
            risks.append(
                "The outcome also curves in the covariates more than this degree allows. "
                "Crump's test can mistake that for an effect."
            )
    return [f"{risk} {_REMEDY}" for risk in risks]


def _curves(study: Study, basis: Basis[Any], linear: int) -> bool:
    """Whether squares and cubes add to the two arms' regressions, on the pilot rows."""
    pilot = study.sample.pilot
    p = basis(pilot)
    fitted = np.vstack([p[basis.shared], p[basis.both] * pilot.z])
    u = np.clip(p[1 : 1 + linear], -3, 3)
    columns = np.vstack([fitted, u * u, u * u * u, study.outcome(pilot)])
    gram = columns @ columns.T
    kept = independent(gram)
    own, last = int(np.sum(kept < len(fitted))), len(kept) - 1
    if kept[-1] != len(gram) - 1 or last == own:
        return False
    before, after = (partial_out(gram[np.ix_(kept, kept)], k)[-1, -1] for k in (own, last))
    return bool(chdtrc(last - own, len(pilot) * (1 - after / before)) < 0.01)
