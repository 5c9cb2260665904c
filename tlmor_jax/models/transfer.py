"""A model's transfer function by direct solves with its matrices as given. In discrete time s is z − 1."""

import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.linalg.solvers import Resolvent
from tlmor_jax.models.descriptor.parts import polynomial_part, with_ports
from tlmor_jax.models.lti import LTI


def sparse_pencil(system: LTI) -> tuple[Matrix, Matrix]:
    """Sparse A and E, which in discrete time are those of the delta form."""
    A = scipy.sparse.csr_array(system.A)
    E = scipy.sparse.csr_array(scipy.sparse.eye_array(system.order) if system.E is None else system.E)
    return A if system.dt is None else A - E, E


def polynomial_at(system: LTI, point: complex) -> np.ndarray:
    """The polynomial part of C (sE − A)⁻¹B at s = `point`. It is zero unless E is singular."""
    variable = point + (system.dt is not None)
    return sum(D * variable**k for k, D in enumerate(polynomial_part(system))) - np.asarray(system.D)


def corner_states(system: LTI, corner: float) -> np.ndarray:
    """The states (σE − A)⁻¹B at σ = `corner`."""
    resolvent, point = Resolvent(system.A, system.E), corner + (system.dt is not None)
    if resolvent.exactly_at(point) is None:
        raise ValueError(f"The model has a pole at exactly {corner:g}. Choose a slightly different horizon.")
    return resolvent.solve(point, system.B)


def low_pass_filtered(system: LTI, F: np.ndarray, corner: float) -> tuple[LTI, np.ndarray]:
    """The model (G(s) − G(σ)) / (σ − s) and the proper part of G(σ), from the `corner_states` F at σ."""
    value = system.C @ F - polynomial_at(system, corner) + polynomial_part(system)[0]
    return with_ports(system, F if system.E is None else system.E @ F, system.C), value
