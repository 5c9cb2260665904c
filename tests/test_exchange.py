import sys

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

pytest.importorskip("control")
pytest.importorskip("pymor")

import control
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.bt import BTReductor

import tlmor_jax as tl
from tests.io.models import FULL, PLAIN, SAMPLED, SPARSE, A, B, C, D, E, bits, dense, transfer

S = 0.3 + 2j


def test_an_lti_is_returned_as_it_is():
    class Plant(tl.LTI):
        pass

    plant = Plant(A, B, C)
    assert tl.as_lti(plant) is plant
    with pytest.raises(ValueError, match="rom: A has NaN"):
        tl.as_lti(jax.tree.map(lambda M: M * np.nan, PLAIN), "rom")


@pytest.mark.parametrize(
    "make", [lambda *M: M, lambda *M: list(M), control.ss, scipy.signal.lti, LTIModel.from_matrices]
)
def test_state_space_models(make):
    assert bits(tl.as_lti(make(A, B, C, D))) == bits(tl.LTI(A, B, C, D))


def test_a_tuple_of_tracers():
    with jax.enable_x64():
        assert jax.grad(lambda a: tl.as_lti((a * A, B, C)).A[0, 0])(2.0) == A[0, 0]


@pytest.mark.parametrize("convert", [tl.to_tuple, tl.to_control, tl.to_scipy, tl.to_pymor])
@pytest.mark.parametrize("system", [PLAIN, FULL, SPARSE, tl.LTI(SPARSE.A, B, C)])
def test_round_trips_keep_the_transfer_function(convert, system):
    np.testing.assert_allclose(transfer(tl.as_lti(convert(system))), transfer(system), rtol=1e-12)


def test_the_libraries_agree_on_the_transfer_function():
    np.testing.assert_allclose(tl.to_control(SPARSE)(S), transfer(SPARSE), rtol=1e-12)
    np.testing.assert_allclose(tl.to_pymor(SPARSE).transfer_function.eval_tf(S), transfer(SPARSE), rtol=1e-12)
    assert bits(tl.as_lti(tl.to_pymor(SPARSE))) == bits(SPARSE)


def test_conversions_hand_out_copies():
    for matrix in (*tl.to_tuple(PLAIN), tl.to_scipy(PLAIN).A):
        matrix[0, 0] = 99
    assert bits(PLAIN) == bits(tl.LTI(A, B, C))
    assert not np.shares_memory(tl.to_pymor(PLAIN).A.matrix, PLAIN.A)


def test_a_large_sparse_model_is_not_made_dense():
    large = tl.LTI(-scipy.sparse.eye_array(20_000), np.ones(20_000), np.ones(20_000))
    assert scipy.sparse.issparse(tl.to_tuple(large)[0])
    with pytest.raises(ValueError, match="Reduce it first"):
        tl.to_control(large)


def test_a_transfer_matrix():
    G = control.tf(
        [[[1], [2, 1], [0]], [[1, 0], [3], [4]]], [[[1, 3, 2], [2, 8], [1]], [[1, 3, 2], [1, 0], [1]]]
    )
    assert tl.as_lti(G).order == 4
    np.testing.assert_allclose(transfer(tl.as_lti(G)), G(S), rtol=1e-13)


def test_tiny_leading_coefficients_are_kept():
    numerator, denominator = [1e-18, 1e-9, 1], [1e-27, 2e-18, 2e-9, 1]
    expected = np.polyval(numerator, 3e9j) / np.polyval(denominator, 3e9j)
    np.testing.assert_allclose(transfer(tl.as_lti(control.tf(numerator, denominator)), 3e9j), expected)
    faint = scipy.signal.lti([-1], [-2, -3], 1e-20)
    np.testing.assert_allclose(transfer(tl.as_lti(faint)), 1e-20 * (S + 1) / (S + 2) / (S + 3))


def test_a_scipy_transfer_function_with_two_outputs():
    system = tl.as_lti(scipy.signal.lti([[2, 0], [1, 3]], [2, 4]))
    np.testing.assert_allclose(transfer(system), [[S / (S + 2)], [(S + 3) / (2 * S + 4)]])


