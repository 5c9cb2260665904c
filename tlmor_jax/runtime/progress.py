"""Signs of life in long work: a bar in a terminal or a notebook, and a line now and then in a log."""

import contextlib
import datetime
import sys
import threading
import time
from typing import Self

from tlmor_jax.runtime.settings import is_turned_off
from tlmor_jax.runtime.tasks import join, start_thread

DELAY, REFRESH = 1.5, 0.25
"""Seconds before the bar appears, and between redraws."""

LOG_DELAY, LOG_INTERVAL = 20.0, 60.0
"""Seconds before the first line, so that ordinary calls write none, and between lines."""


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class Progress:
    """Set `stage`, `fraction` and `error`. Inside `with`, a thread shows them, even while JAX compiles."""

    def __init__(self) -> None:
        self.stage, self.fraction = "preparing", 0.0
        self.error: float | None = None
        self._done = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        if sys.stderr is not None and not is_turned_off("TLMOR_PROGRESS"):
            self._thread = start_thread(self._show, stop=self._done.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._thread:
            join(self._thread)

    def _show(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # a closed stream is no reason to disturb the work
            (self._draw if _is_watched() else self._log)()

    def _best(self) -> str:
        return "" if self.error is None else f"best error {self.error:.3e}"

    def _draw(self) -> None:
        if self._done.wait(DELAY):
            return
        from tqdm import tqdm

        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        with tqdm(total=1, leave=False, bar_format=layout, desc=self.stage) as bar:
            while not self._done.wait(REFRESH):
                bar.n, bar.desc = min(self.fraction, 1), self.stage
                bar.set_postfix_str(self._best())

    def _log(self) -> None:
        start, pause, hint = time.monotonic(), LOG_DELAY, " (TLMOR_PROGRESS=off hides these lines)"
        while not self._done.wait(pause):
            elapsed = datetime.timedelta(seconds=round(time.monotonic() - start))
            facts = self.stage, f"{min(self.fraction, 1):.0%}" if self.fraction else "", self._best()
            sys.stderr.write(f"tlmor: {elapsed} {', '.join(filter(None, facts))}{hint}\n")
            sys.stderr.flush()
            pause, hint = LOG_INTERVAL, ""
