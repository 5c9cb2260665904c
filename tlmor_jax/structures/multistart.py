"""The search among the models of one structure and order: least-squares descents from several starts."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EXACT_ERROR
from tlmor_jax.kernel.status import STATUSES, Status
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.optimize.least_squares.marquardt import PROGRESS_WINDOW, Iterate, descent
from tlmor_jax.optimize.least_squares.projected import ProjectedSquares, flattened, unflattened
from tlmor_jax.optimize.lower_orders import as_regularised
from tlmor_jax.optimize.orders import Settings
from tlmor_jax.optimize.weak_modes import with_weak_modes
from tlmor_jax.problem.monitor import Monitor
from tlmor_jax.problem.problem import Problem
from tlmor_jax.problem.request import Outcome, Structured
from tlmor_jax.responses.base import Response
from tlmor_jax.responses.sampled.between import MAX_OVERSHOOT, Between
from tlmor_jax.responses.sampled.response import SampledResponse
from tlmor_jax.structures.interface import Free, Params, Structure, feedthrough
from tlmor_jax.structures.remark import remark

STRUCTURED_STARTS = 6
"""The most starts that a search tries, with an effort of 1."""

AGREEING_DESCENTS = 3
"""With an effort of 1, a search ends when this number of descents have reached its best error."""

SAME_ERROR_RATIO = 1.002
"""Errors within this factor count as equal. A search also ends when its error equals the free optimum's."""

SCREENING_TOLERANCE = 3e-2
"""The tolerance of the descent from each start, which only has to tell a better minimum from a worse."""

SCREENING_STEPS = 120
"""The most steps of the descent from each start."""

POLISHING_TOLERANCE = 5e-4
"""The tolerance of the final descents. They cannot go on to rounding: the best model often lies on the edge
of the structure, or is approached only as some parameters grow without limit."""

POLISHING_STEPS = 800
"""The most steps of each final descent."""

CATCH_UP_WINDOWS = 4
"""A descent is given up if this number of further windows of steps, each as good as the last, would not bring
it to the best error so far."""

COARSE_RESPONSE_FRACTION = 0.01
"""The search runs on a cheaper response, whose own error is this fraction of the free optimum's error."""


class _Found(NamedTuple):
    """The parameters that a descent has reached, with the descent's own estimate of their relative error."""

    params: Params
    error: float
    status: Status


def _cannot_catch_up(error: float, last_window_error: float, rival: float) -> bool:
    """Whether a descent is behind the error `rival`, and at the pace of its last window would stay behind."""
    is_behind = error > SAME_ERROR_RATIO * rival
    return is_behind and error * (error / last_window_error) ** CATCH_UP_WINDOWS > rival


