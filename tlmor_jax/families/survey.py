"""The errors of one reduced family at many points, and the search of its box for the largest."""

from collections.abc import Iterable, Sequence

import numpy as np

from tlmor_jax.families.members import Family, Member
from tlmor_jax.models.affine import AffineLTI

APART = 0.2
"""Two climbs start at least this far apart in the share of some parameter."""

MAX_SWEEPS = 3
"""A climb goes through the parameters at most so often with one stride."""


class Survey:
    """The relative errors of `rom`. Each is measured once.

    Attributes:
        measured: From the shares of each point so far to its member and the error there.
    """

    def __init__(self, family: Family, rom: AffineLTI) -> None:
        self.family, self.rom = family, rom
        self.measured: dict[tuple[float, ...], tuple[Member, float]] = {}

    def errors(self, members: Iterable[Member]) -> np.ndarray:
        """The error at each member."""
        return np.array([self._error(member) for member in members])

    def _error(self, member: Member) -> float:
        if (key := tuple(member.shares)) not in self.measured:
            self.measured[key] = member, self.family.error(member, self.rom)
        return self.measured[key][1]

    def peaks(self, count: int, strides: Sequence[float], tol: float) -> list[Member]:
        """The local maxima of the error that are reached from so many of the worst points measured so far.

        Args:
            count: The most climbs.
            strides: The steps of a climb, as shares of each parameter's range. 1 leads to the bounds.
            tol: The relative error that is allowed in the responses at new points.
        """
        starts: list[np.ndarray] = []
        for member, _ in sorted(self.measured.values(), key=lambda pair: -pair[1]):
            if len(starts) < count and all(abs(member.shares - other).max() > APART for other in starts):
                starts.append(member.shares)
        ends = dict.fromkeys(self._climb(tuple(start), strides, tol) for start in starts)
        return [self.measured[shares][0] for shares in ends]

    def _climb(self, best: tuple[float, ...], strides: Sequence[float], tol: float) -> tuple[float, ...]:
        """The shares of a local maximum, by compass search."""

        def error_at(shares: tuple[float, ...]) -> float:
            if shares in self.measured:
                return self.measured[shares][1]
            return self._error(member) if (member := self.family.member(np.array(shares), tol)) else 0.0

        for stride in strides:
            for _ in range(MAX_SWEEPS):
                before = best
                for k in range(len(best)):
                    moved = np.clip(best[k] + np.array([stride, -stride]), 0, 1)
                    best = max(best, *((*best[:k], share, *best[k + 1 :]) for share in moved), key=error_at)
                if best == before:
                    break
        return best
