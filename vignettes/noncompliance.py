# %% [markdown]
# # Non-compliance
#
# Does joining a 401(k) plan raise a household's savings? Those who join like saving, so comparing
# them with the rest overstates it. Eligibility is set by employers, and Abadie (2003) treats it
# as random given income and demographics: an instrument for joining.

# %%
import hte

data = hte.datasets.load("401k")
formula = "nettfa ~ p401k | inc + age + marr + fsize"
result = hte.hte_test(formula, data, instrument="e401k")
result

# %% [markdown]
# Every row is about *compliers*: households that join if, and only if, they are eligible. The
# first stage says how many they are, and a weak one brings a warning.
#
# Richer households comply more often, so the effect of *eligibility* could vary with income even
# if the effect of *joining* did not. `constant` with an instrument allows for that.
#
# Assets have a very long tail, which makes the subgroups' intervals wide. Whether a household
# has any net assets is a steadier outcome, and `by=` compares it over income alone:

# %%
solvent = hte.hte_test(
    formula.replace("nettfa", "I(nettfa > 0)"), data, instrument="e401k", by="inc"
)
solvent

# %%
columns = ["subgroup", "mean_treated", "mean_control", "estimate", "conf_low", "conf_high"]
solvent.subgroups()[columns].round(3)

# %% [markdown]
# The means are the shares of compliers with net assets, with and without the plan. On this outcome
# the effect falls with income: most richer households would have had some assets anyway.

# %%
solvent.slopes().round(4)

# %% [markdown]
# The whole distribution of the compliers' assets, with and without the plan:

# %%
ax = result.plot("distribution")

# %% tags=["remove-output"]
solvent.report("compliers.html")

# %% tags=["remove-cell"]
# What the text says of these results.
assert solvent["zero"].reject and solvent.slopes().conf_high[0] < 0
