"""One model in other units, orderings, cascades and companion forms gives the same, right, answers.

Where the matrices are too sensitive for that, the user is told. The references are SciPy's `sosfilt`, closed
forms and mpmath, none of which shares a change of basis with the library.
"""

import functools
import math
import warnings

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.filters import biquads, filtered, polynomials, zeros_and_poles
from tests.oracles import markov, random_model, relative_error
from tlmor_jax.compression.krylov.pencil import Pencil
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.plot.frequency_grid import frequency_response

pytestmark = pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")

STEPS = 1000
SAMPLES = np.arange(STEPS + 1)
seeds = st.integers(0, 2**32)


def assert_near(actual, expected, tol):
    assert np.linalg.norm(np.ravel(actual) - np.ravel(expected)) <= tol * np.linalg.norm(expected)


def in_other_units(model, seed, decades, rate=1.0):
    """`model` with its states shuffled and rescaled, its equations too if it has an E, and time sped up."""
    rng, n = np.random.default_rng(seed), model.order
    order, (units, weights) = rng.permutation(n), 10 ** rng.uniform(-decades, decades, (2, n))
    weights = 1 / units if model.E is None else weights

    def changed(M):
        M = scipy.sparse.diags_array(weights) @ scipy.sparse.csr_array(M) @ scipy.sparse.diags_array(units)
        M = scipy.sparse.csr_array(M)[order][:, order]
        return M if n > 512 else M.toarray()

    B, C = (rate * weights[:, None] * model.B)[order], (model.C * units)[:, order]
    E = None if model.E is None else changed(model.E)
    return tl.LTI(rate * changed(model.A), B, C, model.D, E, dt=model.dt)


# Digital filters


@pytest.mark.parametrize("form", [zeros_and_poles, biquads])
@pytest.mark.parametrize("design", [(10, 0.01), (12, 0.02)])
def test_a_narrow_filter_is_simulated_measured_and_reduced(form, design):
    fom, h, u = form(*design), filtered(*design, SAMPLES == 0)[1:], np.cos(SAMPLES**2 / 9e3)
    assert_near(tl.step(fom, SAMPLES), filtered(*design, 1 + 0 * u), 1e-10)
    assert_near(tl.simulate(fom, SAMPLES, u), filtered(*design, u), 1e-10)
    assert_near(tl.h2_norm(fom, STEPS), np.linalg.norm(h), 1e-10)
    assert_near(tl.h2_norm(fom, math.inf), np.linalg.norm(filtered(*design, np.arange(20_000) == 0)), 1e-10)
    result = tl.reduce(fom, 6, horizon=STEPS, effort=0.2)
    error = np.linalg.norm(markov(result.rom, STEPS).ravel() - h) / np.linalg.norm(h)
    assert result.trusted and result.relative_error == pytest.approx(error, rel=1e-6)
    assert result.lower_bound < error < 0.2


def test_a_whole_filter_is_exact_and_stable():
    result = tl.tl_bt(zeros_and_poles(12, 0.02), 12, STEPS)
    assert (result.status, result.stable) == (tl.Status.EXACT, True)
    assert_near(markov(result.rom, STEPS), filtered(12, 0.02, SAMPLES == 0)[1:], 1e-9)


@given(order=st.integers(2, 14), cutoff=st.floats(0.005, 0.6), seed=seeds, decades=st.floats(0, 15))
def test_any_cascade_in_any_units_agrees_with_sosfilt(order, cutoff, seed, decades):
    fom = in_other_units(tl.as_lti(zeros_and_poles(order, cutoff)), seed, decades)
    assert_near(tl.impulse(fom, SAMPLES), filtered(order, cutoff, SAMPLES == 0), 1e-9)
    assert_near(tl.step(fom, SAMPLES), filtered(order, cutoff, np.ones(STEPS + 1)), 1e-9)


