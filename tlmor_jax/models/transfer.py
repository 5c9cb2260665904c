"""A model's transfer function by direct solves with its matrices as given. In discrete time s is z − 1."""

import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.linalg.resolvent import Resolvent
from tlmor_jax.models.descriptor.parts import polynomial_part, with_ports
from tlmor_jax.models.lti import LTI


def sparse_pencil(system: LTI) -> tuple[Matrix, Matrix]:
    """A and E as sparse matrices. In discrete time the first is A − E, the state matrix of the delta form."""
    A = scipy.sparse.csr_array(system.A)
    E = scipy.sparse.csr_array(scipy.sparse.eye_array(system.order) if system.E is None else system.E)
    return A if system.dt is None else A - E, E


def _own_variable(system: LTI, s: complex) -> complex:
    """The variable of the model's own transfer function at s: s itself, or z = s + 1 in discrete time."""
    return s + (0 if system.dt is None else 1)


def polynomial_at(system: LTI, point: complex) -> np.ndarray:
    """The polynomial part of C (sE − A)⁻¹B at s = `point`. It is zero unless E is singular."""
    variable = _own_variable(system, point)
    return sum(D * variable**k for k, D in enumerate(polynomial_part(system))) - np.asarray(system.D)


def corner_states(system: LTI, corner: float) -> np.ndarray:
    """The states (σE − A)⁻¹B, where σ = `corner` is the corner frequency of `low_pass_filtered`."""
    resolvent = Resolvent(system.A, system.E)
    point = _own_variable(system, corner)
    if resolvent.exactly_at(point) is None:
        raise ValueError(f"The model has a pole at exactly {corner:g}. Choose a slightly different horizon.")
    return resolvent.solve(point, system.B)


def low_pass_filtered(system: LTI, F: np.ndarray) -> LTI:
    """The model of (G(s) − G(σ)) / (σ − s), where F has the `corner_states` at σ."""
    return with_ports(system, F if system.E is None else system.E @ F, system.C)


def proper_value(system: LTI, solved: np.ndarray, point: float) -> np.ndarray:
    """The proper part of the transfer function at s = `point`, from `solved` = C (sE − A)⁻¹B there."""
    return solved - polynomial_at(system, point) + polynomial_part(system)[0]
