"""The loop of traced length, in blocks and without, against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tlmor_jax.kernel.countdown import LARGE_STATE, countdown

ROOM = 64


@pytest.mark.parametrize("size", [1, LARGE_STATE])
def test_every_count_gives_its_polynomial_and_two_derivatives(size, x64):
    def horner(x, count):  # Σ j xʲ⁻¹, which shows the order of the steps
        return countdown(lambda j, total: total * x + j, jnp.zeros(size), count, ROOM)[-1]

    program = jax.jit(lambda *point: [f(*point) for f in (horner, jax.grad(horner), jax.hessian(horner))])
    for count in range(ROOM + 1):
        polynomial = np.polynomial.Polynomial([*range(1, count + 1), 0])
        np.testing.assert_allclose(program(0.9, count), [polynomial.deriv(k)(0.9) for k in range(3)], 1e-12)
