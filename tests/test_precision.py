"""Results are float64 whatever JAX's settings are, and the settings are left alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.families import FOM, ROM
from tests.oracles import error_and_norm


@pytest.fixture(autouse=True)
def x64_off():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("measure", [tl.cost, tl.gramians, tl.h2_error, tl.wilson_gradients, tl.optimality])
def test_results_stay_float64_in_arithmetic(measure):
    leaves = jax.tree.leaves(measure(FOM, ROM, 1.0))
    assert {np.asarray(2 * leaf + 1).dtype for leaf in leaves} == {np.dtype(float)}
    assert jnp.ones(1).dtype == jnp.float32


def test_results_have_the_digits_of_float64():
    error, norm = error_and_norm(FOM, ROM, 1.0)
    assert_close([tl.cost(FOM, ROM, 1.0), tl.h2_norm(FOM, 1.0)], [error**2, norm], 1e-13)


def test_an_error_leaves_the_settings_alone():
    with pytest.raises(ValueError, match="unstable"):
        tl.h2_norm(tl.LTI(1, 1, 1), np.inf)
    assert jnp.ones(1).dtype == jnp.float32


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.grad(lambda rom: tl.cost(FOM, rom, 1.0))(ROM),
        lambda: jax.jit(tl.cost)(FOM, ROM, 1.0),
        lambda: jax.jit(lambda horizon: tl.gramians(FOM, ROM, horizon))(1.0),
        lambda: jax.vmap(lambda horizon: tl.h2_norm(FOM, horizon))(np.ones(2)),
        lambda: jax.grad(lambda a: tl.h2_norm(tl.LTI([[a]], 1, 1), 1.0))(-1.0),
    ],
)
def test_rounded_inputs_get_the_one_line_fix(call):
    with pytest.raises(ValueError, match=r'jax\.config\.update\("jax_enable_x64", True\)'):
        call()


def test_a_constant_inside_jit_needs_no_fix():
    found = jax.jit(lambda x: x * tl.cost(FOM, ROM, 1.0))(2.0)
    assert_close(found, 2 * error_and_norm(FOM, ROM, 1.0)[0] ** 2, 1e-6)
