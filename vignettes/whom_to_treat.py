# %% [markdown]
# # From an experiment to a rule for whom to treat
#
# In this simulated experiment, a shop sends a voucher to a random half of 4,000 customers. A
# voucher costs 5. It raises the next month's margin most for customers who have stayed away
# longest, and more so online. Who should get one next time?

# %%
import numpy as np
import pandas as pd

import hte

rng = np.random.default_rng(0)


def customers(n):
    return pd.DataFrame(
        {
            "days_away": rng.integers(1, 180, n),
            "age": rng.integers(18, 80, n),
            "channel": rng.choice(["online", "store"], n),
        }
    )


def true_effect(table):
    return table["days_away"] / 18 * np.where(table["channel"] == "online", 1.4, 0.6)


trial = customers(4_000).assign(voucher=rng.integers(0, 2, 4_000))
usual = 40 - trial["days_away"] / 10 + trial["age"] / 5 + rng.normal(0, 15, 4_000)
trial["margin"] = usual + trial["voucher"] * true_effect(trial)

# %% [markdown]
# ## Does the effect vary?
#
# On average a voucher about pays for itself, so sending it to everyone is as good as sending it to
# nobody. But `constant` is rejected, so choosing might do better than either.

# %%
result = hte.hte_test("margin ~ voucher | days_away + age + channel", trial, better="higher")
result

# %% [markdown]
# ## Is choosing worth it?
#
# A prediction always looks good on the rows that it was fitted to. `targeting()` ranks each part
# of the sample by a prediction that never saw it, and then estimates the effects in the ranked
# groups. Read the gain: it is what the rule earns a customer, after the cost, over the better of
# everyone and nobody.

# %%
targeting = result.targeting(cost=5)
targeting

# %%
ax = targeting.plot()

# %% [markdown]
# ## Apply the rule
#
# `predict()` learns from the whole experiment, and needs only the covariates. Since these data are
# simulated, we can also see what the rule truly earns.

# %%
next_month = customers(10_000)
send = result.predict(next_month) > 5
earned = (send * (true_effect(next_month) - 5)).mean()
print(f"Send to {send.mean():.0%}; that earns {earned:.2f} a customer.")

# %% [markdown]
# ## When not to trust it
#
# **When the ranking is no better than chance.** Here is the same experiment with an effect of 5
# for everyone. `predict()` still gives each customer a number, and the groups still differ in who
# is in them. The verdict says that this may be noise.

# %%
flat = trial.assign(margin=usual + 5 * trial["voucher"])
nothing = hte.hte_test("margin ~ voucher | days_away + age + channel", flat, better="higher")
no_rule = nothing.targeting(cost=5)
no_rule

# %% [markdown]
# **For people unlike those in the experiment.** Nobody in it had been away for more than 179 days.
# Past that, the prediction stays level. That is a convention, and no evidence.

# %%
far = result.predict({"days_away": [179, 1_000], "age": [40, 40], "channel": ["online"] * 2})
far

# %% [markdown]
# **After shopping around.** If you try several seeds, costs or sets of covariates and keep the best
# gain, its interval no longer holds. Choose first, or test the rule in a new experiment.
#
# **When the rule changes behaviour.** Customers who learn that staying away earns a voucher may
# stay away. The experiment says nothing of that, nor of whether a rule is fair.
#
# **Without an experiment.** In an observational study, a hidden cause of both the treatment and
# the outcome can produce a ranking that passes every check here.

# %% tags=["remove-cell"]
# What the text says of these results.
assert result.ate.conf_low < 5 < result.ate.conf_high and result["constant"].reject
assert targeting.pvalue < 0.05 < no_rule.pvalue and targeting.gain.conf_low > 0 and earned > 1
assert trial["days_away"].max() == 179 and np.isclose(far[0], far[1])
