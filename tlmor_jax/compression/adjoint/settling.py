"""Growing the two spaces until a derivative has settled, and checking them against direct solves.

A space that holds the response can be too poor for its derivative: errors of the states that no output sees
still meet the adjoint states. So the very derivative that is asked for is found on two sizes of both spaces.
Their distance is about the error of the earlier one, and so overstates that of the latest. Direct solves show
what the two have in common: rounding, and poles that were dropped as spurious.

A structure needs several times more vectors than its states have directions on [0, T]. So each projection is
truncated first, and more finely with each growth, so that the distance includes that error too.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tlmor_jax.compression.adjoint.linearisation import Linearisation
from tlmor_jax.compression.adjoint.states import MAX_VECTORS, NAME, States, TooManyVectors, both_sides
from tlmor_jax.compression.refinable import projected_horizon
from tlmor_jax.kernel.arrays import T
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm
from tlmor_jax.linalg.shelf import shelved
from tlmor_jax.models.dense_form import MAX_DENSIFIED_ORDER
from tlmor_jax.models.descriptor.parts import with_ports
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.transfer import sparse_pencil
from tlmor_jax.responses.dense import MAX_USEFUL_ORDER_RATIO, DenseResponse
from tlmor_jax.responses.references import port_weights, states_at

DERIVATIVE_TOLERANCE = 1e-5
"""The most that a derivative may change in the last growth of the spaces, and differ from direct solves."""

GROWTH = 1.25
"""The least factor by which both spaces grow between two derivatives."""

FIRST_TRUNCATION = 1e-7
"""At first, directions are dropped that hold less than this fraction of the states' norm."""

TRUNCATION_STEP = 30.0
"""The factor by which that fraction falls with each growth."""

WEAK_PORT = 0.01
"""An input or output below this fraction of the strongest is scaled up for the projection."""

PATIENCE = 3
"""A derivative is given up if its error has not halved over this number of growths."""

LEAST_PADDED_ORDER = 96
"""The order to which the smallest models are padded, so that they share one compiled program."""

LIFTED_AT_ONCE = 16
"""The vectors that are taken to the large model's states in one step, which copies them several times."""

CHECKED_SHIFTS = 3
"""The number of shifts, spread over those in use, at which the states are compared with direct solves."""

Derivative = Callable[[Linearisation, int], T]
"""A function that gives a derivative from a linearisation, whose model is to be padded to the given order."""


def settled_derivative(
    system: LTI,
    horizon: float,
    criterion: Criterion,
    reach: float,
    derivative: Derivative[T],
    distance: Callable[[T, T], float],
) -> T:
    """The `derivative` of a function of a response, on a linearisation that is accurate enough for it.

    A model that cannot be projected is its own linearisation, if it is small enough to be made dense.

    Args:
        system, horizon, criterion, reach: The response, as for `response_of`. E must be regular.
        derivative: The derivative that a linearisation gives.
        distance: The relative distance of a derivative from a better one.

    Raises:
        ValueError: If the derivative cannot be trusted. The message says why.
    """
    key = system, horizon, criterion.name, reach
    try:
        spaces = shelved("spaces", key, partial(_Spaces, system, horizon, criterion, reach))
        return spaces.settled(derivative, distance)
    except TooManyVectors:
        if system.order > MAX_DENSIFIED_ORDER:
            raise
    return derivative(Linearisation.of_whole_model(system, TimeBase.of(system, horizon)), system.order)


