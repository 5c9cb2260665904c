"""Under `jit` and `vmap` the methods give what ordinary calls do, and fail in the open."""

import math
import pickle

import jax
import numpy as np
import optax
import pytest

import tlmor_jax as tl
from tests.oracles import random_model, relative_error, sampled, summed_error

FOM = random_model(np.random.default_rng(0), 12, inputs=2, outputs=3)
OTHER = random_model(np.random.default_rng(3), 12, inputs=2, outputs=3)
START = random_model(np.random.default_rng(1), 6, inputs=2, outputs=3)
ADAM = optax.adam(0.01)
WHOLE = {
    "tl_bt": lambda fom, start, T: tl.tl_bt(fom, 6, T),
    "tl_irka": lambda fom, start, T: tl.tl_irka(fom, 6, T, init=start),
    "optax": lambda fom, start, T: tl.minimize(fom, start, T, ADAM, 30),
}


def stacked(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree, k):
    return jax.tree.map(lambda leaf: leaf[k], tree)


@pytest.mark.parametrize(
    ("method", "error"),
    [(lambda f, T: tl.tl_irka(f, 5, T), 1.3897e-3), (lambda f, T: tl.reduce(f, 5, horizon=T), 2.3061e-4)],
)
@pytest.mark.slow
def test_jit_on_heat_reads_like_an_ordinary_result(heat, method, error):
    result = jax.jit(method)(heat, 1.0)
    assert result.relative_error == pytest.approx(error, rel=5e-5)
    assert relative_error(heat, result.rom, 1) == pytest.approx(error, rel=5e-5)
    assert (result.converged, result.stable, type(result.status)) == (True, False, tl.Status)
    assert f"relative error  {error:.4e}" in str(result)


@pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")
@pytest.mark.parametrize("name", WHOLE)
@pytest.mark.slow
def test_vmap_agrees_with_a_loop_and_lowers_for_cuda(name):
    unstable = tl.LTI(-FOM.A, FOM.B, FOM.C)
    cases = [(FOM, START, 0.7), (OTHER, START, 2.0), (FOM, START, math.inf)]
    bad = [(FOM, START, -1.0), (unstable, START, math.inf), (unstable, START, 1e4)]
    arguments = stacked(*cases, *bad)
    traced = jax.jit(jax.vmap(WHOLE[name])).trace(*arguments)
    results = traced.lower().compile()(*arguments)
    for k, case in enumerate(cases):
        found, expected = member(results, k), WHOLE[name](*case)
        assert (found.status, found.stable) == (expected.status, expected.stable)
        assert found.error == pytest.approx(
            relative_error(case[0], found.rom, case[2]) * tl.h2_norm(*case[::2])
        )
        if (name, case[2]) != ("optax", math.inf):  # its steps depend on the finite horizon that stands in
            assert found.error == pytest.approx(expected.error, rel=1e-7)
    assert not results.converged[3:].any()
    assert np.isnan(results.error[3:]).all() and np.isnan(results.rom.A[3:]).all()

    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert not any(word in text for word in ("callback", "cuhybrid_", "lapack"))


def test_vmap_of_newtons_method_agrees_with_a_loop(caplog):
    def method(start, horizon):
        return tl.minimize(FOM, start, horizon)

    starts = tl.tl_bt(FOM, 6, 1).rom, tl.tl_irka(FOM, 6, 2).rom, START
    results = jax.jit(jax.vmap(method))(stacked(*map(without_D, starts)), np.array([1.0, 2.0, -1.0]))
    assert results.error[:2] == pytest.approx([method(starts[0], 1).error, method(starts[1], 2).error])
    assert results.status[2] == tl.Status.FAILED and np.isnan(results.error[2])
    assert "horizon must be positive" in caplog.text


def without_D(model):
    return tl.LTI(model.A, model.B, model.C)


def test_a_traced_rom_has_exactly_the_order_asked_for():
    fom = tl.LTI(np.diag([-1.0, -2, -3]), [1, 0, 0], [1, 1, 1])
    result = jax.jit(lambda T: tl.reduce(fom, 3, horizon=T))(1.0)
    assert (result.rom.order, result.status, result.stable) == (3, tl.Status.EXACT, True)
    assert relative_error(fom, result.rom, 1) < 1e-12


def test_a_method_on_constants_inside_jit():
    expected = tl.minimize(FOM, START, 1).error
    assert float(jax.jit(lambda x: x * tl.minimize(FOM, START, 1).error)(2.0)) == pytest.approx(2 * expected)


@pytest.mark.slow
def test_a_compressed_model_keeps_its_error_and_its_horizon(heat):
    small = tl.compress(heat, 1, tol=1e-2)
    method = jax.jit(lambda T: tl.tl_bt(small, 3, T))
    result = pickle.loads(pickle.dumps(method(1.0)))
    assert (result.status, result.trusted) == (tl.Status.COMPRESSION_FAILED, False)
    assert result.compression_error == pytest.approx(small.error)
    assert method(2.0).status == tl.Status.FAILED


@pytest.mark.slow
def test_discrete_time():
    fom = sampled(FOM, 0.05)
    results = jax.jit(jax.vmap(lambda T: tl.tl_irka(fom, 6, T)))(np.array([0.65, 1.6]))
    for k, steps in enumerate([13, 32]):
        found = member(results, k)
        assert (found.rom.dt, found.converged) == (0.05, True)
        assert found.error == pytest.approx(summed_error(fom, found.rom, steps), rel=1e-9)
        assert found.error == pytest.approx(tl.tl_irka(fom, 6, steps * 0.05).error, rel=1e-6)


def test_a_batch_of_costs_with_mass_matrices_does_not_deadlock():
    rng = np.random.default_rng(0)
    foms, roms = ([random_model(rng, n) for _ in range(32)] for n in (48, 40))
    with_mass = (
        stacked(*(tl.LTI(2 * m.A, 2 * m.B, m.C, E=2 * np.eye(m.order)) for m in ms)) for ms in (foms, roms)
    )
    found = jax.jit(jax.vmap(lambda fom, rom: tl.cost(fom, rom, 1.0)))(*with_mass)
    assert float(found[7]) == pytest.approx(tl.h2_error(foms[7], roms[7], 1) ** 2)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda T: tl.reduce(FOM, horizon=T, tol=0.1), "tol chooses the order"),
        (lambda T: tl.tl_bt(FOM, T.astype(int), 1), "order is being traced"),
        (lambda T: tl.batch(tl.tl_bt, fom=FOM, order=[1, 2], horizon=T), "use jax.vmap"),
        (lambda T: tl.tl_bt(tl.examples.heat_2d(30), 2, T), "Pass compress"),
        (lambda T: tl.tl_bt(tl.LTI(-np.eye(2) * T, [1, 1], [1, 1], E=np.diag([1, 0])), 1, 1), "singular E"),
        (lambda T: tl.reduce(tl.examples.circuit(3), 2, horizon=T, match="step", dc_gain=True), "improper"),
    ],
)
def test_what_cannot_be_traced_says_so(function, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(function, 1.0)
