"""`Resolvent`: the LU factors of the shifted matrices σE − A, kept for reuse while memory allows."""

from collections.abc import Iterable
from functools import partial
from typing import cast

import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.linalg.shelf import from_shelf, shelved
from tlmor_jax.linalg.solvers import DENSE_FRACTION, MIN_THREADED_BYTES, Factors, factorise, refined_solve
from tlmor_jax.runtime.threads import Background

FACTOR_MEMORY = 3.75 * 2**30
"""The bytes of LU factors that are kept for reuse: four of a plane grid of a million points."""

MAX_KEPT_FACTORS = 20
"""The most factorisations that are kept for reuse.

Only real shifts are reused, and this number of them spans every decade that float64 can resolve.
"""

POLE_OFFSET = 1e-3
"""A shift that hits an eigenvalue moves to the right by this fraction of its modulus."""

MAX_OFFSETS = 6
"""The most moves of a shift. If all of them hit eigenvalues, sE − A is taken to be singular for every s."""

PARALLEL_MEMORY_FACTOR = 4
"""Two factorisations at once, with their workspace, take up to this multiple of the memory of one."""

LIGHT_FILL = 3.0
"""The largest ratio of the factors' entries to the matrix's for which SuperLU is preferred to PARDISO.

Such factors, as of a slender body, take SuperLU a third of PARDISO's time and a tenth of its memory.
"""


def _held_by(owner: Background[Factors | None]) -> Factors | None:
    """The factors that another thread has made, in a form that refers to them only through their `owner`.

    That thread can then free them once the result is dropped.
    """

    def solve(R: np.ndarray, dual: bool = False) -> np.ndarray:
        return cast(Factors, owner.result()).solve(R, dual)

    factors = owner.result()
    return None if factors is None else factors._replace(solve=solve)


class Resolvent:
    """The LU factors of σE − A at any shift σ. An E of None is the identity.

    Attributes:
        kept: The factors that are kept for reuse, by their shift, from the least to the most recently used.
    """

    def __init__(self, A: Matrix, E: Matrix | None) -> None:
        if E is not None and scipy.sparse.issparse(A) != scipy.sparse.issparse(E):
            A, E = scipy.sparse.csc_array(A), scipy.sparse.csc_array(E)
        self.A = A
        self.E = scipy.sparse.eye_array(A.shape[0], format="csc") if E is None else E
        self.kept: dict[complex, Factors] = {}
        self._planned: list[complex] = []  # the announced shifts that are still to be factorised
        self._ahead: dict[complex, Background[Factors | None]] = {}  # what another thread is factorising
        self._nbytes = 0  # the size of the largest factors so far
        self._fills_in = True  # whether the last factors were much larger than their matrix

    def plan(self, shifts: Iterable[complex]) -> None:
        """Announce the next shifts, so that two can be factorised at once."""
        self._planned = [shift for shift in shifts if shift not in self.kept]
        self._ahead = {}

    def _factorise(self, shift: complex) -> Factors | None:
        """The factors at `shift`. Another thread meanwhile factorises the next planned shift, if both fit."""
        ahead = self._ahead.pop(shift, None)
        if ahead is not None:
            return _held_by(ahead)

        self._planned = [other for other in self._planned if other != shift]
        needed = sum(kept.nbytes for kept in self.kept.values()) + PARALLEL_MEMORY_FACTOR * self._nbytes
        if (
            self._planned
            and not self._ahead
            and self._nbytes > MIN_THREADED_BYTES
            and needed <= FACTOR_MEMORY
        ):
            next_shift = self._planned.pop(0)
            self._ahead[next_shift] = Background(partial(factorise, self._matrix(next_shift), self._fills_in))

        M = self._matrix(shift)
        factors = factorise(M, self._fills_in)
        if factors is not None:
            self._nbytes = max(self._nbytes, factors.nbytes)
            self._fills_in = factors.entries > LIGHT_FILL * M.size
        return factors

    def _matrix(self, shift: complex) -> Matrix:
        """σE − A at σ = `shift`, which is a real matrix for a real shift."""
        return (shift if shift.imag else shift.real) * self.E - self.A

    def exactly_at(self, shift: complex) -> Factors | None:
        """The factors at `shift`, or None if it is an eigenvalue."""
        factors = self.kept.pop(shift, None)
        if factors is None:
            self._make_room()
            factors = self._factorise(shift)
        if factors is not None:
            self.kept[shift] = factors
        return factors

    def at(self, shift: complex) -> Factors:
        """The factors at `shift`, or just to its right if it is an eigenvalue. A shift of 0 cannot move."""
        factors = self.exactly_at(shift)
        if factors is not None:
            return factors
        for beside in shift + POLE_OFFSET * abs(shift) * 2.0 ** np.arange(MAX_OFFSETS):
            factors = self.exactly_at(beside)
            if factors is not None:
                self.kept[shift] = self.kept.pop(beside)
                return factors
        raise ValueError(
            "sE − A is singular at every s that was tried, so the equations do not determine the states. "
            "Look for a missing or repeated equation."
        )

    def solve(self, shift: complex, R: np.ndarray) -> np.ndarray:
        """(σE − A)⁻¹R at σ = `shift`, as a `refined_solve`."""
        shift = shift if shift.imag else shift.real
        factors = self.at(shift)
        R = R + 0 * shift  # complex if the shift is
        return refined_solve(factors, lambda X: shift * (self.E @ X) - self.A @ X, R)

    def is_full(self) -> bool:
        """Whether further factors would push out some that are kept."""
        sizes = [factors.nbytes for factors in self.kept.values()]
        return len(sizes) >= MAX_KEPT_FACTORS or sum(sizes) + max(sizes, default=0) > FACTOR_MEMORY

    def _make_room(self) -> None:
        """Drop the factors at complex shifts, which are seldom reused, then others until one more fits.

        Of those at real shifts, the least recently used go first.
        """
        for shift in sorted(self.kept, key=lambda shift: shift.imag == 0):  # complex shifts first
            if shift.imag or self.is_full():
                del self.kept[shift]


class _Transposed(Resolvent):
    """The resolvent of the transposed matrices. It has no factors but those of the `original`."""

    def __init__(self, original: Resolvent) -> None:
        super().__init__(original.A.T, original.E.T)
        self._original, self.kept = original, original.kept

    def plan(self, shifts: Iterable[complex]) -> None:
        self._original.plan(shifts)

    def exactly_at(self, shift: complex) -> Factors | None:
        factors = self._original.exactly_at(shift)
        return None if factors is None else factors.transposed()


def shelved_resolvent(A: Matrix, E: Matrix | None) -> Resolvent:
    """The resolvent of A and E, with any factors that are on the shelf for them or for their transposes."""
    of_transposes = from_shelf("resolvent", (A.T, None if E is None else E.T))
    if of_transposes is not None:
        return _Transposed(of_transposes)
    return shelved("resolvent", (A, E), partial(Resolvent, A, E))


def resolvent_of(A: Matrix, E: Matrix) -> Resolvent:
    """The resolvent of sparse matrices, which are made dense if that is quicker to factorise."""
    if A.nnz > DENSE_FRACTION * A.shape[0] ** 2:
        return Resolvent(A.toarray(), E.toarray())
    return Resolvent(A, E)
