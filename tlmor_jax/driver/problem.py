"""The full model as the methods see it: dense, with time in horizons and a response of norm one."""

import copy
import dataclasses
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tlmor_jax.analysis.conditions.wilson import Optimality, conditions_if_any
from tlmor_jax.compression.step_model import CORNER, StepModel
from tlmor_jax.driver.result import Status
from tlmor_jax.kernel.arrays import Dense, Matrix, namespace
from tlmor_jax.kernel.balancing import Balanced, balance, truncate
from tlmor_jax.kernel.dense import behind_integrators, evenly_scaled, largest
from tlmor_jax.kernel.exponential import growth_rate
from tlmor_jax.kernel.time_base import MAX_LEVELS, TimeBase
from tlmor_jax.models.dense_form import decay_time, finite
from tlmor_jax.responses.dense import Response
from tlmor_jax.responses.modal.response import ModalResponse
from tlmor_jax.responses.modal.terms import diagonalise
from tlmor_jax.responses.sampling import sample
from tlmor_jax.runtime.progress import Progress

DECAY_TIMES = 64.0
"""An infinite horizon is this many decay times of the full model: room for reduced poles that are slower."""

LEAST_DECAY = 40.0
"""A mode must have fallen by exp(−this) at the end of the finite horizon that stands for an infinite one."""

MAX_GROWTH = 100.0
"""A mode that grows exp(this) times more than the full model fits only the horizon's last instant."""

STABILITY_GUARD = 1e-6
"""Stable poles keep this far, in 1/T, inside their bound: rounding moves a double pole by 1e-8."""


PARASITIC, NEARLY_ALL = 1e-6, 0.99
"""Poles are parasitic if this share of the horizon holds this share of the response's norm."""

WORTHWHILE = 0.7
"""A coarse model with more than this share of the states saves less than it costs."""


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


@dataclasses.dataclass
class Best:
    """The best outcome so far, which is what Ctrl-C hands over."""

    outcome: Outcome | None = None
    error: float = math.inf


