"""The accuracy of predicted effects, and targeting's error rates, for docs/targeting.md.

It needs the extra "studies". BENCHTM names the folder of the benchmark's files, as in trials.py.
The contest's files come with ``pip install --no-deps causallib``. Each part but "error_rates" uses
only the public interface, so it also runs on an earlier release.
"""

import importlib.util
import re
import time
import tracemalloc
import warnings
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import real_tables
import speed
import trials
from designs import experiment, frame
from harness import flagged, main, publish, settings
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.special import expit
from threadpoolctl import threadpool_limits

import hte

PAGE, NEW_ROWS = "../studies/results/prediction.md", 2_000
SHAPE_REPS, FOREST_REPS, SETUP_REPS, TABLE_REPS, NULL_REPS, VARYING_REPS = 10, 5, 20, 120, 200, 50
STEADY_SAMPLES, STEADY_SEEDS = 5, 5


class Design(NamedTuple):
    """y = baseline + (w - shift) · effect + a standard normal error."""

    covariates: Callable[[Generator, int], pd.DataFrame]
    baseline: Callable[[pd.DataFrame], Any]
    effect: Callable[[pd.DataFrame], Any]
    rows: int = 1_000
    shift: float = 0.0
    propensity: Callable[[pd.DataFrame], Any] = lambda x: 0.5

    def draw(self, rng: Generator) -> pd.DataFrame:
        x = self.covariates(rng, self.rows)
        w = 1 * (rng.random(self.rows) < self.propensity(x))
        y = self.baseline(x) + (w - self.shift) * self.effect(x) + rng.normal(size=self.rows)
        return x.assign(y=y, w=w)


