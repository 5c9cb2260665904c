"""The full model as the methods see it: dense, with time in horizons and a response of norm one."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tlmor_jax.compression.dense_model import DenseModel
from tlmor_jax.kernel.balancing import balance
from tlmor_jax.kernel.doubling import growth_rate
from tlmor_jax.kernel.gramians import MAX_LEVELS
from tlmor_jax.methods.progress import Progress
from tlmor_jax.methods.realisations import evenly_scaled
from tlmor_jax.methods.result import Status
from tlmor_jax.response.dense import Dense, decay_time, standard_form
from tlmor_jax.response.ladders import Ladders
from tlmor_jax.response.response import Response
from tlmor_jax.system import LTI

SIZE_CLASS = 128
"""A compressed model is padded to a multiple of this many states, so that few programs serve them all."""

ENDLESS = 64.0
"""An infinite horizon is this many decay times of the full model: room for reduced poles that are slower."""

STABILITY_GUARD = 1e-6
"""Stable poles keep this far, in 1/T, inside their bound: rounding moves a double pole by 1e-8."""


class Outcome(NamedTuple):
    """What a method found, in the problem's units."""

    rom: Dense
    status: Status
    steps: int = 0
    history: tuple[float, ...] = ()  # relative errors
    singular_values: np.ndarray | None = None


class Problem:
    """One full model on one horizon, with the work on it that all methods share.

    Attributes:
        response: The full model's response in these units, not yet divided by its norm.
        margin: The decay rate that every pole must have, in these units, or None if poles are free.
        best: The best outcome so far, which is what Ctrl-C hands over.
    """

    def __init__(
        self, surrogate: DenseModel, horizon: float, margin: float | None, progress: Progress
    ) -> None:
        A, B, C = surrogate.model
        self.compression_error, self.progress, self.endless = surrogate.error, progress, horizon == math.inf
        self.time_unit = ENDLESS * decay_time(A, "fom") if self.endless else horizon
        self.margin = None if margin is None else margin * self.time_unit
        for name, rate in {"‖A‖": float(growth_rate(A)), "margin": margin or 0}.items():
            if rate * horizon > 2.0**MAX_LEVELS and not self.endless:
                raise ValueError(
                    f"{name} · horizon is {rate * horizon:.1e}, past the limit of 1e19. "
                    "Choose a shorter horizon, or math.inf for a stable model."
                )
        self._units = [float(abs(M).max()) or 1.0 for M in (B, C)]
        self.response = Response((A * self.time_unit, B / self._units[0], C / self._units[1]), 1.0, "fom")
        self.size = -(-len(A) // SIZE_CLASS) * SIZE_CLASS if surrogate.is_compressed else len(A)
        self.ladders = Ladders(self.response, self.size)
        self.response.factor_both_sides()
        self.best: Outcome | None = None
        self._least = math.inf
        self._errors: dict[int, tuple[Dense, float]] = {}

    @property
    def gain(self) -> float:
        """What an impulse response of one stands for, in the user's units."""
        return self.response.norm * self._units[0] * self._units[1]

    def from_user(self, rom: LTI) -> Dense:
        """A reduced model in the problem's units."""
        A, B, C = standard_form(rom.A, rom.B, rom.C, rom.E)
        return evenly_scaled((A * self.time_unit, B, C), 1 / self.gain)

    def to_user(self, rom: Dense) -> Dense:
        """A reduced model in the user's units."""
        return evenly_scaled((rom[0] / self.time_unit, rom[1], rom[2]), self.gain)

    def with_full_norm(self, rom: Dense) -> Dense:
        """A reduced model scaled to be compared with `response`."""
        return rom[0], rom[1], rom[2] * self.response.norm

    @cached_property
    def balanced(self) -> tuple[np.ndarray, ...]:
        """The time-limited balanced realisation, as `kernel.balancing.balance` gives it."""
        return balance(*self.unbalanced())

    def unbalanced(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B and C for a response of norm one, and factors of its Gramians."""
        response = self.response
        A, B, C = response.model
        return A, B, C / response.norm, response.factor, response.dual.factor / response.norm

    def error(self, rom: Dense) -> float:
        """The relative error of `rom`, free of cancellation. It is inf if there is no finite one."""
        if id(rom) not in self._errors:
            self._errors[id(rom)] = rom, self._measure(rom)
        return self._errors[id(rom)][1]

    def _measure(self, rom: Dense) -> float:
        if not all(np.isfinite(M).all() for M in rom):
            return math.inf
        response = self.response
        if self.endless:
            try:
                span = decay_time(rom[0], "rom")
            except ValueError:
                return math.inf
            response = Response(response.model, span) if span > 1 else response
        return response.error(self.with_full_norm(rom)) / self.response.norm

    def allows(self, rom: Dense) -> bool:
        """Whether a model is as stable as the user asked."""
        return (
            self.margin is None or np.linalg.eigvals(rom[0]).real.max() < -self.margin - STABILITY_GUARD / 2
        )

    def offer(self, outcome: Outcome, error: float) -> None:
        """Keep `outcome` for Ctrl-C if its relative error is the least so far."""
        if error < self._least and self.allows(outcome.rom):
            self.best, self._least, self.progress.error = outcome, error, error
