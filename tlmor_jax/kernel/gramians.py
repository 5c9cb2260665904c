"""The paper's six time-limited Gramians (Propositions 2.2 and 2.3), and the cost, its equation (8).

Each Gramian solves one of the Sylvester equations (9) to (14), but is computed as the integral that defines
it (Lemma 2.1). The integral needs only real matrix products, is differentiable to any order, and exists
even where the Sylvester operator is singular.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tlmor_jax.kernel.arrays import Matrix, frozen, namespace
from tlmor_jax.kernel.dense import Dense, evenly_scaled, largest
from tlmor_jax.kernel.exponential import advance
from tlmor_jax.kernel.propagators import (
    Propagators,
    common_levels,
    integrate,
    open_ended,
    paired,
    propagators,
)
from tlmor_jax.kernel.rounding import EPSILON
from tlmor_jax.kernel.time_base import TimeBase

COST_TOLERANCE = 1e-7
"""A cost counts as accurate if the rounding of its terms is at most this fraction of it."""

NEGATIVE_COST_TOLERANCE = 1e-8
"""Rounding can make a cost negative by this fraction of its terms. Beyond it, the doubling has broken down.
"""


class Gramians(NamedTuple):
    """The time-limited Gramians of a full model (A, B, C) and a reduced one (Â, B̂, Ĉ).

    Each integral runs over [0, T]. In discrete time it is a sum over k = 0 … N − 1, with Aᵏ for exp(At).

        P     = ∫ exp(At) B Bᵀ exp(Aᵀt)    n × n        Q     = ∫ exp(Aᵀt) Cᵀ C exp(At)    n × n
        P2    = ∫ exp(At) B B̂ᵀ exp(Âᵀt)    n × r        Q2    = ∫ exp(Âᵀt) Ĉᵀ C exp(At)    r × n
        P_hat = ∫ exp(Ât) B̂ B̂ᵀ exp(Âᵀt)    r × r        Q_hat = ∫ exp(Âᵀt) Ĉᵀ Ĉ exp(Ât)    r × r
    """

    P: Matrix
    P2: Matrix
    P_hat: Matrix
    Q: Matrix
    Q2: Matrix
    Q_hat: Matrix


_PAIRS = Gramians(P=(0, 0), P2=(0, 1), P_hat=(1, 1), Q=(2, 2), Q2=(3, 2), Q_hat=(3, 3))
"""For each Gramian ∫ exp(A₁t) K₁ K₂ᵀ exp(A₂ᵀt) dt, the indices of its (A₁, K₁) and its (A₂, K₂).

