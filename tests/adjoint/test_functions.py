"""The public functions of a traced sparse model, under each of JAX's transformations."""

import math
import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import tlmor_jax as tl
from tests.adjoint.designs import STATES, assert_slope_of_ordinary_calls, chain, exact_gradient, plate

slow = pytest.mark.slow

FLOW = plate(flow=5)
DESIGNS = {"continuous": FLOW, "discrete": plate(flow=5, dt=0.01), "structure": chain()}
WEIGHTS = np.random.default_rng(2).uniform(1, 2, (11, 2))
STATE = np.sin(np.arange(STATES))


def target(design):
    """A poor reduced model, so that its error is smooth on the scale of the differences."""
    return tl.tl_bt(design.model(design.start), 2, design.horizon).rom


def later_response(result, design):
    """It depends on how the reduced model moves, and not only on the full model's own derivative."""
    return tl.step(result.rom, np.array([1.2 * design.horizon]))[0, 0, 0] + result.error


def reduced(fom, design, **options):
    return tl.reduce(fom, 2, horizon=design.horizon, effort=0.3, **options)


LOSSES = {
    "h2_norm": lambda d: lambda fom: tl.h2_norm(fom, d.horizon),
    "h2_error": lambda d: partial(tl.h2_error, rom=target(d), horizon=d.horizon, relative=True),
    "cost of steps": lambda d: partial(tl.cost, target(d), horizon=d.horizon, match="step"),
    "impulse": lambda d: lambda fom: (WEIGHTS * tl.impulse(fom, d.times())[..., 0]).sum(),
    "step": lambda d: lambda fom: (WEIGHTS * tl.step(fom, d.times())[..., 0]).sum(),
    "simulate": lambda d: (
        lambda fom: (WEIGHTS * tl.simulate(fom, d.times(), WEIGHTS[:, 0], STATE[: fom.order] / 100)).sum()
    ),
    "reduce": lambda d: lambda fom: later_response(reduced(fom, d), d),
    "reduce for steps": lambda d: lambda fom: later_response(reduced(fom, d, match="step"), d),
}


def test_the_gradient_of_the_norm():
    assert_slope_of_ordinary_calls(FLOW, LOSSES["h2_norm"](FLOW))


@slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("loss", LOSSES)
def test_each_function_has_the_slope_of_ordinary_calls(loss, design):
    assert_slope_of_ordinary_calls(DESIGNS[design], LOSSES[loss](DESIGNS[design]), 1e-4)


@slow
def test_an_infinite_horizon():
    assert_slope_of_ordinary_calls(FLOW, lambda fom: tl.h2_norm(fom, math.inf))


@slow
def test_every_entry_of_all_five_matrices_in_both_modes():
    system, time = FLOW.model(FLOW.start), 0.3
    A, E = system.A.tocsr(), system.E.tocoo()

    def output(a, e, B, C, D):
        state_matrix = BCSR((a, A.indices, A.indptr), shape=A.shape)
        fom = tl.LTI(state_matrix, B, C, D, BCOO((e, np.column_stack(E.coords)), shape=E.shape))
        return tl.impulse(fom, np.array([time]))[0, 0, 0] + tl.step(fom, np.zeros(1))[0, 0, 0]

    x = A.data, E.data, system.B, system.C, np.ones((2, 1))
    in_A, in_E, in_B, in_C = exact_gradient(system, time, 0)
    expected = in_A[A.tocoo().coords], in_E[E.coords], in_B, in_C, np.array([[1.0], [0]])
    for found, exact in zip(jax.jit(jax.grad(output, range(5)))(*x), expected, strict=True):
        assert abs(found - exact).max() < 1e-5 * abs(exact).max()
    dx = tuple(np.sign(exact) * np.random.default_rng(0).random(exact.shape) for exact in expected)
    assert jax.jvp(output, x, dx)[1] == pytest.approx(sum(map(np.vdot, expected, dx)), rel=1e-5)


@slow
def test_a_batch_of_designs_horizons_and_directions():
    def norm(scale, horizon):
        return tl.h2_norm(FLOW.model(scale * FLOW.start), horizon)

    scales, horizons = np.array([1.0, 2]), np.array([0.1, 0.4])
    for jacobian in jax.jacrev, jax.jacfwd:
        in_scale, in_horizon = jax.jit(jax.vmap(jacobian(norm, (0, 1))))(scales, horizons)
        for k, (scale, horizon) in enumerate(zip(scales, horizons, strict=True)):
            last = tl.impulse(FLOW.model(scale * FLOW.start), [horizon])
            assert in_horizon[k] == pytest.approx((last**2).sum() / (2 * norm(scale, horizon)), rel=1e-5)
            slope = (norm(scale + 1e-4, horizon) - norm(scale - 1e-4, horizon)) / 2e-4
            assert in_scale[k] == pytest.approx(slope, rel=1e-4)


