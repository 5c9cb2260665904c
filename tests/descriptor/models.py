"""Descriptor models from formulas, each with its strictly proper part and its polynomial in closed form."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import tlmor_jax as tl

diagonal = scipy.sparse.diags_array


class Case(NamedTuple):
    """`system` has the transfer function of `proper` plus the polynomial, and as many finite poles."""

    system: tl.LTI
    proper: tl.LTI
    polynomial: list


def rod(order):
    """Heat in a rod, in modal form, with two inputs and outputs."""
    k = np.arange(1.0, order + 1)
    ports = np.sin(np.outer(k, [0.7, 1.9, 1.1, 2.3])) / k[:, None]
    return tl.LTI(diagonal(-(k**2)), ports[:, :2], ports[:, 2:].T)


def rotation(order, block, rng):
    """An orthogonal matrix that mixes random groups of `block` states."""
    sizes = np.diff([*range(0, order, block), order])
    Q = scipy.sparse.block_diag([np.linalg.qr(rng.standard_normal((n, n)))[0] for n in sizes], format="csr")
    shuffled = rng.permutation(order)
    return Q[shuffled][:, shuffled]


def hidden(proper, chains, block=3, seed=0):
    """Weierstrass's form with nilpotent chains of these lengths, behind rotations of equations and states."""
    rng = np.random.default_rng(seed)
    N = scipy.linalg.block_diag(*(np.eye(length, k=1) for length in chains))
    B, C = rng.standard_normal((len(N), proper.inputs)), rng.standard_normal((proper.outputs, len(N)))
    polynomial = [-C @ np.linalg.matrix_power(N, k) @ B for k in range(max(chains))]
    left, right = (rotation(proper.order + len(N), block, rng) for _ in range(2))
    A = left @ scipy.sparse.block_diag([proper.A, scipy.sparse.eye_array(len(N))]) @ right
    E = (
        left
        @ scipy.sparse.block_diag([scipy.sparse.eye_array(proper.order), scipy.sparse.csr_array(N)])
        @ right
    )
    B, C = left @ np.vstack([proper.B, B]), np.hstack([proper.C, C]) @ right
    return Case(tl.LTI(A, B, C, E=E, dt=proper.dt), proper, polynomial)


def differentiator(order):
    """G(s) + 3s."""
    proper = rod(order)
    A = scipy.sparse.block_diag([proper.A, np.eye(2)])
    E = scipy.sparse.block_diag([scipy.sparse.eye_array(order), [[0, 1], [0, 0]]])
    system = tl.LTI(A, np.r_[proper.B[:, 0], 0, -1], np.r_[proper.C[0], 3, 0], E=E)
    return Case(system, tl.LTI(proper.A, proper.B[:, 0], proper.C[0]), [[[0.0]], [[3.0]]])


def springs(masses):
    return diagonal([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(masses, masses)).tocsc()


def first_order(M, D, K, B, C):
    zero, unit = np.zeros(M.shape), np.eye(len(M))
    lower = np.linalg.solve(M, np.column_stack([-K, -D, B]))
    return tl.LTI(
        np.vstack([np.hstack([zero, unit]), lower[:, :-1]]), np.r_[0 * B, lower[:, -1]], np.r_[C, 0 * C]
    )


def massless(masses):
    """A chain in which every other node has no mass. The force and the sensor are on such a node.

    Two unit springs in series make one of 1/2, each neighbour takes half of the force, and the node gives
    way by 1/2 at once.
    """
    M, port = diagonal(np.arange(2 * masses + 1) % 2.0), np.eye(2 * masses + 1)[2]
    shares, unit = np.r_[0.5, 0.5, np.zeros(masses - 2)], np.eye(masses)
    proper = first_order(unit, 0.3 * unit, springs(masses).toarray() / 2, shares, shares)
    return Case(tl.second_order(M, 0.3 * M, springs(2 * masses + 1), port, port), proper, [[[0.5]]])


def rigid_bar(masses):
    """A chain whose first and last masses a bar joins, of index 3. They move as one mass of 2."""
    K, unit, ports = springs(masses), scipy.sparse.eye_array(masses), np.eye(masses)
    bar, D = scipy.sparse.csr_array(ports[:1] - ports[-1:]), 0.2 * unit + 0.1 * K
    A = scipy.sparse.block_array([[None, unit, None], [-K, -D, -bar.T], [bar, None, None]])
    B, C = np.r_[0 * ports[0], ports[0], 0], np.r_[ports[-2], 0 * ports[0], 0]
    V = np.vstack([np.eye(masses - 1), np.eye(1, masses - 1)])
    proper = first_order(V.T @ V, V.T @ D @ V, V.T @ K @ V, V[0], V[-2])
    return Case(tl.LTI(A, B, C, E=diagonal(np.r_[np.ones(2 * masses), 0])), proper, [[[0.0]]])


def stokes(points):
    """The flow of the examples, and the same on a basis of the velocities that have no divergence."""
    system, faces = tl.examples.flow(points), 2 * points * (points - 1)
    A = system.A.toarray()
    V = scipy.linalg.null_space(A[faces:, :faces])
    proper = tl.LTI(V.T @ A[:faces, :faces] @ V, V.T @ system.B[:faces], system.C[:, :faces] @ V)
    return Case(system, proper, [np.zeros((2, 2))])


FAMILIES = {
    "index 1": lambda n: hidden(rod(n), [1] * n),
    "index 2": lambda n: hidden(rod(n), [2, 1] * (n // 4)),
    "index 3": lambda n: hidden(rod(n), [3, 2, 1] * (n // 8)),
    "G(s) + 3s": differentiator,
    "massless nodes": lambda n: massless(n // 2),
    "rigid bar": lambda n: rigid_bar(n // 2),
    "Stokes flow": lambda n: stokes(round(n**0.5)),
}
"""Each builds a case with about n finite poles."""


def as_dense(system):
    return tl.LTI(system.A.toarray(), system.B, system.C, E=system.E.toarray(), dt=system.dt)


def transfer(system, s):
    A, E = (M.toarray() if scipy.sparse.issparse(M) else M for M in (system.A, system.E))
    return system.C @ np.linalg.solve(s * (np.eye(len(A)) if E is None else E) - A, system.B) + system.D
