"""The way back from a reduced state to the full one.

V = P₂ P̂⁻¹ is the least-squares fit of the reduced block of the joint Gramian's square-root factor to its full
block. For a large model, the columns of V lie close to a space U of few dimensions. UᵀV is then the same fit
for the model with the outputs Uᵀx.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg

from tlmor_jax.analysis.comparison import require_in_range, require_same_kind
from tlmor_jax.analysis.simulation.arguments import as_numbers
from tlmor_jax.compression.krylov.basis import BASIS_MEMORY, MAX_DIMENSION
from tlmor_jax.compression.refinable import DIRECT_ORDER
from tlmor_jax.compression.response_of import direct_response, many_modes, response_of
from tlmor_jax.kernel.criterion import IMPULSE
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import DEPENDENCE_TOLERANCE, EPSILON, TINY
from tlmor_jax.kernel.time_base import TimeBase, through_last_sample
from tlmor_jax.linalg.properties import norm
from tlmor_jax.linalg.resolvent import Resolvent
from tlmor_jax.models.descriptor.parts import expansion, with_ports
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.lti import LTI, SMALL_ORDER, is_descriptor
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.interface import warn_if_uncertain
from tlmor_jax.responses.modal.terms import NoModalForm
from tlmor_jax.runtime import warn
from tlmor_jax.runtime.arguments import as_horizon
from tlmor_jax.runtime.settings import is_traced, numerics

UNREACHED_STATE_TOLERANCE = 1e-13
"""`lift` ignores a combination of reduced states as rounding if its response is this small beside theirs."""

STATE_TOLERANCE = 1e-7
"""The relative error in V x̂ that is sought for a large model."""

MAX_STATE_ERROR = 100 * STATE_TOLERANCE
"""A larger estimate of the relative error in V x̂ draws a warning."""


FIRST_KRYLOV_STEPS = 24
"""Krylov steps, all at one shift, in the first try. With real poles, they give exp(AT) B to the tolerance."""


def lift(fom: Any, rom: Any, horizon: float, *, x0: tuple[Any, Any] | None = None) -> np.ndarray:
    """The n × r matrix V for which V x̂ is closest to the full state x.

    V = P₂ P̂⁻¹ makes ∫₀ᵀ ‖x(t) − V x̂(t)‖² dt least, summed over an impulse at each input. With a singular E,
    x is the state after the impulse: V x̂ leaves out what an input does to algebraic states directly.

    Args:
        fom: The full model, sparse or dense.
        rom: The reduced model, from any tool. It may be unstable.
        horizon: T, or `math.inf` if both models are stable.
        x0: The pair `(X, result.x0)`, after `reduce(…, x0=X)`. The free responses from these full and reduced
            states are then fitted too, each like an input.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.lift(tl.LTI([[-1, 0], [0, -1]], [2, 6], [1, 0]), tl.LTI(-1, 2, 1), horizon=1).round(9)
        array([[1.],
               [3.]])
    """
    fom, rom, horizon = as_lti(fom, "fom"), as_lti(rom, "rom"), as_horizon(horizon)
    if is_traced(fom, rom, x0):
        raise ValueError("lift needs the values of its arguments. Call it outside jit, grad or vmap.")
    require_same_kind(fom, rom, "rom")
    with numerics(), np.errstate(over="ignore", invalid="ignore"):
        B, B_hat = _inputs(fom, rom, x0)
        if x0 is not None:
            horizon = through_last_sample(fom, horizon)
        reduced = direct_response(with_ports(rom, B_hat, np.eye(rom.order)), horizon, IMPULSE, "rom")
        warn_if_uncertain(reduced)
        if _takes_all_states(fom, horizon):
            full = direct_response(with_ports(fom, B, np.eye(fom.order)), horizon, IMPULSE, "fom")
            warn_if_uncertain(full)
            V = _fit(full, reduced)[0]
        else:
            V = _fit_large(fom, B, reduced, horizon)
    require_in_range("The state of fom", V)
    return V


def _takes_all_states(fom: LTI, horizon: float) -> bool:
    """Whether to fit the whole state of `fom` directly, and not its projection on a small space.

    That is so for a small model, and for one with many lightly damped modes, whose state lies in no small
    space. A ValueError is raised if such a model is too large.
    """
    if fom.order <= SMALL_ORDER:
        return True
    try:
        if not many_modes(fom, horizon, "fom"):
            return False
    except NoModalForm:
        return False
    if fom.order > DIRECT_ORDER:
        raise ValueError(
            f"fom has too many lightly damped modes to compress, and then lift takes up to {DIRECT_ORDER} "
            "states. Make the states that you want to see outputs of fom, and reduce that model."
        )
    return True


def _inputs(fom: LTI, rom: LTI, x0: Any) -> tuple[np.ndarray, np.ndarray]:
    """B and B̂, with one more column E x₀ for each initial state in the user's `x0`."""
    if x0 is None:
        return fom.B, rom.B
    if not isinstance(x0, tuple) or len(x0) != 2:
        raise ValueError("x0 must be a pair of full and reduced states, as in x0=(X, result.x0).")
    X, X_hat = (np.atleast_1d(as_numbers("x0", states)) for states in x0)
    if (len(X), len(X_hat)) != (fom.order, rom.order) or X.shape[1:] != X_hat.shape[1:] or X.ndim > 2:
        raise ValueError(
            f"x0 must have {fom.order} and {rom.order} rows, one for each state, and as many columns in one "
            f"as in the other, but its shapes are {X.shape} and {X_hat.shape}."
        )

    def extended(model: LTI, states: np.ndarray) -> np.ndarray:
        return np.c_[model.B, states if model.E is None else model.E @ states]

    return extended(fom, X), extended(rom, X_hat)


