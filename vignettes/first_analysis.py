# %% [markdown]
# # A first analysis, from a DataFrame to a report
#
# Does being eligible for a 401(k) plan raise a household's savings, and more so for richer
# households? Employers decide who is eligible. We assume that this is as good as random, given
# income, age and family. Assets and income are in thousands of dollars.

# %%
from pathlib import Path

import hte

data = hte.datasets.load("401k").rename(
    columns={"nettfa": "assets", "e401k": "eligible", "inc": "income", "marr": "married"}
)

# %% [markdown]
# ## The test
#
# The formula reads: *assets, explained by eligibility, in subgroups of income, age and family*.
# `better="higher"` says that more assets are good, so the summary can speak of benefit and harm.

# %%
result = hte.hte_test("assets ~ eligible | income + age + married + fsize", data, better="higher")
result

# %% [markdown]
# The opening paragraph is the answer. Each row of the table asks one question, and a star means
# that the data say yes.
#
# ## The slope in income
#
# A slope is the change in the *effect* for one unit of a covariate, the others held fixed. Another
# thousand dollars of income goes with an effect that is about 300 dollars larger.

# %%
slopes = result.slopes().set_index("term")
slopes.round(3)

# %% [markdown]
# The interval is wide. A straight line leans on its far end, and there a few rich households hold
# very large assets. Quarters of income lean on them less.
#
# ## The table
#
# `by=` keeps one variable's groups. The effect is several times larger in the richest quarter than
# in the poorest, and `pvalue_average` shows that it is unlike the average effect.

# %%
quarters = result.subgroups(by="income")
quarters[["level", "nobs", "estimate", "conf_low", "conf_high", "pvalue_average"]].round(3)

# %% [markdown]
# ## The plots
#
# The forest plot's intervals hold *jointly*: there is a 95% chance that all of them cover their
# true effects. They are wider than ordinary ones, and in return you may pick the most striking row.

# %%
ax = result.plot("subgroups", x="income + age")

# %% [markdown]
# The effect along income, with a band that covers the whole curve:

# %%
curve = result.plot("effect", "income")

# %% [markdown]
# ## The report
#
# One call writes the answer, the methods, the tables and the plots. End the name in `.docx`, `.tex`
# or `.md` for those formats.

# %% tags=["remove-output"]
result.report("savings.html")

# %% [markdown]
# For a paper, each table and figure can also be had by itself.

# %%
Path("slopes.tex").write_text(result.summary("latex", table="slopes"), "utf-8")
ax.figure.savefig("subgroups.pdf")

# %% tags=["remove-cell"]
# What the text says of these results.
assert 0.25 < slopes.estimate["income"] < 0.35
assert quarters.estimate[3] > 3 * quarters.estimate[0]
assert quarters.pvalue_average[3] < 0.05
assert Path("savings.html").exists()
