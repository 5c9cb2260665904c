"""`to_spice`: the text, the Foster chain and the refusals. `test_spice_runs.py` runs the circuits."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import example, given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.io.circuits import circuit, plus_term_in_s
from tests.oracles import random_model
from tlmor_jax.io.spice import safe_name

LAG = tl.LTI(-1, 1, 1)
NODES = {"R": 2, "C": 2, "E": 4, "G": 4}
# st.text() would spend seconds on a table of Unicode.
TEXT = st.lists((st.integers(0, 127) | st.integers(0, 0x10FFFF)).map(chr)).map("".join)


def elements(text):
    """The kind, the nodes and the value of each element."""
    cards = [line.split() for line in text.splitlines() if line[0] not in "*.+"]
    return [(name[0], nodes, float(value)) for name, *nodes, value in cards]


def foster(R, tau, D=0.0, basis=None):
    """The model D + Σ R / (1 + s τ), with x = basis · z."""
    rates = 1 / np.asarray(tau, float)
    T = np.eye(len(rates)) if basis is None else basis
    return tl.LTI(np.linalg.solve(T, -rates[:, None] * T), np.linalg.solve(T, rates), R @ T, D)


def branches(model):
    """The rows (τ, R) of a model's chain by rising τ, or None if the netlist is not one of R and C alone."""
    parts = elements(tl.to_spice(model, ports="impedance"))
    if {kind for kind, *_ in parts} - {"R", "C"}:
        return None
    R, C = ({tuple(nodes): value for kind, nodes, value in parts if kind == wanted} for wanted in "RC")
    return np.array(sorted((value * C.get(ends, 0), value) for ends, value in R.items()))


@pytest.mark.parametrize("ports", ["signal", "impedance", "admittance"])
def test_any_spice_can_read_the_cards(ports):
    A, B, C, _ = tl.to_tuple(random_model(np.random.default_rng(0), 4, 20, 20))
    text = tl.to_spice(tl.LTI(A + 4 * np.eye(4), B, C), name="N" * 32, ports=ports)
    head = re.search(r"^\.subckt (.*(\n\+.*)*)", text, re.MULTILINE)[1].replace("+", "").split()
    kinds = ("in", "out") if ports == "signal" else ("p",)
    assert head == ["N" * 32, *(f"{kind}{k}" for kind in kinds for k in range(1, 21)), "ref"]
    assert max(map(len, text.splitlines())) <= 80 and text.endswith(f"\n.ends {'N' * 32}\n")
    parts = elements(text)
    assert all(len(nodes) == NODES[kind] and "0" not in nodes for kind, nodes, _ in parts)
    assert all(value > 0 for kind, _, value in parts if kind in "RC")
    with_dc_path = {nodes[0] for kind, nodes, _ in parts if kind in "RE" and nodes[1] == "ref"}
    without = {node for _, nodes, _ in parts for node in nodes} - with_dc_path
    assert without == {"ref", *(pin for pin in head if pin.startswith("in"))}


@pytest.mark.parametrize("gain", [1e-15, 1, 1e9])
def test_the_units_of_states_and_the_gain_do_not_reach_the_inner_values(gain):
    rates, units = np.array([1e12, 1, 1e-6]), np.array([1e-20, 1e30, 1])
    parts = elements(tl.to_spice(tl.LTI(np.diag(-rates), rates / units, gain * units)))
    for kind, low, high in ("R", 0.1, 1e7), ("C", 1e-12, 10), ("G", 1e-7, 10):
        values = [abs(value) for other, _, value in parts if other == kind]
        assert low <= min(values) and max(values) <= high


@given(TEXT, TEXT)
@example("a\n.control\rshell\x0b\x0c\x85\u2028", "*#quit ; $ {x} \\\\")
@example("0", "gnd" * 1000)
@example("\0\x7f\udcff", "+ Kühler")
def test_signal_names_stay_in_their_comments(first, second):
    model = tl.LTI(-1, [1, 2], 1, input_names=[first, first], output_names=[second])
    named, plain = (tl.to_spice(system).split("\n") for system in (model, tl.LTI(-1, [1, 2], 1)))
    for line, without in zip(named, plain, strict=True):
        assert line == without or (line.startswith("* ") and line.startswith(without) and line.endswith('"'))
        assert re.fullmatch("[ -~]{0,80}", line) and not set(line) & set(";${}")


def test_signal_names_can_be_read():
    text = tl.to_spice(tl.LTI(-1, 1, 1, input_names=["P (W)"], output_names=["T_j"]), ports="impedance")
    assert '* p1: current input "P (W)"\n* p1: voltage output "T_j"\n' in text


@pytest.mark.parametrize("name", ["", "0", "GND", "a b", "rom\n", "a;b", "é", "_a", "a" * 33, None, 5])
def test_a_bad_name_is_refused(name):
    with pytest.raises(ValueError, match="name must be"):
        tl.to_spice(LAG, name=name)


@given(TEXT)
@example("gnd")
@example("_" * 40 + "9" * 40)
def test_any_text_gives_a_name_that_is_taken(text):
    name = safe_name(text)
    assert re.fullmatch(r"[A-Za-z]\w{0,31}", name, re.ASCII) and name != "gnd"
    assert f"\n.subckt {name} in1 " in tl.to_spice(LAG, name=name)


