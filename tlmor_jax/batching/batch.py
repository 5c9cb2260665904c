"""Many reductions at once: which arguments vary, what the cases share, and which thread runs each."""

import inspect
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tlmor_jax.analysis.outputs import norms_of
from tlmor_jax.batching.processes import solve_across_processes
from tlmor_jax.compression.compress import compressed
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.driver.result import Result
from tlmor_jax.driver.run import warn_of
from tlmor_jax.kernel.criterion import IMPULSE
from tlmor_jax.methods.irka import irka, tl_irka
from tlmor_jax.methods.minimize import minimize
from tlmor_jax.methods.reduce import reduce
from tlmor_jax.methods.tl_bt import tl_bt
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.full_model import as_full_model, horizon_for, order_for
from tlmor_jax.models.lti import LTI, SMALL_ORDER
from tlmor_jax.models.weighting import Weights
from tlmor_jax.problem.monitor import batch_progress
from tlmor_jax.runtime.arguments import as_horizon
from tlmor_jax.runtime.devices import device, own_cpu
from tlmor_jax.runtime.progress import Progress
from tlmor_jax.runtime.settings import is_traced, numerics
from tlmor_jax.runtime.threads import cores, cores_are_taken, on_threads

BATCH_METHODS = reduce, minimize, tl_irka, irka, tl_bt
"""The methods that `batch` can run."""

SMALL_MODEL_TOLERANCE = 1e-12
"""The relative error to which a model that several cases share is compressed, up to `SMALL_ORDER` states."""

LARGE_MODEL_TOLERANCE = 1e-8
"""The relative error to which a larger model is compressed, and the most that any compression may have.

A case that needs more accuracy uses the original model.
"""

MAX_SHARED_BLUR = 1e-6
"""A compressed model is shared only if its error is below this fraction of the norm of every output."""

WEIGHTS = "input_weights", "output_weights"
"""The arguments of `reduce` that weight its ports."""

Case = dict[str, Any]
"""The arguments of one call of the method, by name."""


class _CaseProgress(Progress):
    """The progress of one case, which is not shown.

    A thread cannot be interrupted from outside. So once the batch is `cancelled`, the case's next report of
    progress raises `KeyboardInterrupt`.
    """

    def __init__(self, cancelled: threading.Event) -> None:
        vars(self)["cancelled"] = cancelled
        super().__init__()

    def __setattr__(self, name: str, value: object) -> None:
        if vars(self)["cancelled"].is_set():
            raise KeyboardInterrupt
        super().__setattr__(name, value)


def _varies(name: str, value: Any) -> bool:
    """Whether an argument has an entry for each case.

    An array `x0` does not, as it is one initial state. Nor do flat weights, which have one for each port.
    """
    if name in WEIGHTS:
        return isinstance(value, list | np.ndarray | jax.Array) and not _is_flat(value)
    if isinstance(value, list | range):
        return True
    return isinstance(value, np.ndarray | jax.Array) and value.ndim > 0 and name != "x0"


def _is_flat(weights: Any) -> bool:
    """Whether this list or array holds single numbers, and not the weights of several cases."""
    if not isinstance(weights, list):
        return weights.ndim < 2
    return not any(entry is None or isinstance(entry, str) or np.ndim(entry) for entry in weights)


