"""Whatever could change the model is used, or named in a warning."""

import numpy as np
import pytest
import scipy.linalg

import tlmor_jax as tl
from tests.io.models import ABC, FULL, PLAIN, A, B, C, D, E, bits, transfer, write_mat, write_set

pytestmark = pytest.mark.filterwarnings("error")

S, DAMPING, K, G = 2j, 0.1 * E + np.eye(3), -A, np.array([[1.0, -1, 2]])
MECHANICAL = {"M": E, "D": DAMPING, "K": K, "B": B, "C": C}
MECHSS = {"M": E, "C": DAMPING, "K": K, "B": B, "F": C, "G": G, "D": D}
PENCIL = S**2 * E + S * DAMPING + K


@pytest.mark.parametrize("names", [None, {"B": "Problem.aux.B", "C": "Problem.aux.C"}])
def test_the_layout_of_suitesparse(tmp_path, names):
    problem = {"A": A, "b": np.ones((3, 1)), "aux": {"B": B, "C": C, "D": D, "E": E}}
    assert bits(tl.load(write_mat(tmp_path, {"Problem": problem}), names=names)) == bits(FULL)


@pytest.mark.parametrize("names", [None, {"D": "C", "C": "F"}])
def test_the_names_of_mechssdata(tmp_path, names):
    write_set(tmp_path, "beam_{}.mtx", MECHSS)
    for path in (write_mat(tmp_path, MECHSS), tmp_path / "beam"):
        chosen = names and {role: "beam_" * (not path.suffix) + name for role, name in names.items()}
        expected = (C + S * G) @ np.linalg.solve(PENCIL, B) + D
        np.testing.assert_allclose(transfer(tl.load(path, names=chosen), S), expected)


def test_mechssdata_with_empty_matrices(tmp_path):
    system = tl.load(write_mat(tmp_path, MECHSS | {"M": [], "C": [], "F": [], "D": 0}))
    np.testing.assert_allclose(transfer(system, S), S * G @ np.linalg.solve(S**2 * np.eye(3) + K, B))


def test_a_square_c_is_not_taken_for_the_output_beside_a_feedthrough(tmp_path):
    with pytest.raises(ValueError, match="could be the damping or the output"):
        tl.load(write_mat(tmp_path, {"M": E, "C": DAMPING, "K": K, "B": B, "H": C, "D": 0}))


def test_the_second_order_names_of_pymor(tmp_path):
    system = tl.load(write_mat(tmp_path, {"M": E, "E": DAMPING, "K": K, "B": B, "Cp": C, "D": D}))
    np.testing.assert_allclose(transfer(system, S), C @ np.linalg.solve(PENCIL, B) + D)


@pytest.mark.parametrize("pattern", ["{}r.mtx", "plant_{}.mtx"])
def test_an_e_beside_a_set_or_a_struct(tmp_path, pattern):
    write_set(tmp_path, pattern, ABC)
    write_set(tmp_path, "{}.mtx", {"E": E})
    for path in (tmp_path, tmp_path / pattern.format("B"), write_mat(tmp_path, {"sys": ABC, "E": E})):
        with pytest.warns(UserWarning, match="E is used, though"):
            assert bits(tl.load(path)) == bits(tl.LTI(A, B, C, E=E))
        assert bits(tl.load(path, names={"E": None})) == bits(PLAIN)


@pytest.mark.parametrize(("role", "value"), [("D", D), ("E", E), ("Ts", 0.1)])
def test_a_variable_that_shares_the_file_of_one_matrix(tmp_path, role, value):
    write_set(tmp_path, "{}.mtx", {"A": A, "B": B})
    write_mat(tmp_path, {"C": C, role: value}, "C.mat")
    for path, names in ((tmp_path, {}), (write_mat(tmp_path, {"A": A, "B": B}), {"C": "C.mat"})):
        with pytest.warns(UserWarning, match=rf"{role} in C\.mat is not used"):
            assert bits(tl.load(path, names=names)) == bits(PLAIN)
        assert bits(tl.load(path, names=names | {role: None})) == bits(PLAIN)


def test_another_model_keeps_its_own_matrices(tmp_path):
    path = write_mat(tmp_path, ABC | {"D": D, "E": E, "sys": ABC})
    assert bits(tl.load(path, names={"A": "sys.A"})) == bits(PLAIN)


@pytest.mark.parametrize(
    ("variables", "name", "settled"),
    [
        (ABC | {"M": E, "K": B.T}, "M", {"E": None}),
        (ABC | {"M": E, "E": E}, "M", {"E": "E"}),
        (ABC | {"Mass": E}, "Mass", {"E": None}),
        (ABC | {"fem": {"E": E}}, "fem.E", {"E": None}),
        (ABC | {"more": {"D": D}}, "more.D", {"D": None}),
        (ABC | {"options": {"Ts": 0.1}}, "options.Ts", {"Ts": None}),
        (ABC | {"E": E, "G": G.T}, "G", {"G": None}),
        (ABC | {"E": E, "J": G}, "J", {"G": None}),
        (ABC | {"N": E}, "N", {"A": "A"}),
        (ABC | {"A1": E}, "A1", {"A": "A"}),
        (ABC | {"InputDelay": [0, 2]}, "InputDelay", {"A": "A"}),
        (MECHANICAL | {"Du": D}, "Du", {"Du": "Du"}),
        (MECHANICAL | {"G": A - A.T}, "G", {"G": None}),
        ({"ABCD": np.block([[A, B], [C, D]]), "nx": 3, "E": E}, "E", {"E": "E"}),
    ],
)
def test_what_is_not_used_is_named(tmp_path, variables, name, settled):
    path = write_mat(tmp_path, variables)
    with pytest.warns(UserWarning, match=f": {name} .*is not used"):
        tl.load(path)
    tl.load(path, names=settled)


@pytest.mark.parametrize("more", [{"G": G.T}, {"InputDelay": 0}, {"D22": D}, {"J": 2, "M": 3}, {"Q": E}])
def test_what_cannot_change_the_model_is_passed_over(tmp_path, more):
    assert bits(tl.load(write_mat(tmp_path, ABC | more))) == bits(PLAIN)


@pytest.mark.parametrize("block", [G, G.T])
@pytest.mark.parametrize(
    ("variables", "names", "pencil"), [(ABC | {"M": E}, {"E": "M"}, S * E - A), (MECHANICAL, {}, PENCIL)]
)
def test_constraints_confine_the_state_to_their_null_space(tmp_path, block, variables, names, pencil):
    system = tl.load(write_mat(tmp_path, variables | {"J": block}), names=names | {"G": "J"})
    V = scipy.linalg.null_space(G)
    np.testing.assert_allclose(transfer(system, S), C @ V @ np.linalg.solve(V.T @ pencil @ V, V.T @ B))


def test_a_square_block_is_no_constraint(tmp_path):
    with pytest.raises(ValueError, match="G must be k × 3"):
        tl.load(write_mat(tmp_path, MECHANICAL | {"G": A}), names={"G": "G"})
