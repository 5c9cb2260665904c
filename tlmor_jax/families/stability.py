"""How stable a reduced family must be: stable, unless a full model is shown to have a pole that grows."""

from collections.abc import Sequence

import numpy as np

from tlmor_jax.compression.krylov.resonances import arnoldi
from tlmor_jax.compression.krylov.ritz import GENUINE
from tlmor_jax.families.members import Family, Member
from tlmor_jax.kernel.rounding import STABILITY_GUARD
from tlmor_jax.linalg.solvers import POLE_OFFSET, Resolvent
from tlmor_jax.models.transfer import sparse_pencil

SUSPECTS = 4
"""So many full models are searched for a growing pole: those whose responses are largest at the end."""

ARNOLDI_STEPS = 30
"""So many solves beside a pole of a response find the full model's poles around it."""


def decay_rate(family: Family, members: Sequence[Member]) -> float:
    """The rate, in 1/T, at which each reduced pole must decay. If it is negative, poles may grow as fast.

    A response that has been compressed for a finite horizon can have growing poles that its model has not. So
    they serve only as places to look for poles of the full matrices. If there are any, a fit gets room for
    twice their growth.
    """
    time = members[0].time
    suspects = [(member, _fastest_growing(member)) for member in members if not time.cut]
    suspects = [pair for pair in suspects if time.growth(pair[1]) * time.horizon > STABILITY_GUARD]
    suspects.sort(
        key=lambda pair: -abs(pair[0].response().sample(np.array([time.horizon]))).max() / pair[0].norm
    )
    poles = [pole for member, guess in suspects[:SUSPECTS] for pole in _poles_near(family, member, guess)]
    growth = time.growth(np.array(poles, complex)).max(initial=0) * time.horizon
    return -(2 * growth + 1) if growth > STABILITY_GUARD else STABILITY_GUARD


def _fastest_growing(member: Member) -> complex:
    poles = np.linalg.eigvals(member.model.A) + 0j
    return poles[member.time.growth(poles).argmax()]


def _poles_near(family: Family, member: Member, guess: complex) -> np.ndarray:
    """The poles of the full model that Arnoldi's method finds near `guess`, among those that its inputs reach."""
    system, shift = family.at(member.shares), guess * (1 + POLE_OFFSET)
    A, E = sparse_pencil(system)
    factors, b = (
        Resolvent(A, E).at(shift),
        system.B @ np.random.default_rng(0).uniform(1, 2, (system.inputs, 1)),
    )
    start = b + 0j if shift.imag else b
    _, H, rest = arnoldi(lambda x: factors.solve(E @ x), factors.solve(start), ARNOLDI_STEPS)
    inverses, X = np.linalg.eig(H)
    is_near = abs(inverses * shift) > 0.5
    return shift - 1 / inverses[is_near & (rest * abs(X[-1]) < GENUINE * abs(inverses))]
