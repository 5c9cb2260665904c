"""The rounds of `reduce_family`: fit, measure at fresh points, and add the worst of those to the fit."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from tlmor_jax.driver.result import Interrupted
from tlmor_jax.families import starts
from tlmor_jax.families.members import Family, Member
from tlmor_jax.families.problem import Problem
from tlmor_jax.families.report import Report, rms
from tlmor_jax.families.result import FamilyResult
from tlmor_jax.families.worst import corners
from tlmor_jax.kernel.status import Status
from tlmor_jax.optimize.least_squares.marquardt import Iterate, descent
from tlmor_jax.runtime.progress import Progress
import os,sys,time
T0=time.time()
def log(*a):
    if os.environ.get("V"): print(f"[{time.time()-T0:.0f}]",*a,file=sys.stderr)
O=eval(os.environ.get("O","{}"))

POINTS = O.get("pts",32)
"""With an effort of 1, the first fit has so many points for each parameter. Each test has so many more."""

CORNER_WEIGHT = O.get("cw",0.1)
"""A corner has no share in the mean over the box. It counts for this much of a point, lest the fit run wild."""

FIRST_TOLERANCE, SHARE = 1e-5, 0.02
"""Responses are found to this relative error, or to this share of the reduced family's if that is less."""

STAGE_STEPS, TRIAL_STEPS, ROUND_STEPS = 8, 20, O.get('rs',30)
"""The most steps for each widening of a start's range, for the trial of a start, and for a round."""

TOLERANCE = 0.05
"""A descent has converged if a window of steps lowers the squared error by less than this share."""

AGREEING = 1.2
"""There are enough points if the error at fresh ones is within this factor of that at the fitted ones."""

WORTHWHILE = 0.15
"""With an effort of 1, the rounds also end when one lowers the error by less than this share."""

MAX_ROUNDS = 15
"""The most rounds, with an effort of 1."""

LEAST_ERROR = 1e-7
"""Below this relative error, the normal equations have too few digits to go on."""


