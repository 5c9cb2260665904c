import numpy as np
import pytest
import scipy.sparse

import tlmor_jax as tl
from tests.io.models import ABC, FULL, PLAIN, A, B, C, D, E, bits, transfer, write_mat, write_set

pytestmark = pytest.mark.filterwarnings("error")

M, DAMPING, K = E, 0.1 * E + np.eye(3), -A
MECHANICAL = {"M": M, "K": K, "B": B, "C": C}


@pytest.mark.parametrize(
    "spell", [str, str.lower, "{}r".format, "{}_full".format, "sys_{}".format, "sys{}".format]
)
def test_names_in_one_style(tmp_path, spell):
    variables = {spell(role): getattr(FULL, role) for role in "ABCDE"}
    assert bits(tl.load(write_mat(tmp_path, variables))) == bits(FULL)


def test_nested_structs_and_cells(tmp_path):
    assert bits(tl.load(write_mat(tmp_path, {"study": {"plant": ABC}, "T": 1}))) == bits(PLAIN)
    path = write_mat(tmp_path, {"all": np.array([ABC | {"A": 2 * A}, ABC], object)})
    assert bits(tl.load(path, names={"A": "all{2}.A"})) == bits(PLAIN)


def test_plain_capitals_win(tmp_path):
    others = {"b": 3.0, "K": 2.0, "e": 2.7, "Ar": -1, "Br": 1, "Cr": 1, "old": ABC | {"A": 2 * A}}
    assert bits(tl.load(write_mat(tmp_path, ABC | others))) == bits(PLAIN)


def test_scalar_parameters_are_not_the_model(tmp_path):
    assert bits(tl.load(write_mat(tmp_path, {"m": 1, "k": 2, "b": 3, "c": 4, "sys": ABC}))) == bits(PLAIN)


def test_several_models_need_a_choice(tmp_path):
    path = write_mat(tmp_path, {"one": ABC | {"E": E}, "two": ABC})
    with pytest.raises(ValueError, match=r'one\.A, two\.A.*names={"A": "one\.A"} \(--names A=one\.A\)'):
        tl.load(path)
    assert bits(tl.load(path, names={"A": "two.A"})) == bits(PLAIN)


def test_unknown_names_are_listed_and_can_be_given(tmp_path):
    path = write_mat(tmp_path, {"stiff": A, "data": {"load": B}, "sensor": C, "E": np.ones((3, 1))})
    with pytest.raises(ValueError, match=r"A, B and C are missing.*stiff \(3 × 3\), data\.load.*--names"):
        tl.load(path)
    names = {"A": "stiff", "b": "data.load", "C": "sensor"}
    with pytest.raises(ValueError, match=r'E must have the shape.*names={"E": None} \(--names E=\)'):
        tl.load(path, names=names)
    assert bits(tl.load(path, names=names | {"E": None})) == bits(PLAIN)


def test_a_name_can_be_a_file(tmp_path):
    np.savetxt(tmp_path / "sensors.txt", C)
    assert bits(tl.load(write_mat(tmp_path, {"A": A, "B": B}), names={"C": "sensors.txt"})) == bits(PLAIN)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"X": "A"}, "unknown role 'X'"),
        ({"A": "nope"}, "There is no nope"),
        ({"A": 3}, "must be a variable's name"),
        ("A=B", "must be a dict"),
        ({"C": None}, "C is missing"),
        ({"Cv": "C"}, "Cv is named"),
        ({"ABCD": "A"}, "nx is missing"),
    ],
)
def test_bad_names(tmp_path, names, message):
    with pytest.raises(ValueError, match=message):
        tl.load(write_mat(tmp_path, ABC), names=names)


@pytest.mark.parametrize(
    ("more", "message", "expected"),
    [
        ({"E": B}, "no mass matrix", PLAIN),
        ({"M": E}, "M has the shape of A", PLAIN),
        ({"d": D}, "d is read as D", tl.LTI(A, B, C, D)),
    ],
)
def test_a_doubtful_variable_gives_a_warning(tmp_path, more, message, expected):
    with pytest.warns(UserWarning, match=message):
        assert bits(tl.load(write_mat(tmp_path, ABC | more))) == bits(expected)


def test_a_transposed_variable(tmp_path):
    with pytest.raises(ValueError, match=r"C is missing.*--names C=B\.T"):
        tl.load(write_mat(tmp_path, {"A": A, "B": B}))
    assert bits(tl.load(tmp_path / "model.mat", names={"C": "B.T"})) == bits(tl.LTI(A, B, B.T))
    path = write_mat(tmp_path, {"sys": {"A": A.T, "B": B, "C": C.T, "T": E}})
    names = {"A": "sys.A.T", "C": "sys.C.T", "E": "sys.T"}
    assert bits(tl.load(path, names=names)) == bits(tl.LTI(A, B, C, E=E))


@pytest.mark.parametrize("name", ["B.T", "B.mtx.T"])
def test_a_transposed_file(tmp_path, name):
    write_set(tmp_path, "{}.mtx", {"A": A, "B": B})
    assert bits(tl.load(tmp_path, names={"C": name})) == bits(tl.LTI(A, B, B.T))
    path = write_mat(tmp_path, {"A": A, "F": B})
    assert bits(tl.load(path, names={"B": "F", "C": "B.mtx.T"})) == bits(tl.LTI(A, B, B.T))


