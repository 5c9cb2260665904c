"""`reduce` with a structure: the free optimum, then least-squares descents from the starts that it gives."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from tlmor_jax.driver.monitor import Monitor
from tlmor_jax.driver.problem import Problem
from tlmor_jax.driver.request import Outcome, Request, Structured
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EXACT_ERROR
from tlmor_jax.kernel.status import STATUSES, Status
from tlmor_jax.models.descriptor import polynomial_part
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.models.samples import Samples
from tlmor_jax.optimize.least_squares.marquardt import Iterate, descent
from tlmor_jax.optimize.least_squares.projected import Projected, flattened, unflattened
from tlmor_jax.optimize.orders import Orders, Settings
from tlmor_jax.responses.interface import error_uncertainty
from tlmor_jax.responses.modal.terms import parallel
from tlmor_jax.runtime.programs import compiled
from tlmor_jax.structures.interface import Free, Params, Structure

STARTS = 6
"""The descents of a search with an effort of 1."""

ROUGH, ROUGH_STEPS = 3e-2, 120
"""The tolerance and the most steps of each, which tell the better minimum from the worse."""

FINE, FINE_STEPS = 5e-4, 1000
"""Those of the last descent. It cannot go on to rounding: the best model often lies on the edge of the
structure, or is approached only as some parameters grow without bound."""

NEAR_FREE = 1.005
"""The search ends within this factor of the free optimum's error, as little is left to gain."""

COARSE = 0.01
"""The search runs on a response whose own error is this share of the free optimum's."""

COSTLY, NOTABLE = 10.0, 1e-3
"""The user is warned if the structure multiplies the error by this much, to more than this."""

FRUITLESS_ORDERS = 4
"""The search for an order gives up when this many higher ones in a row gain less than 1 %."""

FreeSearch = Callable[[Problem, int | None], Outcome]
"""From a problem and an order to its best free model. With no order, to the least that meets the `tol`."""


def solve(
    kind: type[Structure], request: Request, problem: Problem, free_search: FreeSearch, settings: Settings
) -> Outcome:
    """The best model with this structure that is found for the request's order, or for its `tol`."""
    # With a monitor of its own, the free search does not leave its models for Ctrl-C.
    stable = dataclasses.replace(problem, margin=problem.margin or 0.0, monitor=Monitor(problem.progress))
    stride = kind.states_per_mode

    def search(free: Outcome, order: int, goal: float) -> Outcome:
        return _Search(kind, request, problem, free).best(order, settings, goal)

    if request.tol is None:
        free = free_search(stable, request.order)
        least = free.rom.order + -free.rom.order % stride  # which is lower if that is exact
        outcome = search(free, least, EXACT_ERROR)
        if least == request.order or outcome.status == Status.EXACT:
            return outcome
        return min(outcome, search(free, request.order, EXACT_ERROR), key=problem.error_of)

    goal = math.sqrt(max(request.tol**2 - error_uncertainty(problem.response) ** 2, 1e-300))
    lowest = free_search(stable, None)
    first, limit = lowest.rom.order + -lowest.rom.order % stride, request.order - request.order % stride

    def of_order(order: int) -> Outcome:
        if order % stride:
            return orders[order - order % stride]
        return search(free_search(stable, order), order, goal)

    orders = Orders(of_order, problem.error_of, goal)
    best = orders.climb(min(first, limit), limit, FRUITLESS_ORDERS * (lowest.status != Status.TOL_NOT_MET))
    if not orders.meets(best):
        return orders[best]._replace(status=Status.TOL_NOT_MET)
    order = orders.least(best, orders.meets, min(first, limit) - 1)
    return orders[order]._replace(least_order=lowest.least_order and order == first)


@compiled
def _model(structure: Structure, params: Params) -> tuple[Dense, np.ndarray | None]:
    return structure.model(params)


