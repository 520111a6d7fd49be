# %% [markdown]
# # A report across sites
#
# Table 2 of Crump, Hotz, Imbens and Mitnik (2008) tests four counties under three choices of
# covariates. Their data are not public, so these four sites are simulated from NSW's rows, each
# with a different planted effect.

# %%
import pandas as pd

import hte

effects = {
    "North": 0,
    "East": 1500,
    "South": lambda d: 300 * (d.age - 25),
    "West": lambda d: 1000 + 900 * (d.educ - 10),
}
sites = {
    site: hte.datasets.simulate("nsw-wide", 2000, seed, effect=effect)
    for seed, (site, effect) in enumerate(effects.items())
}
formula = "y ~ treat | age + educ + black + hispanic + married + re74 + re75"

# %% [markdown]
# ## The paper's layout
#
# For each null, the chi-squared form with its degrees of freedom, then the normal form.

# %%
panels = {"All covariates": None, "Top down": "top-down", "Bottom up": "bottom-up"}
rows = {}
for panel, select in panels.items():
    for site, data in sites.items():
        result = hte.hte_test(formula, data, method=hte.Crump(select=select))
        row = rows[panel, site] = {}
        for null in ["zero", "constant", "average"]:
            test = result[null]
            row[null, "chi-sq"], row[null, "dof"], row[null, "p"] = (
                test.statistic,
                test.df,
                test.pvalue,
            )
            row[null, "normal"] = test.details.get("normal")
            row[null, "normal p"] = test.details.get("normal_pvalue")
pd.DataFrame(rows).T.astype(float).round(2)

# %% [markdown]
# South's average effect is near zero although the treatment matters there: the paper's point.
# Selection keeps the covariates that predict the controls' outcome, which need not be those
# that the effect varies with.
#
# ## The default tests, allowing for four sites
#
# `compare` adjusts each column's p-values by Holm's rule, so testing more sites does not buy
# more false alarms.

# %%
results = {site: hte.hte_test(formula, data) for site, data in sites.items()}
comparison = hte.compare(results)
comparison

# %% [markdown]
# `drivers()` tests each covariate, given the others. In South it finds the one that was planted.

# %%
results["South"].drivers().round(3)

# %%
ax = results["South"].plot("slopes")

# %% [markdown]
# The comparison, as a table for a paper:

# %%
print(comparison.summary("latex"))

# %% tags=["remove-output"]
comparison.report("sites.html")

# %% tags=["remove-cell"]
# What the text says of these results.
assert results["South"]["constant"].pvalue < 0.01 < results["South"]["average"].pvalue
assert results["South"].drivers().set_index("term").pvalue_adjusted["age"] < 0.05
