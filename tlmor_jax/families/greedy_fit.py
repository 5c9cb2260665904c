"""The search of `reduce_family`, which adds points where the error is worst.

1. Descend briefly from each start, and keep the one that is best at fresh points.
2. In each round, fit the worse half of the fresh points and the peaks of the error too, descend, and measure
   at new fresh points. Stop when that gains little.
3. Search the box for the worst error.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from tlmor_jax.driver.result import Interrupted
from tlmor_jax.families import starts
from tlmor_jax.families.eigen_jacobian import Layout
from tlmor_jax.families.family_problem import FamilyProblem
from tlmor_jax.families.members import Family, Member
from tlmor_jax.families.points import MIN_FAMILY_ERROR, Points
from tlmor_jax.families.report import result_of
from tlmor_jax.families.result import FamilyResult
from tlmor_jax.families.squares import require_affordable
from tlmor_jax.families.survey import Survey
from tlmor_jax.kernel.status import STATUSES, Status
from tlmor_jax.linalg.properties import rms
from tlmor_jax.optimize.least_squares.marquardt import Iterate, descent
from tlmor_jax.runtime.progress import Progress

WIDENING_STEPS = 8
"""The most descent steps each time that a start is fitted to a wider set of points."""

TRIAL_STEPS = 20
"""The most descent steps in the trial of a start on all the points."""

GREEDY_ROUND_STEPS = 30
"""The most descent steps in a round."""

FAMILY_FIRST_DAMPING = np.float64(1e-3)
"""The Levenberg–Marquardt damping with which each descent starts."""

FAMILY_DESCENT_TOLERANCE = 0.05
"""A descent has converged when a window of steps lowers the cost by less than this fraction."""

MAX_START_ERROR_RATIO = 2.0
"""A start is given up if its error on a quarter or on half of the points is this multiple of the best start's
error over the whole box."""

AGREEMENT_RATIO = 1.2
"""There are enough fitted points if the error at fresh points is within this factor of the error at them."""

OVERFIT_RATIO = 2.0
"""There are certainly too few fitted points if the error at fresh points is past this factor of theirs."""

MIN_ROUND_GAIN = 0.3
"""With an effort of 1, another round is worth its time if the last one lowered the error by this fraction."""

MAX_ROUNDS = 15
"""The most rounds, with an effort of 1."""

ROUND_CLIMBS = 2
"""The number of climbs that search for peaks of the error in each round."""

ROUND_CLIMB_STRIDES = 1, 1 / 4
"""The step lengths of the climbs in a round, as fractions of each parameter's range."""

FINAL_CLIMBS = 3
"""The number of climbs in the final search for the worst error."""

FINAL_CLIMB_STRIDES = 1, 1 / 4, 1 / 16, 1 / 64
"""The step lengths of the final climbs, as fractions of each parameter's range."""

ROUNDING_STALL_ERROR = 100 * MIN_FAMILY_ERROR
"""A descent that stalls below this relative error has been stopped by rounding, and counts as converged."""


class _FamilyFit(NamedTuple):
    """A reduced family: its vector x of unknowns, the members that it was fitted to, and its errors."""

    x: np.ndarray
    fitted: list[Member]
    survey: Survey


