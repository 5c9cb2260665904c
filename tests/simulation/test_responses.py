import math
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose

import tlmor_jax as tl

EVEN = np.linspace(0, 2, 41)
UNEVEN = np.r_[0, 1e-13, 3e-9, 1e-4, np.sort(np.random.default_rng(0).uniform(0.01, 2, 30))]
GRIDS = pytest.mark.parametrize("t", [EVEN, UNEVEN], ids=["even", "uneven"])

FAST = 1e12
CLOSED_FORMS = {  # the model, and its responses to an impulse, a step and the ramp u = t
    "stiff": (
        tl.LTI(np.diag([-1, -FAST]), [1, 1], [1, 1]),
        lambda t: np.exp(-t) + np.exp(-FAST * t),
        lambda t: -np.expm1(-t) - np.expm1(-FAST * t) / FAST,
        lambda t: t + np.expm1(-t) + t / FAST + np.expm1(-FAST * t) / FAST**2,
    ),
    "unstable": (
        tl.LTI(20, 1, 1),
        lambda t: np.exp(20 * t),
        lambda t: np.expm1(20 * t) / 20,
        lambda t: np.expm1(20 * t) / 400 - t / 20,
    ),
    "defective": (
        tl.LTI([[-1, 1], [0, -1]], [0, 1], [1, 0]),
        lambda t: t * np.exp(-t),
        lambda t: 1 - (1 + t) * np.exp(-t),
        lambda t: t - 2 + (2 + t) * np.exp(-t),
    ),
    "integrators": (
        tl.LTI(np.eye(3, k=1), [0, 0, 1], [1, 0, 0]),
        lambda t: t**2 / 2,
        lambda t: t**3 / 6,
        lambda t: t**4 / 24,
    ),
    "undamped, badly scaled": (
        tl.LTI([[0, 9e8], [-1e-6, 0]], [0, 1e-7], [1, 0]),
        lambda t: 3 * np.sin(30 * t),
        lambda t: (1 - np.cos(30 * t)) / 10,
        lambda t: t / 10 - np.sin(30 * t) / 300,
    ),
    "with D and E": (
        tl.LTI(-2, 2, 3, D=5, E=2),
        lambda t: 3 * np.exp(-t),
        lambda t: 5 - 3 * np.expm1(-t),
        lambda t: 8 * t + 3 * np.expm1(-t),
    ),
}


def assert_close(actual, expected, tol=1e-12):
    assert actual.shape == expected.shape
    assert_allclose(actual, expected, rtol=tol, atol=tol * min(abs(expected).max(), 1))


def random_matrices(outputs, inputs):
    rng = np.random.default_rng(1)
    return [rng.standard_normal(shape) for shape in [(6, 6), (6, inputs), (outputs, 6), (outputs, inputs)]]


@GRIDS
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name, t):
    system, impulse, step, ramp = CLOSED_FORMS[name]
    assert_close(tl.impulse(system, t)[:, 0, 0], impulse(t))
    assert_close(tl.step(system, t)[:, 0, 0], step(t))
    assert_close(tl.simulate(system, t, np.ones_like(t))[:, 0], step(t))
    assert_close(tl.simulate(system, t, lambda time: time)[:, 0], ramp(t))


@pytest.mark.parametrize("ports", [(2, 3), (3, 2)])
def test_agrees_with_scipy_for_many_inputs_and_a_mass_matrix(ports):
    A, B, C, D = random_matrices(*ports)
    E = np.eye(6) + np.eye(6, k=1) / 2
    system = tl.LTI(E @ A, E @ B, C, D, E)
    flows = np.array([scipy.linalg.expm(A * t) for t in UNEVEN])
    assert_close(tl.impulse(system, UNEVEN), C @ flows @ B)
    assert_close(tl.step(system, UNEVEN), C @ np.linalg.solve(A, flows - np.eye(6)) @ B + D)
    u = np.random.default_rng(2).standard_normal((len(EVEN), ports[1]))
    assert_close(tl.simulate(system, EVEN, u), scipy.signal.lsim((A, B, C, D), u, EVEN)[1])


def test_an_uneven_grid_agrees_with_scipy_on_an_even_one_that_holds_it():
    system, rng = tuple(random_matrices(2, 1)), np.random.default_rng(3)
    fine, kept = np.linspace(0, 2, 301), np.r_[0, np.sort(rng.choice(np.arange(1, 301), 20, replace=False))]
    u = rng.standard_normal(len(kept))
    expected = scipy.signal.lsim(system, np.interp(fine, fine[kept], u), fine)[1][kept]
    assert_close(tl.simulate(system, fine[kept], u), expected)


@pytest.mark.parametrize(("rate", "gain"), [(1e9, 1e-12), (1e-9, 1e12)])
def test_units_do_not_matter(rate, gain):
    A, B, C, _ = random_matrices(1, 1)
    scaled, u = (rate * A, rate * gain * B, C), np.cos(9 * UNEVEN)
    assert_close(tl.simulate(scaled, UNEVEN / rate, u) / gain, tl.simulate((A, B, C), UNEVEN, u))
    assert_close(tl.step(scaled, UNEVEN / rate) / gain, tl.step((A, B, C), UNEVEN))


def test_on_a_late_grid_only_simulate_starts_late():
    system, t = tl.LTI(-1, 1, 1), np.array([1, 1.5, 3])
    assert_close(tl.impulse(system, t).ravel(), np.exp(-t))
    assert_close(tl.step(system, t).ravel(), 1 - np.exp(-t))
    assert_close(tl.simulate(system, t, [1, 1, 1]).ravel(), 1 - np.exp(1 - t))


