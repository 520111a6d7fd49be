"""What the scripts behind docs/replication.md share."""

from functools import partial

from harness import flagged

import hte

PAGE = "../studies/results/replication.md"
call = partial(hte.hte_test, progress=False)


def beside(paper: float, ours: float, power: bool) -> str:
    """The paper's figure, then ours; bold if they differ by over 0.02 (size) or 0.05 (power)."""
    missed = abs(ours - paper) > (0.05 if power else 0.02) + 1e-9
    return f"{paper:.3f} / " + flagged(f"{ours:.3f}", missed)