0 stands for (A, B), 1 for (Â, B̂), 2 for (Aᵀ, Cᵀ) and 3 for (Âᵀ, Ĉᵀ).
"""


def extend(early: Matrix, late: Matrix, F_left: Matrix, F_right: Matrix) -> Matrix:
    """The Gramian over [0, a + b] from `early`, over [0, a], and `late`, over [0, b].

    It is early + exp(A₁a) late exp(A₂ᵀa), where `F_left` is exp(A₁a) − I and `F_right` is exp(A₂a) − I.
    """
    later = advance(F_left, late)
    return early + later + later @ F_right.T


def gramians(full: Propagators, reduced: Propagators, names: Sequence[str]) -> list[Matrix]:
    """The Gramians with these `names`, which are fields of `Gramians`, in the same order."""
    levels = common_levels(full, reduced)
    wanted = [getattr(_PAIRS, name) for name in names]
    pairs = (full.A, full.B), (reduced.A, reduced.B), (full.A.T, full.C.T), (reduced.A.T, reduced.C.T)
    needed = sorted({index for pair in wanted for index in pair})
    Z = {i: full.time.first_factor(*pairs[i], levels) for i in needed}
    first = [Z[i] @ Z[j].T for i, j in wanted]

    def join(early: list[Matrix], late: list[Matrix], F: Sequence[Matrix], _: Matrix) -> list[Matrix]:
        F = F[0], F[1], F[0].T, F[1].T  # in the order of `pairs`
        return [extend(X, Y, F[i], F[j]) for X, Y, (i, j) in zip(early, late, wanted, strict=True)]

    return integrate([full, reduced], levels, first, join)[0]


def trace_formula(squared_norm: Matrix, C: Matrix, C_hat: Matrix, P2: Matrix, P_hat: Matrix) -> Matrix:
    """The squared error by the paper's (8), or inf if it is not finite.

    It is tr(C P Cᵀ) + tr(Ĉ P̂ Ĉᵀ) − 2 tr(C P₂ Ĉᵀ), and `squared_norm` is the first of these terms.
    """
    total = squared_norm + ((C_hat @ P_hat - 2 * C @ P2) * C_hat).sum()
    xp = namespace(total)
    return xp.where(xp.isfinite(total), total, xp.inf)


@jax.jit
def all_gramians(fom: Dense, rom: Dense, time: TimeBase) -> Gramians:
    """All six Gramians. They are infinite where they cannot be computed."""
    found = gramians(*paired(fom, rom, time), Gramians._fields)
    return Gramians(*(jnp.where(jnp.isnan(X), jnp.inf, X) for X in found))


def cost(fom: Dense, rom: Dense, time: TimeBase) -> jax.Array:
    """The squared time-limited H2 error. It is never negative, and inf where it cannot be computed."""
    return cost_and_accuracy(fom, rom, time)[0]


@jax.jit
def cost_and_accuracy(fom: Dense, rom: Dense, time: TimeBase) -> tuple[jax.Array, jax.Array]:
    """The `cost`, and whether cancellation among its terms leaves it accurate to `COST_TOLERANCE`."""
    # With B and C of one size, the Gramians are within the range of float64 if the cost is.
    full, reduced = paired(evenly_scaled(fom), evenly_scaled(rom), time)
    P, P2, P_hat = gramians(full, reduced, ["P", "P2", "P_hat"])
    C, C_hat = full.C, reduced.C
    total = trace_formula((C @ P * C).sum(), C, C_hat, P2, P_hat)
    terms = _size_of_terms(C, P) + _size_of_terms(C_hat, P_hat)
    return _not_negative(total, terms), EPSILON * terms <= COST_TOLERANCE * total


@jax.jit
def cost_against(full: Propagators, squared_norm: Matrix, rom: Dense) -> jax.Array:
    """`cost` for a constant full model, whose propagators are stored and whose tr(C P Cᵀ) is `squared_norm`.

    It multiplies no two matrices of the full model's order.
    """
    reduced = propagators(evenly_scaled(rom), full.time)
    P2, P_hat = gramians(open_ended(full), reduced, ["P2", "P_hat"])
    total = trace_formula(squared_norm, full.C, reduced.C, P2, P_hat)
    return _not_negative(total, squared_norm + _size_of_terms(reduced.C, P_hat))


def _size_of_terms(C: Matrix, P: Matrix) -> Matrix:
    """The size of the terms that tr(C P Cᵀ) sums, which sets its rounding error."""
    return (abs(C) @ abs(P) * abs(C)).sum()


def _not_negative(cost: Matrix, terms: Matrix) -> jax.Array:
    """`cost`, or 0 if rounding has made it negative, or inf if it is too negative for rounding to explain.

    `terms` is the size of the terms that the cost sums. The derivatives of the cost are kept, as Newton's
    method needs them at an exact fit.
    """
    return cost + frozen(jnp.where(cost < -NEGATIVE_COST_TOLERANCE * terms, jnp.inf, jnp.maximum(-cost, 0)))


def _with_gramian(system: Dense, time: TimeBase) -> tuple[Matrix, Matrix]:
    """C and P of `system`, once B and C are divided by their largest entries so that no square overflows."""
    A, B, C = system
    full = propagators(Dense(A, B / largest(B), C / largest(C)), time.finite(A))
    no_reduced_model = full._replace(A=A[:0, :0])
    (P,) = gramians(full, no_reduced_model, ["P"])
    return full.C, P


@jax.jit
def output_energies(system: Dense, time: TimeBase) -> jax.Array:
    """The squared norm of each output, the diagonal of C P Cᵀ, up to a common factor with no derivative."""
    C, P = _with_gramian(system, time)
    return (C @ P * C).sum(axis=1)


@jax.jit
def norm(system: Dense, time: TimeBase) -> jax.Array:
    """The time-limited H2 norm, tr(C P Cᵀ)^½, or inf where it cannot be computed. At 0 its gradient is 0."""
    C, P = _with_gramian(system, time)
    squared = (C @ P * C).sum()
    has_failed = ~(squared >= -NEGATIVE_COST_TOLERANCE * _size_of_terms(C, P))  # also if it is NaN
    root = jnp.sqrt(jnp.where(squared > 0, squared, 1.0)) * largest(system.B) * largest(system.C)
    return jnp.where(has_failed, jnp.inf, jnp.where(squared > 0, root, 0.0))
