"""The modes of a structure, from its symmetric eigenproblem and as cheaply as its damping allows."""

import math

import numpy as np
import scipy.linalg

from tlmor_jax.compression.mechanical.damping import Damping
from tlmor_jax.compression.mechanical.massless import Massless, Undetermined
from tlmor_jax.compression.mechanical.oscillators import Oscillators
from tlmor_jax.compression.mechanical.recognition import MassDamperSpring
from tlmor_jax.compression.modal.dampers import with_dampers
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EQUAL_ROWS_TOLERANCE, MAX_POLE_CONDITION
from tlmor_jax.responses.modal.terms import (
    MAX_EIGENPROBLEM_ORDER,
    SLOW_POLE,
    NoModalForm,
    Terms,
    diagonalise,
    joined,
    require_order,
)

MAX_MASS_COORDINATES = 8000
"""The most coordinates with mass. The symmetric eigenproblem of this order takes a few minutes and 3 GiB."""

MAX_DAMPED_COORDINATES = 4000
"""The most coordinates with mass if there are dampers.

The eigenvectors are then complex and twice as long, so they take as much memory at half the order.
"""

MAX_DAMPER_RATIO = 1.5
"""The most dampers per square root of the number of modes. With more, a general eigenproblem is quicker."""

MAX_DAMPER_RATIO_IF_LARGE = 4.0
"""The limit on that ratio if a general eigenproblem is too large. Above it, the dampers take minutes too."""

NEGLIGIBLE_COUPLING = 1e-9
"""Damping that couples two modes is ignored below this fraction of their own damping plus 1/T.

It changes the response by about the same fraction.
"""


def structure_terms(structure: MassDamperSpring, horizon: float) -> Terms:
    """The impulse response of `structure` as `Terms`.

    A load deflects the massless coordinates at once, which is a feedthrough and not part of the response.
    With a damping βK they creep to that deflection instead, at the rate 1 / β.
    """
    M, D, K, B, C, Cv = structure
    count = int((abs(M).sum(axis=1) > 0).sum())
    alpha, beta, damped, dampers = Damping.of(M, D, K)
    require_order(count, MAX_MASS_COORDINATES, "coordinates with mass")
    require_order(len(B), MAX_MASS_COORDINATES**2 // max(count, 1), f"coordinates, {count} of them with mass")
    if len(damped):
        require_order(count, MAX_DAMPED_COORDINATES, "coordinates and other than Rayleigh damping")
    try:
        massless = Massless(M, K)
    except Undetermined as cause:
        raise NoModalForm(*cause.args) from None
    if massless.motions[:, damped].count_nonzero():
        raise NoModalForm("a coordinate with no mass has a damper")
    shapes = _mode_shapes(M, K, massless)
    stiffness = np.einsum("ij,ij->j", shapes, K @ shapes)  # more accurate than low eigenvalues
    free = Oscillators(alpha + beta * stiffness, stiffness, shapes.T @ B, C @ shapes, Cv @ shapes)
    shapes = shapes[damped]
    terms = _damped(free, shapes, dampers, horizon) if len(damped) else _uncoupled(free, horizon)
    if not beta:
        return terms
    creep = (C - Cv / beta) @ massless.deflection(B)
    if not creep.any():
        return terms
    inputs = np.eye(B.shape[1])
    return joined([terms, diagonalise(Dense(-inputs / beta, inputs, creep / beta), horizon)])


def _damped(free: Oscillators, shapes: np.ndarray, dampers: Matrix, horizon: float) -> Terms:
    """The terms of the modes `free` with the further damping matrix `dampers`.

    `shapes` has the values of the mode shapes at the coordinates that have a damper, in a row for each.
    """
    count = shapes.shape[1]
    max_ratio = MAX_DAMPER_RATIO_IF_LARGE if 2 * count > MAX_EIGENPROBLEM_ORDER else MAX_DAMPER_RATIO
    if len(shapes) <= max_ratio * math.sqrt(count):
        values, vectors = np.linalg.eigh(dampers.toarray())
        kept = abs(values) > EQUAL_ROWS_TOLERANCE * abs(values).max()
        if not kept.any():
            return _uncoupled(free, horizon)
        U = shapes.T @ (vectors[:, kept] * np.sqrt(abs(values[kept])))
        return with_dampers(free, U, np.sign(values[kept]), horizon)
    coupling = shapes.T @ (dampers @ shapes)
    own = free.damping + coupling.diagonal()
    rates = np.sqrt(abs(own) + 1 / horizon)
    if (abs(coupling - np.diag(coupling.diagonal())) <= NEGLIGIBLE_COUPLING * np.outer(rates, rates)).all():
        return _uncoupled(free._replace(damping=own), horizon)
    require_order(count, MAX_EIGENPROBLEM_ORDER // 2, "coordinates and damping that couples all of its modes")
    return diagonalise(free.first_order(horizon, coupling), horizon)


def _mode_shapes(M: Matrix, K: Matrix, massless: Massless) -> np.ndarray:
    """The undamped modes as columns, with unit modal mass. Massless motions follow the others statically."""
    heavy, motions = massless.others, massless.motions
    stiffness = K[heavy][:, heavy].toarray()
    mass = M[heavy][:, heavy]
    coupling = motions @ K[:, heavy]
    following = -massless.solve(coupling.toarray())
    if following.size:
        stiffness += coupling.T @ following
    if mass.count_nonzero() == (mass.diagonal() > 0).sum():  # the mass is diagonal and positive
        scale = 1 / np.sqrt(mass.diagonal())[:, None]
        stiffness *= scale * scale.T
        vectors = scale * np.linalg.eigh(stiffness)[1]  # NumPy's eigh, unlike SciPy's, lets other threads run
    else:
        try:
            vectors = scipy.linalg.eigh(stiffness, mass.toarray(), overwrite_a=True, overwrite_b=True)[1]
        except np.linalg.LinAlgError:
            raise NoModalForm("its mass matrix is not positive semi-definite") from None
    if heavy.all():
        return vectors
    shapes = motions.T @ (following @ vectors)
    shapes[heavy] += vectors
    return shapes


def _uncoupled(free: Oscillators, horizon: float) -> Terms:
    """The terms of uncoupled oscillators. Those that are slow or nearly critically damped form the `rest`."""
    first, second = free.roots()
    good = (abs(first - second) * MAX_POLE_CONDITION > abs(first)) & (abs(second) > SLOW_POLE / horizon)
    real = good & (first.imag == 0)  # these have two terms, and a conjugate pair has one
    modes = np.r_[np.flatnonzero(good), np.flatnonzero(real)]
    poles, others = np.r_[first[good], second[real]], np.r_[second[good], first[real]]
    C = (free.C[:, modes] + free.Cv[:, modes] * poles) * (np.where(poles.imag, 2, 1) / (poles - others))
    return Terms(poles, free.B[modes] + 0j, C, free.only(~good).first_order(horizon))
