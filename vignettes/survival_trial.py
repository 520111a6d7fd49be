# %% [markdown]
# # A three-arm survival trial, from a DataFrame to a page
#
# A trial gives 900 patients standard care, a low dose of a new drug, or a high dose. The outcome is
# months until death, and many patients are alive when they are last seen. Does either dose extend
# life, and for whom?
#
# The trial is simulated, so we know the truth. The low dose helps everyone. The high dose helps
# only those with a marker. Older patients on the high dose drop out sooner.

# %%
import io
from pathlib import Path

import numpy as np
import pandas as pd

import hte

rng, n = np.random.default_rng(0), 900
data = pd.DataFrame(
    {
        "arm": rng.permutation(np.repeat(["standard", "low dose", "high dose"], n // 3)),
        "age": rng.normal(62, 10, n).round(),
        "marker": rng.choice(["negative", "positive"], n),
        "stage": rng.choice(["II", "III"], n),
    }
)
high, older = data.arm == "high dose", (data.age - 62) / 10
benefit = 0.3 * (data.arm == "low dose") + 0.9 * (high & (data.marker == "positive"))
death = 36 * rng.weibull(1.4, n) * np.exp(benefit - 0.3 * older - 0.5 * (data.stage == "III"))
last_seen = np.minimum(rng.uniform(30, 60, n), rng.exponential(100 * np.exp(-0.7 * high * older)))
data["months"] = np.minimum(death, last_seen).round(1)
data["status"] = np.where(death <= last_seen, "dead", "alive")
data.head()

# %% [markdown]
# ## Each dose against standard care
#
# `Surv()` takes the time and says which rows had the event. The effect is the time gained within
# the `horizon`: here, months of life in the first three years. Choose the horizon in the protocol,
# before the curves are seen. `control=` compares each other arm with that one.

# %%
trial = hte.hte_test(
    "Surv(months, status == 'dead') ~ arm | age + marker + stage",
    data,
    control="standard",
    horizon=36,
    better="higher",
)
trial

# %% [markdown]
# Both doses extend life on average, but only the high dose's effect is shown to vary. The p-values
# allow for there being two comparisons.
#
# ## The high dose
#
# Each comparison is a whole result. Its summary counts the deaths in each arm. It also reports that
# censoring follows age, which would bias a plain Kaplan-Meier curve, and allows for that.

# %%
high_dose = trial["high dose"]
high_dose

# %% [markdown]
# The average hides two groups: months gained with the marker, and no clear gain without it.

# %%
by_marker = high_dose.subgroups(by="marker").set_index("level")
by_marker[["n_treated", "n_control", "estimate", "conf_low", "conf_high"]].round(1)

# %% [markdown]
# ## The figures
#
# The time gained is the area between the two survival curves.

# %%
curves = high_dose.plot("distribution")

# %%
forest = high_dose.plot("subgroups", x="marker + stage + age")

# %% [markdown]
# ## The page
#
# This writes one HTML file that any browser opens. For a paper, ask for `"latex"`.


# %% tags=["remove-output"]
def svg(ax):
    file = io.StringIO()
    ax.figure.savefig(file, format="svg")
    return file.getvalue()[file.getvalue().index("<svg") :]


parts = [
    '<!doctype html><meta charset="utf-8"><h1>Survival in the first three years</h1>',
    trial.summary("html"),
    "<h2>The high dose</h2>",
    high_dose.summary("html"),
    svg(curves),
    svg(forest),
]
Path("trial.html").write_text("\n".join(parts), "utf-8")

# %% tags=["remove-cell"]
# What the text says of these results.
assert high_dose["constant"].reject and not trial["low dose"]["constant"].reject
assert trial.effects().conf_low.min() > 0
assert by_marker.conf_low["negative"] < 0 < by_marker.conf_low["positive"]
assert "censoring follows age" in Path("trial.html").read_text("utf-8")
