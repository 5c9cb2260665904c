"""What `minimize` and `reduce` share: a problem's landscape, and the way from its fits back to models."""

import math

import numpy as np

from tlmor_jax.methods.problem import STABILITY_GUARD, Outcome, Problem
from tlmor_jax.methods.realisations import cascade_form
from tlmor_jax.methods.result import Status
from tlmor_jax.methods.truncations import ROUNDING_CUTS
from tlmor_jax.newton.descent import End, Fit, Landscape
from tlmor_jax.newton.modes import Modes, as_start, of_matrices
from tlmor_jax.response.dense import Dense, transposed

MAX_GROWTH = 100.0
"""A mode that grows exp(this) times more than the full model fits only the horizon's last instant."""

ENDLESS_DECAY = 40.0
"""On an infinite horizon, a mode must have died out by the end of the finite one that stands for it."""

POLISH = 1e-24
"""The tolerance of a last descent. In effect it goes on until rounding hides the gain."""

CANCELLING = 100.0
"""Modes this much larger than their sum are returned in a basis where they do not cancel."""

_STATUS = {
    End.MINIMUM: Status.CONVERGED,
    End.STALLED: Status.PRECISION_LIMIT,
    End.RAN_OFF: Status.POLE_RAN_OFF,
    End.UNFINISHED: Status.MAX_STEPS,
}


def _ceiling(problem: Problem) -> float:
    """The bound on the poles' real parts, in the problem's units."""
    bound = min(MAX_GROWTH + max(math.log(problem.response.norm), 0), 700)
    if problem.margin is not None:
        bound = -problem.margin * (1 + STABILITY_GUARD) - STABILITY_GUARD
    return min(bound, -ENDLESS_DECAY) if problem.endless else bound


class Terrain(Landscape):
    """A problem's landscape. It works on the transposed model where that has fewer inputs."""

    def __init__(self, problem: Problem, order: int) -> None:
        self._problem, self._flipped = problem, problem.response.is_wide
        response = problem.response.dual if self._flipped else problem.response
        super().__init__(response, problem.size, order, _ceiling(problem))

    def modes(self, rom: Dense) -> Modes:
        """The modes of a reduced model, as a start."""
        return as_start(of_matrices(*(transposed(rom) if self._flipped else rom)[:2]), self.ceiling)

    def _rom(self, fit: Fit) -> Dense:
        return transposed(fit.matrices()) if self._flipped else fit.matrices()

    def improved(self, fit: Fit) -> None:
        self._problem.offer(Outcome(self._rom(fit), Status.INTERRUPTED, self.steps), math.sqrt(fit.cost))

    def outcome(self, fit: Fit, history: list[float]) -> Outcome:
        """The fit as a method returns it, given the costs on the way to it."""
        rom, status = self._rom(fit), _STATUS[fit.end]
        if abs(fit.descent.C).max() > CANCELLING:
            cascade = cascade_form(rom, tolerance=1e-3 * math.sqrt(fit.cost))
            rom = cascade if self._problem.allows(cascade) else rom
        if status != Status.CONVERGED and self._problem.error(rom) <= ROUNDING_CUTS[0]:
            status = Status.EXACT
        return Outcome(rom, status, self.steps, tuple(np.sqrt(np.minimum.accumulate(history)).tolist()))
