"""The written-out derivatives of a block's response are those that autodiff finds for exp(At)B."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.optimize.newton import expansion
from tlmor_jax.optimize.newton.blocks import Blocks, move, normalise, velocity
from tlmor_jax.optimize.newton.functions import generator

pytestmark = pytest.mark.usefixtures("x64")

KINDS = {"complex": [[-1.0, 4], [-5, -2]], "real": [[-1.0, 0.3], [2, -2]], "split": [[-0.5, 0], [0, -7]]}
POINTS = np.array([1.0, 2, 3, 5, 8, 13, 21])


def transforms(A, B):
    """(s − A)⁻¹B at each of the points, by Cramer's rule."""
    M = POINTS[:, None, None] * np.eye(2) - A
    adjugate = M[:, ::-1, ::-1].mT * (2 * np.eye(2) - 1)
    return adjugate @ B / (M[:, 0, 0] * M[:, 1, 1] - M[:, 0, 1] * M[:, 1, 0])[:, None, None]


@jax.jit
def both_ways(block, time, theta, weights):
    block, metric = normalise(block, time)
    G, f = generator(block, time)
    functions = jnp.stack([jnp.linalg.solve(s * np.eye(6) - G, f) for s in POINTS])

    def moved(theta):
        return transforms(*move(block, metric, theta, time)[:2])

    def summed(terms):
        return jnp.tensordot(functions[:, : len(terms)], terms, 1)

    def along(function):
        return lambda at: jax.jvp(function, (at,), (theta,))[1]

    own, each = (velocity(block, metric, direction, time) for direction in (theta, jnp.eye(6)))
    return [
        (summed(expansion.value(block)), moved(0 * theta)),
        (summed(expansion.slope(block, own.A, own.B)), along(moved)(0 * theta)),
        (summed(expansion.acceleration(block, own)), along(along(moved))(0 * theta)),
        (
            expansion.hessian(block, each, jnp.tensordot(functions.T, weights, 1)),
            jax.jacfwd(jax.jacfwd(lambda theta: (weights * moved(theta)).sum()))(0 * theta),
        ),
    ]


@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("kind", KINDS)
def test_the_value_and_two_derivatives(kind, dt):
    rng = np.random.default_rng(0)
    block = Blocks(
        np.array(KINDS[kind]), rng.normal(size=(2, 3)), np.array(kind == "split"), np.ones(2, bool)
    )
    for found, expected in both_ways(
        block, TimeBase(1.0, dt), rng.normal(size=6), rng.normal(size=(7, 2, 3))
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12 * abs(expected).max())
