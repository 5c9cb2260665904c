"""The search among the models of one structure and order: least-squares descents from several starts."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tlmor_jax.driver.problem import Problem
from tlmor_jax.driver.request import Outcome, Structured
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EXACT_ERROR
from tlmor_jax.kernel.status import STATUSES, Status
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.optimize.least_squares.marquardt import WINDOW, Iterate, descent
from tlmor_jax.optimize.least_squares.projected import Projected, flattened, unflattened
from tlmor_jax.optimize.orders import Settings
from tlmor_jax.responses.modal.terms import parallel
from tlmor_jax.responses.sampled.between import SWING, Between
from tlmor_jax.responses.sampled.response import SampledResponse
from tlmor_jax.structures.interface import Free, Params, Structure, feedthrough

STARTS, AGREEING = 6, 3
"""With an effort of 1, a search ends after so many descents, or when so many have found its best error."""

ALIKE = 1.002
"""Errors within this factor count as one. So a search also ends this close to the free optimum's."""

ROUGH, ROUGH_STEPS = 3e-2, 120
"""The tolerance and the most steps of each of those descents, which tell a better minimum from a worse."""

FINE, FINE_STEPS = 5e-4, 800
"""Those of the last descent. It cannot go on to rounding: the best model often lies on the edge of the
structure, or is approached only as some parameters grow without bound."""

HOPELESS = 4
"""A descent is given up when this many more windows of steps, each as good as the last, would not do."""

COARSE = 0.01
"""The search runs on a response whose own error is this share of the free optimum's."""

COSTLY, NOTABLE = 10.0, 1e-2
"""The user is warned if the structure multiplies the error by this much, to more than this."""

TELLING = 1.5
"""What a free fit does between samples tells against them only if the structure costs this factor."""

WEAK = 1e-2
"""The entries of B and C of a mode that is added to a start, so that it has enough states."""


class _Found(NamedTuple):
    """Where a descent has got to, with its own estimate of the relative error."""

    params: Params
    error: float
    status: Status