def test_many_poles_stay_where_they_are():
    poles = -np.arange(1.0, 31)
    np.testing.assert_allclose(
        transfer(tl.as_lti(scipy.signal.lti([], poles, 1e30))), 1e30 / np.prod(S - poles)
    )


ROOTS = st.lists(st.builds(complex, st.integers(-5, 0), st.integers(0, 2)), max_size=4).map(
    lambda roots: np.array([*roots, *(root.conjugate() for root in roots if root.imag)])
)


@settings(max_examples=80)
@given(ROOTS, ROOTS)
def test_zeros_poles_and_gain(zeros, poles):
    poles = poles if len(poles) + len(zeros) else np.array([-1.0])
    expected = 2.5 * np.prod(S - zeros) / np.prod(S - poles)
    for model in (
        scipy.signal.lti(zeros, poles, 2.5),
        scipy.signal.lti(2.5 * np.poly(zeros), np.poly(poles)),
    ):
        system, excess = tl.as_lti(model), len(zeros) - len(poles)
        assert system.order == len(poles) + (excess + 1) * (excess > 0)
        np.testing.assert_allclose(transfer(system), expected, rtol=1e-8)


def test_an_improper_transfer_matrix():
    G = control.tf(
        [[[2, 3, 1], [1]], [[1, 0, 0, 5], [4, 0]]], [[[1, 0], [1, 2]], [[1, 3], [1]]], inputs=["e", "f"]
    )
    system = tl.as_lti(G)
    np.testing.assert_allclose(transfer(system), G(S), rtol=1e-13)
    np.testing.assert_allclose(tl.to_pymor(system).transfer_function.eval_tf(S), G(S), rtol=1e-13)
    assert system.input_names == ("e", "f")
    for convert in (tl.to_tuple, tl.to_control, tl.to_scipy):
        with pytest.raises(ValueError, match="improper.*degree 2.*to_pymor"):
            convert(system)


@pytest.mark.parametrize("convert", [tl.to_tuple, tl.to_control, tl.to_scipy, tl.to_pymor])
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_proper_model_with_a_singular_e(convert, dt):
    system = tl.as_lti(convert(tl.LTI([[-1, 1], [1, -2]], [0, 1], [0, 1], 3, np.diag([1, 0]), dt=dt)))
    assert (system.order, system.dt) == (2 if convert is tl.to_pymor else 1, dt)
    np.testing.assert_allclose(transfer(system), 3.5 + 0.25 / (S + 0.5))


@pytest.mark.parametrize(
    ("model", "dt"),
    [
        (control.ss(0.5, 1, 1, 0, 0.1), 0.1),
        (control.ss(0.5, 1, 1, 0, None), None),
        (control.tf([1], [1, -0.5], True), 1),
        (scipy.signal.dlti([1], [1, -0.5]), 1),
        (scipy.signal.dlti([], [0.5], 1, dt=2), 2),
        (scipy.signal.dlti(0.5, 1, 1, 0, dt=3), 3),
        (LTIModel.from_matrices(0.5 * np.eye(1), np.eye(1), np.eye(1), sampling_time=0.1), 0.1),
        ((0.5, 1, 1, 0, 0.1), 0.1),
    ],
)
def test_discrete_models_come_in(model, dt):
    assert bits(tl.as_lti(model)) == bits(tl.LTI(0.5, 1, 1, dt=dt))


def test_discrete_models_go_out():
    system = tl.LTI(SAMPLED.A, B, C, D, E, dt=0.1)
    assert tl.to_control(system).dt == tl.to_scipy(system).dt == tl.to_pymor(system).sampling_time == 0.1
    _, (response, _) = scipy.signal.dimpulse(tl.to_tuple(system), n=3)
    F, b = np.linalg.solve(E, dense(SAMPLED.A)), np.linalg.solve(E, B[:, 0])
    np.testing.assert_allclose(response, [D[:, 0], C @ b, C @ F @ b])


def test_the_names_of_signals():
    system = tl.as_lti(control.ss(A, B, C, D, inputs=["force", "heat"]))
    assert (system.input_names, system.output_names) == (("force", "heat"), None)
    assert bits(tl.as_lti(tl.to_control(system))) == bits(system)
    with pytest.warns(UserWarning, match="repeated names"):
        plant = tl.to_control(tl.LTI(A, B, C, input_names=["u", "u"], output_names=["tip"]))
    assert (plant.ninputs, plant.output_labels) == (2, ["tip"])


