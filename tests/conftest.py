import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import hte
from hte._input.encode import Dataset
from hte._input.formula import roles
from hte._input.frames.tables import column_names
from hte._options import column_options

matplotlib.use("agg")
settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def nsw():
    return hte.datasets.load("nsw")


@pytest.fixture
def frame():
    """A small experiment with a column for every role."""
    rng, n = np.random.default_rng(1), 400
    data = pd.DataFrame(
        {
            "w": rng.integers(0, 2, n),
            "a": rng.integers(18, 60, n),
            "b": rng.normal(size=n),
            "g": rng.choice(["north", "south", "west"], n),
            "c": rng.integers(0, 40, n),
            "s": rng.uniform(0.5, 2, n),
        }
    )
    noise = rng.normal(size=n) * (1 + data.w) + rng.normal(size=40)[data.c] / 2
    return data.assign(e=data.c % 2, y=data.a / 20 + data.b + 0.2 * data.w + noise)


@pytest.fixture
def same():
    """Assert that two results have the same statistics and p-values."""

    def check(first, second, rtol=1e-5):
        one, two = first.tidy(), second.tidy()
        assert one.null.tolist() == two.null.tolist() and first.nobs == second.nobs
        for column in ("statistic", "df", "pvalue"):
            np.testing.assert_allclose(one[column], two[column], rtol=rtol, atol=1e-7)

    return check


@pytest.fixture(scope="session")
def read():
    """The sample that a call would test, without the tests."""

    def prepared(formula, data, treated=None, control=None, missing="drop", **options):
        by, engine = options.pop("by", None), options.pop("engine", "formulaic")
        extra = column_options(**dict.fromkeys(["weights", "instrument", "propensity"]) | options)
        named = roles.read_roles(formula, column_names(data), {}, engine, by, extra)
        return Dataset(data, [named], missing).sample(0, treated, control)

    return prepared
