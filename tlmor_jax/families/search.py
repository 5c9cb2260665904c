"""The rounds of `reduce_family`: fit, measure at fresh points, and add the worst of those to the fit."""

import math
from typing import NamedTuple

import numpy as np

from tlmor_jax.driver.result import Interrupted
from tlmor_jax.families import starts
from tlmor_jax.families.members import Family, Member
from tlmor_jax.families.modes import Layout
from tlmor_jax.families.points import LEAST_ERROR, Points
from tlmor_jax.families.problem import Problem
from tlmor_jax.families.report import checked_uncertainty, result_of
from tlmor_jax.families.result import FamilyResult
from tlmor_jax.families.squares import Squares
from tlmor_jax.families.survey import Survey, rms
from tlmor_jax.kernel.status import Status
from tlmor_jax.optimize.least_squares.marquardt import Iterate, descent
from tlmor_jax.runtime.progress import Progress

STAGE_STEPS, TRIAL_STEPS, ROUND_STEPS = 8, 20, 30
"""The most steps for each widening of a start's range, for the trial of a start, and for a round."""

DAMPING, TOLERANCE = np.float64(1e-3), 0.05
"""A descent's first damping. It has converged if a window of steps lowers the cost by less than this share."""

HOPELESS = 2.0
"""A start is given up when it is this many times worse on a quarter of the points than another is on all."""

AGREEING, OVERFITTED = 1.2, 2.0
"""There are enough points if the error at fresh ones is within the first factor of that at the fitted ones.
Past the second, there are too few for certain."""

WORTHWHILE = 0.15
"""With an effort of 1, another round is worth its time if the last lowered the error by this share."""

MAX_ROUNDS = 15
"""The most rounds, with an effort of 1."""

ROUGH_CLIMBS, FINE_CLIMBS = (2, (1, 1 / 4)), (3, (1, 1 / 4, 1 / 16, 1 / 64))
"""How many climbs search for the worst error, and with which strides: in each round, and at the end."""


class _Fit(NamedTuple):
    """The parameters of a reduced family, and its errors."""

    x: np.ndarray
    survey: Survey


class Search:
    """The search for the best reduced model of this order for a family."""

    def __init__(self, family: Family, order: int, seed: int, effort: float, progress: Progress) -> None:
        Squares.require_room(Layout(order, family.centre.inputs, family.centre.outputs), len(family.box))
        self._effort, self._progress, self._rng = effort, progress, np.random.default_rng(seed)
        self._points = Points(family, effort, self._rng, progress)
        self._problem = Problem(family, self._points.fitted, order)
        self._best: _Fit | None = None
        self._latest: np.ndarray | None = None
        self._steps = 0

    def result(self) -> FamilyResult:
        """The best family that was found. Ctrl-C raises `Interrupted` with the best so far."""
        points = self._points
        try:
            status, survey = self._rounds(self._start())
            self._progress.stage, self._progress.fraction = "searching for the worst error", 0.0
            survey.errors(points.fitted + points.passed + points.near_bounds())
            survey.peaks(*FINE_CLIMBS, points.tol)
            return result_of(
                self._problem, points, survey, status, self._steps, checked_uncertainty(points, survey)
            )
        except KeyboardInterrupt:
            if self._latest is None:
                raise
            survey = self._offer(self._measured(self._latest)).survey
            raise Interrupted(
                result_of(self._problem, points, survey, Status.INTERRUPTED, self._steps)
            ) from None

    def _error(self, fit: _Fit) -> float:
        return rms(fit.survey.errors(self._points.fresh))

    def _measured(self, x: np.ndarray) -> _Fit:
        return _Fit(x, Survey(self._problem.family, self._problem.rom(x)))

    def _offer(self, fit: _Fit) -> _Fit:
        """The better at the fresh points of `fit` and the best so far, which is kept."""
        self._best = min(self._best or fit, fit, key=self._error)
        self._progress.error = error = self._error(self._best)
        self._points.aim_at(error)
        return self._best

    def _descend(self, x: np.ndarray, steps: int, chosen: np.ndarray | None = None) -> Iterate:
        """Descend from x on the fitted members, or on those with the `chosen` indices."""
        members, weights, before = self._points.fitted, self._points.weights, self._steps
        if chosen is not None:
            members, weights = [members[k] for k in chosen], [weights[k] for k in chosen]
        start = Iterate.at(x)._replace(damping=DAMPING)
        for state in descent(self._problem.squares(members, weights), start, TOLERANCE, steps):
            self._steps, self._latest, self._progress.fraction = (
                before + int(state.steps),
                state.x,
                state.steps / steps,
            )
        return state

    def _start(self) -> _Fit:
        """The best of the starts, after a short descent from each."""
        self._progress.stage, fitted = "trying starts", self._points.fitted
        anchors = fitted[: min(math.ceil(self._effort), self._points.typical)]
        for anchor in None, *anchors:
            if (
                x := self._widened(anchor) if anchor else starts.projected(self._problem, fitted)
            ) is not None:
                best = self._offer(self._measured(self._descend(x, TRIAL_STEPS).x))
        return best

    def _widened(self, anchor: Member) -> np.ndarray | None:
        """A start from the model at one point, fitted to ever more of the points around it, unless hopeless."""
        x = starts.constant(self._problem, anchor, self._rng)
        nearest = np.argsort(
            [np.linalg.norm(member.shares - anchor.shares) for member in self._points.fitted]
        )
        for halvings in range(int(math.log2(len(nearest))), 0, -1):
            state = self._descend(x, STAGE_STEPS, nearest[: len(nearest) >> halvings])
            if self._best and halvings <= 2 and state.cost**0.5 > HOPELESS * self._error(self._best):
                return None
            x = state.x
        return x

    def _rounds(self, fit: _Fit) -> tuple[Status, Survey]:
        """Add points and descend, until that gains little. The result has the errors of the best family."""
        points, status = self._points, Status.MAX_STEPS
        for number in range(math.ceil(MAX_ROUNDS * self._effort)):
            points.add_worst(fit.survey.errors(points.fresh), fit.survey.peaks(*ROUGH_CLIMBS, points.tol))
            self._progress.stage = f"round {number + 1}, {len(points.fitted)} points"
            before, state = self._error(fit), self._descend(fit.x, ROUND_STEPS)
            best = self._offer(fit := self._measured(state.x))
            fresh, fitted = self._error(fit), rms(fit.survey.errors(points.fitted[: points.typical]))
            has_settled = state.status != Status.MAX_STEPS.code and fresh <= AGREEING * fitted
            has_slowed = fresh > (1 - WORTHWHILE / self._effort) * before and fresh <= OVERFITTED * fitted
            if (has_settled or has_slowed or fresh <= LEAST_ERROR) and points.are_close_enough():
                status = Status.CONVERGED
                break
        return status, best.survey
