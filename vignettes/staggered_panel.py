# %% [markdown]
# # Differences in differences
#
# ## A panel: the same states in every year
#
# Between 2006 and 2010, 21 US states widened the right to use lethal force in self-defence. Cheng
# and Hoekstra (2013) asked what that did to homicide.
#
# `panel=` names the unit and the period. Each state is compared with itself before its law, and
# that change with the change in the states that never passed one.

# %%
import hte

states = hte.datasets.load("castle")
result = hte.hte_test("log(homicide) ~ post", states, panel=("state", "year"), better="lower")
result

# %% [markdown]
# The event study gives the effect by years since the law. Before time 0 it should be near zero;
# `result.pretrends` tests that. The intervals hold jointly.

# %%
ax = result.plot("events")

# %% [markdown]
# Most of the states adopted in 2007. A cohort of one state has an estimate, but no interval.

# %%
result.cohorts().round(3)

# %% [markdown]
# The design assumes that nobody responds before adoption. But homicide rose just before time 0,
# and a law may act in the year in which it is passed. Counting that year as treated changes the
# answer, so the date of adoption deserves as much care as the trends.

# %%
states["law"] = states.groupby("state")["post"].shift(-1).fillna(states["post"])
earlier = hte.hte_test("log(homicide) ~ law", states, "average", panel=("state", "year"))
earlier.ate

# %% tags=["remove-output"]
result.report("castle.html")

# %% [markdown]
# Covariates after `|` would ask whether the effect differs between states, but 21 are too few to
# say much.
#
# ## Cross-sections: other people in each period
#
# Kentucky raised its cap on injury benefits, which reached only high earners. Meyer, Viscusi and
# Durbin (1995) compared workers injured before and after. Here is the textbook's estimate:

# %%
workers = hte.datasets.load("injury")
design = {"cross_sections": ("highearn", "afchnge")}
plain = hte.hte_test("log(durat) ~ afhigh", workers, "average", **design)
round(plain.ate.estimate, 4)

# %% [markdown]
# With thousands of workers we can ask who responds. The data do not show that it differs by age or
# sex. Read the note: two groups are too few to cluster.

# %%
injuries = hte.hte_test("log(durat) ~ afhigh | age + male", workers, **design)
injuries

# %% tags=["remove-output"]
injuries.report("injuries.html")

# %% tags=["remove-cell"]
# What the text says of these results.
assert result.ate.conf_low < 0 < earlier.ate.conf_low
assert result.events().set_index("time")["estimate"][-2] < 0
assert result.cohorts().set_index("cohort")["nobs"].idxmax() == 2007
assert abs(plain.ate.estimate - 0.1906) < 1e-4 and not injuries["constant"].reject
