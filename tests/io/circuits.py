"""Improper circuits in modified nodal analysis, and their transfer functions by direct solves."""

import numpy as np
import scipy.linalg

import tlmor_jax as tl


def nodal(kind, ports, R=(), L=(), C=()):
    """The impedance or admittance at the nodes `ports`. An element is (node, node, value). 0 is ground."""
    nodes = np.eye(1 + max(max(a, b) for a, b, _ in (*R, *L, *C)))[:, 1:]

    def incidence(elements):
        return np.reshape([nodes[a] - nodes[b] for a, b, _ in elements], (-1, nodes.shape[1])).T

    def stamps(elements, power):
        return incidence(elements) * [value**power for *_, value in elements] @ incidence(elements).T

    inductance = np.diag([value for *_, value in L]) + np.zeros((len(L), len(L)))
    A = np.block([[-stamps(R, -1.0), -incidence(L)], [incidence(L).T, 0 * inductance]])
    E = scipy.linalg.block_diag(stamps(C, 1), inductance)
    B = np.pad(nodes[ports].T, ((0, len(L)), (0, 0)))
    if kind == "admittance":  # the currents of the voltage sources are further states
        I = np.eye(len(ports))
        A, E, B = np.block([[A, B], [-B.T, 0 * I]]), scipy.linalg.block_diag(E, 0 * I), np.vstack([0 * B, I])
    return tl.LTI(A, B, B.T, E=E)


def transfer(model, points):
    E = np.eye(model.order) if model.E is None else model.E
    return np.array([model.C @ np.linalg.solve(s * E - model.A, model.B) + model.D for s in points])


def plus_term_in_s(D1):
    """The model D₁ s + 1 / (s + 1) + 1 / (s + 3), with the poles in each channel."""
    D1 = np.atleast_2d(D1)
    p, m = D1.shape
    A = scipy.linalg.block_diag(-1, -3, np.eye(2 * m))
    E = scipy.linalg.block_diag(1, 1, np.eye(2 * m, k=m))
    B = np.vstack([np.ones((2, m)), np.zeros((m, m)), -np.eye(m)])
    return tl.LTI(A, B, np.hstack([np.ones((p, 2)), D1, 0 * D1]), E=E)


CIRCUITS = {
    # Z = 2s + 1 / (s + 1) + 1 / (s + 3)
    "series L": ("impedance", [[2]], [1], [(2, 3, 1), (3, 0, 1 / 3)], [(1, 2, 2)], [(2, 3, 1), (3, 0, 1)]),
    "one lead": ("impedance", [[0, 0], [0, 2]], [1, 2], [(1, 0, 1)], [(2, 1, 2)], [(1, 0, 1)]),
    "star of L": (
        "impedance",
        [[4, 3], [3, 5]],
        [1, 2],
        [(4, 0, 1)],
        [(1, 3, 1), (2, 3, 2), (3, 4, 3)],
        [(4, 0, 1)],
    ),
    "shared L": ("impedance", [[3, 3], [3, 3]], [1, 2], [(1, 2, 1), (3, 0, 2)], [(2, 3, 3)], [(3, 0, 1)]),
    "shunt C": ("admittance", [[2]], [1], [(1, 2, 1), (2, 0, 3)], [(2, 0, 1)], [(1, 0, 2), (2, 0, 1)]),
    "C between": ("admittance", [[2, -2], [-2, 2]], [1, 2], [(1, 3, 1), (2, 0, 2)], [(3, 0, 1)], [(1, 2, 2)]),
}
"""The kind of ports, the term in s, the ports' nodes, and the resistors, inductors and capacitors."""


def circuit(name):
    """The model of one of `CIRCUITS`, its kind of ports, and its term in s."""
    kind, D1, *netlist = CIRCUITS[name]
    return nodal(kind, *netlist), kind, np.array(D1, float)
