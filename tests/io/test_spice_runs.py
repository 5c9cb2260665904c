"""The circuits of `to_spice` in ngspice, against their models."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lti

import tlmor_jax as tl
from tests.io.circuits import CIRCUITS, circuit, plus_term_in_s, transfer
from tests.io.ngspice import frequency_response, measure, needs_ngspice, run, step_response
from tests.oracles import random_model
from tlmor_jax.io.spice import safe_name

pytestmark = needs_ngspice

PORTS = "signal", "impedance", "admittance"
SPRING = np.array([[1, -1], [-1, 1]])
MODELS = {
    "two ports": tl.LTI(*tl.to_tuple(random_model(np.random.default_rng(0), 5, 2, 2))[:3], [[1, 2], [0, -1]]),
    "chain": tl.LTI(np.diag([-0.5, -3, -40]), [1, 2, 3], [1, 2, 3], 0.5),
    "unstable": tl.LTI([[0.5, 2], [-2, 0]], [1, 0], [1, 1]),
    "defective": tl.as_lti(([1, 2], np.poly([-1] * 4))),
    "singular E": tl.LTI([[-1, 2, 0], [-2, -1, 1], [1, 0, -2]], [1, 0, 1], [1, 1, 1], E=np.diag([2, 0.5, 0])),
    "no states": tl.LTI(-1, [0, 0], [0, 0], [[0, -2], [0, 0]]),
    "integrator": tl.LTI(0, 1, 2),
    "floating network": tl.LTI(-SPRING, [1, 0], [1, 0], E=np.diag([1, 3])),
    "free masses": tl.second_order(np.eye(2), SPRING / 4, SPRING, [1, 0], [0, 1]),
}
WITH_ZERO_POLES = "integrator", "floating network", "free masses"


def assert_close(values, expected, tol):
    """At each frequency, relative to the largest entry there."""
    assert (abs(values - expected).max(axis=(1, 2)) <= tol * abs(expected).max(axis=(1, 2))).all()


@pytest.mark.parametrize("floating", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("ports", PORTS)
@pytest.mark.parametrize("case", MODELS)
def test_ac_analysis_gives_the_transfer_function(tmp_path, case, ports, floating):
    model = MODELS[case]
    text = tl.to_spice(model, ports=ports)
    s, values = frequency_response(tmp_path, text, model.D.shape, ports, (0.013, 13), floating)
    assert_close(values, transfer(model, s), 1e-8)  # SPICE rounds, and a pole at 0 has been moved


@pytest.mark.slow
@pytest.mark.parametrize("floating", [False, True])
@pytest.mark.parametrize("ports", PORTS)
@pytest.mark.parametrize("case", MODELS)
def test_a_transient_gives_the_step_response(tmp_path, case, ports, floating):
    model, uic = MODELS[case], floating and case in WITH_ZERO_POLES
    text = tl.to_spice(model, ports=ports)
    times, values = step_response(tmp_path, text, model.D.shape, ports, 3.0, floating, uic)
    expected = tl.step(model, times[::20])
    assert times[-1] > 2.99 and abs(values[::20] - expected).max() < 2e-4 * abs(expected).max()


@pytest.mark.parametrize("ports", PORTS)
@pytest.mark.parametrize(("tau", "gain"), [(1e-12, 1e-15), (1e6, 1e9)])
def test_a_transient_in_extreme_units(tmp_path, ports, tau, gain):
    text = tl.to_spice(
        tl.LTI(np.array([[-1, 5], [-5, -1]]) / tau, [1e20 / tau, 0], [1e-20 * gain, 0]), ports=ports
    )
    times, values = step_response(tmp_path, text, (1, 1), ports, 3 * tau)
    expected = (np.expm1((5j - 1) * times / tau) / (5j - 1)).real
    assert abs(values.ravel() / gain - expected).max() < 1e-4


@given(st.integers(0, 2**32), st.sampled_from(PORTS), st.integers(1, 6), st.integers(1, 3))
def test_badly_scaled_cascades(tmp_path_factory, seed, ports, order, inputs):
    rng = np.random.default_rng(seed)
    outputs = rng.integers(1, 4) if ports == "signal" else inputs
    rates, units = 10 ** rng.uniform([[-6], [-10]], [[12], [10]], (2, order))
    A = rates[:, None] * (np.tril(rng.normal(size=(order, order)), -1) - np.eye(order))
    B, C = rates[:, None] * rng.normal(size=(order, inputs)), rng.normal(size=(outputs, order))
    C *= 10 ** rng.uniform(-15, 9)
    text = tl.to_spice(tl.LTI(A * units / units[:, None], B / units[:, None], C * units), ports=ports)
    folder = tmp_path_factory.mktemp("cascade")
    s, values = frequency_response(folder, text, (outputs, inputs), ports, (1e-7, 1e13))
    assert_close(
        values, transfer(tl.LTI(A / rates[:, None], B / rates[:, None], C, E=np.diag(1 / rates)), s), 1e-8
    )


def test_a_chain_keeps_its_digits_beside_a_near_short_circuit(tmp_path):
    R, tau = np.array([1e-9, 1, 1e9, 1e-9]), np.array([0.1, 1, 1e9, 10])
    model = tl.LTI(np.diag(-1 / tau), 1 / tau, R)
    s, values = frequency_response(
        tmp_path, tl.to_spice(model, ports="impedance"), (1, 1), "impedance", (1e-10, 1e3)
    )
    assert_close(values, transfer(model, s), 1e-9)


def test_a_series_circuit_keeps_its_resistor_beside_a_capacitor_that_hardly_leaks(tmp_path):
    text = tl.to_spice(lti(np.polyadd(np.polymul([2, 3], [1, 1e-14]), [5]), [1, 1e-14]), ports="impedance")
    s, values = frequency_response(tmp_path, text, (1, 1), "impedance", (0.013, 13))
    np.testing.assert_allclose(values.ravel(), 2 * s + 3 + 5 / s, rtol=1e-9)


@pytest.mark.parametrize("stem", ["GND", "temper", "0"])
def test_a_name_that_spice_reserves_is_made_safe(tmp_path, stem):
    name = safe_name(stem)
    vectors = run(tmp_path, tl.to_spice(tl.LTI(-1, 1, 3), name=name), ["V1 a 0 1", f"X1 a b 0 {name}", ".op"])
    assert vectors["v(b)"] == pytest.approx(3)


def test_subcircuits_work_together_under_load(tmp_path):
    """A source with awkward signal names drives an impedance in series with two admittances."""
    H, Z, Y = MODELS["defective"], MODELS["unstable"], MODELS["singular E"]
    named = tl.LTI(H.A, H.B, H.C, input_names=["a\n.end\\\\"], output_names=['\r*#quit ; " {'])
    library = tl.to_spice(named, name="H") + tl.to_spice(Z, name="Z", ports="impedance")
    library += tl.to_spice(Y, name="Y", ports="admittance")
    cards = ["V1 a 0 dc 0 ac 1", "X1 a b 0 H", "X2 b c Z", "X3 c 0 Y", "X4 c 0 Y", ".ac dec 3 0.01 10"]
    vectors = run(tmp_path, library, cards)
    h, z, y = (transfer(model, 2j * np.pi * vectors["frequency"].real).ravel() for model in (H, Z, Y))
    np.testing.assert_allclose(vectors["v(c)"], h / (1 + 2 * z * y), rtol=1e-9)


@pytest.mark.parametrize("floating", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("ports", ["own", pytest.param("signal", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CIRCUITS)
def test_ac_analysis_gives_the_term_in_s(tmp_path, case, ports, floating):
    model, own, _ = circuit(case)
    ports = own if ports == "own" else ports
    text = tl.to_spice(model, ports=ports)
    s, values = frequency_response(tmp_path, text, model.D.shape, ports, (0.013, 1300), floating)
    assert_close(values, transfer(model, s), 1e-8)


@pytest.mark.parametrize(
    ("model", "ports"),
    [
        (plus_term_in_s([[1, 0, -2], [0, 0, 5]]), "signal"),
        (plus_term_in_s(-2), "signal"),
        *[(tl.as_lti(lti([2, 0], [1])), ports) for ports in PORTS],
    ],
)
def test_any_term_in_s_between_signals_and_one_that_stands_alone(tmp_path, model, ports):
    s, values = frequency_response(
        tmp_path, tl.to_spice(model, ports=ports), model.D.shape, ports, (0.1, 1e3)
    )
    assert_close(values, transfer(model, s), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("ports", PORTS)
@pytest.mark.parametrize("D1", [[[2]], [[4, 3], [3, 5]], [[2, -2], [-2, 2]]])
def test_a_transient_gives_the_term_in_s(tmp_path, D1, ports):
    model = plus_term_in_s(D1)
    text = tl.to_spice(model, ports=ports)
    t, values = measure(tmp_path, text, model.D.shape, ports, "pwl(0 0 3 3)", ".tran 3e-3 2.9")
    ramp_response = sum(t / rate + np.expm1(-rate * t) / rate**2 for rate in (1, 3))
    assert t[-1] > 2.8 and abs(values - ramp_response[:, None, None] - D1)[1:].max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("case", CIRCUITS)
def test_a_transient_under_load_is_that_of_the_circuit_itself(tmp_path, case):
    """The subcircuit and the elements that it stands for are each driven through resistors."""
    model, ports, _ = circuit(case)
    _, _, pins, *elements = CIRCUITS[case]
    cards = ["V1 drive 0 pwl(0 0 0.1 1)", f"X1 {' '.join(f'a{pin}' for pin in pins)} 0 rom", ".tran 2e-3 5"]
    for kind, parts in zip("RLC", elements, strict=True):
        for k, (*ends, value) in enumerate(parts):
            cards.append(f"{kind}{k} {' '.join(f'b{end}' if end else '0' for end in ends)} {value}")
    cards += [f"R{side}{pin} {side}{pin} {'drive' if pin == 1 else 0} 0.7" for side in "ab" for pin in pins]
    vectors = run(tmp_path, tl.to_spice(model, ports=ports), cards)
    for pin in pins:
        np.testing.assert_allclose(vectors[f"v(a{pin})"], vectors[f"v(b{pin})"], atol=1e-8)
