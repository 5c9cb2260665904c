"""Under JAX's transformations, the responses and their derivatives are those of the closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tlmor_jax as tl
from tests.simulation.test_responses import EVEN, UNEVEN, assert_close, random_matrices


@pytest.fixture(autouse=True)
def strict(x64):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_a_step_and_its_derivatives_in_the_model_and_the_times():
    def last(a, t):
        return tl.step(tl.LTI(2 * a, 2, 3, D=5, E=2), t[None])[0, 0, 0]

    a, t = np.array([-1.0, -1e9, 20, -3]), np.array([0.7, 1.3, 1, 0])
    s, (in_a, in_t) = jax.jit(jax.vmap(jax.value_and_grad(last, (0, 1))))(a, t)
    assert_close(s, 5 + 3 * np.expm1(a * t) / a)
    assert_close(in_a, 3 * (t * np.exp(a * t) / a - np.expm1(a * t) / a**2))
    assert_close(in_t, 3 * np.exp(a * t))


@pytest.mark.parametrize("dt", [None, 0.05])
def test_jit_agrees_with_an_ordinary_call_and_bad_times_give_nan(dt):
    A, B, C, D = random_matrices(2, 3)
    system, x0 = tl.LTI(A / 2, B, C, D, dt=dt), np.arange(6.0)
    t = UNEVEN[:8] if dt is None else dt * np.array([0, 1, 2, 3, 7, 8, 16, 21])
    u = np.cos(np.outer(t, [1, 5, 9]))

    def responses(system, t, u, x0):
        return tl.impulse(system, t), tl.simulate(system, t, u, x0)

    program = jax.jit(responses).lower(system, t, u, x0)
    assert "callback" not in program.as_text()
    program = program.compile()
    for found, expected in zip(program(system, t, u, x0), responses(system, t, u, x0), strict=True):
        assert_close(found, expected)
    for bad in [t[::-1], t - 1] + [t + 0.01] * bool(dt):
        assert all(np.isnan(y).all() for y in program(system, bad, u, x0))


def test_derivatives_of_a_simulation():
    def last(a, slope, x0):
        return tl.simulate(tl.LTI(a, 1, 1), EVEN, lambda t: slope * t, x0)[-1, 0]

    e = np.exp(-2)  # y = x₀ exp(at) + slope · (exp(at) − 1 − at) / a²
    found = jax.jit(jax.grad(last, (0, 1, 2)))(-1.0, 3.0, 5.0)
    assert_close(np.array(found), np.array([10 * e + 12 * e, e + 1, e]))


def test_the_derivative_of_a_simulation_in_its_times():
    def last(T):
        return tl.simulate(tl.LTI(-1, 1, 1), T * np.array([0, 0.3, 1]), lambda t: t)[-1, 0]

    assert jax.jit(jax.jacfwd(last))(2.0) == pytest.approx(1 - np.exp(-2), rel=1e-12)


def test_a_second_derivative_in_time():
    def response(t):
        return tl.impulse(tl.LTI(-3, 1, 1), t[None]).sum()

    assert jax.jit(jax.jacfwd(jax.jacfwd(response)))(1.0) == pytest.approx(9 * np.exp(-3), rel=1e-12)


def test_a_large_model_takes_a_traced_input_only():
    fom, t = tl.examples.heat_2d(24), np.linspace(0, 1, 5)
    u = np.ones((5, fom.inputs))
    assert_close(jax.jit(lambda u: tl.simulate(fom, t, u))(u), tl.step(fom, t).sum(2), 1e-9)
    with pytest.raises(ValueError, match=r"traced times. Simulate compress\("):
        jax.jit(lambda t: tl.step(fom, t))(t)
    with pytest.raises(ValueError, match="traced x0"):
        jax.jit(lambda x0: tl.simulate(fom, t, 0 * u, x0))(np.ones(fom.order))


def test_what_cannot_be_traced_is_refused():
    with pytest.raises(ValueError, match="singular E"):
        jax.grad(lambda a: tl.step(tl.LTI(a * jnp.eye(2), [1, 1], [1, 1], E=np.diag([1, 0])), [1]).sum())(1.0)
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32"):
        jax.jit(lambda u: tl.simulate(tl.LTI(-1, 1, 1), [0, 1], u))(np.ones(2))
