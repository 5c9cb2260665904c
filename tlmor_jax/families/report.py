"""The errors of a reduced family at every point that is known, and what the result says of them."""

import functools
from collections.abc import Sequence

import numpy as np

from tlmor_jax.families.members import Member
from tlmor_jax.families.problem import Problem
from tlmor_jax.families.result import FamilyResult
from tlmor_jax.families.worst import climb
from tlmor_jax.kernel.rounding import EXACT_ERROR, SAME_POLYNOMIAL
from tlmor_jax.kernel.status import Status
from tlmor_jax.models.affine import AffineLTI
from tlmor_jax.models.box import named
from tlmor_jax.responses.interface import relative_error
from tlmor_jax.runtime.progress import Progress

CLIMBS, APART = 3, 0.2
"""The search for the worst error climbs from so many of the worst points that are so far apart, in shares."""

TRUSTED_SHARE = 0.2
"""The responses may be uncertain by this share of the error. Summed as squares, that adds 2 % to it."""

USELESS = 1.0
"""A worst error past this draws a warning: a model that is zero would do better there."""


def rms(values: np.ndarray) -> float:
    """The root mean square."""
    return float(np.hypot.reduce(values) / len(values) ** 0.5)


class Report:
    """The errors of `rom` at the members that were `fitted`, `passed` over, and never used before (`fresh`)."""

    def __init__(
        self,
        problem: Problem,
        rom: AffineLTI,
        fitted: Sequence[Member],
        passed: Sequence[Member],
        fresh: Sequence[Member],
    ) -> None:
        self._problem, self._family, self._rom = problem, problem.family, rom
        self._members, self._fresh = [*fresh, *fitted, *passed], slice(len(fresh))
        self._fitted = slice(len(fresh), len(fresh) + len(fitted))
        self._errors = [self._family.error(member, rom) for member in self._members]
        self._uncertainty = rms(np.array([member.uncertainty.size for member in fresh]))

    def search(self, tol: float, progress: Progress) -> None:
        """Climb from the worst points, and check the worst fresh one by solves with its own matrices."""
        progress.stage = "searching for the worst error"
        known = {tuple(each.shares.tolist()): error for each, error in zip(self._members, self._errors, strict=True)}

        def error_at(shares: tuple[float, ...]) -> float:
            if shares not in known:
                if member := self._family.member(np.array(shares), tol):
                    self._errors.append(self._family.error(member, self._rom))
                    self._members.append(member)
                known[shares] = self._errors[-1] if member else 0.0
            return known[shares]

        starts: list[np.ndarray] = []
        for k in np.argsort(self._errors)[::-1]:
            shares = self._members[k].shares
            if len(starts) < CLIMBS and all(abs(shares - other).max() > APART for other in starts):
                progress.fraction = len(starts) / CLIMBS
                starts.append(shares)
                climb(error_at, shares)

        suspect = self._members[np.argmax(self._errors[self._fresh])]
        solved = self._family.member(suspect.shares, tol, directly=True)
        self._uncertainty = max(self._uncertainty, relative_error(solved.response(), suspect.model) if solved else 1)

    def result(self, status: Status, steps: int) -> FamilyResult:
        """The result, whose status is this one unless the responses are too uncertain."""
        family, errors = self._family, np.array(self._errors)
        points, is_fitted = family.box.at(np.array([each.shares for each in self._members])), np.zeros(len(errors), bool)
        is_fitted[self._fitted], error = True, rms(errors[self._fresh])
        is_doubtful = self._uncertainty > max(TRUSTED_SHARE * error, EXACT_ERROR)
        return FamilyResult(
            rom=self._rom,
            relative_error=error,
            worst_error=float(errors.max()),
            worst_point=points[errors.argmax()],
            points=points,
            errors=errors,
            is_fitted=is_fitted,
            status=Status.COMPRESSION_FAILED if is_doubtful and status != Status.INTERRUPTED else status,
            horizon=family.horizon,
            match=family.criterion.name,
            steps=steps,
            stable=self._problem.form.decay > 0,
            compression_error=self._uncertainty,
            solves=family.basis.solves,
            remark=self._remark(errors.max(), points[errors.argmax()]),
        )

    def _remark(self, worst: float, where: np.ndarray) -> str | None:
        """A word on a useless fit, on points with no relative error, and on a D that the error leaves out."""
        family, remarks = self._family, []
        if not worst < USELESS:
            remarks.append(
                f"At p = {named(where)} the relative error is {worst:.2g}, so the model is of no use there. "
                "Raise the order, or narrow the bounds."
            )
        if family.zeros:
            remarks.append(
                f"The response is zero at p = {named(family.zeros[0])}. Such points have no relative error, and "
                "are left out."
            )
        if not family.criterion.integrations:
            given = np.array([member.D for member in self._members])
            found = np.array([self._rom(family.box.at(member.shares)).D for member in self._members])
            if abs(given - found).max() > SAME_POLYNOMIAL * abs(given).max():
                remarks.append(
                    "The full model's D is not affine in p, so the reduced one's differs from it. The error of "
                    'the impulse response leaves that out. With match="step" it counts.'
                )
        return " ".join(remarks) or None
