"""In discrete time, the conditions, gradients and deviations are those of the plain sums."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import matrix_power

import tlmor_jax as tl
from tests.analysis.compiled import assert_close, autodiff
from tests.oracles import random_model

DT = 0.1


def sampled(rng, order, sign=1):
    model = random_model(rng, order, 2, 3)
    return tl.LTI(sign * scipy.linalg.expm(DT * model.A), model.B, model.C, dt=DT)


def samples(model, N):
    return np.array([model.C @ matrix_power(model.A, k) @ model.B for k in range(N)])


def summed_gradients(fom, rom, N):
    powers, e = [matrix_power(rom.A.T, k) for k in range(N)], 2 * (samples(rom, N) - samples(fom, N))
    terms = [rom.C.T @ e_k @ rom.B.T for e_k in e]
    return (
        sum((powers[u] @ terms[k] @ powers[k - 1 - u] for k in range(N) for u in range(k)), 0 * rom.A),
        sum(power @ rom.C.T @ e_k for power, e_k in zip(powers, e, strict=True)),
        sum(e_k @ rom.B.T @ power for power, e_k in zip(powers, e, strict=True)),
    )


def summed_sides(model, poles, B, C, N):
    """M(z) b̃, c̃ᵀ M(z) and c̃ᵀ M′(z) b̃, with a row for each pole."""
    k, h, z = np.arange(N), samples(model, N), poles[:, None]
    M, slope = np.tensordot(z**k, h, 1), np.tensordot(k * z ** np.maximum(k - 1, 0), h, 1)
    sides = np.einsum("ipm,im->ip", M, B), np.einsum("pi,ipm->im", C, M)
    return *sides, np.einsum("pi,ipm,im->i", C, slope, B)[:, None]


@given(seed=st.integers(0, 2**32), N=st.integers(1, 40), sign=st.sampled_from([1, -1, 1.5]))
def test_gradients_are_the_plain_sums(seed, N, sign):
    rng = np.random.default_rng(seed)
    fom, rom = sampled(rng, 5), sampled(rng, 3, sign)
    assert_close(tl.wilson_gradients(fom, rom, N * DT), summed_gradients(fom, rom, N), 1e-11)


def test_gradients_of_a_dead_time():
    fom, rom = (tl.LTI(np.eye(n, k=-1), np.eye(n)[0], np.arange(1, n + 1), dt=1) for n in (6, 3))
    rom = tl.LTI(rom.A, rom.B, -rom.C, dt=1)
    assert_close(tl.wilson_gradients(fom, rom, 9), summed_gradients(fom, rom, 9), 1e-13)


@pytest.mark.parametrize(("N", "slowing"), [(23, 1), (1_000_003, 1e-5), (math.inf, 1)])
def test_autodiff_agrees_for_a_model_with_E(N, slowing):
    rng, E = np.random.default_rng(1), np.eye(3) + np.eye(3, k=1) / 2
    (A, B, C, *_), (Ar, Br, Cr, *_) = (jax.tree.leaves(sampled(rng, n)) for n in (5, 3))
    A, Ar = (np.eye(len(M)) + slowing * (M - np.eye(len(M))) for M in (A, Ar))
    fom, rom = tl.LTI(A, B, C, dt=DT), tl.LTI(E @ Ar, E @ Br, Cr, E=E, dt=DT)
    found, expected = tl.wilson_gradients(fom, rom, N * DT), autodiff(fom, rom, N * DT)[2]
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert_close(found, expected, 1e-9)


@pytest.mark.parametrize("N", [2, 7, 12])
@pytest.mark.parametrize("A", [np.diag([0, -0.6, 1.2]), [[0.5, 0.7, 0], [-0.7, 0.5, 1], [0, 0, -0.1]]])
def test_optimality_is_that_of_the_plain_sums(A, N):
    rng = np.random.default_rng(2)
    fom, rom = sampled(rng, 5), tl.LTI(A, rng.standard_normal((3, 2)), rng.standard_normal((3, 3)), dt=DT)
    poles, X = np.linalg.eig(rom.A)
    left, right = (
        summed_sides(model, poles, np.linalg.solve(X, rom.B), rom.C @ X, N) for model in (rom, fom)
    )
    expected = [
        (np.linalg.norm(L - R, axis=1) / np.linalg.norm(L, axis=1)).max()
        for L, R in zip(left, right, strict=True)
    ]
    assert_close(tl.optimality(fom, rom, N * DT), expected, 1e-10)


def fixed_point(fom, rom, N):
    """TL-IRKA by plain sums."""
    for _ in range(2000):
        before, pairs = np.poly(rom.A), [(matrix_power(fom.A, k), matrix_power(rom.A.T, k)) for k in range(N)]
        V = np.linalg.qr(sum(F @ fom.B @ rom.B.T @ G for F, G in pairs))[0]
        W = np.linalg.qr(sum(F.T @ fom.C.T @ rom.C @ G.T for F, G in pairs))[0]
        left = np.linalg.solve(W.T @ V, W.T)
        rom = tl.LTI(left @ fom.A @ V, left @ fom.B, fom.C @ V, dt=DT)
        if abs(np.poly(rom.A) - before).max() < 1e-14:
            return rom
    raise ArithmeticError("TL-IRKA did not settle")


@pytest.mark.parametrize(("N", "sign"), [(7, 1), (6, -1)])
def test_deviations_are_what_the_plain_sums_are_missed_by(N, sign):
    rng = np.random.default_rng(0)
    fom = sampled(rng, 6, sign)
    rom = fixed_point(fom, sampled(rng, 2, sign), N)
    found = tl.deviations(fom, rom, N * DT)
    left, right = (summed_sides(model, *found[3:], N) for model in (rom, fom))
    terms = found.E_c.T, found.E_b, -found.E_lambda[:, None]
    assert_close(terms, [L - R for L, R in zip(left, right, strict=True)], 1e-9)
    with pytest.raises(ValueError, match="not a fixed point"):
        tl.deviations(fom, rom, 2 * N * DT)
