"""Run replications on every core, resumably, and write tables into the docs."""

import argparse
import json
import re
import shutil
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import hte

ROOT = Path(__file__).resolve().parent.parent
CACHE = ROOT / "studies" / ".cache"
CHUNK = 100

# One replication: from a generator to named numbers.
Replicate = Callable[[np.random.Generator], Mapping[str, float]]


def main(description: str | None, parts: Mapping[str, Callable[["Runner"], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--reps", type=int, help="replications a cell, in place of the default")
    parser.add_argument("--fresh", action="store_true", help="forget saved replications")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        if arguments.fresh:
            shutil.rmtree(CACHE / name, ignore_errors=True)
        parts[name](Runner(name, arguments.reps))


class Runner:
    def __init__(self, name: str, reps: int | None) -> None:
        self.name, self._reps = name, reps

    def __call__(self, cells: Mapping[str, Replicate], reps: int) -> dict[str, pd.DataFrame]:
        """Each cell's replications. Seeds follow from the cell's label and nothing else."""
        folder = CACHE / self.name
        folder.mkdir(parents=True, exist_ok=True)
        chunks = range(-(-(self._reps or reps) // CHUNK))
        paths = {
            (label, k): folder / f"{zlib.crc32(label.encode()):08x}-{k}.json"
            for k in chunks
            for label in cells
        }
        with ProcessPoolExecutor() as pool:
            jobs = [
                pool.submit(_run_chunk, cells[label], label, k, path)
                for (label, k), path in paths.items()
                if not path.exists()
            ]
            for job in tqdm(as_completed(jobs), self.name, len(jobs), mininterval=5):
                job.result()
        return {
            label: pd.DataFrame(
                [r for k in chunks for r in json.loads(paths[label, k].read_text())]
            )
            for label in cells
        }


def _run_chunk(replicate: Replicate, label: str, chunk: int, path: Path) -> None:
    warnings.simplefilter("ignore", hte.HTEWarning)
    seeds = ([zlib.crc32(label.encode()), chunk * CHUNK + k] for k in range(CHUNK))
    with threadpool_limits(1):
        rows = [replicate(np.random.default_rng(seed)) for seed in seeds]
    path.with_suffix(".part").write_text(json.dumps(rows, default=float))
    path.with_suffix(".part").rename(path)


def rate(pvalues: pd.Series, level: float = 0.05) -> float:
    """The share of rejections among the replications in which the test ran."""
    return float((pvalues.dropna() <= level).mean())


def flagged(text: str, missed: bool) -> str:
    return f"**{text}**" if missed else text


def publish(page: str, name: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table, and put it between the markers called `name` in docs/`page`."""
    table = tabulate(rows, header, tablefmt="github", disable_numparse=True)
    print(f"\n{name}\n{table}")
    path = ROOT / "docs" / page
    if path.exists():
        between = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
        path.write_text(between.sub(lambda m: f"{m[1]}{table}\n{m[2]}", path.read_text()))
