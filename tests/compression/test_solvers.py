"""Factorisations are right, and a failed one is never taken for something else."""

import gc
import itertools
import threading
import weakref

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import tlmor_jax as tl
from tlmor_jax.linalg import pardiso, solvers
from tlmor_jax.linalg.properties import is_definite, is_singular
from tlmor_jax.linalg.resolvent import Resolvent
from tlmor_jax.runtime.threads import Background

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
        Resolvent(-M, M).at(1.0)


def test_a_mass_matrix_is_not_factorised_to_check_it(monkeypatch):
    mass = scipy.sparse.kron(line(30, (1.0, 4, 1)), line(30, (1.0, 4, 1)), format="csc")
    free = line(30) - scipy.sparse.diags_array(np.r_[1.0, np.zeros(28), 1])
    assert is_singular(scipy.sparse.kronsum(free, free))
    monkeypatch.delattr(scipy.sparse.linalg, "splu")
    assert not is_singular(mass)


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf"), SystemError()]
)
@pytest.mark.parametrize("function", [is_singular, is_definite, solvers.factorise])
def test_no_memory_is_not_taken_for_singular(monkeypatch, function, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    with pytest.raises(MemoryError, match="out of memory for the factors.* order 900.*'solvers'"):
        function(line(900) @ line(900))


def test_a_small_pivot_is_mended_by_refinement(monkeypatch):
    monkeypatch.delattr(solvers, "_with_pivoting")
    M = scipy.sparse.block_diag([[[1e-9, 1], [2, 1e-9]]] * 50, format="csc")
    solve, R = solvers.factorise(M).solve, np.random.default_rng(0).standard_normal((100, 2))
    np.testing.assert_allclose(M @ solve(R), R, atol=1e-12)
    np.testing.assert_allclose(M.T @ solve(R, dual=True), R, atol=1e-12)


def test_two_threads_give_the_bits_of_one(monkeypatch):
    eye = scipy.sparse.eye_array(300)
    fom = tl.second_order(eye, 0.1 * eye, 2500 * eye + 900 * line(300), np.eye(300)[:, 4:6], np.eye(300)[6:8])
    alone, threads, factorise = tl.compress(fom, 1.0, 1e-5), set(), solvers.factorise
    monkeypatch.setattr(solvers, "MIN_THREADED_BYTES", 0)
    monkeypatch.setattr("tlmor_jax.linalg.resolvent.MIN_THREADED_BYTES", 0)
    monkeypatch.setattr(
        "tlmor_jax.linalg.resolvent.factorise", lambda *M: threads.add(threading.get_ident()) or factorise(*M)
    )
    first = tl.compress(fom, 1.0, 1e-5)
    assert len(threads) > 1
    assert tl.h2_norm(first, 1.0) == pytest.approx(tl.h2_norm(alone, 1.0), rel=1e-5)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    assert np.array_equal(tl.compress(fom, 1.0, 1e-5).A, first.A)


def test_planned_shifts_are_factorised_once_each_and_may_be_singular(monkeypatch):
    made, factorise, R = [], solvers.factorise, np.ones((3, 2))
    monkeypatch.setattr(solvers, "MIN_THREADED_BYTES", 0)
    monkeypatch.setattr("tlmor_jax.linalg.resolvent.MIN_THREADED_BYTES", 0)
    monkeypatch.setattr("tlmor_jax.linalg.resolvent.factorise", lambda *M: made.append(M) or factorise(*M))
    poles = np.array([1.0, 2, 3])
    resolvent = Resolvent(scipy.sparse.diags_array(poles, format="csc"), None)
    resolvent.plan(shifts := [0.5, 1.5, 4j, 5.0, 2.0])
    for shift in shifts[:-1]:
        np.testing.assert_allclose(resolvent.at(shift).solve(R), R / (shift - poles[:, None]))
    assert resolvent.exactly_at(2.0) is None
    assert len(made) == len(shifts)


def test_a_background_value_is_freed_by_the_thread_that_made_it():
    threads, freed = [], threading.Event()

    def make():
        threads.append(threading.get_ident())
        weakref.finalize(value := set(), lambda: (threads.append(threading.get_ident()), freed.set()))
        return value

    owner = Background(make)
    assert owner.result() == set() and not freed.is_set()
    del owner
    gc.collect()
    assert freed.wait(60) and threads[0] == threads[1] != threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        Background(lambda: 1 / 0).result()


@pytest.mark.filterwarnings("error")
def test_heavy_fill_gets_one_hint_and_a_plane_mesh_none(monkeypatch):
    monkeypatch.setattr(pardiso, "library", lambda: None)
    monkeypatch.setattr(pardiso, "HAS_WHEEL", True)
    monkeypatch.setattr(pardiso, "HEAVY_FILL", (0, 50))
    pardiso._hint.cache_clear()
    solvers.factorise(scipy.sparse.kronsum(line(42), line(42)))
    cube = scipy.sparse.kronsum(scipy.sparse.kronsum(line(12), line(12)), line(12))
    with pytest.warns(UserWarning, match="three-dimensional mesh.*'solvers'"):
        solvers.factorise(cube)
    solvers.factorise(cube)


def test_a_pencil_that_hardly_fills_in_leaves_the_supernodal_solver(monkeypatch):
    tried = []
    monkeypatch.setattr(solvers, "_supernodal", lambda M: tried.append(M.shape[0]))
    for A in line(500), scipy.sparse.kronsum(line(40), line(40), format="csc"):
        resolvent = Resolvent(-A, None)
        for shift in 1.0, 2.0, 3j:
            resolvent.at(shift)
    assert tried == [500, 1600, 1600, 1600]


@pytest.mark.parametrize("min_entries", [0, pardiso.MIN_ENTRIES])
def test_definite_factors_solve_and_others_are_refused(min_entries, monkeypatch):
    monkeypatch.setattr(pardiso, "MIN_ENTRIES", min_entries)  # with 0, PARDISO does the work if installed
    lowest, R = 4 * np.sin(np.pi / 202) ** 2, np.random.default_rng(0).standard_normal((100, 2))
    barely, almost = (line(100, (-1, 2 - factor * lowest, -1)) for factor in (0.999, 1.001))
    np.testing.assert_allclose(barely @ solvers.factorise_definite(barely).solve(R), R, atol=1e-8)
    assert solvers.factorise_definite(almost) is None
