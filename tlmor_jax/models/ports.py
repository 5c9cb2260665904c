"""Dropping the inputs and outputs that a model has beyond the ranks of B and C, with no error changed.

The columns of h(t) = C exp(At) B lie in the range of C, and its rows in the range of Bᵀ. Let U and V be
orthonormal bases of these two ranges. Then Uᵀ h V has the norm of h. A reduced model of Uᵀ h V keeps its
error when U and V map it back to the user's inputs and outputs.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.rounding import RANK_TOLERANCE
from tlmor_jax.linalg.properties import norm, row_norms
from tlmor_jax.models.compressed import Compressed, as_compressed
from tlmor_jax.models.descriptor.parts import with_ports
from tlmor_jax.models.lti import LTI, labels, remembered

FEW_PORTS = 32
"""Up to this number of inputs, or of outputs, all are kept: they cost little, however low their rank is."""


class FewPorts(NamedTuple):
    """A model, and an equivalent model with fewer inputs or outputs.

    Attributes:
        given: The user's model.
        narrow: The model with B V and Uᵀ C in place of B and C.
        U: Orthonormal columns, each a combination of the outputs of `given`.
        V: Orthonormal columns, each a combination of the inputs of `given`.
    """

    given: LTI
    narrow: LTI
    U: np.ndarray
    V: np.ndarray

    def narrowed(self, rom: LTI) -> LTI:
        """`rom`, a reduced model of `given`, projected on the inputs and outputs of `narrow`, without D."""
        return with_ports(rom, rom.B @ self.V, self.U.T @ rom.C)

    def widened(self, rom: LTI) -> LTI:
        """`rom`, a reduced model of `narrow`, as a reduced model of `given` with the same error."""
        fom = self.given
        change = rom.D - self.narrow.D
        D = fom.D + self.U @ change @ self.V.T if change.any() else fom._D
        return LTI(rom.A, rom.B @ self.V.T, self.U @ rom.C, D, **labels(fom))

    def with_all_outputs(self, system: LTI) -> LTI:
        """`given` or a `widened` model with few inputs, and with each output's norm and error unchanged.

        A further input has no dynamics. Its D is the size of each row's part outside V, which both share.
        """
        D = self.given.D
        outside = row_norms(D - D @ self.V @ self.V.T)
        B = np.c_[system.B @ self.V, np.zeros(system.order)]
        return with_ports(system, B, system.C, np.c_[system.D @ self.V, outside])


def _main_directions(M: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the range of M and one more direction, or I if that saves nothing."""
    if len(M) > FEW_PORTS:
        M = M[:, M.any(axis=0)]
        # The column of zeros gives Q a last direction that is orthogonal to the range of M.
        padded = np.c_[M / abs(M).max(axis=0), np.zeros(len(M))]
        Q, R, _ = scipy.linalg.qr(padded, mode="economic", pivoting=True)
        rank = np.count_nonzero(abs(R.diagonal()) > RANK_TOLERANCE * len(M) ** 0.5 * abs(R[0, 0]))
        if rank + 1 < len(M):
            return Q[:, : rank + 1]
    return np.eye(len(M))


def few_ports(fom: LTI) -> FewPorts | None:
    """`fom` narrowed to one more input than the rank of B, and one more output than the rank of C.

    Returns None if that would drop no input or output. The narrow model is cached on `fom`, and with it
    everything that is cached on the narrow model.
    """
    found = remembered(fom, "few ports", lambda: _narrowed(fom))
    return None if found is None else FewPorts(fom, *found)


def _narrowed(fom: LTI) -> tuple[LTI, np.ndarray, np.ndarray] | None:
    """The fields `narrow`, U and V of `FewPorts`, or None if no input or output can be dropped."""
    U, V = _main_directions(np.asarray(fom.C)), _main_directions(np.asarray(fom.B).T)
    if (U.shape[1], V.shape[1]) == (fom.outputs, fom.inputs):
        return None
    D = None if fom._D is None else U.T @ np.asarray(fom.D) @ V
    if D is not None:
        # The part of D outside U and V counts in the norm of a step response. The last channel has no
        # dynamics, so it takes the size of that part.
        D[-1, -1] = np.hypot(D[-1, -1], norm(fom.D - U @ D @ V.T))
    narrow = LTI(fom.A, fom.B @ V, U.T @ fom.C, D, fom.E, dt=fom.dt)
    if isinstance(fom, Compressed):
        narrow = as_compressed(narrow, fom._validity)
    return narrow, U, V
