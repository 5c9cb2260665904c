"""The package's threads and the work that they do. None of them is at work when the interpreter ends.

A thread that is inside C++ at that moment aborts the process. So an exit handler tells each thread to stop,
and waits for it. Work that is asked for after that is done by whoever needs its result.
"""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

Value = TypeVar("Value")

PAUSE = 0.1
"""The seconds of one wait. On Windows, Ctrl-C is heard only between two."""

_lock = threading.Lock()
_exiting = threading.Event()
_threads: dict[threading.Thread, Callable[[], object]] = {}


def start_thread(work: Callable[[], object], stop: Callable[[], object] = lambda: None) -> threading.Thread:
    """Do `work` on a new thread, unless the interpreter is ending. When it ends, `stop` is called."""
    thread = threading.Thread(target=work, name="tlmor_jax", daemon=True)  # others are joined before `stop`
    with _lock:
        for ended in [other for other in _threads if not other.is_alive()]:
            del _threads[ended]
        if not _exiting.is_set():
            _threads[thread] = stop
            thread.start()
    return thread


def join(thread: threading.Thread) -> None:
    """Wait until `thread` has ended, if it was started."""
    while thread.is_alive():
        thread.join(PAUSE)


@atexit.register
def _end_threads() -> None:
    with _lock:
        _exiting.set()
    for stop in _threads.values():
        stop()
    for thread in _threads:
        join(thread)


class Task(Generic[Value]):
    """Work that is done once, by the first thread that runs it."""

    def __init__(self, work: Callable[[], Value]) -> None:
        self._work = [work]  # popping it is the claim, and lets go of what it holds
        self._future: Future[Value] = Future()

    def run(self) -> bool:
        """Do the work unless it has been begun or cancelled, and say whether this call has done it."""
        try:
            work = self._work.pop()
        except IndexError:
            return False
        try:
            self._future.set_result(work())
        except BaseException as error:
            self._future.set_exception(error)
        return True

    def cancel(self) -> None:
        """Leave the work undone, unless it has been begun. Nobody may ask for its result afterwards."""
        self._work.clear()

    def is_done(self) -> bool:
        """Whether the work has returned or raised."""
        return self._future.done()

    def result(self) -> Value:
        """Wait for what the work returns or raises. Ctrl-C is heard meanwhile."""
        while not self._future.done():
            if not (_exiting.is_set() and self.run()):
                wait([self._future], PAUSE)
        return self._future.result()
