"""`to_cauer` against a continued fraction in mpmath, and its netlist on a heat sink in ngspice."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.io.ngspice import needs_ngspice, run
from tests.io.test_spice import foster
from tlmor_jax.cli import main

PACKAGE = np.array([0.08, 0.17, 0.25]), np.array([0.004, 0.03, 0.4])


def continued_fraction(resistances, taus):
    """The ladder of Σ R / (1 + s τ) by Euclid's algorithm on its two polynomials, in 1000 digits."""
    with mpmath.workdps(1000):
        top, bottom = np.array([mpmath.mpf(0)]), np.array([mpmath.mpf(1)])
        for resistance, tau in zip(resistances, taus, strict=True):
            factor = np.array([mpmath.mpf(tau), mpmath.mpf(1)])
            top = np.convolve(top, factor) + np.r_[0, bottom * mpmath.mpf(resistance)]
            bottom = np.convolve(bottom, factor)
        top, stages = top[1:], []
        while len(top):
            capacity = bottom[0] / top[0]
            bottom = (bottom - np.r_[top * capacity, 0])[1:]
            resistance = top[0] / bottom[0]
            top = (top - bottom * resistance)[1:]
            stages.append((float(resistance), float(capacity)))
    return np.transpose(stages)


def ladder(R, C):
    """The ladder's own equations, with its far end at the reference."""
    drop, port = np.eye(len(R)) - np.eye(len(R), k=1), np.eye(len(R))[0]
    return tl.LTI(-drop.T / R @ drop, port, port, E=np.diag(C))


@given(st.integers(0, 1000), st.integers(1, 20), st.floats(-30, 30))
def test_any_terms_over_ten_decades_in_any_unit_of_time(seed, terms, unit):
    rng = np.random.default_rng(seed)
    R, rates = 10 ** rng.uniform(-2, 1, terms), 10 ** (unit + rng.uniform(0, 10, terms))
    found = tl.to_cauer(tl.LTI(np.diag(-rates), R * rates, np.ones(terms)))
    np.testing.assert_allclose(found, continued_fraction(R, [1 / mpmath.mpf(rate) for rate in rates]), 1e-10)


@pytest.mark.parametrize(("decades", "rtol"), [(4, 1e-9), (10, 1e-3)])
def test_twenty_terms_in_a_full_basis_are_as_accurate_as_its_entries(decades, rtol):
    rng = np.random.default_rng(0)
    R, tau = rng.uniform(0.1, 1, 20), np.logspace(-decades, 0, 20)
    rotation = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    port = rotation @ np.sqrt(R / tau)
    found = tl.to_cauer(tl.LTI(-rotation / tau @ rotation.T, port, port))
    np.testing.assert_allclose(found, continued_fraction(R, tau), rtol)


@pytest.mark.parametrize("C", [np.logspace(-6, 4, 20), np.ones(200)], ids=["graded", "even"])
def test_a_ladder_gets_its_own_elements_back(C):
    R = 1 + 0.01 * np.sin(np.arange(len(C)))
    np.testing.assert_allclose(tl.to_cauer(ladder(R, C)), [R, C], 1e-7)


def test_a_series_resistor_comes_first_with_no_capacity():
    R, C = tl.to_cauer(foster([2], [6], D=0.5))
    np.testing.assert_allclose([R, C], [[0.5, 2], [0, 3]], 1e-12)
    assert np.array_equal(tl.to_cauer(tl.LTI(-1, 0, 0, 3)), [[3], [0]])
    np.testing.assert_allclose(tl.to_cauer(ladder(np.array([0.5, 2]), [0, 3])), [R, C], 1e-10)


