# %% [markdown]
# # From a study to a rule for whom to treat
#
# Being eligible for a 401(k) plan makes a household likelier to hold some net assets. Suppose that
# a programme can make households eligible, and is worth its cost only where it raises that chance
# by 15 points. Whom should it reach? We take eligibility as random, given income, age and family.

# %%
import pickle

import numpy as np

import hte

data = hte.datasets.load("401k").eval("saver = nettfa > 0")
formula = "saver ~ e401k | inc + age + marr + fsize"
result = hte.hte_test(formula, data, better="higher")
result

# %% [markdown]
# ## Each household's predicted effect
#
# `predict()` estimates the conditional average treatment effect (CATE), and needs only the
# covariates. `predictor()` holds the same model without the rows, so it can be saved.

# %%
saved = pickle.dumps(result.predictor())
people = {"inc": [20, 60, 200, 900], "age": [35] * 4, "marr": [1] * 4, "fsize": [3] * 4}
predicted = pickle.loads(saved).predict(people)
predicted.round(3)

# %% [markdown]
# ## Is choosing worth it?
#
# A prediction always looks good on the rows that it was fitted to. `targeting()` ranks each part of
# the sample by a prediction that never saw it, and then estimates the effects in the ranked groups.
# Read the gain: it is what the rule earns, after the cost, over the better of everyone and nobody.
# Here its interval holds zero. An effect that varies need not give a rule that is shown to pay.

# %%
targeting = result.targeting(cost=0.15)
targeting

# %%
ax = targeting.plot()

# %% [markdown]
# ## When not to trust it
#
# **When the ranking is no better than chance.** Here a coin replaces the treatment. `predict()`
# still gives each household a number, and the groups still differ in who is in them.

# %%
coin = data.assign(e401k=np.random.default_rng(0).integers(0, 2, len(data)))
no_rule = hte.hte_test(formula, coin, "average", better="higher").targeting()
no_rule

# %% [markdown]
# **For people unlike those in the study.** No household here earns over 200 thousand dollars. Past
# that the prediction stays level, as above. That is a convention, and no evidence.
#
# **After shopping around.** If you try several seeds, costs or sets of covariates and keep the best
# gain, its interval no longer holds. Choose first, or test the rule in a new experiment.
#
# **When the rule changes behaviour.** People may act so as to qualify. The study says nothing of
# that, nor of whether a rule is fair.
#
# **Without an experiment,** as here. A hidden cause of both the treatment and the outcome can
# produce a ranking that passes every check.

# %% tags=["remove-output"]
result.report("savers.html")

# %% tags=["remove-cell"]
# What the text says of these results.
assert targeting.gain.conf_low < 0 < targeting.gain.conf_high and no_rule.pvalue > 0.05
assert data["inc"].max() < 200 and np.isclose(predicted[2], predicted[3])
assert result["constant"].reject
