"""A kernel method's own estimates of the effect, as plain numbers for ``plot("effect")``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from hte._inference.study import Study
from hte._methods.published.windows import Windows


def kernel_curves(
    study: Study, windows: Windows, tau: np.ndarray, rho: np.ndarray, labels: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """For each covariate, τ ± z √(ρ2 / (n h^d)), with any other held at the middle of its range.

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
