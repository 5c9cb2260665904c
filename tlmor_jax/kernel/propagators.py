"""A model's propagators over T/2, T/4, …, and the one recursion behind every time-limited integral.

The integral over [0, a + b] is the one over [0, a], joined with the one over [0, b] advanced by a. So the
integral over a short first step reaches the horizon in a number of doublings that grows with log T.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.kernel.arrays import Matrix, T, batch_max, branch, namespace, scan, update_if
from tlmor_jax.kernel.countdown import countdown
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import MAX_LEVELS, TimeBase

SPARE_LEVELS = 16
"""Stored propagators serve a reduced model 2¹⁶ times faster than the full one. Faster is a breakdown."""

STORED_LEVELS = 48
"""The room for them where the horizon is traced: ‖A‖T up to 3e14."""


class Propagators(NamedTuple):
    """A dense model on a finite time base, with exp(At) − I at each level of the doubling."""

    A: Matrix
    B: Matrix
    C: Matrix
    time: TimeBase
    levels: Matrix  # the doublings that this model needs
    depth: Matrix = MAX_LEVELS  # the most that it can serve
    stored: Any = None  # the propagator of level j at [j − 1], or None if they are made on the way

    @property
    def model(self) -> Dense:
        return Dense(self.A, self.B, self.C)

    def transposed(self) -> "Propagators":
        """The propagators of the model whose response is the transpose."""
        stored = None if self.stored is None else self.stored.mT
        return self._replace(A=self.A.T, B=self.C.T, C=self.B.T, stored=stored)


def propagators(model: Dense, time: TimeBase) -> Propagators:
    """The propagators of a model that is used once, so that they are not stored."""
    return Propagators(*model, time, time.levels(model.A))


def paired(fom: Dense, rom: Dense, time: TimeBase) -> tuple[Propagators, Propagators]:
    """The propagators of two traced models on one finite time base, which is cut if `time` is infinite.

    Under `vmap` over reduced models, nothing of the full model's propagators differs between the cases, so
    they are found once. To that end all cases share the latest cut and the most doublings. A reduced model
    that cannot be served, such as an unstable one on an infinite horizon, has no say in either: it gets NaN
    for its A.
    """
    own, rates = time.finite(fom.A, rom.A), [time.rate(model.A) for model in (fom, rom)]
    is_served = own.levels_for(jnp.maximum(*rates)) <= MAX_LEVELS
    latest = batch_max(jnp.where(is_served, own.horizon, 0), unless_batched=(fom.A, time))
    time = dataclasses.replace(own, horizon=jnp.where(time.horizon == np.inf, latest, time.horizon))

    full_levels, reduced_levels = (time.levels_for(rate) for rate in rates)
    is_served &= reduced_levels <= MAX_LEVELS
    reduced_levels = batch_max(jnp.where(is_served, reduced_levels, 1))
    rom = rom._replace(A=rom.A * jnp.where(is_served, 1.0, jnp.nan))
    return Propagators(*fom, time, full_levels), Propagators(*rom, time, reduced_levels)


def stored(model: Dense, time: TimeBase, room: int = STORED_LEVELS) -> Propagators:
    """The propagators of a traced model, computed once for all the steps of a method, in so much `room`."""
    A, levels = model.A, time.levels(model.A)
    spare = 0 if time.discrete else SPARE_LEVELS
    depth = batch_max(jnp.where(levels <= room, jnp.minimum(levels + spare, room), 1))

    def level(F: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        return update_if(j <= depth, lambda F: time.next_propagator(A, F, j), F), F

    start = time.deepest_propagator(A, depth)
    stack = scan(level, start, jnp.arange(1, room + 1), reverse=True)[1]
    return Propagators(*model, time, levels, depth, stack)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OpenStack:
    """Stored propagators, with that of level j at [j − 1]. Those past `depth` are computed when asked for."""

    A: Matrix
    time: TimeBase
    depth: Matrix
    stack: Matrix

    def __getitem__(self, index: jax.Array) -> jax.Array:
        def computed(_: jax.Array) -> jax.Array:
            return self.time.deepest_propagator(self.A, index + 1)

        return branch(index >= self.depth, computed, jnp.asarray(self.stack)[index])


def open_ended(model: Propagators) -> Propagators:
    """Stored propagators that can be compared with a traced model of any speed."""
    return model._replace(depth=MAX_LEVELS, stored=OpenStack(model.A, model.time, model.depth, model.stored))


def common_levels(*models: Propagators) -> Matrix:
    """The doublings that serve all these models. If there are none, `integrate` gives NaN."""
    xp = namespace(*(model.levels for model in models), models[0].A)
    needed = functools.reduce(xp.maximum, (model.levels for model in models))
    if xp is np:
        return int(needed)
    return batch_max(jnp.where(needed <= functools.reduce(jnp.minimum, (m.depth for m in models)), needed, 1))


Join = Callable[[T, T, Sequence[Matrix], Matrix], T]
"""From integrals over [0, a] and [0, b], the models' propagators over a, and a, the one over [0, a + b]."""


def integrate(models: Sequence[Propagators], levels: Matrix, first: T, join: Join[T]) -> tuple[T, T]:
    """The integrals over [0, T] and [0, T/2], from `first`, the one over the first step."""
    time = models[0].time

    def one_sample_more(late: T) -> T:
        return join(first, late, [time.first_propagator(model.A, levels) for model in models], time.dt)

    def level(j: Matrix, state: tuple[T, T, list[Matrix]]) -> tuple[T, T, list[Matrix]]:
        half, _, carried = state
        F = [
            F if model.stored is None else model.stored[j - 1]
            for model, F in zip(models, carried, strict=True)
        ]
        whole = join(half, half, F, time.at(j))
        if time.discrete:
            whole = update_if(time.is_odd(j - 1), one_sample_more, whole)
        return (
            whole,
            half,
            [
                F if F is None else time.next_propagator(model.A, F, j)
                for model, F in zip(models, carried, strict=True)
            ],
        )

    start = jax.tree.map(lambda X: 0 * X, first) if time.discrete else first
    state = start, start, [time.deepest_propagator(m.A, levels) if m.stored is None else None for m in models]
    if namespace(levels) is np:
        for j in range(levels, 0, -1):
            state = level(j, state)
        return state[:2]

    state = countdown(level, state, levels, MAX_LEVELS)
    reached = jnp.array([model.levels <= levels for model in models]).all()
    return jax.tree.map(lambda X: jnp.where(reached, X, jnp.nan), state[:2])


def final_propagator(model: Propagators) -> Matrix:
    """exp(AT) − I."""
    levels = common_levels(model)

    def compose(early: Matrix, late: Matrix, *_: object) -> Matrix:
        return early + late + early @ late

    scalar = model._replace(A=model.A[:0, :0], stored=None)  # the integral is its own propagator
    return integrate([scalar], levels, model.time.first_propagator(model.A, levels), compose)[0]
