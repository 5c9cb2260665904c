"""Independent pieces of work, on several cores."""

import os
import queue
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Generic, TypeVar

import jax

from tlmor_jax.runtime import blas
from tlmor_jax.runtime.devices import device
from tlmor_jax.runtime.settings import jax_settings
from tlmor_jax.runtime.tasks import Task, join, start_thread

Item = TypeVar("Item")
Value = TypeVar("Value")

MAX_THREADS = 4
"""The pieces are limited by the speed of memory, and each thread holds one in it."""


cores_are_taken: ContextVar[bool] = ContextVar("cores_are_taken", default=False)
"""Set in a thread whose siblings keep all the cores busy, as in a batch."""


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_helper(work: Callable[[], Value]) -> Callable[[], Value]:
    """`work` for another thread, which does it with this one's device, settings and context variables."""
    target, context = device(), copy_context()

    def helping() -> Value:
        with jax.default_device(target), jax_settings(), blas.thread_limit():
            return context.run(work)

    return helping


def _share(tasks: Sequence[Task[Value]], threads: int) -> list[threading.Thread]:
    """Start so many threads, each of which runs the first task that has not been begun, and so on."""
    return [start_thread(lambda: [task.run() for task in tasks]) for _ in range(threads)]


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`function` of each item, on as many cores as are free. The result does not depend on their number.

    The calling thread takes the first item, and then any that no other thread has begun.
    """
    items = list(items)
    helpers = 0 if cores_are_taken.get() else min(cores(), MAX_THREADS, len(items)) - 1
    if helpers < 1:
        return [function(item) for item in items]
    tasks = [Task(_as_helper(partial(function, item))) for item in items[1:]]
    try:
        _share(tasks, helpers)
        first = function(items[0])
        for task in reversed(tasks):
            if task.run():
                task.result()  # so that an error or Ctrl-C waits for nothing
        return [first, *(task.result() for task in tasks)]
    finally:
        for task in tasks:
            task.cancel()


@contextmanager
def on_threads(
    function: Callable[[Item], Value], items: Iterable[Item], threads: int, stop: Callable[[], object]
) -> Iterator[Iterator[Value]]:
    """`function` of each item, in order and as they come, from so many other threads.

    On leaving, no further item is begun, `stop` is called to cut short those under way, and they are awaited.
    """
    tasks, started = [Task(_as_helper(partial(function, item))) for item in items], []
    try:
        started += _share(tasks, threads)
        yield (task.result() for task in tasks)
    finally:
        for task in tasks:
            task.cancel()
        stop()
        for thread in started:
            join(thread)


class Background(Generic[Value]):
    """A value that a thread of its own makes, and frees once this object is gone.

    SciPy frees SuperLU's factors only on the thread that made them. On any other their memory is lost.
    """

    def __init__(self, make: Callable[[], Value]) -> None:
        held: list[Value] = []
        task, is_gone = Task(_as_helper(lambda: held.append(make()))), queue.SimpleQueue[bool]()
        self._task, self._held = task, held

        def hold() -> None:
            task.run()
            if is_gone.get():
                held.clear()

        weakref.finalize(self, is_gone.put, True).atexit = False
        start_thread(hold, stop=partial(is_gone.put, False))

    def result(self) -> Value:
        """The value, once it is there. Keep this object in place of it."""
        self._task.result()
        return self._held[0]
