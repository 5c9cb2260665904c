"""The public face of batches: which arguments vary, and how many cases go into one program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tlmor_jax.batching.lockstep import run_together
from tlmor_jax.batching.processes import shared
from tlmor_jax.compression.dense_model import SMALL_ORDER, compress
from tlmor_jax.exchange import as_lti
from tlmor_jax.methods.frame import JOBS, Job, Report, deliver, perform
from tlmor_jax.methods.progress import Progress
from tlmor_jax.methods.result import Result
from tlmor_jax.programs import Task
from tlmor_jax.response.ladders import RUNGS
from tlmor_jax.runtime import numerics

MEMORY = 2**30
"""The bytes of propagators that one program holds on a device. Larger batches go through it in turns."""

MAX_WIDTH = 64
"""The most cases on a device at once. More would only wait longer for their slowest."""


def _cases(arguments: dict[str, Any]) -> list[dict[str, Any]]:
    varying = {
        name: value
        for name, value in arguments.items()
        if isinstance(value, list | range) or (isinstance(value, np.ndarray | jax.Array) and value.ndim)
    }
    lengths = {name: len(value) for name, value in varying.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(
            "batch needs at least one argument given as a list, with one entry for each case, and all such "
            f"lists of one length. A tuple does not count. The lengths are {lengths or 'none'}."
        )
    return [
        arguments | dict(zip(varying, values, strict=True)) for values in zip(*varying.values(), strict=True)
    ]


def _compressed_once(jobs: list[Job]) -> list[Job]:
    """Each large model is compressed for the longest horizon that it is used with."""
    large = {job.fom for job in jobs if job.fom.order > SMALL_ORDER}
    small = {fom: compress(fom, max(job.horizon for job in jobs if job.fom is fom)) for fom in large}
    return [job._replace(fom=small.get(job.fom, job.fom)) for job in jobs]


def _case(job: Job) -> Task[Report]:
    try:
        return (yield from perform(job, Progress()))
    except ValueError as error:
        raise ValueError(f"Case {job.case} of the batch, counted from 0: {error}") from error


def _perform_all(jobs: list[Job]) -> list[Report]:
    reports: list[Report] = []
    with numerics(), Progress() as progress:
        jobs = _compressed_once(jobs)
        largest = max((job.fom.order for job in jobs), default=1)
        room = jax.local_device_count() * min(max(MEMORY // (8 * RUNGS * largest**2), 1), MAX_WIDTH)
        turns = -(-len(jobs) // room)
        while len(reports) < len(jobs):
            width = -(-len(jobs) // turns)
            progress.stage, progress.fraction = f"{len(jobs)} cases", len(reports) / len(jobs)
            turn = jobs[len(reports) : len(reports) + width]
            reports += run_together([_case(job) for job in turn], width)
    return reports


def batch(method: Callable[..., Result], **arguments: Any) -> list[Result]:
    """Run a method on many horizons, starts or models at once.

    The cases advance side by side: each step of all of them is one compiled call through `vmap`, sharded
    over the local devices. After `jax.distributed.initialize`, make the same call in every process. They
    share the cases, and each gets all the results.

    Args:
        method: `reduce`, `minimize`, `tl_irka`, `irka` or `tl_bt`.
        **arguments: The method's arguments, by name. One given as a list, a range or a flat array has an
            entry for each case; any other, a tuple (A, B, C) too, is the same for all.

    Returns:
        One `Result` for each case, in order.

    Example:
        >>> import tlmor_jax as tl
        >>> results = tl.batch(tl.tl_bt, fom=tl.examples.heat(), order=5, horizon=[1, 2])
        >>> [f"{result.relative_error:.1e}" for result in results]
        ['1.4e-03', ...]
    """
    if method not in JOBS:
        names = ", ".join(function.__name__ for function in JOBS)
        raise ValueError(f"method must be one of the functions {names}, but it is {method!r}.")
    if "fom" in arguments and not isinstance(arguments["fom"], list):
        arguments["fom"] = as_lti(arguments["fom"], "fom")  # once, so that the cases share its compression
    jobs = [JOBS[method](**case)._replace(case=index) for index, case in enumerate(_cases(arguments))]
    return list(map(deliver, shared(jobs, _perform_all)))
