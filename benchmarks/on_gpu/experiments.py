"""The experiments that are timed, on the GPU and on all the cores of the CPU."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import numpy as np
import workloads
from common import print_header, print_row
from workloads import Workload

from on_gpu.comparison import gap
from on_gpu.timing import Makers, Stopwatch, time_on_cores, time_together
from on_gpu.workers import usable_cores
from tlmor_jax.kernel.time_base import TimeBase

FASTEST_RATE = 200.0
"""That of the dense models. It gives eight doublings at any size."""

PRODUCTS = 8
"""The GPU's rate is measured on this many products in one program, so that its launch hardly counts."""

SAME_RESULT = 1e-6
"""The relative gap allowed between what the two devices computed while they were timed."""


class Sizes(NamedTuple):
    """The states of the dense models, and the numbers of reduced models, full models and starts."""

    dense_states: tuple[int, ...]
    reduced_models: int
    full_models: int
    starts: int


FULL = Sizes(dense_states=(2048, 4096, 8192), reduced_models=4096, full_models=16384, starts=1024)
SMALL = Sizes(dense_states=(128, 256), reduced_models=32, full_models=32, starts=8)


class Experiment(Protocol):
    """An experiment whose programs for the GPU are compiled, in `stopwatches`, from when it is made."""

    stopwatches: list[Stopwatch]

    def run(self) -> bool:
        """Time it and print its table. Say whether the two devices computed the same."""


def matrix_products(states: int) -> Workload:
    """PRODUCTS products of n × n matrices, one after another."""

    def sum_of_a_power(M: jax.Array) -> jax.Array:
        power = M
        for _ in range(PRODUCTS):
            power = power @ M
        return power.sum()

    return Workload(sum_of_a_power, (workloads.dense_model(states, FASTEST_RATE)[0],))


def _cost_and_gradient(states: int) -> Makers:
    return [partial(workloads.dense_cost, states, FASTEST_RATE, gradient_in) for gradient_in in ((), (0, 1))]


def _products_needed(states: int) -> dict[str, int]:
    """The n × n products in the formulas of `_cost_and_gradient`.

    The cost has seven for the first step and three for each doubling. The reverse pass has two for each.
    """
    A = workloads.dense_model(states, FASTEST_RATE)[0]
    in_cost = 7 + 3 * int(TimeBase(workloads.HORIZON).levels(A))
    return {"cost": in_cost, "with its gradient in both models": 3 * in_cost}


class DenseModels:
    """The `Experiment` with `cost` and its gradient, for one dense model of each size."""

    def __init__(self, gpu_platforms: str, sizes: Sizes) -> None:
        self._sizes = sizes.dense_states
        self.stopwatches = [
            Stopwatch([partial(matrix_products, states), *_cost_and_gradient(states)], gpu_platforms)
            for states in self._sizes
        ]

    def run(self) -> bool:
        columns = "GPU, s", "share of its matrix product's rate", "CPU, s a model", "CPU / GPU", "values"
        print_header("A dense model against one of order 10", "states", "what", *columns)
        smallest, cores, all_agree = self._sizes[0], len(usable_cores()), True
        on_cpu = time_on_cores([_cost_and_gradient(smallest)] * cores)
        for states, stopwatch in zip(self._sizes, self.stopwatches, strict=True):
            products, *on_gpu = time_together([stopwatch])
            needed = _products_needed(states)
            for name, gpu, cpu in zip(needed, on_gpu, on_cpu, strict=True):
                share = needed[name] * products.seconds / PRODUCTS / gpu.seconds
                cpu_seconds = cpu.seconds / cores * (states / smallest) ** 3
                if states == smallest:
                    about, verdict, holds = "", "agree", gap(gpu.values, cpu.values[:1]) <= SAME_RESULT
                else:
                    about, verdict, holds = "≈ ", "finite", bool(np.isfinite(gpu.values).all())
                beside_cpu = f"{about}{cpu_seconds:.3g}", f"{about}{cpu_seconds / gpu.seconds:.3g}"
                verdict = verdict if holds else "WRONG"
                print_row([states, name, f"{gpu.seconds:.3g}", f"{share:.0%}", *beside_cpu, verdict])
                all_agree &= holds
        return all_agree


class Batch:
    """The `Experiment` with many cases, which the GPU takes at once and the cores share out.

    Args:
        title: The title of its table.
        cases: Their number.
        for_gpu, for_a_core: From a range of the cases to their workload.
    """

    def __init__(
        self,
        gpu_platforms: str,
        title: str,
        cases: int,
        for_gpu: Callable[[range], Workload],
        for_a_core: Callable[[range], Workload],
    ) -> None:
        self._title, self._cases, self._for_a_core = title, cases, for_a_core
        self.stopwatches = [Stopwatch([partial(for_gpu, range(cases))], gpu_platforms)]

    def run(self) -> bool:
        print_header(self._title, "cases", "GPU, s", "CPU, s", "CPU / GPU", "values")
        shares = np.array_split(np.arange(self._cases), min(len(usable_cores()), self._cases))
        (gpu,) = time_together(self.stopwatches)
        (cpu,) = time_on_cores([[partial(self._for_a_core, range(s[0], s[-1] + 1))] for s in shares])
        agree = gap(gpu.values, cpu.values) <= SAME_RESULT
        figures = gpu.seconds, cpu.seconds, cpu.seconds / gpu.seconds
        print_row([self._cases, *(f"{figure:.3g}" for figure in figures), "agree" if agree else "WRONG"])
        return agree


def reduced_models(gpu_platforms: str, sizes: Sizes) -> Batch:
    """`cost` and its gradient over many reduced models."""
    title = "value_and_grad(cost) at order 10, against one model of 256 states"
    make = workloads.many_reduced_models
    return Batch(gpu_platforms, title, sizes.reduced_models, make, make)


def full_models(gpu_platforms: str, sizes: Sizes) -> Batch:
    """TL-IRKA over many full models."""
    for_gpu, for_a_core = workloads.many_full_models, workloads.many_full_models_in_turn
    return Batch(gpu_platforms, "tl_irka from 32 states to 4", sizes.full_models, for_gpu, for_a_core)


def starts(gpu_platforms: str, sizes: Sizes) -> Batch:
    """Preconditioned descents from many starts."""
    title = "minimize with preconditioned L-BFGS at order 6, against one model of 200 states"
    make = workloads.descents_from_many_starts
    return Batch(gpu_platforms, title, sizes.starts, make, make)


EXPERIMENTS: dict[str, Callable[[str, Sizes], Experiment]] = {
    "dense": DenseModels,
    "reduced_models": reduced_models,
    "full_models": full_models,
    "starts": starts,
}