class _Search:
    """The search among the models with a structure, from one free optimum."""

    def __init__(self, kind: type[Structure], request: Request, problem: Problem, free: Outcome) -> None:
        units, self._problem, self._free = problem.criterion, problem, free
        self._free_error, self._given = problem.error(free.rom), feedthrough(request.fom)
        D = self._given / self._transfer_unit
        self._start = Free(free.rom, problem.fitted(free.rom)[1] if units.integrations else D)
        decay = max(-float(problem.max_growth), 0.0)
        self._structure = kind.of(request.fom, problem, self._start, decay, D)
        self._objection = self._structure.objection(problem.at_all_times(free.rom), self._start)
        self._steps, self._history = 0, []

    @property
    def _transfer_unit(self) -> float:
        """The problem's unit of the transfer function, and so of D."""
        units = self._problem.criterion
        return units.gain * units.time_unit ** (1 - units.integrations)

    def best(self, order: int, settings: Settings, goal: float) -> Outcome:
        """The best model of this order, or the first that meets the `goal`."""
        problem, rng, count = (
            self._problem,
            np.random.default_rng(settings.seed),
            math.ceil(STARTS * settings.effort),
        )
        starts = self._structure.starts(
            self._start._replace(model=_padded(self._start.model, order, rng)), rng
        )
        first = next(starts)
        coarse = Projected([problem.coarse(COARSE * self._free_error).response], self._structure, first)
        found = []
        for done, params in enumerate(itertools.islice(itertools.chain([first], starts), count)):
            problem.progress.stage, problem.progress.fraction = f"structure, order {order}", done / count
            found.append(self._descend(coarse, flattened(params), ROUGH, ROUGH_STEPS))
            DEBUG and print(f"{found[-1].cost ** 0.5 / self._free_error:.3f}({found[-1].steps})", end=" ")
            if found[-1].cost ** 0.5 <= max(goal, NEAR_FREE * self._free_error):
                break
        problem.progress.stage = "polishing"
        best = min(found, key=lambda state: np.nan_to_num(state.cost, nan=math.inf))
        best = self._descend(coarse, best.x, FINE, FINE_STEPS)
        whole = Projected([problem.response], self._structure, first)
        return self._judged(self._outcome(whole, self._descend(whole, best.x, FINE, FINE_STEPS)))

    def _descend(self, squares: Projected, x: np.ndarray, tolerance: float, max_steps: int) -> Iterate:
        for state in descent(squares, Iterate.at(x), tolerance, max_steps):
            self._steps += 1
            if (error := math.sqrt(state.cost)) < min(self._history, default=math.inf):
                self._history.append(error)
                if error < self._problem.monitor.error:
                    self._problem.monitor.record(self._outcome(squares, state), error)
        return state

    def _outcome(self, squares: Projected, state: Iterate) -> Outcome:
        """The model of an iterate, in the problem's units and in the user's."""
        structure, unit = self._structure, self._problem.criterion.time_unit
        rom, chosen = _model(structure, unflattened(state.x, squares.like))
        root = (self._transfer_unit / unit) ** 0.5
        model = Dense(rom.A / unit, rom.B * root, rom.C * root)
        D = self._given if chosen is None else chosen * self._transfer_unit
        fields = {
            "structure": structure.name,
            "params": structure.matrices(model, D),
            "free_error": self._free_error,
        }
        structured = Structured(structure.D if chosen is None else chosen, model, D, fields)
        return Outcome(
            rom,
            STATUSES[state.status],
            self._steps,
            tuple(self._history),
            lower_bound=self._free.lower_bound,
            structured=structured,
        )

    def _judged(self, outcome: Outcome) -> Outcome:
        """`outcome` with its final status, and with a warning if the full model lacks the structure."""
        error, noun = self._problem.error_of(outcome), self._structure.noun
        fields = outcome.structured.fields
        fields["free_error"] = min(self._free_error, error)
        cost = f"The relative error is {error:.2e} with the structure and {self._free_error:.2e} without."
        if self._objection:
            fields["remark"] = f"fom is not {noun}: {self._objection}. {cost}"
        elif error > max(COSTLY * self._free_error, NOTABLE):
            fields["remark"] = f"fom does not seem to be {noun}. {cost}"
        return outcome._replace(status=Status.EXACT) if error <= EXACT_ERROR else outcome


def _padded(model: Dense, order: int, rng: np.random.Generator) -> Dense:
    """`model` with weak real modes added up to this order, over the range of its own rates."""
    count, fastest = order - model.order, 10 * (1 + abs(model.A).max())
    B, C = 1e-2 * np.ones((count, model.inputs)), 1e-2 * np.ones((model.outputs, count))
    return parallel([model, Dense(-np.diag(fastest ** rng.random(count)), B, C)])


def feedthrough(fom: FullModel) -> np.ndarray:
    """The D of a model. Samples show none."""
    return np.zeros((fom.outputs, fom.inputs)) if isinstance(fom, Samples) else polynomial_part(fom)[0]


import os

DEBUG = os.environ.get("DEBUG")
