"""`compress`: a small model to keep, which stands for a large one on a horizon."""

from typing import Any

from tlmor_jax.compression.refinable import shrink
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.kernel.criterion import IMPULSE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.compressed import Compressed, Validity, as_compressed
from tlmor_jax.models.dense_form import constant_term, proper_model, with_higher_terms
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.lti import LTI, SMALL_ORDER
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.runtime import warn
from tlmor_jax.runtime.arguments import as_horizon, as_positive
from tlmor_jax.runtime.settings import numerics


def compressed(fom: LTI, horizon: float, tol: float) -> Compressed:
    """The model that `compress` returns, for arguments that are already checked. It issues no warning."""
    with numerics():
        response = response_of(fom, horizon, IMPULSE, "fom", tol / 2).realisation(tol=tol / 2)
        model, error = response.model, response.uncertainty.size
        if fom.order <= SMALL_ORDER:  # `response_of` has not compressed so small a model
            model, lost = shrink(model, TimeBase.of(fom, horizon).doubled(), tol, "fom")
            error += lost.size
        norm = DenseResponse.of(model, response.time, "fom").norm
        small = with_higher_terms(proper_model(fom, model, constant_term(fom)), fom)
    return as_compressed(small, Validity(horizon, error, norm))


def compress(fom: Any, horizon: float, tol: float = 1e-8) -> Compressed:
    """A small dense model with the impulse response of `fom` on [0, horizon], to keep and reuse.

    ‖h − h_small‖ ≤ tol · ‖h‖ in the time-limited H2 norm, on [0, T] and on [0, 2T]. Every function compresses
    a large model by itself. Calling `compress` first saves doing so again for each order, and makes `cost`
    fast in your own loop.

    Args:
        fom: The full model, sparse or dense.
        horizon: The longest horizon that the result will be used with.
        tol: The relative error allowed. Keep it a few thousand times below the errors that you seek.

    Returns:
        An `LTI` with two more attributes: `horizon`, and `error`, its estimated relative error.

    Example:
        >>> import tlmor_jax as tl
        >>> small = tl.compress(tl.examples.heat(), horizon=1.0)
        >>> small.order < 20, small.error < 1e-8
        (True, True)
    """
    fom, horizon, tol = as_lti(fom, "fom"), as_horizon(horizon), as_positive("tol", tol)
    small = compressed(fom, horizon, tol)
    if small.error > tol:
        message = f"Compression did not converge: its error is about {small.error:.1e}, above tol = {tol:g}."
        warn(message)
    return small
