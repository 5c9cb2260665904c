"""From an `LTI` to the kernel's `Dense`, and back."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Matrix, frozen
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import SINGULAR_CONDITION
from tlmor_jax.linalg.solvers import factorise_regular, refined_solve
from tlmor_jax.models.descriptor.parts import finite_part, polynomial_part
from tlmor_jax.models.descriptor.realisation import with_polynomial, with_storage
from tlmor_jax.models.descriptor.storage import storage_factor
from tlmor_jax.models.lti import LTI, SINGULAR_E_REFUSAL, is_descriptor, is_traced_sparse, labels
from tlmor_jax.models.samples import Samples
from tlmor_jax.runtime.settings import is_traced

MAX_DENSIFIED_ORDER = 2000
"""The most states of a traced sparse model that are made dense. Their gradient takes 2 GiB, and minutes."""


def dense_form(system: LTI) -> Dense:
    """The strictly proper part of a model, traced or not, as (E⁻¹A, E⁻¹B, C). In discrete time A is A − I.

    The result has the states of `system`. If E is singular, it has a subset of them: one for each finite
    pole.
    """
    if is_traced_sparse(system):
        system = _densified(system)
    if is_descriptor(system):
        if is_traced(system):
            raise ValueError(SINGULAR_E_REFUSAL)
        system = finite_part(system)
    model = without_mass(system.A, system.B, system.C, system.E)
    return model if system.dt is None else model._replace(A=model.A - np.eye(model.order))


def _densified(system: LTI) -> LTI:
    """A traced sparse model with dense matrices, for the functions that cannot keep it sparse."""
    if system.order > MAX_DENSIFIED_ORDER:
        raise ValueError(
            f"The model is traced and sparse, with {system.order} states. This call would make it dense, "
            f"which is done up to {MAX_DENSIFIED_ORDER} states. It stays sparse in h2_norm, in one model of "
            "h2_error and cost, in impulse, step and simulate, and in reduce without dc_gain. For anything "
            "else, trace the model that reduce returns, or pass A.todense()."
        )
    E = None if system.E is None else system.E.todense()
    return LTI(system.A.todense(), system.B, system.C, system._D, E, dt=system.dt)


def without_mass(A: Matrix, B: Matrix, C: Matrix, E: Matrix) -> Dense:
    """(E⁻¹A, E⁻¹B, C) as dense arrays. A singular E raises an error, or gives NaN if it is traced."""
    A = A.toarray() if scipy.sparse.issparse(A) else A
    if E is None:
        return Dense(A, B, C)
    if is_traced(A, B, E):
        return Dense(*_traced_solves(E, A, B), C)
    with np.errstate(over="ignore", invalid="ignore"):
        solved = refined_solve(factorise_regular(E, "E"), E.__matmul__, np.hstack([A, B]))
    if not np.isfinite(solved).all():
        raise ValueError("E⁻¹A or E⁻¹B is past the range of float64. Choose other units for the model.")
    return Dense(solved[:, : len(A)], solved[:, len(A) :], C)


def _traced_solves(E: Matrix, A: Matrix, B: Matrix) -> tuple[Matrix, Matrix]:
    """E⁻¹A and E⁻¹B, or NaN if E is singular to working precision with its rows and columns scaled."""
    n = len(A)
    row_sizes = abs(frozen(E)).max(axis=1, keepdims=True)
    solved = linalg.solve(E / row_sizes, jnp.hstack([A / row_sizes, B / row_sizes, jnp.eye(n)]))
    column_sizes = abs(E / row_sizes).max(axis=0)[:, None]
    # The last n columns hold an inverse. The scaled E has entries of at most 1, so its 1-norm is at most n.
    condition = abs(solved[:, -n:] * column_sizes).sum(0).max() * n
    solved *= jnp.where(condition < SINGULAR_CONDITION, 1, jnp.nan)
    return solved[:, :n], solved[:, n:-n]


def constant_term(system: LTI) -> Matrix | None:
    """The D that goes with `dense_form`, with what a singular E adds to it. None if there is none."""
    return polynomial_part(system)[0] if is_descriptor(system) else system._D


def proper_model(like: LTI | Samples, model: Dense, D: Matrix | None) -> LTI:
    """The inverse of `dense_form`: an `LTI` of `model` and D, with the sample time and names of `like`."""
    A, B, C = model
    return LTI(A if like.dt is None else A + np.eye(len(A)), B, C, D, **labels(like))


def with_higher_terms(proper: LTI, source: LTI | Samples) -> LTI:
    """The model `proper` plus the terms in s, s², … of the transfer function of `source`, if there are any.

    A term that only stores energy gets states that show it. Samples and traced models have no such terms.
    """
    if isinstance(source, Samples) or is_traced(proper, source):
        return proper
    higher = polynomial_part(source)[1:]
    if not higher:
        return proper
    if len(higher) == 1 and (F := storage_factor(higher[0])) is not None:
        return with_storage(proper, F)
    return with_polynomial(proper.A, proper.B, proper.C, [proper.D, *higher], **labels(proper))


def port_hamiltonian_matrices(model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
    """The skew J and N, the symmetric R and S, G and P: A = J − R, B = G − P, C = (G + P)ᵀ and D = S − N."""
    A, B, C = model
    J, R, G, P = (A - A.T) / 2, -(A + A.T) / 2, (C.T + B) / 2, (C.T - B) / 2
    return {"J": J, "R": R, "G": G, "P": P, "S": (D + D.T) / 2, "N": (D.T - D) / 2}
