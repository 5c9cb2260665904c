"""More states for a start that has too few, which a descent can put to use."""

import numpy as np

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.responses.modal.terms import parallel

WEAK = 1e-2
"""The entries of B and C of a mode that is added to a start, so that it has enough states."""


def with_weak_modes(model: Dense, order: int, rng: np.random.Generator) -> Dense:
    """`model` with weak real modes added up to this order, over the range of its own rates."""
    count, fastest = order - model.order, 10 * (1 + abs(model.A).max())
    B, C = np.full((count, model.inputs), WEAK), np.full((model.outputs, count), WEAK)
    return parallel([model, Dense(-np.diag(fastest ** rng.random(count)), B, C)])
