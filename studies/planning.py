"""hte.power against the t test's formula, and its rejection rate where the null holds."""

import harness
import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import hte

REPS = 1_000


def formula(_: harness.Runner) -> None:
    """The pilot is 5,000 normal quantiles, so that it adds no noise of its own."""
    pilot = pd.DataFrame({"y": stats.norm.ppf((np.arange(5_000) + 0.5) / 5_000)})
    rows, reps = [], harness.settings.reps or REPS
    for n, effect in [(30, 0), (200, 0), (30, 1), (64, 0.5), (200, 0.4)]:
        (row,) = hte.power(
            "y ~ treat", pilot, effect, n, "average", reps, progress=False
        ).itertuples()
        exact = TTestIndPower().power(effect, n / 2, 0.05)
        found = f"{row.power:.1%} ({row.conf_low:.1%} to {row.conf_high:.1%})"
        missed = not row.conf_low <= exact <= row.conf_high
        rows.append([n, effect, f"{exact:.1%}", harness.flagged(found, missed)])
    header = ["rows", "effect, in SDs", "the t test's formula", "`hte.power` (95% interval)"]
    harness.publish("../studies/results/planning.md", "formula", header, rows)


def no_variation(_: harness.Runner) -> None:
    """The same effect for everyone, on real pilots: `constant` should reject 5% of the time."""
    nsw, insurance = hte.datasets.load("nsw"), hte.datasets.load("insurance")
    plans = [
        ("earnings ~ treat | age + educ", nsw, 1_000),
        ("I(earnings > 0) ~ treat | age + black", nsw, 0.1),
        ("takeup ~ offer | age || address", insurance, -0.1),
    ]
    rows, reps = [], harness.settings.reps or REPS // 2
    for text, pilot, effect in plans:
        (row,) = hte.power(
            text, pilot, effect, 600, reps=reps, n_boot=199, progress=False
        ).itertuples()
        found = f"{row.power:.1%} ({row.conf_low:.1%} to {row.conf_high:.1%})"
        shown = "`" + text.replace("|", r"\|") + "`"
        rows.append([shown, effect, harness.flagged(found, row.conf_low > 0.05)])
    header = ["formula, at 600 rows", "effect", "`constant` rejects (95% interval)"]
    harness.publish("../studies/results/planning.md", "no variation", header, rows)


if __name__ == "__main__":
    harness.main(__doc__, {"formula": formula, "no_variation": no_variation})
