"""A model with more inputs or outputs than states, as one with fewer that has the same errors.

The columns of h(t) = C exp(At) B lie in the range of C, and its rows in that of Bᵀ. With orthonormal bases U
and V of those, Uᵀ h V has the norm of h, and any reduced model of it has the same error in the user's ports.
"""

from typing import NamedTuple

import numpy as np

from tlmor_jax.linalg.properties import norm
from tlmor_jax.models.compressed import Compressed, as_compressed
from tlmor_jax.models.descriptor.parts import with_ports
from tlmor_jax.models.lti import LTI, labels

FEW_PORTS = 32
"""So many inputs or outputs cost little, however few states there are."""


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


def few_ports(fom: LTI) -> FewPorts | None:
    """`fom` with at most one more input and output than states, or None if it has few enough as it is."""
    most = max(fom.order + 1, FEW_PORTS)
    if max(fom.inputs, fom.outputs) <= most:
        return None
    U, V = (  # the column of zeros gives a last direction that M has no part in
        np.linalg.qr(np.c_[M, np.zeros(len(M))])[0] if len(M) > most else np.eye(len(M))
        for M in (np.asarray(fom.C), np.asarray(fom.B).T)
    )
    D = None if fom._D is None else U.T @ np.asarray(fom.D) @ V
    if D is not None:  # its rest counts in a step's norm, so the last channel, with no dynamics, takes it
        D[-1, -1] = np.hypot(D[-1, -1], norm(fom.D - U @ D @ V.T))
    narrow = LTI(fom.A, fom.B @ V, U.T @ fom.C, D, fom.E, dt=fom.dt)
    return FewPorts(
        fom, as_compressed(narrow, fom._validity) if isinstance(fom, Compressed) else narrow, U, V
    )