def exact_markov(model, steps):
    """C Aᵏ B by plain recursion in 60 digits."""
    with mpmath.workdps(60):
        A, x, C = (np.vectorize(mpmath.mpf)(M) for M in (model.A, model.B, model.C))
        return np.array([float((C @ (x := A @ x if k else x)).item()) for k in range(steps)])


@given(order=st.integers(2, 10), cutoff=st.floats(0.01, 0.9))
def test_any_companion_form_is_right_or_draws_a_warning(order, cutoff):
    fom = tl.as_lti(polynomials(order, cutoff))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tl.ConvergenceWarning)
        h = tl.impulse(fom, SAMPLES[1:301])
    if caught:
        assert "sensitive to rounding" in str(caught[0].message)
        assert np.linalg.cond(np.linalg.eig(fom.A)[1]) > 1e6  # so it is no false alarm
    else:
        assert_near(h, exact_markov(fom, 300), 1e-6)


def test_a_schur_form_keeps_the_digits_of_a_companion_form():
    fom = tl.as_lti(
        polynomials(7, 0.05)
    )  # squaring its matrix loses most digits, and a plain Schur form half
    assert_near(tl.impulse(fom, SAMPLES[1:301]), exact_markov(fom, 300), 1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda fom: tl.h2_norm(fom, STEPS),
        lambda fom: tl.impulse(fom, SAMPLES),
        lambda fom: tl.step(fom, SAMPLES),
        lambda fom: tl.simulate(fom, SAMPLES, np.cos(SAMPLES)),
        lambda fom: tl.cost(fom, tl.LTI(0.5, 1, 1, fom.D, dt=1), STEPS),
        lambda fom: tl.h2_error(fom, tl.as_lti(zeros_and_poles(9, 0.02)), STEPS, match="step"),
        lambda fom: tl.lift(fom, tl.LTI(0.5, 1, 1, dt=1), STEPS),
    ],
)
def test_every_function_warns_of_polynomials_that_rounding_decides(call):
    with pytest.warns(tl.ConvergenceWarning, match="sensitive to rounding.*zeros and poles") as caught:
        call(tl.as_lti(polynomials(9, 0.02)))
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_no_method_trusts_its_error_on_them(x64):
    fom = tl.as_lti(polynomials(9, 0.02))
    with pytest.warns(tl.ConvergenceWarning, match="sensitive to rounding"):
        plain = tl.reduce(fom, 8, horizon=STEPS, effort=0.1)
    assert plain.relative_error >= plain.compression_error > 1e-5
    on_host = jax.jit(lambda fom: tl.reduce(fom, 8, horizon=STEPS, effort=0.1))(fom)
    truncate = jax.jit(lambda fom: tl.tl_bt(fom, 8, STEPS))
    for result in plain, on_host, truncate(fom):
        assert not (result.converged or result.trusted)
    good = truncate(in_other_units(tl.as_lti(zeros_and_poles(9, 0.02)), 0, 8))
    assert good.converged and good.trusted and good.compression_error < 1e-9


@pytest.mark.parametrize("design", [(3, [0.2, 0.22]), (4, [0.2, 0.22]), (2, [0.01, 0.011])])
def test_a_companion_form_among_many_harmless_states(design):
    band, poles = tl.as_lti(scipy.signal.dlti(*scipy.signal.butter(*design, "band"))), np.linspace(0, 0.9, 80)
    fom = tl.LTI(
        scipy.linalg.block_diag(band.A, np.diag(poles)),
        np.r_[band.B[:, 0], 1e-3 + 0 * poles],
        np.r_[band.C[0], 1 + 0 * poles],
        dt=1,
    )
    expected = exact_markov(band, 600) + 1e-3 * (poles ** np.arange(600)[:, None]).sum(1)
    assert_near(tl.impulse(fom, SAMPLES[1:601]), expected, 1e-11)


# Continuous time


