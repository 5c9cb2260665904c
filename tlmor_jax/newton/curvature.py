"""The cost with Ĉ eliminated, and its gradient and Hessian in the coordinates of the blocks.

With X(t) = exp(Ât)B̂, the best Ĉ = C P₂ P̂⁻¹ projects h on the rows of X and leaves the residual e. For
coordinates a and b, write X_a for ∂X/∂a, Π for that projection, and X = L Q with Q orthonormal. Then

    gradient_a = −2 ⟨e, J_a⟩
    Hessian_ab =  2 ⟨J_a, J_b⟩ + 2 ⟨U_a, V_b⟩ + 2 ⟨V_a, U_b⟩ − 2 ⟨V_a, V_b⟩ − 2 ⟨e, Ĉ X_ab⟩

with J_a = Ĉ X_a (I − Π), U_a = Ĉ X_a Qᵀ and V_a = e X_aᵀ L⁻ᵀ. A coordinate moves only the two rows of its own
block, so the whole Hessian costs a few evaluations of the cost. Autodiff gives X_a and X_ab for each block.

Good fits lie in narrow valleys that curve in these coordinates. So steps follow geodesics (`swerve`), and the
Hessian is the one along geodesics: in it, e is without the part that a Gauss–Newton step would remove. At a
stationary point there is no such part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.doubling import EPSILON
from tlmor_jax.kernel.ladder import Ladder
from tlmor_jax.newton.blocks import Blocks, expansion, move, normalise
from tlmor_jax.newton.pole_bound import Limits, limits
from tlmor_jax.newton.projection import Samples, project

RIDGE = 1e-12
"""The cost counts this share of each mode as error, so that no fit rests on modes that cancel to rounding."""


class Quadratic(NamedTuple):
    """The cost near one reduced model, relative to the squared norm of the full one."""

    blocks: Blocks
    metric: jax.Array  # blocks × 2 × 2, from `normalise`
    limits: Limits
    C: jax.Array  # outputs × blocks × 2, for responses scaled by exp(−growth)
    cost: jax.Array
    noise: jax.Array  # the rounding error of `cost`
    gradient: jax.Array
    hessian: jax.Array
    gauss_newton: jax.Array  # 2 ⟨J_a, J_b⟩
    walls: jax.Array  # the Cholesky factor of that, damped so that it acts only across the valley
    modes: jax.Array  # basis × blocks × 6
    inside: jax.Array  # X_a Π as a combination of the rows of X: blocks × coordinates × 2 × states
    outside: jax.Array  # X_a (I − Π): blocks × coordinates × 2 × (basis · inputs + states)


def block_diagonal(blocks: jax.Array) -> jax.Array:
    """The matrix with these square blocks on its diagonal."""
    count, size, _ = blocks.shape
    return (jnp.eye(count)[:, None, :, None] * blocks[:, :, None, :]).reshape(count * size, count * size)


def damped(M: jax.Array, gauss_newton: jax.Array, damping: jax.Array) -> jax.Array:
    """M with `damping` on its diagonal, and enough more to cover the rounding in `gauss_newton`."""
    return M + jnp.eye(len(M)) * (damping + 4 * EPSILON * gauss_newton)


def _with_ridge(rows: jax.Array, r: int) -> jax.Array:
    """Functions in the space where each row of X has one more coordinate, of size RIDGE, to itself."""
    return jnp.pad(rows, ((0, 0), (0, r)))


def _against_jacobian(outside: jax.Array, C: jax.Array, w: jax.Array) -> jax.Array:
    """⟨w, J_a⟩ for every coordinate."""
    return (outside * jnp.einsum("pbi,pk->bik", C, w)[:, None]).sum((2, 3)).ravel()


def _along(derivatives: jax.Array, theta: jax.Array) -> jax.Array:
    """Σ θ_a X_a, or a part of it, with a row for each state."""
    return (derivatives * theta.reshape(len(derivatives), -1, 1, 1)).sum(1).reshape(2 * len(derivatives), -1)


def quadratic(target: Samples | Ladder, blocks: Blocks, ceiling: jax.Array) -> Quadratic:
    """The second-order model of the cost at `blocks`."""
    blocks, metric = jax.vmap(normalise)(blocks)
    count, _, m = blocks.B.shape
    r, k, origin = 2 * count, 4 * count, jnp.zeros(2 * m)

    def coefficients(theta: jax.Array, block: Blocks, metric: jax.Array) -> tuple[jax.Array, ...]:
        return (expansion(block, move(block, metric, theta)),) * 2

    slope, value = jax.vmap(jax.jacfwd(coefficients, has_aux=True), (None, 0, 0))(origin, blocks, metric)
    projected = project(target, blocks)
    modes = jnp.dstack([projected.modes.reshape(k, count, 4), projected.others[:, :r].reshape(k, count, 2)])
    h = projected.others[:, r:].reshape(k, -1, m).transpose(1, 0, 2).reshape(-1, k * m)
    p = len(h)

    X = jnp.einsum("kbn,bnij->bikj", modes[:, :, :2], value[:, :2]).reshape(r, k * m)
    size = jnp.sqrt((X * X).sum(1))
    Q, R = linalg.qr(jnp.vstack([X.T, jnp.eye(r) * jnp.where(blocks.live.ravel(), RIDGE * size, 1.0)]))
    inverse, h = linalg.solve_upper(R, jnp.eye(r)), _with_ridge(h, r)
    fit = h @ Q
    C, e = fit @ inverse.T, h - fit @ Q.T
    e -= e @ Q @ Q.T  # once more: what rounding left inside the span would swamp a small gradient
    cost = (e * e).sum() + projected.rest
    blur = 4 * EPSILON * (1 + jnp.sqrt(((C * size) ** 2).sum()))
    noise = projected.noise + blur * (2 * jnp.sqrt(cost) + blur)

    dX = jnp.einsum("kbn,bnija->baikj", modes[:, :, :4], slope[:, :4]).reshape(-1, k * m)
    dX = _with_ridge(dX, r)
    inside = dX @ Q
    outside = dX - inside @ Q.T
    weights = (C.T @ C).reshape((count, 1, 2) * 2)
    gauss_newton = 2 * ((outside @ outside.T).reshape((count, 2 * m, 2) * 2) * weights).sum((2, 5))
    gauss_newton = gauss_newton.reshape(r * m, r * m)
    rows = count, 2 * m, 2, -1
    C_blocks, outside = C.reshape(p, count, 2), outside.reshape(rows)
    gradient = -2 * _against_jacobian(outside, C_blocks, e)

    bounds = limits(blocks, metric, ceiling)
    held = bounds.normals * bounds.touching[:, :, None]
    held = block_diagonal((held[:, :, :, None] * held[:, :, None, :]).sum(1))
    walls = linalg.cholesky(damped(gauss_newton + held * gauss_newton.max(), gauss_newton, cost))
    e += C @ _along(outside, linalg.solve_cholesky(walls, gradient))

    U = jnp.einsum("pbi,bair->bapr", C_blocks, inside.reshape(rows)).reshape(r * m, -1)
    V = jnp.einsum("baip,bir->bapr", outside @ e.T, inverse.reshape(count, 2, r)).reshape(r * m, -1)
    coupling = (U - V / 2) @ V.T
    moments = jnp.einsum("kbn,pkj->bnpj", modes, e[:, : k * m].reshape(p, k, m))
    moments += jnp.pad(projected.overlap.reshape(count, 2, p, m), ((0, 0), (4, 0), (0, 0), (0, 0)))

    def paired(theta: jax.Array, block: Blocks, metric: jax.Array, adjoint: jax.Array) -> jax.Array:
        return (adjoint * coefficients(theta, block, metric)[0]).sum()

    adjoint = jnp.einsum("pbi,bnpj->bnij", C_blocks, moments)
    bend = jax.vmap(jax.hessian(paired), (None, 0, 0, 0))(origin, blocks, metric, adjoint)
    hessian = gauss_newton + 2 * (coupling + coupling.T - block_diagonal(bend))
    geometry = walls, modes, (inside @ inverse.T).reshape(rows), outside
    return Quadratic(
        blocks, metric, bounds, C_blocks, cost, noise, gradient, hessian, gauss_newton, *geometry
    )


def swerve(model: Quadratic, theta: jax.Array) -> jax.Array:
    """What to add to the step θ so that it follows the valley: half the geodesic acceleration."""

    def second_difference(block: Blocks, metric: jax.Array, theta: jax.Array) -> jax.Array:
        values = jax.vmap(lambda s: expansion(block, move(block, metric, s * theta)))(jnp.arange(-1.0, 2))
        return values[0] - 2 * values[1] + values[2]

    bend = jax.vmap(second_difference)(model.blocks, model.metric, theta.reshape(len(model.metric), -1))
    X_vv = jnp.einsum("kbn,bnij->bikj", model.modes, bend).reshape(2 * len(bend), -1)
    X_vv = _with_ridge(X_vv, len(X_vv))
    X_vv -= 2 * _along(model.inside, theta) @ _along(model.outside, theta)  # Ĉ moves as well
    drift = model.C.reshape(len(model.C), -1) @ X_vv
    return -linalg.solve_cholesky(model.walls, _against_jacobian(model.outside, model.C, drift))
