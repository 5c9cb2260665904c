"""The derivatives of an impulse response ĥ(t) = C exp(At) B in its matrices, with no eigenvectors.

For output i and input j, with the row c of C and the column b of B,

    exp([[A, b c], [0, A]] t) = [[exp(At), W(t)], [0, exp(At)]],   ∂ĥᵢⱼ/∂A = W(t)ᵀ

(Van Loan, 1978). The derivatives in B and C are C exp(At) and exp(At) B. For r states all of these lie in a
space of 2r functions: exp(λt) and t exp(λt) for each pole λ, or higher powers of t where poles coincide.
"""

import functools

import numpy as np

from tlmor_jax.kernel.dense import Dense, largest
from tlmor_jax.optimize.least_squares.spans import Span
from tlmor_jax.responses.basis import equilibrated
from tlmor_jax.responses.modal.terms import parallel


@functools.cache
def _generic(*shape: int) -> np.ndarray:
    """Fixed numbers with no pattern and none near zero, so that no mode is missed by symmetry."""
    rng = np.random.default_rng(0)
    return rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)


def _generator(A: np.ndarray) -> Dense:
    return Dense(A, _generic(len(A), 1), np.empty((0, len(A))))


def _coupled(A: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    return np.block([[A, coupling], [np.zeros_like(A), A]])


def response_generator(*models: Dense) -> Dense:
    """A model with one input, whose states' responses span the impulse responses of all these."""
    return _generator(parallel([equilibrated(model) for model in models]).A)


def tangent_generator(model: Dense) -> Dense:
    """A model with one input, whose states' responses span the response of `model` and its derivatives."""
    A = equilibrated(model).A
    return _generator(_coupled(A, (abs(A) + 1) * _generic(*A.shape)))


def derivatives(span: Span, model: Dense, changes: Dense) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of ĥ's derivatives in the span of its `tangent_generator`, and the size of their terms.

    Args:
        span: That span.
        model: The model.
        changes: The derivatives of A, B and C, each with a last axis for the parameters.

    Returns:
        Two arrays of the shape function × output × input × parameter, the second without the first three axes.
    """
    (A, B, C), r = model, model.order
    shape = (len(span.target), model.outputs, model.inputs, changes.A.shape[-1])
    total, terms = np.empty(shape), np.zeros(shape[-1])
    for i, j in np.ndindex(shape[1:3]):
        coupling = np.outer(B[:, j], C[i])
        size = largest(coupling) / largest(A)  # so that it does not make A look faster than it is
        blocks = span.expand(Dense(_coupled(A, coupling / size), np.eye(2 * r, r, -r), np.eye(2 * r)))
        W, exponential = blocks[:, :r] * size, blocks[:, r:]
        gradients = np.hstack([W.mT.reshape(-1, r * r), C[i] @ exponential, exponential @ B[:, j]])
        moved = np.vstack([changes.A.reshape(r * r, -1), changes.B[:, j], changes.C[i]])
        total[:, i, j] = gradients @ moved
        terms += np.linalg.norm(gradients, axis=0) @ abs(moved)
    return total, terms
