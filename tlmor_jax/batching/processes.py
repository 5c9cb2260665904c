"""Share the cases among the processes of `jax.distributed`, and give every process all the results."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from tlmor_jax.analysis.conditions.optimality import Optimality
from tlmor_jax.driver.result import Result, raw
from tlmor_jax.kernel.status import Status
from tlmor_jax.models.lti import LTI, labels


def _encode(result: Result) -> dict[str, Any]:
    """The fields of `result`, as values that `_exchange` can send."""
    rom = result.rom
    return raw(result, rom=(rom.A, rom.B, rom.C, rom._D, rom.E), status=result.status.name)


def _decode(fom: LTI, fields: dict[str, Any]) -> Result:
    """The inverse of `_encode`. The reduced model gets the sample time and the names of `fom`."""
    for name in ("history", "singular_values", "x0", "output_errors", "input_weights", "output_weights"):
        if fields[name] is not None:
            fields[name] = np.array(fields[name])
    fields["rom"] = LTI(*fields["rom"], **labels(fom))
    fields["status"] = Status[fields["status"]]
    if fields["optimality"]:
        fields["optimality"] = Optimality(*fields["optimality"])
    return Result(**fields)


def _exchange(message: object) -> list[Any]:
    """Send `message` to every process, and return the messages of all processes in order.

    Messages travel as JSON, which keeps every bit of a float.
    """
    data = np.frombuffer(json.dumps(message, default=lambda array: array.tolist()).encode(), np.uint8)
    sizes = multihost_utils.process_allgather(np.int32(len(data)))
    rows = multihost_utils.process_allgather(np.pad(data, (0, sizes.max() - len(data))))
    return [json.loads(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]


def solve_across_processes(
    cases: list[dict[str, Any]], solve: Callable[[dict[int, Any]], list[Result]]
) -> list[Result]:
    """The results of all the cases, in order. Of n processes, each solves every n-th case.

    `solve` takes the cases of this process, keyed by their index, and returns their results.
    """
    # Asking for the count starts all of JAX's back ends, a GPU's too.
    count = jax.process_count() if jax.distributed.is_initialized() else 1
    if count == 1:
        return solve(dict(enumerate(cases)))
    own_cases = {k: cases[k] for k in range(jax.process_index(), len(cases), count)}
    try:
        own_results = [_encode(result) for result in solve(own_cases)]
    except Exception as error:  # the other processes must not be left waiting
        _exchange(str(error))
        raise
    messages = _exchange(own_results)  # from each process, its results or the text of its error
    for process, message in enumerate(messages):
        if isinstance(message, str):
            raise ValueError(f"A case failed in process {process}: {message}")
    return [_decode(case["fom"], messages[k % count][k // count]) for k, case in enumerate(cases)]
