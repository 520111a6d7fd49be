"""The delta method, and the passes that estimates share."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hte._engine.blocks import Block
from hte._engine.passes import Rows
from hte._inference.totals import Totals

MIX = np.array([[1.0, -1, 0], [0.5, 0, 2]])


def formula(values):
    y, wy, w = Totals.of(values, source=None)
    effect = y / w
    odds = (wy / (4 * w + y) * w).log()
    return Totals.stack([effect[1:] - effect[0], MIX @ odds, 2 + np.arange(3) * effect - wy])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.5, 3), min_size=9, max_size=9))
def test_the_jacobian_is_the_numerical_derivative(numbers):
    values, step = np.reshape(numbers, (3, 3)), 1e-6
    found = formula(values)
    for feature, response in np.ndindex(3, 3):
        move = np.zeros((3, 3))
        move[feature, response] = step
        slope = (formula(values + move).value - formula(values - move).value) / (2 * step)
        assert found.jacobian[:, feature, response] == pytest.approx(slope, abs=1e-6)
    assert found.response.tolist() == [0, 0, 1, 1, 0, 0, 0]


def test_computations_share_their_passes_and_one_refusal_stops_no_other():
    y, passes = np.arange(5.0), []
    whole = Rows.of(Block(y, y > 1, y > 1, y[None]))
    rows = Rows(whole.parts, whole.sizes, whole.whole, lambda: passes.append(1))

    def variance():
        total, count = yield lambda block: block.y.sum(), len
        return (yield lambda block: np.sum((block.y - total / count) ** 2)) / count

    def refused():
        yield len
        raise KeyError

    found = rows.run_all({"a": variance, "b": refused, "c": variance}, KeyError)
    assert found["a"] == found["c"] == y.var() and isinstance(found["b"], KeyError)
    assert len(passes) == 2
