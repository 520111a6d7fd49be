# %% [markdown]
# # An observational study
#
# Without random assignment, every test assumes that the covariates explain who was treated.
# Here the men trained by NSW are compared with men from a national survey, the CPS, as LaLonde
# (1986) did. The survey's rows come from the `causaldata` package (`pip install causaldata`).

# %%
import causaldata
import pandas as pd

import hte

trained = hte.datasets.load("nsw").query("treat == 1")
names = {"re78": "earnings", "hisp": "hispanic", "marr": "married"}
survey = causaldata.cps_mixtape.load_pandas().data.rename(columns=names)
data = pd.concat([trained, survey[trained.columns]])
background = "age + educ + black + hispanic + married + nodegree"

# %% [markdown]
# ## Overlap
#
# Most men in the survey look nothing like the trainees, and the call warns of it.

# %%
formula = f"earnings ~ treat | {background} + re74 + re75"
everyone = hte.hte_test(formula, data, "average")
print(*everyone.notes, sep="\n")
ax = everyone.plot("overlap")

# %% [markdown]
# The data cannot say what training would do for a typical survey respondent. Two questions they
# can answer: its effect on the trainees, and its effect where both groups are present. The
# experiment's own answer for the trainees is 1,794 dollars.

# %%
trainees = hte.hte_test(formula, data, "average", target="treated")
answers = hte.compare(
    {
        "everyone": everyone,
        "the treated": trainees,
        "trimmed": hte.hte_test(formula, data, "average", trim=0.1),
    },
    adjust=None,
)
answers

# %% [markdown]
# Both come close to the experiment's answer, with wide intervals. Read the notes: with groups this
# unlike, much rests on the adjustment.
#
# For the effect on the trainees, subgroups are cut at the trainees' own quartiles.

# %%
ax = trainees.plot("subgroups", x="age + educ")

# %% [markdown]
# ## A placebo test
#
# Training cannot change what a man earned before it. If it seems to, in any subgroup, the
# covariates do not explain who was treated (Crump et al. 2008, section II.C).

# %%
placebo = hte.hte_test(f"re75 ~ treat | {background}", data, ["average", "zero"], target="treated")
placebo

# %% [markdown]
# The placebo fails: trainees were earning far less than survey men of the same background. So
# past earnings are essential covariates, and the analysis rests on their being enough. In the
# experiment itself the same test finds nothing:

# %%
randomised = hte.hte_test(f"re75 ~ treat | {background}", hte.datasets.load("nsw"), "zero")
randomised.pvalue

# %% tags=["remove-output"]
trainees.report("trainees.html")

# %% tags=["remove-cell"]
# What the text says of these results.
assert any("overlap" in note for note in everyone.notes)
assert (abs(answers.effects().estimate[1:] - 1794) < 500).all()
assert placebo["zero"].reject and not randomised["zero"].reject
