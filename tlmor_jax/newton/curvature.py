"""The cost with Ĉ eliminated, and its gradient and Hessian in the coordinates of the blocks.

With X(t) = exp(Ât)B̂, the best Ĉ = C P₂ P̂⁻¹ projects h on the rows of X and leaves the residual e. For
coordinates a and b, write X_a for ∂X/∂a, Π for that projection, and X = L Q with Q orthonormal. Then

    gradient_a = −2 ⟨e, J_a⟩
    Hessian_ab =  2 ⟨J_a, J_b⟩ + 2 ⟨U_a, V_b⟩ + 2 ⟨V_a, U_b⟩ − 2 ⟨V_a, V_b⟩ − 2 ⟨e, Ĉ X_ab⟩

with J_a = Ĉ X_a (I − Π), U_a = Ĉ X_a Qᵀ and V_a = e X_aᵀ L⁻ᵀ. A coordinate moves only the two rows of its own
block, so the whole Hessian costs a few evaluations of the cost. Autodiff gives X_a and X_ab for each block.

Good fits lie in narrow valleys that curve in these coordinates. So steps follow geodesics, and the
Hessian is the one along geodesics: in it, e is without the part that a Gauss–Newton step would remove. At a
stationary point there is no such part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import EPSILON
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.newton.blocks import Blocks, block_diagonal, move, normalise
from tlmor_jax.newton.functions import expansion
from tlmor_jax.newton.pole_bound import Constraints, constraints
from tlmor_jax.newton.projection import Target, project

RIDGE = 1e-12
"""The cost counts this share of each mode as error, so that no fit rests on modes that cancel to rounding."""


class Linear(NamedTuple):
    """The best Ĉ for a reduced pair, and the cost to first order, for a full response of norm one."""

    blocks: Blocks
    metric: jax.Array  # blocks × 2 × 2, from `normalise`
    C: jax.Array  # outputs × states, for responses scaled by exp(−growth)
    cost: jax.Array
    noise: jax.Array  # the rounding error of `cost`
    gradient: jax.Array
    e: jax.Array  # outputs × (basis · inputs + states)
    inverse: jax.Array  # L⁻ᵀ
    modes: jax.Array  # basis × blocks × 6
    overlap: jax.Array  # as in `Projected`
    inside: jax.Array  # X_a Qᵀ: blocks × coordinates × 2 × states
    outside: jax.Array  # X_a (I − Π): blocks × coordinates × 2 × (basis · inputs + states)


class Quadratic(NamedTuple):
    """The cost to second order."""

    linear: Linear
    constraints: Constraints
    hessian: jax.Array
    gauss_newton: jax.Array  # 2 ⟨J_a, J_b⟩
    factor: jax.Array  # the Cholesky factor of that, damped so that it acts only across the valley


def damped(M: jax.Array, gauss_newton: jax.Array, damping: jax.Array) -> jax.Array:
    """M with `damping` on its diagonal, and enough more to cover the rounding in `gauss_newton`."""
    return M + jnp.eye(len(M)) * (damping + 4 * EPSILON * gauss_newton)


def _with_ridge(rows: jax.Array, r: int) -> jax.Array:
    """Functions in the space where each row of X has one more coordinate, of size RIDGE, to itself."""
    return jnp.pad(rows, ((0, 0), (0, r)))


def _against_jacobian(outside: jax.Array, C: jax.Array, w: jax.Array) -> jax.Array:
    """⟨w, J_a⟩ for every coordinate."""
    return (outside * (C.T @ w).reshape(len(outside), 1, 2, -1)).sum((2, 3)).ravel()


def _along(derivatives: jax.Array, theta: jax.Array) -> jax.Array:
    """Σ θ_a X_a, or a part of it, with a row for each state."""
    return (derivatives * theta.reshape(len(derivatives), -1, 1, 1)).sum(1).reshape(2 * len(derivatives), -1)


def linear(target: Target, blocks: Blocks) -> Linear:
    """The first-order model of the cost at `blocks`. It can be differentiated in the target."""
    blocks, metric = jax.vmap(normalise, (0, None))(blocks, target.time)
    count, _, m = blocks.B.shape
    r, k = 2 * count, 4 * count

    def twice(theta: jax.Array, block: Blocks, metric: jax.Array) -> tuple[jax.Array, ...]:
        return (expansion(block, move(block, metric, theta, target.time)),) * 2

    slope, value = jax.vmap(jax.jacfwd(twice, has_aux=True), (None, 0, 0))(jnp.zeros(2 * m), blocks, metric)
    projected = project(target, blocks)
    first = projected.modes.reshape(k, count, 4)
    h = projected.others[:, r:].reshape(k, -1, m).transpose(1, 0, 2).reshape(-1, k * m)

    X = jnp.einsum("kbn,bnij->bikj", first[:, :, :2], value[:, :2]).reshape(r, k * m)
    size = jnp.sqrt((X * X).sum(1))
    Q, R = linalg.qr(jnp.vstack([X.T, jnp.eye(r) * jnp.where(blocks.live.ravel(), RIDGE * size, 1.0)]))
    inverse, h = linalg.solve_upper(R, jnp.eye(r)), _with_ridge(h, r)
    fit = h @ Q
    C, e = fit @ inverse.T, h - fit @ Q.T
    e -= e @ Q @ Q.T  # once more: what rounding left inside the span would swamp a small gradient
    cost = (e * e).sum() + projected.rest
    blur = 4 * EPSILON * (1 + jnp.sqrt(((C * size) ** 2).sum()))
    noise = projected.noise + blur * (2 * jnp.sqrt(cost) + blur)

    dX = _with_ridge(jnp.einsum("kbn,bnija->baikj", first, slope[:, :4]).reshape(-1, k * m), r)
    inside = dX @ Q
    inside, outside = (M.reshape(count, 2 * m, 2, -1) for M in (inside, dX - inside @ Q.T))
    gradient = -2 * _against_jacobian(outside, C, e)
    modes = jnp.dstack([first, projected.others[:, :r].reshape(k, count, 2)])
    return Linear(
        blocks, metric, C, cost, noise, gradient, e, inverse, modes, projected.overlap, inside, outside
    )


def quadratic(target: Target, model: Linear) -> Quadratic:
    """The second-order model of the cost."""
    blocks, metric, C, outside = model.blocks, model.metric, model.C, model.outside
    (count, _, m), (p, r), k = blocks.B.shape, C.shape, len(model.modes)
    rows, C_blocks = outside.reshape(2 * r * m, -1), C.reshape(p, count, 2)
    weights = (C.T @ C).reshape((count, 1, 2) * 2)
    gauss_newton = 2 * ((rows @ rows.T).reshape((count, 2 * m, 2) * 2) * weights).sum((2, 5)).reshape(
        r * m, -1
    )

    bound = constraints(blocks, metric, target.max_growth, target.time)
    held = bound.normals * bound.touching[:, :, None]
    held = block_diagonal((held[:, :, :, None] * held[:, :, None, :]).sum(1))
    factor = linalg.cholesky(damped(gauss_newton + held * gauss_newton.max(), gauss_newton, model.cost))
    e = model.e + C @ _along(outside, linalg.solve_cholesky(factor, model.gradient))

    U = jnp.einsum("pbi,bair->bapr", C_blocks, model.inside).reshape(r * m, -1)
    V = jnp.einsum("baip,bir->bapr", outside @ e.T, model.inverse.reshape(count, 2, r)).reshape(r * m, -1)
    coupling = (U - V / 2) @ V.T
    moments = jnp.einsum("kbn,pkj->bnpj", model.modes, e[:, : k * m].reshape(p, k, m))
    moments += jnp.pad(model.overlap.reshape(count, 2, p, m), ((0, 0), (4, 0), (0, 0), (0, 0)))

    def paired(theta: jax.Array, block: Blocks, metric: jax.Array, adjoint: jax.Array) -> jax.Array:
        return (adjoint * expansion(block, move(block, metric, theta, target.time))).sum()

    adjoint = jnp.einsum("pbi,bnpj->bnij", C_blocks, moments)
    bend = jax.vmap(jax.hessian(paired), (None, 0, 0, 0))(jnp.zeros(2 * m), blocks, metric, adjoint)
    hessian = gauss_newton + 2 * (coupling + coupling.T - block_diagonal(bend))
    return Quadratic(model, bound, hessian, gauss_newton, factor)


def change_of_C(model: Linear, theta: jax.Array) -> jax.Array:
    """How the best Ĉ changes along θ, to first order."""
    pulled = model.e @ _along(model.outside, theta).T @ model.inverse
    return (pulled - model.C @ _along(model.inside, theta)) @ model.inverse.T


def geodesic_correction(second_order: Quadratic, theta: jax.Array, time: TimeBase) -> jax.Array:
    """What to add to the step θ so that it follows the valley: half the geodesic acceleration."""
    model = second_order.linear

    def second_difference(block: Blocks, metric: jax.Array, theta: jax.Array) -> jax.Array:
        values = jax.vmap(lambda s: expansion(block, move(block, metric, s * theta, time)))(
            jnp.arange(-1.0, 2)
        )
        return values[0] - 2 * values[1] + values[2]

    bend = jax.vmap(second_difference)(model.blocks, model.metric, theta.reshape(len(model.metric), -1))
    X_vv = jnp.einsum("kbn,bnij->bikj", model.modes, bend).reshape(2 * len(bend), -1)
    X_vv = _with_ridge(X_vv, len(X_vv))
    X_vv -= (
        2 * _along(model.inside, theta) @ model.inverse.T @ _along(model.outside, theta)
    )  # Ĉ moves as well
    drift = _against_jacobian(model.outside, model.C, model.C @ X_vv)
    return -linalg.solve_cholesky(second_order.factor, drift)
