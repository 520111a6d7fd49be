"""Rerun the README's example: rewrite its printed summary and its figure."""

import re
from pathlib import Path

import matplotlib

import hte

ROOT = Path(__file__).resolve().parent.parent

if __name__ == "__main__":
    matplotlib.use("agg")
    result = hte.hte_test("earnings ~ treat | age + educ", hte.datasets.load("nsw"))
    result.plot("subgroups").figure.savefig(ROOT / "docs" / "subgroups.png", dpi=110)
    readme, printed = ROOT / "README.md", re.compile(r"```text\n.*?```", re.DOTALL)
    text = printed.sub(lambda _: f"```text\n{result}\n```", readme.read_text("utf-8"), count=1)
    readme.write_text(text, "utf-8")
