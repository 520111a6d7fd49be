# %% [markdown]
# # A lab: what the tests can see
#
# In simulated data we know the truth, so we can watch each test succeed and fail.
#
# ## Four treatments
#
# Each treatment is planted in 2,000 rows. The table holds the p-values of six nulls.

# %%
import numpy as np

import hte

noise = np.random.default_rng(0).normal
effects = {
    "helps all alike": 0.5,
    "helps some more": lambda d: 1.5 * d.x1,
    "helps and harms": lambda d: 2 * (d.x1 - 0.5),
    "adds only risk": lambda d: 1.5 * noise(size=len(d)),
}
nulls = ["average", "zero", "constant", "nonnegative", "dominance", "equal"]
results = {
    name: hte.hte_test(
        "y ~ treat | x1", hte.datasets.simulate("hsu-7.1", 2000, effect=effect), nulls
    )
    for name, effect in effects.items()
}
table = hte.compare(results, adjust=None).tidy()
table.pivot(index="label", columns="null", values="pvalue").loc[list(effects), nulls].round(3)

# %% [markdown]
# - *Helps and harms* has no average effect, and every other test sees it.
# - *Adds only risk* changes no mean, so only the tests of distributions see it.
#
# A subgroup's effect is its average. No test here can tell whether individuals within a
# subgroup differ, because nobody is seen both treated and untreated.
#
# After a rejection, ask where it comes from:

# %%
harmful = results["helps and harms"]
harmful.where("nonnegative").round(2)

# %%
ax = harmful.plot("effect")

# %% [markdown]
# ## Size
#
# A test's *size* is how often it rejects a true null; at the 5% level that should be 5%. Its
# *power* is how often it rejects a false one. Both can be measured by simulation.

# %%
REPLICATIONS = 60  # raise this for steadier answers


def rejection_rate(design, null, method="auto", n=800, effect=0.0):
    rejections = []
    for seed in range(REPLICATIONS):
        data = hte.datasets.simulate(design, n, seed, effect=effect)
        result = hte.hte_test(
            data.attrs["formula"], data, null, method=method, n_boot=99, seed=seed
        )
        rejections.append(result[null].reject)
    rate = np.mean(rejections)
    return f"{rate:.2f} (standard error {np.sqrt(rate * (1 - rate) / REPLICATIONS):.2f})"


# %% [markdown]
# In the design `confounded` the treatment does nothing, but it is more common where `x1` is
# high, and the outcome curves in `x1`. A linear model mistakes the curve for an effect.

# %%
sizes = {method: rejection_rate("confounded", "zero", method) for method in ["crump", "series"]}
sizes

# %% [markdown]
# **Exercise 1.** Try `hte.Crump(degree=2)` and `degree=3`. Why does the size improve? Then try
# `degree=5` on the design `nsw`. Why does it get worse there?
#
# **Exercise 2.** How many replications would tell a size of 5% from one of 7%?
#
# ## Power
#
# Now the effect is a line in `x1`, so `constant` is false.

# %%
for slope in [0.3, 0.6, 1.2]:
    print(slope, rejection_rate("hsu-7.1", "constant", effect=lambda d, slope=slope: slope * d.x1))

# %% [markdown]
# **Exercise 3.** For a slope of 0.6, find the `n` that gives a power of 0.8. Halve the slope:
# guess the new `n`, then check.
#
# **Exercise 4.** Plant the U shape `lambda d: 8 * (d.x1 - 0.5) ** 2`. Compare `hte.Series(1)`,
# `hte.Series(2)` and the default. What does the default pay for not knowing the shape?
#
# **Exercise 5.** With `n=100` and a slope of 1, `constant` is seldom rejected. Write one sentence
# for a report that states such a result honestly.
#
# ## Hints
#
# 1. More terms remove bias, but the robust variance needs many rows for each of them.
# 2. The standard error is `sqrt(0.05 * 0.95 / replications)`; make it a third of the gap.
# 3. Power depends on `slope * sqrt(n)`.
# 4. A straight line through a symmetric U is flat.
# 5. Give the upper end of `result.spread`, or a slope's interval.

# %% tags=["remove-cell"]
# What the text says of these results.
assert [test.reject for test in harmful] == [False] + [True] * 5
assert [test.reject for test in results["adds only risk"]] == [False] * 4 + [True] * 2
assert float(sizes["crump"][:4]) > 0.5
