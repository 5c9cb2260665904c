"""A projected structure as a model with no E, in states that make its matrix exponential accurate."""

import numpy as np

from tlmor_jax.compression.krylov.ritz import real_poles
from tlmor_jax.compression.mechanical.oscillators import Oscillators
from tlmor_jax.compression.mechanical.recognition import MassDamperSpring
from tlmor_jax.kernel.dense import Dense


def first_order(small: MassDamperSpring, creeping: int, middle: float, horizon: float) -> Dense:
    """The strictly proper part of `small`, with its undamped modes and their velocities as states.

    Args:
        small: The projected structure.
        creeping: The number of its leading coordinates that have no mass. Each becomes one further state.
        middle: The geometric mean of the lowest and the highest natural frequency, squared.
        horizon: T.
    """
    M, D, K, B, C, Cv = small
    z, q = slice(creeping), slice(creeping, None)
    negative_stiffness, X = real_poles(-K[q, q], M[q, q], middle)
    modes = Oscillators(np.zeros(len(X)), -negative_stiffness, X.T @ B[q], C[:, q] @ X, Cv[:, q] @ X)
    model = modes.first_order(horizon, X.T @ D[q, q] @ X)

    # With the modes' velocities v, the creep follows D[z, z] z' + coupling v + K[z, z] z = B[z] u.
    coupling = D[z, q] @ X
    creep_A = -np.linalg.solve(D[z, z], np.hstack([0 * coupling, coupling, K[z, z]]))
    creep_B = np.linalg.solve(D[z, z], B[z])
    reaction = np.vstack([0 * coupling.T, -coupling.T])  # how z' acts on the states of the modes
    return Dense(
        np.vstack([np.pad(model.A, [(0, 0), (0, creeping)]) + reaction @ creep_A, creep_A]),
        np.vstack([model.B + reaction @ creep_B, creep_B]),
        np.hstack([model.C, C[:, z]]) + Cv[:, z] @ creep_A,
    )
