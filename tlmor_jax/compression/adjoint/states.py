"""The states of a large model after an impulse, and its adjoint states, each projected on a growing space.

The adjoint states are the states of the transposed model (Aᵀ, Cᵀ, Bᵀ, Eᵀ). Both spaces are of the kind that
`Route` would choose for the response, and they share their factors through the shelf.
"""

import abc
import math
from functools import cached_property

import numpy as np

from tlmor_jax.compression.growing_space import GrowingSpace
from tlmor_jax.compression.krylov.space import KrylovSpace
from tlmor_jax.compression.krylov.state_pencil import StatePencil
from tlmor_jax.compression.lanczos.ports import inputs_and_outputs
from tlmor_jax.compression.lanczos.quadratic import QuadraticPencil, Unsuited
from tlmor_jax.compression.lanczos.space import USUAL_STEPS, LanczosSpace
from tlmor_jax.compression.mechanical.recognition import Layout, recognised
from tlmor_jax.compression.refinable import projected_horizon
from tlmor_jax.compression.response_of import has_many_modes
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import FILTER_CORNER, Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.solvers import Factors, factorise_regular
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.transfer import sparse_pencil
from tlmor_jax.responses.references import port_weights

FIRST_TOLERANCE = 1e-4
"""The estimated relative error of the response on each space at the start. The true one is far smaller."""

GROWING_MODE_TOLERANCE = 1e-8
"""Replaces `FIRST_TOLERANCE` if a mode may grow fast, as such a mode is missed if it starts below this."""

MAX_VECTORS = 2048
"""The most vectors in both spaces. The gradient of a dense model of this order takes 2 GiB, and minutes."""

NAME = "the model"
"""What error messages call the model."""


class TooManyVectors(ValueError):
    """The states or the adjoint states need a larger space than there is room for. The message says why."""


class States(abc.ABC):
    """The states of a model, or its adjoint states, on a `space` that can grow."""

    space: GrowingSpace

    @abc.abstractmethod
    def projection(self) -> Dense:
        """The model projected on the space, with coordinates in the basis of the space as its outputs."""

    @abc.abstractmethod
    def lifted(self, coordinates: np.ndarray) -> np.ndarray:
        """The states of the large model for real columns of such `coordinates`."""

    @abc.abstractmethod
    def shifts(self) -> list[complex]:
        """Points s whose factors are in memory, and at which the transform hardly sees past the horizon."""

    @abc.abstractmethod
    def solved(self, s: complex) -> np.ndarray:
        """The Laplace transform of the states at s, by a direct solve. `port_weights` combine the ports."""


def both_sides(system: LTI, horizon: float, criterion: Criterion, reach: float) -> tuple[States, States]:
    """The states and the adjoint states, each on a space that roughly holds the response.

    E must be regular, and neither B nor C may be zero. The other arguments are those of `response_of`.

    Raises:
        TooManyVectors: If the model has too many ports or modes.
    """
    ports = system.inputs + system.outputs
    if USUAL_STEPS * ports > MAX_VECTORS:
        raise TooManyVectors(
            f"The model has {ports} inputs and outputs, and each needs vectors of its own. Combine them into "
            f"at most {MAX_VECTORS // USUAL_STEPS}."
        )
    structural = _in_second_order_form(system, horizon, criterion)
    shows_few_modes = structural and all(side.space.shows_few_modes(FIRST_TOLERANCE) for side in structural)
    if not shows_few_modes and has_many_modes(system, horizon):
        raise TooManyVectors(
            "The model has too many lightly damped modes to compress, and a sum of all its modes has no "
            "derivative. Add the damping that the real system has, or choose a shorter horizon."
        )
    if structural and all(side.space.settles(FIRST_TOLERANCE) for side in structural):
        return structural
    del structural  # its bases make room
    A, E = (None if M is None else M.T for M in (system.A, system.E))
    transposed = LTI(A, system.C.T, system.B.T, E=E, dt=system.dt)
    half = projected_horizon(system, horizon, reach)
    return _FirstOrderStates(system, half), _FirstOrderStates(transposed, half)


class _FirstOrderStates(States):
    """The states of any `system`, on a rational Krylov space that roughly holds its response."""

    def __init__(self, system: LTI, horizon: float) -> None:
        self._inputs = port_weights(system.inputs)[:, None]
        self._pencil = pencil = StatePencil(system, TimeBase.of(system, horizon), NAME)
        self.space: KrylovSpace = KrylovSpace(system, horizon, NAME, pencil)
        may_grow_fast = not pencil.time.infinite and pencil.may_grow
        self.space.refine(GROWING_MODE_TOLERANCE if may_grow_fast else FIRST_TOLERANCE, MAX_VECTORS)

    def projection(self) -> Dense:
        A, B, C = self.space.coordinate_model()
        return Dense(A, B * self._pencil.input_unit, C)

    def lifted(self, coordinates: np.ndarray) -> np.ndarray:
        return self.space.states(coordinates)

    def shifts(self) -> list[complex]:
        pencil = self._pencil  # the shelf may hold slower shifts too, from work on a longer horizon
        return [s for s in pencil.resolvent.kept if pencil.time.growth(np.array(s)) >= pencil.margin / 2]

    def solved(self, s: complex) -> np.ndarray:
        return self._pencil.solved_states(s, self._inputs)


