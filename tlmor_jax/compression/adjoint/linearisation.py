"""A small dense model that has the response of a large sparse one, and its derivative in every entry.

Let x(t) be the states after an impulse, and y(t) the adjoint states. A change of the matrices changes the
impulse response by

    δh = δC x + yᵀ δB + yᵀ ∗ (δA x − δE x')

where ∗ is the convolution, and x' includes the jump of x at t = 0. With the projections x = V exp(A₁t) B₁ and
y = W exp(A₂t) B₂, that is also the change in the response of

    [ A₁                     0  ]     [ B₁                 ]
    [ Wᵀ(δA V − δE V A₁)    A₂ᵀ ],    [ Wᵀ(δB − δE V B₁)   ],    [ (C + δC) V    B₂ᵀ ]

No input reaches its second group of states until something changes. So whatever JAX can differentiate in a
dense model, it can in the large one. A gradient G in the lower left block is W G Vᵀ at the entries of A.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.dense import Dense, largest, padded
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.dense_form import dense_form, without_mass
from tlmor_jax.models.lti import LTI
from tlmor_jax.runtime.jax_sparse import Pattern


class Entries(NamedTuple):
    """The listed values of A and E, and the dense B and C. In a change of them, None stands for no change."""

    A: Matrix | None
    E: Matrix | None
    B: Matrix | None
    C: Matrix | None


class Patterns(NamedTuple):
    """Where the listed values of A and of E lie."""

    A: Pattern
    E: Pattern


class Linearisation(NamedTuple):
    """The small model, and the linear map from the entries of the large model to its matrices.

    Attributes:
        small: The small model with nothing changed. In discrete time it is in delta form.
        V, W: The bases of its first and of its last states.
        time: The time base.
    """

    small: Dense
    V: np.ndarray
    W: np.ndarray
    time: TimeBase

    @classmethod
    def of_projections(cls, states: Dense, adjoint: Dense, C: np.ndarray, time: TimeBase) -> "Linearisation":
        """The model above, from (A₁, B₁, V), (A₂, B₂, W) and the large model's C."""
        (A1, B1, V), (A2, B2, W) = states, adjoint
        outputs = C @ V
        unit = largest(B2) / largest(outputs)  # which gives both groups of states the same size in C
        B = np.pad(B1, [(0, len(A2)), (0, 0)])
        small = Dense(scipy.linalg.block_diag(A1, A2.T), B, np.hstack([outputs, B2.T / unit]))
        return cls(small, V, W * unit, time)

    @classmethod
    def of_whole_model(cls, system: LTI, time: TimeBase) -> "Linearisation":
        """The `dense_form` of a model that is not too large. Both groups are its states: V = I, W = E⁻ᵀ."""
        I = np.eye(system.order)
        return cls(dense_form(system), I, without_mass(I, system.B, system.C, system.E).A.T, time)

    def model(self, order: int) -> Dense:
        """The small model, padded to this `order` with states that do nothing."""
        return padded(self.small, order, self.time.poles(-largest(self.small.A)))

    def tangent(self, change: Entries, patterns: Patterns, order: int) -> Dense:
        """The change of the `model` of this `order` for a `change` of the large model's entries."""
        V, W, (first, last), (A1, B1) = self.V, self.W, self._groups(), self._beside_mass()
        A, B, C = map(np.zeros_like, self.model(order))
        if change.A is not None:
            A[last, first] += W.T @ (patterns.A.matrix(change.A) @ V)
        if change.E is not None:
            mass = W.T @ (patterns.E.matrix(change.E) @ V)
            A[last, first] -= mass @ A1
            B[last] -= mass @ B1
        if change.B is not None:
            B[last] += W.T @ change.B
        if change.C is not None:
            C[:, first] += change.C @ V
        return Dense(A, B, C)

    def gradient(self, in_model: Dense, patterns: Patterns, wanted: Entries) -> Entries:
        """The gradient in the entries that are `wanted`, from that `in_model`. It transposes `tangent`."""
        V, W, (first, last), (A1, B1) = self.V, self.W, self._groups(), self._beside_mass()
        in_A, in_B = in_model.A[last, first], in_model.B[last]
        in_mass = -in_A @ A1.T - in_B @ B1.T
        return Entries(
            A=None if wanted.A is None else patterns.A.entries_of(W @ in_A, V),
            E=None if wanted.E is None else patterns.E.entries_of(W @ in_mass, V),
            B=None if wanted.B is None else W @ in_B,
            C=None if wanted.C is None else in_model.C[:, first] @ V.T,
        )

    def _groups(self) -> tuple[slice, slice]:
        """The states of the small model that belong to V, and those that belong to W."""
        order = self.small.order
        return slice(self.V.shape[1]), slice(order - self.W.shape[1], order)

    def _beside_mass(self) -> tuple[np.ndarray, np.ndarray]:
        """A₁ and B₁, which δE multiplies. In discrete time it is A₁ + I, as the delta form holds A − E."""
        first, _ = self._groups()
        A1, B1 = self.small.A[first, first], self.small.B[first]
        return A1 + np.eye(len(A1)) if self.time.discrete else A1, B1
