"""The Newton method's structured derivatives are those of `cost`, by either way of projecting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tlmor_jax.response.ladders import Ladders

import tlmor_jax as tl
from tests.oracles import random_model
from tlmor_jax.kernel import gramians
from tlmor_jax.newton.blocks import move
from tlmor_jax.newton.curvature import block_diagonal, quadratic
from tlmor_jax.newton.modes import of_matrices, to_blocks, unit_modes
from tlmor_jax.newton.quadrature import Grid
from tlmor_jax.response.response import Response

FOM = random_model(np.random.default_rng(0), 12, inputs=2, outputs=3)
RESPONSE = Response((FOM.A, FOM.B, FOM.C), 1.0)
POLES = np.array([-2 + 6j, -3.0, -3.5, 2.0, -20.0])  # a complex pair, a coupled real pair and a split one
_quadratic = jax.jit(quadratic)


def eliminated_cost(theta, blocks, metric):
    """The relative cost with the best Ĉ, from the Gramians alone."""
    moved = jax.vmap(move)(blocks, metric, theta.reshape(len(metric), -1))
    P, P2, P_hat = gramians.reachability(
        *map(jnp.array, (FOM.A, FOM.B)), block_diagonal(moved.A), moved.B.reshape(-1, 2), 1.0
    )
    return 1 - jnp.trace(FOM.C @ P2 @ jnp.linalg.solve(P_hat, (FOM.C @ P2).T)) / jnp.trace(
        FOM.C @ P @ FOM.C.T
    )


_value_and_gradient = jax.jit(jax.value_and_grad(eliminated_cost))


@pytest.fixture(params=["quadrature", "doubling"])
def target(request, x64):
    if request.param == "quadrature":
        return Grid(RESPONSE, POLES).samples
    return Ladders(RESPONSE, FOM.order).deep_enough(np.diag(abs(POLES)), spare=2)


def test_value_and_gradient_are_those_of_the_gramians(target):
    modes = unit_modes(POLES, np.random.default_rng(1).normal(size=(5, 2)) + 0j)
    blocks = to_blocks(modes, 3)
    assert blocks.split.tolist() == [False, False, True]
    model = _quadratic(target, blocks, 100.0)
    value, gradient = _value_and_gradient(jnp.zeros(12), model.blocks, model.metric)
    assert float(model.cost) == pytest.approx(float(value), rel=1e-10)
    np.testing.assert_allclose(model.gradient, gradient, atol=1e-9 * abs(gradient).max())


def test_the_hessian_at_a_minimum_is_that_of_the_gramians(target):
    rom = tl.minimize(FOM, tl.tl_bt(FOM, 6, 1).rom, 1).rom
    model = _quadratic(target, to_blocks(of_matrices(rom.A, rom.B), 3), 100.0)
    gradients = [
        [_value_and_gradient(sign * 1e-5 * step, model.blocks, model.metric)[1] for sign in (1, -1)]
        for step in np.eye(12)
    ]
    hessian = np.array([(ahead - behind) / 2e-5 for ahead, behind in gradients])
    assert abs(model.hessian - hessian).max() < 1e-4 * abs(model.gauss_newton - hessian).max()
    assert np.linalg.eigvalsh(hessian).min() > 0