@slow
def test_the_reduced_model_the_input_and_the_state_move_too():
    rom, times = target(FLOW), FLOW.times()

    def loss(s):
        fom, moved = FLOW.model(s * FLOW.start), tl.LTI(s * rom.A, rom.B, rom.C)
        y = tl.simulate(fom, s * times, s * WEIGHTS[:, 0], s * STATE / 100)
        return y.sum() + tl.h2_error(fom, moved, FLOW.horizon)

    assert jax.grad(loss)(1.0) == pytest.approx((loss(1 + 1e-4) - loss(1 - 1e-4)) / 2e-4, rel=1e-4)


@slow
def test_a_traced_state_beside_a_constant_sparse_model():
    fom = FLOW.model(FLOW.start)

    def error(s):
        return reduced(fom, FLOW, x0=s * STATE / 10).error

    assert jax.grad(error)(1.0) == pytest.approx((error(1 + 1e-3) - error(1 - 1e-3)) / 2e-3, rel=1e-3)


@slow
def test_samples_are_compared_with_a_traced_sparse_model():
    samples = tl.Samples(FLOW.times(), WEIGHTS[..., None] / 100, "step")
    assert_slope_of_ordinary_calls(FLOW, lambda fom: tl.cost(samples, fom))


@slow
def test_an_output_in_far_smaller_units_has_as_many_digits():
    def first_output(p, units):
        fom = FLOW.model(p)
        scaled = tl.LTI(fom.A, fom.B, fom.C * units, E=fom.E)
        return tl.step(scaled, FLOW.times())[:, 0].sum()

    gradient = jax.grad(first_output)
    weak, usual = (gradient(FLOW.start, np.array([[unit], [1.0]])) / unit for unit in (1e-12, 1.0))
    assert np.linalg.norm(weak - usual) < 1e-5 * np.linalg.norm(usual)


@slow
def test_a_derivative_that_is_zero_is_no_failure(caplog):
    def first_value(conductance):  # h(0) = C E⁻¹B does not depend on A
        return tl.impulse(FLOW.model(jnp.concatenate([FLOW.start[:STATES], conductance])), np.zeros(1)).sum()

    assert abs(jax.grad(first_value)(FLOW.start[STATES:])).max() < 1e-12
    assert not caplog.text


@slow
@pytest.mark.parametrize(
    ("design", "change", "horizon", "cause"),
    [
        (plate(), np.nan, 0.5, "NaN or Inf entries"),
        (plate(), 0.0, 0.5, "singular E"),
        (plate(), 1.0, -1.0, "horizon must be positive"),
        (plate(growth=20), 1.0, math.inf, "unstable"),
    ],
)
def test_a_failure_gives_nan_and_logs_its_cause(caplog, design, change, horizon, cause):
    p = np.r_[change, design.start[1:]]
    value, gradient = jax.jit(jax.value_and_grad(lambda p, T: tl.h2_norm(design.model(p), T)))(p, horizon)
    assert value == math.inf
    assert np.isnan(gradient).all()
    assert [cause in message for message in caplog.messages] == [True, True]


@slow
@pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")
def test_the_derivative_of_an_error_that_is_only_rounding_is_nan(caplog):
    rom = tl.compress(FLOW.model(FLOW.start), FLOW.horizon, tol=1e-13)
    value, gradient = jax.value_and_grad(lambda p: tl.h2_error(FLOW.model(p), rom, FLOW.horizon))(FLOW.start)
    assert value < 1e-10
    assert np.isnan(gradient).all()
    assert "The derivative of h2_error failed, and returns NaN: It does not settle" in caplog.text


@slow
def test_a_hundred_thousand_states_plan_no_dense_matrix():
    n = 100_000
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="coo")

    def norm(values):
        return tl.h2_norm(
            tl.LTI(BCOO((values, np.column_stack(A.coords)), shape=A.shape), np.ones(n), np.ones(n)), 1
        )

    assert jax.jit(jax.grad(norm)).lower(A.data).compile().memory_analysis().temp_size_in_bytes < 200 * A.nnz


SHARDED = """
import jax, numpy as np
from jax.sharding import AxisType, PartitionSpec as P

import tlmor_jax as tl
from tests.adjoint.designs import plate

jax.config.update("jax_enable_x64", True)
design, scales = plate(flow=5), np.array([1.0, 2.0])
slope = jax.grad(lambda s: tl.h2_norm(design.model(s * design.start), 0.5))
mesh = jax.make_mesh((2,), ("cases",), (AxisType.Auto,))
each = jax.shard_map(lambda s: slope(s[0])[None], mesh=mesh, in_specs=P("cases"), out_specs=P("cases"))
np.testing.assert_allclose(jax.jit(each)(scales), [slope(s) for s in scales], rtol=1e-5)
"""


@slow
def test_designs_on_several_devices():
    devices = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", SHARDED], capture_output=True, env=devices, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
