"""Time workloads in processes of their own, which compile them ahead. `gpu.py` gives the method."""

import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from workloads import Workload

from on_gpu.workers import CPU_ONLY, usable_cores, workers

MAX_RUNS = 5

ENOUGH_SECONDS = 2.0
"""A program is run again, up to MAX_RUNS times, until its runs have taken this long."""

Makers = list[Callable[[], Workload]]
"""Workloads as another process gets them. It makes their large arguments itself."""


class Timing(NamedTuple):
    """The seconds of the fastest run, and the number that it gave for each case."""

    seconds: float
    values: np.ndarray


_programs: list[Callable[[], Any]] = []
"""In a worker, the compiled programs with their arguments on the device."""


def _compile(makers: Makers) -> None:
    for make in makers:
        function, arguments = make()
        arguments = jax.block_until_ready(jax.device_put(arguments))
        _programs.append(partial(jax.jit(function).lower(*arguments).compile(), *arguments))


def _time(program: Callable[[], Any]) -> Timing:
    runs: list[float] = []
    while len(runs) < MAX_RUNS and sum(runs) < ENOUGH_SECONDS:
        start = time.perf_counter()
        first_leaf = jax.tree.leaves(jax.block_until_ready(program()))[0]
        runs.append(time.perf_counter() - start)
    return Timing(min(runs), np.ravel(first_leaf))


def _time_all() -> list[Timing]:
    return [_time(program) for program in _programs]


class Stopwatch:
    """A process that begins to compile these workloads at once, and times them when it is asked to."""

    def __init__(self, makers: Makers, platforms: str, core: int | None = None) -> None:
        self.process = workers(platforms, core=core)
        self.compiled: Future[None] = self.process.submit(_compile, makers)


def wait_until_compiled(stopwatches: list[Stopwatch]) -> None:
    """Wait until none of them keeps a core busy. An error in compiling is raised only by `time_together`."""
    wait([stopwatch.compiled for stopwatch in stopwatches])


def time_together(stopwatches: list[Stopwatch]) -> list[Timing]:
    """Start all at the same moment, and then end their processes. For each workload the slowest counts."""
    try:
        for stopwatch in stopwatches:
            stopwatch.compiled.result()
        futures = [stopwatch.process.submit(_time_all) for stopwatch in stopwatches]
        by_workload = list(zip(*(future.result() for future in futures), strict=True))
    finally:
        for stopwatch in stopwatches:
            stopwatch.process.shutdown()
    return [
        Timing(max(share.seconds for share in shares), np.concatenate([share.values for share in shares]))
        for shares in by_workload
    ]


def time_on_cores(shares: list[Makers]) -> list[Timing]:
    """`time_together`, with each share of the work in a process on a CPU core of its own."""
    cores = usable_cores()
    return time_together([Stopwatch(share, CPU_ONLY, cores[k]) for k, share in enumerate(shares)])
