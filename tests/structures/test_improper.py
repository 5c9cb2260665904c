"""Structures for models with a term in s."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lti

import tlmor_jax as tl
from tests.io.circuits import CIRCUITS, circuit, plus_term_in_s, transfer
from tests.structures.checks import assert_structure, is_passive, is_semidefinite
from tlmor_jax.models.descriptor.storage import storage_factor

POINTS = 1j * np.geomspace(0.01, 1e4, 7)


def assert_kept(result, fom, D1):
    """The result is port-Hamiltonian, has this term in s, and has the transfer function of `fom`."""
    rom, params = result.rom, result.params
    r = len(params["J"])
    assert is_passive(rom.A, rom.B, rom.C, rom.D) and is_semidefinite(rom.E)
    assert rom.order == r + 2 * np.linalg.matrix_rank(D1)
    assert_structure("passive", (rom.A[:r, :r], rom.B[:r], rom.C[:, :r]), rom.D, params)
    np.testing.assert_allclose(params["D1"], D1, atol=1e-12)
    np.testing.assert_allclose(transfer(rom, POINTS), transfer(fom, POINTS), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 2},
        pytest.param({"order": 2, "match": "step"}, marks=pytest.mark.slow),
        pytest.param({"tol": 1e-7}, marks=pytest.mark.slow),
    ],
)
def test_a_series_inductor_is_kept(tmp_path, options):
    fom, _, D1 = circuit("series L")
    result = tl.reduce(fom, horizon=5, structure="passive", **options)
    assert_kept(result, fom, D1)
    tl.save(tmp_path / "rom.mat", result.rom)
    expected = 2 * POINTS + 1 / (POINTS + 1) + 1 / (POINTS + 3)
    np.testing.assert_allclose(transfer(tl.load(tmp_path / "rom.mat"), POINTS).ravel(), expected, atol=1e-5)


def test_pymor_gets_the_term_too():
    pytest.importorskip("pymor")
    model = tl.to_pymor(tl.reduce(circuit("series L")[0], 2, horizon=5, structure="passive"))
    assert type(model).__name__ == "PHLTIModel"
    assert model.transfer_function.eval_tf(5j).item() == pytest.approx(10j + 1 / (5j + 1) + 1 / (5j + 3))


@pytest.mark.slow
@pytest.mark.parametrize("name", CIRCUITS)
def test_the_term_of_a_circuit_is_kept(name):
    fom, _, D1 = circuit(name)
    assert_kept(tl.reduce(fom, tol=1e-7, horizon=5, structure="passive"), fom, D1)


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 6))
def test_rounding_and_units_do_not_hide_a_passive_term_or_an_active_one(seed, ports, rank):
    rng = np.random.default_rng(seed)
    rank = min(rank, ports)
    Q, units = np.linalg.qr(rng.normal(size=(ports, ports)))[0], 10 ** rng.uniform(-9, 3, (ports, 1))
    F = units * Q[:, :rank]
    found = storage_factor(F @ F.T * (1 + 1e-14 * rng.normal(size=(ports, ports))))
    assert found.shape == F.shape
    np.testing.assert_allclose((found @ found.T - F @ F.T) / units / units.T, 0, atol=1e-12)
    active = Q * np.r_[np.ones(ports - 1), -1e-5] @ Q.T
    assert storage_factor(units * active * units.T) is None


@pytest.mark.parametrize(
    ("fom", "name", "message"),
    [
        (plus_term_in_s(-2), "passive", "is negative, as when a current.*leave the structure out"),
        (plus_term_in_s([[1, 2], [2, 1]]), "passive", "negative eigenvalue"),
        (plus_term_in_s([[1, 0], [0, -1e-15]]), "passive", "negative eigenvalue"),
        (plus_term_in_s([[1, 1e-6], [0, 1]]), "passive", "not symmetric"),
        (tl.as_lti(lti([1, 1, 1, 2], [1, 1])), "passive", "term in s²"),
        (plus_term_in_s([[1], [1]]), "passive", "as many outputs as inputs"),
        (plus_term_in_s(2), "rc", 'improper.*Pass structure="passive"'),
        (plus_term_in_s(2), "second_order", 'improper.*Pass structure="passive"'),
        (plus_term_in_s(-2), "rc", "allow. Leave the structure out"),
        (plus_term_in_s([[1], [1]]), "second_order", "allow. Leave the structure out"),
        (tl.as_lti(lti([2, 1], [1])), "passive", "no finite pole"),
    ],
)
def test_a_refusal_names_the_cause_and_a_remedy(fom, name, message):
    with pytest.raises(ValueError, match=message):
        tl.reduce(fom, 2, horizon=1, structure=name)
