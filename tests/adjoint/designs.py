"""Sparse models with a parameter for each element, just too large to be made dense, and their oracles."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO

import tlmor_jax as tl

SIDE = 23
STATES = SIDE**2
MASSES = 260


class Design(NamedTuple):
    """A function from parameters, traced or not, to a model, and parameters for it."""

    model: Callable
    start: np.ndarray
    horizon: float

    def times(self):
        return np.linspace(0, self.horizon, 11)


def unit(order, k):
    return np.eye(1, order, k)[0]


def assembled(G, weights, fixed=None):
    """Gᵀ diag(weights) G + fixed, with the entries of each row of G listed apart. Traced, it is a BCOO."""
    G = scipy.sparse.coo_array(G)
    G.eliminate_zeros()
    fixed = scipy.sparse.coo_array((G.shape[1],) * 2 if fixed is None else fixed)
    i, j = np.nonzero(G.row[:, None] == G.row)
    places = np.r_[G.col[i], fixed.row], np.r_[G.col[j], fixed.col]
    values = weights[G.row[i]] * (G.data[i] * G.data[j])
    if isinstance(weights, np.ndarray):
        return scipy.sparse.csc_array((np.r_[values, fixed.data], places), shape=fixed.shape)
    return BCOO((jnp.concatenate([values, fixed.data]), np.column_stack(places)), shape=fixed.shape)


def differences(order):
    """The differences between neighbours on a line whose two ends are held at zero."""
    return scipy.sparse.diags_array([1.0, -1], offsets=[0, -1], shape=(order + 1, order), format="csr")


def scattered(count):
    return np.exp(0.3 * np.random.default_rng(0).standard_normal(count))


def plate(flow=0.0, dt=None, growth=0.0):
    """A plate with a capacity at each node and a conductance on each edge. A flow makes it unsymmetric."""
    d, I = differences(SIDE), scipy.sparse.eye_array(SIDE)
    G = scipy.sparse.vstack([scipy.sparse.kron(d, I), scipy.sparse.kron(I, d)])
    nodes = scipy.sparse.eye_array(STATES)
    upwind = scipy.sparse.kron(d[:-1], I)
    drift, lag = growth * nodes - flow * upwind, 0.01 * flow * upwind
    B, C = unit(STATES, 120), np.array([unit(STATES, 330), unit(STATES, 120)])

    def model(p):
        capacity, conductance = p[:STATES], p[STATES:]
        E = assembled(nodes, capacity, lag)
        if dt is None:
            return tl.LTI(assembled(G, -50 * conductance, drift), B, C, E=E)
        xp = np if isinstance(p, np.ndarray) else jnp
        implicit = assembled(
            scipy.sparse.vstack([nodes, G]), xp.concatenate([capacity, 50 * dt * conductance])
        )
        return tl.LTI(assembled(nodes, capacity, dt * drift), B, C, E=implicit, dt=dt)

    return Design(model, scattered(STATES + G.shape[0]), 0.5)


def chain(velocities=False, gyroscopic=0.0, damping=0.5, horizon=10.0):
    """Masses with a spring and a damper between neighbours, pushed and measured near one end."""
    G, nodes = differences(MASSES)[:-1], scipy.sparse.eye_array(MASSES)
    to_ground = damping * (0.1 * nodes + gyroscopic * (G - G.T))
    C = np.array([unit(MASSES, MASSES - 4), unit(MASSES, MASSES - 1)])

    def model(p):
        mass, dampers, springs = p.reshape(3, -1)
        matrices = (
            assembled(nodes, mass),
            assembled(G, damping * dampers, to_ground),
            assembled(G, 4 * springs),
        )
        return tl.second_order(*matrices, C[1], *((None, C) if velocities else (C,)))

    return Design(model, scattered(3 * MASSES), horizon)


def explicit(system):
    """E⁻¹A, E⁻¹B and C of a sparse model, by a dense solve."""
    E = np.eye(system.order) if system.E is None else system.E.toarray()
    return np.linalg.solve(E, system.A.toarray()), np.linalg.solve(E, system.B), system.C


def exact_gradient(system, time, output):
    """The gradient of one output of h(time) in all entries of A, E, B and C, by SciPy's `expm_frechet`."""
    A, B, C = explicit(system)
    inverse = np.eye(system.order) if system.E is None else np.linalg.inv(system.E.toarray())
    flow, in_A = scipy.linalg.expm_frechet(time * A.T, time * np.outer(C[output], B[:, 0]))
    in_B = flow @ C[output, :, None]
    in_C = np.outer(unit(len(C), output), flow.T @ B)
    return inverse.T @ in_A, -inverse.T @ (in_A @ A.T + in_B @ B.T), inverse.T @ in_B, in_C


def assert_slope_of_ordinary_calls(design, loss, tolerance=1e-5, step=1e-3):
    """The traced value and gradient of `loss(model)` agree with ordinary calls, and their differences."""

    def objective(p):
        return loss(design.model(p))

    p = design.start
    value, gradient = map(np.asarray, jax.jit(jax.value_and_grad(objective))(p))
    direction = np.sign(gradient) * np.random.default_rng(1).random(len(p)) * np.where(p, p, 1)
    near, far = (objective(p + h * direction) - objective(p - h * direction) for h in (step, 2 * step))
    assert abs(value / objective(p) - 1) < tolerance
    assert abs(gradient @ direction * 12 * step / (8 * near - far) - 1) < tolerance
