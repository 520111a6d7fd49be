"""The progress bar."""

import sys
import threading
import time
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

from hte._errors import check_choice

PATIENCE = 2.0  # seconds before progress="auto" shows a bar
# What writing to standard error raises when it is None (pythonw), closed or a broken pipe.
_NO_STREAM = (AttributeError, ValueError, OSError)


class Progress:
    """A bar over the steps of a call. Ticks within a step keep its clock moving."""

    def __init__(self, progress: Any, steps: int) -> None:
        check_choice("progress", progress, ("auto", True, False))
        wait = {"auto": PATIENCE, True: 0.0, False: float("inf")}[progress]
        self._due = time.monotonic() + wait if _can_show() else float("inf")
        self._steps, self._done, self._label = steps, -1, ""
        self._bar: Any = None

    def expect(self, steps: int) -> None:
        """The number of steps, once the data have told it."""
        self._steps = steps

    def step(self, label: str) -> None:
        self._done, self._label = self._done + 1, label
        self.tick()

    def tick(self) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.1
        try:
            if self._bar is None:
                shape = "{desc} {bar} {n}/{total} [{elapsed}]"
                self._bar = _bar_type()(total=self._steps, leave=False, bar_format=shape)
            self._bar.n, self._bar.total = self._done, self._steps
            self._bar.set_description_str(f"hte: {self._label}")
        except _NO_STREAM:
            self._due = float("inf")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            with suppress(*_NO_STREAM):
                self._bar.close()


def _can_show() -> bool:
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


@cache
def _bar_type() -> Any:
    """tqdm's bar, made to leave the process as it found it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm's advice to install notebook widgets
        from tqdm.auto import tqdm
    # By default it starts a thread that outlives the bar, and makes a multiprocessing lock,
    # after which the host can no longer choose its start method. A host's own lock is shared.
    lock = getattr(tqdm, "_lock", None) or threading.RLock()
    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": lock})