def butterworth_step(order, cutoff, t):
    """From the partial fractions of the filter, in 60 digits."""
    with mpmath.workdps(60):
        poles = [mpmath.expjpi(mpmath.mpf(2 * k + order + 1) / (2 * order)) for k in range(order)]
        residues = [1 / (p * mpmath.fprod(p - q for q in poles if q != p)) for p in poles]
        terms = list(zip(poles, residues, strict=True))
        return np.array([float(1 + sum(r * mpmath.exp(p * cutoff * x) for p, r in terms).real) for x in t])


@pytest.mark.parametrize("output", ["zpk", "ba"])
@pytest.mark.parametrize("cutoff", [1e-3, 1.0, 1e9])
def test_an_analog_filter_at_any_frequency(output, cutoff):
    numbers = scipy.signal.butter(12, cutoff, analog=True, output=output)
    fom, t = scipy.signal.lti(*numbers), np.linspace(0, 50 / cutoff, 26)
    assert_near(tl.step(fom, t), butterworth_step(12, cutoff, t), 1e-10)
    assert_near(tl.h2_norm(fom, math.inf) ** 2, cutoff / (24 * math.sin(math.pi / 24)), 1e-10)


@functools.cache
def rod(order, with_mass):
    """A heat rod by differences or by finite elements, with its poles and residues in closed form."""
    angles, stencil = (
        np.arange(1, order + 1) * np.pi / (order + 1),
        {"offsets": [-1, 0, 1], "shape": (order,) * 2},
    )
    A, E = (scipy.sparse.diags_array(row, **stencil) for row in ([1.0, -2, 1], [1 / 6, 4 / 6, 1 / 6]))
    heated, seen, rate = order // 3, order // 2, (order + 1.0) ** 2
    masses = (2 + np.cos(angles)) / 3 if with_mass else 1
    residues = 2 / (order + 1) * np.sin(heated * angles) * np.sin(seen * angles) / masses
    model = tl.LTI(rate * A, np.eye(order)[heated - 1], np.eye(order)[seen - 1], E=E if with_mass else None)
    return model, -4 * rate * np.sin(angles / 2) ** 2 / masses, residues


def assert_rod(order, with_mass, seed, decades, rate):
    (model, poles, residues), t = rod(order, with_mass), np.linspace(0, 0.3, 16)
    fom, sums = in_other_units(model, seed, decades, rate), np.add.outer(poles, poles)
    assert_near(tl.step(fom, t / rate), np.expm1(np.outer(t, poles)) @ (residues / poles), 1e-8)
    for horizon in 0.3, math.inf:
        square = rate * residues @ (np.expm1(sums * horizon) / sums) @ residues
        assert_near(tl.h2_norm(fom, horizon / rate), math.sqrt(square), 1e-8)


@given(with_mass=st.booleans(), seed=seeds, decades=st.floats(0, 20), speed=st.floats(-12, 12))
def test_a_rod_in_any_units_of_its_states_and_of_time(with_mass, seed, decades, speed):
    assert_rod(60, with_mass, seed, decades, 10**speed)


@pytest.mark.parametrize("with_mass", [False, True])
def test_a_rod_that_is_large_enough_to_be_compressed(with_mass):
    assert_rod(600, with_mass, 0, 10, 1e-6)


@given(seed=seeds, decades=st.floats(0, 20), speed=st.floats(-12, 12))
def test_the_methods_find_the_same_model_in_any_units(seed, decades, speed):
    model, rate = random_model(np.random.default_rng(3), 9, 2, 2), 10**speed
    fom, start = in_other_units(model, seed, decades, rate), tl.tl_bt(model, 4, 1)
    assert_near(tl.tl_bt(fom, 4, 1 / rate).relative_error, relative_error(model, start.rom, 1), 1e-8)
    best = tl.minimize(fom, in_other_units(start.rom, seed, decades, rate), 1 / rate)
    assert_near(best.relative_error, relative_error(model, tl.minimize(model, start.rom, 1).rom, 1), 1e-8)


