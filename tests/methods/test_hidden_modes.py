"""A mode that no input reaches, or no output sees, changes no answer: not if it grows, nor at a pole at 0."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.oracles import random_model, relative_error, sampled, step_error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
THREE = tl.LTI(np.diag([-1.0, -2, -5]), np.ones(3), np.ones(3))


def with_hidden(model, block, is_reached, rng):
    """`model` and further states that it drives, or that drive it, all in a random order."""
    n, k = model.order, len(block)
    A = scipy.linalg.block_diag(model.A, block)
    A[n:, :n], A[:n, n:] = is_reached * rng.normal(size=(k, n)), (not is_reached) * rng.normal(size=(n, k))
    B = np.r_[model.B, np.full((k, model.inputs), 1.0 * is_reached)]
    C = np.c_[model.C, np.full((model.outputs, k), 1.0 - is_reached)]
    order = rng.permutation(n + k)
    return tl.LTI(A[order][:, order], B[order], C[:, order], dt=model.dt)


@pytest.mark.parametrize("is_reached", [False, True])
def test_reduce_gives_the_answer_of_the_other_modes(is_reached, capfd):
    fom = with_hidden(THREE, [[50]], is_reached, np.random.default_rng(0))
    result, expected = (tl.reduce(model, 2, horizon=12, effort=0.1) for model in (fom, THREE))
    assert result.converged and result.relative_error == pytest.approx(expected.relative_error, rel=1e-9)
    assert result.relative_error == pytest.approx(relative_error(THREE, result.rom, 12), rel=1e-9)
    assert capfd.readouterr() == ("", "")


@given(st.integers(0, 1000), st.floats(0, 4), st.booleans(), st.booleans())
def test_no_function_sees_hidden_growth(seed, exponent, is_reached, discrete):
    rng, rate, t = np.random.default_rng(seed), 10**exponent, np.array([0, 1, 12.0])
    model = random_model(rng, 5, inputs=2)
    model = sampled(model, 0.125) if discrete else model
    fom = with_hidden(model, [[rate, 3], [-3, rate]], is_reached, rng)
    for horizon in 12, math.inf:
        assert tl.h2_norm(fom, horizon) == pytest.approx(tl.h2_norm(model, horizon), rel=1e-11)
        assert tl.tl_bt(fom, 2, horizon).error == pytest.approx(tl.tl_bt(model, 2, horizon).error, rel=1e-8)
    assert tl.h2_error(model, fom, 12, relative=True) < 1e-11
    np.testing.assert_allclose(tl.step(fom, t), tl.step(model, t), rtol=1e-10)


def test_hidden_growth_with_no_diagonal():
    model = sampled(THREE, 0.1)
    fom = with_hidden(model, 1e3 * np.roll(np.eye(3), 1, 0), True, np.random.default_rng(0))
    assert tl.tl_bt(fom, 2, 7).error == pytest.approx(tl.tl_bt(model, 2, 7).error, rel=1e-9)


@pytest.mark.parametrize("is_reached", [False, True])
def test_hidden_growth_in_a_large_model(is_reached, monkeypatch):
    rng, frequencies = np.random.default_rng(0), np.linspace(20, 3000, 300)
    modes = scipy.linalg.block_diag(*([[-0.01, w], [-w, -0.01]] for w in frequencies))
    monkeypatch.setattr("tlmor_jax.compression.refinable.DIRECT_ORDER", 512)
    for A in modes, rng.normal(size=(600, 600)) / 50 - np.eye(600):  # a sum of modes, and a Krylov space
        model = tl.LTI(A, *rng.normal(size=(2, 600)))
        fom = tl.LTI(
            scipy.linalg.block_diag(A, 50) + np.eye(601, k=600 * (1 - 2 * is_reached)),
            np.r_[model.B[:, 0], is_reached],
            np.r_[model.C[0], not is_reached],
        )
        assert tl.h2_norm(fom, 12) == pytest.approx(tl.h2_norm(model, 12), rel=1e-8)


def test_traced_functions_see_no_hidden_growth(x64):
    def measures(fom):
        return tl.h2_norm(fom, 12), tl.step(fom, np.array([12.0])).sum()

    for is_reached in False, True:
        fom = with_hidden(THREE, [[500]], is_reached, np.random.default_rng(0))
        assert jax.jit(measures)(fom) == pytest.approx(measures(THREE), rel=1e-12)


def test_a_harmless_hidden_mode_keeps_its_derivative(x64):
    rom = tl.LTI(np.diag([1.0, -1e3, -2]) + 1e3 * np.eye(3, k=1) * [0, 0, 1], [0, 1, 1], [1, 1, 1])
    gradient = jax.grad(lambda rom: tl.cost(THREE, rom, 2))(rom).B
    assert abs(gradient[0, 0]) > 1
    np.testing.assert_allclose(gradient, tl.wilson_gradients(THREE, rom, 2).B, rtol=1e-9)


@pytest.mark.parametrize("pole", [3, 5, 50])
def test_growth_that_only_a_cancellation_hides_is_never_trusted(pole):
    fom = tl.LTI([[0, 1], [pole, pole - 1]], [0, 1], [-pole, 1])  # (s − pole) / ((s − pole)(s + 1))
    for model in fom, tl.LTI(fom.A.T, fom.C.T, fom.B.T):
        with pytest.warns(tl.ConvergenceWarning, match="growing mode|sensitive to rounding"):
            tl.h2_norm(model, 12)
        with pytest.warns(tl.ConvergenceWarning):
            assert not tl.tl_bt(model, 1, 12).converged


def rod(n):
    """The conduction matrix of an insulated rod, and the states at its two ends."""
    links = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    return -0.37 * n**2 * (links.T @ links), *np.eye(n)[[0, -1]]


def free_chain(n):
    """Unit masses joined by springs of 1.3 and by dampers, with the force and the position at both ends."""
    K = rod(n)[0].toarray() * 1.3 / (0.37 * n**2)
    return np.block([[0 * K, np.eye(n)], [K, K / 10]]), *np.eye(2 * n)[[n, -1, 0, n - 1]]


def hidden_integrators():
    """Models with a pole at 0, with their horizons and DC gains. A flow q through a link drops q / k."""
    for n in 12, 600:
        A, left, right = rod(n)
        gain = (n - 1) / 2 / (0.37 * n**2)
        yield f"heat through {n}", (tl.LTI(A, left - right, left), 1, gain)
        yield f"difference over {n}", (tl.LTI(A, left, left - right), 1, gain)
    A, push, pull, first, last = free_chain(6)
    yield "strain", (tl.LTI(A, push, first - last), 30, 2.5 / 1.3)
    yield "squeeze", (tl.LTI(A, push - pull, first), 30, 2.5 / 1.3)
    poles, B, C = np.diag([0, 0, -1, -2, -5.0]), [1, 0, 1, 1, 1], [0, 1, 1, 1, 1]
    yield "one of each", (tl.LTI(poles, B, C, D=1), 5, 2.7)
    yield "singular E", (tl.LTI(poles, B, C, E=np.diag([2, 3, 2, 2, 0])), 5, 1.7)
    yield "beside a slow pole", (tl.LTI(poles - np.diag([0, 1e-7, 0, 0, 0]), [1, 1e-7, 1, 1, 1], C), 5, 2.7)


HIDDEN_INTEGRATORS = dict(hidden_integrators())


@pytest.mark.parametrize("name", HIDDEN_INTEGRATORS)
def test_the_dc_gain_is_kept_beside_a_hidden_pole_at_0(name):
    fom, horizon, gain = HIDDEN_INTEGRATORS[name]
    result = tl.reduce(fom, 2, horizon=horizon, match="step", dc_gain=True, effort=0.1)
    A, B, C, D = tl.to_tuple(result.rom)
    assert (D - C @ np.linalg.solve(A, B)).item() == pytest.approx(gain, rel=1e-10, abs=1e-10)
    if fom.order < 100 and fom.E is None:
        assert result.relative_error == pytest.approx(
            step_error(fom, result.rom, horizon), rel=1e-6, abs=1e-9
        )


def test_the_dc_gain_is_kept_beside_a_hidden_pole_at_1():
    fom = tl.LTI(np.diag([1, 0.5, 0.75]), [1, 1, 1], [0, 1, 1], dt=1)
    rom = tl.reduce(fom, 2, horizon=20, match="step", dc_gain=True).rom
    assert (rom.D + rom.C @ np.linalg.solve(np.eye(2) - rom.A, rom.B)).item() == pytest.approx(6, rel=1e-12)


def test_a_pole_at_0_that_shows_at_all_is_refused():
    (A, left, right), (chain, push, _, first, _) = rod(600), free_chain(6)
    weak = tl.LTI(np.diag([0, -1]), [1e-12, 1], [1, 1])
    for fom in (
        tl.LTI(A, left - 0.999999 * right, left),
        tl.LTI(chain, push, first),
        tl.LTI(chain, push, push),
        weak,
    ):
        with pytest.raises(ValueError, match="no finite DC gain"):
            tl.reduce(fom, 1, horizon=1, match="step", dc_gain=True)
