# %% [markdown]
# # A treatment that is a quantity
#
# What is a year of school worth, and is it worth more to some men than to others? Card (1995) has
# the wages of 3,010 young men. `Dose()` marks the treatment as a quantity, so effects are per year.

# %%
import hte

men = hte.datasets.load("card")
formula = "log(wage) ~ Dose(educ) | age + black + south + smsa"
result = hte.hte_test(formula, men, labels={"educ": "schooling", "smsa": "city"})
result

# %% [markdown]
# ## A curve is not an interaction
#
# Suppose that everyone shares one curved response, and that some groups take higher doses. Their
# slopes then differ, and the usual interaction test rejects. `constant` allows for the shared
# curve. Here it still rejects: schooling pays more at 33 than at 25, when graduates have just begun
# work.

# %%
ax = result.plot("dose", "age")

# %%
result.summary(table="subgroups", by="age + black")

# %% [markdown]
# ## An instrument
#
# Men choose their schooling, so these slopes need not be causal. Card's instrument is having grown
# up near a college. It gives a larger slope and a far wider interval.

# %%
instrumented = hte.hte_test(formula, men, "average", instrument="nearc4")
instrumented

# %% tags=["remove-output"]
result.report("schooling.html")

# %% tags=["remove-cell"]
# What the text says of these results.
assert result["constant"].reject and result.slopes().set_index("term")["estimate"]["age"] > 0
assert instrumented.ate.estimate > result.ate.estimate
assert instrumented.ate.std_error > 5 * result.ate.std_error
