# %% [markdown]
# # A trial with a censored time
#
# The German Breast Cancer Study Group followed 686 women after surgery. Does hormonal therapy delay
# recurrence or death, and for whom? Many women were well when last seen, so their times are
# *censored*.

# %%
import hte

women = hte.datasets.load("gbsg2")

# %% [markdown]
# `Surv()` takes the time and says which rows had the event. The effect is the time gained within
# the `horizon`: here, days without recurrence in the first five years. Trialists call it the
# difference in restricted mean survival time. Choose the horizon before the curves are seen.
#
# The therapy was commoner after the menopause, so that must be among the covariates.

# %%
result = hte.hte_test(
    "Surv(days, event) ~ hormone | menopause + nodes + estrogen",
    women,
    horizon=1825,
    better="higher",
    labels={"hormone": "hormonal therapy", "estrogen": "estrogen receptors"},
)
result

# %% [markdown]
# The time gained is the area between the two survival curves.

# %%
ax = result.plot("distribution")

# %% [markdown]
# ## Subgroups
#
# A trial's report names its subgroups in advance, and tests each variable for interaction. `cuts=`
# gives the usual groups of positive nodes. None of this shows that the effect differs.

# %%
cuts = {"nodes": [3, 9]}
result.summary(table="subgroups", by="menopause + nodes", joint=False, cuts=cuts)

# %%
ax = result.plot("subgroups", "menopause + nodes", joint=False, cuts=cuts)

# %% tags=["remove-output"]
result.report("trial.html")

# %% tags=["remove-cell"]
# What the text says of these results.
assert result.ate.conf_low > 0 and not result["constant"].reject
assert result.subgroups("menopause + nodes", cuts=cuts)["pvalue_interaction"].min() > 0.05
