"""Time hte and its peers in one run, for docs/performance.md. Needs the extra "studies"."""

import compileall
import multiprocessing
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from harness import Runner, main, publish

import hte

PAGE = "performance.md"
TERMS = " + ".join(f"x{j}" for j in range(10))
FORMULA = f"y ~ w | {TERMS}"
MILLION = 1_000_000
WORKS = {"crump": {"method": "crump"}, "constant": {"null": "constant"}, "five tests": {}}
Work = Callable[[], Any]
ours = partial(hte.hte_test, progress=False)


def experiment(n: int, seed: int = 0, confounded: bool = False) -> pd.DataFrame:
    """Ten normal covariates and a constant effect; twelve float64 columns."""
    rng = np.random.default_rng(seed)
    data = {f"x{j}": rng.normal(size=n) for j in range(10)}
    data["w"] = 1.0 * (rng.logistic(size=n) < confounded * data["x0"])
    data["y"] = sum(data.values()) + rng.normal(size=n)
    return pd.DataFrame(data, copy=False)


def seconds(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(works: list[Work], rounds: int) -> np.ndarray:
    """The median time of each. They take turns, since a shared machine's speed drifts."""
    return np.median([[seconds(work) for work in works] for _ in range(rounds)], axis=0)


def peer_walds(data: pd.DataFrame) -> list[Work]:
    """statsmodels and pyfixest, fitting the interactions and testing them."""
    import pyfixest
    import statsmodels.formula.api as smf

    formula, rows = f"y ~ w * ({TERMS})", np.eye(22)[12:]
    return [
        lambda: smf.ols(formula, data).fit(cov_type="HC0").wald_test(rows, scalar=True),
        lambda: pyfixest.feols(formula, data, vcov="hetero").wald_test(rows, distribution="chi2"),
    ]


def dte_band(data: pd.DataFrame) -> None:
    import dte_adj

    y, w = data["y"].to_numpy(), data["w"].to_numpy()
    fit = dte_adj.SimpleDistributionEstimator().fit(np.ones((len(y), 1)), w, y)
    points = np.quantile(y, np.linspace(0.02, 0.98, 25))
    fit.predict_dte(1, 0, points, variance_type="uniform", n_bootstrap=999, display_progress=False)


def importing(names: str) -> None:
    subprocess.run([sys.executable, "-c", f"import {names}"], check=True)


def shown(value: float) -> str:
    return f"{value:.2f} s" if value >= 1 else f"{1000 * value:.3g} ms"


def ratios(_: Runner) -> None:
    warnings.simplefilter("ignore")
    large, small, nsw = experiment(MILLION), experiment(722), hte.datasets.load("nsw")
    confounded, plain = experiment(MILLION, confounded=True), large.iloc[:100_000]
    rows = []

    def compare(mine: dict[str, Work], against: str, peers: list[Work], rounds: int) -> None:
        times = race([*peers, *mine.values()], rounds)
        theirs = times[: len(peers)].min()
        for label, own in zip(mine, times[len(peers) :], strict=True):
            rows.append([label, shown(own), against, shown(theirs), f"{own / theirs:.2g}"])

    on_large = {
        "crump, 1M rows": partial(ours, FORMULA, large, method="crump"),
        "constant, 1M rows": partial(ours, FORMULA, large, "constant"),
        "the same, confounded": partial(ours, FORMULA, confounded, "constant"),
        "five tests, 1M rows": partial(ours, FORMULA, large),
    }
    on_small = {
        "crump, 722 rows": partial(ours, FORMULA, small, method="crump"),
        "five tests, NSW": partial(ours, "earnings ~ treat | age + educ", nsw),
    }
    compare(on_large, "peer's Wald test", peer_walds(large), 7)
    compare(on_small, "peer's Wald test", peer_walds(small), 30)
    dominance = {"dominance, 100,000 rows": partial(ours, "y ~ w", plain, "dominance")}
    compare(dominance, "dte_adj's band", [partial(dte_band, plain)], 2)

    import plain_loops  # here, so that Dask's workers do not load statsmodels with this script

    hsu, owusu = hte.datasets.simulate("hsu-7.1", 500), hte.datasets.simulate("interference")
    bootstrap = hte.Owusu(inference="bootstrap")
    for work, data, null, method, loop in (
        ("hsu", hsu, "nonnegative", "hsu", plain_loops.hsu),
        ("maier, recentred", hsu, "equal", "maier", plain_loops.maier),
        ("maier, pooled", hsu, "equal", hte.Maier(bootstrap="pooled"), plain_loops.maier_pooled),
        ("owusu, S1", owusu, "exposure", bootstrap, plain_loops.owusu_s1),
        ("owusu, S2", owusu, "constant", bootstrap, plain_loops.owusu_s2),
    ):
        call = partial(ours, data.attrs["formula"], data, null, method=method)
        compare({work: call}, "plain loop", [partial(loop, data, 999)], 3)
    compileall.compile_dir(Path(hte.__file__).parent, quiet=1)  # as pip did for the peers
    peers: list[Work] = [partial(importing, "pandas, formulaic")]
    compare({"import hte": partial(importing, "hte")}, "pandas and formulaic", peers, 5)
    publish(PAGE, "ratios", ["work", "hte", "against", "its time", "ratio"], rows)


def reports(_: Runner) -> None:
    """NSW's report, against saving its two figures in that format. Each takes a fresh result."""
    import matplotlib.pyplot as plt

    fresh = partial(ours, "earnings ~ treat | age + educ", hte.datasets.load("nsw"))

    def figures(result: hte.Result, folder: str, format: str) -> None:
        for ax in result.plot("subgroups", "age + educ", joint=False), result.plot("distribution"):
            ax.figure.savefig(Path(folder, f"figure.{format}"), dpi=200)
            plt.close(ax.figure)

    def cpu(work: Callable[[hte.Result], Any]) -> float:
        result, start = fresh(), time.process_time()
        work(result)
        return time.process_time() - start

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for ending, format in {"docx": "png", "html": "png", "md": "png", "tex": "pdf"}.items():
            works = [
                partial(hte.Result.report, path=Path(folder, f"nsw.{ending}")),
                partial(figures, folder=folder, format=format),
            ]
            turns = [[cpu(work) for work in works] for _ in range(7)]
            own, drawn = np.median(turns, axis=0)
            rows.append([f"`.{ending}`", shown(own), shown(drawn), f"{own / drawn:.2f}"])
    publish("reports.md", "speed", ["format", "the report", "its figures alone", "ratio"], rows)


def watched(work: Work, processes: list[psutil.Process]) -> tuple[float, int]:
    """The time of `work`, and the largest resident memory of any of `processes` during it."""
    peak, done = 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.01):
            peak = max(peak, *(process.memory_info().rss for process in processes))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return seconds(work), peak
    finally:
        done.set()
        watcher.join()