class Problem:
    """The impulse response of one dense model on one time base, with the work on it that all methods share.

    Attributes:
        time: The time base in these units, which is finite.
        response: The response to be matched, in these units but not yet divided by its norm.
        whole: What errors are measured against: `response`, or all the modes if that is their strongest part.
        margin: The decay rate that every pole must have, in these units, or None if poles are free.
        left_out: For a `coarse` problem, the relative error of its response.
    """

    step = False

    def __init__(
        self,
        model: Dense,
        time: TimeBase,
        margin: float | None,
        compression_error: float,
        progress: Progress,
        modes: ModalResponse | None = None,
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
        self.whole: Response | ModalResponse = self.response
        if modes is not None:
            self.whole = modes.scaled(self.time_unit, 1 / self._units[0] / self._units[1], self.time)
        self.best, self.left_out = Best(), 0.0
        self._errors: dict[bytes, float] = {}

    @property
    def gain(self) -> float:
        """What a response of one stands for, in the user's units."""
        return self.response.norm * self._units[0] * self._units[1]

    @property
    def proxy(self) -> "Problem":
        """The problem that TL-BT and TL-IRKA find starts in. They match an impulse response."""
        return self

    @cached_property
    def is_constant(self) -> bool:
        """Whether the model is no more than its feedthrough."""
        if not self.step:  # it will be balanced
            self.response.factor_both_sides()
        return self.response.is_zero or (self.step and self.proxy.is_constant)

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

    def normalised(self) -> Dense:
        """The full model with a response of norm one."""
        A, B, C = self.response.model
        return A, B, C / self.response.norm

    @cached_property
    def balanced(self) -> Balanced:
        """The time-limited balanced realisation."""
        return balance(
            *self.normalised(), self.response.factor, self.response.dual.factor / self.response.norm
        )

    @cached_property
    def tails(self) -> np.ndarray:
        """For each order from 0, an estimate of truncation's relative error: the root of Σ σₖ ‖bₖ‖²."""
        _, B, _, _, sigma = self.balanced
        return np.hypot.accumulate(np.r_[0, (sigma**0.5 * np.hypot.reduce(abs(B), axis=1))[::-1]])[::-1]

    def coarse(self, tol: float) -> "Problem":
        """This problem without the states that do not matter to a relative error of `tol`, if that pays."""
        order, coarse = max(int((self.tails > tol / 2).sum()), 1), copy.copy(self)
        coarse._errors = {}
        if isinstance(self.whole, ModalResponse):
            coarse.whole = ModalResponse(diagonalise(self.response.model, 1.0), self.time)
            return coarse
        while order < min(WORTHWHILE * len(self.response.A), len(self.tails)):
            model = Problem.comparable(self, truncate(self.balanced, order))
            if (error := self._distance(model)) <= tol:
                coarse.whole = coarse.response = Response(model, self.time)
                coarse.left_out = error
                break
            order += 1 + order // 2
        return coarse

    def error(self, rom: Dense) -> float:
        """The relative error of `rom`, free of cancellation. It is inf if there is no finite one."""
        if not all(np.isfinite(M).all() for M in rom):
            return math.inf
        key = b"".join(M.tobytes() for M in rom)
        if key not in self._errors:
            try:
                self._errors[key] = self._distance(self.comparable(rom))
            except ValueError:  # it overflows
                self._errors[key] = math.inf
        return self._errors[key]

    def _distance(self, model: Dense) -> float:
        if not all(np.isfinite(M).all() for M in model):
            return math.inf
        whole = self.whole
        if self.time.cut:
            try:
                span = decay_time(model[0], "rom", self.time.dt)
            except ValueError:
                return math.inf
            if span > 1 and isinstance(whole, Response):
                whole = Response(whole.model, self.time.until(span))
        return whole.error(model) / self.whole.norm

    def conditions(self, rom: Dense) -> Optimality | None:
        """The errors in the optimality conditions, or None where they do not apply."""
        return conditions_if_any(self.whole, Response(self.comparable(rom), self.time), rom)

    def remark(self) -> str | None:
        """A word for the user if very fast poles hold nearly all of the impulse's energy."""
        response = self.response
        if self.step or self.time.discrete or self.time.cut or 2.0**-response.levels > PARASITIC:
            return None
        if Response(response.model, PARASITIC).norm < NEARLY_ALL * response.norm:
            return None
        times = np.geomspace(PARASITIC**0.5, 1, 12)
        later = (abs(sample(response, times)).max((1, 2)) * times).max()
        if later < PARASITIC**1.5 * response.norm and not self.compression_error:
            return None
        return (
            f"Nearly all of the impulse's energy is in the first {PARASITIC * self.time_unit:.0e} of "
            "the horizon, "
            'in very fast poles that may be parasitic. If the slower response matters, use match="step".'
        )

    def allows(self, rom: Dense) -> bool:
        """Whether a model is as stable as the user asked."""
        if self.margin is None:
            return True
        return bool(self.time.growth(np.linalg.eigvals(rom[0])).max() < -self.margin - STABILITY_GUARD / 2)

    def offer(self, outcome: Outcome, error: float) -> None:
        """Keep `outcome` for Ctrl-C if its relative error is the least so far."""
        if error < self.best.error and self.allows(outcome.rom):
            self.best.outcome, self.best.error, self.progress.error = outcome, error, error


class StepProblem(Problem):
    """The same for a step response. A reduced model is still (Â, B̂, Ĉ): the best D̂ follows from them."""

    step = True

    def __init__(self, dense: StepModel, margin: float | None, progress: Progress) -> None:
        super().__init__(dense.model, dense.time, margin, dense.error, progress, dense.modes)
        self._plain = dense.plain

    @cached_property
    def proxy(self) -> Problem:
        """The model behind a low-pass filter, whose impulse response is much like the step response."""
        A, B, C = self.from_user(self._plain)
        model = A, np.linalg.solve(CORNER * np.eye(len(A)) - A, B), C
        return Problem(model, self.time, self.margin, self.compression_error, self.progress)

    def coarse(self, tol: float) -> Problem:
        coarse = super().coarse(tol)
        vars(coarse)["proxy"] = self.proxy.coarse(tol)
        return coarse

    def from_proxy(self, rom: Dense) -> Dense:
        A, F, C = self.proxy.to_user(rom)
        return A, CORNER * F - A @ F, C

    @cached_property
    def _mean(self) -> np.ndarray:
        return self.whole.moments(np.zeros(1))[0, 0].real / self.response.norm

    def feedthrough(self, rom: Dense) -> np.ndarray:
        """The best D̂, which gives the error a mean of zero."""
        return self._mean - Response(behind_integrators(rom), self.time).moments(np.zeros(1))[0, 0].real

    def comparable(self, rom: Dense) -> Dense:
        return super().comparable(behind_integrators(rom, self.feedthrough(rom)))
