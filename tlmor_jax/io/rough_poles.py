"""A rough picture of a model's poles, for no more work than reading its file.

The order and the pattern of zeros choose the way before it starts, and each way has a fixed number of steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tlmor_jax.compression.krylov.resonances import arnoldi
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import ELIMINATED
from tlmor_jax.models.descriptor.parts import expansion
from tlmor_jax.models.lti import LTI, is_descriptor

ALL_POLES_ORDER = 256
"""Up to this order, all poles take a tenth of a second."""

ARNOLDI_STEPS = 40
"""So many products with E⁻¹A find the outermost poles to about `ESTIMATED`."""

MOST_NUMBERS = 4_000_000
"""Neither the Krylov basis nor the factors of E may hold more. Each then takes well under a second."""

COMPUTED, ESTIMATED = 1e-4, 1e-2
"""How far a pole may be off: a triple one by rounding, and a Ritz value beyond what its residual shows."""


class Poles(NamedTuple):
    """Points that stand for a model's poles. No points means that nothing is known."""

    values: np.ndarray
    errors: np.ndarray | float
    """How far each may be off."""
    is_unstable: bool
    """Whether there is good reason to think that a pole has a positive real part."""


def rough_poles(model: LTI) -> Poles:
    """All poles of a small model, Ritz values where those are cheap, and else a point for each row."""
    try:
        if model.order <= ALL_POLES_ORDER:
            values = np.linalg.eigvals(_state_matrix(model))
            return Poles(values, COMPUTED, values.real.max() > COMPUTED)
        if model.order * ARNOLDI_STEPS > MOST_NUMBERS or not (solve := _band_solver(model.E)):
            return _row_poles(model)
        values, residuals = _ritz_values(lambda x: solve(model.A @ x), model.order)
    except ValueError:  # an overflow or a singular pencil. Whatever takes the model next says so
        return Poles(np.zeros(0), 0.0, False)
    # A stable model that is far from normal has Ritz values on the right too, but they do not converge.
    is_credible = (residuals <= ESTIMATED * abs(values)) | a_is_near_e(model)
    errors = ESTIMATED + residuals
    return Poles(values, errors, (is_credible & (values.real > errors)).any())


def a_is_near_e(model: LTI) -> bool:
    """Whether the rows of A point along those of E on average, as in a sampled model and no damped one."""
    along, _ = _row_quotients(model)
    return bool(along.sum() > COMPUTED * len(along))


def _row_quotients(model: LTI) -> tuple[np.ndarray, np.ndarray]:
    """a·e / e·e and a·a / e·e, for the rows a of A and e of E of which neither is zero."""
    A, E = model.A, model.E
    squares = (A * A).sum(axis=1)
    if E is None:
        return A.diagonal()[squares > 0], squares[squares > 0]
    products, units = (E * A).sum(axis=1), (E * E).sum(axis=1)
    kept = (squares > 0) & (units > 0)
    return products[kept] / units[kept], squares[kept] / units[kept]


def _row_poles(model: LTI) -> Poles:
    """For each row, a guess at the pole of its mode, from how far that row of A lies along and across E's.

    If most rows point along E's, the model is taken for a sampled one, and what lies across for couplings in
    any units. Otherwise that is a frequency, and only a row with none, whose pole is exact, can be unstable.
    """
    along, squares = _row_quotients(model)
    if 2 * (along > 0).sum() > len(along):
        return Poles(along, COMPUTED, True)
    across = np.sqrt(abs(squares - along**2))
    real = np.where(across <= COMPUTED * along, along, -abs(along))
    return Poles(real + 1j * across, COMPUTED, bool((real > COMPUTED).any()))


def _state_matrix(model: LTI) -> np.ndarray:
    """The dense E⁻¹A, with the infinite poles moved to 0."""
    identity = np.eye(model.order)
    if model.E is None:
        return model.A @ identity
    A, E = model.A @ identity, model.E @ identity
    return expansion(model).term(E, 2) if is_descriptor(model) else np.linalg.solve(E, A)


def _band_solver(E: Matrix | None) -> Callable[[np.ndarray], np.ndarray] | None:
    """A function for E⁻¹x, or None if E is singular or has no narrow band.

    Unlike that of a general sparse factorisation, the cost of a banded one is known beforehand.
    """
    if E is None:
        return lambda x: x
    order = E.shape[0]
    widest = (MOST_NUMBERS // order - 1) // 3  # LAPACK stores three half-widths
    if max((E != 0).sum(axis=axis).max() for axis in (0, 1)) > 2 * widest + 1:
        return None
    entries = scipy.sparse.csr_array(E, copy=True)
    entries.eliminate_zeros()
    if not np.diff(entries.indptr).all():
        return None
    ordering = reverse_cuthill_mckee(abs(entries) + abs(entries.T), symmetric_mode=True)
    places, scale = np.argsort(ordering), abs(entries).sum(axis=1)
    rows, columns = entries.nonzero()
    i, j = places[rows], places[columns]
    if (width := abs(i - j).max()) > widest:
        return None
    band = np.zeros((3 * width + 1, order), order="F")
    band[2 * width + i - j, j] = entries.data / scale[rows]
    factors, pivots, _ = scipy.linalg.lapack.dgbtrf(band, width, width, overwrite_ab=True)
    if not abs(factors[2 * width]).min() > ELIMINATED:
        return None
    return lambda x: scipy.linalg.lapack.dgbtrs(factors, width, width, (x / scale)[ordering], pivots)[0][
        places
    ]


def _ritz_values(apply: Callable[[np.ndarray], np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
    """A matrix's eigenvalues on a Krylov space and their residuals, by Arnoldi's method with no restart."""
    start = np.random.default_rng(0).standard_normal((order, 1))
    _, H, left = arnoldi(lambda x: apply(x[:, 0])[:, None], start, ARNOLDI_STEPS)
    values, vectors = np.linalg.eig(H)
    return values, left * abs(vectors[-1])
