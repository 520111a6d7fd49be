"""The papers' power series, and the series logit propensity that is fitted on it.

Crump et al. regress the outcome on the series. Hsu and Maier estimate the propensity as Hirano,
Imbens and Ridder do, by a logit on the series.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hte import _limits
from hte._engine.blocks import Block
from hte._engine.passes import Rows
from hte._errors import DataError, counted
from hte._inference.study import Study
from hte._nuisance.propensity import Logit, fit_logit
from hte._numerics.regression import expit, independent, standardiser, whitener

Monomial = tuple[tuple[int, int], ...]  # (column, power) pairs


class PowerSeries:
    """All products of some rows of x up to a total degree, the constant first.

    Each power is replaced by the polynomial of that degree that is orthogonal to the lower ones
    on the pilot rows. The span is the same, and age to the fifth stays well conditioned.
    """

    def __init__(
        self, rows: Sequence[int], names: Sequence[str], pilot: Block, degree: int
    ) -> None:
        self._rows = list(rows)
        x = pilot.x[self._rows]
        self._centre, self._scale = standardiser(x)
        self._recurrences = [_recurrence(u, degree) for u in (x - self._centre) * self._scale]
        highest = [1 + len(steps) for steps in self._recurrences]
        self._monomials: list[Monomial] = []
        for total in range(degree + 1):
            for monomial in _monomials(highest, total, 0):
                self._monomials.append(monomial)
                if len(self._monomials) > 2 * _limits.COLUMNS:
                    raise DataError(
                        f"A power series of degree {degree} in {len(highest)} columns has more "
                        f"than the limit of {2 * _limits.COLUMNS} terms. Lower the degree."
                    )
        self.names = [
            ":".join(names[j] + f"^{power}" * (power > 1) for j, power in monomial)
            for monomial in self._monomials
        ]
        self.orders = np.minimum(np.arange(len(self)), 1)

    def __len__(self) -> int:
        return len(self._monomials)

    def __call__(self, block: Block) -> np.ndarray:
        out = np.empty((len(self), len(block)))
        out[0] = 1
        linear = out[1 : 1 + len(self._rows)]
        np.subtract(block.x[self._rows], self._centre, out=linear)
        linear *= self._scale
        if len(self) > 1 + len(linear):
            powers = [[out[0], u] for u in linear]
            for chain, steps in zip(powers, self._recurrences, strict=True):
                for step in steps:
                    chain.append(step[-1] * chain[1] * chain[-1] - step[:-1] @ np.array(chain))
            for row in range(1 + len(linear), len(self)):
                out[row] = np.prod([powers[j][k] for j, k in self._monomials[row]], axis=0)
        return out


def _recurrence(u: np.ndarray, degree: int) -> list[np.ndarray]:
    """Arnoldi's steps from the second power on, ending where u has no more distinct values."""
    chain, steps = [np.ones_like(u), u], []
    for _ in range(2, degree + 1):
        product = u * chain[-1]
        overlaps = np.array(chain) @ product / len(u)
        left = product - overlaps @ np.array(chain)
        norm = np.sqrt(np.mean(left**2))
        if norm < 1e-7:
            break
        chain.append(left / norm)
        steps.append(np.append(overlaps, 1) / norm)
    return steps


def _monomials(highest: Sequence[int], total: int, first: int) -> Iterator[Monomial]:
    """The monomials of degree `total` in the columns from `first` on, up to `highest` in each."""
    if total == 0:
        yield ()
    for j in range(first, len(highest) if total and total <= sum(highest[first:]) else 0):
        for power in range(min(total, highest[j]), 0, -1):
            for rest in _monomials(highest, total - power, j + 1):
                yield ((j, power), *rest)


@dataclass(frozen=True)
class SeriesLogit:
    """A fitted series logit, on all the rows."""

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
