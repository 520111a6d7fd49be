# %% [markdown]
# # Clusters and spillovers
#
# Farmers in one village share weather, prices and opinions, so their outcomes are not
# independent. Put the village after `||`, and every p-value and interval allows for that.

# %%
import hte

farmers = hte.datasets.load("insurance")
hte.hte_test("takeup ~ default | age + risk_averse || village", farmers)

# %% [markdown]
# Neighbours also talk. If the effect of your treatment depends on how many others were treated,
# a pilot's result will not carry over to a full programme. That share is the *exposure*, and it
# follows the cluster in the formula. In this simulated experiment, each cluster of ten has three
# to six members treated, and the effect grows with that share but not with `x1`.

# %%
data = hte.datasets.simulate("interference", 2000, beta1=0.4).drop(columns="exposure")
data["share"] = hte.treated_share(data, "treat", "cluster")
result = hte.hte_test("y ~ treat | x1 || cluster + share", data)
result

# %% [markdown]
# `constant` now compares subgroups at the same exposure, and `exposure` compares exposures within
# the same subgroup. Holm's rule reads the two together:

# %%
result.source

# %%
ax = result.plot("effect", x="x1")

# %% [markdown]
# A *spillover* is a change in the outcome itself when more neighbours are treated. It can exist
# even if your own effect never changes, so it has a test of its own:

# %%
spillover = hte.hte_test("y ~ treat | x1 || cluster + share", data, "spillover")
spillover.pvalue

# %% [markdown]
# Here only the treated gain from it:

# %%
print(result.summary(table="spillovers"))

# %% [markdown]
# The exposure must itself be as good as random, given the covariates. Owusu's own tests are one
# argument away:

# %%
hte.hte_test("y ~ treat | x1 || cluster + share", data, method="owusu").tidy()

# %% tags=["remove-cell"]
# What the text says of these results.
assert result.source == "exposure" and spillover.pvalue < 0.01
