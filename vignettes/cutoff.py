# %% [markdown]
# # A regression discontinuity
#
# Uruguay paid a cash transfer to households whose income score fell below a cut-off. Manacorda,
# Miguel and Vigorito (2011) asked whether that won their support for the government. Households
# just on either side of the cut-off are alike, but for the transfer.
#
# `running=` names the score. The cut-off is 0 unless `cutoff=` says otherwise.

# %%
import hte

households = hte.datasets.load("transfers")
result = hte.hte_test("support ~ transfer | age", households, running="income")
result

# %%
ax = result.plot("cutoff")

# %% [markdown]
# ## The bandwidth
#
# Only the rows within `result.bandwidth` of the cut-off are used. A narrow window has less bias and
# more noise. The default balances the two, and a careful report shows others beside it. These data
# hold only the households within 0.02, and even the sign of the estimate depends on the window.

# %%
windows = {
    f"within {width}": hte.hte_test(
        "support ~ transfer", households, "average", running="income", bandwidth=width
    )
    for width in (0.005, 0.01, 0.02)
}
effects = hte.compare(windows, adjust=None).effects()
effects.round(3)

# %% tags=["remove-output"]
result.report("transfers.html")

# %% tags=["remove-cell"]
# What the text says of these results.
assert households["income"].abs().max() <= 0.02
assert effects["estimate"].min() < 0 < effects["estimate"].max()
