# %% [markdown]
# # A first analysis
#
# The National Supported Work experiment gave 185 of 445 disadvantaged men, at random, a
# temporary job with training. It raised their earnings on average. Did it help them all alike?

# %%
import hte

nsw = hte.datasets.load("nsw")
print(hte.datasets.describe("nsw"))

# %% [markdown]
# The formula reads: *earnings, explained by treat, in subgroups of age and education*.

# %%
result = hte.hte_test("earnings ~ treat | age + educ", nsw)
result

# %% [markdown]
# Each row states a null hypothesis, and a small p-value is evidence against it. The first two
# are rejected: the programme did something. `constant` is not, so the data cannot show that the
# effect differs by age or education. That is not proof that it is the same. The *spread* says how
# much it could still differ: its upper end is larger than the average effect itself.

# %%
result.ate, result.spread

# %% [markdown]
# A *slope* is how the effect changes with a year of age or of schooling.

# %%
result.slopes().round(2)

# %% [markdown]
# The subgroups' intervals show how little 445 men can say about any one of them.

# %%
result.subgroups().round(2)

# %%
ax = result.plot("subgroups")

# %% [markdown]
# The intervals hold *jointly*: there is a 95% chance that all of them cover their true effects.
# They are wider than ordinary ones, and in return you may pick the most striking row.
#
# Means are not everything. Treatment shifted the whole distribution of earnings to the right:

# %%
ax = result.plot("distribution")

# %% [markdown]
# For a report, take the table as LaTeX, Markdown or HTML, or the numbers as a DataFrame.

# %%
print(result.summary("latex"))
print(result.summary("markdown", table="subgroups"))
result.tidy()
