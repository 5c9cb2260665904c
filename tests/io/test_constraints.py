"""Constraints with redundant rows, against the model on the null space of G."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.io.models import ABC, B, C, bits, dense, transfer, write_mat, write_set
from tlmor_jax.cli import main
from tlmor_jax.models.descriptor.redundancy import redundancy

pytestmark = pytest.mark.filterwarnings("error")

S, FLOW = 2j, {"E": "M", "A": "-A", "G": "J", "C": "Cv"}


def divergence(cells):
    """The divergence on a staggered grid in a closed square. Its rows add up to zero."""
    step = scipy.sparse.eye_array(cells, cells - 1) - scipy.sparse.eye_array(cells, cells - 1, k=-1)
    unit = scipy.sparse.eye_array(cells)
    return scipy.sparse.hstack([scipy.sparse.kron(unit, step), scipy.sparse.kron(step, unit)], format="csr")


def cavity(cells=4):
    """Stokes flow with friction, as M v' + A v = Jᵀp + B u and J v = 0. Cp is a difference of pressures."""
    J, rng = divergence(cells), np.random.default_rng(0)
    k, n = J.shape
    A = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n))
    M, Cp = scipy.sparse.diags_array(rng.uniform(1, 2, n)), np.eye(1, k) - np.eye(1, k, k - 1)
    return {"M": M, "A": A, "J": J, "B": rng.normal(size=(n, 2)), "Cv": rng.normal(size=(1, n)), "Cp": Cp}


CAVITY = cavity()
PENCIL = S * dense(CAVITY["M"]) + dense(CAVITY["A"])


def solution(pencil, G, B, B2=None):
    """The states, and the multipliers of least norm."""
    G, pencil = dense(G), dense(pencil)
    V = scipy.linalg.null_space(G)
    start = 0 * B if B2 is None else -np.linalg.pinv(G) @ B2
    x = start + V @ np.linalg.solve(V.T @ pencil @ V, V.T @ (B - pencil @ start))
    return x, np.linalg.pinv(G.T) @ (pencil @ x - B)


VELOCITY, PRESSURE = solution(PENCIL, CAVITY["J"], CAVITY["B"])


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ({}, CAVITY["Cv"] @ VELOCITY),
        ({"G": "-J.T"}, CAVITY["Cv"] @ VELOCITY),
        ({"C": "Cp"}, CAVITY["Cp"] @ PRESSURE),
        ({"C": "Cp.T", "G": "-J"}, -CAVITY["Cp"] @ PRESSURE),
        ({"C": "both"}, CAVITY["Cv"] @ VELOCITY + CAVITY["Cp"] @ PRESSURE),
    ],
)
def test_an_enclosed_flow(tmp_path, names, expected):
    path = write_mat(tmp_path, CAVITY | {"both": np.hstack([CAVITY["Cv"], CAVITY["Cp"]])})
    system = tl.load(path, names=FLOW | names)
    assert system.order == 24 + 15
    np.testing.assert_allclose(transfer(system, S), expected)
    np.testing.assert_allclose(transfer(tl.as_lti(tl.to_tuple(system)), S), expected)


def test_the_command_reduces_an_enclosed_flow(tmp_path):
    write_set(tmp_path, "{}.mtx", CAVITY)
    options = ["--names", "A=-A,E=M,G=J,C=Cv", "--order=9", "--horizon=1", "--method=tl_bt"]
    assert main(["reduce", str(tmp_path), *options, "-o", str(tmp_path / "rom.npz")]) == 0
    np.testing.assert_allclose(transfer(tl.load(tmp_path / "rom.npz"), S), CAVITY["Cv"] @ VELOCITY, rtol=1e-3)


def test_an_input_on_the_constraints(tmp_path):
    B2 = CAVITY["Cp"].T @ [[1, 2]]
    system = tl.load(write_mat(tmp_path, CAVITY | {"B": np.vstack([CAVITY["B"], B2])}), names=FLOW)
    velocity, _ = solution(PENCIL, CAVITY["J"], CAVITY["B"], B2)
    np.testing.assert_allclose(transfer(system, S), CAVITY["Cv"] @ velocity)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"Cv": np.eye(1, 16)}, "Row 1 of C.* not determined"),
        ({"Cv": np.vstack([CAVITY["Cp"], np.full(16, 1e-20)])}, "Row 2 of C.* not determined"),
        ({"J": np.vstack([dense(CAVITY["J"])[1:], np.zeros(24)]), "Cv": np.eye(1, 16, 15)}, "not determined"),
        ({"B": np.eye(40, 1, -30)}, "Column 1 of B.* contradict"),
        ({"Cv": np.ones((24, 16))}, "transposed"),
        ({"J": np.eye(25, 24)}, "none of 24 states free"),
    ],
)
def test_what_the_constraints_do_not_determine_is_refused(tmp_path, changed, message):
    with pytest.raises(ValueError, match=message):
        tl.load(write_mat(tmp_path, CAVITY | changed), names=FLOW)


