"""Independent pieces of work, on several cores."""

import os
import queue
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, Generic, TypeVar

import jax

from tlmor_jax.runtime import blas
from tlmor_jax.runtime.devices import device
from tlmor_jax.runtime.settings import jax_settings
from tlmor_jax.runtime.tasks import Task, join, start_thread

Item = TypeVar("Item")
Value = TypeVar("Value")

MAX_THREADS = 4
"""The most threads of `in_parallel`. Its work is limited by memory's speed, and each thread needs memory."""

cores_are_taken: ContextVar[bool] = ContextVar("cores_are_taken", default=False)
"""True in a thread whose sibling threads already keep all the cores busy, as in a batch."""


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _with_this_context(work: Callable[[], Value]) -> Callable[[], Value]:
    """Wrap `work` to run on another thread with this thread's device, settings and context variables."""
    target = device()
    context = copy_context()

    def in_context() -> Value:
        with jax.default_device(target), jax_settings(), blas.thread_limit():
            return context.run(work)

    return in_context


def _start_workers(tasks: Sequence[Task[Value]], threads: int) -> list[threading.Thread]:
    """Start this number of `threads`. Each goes through `tasks` in order, and runs those not yet begun."""

    def run_all() -> None:
        for task in tasks:
            task.run()

    return [start_thread(run_all) for _ in range(threads)]


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`function` of each item, on as many cores as are free. The result does not depend on their number.

    The calling thread takes the first item, and then any that no other thread has begun.
    """
    items = list(items)
    workers = 0 if cores_are_taken.get() else min(cores(), MAX_THREADS, len(items)) - 1
    if workers < 1:
        return [function(item) for item in items]
    tasks = [Task(_with_this_context(partial(function, item))) for item in items[1:]]
    try:
        _start_workers(tasks, workers)
        first = function(items[0])
        for task in reversed(tasks):
            if task.run():
                task.result()  # raises an error or Ctrl-C at once, with no wait for the other tasks
        return [first, *(task.result() for task in tasks)]
    finally:
        for task in tasks:
            task.cancel()


@contextmanager
def on_threads(
    function: Callable[[Item], Value], items: Iterable[Item], threads: int, stop: Callable[[], object]
) -> Iterator[Iterator[Value]]:
    """A context that yields `function` of each item, in order and as each is ready, from other threads.

    `threads` is the number of threads. On leaving the context, no further item is begun, `stop` is called
    to cut short the items under way, and the threads are awaited.
    """
    tasks = [Task(_with_this_context(partial(function, item))) for item in items]
    started = []
    try:
        started += _start_workers(tasks, threads)
        yield (task.result() for task in tasks)
    finally:
        for task in tasks:
            task.cancel()
        stop()
        for thread in started:
            join(thread)


class Background(Generic[Value]):
    """A value that is made on a separate thread, and freed on that same thread once this object is gone.

    SciPy frees SuperLU's factors only on the thread that made them. On any other thread their memory leaks.
    """

    def __init__(self, make: Callable[[], Value]) -> None:
        # The thread uses these local names, as a reference to `self` would keep this object alive.
        held: list[Value] = []
        task = Task(_with_this_context(lambda: held.append(make())))
        is_gone = queue.SimpleQueue[bool]()  # gets True when this object is collected, and False at exit
        self._task, self._held = task, held

        def hold() -> None:
            task.run()
            if is_gone.get():
                held.clear()

        weakref.finalize(self, is_gone.put, True).atexit = False
        start_thread(hold, stop=partial(is_gone.put, False))

    def result(self) -> Value:
        """Wait for the value and return it. Keep a reference to this object, and not to the value."""
        self._task.result()
        return self._held[0]


class Resident:
    """One thread that does all the work that it is given, in turn. It starts with the first.

    What one piece of work leaves for the next is thus freed on the thread that made it, as `Background`
    explains.
    """

    def __init__(self) -> None:
        self._tasks = queue.SimpleQueue[Task[Any] | None]()  # gets None at exit
        self._start = Task(partial(start_thread, self._serve, stop=partial(self._tasks.put, None)))

    def _serve(self) -> None:
        while task := self._tasks.get():
            task.run()
            del task  # with its result, which would be kept while the thread waits

    def run(self, work: Callable[[], Value]) -> Value:
        """Wait for `work` to be done on the thread, and return its value or raise its error."""
        self._start.run()
        task = Task(_with_this_context(work))
        self._tasks.put(task)
        return task.result()