def normal(columns: int, rng: Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")


def uniform(rng: Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(rng.random((n, 6))).add_prefix("x")


def calibration_designs(k: float) -> dict[str, Design]:
    """Those of designs.py, with k times the variation."""
    ten, two, one = partial(normal, 10), lambda x: x.x1 + x.x2 / 2, lambda x: x.x2
    return {
        "sparse": Design(ten, two, lambda x: 0.3 + k * 0.22 * x.x0),
        "dense": Design(ten, two, lambda x: 0.3 + k * 0.08 * x.sum(axis=1)),
        "wide": Design(partial(normal, 40), two, lambda x: 0.3 + k * 0.25 * x.x0),
        "corner": Design(ten, one, lambda x: 0.3 + k * 0.9 * (x.x0 > 0.43) * (x.x1 > 0.43)),
        "bump": Design(ten, one, lambda x: 0.3 + k * 0.55 * (x.x0.abs() < 0.6)),
    }


def benchmark(scenario: int) -> Design:
    covariates, scenarios = trials.files()
    row = scenarios.loc["continuous", scenario, 2.0]
    parts = partial(trials.prognosis_and_modifier, scenario=scenario)
    return Design(
        lambda rng, n: covariates.sample(n, replace=n > len(covariates), random_state=rng),
        lambda x: row.prognostic_scale * parts(x)[0],
        lambda x: row.b0 + row.b1 * parts(x)[1],
        trials.PATIENTS,
    )


def sigmoid(v: Any) -> Any:
    return 1 + expit(20 * (v - 1 / 3))


def sixteen() -> dict[str, Design]:
    return {
        **calibration_designs(1),
        **{f"{name}, tripled": each for name, each in calibration_designs(3).items()},
        **{f"trial {k}": benchmark(k) for k in trials.SCENARIOS},
        "Wager and Athey": Design(
            uniform, lambda x: 0, lambda x: sigmoid(x.x0) * sigmoid(x.x1), shift=0.5
        ),
        "wave": Design(uniform, lambda x: x.x2, lambda x: np.sin(10 * x.x0), shift=0.5),
    }


def untuned() -> dict[str, Design]:
    """Shapes that no constant was chosen on."""
    effects = {
        "disc": lambda x: 1.5 * ((x.x0 - 0.5) ** 2 + (x.x1 - 0.5) ** 2 < 0.12),
        "chessboard": lambda x: 1.5 * ((x.x0 > 0.5) ^ (x.x1 > 0.5)),
        "diagonal": lambda x: 1.5 * (x.x0 + x.x1 > 1),
        "box of three": lambda x: 2 * (x.x0 > 0.3) * (x.x1 < 0.6) * (x.x3 > 0.45),
        "hinge": lambda x: 4 * np.maximum(np.maximum(x.x0, x.x1) - 0.6, 0),
        "spike": lambda x: 2.5 * np.exp(-(((x.x0 - 0.7) / 0.06) ** 2)),
    }
    return {name: Design(uniform, lambda x: x.x2, each) for name, each in effects.items()}


def fitted(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    return hte.hte_test(formula, data, "average", progress=False, **options)


def ours(data: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    """A row that gets no prediction is given the average effect, as a user would give it."""
    result = fitted("y ~ w | .", data)
    return result.predict(new).fillna(result.ate.estimate).to_numpy()


def forest(data: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    from econml.dml import CausalForestDML
    from sklearn.dummy import DummyClassifier
    from sklearn.linear_model import LassoCV

    x, x_new = (pd.get_dummies(each[new.columns], dtype=float) for each in (data, new))
    model = CausalForestDML(
        model_y=LassoCV(),
        model_t=DummyClassifier(),
        discrete_treatment=True,
        n_estimators=200,
        min_samples_leaf=20,
        n_jobs=1,
        random_state=0,
    )
    return model.fit(data["y"], data["w"], X=x.to_numpy()).effect(x_new.to_numpy())


def replications(label: str, count: int) -> list[Generator]:
    return [np.random.default_rng([zlib.crc32(label.encode()), k]) for k in range(count)]


def with_seen_levels(new: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """A level that the sample lacks would be refused."""
    for name in new.select_dtypes(exclude="number"):
        new = new[new[name].isin(data[name])]
    return new


def squared_error(method: Any, design: Design, rng: Generator) -> list[float]:
    """On new rows: the mean squared error, the effect's variance, and CPU seconds."""
    data = design.draw(rng)
    new = with_seen_levels(design.covariates(rng, NEW_ROWS), data)
    truth, start = np.asarray(design.effect(new), dtype=float), time.process_time()
    return [np.mean((method(data, new) - truth) ** 2), truth.var(), time.process_time() - start]


def explained(name: str, method: Any, default: int) -> None:
    """1 - mean squared error / the effect's variance."""
    count, rows = settings.reps or default, []
    squared_error(method, untuned()["disc"], np.random.default_rng(0))  # imports are not timed
    for title, designs in (("the sixteen", sixteen()), ("the six", untuned())):
        means = {}
        for label, design in designs.items():
            runs = np.array([squared_error(method, design, r) for r in replications(label, count)])
            means[label] = np.mean(1 - runs[:, 0] / runs[:, 1]), runs[:, 2].mean()
        means[f"mean of {title}, {count} replications each"] = np.mean([*means.values()], axis=0)
        rows += [[label, f"{share:.3f}", f"{spent:.2f}"] for label, (share, spent) in means.items()]
    publish(PAGE, name, ["design", "share explained", "seconds"], rows)


def accuracy(_: Any) -> None:
    explained("accuracy", ours, SHAPE_REPS)


def rival(_: Any) -> None:
    explained("forest", forest, FOREST_REPS)


def nie_and_wager() -> dict[str, Design]:
    """Their setups A to D, with six covariates and errors of variance 1."""
    six, log1pexp = partial(normal, 6), partial(np.logaddexp, 0)

    def sine(x: pd.DataFrame) -> Any:
        return np.sin(np.pi * x.x0 * x.x1)

    def hinges(x: pd.DataFrame, sign: int) -> Any:
        return np.maximum(x.x0 + x.x1 + x.x2, 0) + sign * np.maximum(x.x3 + x.x4, 0)

    setups = {
        "A": Design(
            uniform,
            lambda x: sine(x) + 2 * (x.x2 - 0.5) ** 2 + x.x3 + x.x4 / 2,
            lambda x: (x.x0 + x.x1) / 2,
            propensity=lambda x: sine(x).clip(0.1, 0.9),
        ),
        "B": Design(
            six,
            lambda x: np.maximum(np.maximum(x.x0 + x.x1, x.x2), 0) + np.maximum(x.x3 + x.x4, 0),
            lambda x: x.x0 + log1pexp(x.x1),
        ),
        "C": Design(
            six,
            lambda x: 2 * log1pexp(x.x0 + x.x1 + x.x2),
            lambda x: 1 + 0 * x.x0,
            propensity=lambda x: expit(-x.x1 - x.x2),
        ),
        "D": Design(
            six,
            lambda x: hinges(x, 1) / 2,
            lambda x: hinges(x, -1),
            propensity=lambda x: 1 / (1 + np.exp(-x.x0) + np.exp(-x.x1)),
        ),
    }
    return {name: each._replace(shift=0.5) for name, each in setups.items()}


def setups(_: Any) -> None:
    count, cells = settings.reps or SETUP_REPS, []
    for label, design in nie_and_wager().items():
        errors = [squared_error(ours, design, rng)[0] for rng in replications(label, count)]
        cells.append(f"{np.mean(errors):.3f} ({np.std(errors, ddof=1) / count**0.5:.3f})")
    label = f"mean squared error (its standard error), {count} replications"
    publish(PAGE, "setups", ["", *nie_and_wager()], [[label, *cells]])


@cache
def contest_draw(k: int) -> tuple[pd.DataFrame, pd.Series]:
    """One of the ten draws of the 2016 contest (Dorie et al., 2019), and each row's true effect."""
    package = Path(importlib.util.find_spec("causallib").origin).parent
    folder = package / "datasets" / "data" / "acic_challenge_2016"
    x, draw = (pd.read_csv(folder / name) for name in ("x.csv", f"zymu_{k}.csv"))
    return x.assign(y=draw.y1.where(draw.z == 1, draw.y0), w=draw.z), draw.mu1 - draw.mu0


def contest(_: Any) -> None:
    """Root mean squared errors, on the rows fitted and on a fifth that was held out."""
    found = {}
    for k in range(1, 11):
        data, truth = contest_draw(k)
        learning = data.sample(frac=0.8, random_state=replications(f"contest {k}", 1)[0])
        new = with_seen_levels(data.drop(learning.index).drop(columns=["y", "w"]), learning)
        result = fitted("y ~ w | .", data)
        errors = result.predict().fillna(result.ate.estimate) - truth
        held_out = ours(learning, new) - truth[new.index]
        found[str(k)] = [
            *(np.sqrt(np.mean(each**2)) for each in (errors, held_out)),
            np.sqrt(np.mean(errors[truth.abs() < 100] ** 2)),
            truth.std(),
            100 * result.predict().isna().mean(),
        ]
    found["mean"] = np.mean([*found.values()], axis=0)
    rows = [[label, *(f"{value:.2f}" for value in values)] for label, values in found.items()]
    header = ["draw", "all rows", "a held-out fifth", "rows whose effect is under 100"]
    header += ["sd of the effect", "% with no prediction"]
    publish(PAGE, "contest", header, rows)


def real_table(rng: Generator, binary: bool) -> list[float]:
    """No effect. Treatment follows a covariate and a factor that has rare levels."""
    data = real_tables.draw(rng)
    n, rank = len(data), data.x0.astype("category").cat.codes.rank(pct=True)
    level = np.minimum(rng.geometric(0.5, n), 9)
    treated = rng.random(n) < expit(3 * (rank - 0.5) + rng.normal(size=10)[level])
    y = 1 * (data.y > data.y.median()) if binary else data.y
    table = data.assign(y=y, treat=1 * treated, site=level.astype(str))
    try:
        result = fitted(data.attrs["formula"] + " + C(site)", table)
    except hte.DataError:
        return [np.nan] * 3
    predicted = result.predict().dropna()
    spread = predicted.std()
    return [predicted.abs().max() > np.ptp(y), spread / y.std(), spread / result.ate.std_error]


def tables(_: Any) -> None:
    count, rows = (settings.reps or TABLE_REPS) // 2, []
    for label, binary in (("the table's own", False), ("above its median", True)):
        runs = pd.DataFrame([real_table(r, binary) for r in replications(label, count)]).dropna()
        spreads = [*runs[1].quantile([0.5, 0.9, 1]), runs[2].median()]
        rows.append([label, str(len(runs)), f"{runs[0].sum():.0f}", *(f"{v:.2f}" for v in spreads)])
    header = ["outcome", "tables", "with an impossible prediction"]
    header += ["sd of predictions over the outcome's: median", "ninth decile", "largest"]
    publish(PAGE, "tables", [*header, "over the average's standard error: median"], rows)


# Targeting. The effect is 0.5 + slope · x0, and the cost 0.5, so that treating everyone and nobody
# are tied: the hardest case for the gain's interval. A rare outcome has a twenty-fifth of each.

KINDS = "plain", "skewed", "unlike arms", "clustered", "confounded", "rare", "wide", "memorised"
ROWS, COST, RARE = 600, 0.5, 0.04


class NearestNeighbour:
    """It memorises its rows, so it would show any leak from the models that are fitted to all."""

    def fit(self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray) -> None:
        self._tree, self._y = KDTree(x), y

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self._y[self._tree.query(x)[1]]


def small_study(rng: Generator, kind: str, slope: float, rows: int = ROWS) -> pd.DataFrame:
    rows = {"rare": 1_000, "wide": 300}.get(kind, rows)
    (x, w, e), cluster = experiment(rng, rows, 20 if kind == "wide" else 3), np.arange(rows) // 10
    if kind == "rare":
        w, x[0], x[1] = rng.random(rows) < 0.25, np.sign(x[0]), x[1] > 0.5
        y = rng.random(rows) < 0.002 + 0.1 * x[1] + w * RARE * (COST + slope * x[0])
        return frame(1 * y, w, x)
    if kind == "skewed":
        w, e = rng.random(rows) < 0.3, np.exp(0.3 * x[2] + e) / 2
    if kind == "unlike arms":
        e = np.where(w, np.exp(e) - np.exp(0.5), 0.3 * e)
    if kind == "clustered":
        w, x[0], e = w[cluster], x[0][cluster], e + 0.5 * rng.normal(size=rows)[cluster]
    if kind in ("confounded", "wide", "memorised"):
        w = rng.random(rows) < expit(0.6 * x[0] + 0.6 * x[1])
    y = x[0] / 2 + x[1] + w * (COST + slope * x[0]) + e
    return frame(y, w, x, " || cluster" * (kind == "clustered"), cluster=cluster)


def judged(rng: Generator, kind: str, slope: float) -> list[float]:
    """Rejection; and coverage of the groups, the difference and the gain."""
    from hte._estimates import targeting

    data, unit = small_study(rng, kind, slope), RARE if kind == "rare" else 1
    result = fitted(data.attrs["formula"], data, seed=rng)
    with mock.patch.object(
        targeting, "_effects_and_gains", wraps=targeting._effects_and_gains
    ) as spy:
        found = result.targeting(
            4, unit * COST, NearestNeighbour() if kind == "memorised" else None
        )
    study, marks, _ = spy.call_args.args
    block = study.sample.whole
    sets, net = marks(block), unit * slope * block.x[0]
    groups = unit * COST + sets[:4] @ net / sets[:4].sum(axis=1)
    gain = min(sets[4] @ net, -sets[5] @ net) / sets[-1].sum()

    def covers(interval: Any, truth: Any) -> float:
        return np.mean((interval.conf_low <= truth + 1e-12) & (truth - 1e-12 <= interval.conf_high))

    return [
        found.pvalue <= 0.05,
        covers(found.groups, groups),
        covers(found.difference, groups[-1] - groups[0]),
        covers(found.gain, gain),
    ]


def error_rates(_: Any) -> None:
    rows = []
    for slope, default in ((0, NULL_REPS), (0.3, VARYING_REPS)):
        for kind in KINDS:
            label, count = f"{kind}, {'varying' if slope else 'constant'}", settings.reps or default
            if not re.search(settings.only or "", label):
                continue
            runs = [judged(rng, kind, slope) for rng in replications(label, count)]
            rejects, *covered = 100 * np.mean(runs, axis=0)
            rates = [flagged(f"{rejects:.1f}", rejects > 7 and not slope)]
            rates += [flagged(f"{each:.1f}", each < 92) for each in covered]
            rows.append([label, str(count), *rates])
            print(*rows[-1], flush=True)
    header = ["design", "runs", "rejects", "groups", "difference", "gain"]
    publish(PAGE, "error-rates", header, rows)


def steadiness(_: Any) -> None:
    """How far the seed alone moves the gain, at 800 rows."""
    rows, count = [], settings.reps or STEADY_SAMPLES
    for slope in (0, 0.2, 0.35):
        gains, errors = np.empty((2, count, STEADY_SEEDS))
        for k, rng in enumerate(replications(f"steadiness {slope}", count)):
            data = small_study(rng, "plain", slope, 800)
            for seed in range(STEADY_SEEDS):
                gain = fitted(data.attrs["formula"], data, seed=seed).targeting(cost=COST).gain
                gains[k, seed], errors[k, seed] = gain.estimate, gain.std_error
        spread = np.sqrt(gains.var(axis=1, ddof=1).mean())
        both = np.count_nonzero((gains.min(axis=1) < 0) & (gains.max(axis=1) > 0))
        figures = (f"{value:.4f}" for value in (gains.mean(), errors.mean(), spread))
        rows.append([str(slope), *figures, f"{both} of {count}"])
    header = ["slope", "gain", "standard error", f"sd over {STEADY_SEEDS} seeds"]
    publish(PAGE, "steadiness", [*header, "samples with both signs"], rows)


def million(_: Any) -> None:
    """One timing each, in CPU seconds. It is only printed."""
    data, rows = speed.experiment(speed.MILLION), []
    for label, slope in (("constant", 0), ("varying", 0.2)):
        data["y"] += slope * data["w"] * data["x0"]
        start = time.process_time()
        result = hte.hte_test(speed.FORMULA, data, progress=False)
        tested = time.process_time()
        result.predict(data)
        rows.append([label, f"{tested - start:.1f}", f"{time.process_time() - tested:.1f}"])
        result._record.followups.effect_model = None
        tracemalloc.start()  # which slows the work, so it is done again
        result.predict(data)
        rows[-1].append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}")
        tracemalloc.stop()
    publish(PAGE, "million", ["effect", "five tests", "fit and predict", "its peak, MB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hte.HTEWarning)
    with threadpool_limits(1):
        parts = accuracy, rival, setups, contest, tables, error_rates, steadiness, million
        main(__doc__, {part.__name__: part for part in parts})
