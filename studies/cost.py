"""Time and memory against the last release, with strata, and on wide data; for docs/performance.md.

The last release comes from this repository's history, and runs in a process of its own.
"""

import multiprocessing
import pickle
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import psutil
from harness import ROOT, Runner, flagged, main, publish
from speed import FORMULA, MILLION, PAGE, experiment, ours, seconds, shown, watched
from tabulate import tabulate

import hte

RELEASE = "6d6a51e"
SPAWN = multiprocessing.get_context("spawn")
# Each work's formula, rows, options, rounds, and the largest ratio that meets its target.
WORKS: dict[str, tuple[str, int, dict[str, str], int, float]] = {
    "crump, 1M rows": (FORMULA, MILLION, {"method": "crump"}, 5, 1.2),
    "constant, 1M rows": (FORMULA, MILLION, {"null": "constant"}, 5, 1.2),
    "five tests, 1M rows": (FORMULA, MILLION, {}, 5, 1.2),
    "five tests, NSW": ("earnings ~ treat | age + educ", 0, {}, 15, 1.2),
}


@cache
def rows(n: int) -> pd.DataFrame:
    return experiment(n) if n else hte.datasets.load("nsw")


def timed(label: str) -> tuple[float, str]:
    formula, n, options, *_ = WORKS[label]
    return seconds(partial(ours, formula, rows(n), **options)), hte.__file__


def release(_: Runner) -> None:
    table = []
    with tempfile.TemporaryDirectory() as folder, SPAWN.Pool(1) as new:
        archive = subprocess.check_output(["git", "archive", RELEASE, "hte"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        sys.path.insert(0, folder)  # a spawned process inherits the path
        with SPAWN.Pool(1) as old:
            sys.path.remove(folder)
            for label, (*_, rounds, most) in WORKS.items():
                turns = [
                    [pool.apply(timed, (label,)) for pool in (new, old)] for _ in range(rounds)
                ]
                assert [folder in path for _, path in turns[0]] == [False, True]
                now, before = np.median([[time for time, _ in turn] for turn in turns], axis=0)
                ratio = flagged(f"{now / before:.2f}", now > most * before)
                table.append([label, shown(now), shown(before), ratio, f"{most:g}"])
    print(tabulate(table, ["work", "now", "last release", "ratio", "at most"], "github"))


def measured(n: int, columns: int, **options: Any) -> tuple[float, int]:
    """The five tests' time, and the process's peak memory. The strata are of ten, shuffled."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{j}": rng.normal(size=n) for j in range(columns)}, copy=False)
    formula, place = f"y ~ w | {' + '.join(data)}", rng.permutation(n)
    data = data.assign(w=place % 2, s=place // 10, y=data["x0"] + place % 2 + rng.normal(size=n))
    return watched(partial(ours, formula, data, **options), [psutil.Process()])


def memory(_: Runner) -> None:
    works = {
        "1M rows × 10": partial(measured, MILLION, 10),
        "the same, in 100,000 strata": partial(measured, MILLION, 10, strata="s"),
        "20,000 rows × 300": partial(measured, 20_000, 300),
    }
    with SPAWN.Pool(1, maxtasksperchild=1) as pool:
        found = {label: pool.apply(work) for label, work in works.items()}
    table = [[label, shown(time), f"{peak / 1e6:,.0f} MB"] for label, (time, peak) in found.items()]
    publish(PAGE, "memory", ["five tests on", "time", "peak memory"], table)


def storing(_: Runner) -> None:
    results: list[hte.Result] = []
    times = {"the five tests": seconds(lambda: results.append(ours(FORMULA, rows(MILLION))))}
    times["then printing the summary"] = seconds(partial(str, results[0]))
    times["then pickling the result"] = seconds(partial(pickle.dumps, results[0]))
    publish(PAGE, "storing", ["a million rows", "time"], [[k, shown(t)] for k, t in times.items()])


def readings(_: Runner) -> None:
    import dask.dataframe as dd

    data, table = experiment(60_000, confounded=True), []
    for work, options in (("crump", {"method": "crump"}), ("five tests", {})):
        count: list[int] = []

        def read(_: int, count: list[int] = count) -> pd.DataFrame:
            count.append(1)
            return data

        ours(FORMULA, dd.from_map(read, [0], meta=data.iloc[:0]), **options)
        table.append([work, str(len(count))])
    publish(PAGE, "readings", ["work", "readings"], table)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (release, memory, storing, readings)})
