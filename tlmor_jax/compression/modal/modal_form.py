"""All the modes of a model, by the cheapest method that its structure allows, checked by direct solves."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from tlmor_jax.compression.mechanical.recognition import as_structure
from tlmor_jax.compression.modal.structure_modes import structure_terms
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EPSILON, TINY
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.paths import path_lengths
from tlmor_jax.linalg.properties import norm
from tlmor_jax.linalg.resolvent import resolvent_of
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.transfer import polynomial_at, sparse_pencil
from tlmor_jax.responses.modal.response import ModalResponse
from tlmor_jax.responses.modal.terms import (
    MAX_EIGENPROBLEM_ORDER,
    NoModalForm,
    Terms,
    diagonalise,
    joined,
    require_order,
)

MAX_REST_ORDER = 500
"""The most states that may be slow or nearly defective. A model with more has no useful modal form."""

MAX_MODES = 20_000
"""The most modes. The norm takes the square of their number in integrals, which is then about a minute."""

SMALL_BLOCK = 64
"""Up to this order, a general eigenproblem is quicker than a search for second-order structure."""

MAX_MODAL_ERROR = 1e-3
"""A sum of modes with a larger relative error is refused, as it gives no reduction error to three digits."""

CHECKED_RESONANCES = 6
"""The number of resonances at which the modes are compared with a direct solve. Their errors are similar."""


def modal_form(system: LTI, time: TimeBase, name: str = "the model") -> ModalResponse:
    """The impulse response of `system` as a sum of modes, without D. Each decoupled block is solved alone.

    Raises:
        NoModalForm: If finding the modes would cost too much, or their sum would be inaccurate.
    """
    A, E = sparse_pencil(system)
    B, C = np.asarray(system.B), np.asarray(system.C)
    links = (abs(A) + abs(E)).astype(bool)
    block = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    states = np.flatnonzero(np.isfinite(path_lengths(links, B, C)))  # on a path from an input to an output
    if not len(states):
        no_rest = Dense(np.zeros((0, 0)), B[:0], C[:, :0])
        return ModalResponse(Terms(np.zeros(0, complex), B[:0], C[:, :0], no_rest), time, name)
    require_order(len(states), 2 * MAX_MODES, "states")
    states = states[np.argsort(block[states], kind="stable")]
    A, B, C, E = A[states][:, states], B[states], C[:, states], E[states][:, states]
    ends = np.r_[0, np.flatnonzero(np.diff(block[states])) + 1, len(states)]
    largest_first = sorted(map(slice, ends[:-1], ends[1:]), key=lambda part: part.start - part.stop)
    parts = [_block_terms(A[i, i], B[i], C[:, i], E[i, i], time.horizon) for i in largest_first]
    rest = sum(terms.rest.order for terms in parts)
    if rest > MAX_REST_ORDER:
        raise NoModalForm(f"{rest} of its poles are slow or nearly defective")
    modes = ModalResponse(joined(parts), time, name)
    modes.accuracy, modes.gain_error = _accuracy(modes, system, A, B, C, E)
    error = max(modes.accuracy, modes.resolution)
    if not error <= MAX_MODAL_ERROR:
        raise NoModalForm(f"their sum is uncertain by {error:.0e} of the response")
    return modes


def _block_terms(A: Matrix, B: np.ndarray, C: np.ndarray, E: Matrix, horizon: float) -> Terms:
    """The terms of one block: by its second-order structure if it has one, or by a general eigenproblem."""
    structure = as_structure(A, B, C, E) if len(B) > SMALL_BLOCK else None
    if structure is not None:
        try:
            return structure_terms(structure, horizon)
        except NoModalForm:
            if len(B) > MAX_EIGENPROBLEM_ORDER:
                raise
    require_order(len(B), MAX_EIGENPROBLEM_ORDER, "coupled states that are not those of symmetric M, D and K")
    if np.array_equal(E.toarray(), np.eye(len(B))):
        return diagonalise(Dense(A.toarray(), B, C), horizon)
    return diagonalise(dense_form(LTI(A.toarray(), B, C, E=E.toarray())), horizon)


def _accuracy(
    modes: ModalResponse, system: LTI, A: Matrix, B: np.ndarray, C: np.ndarray, E: Matrix
) -> tuple[float, float]:
    """The `accuracy` and the `gain_error` of `modes`, from direct solves with the connected part of `system`.

    The transfer function is compared 1/T to the right of the poles, at one low frequency and at resonances
    that hold much energy. By Parseval's theorem, its error there is that of the response times exp(−t/T).
    That weight is at least 1/e, so both results are multiplied by e.
    """
    time = modes.time
    count = len(modes.terms.poles)
    rates = time.exponents(modes.terms.poles)
    line = 1 / time.horizon + max(rates.real.max(initial=0), 0)

    # Pick the modes at equal steps of the cumulative energy.
    picked = np.argsort(abs(rates))
    if count:
        cumulative = np.cumsum(modes.energies[:count][picked])
        targets = cumulative[-1] * (np.arange(CHECKED_RESONANCES) + 0.5) / CHECKED_RESONANCES
        picked = picked[np.searchsorted(cumulative, targets)]
    frequencies = np.unique(np.where(rates.imag, abs(rates.imag), abs(rates))[picked])

    resolvent = resolvent_of(A, E)
    inputs = np.random.default_rng(0).standard_normal((B.shape[1], min(B.shape[1], 3)))
    sizes = np.linalg.norm(modes.B, axis=1) * np.linalg.norm(modes.C, axis=0)
    errors, values, weights = np.zeros((3, 1 + len(frequencies)))
    points = time.poles(line + 1j * np.r_[line, frequencies])
    resolvent.plan(points)
    for i, point in enumerate(points):
        direct = C @ resolvent.at(point).solve(B @ inputs + 0j) - polynomial_at(system, point) @ inputs
        errors[i], values[i] = norm(direct - modes.transfer(point) @ inputs), norm(direct)
        # The points were picked by energy, so divide by the expected size to give each the same weight.
        weights[i] = 1 / max(norm(sizes / abs(point - modes.poles)), TINY)

    at_resonances = norm((errors * weights)[1:]) / max(norm((values * weights)[1:]), TINY)
    gain_error = errors[0] / math.sqrt(inputs.shape[1])
    at_low_frequency = gain_error * math.sqrt(line) / max(modes.norm, TINY)
    return max(math.e * math.hypot(at_resonances, at_low_frequency), EPSILON), math.e * gain_error
