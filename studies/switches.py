"""Each small-sample correction, and a stand-in that switches it off."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

OFF: dict[str, Callable[..., Any]] = {
    "leverage_corrected": lambda rows, model: model.residuals,
    "satterthwaite": lambda squares, fourths: np.full_like(squares, 1e-9),
    "cluster_shares": lambda alone, together, excess: together,
    "skew_penalty": np.zeros_like,
    "skew_floor": lambda penalty, skew: penalty,
    "joint_skew_penalty": lambda penalty: penalty,
    "variance_floor": lambda variance, *others: variance,
    "hall_shift": lambda total, by_group, skew: 0 * total,
    "shrunk_variance": lambda white: white.T @ white + 1e-12 * np.eye(white.shape[1]),
    "draw_floor": lambda own, pooled: 1,
    "pulled_variance": lambda variance, expected, rows: variance + 1e-12 * expected,
}


def switched_off(name: str) -> Any:
    """A context in which the correction `name` does nothing."""
    return mock.patch(f"hte._inference.variance.{name}", OFF[name])