def test_both_outputs_of_a_flow_are_offered(tmp_path):
    with pytest.raises(ValueError, match=r"--names C=Cv\).*--names C=Cp\)"):
        tl.load(write_mat(tmp_path, CAVITY))
    with pytest.warns(UserWarning, match=r"--names C=Cv\).*--names C=Cp\)"):
        system = tl.load(write_mat(tmp_path, {"A": ABC["A"], "B": B, "Cv": 2 * C, "Cp": C}))
    assert bits(system) == bits(tl.load(write_mat(tmp_path, ABC | {"Cv": 2 * C, "Cp": 3 * C})))
    with pytest.raises(ValueError, match=r"--names C=Cv\)"):
        tl.load(write_mat(tmp_path, {name: M for name, M in CAVITY.items() if name != "Cp"}))


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(0, 5), st.integers(0, 12), st.booleans())
def test_any_redundant_rows(tmp_path_factory, seed, rank, extra, is_second_order):
    rng, n = np.random.default_rng(seed), 18
    rows = rng.normal(size=(rank, n)) * (rng.random((rank, n)) < 0.5)
    G = rng.permutation(np.vstack([rows, rng.integers(-1, 2, (extra, rank)) @ rows]))
    G = G if len(G) else np.zeros((1, n))
    K, B, C = np.diag(rng.uniform(2, 3, n)), rng.normal(size=(n, 2)), rng.normal(size=(2, n))
    variables = {"M": np.eye(n), "D": K, "K": K} if is_second_order else {"A": -K}
    pencil = S**2 * np.eye(n) + (S + 1) * K if is_second_order else S * np.eye(n) + K
    units = 10.0 ** rng.integers(-3, 4, (len(G), 1))
    path = write_mat(tmp_path_factory.mktemp("rows"), variables | {"B": B, "C": C, "J": units * G})
    system = tl.load(path, names={"G": "J"})
    assert system.order == n * (1 + is_second_order) + np.linalg.matrix_rank(G)
    np.testing.assert_allclose(transfer(system, S), C @ solution(pencil, G, B)[0], rtol=1e-7)


def test_a_large_block_in_any_units():
    J, rng = divergence(60), np.random.default_rng(0)
    two = scipy.sparse.block_diag([J, J], format="csr")
    G = scipy.sparse.vstack([two, two[::7], two[:300] - two[1:301], 0 * two[:50]])
    rows, columns = (scipy.sparse.diags_array(10 ** rng.uniform(-4, 4, size)) for size in G.shape)
    G = rows @ G @ columns
    kept, doubtful, w = redundancy(G, 1e-9)
    assert (len(kept), len(doubtful)) == (2 * (60**2 - 1), 0)
    assert w.all() and (abs(w @ G) <= 1e-8 * (abs(w) @ abs(G))).all()


def test_rounding_hides_no_redundant_row(tmp_path):
    rng = np.random.default_rng(0)
    J = dense(CAVITY["J"]) * rng.uniform(1, 2, (16, 1))
    J[:, 0] = 1e-17 * rng.normal(size=16)
    expected = CAVITY["Cv"] @ solution(PENCIL, J, CAVITY["B"])[0]
    mixed = (np.eye(16) + 0.3 * np.eye(16, k=1)) @ J
    for stored in (J, mixed.astype(np.float32), mixed.round(11)):
        system = tl.load(write_mat(tmp_path, CAVITY | {"J": stored}), names=FLOW)
        np.testing.assert_allclose(transfer(system, S), expected, rtol=1e-5)


@pytest.mark.parametrize("row", [[1, 1 + 1e-7, 1, 1], [1e-17, 2e-17, 0, 0]])
def test_a_row_in_doubt_is_kept_with_a_warning(tmp_path, row):
    variables = {"A": -np.eye(4), "B": np.ones(4), "C": np.ones(4), "J": [[1, 1, 1, 1], [2, 2, 2, 2], row]}
    with pytest.warns(UserWarning, match="nearly follows from the others, but is kept"):
        assert tl.load(write_mat(tmp_path, variables), names={"G": "J"}).order >= 6
