"""The full model as the methods see it: dense, with time in horizons and a response of norm one."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tlmor_jax.compression.step_model import CORNER, StepModel
from tlmor_jax.conditions.wilson import Optimality, conditions_if_any
from tlmor_jax.kernel.arrays import Dense, Matrix, namespace
from tlmor_jax.kernel.balancing import Balanced, balance
from tlmor_jax.kernel.exponential import growth_rate
from tlmor_jax.kernel.models import behind_integrators, evenly_scaled, largest
from tlmor_jax.kernel.time_base import MAX_LEVELS, TimeBase
from tlmor_jax.methods.progress import Progress
from tlmor_jax.methods.result import Status
from tlmor_jax.response.dense import decay_time, finite
from tlmor_jax.response.response import Response
from tlmor_jax.response.sampling import moments

DECAY_TIMES = 64.0
"""An infinite horizon is this many decay times of the full model: room for reduced poles that are slower."""

LEAST_DECAY = 40.0
"""A mode must have fallen by exp(−this) at the end of the finite horizon that stands for an infinite one."""

MAX_GROWTH = 100.0
"""A mode that grows exp(this) times more than the full model fits only the horizon's last instant."""

STABILITY_GUARD = 1e-6
"""Stable poles keep this far, in 1/T, inside their bound: rounding moves a double pole by 1e-8."""


def max_growth(time: TimeBase, margin: Matrix, norm: float = 1.0) -> Matrix:
    """The bound on the poles' growth rates, in horizons. `margin` is None if they need not be stable."""
    bound = min(MAX_GROWTH + max(math.log(norm), 0), 700)
    if margin is not None:
        bound = -margin * (1 + STABILITY_GUARD) - STABILITY_GUARD
    xp = namespace(time.cut, bound)
    return xp.where(time.cut, xp.minimum(bound, -LEAST_DECAY), bound)[()]


class Outcome(NamedTuple):
    """What a method found, in the problem's units."""

    rom: Dense
    status: Status
    steps: int = 0
    history: tuple[float, ...] = ()  # relative errors
    singular_values: np.ndarray | None = None
    lower_bound: float | None = None
    least_order: bool = False


class Problem:
    """The impulse response of one dense model on one time base, with the work on it that all methods share.

    Attributes:
        time: The time base in these units, which is finite.
        response: The response to be matched, in these units but not yet divided by its norm.
        margin: The decay rate that every pole must have, in these units, or None if poles are free.
        best: The best outcome so far, which is what Ctrl-C hands over.
    """

    step = False

    def __init__(
        self, model: Dense, time: TimeBase, margin: float | None, compression_error: float, progress: Progress
    ) -> None:
        A, B, C = model
        for name, rate in {"‖A‖": float(growth_rate(A)), "margin": margin or 0}.items():
            if not time.infinite and rate * time.horizon > 2.0**MAX_LEVELS:
                raise ValueError(
                    f"{name} · horizon is {rate * time.horizon:.1e}, past the limit of 1e19. "
                    "Choose a shorter horizon, or math.inf for a stable model."
                )
        time = finite(time, DECAY_TIMES, fom=A)
        self.time, self.time_unit = time.in_horizons(), time.horizon
        self.margin = None if margin is None else margin * self.time_unit
        self.compression_error, self.progress = compression_error, progress
        self._units = largest(B), largest(C)
        self.response = Response(
            (A * self.time_unit, B / self._units[0], C / self._units[1]), self.time, "fom"
        )
        self.best: Outcome | None = None
        self._least = math.inf
        self._errors: dict[bytes, float] = {}

    @property
    def gain(self) -> float:
        """What a response of one stands for, in the user's units."""
        return self.response.norm * self._units[0] * self._units[1]

    @property
    def proxy(self) -> "Problem":
        """The problem that TL-BT and TL-IRKA find starts in. They match an impulse response."""
        return self

    def from_proxy(self, rom: Dense) -> Dense:
        """A reduced model of `proxy` as one of this problem."""
        return rom

    def from_user(self, rom: Dense) -> Dense:
        """A reduced model in the problem's units."""
        return evenly_scaled((rom[0] * self.time_unit, *rom[1:]), self.time_unit**self.step / self.gain)

    def to_user(self, rom: Dense) -> Dense:
        """A reduced model in the user's units."""
        return evenly_scaled((rom[0] / self.time_unit, *rom[1:]), self.gain / self.time_unit**self.step)

    def comparable(self, rom: Dense) -> Dense:
        """The model whose impulse response is to be compared with `response`."""
        return rom[0], rom[1], rom[2] * self.response.norm

    def whole(self) -> Dense:
        """The full model with a response of norm one."""
        A, B, C = self.response.model
        return A, B, C / self.response.norm

    @cached_property
    def balanced(self) -> Balanced:
        """The time-limited balanced realisation."""
        return balance(*self.whole(), self.response.factor, self.response.dual.factor / self.response.norm)

    def error(self, rom: Dense) -> float:
        """The relative error of `rom`, free of cancellation. It is inf if there is no finite one."""
        key = b"".join(M.tobytes() for M in rom)
        if key not in self._errors:
            self._errors[key] = self._measure(rom) if all(np.isfinite(M).all() for M in rom) else math.inf
        return self._errors[key]

    def _measure(self, rom: Dense) -> float:
        response = self.response
        try:
            span = decay_time(rom[0], "rom", self.time.dt) if self.time.cut else 1
            response = Response(response.model, self.time.until(span)) if span > 1 else response
            return response.error(self.comparable(rom)) / self.response.norm
        except ValueError:  # it does not decay, or it overflows
            return math.inf

    def conditions(self, rom: Dense) -> Optimality | None:
        """The errors in the optimality conditions, or None where they do not apply."""
        return conditions_if_any(self.response, Response(self.comparable(rom), self.time), rom)

    def allows(self, rom: Dense) -> bool:
        """Whether a model is as stable as the user asked."""
        if self.margin is None:
            return True
        return bool(self.time.growth(np.linalg.eigvals(rom[0])).max() < -self.margin - STABILITY_GUARD / 2)

    def offer(self, outcome: Outcome, error: float) -> None:
        """Keep `outcome` for Ctrl-C if its relative error is the least so far."""
        if error < self._least and self.allows(outcome.rom):
            self.best, self._least, self.progress.error = outcome, error, error


class StepProblem(Problem):
    """The same for a step response. A reduced model is still (Â, B̂, Ĉ): the best D̂ follows from them."""

    step = True

    def __init__(self, dense: StepModel, margin: float | None, progress: Progress) -> None:
        super().__init__(dense.model, dense.time, margin, dense.error, progress)
        self._plain = dense.plain

    @cached_property
    def proxy(self) -> Problem:
        """The model behind a low-pass filter, whose impulse response is much like the step response."""
        A, B, C = self.from_user(self._plain)
        model = A, np.linalg.solve(CORNER * np.eye(len(A)) - A, B), C
        return Problem(model, self.time, self.margin, self.compression_error, self.progress)

    def from_proxy(self, rom: Dense) -> Dense:
        A, F, C = self.proxy.to_user(rom)
        return A, CORNER * F - A @ F, C

    @cached_property
    def _mean(self) -> np.ndarray:
        return moments(self.response, np.zeros(1))[0, 0].real / self.response.norm

    def feedthrough(self, rom: Dense) -> np.ndarray:
        """The best D̂, which gives the error a mean of zero."""
        return self._mean - moments(Response(behind_integrators(rom), self.time), np.zeros(1))[0, 0].real

    def comparable(self, rom: Dense) -> Dense:
        return super().comparable(behind_integrators(rom, self.feedthrough(rom)))
