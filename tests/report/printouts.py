"""All that each design prints, for the stored summaries. studies/summaries.py remakes them."""

from functools import cache
from pathlib import Path

from fixtures import make

FOLDER = Path(__file__).with_name("summaries")
# For each design's result in tests/fixtures/make.py: its tables, and a comparison of that design.
DESIGNS = {
    "experiment": (["subgroups", "slopes"], "arms"),
    "binary": (["subgroups"], None),
    "logarithm": (["subgroups"], None),
    "instrument": (["subgroups"], None),
    "exposure": (["spillovers"], None),
    "censored": (["subgroups"], "censored arms"),
    "panel": (["subgroups", "slopes"], "panels"),
    "cross-sections": (["subgroups"], None),
    "dose": (["subgroups", "slopes"], None),
    "cut-off": (["subgroups"], None),
}
AS_RATIOS = ("binary", "logarithm", "censored")
_results, _comparisons = cache(make.results), cache(make.comparisons)


def path(name):
    return FOLDER / f"{name}.txt"


def printed(name):
    result, (tables, several) = _results()[name], DESIGNS[name]
    pages = [result.summary(table=table) for table in ["tests", *tables]]
    if name in AS_RATIOS:
        pages.append(result.summary(table="subgroups", by="a", joint=False, scale="ratio"))
    if several:
        pages += [_comparisons()[several].summary(), result.targeting().summary()]
    return "\n\n\n".join(pages) + "\n"