def extra_memory(n: int, options: dict[str, str]) -> float:
    ours(FORMULA, experiment(722), **options)  # imports are not the data's memory
    data, me = experiment(n), psutil.Process()
    before = me.memory_info().rss
    _, peak = watched(partial(ours, FORMULA, data, **options), [me])
    return (peak - before) / (12 * 8 * n)


def scale(_: Runner) -> None:
    rows, sizes = [], (MILLION, 10 * MILLION)
    tables = [experiment(n) for n in sizes]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for work, options in WORKS.items():
            extra = [pool.apply(extra_memory, (n, options)) for n in sizes]
            one, ten = race([partial(ours, FORMULA, data, **options) for data in tables], 3)
            multiples = [f"{ten / one:.1f}", *(f"{each:.2f}" for each in extra)]
            rows.append([work, shown(one), shown(ten), *multiples])
    header = ["work", "1M rows", "10M rows", "ratio", "extra memory, 1M", "extra memory, 10M"]
    publish(PAGE, "scale", header, rows)


def dask(_: Runner) -> None:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    files, rows_a_file, limit, rows = 250, 100_000, 800e6, []
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder:
        for k in range(files):
            experiment(rows_a_file, k).to_parquet(
                Path(folder) / f"{k:03}.parquet", use_dictionary=False
            )
        with (
            LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                memory_limit=limit,
                host="127.0.0.1",
                protocol="tcp://",
                scheduler_kwargs=scheduler,
            ) as cluster,
            Client(cluster) as client,
        ):
            workers = [
                psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()
            ]
            data, n = dd.read_parquet(folder), files * rows_a_file
            for work, options in WORKS.items():
                elapsed, peak = watched(partial(ours, FORMULA, data, **options), workers)
                assert all(each.is_running() for each in workers), "a worker ran out of memory"
                sizes = [f"{size / 1e6:,.0f} MB" for size in (96 * n, limit, peak)]
                rows.append([work, f"{n:,}", *sizes, shown(elapsed)])
    publish(PAGE, "dask", ["work", "rows", "data", "limit a worker", "peak a worker", "time"], rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (ratios, reports, scale, dask)})
