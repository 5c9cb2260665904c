"""The error that no reduced model can get below."""

from typing import Any

from tlmor_jax.checks import as_horizon, as_order
from tlmor_jax.compression.dense_model import DenseModel
from tlmor_jax.exchange import as_lti
from tlmor_jax.measures.bounds import quick_bounds, tight_bound
from tlmor_jax.response.dense import finite
from tlmor_jax.response.response import Response
from tlmor_jax.runtime import numerics


def lower_bound(fom: Any, order: int, horizon: float) -> float:
    """A relative H2 error on [0, T] that no model of this order can get below, stable or not.

    The Hankel operator of a model of order r has rank r at most. So the error is at least the distance of
    the full model's operator from that rank, in any weights that do not magnify an error. They are tuned,
    and then checked. Compression and rounding are taken off, and where they leave nothing the bound is 0.

    Args:
        fom: The full model.
        order: The number of states, r. For a singular E, the number of finite poles.
        horizon: T, or `math.inf` for a stable model.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.lower_bound(tl.examples.heat(), order=4, horizon=1):.1e}")
        1.1e-03
    """
    fom, horizon = as_lti(fom, "fom"), as_horizon(horizon)
    order = as_order(order, fom.order)
    with numerics():
        dense = DenseModel(fom, horizon, "fom")
        while True:
            response = Response(dense.model, finite(dense.time, fom=dense.model[0]), "fom")
            sought = quick_bounds(response, 0.0)[min(order, len(response.A))]
            if not dense.tighten(sought):
                break
        return tight_bound(response, order, dense.error)
