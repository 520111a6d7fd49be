# %% [markdown]
# # Lab 1: why subgroup fishing misleads
#
# About an hour. You need to know what a p-value is, and a little pandas.
#
# We take a real experiment on job training, and throw away its treatment. A coin decides who is
# "treated" instead, and nobody's earnings change. So we know that every subgroup's effect is zero.

# %%
import numpy as np
import pandas as pd
from scipy import stats

import hte

nsw = hte.datasets.load("nsw")
covariates = ["age", "educ", "black", "hispanic", "married", "nodegree", "re74", "re75"]
formula = "earnings ~ coin | " + " + ".join(covariates)


def placebo_trial(seed):
    return nsw.assign(coin=np.random.default_rng(seed).integers(0, 2, len(nsw)))


# %% [markdown]
# ## Go fishing
#
# A hopeful analyst splits each covariate at its median, and each pair of them. She runs a t test in
# every subgroup that is large enough.

# %%
def fish(data):
    groups = {}
    for name in covariates:
        cut = 0 if data[name].max() == 1 else data[name].median()
        groups |= {f"{name} > {cut:g}": data[name] > cut, f"{name} ≤ {cut:g}": data[name] <= cut}
    singles = list(groups.items())
    for k, (first, a) in enumerate(singles):
        groups |= {f"{first} and {second}": a & b for second, b in singles[:k]}
    y, coin, pvalues = data["earnings"].to_numpy(), data["coin"].to_numpy() == 1, {}
    for label, rows in groups.items():
        treated, control = y[rows.to_numpy() & coin], y[rows.to_numpy() & ~coin]
        if min(len(treated), len(control)) >= 10:
            pvalues[label] = stats.ttest_ind(treated, control, equal_var=False).pvalue
    return pd.Series(pvalues).sort_values()


catch = fish(placebo_trial(0))
print(len(catch), "subgroups; the best five:")
catch.head().round(3)

# %% [markdown]
# **Exercise 1.** Fish in 30 placebo trials. In what share does she find a subgroup with p < 0.05?
# Write down your guess first. What share would independent subgroups give, and why is yours lower?

# %% tags=["hide-cell"]
catches = [fish(placebo_trial(seed)) for seed in range(30)]
fooled = np.mean([each.min() < 0.05 for each in catches])
print(f"{fooled:.0%}, against {1 - 0.95 ** len(catch):.0%} for independent tests")
# The subgroups share rows, so they tend to succeed and fail together.

# %% [markdown]
# ## One test for the whole search
#
# The null `zero` says that no subgroup is affected. Its test also searches, but it repeats the
# search on data with no effect, and so learns how good a catch luck alone brings.

# %%
result = hte.hte_test(formula, placebo_trial(0), ["zero", "constant"])
result

# %%
ax = result.plot("null", "zero")

# %% [markdown]
# **Exercise 2.** Run `zero` on the same 30 trials (`n_boot=199` is quicker). How often does it
# reject? How far from 5% could that share fall by chance?

# %% tags=["hide-cell"]
pvalues = [hte.hte_test(formula, placebo_trial(s), "zero", n_boot=199).pvalue for s in range(30)]
rejected = np.mean(np.array(pvalues) <= 0.05)
print(f"{rejected:.0%}, with a standard error of {np.sqrt(0.05 * 0.95 / 30):.0%}")

# %% [markdown]
# ## "It works for these men, and not for those"
#
# Now the real treatment. Here are ordinary intervals, as most papers print them.

# %%
real = hte.hte_test("earnings ~ treat | age + educ + nodegree", nsw)
real.summary(table="subgroups", by="nodegree", joint=False)

# %% [markdown]
# **Exercise 3.** One group's interval leaves out zero and the other's does not. Does that show that
# the two effects differ? Find the number in the table that answers this. Then check it by hand: the
# difference of two independent estimates has the standard error √(se₁² + se₂²).

# %% tags=["hide-cell"]
two = real.subgroups(by="nodegree", joint=False)
z = two["estimate"].diff().iloc[-1] / np.hypot(*two["std_error"])
print(f"by hand p = {2 * stats.norm.sf(abs(z)):.2f}; table {two['pvalue_interaction'].iloc[0]:.2f}")
# No. The interaction p-value tests the difference, and it is not small.

# %% [markdown]
# **Exercise 4.** Draw `real.plot("subgroups")` with `joint=False`, and then without it. How much
# wider are the joint intervals? Which may you quote for a group that you picked after seeing the
# plot?

# %% tags=["hide-cell"]
for joint in (False, True):
    real.plot("subgroups", joint=joint)
widths = [real.subgroups(joint=joint).eval("conf_high - conf_low") for joint in (False, True)]
print(f"{(widths[1] / widths[0]).median():.1f} times as wide")
# Only the joint ones: there is a 95% chance that all of them cover, whichever you pick.

# %% [markdown]
# **Exercise 5.** Write two sentences for a report: what the training did on average, and what these
# data say about who gains most. Compare them with the opening of `print(real)`.

# %% tags=["hide-cell"]
print(real)

# %% tags=["remove-cell"]
# What the text says of these results.
assert fooled > 0.4 and rejected < 0.2
assert (two["conf_low"] > 0).sum() == 1 and two["pvalue_interaction"].iloc[0] > 0.05