def test_hidden_states_and_repeated_poles_add_no_stage():
    R, C = tl.to_cauer(foster([1, 0, 3], [2, 5, 2]))
    np.testing.assert_allclose([R, C], [[4], [0.5]], 1e-12)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (tl.LTI(-np.eye(2), np.eye(2), np.eye(2)), "one input and one output"),
        (tl.LTI(0.5, 1, 1, dt=1), "discrete time"),
        (tl.LTI([[0, 1], [-4, -1]], [0, 1], [0, 1]), "complex poles"),
        (foster([1, -0.1], [1, 2]), "negative R"),
        (foster([1], [1], D=-0.1), "D, the resistance in series, is -0.1"),
        (tl.LTI(1, 1, 1), "does not decay"),
        (tl.LTI(0, 1, 1), "pole at 0"),
        (tl.LTI([[-1, 1], [0, -1]], [1, 1], [1, 1]), "double pole"),
        (tl.LTI(-1, 0, 1), "it is zero"),
        (tl.as_lti(([2, 8, 8, 4], [1, 4, 3])), "improper"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_rc_impedance_is_refused_with_the_cause(system, cause):
    with pytest.raises(ValueError, match=cause):
        tl.to_cauer(system)
    with pytest.raises(ValueError, match=cause):
        tl.to_spice(system, ports="cauer")


@pytest.mark.slow
def test_too_many_terms_are_refused():
    with pytest.raises(ValueError, match="700 terms cannot be found"):
        tl.to_cauer(ladder(np.ones(700), np.ones(700)))


def test_the_netlist():
    lines = tl.to_spice(foster([2], [6], D=0.5), name="chip", ports="cauer").splitlines()
    cards = [line.split() for line in lines if line[0] != "*"]
    assert cards[0] == [".subckt", "chip", "p1", "far", "ref"]
    assert [card[:3] for card in cards[1:-1]] == [
        ["R1", "p1", "n1"],
        ["C1", "n1", "ref"],
        ["R2", "n1", "far"],
    ]
    assert [float(card[3]) for card in cards[1:-1]] == pytest.approx([0.5, 3, 2])
    assert max(map(len, lines)) <= 80


@needs_ngspice
def test_on_a_heat_sink_the_ladder_is_right_and_the_chain_is_not(tmp_path):
    sink_R, sink_C = 0.5, 1.0
    whole = ladder(np.r_[PACKAGE[0], sink_R], np.r_[PACKAGE[1], sink_C])
    A, B = np.linalg.solve(whole.E, whole.A), np.linalg.solve(whole.E, whole.B)

    def worst_error(ports, pins):
        library = tl.to_spice(ladder(*PACKAGE), ports=ports)
        sink = [f"Rsink case 0 {sink_R}", f"Csink case 0 {sink_C}"]
        cards = [f"X1 {pins} rom", *sink, "I1 0 chip dc 0 pwl(0 0 1n 1)", ".tran 0.2m 3"]
        found = run(tmp_path, library, cards)
        times, chip = found["time"][100::100], found["v(chip)"][100::100]
        exact = [np.linalg.solve(A, scipy.linalg.expm(A * t) @ B - B)[0, 0] for t in times]
        return abs(chip / exact - 1).max()

    assert worst_error("cauer", "chip case 0") < 1e-3
    assert worst_error("impedance", "chip case") > 0.1
    assert "heat sink" in tl.to_spice(ladder(*PACKAGE), ports="impedance")


def test_the_command_writes_a_ladder_and_refuses_two_ports_at_once(tmp_path, capsys):
    model, netlist = str(tmp_path / "package.npz"), tmp_path / "package.cir"
    flags = ["--order=3", "--horizon=1", "--method=tl_bt", "--ports=cauer", f"--output={netlist}"]
    assert main(["reduce", "mass_spring", *flags]) == 2 and not netlist.exists()
    assert "one input and one output" in capsys.readouterr().err
    tl.save(model, ladder(*PACKAGE))
    assert main(["reduce", model, *flags]) == 0
    values = [float(line.split()[-1]) for line in netlist.read_text().splitlines() if line[0] in "RC"]
    np.testing.assert_allclose([values[1::2], values[::2]], PACKAGE, 1e-8)
