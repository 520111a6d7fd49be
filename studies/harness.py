"""Run replications on every core, resumably, and write tables into the docs."""

import argparse
import hashlib
import inspect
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
CHUNK = 50
QUICK = 10  # the quick mode runs one replication in this many

# One replication: from a generator to named numbers.
Replicate = Callable[[np.random.Generator], Mapping[str, float]]

settings = argparse.Namespace(reps=None, quick=False, only=None, jobs=None, write=False)


def main(description: str | None, parts: Mapping[str, Callable[["Runner"], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--reps", type=int, help="replications a row, in place of the default")
    parser.add_argument("--quick", action="store_true", help="a tenth of the replications")
    parser.add_argument("--only", help="a regular expression for the labels of the rows to run")
    parser.add_argument("--jobs", type=int, help="processes; default: one a core")
    parser.add_argument("--write", action="store_true", help="write the tables even with --reps")
    parser.add_argument("--fresh", action="store_true", help="forget saved replications")
    parser.parse_args(namespace=settings)
    for name in settings.parts or parts:
        if settings.fresh:
            shutil.rmtree(CACHE / name, ignore_errors=True)
        parts[name](Runner(name, fingerprint(parts[name])))


def fingerprint(part: Callable[..., None]) -> str:
    """A hash of the package and of the studies, so that no saved figure outlives its code."""
    files = [
        *Path(hte.__file__).parent.rglob("*.py"),
        *Path(inspect.getfile(part)).parent.glob("*.py"),
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()[:12]


class Runner:
    def __init__(self, name: str, code: str) -> None:
        self.name, self._folder = name, CACHE / name / code

    def __call__(self, cells: Mapping[str, Replicate], reps: int) -> dict[str, pd.DataFrame]:
        """Each cell's replications. Seeds follow from the cell's label and nothing else.

        A replication that hte refuses is a row of NaN, and `refusals` counts it.
        """
        cells = {label: cells[label] for label in cells if re.search(settings.only or "", label)}
        self._folder.mkdir(parents=True, exist_ok=True)
        chunks = range(-(-(settings.reps or reps // (QUICK if settings.quick else 1)) // CHUNK))
        paths = {
            (label, k): self._folder / f"{zlib.crc32(label.encode()):08x}-{k}.json"
            for k in chunks
            for label in cells
        }
        with ProcessPoolExecutor(settings.jobs) as pool:
            jobs = [
                pool.submit(_run_chunk, cells[label], label, k, path)
                for (label, k), path in paths.items()
                if not path.exists()
            ]
            for job in tqdm(as_completed(jobs), self.name, len(jobs), mininterval=30):
                job.result()
        runs = {
            label: pd.DataFrame(
                [r for k in chunks for r in json.loads(paths[label, k].read_text())]
            )
            for label in cells
        }
        for label, run in runs.items():
            if refusals(run):
                print(f"{label}: {refusals(run)} of {len(run)} replications were refused")
        return runs


def _run_chunk(replicate: Replicate, label: str, chunk: int, path: Path) -> None:
    def one(seed: int) -> Mapping[str, float]:
        try:
            return replicate(np.random.default_rng([zlib.crc32(label.encode()), seed]))
        except hte.DataError:
            return {}

    warnings.simplefilter("ignore", hte.HTEWarning)
    with threadpool_limits(1):
        rows = [one(chunk * CHUNK + k) for k in range(CHUNK)]
    path.with_suffix(".part").write_text(json.dumps(rows, default=float))
    path.with_suffix(".part").rename(path)


def refusals(run: pd.DataFrame) -> int:
    """The replications in which any of the numbers could not be had."""
    return int(run.isna().any(axis=1).sum())


def labelled(label: str, run: pd.DataFrame) -> str:
    """A row's label, with its refusals."""
    return f"{label} ({refusals(run)} refused)" if refusals(run) else label


def rate(pvalues: pd.Series, level: float = 0.05) -> float:
    """The share of rejections among the replications in which the test ran."""
    return float((pvalues.dropna() <= level).mean())


def flagged(text: str, missed: bool) -> str:
    return f"**{text}**" if missed else text


def publish(page: str, name: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table, and put it between the markers called `name` in docs/`page`.

    A partial or shortened run is only printed. A table in studies/results ends with its version.
    """
    table = tabulate(rows, header, tablefmt="github", disable_numparse=True)
    print(f"\n{name}\n{table}")
    path = ROOT / "docs" / page
    if settings.quick or settings.only or (settings.reps and not settings.write):
        return
    if path.parent.name == "results":
        shortened = f", with {settings.reps:,} replications a row" if settings.reps else ""
        table += f"\n\nVersion {hte.__version__}{shortened}."
    between = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    path.write_text(between.sub(lambda m: f"{m[1]}{table}\n{m[2]}", path.read_text()))
