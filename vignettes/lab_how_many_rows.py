# %% [markdown]
# # Lab 2: how many rows variation needs
#
# About an hour. You need to know what the power of a test is.
#
# A trial that is large enough to find an effect is seldom large enough to find who gains most. This
# lab measures the gap. The controls of a job-training experiment serve as the pilot.

# %%
import numpy as np

import hte

pilot = hte.datasets.load("nsw")
pilot["older"] = (pilot["age"] > 24).astype(int)
REPS = 60  # simulated studies of each size; raise this for steadier answers

# %% [markdown]
# ## Finding the average effect
#
# `hte.power` draws rows from the pilot, tosses a coin, adds the effect and runs the test. The
# interval beside each power is the simulation's own noise.

# %%
average = hte.power("earnings ~ treat", pilot, 1500, [100, 400, 1600], "average", reps=REPS)
average.round(2)

# %% [markdown]
# **Exercise 1.** The textbook says that 80% power needs n = (2 × 2.8 × sd / effect)² rows in all.
# Compute that from the controls' earnings. Does the table agree?

# %% tags=["hide-cell"]
sd = pilot.query("treat == 0")["earnings"].std()
needed = (2 * 2.8 * sd / 1500) ** 2
print(f"{needed:.0f} rows")

# %% [markdown]
# ## Finding a difference between two groups
#
# Keep the average at 1,500 dollars. Let the older half gain 750 more than the younger half.

# %%
effect, formula = "1125 + 750 * older", "earnings ~ treat | older"
varying = hte.power(formula, pilot, effect, [400, 1600], "constant", reps=REPS, n_boot=199)
varying.round(2)

# %% [markdown]
# **Exercise 2.** By what factor must the sample grow to find this difference with 80% power? Reason
# first: each half has half the rows, two estimates are subtracted, and the gap is half the average
# effect. Then check with `hte.power`.

# %% tags=["hide-cell"]
# The difference has twice the average's standard error, and half its size: 4² = 16 times the rows.
large = hte.power(formula, pilot, effect, round(16 * needed), "constant", reps=REPS, n_boot=199)
large.round(2)

# %% [markdown]
# **Exercise 3.** You may not know which covariate matters. Make the gap 2,000 dollars at 1,000
# rows, and find the power. Then add `educ + black + married + re74 + re75`. What does the wider
# search cost?

# %% tags=["hide-cell"]
for others in ["", " + educ + black + married + re74 + re75"]:
    plan = hte.power(formula + others, pilot, "500 + 2000 * older", 1000, reps=REPS, n_boot=199)
    print(f"{plan['power'][0]:.2f}", formula + others)

# %% [markdown]
# ## What each test can see
#
# Rows are not the only limit. Here are four simulated treatments, each given in a trial of 2,000.

# %%
noise = np.random.default_rng(0).normal
effects = {
    "helps all alike": 0.5,
    "helps some more": lambda d: 1.5 * d.x1,
    "helps and harms": lambda d: 2 * (d.x1 - 0.5),
    "adds only risk": lambda d: 1.5 * noise(size=len(d)),
}
trials = {name: hte.datasets.simulate("hsu-7.1", 2000, effect=f) for name, f in effects.items()}
nulls = ["average", "zero", "constant", "nonnegative", "dominance", "equal"]

# %% [markdown]
# **Exercise 4.** For each treatment, say which of the six nulls are false. Then test them with the
# formula `y ~ treat | x1`. Could any number of rows show `constant` that "adds only risk" affects
# people differently?

# %% tags=["hide-cell"]
# No. A subgroup's effect is its average, and nobody is seen both treated and untreated.
results = {name: hte.hte_test("y ~ treat | x1", data, nulls) for name, data in trials.items()}
table = hte.compare(results, adjust=None).tidy()
table.pivot(index="label", columns="null", values="pvalue").loc[list(effects), nulls].round(3)

# %% [markdown]
# **Exercise 5.** In the real experiment, `earnings ~ treat | age + educ` does not reject
# `constant`. A colleague writes "the programme helps everyone equally". Use `result.spread` to
# correct him.

# %% tags=["hide-cell"]
result = hte.hte_test("earnings ~ treat | age + educ", pilot)
print(f"The effect averages {result.ate.estimate:,.0f}.")
print(f"Its linear trend could have a standard deviation up to {result.spread.conf_high:,.0f}.")

# %% tags=["remove-cell"]
# What the text says of these results.
assert 0.6 < average["power"][1] < 0.95 and varying["power"][0] < 0.3 < 0.6 < large["power"][0]
assert [test.reject for test in results["adds only risk"]] == [False] * 4 + [True] * 2
assert not result["constant"].reject and result.spread.conf_high > result.ate.estimate
