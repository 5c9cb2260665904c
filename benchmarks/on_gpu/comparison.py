"""Run every check on the GPU and on the CPU, and compare each with what is expected and with the other."""

import contextlib
import traceback
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from common import print_header, print_row

from on_gpu.checks import CHECKS, Answer, Check
from on_gpu.workers import CPU_ONLY, usable_cores, workers

MAX_GPU_PROCESSES = 10
"""Compiling takes most of the time, and a core each. Every process holds some of the GPU's memory."""

Outcome = list[Answer] | BaseException
"""A check's answers on one device, or the error that it raised."""


def gap(found: Any, expected: Any) -> float:
    """The largest difference, relative to the largest entry expected. It is NaN if any entry is."""
    if np.shape(found) != np.shape(expected):
        return np.nan
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    return abs(found - expected).max() / (abs(expected).max() or 1)


def rows(on_gpu: Outcome, on_cpu: Outcome) -> Iterator[tuple[list[str], bool]]:
    """For each answer of one check, the cells of its row and whether it holds."""
    if isinstance(on_gpu, BaseException) or isinstance(on_cpu, BaseException):
        ends = [type(end).__name__ if isinstance(end, BaseException) else "ran" for end in (on_gpu, on_cpu)]
        yield ["an error was raised", *ends, "", ""], False
        return
    for gpu, cpu in zip(on_gpu, on_cpu, strict=True):
        gaps = gap(gpu.found, gpu.expected), gap(cpu.found, cpu.expected), gap(gpu.found, cpu.found)
        cells = [gpu.name, *(f"{size:.0e}" for size in (*gaps, gpu.tolerance))]
        yield cells, all(size <= gpu.tolerance for size in gaps)


def _outcome(future: Future[list[Answer]]) -> Outcome:
    if error := future.exception():
        traceback.print_exception(error)
    return error or future.result()


def _run(check: Check, dt: float | None) -> list[Answer]:
    """The answers of a check, with each value as one flat array."""

    def flat(tree: Any) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    return [answer._replace(found=flat(answer.found), expected=flat(answer.expected)) for answer in check(dt)]


def check_answers(gpu_platforms: str) -> bool:
    """Print a row for each answer, and say whether all hold."""
    title = "Relative gaps: to what is expected on each device, and between the devices"
    print_header(title, "check", "time", "answer", "GPU", "CPU", "between", "allowed", "holds")
    cores, all_hold = len(usable_cores()), True
    gpu_count = min(max(2 * cores // 3, 1), MAX_GPU_PROCESSES)
    cpu_count = min(max(cores - gpu_count, 1), len(CHECKS))
    with contextlib.ExitStack() as stack:
        pools = workers(gpu_platforms, gpu_count), workers(CPU_ONLY, cpu_count)
        for pool in pools:
            stack.callback(pool.shutdown, cancel_futures=True)
        futures = [[pool.submit(_run, *check) for pool in pools] for check in CHECKS]
        for (check, dt), both in zip(CHECKS, futures, strict=True):
            time_base = "discrete" if dt else "continuous"
            for cells, holds in rows(*map(_outcome, both)):
                print_row([check.__name__, time_base, *cells, "yes" if holds else "NO"])
                all_hold &= holds
    return all_hold
