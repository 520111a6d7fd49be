"""Remake tests/report/summaries, the stored printout of each design. Then read `git diff`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from report import printouts  # noqa: E402

if __name__ == "__main__":
    printouts.FOLDER.mkdir(exist_ok=True)
    for name in printouts.DESIGNS:
        printouts.path(name).write_text(printouts.printed(name), "utf-8")
