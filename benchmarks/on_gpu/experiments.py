"""The experiments that are timed, on the GPU and on all the cores of the CPU. `gpu.py` gives the method."""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import workloads
from common import print_header, print_row
from workloads import Workload

from on_gpu.comparison import gap
from on_gpu.workers import CPU_ONLY, usable_cores, workers
from tlmor_jax.kernel.time_base import TimeBase

MAX_RUNS = 5

ENOUGH_SECONDS = 2.0
"""A program is run again, up to MAX_RUNS times, until its runs have taken this long."""

FASTEST_RATE = 200.0
"""That of the dense models. It gives eight doublings at any size."""

PRODUCTS = 8
"""The GPU's rate is measured on this many products in one program, so that its launch hardly counts."""

SAME_RESULT = 1e-6
"""The relative gap allowed between what the two devices computed while they were timed."""


class Sizes(NamedTuple):
    """The states of the dense models, and the numbers of reduced and of full models in the batches."""

    dense_states: tuple[int, ...]
    reduced_models: int
    full_models: int


FULL = Sizes(dense_states=(2048, 4096, 8192), reduced_models=4096, full_models=16384)
SMALL = Sizes(dense_states=(128, 256), reduced_models=32, full_models=32)


class Timing(NamedTuple):
    """The seconds of the fastest run, and the number that it gave for each case."""

    seconds: float
    values: np.ndarray


_prepared: list[Callable[[], Any]] = []
"""In a worker, the program that is ready to be timed."""


def _prepare(make: Callable[[], Workload]) -> None:
    """Compile a workload, and put its arguments on the device."""
    function, arguments = make()
    arguments = jax.block_until_ready(jax.device_put(arguments))
    _prepared.append(partial(jax.jit(function).lower(*arguments).compile(), *arguments))


def _time_prepared() -> Timing:
    program, runs = _prepared.pop(), []
    while len(runs) < MAX_RUNS and sum(runs) < ENOUGH_SECONDS:
        start = time.perf_counter()
        first_leaf = jax.tree.leaves(jax.block_until_ready(program()))[0]
        runs.append(time.perf_counter() - start)
    return Timing(min(runs), np.ravel(first_leaf))


def _time(make: Callable[[], Workload]) -> Timing:
    _prepare(make)
    return _time_prepared()


def _time_on_all_cores(shares: list[Callable[[], Workload]]) -> Timing:
    """The time of the slowest share, with a process on a core of its own for each. All compile first."""
    with contextlib.ExitStack() as stack:
        cores = usable_cores()[: len(shares)]
        processes = [stack.enter_context(workers(CPU_ONLY, core=core)) for core in cores]
        futures = [process.submit(_prepare, make) for process, make in zip(processes, shares, strict=True)]
        for future in futures:
            future.result()
        futures = [process.submit(_time_prepared) for process in processes]
        seconds, values = zip(*(future.result() for future in futures), strict=True)
    return Timing(max(seconds), np.concatenate(values))


def _matrix_products(states: int) -> Workload:
    """PRODUCTS products of n × n matrices, one after another."""

    def sum_of_a_power(M: jax.Array) -> jax.Array:
        power = M
        for _ in range(PRODUCTS):
            power = power @ M
        return power.sum()

    return Workload(sum_of_a_power, (workloads.dense_model(states, FASTEST_RATE)[0],))


def _products_in_cost(states: int) -> int:
    """The products of two n × n matrices in `cost`: seven for the first step, and three for each doubling."""
    A = workloads.dense_model(states, FASTEST_RATE)[0]
    return 7 + 3 * int(TimeBase(workloads.HORIZON).levels(A))


def dense(gpu_platforms: str, sizes: Sizes) -> bool:
    """Time `cost` and its gradient for single dense models. Say whether the devices agree."""
    columns = "GPU, s", "share of its matrix product's rate", "CPU, s a model", "CPU / GPU", "agree"
    print_header("A dense model against one of order 10", "what", "states", *columns)
    least, cores, all_agree = sizes.dense_states[0], len(usable_cores()), True
    with workers(gpu_platforms) as gpu:
        products = {n: gpu.submit(_time, partial(_matrix_products, n)).result() for n in sizes.dense_states}
        # The reverse pass has two products for each one of the forward pass.
        for name, gradient_in, passes in ("cost", (), 1), ("with its gradient in both models", (0, 1), 3):
            make = partial(workloads.dense_cost, fastest=FASTEST_RATE, gradient_in=gradient_in)
            on_cpu = _time_on_all_cores([partial(make, least)] * cores)
            for states in sizes.dense_states:
                on_gpu = gpu.submit(_time, partial(make, states)).result()
                least_seconds = passes * _products_in_cost(states) * products[states].seconds / PRODUCTS
                cpu_seconds = on_cpu.seconds / cores * (states / least) ** 3
                if states == least:
                    mark, agree = "", gap(on_gpu.values, on_cpu.values[:1]) <= SAME_RESULT
                else:
                    mark, agree = "≈ ", bool(np.isfinite(on_gpu.values).all())
                cells = [f"{mark}{cpu_seconds:.3g}", f"{mark}{cpu_seconds / on_gpu.seconds:.3g}"]
                share = f"{least_seconds / on_gpu.seconds:.0%}"
                verdict = "NO" if not agree else "finite" if mark else "yes"
                print_row([name, states, f"{on_gpu.seconds:.3g}", share, *cells, verdict])
                all_agree &= agree
    return all_agree


def _batch(
    title: str,
    gpu_platforms: str,
    cases: int,
    for_gpu: Callable[[range], Workload],
    for_a_core: Callable[[range], Workload],
) -> bool:
    """Time all cases on the GPU, and shared out among the cores. Say whether the devices agree."""
    print_header(title, "cases", "GPU, s", "CPU, s", "CPU / GPU", "agree")
    with workers(gpu_platforms) as gpu:
        on_gpu = gpu.submit(_time, partial(for_gpu, range(cases))).result()
    shares = np.array_split(np.arange(cases), min(len(usable_cores()), cases))
    on_cpu = _time_on_all_cores([partial(for_a_core, range(share[0], share[-1] + 1)) for share in shares])
    agree = gap(on_gpu.values, on_cpu.values) <= SAME_RESULT
    figures = on_gpu.seconds, on_cpu.seconds, on_cpu.seconds / on_gpu.seconds
    print_row([cases, *(f"{figure:.3g}" for figure in figures), "yes" if agree else "NO"])
    return agree


def reduced_models(gpu_platforms: str, sizes: Sizes) -> bool:
    """Time `cost` and its gradient over many reduced models."""
    title = "value_and_grad(cost) at order 10, against one model of 256 states"
    make = workloads.many_reduced_models
    return _batch(title, gpu_platforms, sizes.reduced_models, make, make)


def full_models(gpu_platforms: str, sizes: Sizes) -> bool:
    """Time TL-IRKA over many full models."""
    for_gpu, for_a_core = workloads.many_full_models, workloads.many_full_models_in_turn
    return _batch("tl_irka from 32 states to 4", gpu_platforms, sizes.full_models, for_gpu, for_a_core)
