"""Processes that compute on one kind of device. JAX picks its devices once, so each kind needs its own."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax
import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls, so that its threads can be limited)
import threadpoolctl

ANY_PLATFORM = ""
"""The value of `jax_platforms` with which a GPU is the default device, and callbacks still have the CPU."""

CPU_ONLY = "cpu"


def usable_cores() -> list[int]:
    """The numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _set_up(platforms: str, core: int | None) -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share the GPU
    os.environ["TLMOR_PROGRESS"] = "off"
    os.environ["TLMOR_CACHE"] = "off"  # every run compiles, and none leaves anything behind
    jax.config.update("jax_platforms", platforms)
    jax.config.update("jax_enable_x64", True)
    threadpoolctl.threadpool_limits(1)
    if core is not None and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})  # XLA then starts one thread


def workers(platforms: str, count: int = 1, core: int | None = None) -> ProcessPoolExecutor:
    """`count` new processes that use these JAX `platforms`, and are held to one `core` if that is given."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _set_up, (platforms, core))


def default_device() -> tuple[str, str]:
    """The platform and the name of the device that JAX computes on in this process."""
    device = jax.devices()[0]
    return device.platform, device.device_kind