@pytest.mark.parametrize("more", [{"D": DAMPING}, {"E": DAMPING}, {"D": DAMPING, "A": np.eye(6)}])
def test_second_order(tmp_path, more):
    assert bits(tl.load(write_mat(tmp_path, MECHANICAL | more))) == bits(tl.second_order(M, DAMPING, K, B, C))


def test_velocity_outputs(tmp_path):
    path = write_mat(tmp_path, {"M": M, "D": DAMPING, "K": K, "B": B, "Cp": C, "Cv": 2 * C})
    assert bits(tl.load(path)) == bits(tl.second_order(M, DAMPING, K, B, C, 2 * C))


def test_damping_is_never_the_feedthrough(tmp_path):
    square = {"M": M, "D": DAMPING, "K": K, "B": np.eye(3), "C": np.eye(3)}
    assert not tl.load(write_mat(tmp_path, square)).D.any()
    first_order = {"A": -np.eye(6), "B": np.eye(6, 2), "C": np.eye(1, 6)}
    assert not tl.load(write_mat(tmp_path, square | first_order)).D.any()
    with pytest.raises(ValueError, match="could be the feedthrough, or the damping"):
        tl.load(write_mat(tmp_path, square | first_order | {"B": np.eye(6, 3), "C": np.eye(3, 6)}))


def test_doubts_about_the_damping(tmp_path):
    with pytest.warns(UserWarning, match="no damping"):
        assert bits(tl.load(write_mat(tmp_path, MECHANICAL))) == bits(tl.second_order(M, None, K, B, C))
    assert tl.load(tmp_path / "model.mat", names={"D": None}).order == 6
    with pytest.raises(ValueError, match="could be the damping or the output"):
        tl.load(write_mat(tmp_path, MECHANICAL | {"C": DAMPING}))
    with pytest.raises(ValueError, match="Both D and E could be the damping"):
        tl.load(write_mat(tmp_path, MECHANICAL | {"D": 2 * DAMPING, "E": DAMPING}))


@pytest.mark.parametrize("more", [{}, {"D": DAMPING}, {"E": DAMPING}, {"D": D, "E": DAMPING, "C": "text"}])
def test_a_stiffness_that_is_not_numeric(tmp_path, more):
    with pytest.raises(ValueError, match="K does not hold numbers: it is stored as text"):
        tl.load(write_mat(tmp_path, MECHANICAL | {"K": "stiff"} | more))


@pytest.mark.parametrize("sparse", [np.array, scipy.sparse.csc_array])
@pytest.mark.parametrize("kind", [float, np.uint8, bool])
def test_a_minus_sign(tmp_path, sparse, kind):
    stored = {"A": sparse(np.triu(np.ones((3, 3), kind))), "B": np.eye(3, 2, dtype=kind)}
    write_set(tmp_path, "{}.mtx", {role: 1.0 * M for role, M in stored.items()})
    expected = transfer(tl.LTI(-np.tril(np.ones((3, 3))), np.eye(3, 2), -np.eye(2, 3)))
    for path, names in [
        (write_mat(tmp_path, {"sys": stored}), {"A": "-sys.A.T", "C": "-sys.B.T"}),
        (tmp_path / "model.mat", {"A": "-sys.A.T", "C": "-B.mtx.T"}),
        (tmp_path / "A.mtx", {"A": "-A.mtx.T", "C": "-B.T"}),
    ]:
        np.testing.assert_array_equal(transfer(tl.load(path, names=names)), expected)


def test_a_minus_sign_in_a_second_order_model(tmp_path):
    path = write_mat(tmp_path, {"M": M, "C": -DAMPING, "K": -K, "B": B, "F": C})
    expected = tl.second_order(M, DAMPING, K, B, C)
    assert bits(tl.load(path, names={"D": "-C", "K": "-K"})) == bits(expected)


def test_a_signed_file_named_as_e_is_the_damping(tmp_path):
    write_set(tmp_path, "sys_{}.mtx", MECHANICAL)
    expected = transfer(tl.second_order(M, -K.T, K, B, C))
    np.testing.assert_array_equal(transfer(tl.load(tmp_path, names={"E": "-sys_K.T"})), expected)


def test_a_name_that_starts_with_a_minus_sign_is_taken_as_it_is(tmp_path):
    write_set(tmp_path, "{}.mtx", ABC | {"-A": 2 * A})
    assert bits(tl.load(tmp_path, names={"A": "-A", "B": "B", "C": "C"})) == bits(tl.LTI(2 * A, B, C))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"E": "wrong"}, "wrong is named as E.* the damping, but it is 7 × 7"),
        ({"E": "wrong", "D": None}, "wrong is named as E"),
        ({"E": "R", "D": "S"}, "R is named as E.* but S is named as the damping D too.*D=R,Du=S"),
    ],
)
def test_an_e_that_is_named_for_a_second_order_model_is_never_dropped(tmp_path, names, message):
    path = write_mat(tmp_path, MECHANICAL | {"wrong": np.eye(7), "R": DAMPING, "S": 2 * DAMPING})
    with pytest.raises(ValueError, match=message):
        tl.load(path, names=names)
    for damping in None, "R":
        assert bits(tl.load(path, names={"E": "R", "D": damping})) == bits(
            tl.second_order(M, DAMPING, K, B, C)
        )


def test_messages_about_many_variables_are_short(tmp_path):
    many = {f"{role}_{k}": 1.0 for k in range(200) for role in "ABC"}
    for names in None, {"A": "nowhere"}:
        with pytest.raises(ValueError, match=r"and \d+ more") as caught:
            tl.load(write_mat(tmp_path, many), names=names)
        assert len(str(caught.value)) < 1000
