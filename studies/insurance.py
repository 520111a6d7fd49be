"""Owusu's Tables 4 and 5, on the insurance experiment, for docs/replication.md.

    python studies/insurance.py households.csv

The file holds the second-round households of Cai, de Janvry and Sadoulet (2015). The page
lists its columns.
"""

import argparse

import numpy as np
import pandas as pd
from harness import publish, rate
from papers import PAGE, call
from scipy.stats import norm

import hte

REPS = 500
COLUMNS = ["takeup_survey", "intensive", "rice_inc", "village", "exposure_high"]
FORMULA = "{} ~ {} | {} || {} + {}".format(*COLUMNS)
# For each table: the range of rice income, and by the inferred κ the paper's h, S1 and S2.
TABLES = {
    4: ((0, 100), {1.0: (9.6, 1.076, 0.143), 1.1: (10.6, 1.117, 0.144), 1.2: (11.6, 1.192, 0.363)}),
    5: (
        (50, 80),
        {2.9: (9.9, 3.288, -0.086), 3.0: (10.2, 3.39, -0.081), 3.1: (10.6, 3.425, -0.079)},
    ),
}
# ∫ Cov(|Z1|, |Z2|) dt over [-1, 1], where Z1 and Z2 are correlated as estimates t windows apart.
_T = np.linspace(0, 1, 2_001)
_R = (1 - _T) ** 3 * (1 + 3 * _T + _T**2)
COVARIANCE = 4 / np.pi * np.mean(np.sqrt(1 - _R**2) + _R * np.arcsin(_R) - 1)


def bandwidth(data: pd.DataFrame, kappa: float) -> float:
    """(23), with C the number of villages."""
    return kappa * data["rice_inc"].std() * data["village"].nunique() ** (-2 / 7)


def ours(data: pd.DataFrame, h: float, null: str = "all") -> hte.Result:
    return call(FORMULA, data, null, method=hte.Owusu(h))


def mismatched_s1(data: pd.DataFrame, h: float) -> float:
    """S1 from estimates that weight a row by 1 / N_c, and the variance for equal clusters."""
    x, y = data["rice_inc"].to_numpy(), data["takeup_survey"].to_numpy()
    weight = 1 / data.groupby("village")["rice_inc"].transform("size").to_numpy()
    grid = np.linspace(*np.quantile(x, [0.1, 0.9]), 60)
    kernel = np.maximum(1.5 - 6 * ((grid[:, None] - x) / h) ** 2, 0)
    difference, variance = np.zeros(60), np.zeros(60)
    for (level, arm), rows in data.groupby(["exposure_high", "intensive"]).indices.items():
        k, w, outcome = kernel[:, rows], weight[rows], y[rows]
        mass = np.where(np.count_nonzero(k, axis=1) >= 2, k.sum(axis=1), np.nan)
        difference += (-1) ** (level + arm) * (k @ (w * outcome)) / np.maximum(k @ w, 1e-300)
        variance += 1.2 * (k @ outcome**2 / mass - (k @ outcome / mass) ** 2) / mass  # ρ2
    used = variance > 1e-12
    dx = (np.gradient(grid) * np.r_[0.5, np.ones(58), 0.5])[used]
    excess = np.abs(difference[used]) / np.sqrt(variance[used]) - np.sqrt(2 / np.pi)
    return float(dx @ excess / np.sqrt(h * COVARIANCE * dx.sum()))


def on_noise(data: pd.DataFrame, h: float, rng: np.random.Generator) -> list[str]:
    """How often each S1 rejects when take-up is shuffled among the households."""
    pvalues = []
    for _ in range(REPS):
        noise = data.assign(takeup_survey=rng.permutation(data["takeup_survey"]))
        pvalues.append([ours(noise, h, "exposure").pvalue, norm.sf(mismatched_s1(noise, h))])
    return [f"{rate(column):.3f}" for _, column in pd.DataFrame(pvalues).items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help=f"a CSV file with the columns {', '.join(COLUMNS)}")
    households = pd.read_csv(parser.parse_args().path)
    if missing := [name for name in COLUMNS if name not in households]:
        parser.error(f"the file has no column {', '.join(missing)}")
    households = households[COLUMNS].dropna()
    rows, noise = [], []
    for table, (ends, printed) in TABLES.items():
        data = households[households["rice_inc"].between(*ends)]
        for kappa, (their_h, s1, s2) in printed.items():
            h = bandwidth(data, kappa)
            result = ours(data, h)
            rows.append(
                [
                    f"{table}",
                    f"{kappa}",
                    f"{their_h} / {h:.1f}",
                    f"{s1:.2f} / {result['exposure'].statistic:.2f}",
                    f"{result['exposure'].pvalue:.2f}",
                    f"{s2:.2f} / {result['constant'].statistic:.2f}",
                    f"{mismatched_s1(data, h):.2f}",
                ]
            )
        middle = bandwidth(data, list(printed)[1])
        sizes = [f"{table}", f"{len(data):,}", f"{data['village'].nunique()}"]
        noise.append(sizes + on_noise(data, middle, np.random.default_rng(table)))
    header = ["table", "κ (inferred)", "h", "S1", "our p", "S2", "mismatched S1"]
    publish(PAGE, "insurance", header, rows)
    header = ["table", "households", "villages", "our S1", "mismatched S1"]
    publish(PAGE, "insurance-noise", header, noise)


if __name__ == "__main__":
    main()
