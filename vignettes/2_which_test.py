# %% [markdown]
# # Which test answers which question
#
# | question | null |
# |---|---|
# | Does it work on average? | `average` |
# | Does it do anything for anyone? | `zero` |
# | Is the effect the same for everyone? | `constant` |
# | Is any subgroup harmed on average? | `nonnegative` |
# | Does it make bad outcomes more likely anywhere? | `dominance` |
# | Does it change anything, even the spread? | `equal` |
#
# Four treatments, each planted in simulated data, show what each test can see.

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
# A lower mean counts as harm only if higher is better. For deaths or weeks out of work, pass
# `better="lower"`: the nulls of no harm are then `nonpositive` and `reverse-dominance`.
#
# After a rejection, ask where it comes from:

# %%
harmful = results["helps and harms"]
print(harmful["nonnegative"].details["subgroup"])
print(harmful.summary(table="slopes"))
ax = harmful.plot("effect")
