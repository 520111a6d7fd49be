"""What the kernel tests of Lee and Whang and of Owusu share.

That is the kernel, the moments of an L1 statistic built on it, the grid that the statistic is
integrated over, the choice of bandwidth and support, and the estimated curves for the plot.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy.special import ndtri

from hte._errors import DataError, HTEError, Unsupported, listed, nearest
from hte._inference.study import Study
from hte._input.terms.spec import Variable
from hte._numerics.regression import standardiser
from hte._numerics.resampling import batches
from hte._options import is_number, is_range

ROUGHNESS = 1.2  # the integral of the kernel's square
MEAN_ABSOLUTE = float(np.sqrt(2 / np.pi))  # E|Z|

Bandwidth = float | Mapping[str, float] | None
Support = tuple[float, float] | Mapping[str, tuple[float, float]] | None

ROWS_A_WINDOW = 2  # in each arm; one row has no variance
FEWEST_VALUES = 5
MASS_POINT = 0.15


def kernel(u: np.ndarray) -> np.ndarray:
    """1.5 (1 - 4u²) on |u| ≤ 1/2."""
    return np.maximum(1.5 - 6 * u * u, 0)


def correlation(t: np.ndarray) -> np.ndarray:
    """∫K(u)K(u + t)du / ∫K²: the correlation of estimates t bandwidths apart."""
    t = np.minimum(np.abs(t), 1)
    return (1 - t) ** 3 * (1 + 3 * t + t * t)


def covariance(rho: np.ndarray, one_sided: bool) -> np.ndarray:
    """Cov(|Z1|, |Z2|), or Cov(Z1+, Z2+), for standard normals with correlation rho."""
    absolute = 2 / np.pi * (np.sqrt(1 - rho**2) + rho * np.arcsin(rho) - 1)
    return (absolute + rho) / 4 if one_sided else absolute


def integrated_covariance(r: np.ndarray | float, dimension: int, one_sided: bool) -> np.ndarray:
    """∫ covariance(r · correlation(t)) dt over [-1, 1]^dimension."""
    return np.interp(r, *_covariance_table(dimension, one_sided))


@cache
def _covariance_table(dimension: int, one_sided: bool) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(24)
    rho = np.prod(np.meshgrid(*[correlation((nodes + 1) / 2)] * dimension), axis=0)
    dt = np.prod(np.meshgrid(*[weights] * dimension), axis=0).ravel()
    r = np.linspace(-1, 1, 1_001)
    return r, covariance(np.outer(r, rho), one_sided) @ dt


# The grid, the bandwidths and the support


@dataclass(frozen=True)
class Grid:
    """An even grid over a box, with a bandwidth for each axis."""

    axes: list[np.ndarray]
    bandwidths: np.ndarray

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def volume(self) -> float:
        """h to the power d."""
        return float(np.prod(self.bandwidths))

    @property
    def dx(self) -> np.ndarray:
        """Each point's weight in the trapezoid rule."""
        steps = [np.convolve(np.diff(axis), [0.5, 0.5]) for axis in self.axes]
        return reduce(np.kron, steps)

    def correlations(self) -> np.ndarray:
        """Between the estimates at each pair of points."""
        pairs = zip(self.axes, self.bandwidths, strict=True)
        return reduce(np.kron, [correlation((axis[:, None] - axis) / h) for axis, h in pairs])

    def blocks(self, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """K((point - row) / h), rows by points, for a few rows at a time."""
        for rows in batches(x.shape[1], 512):
            k = np.ones((rows.stop - rows.start, 1))
            for values, axis, h in zip(x[:, rows], self.axes, self.bandwidths, strict=True):
                along = kernel((axis - values[:, None]) / h)
                k = (k[:, :, None] * along[:, None]).reshape(len(k), -1)
            # A row exactly on a window's edge is outside it, whatever the rounding.
            yield rows, np.where(k > 1e-9, k, 0)


@dataclass(frozen=True)
class Windows:
    """The covariates that are smoothed over, their values (covariates by rows), and the grid."""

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


def check_tuning(bandwidth: Any, support: Any) -> None:
    for h in bandwidth.values() if isinstance(bandwidth, Mapping) else [bandwidth]:
        if h is not None and not (is_number(h) and h > 0):
            raise HTEError(f"bandwidth must be a positive number, or a dict of them; got {h!r}.")
    for ends in support.values() if isinstance(support, Mapping) else [support]:
        if ends is not None and not is_range(ends):
            raise HTEError(f"support must be (low, high), or a dict of them; got {ends!r}.")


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
    variables = _kernel_variables(study, method)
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


def _kernel_variables(study: Study, method: str) -> list[Variable]:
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


def _by_name(option: str, given: Any, names: list[str], defaults: np.ndarray) -> list[Any]:
    """An option's value for each covariate: the one `given`, else its default."""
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


def kernel_curves(
    study: Study, windows: Windows, tau: np.ndarray, rho: np.ndarray, labels: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """The estimates of the effect, as plain numbers for ``plot("effect")``.

    For each covariate, τ ± z √(ρ2 / (n h^d)), with any other held at the middle of its range.

    `tau` and `rho` are curves by grid points, in standard units. `rho` is NaN in a thin window.
    """
    grid, variables = windows.grid, windows.variables
    margin = ndtri(1 - study.options.alpha / 2) * np.sqrt(rho / (study.sample.n * grid.volume))
    bounds = study.outcome.scale * np.stack([tau, tau - margin, tau + margin])
    numbers = np.arange(len(grid.dx)).reshape([len(axis) for axis in grid.axes])
    curves = {}
    for k, (variable, axis) in enumerate(zip(variables, grid.axes, strict=True)):
        points, title = numbers, "kernel estimate"
        if grid.dimension == 2:
            other, middle = variables[1 - k], len(grid.axes[1 - k]) // 2
            points, held = np.moveaxis(numbers, k, 0)[:, middle], grid.axes[1 - k][middle]
            shown = np.datetime64(round(held), "D") if other.date else f"{held:.6g}"
            title += f" at {other.name} = {shown}"
        curve, x = np.meshgrid(np.array(labels), axis, indexing="ij")
        known = np.isfinite(rho[:, points])
        estimate, low, high = bounds[:, :, points][:, known].tolist()
        thin = zip(curve[~known].tolist(), x[~known].tolist(), strict=True)
        width = f"{float(f'{grid.bandwidths[k]:.3g}'):g}" + " days" * variable.date
        curves[variable.name] = {
            "discrete": False,
            "date": variable.date,
            "curve": curve[known].tolist(),
            "x": x[known].tolist(),
            "estimate": estimate,
            "low": low,
            "high": high,
            "left_out": [(*point, "too few rows or no variation in a window") for point in thin],
            "estimator": title,
            "band": "pointwise band",
            "key": (
                f"Each window is {width} wide. The band takes rows as independent, and ignores "
                "the bias of smoothing."
            ),
        }
    return curves
