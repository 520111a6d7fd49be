"""The covariates, bandwidths and support of a kernel method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hte._errors import DataError, HTEError, Unsupported, listed, nearest
from hte._inference.study import Study
from hte._input.terms.spec import Variable
from hte._methods.published.kernels import Grid
from hte._methods.published.settings import is_number, is_range
from hte._numerics.regression import standardiser

Bandwidth = float | Mapping[str, float] | None
Support = tuple[float, float] | Mapping[str, tuple[float, float]] | None

ROWS_A_WINDOW = 2  # in each arm; one row has no variance
FEWEST_VALUES = 5
MASS_POINT = 0.15


def check_tuning(bandwidth: Any, support: Any) -> None:
    for h in bandwidth.values() if isinstance(bandwidth, Mapping) else [bandwidth]:
        if h is not None and not (is_number(h) and h > 0):
            raise HTEError(f"bandwidth must be a positive number, or a dict of them; got {h!r}.")
    for ends in support.values() if isinstance(support, Mapping) else [support]:
        if ends is not None and not is_range(ends):
            raise HTEError(f"support must be (low, high), or a dict of them; got {ends!r}.")


@dataclass(frozen=True)
class Windows:
    variables: list[Variable]
    x: np.ndarray
    grid: Grid

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.grid.axes, strict=True))

    @property
    def details(self) -> dict[str, Any]:
        """The tuning used, in the form in which it would be passed."""
        tuning: dict[str, list[Any]] = {
            "bandwidth": self.grid.bandwidths.tolist(),
            "support": [(float(axis[0]), float(axis[-1])) for axis in self.grid.axes],
        }
        return {
            option: values[0] if len(values) == 1 else dict(zip(self.names, values, strict=True))
            for option, values in tuning.items()
        }

    def notes(self, used: float, test: str) -> tuple[str, ...]:
        """Says what a share `used` of the support, and any heavy ties, mean for the p-value."""
        if used < 0.1:
            raise Unsupported(
                f"{1 - used:.0%} of the support of {' and '.join(self.names)} has empty kernel "
                'windows; widen bandwidth, narrow support, or use method="auto"'
            )
        notes = []
        if used < 1 - 1e-9:
            notes.append(
                f"For {test}, {max(1 - used, 0.001):.1%} of the support of "
                f"{' and '.join(self.names)} was left out: a kernel window there has under "
                f"{ROWS_A_WINDOW} rows in an arm, or no "
                "variation in the outcome. A wider bandwidth would cover more."
            )
        for name, column in zip(self.names, self.x, strict=True):
            values, counts = np.unique(column, return_counts=True)
            if counts.max() > MASS_POINT * len(column):
                notes.append(
                    f"{counts.max() / len(column):.0%} of rows have {name} = "
                    f"{values[counts.argmax()]:g}. Kernel tests assume a continuous covariate and "
                    'give such a point little weight; method="auto" does not.'
                )
        return tuple(notes)


def kernel_variables(study: Study, method: str) -> list[Variable]:
    """The one or two continuous covariates that a kernel can smooth over."""
    ranks = study.sample.covariate_ranks
    if not 1 <= len(ranks) <= 2:
        names = f" ({listed(r.variable.name for r in ranks)})" if ranks else ""
        raise DataError(
            f'method="{method}" smooths over one or two covariates, and the formula has '
            f'{len(ranks)}{names}. Use method="auto" (series and scan), which takes any number.'
        )
    for rank in ranks:
        if rank.variable.levels is not None or len(rank) < FEWEST_VALUES:
            raise DataError(
                f'method="{method}" needs continuous covariates, but {rank.variable.name!r} has '
                f'{len(rank)} levels. Use method="auto" (series and scan), or split the sample.'
            )
    return [rank.variable for rank in ranks]


def open_windows(
    study: Study,
    method: str,
    tuning: tuple[Bandwidth, Support],
    factors: tuple[float, float],
    tail: float,
    points: tuple[int, int],
) -> Windows:
    """By default h is a factor times the sd, and the support leaves off each `tail`.

    `factors` and `points` (of the grid, on each axis) are for one covariate and for two.
    """
    variables = kernel_variables(study, method)
    names = [variable.name for variable in variables]
    x = study.sample.whole.x[[variable.row for variable in variables]]
    sd = np.sqrt(x.shape[1] / (x.shape[1] - 1)) / standardiser(x)[1][:, 0]
    bandwidths = _by_name("bandwidth", tuning[0], names, factors[len(x) - 1] * sd)
    supports = _by_name("support", tuning[1], names, np.quantile(x, [tail, 1 - tail], axis=1).T)
    for name, (low, high) in zip(names, supports, strict=True):
        if low == high:
            raise DataError(
                f"Nearly every row has {name} = {low:g}, so there is no range to smooth over. "
                'Pass support=(low, high) to the method, or use method="auto".'
            )
    axes = [np.linspace(low, high, points[len(x) - 1]) for low, high in supports]
    return Windows(variables, x, Grid(axes, np.array(bandwidths, dtype=float)))


def _by_name(option: str, given: Any, names: list[str], defaults: np.ndarray) -> list[Any]:
    if given is not None and not isinstance(given, Mapping):
        if len(names) > 1:
            raise HTEError(
                f"With two covariates, {option} is a dict in each one's units, such as "
                f"{dict.fromkeys(names, given)!r}."
            )
        return [given]
    for name in set(given or {}) - set(names):
        raise HTEError(
            f"{option} names {name!r}, but the covariates are {listed(names)}."
            f"{nearest(str(name), names)}"
        )
    chosen = [(given or {}).get(name) for name in names]
    return [d if c is None else c for c, d in zip(chosen, defaults, strict=True)]