class Multistart:
    """The search among the models of `structure` for the problem of `fom`, given its `free` optimum."""

    def __init__(self, structure: Structure, fom: FullModel, problem: Problem, free: Outcome) -> None:
        self._structure = structure
        self._fom = fom
        self._problem = problem
        self._free_outcome = free
        self._free_error = problem.error(free.rom)
        self._free = Free.of(fom, problem, free.rom)
        self._coarse = problem.coarse(COARSE_RESPONSE_FRACTION * self._free_error).response
        self._squares = ProjectedSquares([self._coarse], self._structure)
        self._steps = 0
        self._history: list[float] = []

    def best(self, order: int, settings: Settings, goal: float) -> Outcome:
        """The best model of at most this order, or the first that meets the `goal`."""
        response = self._problem.response
        start = self._best_start(order, settings, goal)
        self._problem.progress.stage = "polishing"
        found = self._descend(self._squares, self._simplest(start), POLISHING_TOLERANCE, POLISHING_STEPS)
        if response is not self._coarse:
            found = self._polished(response, found.params)
        found = found._replace(params=self._simplest(found.params))
        if isinstance(response, SampledResponse) and found.error > EXACT_ERROR:
            regularised = self._regularised(response, found)
            if regularised:
                outcome = self._final_outcome(regularised, order, settings)
                return as_regularised(outcome, self._structure.error(found.params, response))
        return self._final_outcome(found, order, settings)

    def _final_outcome(self, found: _Found, order: int, settings: Settings) -> Outcome:
        """The outcome of a search of this order that ends with `found`, with its warning if it needs one."""
        error = self._structure.error(found.params, self._problem.response)
        if error <= EXACT_ERROR:
            found = found._replace(status=Status.EXACT)
        warning = self._warning(error, order, settings)
        return self._outcome(found, free_error=min(self._free_error, error), **warning)

    def _best_start(self, order: int, settings: Settings, goal: float) -> Params:
        """The best parameters that short descents from the structure's starts reach."""
        structure, progress = self._structure, self._problem.progress
        rng = np.random.default_rng(settings.seed)
        count = math.ceil(STRUCTURED_STARTS * settings.effort)
        free = self._free._replace(model=with_weak_modes(self._free.model, order, rng))
        good_enough = max(goal, SAME_ERROR_RATIO * self._free_error)
        best = _Found({}, math.inf, Status.FAILED)
        errors: list[float] = []
        for done, start in enumerate(itertools.islice(structure.starts(free, self._coarse, rng), count)):
            progress.stage = f"{structure.name}, order {order}"
            progress.fraction = done / count
            if not math.isfinite(structure.error(start, self._coarse)):
                continue
            found = self._descend(
                self._squares, start, SCREENING_TOLERANCE, SCREENING_STEPS, rival=best.error
            )
            errors.append(found.error)
            if found.error < best.error:
                best = found
            agreeing = sum(error <= SAME_ERROR_RATIO * best.error for error in errors)
            if best.error <= good_enough or agreeing >= AGREEING_DESCENTS * settings.effort:
                break
        if not best.params:
            raise ValueError(f"reduce found no {structure.name} model of order {order}. Try another order.")
        return best.params

    def _polished(self, response: Response, start: Params) -> _Found:
        """The result of a final descent from `start`, against `response`."""
        squares = ProjectedSquares([response], self._structure)
        return self._descend(squares, start, POLISHING_TOLERANCE, POLISHING_STEPS)

    def _descend(
        self,
        squares: ProjectedSquares,
        start: Params,
        tolerance: float,
        max_steps: int,
        rival: float = math.inf,
    ) -> _Found:
        """Descend from `start`. Each model that is the best so far goes to the monitor, in case of Ctrl-C.

        The descent is given up once it is unlikely to get below the error `rival`.
        """
        monitor = self._problem.monitor
        earlier_steps = self._steps
        last_window_error = math.inf
        for state in descent(squares.over(start), Iterate.at(flattened(start)), tolerance, max_steps):
            self._steps = earlier_steps + int(state.steps)
            found = _Found(unflattened(state.x, start), math.sqrt(state.cost), STATUSES[state.status])
            if found.error < min(self._history, default=math.inf):
                self._history.append(found.error)
            if found.error < monitor.error:
                monitor.record(self._outcome(found, free_error=self._free_error), found.error)
            if state.steps % PROGRESS_WINDOW == 0:
                if _cannot_catch_up(found.error, last_window_error, rival):
                    break
                last_window_error = found.error
        return found

    def _simplest(self, params: Params) -> Params:
        """`params` without the states that do not lower the error."""
        structure, response = self._structure, self._problem.response
        allowed = (1 + POLISHING_TOLERANCE) * structure.error(params, response)
        while (simpler := structure.simpler(params)) and structure.error(simpler, response) <= allowed:
            params = simpler
        return params

    def _regularised(self, samples: SampledResponse, found: _Found) -> _Found | None:
        """A regularised model if `found` overshoots between the samples and that cures it, or else None."""
        before = Between(samples, *self._structure(found.params))
        if before.overshoot <= MAX_OVERSHOOT:
            return None
        regularised = self._polished(before.with_pseudo_samples(), found.params)
        after = Between(samples, *self._structure(regularised.params))
        return regularised if before.is_cured_by(after) else None

    def _warning(self, error: float, order: int, settings: Settings) -> dict[str, str]:
        """The result's field `remark` if this error of the structure's best model needs one, or no field."""

        def least_error(other: Structure) -> float:
            """About the least error of another structure. Ctrl-C must not return a model of that one."""
            unwatched = dataclasses.replace(self._problem, monitor=Monitor(self._problem.progress))
            search = Multistart(other, self._fom, unwatched, self._free_outcome)
            return other.error(search._best_start(order, settings, EXACT_ERROR), self._problem.response)

        text = remark(self._structure, self._problem, self._free, error, least_error)
        return {"remark": text} if text else {}

    def _outcome(self, found: _Found, **fields: object) -> Outcome:
        """The model that was found, in the problem's units and in the user's, with these result `fields`."""
        structure, units = self._structure, self._problem.criterion
        rom, own_D = structure.model(found.params)
        model = Dense(rom.A / units.time_unit, rom.B * units.port_unit, rom.C * units.port_unit)
        D = feedthrough(self._fom) if own_D is None else own_D * units.transfer_unit
        fields |= {"structure": structure.name, "params": structure.result_params(self._fom, model, D)}
        return Outcome(
            rom,
            found.status,
            self._steps,
            tuple(self._history),
            lower_bound=self._free_outcome.lower_bound,
            structured=Structured(structure.D if own_D is None else own_D, model, D, fields),
        )
