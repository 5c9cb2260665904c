"""Independent pieces of work, on several cores."""

import os
import queue
import threading
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Generic, TypeVar

import jax

from tlmor_jax.runtime.settings import device, jax_settings

Item = TypeVar("Item")
Value = TypeVar("Value")

MAX_THREADS = 4
"""The pieces are limited by the speed of memory, and each thread holds one in it."""


cores_are_taken: ContextVar[bool] = ContextVar("cores_are_taken", default=False)
"""Set in a thread whose siblings keep all the cores busy, as in a batch."""


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`function` of each item, on as many cores as are free. The result does not depend on their number.

    The calling thread takes the first item, and then any that no other thread has begun. The other threads
    run with its device and its settings.
    """
    items = list(items)
    helpers = 0 if cores_are_taken.get() else min(cores(), MAX_THREADS, len(items)) - 1
    if helpers < 1:
        return [function(item) for item in items]
    target, pool = device(), ThreadPoolExecutor(helpers)

    def in_helper(item: Item) -> Value:
        with jax.default_device(target), jax_settings():
            return function(item)

    try:
        futures = {k: pool.submit(copy_context().run, in_helper, items[k]) for k in range(1, len(items))}
        own = {0: function(items[0])}
        own |= {k: function(items[k]) for k in reversed(futures) if futures[k].cancel()}
        return [own[k] if k in own else futures[k].result() for k in range(len(items))]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that an error or Ctrl-C waits for nothing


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
