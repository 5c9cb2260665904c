"""The derivatives of an impulse response ĥ(t) = C exp(At) B in its matrices, with no eigenvectors.

For output i and input j, with the row c of C and the column b of B,

    exp([[A, b c], [0, A]] t) = [[exp(At), W(t)], [0, exp(At)]],   ∂ĥᵢⱼ/∂A = W(t)ᵀ

(Van Loan, 1978). The derivatives in B and C are C exp(At) and exp(At) B. For r states all of these lie in a
space of 2r functions: exp(λt) and t exp(λt) for each pole λ, or higher powers of t where poles coincide.
"""

import functools

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.dense import Dense, largest
from tlmor_jax.optimize.least_squares.spans import Span
from tlmor_jax.responses.basis import equilibrating_units


@functools.cache
def _generic(*shape: int) -> np.ndarray:
    """Fixed numbers with no pattern and none near zero, so that no mode is missed by symmetry."""
    rng = np.random.default_rng(0)
    return rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)


def _balanced(model: Dense) -> np.ndarray:
    """A, with the states in units in which a `_generic` vector excites all that the response holds.

    The ports close the paths through A, and the horizon sets a least rate. Balancing A alone would shrink the
    link between a position and its velocity as far as the stiffness is small.
    """
    A, B, C = map(abs, model)
    links = np.block([[A + np.eye(len(A)), B.max(axis=1, keepdims=True)], [C.max(axis=0), 1]])
    return model.rescaled(equilibrating_units(links)[:-1]).A


def _generator(A: np.ndarray) -> Dense:
    return Dense(A, _generic(len(A), 1), np.empty((0, len(A))))


def _coupled(A: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    return np.block([[A, coupling], [np.zeros_like(A), A]])


def response_generator(*models: Dense) -> Dense:
    """A model with one input, whose states' responses span the impulse responses of all these."""
    return _generator(scipy.linalg.block_diag(*map(_balanced, models)))


def tangent_generator(model: Dense) -> Dense:
    """A model with one input, whose states' responses span the response of `model` and its derivatives."""
    A = _balanced(model)
    return _generator(_coupled(A, (abs(A) + 1) * _generic(*A.shape)))


def gradients(span: Span, model: Dense) -> Dense:
    """The derivatives of ĥ in A, B and C, in the `span` of the model's `tangent_generator`.

    Each has a first axis for the coordinates of ĥ, in the order function, output, input.
    """
    (A, B, C), r = model, model.order
    found = Dense(*(np.zeros((len(span.target), len(C), model.inputs, *M.shape)) for M in model))
    for i, j in np.ndindex(len(C), model.inputs):
        coupling = np.outer(B[:, j], C[i])
        size = largest(coupling) / largest(A)  # so that it does not make A look faster than it is
        blocks = span.expand(Dense(_coupled(A, coupling / size), np.eye(2 * r, r, -r), np.eye(2 * r)))
        found.A[:, i, j] = blocks[:, :r].mT * size
        found.B[:, i, j, :, j] = C[i] @ blocks[:, r:]
        found.C[:, i, j, i] = blocks[:, r:] @ B[:, j]
    return Dense(*(G.reshape(-1, *G.shape[3:]) for G in found))
