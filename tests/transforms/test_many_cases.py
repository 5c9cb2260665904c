"""Under `vmap` the cases share what they can, CUDA takes them all at once, and one that fails fails alone."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.families import FOM, ROM
from tests.oracles import error_and_norm, random_model
from tests.transforms.test_methods import member, stacked
from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.propagators import STORED_LEVELS

CASES, STATES, SAMPLES = 37, 131, 151
"""No other dimension of a program has one of these sizes."""


def shapes(order, *cases):
    return [
        jax.ShapeDtypeStruct((*cases, *shape), float) for shape in ((order, order), (order, 2), (2, order))
    ]


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def one_by_one(text):
    """The calls that jaxlib would make for one case after another: to form a tall Q, or for a large SVD."""
    calls = re.findall(rf"@cusolver_(orgqr|gesvdj?)_ffi\(.* : \(tensor<{CASES}x(\d+)x", text)
    return [call for call in calls if int(call[1]) > (128 if call[0] == "orgqr" else 32)]


def full_matrices_for_each_case(text):
    sizes = {tuple(map(int, size.split("x"))) for size in re.findall(r"tensor<([\dx]+)xf64>", text)}
    return [size for size in sizes if CASES in size and sum(length >= STATES for length in size) > 1]


def test_both_faults_would_be_seen():
    text = for_cuda(jax.vmap(lambda M: jnp.linalg.svd(jnp.linalg.qr(M)[0])), shapes(STATES, CASES)[0])
    assert len(one_by_one(text)) == 2 and full_matrices_for_each_case(text)


ON_ONE_MODEL = {
    "cost": jax.value_and_grad(tl.cost, 1),
    "h2_error": jax.value_and_grad(tl.h2_error, 1),
    "tl_irka": lambda fom, start, T: tl.tl_irka(fom, 4, T, start),
    "optax": lambda fom, start, T: tl.minimize(fom, start, T, optax.adam(0.01)),
    "precondition": lambda fom, start, T: tl.minimize(fom, start, T, optax.sgd(0.5), precondition=True),
}


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("name", ON_ONE_MODEL)
@pytest.mark.slow
def test_work_on_a_shared_full_model_is_done_once(name, dt):
    def function(fom, rom, horizon):
        return ON_ONE_MODEL[name](tl.LTI(*fom, dt=dt), tl.LTI(*rom, dt=dt), horizon)

    text = for_cuda(jax.vmap(function, (None, 0, None)), shapes(STATES), shapes(4, CASES), 1.0)
    assert not one_by_one(text) and not full_matrices_for_each_case(text)


@pytest.mark.slow
def test_a_line_search_keeps_one_copy_of_a_shared_full_model():
    def error(fom, start):
        return tl.minimize(tl.LTI(*fom), tl.LTI(*start), 1.0, optax.lbfgs(), 5).error

    lowered = jax.jit(jax.vmap(error, (None, 0))).lower(shapes(STATES), shapes(2, CASES))
    memory = lowered.compile({"xla_backend_optimization_level": 2}).memory_analysis()
    assert memory.temp_size_in_bytes < CASES * STORED_LEVELS * 8 * STATES**2 / 4


@pytest.mark.slow
def test_the_gradient_of_a_descent_calls_no_host_and_takes_no_case_alone():
    def error(horizon, start, fom):
        return ON_ONE_MODEL["precondition"](tl.LTI(*fom), tl.LTI(*start), horizon).error

    text = for_cuda(jax.vmap(jax.grad(error), (None, 0, None)), 1.0, shapes(4, CASES), shapes(STATES))
    assert not one_by_one(text) and not re.search("callback|hybrid", text)


@pytest.mark.parametrize("terms", [2, 20])
@pytest.mark.slow
def test_fits_to_many_curves_are_factorised_at_once(terms):
    def fitted(values):
        samples = tl.Samples(np.arange(SAMPLES), values, "impulse")
        return tl.fit(lambda p: tl.LTI(-jnp.diag(p[0]), p[1], np.ones(terms)), np.ones((2, terms)), samples)

    assert not one_by_one(for_cuda(jax.vmap(fitted), np.ones((CASES, SAMPLES))))


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(("argument", "most"), [(0, 64), (1, 32)], ids=["fom", "rom"])
@pytest.mark.slow
def test_the_gradient_of_the_cost_holds_few_full_matrices(argument, most, dt):
    def cost(fom, rom):
        return tl.cost(tl.LTI(*fom, dt=dt), tl.LTI(*rom, dt=dt), 1.0)

    lowered = jax.jit(jax.value_and_grad(cost, argument)).lower(shapes(4096), shapes(10))
    with_optimiser = {"xla_backend_optimization_level": 2}
    assert lowered.compile(with_optimiser).memory_analysis().temp_size_in_bytes <= most * 8 * 4096**2


def at_speed(model, speed):
    return jax.tree.map(lambda M: M * speed if M is model.A else M, model)


@pytest.mark.parametrize(("measure", "power"), [(tl.cost, 2), (tl.h2_error, 1)])
def test_a_reduced_model_that_cannot_be_measured_spoils_no_other(measure, power):
    sound = [at_speed(ROM, speed) for speed in (1, 0.1, 30)]
    bad = [at_speed(ROM, speed) for speed in (-1, math.nan, 1e30, 1e-30)]
    program = jax.jit(jax.vmap(measure, (None, 0, None)))
    found = program(FOM, stacked(*sound, *bad), math.inf)
    assert_close(
        found[:3], np.array([error_and_norm(FOM, rom, math.inf)[0] ** power for rom in sound]), 1e-10
    )
    assert np.isposinf(found[3:]).all()


def test_different_full_models_each_keep_their_own_time_scale():
    speeds = np.array([1e-12, 1, 1e12])
    foms, roms = (stacked(*(at_speed(model, speed) for speed in speeds)) for model in (FOM, ROM))
    found = jax.jit(jax.vmap(tl.cost, (0, 0, None)))(foms, roms, math.inf)
    np.testing.assert_allclose(found, error_and_norm(FOM, ROM, math.inf)[0] ** 2 / speeds, rtol=1e-11)


@pytest.mark.slow
def test_a_large_model_has_the_errors_and_gradients_of_ordinary_calls():
    rng = np.random.default_rng(0)
    fom, roms = random_model(rng, STATES, 2, 2), [random_model(rng, 4, 2, 2) for _ in range(2)]
    squares = tl.cost, lambda *arguments: tl.h2_error(*arguments) ** 2
    for square in squares:
        program = jax.jit(jax.vmap(jax.value_and_grad(square, 1), (None, 0, None)))
        for horizon in 0.5, 1e5:  # the second needs several blocks of doublings
            found = jax.device_get(program(fom, stacked(*roms), horizon))
            expected = tl.h2_error(fom, roms[1], horizon) ** 2, tl.wilson_gradients(fom, roms[1], horizon)
            assert_close(member(found, 1), expected, 1e-10)


@pytest.mark.parametrize("method", [tl.tl_bt, tl.tl_irka])
@pytest.mark.slow
def test_an_svd_that_does_not_converge_fails_its_case(method, monkeypatch):
    def failing_at_high_rank(M):
        """JAX turns a failure into NaN."""
        factors = svd(M)
        has_failed = factors[1][3] > 1e-9 * factors[1][0]
        return tuple(jnp.where(has_failed, jnp.nan, factor) for factor in factors)

    svd, A = linalg._library_svd, -np.diag([1.0, 3, 9, 27, 81, 243, 729])  # no other test has this order
    monkeypatch.setattr(linalg, "_library_svd", failing_at_high_rank)
    results = jax.jit(jax.vmap(lambda B: method(tl.LTI(A, B, B), 2, 1.0)))(np.tri(7)[[2, 6]])
    assert results.converged[0] and results.status[1] == tl.Status.FAILED
    assert np.isnan(results.error[1]) and np.isnan(results.rom.A[1]).all()
