"""How stable a reduced family must be: stable, unless a full model is shown to have a pole that grows."""

from collections.abc import Sequence

import numpy as np

from tlmor_jax.compression.krylov.resonances import arnoldi
from tlmor_jax.compression.krylov.ritz import GENUINE
from tlmor_jax.families.members import Family, Member
from tlmor_jax.kernel.arrays import Matrix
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
    if time.cut:
        return STABILITY_GUARD

    def growth(poles: Matrix) -> float:
        return float(time.growth(np.array(poles, complex)).max(initial=0)) * time.horizon

    suspects = [member for member in members if growth(np.linalg.eigvals(member.model.A)) > STABILITY_GUARD]
    suspects.sort(key=lambda each: -abs(each.response().sample(np.array([time.horizon]))).max() / each.norm)
    found = max((growth(_own_poles(family, member)) for member in suspects[:SUSPECTS]), default=0)
    return -(2 * found + 1) if found > STABILITY_GUARD else STABILITY_GUARD


def _own_poles(family: Family, member: Member) -> np.ndarray:
    """Poles of the full matrices, by Arnoldi's method, around the response's pole that grows fastest."""
    system, guesses = family.at(member.shares), np.linalg.eigvals(member.model.A) + 0j
    shift = guesses[member.time.growth(guesses).argmax()] * (1 + POLE_OFFSET)
    (A, E), b = sparse_pencil(system), system.B @ np.random.default_rng(0).uniform(1, 2, (system.inputs, 1))
    solve = Resolvent(A, E).at(shift).solve
    _, H, rest = arnoldi(lambda x: solve(E @ x), solve(b + 0j if shift.imag else b), ARNOLDI_STEPS)
    inverses, X = np.linalg.eig(H)
    is_near = abs(inverses * shift) > 0.5  # further off, rounding passes for a pole
    return shift - 1 / inverses[is_near & (rest * abs(X[-1]) < GENUINE * abs(inverses))]
