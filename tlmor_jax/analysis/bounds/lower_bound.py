"""The error that no reduced model can get below."""

from typing import Any

import numpy as np

from tlmor_jax.analysis.bounds.intervals import quick_bounds, tight_bound
from tlmor_jax.compression.step_model import checked_match, dense_model
from tlmor_jax.models.dense_form import finite
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.lti import LTI
from tlmor_jax.responses.dense import Response
from tlmor_jax.runtime.arguments import as_horizon, as_order
from tlmor_jax.runtime.settings import numerics


def lower_bound(fom: Any, order: int, horizon: float, *, match: str = "impulse") -> float:
    """A relative H2 error on [0, T] that no model of this order can get below, stable or not.

    The Hankel operator of a model of order r has rank r at most. So the error is at least the distance of
    the full model's operator from that rank, in any weights that do not magnify an error. They are tuned,
    and then checked. Compression and rounding are taken off, and where they leave nothing the bound is 0.

    Args:
        fom: The full model.
        order: The number of states, r. For a singular E, the number of finite poles.
        horizon: T, or `math.inf` for a stable model.
        match: The response, "impulse" or "step". For a step, the bound holds whatever D the model has.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.lower_bound(tl.examples.heat(), order=4, horizon=1):.1e}")
        1.1e-03
    """
    fom, horizon = as_lti(fom, "fom"), as_horizon(horizon)
    order, step = as_order(order, fom.order), checked_match(match) == "step"
    with numerics():
        response, compression_error = _resolved(fom, order, horizon, match)
        return tight_bound(response, order, compression_error, step)


def bounds_by_order(fom: LTI, highest: int, horizon: float, match: str) -> np.ndarray:
    """The quick bounds for the orders 0 to `highest`."""
    with numerics():
        bounds = quick_bounds(*_resolved(fom, highest, horizon, match), match == "step")
    return np.pad(bounds, (0, highest))[: highest + 1]


def _resolved(fom: LTI, order: int, horizon: float, match: str) -> tuple[Response, float]:
    """The response, compressed to well below the bound of this order, and the error of that."""
    dense = dense_model(fom, horizon, "fom", match)
    while True:
        response = Response(dense.model, finite(dense.time, fom=dense.model[0]), "fom")
        if dense.modes or not dense.is_compressed:
            return response, dense.error
        sought = quick_bounds(response, 0.0, match == "step")[min(order, len(response.A))]
        if not dense.tighten(sought):
            return response, dense.error
