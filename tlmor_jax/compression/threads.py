"""Independent pieces of NumPy's and SciPy's work, on several cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

MAX_THREADS = 4
"""The pieces are limited by the speed of memory, and each thread holds one in it."""


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`function` of each item. The pieces, and so the result, do not depend on the number of cores."""
    items = list(items)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if min(cores, len(items)) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(cores, MAX_THREADS)) as pool:
        return list(pool.map(function, items))  # an exception or Ctrl-C cancels the pieces that wait
