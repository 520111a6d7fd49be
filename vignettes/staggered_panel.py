# %% [markdown]
# # A policy that counties adopt in different years
#
# Does a hiring subsidy raise employment, and more so where unemployment was high? We simulate 600
# counties from 2012 to 2019. Large counties grow faster anyway, and are likelier to adopt.

# %%
import io
from pathlib import Path

import numpy as np
import pandas as pd

import hte

rng, n = np.random.default_rng(0), 600
counties = pd.DataFrame(
    {"county": range(n), "size": rng.normal(size=n), "unemployment": rng.uniform(3, 11, n)}
)
adopts = 0.8 * counties["size"] + rng.logistic(size=n) > 0.5
counties["first"] = np.where(adopts, rng.choice([2015, 2016, 2018], n), np.inf)
counties["effect"] = 0.01 * (counties["unemployment"] - 3)
truth = counties.loc[adopts, "effect"].mean()

data = counties.merge(pd.DataFrame({"year": range(2012, 2020)}), how="cross")
data["subsidy"] = (data["year"] >= data["first"]).astype(int)
growth = (data["year"] - 2012) * (0.01 + 0.025 * data["size"])
noise = rng.normal(0, 0.03, len(data))
data["jobs"] = np.exp(9 + data["size"] + growth + data["subsidy"] * data["effect"] + noise)
data[["county", "year", "subsidy", "jobs", "size", "unemployment"]].head()

# %% [markdown]
# ## A first try
#
# `panel=` names the unit and the period. Each county is compared with itself before the subsidy,
# and that change with the change in the counties that never had one.

# %%
naive = hte.hte_test("log(jobs) ~ subsidy", data, "average", panel=("county", "year"))
naive

# %% [markdown]
# The trends were not parallel: the adopters were pulling ahead before they adopted. The event study
# shows it, with a steady climb that starts years early. The estimate holds that head start, and is
# well above the truth.

# %%
ax = naive.plot("events")

# %% [markdown]
# ## Compare counties of the same size
#
# With `size` in the formula, trends need only be parallel among counties of one size. `by=` says
# that we ask how the effect varies with unemployment, and only adjust for size.

# %%
result = hte.hte_test(
    "log(jobs) ~ subsidy | size + unemployment",
    data,
    panel=("county", "year"),
    by="unemployment",
    better="higher",
)
result

# %% [markdown]
# The earlier periods now show no gap, and the interval covers the truth. The effect starts with
# adoption, and `result.cohorts()` gives it for each year's adopters.

# %%
ax = result.plot("events")

# %% [markdown]
# The effect is not the same everywhere: it rises from each quarter of unemployment to the next.

# %%
groups = result.subgroups()
groups[["level", "n_treated", "estimate", "conf_low", "conf_high"]].round(3)

# %%
ax = result.plot("effect", "unemployment")

# %% [markdown]
# ## The page
#
# The summary names the cohorts, the assumption and its test, so it can stand by itself.

# %% tags=["remove-output"]
figure = io.StringIO()
ax.figure.savefig(figure, format="svg")
svg = figure.getvalue()
parts = [
    '<!doctype html><meta charset="utf-8"><h1>The hiring subsidy and employment</h1>',
    result.summary("html"),
    result.summary("html", table="subgroups"),
    svg[svg.index("<svg") :],
]
Path("subsidy.html").write_text("\n".join(parts), "utf-8")

# %% tags=["remove-cell"]
# What the text says of these results.
assert naive.pretrends.reject and naive.ate.conf_low > truth
assert not result.notes and result.ate.conf_low < truth < result.ate.conf_high
assert result["constant"].reject and groups.estimate.is_monotonic_increasing