def test_a_single_time():
    system = tl.LTI(1e6, 2, 3, D=7)
    assert tl.impulse(system, [0]).tolist() == [[[6]]]
    assert tl.step(system, [0]).tolist() == [[[7]]]
    assert tl.simulate(system, [4], [2]).tolist() == [[14]]


def test_a_long_grid_goes_in_batches(monkeypatch):
    monkeypatch.setattr("tlmor_jax.responses.sampling.BATCH_ENTRIES", 1)
    system, impulse, *_ = CLOSED_FORMS["defective"]
    assert_close(tl.impulse(system, UNEVEN).ravel(), impulse(UNEVEN))


def test_a_large_sparse_model_stays_sparse(no_stepping):
    n, t = 10_000, np.linspace(0, 1, 11)
    rates = np.linspace(1, 30, n)
    mass = scipy.sparse.diags_array(np.linspace(1, 2, n))
    system = tl.LTI(-mass * rates, mass.diagonal(), np.full(n, 1 / n), E=mass)
    decays = np.exp(-np.outer(t, rates))
    tracemalloc.start()
    try:
        assert_close(tl.impulse(system, t).ravel(), decays.mean(1), 1e-8)
        assert tracemalloc.get_traced_memory()[1] < 8 * n**2 / 2
    finally:
        tracemalloc.stop()
    assert_close(tl.impulse(system, [0]).ravel(), np.ones(1), 1e-8)
    assert_close(tl.step(system, t).ravel(), ((1 - decays) / rates).mean(1), 1e-9)
    assert_close(
        tl.simulate(system, t, t).ravel(), (t[:, None] / rates - (1 - decays) / rates**2).mean(1), 1e-9
    )


def test_a_compression_that_falls_short_warns(monkeypatch, no_stepping):
    monkeypatch.setattr("tlmor_jax.compression.krylov.basis.MAX_DIMENSION", 6)
    with pytest.warns(tl.ConvergenceWarning, match="system could not be compressed closely") as caught:
        tl.impulse(tl.examples.penzl(), EVEN)
    assert caught[0].filename == __file__


def test_a_compressed_model_serves_twice_its_horizon():
    fom = tl.examples.heat()
    small = tl.compress(fom, horizon=1)
    assert_close(tl.step(small, EVEN), tl.step(fom, EVEN), 1e-7)
    with pytest.raises(ValueError, match="compressed for the horizon 1 "):
        tl.step(small, [2.1])


@pytest.fixture(scope="module", params=["heat", "two inputs"])
def reduction(request):
    fom, T = (tl.examples.heat(), 1) if request.param == "heat" else (tl.examples.mass_spring(10), 8)
    return fom, tl.tl_bt(fom, 5, T), np.linspace(0, T, 2001)


def share_of_bound(fom, result, t, u):
    """max ‖y − ŷ‖ over error · ‖u‖, with the exact L² norm of the piecewise linear u."""
    gap = np.linalg.norm(tl.simulate(fom, t, u) - tl.simulate(result.rom, t, u), axis=1).max()
    energy = np.diff(t) @ (u[:-1] ** 2 + u[:-1] * u[1:] + u[1:] ** 2).sum(1) / 3
    return gap / (result.error * math.sqrt(energy))


def test_the_output_bound_holds(reduction):
    fom, result, t = reduction
    noise = np.random.default_rng(4).standard_normal((len(t), fom.inputs))
    for u in noise, noise.cumsum(0), np.ones_like(noise), np.sin(np.outer(t / t[-1], [25] * fom.inputs)):
        assert 0 < share_of_bound(fom, result, t, u) <= 1


def test_the_reversed_error_attains_the_output_bound(reduction):
    """Cauchy and Schwarz: u(s) = e(T − s)ᵀ v gives the most that any input can: for one output, all."""
    fom, result, t = reduction
    e = tl.impulse(fom, t) - tl.impulse(result.rom, t)
    energies, directions = np.linalg.eigh(np.trapezoid(e @ e.swapaxes(1, 2), t, axis=0))
    share = share_of_bound(fom, result, t, directions[:, -1] @ e[::-1])
    assert share < 1 + 1e-6  # the norm of u comes from the trapezoidal rule
    assert share == pytest.approx(math.sqrt(energies[-1] / energies.sum()), abs=1e-4)


@pytest.mark.parametrize(
    "function", [tl.impulse, tl.step, lambda system, t: tl.simulate(system, t, math.cos)]
)
@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([], "times must be a flat list"),
        (1.0, "times must be a flat list"),
        ([[0, 1]], "times must be a flat list"),
        (None, "times must hold real numbers"),
        ([-1, 0], "times must start at 0 or later"),
        ([0, 1, 1], r"times must increase, but times\[2\] = 1 follows 1"),
        ([0, math.inf], "times has NaN or Inf"),
        ([0, 1j], "times must hold real numbers"),
        ([0, 800], "past the range of float64 within times"),
        ([0, 1e5], "past the range of float64 within times"),
        (range(800), "past the range of float64 within times"),
    ],
)
def test_bad_times(function, times, message):
    with pytest.raises(ValueError, match=message):
        function(tl.LTI(1, 1, 1), times)


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (np.ones(3), r"u must give the shape \(times, inputs\) = \(3, 2\)"),
        (np.ones((2, 3)), "transposed"),
        (math.sin, "u must give the shape"),
        (lambda t: [t, math.nan], "u has NaN"),
        (lambda t: [t, 1j], "u must hold real numbers"),
        (lambda t: None, "u must hold real numbers"),
    ],
)
def test_bad_inputs(u, message):
    with pytest.raises(ValueError, match=message):
        tl.simulate(tl.LTI(-1, [[1, 1]], 1), [0, 1, 2], u)
