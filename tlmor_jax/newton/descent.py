"""Local descents on one full model: the host's loop around `kernel.newton`."""

import enum
import math
from typing import NamedTuple, cast

import jax
import numpy as np
import scipy.linalg

from tlmor_jax.kernel.doubling import levels_for
from tlmor_jax.kernel.ladder import Ladder
from tlmor_jax.newton import steps as newton
from tlmor_jax.newton.modes import Modes, of_blocks, to_blocks
from tlmor_jax.newton.projection import Samples
from tlmor_jax.newton.quadrature import Grid, TooManyNodes
from tlmor_jax.programs import Call, Task
from tlmor_jax.response.dense import Dense
from tlmor_jax.response.ladders import Ladders
from tlmor_jax.response.response import Response

MAX_SPEEDUP = 2.0**12
"""A pole this many times faster than anything in the full model has run off."""

HOPELESS = 4.0
"""A descent is given up when this many more calls, each as good as the last, would not beat its rival."""

MAX_IDLE = 6
"""A descent has stalled after this many calls in a row with no gain above rounding."""

_USUAL_POLES = np.array([15, 15j])  # most optima have poles about this fast, whatever the model


class End(enum.Enum):
    """Why a descent ended."""

    MINIMUM = enum.auto()
    STALLED = enum.auto()
    RAN_OFF = enum.auto()
    UNFINISHED = enum.auto()


class Fit(NamedTuple):
    """A reduced model with its best Ĉ, for a full response of norm one."""

    modes: Modes
    cost: float  # the squared error, plus what rounding may hide of it
    end: End
    descent: newton.Descent

    def matrices(self) -> Dense:
        """(Â, B̂, Ĉ), block diagonal, with each state as strongly driven as it is observed."""
        A, B, split, live = (np.asarray(field) for field in self.descent.blocks)
        growth = np.where(
            split[:, None], A.diagonal(axis1=1, axis2=2), np.linalg.eigvals(A).real.max(1, keepdims=True)
        )
        C = np.asarray(self.descent.C)
        driven, observed = (B**2).sum(2), (C**2).sum(0)
        driven, observed = (np.where(split[:, None], x, x.sum(1, keepdims=True)) for x in (driven, observed))
        scale = np.where(observed > 0, observed / driven, 1) ** 0.25
        fade = np.exp(-np.maximum(growth, 0) / 2)
        A, live = scipy.linalg.block_diag(*A), live.ravel()
        B, C = B * (scale * fade)[:, :, None], C * (fade / scale)
        return A[np.ix_(live, live)], B.reshape(len(A), -1)[live], C.reshape(len(C), -1)[:, live]


class Landscape:
    """The cost of reduced models of up to `order` states whose poles' real parts stay below `ceiling`.

    `response` has horizon 1. `size` is the number of states that its ladder is padded to.
    """

    def __init__(self, response: Response, size: int, order: int, ceiling: float) -> None:
        self.response, self.ceiling = response, ceiling
        self.steps, self._least = 0, math.inf
        self._ladders, self._count = Ladders(response, size), (order + 1) // 2
        self._grid: Grid | None
        self._target: Samples | Ladder
        try:
            self._grid = Grid(response, _USUAL_POLES if ceiling > 0 else _USUAL_POLES + ceiling - 15)
            self._target = jax.device_put(self._grid.samples)
        except TooManyNodes:
            self._grid, self._target = None, self._ladders.deep_enough(response.A, spare=1)

    def resolves(self, poles: np.ndarray) -> np.ndarray:
        """For each pole, whether the cost can be trusted as things stand."""
        if self._grid is not None:
            return self._grid.resolves(poles)
        return levels_for(2 * abs(poles), 1.0) <= int(cast(Ladder, self._target).levels)

    def _reach(self, poles: np.ndarray, insist: bool) -> bool:
        """Make the cost trustworthy for these poles. Only if we `insist` is the quadrature given up."""
        if levels_for(abs(poles).max() / MAX_SPEEDUP, 1.0) > self.response.levels:
            return False
        if self._grid is not None:
            try:
                self._grid.refine(poles)
                self._target = jax.device_put(self._grid.samples)
                return True
            except TooManyNodes:
                if not insist:
                    return False
                self._grid = None
        self._target = self._ladders.deep_enough(np.diag(abs(poles)), spare=2)
        return True

    def descend(
        self,
        modes: Modes,
        tolerance: float,
        max_steps: int,
        rival: float = math.inf,
        history: list[float] | None = None,
    ) -> Task[Fit | None]:
        """Descend from `modes`. The result is None if not even the start has a trustworthy cost.

        With a `rival` cost, the descent is given up once it is unlikely to get below it.
        """
        alone = rival == math.inf
        if alone and not self.resolves(modes.poles).all() and not self._reach(modes.poles, insist=True):
            return None
        fit, damping, idle, last = None, 1.0, 0, self.steps + max_steps
        while True:
            settings = *np.array([self.ceiling, damping, tolerance]), np.int64(max(last - self.steps, 0))
            descent = yield Call(newton.descend, (self._target, to_blocks(modes, self._count), *settings))
            self.steps += max(int(descent.steps), 1)
            cost, damping = float(descent.cost + descent.noise), float(descent.damping)
            if not math.isfinite(cost):
                return fit and fit._replace(end=End.STALLED)
            modes = of_blocks(descent.blocks)
            if cost < rival and not self.resolves(modes.poles).all():
                if self.steps > last + newton.CHUNK or not self._reach(modes.poles, insist=alone):
                    return fit and fit._replace(end=End.RAN_OFF)
                continue
            if history is not None:
                history.extend(descent.history[bool(history) : descent.steps + 1])
            idle = idle + 1 if fit and cost > fit.cost - descent.noise else 0
            fit = Fit(modes, cost, self._end(modes, int(descent.verdict), idle), descent)
            if cost < self._least:
                self._least = cost
                self.improved(fit)
            hopeless = cost > rival and math.log(cost / rival) > HOPELESS * math.log(
                descent.history[0] / cost
            )
            if fit.end != End.UNFINISHED or self.steps >= last or hopeless:
                return fit

    def _end(self, modes: Modes, verdict: int, idle: int) -> End:
        if verdict == newton.RUNNING and idle < MAX_IDLE:
            return End.UNFINISHED
        if modes.poles.real.max() > 0.999 * self.ceiling > 0:
            return End.RAN_OFF
        return End.MINIMUM if verdict == newton.MINIMUM else End.STALLED

    def improved(self, fit: Fit) -> None:
        """Called with each fit that is the best so far."""
