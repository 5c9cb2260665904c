"""The work of `gramians`: the six Gramians in the models' own states, however ill-conditioned those are.

P is the Gramian of exp(At) B, which is the impulse response of a model whose outputs are its states. Like any
response, that one is compared with direct solves, and is computed in a better basis if it needs one. Q is the
P of the transposed model. A traced model can be neither checked nor given another basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tlmor_jax.analysis.comparison import require_in_range
from tlmor_jax.compression.response_of import direct_response
from tlmor_jax.compression.traceable import own_states, traceable_time
from tlmor_jax.kernel.arrays import Matrix, varying_alike
from tlmor_jax.kernel.criterion import IMPULSE
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.gramians import Gramians, all_gramians
from tlmor_jax.kernel.long_run import drift
from tlmor_jax.kernel.rounding import EPSILON, MAX_DRIFT
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm, row_norms
from tlmor_jax.models.lti import LTI
from tlmor_jax.responses.conditioning import checked_basis
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.horizons import checked_drift
from tlmor_jax.responses.infinite_horizon import finite
from tlmor_jax.responses.mismatch import TOLERATED_SENSITIVITY
from tlmor_jax.responses.uncertainty import Uncertainty
from tlmor_jax.runtime import warn
from tlmor_jax.runtime.arguments import MAX_DENSE_ORDER
from tlmor_jax.runtime.settings import is_traced


class _Factor(NamedTuple):
    """Z with Z Zᵀ = P, or Q, in a model's own states, and the uncertainty of those states' responses."""

    Z: np.ndarray
    uncertainty: Uncertainty


@np.errstate(over="ignore", invalid="ignore")
def checked_gramians(fom: LTI, rom: LTI, horizon: float) -> Gramians:
    """The Gramians where nothing is traced, with a warning for a model that is too sensitive to rounding."""
    full, reduced = _dense(fom, "fom"), _dense(rom, "rom")
    time = TimeBase.of(fom, horizon)
    reached, reached_hat = _joint_factors(full, reduced, time)
    seen, seen_hat = _joint_factors(full.transposed(), reduced.transposed(), time)
    found = Gramians(
        P=reached.Z @ reached.Z.T,
        P2=reached.Z @ reached_hat.Z.T,
        P_hat=reached_hat.Z @ reached_hat.Z.T,
        Q=seen.Z @ seen.Z.T,
        Q2=seen_hat.Z @ seen.Z.T,
        Q_hat=seen_hat.Z @ seen_hat.Z.T,
    )
    require_in_range("A Gramian of fom or rom", *found)
    _warn_if_uncertain(direct_response(fom, horizon, IMPULSE, "fom"), full, reached, seen)
    _warn_if_uncertain(direct_response(rom, horizon, IMPULSE, "rom"), reduced, reached_hat, seen_hat)
    return found


def _dense(system: LTI, name: str) -> Dense:
    """The dense form of `system`, whose states the Gramians are in. A large sparse model is refused."""
    return own_states(system, name, MAX_DENSE_ORDER, "its Gramians need")


def _joint_factors(fom: Dense, rom: Dense, time: TimeBase) -> tuple[_Factor, _Factor]:
    """The rows for the full and for the reduced model, in a factor of their joint reachability Gramian."""
    full = DenseResponse.checked(fom._replace(C=np.eye(fom.order)), time, "fom")
    reduced = DenseResponse.checked(rom._replace(C=np.eye(rom.order)), time, "rom")
    end = max(full.time.horizon, reduced.time.horizon)  # each cuts an infinite horizon at its own time
    Z, Z_hat = full.until(end).joint_factors(reduced.until(end))[-1]
    # A response chooses its own basis, which its C maps to the model's states.
    return _Factor(full.model.C @ Z, full.uncertainty), _Factor(reduced.model.C @ Z_hat, reduced.uncertainty)


def _warn_if_uncertain(response: DenseResponse, model: Dense, reached: _Factor, seen: _Factor) -> None:
    """Warn if the Gramians of `model` are uncertain, or if its `response` is lost in their rounding."""
    uncertainties = response.uncertainty, reached.uncertainty, seen.uncertainty
    size, cause, tolerated = max(uncertainties, key=lambda found: found.size / found.tolerated)
    if size > tolerated:
        warn(f"{response.name} {cause}. Its Gramians are uncertain by about {size:.1e} of their size.")
    if response.is_zero:
        return
    error = max(_trace_error(model.C, reached.Z, response), _trace_error(model.B.T, seen.Z, response))
    if error > max(TOLERATED_SENSITIVITY, size):
        warn(
            f"In the states of {response.name}, the terms of C P Cᵀ or Bᵀ Q B cancel. So the rounding of its "
            f"Gramians may change these products by {error:.1e} of their size. Use h2_norm, h2_error, "
            "optimality or wilson_gradients, which choose better states."
        )


def _trace_error(C: np.ndarray, Z: np.ndarray, response: DenseResponse) -> float:
    """How far tr(C P Cᵀ) may be from the squared norm of `response`, relatively, once P = Z Zᵀ is rounded."""
    outputs = C / response.norm
    state_norms = row_norms(Z)  # no entry of P exceeds the product of two of these
    rounding = EPSILON * np.square(norm(abs(outputs) @ state_norms))
    return abs(np.square(norm(outputs @ Z)) - 1) + rounding


def traced_gramians(fom: LTI, rom: LTI, horizon: Matrix) -> Gramians:
    """The Gramians where a model or the horizon is traced. They are inf where they cannot be computed."""
    time = traceable_time(fom, horizon, IMPULSE)
    full, V, V_inverse = _for_kernel(fom, "fom", horizon)
    reduced, W, W_inverse = _for_kernel(rom, "rom", horizon)
    found = all_gramians(*varying_alike((full, reduced, time)))
    found = Gramians(
        P=V @ found.P @ V.T,
        P2=V @ found.P2 @ W.T,
        P_hat=W @ found.P_hat @ W.T,
        Q=V_inverse.T @ found.Q @ V_inverse,
        Q2=W_inverse.T @ found.Q2 @ V_inverse,
        Q_hat=W_inverse.T @ found.Q_hat @ W_inverse,
    )
    return Gramians(*(jnp.where(jnp.isnan(X), jnp.inf, X) for X in found))


def _for_kernel(system: LTI, name: str, horizon: Matrix) -> tuple[Dense, np.ndarray, np.ndarray]:
    """`system` in states z for compiled code, and V and V⁻¹, where its own states are x = V z.

    If the horizon is too long for float64, an error is raised. Traced code cannot do that, so A becomes NaN.
    """
    model = _dense(system, name)
    time = traceable_time(system, horizon, IMPULSE)
    if is_traced(system, horizon):
        A = model.A * jnp.where(drift(model.A, time) <= MAX_DRIFT, 1.0, jnp.nan)
        return model._replace(A=A), np.eye(model.order), np.eye(model.order)
    propagators, V, V_inverse, _ = checked_basis(model, finite(time, model.A, name))
    checked_drift(propagators.A, propagators.time, name)
    return propagators.model, V, V_inverse
