"""A model with more inputs or outputs than the ranks of B and C, as one with fewer that has the same errors.

The columns of h(t) = C exp(At) B lie in the range of C, and its rows in that of Bᵀ. With orthonormal bases U
and V of those, Uᵀ h V has the norm of h, and any reduced model of it has the same error in the user's ports.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.rounding import RANK_TOLERANCE
from tlmor_jax.linalg.properties import norm
from tlmor_jax.models.compressed import Compressed, as_compressed
from tlmor_jax.models.descriptor.parts import with_ports
from tlmor_jax.models.lti import LTI, labels, remembered

FEW_PORTS = 32
"""So many inputs or outputs cost little, however low their rank is."""


class FewPorts(NamedTuple):
    """The model `given`, and the `narrow` one whose inputs and outputs are its combinations V and U."""

    given: LTI
    narrow: LTI
    U: np.ndarray
    V: np.ndarray

    def narrowed(self, rom: LTI) -> LTI:
        """The part of a reduced model of `given` that acts in the ports of `narrow`, without its D."""
        return with_ports(rom, rom.B @ self.V, self.U.T @ rom.C)

    def widened(self, rom: LTI) -> LTI:
        """The reduced model of `given` that has the error which `rom` has against `narrow`."""
        fom, change = self.given, rom.D - self.narrow.D
        D = fom.D + self.U @ change @ self.V.T if change.any() else fom._D
        return LTI(rom.A, rom.B @ self.V.T, self.U @ rom.C, D, **labels(fom))


def _main_directions(M: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the range of M and one more direction, or I if that saves nothing."""
    if len(M) > FEW_PORTS:
        M = M[:, M.any(axis=0)]
        Q, R, _ = scipy.linalg.qr(  # the column of zeros gives a last direction that M has no part in
            np.c_[M / abs(M).max(axis=0), np.zeros(len(M))], mode="economic", pivoting=True
        )
        rank = np.count_nonzero(abs(R.diagonal()) > RANK_TOLERANCE * len(M) ** 0.5 * abs(R[0, 0]))
        if rank + 1 < len(M):
            return Q[:, : rank + 1]
    return np.eye(len(M))


def few_ports(fom: LTI) -> FewPorts | None:
    """`fom` with one more input and output than the ranks of B and C, or None if it has no more.

    The narrow model is kept with `fom`, and so is all that is found out about it.
    """
    found = remembered(fom, "few ports", lambda: _narrowed(fom))
    return found and FewPorts(fom, *found)


def _narrowed(fom: LTI) -> tuple[LTI, np.ndarray, np.ndarray] | None:
    U, V = _main_directions(np.asarray(fom.C)), _main_directions(np.asarray(fom.B).T)
    if (U.shape[1], V.shape[1]) == (fom.outputs, fom.inputs):
        return None
    D = None if fom._D is None else U.T @ np.asarray(fom.D) @ V
    if D is not None:  # its rest counts in a step's norm, so the last channel, with no dynamics, takes it
        D[-1, -1] = np.hypot(D[-1, -1], norm(fom.D - U @ D @ V.T))
    narrow = LTI(fom.A, fom.B @ V, U.T @ fom.C, D, fom.E, dt=fom.dt)
    return as_compressed(narrow, fom._validity) if isinstance(fom, Compressed) else narrow, U, V
