"""Predicted effects against a causal forest, and targeting's error rates, for docs/targeting.md.

It needs the extra "studies". BENCHTM names the folder of the benchmark's files, as in trials.py.
"""

import time
import tracemalloc
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import speed
import trials
from designs import experiment, frame
from harness import flagged, main, publish, settings
from numpy.random import Generator
from scipy.special import expit
from threadpoolctl import threadpool_limits

import hte
from hte._estimates import targeting

PAGE, NEW_ROWS = "targeting.md", 2_000
FOREST_REPS, NULL_REPS, VARYING_REPS = 5, 300, 100


class Design(NamedTuple):
    """y = baseline + (w - shift) · effect + a standard normal error, and w is a fair coin."""

    covariates: Callable[[Generator, int], pd.DataFrame]
    baseline: Callable[[pd.DataFrame], Any]
    effect: Callable[[pd.DataFrame], Any]
    rows: int = 1_000
    shift: float = 0.0

    def draw(self, rng: Generator) -> pd.DataFrame:
        x, w = self.covariates(rng, self.rows), 1 * (rng.random(self.rows) < 0.5)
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


def ours(data: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    return hte.hte_test("y ~ w | .", data, "average", progress=False).predict(new).to_numpy()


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


def explained(design: Design, rng: Generator) -> list[float]:
    """1 - mean squared error / the effect's variance on new rows, and CPU seconds, for each."""
    data, new = design.draw(rng), design.covariates(rng, NEW_ROWS)
    for name in new.select_dtypes("category"):  # a level that the sample lacks would be refused
        new = new[new[name].isin(data[name])]
    truth, found = np.asarray(design.effect(new), dtype=float), []
    for method in (ours, forest):
        start = time.process_time()
        error = np.mean((method(data, new) - truth) ** 2)
        found += [1 - error / truth.var(), time.process_time() - start]
    return found


def against_forest(name: str, designs: dict[str, Design]) -> None:
    count, means = settings.reps or FOREST_REPS, {}
    explained(designs[next(iter(designs))], np.random.default_rng(0))  # imports are not timed
    for label, design in designs.items():
        means[label] = np.mean([explained(design, rng) for rng in replications(label, count)], 0)
    means[f"mean, {count} replications each"] = np.mean(list(means.values()), axis=0)
    rows = [
        [label, flagged(f"{own:.2f}", own < rival - 0.15), f"{rival:.2f}", f"{s:.2f}", f"{t:.2f}"]
        for label, (own, s, rival, t) in means.items()
    ]
    publish(PAGE, name, ["design", "hte", "forest", "hte, seconds", "forest, seconds"], rows)


def accuracy(_: Any) -> None:
    against_forest("accuracy", sixteen())


def other_shapes(_: Any) -> None:
    against_forest("other-shapes", untuned())


# Targeting. The effect is 0.5 + slope · x0, and the cost 0.5, so that treating everyone and nobody
# are tied: the hardest case for the gain's interval.

KINDS, ROWS, COST = ("plain", "skewed", "clustered", "confounded"), 600, 0.5


def small_study(rng: Generator, kind: str, slope: float) -> pd.DataFrame:
    (x, w, e), cluster = experiment(rng, ROWS, 3), np.arange(ROWS) // 10
    if kind == "skewed":
        w, e = rng.random(ROWS) < 0.3, np.exp(0.3 * x[2] + e) / 2
    if kind == "clustered":
        w, x[0], e = w[cluster], x[0][cluster], e + 0.5 * rng.normal(size=ROWS)[cluster]
    if kind == "confounded":
        w = rng.random(ROWS) < expit(0.6 * x[0] + 0.6 * x[1])
    y = x[0] / 2 + x[1] + w * (COST + slope * x[0]) + e
    return frame(y, w, x, " || cluster" * (kind == "clustered"), cluster=cluster)


def judged(rng: Generator, kind: str, slope: float) -> list[float]:
    """Rejection; coverage of the groups, difference and gain; the predictions' sd, in ate's SEs."""
    data = small_study(rng, kind, slope)
    result = hte.hte_test(data.attrs["formula"], data, "average", seed=rng, progress=False)
    with mock.patch.object(
        targeting, "_effects_and_gains", wraps=targeting._effects_and_gains
    ) as spy:
        found = result.targeting(cost=COST)
    study, marks, *_ = spy.call_args.args
    block = study.sample.whole
    sets, effect = marks(block), COST + slope * block.x[0]
    groups = sets[:4] @ effect / sets[:4].sum(axis=1)
    gain = min(sets[4] @ (effect - COST), sets[5] @ (COST - effect)) / sets[-1].sum()

    def covers(interval: Any, truth: Any) -> float:
        return np.mean((interval.conf_low <= truth) & (truth <= interval.conf_high))

    return [
        found.pvalue <= 0.05,
        covers(found.groups, groups),
        covers(found.difference, groups[-1] - groups[0]),
        covers(found.gain, gain),
        result.predict().std() / result.ate.std_error,
    ]


def error_rates(_: Any) -> None:
    rows = []
    for slope, default in ((0, NULL_REPS), (0.3, VARYING_REPS)):
        for kind in KINDS:
            label, count = f"{kind}, {'varying' if slope else 'constant'}", settings.reps or default
            runs = [judged(rng, kind, slope) for rng in replications(label, count)]
            rejects, *covered, spread = 100 * np.mean(runs, axis=0)
            rates = [flagged(f"{rejects:.1f}", rejects > 7 and not slope)]
            rates += [flagged(f"{each:.1f}", each < 93) for each in covered]
            rows.append([label, str(count), *rates, "" if slope else f"{spread / 100:.2f}"])
            print(*rows[-1], flush=True)
    header = ["design", "runs", "rejects", "groups", "difference", "gain", "sd of predictions"]
    publish(PAGE, "error-rates", header, rows)


def million(_: Any) -> None:
    """One timing each, in CPU seconds."""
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
        main(__doc__, {p.__name__: p for p in (accuracy, other_shapes, error_rates, million)})