def test_sparse_arrays_of_jax():
    from jax.experimental import sparse

    rows, columns, entries = scipy.sparse.csr_array(A), SPARSE.A, scipy.sparse.coo_array(A)
    with jax.enable_x64():
        padded = sparse.BCOO(
            (np.r_[entries.data, 9], np.r_[np.transpose(entries.coords), [[3, 3]]]), shape=A.shape
        )
        for matrix in (
            padded,
            sparse.BCSR((np.r_[rows.data, 9], np.r_[rows.indices, 0], rows.indptr), shape=A.shape),
            sparse.CSR((rows.data, rows.indices, rows.indptr), shape=A.shape),
            sparse.CSC((columns.data, columns.indices, columns.indptr), shape=A.shape),
            sparse.COO((entries.data, *entries.coords), shape=A.shape),
        ):
            assert bits(tl.LTI(matrix, B, C)) == bits(tl.LTI(SPARSE.A, B, C))
        assert jax.jit(lambda M: tl.LTI(M, B, C).A)(padded).tolist() == A.tolist()
    n = 100_000
    large = sparse.BCOO((-np.ones(n), np.c_[range(n), range(n)]), shape=(n, n))
    assert tl.LTI(large, np.ones(n), np.ones(n)).A.nnz == n


def test_a_port_hamiltonian_model():
    J, R, Q = A - A.T, np.eye(3), np.diag([1.0, 2, 3])
    system = tl.as_lti(PHLTIModel.from_matrices(J, R, B, Q=Q))
    np.testing.assert_allclose(transfer(system), B.T @ Q @ np.linalg.solve(S * np.eye(3) - (J - R) @ Q, B))


@pytest.mark.filterwarnings("error")
def test_initial_data_is_not_dropped_in_silence():
    options = {"sampling_time": 1, "T": 5}
    assert tl.as_lti(LTIModel.from_matrices(A, B, C, **options)).dt == 1
    with pytest.warns(UserWarning, match="initial_data.*x0"):
        tl.as_lti(LTIModel.from_matrices(A, B, C, initial_data=np.ones(3), **options))


@pytest.mark.parametrize(
    ("plain", "role"),
    [
        (LTIModel.from_matrices(A, B, C, sampling_time=0.1), "A"),
        (SecondOrderModel.from_matrices(E, 0.1 * E, -A, B, C), "K"),
        (PHLTIModel.from_matrices(A - A.T, E, B), "R"),
    ],
)
def test_the_hint_for_a_parametric_model_works(plain, role):
    model = plain.with_(**{role: getattr(plain, role) * ProjectionParameterFunctional("stiffness")})
    with pytest.raises(ValueError, match="parametric, in stiffness") as refusal:
        tl.as_lti(model)
    system = eval(
        str(refusal.value).partition("as in ")[2][:-1], {"LTI": tl.LTI, "model": model, "values": 2}
    )
    assert system.dt == (plain.sampling_time or None)
    np.testing.assert_allclose(
        transfer(system), model.transfer_function.eval_tf(S, mu=model.parameters.parse(2))
    )


def test_reduced_and_second_order_models_of_pymor():
    reduced = BTReductor(LTIModel.from_matrices(A, B, C, E=E)).reduce(2)
    for model in (reduced, SecondOrderModel.from_matrices(E, 0.1 * E, -A, B, C)):
        np.testing.assert_allclose(transfer(tl.as_lti(model)), model.transfer_function.eval_tf(S), rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (scipy.signal.lti([], [-1 + 1j, -2 - 1j], 1), "conjugate pairs"),
        (control.tf(2, 1), "constant gain"),
        ((A, B, C, D, E), "tuple of length 5"),
        ((A, B.T, C), "B must have 3 rows"),
        ("model.mat", r"load\(path\)"),
        (control.frd([1, 2], [1, 2]), "FrequencyResponseData"),
    ],
)
def test_refusals_name_the_argument_and_the_cause(model, message):
    with pytest.raises(ValueError, match=f"^fom.*{message}"):
        tl.as_lti(model, "fom")


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[control\]"'):
        tl.to_control(PLAIN)
