"""The check of a computed response against direct solves with the matrices that it came from.

The Laplace transform of an impulse response is C (sE − A)⁻¹B. One solve gives it at a point s, with no change
of basis and no matrix exponential, and so shares no fault with the way in which the response was computed.
By Parseval's theorem, a relative error in the transform where it is large is one in the response.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Matrix, namespace, update_if
from tlmor_jax.kernel.balancing import balance, truncate
from tlmor_jax.kernel.dense import Dense, largest
from tlmor_jax.kernel.eigen import eig
from tlmor_jax.kernel.exponential import advance_complex, growth_rate
from tlmor_jax.kernel.moments import moments
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.rounding import USUAL_MISMATCH
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.solvers import power_of_two
from tlmor_jax.responses.references import Reference, states_at, with_one_port
from tlmor_jax.responses.uncertainty import CERTAIN, Uncertainty

SLOWEST_POINT = 1.8471
"""The real part, in 1/T, of the point that weighs the whole horizon. No pole is likely to lie there."""

FEW_POLES = 48
"""A model of up to this order is always checked beside each of its poles, as that costs next to nothing."""

DOMINANT_POINTS = 2
"""A larger model that is under suspicion is checked beside so many poles. Each costs a factorisation."""

ROUGH_RANK = 1e-8
"""Dominant poles come from a rough truncation, without the singular values this far below the first."""

SAFETY_FACTOR = math.e
"""The transform weighs early times more than late ones, so a mismatch counts this many times."""

TOLERATED_MISMATCH = 1e-7
"""A response that is given to the user as it is draws a warning if its mismatch is larger than this."""

TOLERATED_SENSITIVITY = 1e-5
"""The limit is higher if no entry of the model was rounded on the way. The solves then cause the mismatch."""


def relative_mismatch(found: Matrix, expected: Matrix, rates: Matrix, norm: float = 0.0) -> Matrix:
    """The relative error of a response, from its transform as `found` and as `expected` at a few points.

    A value at a point whose real part is `rate` stands for an L² norm of about |value| √(2 rate). If the
    points may have missed the bulk of the response, pass its `norm`. The result is inf if a value overflows.
    """
    xp = namespace(found, expected)
    with np.errstate(all="ignore"):
        error, size = (abs(values * xp.sqrt(2 * rates)).max() for values in (found - expected, expected))
        relative = xp.where(error == 0, 0.0, SAFETY_FACTOR * error / xp.maximum(size, norm))
    return xp.where(xp.isnan(relative), xp.inf, relative)[()]


def mismatch_uncertainty(mismatch: float, tolerated: float) -> Uncertainty:
    """A relative mismatch as an uncertainty. One that is only the usual rounding counts as none."""
    cause = (
        "is so sensitive to rounding that its response and direct solves with its matrices disagree. "
        "Give it in a better-conditioned form, such as by zeros and poles rather than by polynomials, or "
        "choose a shorter horizon"
    )
    return Uncertainty(min(mismatch, 1.0), cause, tolerated) if mismatch > USUAL_MISMATCH else CERTAIN


def _against_doubling(flow: Propagators, exponents: Matrix, X: Matrix, expected: Matrix) -> Matrix:
    """The relative mismatch between the `expected` transform and the doubling's, for a model with one port.

    The transform at s is the integral of h(t) exp(−st) over [0, T], which the doubling gives, plus the tail
    exp(−sT) C exp(AT) x. The columns of X are the states x = (s − A)⁻¹B.
    """
    xp, time = namespace(X), flow.time
    later = advance_complex(flow.stored[0], advance_complex(flow.stored[0], X + 0j))
    if time.discrete:
        later = update_if(time.is_odd(0), partial(advance_complex, time.dt * flow.A), later)
    tail = xp.exp(-exponents * time.horizon) * (flow.C @ later)[0]
    delay = time.dt if time.discrete else 0  # C B is the output one sample after the impulse
    integral = moments(flow, time.poles(-exponents))[0, :, 0, 0] * xp.exp(-exponents * delay)
    # Where the response grows faster than exp(st) the two cancel, and their error is relative to their size.
    excess = xp.fmax(abs(integral) / abs(expected).max(), 1)
    return relative_mismatch(expected + (integral + tail - expected) / excess, expected, exponents.real)


def _telling_poles(model: Dense, time: TimeBase, factors: tuple[np.ndarray, ...]) -> np.ndarray:
    """The poles, on or above the real axis, beside which a model with one input and output is checked.

    A small model gets all of them. A larger one gets a few that hold much of its response, from a balanced
    truncation by rough `factors` of its two Gramians, or none without those.
    """
    if model.order <= FEW_POLES:
        return (poles := eig(model.A)[0])[poles.imag >= 0]
    if not factors:
        return np.zeros(0, complex)
    balanced = balance(model, *(Z / largest(Z) for Z in factors))
    A, B, C = truncate(balanced, max(int((balanced.sigma > ROUGH_RANK * balanced.sigma[0]).sum()), 1))
    poles, X = eig(A)
    residues = abs(C @ X)[0] * abs(linalg.solve(X, B + 0j))[:, 0]
    poles = poles[np.argsort(-residues / np.sqrt(abs(time.growth(poles)) + 1 / time.horizon))]
    return poles[(poles.imag >= 0) & (abs(poles) <= 2 * growth_rate(model.A))][:DOMINANT_POINTS]


def doubling_mismatch(
    flow: Propagators, reference: Reference | None, factors: tuple[np.ndarray, ...] = ()
) -> float:
    """The relative error of the response that the doubling gives, from its transform at a few points.

    One point is slow and real. That could miss an error in a resonance, so others lie to the right of poles.

    Args:
        flow: The propagators of a model with one input and one output.
        reference: What to compare with. By default, solves with the model itself.
        factors: Rough factors of its Gramians P and Q, by which a large model's dominant poles are found.
    """
    model, time = flow.model, flow.time
    exponents = np.append(0, time.exponents(_telling_poles(model, time, factors)))
    decay = power_of_two(abs(exponents.real)) * (exponents.real != 0)  # so one point serves a whole octave
    decay = np.minimum(decay, 1 / time.dt if time.discrete else np.inf)  # z = 0 has no finite s
    exponents = np.unique(SLOWEST_POINT / time.horizon + decay + 1j * exponents.imag)
    X = states_at(model, points := time.poles(exponents))
    expected = (model.C @ X)[0]
    if reference is not None:  # take the value closest to the model's own that the reference allows
        values, rounding = np.array([reference(point) for point in points]).T
        gaps = expected - values
        expected = values + gaps * np.fmin(abs(rounding / gaps), 1)
    return float(_against_doubling(flow, exponents, X, expected))


def traced_mismatch(flow: Propagators, factor: jax.Array) -> jax.Array:
    """The relative error of a traced model's response, from its transform at the slow real point.

    The solve is in units in which each row of the Gramian's `factor` has size one, whatever the user's are.
    """
    single, units = with_one_port(flow), jax.vmap(largest)(factor)
    (A, B, _), exponent = single.model.rescaled(units), SLOWEST_POINT / flow.time.horizon
    X = linalg.solve(flow.time.poles(exponent) * jnp.eye(len(A)) - A, B) * units[:, None]
    mismatch = _against_doubling(single, jnp.array([exponent]), X, (single.C @ X)[0])
    return jnp.where(mismatch > USUAL_MISMATCH, jnp.minimum(mismatch, 1), 0)