class _SecondOrderStates(States):
    """What both sides have in common, for a `system` that has the structure of `pencil` in this `layout`.

    Their coordinates are those of the positions, and below them those of the velocities.
    """

    def __init__(
        self, system: LTI, layout: Layout, pencil: QuadraticPencil, horizon: float, criterion: Criterion
    ) -> None:
        self._system, self._layout, self._pencil = system, layout, pencil
        self.space: LanczosSpace = LanczosSpace(system, pencil, horizon, criterion, NAME)

    def shifts(self) -> list[complex]:
        return [shift for shift in self._pencil.kept if shift < math.inf]

    def lifted(self, coordinates: np.ndarray) -> np.ndarray:
        return self._states(*(self.space.V @ half for half in np.vsplit(coordinates, 2)))

    @abc.abstractmethod
    def _states(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """The states of this side, for columns of the structure's positions and velocities."""


class _Motions(_SecondOrderStates):
    """The states of a structure: its positions q, and v = speed q'."""

    def projection(self) -> Dense:
        return _with_velocities(self.space.coordinate_model())

    def solved(self, s: complex) -> np.ndarray:
        B = self._pencil.structure.B
        positions = self._pencil.positions(s, B @ port_weights(B.shape[1])[:, None])
        return self._states(positions, s * positions)

    def _states(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        layout = self._layout
        X = np.empty((self._system.order, positions.shape[1]))
        X[layout.q], X[layout.v] = positions, layout.speed[:, None] * velocities
        return X


class _AdjointMotions(_SecondOrderStates):
    """The adjoint states of a structure, one for each equation of its first-order form.

    Those of the forces, λ, are the positions that the outputs cause as loads. Those of the motion, μ, follow
    from the columns v of the adjoint equations, where δ is the impulse:

        E[forces, v]ᵀ λ' = A[forces, v]ᵀ λ + A[motion, v]ᵀ μ + C[:, v]ᵀ δ
    """

    def projection(self) -> Dense:
        return _with_velocities(self.space.reciprocal_model())

    def solved(self, s: complex) -> np.ndarray:
        *_, C, Cv = self._pencil.structure
        outputs = port_weights(len(C))[:, None]
        positions = self._pencil.positions(s, (C + s * Cv).T @ outputs)
        return self._states(positions, s * positions, self._system.C[:, self._layout.v].T @ outputs)

    def _states(self, positions: np.ndarray, velocities: np.ndarray, impulse: Matrix = 0.0) -> np.ndarray:
        motion, forces, weights = self._layout.motion, self._layout.forces, self._layout.weights
        E, A, motion_factors = self._blocks
        Y = np.empty((self._system.order, positions.shape[1]))
        Y[forces] = weights[:, None] * positions
        left_over = E.T @ (weights[:, None] * velocities) - A.T @ Y[forces] - impulse
        Y[motion] = motion_factors.solve(left_over)
        return Y

    @cached_property
    def _blocks(self) -> tuple[Matrix, Matrix, Factors]:
        """E[forces, v], A[forces, v], and the factors of A[motion, v]ᵀ, which usually is the identity."""
        A, E = (M[:, self._layout.v] for M in sparse_pencil(self._system))
        forces = self._layout.forces
        return E[forces], A[forces], factorise_regular(A[self._layout.motion].T, "E")


def _with_velocities(positions: Dense) -> Dense:
    """The model with the derivatives of its outputs, after the impulse, as further outputs."""
    A, B, C = positions
    return Dense(A, B, np.vstack([C, C @ A]))


def _in_second_order_form(
    system: LTI, horizon: float, criterion: Criterion
) -> tuple[_Motions, _AdjointMotions] | None:
    """Both sides, with no vectors yet, if `system` is a structure that suits the second-order form."""
    A, E = sparse_pencil(system)
    found = None if system.dt else recognised(A, system.B, system.C, E)
    if found is None:
        return None
    structure, layout = found
    inputs, outputs = inputs_and_outputs(structure)
    shift = FILTER_CORNER / horizon  # that of `SecondOrderCompression`, whose factors are on the shelf
    try:
        direct = QuadraticPencil(structure, shift, (inputs, outputs))
        adjoint = QuadraticPencil(structure, shift, (outputs, inputs))
    except Unsuited:
        return None
    half = projected_horizon(system, horizon, reach=1.0)
    return (
        _Motions(system, layout, direct, half, criterion),
        _AdjointMotions(system, layout, adjoint, half, criterion),
    )
