# %% [markdown]
# # A blocked experiment with missing covariates
#
# Sixty classes of eight pupils take part in a simulated tutoring trial. Within each class, a
# lottery picks the pupils who get a tutor: two in the strong classes and six in the weak ones.
# Tutoring adds 3 points on average, and more for pupils who scored low last year. That score is
# missing for about a quarter of them.

# %%
import numpy as np
import pandas as pd

import hte

rng = np.random.default_rng(0)
room = np.repeat(np.arange(60), 8)
level = rng.normal(0, 8, 60)
tutor = np.concatenate([rng.permutation(8) < (2 if each > 0 else 6) for each in level])
before = rng.normal(50, 10, 480)
score = level[room] + before + tutor * (3 - 0.3 * (before - 50)) + rng.normal(0, 5, 480)
pupils = pd.DataFrame({"score": score, "tutor": tutor, "room": room, "before": before})
pupils.loc[rng.random(480) < 0.25, "before"] = np.nan

# %% [markdown]
# ## Say how treatment was assigned
#
# Tutored pupils come mostly from weak classes. A plain comparison therefore makes tutoring look
# harmful. `strata=` compares pupils within their own class.

# %%
plain = hte.hte_test("score ~ tutor", pupils, "average")
blocked = hte.hte_test("score ~ tutor", pupils, "average", strata="room")
hte.compare({"plain": plain, "within classes": blocked}, adjust=None)

# %% [markdown]
# ## Keep the pupils with no earlier score
#
# By default they are dropped, and so is any class left with one arm. `missing="keep"` makes
# "missing" a group of its own. That is sound here: the score was missing before the lottery.

# %%
dropped = hte.hte_test("score ~ tutor | before", pupils, strata="room")
result = hte.hte_test("score ~ tutor | before", pupils, strata="room", missing="keep")
print(dropped.nobs, "rows against", result.nobs)
result

# %% [markdown]
# The effect falls with last year's score. Pupils without one gain about the average, as they
# should, since their scores went missing at random.

# %%
print(result.summary(table="subgroups"))
ax = result.plot("effect")

# %% tags=["remove-cell"]
# What the text says of these results.
assert plain.ate.estimate < 0 < blocked.ate.estimate
assert result["constant"].reject
assert dropped.nobs < result.nobs == 480