class GreedyFit:
    """The search for the best reduced family of this order. The constructor finds the first responses."""

    def __init__(self, family: Family, order: int, seed: int, effort: float, progress: Progress) -> None:
        require_affordable(Layout(order, family.centre.inputs, family.centre.outputs), len(family.box))
        self._effort = effort
        self._progress = progress
        self._rng = np.random.default_rng(seed)
        self._points = Points(family, effort, self._rng, progress)
        self._problem = FamilyProblem(family, self._points.fitted, order)
        self._best: _FamilyFit | None = None
        self._latest: _FamilyFit | None = None  # the last iterate of any descent, for Ctrl-C
        self._steps = 0

    def result(self) -> FamilyResult:
        """Search for the best reduced family. Ctrl-C raises `Interrupted` with the best so far."""
        points = self._points
        try:
            status, best = self._rounds(self._start())
            # The survey records each error that it measures, and the result reports the worst of them.
            best.survey.errors(points.fitted + points.passed + points.near_bounds())
            self._progress.stage = "searching for the worst error"
            self._progress.fraction = 0.0
            best.survey.peaks(FINAL_CLIMBS, FINAL_CLIMB_STRIDES, points.tol)
            mismatch = points.mismatch(best.survey.errors(points.fresh))
            return self._result(best, status, mismatch)
        except KeyboardInterrupt:
            if self._latest is None:
                raise
            raise Interrupted(self._result(self._offer(self._latest), Status.INTERRUPTED)) from None

    def _start(self) -> _FamilyFit:
        """The best of the starts, after a short descent from each."""
        self._progress.stage = "trying starts"
        points = self._points

        def try_start(x: np.ndarray | None) -> None:
            if x is not None:
                fit, _ = self._descend(x, TRIAL_STEPS)
                self._offer(fit)

        try_start(starts.projected(self._problem, points.fitted))
        for anchor in points.fitted[: min(math.ceil(self._effort), points.typical)]:
            try_start(self._widened(anchor))
        return cast(_FamilyFit, self._best)  # the first start is never given up

    def _widened(self, anchor: Member) -> np.ndarray | None:
        """A start from the reduced model at `anchor`, fitted to twice as many nearby points at each stage.

        It is None if the start falls too far behind the best one so far.
        """
        x = starts.constant(self._problem, anchor, self._rng)
        distances = [np.linalg.norm(member.fractions - anchor.fractions) for member in self._points.fitted]
        nearest = np.argsort(distances)
        for halvings in range(int(math.log2(len(nearest))), 0, -1):
            _, state = self._descend(x, WIDENING_STEPS, nearest[: len(nearest) // 2**halvings])
            if (
                self._best
                and halvings <= 2
                and state.cost**0.5 > MAX_START_ERROR_RATIO * self._error(self._best)
            ):
                return None
            x = state.x
        return x

    def _rounds(self, fit: _FamilyFit) -> tuple[Status, _FamilyFit]:
        """Add points and descend until that gains little. Returns why the rounds ended, and the best fit."""
        points = self._points
        for number in range(math.ceil(MAX_ROUNDS * max(self._effort, 1))):
            errors = fit.survey.errors(points.fresh)
            peaks = fit.survey.peaks(ROUND_CLIMBS, ROUND_CLIMB_STRIDES, points.tol)
            points.add_worst(errors, peaks)
            error_before = self._error(fit)  # at the new fresh points
            self._progress.stage = f"round {number + 1}"
            fit, state = self._descend(fit.x, GREEDY_ROUND_STEPS)
            best = self._offer(fit)

            ending = STATUSES[state.status]
            error = self._error(fit)
            fitted_error = rms(fit.survey.errors(points.fitted[: points.typical]))
            has_converged = ending != Status.MAX_STEPS and error <= AGREEMENT_RATIO * fitted_error
            gained_little = error > (1 - MIN_ROUND_GAIN / self._effort) * error_before
            has_slowed = gained_little and error <= OVERFIT_RATIO * fitted_error
            if (has_converged or has_slowed or error <= MIN_FAMILY_ERROR) and points.are_close_enough():
                if ending in (Status.STALLED, Status.FAILED) and error > ROUNDING_STALL_ERROR:
                    return Status.STALLED, best
                return Status.CONVERGED, best
        return Status.MAX_STEPS, best

    def _descend(
        self, x: np.ndarray, steps: int, chosen: np.ndarray | None = None
    ) -> tuple[_FamilyFit, Iterate]:
        """Descend from x for at most `steps` steps. Returns the fit that is reached, and the last iterate.

        The cost is that of all the fitted members, or of those with the `chosen` indices.
        """
        problem = self._problem
        members, weights = self._points.fitted, self._points.weights
        if chosen is not None:
            members, weights = [members[k] for k in chosen], [weights[k] for k in chosen]
        start = Iterate.at(x)._replace(damping=FAMILY_FIRST_DAMPING)
        earlier_steps = self._steps
        for state in descent(problem.squares(members, weights), start, FAMILY_DESCENT_TOLERANCE, steps):
            fit = _FamilyFit(state.x, members, Survey(problem.family, problem.rom(state.x)))
            self._latest = fit
            self._steps = earlier_steps + int(state.steps)
            self._progress.fraction = state.steps / steps
        return fit, state

    def _error(self, fit: _FamilyFit) -> float:
        """The root mean square of the relative errors at the fresh points."""
        return rms(fit.survey.errors(self._points.fresh))

    def _offer(self, fit: _FamilyFit) -> _FamilyFit:
        """Keep `fit` if it is the best so far at the fresh points, and return the best."""
        self._best = min(self._best or fit, fit, key=self._error)
        error = self._error(self._best)
        self._progress.error = error
        self._points.aim_at(error)
        return self._best

    def _result(self, fit: _FamilyFit, status: Status, mismatch: float = 0.0) -> FamilyResult:
        """The result for `fit`. `mismatch` is the relative error that a check has found in a response."""
        is_stable = self._problem.form.decay > 0
        return result_of(fit.survey, fit.fitted, self._points.fresh, mismatch, status, self._steps, is_stable)
