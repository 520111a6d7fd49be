"""The series logit propensity of Hirano, Imbens and Ridder, as Hsu and Maier use it."""

import math
from dataclasses import dataclass

import numpy as np

from hte._engine.passes import Rows
from hte._errors import DataError, counted
from hte._inference.study import Study
from hte._methods.published.power_series import PowerSeries
from hte._nuisance.logit import Logit, fit_logit
from hte._numerics.regression import expit, independent, whitener


@dataclass(frozen=True)
class SeriesLogit:
    degree: int
    basis: np.ndarray  # orthonormal terms by rows, the constant first
    coefficients: np.ndarray
    propensity: np.ndarray

    @property
    def varies(self) -> bool:
        """Whether the propensity's slopes are jointly far from zero."""
        share, slopes = self.propensity.mean(), self.coefficients[1:]
        wald = len(self.propensity) * share * (1 - share) * (slopes @ slopes)
        return bool(wald > len(slopes) + 3 * np.sqrt(2 * len(slopes)))


def series_logit(study: Study, degree: int | str) -> SeriesLogit:
    """Hsu's simulations use degree 1 below 500 rows and 2 from there; "auto" goes on to 3."""
    design, block = study.about.covariates, study.sample.whole
    room, columns = min(study.sample.arm_rows), len(design.rows)
    chosen = degree
    if isinstance(chosen, str):
        chosen = 1 + (len(block) >= 500) + (len(block) >= 5_000)
        while chosen > 1 and math.comb(columns + chosen, chosen) > min(room / 10, 100):
            chosen -= 1
    series = PowerSeries(design.rows, design.columns, study.sample.pilot, chosen)(block)
    gram = series @ series.T / len(block)
    kept = independent(gram)
    if len(kept) >= room:
        raise DataError(
            f"The series has {len(kept)} terms, but the smaller arm has only {counted(room)}. "
            "Use a lower degree or fewer covariates."
        )
    basis = whitener(gram[np.ix_(kept, kept)]) @ series[kept]
    start = Logit(lambda _: basis, np.zeros(len(basis)))
    coefficients = fit_logit(Rows.of(block), start, lambda b: b.weights, 1e-16).coefficients
    return SeriesLogit(chosen, basis, coefficients, expit(coefficients @ basis))
