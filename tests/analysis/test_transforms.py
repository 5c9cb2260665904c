"""`cost`, `h2_norm` and `gramians` work under each JAX transformation."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg

import tlmor_jax as tl
from tests.analysis.compiled import assert_close, autodiff
from tests.analysis.families import FOM, HARD, ROM, with_mass
from tests.oracles import error_and_norm

pytestmark = pytest.mark.usefixtures("x64")
STEP = 1e-5


def quadrature(fom, rom, horizon):
    return error_and_norm(fom, rom, horizon)[0] ** 2


def direction(tree):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: rng.standard_normal(np.shape(leaf)), tree)


def slope(function, arguments, along):
    """The central difference of `function` along a direction."""
    ahead, behind = (
        function(*jax.tree.map(lambda x, dx, h=h: x + h * dx, arguments, along)) for h in (STEP, -STEP)
    )
    return jax.tree.map(lambda a, b: (a - b) / (2 * STEP), ahead, behind)


def dot(first, second):
    return sum(jax.tree.leaves(jax.tree.map(np.vdot, first, second)))


def stacked(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def test_jit_with_the_full_model_closed_over():
    cost = jax.jit(lambda rom, horizon: tl.cost(with_mass(FOM), rom, horizon))
    for horizon in (0.5, math.inf):
        assert_close(cost(ROM, horizon), quadrature(FOM, ROM, horizon), 1e-12)


@pytest.mark.parametrize("horizon", [0.5, math.inf])
@pytest.mark.parametrize("fom", [FOM, with_mass(FOM)], ids=["no E", "with E"])
def test_grad_in_both_models(fom, horizon):
    _, in_fom, in_rom, _ = autodiff(fom, ROM, horizon)
    along = direction((fom, ROM))
    expected = slope(lambda *models: quadrature(*models, horizon), (fom, ROM), along)
    assert_close(dot((in_fom, in_rom), along), expected, 1e-7)


def test_grad_in_the_horizon_is_the_squared_error_there():
    h, h_hat = (model.C @ scipy.linalg.expm(model.A * 0.5) @ model.B for model in (FOM, ROM))
    assert_close(autodiff(FOM, ROM, 0.5)[3], ((h - h_hat) ** 2).sum(), 1e-12)
    assert autodiff(FOM, ROM, math.inf)[3] == 0


def test_jvp_in_everything():
    arguments = with_mass(FOM), ROM, np.float64(0.5)
    along = direction(arguments)
    _, found = jax.jit(lambda x, dx: jax.jvp(tl.cost, x, dx))(arguments, along)
    assert_close(found, slope(quadrature, arguments, along), 1e-7)


def test_hessian_in_rom():
    hessian, along = jax.jit(jax.hessian(lambda rom, horizon: tl.cost(FOM, rom, horizon))), direction(ROM)
    for horizon in (0.5, math.inf):
        blocks = hessian(ROM, horizon)
        found = [
            sum(jax.tree.leaves(jax.tree.map(np.tensordot, row, along)))
            for row in (blocks.A, blocks.B, blocks.C)
        ]
        assert_close(
            found, slope(lambda rom, T=horizon: tl.wilson_gradients(FOM, rom, T), (ROM,), (along,)), 1e-7
        )


def test_hessian_in_a_parameter_of_fom_and_in_the_horizon():
    def cost(x):  # (1 − exp(−2 a T)) / 2a, with a = 1 / E
        return tl.cost(tl.LTI(-1, x[0], 1, E=x[0]), tl.LTI(-1, 0, 0), x[1])

    found = jax.jit(jax.jacfwd(jax.jacfwd(cost)))(np.array([1.0, 1.0]))
    assert_close(found, 2 * math.exp(-2) * np.array([[-1, 1], [1, -1]]), 1e-12)


def test_vmap_over_everything_keeps_the_members_apart():
    members = [HARD[name] for name in ("endless", "nearly overflowing", "stiff rom", "short horizon")]
    members = [(with_mass(fom), rom, horizon) for fom, rom, horizon in members]
    found = jax.jit(jax.vmap(jax.value_and_grad(tl.cost, argnums=1)))(*stacked(*members))
    for k, member in enumerate(members):
        expected = tl.h2_error(*member) ** 2, tl.wilson_gradients(*member)
        assert_close(jax.tree.map(lambda leaf, k=k: np.asarray(leaf)[k], found), expected, 1e-10)


def test_norm_and_its_gradient():
    norm, along = jax.jit(jax.value_and_grad(tl.h2_norm)), direction(FOM)
    for horizon in (0.5, math.inf):
        value, gradient = norm(FOM, horizon)
        expected = slope(lambda fom, T=horizon: error_and_norm(fom, ROM, T)[1], (FOM,), (along,))
        assert_close(value, error_and_norm(FOM, ROM, horizon)[1], 1e-12)
        assert_close(dot(gradient, along), expected, 1e-7)
    assert_close(norm(tl.LTI(FOM.A, FOM.B * 1e-200, FOM.C), math.inf)[0], value * 1e-200, 1e-12)
    assert not any(leaf.any() for leaf in jax.tree.leaves(norm(tl.LTI(FOM.A, 0 * FOM.B, FOM.C), 1.0)))


def test_vmap_of_gramians_over_horizons():
    unstable = tl.LTI(-ROM.A, ROM.B, ROM.C)
    found = jax.vmap(lambda horizon: tl.gramians(FOM, unstable, horizon))(np.array([0.5, 1e3]))
    assert_close([G[0] for G in found], tl.gramians(FOM, unstable, 0.5), 1e-12)
    assert np.isinf(found.P_hat[1]).all()


@pytest.mark.parametrize("horizon", [0.0, -1.0, math.nan, math.inf, 1e3, 1e30])
def test_a_traced_cost_that_does_not_exist_is_inf(horizon):
    assert autodiff(FOM, tl.LTI(-ROM.A, ROM.B, ROM.C), horizon)[0] == math.inf


def test_functions_that_need_values_say_so():
    with pytest.raises(ValueError, match="rom is being traced"):
        jax.jit(lambda rom: tl.optimality(FOM, rom, 1.0))(ROM)
    with pytest.raises(ValueError, match="horizon is being traced"):
        jax.jit(lambda horizon: tl.optimality(FOM, ROM, horizon))(1.0)
    with pytest.raises(ValueError, match="Use jax.vmap"):
        jax.jit(tl.cost)(FOM, ROM, np.ones(2))
