"""Models that no small one compresses: the search is on a part, and the error is that of the whole."""

import numpy as np
import pytest
import scipy.sparse

import tlmor_jax as tl
from tlmor_jax.compression.growing_space import Projection
from tlmor_jax.compression.krylov.space import KrylovSpace


def inner(first, second):
    """∫₀¹ of the product of two sums of exponentials, each given by its poles and residues."""
    s = first[0][:, None] + second[0]
    return (first[1] @ (np.expm1(s) / s) @ second[1]).real


@pytest.mark.slow
def test_many_modes():
    rng = np.random.default_rng(0)
    frequencies, weights = np.sort(rng.uniform(100, 2e4, 600)), rng.permutation(600) ** 0.8 + 1
    A = scipy.sparse.block_diag([[[-0.1, w], [-w, -0.1]] for w in frequencies], format="csc")
    fom = tl.LTI(A, np.tile([1.0, 0], 600), np.kron(1 / weights, [1, 0]))
    result = tl.reduce(fom, 6, horizon=1, effort=0.1)

    whole = np.r_[frequencies, -frequencies] * 1j - 0.1, np.tile(0.5 / weights, 2)
    poles, X = np.linalg.eig(result.rom.A)
    reduced = poles, (result.rom.C @ X).ravel() * np.linalg.solve(X, result.rom.B).ravel()
    squared = 1 + (inner(reduced, reduced) - 2 * inner(whole, reduced)) / inner(whole, whole)
    assert result.relative_error == pytest.approx(squared**0.5, rel=1e-7)
    assert tl.h2_error(fom, result.rom, 1, relative=True) == pytest.approx(squared**0.5, rel=1e-7)
    assert result.converged and max(result.optimality) < 1e-7
    assert np.sort(poles.imag)[3:] == pytest.approx(np.sort(frequencies[np.argsort(weights)[:3]]), abs=1)


def test_an_error_that_cannot_be_trusted_has_not_converged(monkeypatch):
    refine = KrylovSpace.refine
    monkeypatch.setattr(KrylovSpace, "refine", lambda *a: Projection(refine(*a).model, 0.02, False))
    with pytest.warns(tl.ConvergenceWarning, match="could not be compressed closely enough"):
        result = tl.tl_bt(tl.examples.heat_2d(25), 2, 1)
    assert (result.status, result.converged, result.trusted) == (tl.Status.COMPRESSION_FAILED, False, False)


def test_a_step_on_many_modes_counts_the_error_of_their_gain(monkeypatch):
    """An error in the gain hardly shows in an impulse response, and offsets a whole step response."""
    A = scipy.sparse.block_diag([[[-0.1, w], [-w, -0.1]] for w in np.linspace(100, 2e4, 600)], format="csc")
    fom = tl.LTI(A, np.tile([1.0, 0], 600), np.tile([0, 1.0], 600))
    monkeypatch.setattr("tlmor_jax.compression.modal.modal_form._accuracy", lambda *_: (1e-12, 0.01))
    with pytest.warns(tl.ConvergenceWarning, match="their sum is inexact"):
        tl.h2_error(fom, tl.LTI(-1, 1, 0, -0.17), 1, match="step")
