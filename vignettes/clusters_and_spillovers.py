# %% [markdown]
# # Clusters, blocks and spillovers
#
# Cai, de Janvry and Sadoulet (2015) offered weather insurance to rice farmers in China. Their
# experiment assigned one treatment to whole villages and another within them. The call must say
# which was done, since the data cannot.

# %%
import hte

farmers = hte.datasets.load("insurance")

# %% [markdown]
# ## A treatment of whole villages
#
# In some villages, buying was the default. Neighbours share weather, prices and opinions, so their
# choices are not independent. Put the village after `||`, and every p-value allows for that.

# %%
default = hte.hte_test("takeup ~ default | age + risk_averse || address", farmers)
default

# %% [markdown]
# ## A treatment within villages
#
# Within each village, some farmers were sent to a longer information session. `strata=` compares
# them with their own neighbours. A few lack a covariate, and would be dropped. `missing="keep"`
# makes "missing" a group of its own, which is sound in an experiment.

# %%
session = hte.hte_test(
    "takeup ~ intensive | risk_averse + ricearea_2010", farmers, strata="address", missing="keep"
)
session

# %% [markdown]
# ## Spillovers
#
# Neighbours also talk. If the effect depends on how many others were treated, a pilot's result will
# not carry over to a full programme. That share is the *exposure*, and it follows the cluster in
# the formula. It must itself be as good as random.

# %%
share = hte.treated_share(farmers, "intensive", "address")
farmers["many"] = share > share.median()
result = hte.hte_test("takeup ~ intensive | age || address + many", farmers, ["all", "spillover"])
result

# %% [markdown]
# `constant` now compares subgroups at the same exposure, and `exposure` compares exposures within
# the same subgroup. Neither is rejected. A *spillover* is a change in the outcome itself when more
# neighbours are treated. It can exist even if one's own effect never changes:

# %%
result.summary(table="spillovers")

# %%
ax = result.plot("effect", x="age")

# %% tags=["remove-output"]
default.report("insurance.html")

# %% tags=["remove-cell"]
# What the text says of these results.
assert default["average"].reject and not (result["constant"].reject or result["exposure"].reject)
