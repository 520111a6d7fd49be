# %% [markdown]
# # Lab 3: five papers' tests on the same data
#
# About an hour. You need to know regression, and what a Wald test is.
#
# Five papers propose tests of what an average effect hides. They ask different questions and tune
# themselves in different ways. We run all five on one experiment, in which Chinese rice farmers
# were offered weather insurance. For some, buying it was the default.

# %%
import numpy as np
import pandas as pd

import hte

farmers = hte.datasets.load("insurance").dropna(subset=["takeup", "age"])
formula = "takeup ~ default | age"

# %% [markdown]
# ## Four papers
#
# | `method` | compares the arms by |
# |---|---|
# | `"crump"` | the coefficients of a regression in each |
# | `"lee-whang"` | the area between two kernel regressions |
# | `"hsu"` | the largest weighted difference over intervals of the covariates |
# | `"maier"` | the whole population's two distributions |

# %%
methods = ["crump", "lee-whang", "hsu", "maier", "auto"]
tables = {method: hte.hte_test(formula, farmers, method=method).tidy() for method in methods}
pvalues = pd.DataFrame({method: t.set_index("null")["pvalue"] for method, t in tables.items()})
pvalues.round(3)

# %% [markdown]
# **Exercise 1.** Which nulls do several methods test, and do they agree? `nonnegative` has a large
# p-value. Does that show that the default never puts anyone off?

# %% tags=["hide-cell"]
# Those that test `zero` all reject it. A large p-value shows nothing, and the null is about the
# average at each age, not about each farmer.
pvalues.dropna(thresh=3).round(3)

# %% [markdown]
# ## Tuning
#
# **Exercise 2.** Test `constant` with `method=hte.Crump(degree=k)` for k from 1 to 5. How far does
# the p-value move? What is wrong with reporting the smallest?

# %% tags=["hide-cell"]
# The smallest of five p-values is under 0.05 more than 5% of the time. Choose first, or use the
# default test, whose p-value allows for its own search.
fits = {k: hte.hte_test(formula, farmers, "constant", method=hte.Crump(k)) for k in range(1, 6)}
{k: round(each.pvalue, 3) for k, each in fits.items()}

# %% [markdown]
# ## Clusters
#
# The default option was assigned to whole villages. So far we have treated farmers as independent.
#
# **Exercise 3.** Add `|| address`, the natural village, to the formula. What happens to the average
# effect's standard error under `"crump"`? What does `"hsu"` do?

# %% tags=["hide-cell"]
errors = [
    hte.hte_test(formula + tail, farmers, method="crump").ate.std_error
    for tail in ("", " || address")
]
print(f"standard error {errors[0]:.3f} without clusters, {errors[1]:.3f} with them")
try:
    hte.hte_test(formula + " || address", farmers, method="hsu")
except hte.HTEError as refusal:
    print(refusal)

# %% [markdown]
# ## The fifth paper
#
# Owusu asks whether the effect depends on how many neighbours were treated, the *exposure*. That
# needs a treatment that varies within villages, so we turn to the intensive information session.

# %%
share = hte.treated_share(farmers, "intensive", "address")
farmers["many"] = (share > share.median()).astype(int)
spill = "takeup ~ intensive | age || address + many"
hte.hte_test(spill, farmers, method="owusu")

# %% [markdown]
# **Exercise 4.** Run the default tests on the same formula. Why does `constant` now compare ages at
# the same exposure, and `exposure` compare exposures at the same age?

# %% tags=["hide-cell"]
# Otherwise a difference by exposure could pass for one by age, wherever the two go together.
hte.hte_test(spill, farmers, ["constant", "exposure"])

# %% [markdown]
# ## Does a test keep its promise?
#
# A 5% test should reject 5% of true nulls. In `hte.datasets.simulate("confounded", seed=...)` the
# treatment does nothing. But it is more common where `x1` is high, and the outcome curves in `x1`.
#
# **Exercise 5.** Draw 30 such samples, and test `zero` in `y ~ treat | x1 + x2`. How often do
# `hte.Crump(1)`, `hte.Crump(3)` and the default reject? Explain the first.

# %% tags=["hide-cell"]
# A straight line cannot follow the curve, and takes what it misses for an effect.
samples = [hte.datasets.simulate("confounded", seed=seed) for seed in range(30)]
sizes = {}
for name, method in {"degree 1": hte.Crump(1), "degree 3": hte.Crump(3), "default": "auto"}.items():
    tests = [hte.hte_test("y ~ treat | x1 + x2", s, "zero", method=method) for s in samples]
    sizes[name] = np.mean([each.pvalue <= 0.05 for each in tests]).round(2).item()
sizes

# %% tags=["remove-cell"]
# What the text says of these results.
assert pvalues.loc["zero"].max() < 0.05 < pvalues.loc["nonnegative"].min()
assert errors[1] > errors[0] and sizes["degree 1"] > 0.5 > 0.2 > sizes["default"]