class Search:
    """The search for the best reduced model of this order for a family."""

    def __init__(self, family: Family, order: int, seed: int, effort: float, progress: Progress) -> None:
        from scipy.stats import qmc  # it takes half a second

        self._family, self._order, self._effort, self._progress = family, order, effort, progress
        self._rng = np.random.default_rng(seed)
        self._sequence = qmc.Halton(len(family.box), rng=self._rng)
        self._tol, self._steps = FIRST_TOLERANCE, 0
        self._candidates: list[np.ndarray] = []
        self._latest: list[np.ndarray] = []

    def result(self) -> FamilyResult:
        """The best family that was found. Ctrl-C raises `Interrupted` with the best so far."""
        try:
            self._choose_points()
            self._start()
            status = self._rounds()
            report = self._report()
            log("report")
            report.search(self._tol, self._progress)
            log("searched",self._family.basis.solves)
            return report.result(status, self._steps)
        except KeyboardInterrupt:
            if not self._latest:
                raise
            self._candidates += self._latest
            raise Interrupted(self._report().result(Status.INTERRUPTED, self._steps)) from None

    def _members(self, points: Sequence[np.ndarray]) -> list[Member]:
        members = []
        for done, shares in enumerate(points):
            self._progress.stage, self._progress.fraction = "finding responses", done / len(points)
            members.append(self._family.member(shares, self._tol))
        return [member for member in members if member]

    def _spread(self, more: int = 0) -> list[Member]:
        """The members at the next points that fill the box evenly: `each` for a parameter, and so many `more`."""
        count = POINTS * (len(self._family.box) + more) * max(self._effort, 0.5)
        if members := self._members(self._sequence.random(math.ceil(count))):
            return members
        raise ValueError("The response of model(p) is zero on this horizon, so there is no relative error.")

    def _choose_points(self) -> None:
        count = len(self._family.box)
        middle, ends = self._members(np.full((1, count), 0.5)), self._members(corners(count, self._rng))
        inner = middle + self._spread()
        self._fitted, self._weights = inner + ends, [1.0] * len(inner) + [CORNER_WEIGHT] * len(ends)
        self._typical = len(inner)
        self._passed, self._fresh = list[Member](), self._spread(1)
        self._problem = Problem(self._family, self._fitted, self._order)
        log("points",len(self._fitted),self._family.basis.solves,self._family.basis._V.shape,self._problem.form.decay)

    def _errors(self, x: np.ndarray, members: Iterable[Member]) -> np.ndarray:
        rom = self._problem.rom(x)
        return np.array([self._family.error(member, rom) for member in members])

    def _descend(self, x: np.ndarray, chosen: Iterable[int], steps: int) -> Iterate:
        """Descend from x on the `chosen` ones of the fitted members. Ctrl-C finds the latest iterate."""
        members, weights = zip(*((self._fitted[k], self._weights[k]) for k in chosen), strict=True)
        before = self._steps
        for state in descent(self._problem.squares(members, weights), Iterate.at(x)._replace(damping=np.float64(O.get("d",1e-3))), TOLERANCE, steps):
            self._steps, self._latest = before + int(state.steps), [state.x]
            self._progress.fraction = state.steps / steps
        log("   descent",len(members),state.steps,state.status,f"{state.cost**.5:.2e} {state.damping:.0e}")
        return state

    def _widened(self, anchor: Member) -> np.ndarray | None:
        """A start from the model at one point, fitted to ever more of the points around it."""
        if (x := starts.constant(self._problem, anchor, self._rng)) is None:
            return None
        nearest = np.argsort([np.linalg.norm(member.shares - anchor.shares) for member in self._fitted])
        for halvings in range(int(math.log2(len(nearest))), 0, -1):
            state = self._descend(x, nearest[: len(nearest) >> halvings], STAGE_STEPS)
            if (x := state.x) is None or (state.cost**0.5 > 2 * (self._progress.error or math.inf) and len(nearest) >> halvings > 8):
                return None
        return x

    def _start(self) -> None:
        """Try the starts, and leave the best."""
        self._progress.stage = "trying starts"
        anchors = self._fitted[: min(math.ceil(O.get("anchors",1)*self._effort), self._typical)]
        for x in itertools.chain([starts.projected(self._problem, self._fitted)], map(self._widened, anchors)):
            if x is not None:
                self._candidates.append(self._descend(x, range(len(self._fitted)), TRIAL_STEPS).x)
                log("start",rms(self._errors(self._candidates[-1],self._fresh)))
                self._keep_best()

    def _keep_best(self) -> list[np.ndarray]:
        """Keep the candidate that is best at the fresh points, and give the errors of each there."""
        errors = [self._errors(x, self._fresh) for x in self._candidates]
        best = np.argmin(list(map(rms, errors)))
        self._candidates, self._progress.error = [self._candidates[best]], rms(errors[best])
        return errors

    def _rounds(self) -> Status:
        (x,) = self._candidates
        errors = self._errors(x, self._fresh)
        for number in range(math.ceil(MAX_ROUNDS * self._effort)):
            self._add_worst(errors)
            self._progress.stage = f"round {number + 1}, {len(self._fitted)} points"
            state = self._descend(x, range(len(self._fitted)), ROUND_STEPS)
            self._candidates.append(x := state.x)
            before, errors = self._keep_best()
            fitted, fresh = rms(self._errors(x, self._fitted[: self._typical])), rms(errors)
            log("round",number,f"before {rms(before):.2e} fresh {fresh:.2e} max {errors.max():.1e} fitted {fitted:.2e} tol {self._tol:.0e}",self._family.basis.solves,self._family.basis._V.shape)
            has_settled = state.status != Status.MAX_STEPS.code and fresh <= AGREEING * fitted
            if has_settled or fresh <= LEAST_ERROR or abs(fresh / rms(before) - 1) < WORTHWHILE / self._effort:
                return Status.CONVERGED
        return Status.MAX_STEPS

    def _add_worst(self, errors: np.ndarray) -> None:
        """Fit the worse half of the fresh members from now on, and choose others, close enough for these errors."""
        self._tol = min(self._tol, SHARE * max(rms(errors), LEAST_ERROR))
        ranked = [self._fresh[k] for k in np.argsort(errors)]
        fresh, half = self._spread(1), int(len(ranked) *O.get("half",.5))
        fitted = [self._refined(member) for member in self._fitted + ranked[half:]]
        self._fresh, self._fitted, self._passed = fresh, fitted, self._passed + ranked[:half]
        self._weights += [1.0] * (len(ranked) - half)

    def _refined(self, member: Member) -> Member:
        """`member`, found anew if it is too uncertain by now and a closer response was not asked for before."""
        if min(member.uncertainty.size, member.tol) <= 3 * self._tol:
            return member
        return self._family.member(member.shares, self._tol) or member

    def _report(self) -> Report:
        self._progress.stage = "measuring"
        self._keep_best()
        return Report(self._problem, self._problem.rom(self._candidates[0]), self._fitted, self._passed, self._fresh)
