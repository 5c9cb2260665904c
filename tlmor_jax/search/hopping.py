"""A search over local minima: propose, descend, and keep what is better."""

import math

import numpy as np

from tlmor_jax.newton.descent import Descent, Fit
from tlmor_jax.newton.modes import Modes
from tlmor_jax.search.moves import Moves

ROUGH = 1e-5
"""The tolerance of a descent in the search: enough to tell minima apart."""

START_STEPS, HOP_STEPS = 200, 100

PATIENCE, BUDGET = 1200, 4000
"""At an effort of one, the search ends this many steps after its last real gain, or this many in all."""

REAL_GAIN = 0.99
"""A gain is real if it takes the cost below this share of what it was."""

SIDESTEP = 1.2
"""The search moves on from any minimum whose cost is within this factor of the best."""


class Search:
    """The state of a search for the best model of one order. `hints` are poles worth proposing."""

    def __init__(self, descent: Descent, order: int, hints: np.ndarray, rng: np.random.Generator) -> None:
        self.best: Fit | None = None
        self.history: list[float] = []  # the cost after each step
        self._descent, self._order = descent, order
        self._hints, self._rng = hints, rng
        self._moves: Moves | None = None
        self._current: Fit | None = None
        self._gained_at, self._gained_cost = 0, math.inf

    @property
    def moves(self) -> Moves:
        """Made on first use, when the quadrature has been refined for the starts."""
        self._moves = self._moves or Moves(self._descent, self._hints, self._rng)
        return self._moves

    def spent(self) -> float:
        """The effort spent so far."""
        steps = self._descent.steps
        return max((steps - self._gained_at) / PATIENCE, steps / BUDGET)

    def start(self, modes: Modes) -> None:
        """Descend from `modes`, with more added if they are too few."""
        fit = self._descent.descend(modes, ROUGH, START_STEPS, history=self.history)
        if fit is None or modes.order < self._order:
            fit = self._descent.descend(self.moves.fill(fit, self._order), ROUGH, START_STEPS)
        self._consider(fit)

    def hop(self) -> None:
        """Exchange a few modes of the current minimum, and descend."""
        assert self.best is not None and self._current is not None
        proposal, rival = self.moves.exchange(self._current), SIDESTEP * self.best.cost
        self._consider(self._descent.descend(proposal, ROUGH, HOP_STEPS, rival, self.history))

    def _consider(self, fit: Fit | None) -> None:
        if fit is None:
            return
        if self.best is None or fit.cost < self.best.cost:
            self.best = fit
        if fit.cost <= SIDESTEP * self.best.cost:
            self._current = fit
        if fit.cost < REAL_GAIN * self._gained_cost:
            self._gained_at, self._gained_cost = self._descent.steps, fit.cost
