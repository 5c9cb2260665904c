"""The points at which a family is fitted and tested, and their responses."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from tlmor_jax.families.members import Family, Member
from tlmor_jax.responses.interface import relative_error
from tlmor_jax.runtime.progress import Progress

POINTS = 32
"""With an effort of 1, the first fit and each test have so many points for each parameter."""

LEAST_EFFORT = 0.25
"""A lower effort than this takes no fewer points, as they could not tell the error."""

MAX_CORNERS = 32
"""Of more corners than this, so many are fitted. A search for the worst error can reach any other."""

GUARD_WEIGHT = 0.5
"""A corner, or a peak of the error, has no share in the mean over the box. In a fit it counts for this much
of a point, so that the model does not run wild there."""

FIRST_TOLERANCE = 1e-5
"""The relative error of the first responses, which serves reduced families with errors down to 1e-4."""

SHARE = 0.05
"""Later responses are found to this share of the reduced family's error."""

LEAST_ERROR = 1e-7
"""No smaller error is aimed at, as the normal equations of a fit may have too few digits for one."""


class Points:
    """The members of a family that a search has chosen. Points whose response is zero are left out.

    Attributes:
        tol: The relative error that is allowed in a new response.
        fitted, weights: The members that are fitted, and how much each counts.
        typical: How many of those, from the first, are spread evenly over the box.
        fresh: Members that are spread evenly too, and have had no part in any fit.
        passed: The members that were once fresh, and were not added to the fit.
    """

    def __init__(self, family: Family, effort: float, rng: np.random.Generator, progress: Progress) -> None:
        from scipy.stats import qmc  # here, as it takes half a second

        self._family, self._effort, self._progress = family, effort, progress
        self._sequence, self.tol = qmc.Halton(count := len(family.box), rng=rng), FIRST_TOLERANCE
        every = np.array(list(itertools.product((0.0, 1.0), repeat=count)))
        middle = self._members([np.full(count, 0.5)])
        corners = self._members([*every[[0, -1]], *rng.permutation(every[1:-1])][:MAX_CORNERS])
        inner = middle + self._spread(count)
        self.fitted, self.weights = inner + corners, [1.0] * len(inner) + [GUARD_WEIGHT] * len(corners)
        self.typical, self.fresh, self.passed = len(inner), self._fresh(), list[Member]()

    def _members(self, points: Sequence[np.ndarray] | np.ndarray) -> list[Member]:
        members = []
        for done, shares in enumerate(points):
            self._progress.stage, self._progress.fraction = "finding responses", done / len(points)
            members.append(self._family.member(shares, self.tol))
        return [member for member in members if member]

    def _spread(self, batches: int) -> list[Member]:
        """The members at the next points of a sequence that fills the box evenly."""
        count = math.ceil(batches * POINTS * max(self._effort, LEAST_EFFORT))
        if members := self._members(self._sequence.random(count)):
            return members
        raise ValueError("The response of model(p) is zero on this horizon, so there is no relative error.")

    def _fresh(self) -> list[Member]:
        return self._spread(max(len(self._family.box), 2))  # one batch would not tell the mean

    def add_worst(self, errors: np.ndarray, peaks: Sequence[Member]) -> None:
        """Fit the `peaks` and the worse half of the fresh members, by their `errors`. Choose fresh ones."""
        ranked, half = [self.fresh[k] for k in np.argsort(errors)], len(errors) // 2
        known = {tuple(member.shares) for member in self.fitted + ranked}
        guards = [member for member in peaks if tuple(member.shares) not in known]
        fresh = self._fresh()
        fitted = [*map(self._refined, self.fitted + ranked[half:] + guards)]
        passed = [member for member in self.passed + ranked[:half] if not self._is_rough(member)]
        self.fresh, self.fitted, self.passed = fresh, fitted, passed  # only now, in case of Ctrl-C
        self.weights += [1.0] * (len(ranked) - half) + [GUARD_WEIGHT] * len(guards)

    def near_bounds(self) -> list[Member]:
        """Further members, which crowd towards the bounds as Chebyshev's nodes do. Errors peak there."""
        return self._members(np.sin(self._sequence.random(self.typical // 2) * np.pi / 2) ** 2)

    def aim_at(self, error: float) -> None:
        """Find responses closely enough to measure this relative error, from now on."""
        self.tol = min(self.tol, SHARE * max(error, LEAST_ERROR))

    def are_close_enough(self) -> bool:
        """Whether the fresh responses still serve the error that is aimed at."""
        return not any(map(self._is_rough, self.fresh))

    def mismatch(self, errors: np.ndarray) -> float:
        """How far the response of the fresh member with the largest of `errors` is from a direct solve."""
        suspect = self.fresh[errors.argmax()]
        solved = self._family.member(suspect.shares, self.tol, directly=True)
        return relative_error(solved.response(), suspect.model) if solved else 1.0

    def _is_rough(self, member: Member) -> bool:
        """Whether a response is too uncertain by now, and a closer one has not been asked for."""
        return min(member.uncertainty.size, member.tol) > 2 * self.tol

    def _refined(self, member: Member) -> Member:
        return (self._is_rough(member) and self._family.member(member.shares, self.tol)) or member