def test_the_bode_plot_of_a_rod_in_other_units():
    (model, poles, residues), frequencies = rod(120, False), np.geomspace(0.1, 100, 20)
    values = frequency_response(in_other_units(model, 0, 15), frequencies)
    # A Schur form is used if it is within 1e-7 of direct solves at a few of the frequencies.
    assert_near(values, (1 / (1j * frequencies[:, None] - poles)) @ residues, 1e-6)


def test_a_long_cascade_has_died_out_only_when_its_last_state_has(x64):
    """With weak links, every entry of exp(At) is tiny long before h(t) = t²⁹ exp(−t) / 29! has peaked."""
    fom = tl.LTI(1e-4 * np.eye(30, k=-1) - np.eye(30), np.eye(30)[0], 1e116 * np.eye(30)[-1])
    for norm in tl.h2_norm, jax.jit(tl.h2_norm):
        assert_near(norm(fom, math.inf) ** 2, math.comb(58, 29) / 2**59, 1e-10)


# Stability, and a pole at 0


def lags(time_constants):
    return tl.as_lti(scipy.signal.lti([], -1 / time_constants, 1 / time_constants.prod()))


@pytest.mark.parametrize("decades", [0, 8])
def test_slow_lags_in_series_are_no_integrator(decades):
    fom = in_other_units(lags(1000.0 * np.arange(1, 8)), 0, decades)
    rom = tl.reduce(fom, 3, horizon=1e5, match="step", dc_gain=True, effort=0.2).rom
    assert_near(rom.D - rom.C @ np.linalg.solve(rom.A, rom.B), 1, 1e-10)


@given(seed=seeds, decades=st.floats(0, 15))
def test_an_insulated_rod_is_an_integrator_in_any_units(seed, decades):
    A = np.eye(20, k=1) + np.eye(20, k=-1)
    fom = in_other_units(tl.LTI(A - np.diag(A.sum(1)), np.eye(20)[0], np.eye(20)[-1]), seed, decades)
    with pytest.raises(ValueError, match="pole at s = 0"):
        tl.reduce(fom, 3, horizon=10, match="step", dc_gain=True)
    with pytest.raises(ValueError, match="unstable"):
        tl.h2_norm(fom, math.inf)


# A fault in any way to the response is found


def test_a_wrong_finite_part_is_found_out(monkeypatch):
    fom = tl.examples.circuit(5)
    monkeypatch.setattr("tlmor_jax.compression.response_of.dense_form", lambda m: dense_form(m).times(1.001))
    with pytest.warns(tl.ConvergenceWarning, match="direct solves"):
        result = tl.tl_bt(fom, 4, 20)
    assert not result.trusted and 1e-3 <= result.compression_error < 1e-2


def test_a_wrong_krylov_model_is_found_out(monkeypatch):
    restored = Pencil.restored
    monkeypatch.setattr(Pencil, "restored", lambda pencil, model: restored(pencil, model).times(1.001))
    with pytest.warns(tl.ConvergenceWarning, match="uncertain"):
        result = tl.tl_bt(tl.examples.heat_2d(25), 4, 1)
    assert not result.trusted and 1e-3 <= result.compression_error < 1e-2


def test_a_wrong_phase_of_a_resonance_is_found_out(monkeypatch):
    """Each squaring is off by 1e-8, which shifts the phases and leaves the norm nearly as it is."""
    A = scipy.sparse.block_diag([[[-0.1, w], [-w, -0.1]] for w in np.linspace(3e4, 9e4, 20)])
    monkeypatch.setattr("tlmor_jax.kernel.time_base.double", lambda F: 2 * F + F @ F * (1 + 1e-8))
    with pytest.warns(tl.ConvergenceWarning, match="direct solves"):
        tl.h2_norm(tl.LTI(A, np.ones(40), np.ones(40)), 1)
