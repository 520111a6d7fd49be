"""Time and memory against version 0.1, with strata, and on wide data; for docs/performance.md.

Version 0.1 comes from this repository's history, and runs in a process of its own.
"""

import multiprocessing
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

import hte

RELEASE = "c70ee59"
SPAWN = multiprocessing.get_context("spawn")
# Each work's formula, rows, options, rounds, and the largest ratio that meets its target.
WORKS: dict[str, tuple[str, int, dict[str, str], int, float]] = {
    "crump, 1M rows": (FORMULA, MILLION, {"method": "crump"}, 9, 1.25),
    "constant, 1M rows": (FORMULA, MILLION, {"null": "constant"}, 9, 1.5),
    "five tests, 1M rows": (FORMULA, MILLION, {}, 9, 1.5),
    "five tests, NSW": ("earnings ~ treat | age + educ", 0, {}, 15, 2),
}


@cache
def rows(n: int) -> pd.DataFrame:
    return experiment(n) if n else hte.datasets.load("nsw")


def timed(label: str) -> tuple[float, str]:
    formula, n, options, *_ = WORKS[label]
    return seconds(partial(ours, formula, rows(n), **options)), hte.__version__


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
                assert [version for _, version in turns[0]] == [hte.__version__, "0.1.0"]
                now, before = np.median([[time for time, _ in turn] for turn in turns], axis=0)
                ratio = flagged(f"{now / before:.2f}", now > most * before)
                table.append([label, shown(now), shown(before), ratio, f"{most:g}"])
    publish(PAGE, "release", ["work", "now", "version 0.1", "ratio", "target"], table)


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


def readings(_: Runner) -> None:
    import dask.dataframe as dd

    data, table = experiment(60_000, confounded=True), []
    for work, options, most in (("crump", {"method": "crump"}, 4), ("five tests", {}, 9)):
        count: list[int] = []

        def read(_: int, count: list[int] = count) -> pd.DataFrame:
            count.append(1)
            return data

        ours(FORMULA, dd.from_map(read, [0], meta=data.iloc[:0]), **options)
        table.append([work, flagged(str(len(count)), len(count) > most), str(most)])
    publish(PAGE, "readings", ["work", "readings", "target"], table)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (release, memory, readings)})
