"""A simulated panel with staggered adoption."""

import numpy as np
import pandas as pd

KEYS = ("unit", "year")


def staggered(
    units=400, starts=(2002, 2004, 2006), periods=6, effect=0.3, trend=0.0, gaps=0.0, noise=1.0
):
    """Half the units never adopt. The effect grows with time since adoption."""
    rng = np.random.default_rng(0)
    first = np.where(rng.random(units) < 0.5, rng.choice(list(starts), units), np.inf)
    x, level, size = rng.normal(size=units), rng.normal(size=units), rng.uniform(1, 3, units)
    unit, time = np.divmod(np.arange(units * periods), periods)
    data = pd.DataFrame({"unit": unit, "year": 2001 + time, "first": first[unit], "x": x[unit]})
    since = np.maximum(data["year"] - data["first"] + 1, 0)
    y = level[unit] + time * (0.2 + trend * x[unit]) + effect * since
    data = data.assign(
        y=y + noise * rng.normal(size=len(data)),
        treat=(since > 0).astype(int),
        z=rng.normal(size=len(data)),
        size=size[unit],
        state=unit // 4,
    )
    return data[rng.random(len(data)) >= gaps]


GROUPS = ("state", "year")


def sections(states=12, rows=1500, starts=(2003, 2005), periods=6, effect=0.3, seed=0):
    """Other people in each year. Half the states never adopt, and the effect grows with time."""
    rng = np.random.default_rng(seed)
    state, time = rng.integers(states, size=rows), rng.integers(periods, size=rows)
    first = np.append(np.resize(starts, states // 2), np.full(states - states // 2, np.inf))[state]
    since = np.maximum(2002 + time - first, 0)
    x, z, error = rng.normal(size=(3, rows))
    y = rng.normal(size=states)[state] + 0.2 * time + x + effect * since + error
    columns = {"state": state, "year": 2001 + time, "first": first, "x": x, "z": z, "y": y}
    return pd.DataFrame(columns).assign(treat=1 * (since > 0), size=rng.uniform(1, 3, rows))