class Search:
    """The search among the models of one `kind` for the problem of `fom`, given its `free` optimum."""

    def __init__(self, kind: type[Structure], fom: FullModel, problem: Problem, free: Outcome) -> None:
        self._fom, self._problem, self._lower_bound = fom, problem, free.lower_bound
        self._free_error, units = problem.error(free.rom), problem.criterion
        D = problem.fitted(free.rom)[1] if units.integrations else feedthrough(fom) / units.transfer_unit
        self._free = Free(free.rom, D)
        self._structure = kind.of(fom, problem, self._free)
        self._steps, self._history = 0, list[float]()

    def best(self, order: int, settings: Settings, goal: float) -> Outcome:
        """The best model of at most this order, or the first that meets the `goal`."""
        problem, structure, rng = self._problem, self._structure, np.random.default_rng(settings.seed)
        coarse = problem.coarse(COARSE * self._free_error).response
        squares, found, best = (
            Projected([coarse], structure),
            list[_Found](),
            _Found({}, math.inf, Status.FAILED),
        )
        starts = structure.starts(
            self._free._replace(model=_padded(self._free.model, order, rng)), coarse, rng
        )
        count = math.ceil(STARTS * settings.effort)
        for params in filter(
            lambda each: structure.error(each, coarse) < math.inf, itertools.islice(starts, count)
        ):
            problem.progress.stage, problem.progress.fraction = (
                f"{structure.name}, order {order}",
                len(found) / count,
            )
            found.append(self._descend(squares, params, ROUGH, ROUGH_STEPS, best.error))
            DEBUG and print(f"{found[-1].error / self._free_error:.3f}({self._steps})", end=" ")
            best = min(best, found[-1], key=lambda each: each.error)
            agreeing = sum(each.error <= ALIKE * best.error for each in found)
            if best.error <= max(goal, ALIKE * self._free_error) or agreeing >= AGREEING * settings.effort:
                break
        if not best.params:
            raise ValueError(
                f"reduce found no start for a {structure.name} model of order {order}. Try another order."
            )

        problem.progress.stage = "polishing"
        best = self._descend(squares, self._simplest(best.params), FINE, FINE_STEPS)
        if coarse is not problem.response:
            whole = Projected([problem.response], structure)
            best = self._descend(whole, best.params, FINE, ROUGH_STEPS)
        best = best._replace(params=self._simplest(best.params))
        if isinstance(problem.response, SampledResponse) and best.error > EXACT_ERROR:
            best = self._held(problem.response, best)
        return self._judged(self._outcome(best))

    def _descend(
        self, squares: Projected, start: Params, tolerance: float, max_steps: int, rival: float = math.inf
    ) -> _Found:
        """Descend from `start`, and leave each model that is the best so far for Ctrl-C.

        The descent is given up once it is unlikely to get below the error of a `rival`.
        """
        monitor, before, earlier = self._problem.monitor, self._steps, math.inf
        for state in descent(squares.over(start), Iterate.at(flattened(start)), tolerance, max_steps):
            self._steps = before + int(state.steps)
            found = _Found(unflattened(state.x, start), math.sqrt(state.cost), STATUSES[state.status])
            if found.error < min(self._history, default=math.inf):
                self._history.append(found.error)
            if found.error < monitor.error:
                monitor.record(self._outcome(found), found.error)
            if state.steps % WINDOW == 0:
                if found.error * (found.error / earlier) ** HOPELESS > ALIKE * rival:
                    break
                earlier = found.error
        return found

    def _simplest(self, params: Params) -> Params:
        """`params` without the states that do not lower the error."""
        structure, response = self._structure, self._problem.response
        allowed = (1 + FINE) * structure.error(params, response)
        while (simpler := structure.simpler(params)) and structure.error(simpler, response) <= allowed:
            params = simpler
        return params

    def _held(self, samples: SampledResponse, found: _Found) -> _Found:
        """`found`, or if its model swings between the samples and need not, a nearby one that is held there."""
        before = Between(samples, *self._structure(found.params))
        if before.swing <= SWING:
            return found
        held = self._descend(Projected([before.held()], self._structure), found.params, FINE, FINE_STEPS)
        return held if before.is_cured_by(Between(samples, *self._structure(held.params))) else found

    def _outcome(self, found: _Found) -> Outcome:
        """The model that was found, in the problem's units and in the user's."""
        structure, units = self._structure, self._problem.criterion
        rom, own_D = structure.model(found.params)
        root = units.transfer_unit**0.5 / units.time_unit**0.5
        model = Dense(rom.A / units.time_unit, rom.B * root, rom.C * root)
        D = feedthrough(self._fom) if own_D is None else own_D * units.transfer_unit
        fields = {"structure": structure.name, "params": structure.matrices(model, D)}
        fields["free_error"] = self._free_error
        structured = Structured(structure.D if own_D is None else own_D, model, D, fields)
        return Outcome(
            rom,
            found.status,
            self._steps,
            tuple(self._history),
            None,
            self._lower_bound,
            structured=structured,
        )

    def _judged(self, outcome: Outcome) -> Outcome:
        """`outcome` with its final status, and with a warning if the full model lacks the structure."""
        problem, structure = self._problem, self._structure
        error, fields = problem.error_of(outcome), outcome.structured.fields
        fields["free_error"] = min(self._free_error, error)
        cost = f"The relative error is {error:.2e} with the structure and {self._free_error:.2e} without."
        response = problem.at_all_times(self._free.model)
        is_telling = response is problem.response or error > TELLING * self._free_error
        if is_telling and (objection := structure.objection(response, self._free)):
            fields["remark"] = f"fom is not {structure.predicate}: {objection}. {cost}"
        elif error > max(COSTLY * self._free_error, NOTABLE):
            fields["remark"] = f"fom does not seem to be {structure.predicate}. {cost}"
        return outcome._replace(status=Status.EXACT) if error <= EXACT_ERROR else outcome


def _padded(model: Dense, order: int, rng: np.random.Generator) -> Dense:
    """`model` with weak real modes added up to this order, over the range of its own rates."""
    count, fastest = order - model.order, 10 * (1 + abs(model.A).max())
    B, C = np.full((count, model.inputs), WEAK), np.full((model.outputs, count), WEAK)
    return parallel([model, Dense(-np.diag(fastest ** rng.random(count)), B, C)])


import os

DEBUG = os.environ.get("DEBUG")