def padded_order(order: int) -> int:
    """The first of 96, 128, 192, 256, 384, … that is at least `order`. Each needs a program of its own."""
    power = 2 ** math.ceil(math.log2(order))
    return max(3 * power // 4 if order <= 3 * power // 4 else power, LEAST_PADDED_ORDER)


class _Spaces:
    """The spaces of the states and of the adjoint states, with the linearisations on their last two sizes."""

    def __init__(self, system: LTI, horizon: float, criterion: Criterion, reach: float) -> None:
        self._C, self._time, self._criterion = system.C, TimeBase.of(system, horizon), criterion
        (inputs, outputs), self._gains = zip(_levelled(system.B), _levelled(system.C.T), strict=True)
        is_level = all((gains == 1).all() for gains in self._gains)
        self._system = system if is_level else with_ports(system, inputs, outputs.T)
        self._sides = both_sides(self._system, horizon, criterion, reach)
        self._solved: dict[complex, list[np.ndarray]] = {}  # the states of both sides at the checked shifts
        self._span = TimeBase.of(system, projected_horizon(system, horizon, reach=1.0)).doubled()
        self._truncation = FIRST_TRUNCATION
        self._latest = self._linearised([side.projection() for side in self._sides])
        self._grow()

    def settled(self, derivative: Derivative[T], distance: Callable[[T, T], float]) -> T:
        """The `derivative` once it has settled. The spaces grow as it needs, and stay so for the next."""
        order = max(self._earlier.small.order, self._latest.small.order)
        earlier = derivative(self._earlier, padded_order(order))
        errors: list[float] = []
        while True:
            order = max(order, self._latest.small.order)
            latest = derivative(self._latest, padded_order(order))
            change = distance(earlier, latest)
            errors.append(max(change, self._mismatch))
            if errors[-1] <= DERIVATIVE_TOLERANCE:
                return latest
            if len(errors) > PATIENCE and errors[-1] > errors[-1 - PATIENCE] / 2:
                raise ValueError(
                    f"It does not settle. On {order} vectors it still changes by "
                    f"{change:.0e}, and the states differ from direct solves by {self._mismatch:.0e}. "
                    "Rounding may decide it, as for a tiny error or a very ill-conditioned model."
                )
            earlier = latest
            self._grow()

    def _grow(self) -> None:
        """Enlarge both spaces, linearise again, and compare with direct solves."""
        spaces = [side.space for side in self._sides]
        if GROWTH * self._latest.small.order > MAX_VECTORS or any(space.is_out_of_room for space in spaces):
            raise TooManyVectors(
                f"It has not settled on {self._latest.small.order} vectors, and there is no room for more. "
                "Keep fewer inputs or outputs, or choose a shorter horizon."
            )
        for space in spaces:
            space.enlarge(GROWTH * space.size)
        self._truncation /= TRUNCATION_STEP
        projections = [side.projection() for side in self._sides]
        self._mismatch = self._mismatch_of(projections)
        self._earlier, self._latest = self._latest, self._linearised(projections)

    def _linearised(self, projections: list[Dense]) -> Linearisation:
        """The linearisation for these `projections` of the two sides."""
        models = []
        for side, projection, gains in zip(self._sides, projections, self._gains, strict=True):
            A, B, coordinates = _main_directions(projection, self._span, self._truncation)
            basis = np.empty((self._system.order, len(A)))
            for start in range(0, len(A), LIFTED_AT_ONCE):
                columns = slice(start, start + LIFTED_AT_ONCE)
                basis[:, columns] = side.lifted(coordinates[:, columns])
            models.append(Dense(A, B * gains, basis))
        states, adjoint = models
        return Linearisation.of_projections(states, adjoint, self._C, self._time)

    def _mismatch_of(self, projections: list[Dense]) -> float:
        """The relative error of the two sides' `projections` in the derivative of the transfer function.

        With the transforms x and y of the states and the adjoint states at s, the derivative in the entry
        (i, j) of sE − A is −yᵢ xⱼ. It is compared with direct solves at a few shifts, for relative changes of
        all entries. Each shift counts as much as the band around it does in the norm of the response.
        """
        if not self._solved:
            shifts = sorted(self._sides[0].shifts(), key=abs)
            for s in shifts[:: math.ceil(len(shifts) / CHECKED_SHIFTS)]:
                self._solved[s] = [side.solved(s)[:, 0] for side in self._sides]
        A, E = sparse_pencil(self._system)
        slowest = min((abs(s) for s in self._solved if s), default=1.0)
        errors, sizes = [], []
        for s, (x, y) in self._solved.items():
            x_hat, y_hat = map(partial(_transform, s), self._sides, projections)
            entries = (abs(A) + abs(s) * abs(E)).tocoo()
            weights = entries.data * max(abs(s), slowest) ** (0.5 - self._criterion.integrations)
            solved = y[entries.row] * x[entries.col]
            errors.append(norm(weights * (y_hat[entries.row] * x_hat[entries.col] - solved)))
            sizes.append(norm(weights * solved))
        return float(np.nan_to_num(np.max(errors) / max(sizes), nan=1.0)) if max(sizes) else 0.0


def _levelled(ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns `ports` with none much weaker than the others, and the gains that take them back.

    A loss may depend on a weak port alone, whose states a projection would neglect. If all ports are zero,
    they are replaced, as the other side needs some port here to judge its space.
    """
    sizes = abs(ports).sum(axis=0)
    if not sizes.any():
        return np.ones(ports.shape), sizes
    gains = np.where((sizes > 0) & (sizes < WEAK_PORT * sizes.max()), sizes / sizes.max(), 1)
    return ports / gains, gains


def _transform(s: complex, side: States, projection: Dense) -> np.ndarray:
    """The Laplace transform of the projected states at s, with the ports combined as in `States.solved`."""
    one_input = projection._replace(B=projection.B @ port_weights(projection.inputs)[:, None])
    coordinates = projection.C @ states_at(one_input, np.array([s]))
    return side.lifted(np.hstack([coordinates.real, coordinates.imag])) @ [1, 1j]


def _main_directions(model: Dense, time: TimeBase, tol: float) -> Dense:
    """`model` projected on the directions that hold more than the fraction `tol` of its states on `time`.

    It stays whole if that would save little, or would change the states by much more than `tol`.
    """
    A, B, C = model
    states = DenseResponse.of(Dense(A, B, np.eye(len(A))), time, NAME)
    U, sizes, _ = np.linalg.svd(states.model.C @ states.factor, full_matrices=False)
    U = U[:, sizes > tol * sizes[0]]
    if not 0 < U.shape[1] < MAX_USEFUL_ORDER_RATIO * len(A):
        return model
    main = Dense(U.T @ A @ U, U.T @ B, U)
    error, size = states.compare(main)[-1]
    return main._replace(C=C @ U) if error <= TRUNCATION_STEP * tol * size else model
