"""Ordinary calls from traced code, with the traced models checked on the host as the user's own are.

All work on traced sparse models runs on one thread, whose shelf keeps what was found for the last model. So a
derivative finds the factors of its value there, and a Jacobian finds the spaces of its first row.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from tlmor_jax.kernel.arrays import T
from tlmor_jax.linalg.shelf import Shelf, shelf_in_use, shelved
from tlmor_jax.models.lti import LTI, SINGULAR_E_REFUSAL, checked, is_descriptor, is_traced_sparse
from tlmor_jax.runtime.settings import is_traced
from tlmor_jax.runtime.threads import Resident
from tlmor_jax.runtime.tracing import log_failure, on_host

_resident = Resident()
_shelf: Shelf = {}


def ordinary_call(name: str, function: Callable[..., T], failure: T, *arguments: Any) -> T:
    """`function(*arguments)` on the host, for arguments of which some are traced. It has no derivative.

    The result has the shapes of `failure`. If the function raises a ValueError, that is logged under `name`,
    and the result is `failure` itself.
    """
    traced = {k: argument for k, argument in enumerate(arguments) if is_traced(argument)}
    constants = {k: argument for k, argument in enumerate(arguments) if k not in traced}
    has_sparse_model = any(map(is_traced_sparse, arguments))

    def called(values: dict[int, Any]) -> T:
        if has_sparse_model:
            _shelf.clear()  # so that the value does not depend on earlier calls
        known = constants | {k: known_model(x) if isinstance(x, LTI) else x for k, x in values.items()}
        return function(*(known[k] for k in sorted(known)))

    attempt = attempted_with_shelf if has_sparse_model else _attempted
    return on_host(lambda values: attempt(name, partial(called, values), failure), failure, traced)


def _attempted(name: str, work: Callable[[], T], failure: T) -> T:
    """`work()`. If it raises a ValueError, that is logged under `name`, and the result is `failure`."""
    try:
        return work()
    except ValueError as error:
        log_failure(name, error)
        return failure


def attempted_with_shelf(name: str, work: Callable[[], T], failure: T) -> T:
    """`_attempted` on the thread that has the shelf."""

    def with_shelf() -> T:
        shelf_in_use.set(_shelf)
        return _attempted(name, work, failure)

    return _resident.run(with_shelf)


def known_model(arrived: LTI) -> LTI:
    """A traced model that has `arrived` on the host, checked. A sparse one is shelved with all it remembers.

    Raises:
        ValueError: If an entry is not finite, or the model is sparse and its E is singular.
    """
    if not is_traced_sparse(arrived):
        return checked(arrived)
    key = arrived.dt, arrived.input_names, arrived.output_names, *jax.tree.leaves(arrived)
    system = shelved("model", key, partial(checked, arrived))
    if is_descriptor(system):
        raise ValueError(SINGULAR_E_REFUSAL)
    return system