def _fit(full: DenseResponse, reduced: DenseResponse) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares map from the outputs of `reduced`, the reduced states, to the outputs of `full`.

    The second result is the fitted response, as a square-root factor with a row for each output of `full`.
    """
    end = max(full.time.horizon, reduced.time.horizon)
    Z, Z_hat = full.until(end).joint_factors(reduced.until(end))[-1]
    sizes = np.maximum(abs(Z_hat).max(axis=1), TINY)
    W = full.model.C @ np.linalg.lstsq(Z_hat.T / sizes, Z.T, rcond=UNREACHED_STATE_TOLERANCE)[0].T
    W = np.where(Z_hat.any(axis=1), W, 0.0) / sizes
    # A response chooses its own basis, which its C maps to the states. Algebraic states make that C tall.
    C_hat = reduced.model.C
    is_regular = C_hat.shape[0] == C_hat.shape[1] and C_hat.any()
    inverse = np.linalg.inv(C_hat) if is_regular else np.linalg.pinv(C_hat)
    return W @ inverse, W @ Z_hat


def _fit_large(fom: LTI, B: np.ndarray, reduced: DenseResponse, horizon: float) -> np.ndarray:
    """V for a large model with the input matrix B, from the fit on a space U that grows until it is enough.

    Column i of P̃₂ is (A + λᵢ)⁻¹ (exp((A + λᵢ) T) − I) B b̃ᵢ: a solve at −λᵢ, and a part that is smooth in A.
    So U is spanned by those solves, and by a Krylov space at one shift for the smooth part.
    """
    time = TimeBase.of(fom, horizon)
    resolvent = Resolvent(fom.A, fom.E)
    rate = FIRST_KRYLOV_STEPS / 2 / reduced.time.horizon
    start = fom.E @ expansion(fom).term(B, 1) if is_descriptor(fom) else B  # reaches no algebraic state
    mirrored = _at_mirrored_poles(resolvent, start, reduced.model, time)
    capacity = min(MAX_DIMENSION, BASIS_MEMORY // (32 * fom.order))  # four copies of U, of 8 bytes an entry
    krylov = _krylov_blocks(resolvent, start, rate + 1 if time.discrete else rate)
    steps = FIRST_KRYLOV_STEPS
    blocks: list[np.ndarray] = []
    while True:
        blocks += islice(krylov, steps - len(blocks))
        if not blocks:
            return np.zeros((fom.order, reduced.outputs))
        is_invariant = len(blocks) < steps
        cut = steps if is_invariant else 3 * steps // 4  # what the later blocks add estimates the error
        earlier = np.hstack([*blocks[:cut], *mirrored])
        U = scipy.linalg.qr(np.hstack([earlier, *blocks[cut:]]), mode="economic", overwrite_a=True)[0]
        projected = response_of(with_ports(fom, B, U.T), horizon, IMPULSE, "fom", STATE_TOLERANCE)
        dense = projected.realisation(tol=STATE_TOLERANCE)
        W, fitted = _fit(dense, reduced)
        error = norm(fitted[earlier.shape[1] :]) / (norm(fitted) or 1.0)
        if error <= STATE_TOLERANCE or 2 * U.shape[1] > capacity or dense.uncertainty.size > MAX_STATE_ERROR:
            break
        steps *= 2
    error = error + dense.uncertainty.size
    if error > MAX_STATE_ERROR:
        warn(f"The states of fom could not be compressed closely. V x̂ is uncertain by about {error:.1e}.")
    return U @ W


def _at_mirrored_poles(
    resolvent: Resolvent, B: np.ndarray, reduced: Dense, time: TimeBase
) -> list[np.ndarray]:
    """Real columns that span P₂ of an infinite horizon: (σE − A)⁻¹B b̃ at σ = −λ, or σ = 1 / z if discrete."""
    poles, X = np.linalg.eig(reduced.A)
    columns = []
    for pole, b in zip(poles, np.linalg.lstsq(X, reduced.B)[0], strict=True):
        is_nonzero = abs(pole + 1) > EPSILON if time.discrete else abs(pole) > 0  # a discrete pole is z − 1
        if pole.imag >= 0 and is_nonzero:
            factors = resolvent.at(1 / (1 + pole) if time.discrete else -pole)
            if pole.imag:
                x = factors.solve(B @ b[:, None])
                columns += [x.real, x.imag]
            else:
                columns.append(factors.solve(B @ b.real[:, None]))
    return [x for x in columns if np.isfinite(x).all()]


def _krylov_blocks(resolvent: Resolvent, R: np.ndarray, shift: float) -> Iterator[np.ndarray]:
    """Orthonormal blocks that span (σE − A)⁻¹R, (σE − A)⁻¹E (σE − A)⁻¹R, …, for σ = `shift`.

    They end when a block would add no new direction.
    """
    solve = resolvent.at(shift).solve
    U = R[:, :0]
    while True:
        X = solve(R)
        X = X / np.maximum(abs(X).max(axis=0), TINY)
        X = _new_directions(X, U, DEPENDENCE_TOLERANCE * norm(X))
        if X.size:
            # A second pass restores orthogonality, and drops the unit vectors that were mostly rounding.
            X = _new_directions(X, U, 0.1)
        if not X.size:
            return
        yield X
        U = np.hstack([U, X])
        R = resolvent.E @ X


def _new_directions(X: np.ndarray, U: np.ndarray, least: float) -> np.ndarray:
    """Orthonormal columns for the part of X outside the span of U, with singular values above `least`."""
    directions, sizes, _ = np.linalg.svd(X - U @ (U.T @ X), full_matrices=False)
    return directions[:, sizes > least]
