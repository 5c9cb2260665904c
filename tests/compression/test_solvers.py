"""Factorisations are right, and a failed one is never taken for something else."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import tlmor_jax as tl
from tlmor_jax.checks import is_singular
from tlmor_jax.compression import solvers

BLOCK = np.array([[1e-20, 1, 1], [1, 1, 2], [1, 3, 1]])


def with_block(order, size=600):
    block = BLOCK[np.ix_(order, order)]
    return scipy.sparse.block_diag([block, 2 * scipy.sparse.eye_array(size - 3)], format="csc")


def line(n, stencil=(-1.0, 2, -1)):
    return scipy.sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(n, n), format="csc")


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_tiny_diagonal_entry_is_pivoted_around(order):
    E, R = with_block(order), np.random.default_rng(0).standard_normal((600, 2))
    solve = solvers.factorise(E).solve
    assert not is_singular(E)
    np.testing.assert_allclose(E @ solve(R), R, atol=1e-13)
    np.testing.assert_allclose(E.T @ solve(R, True), R, atol=1e-13)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 1, 0)])
def test_such_an_E_is_not_taken_for_the_identity(order):
    E, ones = with_block(order), np.ones(600)
    gain = ones @ np.linalg.solve(E.toarray(), ones)  # with A = −E, the response is gain · exp(−t)
    norm = tl.h2_norm(tl.LTI(-E, ones, ones, E=E), 1.0)
    assert norm == pytest.approx(gain * np.sqrt(-np.expm1(-2) / 2), rel=1e-8)


def test_singular_matrices_have_no_factors():
    saddle = scipy.sparse.block_array([[line(2), np.ones((2, 3))], [np.ones((3, 2)), None]], format="csc")
    for M in (saddle, scipy.sparse.csc_array(np.ones((3, 3))), np.ones((3, 3))):
        assert is_singular(M)
        assert solvers.factorise(M) is None
        with pytest.raises(ValueError, match="E is singular"):
            solvers.factorise_regular(M, "E")


def test_a_singular_pencil_is_refused():
    M = scipy.sparse.diags_array([1.0, 0], format="csc")
    with pytest.raises(ValueError, match="singular at every s"):
        solvers.Resolvent(-M, M).at(1.0)


def test_a_mass_matrix_is_not_factorised_to_check_it(monkeypatch):
    mass = scipy.sparse.kron(line(30, (1.0, 4, 1)), line(30, (1.0, 4, 1)), format="csc")
    free = line(30) - scipy.sparse.diags_array(np.r_[1.0, np.zeros(28), 1])
    assert is_singular(scipy.sparse.kronsum(free, free))
    monkeypatch.delattr(scipy.sparse.linalg, "splu")
    assert not is_singular(mass)


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf"), SystemError()]
)
@pytest.mark.parametrize("function", [is_singular, solvers.is_definite, solvers.factorise])
def test_no_memory_is_not_taken_for_singular(monkeypatch, function, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    with pytest.raises(MemoryError, match="out of memory for the factors.* order 900.*'solvers'"):
        function(line(900) @ line(900))
