"""The traced programs that are timed: on a GPU by `gpu.py`, and beside an earlier commit by `against.py`.

Each function here gives a function to compile and its arguments. The models are seeded, and are arguments
rather than constants, so that no work on them can be done while compiling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tlmor_jax as tl

HORIZON = 1.0

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


class Workload(NamedTuple):
    """A function to compile, and its arguments. The first leaf of its result has a number for each case."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def dense_model(states: int, fastest: float, seed: int = 0) -> Matrices:
    """(A, B, C) with two ports, decay rates from 1 to `fastest`, and every state coupled to every other."""
    rng = np.random.default_rng([states, seed])
    A = rng.uniform(-1, 1, (states, states)) / states - np.diag(np.geomspace(1, fastest, states))
    B = rng.standard_normal((states, 2)) / states**0.5
    return A, B, B.T + rng.standard_normal((2, states)) / states**0.5 / 10


def dense_models(states: int, fastest: float, cases: range) -> Matrices:
    """A `dense_model` for each case, stacked."""
    A, B, C = zip(*(dense_model(states, fastest, seed) for seed in cases), strict=True)
    return np.stack(A), np.stack(B), np.stack(C)


def _cost(fom: Matrices, rom: Matrices) -> jax.Array:
    return tl.cost(tl.LTI(*fom), tl.LTI(*rom), HORIZON)


def dense_cost(states: int, fastest: float, gradient_in: tuple[int, ...]) -> Workload:
    """`cost` against a model of order 10, with its gradient in `fom` (0), `rom` (1), both or neither."""
    function = jax.value_and_grad(_cost, gradient_in) if gradient_in else _cost
    return Workload(function, (dense_model(states, fastest), dense_model(10, fastest)))


def many_reduced_models(cases: range) -> Workload:
    """`cost` and its gradient for many models of order 10, against one of 256 states."""
    function = jax.vmap(jax.value_and_grad(_cost, 1), (None, 0))
    return Workload(function, (dense_model(256, 200), dense_models(10, 200, cases)))


def _irka_error(fom: Matrices) -> jax.Array:
    return tl.tl_irka(tl.LTI(*fom), 4, HORIZON, max_steps=50).relative_error


def many_full_models(cases: range) -> Workload:
    """The error of TL-IRKA at order 4, in at most 50 steps, for many models of 32 states."""
    return Workload(jax.vmap(_irka_error), (dense_models(32, 200, cases),))


def many_full_models_in_turn(cases: range) -> Workload:
    """`many_full_models` one after another, so that none waits for the slowest."""
    return Workload(lambda foms: jax.lax.map(_irka_error, foms), (dense_models(32, 200, cases),))


def _from_many_starts(method: Callable[[tl.LTI, tl.LTI], tl.Result], cases: range) -> Workload:
    function = jax.vmap(lambda fom, start: method(tl.LTI(*fom), tl.LTI(*start)).relative_error, (None, 0))
    return Workload(function, (dense_model(200, 200), dense_models(6, 200, cases)))


def irka_from_many_starts(cases: range) -> Workload:
    """The error of TL-IRKA at order 6 from many starts, in at most 50 steps, for one model of 200 states."""
    return _from_many_starts(lambda fom, start: tl.tl_irka(fom, 6, HORIZON, start, max_steps=50), cases)


def adam_from_many_starts(cases: range) -> Workload:
    """`irka_from_many_starts` with 50 steps of Adam in place of TL-IRKA."""
    return _from_many_starts(lambda fom, start: tl.minimize(fom, start, HORIZON, optax.adam(1e-2), 50), cases)


def descents_from_many_starts(cases: range) -> Workload:
    """`irka_from_many_starts` with up to 300 steps of preconditioned L-BFGS in place of TL-IRKA."""

    def descend(fom: tl.LTI, start: tl.LTI) -> tl.Result:
        return tl.minimize(fom, start, HORIZON, optax.lbfgs(), 300, precondition=True)

    return _from_many_starts(descend, cases)


def many_curves(cases: range) -> Workload:
    """The error of `fit` with three exponentials, for many noisy curves of 200 samples."""
    times = np.linspace(0, 2, 200)
    noise = [1e-3 * np.random.default_rng(seed).standard_normal(len(times)) for seed in cases]
    curves = np.exp(-np.outer(times, [1, 5, 30])).sum(axis=1) + noise

    def build(p: jax.Array) -> tl.LTI:
        return tl.LTI(-jnp.diag(jnp.exp(p[:3])), jnp.ones(3), p[3:])

    def error(values: jax.Array) -> jax.Array:
        return tl.fit(build, np.array([0.5, 2, 3, 1, 1, 1]), tl.Samples(times, values, "impulse")).error

    return Workload(jax.vmap(error), (curves,))
