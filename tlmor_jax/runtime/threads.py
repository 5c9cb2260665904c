"""Independent pieces of NumPy's and SciPy's work, on several cores."""

import queue
import threading
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

from tlmor_jax.runtime.settings import cores

Item = TypeVar("Item")
Value = TypeVar("Value")

MAX_THREADS = 4
"""The pieces are limited by the speed of memory, and each thread holds one in it."""


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`function` of each item. The pieces, and so the result, do not depend on the number of cores."""
    items = list(items)
    if min(cores(), len(items)) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(cores(), MAX_THREADS)) as pool:
        return list(pool.map(function, items))  # an exception or Ctrl-C cancels the pieces that wait


class Background(Generic[Value]):
    """A value that a thread of its own makes, and frees once this object is gone.

    SciPy frees SuperLU's factors only on the thread that made them. On any other their memory is lost.
    """

    def __init__(self, make: Callable[[], Value]) -> None:
        self._made: Future[list[Value]] = Future()
        gone: queue.SimpleQueue[None] = queue.SimpleQueue()
        weakref.finalize(self, gone.put, None)
        threading.Thread(target=self._hold, args=(make, self._made, gone), daemon=True).start()

    @staticmethod
    def _hold(make: Callable[[], Value], made: Future[list[Value]], gone: queue.SimpleQueue[None]) -> None:
        try:
            made.set_result(held := [make()])
        except Exception as error:
            made.set_exception(error)
        else:
            gone.get()
            held.clear()

    def result(self) -> Value:
        """The value, once it is there. Keep this object in place of it."""
        return self._made.result()[0]