@pytest.mark.parametrize("basis", [None, np.random.default_rng(1).normal(size=(3, 3)) * [1e-9, 1, 1e6]])
def test_an_rc_model_is_a_chain_in_any_basis(basis):
    chain = branches(foster([0.5, 2, 3], [1e-3, 0.1, 40], 0.25, basis))
    np.testing.assert_allclose(chain, [(0, 0.25), (1e-3, 0.5), (0.1, 2), (40, 3)], rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (foster([1, 0, 1e-30, -1e-17, 2], [1, 2, 3, 4, 5]), [(1, 1), (5, 2)]),
        (foster([1, 3, -1], [1, 2, 2], basis=np.vander([1.0, 2, 4])), [(1, 1), (2, 2)]),
        (foster([1e-12, 1, 1e15], [1e-12, 1, 1e15]), [(1e-12, 1e-12), (1, 1), (1e15, 1e15)]),
        (foster([1e12], [1e6], D=0.01), [(0, 0.01), (1e6, 1e12)]),
        (foster([1], [1], D=1e-16), [(1, 1)]),
        (tl.LTI(np.diag([-1, 0]), [1, 0], [1, 0]), [(1, 1)]),
        (tl.LTI(-1, 0, 0, 50), [(0, 50)]),
        (tl.LTI([[-1, 1], [1, -1.5]], [0, 1], [0, 1], E=np.diag([3, 0])), [(0, 2 / 3), (9, 4 / 3)]),
    ],
    ids=["no residue", "repeated", "stiff", "leaky", "tiny D", "unreached", "resistor", "singular E"],
)
def test_a_chain_has_the_branches_that_count(model, expected):
    np.testing.assert_allclose(branches(model), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        foster([1, -1e-8], [1, 2]),
        foster([1, 1], [1, -2]),
        foster([1], [1], D=-1e-3),
        tl.LTI(0, 1, 1),
        tl.LTI([[-1, 1e-3], [-1e-3, -1]], [1, 0], [1, 0]),
        tl.LTI([[-1, 1e-3], [0, -1]], [1, 1], [1, 1]),
        tl.LTI([[-1, 1e-3], [0, -1 - 1e-9]], [1, 1], [1, 1]),
        tl.LTI(-np.eye(2), np.eye(2), np.eye(2)),
    ],
    ids=["residue", "unstable", "D", "integrator", "complex", "defective", "nearly defective", "two ports"],
)
def test_no_chain_stands_for_another_model(model):
    assert branches(model) is None


def test_a_series_inductor_stands_before_the_chain():
    inductor, *chain = elements(tl.to_spice(circuit("series L")[0], ports="impedance"))
    assert inductor == ("L", ["p1", "q1"], pytest.approx(2))
    assert sorted((kind, round(value, 9)) for kind, _, value in chain) == [
        ("C", 1), ("C", 1), ("R", round(1 / 3, 9)), ("R", 1)
    ]  # fmt: skip


def test_a_shunt_capacitor_is_at_its_pin():
    parts = elements(tl.to_spice(circuit("shunt C")[0], ports="admittance"))
    assert parts[0] == ("C", ["p1", "ref"], pytest.approx(2))


@pytest.mark.parametrize(("name", "rank"), [("star of L", 2), ("shared L", 1), ("C between", 1)])
def test_a_coupled_term_takes_as_many_inductors_as_its_rank(name, rank):
    model, ports, _ = circuit(name)
    assert [kind for kind, *_ in elements(tl.to_spice(model, ports=ports))].count("L") == rank


@pytest.mark.parametrize(
    ("model", "ports", "message"),
    [
        (tl.LTI(0.5, 1, 1, dt=0.1), "signal", "discrete time"),
        (([1, 1, 1, 1, 1], [1, 2, 2]), "signal", "improper.*degree 2"),
        (plus_term_in_s(-2), "admittance", "passive capacitance.*is negative.*signal ports"),
        (plus_term_in_s([[1, 2], [2, 1]]), "impedance", "passive inductance.*negative eigenvalue"),
        (plus_term_in_s([[2, 1], [0, 2]]), "impedance", "not symmetric"),
        (tl.LTI(-1, [1, 2], 1), "impedance", "has 2 and 1"),
        (tl.LTI(-1, 1, [1, 2]), "admittance", "has 1 and 2"),
        (LAG, "Z", "ports must be"),
        (LAG, ["signal"], "ports must be"),
        (tl.LTI(-scipy.sparse.eye_array(10**5), np.ones(10**5), np.ones(10**5)), "signal", "Reduce it first"),
        (tl.Samples([0, 1, 2], [0, 1, 1.5], "step"), "signal", "holds samples"),
        (tl.LTI(-1, 1e200, 1e200), "signal", "range of float64"),
        (tl.LTI(-1, 1e200, 1e200), "impedance", "range of float64"),
    ],
)
def test_what_cannot_be_a_circuit_is_refused(model, ports, message):
    with pytest.raises(ValueError, match=message):
        tl.to_spice(model, ports=ports)


def test_a_traced_model_is_refused(x64):
    with pytest.raises(ValueError, match="being traced"):
        jax.eval_shape(lambda a: tl.to_spice(tl.LTI(a, 1, 1)), -1.0)


def test_save_points_to_to_spice(tmp_path):
    with pytest.raises(ValueError, match="to_spice"):
        tl.save(tmp_path / "rom.cir", LAG)
    assert not list(tmp_path.iterdir())
