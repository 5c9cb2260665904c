"""The kernel's factorisations, safe to batch.

Batched LAPACK calls can deadlock XLA's CPU thread pool (jaxlib 0.10.2). On the CPU, `vmap` therefore loops
over these calls and vectorises everything else. Only `solve` has a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np

from tlmor_jax.kernel.arrays import Matrix, frozen, namespace, varying_alike


def _looped_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    @jax.custom_batching.custom_vmap
    def single(*arrays: jax.Array) -> Any:
        return function(*arrays)

    @single.def_vmap
    def _(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        arrays = tuple(
            x if b else jnp.broadcast_to(x, (size, *x.shape)) for x, b in zip(arrays, batched, strict=True)
        )
        result = jax.lax.platform_dependent(
            *arrays, cpu=lambda *xs: jax.lax.map(lambda x: single(*x), xs), default=jax.vmap(function)
        )
        return result, jax.tree.map(lambda _: True, result)

    @functools.wraps(function)
    def call(*arrays: Matrix) -> Any:
        return function(*arrays) if namespace(*arrays) is np else single(*arrays)

    return call


@_looped_on_cpu
def qr(M: Matrix) -> tuple[Matrix, Matrix]:
    """The thin QR factors."""
    Q, R = namespace(M).linalg.qr(M)
    return Q, R


@_looped_on_cpu
def svd(M: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The thin singular value decomposition."""
    try:
        U, sigma, Vt = namespace(M).linalg.svd(M, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails now and then, but not on a rotation of M too
        Q, R = np.linalg.qr(M[::-1])
        U, sigma, Vt = np.linalg.svd(R, full_matrices=False)
        U = Q[::-1] @ U
    return U, sigma, Vt


@_looped_on_cpu
def _inverse_times(M: jax.Array, B: jax.Array) -> jax.Array:
    return jnp.linalg.solve(M, B)


def solve(M: Matrix, B: Matrix) -> Matrix:
    """M⁻¹B, which is not finite if M is singular."""
    if namespace(M, B) is np:
        try:
            return np.linalg.solve(M, B)
        except np.linalg.LinAlgError:
            return np.full_like(B, np.nan)
    M, B = varying_alike((jnp.asarray(M), jnp.asarray(B, jnp.result_type(M, B))))
    constant = frozen(M)
    return jax.lax.custom_linear_solve(
        lambda X: M @ X,
        B,
        solve=lambda _, R: _inverse_times(constant, R),
        transpose_solve=lambda _, R: _inverse_times(constant.T, R),
    )


@_looped_on_cpu
def solve_upper(R: jax.Array, B: jax.Array) -> jax.Array:
    """R⁻¹B for an upper triangular R."""
    return jax.scipy.linalg.solve_triangular(R, B)


@_looped_on_cpu
def cholesky(M: jax.Array) -> jax.Array:
    """The lower Cholesky factor of a symmetric M, or NaN if M is not positive definite."""
    return jax.lax.linalg.cholesky(M.T, symmetrize_input=False)  # which is M, stored as LAPACK wants it


@_looped_on_cpu
def solve_cholesky(L: jax.Array, b: jax.Array) -> jax.Array:
    """(L Lᵀ)⁻¹ b."""
    return jax.scipy.linalg.cho_solve((L, True), b)