def _cases(method: Callable[..., Result], arguments: dict[str, Any]) -> list[Case]:
    """The arguments of each case. Models, horizons, orders and weights are checked before any work starts."""
    varying = {name: value for name, value in arguments.items() if _varies(name, value)}
    lengths = {name: len(value) for name, value in varying.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(
            "batch needs at least one argument given as a list, with one entry for each case, and all such "
            f"lists of one length. A tuple does not count. The lengths are {lengths or 'none'}."
        )
    inspect.signature(method).bind(**arguments)  # raises TypeError for a missing or unknown argument
    if "fom" not in varying:
        arguments["fom"] = as_full_model(arguments["fom"])  # once, so that the cases share it
    cases = [
        arguments | dict(zip(varying, values, strict=True)) for values in zip(*varying.values(), strict=True)
    ]
    takes_samples = method in (reduce, minimize)
    for case in cases:
        case["fom"] = as_full_model(case["fom"], "fom") if takes_samples else as_lti(case["fom"], "fom")
        if is_traced(case["fom"], *map(case.get, ("horizon", "init", *WEIGHTS))):
            raise ValueError("batch cannot be traced. Inside jit or grad, use jax.vmap on the method.")
        horizon_for(case["fom"], math.inf if method is irka else case.get("horizon"))
        if case.get("order") is not None:
            order_for(case["fom"], case["order"])
        Weights.checked(case["fom"], *map(case.get, WEIGHTS))
    return cases


def _shared_models(method: Callable[..., Result], cases: list[Case]) -> dict[LTI, LTI]:
    """A compressed model for each full model that several cases use, valid for their longest horizon.

    A full model is left out if its compression fails, is too inaccurate, or has no fewer states.
    """
    horizons_of: dict[LTI, list[float]] = {}
    for case in filter(_sees_impulse_only, cases):
        horizons_of.setdefault(case["fom"], []).append(as_horizon(case.get("horizon", math.inf)))
    small: dict[LTI, LTI] = {}
    for fom, horizons in horizons_of.items():
        if len(horizons) == 1:
            continue
        if method is tl_bt and fom.order <= SMALL_ORDER:  # tl_bt returns all the singular values
            continue
        tol = LARGE_MODEL_TOLERANCE if fom.order > SMALL_ORDER else SMALL_MODEL_TOLERANCE
        try:
            model = compressed(fom, max(horizons), tol)
            is_useful = model.error <= LARGE_MODEL_TOLERANCE and model.order < fom.order
            if is_useful and _keeps_each_output(model, min(horizons)):
                small[fom] = model
        except ValueError:  # the case that causes this error will raise it itself
            continue
    return small


def _keeps_each_output(model: Compressed, horizon: float) -> bool:
    """Whether the compression has kept even the smallest output well enough to measure its error."""
    if model.outputs == 1:
        return True
    found = norms_of(response_of(model, horizon, IMPULSE, "fom"))
    return bool((found.blur <= MAX_SHARED_BLUR * found.norms).all())


def _sees_impulse_only(case: Case) -> bool:
    """Whether the case depends on its full model only through the plain impulse response on the horizon."""
    starts_from_irka = isinstance(case.get("init"), str) and case["init"] == "irka"
    is_impulse = isinstance(case["fom"], LTI) and case.get("match") in (None, "impulse")
    is_plain = all(case.get(name) is None for name in ("x0", "structure", *WEIGHTS))
    return is_impulse and is_plain and not starts_from_irka


def _solve(method: Callable[..., Result], case: Case, small: LTI | None) -> Result:
    """The result of one case: from the compressed model `small` if that can be trusted, else from `fom`."""
    if small is not None and _sees_impulse_only(case):
        try:
            result = method(**case | {"fom": small})
            if result.trusted:
                return result
        except ValueError:  # such as for an order above that of the compressed model
            pass
    return method(**case)


def _solve_all(method: Callable[..., Result], cases: dict[int, Case]) -> list[Result]:
    """The results of `cases`, which are keyed by their index in the batch.

    The cases run on a thread for each core of the CPU, or for each device of the chosen kind.
    """
    chosen = device()
    cancelled = threading.Event()
    devices = [chosen] if chosen is own_cpu() else jax.local_devices(backend=chosen.platform)
    threads = max(len(devices), cores()) if chosen.platform == "cpu" else len(devices)
    free_devices = [devices[thread % len(devices)] for thread in range(threads)]

    def run(index: int) -> Result:
        batch_progress.set(_CaseProgress(cancelled))
        cores_are_taken.set(len(cases) >= threads)
        own_device = free_devices.pop(0)
        try:
            with jax.default_device(own_device):
                return _solve(method, cases[index], small.get(cases[index]["fom"]))
        except ValueError as error:
            raise ValueError(f"Case {index} of the batch, counted from 0: {error}") from error
        finally:
            free_devices.append(own_device)

    results: list[Result] = []
    with numerics(), Progress() as progress:
        small = _shared_models(method, list(cases.values()))
        progress.stage = f"{len(cases)} cases"
        with on_threads(run, cases, threads, stop=cancelled.set) as found:
            for result in found:
                results.append(result)
                progress.fraction = len(results) / len(cases)
    return results


def batch(method: Callable[..., Result], **arguments: Any) -> list[Result]:
    """Run a method on many horizons, starts or models at once.

    A model that several cases share is compressed once. The cases are spread over the CPU's cores. If you
    choose a GPU with `jax.default_device`, they are spread over the local GPUs. After
    `jax.distributed.initialize`, make the same call in every process. The processes share the cases, and
    each gets all the results.

    Args:
        method: `reduce`, `minimize`, `tl_irka`, `irka` or `tl_bt`.
        **arguments: The method's arguments, by name. One given as a list, a range or a flat array has an
            entry for each case; any other, a tuple (A, B, C) or an array `x0` too, is the same for all. So
            are flat weights: to vary them, give a list with the weights of each case.

    Returns:
        One `Result` for each case, in order.

    Example:
        >>> import tlmor_jax as tl
        >>> results = tl.batch(tl.tl_bt, fom=tl.examples.heat(), order=5, horizon=[1, 2])
        >>> [f"{result.relative_error:.1e}" for result in results]
        ['1.4e-03', ...]
    """
    if method not in BATCH_METHODS:
        names = ", ".join(function.__name__ for function in BATCH_METHODS)
        raise ValueError(f"method must be one of the functions {names}, but it is {method!r}.")
    results = solve_across_processes(_cases(method, arguments), lambda cases: _solve_all(method, cases))
    for result in results:
        warn_of(result)
    return results
