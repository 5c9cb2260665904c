"""Square-root balancing."""

from typing import NamedTuple

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Dense, Matrix, namespace


class Balanced(NamedTuple):
    """A model projected on its balancing bases V and W, and its time-limited Hankel singular values."""

    A: Matrix
    B: Matrix
    C: Matrix
    E: Matrix  # WᵀV, which is the identity but for rounding
    sigma: Matrix


def balancing_bases(Zp: Matrix, Zq: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """V, W and σ from factors of the Gramians, P = Zp Zpᵀ and Q = Zq Zqᵀ.

    With Zqᵀ Zp = U diag(σ) Yᵀ, the bases are V = Zp Y σ^(−½) and W = Zq U σ^(−½). Their first r columns
    project on the balanced truncation of order r. Columns with σ = 0 are zero.
    """
    xp, (U, sigma, Yt) = namespace(Zp, Zq), linalg.svd(Zq.T @ Zp)
    scale = xp.where(sigma > 0, sigma, xp.inf) ** -0.5
    return Zp @ Yt.T * scale, Zq @ U * scale, sigma


def balance(A: Matrix, B: Matrix, C: Matrix, Zp: Matrix, Zq: Matrix) -> Balanced:
    """The balanced form of (A, B, C)."""
    V, W, sigma = balancing_bases(Zp, Zq)
    return Balanced(W.T @ (A @ V), W.T @ B, C @ V, W.T @ V, sigma)


def truncate(balanced: Balanced, order: int) -> Dense:
    """The balanced truncation of this order."""
    A, B, C, E, _ = balanced
    AB = linalg.solve(E[:order, :order], namespace(A).hstack([A[:order, :order], B[:order]]))
    return AB[:, : len(AB)], AB[:, len(AB) :], C[:, :order]
